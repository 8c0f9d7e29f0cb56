"""From a model that cannot be tuned by its slopes to one that can, by cheap probes along one parameter.

A feature is too weak, about right or too strong, in that order along its strength. Probes go out both ways until
they find another of these than the start, and then bisect.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.failures import unreported
from ..base.status import Status
from ..compiling.stages import stage
from ..inflation.background_solver import solve_background
from ..inflation.reheating import reheated_background
from ..inflation.sources import source_of
from ..models.base import N_CMB, Model, in_float64
from ..models.potential import Potential
from .slopes import peak_status
from .solve import Problem

_PEAK = (3e-3, 3e-2)  # a P_R from which Newton's steps reach any f_PBH of interest
FAINT = (2e-4, 1.5e-3)  # one from which they still do where f_PBH levels off above its target
_OFFSETS = (2e-3, 0.01, 0.05, 0.2, 0.7, 1.6, 3.0, 5.0, 8.0, 12.0)  # in ln of the parameter
_WEAK = (Status.NO_PEAK, Status.TOO_FEW_EFOLDS)
_STRONG = (
    Status.TRAPPED,
    Status.STOPS_ON_FLAT,
    Status.NO_END,
    Status.TOO_MANY_EFOLDS,
    Status.NOT_PERTURBATIVE,
    Status.AFTER_EQUALITY,
    Status.PEAK_OUTSIDE,
)


class Probe(NamedTuple):
    """A parameter's value, why that model cannot be used, its peak, and the range wanted of that."""

    value: float
    status: Status
    peak: float
    wanted: tuple[float, float]

    @property
    def side(self) -> int | None:
        """−1 if too weak, 0 if about right, 1 if too strong; None for a failure that tells neither."""
        if self.status:
            return -1 if self.status in _WEAK else 1 if self.status in _STRONG else None
        return int(self.peak > self.wanted[1]) - int(self.peak < self.wanted[0])


def probe(problem: Problem, model: Model, value: float = math.nan, wanted: tuple[float, float] = _PEAK) -> Probe:
    """Solve a model as far as its peak, without derivatives."""
    problem.probed.append(value)
    with unreported():
        if problem.reheating is None:
            bg = solve_background(model, problem.precision)
        else:
            bg = reheated_background(in_float64(model), problem.reheating, problem.precision)
        if bg.status or not problem.needs_peak:
            return Probe(value, Status(int(bg.status)), wanted[0], wanted)
        source = source_of(bg)
    return Probe(
        value, Status(int(_peak_status(source))), math.exp(np.max(np.asarray(source.samples.log_power))), wanted
    )


_peak_status = stage(peak_status)


def probes_along(problem: Problem, name: str, wanted: tuple[float, float] = _PEAK) -> list[Probe]:
    """Every probe of one parameter. If a model that is about right was found, it is the last."""

    def at(value: float) -> Probe:
        return probe(problem, problem.model.replace(**{name: value}), value, wanted)

    origin = float(problem.model.parameters()[name])
    probes = [start := at(origin)]
    nearest = {1: start, -1: start}
    for offset, sign in itertools.product(_OFFSETS, nearest):
        if probes[-1].side == 0:
            break
        value = origin * math.exp(sign * offset) if origin else sign * 1e-6 * math.expm1(1.2 * offset)
        probes.append(outer := at(value))
        inner, nearest[sign] = nearest[sign], outer
        if outer.side in (0, inner.side):
            continue
        # Past a failure that tells nothing, as where V turns negative, the other side may still come first.
        for _ in range(45):
            probes.append(middle := at((inner.value + outer.value) / 2))
            if middle.side == 0 or (
                None in (inner.side, outer.side) and abs(middle.value - inner.value) < 0.02 * abs(inner.value)
            ):
                break
            if middle.side == inner.side:
                inner = middle
            else:
                outer = middle
    return probes


def way_in(problem: Problem, wanted: tuple[float, float] = _PEAK) -> Problem | None:
    """The problem with a start that works. Failing one that is about right, the one whose peak comes closest."""
    usable = []
    for name in problem.free:
        probes = probes_along(problem, name, wanted)
        usable += [(name, each) for each in probes if not each.status]
        if probes[-1].side == 0:
            break
    if not usable:
        return None
    name, best = min(
        usable, key=lambda pair: (pair[1].side != 0, abs(math.log(pair[1].peak / math.sqrt(wanted[0] * wanted[1]))))
    )
    return replace(problem, model=problem.model.replace(**{name: best.value}))


def started_earlier(problem: Problem) -> Problem | None:
    """The problem with φ_start moved uphill until the pivot has 8 e-folds before it, if the potential allows."""
    model = in_float64(problem.model)
    if not isinstance(model, Potential) or model.velocity is not None or "phi_start" in problem.free:
        return None
    model = model.replace(n_cmb=8 + (N_CMB if model.n_cmb is None else model.n_cmb))
    for _ in range(60):
        phi = float(model.phi_start - 4 * model.rate(*model.start())[0])
        model = model.replace(phi_start=np.float64(phi))
        if (status := probe(replace(problem, goals={}), model).status) != Status.TOO_FEW_EFOLDS:
            return None if status else replace(problem, model=problem.model.replace(phi_start=phi))
    return None
