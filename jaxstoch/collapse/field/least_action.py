"""The least |ξ|² for which a weighted sum of a patch's curvature reaches a level, for a batch of patches at once.

Each step is that of Hasofer and Lind, with the bend of the constraint learnt by BFGS updates. It is taken only if it
lowers the augmented Lagrangian; else the next is shorter.
"""

from functools import partial
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...base.errors import JaxstochError
from ...numerics.arrays import clip
from ...numerics.first_order import first_order_only
from .equation import blank_history, gradient_at_start, recorded
from .patches import Patches, shell_shapes

_FIRST_SHARE, _FIRST_REACH = 0.3, 0.2  # of the Gaussian |ξ|: the start, which must not be trapped, and the first step
_PENALTY = 10.0  # on a missed level, in units of the multiplier over the level
_SETTLED = 1e-3  # a step below this share of |ξ| ends the search; |ξ|² is then good to about its square
_ROUGHLY = 0.03  # where a kink in V makes the gradient noisy, the search stalls; it counts if the step is below this
_STALLED = 3e-4  # of |ξ|: no longer step helps
_MOST_STEPS = 60
_NEGLIGIBLE = 30.0  # a patch whose |ξ|² lies this far above the least of its batch adds under 1e-6 to their sum
_DRIFT = 0.01  # the most that a final compaction may still change in an e-fold, as a share of itself


class Minimum(NamedTuple):
    """The most probable patches, or where the search for them ended.

    Attributes:
        xi: The noise, of shape (2, shells, batch).
        distance: The least |ξ|, with derivatives by the model's parameters. Without convergence, that of `xi`.
        gaussian: The least |ξ| in linear theory.
        slope: The length of the sum's gradient by ξ, which is d(level)/d|ξ|. It has no derivatives.
        zeta: The final curvature at each point.
        converged: Whether it is a minimum.
        settled: Whether the weighted sum has stopped changing by the last step.
    """

    xi: Array
    distance: Array
    gaussian: Array
    slope: Array
    zeta: Array
    converged: Array
    settled: Array


def least_distance(xi: Array, slope: Array, shortfall: Array) -> Array:
    """The least |ξ|, from a minimum at which the constraint, whose gradient has this length, falls short by so much.

    By the envelope theorem, only the shortfall needs derivatives by the model's parameters.
    """
    return jnp.sqrt((xi**2).sum((0, 1))) + first_order_only(_refuse_second_derivative, shortfall) / slope


def _refuse_second_derivative() -> NoReturn:
    raise JaxstochError(
        "A least action of the field equation has first derivatives only, from the envelope theorem. For second "
        "ones, take finite differences of its gradient."
    )


class _Search(NamedTuple):
    """One patch's best noise, as a vector; its sum and gradient; the inverse Hessian; and the longest next step."""

    xi: Array
    value: Array
    gradient: Array
    inverse: Array
    reach: Array


def linear_gradient(patches: Patches, weights: Array) -> Array:
    """The gradient by ξ of a weighted sum of ζ, at ξ = 0. Its length is the sum's Gaussian standard deviation."""
    return patches.response * (shell_shapes(patches.points).T @ weights)


def sum_and_gradient(patches: Patches, weights: Array, xi: Array, history: Array) -> tuple[Array, Array, Array]:
    """The weighted sum of ζ, its gradient by ξ, and the `history` that was written over."""
    first, to_noise = jax.vjp(patches.first_state, xi)
    (delta, _), history = recorded(patches.equation, first, history)
    zeta, to_field = jax.vjp(patches.curvature, delta)
    return (
        (weights * zeta).sum(0),
        to_noise(gradient_at_start(patches.equation, history, *to_field(weights)))[0],
        history,
    )


def minimised(patches: Patches, weights: Array, level: Array) -> Minimum:
    """The most probable patches whose sums of ζ, with these weights on the points, reach these levels."""
    xi, slope, converged = _searched(*lax.stop_gradient((patches, weights, level)))
    zeta = patches.curvature((state := patches.final_state(xi))[0])
    distance = least_distance(xi, slope, jnp.where(converged, level - (weights * zeta).sum(0), 0.0))
    gaussian = level * lax.rsqrt((linear_gradient(patches, weights) ** 2).sum((0, 1)))
    settled = jnp.abs((weights * patches.drift(state)).sum(0)) < _DRIFT * level
    return Minimum(xi, distance, gaussian, slope, zeta, converged, settled)


