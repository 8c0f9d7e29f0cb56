"""Roots of polynomial pieces, with their implicit derivatives."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .arrays import clip, first_true, split, take
from .interpolation import hermite, horner_with_slope, polynomial

_NEWTON_STEPS = 8
_MARGIN = 1e-6  # of a cell: rounding can put a root at a node this far outside it


def _newton_step(coefficients: Array, t: Array) -> tuple[Array, Array]:
    """The step, and its slope. Where the tangent points the wrong way, that is the chord's."""
    value, slope = (x[..., 0] for x in horner_with_slope(split(coefficients, -1), t[..., None]))
    rise = coefficients[..., 1:].sum(-1)
    slope = lax.select(slope * rise > 0, slope, rise + (rise == 0))
    return value / slope, slope


@jax.custom_jvp
def unit_root(coefficients: Array) -> Array:
    """The root in [0, 1] of each polynomial along the last axis. Without one, it is finite and has no derivative."""

    def newton(t: Array, _: None) -> tuple[Array, None]:
        return clip(t - _newton_step(coefficients, t)[0], -_MARGIN, 1 + _MARGIN), None

    return lax.scan(newton, jnp.full(coefficients.shape[:-1], 0.5, float), None, length=_NEWTON_STEPS)[0]


@unit_root.defjvp
def _implicit(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    t = unit_root(*primals)
    step, slope = _newton_step(*primals, t)
    return t, polynomial(*tangents, t) * ((jnp.abs(step) < _MARGIN) / -slope)


def crossing(x: Array, y: Array, dy: Array, cell: Array) -> Array:
    """Where the Hermite cubic through (x, y, dy) vanishes, between nodes `cell` and `cell + 1`."""
    (x0, x1), (y0, y1), (left, right) = take(jnp.stack([x, y, dy], 1), cell + jnp.arange(2)).T
    h = x1 - x0
    return x0 + h * unit_root(jnp.stack(hermite(y0, y1 - y0, h * left, h * right)))


def cell_before(mask: Array) -> Array:
    """The cell that ends at the first true entry along the last axis, or cell 0."""
    return jnp.maximum(first_true(mask) - 1, 0)
