"""Models solved without derivatives, as far as the peak of P_R, to bring that peak to a given height."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jax import Array

from ..base.status import Status
from ..boundary.reporting import unreported
from ..inflation.reheating import unplaced
from ..inflation.sources import source_of
from ..models.base import N_CMB, Model, in_float64
from ..models.potential import Potential
from .slopes import peak_status, placed_background
from .solve import Point, Problem
from .strength import Line, around_a_parameter, scaled, search

_ROUGHLY, _CLOSELY = 1.1, 0.03  # in ln P_R: a factor 3 will do for a start, and 3% for a step
_MOST_STRIDES = 60  # of a start that goes back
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


def _along(problem: Problem, model_at: Callable[[float], Model], line: Line, wanted: float) -> tuple[float, float]:
    """The least |ln P_R − wanted| on a line of models, 0 if it is within reach and ∞ if all fail; and where that is."""

    def excess(t: Array) -> tuple[np.float64, np.int32]:
        status, log_peak = probe(problem, model_at(float(t)))
        return np.float64(log_peak - wanted), np.int32(status)

    t, left = map(float, search(excess, line))
    return (abs(left) if abs(left) > line.tolerance else 0.0), t


def start_along(problem: Problem, name: str, peak: float) -> tuple[float, Model]:
    """The model whose peak comes nearest to this P_R as one parameter changes; and by how much ln P_R misses."""
    origin = float(problem.model.parameters()[name])

    def model_at(t: float) -> Model:
        return problem.model.replace(**{name: float(scaled(origin, t))})

    miss, t = _along(problem, model_at, around_a_parameter(_ROUGHLY), math.log(peak))
    return miss, model_at(t)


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
    here = probe(problem, problem.at(start.x))[1]
    wanted = min(here + slope @ (x - start.x), max(_HIGHEST, here))
    reach = 10 + np.abs(x - start.x).max() / np.abs(across).max()  # as far as the step went
    line = Line(low=-reach, high=reach, first_step=0.5, longest_step=reach, tolerance=_CLOSELY, slope=1.0)
    miss, t = _along(problem, lambda t: problem.at(x + t * across), line, wanted)
    return x if miss else x + t * across


def started_earlier(problem: Problem) -> Problem:
    """The problem with φ_start moved uphill until the pivot has some e-folds before it, if the potential allows."""
    model = in_float64(problem.model)
    if isinstance(model, Potential) and model.velocity is None and "phi_start" not in problem.free:
        model = model.replace(n_cmb=_LEAD + (N_CMB if model.n_cmb is None else model.n_cmb))
        for _ in range(_MOST_STRIDES):
            model = model.replace(phi_start=np.float64(model.phi_start - _STRIDE * model.rate(*model.start())[0]))
            if (status := probe(replace(problem, goals={}), model)[0]) != Status.TOO_FEW_EFOLDS:
                return (
                    problem
                    if status
                    else replace(problem, model=problem.model.replace(phi_start=float(model.phi_start)))
                )
    return problem
