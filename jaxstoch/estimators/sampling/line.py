"""The tail probability by line sampling, made exact by one more run on each line.

Each run draws the noise across the most probable path, finds the distance t along the path at which ΔN
crosses the threshold, and scores Φ(−t). That alone is biased if a line crosses more than once, so a random
point on it scores, with its importance weight, any disagreement with a single crossing.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr
from jax.typing import ArrayLike

from ...boundary.arguments import as_real, public
from ...boundary.tally import Tally, weighted
from ...numerics.random import key_words, normals
from ...stochastic.euler_chain import Chain
from ...stochastic.process import Process, require_process, trapping_delay
from .estimate import Estimate, blank, chunk_size, draw, make_plan
from .importance import bias_towards, streams

_CHUNK = 1024
_SEARCHES = 10
_REACH = 8.0  # how far from the path's own distance a crossing is looked for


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
    threshold, words = as_real("threshold", threshold), key_words(key)
    level = jnp.minimum(threshold, trapping_delay(proc, proc.steps))
    bias, found = bias_towards(proc, level)
    estimate = blank("line", proc, words, threshold, jnp.zeros_like(threshold), found)
    return draw(_lines, proc.chain, streams(words, level, bias), estimate, plan)


def _lines(arguments: tuple[Chain, tuple], run: Array, counts: Array) -> Tally:
    chain, (words, threshold, bias) = arguments
    # Oriented so that ΔN grows with t; at a threshold of 0 the path vanishes and the linear one takes over.
    direction = jnp.sign(threshold) * bias - 1e-6 * chain.gaussian / jnp.linalg.norm(chain.gaussian)
    direction /= jnp.linalg.norm(direction)
    noise = normals(words, run, chain.steps, jnp.float64)
    along, distance = direction @ noise, direction @ bias

    def excess(t: Array) -> Array:
        return chain.run(noise + direction[:, None] * (t - along)[None]) - threshold

    def search(state: Any, last: Array) -> tuple[Any, Array]:
        """Secant steps inside a shrinking bracket. The last round tests the random point instead."""
        low, high, before, f_before, t = state
        f = excess(jnp.where(last, t + along, t))
        low, high = jnp.where(f > 0, low, t), jnp.where(f > 0, t, high)
        secant = t - f * (t - before) / (f - f_before)
        new = jnp.where((secant >= low) & (secant <= high), secant, (low + high) / 2)
        return (low, high, t, f, jnp.where(last | (jnp.abs(f) < 1e-9 * scale), t, new)), f

    t, scale = jnp.full(run.shape, distance), jnp.linalg.norm(chain.gaussian)
    start = (
        t - _REACH,
        t + _REACH,
        t - jnp.maximum(jnp.abs(t), 1),
        jnp.full_like(t, -jnp.maximum(jnp.abs(threshold), scale)),
        t,
    )
    state, excesses = lax.scan(search, start, jnp.arange(_SEARCHES + 1) == _SEARCHES)
    t = state[-1]
    disagreement = (excesses[-1] > 0).astype(float) - (along > 0)
    log_score = log_ndtr(-t)
    correction = jnp.where(disagreement == 0, 0.0, disagreement * jnp.exp(-t * along - t**2 / 2 - log_score))
    return weighted(counts, jnp.ones_like(counts), jnp.isinf(excesses[-1]), log_score, 1 + correction)
