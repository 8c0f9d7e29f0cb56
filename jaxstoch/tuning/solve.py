"""One model of a tuning: its targets' values and slopes, and how far it is from them."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.constants import PBH_GROWTH
from ..base.doubts import FATAL, has
from ..base.failures import Status, first_failure
from ..base.precision import Precision
from ..collapse.criterion import Criterion
from ..inflation.background import Background
from ..inflation.background_solver import solve_background
from ..inflation.sources import Source, source_of
from ..inflation.spectrum_doubts import spectrum_doubts
from ..models.base import Model, in_float64


class Target(NamedTuple):
    """How close counts as reached, the mismatch that weighs as 1 against the others, and what it takes."""

    tolerance: float
    weight: float
    logarithmic: bool = True
    needs_peak: bool = False


TARGETS = {
    "f_pbh": Target(1e-3, 2.0, needs_peak=True),
    "mass": Target(1e-3, 1.0, needs_peak=True),
    "n_s": Target(1e-5, 3e-3, logarithmic=False),
    "a_s": Target(1e-4, 0.3),
}


class Trial(NamedTuple):
    """One solve of a tuning.

    Attributes:
        parameters: The free parameters.
        values: log_f_pbh, mass, n_s and a_s; NaN if the solve failed.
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
    depth: float

    @property
    def mismatch(self) -> float:
        """The size of the residual; ∞ for a trial that cannot be used."""
        usable = not self.trial.status and np.isfinite(self.residual).all() and np.isfinite(self.jacobian).all()
        return float(np.linalg.norm(self.residual)) if usable else math.inf


@dataclass(frozen=True)
class Problem:
    """What to tune. `goals` are logarithms where the target is compared so."""

    model: Model
    free: tuple[str, ...]
    goals: dict[str, float]
    criterion: Criterion
    precision: Precision

    @property
    def needs_peak(self) -> bool:
        """Whether a target is about black holes."""
        return any(TARGETS[name].needs_peak for name in self.goals)

    @property
    def start(self) -> np.ndarray:
        """The free parameters of `model`."""
        return np.array([float(self.model.parameters()[name]) for name in self.free])

    def at(self, x: np.ndarray) -> Model:
        """The model with these free parameters."""
        return self.model.replace(**dict(zip(self.free, x.tolist(), strict=True)))

    def solve(self, x: np.ndarray, depth: float = 0.0) -> Point:
        """Solve a model. `depth` is that of the first point; see `_straightened`."""
        model = jax.device_get(in_float64(self.at(x)))
        zero = jax.tree.map(
            lambda leaf: np.zeros(np.shape(leaf), float if leaf.dtype.kind == "f" else jax.dtypes.float0), model
        )
        tangents = []
        for name in self.free:
            bg, d_bg = _background_jvp(model, zero.replace(**{name: np.ones(())}), self.precision)
            values, slopes, status = jax.device_get(self._outputs(bg, d_bg))
            tangents.append(slopes)
        slopes = {name: np.array([each[name] for each in tangents]) for name in values}

        residual, jacobian, reached = [], [], True
        for name, goal in self.goals.items():
            miss, slope, target = values[name] - goal, slopes[name], TARGETS[name]
            reached &= bool(abs(miss) < target.tolerance)
            if name == "f_pbh":
                # −ln β at the target. It is kept fixed, so that closer always means closer in f_PBH.
                depth = depth or max(1 + math.log(PBH_GROWTH) - values["mass"] / 2 - goal, 10.0)
                miss, slope = _straightened(miss, slope, depth)
            residual.append(miss / target.weight)
            jacobian.append(slope / target.weight)
        shown = {
            name: float(np.exp(values[name]) if each.logarithmic else values[name])
            for name, each in TARGETS.items()
            if name != "f_pbh"
        }
        trial = Trial(
            dict(zip(self.free, x.tolist(), strict=True)),
            {"log_f_pbh": float(values["f_pbh"])} | shown,
            Status(int(status)),
        )
        return Point(x, trial, values, slopes, np.array(residual), np.array(jacobian), reached and not status, depth)

    def _outputs(self, bg: Background, d_bg: Background) -> tuple[dict[str, Any], dict[str, Any], Any]:
        """Values, slopes and status. The costly stages are left out where an earlier one has failed."""
        values = {"n_s": bg.n_s, "a_s": np.log(bg.a_s)} | dict.fromkeys(("f_pbh", "mass", "peak"), math.nan)
        slopes, status = values | {"n_s": d_bg.n_s, "a_s": d_bg.a_s / np.asarray(bg.a_s)}, bg.status
        if not status:
            source, d_source, status = _source_jvp(bg, d_bg)
            if not status:
                more, more_slopes, status = _black_holes_jvp(source, d_source, self.criterion)
                values, slopes = values | more, slopes | more_slopes
        return values, slopes, status if self.needs_peak else bg.status


def _straightened(miss: float, slope: np.ndarray, depth: float) -> tuple[float, np.ndarray]:
    """−ln β goes as 1/variance, so its logarithm is nearly linear in the parameters, even at f_PBH = 1e-200."""
    left = max(depth - miss, 0.5)
    return math.log(depth / left) + (miss - depth + left) / left, slope / left


def peak_status(source: Source) -> Array:
    """Why a spectrum's peak is no progress, or OK."""
    log_k, log_power, status = source.samples
    doubts = spectrum_doubts(log_k, log_power, source.background)
    return first_failure((status != 0, status), *((has(doubts, flag), Status[str(flag.name)]) for flag in FATAL))


@partial(jax.jit, static_argnums=2)
def _background_jvp(model: Model, tangent: Model, precision: Precision) -> tuple[Background, Background]:
    return jax.jvp(partial(solve_background, precision=precision), (model,), (tangent,))


@jax.jit
def _source_jvp(bg: Background, tangent: Background) -> tuple[Source, Source, Array]:
    """From here on, one compilation serves every model."""
    source, d_source = jax.jvp(source_of, (bg,), (tangent,))
    return source, d_source, peak_status(source)


@jax.jit
def _black_holes_jvp(source: Source, tangent: Source, criterion: Criterion) -> tuple[dict, dict, Array]:
    def outputs(source: Source) -> tuple[dict[str, Array], Array]:
        pbh = criterion.black_holes(source)
        return {"f_pbh": pbh.log_f_pbh, "mass": jnp.log(pbh.mean_mass), "peak": jnp.log(pbh.peak_power)}, pbh.status

    return jax.jvp(outputs, (source,), (tangent,), has_aux=True)
