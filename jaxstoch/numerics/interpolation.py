"""Piecewise polynomials on even and uneven nodes.

A curve is a table with one row of coefficients to each cell, so a look-up is one gather and its reverse derivative
one scatter.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_FEW = 8  # for so many points, comparing with every node is quicker than bisection, to compile and to run
_ONE_SIDED = np.array([[-25, 48, -36, 16, -3], [-3, -10, 18, -6, 1]], float)  # 12 × the slopes at the first two nodes
_THROUGH_SIX = np.linalg.inv(np.vander(np.arange(-2.0, 4.0), increasing=True))  # from values at −2 … 3 to coefficients


def horner(coefficients: Sequence[Any], x: Any) -> Array:
    """The polynomial with these coefficients, constant term first."""
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


def horner_with_slope(coefficients: Sequence[Any], x: Array) -> tuple[Array, Array]:
    """As `horner`, with its derivative."""
    slope = coefficients[-1]
    value = slope * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        slope = slope * x + value
        value = value * x + coefficient
    return value, slope


def estrin(coefficients: Sequence[Any], x: Array) -> Array:
    """As `horner`, in pairs that do not wait for each other. A sampler's loop is bound by such waits."""
    if len(coefficients) <= 2:
        return horner(coefficients, x)
    return estrin([horner(coefficients[i : i + 2], x) for i in range(0, len(coefficients), 2)], x * x)


def polynomial(rows: Array, t: Array) -> Array:
    """One polynomial at each t. `rows` has the shape (*t.shape, coefficients), or further axes for several curves."""
    coefficients = jnp.split(rows, rows.shape[t.ndim], axis=t.ndim)  # these fuse with their use; `unstack`'s do not
    return horner(coefficients, jnp.expand_dims(t, range(t.ndim, rows.ndim))).squeeze(t.ndim)


def locate(nodes: Array, x: Array, last: Any) -> Array:
    """The cell of ascending `nodes[: last + 1]` that holds x; the nearest one for x outside."""
    nodes, x = lax.stop_gradient((nodes, x))
    below = jnp.searchsorted(nodes, x, side="right", method="compare_all" if np.size(x) <= _FEW else "scan")
    return jnp.maximum(jnp.minimum(below, last) - 1, 0).astype(jnp.int32)


def unchecked_rows(values: Any, index: Any) -> Array:
    """values[index] for an index that is known to be in range. Checks would slow an inner loop."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def count_below(edges: Array, x: Array) -> Array:
    """How many ascending edges are at or below each x, by bisection; 0 for NaN. `searchsorted` slows `direct` by 5%."""
    levels = edges.size.bit_length()
    padded = jnp.pad(edges, (1, 2**levels - edges.size - 1), constant_values=jnp.nan)
    count = jnp.zeros(x.shape, jnp.int32)
    for level in reversed(range(levels)):
        more = count + 2**level
        count = jnp.where(unchecked_rows(padded, more) <= x, more, count)
    return count


def hermite(start: Any, rise: Any, left: Any, right: Any) -> tuple[Any, Any, Any, Any]:
    """The coefficients of the cubic on [0, 1] that goes from `start` to `start + rise`, with these end slopes."""
    cubic = left + right - 2 * rise
    return start, left, rise - left - cubic, cubic


def even_slopes(y: Any) -> Any:
    """Fourth-order finite differences along the first axis, for a spacing of 1. A NumPy array stays one."""
    first_two = _ONE_SIDED @ y[:5]
    central = 8 * (y[3:-1] - y[1:-3]) - (y[4:] - y[:-4])
    last_two = -_ONE_SIDED[::-1, ::-1] @ y[-5:]
    concatenate = np.concatenate if isinstance(y, np.ndarray) else jnp.concatenate
    return concatenate([first_two, central, last_two]) / 12


def cubic_pieces(y: Any) -> tuple[Any, Any, Any, Any]:
    """The coefficients in each cell of the C¹ cubic through values at even nodes."""
    slope = even_slopes(y)
    return hermite(start=y[:-1], rise=y[1:] - y[:-1], left=slope[:-1], right=slope[1:])


def place(index: Array, cells: int) -> tuple[Array, Array]:
    """The cell that holds a fractional index, and how far into it that lies. Outside the cells, the nearest end."""
    if index.dtype == np.float64:
        # A run that starts exactly on the first node must have its whole derivative, which `clip` would halve.
        index = jnp.where(index < 0, 0.0, jnp.where(index > cells, cells, index))
    else:
        index = jnp.clip(index, 0, cells)
    cell = jnp.clip(index.astype(jnp.int32), 0, cells - 1)
    return cell, index - cell.astype(index.dtype)


def look_up(rows: Any, index: Array) -> Array:
    """The piecewise polynomial with a row of coefficients for each cell, at a fractional index."""
    cell, t = place(index, rows.shape[0])
    return polynomial(unchecked_rows(rows, cell), t)


def cubic_at(values: Array, index: Any) -> Array:
    """The C¹ cubic through values, or rows, at a fractional index of their first axis. Beyond its ends it is level."""
    return look_up(jnp.stack(cubic_pieces(values), axis=1), jnp.asarray(index))


class Table(NamedTuple):
    """A polynomial in each of many equal cells, for the samplers. Outside them it holds its end values.

    Attributes:
        start: The x at which the first cell starts.
        per_unit: The cells in a unit of x.
        coefficients: For each power of t, the share of a cell, its coefficient in every cell.
    """

    start: Array
    per_unit: Array
    coefficients: tuple[Array, ...]

    @jax.jit
    def __call__(self, x: Array) -> Array:
        return self.within(*self.place(x))

    def within(self, cell: Array, t: Array) -> Array:
        """The value at a share t of a cell."""
        return horner([unchecked_rows(column, cell) for column in self.coefficients], t)

    def place(self, x: Array) -> tuple[Array, Array]:
        """The cell of x, and its share of it."""
        return place((x - self.start) * self.per_unit, self.coefficients[0].shape[0])

    def linear(self, dtype: Any) -> "Table":
        """A cubic table's least-squares straight pieces: half the look-ups, and no bias."""
        c0, c1, c2, c3 = self.coefficients
        constant = c0 - c2 / 6 - c3 / 5
        slope = c1 + c2 + 0.9 * c3
        return jax.tree.map(lambda x: x.astype(dtype), Table(self.start, self.per_unit, (constant, slope)))


