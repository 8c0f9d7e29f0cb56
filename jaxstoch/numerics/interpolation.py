"""Piecewise polynomials: quintic on uneven nodes, and tables on even ones for fast look-ups."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


def horner(coefficients: Sequence[Any], x: Array) -> Array:
    """The polynomial with these coefficients, constant term first."""
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def take(values: Array, index: Array) -> Array:
    """values[index] for an index known to be in range, without the cost of checking."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def locate(nodes: Array, x: Array, last: Any) -> Array:
    """The cell of ascending `nodes[: last + 1]` that holds x; the nearest one for x outside."""
    return jnp.clip(jnp.searchsorted(nodes, x, side="right") - 1, 0, jnp.maximum(last - 1, 0))


class Quintic(NamedTuple):
    """Hermite interpolation of several columns from values and two derivatives at nodes 0 to `last`."""

    x: Array
    y: Array
    dy: Array
    ddy: Array
    last: Array

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The columns and their slopes, each of shape (*x.shape, columns)."""
        i = locate(self.x, x, self.last)
        h = (self.x[i + 1] - self.x[i])[..., None]
        t = (x - self.x[i])[..., None] / h
        c1, c2 = h * self.dy[i], h**2 * self.ddy[i] / 2
        # What the Taylor polynomial from the left node misses at the right one:
        value = self.y[i + 1] - self.y[i] - c1 - c2
        slope = h * self.dy[i + 1] - c1 - 2 * c2
        bend = h**2 * self.ddy[i + 1] - 2 * c2
        c3 = 10 * value - 4 * slope + bend / 2
        c4 = -15 * value + 7 * slope - bend
        c5 = 6 * value - 3 * slope + bend / 2
        return horner([self.y[i], c1, c2, c3, c4, c5], t), horner([c1, 2 * c2, 3 * c3, 4 * c4, 5 * c5], t) / h


class Table(NamedTuple):
    """A polynomial in each of many equal cells. Outside them it holds its end values."""

    start: Array
    per_unit: Array
    coefficients: tuple[Array, ...]

    def __call__(self, x: Array) -> Array:
        cells = self.coefficients[0].shape[0]
        u = jnp.clip((x - self.start) * self.per_unit, 0, cells)
        i = jnp.clip(u.astype(jnp.int32), 0, cells - 1)
        return horner([take(c, i) for c in self.coefficients], u - i.astype(u.dtype))

    def linear(self, dtype: Any) -> "Table":
        """A cubic table's least-squares straight pieces: half the look-ups, and no bias."""
        c0, c1, c2, c3 = self.coefficients
        pieces = (c0 - c2 / 6 - c3 / 5, c1 + c2 + 0.9 * c3)
        return Table(
            self.start.astype(dtype), self.per_unit.astype(dtype), tuple(c.astype(dtype) for c in pieces)
        )


def cubic_table(start: Array, stop: Array, y: Array) -> Table:
    """The C¹ cubic through values at even nodes from `start` to `stop`, with fourth-order slopes."""

    def one_sided(y: Array) -> Array:
        first = -25 * y[0] + 48 * y[1] - 36 * y[2] + 16 * y[3] - 3 * y[4]
        return jnp.stack([first, -3 * y[0] - 10 * y[1] + 18 * y[2] - 6 * y[3] + y[4]])

    central = 8 * (y[3:-1] - y[1:-3]) - (y[4:] - y[:-4])
    slope = jnp.concatenate([one_sided(y), central, -one_sided(y[::-1])[::-1]]) / 12
    rise, left, right = jnp.diff(y), slope[:-1], slope[1:]
    pieces = (y[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise)
    return Table(start, (y.shape[0] - 1) / (stop - start), pieces)


def lagrange(y: Array, u: Array) -> Array:
    """The quintic through the six values of y nearest to the fractional index u, 0 ≤ u ≤ len(y) − 1."""
    first = jnp.clip(jnp.floor(u).astype(jnp.int32) - 2, 0, y.shape[0] - 6)
    t = u - first.astype(u.dtype)
    differences = [take(jnp.diff(y, order), first) for order in range(6)]
    value = differences[5]
    for order in range(4, -1, -1):
        value = differences[order] + (t - order) / (order + 1) * value
    return value
