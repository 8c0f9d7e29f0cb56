"""Tune a model's parameters to targets."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from ..base.arguments import Default, as_scalar, require_choice, require_count, unless_default
from ..base.choices import GAMMA, THRESHOLD, TUNABLE
from ..base.constants import STANDARD_MODEL_G
from ..base.errors import JaxstochError
from ..base.failures import raise_on_failure, unreported, warn
from ..base.precision import DEFAULT, Precision
from ..base.status import Status
from ..base.summary import Summarised
from ..base.tracing import is_eager
from ..collapse.criteria.delta_n import CAVEAT, Abundance, DeltaN, delta_n_criterion
from ..collapse.criterion import MassFunction
from ..collapse.mass_function import checked_black_holes, criterion_named
from ..inflation.background_solver import background
from ..inflation.reheating import Reheating, as_reheating, reheated, reheating_keywords
from ..inflation.sources import source_of
from ..models.base import PIVOTS, Model, in_float64
from ..observables.waves import HIGHEST, LOWEST, checked_g
from .newton import Search, black_holes_first, helpful_parameters, search_from
from .probes import FAINT, probes_along, started_earlier, way_in
from .solve import LANES, Point, Problem, Trial
from .targets import goals_of

_NOISY = "The target is met to ten times the usual tolerance, as this model's values are no smoother than that."
_THRESHOLD, _GAMMA, _G = map(Default, (THRESHOLD, GAMMA, STANDARD_MODEL_G))


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Summarised):
    """The result of `tune`.

    Attributes:
        model: The tuned model, or the closest one found.
        converged: Whether it meets every target.
        reason: Why the search ended.
        parameters: Its free parameters.
        values: Its log_f_pbh and mass, its n_s and a_s in slow roll, and any other target.
        abundance: Its abundance by the ΔN criterion: with that criterion's defaults, if another was tuned.
        fine_tuning: d ln f_PBH / d ln p for each free parameter p.
        history: Every solve, in order.
        mass_function: Its black holes by the criterion that was tuned.
        probes: The models tried without derivatives, to find a start or mend a step. They are not in `history`.
    """

    model: Model
    converged: bool
    reason: str
    parameters: dict[str, float]
    values: dict[str, float]
    abundance: Abundance
    fine_tuning: dict[str, float]
    history: tuple[Trial, ...]
    mass_function: MassFunction
    probes: int

    _shown = ("converged", "reason", "criterion", "solves", "parameters", "values", "fine_tuning", "doubts")

    def _as_shown(self, name: str) -> Any:
        if name == "values":  # these two are not the ones to compare with Planck
            return {key + " (slow roll)" * (key in ("n_s", "a_s")): value for key, value in self.values.items()}
        return super()._as_shown(name)

    @property
    def solves(self) -> int:
        """How many models were solved, each with its derivatives."""
        return len(self.history)

    @property
    def doubts(self) -> Array:
        """The `Doubt` flags of its black holes."""
        return self.mass_function.doubts

    @property
    def criterion(self) -> str:
        """The criterion that was tuned, in words."""
        return CAVEAT if self.mass_function.criterion == "delta_n" else self.mass_function.criterion


def tune(
    model: Model,
    free: str | Sequence[str],
    targets: Mapping[str, float | tuple[float | None, float | None]],
    *,
    criterion: str = "delta_n",
    reheating: Mapping[str, Any] | str | None = None,
    frequency: float | None = None,
    max_solves: int = 60,
    progress: Callable[[Trial], None] | None = None,
    threshold: float | None = _THRESHOLD,
    gamma: float | None = _GAMMA,
    g: float | None = _G,
    method: str = "grid",
    precision: Precision = DEFAULT,
    **process_keywords: Any,
) -> Tuning:
    """Change the free parameters until the model meets the targets, by damped Gauss–Newton steps.

    The start may trap the field, be too weak to give a peak or inflate too little. A target out of reach gives
    the closest model found, `converged=False`, and a warning with the reason and the parameters that would help.

    The arguments from `threshold` on are the criterion's: those of `abundance`, or for "compaction" those of
    `mass_function`, with its defaults.

    Args:
        model: Where to start.
        free: Fields of the model, or keys of its `params`.
        targets: Values, or ranges (low, high) with None for an open end. "f_pbh" and "mass" (in solar masses);
            "n_s" and "a_s" in slow roll; "cmb_n_s", "cmb_a_s", "running" and "r" of `cmb`; "mu"; "lisa_snr"; and
            "omega_gw", which is h²Ω at `frequency`. A value is met to 0.1%; but n_s to 1e-5, A_s to 0.01%, and
            the running to 2e-6.
        criterion: "delta_n", the paper's; or "compaction", for which "mass" is the mean mass.
        reheating: "instant", or a dict of the keywords of `reheated`. It then places the pivot of every trial.
        frequency: That of the target "omega_gw", in Hz.
        max_solves: The most models to solve with their derivatives.
        progress: Called with each trial.

    Example:
        >>> tuned = js.tune(js.HubbleTailored(), "n2", {"f_pbh": 1.0}, criterion="compaction")
        >>> print(f"{tuned.model.n2:.4f}")
        34.7357
    """
    if not is_eager(in_float64(model)):
        raise JaxstochError(
            "tune steers from Python: call it outside jit, vmap and grad. `abundance` works inside them."
        )
    require_choice("criterion to tune by", criterion, TUNABLE)
    own = {"threshold": threshold, "gamma": gamma, "g": g, "method": None if method == "grid" else method}
    settings = criterion_named(criterion, {name: unless_default(x) for name, x in own.items()} | process_keywords)
    free, goals = _free(model, free), goals_of(targets)
    waves = _frequency(frequency, "omega_gw" in goals), checked_g(unless_default(g))
    lanes = LANES * math.ceil(len(free) / LANES)
    problem = Problem(model, free, goals, settings, precision, _reheating(reheating, free), *waves, lanes)
    if isinstance(settings, DeltaN) and settings.threshold.ndim:
        raise JaxstochError("threshold must be one number to tune by.")
    budget, history = require_count("max_solves", max_solves), []

    def evaluate(problem: Problem, x: np.ndarray, depth: float = 0.0) -> Point:
        history.append((point := problem.solve(x, depth)).trial)
        if progress is not None:
            progress(point.trial)
        return point

    def searched(problem: Problem, start: Point) -> Search:
        if (first := black_holes_first(problem, start)) is not None and (left := budget - len(history)) > 4:
            solve = partial(evaluate, first, depth=start.depth)
            moved = search_from(first, solve, solve(start.x), left // 2).best
            start = min(start, evaluate(problem, moved.x), key=lambda each: each.mismatch)
        return search_from(problem, partial(evaluate, problem, depth=start.depth), start, budget - len(history))

    search = None
    start = evaluate(problem, problem.start)
    if start.mismatch < math.inf:
        search = searched(problem, start)
    # Slopes can also stall: on a ripple of a weak feature, far below the target, or on a plateau above it.
    miss = 0.0
    if search is not None and search.stuck and "f_pbh" in goals:
        miss = search.best.values["f_pbh"] - goals["f_pbh"].aim(search.best.values["f_pbh"])
    if search is None or (miss and len(goals) == 1) or not -1e3 < miss < 1:
        found = (
            way_in(problem, FAINT)
            if search is not None and miss > -1e3
            else _usable_start(problem, start.trial.status, search is None)
        )
        if found is not None and (search is None or len(history) < budget):
            again = evaluate(found, found.start, 0.0 if search is None else start.depth)
            if again.mismatch < math.inf:
                second = searched(found, again)
                if search is None or second.best.mismatch < search.best.mismatch:
                    problem, search = found, second
            elif search is None:
                raise_on_failure(again.trial.status, "Tuning found no start that works.")
                raise JaxstochError("The model has no derivative to tune by, as K or ε₁ jumps. Smooth the jump.")
    assert search is not None

    best, tuned = search.best, problem.at(search.best.x)
    if problem.reheating is not None:
        tuned = reheated(tuned, *problem.reheating[:2], g=problem.reheating.g, precision=precision)
    abundance, mass_function = _results(problem, tuned)
    converged = best.reached or search.noisy
    reason = "Every target is met." if best.reached else _NOISY if converged else _shortfall(problem, search)
    if "phi_start" not in problem.free and (moved := vars(tuned).get("phi_start")) is not vars(model).get("phi_start"):
        reason += f" The start was moved back to phi_start = {moved:.6g}, as the model had too few e-folds."
    if not converged:
        warn(f"The targets were not reached; this is the closest model found. {reason}")
    return Tuning(
        model=tuned,
        converged=converged,
        reason=reason,
        parameters={name: float(tuned.parameters()[name]) for name in free},
        values=best.trial.values,
        abundance=abundance,
        fine_tuning=dict(zip(problem.free, (best.slopes["f_pbh"] * best.x).tolist(), strict=True)),
        history=tuple(history),
        mass_function=mass_function,
        probes=len(problem.probed),
    )


def _free(model: Model, free: str | Sequence[str]) -> tuple[str, ...]:
    names, known = (free,) if isinstance(free, str) else tuple(free), model.parameters()
    if not names or len(set(names)) < len(names):
        raise JaxstochError(f"free must name at least one parameter, each once, from {', '.join(known)}.")
    for name in names:
        require_choice("parameter", name, known)
    return names


def _reheating(reheating: Mapping[str, Any] | str | None, free: tuple[str, ...]) -> Reheating | None:
    if reheating is None:
        return None
    keywords = reheating_keywords(reheating)
    if placed := PIVOTS.intersection(free):
        raise JaxstochError(f"Reheating places the pivot, so {placed.pop()} cannot be free. Leave one of them out.")
    return as_reheating(**keywords)


def _frequency(frequency: float | None, wanted: bool) -> np.float64:
    if wanted != (frequency is not None):
        raise JaxstochError("The target omega_gw and a frequency go together: give both.", settings=("frequency",))
    value = 1.0 if frequency is None else float(as_scalar("frequency", frequency))
    if not LOWEST <= value <= HIGHEST:
        raise JaxstochError(f"frequency must lie from {LOWEST:g} to {HIGHEST:g} Hz; got {value:g}.")
    return np.float64(value)


def _usable_start(problem: Problem, status: Status, required: bool) -> Problem | None:
    """A start from which slopes lead on. If one is required, raise for lack of it."""
    found = way_in(problem)
    if found is None and status == Status.TOO_FEW_EFOLDS and (longer := started_earlier(problem)):
        found = way_in(longer)
    if found is None and required:
        others = (name for name in problem.model.parameters() if name not in problem.free)
        helpful = list(itertools.islice((name for name in others if probes_along(problem, name)[-1].side == 0), 3))
        raise_on_failure(status or Status.NO_PEAK, f"{_alone(problem)} mend that. {_advice(helpful)}")
    return found


def _alone(problem: Problem) -> str:
    return f"{', '.join(problem.free)} alone cannot"


def _advice(helpful: list[str]) -> str:
    if not helpful:
        return "No other single parameter would help: change the model, or ask for less."
    return f"It would help to free {' or '.join(helpful)} too."


def _shortfall(problem: Problem, search: Search) -> str:
    if not search.stuck:
        wall = f" The last obstacle: {search.obstacle.message}" if search.obstacle else ""
        return f"The allowed solves ran out: raise max_solves, or go on from this model.{wall}"
    wall = f" A step further: {search.obstacle.message}" if search.obstacle else ""
    advice = _advice(helpful_parameters(problem, search))
    return f"No change of the free parameters comes closer: {_alone(problem)} do it. {advice}{wall}"


def _results(problem: Problem, model: Model) -> tuple[Abundance, MassFunction]:
    """The tuned model's black holes, outside jit so that they give their warnings; NaN if it makes none."""
    criterion, source = problem.criterion, source_of(background(model, problem.precision))
    by_delta_n = criterion if isinstance(criterion, DeltaN) else delta_n_criterion()
    with unreported():
        abundance = by_delta_n.abundance(source, by_delta_n.process(source))
        if not problem.needs_peak:
            return abundance, criterion.black_holes(source)
    return abundance, checked_black_holes(criterion, source)
