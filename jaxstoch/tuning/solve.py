"""One model of a tuning: its targets' values and slopes, and how far it is from them."""

import math
import operator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.constants import PBH_GROWTH
from ..base.precision import Precision
from ..base.status import Status
from ..collapse.criterion import Criterion
from ..compiling.devices import in_threads
from ..inflation.reheating import Reheating, unplaced
from ..models.base import Model, in_float64
from .slopes import (
    background_slopes,
    black_hole_slopes,
    cmb_slopes,
    lattice_slopes,
    real_parts,
    source_slopes,
)
from .targets import TARGETS, Goal

LANES = 4  # derivatives come in multiples of this, so that another choice of free parameters compiles nothing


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
    nearly: bool  # within ten times the tolerances
    depth: float

    @property
    def mismatch(self) -> float:
        """The size of the residual; ∞ for a trial that cannot be used."""
        usable = not self.trial.status and np.isfinite(self.residual).all() and np.isfinite(self.jacobian).all()
        return float(np.linalg.norm(self.residual)) if usable else math.inf


@dataclass(frozen=True)
class Problem:
    """What to tune. `frequency` and `g` are those of the waves; `lanes` is the number of derivatives in a pass."""

    model: Model
    free: tuple[str, ...]
    goals: dict[str, Goal]
    criterion: Criterion
    precision: Precision
    reheating: Reheating | None
    frequency: Any
    g: Any
    lanes: int
    probed: list[float] = field(default_factory=list)  # an item for each probe, of this problem and its copies

    def needs(self, stage: str) -> bool:
        """Whether some target comes from this stage."""
        return any(TARGETS[name].stage == stage for name in self.goals)

    @property
    def needs_peak(self) -> bool:
        """Whether a target is about black holes."""
        return self.needs("black holes")

    @property
    def start(self) -> np.ndarray:
        """The free parameters of `model`."""
        return np.array([float(self.model.parameters()[name]) for name in self.free])

    def at(self, x: np.ndarray) -> Model:
        """The model with these free parameters."""
        return self.model.replace(**dict(zip(self.free, x.tolist(), strict=True)))

    def solve(self, x: np.ndarray, depth: float = 0.0) -> Point:
        """Solve a model. `depth` is that of the first point; see `_straightened`."""
        model = jax.device_get(in_float64(self.at(x) if self.reheating is None else unplaced(self.at(x))))
        passes = [self._outputs(model, self.free[i : i + self.lanes]) for i in range(0, x.size, self.lanes)]
        values, _, status = passes[0]
        slopes = {name: np.concatenate([each[1][name] for each in passes])[: x.size] for name in values}

        residual, jacobian, reached = [], [], True
        for name, goal in self.goals.items():
            aim, weight = goal.aim(values[name]), TARGETS[name].weight
            miss, reached = values[name] - aim, reached and goal.met_by(values[name])
            slope = slopes[name] * (miss != 0 or goal.low == goal.high)  # inside a range, any step will do
            if name == "f_pbh":
                # −ln β at the target. It is kept fixed, so that closer always means closer in f_PBH.
                depth = depth or max(1 + math.log(PBH_GROWTH) - values["mass"] / 2 - aim, 10.0)
                miss, slope = _straightened(miss, slope, depth)
            residual.append(miss / weight)
            jacobian.append(slope / weight)
        shown = {
            name: float(np.exp(values[name]) if TARGETS[name].logarithmic else values[name])
            for name in ("mass", "n_s", "a_s", *self.goals)
            if name != "f_pbh"
        }
        trial = Trial(
            dict(zip(self.free, x.tolist(), strict=True)),
            {"log_f_pbh": float(values["f_pbh"])} | shown,
            Status(int(status)),
        )
        nearly = all(
            abs(values[name] - goal.aim(values[name])) < 10 * goal.tolerance for name, goal in self.goals.items()
        )
        met = reached and not status, nearly and not status
        return Point(x, trial, values, slopes, np.array(residual), np.array(jacobian), *met, depth)

    def _outputs(self, model: Model, names: tuple[str, ...]) -> tuple[dict[str, Any], dict[str, Any], Any]:
        """Values, slopes and status. The costly stages are left out where an earlier one has failed."""
        seeds = jax.tree.map(lambda leaf: np.zeros((self.lanes, *leaf.shape)), real_parts(model))
        seeds = seeds.replace(**dict(zip(names, np.eye(self.lanes), strict=False)))
        bg, d_bg = background_slopes(model, seeds, self.reheating, self.precision)
        values: dict[str, Any] = dict.fromkeys((*TARGETS, "peak"), math.nan)
        slopes: dict[str, Any] = dict.fromkeys(values, np.full(self.lanes, math.nan))

        def take(outputs: Any) -> int:
            (more, status), (more_slopes, _) = jax.device_get(outputs)
            values.update(more)
            slopes.update(more_slopes)
            return int(status)

        if bg.status:
            return values, slopes, int(bg.status)
        values |= {"n_s": float(bg.n_s), "a_s": math.log(bg.a_s)}
        slopes |= {"n_s": np.asarray(d_bg.n_s), "a_s": np.asarray(d_bg.a_s) / float(bg.a_s)}

        def from_the_spectrum() -> tuple[Any, Any, int]:
            source, d_source, of_peak = source_slopes(bg, d_bg)
            return source, d_source, int(of_peak) or take(black_hole_slopes(source, d_source, self.criterion))

        def from_the_cmb() -> int:
            return take(cmb_slopes(bg, d_bg)) if self.needs("cmb") else 0

        (source, d_source, peak), of_cmb = in_threads(operator.call, (from_the_spectrum, from_the_cmb))
        status = peak if self.needs_peak or (self.needs("lattice") and peak == Status.NOT_PERTURBATIVE) else 0
        status = status or of_cmb
        if self.needs("lattice"):
            status = status or take(lattice_slopes(source, d_source, self.frequency, self.g))
        return values, slopes, status


def _straightened(miss: float, slope: np.ndarray, depth: float) -> tuple[float, np.ndarray]:
    """−ln β goes as 1/variance, so its logarithm is nearly linear in the parameters, even at f_PBH = 1e-200."""
    left = max(depth - miss, 0.5)
    return math.log(depth / left) + (miss - depth + left) / left, slope / left
