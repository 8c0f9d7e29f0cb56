"""Importance sampling about the most probable path (eq. 4.2, eq. 4.3, eq. 4.4), and noise averages (eq. B.5)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ...base.errors import JaxstochError
from ...base.failures import nan_unless
from ...boundary.arguments import as_real, as_scalar, public, require_count
from ...boundary.reporting import warn
from ...boundary.stages import stage
from ...boundary.tally import Tally, tally_runs, weighted
from ...boundary.tracing import is_concrete, is_eager
from ...numerics.random import key_words, normals, substream
from ...stochastic.euler_chain import Chain
from ...stochastic.fitted_chain import FittedChain, fitted, size_terms
from ...stochastic.most_probable_paths import Minima, find_minima
from ...stochastic.process import Process, require_process
from .estimate import Estimate, blank, chunk_size, draw, make_plan
from .realisation import exact_chain, final_delay
from .runs import CHUNK, chunk_for, sampling_chain, sampling_dtype

# Minima come in families, one for each step of leaping, so one of this share stands for some 5%.
_RIVAL_SHARE = 5e-3


class NoiseAverage(NamedTuple):
    """The noise of each step, averaged over the runs that end in a bin (eq. B.5).

    Attributes:
        mean: ⟨ξ⟩.
        error: Its standard error.
        spread: The standard deviation of ξ among those runs.
        effective_runs: (Σw)²/Σw².
    """

    mean: Array
    error: Array
    spread: Array
    effective_runs: Array


def log_weight(bias: Array, overlap: Array) -> Array:
    """ln w = −|ξ̄|²/2 − ξ̄·δξ (eq. 4.3), for the noise ξ = ξ̄ + δξ (eq. 4.2). `overlap` is ξ̄·δξ."""
    return -(bias.astype(float) ** 2).sum() / 2 - overlap


def bias_towards(proc: Process, delta_n: Array) -> tuple[Array, Array]:
    """The noise of the minimum that carries most probability to each ΔN, and whether one was found."""
    xi, found, rival = _heaviest(find_minima(proc.chain, delta_n))
    if is_concrete(rival, delta_n) and (contested := np.asarray(rival) > _RIVAL_SHARE).any():
        warn(
            f"The action of the noise has a second minimum at ΔN = {np.asarray(delta_n)[contested]}: another noise "
            f"history ends there, with up to {np.asarray(rival)[contested].max():.1%} of the probability of the most "
            "probable one. Importance sampling about one history misses the other, so the result may be too low. "
            'Use log_density or log_tail with method="grid" there.'
        )
    return xi, found


@stage
def _heaviest(minima: Minima) -> tuple[Array, Array, Array]:
    weight = jnp.where(minima.found, minima.log_prefactor - minima.action, -jnp.inf)
    xi = jnp.take_along_axis(minima.xi, jnp.argmax(weight, -1)[..., None, None], -2)[..., 0, :]
    ranked, found = jnp.sort(weight, -1), minima.found.any(-1)
    return jax.lax.stop_gradient(
        (jnp.where(found[..., None], xi, 0.0), found, jnp.exp(ranked[..., -2] - ranked[..., -1]))
    )


@stage
def streams(words: Array, *per_value: Array) -> tuple[Array, ...]:
    """A key of its own for each value of the first array, and all the arrays with those axes flattened."""
    shape, size = per_value[0].shape, per_value[0].size
    keys = jax.vmap(substream, (None, 0))(words, jnp.arange(size))
    return keys, *(x.reshape(size, *x.shape[len(shape) :]) for x in per_value)


def positive_width(width: ArrayLike, shape: tuple[int, ...]) -> Array:
    """The bins' widths, checked."""
    width = as_real("width", width)
    if width.shape not in ((), shape) or (is_concrete(width) and not np.all(np.asarray(width) > 0)):
        raise JaxstochError("width must be a positive number, or one for each ΔN.")
    return jnp.broadcast_to(width, shape)


