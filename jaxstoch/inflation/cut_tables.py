"""What a table of P_R leaves out. Results take no power outside its rows, and this says when that matters."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .sources import Samples, Source

_FITTED = 0.3  # e-folds at an end, of at least three rows, that give its slope and curvature
_RISE = 1.5  # e-folds for which a rising end goes on rising
_GONE = 60.0  # ln P_R falls no further than this
_ADDED = np.expm1(np.linspace(0, 5, 65)[1:]) / math.expm1(5)  # where rows are added, closest beside the table's end
REMEDY = "That is only a guess at the missing power: extend the table until P_R has fallen, or reached its plateau."


def continuations(source: Source, efolds: float, faint: float) -> Iterator[tuple[str, Source]]:
    """For a review: each end of a table in words, and the table continued from there for so many e-folds.

    A model has no such ends. An end is left out if P_R stays below `faint` beyond it.
    """
    if source.background is not None:
        return
    beyond = efolds * _ADDED
    for verb, side in (("starts", -1), ("stops", 1)):
        # The rows are turned so that this end comes last.
        log_k = np.asarray(source.samples.log_k)[::side]
        log_power = np.asarray(source.samples.log_power)[::side]
        added = _extrapolated(side * (log_k - log_k[-1]), log_power, beyond)
        if added.max() > math.log(faint):
            words = (
                f"The table of P_R is cut: it {verb} at k = {math.exp(log_k[-1]):.3g} /Mpc, where P_R is "
                f"{math.exp(log_power[-1] - log_power.max()):.2g} of its highest value, and is taken to have no power "
                "beyond. If P_R went on as it does there,"
            )
            longer_k = np.append(log_k, log_k[-1] + side * beyond)[::side]
            longer_power = np.append(log_power, added)[::side]
            yield words, replace(source, samples=Samples(longer_k, longer_power, source.samples.status))  # type: ignore[arg-type]


def _extrapolated(x: np.ndarray, log_power: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    """ln P_R past its last row, which is at x = 0: along its parabola, or straight on where it bends upwards."""
    rows = max(int(np.count_nonzero(x > -_FITTED)), 3)
    curvature, slope, _ = np.polyfit(x[-rows:], log_power[-rows:], 2)
    if curvature > 0:
        curvature = 0.0
        slope = (log_power[-1] - log_power[-2]) / -x[-2]
    change = slope * beyond + curvature * beyond**2
    highest = max(change[beyond < _RISE].max(), 0.0)
    return log_power[-1] + np.clip(change, -_GONE, highest)
