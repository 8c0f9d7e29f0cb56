"""Roots of polynomial pieces, with their implicit derivatives; and the cells in which to look for them."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .interpolation import hermite, horner_with_slope, polynomial

_NEWTON_STEPS = 8  # the polynomials are nearly straight, so this reaches rounding
_MARGIN = 1e-6  # of a cell: rounding can put a root at a node this far outside it


def _newton_step(coefficients: Array, t: Array) -> tuple[Array, Array]:
    """Newton's step at t, and the slope that it took. Where the tangent points the wrong way, that is the chord's."""
    value, tangent = horner_with_slope(jnp.unstack(coefficients, axis=-1), t)
    chord = coefficients[..., 1:].sum(-1)
    slope = jnp.where(tangent * chord > 0, tangent, jnp.where(chord == 0, 1.0, chord))
    return value / slope, slope


@jax.custom_jvp
def unit_root(coefficients: Array) -> Array:
    """The root in [0, 1] of each polynomial along the last axis. Without one, it is finite and has no derivative."""

    def newton(_: int, t: Array) -> Array:
        step, _slope = _newton_step(coefficients, t)
        return jnp.clip(t - step, -_MARGIN, 1 + _MARGIN)

    return lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.full(coefficients.shape[:-1], 0.5, float))


@unit_root.defjvp
def _unit_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The implicit derivative: δt = −δp(t)/p′(t)."""
    (coefficients,), (changes,) = primals, tangents
    t = unit_root(coefficients)
    step, slope = _newton_step(coefficients, t)
    is_root = jnp.abs(step) < _MARGIN
    return t, polynomial(changes, t) * jnp.where(is_root, -1 / slope, 0.0)


def crossing(x: Array, y: Array, dy: Array, cell: Array) -> Array:
    """Where the Hermite cubic through (x, y, dy) vanishes, between nodes `cell` and `cell + 1`."""
    (x0, y0, dy0), (x1, y1, dy1) = jnp.stack([x, y, dy], axis=1)[cell + jnp.arange(2)]
    h = x1 - x0
    cubic = hermite(start=y0, rise=y1 - y0, left=h * dy0, right=h * dy1)
    return x0 + h * unit_root(jnp.stack(cubic))


def cell_before(mask: Array) -> Array:
    """The cell that ends at the first true entry along the last axis, or cell 0."""
    return jnp.maximum(jnp.argmax(mask, axis=-1) - 1, 0)


def last_true(mask: Array) -> Array:
    """The index of the last true entry along the last axis, or 0."""
    index = lax.broadcasted_iota(jnp.int32, mask.shape, mask.ndim - 1)
    return lax.argmax(jnp.where(mask, index, 0), mask.ndim - 1, jnp.int32)
