"""Adaptive Dormand–Prince 5(4) that can be jitted, vmapped and differentiated in both modes.

The steps are chosen in a `while_loop`, which has no reverse gradient. The derivative is instead that of
the accepted steps at fixed lengths: a linear recurrence whose coefficients are found all at once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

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
_LONGER = 1.7  # the second resolution's steps, relative to the first's; no whole number, so they sample elsewhere


class System(Protocol):
    """A pytree that defines y′ = rate(t, y)."""

    def start(self) -> tuple[Array, Array]:
        """The initial t and y."""

    def rate(self, t: Array, y: Array) -> Array:
        """dy/dt."""

    def allowed_error(self, t: Array, y: Array, rate: Array, tolerance: Array) -> Array:
        """The error that a step may make in each component."""

    def step_limit(self) -> Callable[[Array, Array], Array]:
        """The longest next step, whatever its error, as a function of y and its rate."""

    def finished(self, t: Array, y: Array) -> Array:
        """Whether to stop here."""

    def smooth(self, t: Array, y: Array) -> Array:
        """A number whose rate is continuous where that of y jumps. It tells how the jump moves with a parameter."""


class Solution(NamedTuple):
    """The accepted steps. Entries after index `last` repeat it."""

    t: Array
    y: Array
    last: Array
    stuck: Array  # stopped because the rate is not finite just ahead


def dormand_prince(rate: Callable[[Array, Array], Array], t: Array, y: Array, h: Array) -> tuple[Array, Array]:
    """One fifth-order step and its error estimate."""
    stages = jnp.array([(0.0,) * 7, *(row + (0.0,) * (7 - len(row)) for row in _STAGES)])

    def stage(slopes: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        index, node, weights = row
        return slopes.at[index].set(rate(t + node * h, y + h * _combine(weights, slopes))), None

    # A loop over the stages compiles the user's function once instead of seven times.
    slopes, _ = lax.scan(stage, jnp.zeros((7, *y.shape)), (jnp.arange(7), jnp.array((0.0, *_NODES)), stages))
    return y + h * _combine(stages[-1], slopes), h * _combine(jnp.array(_ERROR), slopes)


def _combine(weights: Array, slopes: Array) -> Array:
    return sum((weights[i] * slopes[i] for i in range(1, 7)), weights[0] * slopes[0])


class _March(NamedTuple):
    nodes: Array  # t and y of the accepted steps
    last: Array
    t: Array
    y: Array
    h: Array
    done: Array
    stuck: Array


def _integrate(system: System, tolerance: Array, max_step: Array, max_steps: int) -> Solution:
    (t0, y0), step_limit = system.start(), system.step_limit()

    def attempt(_: int, now: _March) -> _March:
        h = (now.t + now.h) - now.t
        new, error = dormand_prince(system.rate, now.t, now.y, h)
        rate = (new - now.y) / h
        allowed = system.allowed_error(now.t, now.y, rate, tolerance)
        ratio = jnp.max(jnp.abs(error) / (allowed + 1e-300))
        finite = jnp.isfinite(ratio) & jnp.isfinite(new).all()
        shortest = h <= 2 * _MIN_STEP
        # A slow field can come within its last digit of a kink, where no shorter step would move it at all.
        creeping = (h < _KINK_STEP) & (jnp.abs(new[0] - now.y[0]) < _LAST_DIGITS * jnp.abs(now.y[0]))
        accept = finite & ((ratio <= 1) | shortest | creeping) & ~now.done
        t, y, last = jnp.where(accept, now.t + h, now.t), jnp.where(accept, new, now.y), now.last + accept
        factor = jnp.where(finite, jnp.clip(0.85 * ratio**-0.2, 0.2, 4.0), 0.2)
        stuck = now.stuck | (~finite & shortest & ~now.done)
        done = now.done | stuck | system.finished(t, y) | (last >= max_steps)
        nodes = lax.dynamic_update_index_in_dim(now.nodes, jnp.append(t, y), last, 0)
        longest = jnp.where(accept, jnp.fmin(max_step, step_limit(y, rate)), max_step)
        return _March(nodes, last, t, y, jnp.maximum(jnp.minimum(h * factor, longest), _MIN_STEP), done, stuck)

    nodes, no = jnp.tile(jnp.append(t0, y0), (max_steps + 1, 1)), jnp.asarray(False)
    end = lax.while_loop(
        lambda now: ~now.done,
        lambda now: lax.fori_loop(0, _BLOCK, attempt, now),
        _March(nodes, jnp.asarray(0), t0, y0, jnp.asarray(max_step / 64, t0.dtype), done=no, stuck=no),
    )
    nodes = end.nodes[jnp.minimum(jnp.arange(max_steps + 1), end.last)]
    return Solution(nodes[:, 0], nodes[:, 1:], end.last, end.stuck)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2, 3))
def solve(system: System, tolerance: float, max_step: float, max_steps: int) -> tuple[Solution, Solution]:
    """Integrate at `tolerance`, and again more loosely for an error estimate.

    Only the first solution is differentiated. Where the rate jumps, the nodes move with the jump; the derivative
    is NaN if `System.smooth` cannot tell how.
    """
    limits = jnp.array([tolerance, tolerance * _LONGER**5]), jnp.array([max_step, max_step * _LONGER])
    both = jax.vmap(partial(_integrate, system, max_steps=max_steps))(*limits)
    return Solution(*(x[0] for x in both)), Solution(*(x[1] for x in both))


@solve.defjvp
def _solve_jvp(tolerance: float, max_step: float, max_steps: int, primals: tuple, tangents: tuple) -> Any:
    (system,) = primals
    fine, loose = solve(system, tolerance, max_step, max_steps)
    t, y, h = fine.t[:-1], fine.y[:-1], jnp.diff(fine.t)

    def step(system: System, t: Array, y: Array, h: Array) -> Array:
        return dormand_prince(system.rate, t, y, h)[0]

    def all_steps(system: System) -> tuple[Array, Array, Array]:
        t0, y0 = system.start()
        shifted = t + (t0 - lax.stop_gradient(t0))
        return t0, y0, jax.vmap(step, (None, 0, 0, 0))(system, shifted, y, h)

    _, (dt0, dy0, sources) = jax.jvp(all_steps, primals, tangents)
    jacobians = jax.vmap(jax.jacfwd(step, 2), (None, 0, 0, 0))(system, t, y, h)

    # A jump that comes δt later leaves y short by δt times the jump. `smooth` must not feel that, which fixes δt.
    rates, jump, kinked = _jumps(system, fine)
    _, d_smooth = jax.jvp(lambda system: jax.vmap(system.smooth)(fine.t, fine.y), primals, tangents)
    gradient = jax.vmap(jax.grad(system.smooth, 1))(fine.t, fine.y)
    felt = (gradient[1:] * jump).sum(1)
    told = jnp.abs(felt) > 1e-6 * jnp.abs(gradient[1:] * jump).sum(1)
    per_felt = jnp.where(kinked, 1 / jnp.where(told, felt, jnp.nan), 0.0)
    delay_by_y, delay_by_parameter = jnp.diff(gradient, axis=0) * per_felt[:, None], jnp.diff(d_smooth) * per_felt
    jacobians -= jump[:, :, None] * delay_by_y[:, None, :]
    sources -= jump * delay_by_parameter[:, None]

    def advance(dy: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        dy = (terms[0] * dy[None, :]).sum(1) + terms[1]
        return dy, dy

    def recurrence(dy0: Array, sources: Array) -> Array:
        return lax.scan(advance, dy0, (jacobians, sources))[1]

    # It is linear, so it is its own derivative; but JAX 0.7 can only transpose a scan that came from jvp.
    _, dy = jax.jvp(recurrence, (jnp.zeros(dy0.shape), jnp.zeros(sources.shape)), (dy0, sources))
    dy = jnp.concatenate([dy0[None], dy])
    shift = _between_jumps(fine.t, kinked, (delay_by_y * dy[:-1]).sum(1) + delay_by_parameter)
    d_fine, d_loose = jax.tree.map(jax.custom_derivatives.zero_from_primal, (fine, loose))
    return (fine, loose), (d_fine._replace(t=dt0 + shift, y=dy + rates * shift[:, None]), d_loose)


def _jumps(system: System, solution: Solution) -> tuple[Array, Array, Array]:
    """The rate at each node; its jump in each step, beyond what its own slope explains; and which steps have one."""

    def with_slope(t: Array, y: Array) -> tuple[Array, Array]:
        return jax.jvp(system.rate, (t, y), (jnp.ones_like(t), system.rate(t, y)))

    (rates, slopes), h = jax.vmap(with_slope)(solution.t, solution.y), jnp.diff(solution.t)[:, None]
    change = jnp.diff(rates, axis=0)
    unexplained = jnp.abs(change) - 10 * h * (jnp.abs(slopes[1:]) + jnp.abs(slopes[:-1]))
    kinked = ((unexplained > 1e-5 * jnp.abs(rates[1:]).sum(1, keepdims=True)) & (h < _KINK_STEP)).any(1)
    return rates, jnp.where(kinked[:, None], change, 0.0), kinked


def _between_jumps(t: Array, kinked: Array, delays: Array) -> Array:
    """How far each node moves: with the jump beside it, and in proportion between two jumps and from the start."""
    index, marked, delays = jnp.arange(t.size), jnp.append(False, kinked), jnp.append(0.0, delays)
    before = lax.cummax(jnp.where(marked, index, 0))
    after = lax.cummin(jnp.where(marked, index, t.size), reverse=True)
    after = jnp.where(after == t.size, before, after)
    share = jnp.where(after > before, (t - t[before]) / jnp.where(after > before, t[after] - t[before], 1.0), 0.0)
    return delays[before] + share * (delays[after] - delays[before])
