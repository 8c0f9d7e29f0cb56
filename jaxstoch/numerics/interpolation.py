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

from .arrays import clip, columns, first_true, split, take, within

_FEW = 8  # for so many points, comparing with every node is quicker than bisection, to compile and to run
_ONE_SIDED = np.array([[-25, 48, -36, 16, -3], [-3, -10, 18, -6, 1]], float)  # 12 × the slopes at the first two nodes
_THROUGH_SIX = np.linalg.inv(np.vander(np.arange(-2.0, 4.0), increasing=True))  # from values to coefficients


def horner(coefficients: Sequence[Any], x: Any) -> Array:
    """The polynomial with these coefficients, constant term first."""
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def horner_with_slope(coefficients: Sequence[Any], x: Array) -> tuple[Array, Array]:
    """As `horner`, with its derivative."""
    slope, value = coefficients[-1], coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        slope, value = slope * x + value, value * x + coefficient
    return value, slope


def estrin(coefficients: Sequence[Any], x: Array) -> Array:
    """As `horner`, in pairs that do not wait for each other. A sampler's loop is bound by such waits."""
    if len(coefficients) <= 2:
        return horner(coefficients, x)
    return estrin([horner(coefficients[i : i + 2], x) for i in range(0, len(coefficients), 2)], x * x)


def polynomial(rows: Array, t: Array) -> Array:
    """The values at t, for rows of shape (*t.shape, coefficients, ...)."""
    spread = lax.expand_dims(t, range(t.ndim, rows.ndim))
    return lax.squeeze(horner(split(rows, t.ndim), spread), (t.ndim,))


def locate(nodes: Array, x: Array, last: Any) -> Array:
    """The cell of ascending `nodes[: last + 1]` that holds x; the nearest one for x outside."""
    nodes, x = lax.stop_gradient((nodes, x))
    last = jnp.asarray(last, jnp.int32)
    if np.size(x) <= _FEW:
        return first_true((nodes[1:] > x[..., None]) | (lax.iota(jnp.int32, nodes.size - 1) >= last - 1))

    def halve(cell: Array, stride: Any) -> tuple[Array, None]:
        return lax.select((cell + stride < last) & (take(nodes, cell + stride) <= x), cell + stride, cell), None

    strides = 2 ** np.arange(nodes.size.bit_length(), dtype=np.int32)[::-1]
    nodes = jnp.pad(nodes, (0, strides[0]))
    return lax.scan(halve, jnp.zeros(x.shape, jnp.int32), strides)[0]


def linear(at: Array, x: Array, y: Any) -> Array:
    """`jnp.interp`, as a smaller program."""
    cell = locate(x, at, x.size - 1)
    x0, y0, x1, y1 = columns(take(jnp.stack([x, y], 1), cell[..., None] + np.arange(2)).reshape(*cell.shape, 4))
    filled = x1 > x0
    share = (at - x0) / lax.select(filled, x1 - x0, jnp.ones_like(x0))
    return y0 + lax.select(filled & (share < 1), share * (share > 0), 1.0 * (at >= x1)) * (y1 - y0)


def count_below(edges: Array, x: Array) -> Array:
    """How many ascending edges are at or below each x; 0 for NaN. `searchsorted` would slow `direct` by 5%."""
    levels = edges.size.bit_length()
    padded = jnp.pad(edges, (1, 2**levels - edges.size - 1), constant_values=jnp.nan)
    count = jnp.zeros(x.shape, jnp.int32)
    for level in reversed(range(levels)):
        count = jnp.where(take(padded, count + 2**level) <= x, count + 2**level, count)
    return count


def hermite(start: Any, rise: Any, left: Any, right: Any) -> tuple[Any, Any, Any, Any]:
    """The coefficients of the cubic on [0, 1] with these slopes at its ends."""
    cubic = left + right - 2 * rise
    return start, left, rise - left - cubic, cubic


def even_slopes(y: Any) -> Any:
    """Fourth-order slopes, for each step of the first axis. A NumPy array stays one."""
    central = 8 * (y[3:-1] - y[1:-3]) - (y[4:] - y[:-4])
    ends = _ONE_SIDED @ y[:5], -_ONE_SIDED[::-1, ::-1] @ y[-5:]
    return (np if isinstance(y, np.ndarray) else jnp).concatenate([ends[0], central, ends[1]]) / 12


def cubic_pieces(y: Any) -> tuple[Any, Any, Any, Any]:
    """The coefficients in each cell of the C¹ cubic through values at even nodes."""
    slope, start = even_slopes(y), y[:-1]
    return hermite(start, y[1:] - start, slope[:-1], slope[1:])


def place(u: Array, cells: int) -> tuple[Array, Array]:
    """The cell at a fractional index, and the share of it. Outside the cells, the nearest end."""
    u = within(u, 0, cells) if u.dtype == np.float64 else clip(u, 0, cells)  # float32 runs have no derivatives
    cell = clip(u.astype(jnp.int32), 0, cells - 1)
    return cell, u - cell.astype(u.dtype)


