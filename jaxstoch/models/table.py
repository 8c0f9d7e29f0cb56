"""A table as a model's function: which rows describe inflation, and the smooth curve through them."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import JaxstochError
from ..numerics.spline import Fit, Spline, fit, last_digit, scatter
from .base import LAST_EPS1

MIN_ROWS = 12
_MAX_SLOPES = 32
_SETTLING = 3.0  # e-folds; the memory of a start from rest fades as e^−3N


def tabulated(x: Array, spline: Spline) -> Array:
    """V(φ) or ε₁(N) of any table, from the spline of its logarithm."""
    return jnp.exp(spline(x))


class Curve(NamedTuple):
    """Rows of a positive quantity, as y = ln(value) − offset, with their noise and their fit."""

    x: np.ndarray
    y: np.ndarray
    offset: float
    noise: np.ndarray
    best: Fit

    def spline(self) -> Spline:
        """The `params` of `tabulated`."""
        return self.best.spline(self.offset)

    def halves(self) -> Iterator[Spline]:
        """The curves through the even and the odd rows. They differ if the table is too coarse."""
        for parity in (0, 1):
            keep = np.arange(len(self.x)) % 2 == parity
            keep[[0, -1]] = True
            yield fit(self.x[keep], self.y[keep], self.noise[keep]).spline(self.offset)

    def lookalikes(self) -> Iterator[Spline]:
        """Curves within the rounding of the rows. Rounding errors are correlated, so halves can miss them."""
        return (self.best.shaken(self.x, self.noise, seed).spline(self.offset) for seed in range(4))


def fit_curve(x: np.ndarray, values: np.ndarray, rounding: np.ndarray | None = None) -> Curve:
    """The curve through positive values at rising x. `rounding` is relative; by default, their digits'."""
    if len(x) < MIN_ROWS:
        raise JaxstochError(
            f"The table has {len(x)} usable rows during inflation, and at least {MIN_ROWS} are needed. "
            "Write more rows; a few thousand suit a model with a feature."
        )
    scale = np.median(values)
    y = np.log(values / scale)
    slope, step = np.abs(np.gradient(y, x)), last_digit(x)
    # A grid such as 0.1, 0.2, … is exact. A rounded one shows in steps that differ by one last digit.
    rounded = (np.abs(np.abs(np.diff(x, 2)) - step[1:-1]) < step[1:-1] / 10).any()
    printed = np.hypot(last_digit(values) / values if rounding is None else rounding, rounded * step * slope)
    arithmetic = 2e-15 * (1 + np.abs(y) + np.abs(x) * slope)
    noise = np.maximum.reduce([printed / np.sqrt(12), scatter(x, y), arithmetic])
    return Curve(x, y, float(np.log(scale)), noise, fit(x, y, noise))


def slopes(phi: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
    """The rows of each slope of V, from its top to its foot; the one with the most inflation first."""
    found: list[np.ndarray] = []
    pending = [np.arange(len(v))]
    while pending and len(found) < _MAX_SLOPES:
        rows = pending.pop()
        lowest = np.flatnonzero(v[rows] == v[rows].min())
        lowest = lowest[lowest - lowest[0] == np.arange(len(lowest))]  # one floor, if there are several
        for uphill in (rows[lowest[-1] :], rows[: lowest[0] + 1][::-1]):
            height = np.maximum.accumulate(v[uphill])
            # No inflating field climbs out of a well half as high as its rim: another slope begins there.
            well = np.flatnonzero((v[uphill] < height / 2) & (height > 0))
            reach = well[0] if len(well) else len(uphill)
            top = np.flatnonzero(v[uphill[:reach]] == height[reach - 1])[-1]
            if height[top] > max(height[0], 0):
                foot = int(0 < uphill[0] < len(v) - 1)  # the lowest row may lie just past the minimum
                found.append(_above_zero(uphill[foot : top + 1][::-1], v))
                if v[uphill[top:]].min() < 0.999 * height[top]:
                    pending.append(np.sort(uphill[top:]))

    def efolds(rows: np.ndarray) -> float:
        width, drop = np.abs(np.diff(phi[rows])), np.abs(np.diff(np.log(v[rows])))
        return float((width**2 / np.maximum(drop, 1e-3 * width))[drop < np.sqrt(2) * width].sum())

    # Between mirror images, take the one at positive φ.
    return sorted(found, key=lambda rows: -efolds(rows) * (1 + 1e-3 * (phi[rows].mean() > 0)))


def _above_zero(rows: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Without the foot where V reaches zero: ln V is singular there, and inflation is over."""
    rows = rows[np.logical_and.accumulate(v[rows] > 0)]
    gentle = np.flatnonzero(np.diff(np.log(v[rows])) > -1.5)
    return rows[: gentle[-1] + 2 if len(gentle) else 1]


def first_rolling_row(n: np.ndarray, eps1: np.ndarray) -> int:
    """The first row on the attractor, if the field starts at rest or turns round just after; or else 0.

    ln ε₁ is singular where the field is at rest. Unlike the end of ultra-slow roll, the speed there rises from
    nothing at once, and has levelled off an e-fold later.
    """
    early = np.flatnonzero(n[:-2] < n[0] + _SETTLING)
    if not len(early) or (eps1 < 0).any():
        return 0
    speed = np.sqrt(eps1)
    rest = early[np.flatnonzero(speed[early] == speed[early].min())[-1]]
    soon, later, settled = np.interp(n[rest] + np.array([0.25, 1.0, 2.0]), n, speed)
    sudden = speed[rest] < 0.2 * soon and settled < 1.5 * later
    first = int(np.searchsorted(n, n[rest] + _SETTLING - 1e-9))
    return first if (speed[rest] == 0 or sudden) and first < len(n) else 0


def inflating_rows(n: np.ndarray, eps1: np.ndarray) -> slice:
    """From the first row with ε₁ < 1 to just past the end of inflation, without the oscillations after it."""
    inflating = eps1 < 1
    if not inflating.any():
        raise JaxstochError("The table has no row with ε₁ < 1, so no inflation. Check which column is ε₁.")
    start = int(np.argmax(inflating))
    over = np.append(np.flatnonzero(eps1[start:] > LAST_EPS1) + start, len(n))[0]
    edges = np.flatnonzero(np.diff(np.concatenate([[False], inflating[:over], [False]])))
    entries, exits = edges[::2], edges[1::2]
    # After a pause, inflation has resumed only if it lasts an e-fold.
    stop = int(exits[(n[exits - 1] - n[entries] > 1) | (entries == start)][-1])
    while stop + 1 < len(n) and eps1[stop] < min(eps1[stop + 1], LAST_EPS1):
        stop += 1
    return slice(start, stop + 1)
