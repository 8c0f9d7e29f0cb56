"""Probes: models solved without derivatives, as far as the peak of P_R, to bring that peak to a given height."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from ..base.status import Status
from ..inflation.sources import source_of
from ..models.base import N_CMB, Model, in_float64
from ..models.potential import Potential
from .slopes import peak_status, placed_background
from .solve import Point, Problem
from .strength import Line, around_a_parameter, scaled, search

_START_TOLERANCE = 1.1  # in ln P_R: a factor 3 will do for a start
_STEP_TOLERANCE = 0.03  # and 3% for a step
_HIGHEST = math.log(0.1)  # no step aims at a higher P_R, as 0.2 is not perturbative
_EXTRA_REACH = 10.0  # in ln P_R: how much further than a step went its peak is looked for
_EFOLDS_BEFORE_PIVOT = 8.0  # that a start which is moved back leaves, for the CMB's largest scales
_STRIDE = 4.0  # e-folds by which it goes back at a time
_MOST_STRIDES = 60  # a potential that gives too few e-folds even 240 earlier is left as it is


class Nearest(NamedTuple):
    """The model of a line whose peak is nearest to the one wanted, and its t.

    `miss` is |ln(peak/wanted)|; but 0 if that is within the line's tolerance, and ∞ if every model fails.
    """

    model: Model
    t: float
    miss: float


def _probe(problem: Problem, model: Model) -> tuple[float, Status]:
    """ln of a model's peak, and its status. It is NaN if the background fails, or if no target needs a peak."""
    problem.probed.append(model)
    bg = placed_background(model, problem.reheating, problem.precision)
    if bg.status or not problem.needs("black holes"):
        return math.nan, Status(int(bg.status))
    source = source_of(bg)
    return float(np.max(np.asarray(source.samples.log_power))), Status(int(peak_status(source)))


def _nearest(problem: Problem, model_at: Callable[[float], Model], line: Line, log_wanted: float) -> Nearest:
    """Search a line of models for this ln of the peak."""

    def excess_at(t: Array) -> tuple[np.float64, np.int32]:
        log_peak, status = _probe(problem, model_at(float(t)))
        return np.float64(log_peak - log_wanted), np.int32(status)

    t, excess = map(float, search(excess_at, line))
    return Nearest(model_at(t), t, miss=abs(excess) if abs(excess) > line.tolerance else 0.0)


def start_along(problem: Problem, name: str, peak: float) -> Nearest:
    """The model whose peak comes nearest to this P_R as one parameter changes."""
    origin = np.float64(problem.model.parameters()[name])

    def model_at(t: float) -> Model:
        return problem.model.replace(**{name: float(scaled(origin, np.float64(t)))})

    return _nearest(problem, model_at, around_a_parameter(_START_TOLERANCE), math.log(peak))


def start_with_peak(problem: Problem, peak: float) -> Problem | None:
    """The problem with one free parameter changed for about this P_R, or the nearest to it; None if all probes fail."""
    starts = []
    for name in problem.free:
        starts.append(start_along(problem, name, peak))
        if starts[-1].miss == 0:
            break
    best = min(starts, key=lambda start: start.miss)
    return replace(problem, model=best.model) if best.miss < math.inf else None


def peak_restored(problem: Problem, start: Point, x: np.ndarray) -> np.ndarray:
    """The point near x whose peak is as the slopes at `start` predict; else x.

    Near the trap, the peak depends on one mix of the parameters some 1e4 times more than on any other. The models
    with one height of it lie on a curved surface, which a straight step leaves at once.
    """
    slope = start.slopes["peak"]
    if x.size < 2 or not problem.needs("black holes") or not np.isfinite(slope).all() or not slope.any():
        return x
    # The steepest ascent of the peak in relative changes of the parameters. A unit step multiplies the peak by e.
    ascent = np.where(start.x == 0, 1.0, start.x**2) * slope
    ascent /= ascent @ slope
    log_peak, _ = _probe(problem, problem.at(start.x))
    log_wanted = min(log_peak + slope @ (x - start.x), max(_HIGHEST, log_peak))
    reach = _EXTRA_REACH + np.abs(x - start.x).max() / np.abs(ascent).max()
    line = Line(low=-reach, high=reach, first_step=0.5, longest_step=reach, tolerance=_STEP_TOLERANCE, slope=1.0)
    nearest = _nearest(problem, lambda t: problem.at(x + t * ascent), line, log_wanted)
    return x + nearest.t * ascent if nearest.miss == 0 else x


def started_earlier(problem: Problem) -> Problem:
    """The problem with φ_start moved uphill until the pivot has some e-folds before it, if the potential allows."""
    model = in_float64(problem.model)
    if not isinstance(model, Potential) or model.velocity is not None or "phi_start" in problem.free:
        return problem
    model = model.replace(n_cmb=_EFOLDS_BEFORE_PIVOT + (N_CMB if model.n_cmb is None else model.n_cmb))
    background_only = replace(problem, goals={})
    for _ in range(_MOST_STRIDES):
        velocity = model.rate(*model.start())[0]
        model = model.replace(phi_start=np.float64(model.phi_start - _STRIDE * velocity))
        status = _probe(background_only, model)[1]
        if status == Status.OK:
            return replace(problem, model=problem.model.replace(phi_start=float(model.phi_start)))
        if status != Status.TOO_FEW_EFOLDS:
            break
    return problem
