"""Curves through the nodes of an adaptive integration, from values and two derivatives at each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .interpolation import hermite, horner_with_slope, locate
from .roots import unit_root

CONSTANT_TERM = np.eye(6)[0]  # the coefficients of the quintic that is 1


class Quintic(NamedTuple):
    """Hermite interpolation of several columns, from nodes 0 to `last`.

    Attributes:
        x: The nodes. Those after `last` repeat it.
        y, dy, ddy: The columns and their first two derivatives, with a row for each node.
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
        piece = self.pieces[locate(self.x, x, self.last)]
        start = piece[..., 0:1, -1:]
        per_unit = 1 / piece[..., 1:2, -1:]
        t = (x[..., None, None] - start) * per_unit
        value, slope = horner_with_slope(jnp.split(piece, 6, axis=-2), t)
        return value[..., 0, :-1], (slope * per_unit)[..., 0, :-1]

    def crossing(self, cell: Array, weights: Any, level: Array) -> Array:
        """Where, in these cells, a weighted sum of the columns and of x reaches the level. The last weight is x's."""
        piece = self.pieces[cell]
        weighted_sum = (piece * weights[..., None, :]).sum(-1)
        return root_in(piece, weighted_sum - level[..., None] * CONSTANT_TERM)

    def shifted(self, dx: Array, dy: Array) -> "Quintic":
        """The curve moved along x, and each column along y."""
        moved = jnp.outer(CONSTANT_TERM, jnp.append(dy, dx))
        return self._replace(x=self.x + dx, y=self.y + dy[None], pieces=self.pieces + moved[None])


def root_in(piece: Array, coefficients: Array) -> Array:
    """The x at which a polynomial in the share of this piece vanishes."""
    start, width = piece[..., 0, -1], piece[..., 1, -1]
    return start + width * unit_root(coefficients)


def quintic(x: Array, y: Array, dy: Array, ddy: Array, last: Array) -> Quintic:
    """The curve through these nodes.

    It is the cubic through the values and slopes, plus t²(1 − t)²(a + bt). That part is of fourth order in the step,
    and is left out of derivatives by a parameter, which then need none of `ddy`.
    """
    ddy = lax.stop_gradient(ddy)
    h = (x[1:] - x[:-1])[:, None]
    # x itself is one more column.
    value = jnp.concatenate([y, x[:, None]], axis=1)
    slope = jnp.pad(dy, ((0, 0), (0, 1)), constant_values=1.0)
    second = jnp.pad(ddy, ((0, 0), (0, 1)))
    c0, c1, c2, c3 = hermite(start=value[:-1], rise=value[1:] - value[:-1], left=h * slope[:-1], right=h * slope[1:])

    # a and b make up what the cubic lacks of the second derivative at the two ends.
    fixed_h, fixed_c2, fixed_c3 = lax.stop_gradient((h, c2, c3))
    a = fixed_h**2 / 2 * second[:-1] - fixed_c2
    b = fixed_h**2 / 2 * second[1:] - fixed_c2 - 3 * fixed_c3 - a
    pieces = jnp.stack([c0, c1, c2 + a, c3 + b - 2 * a, a - 2 * b, b], axis=1)
    return Quintic(x, y, dy, ddy, last, pieces)
