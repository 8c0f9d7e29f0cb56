"""Tune a model's parameters to targets, by damped Gauss–Newton steps with exact derivatives."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.arguments import as_scalar, require_choice, require_count
from ..base.constants import STANDARD_MODEL_G
from ..base.failures import JaxstochError, Status, raise_on_failure, warn
from ..base.precision import DEFAULT, Precision
from ..base.summary import Summarised
from ..base.tracing import is_eager
from ..collapse.delta_n import GAMMA, THRESHOLD, Abundance, DeltaN, abundance_of, delta_n_criterion
from ..inflation.background import Background
from ..inflation.background_solver import background, solve_background
from ..models.base import Model, in_float64
from ..stochastic.process import ProcessOptions, build_process, process_options

# For each target: how close counts as reached, and the mismatch that weighs as 1 against the others.
# All but n_s are compared by their logarithms.
_TOLERANCE = {"f_pbh": 1e-3, "mass": 1e-3, "n_s": 1e-5, "a_s": 1e-4}
_WEIGHT = {"f_pbh": 2.0, "mass": 1.0, "n_s": 3e-3, "a_s": 0.3}
TARGETS = tuple(_TOLERANCE)
_LONGEST = 0.5  # no step changes a parameter by more than this share of its size
_SHORTEST = 1e-4  # give up once only this share of Newton's step is trusted


class Trial(NamedTuple):
    """One solve of a tuning.

    Attributes:
        parameters: The free parameters.
        values: log_f_pbh, mass, n_s and a_s; NaN if the solve failed.
        status: Why it failed, or `Status.OK`.
    """

    parameters: dict[str, float]
    values: dict[str, float]
    status: Status


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Summarised):
    """The result of `tune`.

    Attributes:
        model: The tuned model, or the closest one found.
        converged: Whether it meets every target.
        reason: Why the search ended.
        parameters: Its free parameters.
        values: Its log_f_pbh, mass, n_s and a_s.
        abundance: Its abundance.
        fine_tuning: d ln f_PBH / d ln p for each free parameter p.
        history: Every solve, in order.
    """

    model: Model
    converged: bool
    reason: str
    parameters: dict[str, float]
    values: dict[str, float]
    abundance: Abundance
    fine_tuning: dict[str, float]
    history: tuple[Trial, ...]

    _shown = ("converged", "reason", "solves", "parameters", "values", "fine_tuning")

    @property
    def solves(self) -> int:
        """How many models were solved, each with its derivatives."""
        return len(self.history)


class _Point(NamedTuple):
    x: np.ndarray
    trial: Trial
    abundance: Abundance
    residual: np.ndarray
    jacobian: np.ndarray
    slopes: np.ndarray  # of ln f_PBH
    reached: bool
    depth: float

    @property
    def mismatch(self) -> float:
        usable = np.isfinite(self.residual).all() and np.isfinite(self.jacobian).all()
        return float(np.linalg.norm(self.residual)) if usable else math.inf


@partial(jax.jit, static_argnums=2)
def _background_jvp(model: Model, tangent: Model, precision: Precision) -> tuple[Background, Background]:
    return jax.jvp(partial(solve_background, precision=precision), (model,), (tangent,))


class _Outputs(NamedTuple):
    """What the targets are compared with: the logarithm of each, but for n_s."""

    f_pbh: Array
    mass: Array
    n_s: Array
    a_s: Array
    beta: Array


class _Solved(NamedTuple):
    values: _Outputs
    slopes: _Outputs
    abundance: Abundance
    background_status: Array


class _Settings(NamedTuple):
    precision: Precision
    options: ProcessOptions
    criterion: DeltaN


@jax.jit
def _abundance_jvp(bg: Background, tangent: Background, options: ProcessOptions, criterion: DeltaN) -> _Solved:
    """One compilation serves every model."""

    def outputs(bg: Background) -> tuple[_Outputs, Abundance]:
        pbh = abundance_of(build_process(bg, options), criterion)
        return _Outputs(pbh.log_f_pbh, jnp.log(pbh.mass), bg.n_s, jnp.log(bg.a_s), pbh.log_beta), pbh

    values, slopes, pbh = jax.jvp(outputs, (bg,), (tangent,), has_aux=True)
    return _Solved(values, slopes, pbh, bg.status)


def _solve(model: Model, tangent: Model, settings: _Settings) -> _Solved:
    return _abundance_jvp(*_background_jvp(model, tangent, settings.precision), settings.options, settings.criterion)


def _evaluate(
    model: Model, free: Sequence[str], goals: dict[str, float], settings: _Settings, depth: float, x: np.ndarray
) -> _Point:
    parameters = dict(zip(free, x.tolist(), strict=True))
    model = jax.device_get(in_float64(model.replace(**parameters)))
    zero = jax.tree.map(
        lambda leaf: np.zeros(np.shape(leaf), float if leaf.dtype.kind == "f" else jax.dtypes.float0), model
    )
    solved = jax.device_get([_solve(model, zero.replace(**{name: np.ones(())}), settings) for name in free])
    values, pbh = solved[0].values, solved[0].abundance
    slopes = jax.tree.map(lambda *x: np.stack(x), *(each.slopes for each in solved))

    residual, jacobian, reached = [], [], True
    for name, goal in goals.items():
        miss, slope = getattr(values, name) - goal, getattr(slopes, name)
        reached &= bool(abs(miss) < _TOLERANCE[name])
        if name == "f_pbh":
            # −ln β goes as 1/variance, so its logarithm is nearly linear in the parameters, even at 1e-200.
            # `depth` is −ln β at the target. It is kept fixed, so that closer always means closer in f_PBH.
            depth = depth or max(1 - values.beta + miss, 10.0)
            left = max(depth - miss, 0.5)
            miss, slope = math.log(depth / left) + (miss - depth + left) / left, slope / left
        residual.append(miss / _WEIGHT[name])
        jacobian.append(slope / _WEIGHT[name])
    shown = {"log_f_pbh": values.f_pbh, "mass": np.exp(values.mass), "n_s": values.n_s, "a_s": np.exp(values.a_s)}
    status = Status(int(pbh.status if {"f_pbh", "mass"} & set(goals) else solved[0].background_status))
    trial = Trial(parameters, {name: float(value) for name, value in shown.items()}, status)
    return _Point(x, trial, pbh, np.array(residual), np.array(jacobian), slopes.f_pbh, reached, depth)


def _newton_step(point: _Point, size: np.ndarray) -> np.ndarray:
    """The least-squares step, with each parameter measured by its effect: their scales may differ wildly."""
    unit = size / np.maximum(np.linalg.norm(point.jacobian, axis=0) * size, 1.0)
    step = -unit * np.linalg.lstsq(point.jacobian * unit, point.residual, rcond=1e-7)[0]
    return step / max(1.0, np.abs(step / size).max() / _LONGEST)


def _search(evaluate: Callable[[np.ndarray], _Point], best: _Point, budget: int) -> tuple[_Point, str]:
    """Returns the closest point, and why it stopped short, if it did."""
    start_size = np.where(best.x == 0, 1.0, 1e-3 * np.abs(best.x))
    trust, obstacle = 1.0, Status.OK
    while not best.reached:
        step = _newton_step(best, np.maximum(np.abs(best.x), start_size))
        promised = best.mismatch - np.linalg.norm(best.residual + best.jacobian @ step)
        if not promised > 1e-6 * best.mismatch or trust < _SHORTEST:
            wall = f" A step further: {obstacle.message}" if obstacle and trust < _SHORTEST else ""
            return best, f"No change of the free parameters comes closer: free others, or ask for less.{wall}"
        if budget <= 0:
            wall = f" The last obstacle: {obstacle.message}" if obstacle else ""
            return best, f"The allowed solves ran out: raise max_solves, or go on from this model.{wall}"
        point, budget = evaluate(best.x + trust * step), budget - 1
        obstacle = point.trial.status or obstacle
        if best.mismatch <= point.mismatch < math.inf and len(point.residual) > 1 and budget > 0:
            # Tuned models lie in a narrow, curved valley. A step along it leaves it, and the next returns.
            point, budget = (
                evaluate(point.x + trust * _newton_step(point, np.maximum(np.abs(point.x), start_size))),
                budget - 1,
            )
        if point.mismatch < best.mismatch:
            best, trust = point, min(1.0, 2 * trust)
        else:
            trust /= 3
    return best, ""


def _goals(targets: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(targets, Mapping) or not targets:
        raise JaxstochError('targets must name at least one value, as in {"f_pbh": 1.0}.')
    goals = {}
    for name, target in targets.items():
        require_choice("target", name, TARGETS)
        if (value := float(as_scalar(f"The target {name}", target))) <= 0:
            raise JaxstochError(f"The target {name} must be positive; got {value}.")
        goals[name] = value if name == "n_s" else math.log(value)
    return goals


def tune(
    model: Model,
    free: str | Sequence[str],
    targets: Mapping[str, float],
    *,
    max_solves: int = 60,
    progress: Callable[[Trial], None] | None = None,
    threshold: float = THRESHOLD,
    gamma: float = GAMMA,
    g: float = STANDARD_MODEL_G,
    method: str = "grid",
    precision: Precision = DEFAULT,
    **process_keywords: Any,
) -> Tuning:
    """Change the free parameters until the model meets the targets.

    A target out of reach gives the closest model found, `converged=False`, the reason and a warning. The
    arguments from `threshold` on are those of `abundance`.

    Args:
        model: Where to start. It must itself be valid.
        free: Fields of the model, or keys of its `params`.
        targets: Any of "f_pbh" and "mass" (in solar masses), each met to 0.1%; "n_s", to 1e-5; "a_s", to 0.01%.
        max_solves: The most models to solve.
        progress: Called with each trial.
    """
    if not is_eager(in_float64(model)):
        raise JaxstochError(
            "tune steers from Python: call it outside jit, vmap and grad. `abundance` works inside them."
        )
    free, goals, known = [free] if isinstance(free, str) else list(free), _goals(targets), model.parameters()
    if not free or len(set(free)) < len(free):
        raise JaxstochError(f"free must name at least one parameter, each once, from {', '.join(known)}.")
    for name in free:
        require_choice("parameter", name, known)
    if goals.get("mass", 0) > math.log(1e12):
        raise JaxstochError(
            f"The target mass is in solar masses, and {targets['mass']:g} looks like grams: divide it by 1.988e33."
        )
    settings = _Settings(precision, process_options(**process_keywords), delta_n_criterion(threshold, gamma, g, method))
    history: list[Trial] = []

    def evaluate(depth: float, x: np.ndarray) -> _Point:
        point = _evaluate(model, free, goals, settings, depth, x)
        history.append(point.trial)
        if progress is not None:
            progress(point.trial)
        return point

    budget = require_count("max_solves", max_solves) - 1
    start = evaluate(0.0, np.array([float(known[name]) for name in free]))
    raise_on_failure(start.trial.status, "Tuning must start from a model that works.")
    if start.mismatch == math.inf:
        raise JaxstochError("The model has no derivative to tune by, as V′ jumps on the field's way. Smooth the kink.")
    best, shortfall = _search(partial(evaluate, start.depth), start, budget)
    tuned = model.replace(**best.trial.parameters)
    if not best.abundance.status:  # once more outside jit, where poor convergence gives its warnings
        abundance_of(build_process(background(tuned, precision), settings.options), settings.criterion)
    if shortfall:
        warn(f"The targets were not reached; this is the closest model found. {shortfall}")
    return Tuning(
        model=tuned,
        converged=best.reached,
        reason=shortfall or "Every target is met.",
        parameters=best.trial.parameters,
        values=best.trial.values,
        abundance=jax.device_put(best.abundance),
        fine_tuning=dict(zip(free, (best.slopes * best.x).tolist(), strict=True)),
        history=tuple(history),
    )
