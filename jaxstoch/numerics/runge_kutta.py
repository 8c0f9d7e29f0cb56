"""Adaptive Dormand–Prince 5(4) that can be jitted, vmapped and differentiated in both modes.

The steps are chosen in a `while_loop`, which has no reverse gradient. Derivatives instead solve the linearised
equation on the accepted steps: a linear recurrence whose coefficients are found all at once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import columns, running_max, split, take

_NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_MIN_STEP = 1e-12  # a step this short is taken whatever its error, so that a kink can be crossed
_KINK_STEP = 1e-5  # a jump in the rate that matters forces a shorter step than this
_LAST_DIGITS = 1e-15
_BLOCK = 128  # steps between looks at the loop's condition, which under vmap copies the buffers


class System(Protocol):
    """A pytree that defines y′ = rate(t, y), for a y of two components."""

    def start(self) -> tuple[Array, Array]:
        """The initial t and y."""

    def rate(self, t: Array, y: Array) -> Array:
        """dy/dt."""

    def allowed_error(self, t: Array, y: Array, rate: Array, tolerance: Array) -> Array:
        """The error that a step may make in each component."""

    def step_limit(self, y0: Array) -> Callable[[Array, Array], Array]:
        """The longest next step, whatever its error, as a function of y and its rate."""

    def finished(self, t: Array, y: Array) -> Array:
        """Whether to stop here."""

    def log_hubble(self, t: Array, y: Array) -> Array:
        """A number whose rate is continuous where that of y jumps. It tells how the jump moves with a parameter."""


class Solution(NamedTuple):
    """The accepted steps, with the rate and ln H at each node. Entries after index `last` repeat it."""

    t: Array
    y: Array
    rate: Array
    log_hubble: Array
    acceleration: Array  # the rate's own rate, which has no derivative by a parameter
    last: Array
    stuck: Array  # stopped because the rate is not finite just ahead


def dormand_prince(rate: Callable[[Array, Array], Array], t: Array, y: Array, h: Array) -> tuple[Array, Array]:
    """One fifth-order step and its error estimate."""
    stages = np.array([(0.0,) * 7, *(row + (0.0,) * (7 - len(row)) for row in _STAGES)])

    def stage(slopes: Array, row: tuple) -> tuple[Array, None]:
        index, node, weights = row
        slope = rate(t + node * h, y + h * _combine(weights, slopes))
        return lax.dynamic_update_index_in_dim(slopes, slope, index, 0), None

    # A loop over the stages compiles the user's function once instead of seven times.
    rows = np.arange(7, dtype=np.uint32), np.array((0.0, *_NODES)), stages
    slopes, _ = lax.scan(stage, jnp.zeros((7, *y.shape)), rows)
    return y + h * _combine(stages[-1], slopes), h * _combine(np.array(_ERROR), slopes)


def _combine(weights: Any, slopes: Array) -> Array:
    first, *rest = split(weights.reshape(-1, *[1] * (slopes.ndim - 1)) * slopes, 0)
    return sum(rest, first)[0]


class _March(NamedTuple):
    nodes: Array  # t and y of the accepted steps
    last: Array
    t: Array
    y: Array
    h: Array
    done: Array
    stuck: Array


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def solve(system: System, tolerance: Array, max_step: Array, max_steps: int) -> Solution:
    """Integrate until the system has finished.

    Where the rate jumps, the nodes move with the jump; the derivative is NaN if `System.log_hubble` cannot tell how.
    """
    t0, y0 = system.start()
    step_limit = system.step_limit(y0)

    def attempt(now: _March, _: None) -> tuple[_March, None]:
        h = (now.t + now.h) - now.t
        new, error = dormand_prince(system.rate, now.t, now.y, h)
        rate = (new - now.y) / h
        allowed = system.allowed_error(now.t, now.y, rate, tolerance)
        ratio = jnp.max(jnp.abs(error) / (allowed + 1e-300))
        finite = jnp.isfinite(ratio) & jnp.isfinite(new).all()
        shortest = h <= 2 * _MIN_STEP
        # A slow field can come within its last digit of a kink, where no shorter step would move it at all.
        creeping = (h < _KINK_STEP) & (jnp.abs(new - now.y) < _LAST_DIGITS * jnp.abs(now.y))[0]
        accept = finite & ((ratio <= 1) | shortest | creeping) & ~now.done
        t, y, last = lax.select(accept, now.t + h, now.t), lax.select(accept, new, now.y), now.last + accept
        factor = jnp.where(finite, lax.clamp(0.2, 0.85 * ratio**-0.2, 4.0), 0.2)
        stuck = now.stuck | (~finite & shortest & ~now.done)
        done = now.done | stuck | system.finished(t, y) | (last >= max_steps)
        nodes = lax.dynamic_update_index_in_dim(now.nodes, jnp.append(t, y), last, 0)
        limit = step_limit(y, rate)
        longest = lax.select(accept & (limit < max_step), limit, max_step)
        return _March(nodes, last, t, y, jnp.maximum(jnp.minimum(h * factor, longest), _MIN_STEP), done, stuck), None

    nodes = jnp.broadcast_to(jnp.append(t0, y0), (max_steps + 1, 3))
    start = _March(nodes, np.uint32(0), t0, y0, max_step / 64, np.False_, np.False_)  # type: ignore[arg-type]
    end = lax.while_loop(lambda now: ~now.done, lambda now: lax.scan(attempt, now, None, length=_BLOCK)[0], start)
    last = end.last.astype(jnp.int32)
    nodes = take(end.nodes, jnp.minimum(lax.iota(jnp.int32, max_steps + 1), last))
    t, y, rate = nodes[:, 0], nodes[:, 1:], jax.vmap(system.rate)
    acceleration = jax.jvp(rate, (t, y), (jnp.ones_like(t), rates := rate(t, y)))[1]
    return Solution(t, y, rates, jax.vmap(system.log_hubble)(t, y), acceleration, last, end.stuck)


def _times(matrix: Array, other: Any) -> Array:
    """Products of 2 × 2 matrices with matrices or columns, along the first axis."""
    (left, right), (top, bottom) = split(matrix, -1), split(other, -2)
    return left * top + right * bottom


@solve.defjvp
def _solve_jvp(max_steps: int, primals: tuple, tangents: tuple) -> Any:
    """δy′ = A δy + s, with A = ∂rate/∂y and s the parameters' own effect, by the Hermite–Simpson rule."""
    (system, *_), (d_system, *_) = primals, tangents
    solution = solve(*primals, max_steps)
    t, y, eye = solution.t, solution.y, np.eye(2)[None]
    h = (t[1:] - t[:-1])[:, None, None]

    # The points are the nodes, then the middles of the steps.
    def parts(x: Array) -> tuple[Array, Array, Array]:
        return x[:max_steps], x[max_steps + 1 :], x[1 : max_steps + 1]

    def both(system: System, t: Array, y: Array) -> tuple[Array, Array]:
        return system.rate(t, y), system.log_hubble(t, y)

    rates, change = solution.rate, solution.rate[1:] - solution.rate[:-1]
    points = (
        jnp.concatenate([t, (t[1:] + t[:-1]) / 2]),
        jnp.concatenate([y, (y[1:] + y[:-1]) / 2 - h[:, 0] / 8 * change]),
    )
    by_state, gradient = jax.vmap(jax.jacfwd(partial(both, system), 1))(*points)
    (dt0, dy0), (own, own_log_hubble) = jax.jvp(
        lambda system: (system.start(), jax.vmap(partial(both, system))(*points)), (system,), (d_system,)
    )[1]
    (a0, middle, a1), (s0, s_middle, s1) = parts(by_state), parts(own[..., None])
    by_state, gradient, own, own_log_hubble = (x[: max_steps + 1] for x in (by_state, gradient, own, own_log_hubble))
    forward = eye + h / 6 * (a0 + 2 * middle + h / 2 * _times(middle, a0))
    back = eye - h / 6 * (a1 + 2 * middle - h / 2 * _times(middle, a1))
    b11, b12, b21, b22 = split(back.reshape(-1, 4, 1), 1)
    inverse = ((b11 + b22) * eye - back) / (b11 * b22 - b12 * b21)
    jacobians = _times(inverse, forward)
    sources = _times(inverse, h / 6 * (s0 + 4 * s_middle + s1 + h / 2 * _times(middle, s0 - s1)))[..., 0]

    # A jump that comes δt later leaves y short by δt times the jump. ln H must not feel that, which fixes δt.
    slopes = jnp.abs(solution.acceleration)
    unexplained = jnp.abs(change) - 10 * h[:, 0] * (slopes[1:] + slopes[:-1])
    kinked = ((unexplained > 1e-5 * jnp.abs(rates[1:]).sum(1, keepdims=True)) & (h[:, 0] < _KINK_STEP)).any(1)
    jump = kinked[:, None] * change
    first, second = columns(gradient[1:] * jump)
    told = jnp.abs(first + second) > 1e-6 * (jnp.abs(first) + jnp.abs(second))
    per_felt = jnp.where(kinked, 1 / jnp.where(told, first + second, jnp.nan), 0.0)
    delay_by_y = (gradient[1:] - gradient[:-1]) * per_felt[:, None]
    delay_by_parameter = (own_log_hubble[1:] - own_log_hubble[:-1]) * per_felt
    jacobians -= jump[:, :, None] * delay_by_y[:, None, :]
    sources -= jump * delay_by_parameter[:, None]

    def advance(dy: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        dy = _times(terms[0], dy[:, None])[:, 0] + terms[1]
        return dy, dy

    def recurrence(dy0: Array, sources: Array) -> Array:
        return lax.scan(advance, dy0, (jacobians, sources))[1]

    # It is linear, so it is its own derivative; but JAX 0.7 can only transpose a scan that came from jvp.
    dy0 -= rates[0] * dt0
    _, dy = jax.jvp(recurrence, (jnp.zeros(dy0.shape), jnp.zeros(sources.shape)), (dy0, sources))
    dy = jnp.concatenate([dy0[None], dy])
    shift = _between_jumps(t, kinked, jnp.append(dt0, jnp.add(*columns(delay_by_y * dy[:-1])) + delay_by_parameter))
    unmoved = jax.tree.map(jax.custom_derivatives.zero_from_primal, solution)
    d_rate = _times(by_state, dy[..., None])[..., 0] + own + solution.acceleration * shift[:, None]
    dy += rates * shift[:, None]
    return solution, unmoved._replace(
        t=shift, y=dy, rate=d_rate, log_hubble=jnp.add(*columns(gradient * dy)) + own_log_hubble
    )


def _between_jumps(t: Array, kinked: Array, delays: Array) -> Array:
    """How far each node moves: with the start or the jump beside it, and in proportion between two of them."""
    index, marked = lax.iota(jnp.int32, t.size), jnp.append(False, kinked)
    before, from_end = split(running_max(jnp.stack([marked, marked[::-1]]) * (index + 1)[None]) - 1, 0)
    before = jnp.maximum(before, 0)
    ends = jnp.concatenate([before, lax.select(from_end < 0, before[:, ::-1], t.size - 1 - from_end)[:, ::-1]])
    (start, stop), (first, second) = columns(take(t, ends), 0), columns(take(delays, ends), 0)
    return first + (t - start) / (stop - start + (stop == start)) * (second - first)
