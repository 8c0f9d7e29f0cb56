"""Quintic least-squares splines that follow a table as closely as its digits allow, and no closer."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view

from .interpolation import horner

DEGREE = 5
MAX_CELLS = 4096  # every spline is padded to this size, so that all tables share one compilation
_PILOT = 20_000  # a longer table has its first knots placed on a sample of its rows
_STENCIL = 11  # rows behind one estimate of the scatter
_MEDIAN_OF, _MEDIAN_EVERY = 129, 16  # so many such estimates give a median, which is taken at every so many rows
_MEDIAN_PER_SIGMA = 0.6745  # of the size of a normal number
_TRUST_RANGE = 30  # rows are weighted by their noise within this factor of the typical; a wider range spoils the solve
_OUTLIER = 30  # a squared residual, in units of the noise, that alone has its cell halved: 5.5σ
_MOST_DIGITS = 14  # numbers with more are taken as exact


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
        breaks = jnp.asarray(self.breaks)
        low, high = breaks[0], breaks[-1]
        cell = jnp.maximum(jnp.searchsorted(breaks, jnp.minimum(x, high)) - 1, 0)
        coefficients = jnp.asarray(self.coefficients)
        value = horner([coefficients[cell, power] for power in range(DEGREE + 1)], x - breaks[cell])
        margin = jnp.minimum((breaks[cell + 1] - breaks[cell]) / 4, (high - low) / 1000)
        return value * jnp.where((x >= low - margin) & (x <= high + margin), 1.0, jnp.nan)


class Fit(NamedTuple):
    """A spline in the B-spline basis, where each weight is close to the curve's value near it."""

    breaks: np.ndarray
    weights: np.ndarray

    def __call__(self, x: np.ndarray, derivative: int = 0) -> np.ndarray:
        from scipy.interpolate import BSpline  # slow to import, and only tables need it

        return BSpline(np.pad(self.breaks, DEGREE, "edge"), self.weights, DEGREE)(x, derivative)

    def spline(self, offset: float = 0.0) -> Spline:
        """The curve plus `offset`, ready for JAX."""
        columns = [self(self.breaks[:-1], power) / math.factorial(power) for power in range(DEGREE + 1)]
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
    while True:
        curve = _least_squares(x, y, noise, breaks)
        new_rows = _rows_to_break_at(x, ((y - curve(x)) / noise) ** 2, breaks)
        if not len(new_rows):
            return curve
        breaks = np.union1d(breaks, x[new_rows])


def _least_squares(x: np.ndarray, y: np.ndarray, noise: np.ndarray, breaks: np.ndarray) -> Fit:
    """The best spline with these breaks."""
    from scipy.interpolate import make_lsq_spline

    typical = np.median(noise)
    trust = typical / np.clip(noise, typical / _TRUST_RANGE, typical * _TRUST_RANGE)
    knots = np.pad(breaks, DEGREE, "edge")
    weights = make_lsq_spline(x, y, knots, DEGREE, trust, check_finite=False).c
    # Fitting the residuals again wins back the digits that rounding loses.
    residual = y - Fit(breaks, weights)(x)
    return Fit(breaks, weights + make_lsq_spline(x, residual, knots, DEGREE, trust, check_finite=False).c)


def _rows_to_break_at(x: np.ndarray, misfit: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """The middle rows of the cells that fit badly, worst first. `misfit` is each row's term of χ²."""
    first_row = np.searchsorted(x, breaks)
    worst = np.maximum.reduceat(misfit, first_row[:-1])
    chi_squared = np.add.reduceat(misfit, first_row[:-1])
    bad = (chi_squared > 2 * np.diff(first_row) + 4) | (worst > _OUTLIER)  # twice what is expected, and a margin
    # Knots on rows, but not on the outer three, keep the system regular up to plain interpolation.
    middle = np.clip((first_row[:-1] + first_row[1:]) // 2, 3, len(x) - 4)
    bad &= (middle > first_row[:-1]) & (middle < first_row[1:]) & (len(x) > DEGREE + 1)
    room = MAX_CELLS + 1 - len(breaks)
    return middle[bad][np.argsort(-worst[bad])][:room]


def scatter(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The local row-to-row noise of y, from the median of its tenth divided differences, which a smooth y lacks."""
    if len(x) < 4 * _STENCIL:
        return np.zeros(len(x))
    stride = max(len(x) // _PILOT, 1)
    xs = sliding_window_view(x, _STENCIL)[::stride]
    ys = sliding_window_view(y, _STENCIL)[::stride]
    unit = (xs - xs[:, :1]) / (xs[:, -1:] - xs[:, :1])
    # A divided difference weights row i by 1/Π(x_j − x_i), over the other rows j.
    stencil = np.stack([1 / np.delete(unit - unit[:, [i]], i, 1).prod(1) for i in range(_STENCIL)], axis=1)
    size = np.abs((stencil * (ys - ys[:, :1])).sum(1)) / np.linalg.norm(stencil, axis=1)
    width = min(len(size), _MEDIAN_OF)
    medians = np.median(sliding_window_view(size, width)[::_MEDIAN_EVERY], axis=1)
    centres = sliding_window_view(xs[:, _STENCIL // 2], width)[::_MEDIAN_EVERY, width // 2]
    return np.interp(x, centres, medians) / _MEDIAN_PER_SIGMA


def last_digit(values: np.ndarray) -> np.ndarray:
    """The unit of each number's last digit, if all were printed to the same digits or decimals; else 0."""
    size = np.abs(values)
    own_decade = 10.0 ** np.floor(np.log10(np.maximum(size, 1e-280)) + 1e-14)  # for so many significant digits
    largest_decade = np.full(len(values), own_decade.max())  # for so many decimals
    unit = np.zeros(len(values))
    for decade in (own_decade, largest_decade):
        for digits in range(_MOST_DIGITS):
            in_units = size / (decade * 10.0**-digits)
            if (np.abs(in_units - np.rint(in_units)) <= 1e-15 * in_units).all():
                unit = np.maximum(unit, decade * 10.0**-digits)
                break
    return unit