@jax.jit
def cubic_table(start: Array, stop: Array, y: Array) -> Table:
    """The C¹ cubic through values at even nodes from `start` to `stop`."""
    return Table(start, (y.shape[0] - 1) / (stop - start), cubic_pieces(y))


def quintic_rows(y: Array, cell: Any = None) -> Array:
    """The coefficients of the quintic through the six values of y around each cell.

    By default those are all the cells that have six, so that row 0 is cell 2.
    """
    if cell is None:
        cell = np.arange(2, y.shape[0] - 3, dtype=np.int32)
    six = unchecked_rows(y, cell[..., None] + np.arange(-2, 4, dtype=np.int32))
    if y.ndim == 1:
        return six @ _THROUGH_SIX.T
    return jnp.matmul(_THROUGH_SIX, six)


def quintic_cell(index: Array, last: Any) -> tuple[Array, Array]:
    """The cell whose quintic serves a fractional index among nodes 0 to `last`; and the index from its start."""
    cell = jnp.clip(index.astype(jnp.int32), 2, jnp.asarray(last - 3, jnp.int32))
    return cell, index - cell.astype(index.dtype)


def lagrange(y: Array, index: Array, last: Any = None) -> Array:
    """The quintic through the six values, or rows, of y that are nearest to a fractional index."""
    cell, t = quintic_cell(index, y.shape[0] - 1 if last is None else last)
    return polynomial(quintic_rows(y, cell), t)


def parabola_rows(x: Any, y: Array) -> Array:
    """Parabolas through (x, y) along the first axis, which cannot ring, in powers of the distance from a cell's start.

    Each cell's curvature is the harmonic mean of those at its ends (Amat et al., Found. Comput. Math. 6, 193), or 0
    if their signs differ. That is exact for a parabola, and for straight pieces that meet at nodes. A cell may be
    empty.
    """
    h = jnp.expand_dims(x[1:] - x[:-1], range(1, y.ndim))
    filled = h > 0
    width = jnp.where(filled, h, 1.0)
    chord = (y[1:] - y[:-1]) / width
    at_nodes = (chord[1:] - chord[:-1]) * jnp.where(filled[1:] & filled[:-1], 1 / (width[1:] + width[:-1]), 0.0)
    at_nodes = jnp.concatenate([at_nodes[:1], at_nodes, at_nodes[-1:]])
    left, right = at_nodes[:-1], at_nodes[1:]
    same_sign = left * right > 0
    curvature = jnp.where(same_sign, 2 * left * right / jnp.where(same_sign, left + right, 1.0), 0.0)
    return jnp.stack([y[:-1], chord - curvature * h, curvature], axis=1)
