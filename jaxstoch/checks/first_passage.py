"""The first-passage variant of section 5: the noise goes on until the inflaton first reaches a fixed value."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from jax.typing import DTypeLike

from ..base.failures import nan_unless
from ..boundary.arguments import public, require_count
from ..boundary.reporting import warn
from ..boundary.tally import collect
from ..boundary.tracing import is_concrete
from ..estimators.sampling.estimate import chunk_size
from ..estimators.sampling.runs import CHUNK, sampling_chain
from ..inflation.background import log_horizon, state_at
from ..inflation.mode_equation import solve_modes
from ..numerics.random import MAX_PAIRS, counters, key_words, normal_pair, normals, substream
from ..stochastic.euler_chain import Chain
from ..stochastic.kicks import efold_matched, gaussian_limit
from ..stochastic.process import Process, require_process

_PATIENCE = 64  # windows after which a run that has not arrived is given up
_STRIDE = 4  # pairs of steps between looks at the barrier
_SAFE = 9.0  # standard deviations from it at which a stride cannot cross, to 1e-18


@public
def first_passage(
    proc: Process, key: Array, runs: int, *, dtype: DTypeLike = "float32", chunk: int | None = None
) -> Array:
    """Draw Monte Carlo runs of ΔN as a first-passage time, with noise until the inflaton first reaches a fixed value.

    That value is the classical field's at N_c, and ΔN = N − N_c on arrival (section 5). Each run has the noise
    that `sample` gives it. A Brownian bridge finds the crossing inside a step, even if the field crosses and falls
    back. Late runs get the modes of later times, for another N_c − N_ini e-folds or until inflation ends, and
    then keep the last amplitude.

    Args:
        proc: The stochastic process, from `process`.
        key: One JAX random key, such as `jax.random.key(0)`.
        runs: The number of runs.
        dtype: The precision of the noise and the steps, "float32" or "float64".
        chunk: The runs that are taken at a time. It changes only the speed.

    Returns:
        ΔN in e-folds, of shape (runs,). A run that is pushed back past the start of the classical trajectory, or
        never arrives, is +∞, with a warning.

    Raises:
        JaxstochError: If `proc` is not one valid process, or another argument is invalid.
    """
    require_process(proc)
    runs, chain = require_count("runs", runs, most=2**31), sampling_chain(proc, dtype)
    later = _later_amplitudes(proc).astype(chain.dn.dtype)
    result = collect(_passage, (chain, later, key_words(key), proc.chain.dn), runs, chunk_size(chunk, CHUNK))
    if is_concrete(result) and (lost := int(np.isinf(np.asarray(result)).sum())):
        warn(
            f"The inflaton never reached its final value in {lost:,} of {runs:,} Monte Carlo runs: the noise pushed it "
            "back past the start of the classical trajectory, or it was still on its way when the run was given up. "
            "They count as ΔN = +∞. If so many matter, start the model earlier."
        )
    return nan_unless(proc.status == 0, result)


def _later_amplitudes(proc: Process) -> Array:
    if proc.matching == "field":  # there the noise follows the clock alone
        return proc.chain.amplitude
    bg, dn = proc.background, proc.chain.dn
    n = jnp.minimum(proc.n_c + dn * jnp.arange(proc.steps), bg.n_end)
    modes = solve_modes(bg, log_horizon(bg, n) + jnp.log(proc.sigma), n)
    eps1 = jnp.exp(state_at(bg, n).log_eps1)
    if proc.matching == "efold":
        return efold_matched(modes.field_power, eps1, dn).amplitude
    return gaussian_limit(modes.power, eps1, dn).amplitude


def _passage(arguments: tuple[Chain, Array, Array, Array], run: Array) -> Array:
    window, later, words, dn = arguments
    steps, dtype, counter = window.steps, window.dn.dtype, counters(run)
    chain = window._replace(amplitude=jnp.append(window.amplitude, later), latest=jnp.asarray(jnp.inf, dtype))
    spare = normals(substream(words, 0), run, 3, jnp.float64)

    def attempt(i: Array, delay: Array, xi: Array) -> tuple[Array, Array, Array, Array]:
        """The new delay, the gaps to the barrier before and after, and the kick's size."""
        new, left = chain.step(i, delay, xi), (steps - i).astype(dtype)
        return new, left * chain.dn + delay, (left - 1) * chain.dn + new, chain.width(i, delay)

    def advance(i: Array, state: tuple[Array, ...], xi: Array) -> tuple[Array, ...]:
        # One uniform number serves every step: a run arrives when its chance of survival falls below it.
        delay, luck, arrival = state
        new, before, after, width = attempt(i, delay, xi)
        survival = jnp.where(after > 0, 1 - jnp.exp(-2 * before * after / width**2), 0)
        going = (arrival == i) & (survival > luck)
        return jnp.where(going, new, delay), jnp.where(going, luck / survival, luck), arrival + going

    def two_steps(loop: tuple) -> tuple:
        pair, state = loop
        return pair + 1, _two_steps(advance, state, pair, normal_pair(words, counter, pair, dtype))

    def unfinished(loop: tuple) -> Array:
        pair, (delay, _, arrival) = loop
        return (pair < min(_PATIENCE * steps // 2, MAX_PAIRS - 1)) & ((arrival == 2 * pair) & (delay < jnp.inf)).any()

    luck = jnp.minimum(ndtr(spare[0]).astype(dtype), 1 - jnp.finfo(dtype).eps)
    pair, delay = _approach(chain, words, run, steps)
    start = (delay, luck, jnp.full(run.shape, 2 * pair))
    pairs, (delay, _, i) = lax.while_loop(unfinished, two_steps, (pair, start))

    xi = jnp.where(i % 2 == 0, *normal_pair(words, counter, i // 2, dtype))
    new, *_, width = (x.astype(float) for x in attempt(i, delay, xi))
    before, after = (steps - i) * dn + delay.astype(float), (steps - i - 1) * dn + new
    inside = _bridge_time(jnp.abs(before), jnp.abs(after), width, spare[1], ndtr(spare[2]))
    return jnp.where((i == 2 * pairs) | jnp.isinf(delay), jnp.inf, (i - steps + inside) * dn)


def _two_steps(step: Callable[[Array, Any, Array], Any], state: Any, pair: Array, noise: tuple[Array, Array]) -> Any:
    return step(2 * pair + 1, step(2 * pair, state, noise[0]), noise[1])


def _approach(chain: Chain, words: Array, run: Array, steps: int) -> tuple[Array, Array]:
    """Plain steps, which are six times cheaper, while no run can reach the barrier: the pairs taken, and the delays."""
    counter = counters(run)
    strongest = chain.amplitude.max() * jnp.abs(jnp.stack(chain.response.coefficients)).sum(0).max()
    reach = 2 * _STRIDE * chain.dn + _SAFE * math.sqrt(2 * _STRIDE) * strongest

    def far(loop: tuple[Array, Array]) -> Array:
        pair, delay = loop  # a kick in φ can carry the clock further than its size says
        return ((steps - 2 * pair).astype(delay.dtype) * chain.dn + jnp.minimum(delay.min(), 0) > reach) & (
            chain.field is None
        )

    def two_steps(delay: Array, pair: Array) -> tuple[Array, None]:
        noise = normal_pair(words, counter, pair, delay.dtype, narrow=delay.dtype == jnp.float32)
        return _two_steps(chain.step, delay, pair, noise), None

    def stride(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        pair, delay = loop
        return pair + _STRIDE, lax.scan(two_steps, delay, pair + jnp.arange(_STRIDE, dtype=jnp.int32))[0]

    return lax.while_loop(far, stride, (jnp.int32(0), jnp.zeros(run.shape, chain.dn.dtype)))


def _bridge_time(before: Array, after: Array, width: Array, normal: Array, uniform: Array) -> Array:
    """When a bridge first touches the barrier, as a share τ of the step.

    τ/(1 − τ) is inverse Gaussian, drawn as by Michael, Schucany and Haas (Am. Stat. 30, 88).
    """
    r = (normal * width) ** 2 / (2 * before * after + 1e-100)
    root = 1 + r + jnp.sqrt(r * (r + 2))
    factor = jnp.where(uniform * (1 + root) < root, root, 1 / root)
    return before / (before + after * factor)
