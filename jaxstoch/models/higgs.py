"""A reconstruction of the paper's modified Higgs potential, which is not printed. docs/higgs.md has the fit."""

import math

import jax.numpy as jnp
from jax import Array

from .features import Params


def modified_higgs(phi: Array, p: Params) -> Array:
    """V₀ x⁴ [1 + b ln²(x/q)] (1 + c ξh²), for the canonical field φ of the Einstein frame.

    The Higgs field h couples to gravity with ξ ≫ 1, so that 1 + ξh² = exp(√(2/3) |φ|). Particle masses, and so the
    renormalisation scale, go as x, with x² = ξh²/(1 + ξh²). The first bracket is the self-coupling, expanded about
    its minimum at x = q; with b above 16 it gives V a local maximum. The second is the correction, an h⁶ term that
    tilts the plateau. Without it, c = 0, this is Higgs inflation with a running self-coupling.
    """
    xi_h2 = jnp.expm1(math.sqrt(2 / 3) * jnp.abs(phi))
    x2 = xi_h2 / (1 + xi_h2)
    log = jnp.log(jnp.where(x2 > 0, x2, 1.0) / p["q"] ** 2) / 2  # V(0) is 0, not 0 × ∞
    return p["V0"] * x2**2 * (1 + p["b"] * log**2) * (1 + p["c"] * xi_h2)
