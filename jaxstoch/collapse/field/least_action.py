"""The least |ξ|² for which a weighted sum of a patch's curvature reaches a level, for a batch of patches at once.

The sum g(ξ) is usually the linear compaction C_l/2Φ. The search lowers the augmented Lagrangian

    |ξ|²/2 + λ (level − g) + μ (level − g)²/2.

Each step is that of Hasofer and Lind, with the curvature of the constraint learnt by BFGS updates. It is taken only
if it lowers that Lagrangian; else the next is shorter.
"""

from functools import partial
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...base.errors import JaxstochError
from ...numerics.first_order import first_order_only
from .equation import blank_history, evolve_and_record, gradient_by_first_state
from .patches import Patches, shell_shapes

_FIRST_TRIAL = 0.3  # of the Gaussian's ξ: small, as the start must not be trapped
_FIRST_STEP = 0.2  # of the Gaussian's |ξ|: the longest step after that
_PENALTY = 10.0  # μ, in units of λ/level
_CONVERGED = 1e-3  # a step below this share of |ξ| ends the search; |ξ|² is then good to about its square
_ROUGHLY = 0.03  # where a kink in V makes the gradient noisy, the search stalls; it counts if the step is below this
_STALLED = 3e-4  # of |ξ|: the search ends once no longer step helps
_MOST_STEPS = 60
_LEAST_CURVATURE = 0.02  # a BFGS update with a flatter Lagrangian than this is skipped; that of |ξ|²/2 is 1
_NEGLIGIBLE = 30.0  # a patch whose |ξ|² lies this far above the least of its batch adds under 1e-6 to their sum
_SETTLED_RATE = 0.01  # the most that a final compaction may still change in an e-fold, as a share of itself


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


def least_action_patches(patches: Patches, weights: Array, level: Array) -> Minimum:
    """The most probable patches whose sums of ζ, with these weights by point and patch, reach these levels."""
    xi, slope, converged = _search(*lax.stop_gradient((patches, weights, level)))
    final = patches.final_state(xi)
    zeta = patches.curvature(final.delta)
    shortfall = jnp.where(converged, level - (weights * zeta).sum(axis=0), 0.0)
    gaussian_variance = (linear_gradient(patches, weights) ** 2).sum(axis=(0, 1))
    rate = (weights * patches.curvature_rate(final)).sum(axis=0)
    return Minimum(
        xi=xi,
        distance=least_distance(xi, slope, shortfall),
        gaussian=level * lax.rsqrt(gaussian_variance),
        slope=slope,
        zeta=zeta,
        converged=converged,
        settled=jnp.abs(rate) < _SETTLED_RATE * level,
    )


def least_distance(xi: Array, slope: Array, shortfall: Array) -> Array:
    """The least |ξ|, from a minimum at which the constraint, whose gradient has this length, falls short by so much.

    By the envelope theorem, only the shortfall needs derivatives by the model's parameters.
    """
    return jnp.sqrt((xi**2).sum(axis=(0, 1))) + first_order_only(_refuse_second_derivative, shortfall) / slope


def _refuse_second_derivative() -> NoReturn:
    raise JaxstochError(
        "A least action of the field equation has first derivatives only, from the envelope theorem. For second "
        "ones, take finite differences of its gradient."
    )


def linear_gradient(patches: Patches, weights: Array) -> Array:
    """The gradient by ξ of a weighted sum of ζ, at ξ = 0. Its length is the sum's Gaussian standard deviation."""
    return patches.response * (shell_shapes(patches.points).T @ weights)


def sum_and_gradient(patches: Patches, weights: Array, xi: Array, history: Array) -> tuple[Array, Array, Array]:
    """The weighted sum of ζ, its gradient by ξ from the adjoint equation, and the `history` that was written over."""
    first, back_to_noise = jax.vjp(patches.first_state, xi)
    final, history = evolve_and_record(patches.equation, first, history)
    zeta, back_to_field = jax.vjp(patches.curvature, final.delta)
    (by_final_delta,) = back_to_field(weights)
    (by_xi,) = back_to_noise(gradient_by_first_state(patches.equation, history, by_final_delta))
    return (weights * zeta).sum(axis=0), by_xi, history


class _Best(NamedTuple):
    """One patch's best noise so far, as a vector; the sum there, and its gradient; and how to step from there."""

    xi: Array
    value: Array
    gradient: Array
    inverse_hessian: Array  # of the Lagrangian without its penalty
    longest_step: Array


class _Search(NamedTuple):
    """The state of the search. But for the last two, its arrays have the patches along their first axis."""

    best: _Best
    trial: Array  # the next noise to try
    remaining: Array  # the way still to go, as a share of |ξ|
    history: Array
    steps: Array


