"""The first-passage variant of section 5: the noise goes on until the inflaton first reaches a fixed value.

That value is called the barrier here.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from jax.typing import DTypeLike

from ..base.failures import nan_unless
from ..boundary.arguments import public, require_count
from ..boundary.reporting import review_outside_jit, warn
from ..boundary.run_sums import collect
from ..estimators.sampling.estimate import chunk_size
from ..estimators.sampling.realisation import two_steps
from ..estimators.sampling.runs import CHUNK, sampling_chain
from ..inflation.background import log_horizon, state_at
from ..inflation.mode_equation import solve_modes
from ..numerics.random import MAX_PAIRS, counters, key_words, normal_pair, normals, substream
from ..stochastic.euler_chain import Chain
from ..stochastic.kicks import efold_matched, gaussian_limit
from ..stochastic.process import Process, require_process

_MOST_WINDOWS = 64  # windows after which a run that has not arrived is given up
_STRIDE = 4  # pairs of steps between looks at the barrier
_SAFE = 9.0  # standard deviations from it at which a stride cannot cross, to 1e-18
_TINY = 1e-100  # keeps a division finite for a step that starts or ends on the barrier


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
    runs = require_count("runs", runs, most=2**31)
    window = sampling_chain(proc, dtype)
    job = _Job(window, _later_amplitudes(proc).astype(window.dtype), key_words(key), proc.chain.dn)
    delta_n = collect(_passage_times, job, runs, chunk_size(chunk, CHUNK))
    _warn_of_lost_runs(delta_n)
    return nan_unless(proc.status == 0, delta_n)


@review_outside_jit
def _warn_of_lost_runs(delta_n: Array) -> None:
    lost = int(np.isinf(np.asarray(delta_n)).sum())
    if lost:
        warn(
            f"The inflaton never reached its final value in {lost:,} of {delta_n.size:,} Monte Carlo runs: the noise "
            "pushed it back past the start of the classical trajectory, or it was still on its way when the run was "
            "given up. They count as ΔN = +∞. If so many matter, start the model earlier."
        )


def _later_amplitudes(proc: Process) -> Array:
    """The kicks' amplitudes for as many steps again after N_c. From the end of inflation on they stay the same."""
    if proc.matching == "field":  # there the noise follows the clock alone
        return proc.chain.amplitude
    bg = proc.background
    dn = proc.chain.dn
    n = jnp.minimum(proc.n_c + dn * jnp.arange(proc.steps), bg.n_end)
    modes = solve_modes(bg, log_horizon(bg, n) + jnp.log(proc.sigma), n)
    eps1 = jnp.exp(state_at(bg, n).log_eps1)
    if proc.matching == "efold":
        return efold_matched(modes.field_power, eps1, dn).amplitude
    return gaussian_limit(modes.power, eps1, dn).amplitude


class _Job(NamedTuple):
    """The chain from N_ini to N_c, the amplitudes after it, the key's words, and the step's length in float64."""

    window: Chain
    later_amplitudes: Array
    words: Array
    dn: Array


class _Walk(NamedTuple):
    """Runs on their way to the barrier. One that touches it in a step keeps its state from before that step.

    Attributes:
        steps: The number of steps that a run has completed without touching it.
        delay: The delay after those.
        uniform: A uniform random number. The run arrives in the first step whose chance of staying clear is below
            it. Divided by that chance it is uniform again, so one number serves every step.
    """

    steps: Array
    delay: Array
    uniform: Array


