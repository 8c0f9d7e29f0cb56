"""One model of a tuning: its targets' values and slopes, and how far it is from them."""

import math
import operator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.constants import PBH_GROWTH
from ..base.status import Status
from ..boundary.devices import in_threads
from ..collapse.criterion import Criterion
from ..inflation.reheating import Reheating, unplaced
from ..inflation.sources import source_of
from ..models.base import Model, in_float64
from ..numerics.precision import Precision
from . import slopes as parts
from .targets import TARGETS, Goal

_WIDTH = 4  # derivatives come in multiples of this, so that another choice of free parameters compiles nothing
_LEAST_DEPTH, _SHALLOWEST = 10.0, 0.5  # of −ln β: at a target, and where its logarithm is continued in a straight line
_NOISE = 10.0  # tolerances by which a model whose values are rough may miss its targets


class Trial(NamedTuple):
    """One solve of a tuning.

    Attributes:
        parameters: The free parameters.
        values: log_f_pbh, mass, n_s, a_s and any other target; NaN if the solve failed.
        status: Why it failed, or `Status.OK`. A peak that is missing, misplaced or not perturbative is a failure.
    """

    parameters: dict[str, float]
    values: dict[str, float]
    status: Status


class Point(NamedTuple):
    """A trial with its derivatives. `values` and `slopes` are of each target's logarithm, where it is compared so."""

    x: np.ndarray
    trial: Trial
    values: dict[str, float]
    slopes: dict[str, np.ndarray]
    residual: np.ndarray
    jacobian: np.ndarray
    reached: bool
    nearly: bool  # within `_NOISE` tolerances
    depth: float

    @property
    def mismatch(self) -> float:
        """The size of the residual; ∞ for a trial that cannot be used."""
        usable = not self.trial.status and np.isfinite(self.residual).all() and np.isfinite(self.jacobian).all()
        return float(np.linalg.norm(self.residual)) if usable else math.inf


@dataclass(frozen=True)
class Problem:
    """What to tune. `frequency` and `g` are those of the waves."""

    model: Model
    free: tuple[str, ...]
    goals: dict[str, Goal]
    criterion: Criterion
    precision: Precision
    reheating: Reheating | None
    frequency: Any
    g: Any
    probed: list[Model] = field(default_factory=list)  # an item for each probe, of this problem and its copies

    def needs(self, part: str) -> bool:
        """Whether some target comes from this part of a solve."""
        return any(goal.target.needs == part for goal in self.goals.values())

    @property
    def start(self) -> np.ndarray:
        """The free parameters of `model`."""
        return np.array([float(self.model.parameters()[name]) for name in self.free])

    def at(self, x: np.ndarray) -> Model:
        """The model with these free parameters."""
        return self.model.replace(**dict(zip(self.free, x.tolist(), strict=True)))

    def solve(self, x: np.ndarray, depth: float = 0.0) -> Point:
        """Solve a model. `depth` is that of the first point; see `_straightened`."""
        values, slopes, status = self._figures(self.at(x) if self.reheating is None else unplaced(self.at(x)))
        rows, reached, nearly = [], not status, not status
        for name, goal in self.goals.items():
            miss = values[name] - (aim := goal.aim(values[name]))
            reached &= goal.met_by(values[name])
            nearly &= bool(abs(miss) < _NOISE * goal.tolerance)
            slope = slopes[name] * (miss != 0 or goal.low == goal.high)  # inside a range, any step will do
            if name == "f_pbh":
                # −ln β at the target. It is kept fixed, so that closer always means closer in f_PBH.
                depth = depth or max(1 + math.log(PBH_GROWTH) - values["mass"] / 2 - aim, _LEAST_DEPTH)
                miss, slope = _straightened(miss, slope, depth)
            rows.append(np.append(miss, slope) / goal.target.weight)
        names = [name for name in ("mass", "n_s", "a_s", *self.goals) if name != "f_pbh"]
        logarithmic = {name for name, target in TARGETS.items() if target.logarithmic}
        shown = {name: float(np.exp(values[name]) if name in logarithmic else values[name]) for name in names}
        parameters = dict(zip(self.free, x.tolist(), strict=True))
        trial = Trial(parameters, {"log_f_pbh": float(values["f_pbh"])} | shown, Status(status))
        return Point(x, trial, values, slopes, np.array(rows)[:, 0], np.array(rows)[:, 1:], reached, nearly, depth)

    def _figures(self, model: Model) -> tuple[dict[str, Any], dict[str, Any], int]:
        """Values, slopes and status. The costly parts are left out where an earlier one has failed."""
        model, count = jax.device_get(in_float64(model)), len(self.free)
        width = _WIDTH * math.ceil(count / _WIDTH)
        seeds = jax.tree.map(lambda leaf: np.zeros((width, *leaf.shape)), parts.real_parts(model))
        seeds = seeds.replace(**dict(zip(self.free, np.eye(width), strict=False)))
        bg, d_bg = parts.with_slopes(parts.placed_background, (self.precision,), model, seeds, self.reheating)
        values: dict[str, Any] = dict.fromkeys((*TARGETS, *self.goals, "peak"), math.nan)
        slopes: dict[str, Any] = dict.fromkeys(values, np.full(count, math.nan))
        if bg.status:
            return values, slopes, int(bg.status)
        values |= {"n_s": float(bg.n_s), "a_s": math.log(bg.a_s)}
        slopes |= {"n_s": np.asarray(d_bg.n_s)[:count], "a_s": np.asarray(d_bg.a_s)[:count] / float(bg.a_s)}

        def add(function: Any, *arguments: Any) -> int:
            (more, status), (more_slopes, _) = jax.device_get(parts.with_hot_slopes(function, (), *arguments))
            values.update(more)
            slopes.update({name: slope[:count] for name, slope in more_slopes.items()})
            return int(status)

        def of_the_spectrum() -> int:
            source, d_source = parts.with_hot_slopes(source_of, (), bg, d_bg)
            peak = int(parts.peak_status(source))
            peak = peak or add(parts.black_hole_figures, source, d_source, self.criterion.traceable(source))
            if peak and (self.needs("black holes") or (self.needs("signals") and peak == Status.NOT_PERTURBATIVE)):
                return peak
            return self.needs("signals") and add(parts.signal_figures, source, d_source, self.frequency, self.g)

        jobs = of_the_spectrum, lambda: self.needs("cmb") and add(parts.cmb_figures, bg, d_bg)
        status = int(next(filter(None, in_threads(operator.call, jobs)), 0))
        for name, goal in self.goals.items():
            if goal.target.function is not None and not status:
                value, slope = jax.device_get(parts.own_figure(name, goal.target.function, bg, d_bg))
                values[name], slopes[name] = float(value), slope[:count]
        return values, slopes, status


def _straightened(miss: float, slope: np.ndarray, depth: float) -> tuple[float, np.ndarray]:
    """−ln β goes as 1/variance, so its logarithm is nearly linear in the parameters, even at f_PBH = 1e-200."""
    left = max(depth - miss, _SHALLOWEST)
    return math.log(depth / left) + (miss - depth + left) / left, slope / left
