"""The field equation of spherical patches, χ″ + (3 − χ′²/2)(χ′ + V′/V) = ∇²χ/(aH)², by leapfrog steps in N.

A state is the departure from the classical trajectory, of χ and of χ′ half a step before. Each has the radial points
along its first axis, at r = (i + ½) h, and a batch of patches along its second.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...boundary.batches import in_any
from ...numerics.arrays import take
from .force import Force, friction

State = tuple[Array, Array]
_STENCIL = (-49 / 18, 3 / 2, -3 / 20, 1 / 90)  # the second derivative, to sixth order
BLOCK = 32  # steps that a derivative by the model's parameters computes again, in place of storing them


class Moment(NamedTuple):
    """The classical trajectory at one step of each patch; or, along a leading axis, at every step.

    Attributes:
        chi: The field.
        speed: Its speed over the step before.
        pull: `Force.pull` of those.
        gradients: 1/(h aH)², which weighs the Laplacian.
        running: 1 until the patch's last step, and then 0.
    """

    chi: Array
    speed: Array
    pull: Array
    gradients: Array
    running: Array


class Equation(NamedTuple):
    """All that the evolution of a batch needs: the force, each step's `Moment`, and the number of steps to take."""

    force: Force
    moments: Moment
    steps: Array

    def at(self, index: Any) -> Moment:
        """One step's moment."""
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), self.moments)


def radial_points(count: int) -> np.ndarray:
    """r/h."""
    return np.arange(count) + 0.5


def second_derivative(w: Array) -> Array:
    """Of a function that is odd about both ends of the first axis. The operator is its own transpose."""
    size = len(w)
    rows = np.pad(np.arange(size, dtype=np.int32), 3, "symmetric")
    padded = take(w, rows) * np.pad(np.ones((size, 1)), ((3, 3), (0, 0)), constant_values=-1)
    pairs = (c * (padded[3 - j : size + 3 - j] + padded[3 + j : size + 3 + j]) for j, c in enumerate(_STENCIL) if j)
    return sum(pairs, _STENCIL[0] * w)


def laplacian(delta: Array) -> Array:
    """h²∇² of spherical functions."""
    r = radial_points(len(delta))[:, None]
    return second_derivative(r * delta) * (1 / r)


def laplacian_of_shell(kh: np.ndarray) -> np.ndarray:
    """The factor by which `laplacian` multiplies sin(kr)/kr."""
    return 2 * np.cos(np.outer(kh, np.arange(4))) @ _STENCIL - _STENCIL[0]


def leap(step: Array, running: Array, state: State, acceleration: Array) -> State:
    """One step of δ″ + 3δ′ = acceleration."""
    (delta, speed), (left, added) = state, friction(step * running)
    speed = left * speed + added * acceleration
    return delta + step * running * speed, speed


def advanced(force: Force, now: Moment, state: State) -> State:
    """One step of the field equation."""
    delta, speed = state
    pull = force.pull(now.chi + delta, now.speed + speed) - now.pull
    return leap(force.step, now.running, state, now.gradients * laplacian(delta) + pull)


def stiffness(force: Force, chi: Array, speed: Array) -> tuple[Array, Array]:
    """The derivatives of `Force.pull` by χ and by χ′."""
    return jax.grad(lambda *at: force.pull(*at).sum(), (0, 1))(chi, speed)


def _loop(count: Array, fetch: Callable[[Any], Any], step: Callable[[Array, Any, Any], Any], state: Any) -> Any:
    """step(i, fetch(i), state) for each i. What it needs is fetched a step ahead: XLA then vectorises the step."""

    def body(i: Array, carry: tuple) -> tuple:
        return fetch(i + 1), step(i, *carry)

    return lax.fori_loop(0, count, body, (fetch(0), state))[1]


def evolved(equation: Equation, state: State) -> State:
    """The final state, for use where no derivative is needed."""
    return _loop(equation.steps, equation.at, lambda _, now, x: advanced(equation.force, now, x), state)


def blank_history(equation: Equation, state: State) -> Array:
    """Room for `recorded` to write in. A loop that keeps it allocates it once."""
    return jnp.zeros((len(equation.moments.chi), *state[0].shape))


def recorded(equation: Equation, state: State, history: Array) -> tuple[State, Array]:
    """As `evolved`, with δχ before each step."""

    def step(i: Array, now: Moment, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, history = carry
        return advanced(equation.force, now, state), lax.dynamic_update_index_in_dim(history, state[0], i, 0)

    return _loop(equation.steps, equation.at, step, (state, history))


def replayed(equation: Equation, history: Array, i: Any) -> Moment:
    """The moment of a recorded step, with the whole χ and χ′ of each point in place of the trajectory's."""
    now, delta, earlier = equation.at(i), history[jnp.maximum(i, 0)], history[jnp.maximum(i - 1, 0)]
    return now._replace(chi=now.chi + delta, speed=now.speed + (delta - earlier) * (1 / equation.force.step))


def pulled_back(force: Force, now: Moment, adjoint: State) -> tuple[State, Array]:
    """A result's gradient by the state before a `replayed` step, from that after it; and that by its acceleration."""
    (by_delta, by_speed), (left, added) = adjoint, friction(force.step * now.running)
    by_speed, r = by_speed + force.step * now.running * by_delta, radial_points(len(by_delta))[:, None]
    by_force, (mass, drag) = added * by_speed, stiffness(force, now.chi, now.speed)
    by_delta += mass * by_force + now.gradients * r * second_derivative(by_force * (1 / r))
    return (by_delta, left * by_speed + drag * by_force), by_force


def gradient_at_start(equation: Equation, history: Array, by_final: Array) -> State:
    """A result's gradient by the first state, from that by the final δχ."""
    return _loop(
        equation.steps,
        lambda j: replayed(equation, history, equation.steps - 1 - j),
        lambda _, now, adjoint: pulled_back(equation.force, now, adjoint)[0],
        (by_final, jnp.zeros_like(by_final)),
    )


def stepped(step: Callable[[Any, Any], Any], moments: Any, count: Array, state: Any) -> Any:
    """step(moment, state), for at least `count` of the moments, in a form that JAX can differentiate both ways."""
    blocks = jax.tree.map(lambda x: x.reshape(-1, BLOCK, *x.shape[1:]), moments)

    def run(state: Any, block: Any) -> Any:
        return lax.scan(lambda x, now: (step(now, x), None), state, block)[0]

    def if_needed(state: Any, row: tuple[Any, Array]) -> tuple[Any, None]:
        return lax.cond(in_any(row[1] < count), run, lambda x, _: x, state, row[0]), None

    firsts = BLOCK * np.arange(len(jax.tree.leaves(blocks)[0]), dtype=np.int32)
    return lax.scan(jax.checkpoint(if_needed, prevent_cse=False), state, (blocks, firsts))[0]
