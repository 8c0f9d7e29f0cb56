"""The tail probability by line sampling, made exact by one more run on each line.

Each run draws the noise across the most probable path, finds the distance t along the path at which ΔN
crosses the threshold, and scores Φ(−t). That alone is biased if a line crosses more than once, so a random
point on it scores, with its importance weight, any disagreement with a single crossing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr
from jax.typing import ArrayLike

from ...boundary.arguments import as_real, public
from ...boundary.run_sums import RunSums, weighted
from ...numerics.random import key_words, normals
from ...stochastic.euler_chain import Chain
from ...stochastic.process import Process, require_process, trapping_delay
from .estimate import Estimate, chunk_size, draw, empty_estimate, make_plan
from .importance import bias_towards, streams

_CHUNK = 1024  # runs at a time on a CPU; each keeps its noise, in float64
_SECANT_STEPS = 10  # of the search for the crossing
_REACH = 8.0  # standard deviations from the path's own distance within which it is looked for
_CLOSE_ENOUGH = 1e-9  # the search stops within this share of the Gaussian width of the threshold
_LINEAR_SHARE = 1e-6  # so much of the Gaussian limit's direction is added to the path's, which vanishes at ΔN = 0


@public
def sample_tail(
    proc: Process,
    key: Array,
    runs: int | None,
    threshold: ArrayLike,
    *,
    rtol: float | None = None,
    chunk: int | None = None,
    resume: Estimate | None = None,
    progress: Callable[[Estimate], None] | None = None,
) -> Estimate:
    """Estimate P(ΔN > threshold) by Monte Carlo line sampling along the most probable path.

    It is an independent check of `log_tail`. A few thousand runs give an error of 1%.

    Args:
        proc: The stochastic process, from `process`.
        key: One JAX random key, such as `jax.random.key(0)`.
        runs: The number of runs for each threshold. With `rtol` it is the most to take, and None means 1e9.
        threshold: The threshold on ΔN, in e-folds; a number or an array of any shape.
        rtol: Stop once every value has this relative error.
        chunk: The runs that each device takes at a time. It changes only the speed.
        resume: An unfinished estimate from the same arguments, to continue from.
        progress: A function that is called with the estimate so far, after each block of runs.

    Returns:
        The `Estimate`, whose `p` is the probability and `error` its standard error, shaped like `threshold`.

    Raises:
        JaxstochError: If an argument is invalid; if a threshold is too large for the classical trajectory to hold;
            if `runs` and `rtol` are both None; if `resume` comes from other arguments or has more than `runs` runs;
            or if `rtol`, `resume` or `progress` is given under `jit` or `vmap`.
    """
    require_process(proc)
    plan = make_plan(runs, rtol, chunk_size(chunk, _CHUNK), resume, progress)
    threshold = as_real("threshold", threshold)
    words = key_words(key)
    level = jnp.minimum(threshold, trapping_delay(proc, proc.steps))  # a trapped run is above every threshold
    bias, found = bias_towards(proc, level)
    estimate = empty_estimate("line", proc, words, threshold, jnp.zeros_like(threshold), valid=found)
    return draw(_sum_over_lines, proc.chain, streams(words, level, bias), estimate, plan)


def _sum_over_lines(arguments: tuple[Chain, tuple], run: Array, not_padding: Array) -> RunSums:
    """The `Kernel` of `sample_tail`. Each run is a line through its noise, parallel to the most probable `bias`."""
    chain, (words, threshold, bias) = arguments
    gaussian_width = jnp.linalg.norm(chain.gaussian)
    direction = jnp.sign(threshold) * bias - _LINEAR_SHARE * chain.gaussian / gaussian_width  # ΔN grows along it
    direction /= jnp.linalg.norm(direction)
    noise = normals(words, run, chain.steps, jnp.float64)
    along = direction @ noise  # a standard normal, independent of the noise across the line

    def excess_at(t: Array) -> Array:
        """ΔN − threshold, at the distance t along each line."""
        return chain.run(noise + direction[:, None] * (t - along)[None]) - threshold

    def search_step(search: _Search, is_probe: Array) -> tuple[_Search, Array]:
        # The random point is probed in a last round of the same loop, so that the chain compiles once.
        excess = excess_at(jnp.where(is_probe, search.t + along, search.t))
        stays = is_probe | (jnp.abs(excess) < _CLOSE_ENOUGH * gaussian_width)
        return _secant_step(search, excess, stays), excess

    guess = jnp.full(run.shape, direction @ bias)
    start = _Search(
        t=guess,
        low=guess - _REACH,
        high=guess + _REACH,
        # The first secant takes ΔN to fall linearly to 0 at t = 0, or by one Gaussian width in a unit of t.
        last_t=guess - jnp.maximum(jnp.abs(guess), 1),
        last_excess=jnp.full_like(guess, -jnp.maximum(jnp.abs(threshold), gaussian_width)),
    )
    search, excesses = lax.scan(search_step, start, jnp.arange(_SECANT_STEPS + 1) == _SECANT_STEPS)
    crossing = search.t
    probed = excesses[-1]

    # With a single crossing, the random point at crossing + along is above the threshold just if along > 0.
    disagreement = (probed > 0).astype(float) - (along > 0)
    log_score = log_ndtr(-crossing)
    log_weight = -crossing * along - crossing**2 / 2
    correction = jnp.where(disagreement == 0, 0.0, disagreement * jnp.exp(log_weight - log_score))
    return weighted(not_padding, jnp.ones_like(not_padding), jnp.isinf(probed), log_score, 1 + correction)


class _Search(NamedTuple):
    """The distance t to try next on each line, the bracket around the crossing, and the last try with its result."""

    t: Array
    low: Array
    high: Array
    last_t: Array
    last_excess: Array


def _secant_step(search: _Search, excess: Array, stays: Array) -> _Search:
    """Narrow the bracket by the excess at t. Unless t `stays`, go on by the secant, or bisect if that leaves it."""
    t = search.t
    low = jnp.where(excess > 0, search.low, t)
    high = jnp.where(excess > 0, t, search.high)
    secant = t - excess * (t - search.last_t) / (excess - search.last_excess)
    next_t = jnp.where((secant >= low) & (secant <= high), secant, (low + high) / 2)
    return _Search(jnp.where(stays, t, next_t), low, high, last_t=t, last_excess=excess)
