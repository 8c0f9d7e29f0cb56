"""One step of u″ = (U − k²) u, to fourth order in its length and for any k.

This is the constant-perturbation method (Ixaru, Numerical Methods for Differential Equations and
Applications, 1984): exact for the mean of U, with a correction for its slope. A step may span many periods.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from .interpolation import horner

Matrix = tuple[Array, Array, Array, Array]
# u and u′, each as its real and imaginary parts: separate real arrays vectorise best.
Wave = tuple[tuple[Array, Array], tuple[Array, Array]]

# Series in Z = −θ², good to 1e-13 for |Z| ≤ π²; they vectorise, unlike float64 sin and cos on a CPU.
_ETA_1 = tuple((2 * n + 2) / math.factorial(2 * n + 3) for n in range(12))
_ETA_2 = tuple((2 * n + 2) * (2 * n + 4) / math.factorial(2 * n + 5) for n in range(11))


def _four_etas(z: Array) -> tuple[Array, Array, Array, Array]:
    """Ixaru's functions of Z = −θ²: η₋₁ = cos θ, η₀ = sin θ/θ, and η_m = (η_(m−2) − (2m − 1) η_(m−1))/Z for m = 1, 2.

    For |θ| ≤ π, η₁ and η₂ come from their series, and the recurrence runs downwards. A larger θ is first reduced by
    whole periods to get its cosine and sine, and then the recurrence runs upwards.
    """
    large = z < -(math.pi**2)
    per_theta_squared = 1 / jnp.where(large, -z, 1.0)
    per_theta = jnp.sqrt(per_theta_squared)
    theta = -z * per_theta
    reduced = theta - 2 * math.pi * jnp.rint(theta * (0.5 / math.pi))
    small_z = jnp.where(large, -(reduced**2), z)

    eta_1 = horner(_ETA_1, small_z)
    eta_2 = horner(_ETA_2, small_z)
    sinc = small_z * eta_2 + 3 * eta_1
    cos = small_z * eta_1 + sinc

    sinc = sinc * jnp.where(large, reduced * per_theta, 1.0)
    eta_1 = jnp.where(large, (sinc - cos) * per_theta_squared, eta_1)
    eta_2 = jnp.where(large, (3 * eta_1 - sinc) * per_theta_squared, eta_2)
    return cos, sinc, eta_1, eta_2


@jax.custom_jvp
def etas(z: Array) -> tuple[Array, Array, Array]:
    """η₋₁, η₀ and η₁."""
    return _four_etas(z)[:3]


@etas.defjvp
def _etas_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    """The slope of each η is half the next."""
    (z,), (dz,) = primals, tangents
    values = _four_etas(z)
    return values[:3], tuple(following * (0.5 * dz) for following in values[1:])


def transfer(length: Array, area: Array, tilt: Array, k_squared: Array | float) -> Matrix:
    """The matrix (row by row) that takes (u, u′) across a step.

    Args:
        length: The step.
        area: The integral of U over it.
        tilt: length² times U's coefficient on the first Legendre polynomial.
        k_squared: k².
    """
    force = area - k_squared * length
    cos, sinc, eta_1 = etas(force * length)
    skew = 0.5 * tilt * eta_1
    return cos - skew, length * sinc, force * sinc, cos + skew


def apply(matrix: Sequence[Array], wave: Wave) -> Wave:
    """A matrix, row by row, times a wave."""
    m11, m12, m21, m22 = matrix
    (a, b), (da, db) = wave
    return (m11 * a + m12 * da, m11 * b + m12 * db), (m21 * a + m22 * da, m21 * b + m22 * db)
