"""The radiation era: the horizon's mass when a mode re-enters it, and how black holes then dilute."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..base.arguments import as_real
from ..base.constants import HORIZON_MASS, PBH_GROWTH, STANDARD_MODEL_G
from ..base.failures import JaxstochError, nan_unless
from ..base.tracing import is_concrete


def horizon_mass(k: ArrayLike, g: ArrayLike = STANDARD_MODEL_G) -> Array:
    """The mass, in M☉, inside the Hubble radius when k (in 1/Mpc) re-enters it with g degrees of freedom."""
    k, g = as_real("k", k), as_real("g", g)
    if is_concrete(positive := (k > 0) & (g > 0)) and not positive.all():
        raise JaxstochError("k and g must be positive numbers.")
    return nan_unless(positive, mass_at_reentry(k, g, g))


def mass_at_reentry(k: Array, g: Array, g_s: Array) -> Array:
    """M_H in M☉, for the degrees of freedom in the energy and in the entropy."""
    return HORIZON_MASS / k**2 * (g / STANDARD_MODEL_G) ** (1 / 2) * (g_s / STANDARD_MODEL_G) ** (-2 / 3)


def log_growth(mass: Array, g: Array, g_s: Array) -> Array:
    """ln of f_PBH over the share of the density that collapses at this M_H: black holes dilute as matter."""
    return jnp.log(PBH_GROWTH * mass ** (-1 / 2) * (g / STANDARD_MODEL_G) ** (3 / 4) * STANDARD_MODEL_G / g_s)
