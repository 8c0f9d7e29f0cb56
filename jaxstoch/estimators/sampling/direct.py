"""Direct Monte Carlo sampling (eq. 4.1)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ...base.errors import JaxstochError
from ...boundary.arguments import as_real, public
from ...boundary.reporting import review_outside_jit
from ...boundary.run_sums import RunSums
from ...boundary.stages import jit_stage
from ...numerics.interpolation import count_below
from ...numerics.random import key_words
from ...stochastic.process import Process, require_process
from .estimate import Estimate, draw, empty_estimate, make_plan
from .realisation import final_delay
from .runs import chunk_for, fastest_chain

_BAD_EDGES = "edges must be two or more ascending numbers, such as jnp.linspace(-1, 3, 81)."


@public
def direct(
    proc: Process,
    key: Array,
    runs: int | None,
    edges: ArrayLike,
    *,
    rtol: float | None = None,
    dtype: DTypeLike = "float32",
    chunk: int | None = None,
    resume: Estimate | None = None,
    progress: Callable[[Estimate], None] | None = None,
) -> Estimate:
    r"""Estimate the density of ΔN from a histogram of Monte Carlo runs of the Langevin equation.

    The runs are those that `sample` gives, shared among all of JAX's devices. In a bin of width h (eq. 4.1 of
    arXiv:2210.17441),

    .. math::

        p = \frac{n_\mathrm{bin}}{n_\mathrm{runs} \, h}.

    Args:
        proc: The stochastic process, from `process`.
        key: One JAX random key, such as `jax.random.key(0)`.
        runs: The number of Monte Carlo runs. With `rtol` it is the most to take, and None means 1e9.
        edges: The ascending edges of the bins of ΔN, in e-folds, of shape (bins + 1,). A bin holds its lower edge.
        rtol: Stop once every value has this relative error.
        dtype: The precision of the noise and the steps, "float32" or "float64". Sums have 64 bits either way.
        chunk: The runs that each device takes at a time. It changes only the speed.
        resume: An unfinished estimate from the same arguments, to continue from.
        progress: A function that is called with the estimate so far, after each block of runs.

    Returns:
        The `Estimate`, whose `p` and `error` are per e-fold of ΔN and have the shape (bins,).

    Raises:
        JaxstochError: If an argument is invalid, such as edges that do not ascend;
            if `runs` and `rtol` are both None; if `resume` comes from other arguments or has more than `runs` runs;
            or if `rtol`, `resume` or `progress` is given under `jit` or `vmap`.

    Example:
        >>> proc = js.process(js.background(js.HubbleTailored()), 35.0, 42.0)
        >>> result = js.direct(proc, jax.random.key(0), 100_000, [0.975, 1.025])
        >>> print(f"{result.p[0]:.3f} ± {result.error[0]:.3f}")
        0.082 ± 0.004
    """
    require_process(proc)
    plan = make_plan(runs, rtol, chunk_for(chunk, runs, rtol), resume, progress)
    edges = as_real("edges", edges)
    words = key_words(key)
    if edges.ndim != 1 or edges.size < 2:
        raise JaxstochError(_BAD_EDGES)
    centres, widths, ascending = _bins(edges)
    _refuse_unless_ascending(ascending)
    estimate = empty_estimate("direct", proc, words, centres, widths, valid=ascending)
    return draw(_histogram, (fastest_chain(proc, dtype), words, edges), each=None, estimate=estimate, plan=plan)


@jit_stage
def _bins(edges: Array) -> tuple[Array, Array, Array]:
    """The bins' centres and widths, and whether the edges ascend."""
    widths = jnp.diff(edges)
    return (edges[1:] + edges[:-1]) / 2, widths, (widths > 0).all()


@review_outside_jit
def _refuse_unless_ascending(ascending: Array) -> None:
    if not ascending:
        raise JaxstochError(_BAD_EDGES)


def _histogram(arguments: tuple, run: Array, not_padding: Array) -> RunSums:
    """The `Kernel` of `direct`. Each run in a bin adds 1 to it, and so also to its sum of squares."""
    (chain, words, edges), _ = arguments
    delta_n, _ = final_delay(chain, words, run)
    # The first and the last slot lie outside the edges. The runs that do not count go to the first.
    slot = jnp.where(not_padding, count_below(edges, delta_n.astype(float)), 0)
    hits = jnp.zeros(edges.size + 1, jnp.int64).at[slot].add(1, mode="promise_in_bounds")[1:-1]
    return RunSums(
        runs=not_padding.sum(),
        hits=hits,
        off_track=(jnp.isinf(delta_n) & not_padding).sum(),
        log_unit=jnp.zeros(()),
        total=hits.astype(float),
        square=hits.astype(float),
    )
