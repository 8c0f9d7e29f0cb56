"""What a table of P_R leaves out. Results take no power outside its rows, and this says when that matters."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..boundary.reporting import is_reporting
from ..boundary.tracing import is_eager
from .sources import Samples, Source

_FITTED = 0.3  # e-folds at an end, of at least three rows, that give its slope and curvature
_RISE = 1.5  # e-folds for which a rising end goes on rising
_ROWS = 64  # that are added
_GONE = 60.0  # ln P_R falls no further than this
REMEDY = "That is only a guess at the missing power: extend the table until P_R has fallen, or reached its plateau."


def continuations(source: Source, efolds: float, faint: float) -> Iterator[tuple[str, Source]]:
    """Each end of a table in words, and the table continued from there for so many e-folds.

    ln P_R goes on along its parabola in ln k, or straight where it bends upwards. A model has no such ends, nor has
    a table in a trace. An end is left out if P_R stays below `faint` there.
    """
    if source.background is not None or not (is_eager(source) and is_reporting()):
        return
    log_k, log_power = (np.asarray(x) for x in source.samples[:2])
    beyond = efolds * np.expm1(np.linspace(0, 5, _ROWS + 1)[1:]) / math.expm1(5)
    for name, side in (("starts", -1), ("stops", 1)):
        x, y = side * (log_k[::side] - log_k[::side][-1]), log_power[::side]
        rows = max(int(np.count_nonzero(x > -_FITTED)), 3)
        bend, slope, _ = np.polyfit(x[-rows:], y[-rows:], 2)
        if bend > 0:
            bend, slope = 0.0, (y[-1] - y[-2]) / -x[-2]
        change = slope * beyond + bend * beyond**2
        added = y[-1] + np.clip(change, -_GONE, max(change[beyond < _RISE].max(), 0.0))
        if added.max() > math.log(faint):
            end, share = log_k[::side][-1], math.exp(y[-1] - y.max())
            whole: tuple[Any, Any] = np.append(log_k[::side], end + side * beyond)[::side], np.append(y, added)[::side]
            words = (
                f"The table of P_R is cut: it {name} at k = {math.exp(end):.3g} /Mpc, where P_R is {share:.2g} of its "
                "highest value, and is taken to have no power beyond. If P_R went on as it does there,"
            )
            yield words, replace(source, samples=Samples(*whole, source.samples.status))
