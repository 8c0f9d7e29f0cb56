"""Curves through the nodes of an adaptive integration, from values and two derivatives at each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import split, take
from .interpolation import hermite, horner_with_slope, locate
from .roots import unit_root

CONSTANT_TERM = np.eye(6)[0]


class Quintic(NamedTuple):
    """Hermite interpolation of several columns, from nodes 0 to `last`.

    Attributes:
        pieces: For each cell, the six coefficients of each column, and then of x itself, in its share of the cell.
    """

    x: Array
    y: Array
    dy: Array
    ddy: Array
    last: Array
    pieces: Array

    @jax.jit
    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The columns and their slopes, each of shape (*x.shape, columns)."""
        coefficients = split(take(self.pieces, locate(self.x, x, self.last)), -2)
        start, per_unit = coefficients[0][..., -1:], 1 / coefficients[1][..., -1:]
        value, slope = horner_with_slope(coefficients, (x[..., None, None] - start) * per_unit)
        return value[..., 0, :-1], (slope * per_unit)[..., 0, :-1]

    def crossing(self, cell: Array, weights: Any, level: Array) -> Array:
        """Where, in these cells, the sum of the columns and of x with these weights reaches the level."""
        piece = take(self.pieces, cell)
        return root_in(piece, (piece * weights[..., None, :]).sum(-1) - level[..., None] * CONSTANT_TERM)

    def shifted(self, dx: Array, dy: Array) -> "Quintic":
        """The curve moved along x, and each column along y."""
        moved = CONSTANT_TERM[None, :, None] * jnp.append(dy, dx)[None, None]
        return self._replace(x=self.x + dx, y=self.y + dy[None], pieces=self.pieces + moved)


def root_in(piece: Array, coefficients: Array) -> Array:
    """The x at which a polynomial in the share of this piece vanishes."""
    return piece[..., 0, -1] + piece[..., 1, -1] * unit_root(coefficients)


def quintic(x: Array, y: Array, dy: Array, ddy: Array, last: Array) -> Quintic:
    """The curve through these nodes.

    It is the cubic through the values and slopes, plus t²(1 − t)²(a + bt). That part is of fourth order in the step,
    and is left out of derivatives by a parameter, which then need none of `ddy`.
    """
    h, ddy = (x[1:] - x[:-1])[:, None], lax.stop_gradient(ddy)
    value = jnp.concatenate([y, x[:, None]], 1)
    slope, bend = (lax.pad(rate, of_x, ((0, 0, 0), (0, 1, 0))) for rate, of_x in ((dy, 1.0), (ddy, 0.0)))
    start = value[:-1]
    c0, c1, c2, c3 = hermite(start, value[1:] - start, h * slope[:-1], h * slope[1:])
    half, square, cubic = lax.stop_gradient((h, c2, c3))
    half = half**2 / 2
    a = half * bend[:-1] - square
    b = half * bend[1:] - square - 3 * cubic - a
    return Quintic(x, y, dy, ddy, last, jnp.stack([c0, c1, c2 + a, c3 + b - 2 * a, a - 2 * b, b], 1))
