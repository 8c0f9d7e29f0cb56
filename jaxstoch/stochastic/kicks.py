"""The constrained Langevin equation (eq. 3.4), with one small function for each size of its kicks:

    dÑ = dN + √(P̃ dN) ξ,    P̃ = (1 − ε₁(Ñ)) P_φ,σ / 2ε₁(Ñ).

A *matching* says whose P_φ,σ that is. Each gives √(P̃ dN) as a factor that depends on the step, times one that
depends on the clock Ñ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_LEAST_RATE = 1e-12  # keeps the slope of a square root finite at the end of inflation


class KickSize(NamedTuple):
    """√(P̃ dN) = amplitude(N) · response(Ñ)."""

    amplitude: Array
    response: Array


def crossing_rate(eps1: Array) -> Array:
    """d ln k_σ/dN = 1 − ε₁, the factor in the noise's correlator (eq. 2.6)."""
    return jnp.where(1 - eps1 < _LEAST_RATE, _LEAST_RATE, 1 - eps1)


def efold_matched(field_power_of_n: Array, eps1_of_clock: Array, dn: Array) -> KickSize:
    """P̃(N, Ñ) = P_φ,σ(N) (1 − ε₁(Ñ)) / 2ε₁(Ñ): the mode of the time N kicks (eq. 3.20)."""
    return KickSize(jnp.sqrt(field_power_of_n * dn), jnp.sqrt(crossing_rate(eps1_of_clock) / (2 * eps1_of_clock)))


def field_matched(power_of_clock: Array, eps1_of_clock: Array, dn: Array) -> KickSize:
    """P̃(Ñ) = (1 − ε₁(Ñ)) P_R,σ(Ñ): the mode of the clock Ñ kicks (eq. 3.8)."""
    return KickSize(jnp.sqrt(dn), jnp.sqrt(crossing_rate(eps1_of_clock) * power_of_clock))


def gaussian_limit(power_of_n: Array, eps1_of_n: Array, dn: Array) -> KickSize:
    """P̃(N) = (1 − ε₁(N)) P_R,σ(N): with Ñ ≈ N, the kicks are independent (eq. 3.6)."""
    return KickSize(jnp.sqrt(crossing_rate(eps1_of_n) * power_of_n * dn), jnp.ones(()))
