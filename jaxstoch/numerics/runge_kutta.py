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
_KINK_STEP = 1e-7  # only a jump in the rate forces a step this short
_BLOCK = 128  # steps between looks at the loop's condition, which under vmap copies the buffers
_LONGER = 1.7  # the second resolution's steps, relative to the first's; no whole number, so they sample elsewhere


class System(Protocol):
    """A pytree that defines y′ = rate(t, y)."""

    def start(self) -> tuple[Array, Array]:
        """The initial t and y."""

    def rate(self, t: Array, y: Array) -> Array:
        """dy/dt."""

    def error_scale(self, t: Array, y: Array, rate: Array) -> Array:
        """What each component's error is measured against."""

    def finished(self, t: Array, y: Array) -> Array:
        """Whether to stop here."""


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
    t0, y0 = system.start()

    def attempt(_: int, now: _March) -> _March:
        h = (now.t + now.h) - now.t
        new, error = dormand_prince(system.rate, now.t, now.y, h)
        scale = system.error_scale(now.t, now.y, (new - now.y) / h)
        ratio = jnp.max(jnp.abs(error) / (tolerance * scale + 1e-300))
        finite = jnp.isfinite(ratio) & jnp.isfinite(new).all()
        shortest = h <= 2 * _MIN_STEP
        accept = finite & ((ratio <= 1) | shortest) & ~now.done
        t, y, last = jnp.where(accept, now.t + h, now.t), jnp.where(accept, new, now.y), now.last + accept
        factor = jnp.where(finite, jnp.clip(0.85 * ratio**-0.2, 0.2, 4.0), 0.2)
        stuck = now.stuck | (~finite & shortest & ~now.done)
        done = now.done | stuck | system.finished(t, y) | (last >= max_steps)
        nodes = lax.dynamic_update_index_in_dim(now.nodes, jnp.append(t, y), last, 0)
        return _March(nodes, last, t, y, jnp.clip(h * factor, _MIN_STEP, max_step), done, stuck)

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

    Only the first solution is differentiated. Its derivative is NaN if the rate jumps on the way: steps of
    fixed length cannot see the jump move.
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

    def advance(dy: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        dy = (terms[0] * dy[None, :]).sum(1) + terms[1]
        return dy, dy

    def recurrence(dy0: Array, sources: Array) -> Array:
        return lax.scan(advance, dy0, (jacobians, sources))[1]

    # It is linear, so it is its own derivative; but JAX 0.7 can only transpose a scan that came from jvp.
    _, dy = jax.jvp(recurrence, (jnp.zeros(dy0.shape), jnp.zeros(sources.shape)), (dy0, sources))
    kinked = ((h > 0) & (h < _KINK_STEP)).any() & ~fine.stuck
    dy = jnp.concatenate([dy0[None], dy]) * jnp.where(kinked, jnp.nan, 1.0)
    d_fine, d_loose = jax.tree.map(jax.custom_derivatives.zero_from_primal, (fine, loose))
    return (fine, loose), (d_fine._replace(t=jnp.broadcast_to(dt0, fine.t.shape), y=dy), d_loose)
