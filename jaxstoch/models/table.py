"""A table as a model's function: which rows describe inflation, and the smooth curve through them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import JaxstochError
from ..numerics.spline import Fit, Spline, fit, last_digit, scatter
from .base import LAST_EPS1

MIN_ROWS = 12
_MAX_SLOPES = 32  # that are looked for in one table
_DRAWS = 4  # of curves within the noise of the rows
_STEEPEST_ROW = 1.5  # the fall of ln V from one row to the next, beyond which V is taken to be reaching zero
_SETTLING = 3.0  # e-folds; the memory of a start from rest fades as e^−3N


def tabulated(x: Array, spline: Spline) -> Array:
    """V(φ) or ε₁(N) of any table, from the spline of its logarithm."""
    return jnp.exp(spline(x))


class Curve(NamedTuple):
    """Rows of a positive quantity at rising x, as y = ln(value) − offset; the noise of each y; and the best fit."""

    x: np.ndarray
    y: np.ndarray
    offset: float
    noise: np.ndarray
    best: Fit

    def spline(self) -> Spline:
        """The best fit of ln(value), as the `params` of `tabulated`."""
        return self.best.spline(self.offset)

    def halves(self) -> list[Spline]:
        """The curves through the even and the odd rows, each with both ends. They differ if the table is too coarse."""
        splines = []
        for parity in (0, 1):
            keep = np.arange(len(self.x)) % 2 == parity
            keep[[0, -1]] = True
            splines.append(fit(self.x[keep], self.y[keep], self.noise[keep]).spline(self.offset))
        return splines

    def within_noise(self) -> list[Spline]:
        """Random curves within the noise of the rows. Rounding errors are correlated, so `halves` can miss them."""
        return [self.best.shaken(self.x, self.noise, seed).spline(self.offset) for seed in range(_DRAWS)]


def fit_curve(x: np.ndarray, values: np.ndarray, rounding: np.ndarray | None = None) -> Curve:
    """The curve through positive values at rising x. `rounding` is their relative one; by default, their last digit."""
    if len(x) < MIN_ROWS:
        raise JaxstochError(
            f"The table has {len(x)} usable rows during inflation, and at least {MIN_ROWS} are needed. "
            "Write more rows; a few thousand suit a model with a feature."
        )
    if rounding is None:
        rounding = last_digit(values) / values
    scale = np.median(values)
    y = np.log(values / scale)
    slope = np.abs(np.gradient(y, x))
    # The noise of y is the largest of three: from the printed digits, the rows' own scatter, and float64's rounding.
    printed = np.hypot(rounding, _rounding_of_grid(x) * slope) / np.sqrt(12)  # the deviation of a uniform error
    arithmetic = 2e-15 * (1 + np.abs(y) + np.abs(x) * slope)
    noise = np.maximum.reduce([printed, scatter(x, y), arithmetic])
    return Curve(x, y, float(np.log(scale)), noise, fit(x, y, noise))


def _rounding_of_grid(x: np.ndarray) -> np.ndarray:
    """The last digit of each x if the grid was rounded, which shows in steps that differ by one such digit.

    It is 0 for a grid such as 0.1, 0.2, …, which is exact.
    """
    digit = last_digit(x)
    change_of_step = np.abs(np.diff(x, 2))
    is_rounded = (np.abs(change_of_step - digit[1:-1]) < digit[1:-1] / 10).any()
    return digit if is_rounded else np.zeros(len(x))


def slopes(phi: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
    """The indices of the rows of each slope of V, from its top to its foot; the one with the most inflation first.

    It climbs both ways from the lowest row, and then searches what lies beyond each top in the same way.
    """
    found: list[np.ndarray] = []
    unsearched = [np.arange(len(v))]
    while unsearched and len(found) < _MAX_SLOPES:
        rows = unsearched.pop()
        lowest = np.flatnonzero(v[rows] == v[rows].min())
        floor = lowest[lowest - lowest[0] == np.arange(len(lowest))]  # the first unbroken run of them
        rightwards = rows[floor[-1] :]
        leftwards = rows[: floor[0] + 1][::-1]
        for uphill in (rightwards, leftwards):
            heights = v[uphill]
            top = _top_of_slope(heights)
            if heights[top] <= max(heights[0], 0):
                continue
            # Unless it is the table's edge, the lowest row may lie just past the minimum.
            foot = 1 if 0 < uphill[0] < len(v) - 1 else 0
            found.append(_above_zero(uphill[foot : top + 1][::-1], v))
            falls_again = heights[top:].min() < 0.999 * heights[top]
            if falls_again:
                unsearched.append(np.sort(uphill[top:]))

    def merit(rows: np.ndarray) -> float:
        preference = 1.001 if phi[rows].mean() > 0 else 1.0  # between mirror images, take the one at positive φ
        return preference * _slow_roll_efolds(phi[rows], v[rows])

    return sorted(found, key=merit, reverse=True)


def _top_of_slope(heights: np.ndarray) -> int:
    """The index of the highest V, along rows that lead away from a minimum, before another slope begins.

    One begins in a well half as high as its rim, as no inflating field climbs out of that.
    """
    rim = np.maximum.accumulate(heights)
    in_well = np.flatnonzero((heights < rim / 2) & (rim > 0))
    end = in_well[0] if in_well.size else len(heights)
    return int(np.flatnonzero(heights[:end] == rim[end - 1])[-1])


def _slow_roll_efolds(phi: np.ndarray, v: np.ndarray) -> float:
    """Roughly ∫ dφ/|d ln V/dφ|, over the steps with ε_V < 1. A flat step counts as one of slope 1e-3."""
    width = np.abs(np.diff(phi))
    drop = np.abs(np.diff(np.log(v)))
    efolds = width**2 / np.maximum(drop, 1e-3 * width)
    return float(efolds[drop < np.sqrt(2) * width].sum())


def _above_zero(downhill: np.ndarray, v: np.ndarray) -> np.ndarray:
    """A slope's rows without the foot where V reaches zero: ln V is singular there, and inflation is over."""
    rows = downhill[np.logical_and.accumulate(v[downhill] > 0)]
    gentle_steps = np.flatnonzero(np.diff(np.log(v[rows])) > -_STEEPEST_ROW)
    last = gentle_steps[-1] + 1 if gentle_steps.size else 0
    return rows[: last + 1]