def look_up(rows: Any, u: Array) -> Array:
    """The polynomials with these rows of coefficients, at a fractional index."""
    cell, t = place(u, rows.shape[0])
    return polynomial(take(rows, cell), t)


class Table(NamedTuple):
    """A polynomial in each of many equal cells, for the samplers. Outside them it holds its end values."""

    start: Array
    per_unit: Array
    coefficients: tuple[Array, ...]

    @jax.jit
    def __call__(self, x: Array) -> Array:
        return self.within(*self.place(x))

    def within(self, cell: Array, t: Array) -> Array:
        """The value at a share t of a cell."""
        return horner([take(c, cell) for c in self.coefficients], t)

    def place(self, x: Array) -> tuple[Array, Array]:
        """The cell of x, and its share of it."""
        return place((x - self.start) * self.per_unit, self.coefficients[0].shape[0])

    def linear(self, dtype: Any) -> "Table":
        """A cubic table's least-squares straight pieces: half the look-ups, and no bias."""
        c0, c1, c2, c3 = self.coefficients
        pieces = (c0 - c2 / 6 - c3 / 5, c1 + c2 + 0.9 * c3)
        return Table(self.start.astype(dtype), self.per_unit.astype(dtype), tuple(c.astype(dtype) for c in pieces))


@jax.jit
def cubic_table(start: Array, stop: Array, y: Array) -> Table:
    """The C¹ cubic through values at even nodes from `start` to `stop`."""
    return Table(start, (y.shape[0] - 1) / (stop - start), cubic_pieces(y))


def quintic_rows(y: Array, cell: Any = None) -> Array:
    """The quintics through the six values of y around these cells; by default around every cell from the third on."""
    cell = np.arange(2, y.shape[0] - 3, dtype=np.int32) if cell is None else cell
    six = take(y, cell[..., None] + np.arange(-2, 4, dtype=np.int32))
    return six @ _THROUGH_SIX.T if y.ndim == 1 else jnp.matmul(_THROUGH_SIX, six)


def quintic_cell(u: Array, last: Any) -> tuple[Array, Array]:
    """The cell whose quintic serves the fractional index u, from 0 to the `last` that counts; and u from its start."""
    cell = clip(u.astype(jnp.int32), 2, jnp.asarray(last - 3, jnp.int32))
    return cell, u - cell.astype(u.dtype)


def lagrange(y: Array, u: Array, last: Any = None) -> Array:
    """The quintic through the six values, or rows, of y nearest to the fractional index u."""
    cell, t = quintic_cell(u, y.shape[0] - 1 if last is None else last)
    return polynomial(quintic_rows(y, cell), t)


def parabola_rows(x: Any, y: Array) -> Array:
    """Parabolas through (x, y) along the first axis, which cannot ring, in powers of the distance from a cell's start.

    Each cell's curvature is the harmonic mean of those at its ends (Amat et al., Found. Comput. Math. 6, 193).
    That is exact for a parabola, and for straight pieces that meet at nodes. A cell may be empty.
    """
    h = (x[1:] - x[:-1]).reshape(-1, *[1] * (y.ndim - 1))
    filled = h > 0
    width, start = h + ~filled, y[:-1]
    slope = (y[1:] - start) / width
    bend = (slope[1:] - slope[:-1]) * ((filled[1:] & filled[:-1]) / (width[1:] + width[:-1]))
    bend = jnp.concatenate([bend[:1], bend, bend[-1:]])
    left, right = bend[:-1], bend[1:]
    alike = left * right > 0
    bend = 2 * alike * left * right / lax.select(alike, left + right, jnp.ones_like(left))
    return jnp.stack([start, slope - bend * h, bend], 1)


def monotone_cubic(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The rows of y between the nodes x, with no overshoot and level ends (Fritsch and Butland, 1984).

    SciPy has this as PchipInterpolator, but importing that takes half a second.
    """
    h = np.diff(x)
    chord = np.diff(y) / h
    (left, right), share = (chord[:, :-1], chord[:, 1:]), (2 * h[1:] + h[:-1]) / (3 * (h[1:] + h[:-1]))
    agree = left * right > 0
    slope = np.pad(agree * left * right / np.where(agree, share * right + (1 - share) * left, 1.0), ((0, 0), (1, 1)))
    cell = np.clip(np.searchsorted(x, at) - 1, 0, h.size - 1)
    t = np.clip((at - x[cell]) / h[cell], 0, 1)
    bend = (1 - t) * (slope[:, cell] - chord[:, cell]) - t * (slope[:, cell + 1] - chord[:, cell])
    return y[:, cell] + h[cell] * t * (chord[:, cell] + (1 - t) * bend)
