"""The factor by which fluctuations about the most probable patch multiply its probability, cdf(−|ξ|).

To second order it is Π det(1 − λK_ℓ)^(−(2ℓ+1)/2) (Breitung's formula), where K_ℓ is the Hessian of the compaction
by the noise of the partial wave ℓ, and λ is Lagrange's multiplier. Higher partial waves are taken as free, and to
first order in K. The uniform force that the fluctuations exert, which shifts the background at one loop, is taken
out. What is left still depends on the shortest shell, as any loop does: so it is an estimate, and is not put into
f_PBH.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...boundary.stages import stage
from .equation import (
    State,
    blank_history,
    laplacian,
    laplacian_of_shell,
    leap,
    pulled_back,
    radial_points,
    recorded,
    replayed,
    stiffness,
)
from .force import Force
from .least_action import sum_and_gradient
from .patches import Patches, wavenumbers

SHELLS = 48  # they reach five times the peak's k
_PARTIAL_WAVES = 10


@cache
def _shapes(points: int) -> np.ndarray:
    """j_ℓ(kr), by point, ℓ and shell."""
    from scipy.special import spherical_jn  # slow to import

    x = np.outer(radial_points(points), wavenumbers(points)[:SHELLS])
    return spherical_jn(np.arange(_PARTIAL_WAVES)[:, None], x[:, None])


@partial(stage, effort="wide", bulk=True)
def log_prefactor(patch: Patches, weights: Array, xi: Array) -> Array:
    """Its logarithm, for a batch of one patch at its minimum; NaN if that is a saddle. It has no derivatives."""
    patch, weights, xi = lax.stop_gradient((patch, weights, xi))
    equation, force, first = patch.equation, patch.equation.force, patch.first_state(xi)
    _, gradient, _ = sum_and_gradient(patch, weights, xi, blank_history(equation, first))
    (final, _), history = recorded(equation, first, blank_history(equation, first))
    by_final, at_end = jax.jvp(jax.grad(lambda x: (weights * patch.curvature(x)).sum()), (final,), (1 + 0 * final,))

    def back(j: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        adjoint, by_force = pulled_back(force, replayed(equation, history, i := equation.steps - 1 - j), carry[0])
        return adjoint, carry[1].at[i].set(by_force)

    by_force = lax.fori_loop(0, equation.steps, back, ((by_final, 0 * final), 0 * history))[1]
    hessian, trace = _second_variation(patch, history, by_force, at_end)

    multiplier, normal = jnp.linalg.norm(xi.ravel()) / jnp.linalg.norm(gradient.ravel()), gradient[:, :SHELLS].ravel()
    along = np.eye(normal.size) - jnp.outer(normal, normal) / (gradient**2).sum()
    factors = 1 - multiplier * jnp.linalg.eigvalsh(hessian.at[0].set(along @ hessian[0] @ along))
    return (multiplier * trace - (2 * np.arange(_PARTIAL_WAVES) + 1) @ jnp.log(factors).sum(1)) / 2


def _bend(force: Force, chi: Array, speed: Array) -> Array:
    """The second derivative of `Force.pull` by χ."""
    return jax.jvp(lambda x: stiffness(force, x, speed)[0], (chi,), (jnp.ones_like(chi),))[1]


def _second_variation(patch: Patches, history: Array, by_force: Array, at_end: Array) -> tuple[Array, Array]:
    """K_ℓ of the inner half of the grid; and the trace of all else, in which the fluctuations are free."""
    equation, force, points, inner = patch.equation, patch.equation.force, patch.points, patch.points // 2
    shapes, ell = _shapes(points), np.arange(_PARTIAL_WAVES)
    left_out = 1 - (np.arange(points) < inner)[:, None] * np.einsum("l,rls->rs", 2 * ell + 1, shapes**2)
    barrier = np.repeat(ell * (ell + 1), 2 * SHELLS) / radial_points(points)[:, None] ** 2
    shells = laplacian_of_shell(wavenumbers(points)[:SHELLS])

    def added(sums: tuple[Array, Array], source: Array, uniform: Array, waves: Array, free: Array) -> tuple:
        waves, variance = waves[:inner].reshape(inner, _PARTIAL_WAVES, -1).swapaxes(0, 1), (free**2).sum(0)
        hessian = (waves * source[:inner]).swapaxes(1, 2) @ waves
        return sums[0] + hessian, sums[1] + source[:, 0] @ left_out @ variance - uniform * variance.sum()

    def step(i: Array, carry: tuple) -> tuple:
        (waves, free, sums), now, track = carry, replayed(equation, history, i), equation.at(i)
        uniform = by_force[i].sum() * _bend(force, track.chi, track.speed)[0]
        sums = added(sums, by_force[i] * _bend(force, now.chi, now.speed), uniform, waves[0], free[0])
        mass, drag = stiffness(force, now.chi, now.speed)
        pull = now.gradients * (laplacian(waves[0]) - barrier * waves[0]) + mass * waves[0] + drag * waves[1]
        # The centrifugal barrier is too stiff for an explicit step, so it is taken at the mean of three times.
        waves = leap(force.step, now.running, waves, pull / (1 + now.gradients * barrier * force.step**2 / 4))
        mass, drag = stiffness(force, track.chi, track.speed)
        free = leap(force.step, now.running, free, (now.gradients * shells + mass) * free[0] + drag * free[1])
        return waves, free, sums

    free = tuple(patch.amplitudes[:, :, :SHELLS, 0])
    waves = tuple((shapes[:, :, None] * each).reshape(points, -1) for each in free)
    sums = jnp.zeros((_PARTIAL_WAVES, 2 * SHELLS, 2 * SHELLS)), jnp.zeros(())
    waves, free, sums = lax.fori_loop(0, equation.steps, step, (waves, free, sums))
    return added(sums, at_end, jnp.zeros(()), waves[0], free[0])