def _search(patches: Patches, weights: Array, level: Array) -> tuple[Array, Array, Array]:
    """The least noise, the length of the sum's gradient there, and whether the search converged, for each patch."""
    linear = linear_gradient(patches, weights)

    def as_vectors(noise: Array) -> Array:
        return noise.reshape(-1, level.size).T

    def as_noise(vectors: Array) -> Array:
        return vectors.T.reshape(linear.shape)

    def advance(search: _Search) -> _Search:
        value, gradient, history = sum_and_gradient(patches, weights, as_noise(search.trial), search.history)
        best = jax.vmap(_after_trial)(search.best, level, search.trial, value, as_vectors(gradient))
        trial, remaining = jax.vmap(_next_trial)(best, level)
        return _Search(best, trial, remaining, history, search.steps + 1)

    def unfinished(search: _Search) -> Array:
        xi_squared = (search.best.xi**2).sum(axis=1)
        negligible = (xi_squared > xi_squared.min() + _NEGLIGIBLE) & (search.remaining < _ROUGHLY)
        moving = search.best.longest_step > _STALLED * jnp.sqrt(xi_squared)
        return ((search.remaining > _CONVERGED) & moving & ~negligible).any() & (search.steps < _MOST_STEPS)

    # The search starts from ξ = 0, and first tries a part of the Gaussian's noise.
    gradient = as_vectors(linear)
    deviation = jnp.linalg.norm(gradient, axis=1)
    direction = gradient / deviation[:, None]
    gaussian_distance = level / deviation
    batch, normals = gradient.shape
    origin = _Best(
        xi=jnp.zeros_like(gradient),
        value=jnp.zeros_like(level),
        gradient=gradient,
        inverse_hessian=jnp.broadcast_to(np.eye(normals), (batch, normals, normals)),
        longest_step=_FIRST_STEP * gaussian_distance,
    )
    start = _Search(
        best=origin,
        trial=_FIRST_TRIAL * gaussian_distance[:, None] * direction,
        remaining=jnp.ones_like(level),
        history=blank_history(patches.equation, patches.first_state(linear)),
        steps=jnp.asarray(0),
    )
    end = lax.while_loop(unfinished, advance, start)
    return as_noise(end.best.xi), jnp.linalg.norm(end.best.gradient, axis=1), end.remaining < _ROUGHLY


def _multiplier_and_penalty(best: _Best, level: Array) -> tuple[Array, Array]:
    """λ = |ξ|/|∇g|, and μ. Short of the level, |ξ| is that which a straight way there would end with."""
    slope = jnp.linalg.norm(best.gradient)
    distance = jnp.linalg.norm(best.xi) + jnp.maximum(level - best.value, 0) / slope
    multiplier = distance / slope
    return multiplier, _PENALTY * multiplier / level


def _next_trial(best: _Best, level: Array) -> tuple[Array, Array]:
    """The noise after a quasi-Newton step of limited length; and the way still to go, as a share of |ξ|."""
    xi, value, gradient, inverse_hessian, longest_step = best
    multiplier, penalty = _multiplier_and_penalty(best, level)
    downhill = inverse_hessian @ ((multiplier + penalty * (level - value)) * gradient - xi)
    # The penalty adds μ ∇g ∇gᵀ to the Hessian, whose inverse then follows from the Sherman–Morrison formula.
    across = inverse_hessian @ gradient
    step = downhill - penalty * across * (gradient @ downhill) / (1 + penalty * gradient @ across)
    length = jnp.linalg.norm(step)
    # A level that is missed counts too: beside a trapped centre, a short step changes the sum much.
    remaining = jnp.maximum(length / jnp.linalg.norm(xi), jnp.abs(1 - value / level) / 3)
    return xi + step * jnp.minimum(1, longest_step / length), remaining


def _after_trial(best: _Best, level: Array, xi: Array, value: Array, gradient: Array) -> _Best:
    """The trial ξ, with its sum and gradient, if it is better; else the old best, with a shorter next step."""
    multiplier, penalty = _multiplier_and_penalty(best, level)

    def lagrangian(xi: Array, value: Array) -> Array:
        return xi @ xi / 2 + (level - value) * (multiplier + penalty * (level - value) / 2)

    sum_still_rises = (gradient @ xi > 0) & jnp.isfinite(gradient).all()
    better = (lagrangian(xi, value) < lagrangian(best.xi, best.value)) & sum_still_rises
    length = jnp.linalg.norm(xi - best.xi)
    # After a success the steps may double, up to a third of |ξ|.
    longer = jnp.maximum(best.longest_step, jnp.minimum(2 * length, jnp.linalg.norm(xi) / 3))
    accepted = _Best(xi, value, gradient, _bfgs_update(best, xi, gradient), longer)
    rejected = best._replace(longest_step=length / 3)
    return jax.tree.map(partial(jnp.where, better), accepted, rejected)


def _bfgs_update(best: _Best, xi: Array, gradient: Array) -> Array:
    """The inverse Hessian after a step to ξ. It learns only from steps that lie mostly along the constraint."""
    slope = jnp.linalg.norm(gradient)
    normal = gradient / slope

    def along_constraint(vector: Array) -> Array:
        return vector - normal * (normal @ vector)

    # The step s, and the change y of the Lagrangian's gradient, ξ − λ∇g.
    step = xi - best.xi
    s = along_constraint(step)
    y = along_constraint(step - jnp.linalg.norm(xi) / slope * (gradient - best.gradient))
    curvature = s @ y
    h_y = best.inverse_hessian @ y / curvature
    update = (1 + y @ h_y) / curvature * jnp.outer(s, s) - jnp.outer(h_y, s) - jnp.outer(s, h_y)
    informative = (s @ s > step @ step / 4) & (curvature > _LEAST_CURVATURE * (s @ s))
    return best.inverse_hessian + jnp.where(informative, update, 0.0)
