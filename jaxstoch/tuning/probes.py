"""Models solved without derivatives, as far as the peak of P_R, to bring that peak to a given height.

Along its strength a feature is first too weak, then about right, and then traps the field. Slopes exist only in the
middle, so a search for a sign change does what Newton's steps cannot.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache

import numpy as np

from ..base.failures import unreported
from ..base.status import Status
from ..inflation.reheating import unplaced
from ..inflation.sources import source_of
from ..models.base import N_CMB, Model, in_float64
from ..models.potential import Potential
from .slopes import peak_status, placed_background
from .solve import Point, Problem

_FAILED = 30.0  # stands for ln(P_R/wanted) of a model that fails: it is beyond that of any that does not
_WEAK = (Status.NO_PEAK, Status.TOO_FEW_EFOLDS)
_UNTELLING = (Status.NOT_FINITE, Status.NO_INFLATION, Status.DISCONTINUOUS, Status.BAD_PIVOT, Status.BAD_REHEATING)
_OFFSETS = (2e-3, 0.01, 0.05, 0.2, 0.7, 1.6, 3.0, 5.0, 8.0, 12.0)  # in ln p: from a last digit to a factor 1e5
_ROUGHLY, _CLOSELY = 1.1, 0.03  # in ln P_R: a factor 3 will do for a start, and 3% for a step
_MOST_PROBES = 60  # in one bracket: the trap can lie within 1e-12 of a parameter
_HIGHEST = math.log(0.1)  # no step aims at a higher P_R, as 0.2 is not perturbative
_LEAD, _STRIDE = 8.0, 4.0  # e-folds that a new start leaves before the pivot, and by which it goes back at a time


def probe(problem: Problem, model: Model) -> tuple[Status, float]:
    """A model's status, and ln of its peak; NaN if it fails, or if no target needs a peak."""
    problem.probed.append(model)
    with unreported():
        bg = placed_background(
            model if problem.reheating is None else unplaced(model), problem.reheating, problem.precision
        )
        if bg.status or not problem.needs("black holes"):
            return Status(int(bg.status)), math.nan
        source = source_of(bg)
    return Status(int(peak_status(source))), float(np.max(np.asarray(source.samples.log_power)))


def _along(
    problem: Problem, line: Callable[[float], Model], steps: Iterable[float], wanted: float, within: float
) -> tuple[float, float]:
    """The least |ln P_R − wanted| on a line of models, 0 if it is within reach and ∞ if all fail; and where that is."""
    from scipy.optimize import brentq  # slow to import

    usable = [(math.inf, 0.0)]

    @cache
    def excess(t: float) -> float:
        status, log_peak = probe(problem, line(t))
        if status in _UNTELLING and t:  # the other side may still come before such a failure
            return -math.copysign(_FAILED, excess(0.0))
        if status:
            return -_FAILED if status in _WEAK else _FAILED
        usable.append((abs(miss := log_peak - wanted if abs(log_peak - wanted) > within else 0.0), t))
        return miss

    inner = {True: 0.0, False: 0.0}
    for t in steps:
        if excess(0.0) and min(usable)[0] and excess(t) * excess(inner[t > 0]) < 0:
            brentq(excess, inner[t > 0], t, xtol=1e-14, maxiter=_MOST_PROBES, disp=False)
        inner[t > 0] = t
    return min(usable)


def start_along(problem: Problem, name: str, peak: float) -> tuple[float, Model]:
    """The model whose peak comes nearest to this P_R as one parameter changes; and by how much ln P_R misses."""
    origin = float(problem.model.parameters()[name])

    def line(t: float) -> Model:
        return problem.model.replace(**{name: origin * math.exp(t) if origin else 2e-6 * math.sinh(1.2 * t)})

    miss, t = _along(problem, line, np.outer(_OFFSETS, [1, -1]).ravel(), math.log(peak), _ROUGHLY)
    return miss, line(t)


def with_peak(problem: Problem, peak: float) -> Problem | None:
    """The problem from a start whose peak is about this P_R, or the nearest to it; None if every probe fails."""
    best = math.inf, problem.model
    for name in problem.free:
        best = min(best, start_along(problem, name, peak), key=lambda each: each[0]) if best[0] else best
    return replace(problem, model=best[1]) if best[0] < math.inf else None


def peak_restored(problem: Problem, start: Point, x: np.ndarray) -> np.ndarray:
    """The point near x whose peak is as the slopes at `start` predict; else x.

    Near the trap, the peak depends on one mix of the parameters some 1e4 times more than on any other. The models
    with one height of it lie on a curved surface, which a straight step leaves at once.
    """
    slope = start.slopes["peak"]
    if x.size < 2 or not problem.needs("black holes") or not np.isfinite(slope).all() or not slope.any():
        return x
    across = np.where(start.x == 0, 1.0, start.x**2) * slope
    across /= across @ slope  # a unit step along it multiplies the peak by e
    here, (status, there) = probe(problem, problem.at(start.x))[1], probe(problem, problem.at(x))
    wanted = min(here + slope @ (x - start.x), max(_HIGHEST, here))
    sign = 1 if status in _WEAK or (not status and there < wanted) else -1
    steps = sign * np.geomspace(
        0.5, 10 + np.abs(x - start.x).max() / np.abs(across).max(), 6
    )  # as far as the step went
    miss, t = _along(problem, lambda t: problem.at(x + t * across), steps, wanted, _CLOSELY)
    return x if miss else x + t * across


def started_earlier(problem: Problem) -> Problem:
    """The problem with φ_start moved uphill until the pivot has some e-folds before it, if the potential allows."""
    model = in_float64(problem.model)
    if isinstance(model, Potential) and model.velocity is None and "phi_start" not in problem.free:
        model = model.replace(n_cmb=_LEAD + (N_CMB if model.n_cmb is None else model.n_cmb))
        for _ in range(_MOST_PROBES):
            model = model.replace(phi_start=np.float64(model.phi_start - _STRIDE * model.rate(*model.start())[0]))
            if (status := probe(replace(problem, goals={}), model)[0]) != Status.TOO_FEW_EFOLDS:
                return (
                    problem
                    if status
                    else replace(problem, model=problem.model.replace(phi_start=float(model.phi_start)))
                )
    return problem
