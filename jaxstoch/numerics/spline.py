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
    from scipy.interpolate import make_lsq_spline

    breaks = x[[0, -1]]
    if len(x) > 2 * _PILOT:
        rows = np.linspace(0, len(x) - 1, _PILOT).round().astype(int)
        breaks = fit(x[rows], y[rows], noise[rows]).breaks
    typical = np.median(noise)
    trust = typical / np.clip(noise, typical / 30, typical * 30)  # a wider range spoils the solve
    while True:
        knots, weights, residual = np.pad(breaks, DEGREE, "edge"), np.zeros(len(breaks) + DEGREE - 1), y
        for _ in range(2):  # fitting the residuals again wins back the digits that rounding loses
            weights += make_lsq_spline(x, residual, knots, DEGREE, trust, check_finite=False).c
            residual = y - Fit(breaks, weights)(x)
        misfit = (residual / noise) ** 2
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