def _passage_times(job: _Job, run: Array) -> Array:
    """N − N_c at which each run first reaches the barrier; +∞ if it never does."""
    barrier = job.window.steps  # the classical field reaches it after so many steps
    dtype = job.window.dtype
    # JAX clamps an index past the end, so steps beyond both windows keep the last amplitude.
    amplitude = jnp.append(job.window.amplitude, job.later_amplitudes)
    chain = job.window._replace(amplitude=amplitude, latest=jnp.asarray(jnp.inf, dtype))
    for_arrival, for_time, for_root = normals(substream(job.words, 0), run, 3, jnp.float64)

    pair, delay = _approach(chain, job.words, run, barrier)
    uniform = jnp.minimum(ndtr(for_arrival).astype(dtype), 1 - jnp.finfo(dtype).eps)
    start = _Walk(jnp.full(run.shape, 2 * pair), delay, uniform)
    pairs_taken, walk = _until_arrival(chain, job.words, run, barrier, pair, start)

    # Take each run's last step again, and find when within it the barrier was touched.
    i = walk.steps
    first, second = normal_pair(job.words, counters(run), i // 2, dtype)
    new_delay = chain.step(i, walk.delay, jnp.where(i % 2 == 0, first, second))
    gap_before = (barrier - i) * job.dn + walk.delay.astype(float)
    gap_after = (barrier - i - 1) * job.dn + new_delay.astype(float)
    width = chain.width(i, walk.delay).astype(float)
    share_of_step = _bridge_time(jnp.abs(gap_before), jnp.abs(gap_after), width, for_time, ndtr(for_root))
    never_arrived = (i == 2 * pairs_taken) | jnp.isinf(walk.delay)
    return jnp.where(never_arrived, jnp.inf, (i - barrier + share_of_step) * job.dn)


def _approach(chain: Chain, words: Array, run: Array, barrier: int) -> tuple[Array, Array]:
    """Plain steps, which are six times cheaper, while no run can reach the barrier: the pairs taken, and the delays."""
    pair = jnp.int32(0)
    delay = jnp.zeros(run.shape, chain.dtype)
    if chain.field is not None:  # a kick in φ can carry the clock further than its size says
        return pair, delay
    counter = counters(run)
    largest_response = jnp.abs(jnp.stack(chain.response.coefficients)).sum(axis=0).max()  # a bound, from each cell's
    largest_kick = chain.amplitude.max() * largest_response
    reach_of_stride = 2 * _STRIDE * chain.dn + _SAFE * math.sqrt(2 * _STRIDE) * largest_kick

    def is_far(loop: tuple[Array, Array]) -> Array:
        pair, delay = loop
        least_gap = (barrier - 2 * pair).astype(chain.dtype) * chain.dn + jnp.minimum(delay.min(), 0)
        return least_gap > reach_of_stride

    def next_pair(delay: Array, pair: Array) -> tuple[Array, None]:
        noise = normal_pair(words, counter, pair, chain.dtype, narrow=chain.dtype == jnp.float32)
        return two_steps(chain.step, pair, delay, noise), None

    def stride(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        pair, delay = loop
        delay, _ = lax.scan(next_pair, delay, pair + jnp.arange(_STRIDE, dtype=jnp.int32))
        return pair + _STRIDE, delay

    return lax.while_loop(is_far, stride, (pair, delay))


def _until_arrival(
    chain: Chain, words: Array, run: Array, barrier: int, pair: Array, walk: _Walk
) -> tuple[Array, _Walk]:
    """Go on from this pair of steps until every run has arrived or is given up: the pairs taken, and the runs."""
    counter = counters(run)
    most_pairs = min(_MOST_WINDOWS * barrier // 2, MAX_PAIRS - 1)

    def step(i: Array, walk: _Walk, xi: Array) -> _Walk:
        new_delay = chain.step(i, walk.delay, xi)
        steps_left = (barrier - i).astype(chain.dtype)
        gap_before = steps_left * chain.dn + walk.delay
        gap_after = (steps_left - 1) * chain.dn + new_delay
        # The chance that a Brownian bridge between the step's ends stays clear of the barrier.
        touch = jnp.exp(-2 * gap_before * gap_after / chain.width(i, walk.delay) ** 2)
        clear = jnp.where(gap_after > 0, 1 - touch, 0)
        goes_on = (walk.steps == i) & (clear > walk.uniform)
        return _Walk(
            steps=walk.steps + goes_on,
            delay=jnp.where(goes_on, new_delay, walk.delay),
            uniform=jnp.where(goes_on, walk.uniform / clear, walk.uniform),
        )

    def next_pair(loop: tuple[Array, _Walk]) -> tuple[Array, _Walk]:
        pair, walk = loop
        return pair + 1, two_steps(step, pair, walk, normal_pair(words, counter, pair, chain.dtype))

    def unfinished(loop: tuple[Array, _Walk]) -> Array:
        pair, walk = loop
        on_the_way = (walk.steps == 2 * pair) & (walk.delay < jnp.inf)
        return (pair < most_pairs) & on_the_way.any()

    return lax.while_loop(unfinished, next_pair, (pair, walk))


def _bridge_time(before: Array, after: Array, width: Array, normal: Array, uniform: Array) -> Array:
    """When a Brownian bridge first touches the barrier, as a share τ of the step.

    `before` and `after` are its ends' distances from the barrier, and `width` is the kick's size. τ/(1 − τ) is
    inverse Gaussian. It is drawn as by Michael, Schucany and Haas (Am. Stat. 30, 88): a normal number gives two
    roots, and a uniform one chooses between them.
    """
    r = (normal * width) ** 2 / (2 * before * after + _TINY)
    root = 1 + r + jnp.sqrt(r * (r + 2))
    factor = jnp.where(uniform * (1 + root) < root, root, 1 / root)
    return before / (before + after * factor)
