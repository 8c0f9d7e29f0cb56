"""One step of u″ = (U − k²) u, to fourth order in its length and for any k.

This is the constant-perturbation method (Ixaru, Numerical Methods for Differential Equations and
Applications, 1984): exact for the mean of U, with a correction for its slope. A step may span many periods.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from .interpolation import horner

Matrix = tuple[Array, Array, Array, Array]
# u and u′, each as its real and imaginary parts: separate real arrays vectorise best.
Wave = tuple[tuple[Array, Array], tuple[Array, Array]]

# Series in Z = −θ², good to 1e-13 for |Z| ≤ π²; they vectorise, unlike float64 sin and cos on a CPU.
_ETA_1 = tuple((2 * n + 2) / math.factorial(2 * n + 3) for n in range(12))
_ETA_2 = tuple((2 * n + 2) * (2 * n + 4) / math.factorial(2 * n + 5) for n in range(11))


def _etas(z: Array) -> tuple[Array, Array, Array, Array]:
    """Ixaru's functions: η₋₁ = cos θ, η₀ = sin θ/θ, and η_m = (η_(m−2) − (2m − 1) η_(m−1))/Z for m = 1 and 2."""
    fast, one = z < -(math.pi**2), jnp.ones_like(z)
    inverse = 1 / lax.select(fast, -z, one)
    per_phase = jnp.sqrt(inverse)
    phase = -z * per_phase
    reduced = phase - 2 * math.pi * lax.round(phase * (0.5 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    small = lax.select(fast, -(reduced**2), z)
    first, second = horner(_ETA_1, small), horner(_ETA_2, small)
    sinc = small * second + 3 * first
    cos, sinc = small * first + sinc, sinc * lax.select(fast, reduced * per_phase, one)
    first = lax.select(fast, (sinc - cos) * inverse, first)
    return cos, sinc, first, lax.select(fast, (3 * first - sinc) * inverse, second)


@jax.custom_jvp
def etas(z: Array) -> tuple[Array, Array, Array]:
    """η₋₁, η₀ and η₁. The slope of each is half the next."""
    return _etas(z)[:3]


@etas.defjvp
def _eta_slopes(z: tuple[Array], dz: tuple[Array]) -> tuple:
    values, half = _etas(*z), dz[0] * 0.5
    return values[:3], tuple(following * half for following in values[1:])


def transfer(length: Array, area: Array, tilt: Array, k_squared: Array | float) -> Matrix:
    """The matrix (row by row) that takes (u, u′) across a step.

    Args:
        length: The step.
        area: The integral of U over it.
        tilt: length² times U's coefficient on the first Legendre polynomial.
        k_squared: k².
    """
    force = area - k_squared * length
    cos, sinc, first = etas(force * length)
    skew = 0.5 * tilt * first
    return cos - skew, length * sinc, force * sinc, cos + skew


def apply(matrix: Sequence[Array], wave: Wave) -> Wave:
    """A matrix, row by row, times a wave."""
    (m11, m12, m21, m22), ((a, b), (da, db)) = matrix, wave
    return (m11 * a + m12 * da, m11 * b + m12 * db), (m21 * a + m22 * da, m21 * b + m22 * db)
