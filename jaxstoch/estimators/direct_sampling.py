"""Direct sampling (eq. 4.1)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ..base.arguments import as_real
from ..base.errors import JaxstochError
from ..base.tracing import is_concrete
from ..compiling.stages import stage
from ..numerics.interpolation import count_below
from ..numerics.random import key_words
from ..numerics.tally import Tally
from ..stochastic.process import Process, require_process
from .estimate import Estimate, blank, draw, make_plan
from .walk import chunk_for, final_delay, stepper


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
    """The histogram of the runs that `sample` gives, as a density with errors (eq. 4.1), on all of JAX's devices.

    In each bin p = hits/(runs · width), as in section 4 of arXiv:2210.17441.

    Args:
        proc: The process.
        key: A JAX key.
        runs: How many; with `rtol`, the most to take (None: 1e9).
        edges: The bins' edges, ascending. A bin holds its lower edge.
        rtol: Stop once every value has this relative error.
        dtype: The precision of the noise and the steps. Counts and sums have 64 bits either way.
        chunk: Runs at a time on each device. It changes the speed only.
        resume: An unfinished estimate from the same arguments, to go on from.
        progress: Called with the estimate so far, after each block of runs.

    Example:
        >>> proc = js.process(js.background(js.HubbleTailored()), 35.0, 42.0)
        >>> result = js.direct(proc, jax.random.key(0), 100_000, [0.975, 1.025])
        >>> print(f"{result.p[0]:.3f} ± {result.error[0]:.3f}")
        0.082 ± 0.004
    """
    require_process(proc)
    plan = make_plan(runs, rtol, chunk_for(chunk, runs, rtol), resume, progress)
    edges, words = as_real("edges", edges), key_words(key)
    centres, widths, ascending = _bins(edges) if edges.ndim == 1 and edges.size > 1 else (edges, edges, False)
    if is_concrete(ascending) and not ascending:
        raise JaxstochError("edges must be two or more ascending numbers, such as jnp.linspace(-1, 3, 81).")
    estimate = blank("direct", proc, words, centres, widths, ascending)
    return draw(_histogram, (stepper(proc, dtype), words, edges), None, estimate, plan)


@stage
def _bins(edges: Array) -> tuple[Array, Array, Any]:
    return (edges[1:] + edges[:-1]) / 2, edges[1:] - edges[:-1], (edges[1:] > edges[:-1]).all()


def _histogram(arguments: tuple, run: Array, counts: Array) -> Tally:
    (chain, words, edges), _ = arguments
    delay = final_delay(chain, words, run)[0]
    slot = jnp.where(counts, count_below(edges, delay.astype(float)), 0)
    hits = jnp.zeros(edges.size + 1, jnp.int64).at[slot].add(1, mode="promise_in_bounds")[1:-1]
    off_track = (jnp.isinf(delay) & counts).sum()
    return Tally(counts.sum(), hits, off_track, jnp.zeros(()), hits.astype(float), hits.astype(float))
