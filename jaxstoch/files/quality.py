"""Whether a table pins its results down, found by solving other curves that fit it as well."""

import dataclasses
from typing import Any

import numpy as np

from ..base.status import Status
from ..boundary.reporting import unreported, warn
from ..inflation.background_solver import solve_background
from ..inflation.power_spectrum import spectrum
from ..models.base import Model
from ..models.potential import Potential
from ..models.table import Curve
from ..numerics.precision import DEFAULT
from ..numerics.spline import Spline

_RESULTS = ("ln of the peak P_R", "n_s", "the number of e-folds")
_TOLERANCES = np.array([0.01, 0.002, 0.1])  # of each of those
_HALF_SLACK = 2.0  # half the rows give twice the error at a kink, and some 60 times on a smooth curve
_TUNING = 1e-8  # a relative change of V that can trap the field in a tuned model
_STEEPEST = 0.5  # |d ln V/dφ| up to which V counts as flat enough for inflation
_UNRELIABLE = "The table is too coarse or too rounded to fix these results; write more rows and digits."


def duration(model: Potential) -> float | Status:
    """The e-folds from the start to the end, wherever the pivot is; or why there is no end."""
    bg = solve_background(model.replace(n_cmb=1e-3), DEFAULT)  # a pivot just before the end fits any duration
    return Status(int(bg.status)) if bg.status else float(bg.n_end) - float(bg.n_start)


def warn_if_unreliable(model: Any, curve: Curve, source: str) -> Model:
    """The model of a table; with a warning and a note if the table is too coarse or too rounded."""
    problem = _problem(model, curve)
    if not problem:
        return model
    warn(f"{source} {problem}. Write it with 16 digits, and with more rows across any feature.")
    return dataclasses.replace(model, notes=(*model.notes, _UNRELIABLE))


def _problem(model: Model, curve: Curve) -> str:
    """What is wrong with the table, as the end of a sentence about it; or ""."""
    own = _results(model)
    if effect := _effect(model, own, curve.within_noise(), _TOLERANCES):
        return (
            f"is too rounded, noisy or coarse for its answer: moving the curve within the scatter of "
            f"its rows (about {np.median(curve.noise):.0e}, relative) {effect}"
        )
    halves = curve.halves()
    if effect := _effect(model, own, halves, _HALF_SLACK * _TOLERANCES):
        return f"may be too coarse for its answer: using every other row {effect}"
    if own is Status.TRAPPED:
        error = _uncertainty_of_v(curve, halves)
        if error > _TUNING:
            return f"fixes V only to about {error:.0e}, so it may be its coarseness or rounding that traps the field"
    return ""


def _results(model: Model) -> np.ndarray | Status:
    """The model's `_RESULTS`, or why there are none."""
    bg = solve_background(model, DEFAULT)
    if bg.status:
        return Status(int(bg.status))
    with unreported():  # the user's own solve does that
        peak = float(spectrum(bg).peak_power)
    log_peak = 0.0 if np.isnan(peak) else np.log(peak)  # NaN if inflation is too short to hold a mode
    return np.array([log_peak, float(bg.n_s), float(bg.n_end) - float(bg.n_start)])


def _effect(model: Model, own: np.ndarray | Status, splines: list[Spline], tolerances: np.ndarray) -> str:
    """In words, the first of its `own` results that these other curves change by more than its tolerance; or ""."""
    others = [_results(model.replace(params=spline)) for spline in splines]
    failed = [isinstance(results, Status) for results in (own, *others)]
    if any(failed):
        return "" if all(failed) else "decides whether the model can be solved at all"
    changes = np.abs(np.array(others) - own).max(axis=0)
    for name, change, tolerance in zip(_RESULTS, changes, tolerances, strict=True):
        if not change <= tolerance:
            return f"changes {name} by {change:.2g}"
    return ""


def _uncertainty_of_v(curve: Curve, halves: list[Spline]) -> float:
    """The largest relative one where V is flat: the rows' noise, or the gap between the curves through half of them."""
    flat = np.abs(np.gradient(curve.y, curve.x)) < _STEEPEST
    even, odd = halves
    gap = np.abs(np.asarray(even(curve.x[flat]) - odd(curve.x[flat])))
    return float(np.maximum(gap, curve.noise[flat]).max(initial=0))
