"""Quintic least-squares splines that follow a table as closely as its digits allow, and no closer."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view

DEGREE = 5
MAX_CELLS = 4096  # every spline is padded to this size, so that all tables share one compilation
_PILOT = 20_000  # a longer table has its first knots placed on a sample of its rows
_STENCIL = 11  # rows behind one estimate of the scatter


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Spline:
    """A piecewise polynomial. It is NaN outside its range, but for a margin that a last step can land in.

    Attributes:
        breaks: The cells' edges, padded with the last.
        coefficients: For each cell, those of the rising powers of x − its left edge, padded with zeros.
    """

    breaks: Any
    coefficients: Any

    @classmethod
    def padded(cls, breaks: np.ndarray, coefficients: np.ndarray) -> "Spline":
        """The spline with these cells."""
        spare = MAX_CELLS - len(coefficients)
        return cls(np.pad(breaks, (0, spare), "edge"), np.pad(coefficients, ((0, spare), (0, 0))))

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `padded`."""
        count = int(np.argmax(self.breaks))
        return np.asarray(self.breaks)[: count + 1], np.asarray(self.coefficients)[:count]

    def __call__(self, x: Array | np.ndarray) -> Array:
        breaks, coefficients = jnp.asarray(self.breaks), jnp.asarray(self.coefficients)
        low, high = breaks[0], breaks[-1]
        cell = jnp.maximum(jnp.searchsorted(breaks, jnp.minimum(x, high)) - 1, 0)
        offset, value = x - breaks[cell], coefficients[cell, DEGREE]
        for power in reversed(range(DEGREE)):
            value = value * offset + coefficients[cell, power]
        margin = jnp.minimum((breaks[cell + 1] - breaks[cell]) / 4, (high - low) / 1000)
        return value * jnp.where((x >= low - margin) & (x <= high + margin), 1.0, jnp.nan)


class Fit(NamedTuple):
    """A spline in the B-spline basis, where each weight is close to the curve's value near it."""

    breaks: np.ndarray
    weights: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return _combine(self.weights, *_basis(self.breaks, x, DEGREE))

    def spline(self, offset: float = 0.0) -> Spline:
        """The curve plus `offset`, ready for JAX."""
        weights, columns = self.weights, []
        for power, degree in enumerate(range(DEGREE, -1, -1)):
            cell, basis = _basis(self.breaks, self.breaks[:-1], degree)
            columns.append(_combine(weights, cell, basis) / math.factorial(power))
            if degree:
                knots = np.pad(self.breaks, degree - 1, "edge")
                weights = degree * np.diff(weights) / (knots[degree:] - knots[:-degree])
        columns[0] += offset
        return Spline.padded(self.breaks, np.stack(columns, axis=1))

    def shaken(self, x: np.ndarray, noise: np.ndarray, seed: int) -> "Fit":
        """Another curve that rows with this noise cannot tell from this one."""
        centres = sliding_window_view(np.pad(self.breaks, DEGREE - 1, "edge"), DEGREE).mean(axis=1)
        # The basis averages neighbouring weights; at 3σ the slope errs about as much as a fit's does.
        draw = 3 * np.random.default_rng(seed).normal(size=len(centres))
        return Fit(self.breaks, self.weights + draw * np.interp(centres, x, noise))


