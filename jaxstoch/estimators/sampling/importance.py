"""Importance sampling about the most probable path (eq. 4.2, eq. 4.3, eq. 4.4), and noise averages (eq. B.5)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from ...base.errors import JaxstochError
from ...base.failures import nan_unless
from ...boundary.arguments import as_real, as_scalar, public, require_count
from ...boundary.batches import each_present
from ...boundary.reporting import review_outside_jit, warn
from ...boundary.run_sums import RunSums, sum_runs, weighted
from ...boundary.stages import jit_stage
from ...numerics.random import key_words, normals, substream
from ...stochastic.euler_chain import Chain
from ...stochastic.fitted_chain import Fit, FittedChain, fit_around, float32_tables, width_terms
from ...stochastic.least_action import Minima
from ...stochastic.most_probable_paths import find_minima
from ...stochastic.process import Process, require_process
from .estimate import Estimate, chunk_size, draw, empty_estimate, make_plan
from .realisation import final_delay
from .runs import CHUNK, chunk_for, sampling_chain, sampling_dtype

# A second minimum with this share of the first's probability gives a warning. Minima come in families, one for
# each step at which a path can jump, so it stands for some 5%.
_RIVAL_SHARE = 5e-3
_BAD_WIDTH = "width must be a positive number, or one for each ΔN."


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
    """The noise of the minimum that carries most probability to each ΔN, and whether one was found.

    It warns where a second minimum matters.
    """
    xi, found, rival_share = _most_probable_noise(find_minima(proc.chain, delta_n))
    _warn_of_second_minimum(rival_share, delta_n)
    return xi, found


@jit_stage
def _most_probable_noise(minima: Minima) -> tuple[Array, Array, Array]:
    """ξ of the minimum with the highest density, or 0; whether there is one; and the next one's density over its."""
    minima = lax.stop_gradient(minima)
    found = minima.found.any(axis=-1)
    best = jnp.argmax(minima.log_density, axis=-1)
    xi = jnp.take_along_axis(minima.xi, best[..., None, None], axis=-2)[..., 0, :]
    ascending = jnp.sort(minima.log_density, axis=-1)
    return jnp.where(found[..., None], xi, 0.0), found, jnp.exp(ascending[..., -2] - ascending[..., -1])


@review_outside_jit
def _warn_of_second_minimum(rival_share: Array, delta_n: Array) -> None:
    shares = np.asarray(rival_share)
    contested = shares > _RIVAL_SHARE
    if contested.any():
        warn(
            f"The action of the noise has a second minimum at ΔN = {np.asarray(delta_n)[contested]}: another noise "
            f"history ends there, with up to {shares[contested].max():.1%} of the probability of the most "
            "probable one. Importance sampling about one history misses the other, so the result may be too low. "
            'Use log_density or log_tail with method="grid" there.'
        )


@jit_stage
def streams(words: Array, *per_value: Array) -> tuple[Array, ...]:
    """The words of a key for each value of the first array, and then all the arrays, with a row for each value."""
    values = per_value[0]
    keys = jax.vmap(substream, in_axes=(None, 0))(words, jnp.arange(values.size))
    return keys, *(x.reshape(values.size, *x.shape[values.ndim :]) for x in per_value)


def positive_width(width: ArrayLike, shape: tuple[int, ...]) -> Array:
    """The bins' widths, checked, in this shape."""
    width = as_real("width", width)
    if width.shape not in ((), shape):
        raise JaxstochError(_BAD_WIDTH)
    _refuse_empty_bins(width)
    return jnp.broadcast_to(width, shape)