def first_rolling_row(n: np.ndarray, eps1: np.ndarray) -> int:
    """The first row on the attractor, if the field starts at rest or turns round just after; or else 0.

    ln ε₁ is singular where the field is at rest. Unlike the end of ultra-slow roll, the speed there rises from
    nothing at once, and has levelled off an e-fold later.
    """
    early = np.flatnonzero(n[:-2] < n[0] + _SETTLING)
    if not early.size or (eps1 < 0).any():
        return 0
    speed = np.sqrt(eps1)
    slowest = early[speed[early] == speed[early].min()][-1]
    after_a_quarter, after_one, after_two = np.interp(n[slowest] + np.array([0.25, 1.0, 2.0]), n, speed)  # e-folds
    rises_at_once = speed[slowest] < 0.2 * after_a_quarter
    levels_off = after_two < 1.5 * after_one
    at_rest = speed[slowest] == 0 or (rises_at_once and levels_off)
    settled = int(np.searchsorted(n, n[slowest] + _SETTLING - 1e-9))
    return settled if at_rest and settled < len(n) else 0


def inflating_rows(n: np.ndarray, eps1: np.ndarray) -> slice:
    """From the first row with ε₁ < 1 to just past the end of inflation, without the oscillations after it."""
    inflating = eps1 < 1
    if not inflating.any():
        raise JaxstochError("The table has no row with ε₁ < 1, so no inflation. Check which column is ε₁.")
    start = int(np.argmax(inflating))
    well_over = start + np.flatnonzero(eps1[start:] > LAST_EPS1)
    if well_over.size:
        inflating = inflating[: well_over[0]]
    # Each spell of inflation runs from a row in `entries` to just before one in `exits`.
    edges = np.flatnonzero(np.diff(np.pad(inflating, 1)))
    entries, exits = edges[::2], edges[1::2]
    # After a pause, inflation has resumed only if it lasts an e-fold.
    counts = (entries == start) | (n[exits - 1] - n[entries] > 1)
    last = int(exits[counts][-1])
    while last + 1 < len(n) and eps1[last] < min(eps1[last + 1], LAST_EPS1):  # on while ε₁ keeps rising
        last += 1
    return slice(start, last + 1)