def fit(x: np.ndarray, y: np.ndarray, noise: np.ndarray) -> Fit:
    """Halve cells until the residuals are down to `noise`. x rises, and has at least 6 rows."""
    breaks = x[[0, -1]]
    if len(x) > 2 * _PILOT:
        rows = np.linspace(0, len(x) - 1, _PILOT).round().astype(int)
        breaks = fit(x[rows], y[rows], noise[rows]).breaks
    typical = np.median(noise)
    trust = (typical / np.clip(noise, typical / 30, typical * 30)) ** 2  # a wider range spoils the solve
    while True:
        cell, basis = _basis(breaks, x, DEGREE)
        weights = _least_squares(cell, basis, y, trust)
        misfit = ((y - _combine(weights, cell, basis)) / noise) ** 2
        first = np.searchsorted(x, breaks)
        worst = np.maximum.reduceat(misfit, first[:-1])
        bad = (np.add.reduceat(misfit, first[:-1]) > 2 * np.diff(first) + 4) | (worst > 30)
        # Knots on rows, but not on the outer three, keep the system regular up to plain interpolation.
        middle = np.clip((first[:-1] + first[1:]) // 2, 3, len(x) - 4)
        bad &= (middle > first[:-1]) & (middle < first[1:]) & (len(x) > DEGREE + 1)
        new = middle[bad][np.argsort(-worst[bad])][: MAX_CELLS + 1 - len(breaks)]
        if not len(new):
            return Fit(breaks, weights)
        breaks = np.union1d(breaks, x[new])


def scatter(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The local row-to-row noise of y, from the median of its tenth divided differences."""
    if len(x) < 4 * _STENCIL:
        return np.zeros(len(x))
    xs, ys = (sliding_window_view(v, _STENCIL)[:: max(len(x) // _PILOT, 1)] for v in (x, y))
    unit = (xs - xs[:, :1]) / (xs[:, -1:] - xs[:, :1])
    stencil = np.stack([1 / np.delete(unit - unit[:, [i]], i, 1).prod(1) for i in range(_STENCIL)], axis=1)
    size = np.abs((stencil * (ys - ys[:, :1])).sum(1)) / np.linalg.norm(stencil, axis=1)
    width = min(len(size), 129)
    medians = np.median(sliding_window_view(size, width)[::16], axis=1)
    return np.interp(x, sliding_window_view(xs[:, 5], width)[::16, width // 2], medians) / 0.6745


def last_digit(values: np.ndarray) -> np.ndarray:
    """The unit of each number's last digit, if all were printed to the same digits or decimals; else 0."""
    size = np.maximum(np.abs(values), 1e-280)
    decade = 10.0 ** np.floor(np.log10(size) + 1e-14)
    unit = np.zeros(len(values))
    for scale in (decade, np.full(len(values), decade.max())):
        for digits in range(14):
            scaled = np.abs(values) / (scale * 10.0**-digits)
            if (np.abs(scaled - np.rint(scaled)) <= 1e-15 * scaled).all():
                unit = np.maximum(unit, scale * 10.0**-digits)
                break
    return unit


def _basis(breaks: np.ndarray, x: np.ndarray, degree: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each x's cell, and the B-splines that do not vanish there, by de Boor's recurrence."""
    cell = np.clip(np.searchsorted(breaks, x, "right") - 1, 0, len(breaks) - 2)
    knots = np.pad(breaks, degree, "edge")
    left = [x - knots[degree - i :][cell] for i in range(degree)]
    right = [knots[degree + 1 + i :][cell] - x for i in range(degree)]
    basis = [np.ones(len(x))]
    for order in range(degree):
        carried = np.zeros(len(x))
        for i in range(order + 1):
            share = basis[i] / (right[i] + left[order - i])
            basis[i], carried = carried + right[i] * share, left[order - i] * share
        basis.append(carried)
    return cell, basis


def _combine(weights: np.ndarray, cell: np.ndarray, basis: list[np.ndarray]) -> np.ndarray:
    return sum((weights[i:][cell] * b for i, b in enumerate(basis)), np.zeros(len(cell)))


def _least_squares(cell: np.ndarray, basis: list[np.ndarray], y: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """The weights, from the banded normal equations."""
    cells = int(cell[-1]) + 1
    first, trusted = np.searchsorted(cell, np.arange(cells)), [trust * b for b in basis]
    band = np.zeros((cells + 2 * DEGREE, DEGREE + 1))  # band[i, k] is the matrix's entry (i, i + k)
    for i in range(DEGREE + 1):
        for j in range(i, DEGREE + 1):
            band[i : i + cells, j - i] += np.add.reduceat(trusted[i] * basis[j], first)
    band[:, 0] *= 1 + 1e-14  # keeps the pivots positive on very uneven rows
    rows, size = band.tolist(), cells + DEGREE
    for i in range(size):
        for k in range(1, DEGREE + 1):
            ratio = rows[i][k] / rows[i][0]
            for j in range(k, DEGREE + 1):
                rows[i + k][j - k] -= ratio * rows[i][j]
    weights = np.zeros(size)
    for _ in range(3):  # fitting the residuals again wins back the digits that normal equations lose
        residual, source = y - _combine(weights, cell, basis), np.zeros(size)
        for i, b in enumerate(trusted):
            source[i : i + cells] += np.add.reduceat(b * residual, first)
        weights += _substitute(rows, source)
    return weights


def _substitute(rows: list[list[float]], source: np.ndarray) -> list[float]:
    """Solve with the eliminated band."""
    z = source.tolist() + [0.0] * DEGREE
    for i in range(len(source)):
        for k in range(1, DEGREE + 1):
            z[i + k] -= rows[i][k] / rows[i][0] * z[i]
    for i in reversed(range(len(source))):
        z[i] = (z[i] - sum(rows[i][k] * z[i + k] for k in range(1, DEGREE + 1))) / rows[i][0]
    return z[: len(source)]