@review_outside_jit
def _refuse_empty_bins(width: Array) -> None:
    if not (np.asarray(width) > 0).all():
        raise JaxstochError(_BAD_WIDTH)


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
    delta_n = as_real("delta_n", delta_n)
    words = key_words(key)
    dtype = sampling_dtype(dtype)
    width = positive_width(width, delta_n.shape)
    bias, found = bias_towards(proc, delta_n)
    estimate = empty_estimate("importance", proc, words, delta_n, width, valid=found & (width > 0))
    bins = _Bin(*streams(words, delta_n, width, bias))
    if dtype == jnp.float64:
        return draw(_sum_of_weights, proc.chain, (bins, None), estimate, plan)
    return draw(_sum_of_weights, float32_tables(proc.chain), (bins, _fit_for_each(proc, bins.bias)), estimate, plan)


class _Bin(NamedTuple):
    """A bin of ΔN, with the key of its runs and the mean of their noise."""

    words: Array
    centre: Array
    width: Array
    bias: Array


def _fit_for_each(proc: Process, biases: Array) -> Fit:
    """The polynomials around each row of biases, stacked."""
    chain = lax.stop_gradient(proc.chain)
    terms = width_terms(proc)
    every_row: Any = np.ones(len(biases), bool)
    return each_present(lambda bias: fit_around(chain, bias, terms), (biases,), every_row, costly=True)


def _biased_runs(chain: Chain | FittedChain, target: _Bin, run: Array) -> tuple[Array, Array, Array]:
    """Whether each run hits the bin, whether it leaves the track, and ln of its weight."""
    bias = target.bias.astype(chain.dtype)  # the weights must use the bias as it is applied
    delta_n, overlap = final_delay(chain, target.words, run, bias)
    hit = jnp.abs(delta_n.astype(float) - target.centre) < target.width / 2
    return hit, jnp.isinf(delta_n), log_weight(bias, overlap.astype(float))


def _sum_of_weights(arguments: tuple, run: Array, not_padding: Array) -> RunSums:
    """The `Kernel` of `importance`. All bins share the tables, and in float32 each has its own polynomials."""
    tables, (target, fit) = arguments
    chain = tables if fit is None else FittedChain(tables, fit)
    return weighted(not_padding, *_biased_runs(chain, target, run))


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
    runs = require_count("runs", runs)
    delta_n = as_scalar("delta_n", delta_n)
    width = positive_width(width, ())
    bias, found = bias_towards(proc, delta_n) if biased else (jnp.zeros(proc.steps), True)
    arguments = sampling_chain(proc, "float32"), _Bin(key_words(key), delta_n, width, bias)
    chunk = chunk_size(None, CHUNK // 4)  # narrower than usual, as each run's noise is kept
    sums = sum_runs(_sums_of_noise, arguments, 0, runs, chunk)
    _refuse_too_few_hits(sums, runs)
    return _noise_average_of(sums, found & (proc.status == 0))


def _sums_of_noise(arguments: tuple[Chain, _Bin], run: Array, not_padding: Array) -> RunSums:
    """The `Kernel` of `noise_average`: the weighted sums of 1, then of each step's ξ, then of each step's ξ²."""
    chain, target = arguments
    xi = normals(target.words, run, chain.steps, chain.dtype).astype(float) + target.bias[:, None]
    values = jnp.concatenate([jnp.ones_like(xi[:1]), xi, xi**2])
    return weighted(not_padding, *_biased_runs(chain, target, run), values)


@review_outside_jit
def _refuse_too_few_hits(sums: RunSums, runs: int) -> None:
    """Raise unless two runs have hit the bin, which a spread needs."""
    if sums.hits < 2:
        raise JaxstochError(f"Only {sums.hits} of {runs:,} runs hit the bin: take more runs or a wider bin.")


@jit_stage
def _noise_average_of(sums: RunSums, valid: Any) -> NoiseAverage:
    """The averages, from `_sums_of_noise`; NaN unless they are `valid`."""
    total_weight = sums.total[0]
    mean, mean_square = (sums.total[1:] / total_weight).reshape(2, -1)
    spread = jnp.sqrt(mean_square - mean**2)
    effective_runs = total_weight**2 / sums.square[0]
    return nan_unless(valid, NoiseAverage(mean, spread / jnp.sqrt(effective_runs - 1), spread, effective_runs))
