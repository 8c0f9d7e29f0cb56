"""Whether a mass function depends on its resolution, on an arbitrary choice of its map, or on where a table ends.

Each is judged by the change of P_R that would make up for it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..boundary.devices import in_threads
from ..boundary.reporting import warn
from ..boundary.summary import power_of_ten
from ..inflation.cut_tables import REMEDY, continuations
from ..inflation.sources import Source, with_coarse_modes
from .criterion import MassFunction
from .maps.protocol import CurvatureMap

_RESOLVED = 0.005  # how far a second resolution may move the P_R needed
_SETTLED = 0.02  # and how far another window or σ may
_BEYOND = 3.0  # e-folds past a table's end that its black holes can feel
_FAINT = 1e-4  # of the peak: less power than this moves the P_R needed by less than `_RESOLVED`


class Trial(NamedTuple):
    """Another way to the same result."""

    curvature_map: CurvatureMap
    source: Source
    coarse: bool


def check_choices(
    own: CurvatureMap,
    source: Source,
    result: MassFunction,
    log_f: Callable[[Trial], float],
    slope: Callable[[], float],
) -> float:
    """Warn of each that matters, and return the change of ln f_PBH at half the resolution.

    `log_f` solves a trial. `slope` gives d ln f_PBH/d ln P_R, and is called only if something has changed.
    """
    choices = own.alternatives(source)
    longer = dict(continuations(source, _BEYOND, _FAINT * float(result.peak_power)))
    trials = [Trial(own, with_coarse_modes(source), coarse=True)]
    trials += [Trial(each, source, coarse=False) for each in choices.values()]
    trials += [Trial(own, each, coarse=False) for each in longer.values()]
    gap, *others = in_threads(lambda trial: log_f(trial) - float(result.log_f_pbh), trials)
    gaps = dict(zip([*choices, *longer], others, strict=True))
    if all(abs(each) < _RESOLVED for each in (gap, *others)):
        return gap

    steepness = np.fmax(slope(), 1.0)
    if not abs(gap) / steepness < _RESOLVED:
        remedy = "Raise Precision(peak_modes=..., mode_cells=...)"
        if source.background is None:
            remedy = "Give P_R at more k"
        warn(
            f"The mass function is not converged: {_effect(gap / steepness)} at half the resolution. {remedy}, or "
            "raise Precision(k_per_efold=..., radii=...). If you gave a curvature_map, smooth its kinks."
        )
    for choice in choices:
        if not abs(gaps[choice]) / steepness < _SETTLED:
            warn(
                f"The tail depends on an arbitrary choice: {_effect(gaps[choice] / steepness)} if {choice}. That is "
                "because ε₂ is not constant while the peak's modes are coarse-grained. Add it in quadrature to the "
                "error that you quote on the peak of P_R. It is a lower bound: a larger change may move it further."
            )
    for words in longer:
        if abs(gaps[words]) / steepness > _RESOLVED:
            factor = power_of_ten(gaps[words])
            warn(f'{words} f_PBH by the criterion "{result.criterion}" would be {factor} times as large. {REMEDY}')
    return gap


def _effect(change: float) -> str:
    """A relative change of the power needed, in words."""
    if math.isnan(change):
        return "there is no mass function"
    return f"the power needed for this abundance changes by {abs(change):.1%}"
