"""Whether a table pins its results down, found by solving other curves that fit it as well."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..base.errors import JaxstochError
from ..base.status import Status
from ..boundary.reporting import unreported, warn
from ..inflation.background_solver import background
from ..inflation.power_spectrum import spectrum
from ..models.base import Model
from ..models.potential import Potential
from ..models.table import Curve
from ..numerics.spline import Spline

_RESULTS = ("ln of the peak P_R", "n_s", "the number of e-folds")
_TOLERANCES = np.array([0.01, 0.002, 0.1])
_HALF_SLACK = 2.0  # half the rows give twice the error at a kink, and some 60 times on a smooth curve
_TUNING = 1e-8  # a relative change of V that can trap the field in a tuned model
_UNRELIABLE = "The table is too coarse or too rounded to fix these results; write more rows and digits."


def _solved(model: Any, with_peak: bool) -> np.ndarray | Status:
    """The `_RESULTS`, or why there are none."""
    with unreported():  # the user's own solve does that
        bg = background(model)
        if bg.status:
            return Status(int(bg.status))
        try:
            peak = float(spectrum(bg).peak_power) if with_peak else 1.0
        except JaxstochError:  # too short to hold a mode
            peak = 1.0
    return np.array([np.log(peak), float(bg.n_s), float(bg.n_end) - float(bg.n_start)])


def duration(model: Potential) -> float | Status:
    """The e-folds from the start to the end, wherever the pivot is; or why there is no end."""
    result = _solved(model.replace(n_cmb=1e-3), with_peak=False)
    return result if isinstance(result, Status) else float(result[2])


def checked(model: Any, curve: Curve, source: str) -> Model:
    """The model; with a warning and a note if its table is too coarse or too rounded."""
    own = _solved(model, with_peak=True)

    def change(splines: Iterable[Spline], slack: float) -> str:
        others = [_solved(model.replace(params=spline), with_peak=True) for spline in splines]
        if len({isinstance(result, Status) for result in (own, *others)}) > 1:
            return "decides whether the model can be solved at all"
        if isinstance(own, Status):
            return ""
        gaps = np.abs(np.array(others) - own).max(axis=0)
        over = np.flatnonzero(~(gaps <= slack * _TOLERANCES))
        return f"changes {_RESULTS[over[0]]} by {gaps[over[0]]:.2g}" if len(over) else ""

    if effect := change(curve.lookalikes(), 1):
        problem = (
            f"is too rounded, noisy or coarse for its answer: moving the curve within the scatter of "
            f"its rows (about {np.median(curve.noise):.0e}, relative) {effect}"
        )
    elif effect := change(halves := list(curve.halves()), _HALF_SLACK):
        problem = f"may be too coarse for its answer: using every other row {effect}"
    elif own is Status.TRAPPED and (blur := _blur(curve, halves)) > _TUNING:
        problem = f"fixes V only to about {blur:.0e}, so it may be its coarseness or rounding that traps the field"
    else:
        return model
    warn(f"{source} {problem}. Write it with 16 digits, and with more rows across any feature.")
    return dataclasses.replace(model, notes=(*model.notes, _UNRELIABLE))


def _blur(curve: Curve, halves: list[Spline]) -> float:
    """The relative uncertainty of V where it is flat enough for inflation."""
    flat = np.abs(np.gradient(curve.y, curve.x)) < 0.5
    gap = np.abs(np.asarray(halves[0](curve.x[flat]) - halves[1](curve.x[flat])))
    return float(np.maximum(gap, curve.noise[flat]).max(initial=0))
