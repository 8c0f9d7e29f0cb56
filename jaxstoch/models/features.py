"""The catalogue's potentials that put one kind of feature on a plain slope. The field falls past `phi0`."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

Params = Mapping[str, Array]


def kklt(phi: Array, p: Params) -> Array:
    """The plain slope, V₀ φ²/(M² + φ²)."""
    return p["V0"] * phi**2 / (p["M"] ** 2 + phi**2)


def _offset(phi: Array, p: Params) -> Array:
    """(φ − φ₀)/Δ: the distance from the feature, in its widths."""
    return (phi - p["phi0"]) / p["Delta"]


def dip(phi: Array, p: Params) -> Array:
    """A Gaussian dip of relative depth A."""
    return kklt(phi, p) * (1 - p["A"] * jnp.exp(-(_offset(phi, p) ** 2) / 2))


def upward_step(phi: Array, p: Params) -> Array:
    """V rises by the share A, over the width Δ, as φ falls past φ₀."""
    return kklt(phi, p) * (1 + p["A"] * (1 - jnp.tanh(_offset(phi, p))) / 2)


def downward_step(phi: Array, p: Params) -> Array:
    """V falls by the share A, onto a slope that is `ratio` times gentler."""
    u = _offset(phi, p)
    # Where the plain slope is read: at φ above the step, and at φ₀ + (φ − φ₀)/ratio below it, joined smoothly.
    along = p["phi0"] + p["Delta"] * (jnp.logaddexp(2 * u, 0) - jnp.logaddexp(-2 * u, 0) / p["ratio"]) / 2
    return kklt(along, p) * (1 - p["A"] * (1 - jnp.tanh(u)) / 2)


def flat_well(phi: Array, p: Params) -> Array:
    """V is flat from φ₀ to φ₀ + `width`. Below that it is the plain slope, and above it the same moved by `width`."""
    return kklt(jnp.maximum(phi - p["width"], p["phi0"]) + jnp.minimum(phi - p["phi0"], 0), p)


def resonance(phi: Array, p: Params) -> Array:
    """Ripples of period 2πf under a Gaussian envelope."""
    return kklt(phi, p) * (1 + p["A"] * jnp.cos((phi - p["phi0"]) / p["f"]) * jnp.exp(-(_offset(phi, p) ** 2) / 2))


def kinetic_spike(phi: Array, p: Params) -> Array:
    """K(φ): a spike of height A that falls off as 1/|φ − φ₀|."""
    return 1 + p["A"] / jnp.sqrt(1 + _offset(phi, p) ** 2)