@public
def importance(
    proc: Process,
    key: Array,
    runs: int | None,
    delta_n: ArrayLike,
    width: ArrayLike,
    *,
    rtol: float | None = None,
    dtype: DTypeLike = "float32",
    chunk: int | None = None,
    resume: Estimate | None = None,
    progress: Callable[[Estimate], None] | None = None,
) -> Estimate:
    r"""Estimate the density of ΔN far into its tail, by Monte Carlo with importance sampling.

    The noise is ξ̄ + δξ, where ξ̄ is that of the most probable path to the bin and δξ is standard normal. In a
    bin of width h (eq. 4.4 of arXiv:2210.17441),

    .. math::

        p = \frac{1}{n_\mathrm{runs} \, h} \sum_\mathrm{bin}
        \exp \left( -\frac{1}{2} \lvert \bar{\xi} \rvert^2 - \bar{\xi} \cdot \delta\xi \right).

    Each bin has independent runs. In a steep tail, the average over a wide bin lies above p at its centre.

    Args:
        proc: The stochastic process, from `process`.
        key: One JAX random key, such as `jax.random.key(0)`.
        runs: The number of Monte Carlo runs for each bin. With `rtol` it is the most to take, and None means 1e9.
        delta_n: The centres of the bins of ΔN, in e-folds; a number or an array of any shape.
        width: The full width of the bins, in e-folds; one positive number, or an array shaped like `delta_n`.
        rtol: Stop once every value has this relative error.
        dtype: The precision of the noise and the steps, "float32" or "float64". Sums have 64 bits either way.
        chunk: The runs that each device takes at a time. It changes only the speed.
        resume: An unfinished estimate from the same arguments, to continue from.
        progress: A function that is called with the estimate so far, after each block of runs.

    Returns:
        The `Estimate`, whose `p` and `error` are per e-fold of ΔN and shaped like `delta_n`. They are NaN, with a
        warning, where no run hits the bin or no most probable path is found.

    Raises:
        JaxstochError: If an argument is invalid; if a ΔN is too large for the classical trajectory to hold;
            if `runs` and `rtol` are both None; if `resume` comes from other arguments or has more than `runs` runs;
            or if `rtol`, `resume` or `progress` is given under `jit` or `vmap`.

    Example:
        >>> proc = js.process(js.background(js.HubbleTailored()), 35.0, 42.0)
        >>> result = js.importance(proc, jax.random.key(0), 100_000, 1.0, 0.05)
        >>> print(f"{result.p:.4f} ± {result.error:.4f}")
        0.0798 ± 0.0016
    """
    require_process(proc)
    plan = make_plan(runs, rtol, chunk_for(chunk, runs, rtol), resume, progress)
    delta_n, words, dtype = as_real("delta_n", delta_n), key_words(key), sampling_dtype(dtype)
    width = positive_width(width, delta_n.shape)
    bias, found = bias_towards(proc, delta_n)
    estimate = blank("importance", proc, words, delta_n, width, found & (width > 0))
    each = streams(words, delta_n, width, bias)
    if dtype == jnp.float64:
        return draw(_weights, proc.chain, (each, None), estimate, plan)
    return draw(_weights, sampling_chain(proc, dtype), (each, _fits(proc, each[-1])), estimate, plan)


def _fits(proc: Process, biases: Array) -> tuple:
    """The polynomials around each bias, stacked."""
    chain, terms = proc.chain, size_terms(proc)
    if not is_eager(chain, biases):
        return jax.lax.map(lambda bias: fitted(chain, bias, terms)[1:], biases)
    return jax.tree.map(lambda *x: np.stack(x), *(fitted(chain, bias, terms)[1:] for bias in np.asarray(biases)))


def _biased(chain: Chain | FittedChain, own: tuple, run: Array) -> tuple[Array, Array, Array]:
    """Whether each run hits the bin, whether it leaves the track, and ln of its weight."""
    words, centre, width, bias = own
    bias = bias.astype(exact_chain(chain).dn.dtype)  # the weights must use the bias as it is applied
    delay, overlap = final_delay(chain, words, run, bias)
    hit = jnp.abs(delay.astype(float) - centre) < width / 2
    return hit, jnp.isinf(delay), log_weight(bias, overlap.astype(float))


def _weights(arguments: tuple, run: Array, counts: Array) -> Tally:
    chain, (own, fits) = arguments
    return weighted(counts, *_biased(chain if fits is None else FittedChain(chain, *fits), own, run))


@public
def noise_average(
    proc: Process, key: Array, runs: int, delta_n: ArrayLike, width: ArrayLike, *, biased: bool = True
) -> NoiseAverage:
    """Average the noise of each step over the Monte Carlo runs that end in one bin of ΔN (eq. B.5).

    Args:
        proc: The stochastic process, from `process`.
        key: One JAX random key, such as `jax.random.key(0)`.
        runs: The number of runs.
        delta_n: The centre of the bin, in e-folds; one number.
        width: The full width of the bin, in e-folds; one positive number.
        biased: Whether to use importance sampling about the most probable path, rather than direct sampling.

    Returns:
        The `NoiseAverage`. Its `mean`, `error` and `spread` are dimensionless and have the shape (steps,).

    Raises:
        JaxstochError: If an argument is invalid; if fewer than two runs hit the bin; or, with `biased`, if
            ΔN is too large for the classical trajectory to hold.
    """
    require_process(proc)
    runs, delta_n, width = (require_count("runs", runs), as_scalar("delta_n", delta_n), positive_width(width, ()))
    bias, found = bias_towards(proc, delta_n) if biased else (jnp.zeros(proc.steps), True)
    arguments = (sampling_chain(proc, "float32"), (key_words(key), delta_n, width, bias))
    tally = tally_runs(_moments, arguments, 0, runs, chunk_size(None, CHUNK // 4))
    if is_concrete(tally) and tally.hits < 2:
        raise JaxstochError(f"Only {tally.hits} of {runs:,} runs hit the bin: take more runs or a wider bin.")
    return _averages(tally, found & (proc.status == 0))


def _moments(arguments: tuple, run: Array, counts: Array) -> Tally:
    chain, own = arguments
    xi = normals(own[0], run, chain.steps, chain.dn.dtype).astype(float) + own[3][:, None]
    return weighted(counts, *_biased(chain, own, run), jnp.concatenate([jnp.ones_like(xi[:1]), xi, xi**2]))


@stage
def _averages(tally: Tally, valid: Any) -> NoiseAverage:
    mean, square = (tally.total[1:] / tally.total[0]).reshape(2, -1)
    spread, effective = jnp.sqrt(square - mean**2), tally.total[0] ** 2 / tally.square[0]
    return nan_unless(valid, NoiseAverage(mean, spread / jnp.sqrt(effective - 1), spread, effective))