def _searched(patches: Patches, weights: Array, level: Array) -> tuple[Array, Array, Array]:
    """The noise, the length of the sum's gradient there, and whether it converged. It starts along the Gaussian's."""
    linear = linear_gradient(patches, weights)
    shape, gradient = linear.shape, linear.reshape(-1, level.size).T
    deviation = jnp.linalg.norm(gradient, axis=1)
    gaussian = level / deviation

    def advance(carry: tuple) -> tuple:
        search, trial, _, history, count = carry
        value, gradient, history = sum_and_gradient(patches, weights, trial.T.reshape(shape), history)
        search = jax.vmap(_judged)(search, level, trial, value, gradient.reshape(-1, level.size).T)
        return search, *jax.vmap(_proposed)(search, level), history, count + 1

    def unfinished(carry: tuple) -> Array:
        search, _, wanted, _, count = carry
        action = (search.xi**2).sum(1)
        negligible = (action > action.min() + _NEGLIGIBLE) & (wanted < _ROUGHLY)
        going = (wanted > _SETTLED) & (search.reach > _STALLED * jnp.sqrt(action)) & ~negligible
        return going.any() & (count < _MOST_STEPS)

    unit = gradient / deviation[:, None]
    identity = jnp.broadcast_to(np.eye(unit.shape[1]), (level.size, *[unit.shape[1]] * 2))
    search = _Search(0 * unit, 0 * level, gradient, identity, _FIRST_REACH * gaussian)
    history = blank_history(patches.equation, patches.first_state(linear))
    carry = search, _FIRST_SHARE * gaussian[:, None] * unit, jnp.ones_like(level), history, 0
    search, _, wanted, *_ = lax.while_loop(unfinished, advance, carry)
    return search.xi.T.reshape(shape), jnp.linalg.norm(search.gradient, axis=1), wanted < _ROUGHLY


def _multipliers(search: _Search, level: Array) -> tuple[Array, Array]:
    """Lagrange's, and that of the penalty. Far from the level they are those that a straight way there would have."""
    slope = jnp.linalg.norm(search.gradient)
    multiplier = (jnp.linalg.norm(search.xi) + jnp.maximum(level - search.value, 0) / slope) / slope
    return multiplier, _PENALTY * multiplier / level


def _proposed(search: _Search, level: Array) -> tuple[Array, Array]:
    """The next trial, and the length of the whole step towards it, as a share of |ξ|."""
    xi, value, gradient, inverse, reach = search
    multiplier, penalty = _multipliers(search, level)
    downhill, normal = inverse @ ((multiplier + penalty * (level - value)) * gradient - xi), inverse @ gradient
    step = downhill - penalty * normal * (gradient @ downhill) / (1 + penalty * gradient @ normal)
    length = jnp.linalg.norm(step)
    # A level that is missed counts too: beside a trapped centre, a short step changes the sum much.
    wanted = jnp.maximum(length / jnp.linalg.norm(xi), jnp.abs(1 - value / level) / 3)
    return xi + step * jnp.minimum(1, reach / length), wanted


def _judged(search: _Search, level: Array, xi: Array, value: Array, gradient: Array) -> _Search:
    """The search after a trial."""
    multiplier, penalty = _multipliers(search, level)

    def merit(xi: Array, value: Array) -> Array:
        return xi @ xi / 2 + (level - value) * (multiplier + penalty * (level - value) / 2)

    better = (merit(xi, value) < merit(search.xi, search.value)) & (gradient @ xi > 0) & jnp.isfinite(gradient).all()
    step, slope = xi - search.xi, jnp.linalg.norm(gradient)
    length, normal = jnp.linalg.norm(step), gradient / slope
    change = step - jnp.linalg.norm(xi) / slope * (gradient - search.gradient)  # of the Lagrangian's gradient
    along, change = (x - normal * (normal @ x) for x in (step, change))
    bend = along @ change
    telling = better & (along @ along > length**2 / 4) & (bend > 0.02 * along @ along)
    left = search.inverse @ change / bend
    update = (1 + change @ left) / bend * jnp.outer(along, along) - jnp.outer(left, along) - jnp.outer(along, left)
    inverse = search.inverse + jnp.where(telling, update, 0.0)
    reach = jnp.where(
        better, clip(2 * length, search.reach, jnp.maximum(search.reach, jnp.linalg.norm(xi) / 3)), length / 3
    )
    trial, kept = _Search(xi, value, gradient, inverse, reach), search._replace(reach=reach)
    return jax.tree.map(partial(jnp.where, better), trial, kept)
