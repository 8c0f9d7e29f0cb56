"""Tune a model's parameters to targets."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..base.choices import GAMMA, THRESHOLD
from ..base.constants import STANDARD_MODEL_G
from ..base.doubts import Doubt
from ..base.errors import JaxstochError
from ..base.status import Status
from ..boundary.arguments import Default, as_scalar, public, require_choice, require_count, unless_default
from ..boundary.reporting import raise_on_failure, unreported, warn
from ..boundary.summary import Summarised
from ..boundary.tracing import require_plain_python
from ..collapse.criterion import Criterion, MassFunction
from ..collapse.delta_n import Abundance, DeltaN, delta_n_criterion
from ..collapse.mass_function import checked_black_holes
from ..collapse.options import as_criterion, takes_criterion_options
from ..inflation.background import Background
from ..inflation.background_solver import background
from ..inflation.reheating import as_reheating, reheated, reheating_keywords
from ..inflation.sources import checked_source_of
from ..models.base import PIVOTS, Model, in_float64
from ..numerics.precision import DEFAULT, Precision
from ..observables.waves.induced import HIGHEST, LOWEST, checked_g
from .newton import Search, helpful_parameters, search_from
from .probes import start_along, started_earlier, with_peak
from .solve import Point, Problem, Trial
from .targets import goals_of

# The P_R of new starts. From the first, Newton's steps reach any f_PBH of interest; from the second also where f_PBH
# levels off above its target.
_USUAL_PEAK, _FAINT_PEAK = 1e-2, 5e-4
_NEAR_CMB = math.log(1e8)  # ln of a mass in M☉, whose peak has its dip near the pivot
_NOISY = "The target is met to ten times the usual tolerance, as this model's values are no smoother than that."
_TRAPPED = "But trapped patches may make more black holes than f_PBH counts, and rule the model out: see `trapping`."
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
        criterion: The criterion that was tuned, in words.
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
    criterion: str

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


@public
@takes_criterion_options
def tune(
    model: Model,
    free: str | Sequence[str],
    targets: Mapping[str, float | tuple[float | None, float | None]],
    *,
    criterion: str | Criterion = "delta_n",
    quantities: Mapping[str, Callable[[Background], ArrayLike]] | None = None,
    reheating: Mapping[str, Any] | str | None = None,
    frequency: float | None = None,
    max_solves: int = 60,
    progress: Callable[[Trial], None] | None = None,
    threshold: float | None = _THRESHOLD,
    gamma: float | None = _GAMMA,
    g: float | None = _G,
    method: str = "grid",
    precision: Precision = DEFAULT,
    **options: Any,
) -> Tuning:
    """Change the free parameters until the model meets the targets, by damped Gauss–Newton steps.

    The start may trap the field, be too weak to give a peak or inflate too little. A target out of reach gives
    the closest model found, `converged=False`, and a warning with the reason and the parameters that would help.

    Args:
        model: Where to start.
        free: Fields of the model, or keys of its `params`.
        targets: Values, or ranges (low, high) with None for an open end. "f_pbh" and "mass" (in solar masses);
            "n_s" and "a_s" in slow roll; "cmb_n_s", "cmb_a_s", "running" and "r" of `cmb`; "mu"; "lisa_snr"; and
            "omega_gw", which is h²Ω at `frequency`. A value is met to 0.1%; but n_s to 1e-5, A_s to 0.01%, and
            the running to 2e-6.
        criterion: Any that `mass_function` takes, but for "profiles". "mass" is its mean mass. Where it solves the
            field equation, the tail of the stochastic process first brings the model close.
        quantities: Targets of your own, by name: JAX functions from a `Background` to one number. `targets` gives
            their values, which are met to 1e-5 of their size; a value of 0 is met to 1e-5.
        reheating: "instant", or a dict of the keywords of `reheated`. It then places the pivot of every trial.
        frequency: That of the target "omega_gw", in Hz.
        max_solves: The most models to solve with their derivatives.
        progress: Called with each trial.
        precision: The numerical settings.
        threshold, gamma, g, method: The criterion's, with its own defaults: see `mass_function`.
        **options: Its others.

    Returns:
        A `Tuning`, with the tuned `model` and whether it has `converged`.

    Raises:
        JaxstochError: If an argument is wrong, if no start near the model can be solved, or under `jit` or `grad`.

    Example:
        >>> tuned = js.tune(js.HubbleTailored(), "n2", {"f_pbh": 1.0}, criterion="compaction")
        >>> print(f"{tuned.model.n2:.4f}")
        34.7357
    """
    keywords = {name: unless_default(x) for name, x in {"threshold": threshold, "gamma": gamma, "g": g}.items()}
    keywords |= options
    f_nl = options.get("f_nl")
    require_plain_python("tune", in_float64(model))
    settings = as_criterion(criterion, keywords | {"method": None if method == "grid" else method})
    if settings.sampled or (isinstance(settings, DeltaN) and settings.threshold.ndim):
        raise JaxstochError("Tuning needs a criterion with a gradient, which samples have not, and with one threshold.")
    free, goals = _free(model, free, reheating is not None), goals_of(targets, quantities)
    placing = None if reheating is None else as_reheating(**reheating_keywords(reheating))
    waves = _frequency(frequency, "omega_gw" in goals), checked_g(keywords["g"])
    if f_nl is not None and float(as_scalar("f_nl", f_nl)) and ("omega_gw" in goals or "lisa_snr" in goals):
        warn("The targets omega_gw and lisa_snr are those of Gaussian curvature: f_nl changes only the black holes.")
    budget, history = require_count("max_solves", max_solves), list[Trial]()

    def evaluate(problem: Problem, x: np.ndarray, depth: float = 0.0) -> Point:
        history.append((point := problem.solve(x, depth)).trial)
        if progress is not None:
            progress(point.trial)
        return point

    problem = Problem(model, free, goals, settings, precision, placing, *waves)
    if (cheaper := settings.cheaper()) is not None and problem.needs("black holes") and budget > 2:
        near, search = _searched(replace(problem, criterion=cheaper), evaluate, lambda: budget // 2 - len(history))
        problem = replace(problem, model=near.at(search.best.x))
    problem, search = _searched(problem, evaluate, lambda: budget - len(history))
    best, tuned = search.best, problem.at(search.best.x)
    if placing is not None:
        tuned = reheated(tuned, *placing[:2], g=placing.g, precision=precision)
    source = checked_source_of(background(tuned, precision))
    by_delta_n = settings if isinstance(settings, DeltaN) else delta_n_criterion()
    with unreported():  # a model that is tuned to the CMB alone need make no black holes
        abundance = by_delta_n.abundance(source, by_delta_n.process(source))
        pbh = None if problem.needs("black holes") else settings.black_holes(source)
    pbh, converged = pbh or checked_black_holes(settings, source), best.reached or search.noisy
    reason = "Every target is met." if best.reached else _NOISY if converged else _shortfall(problem, search)
    if "phi_start" not in free and (moved := vars(tuned).get("phi_start")) is not vars(model).get("phi_start"):
        reason += f" The start was moved back to phi_start = {moved:.6g}, as the model had too few e-folds."
    if int(pbh.doubts) & Doubt.TRAPPING:
        reason += f" {_TRAPPED}"
    if not converged:
        warn(f"The targets were not reached; this is the closest model found. {reason}")
    parameters = {name: float(tuned.parameters()[name]) for name in free}
    fine_tuning = dict(zip(free, (best.slopes["f_pbh"] * best.x).tolist(), strict=True))
    found = best.trial.values, abundance, fine_tuning, tuple(history), pbh, len(problem.probed)
    return Tuning(tuned, converged, reason, parameters, *found, settings.caveat or settings.name)


def _searched(given: Problem, evaluate: Callable[..., Point], left: Callable[[], int]) -> tuple[Problem, Search]:
    """The best search from the given start and, while those fail or stall, from starts with other peaks."""
    first, found = evaluate(given, given.start), list[tuple[Problem, Search]]()
    if first.trial.status == Status.TOO_FEW_EFOLDS and with_peak(given, _USUAL_PEAK) is None:
        given = started_earlier(given)
    for peak in (None, _USUAL_PEAK, _FAINT_PEAK):
        if found and not (found[-1][1].stuck and "f_pbh" in given.goals and left() > 0):
            break
        if (problem := given if peak is None else with_peak(given, peak)) is None:
            break
        if peak is not None and (problem.start == first.x).all() and found:
            continue
        start = first if peak is None else evaluate(problem, problem.start, found[0][1].best.depth if found else 0.0)
        if start.mismatch < math.inf:
            start = _moved_off_the_cmb(problem, start, evaluate, left() // 2)
            found.append((problem, search_from(problem, partial(evaluate, problem, depth=start.depth), start, left())))
    if not found:
        others = [name for name in given.model.parameters() if name not in given.free]
        helpful = (
            [name for name in others if not start_along(given, name, _USUAL_PEAK)[0]] if first.trial.status else []
        )
        raise_on_failure(first.trial.status, f"{', '.join(given.free)} alone cannot mend that. {_advice(helpful)}")
        for name, goal in given.goals.items():
            if goal.target.function and not np.isfinite(np.append(first.slopes[name], first.values[name])).all():
                raise JaxstochError(f"The quantity {name}, or its derivative, is not finite for the starting model.")
        raise JaxstochError("The model has no derivative to tune by, as K or ε₁ jumps. Smooth the jump.")
    return min(found, key=lambda each: (each[1].stuck or not each[1].best.nearly, each[1].best.mismatch))


def _moved_off_the_cmb(problem: Problem, start: Point, evaluate: Callable[..., Point], budget: int) -> Point:
    """The start, with a peak on the CMB's scales first moved to its mass: there its dip gives slopes that mislead."""
    cmb = {name: goal for name, goal in problem.goals.items() if goal.target.needs in ("background", "cmb")}
    if not (
        cmb and budget > 2 and "mass" in problem.goals and problem.goals["mass"].high < _NEAR_CMB < start.values["mass"]
    ):
        return start
    opened = replace(
        problem, goals=problem.goals | {name: cmb[name]._replace(low=-math.inf, high=math.inf) for name in cmb}
    )
    solve = partial(evaluate, opened, depth=start.depth)
    moved = search_from(opened, solve, solve(start.x), budget).best
    return min(start, evaluate(problem, moved.x), key=lambda each: each.mismatch)


def _free(model: Model, free: str | Sequence[str], reheats: bool) -> tuple[str, ...]:
    names, known = (free,) if isinstance(free, str) else tuple(free), model.parameters()
    if not names or len(set(names)) < len(names):
        raise JaxstochError(f"free must name at least one parameter, each once, from {', '.join(known)}.")
    for name in names:
        require_choice("parameter", name, known)
        if reheats and name in PIVOTS:
            raise JaxstochError(f"Reheating places the pivot, so {name} cannot be free. Leave one of them out.")
    return names


def _frequency(frequency: float | None, wanted: bool) -> np.float64:
    if wanted != (frequency is not None):
        raise JaxstochError("The target omega_gw and a frequency go together: give both.", settings=("frequency",))
    if not LOWEST <= (value := 1.0 if frequency is None else float(as_scalar("frequency", frequency))) <= HIGHEST:
        raise JaxstochError(f"frequency must lie from {LOWEST:g} to {HIGHEST:g} Hz; got {value:g}.")
    return np.float64(value)


def _advice(helpful: list[str]) -> str:
    if not helpful:
        return "No other single parameter would help: change the model, or ask for less."
    return f"It would help to free {' or '.join(helpful[:3])} too."


def _shortfall(problem: Problem, search: Search) -> str:
    wall = f" The last step that failed: {search.obstacle.message}" if search.obstacle else ""
    if not search.stuck:
        return f"The allowed solves ran out: raise max_solves, or go on from this model.{wall}"
    advice = _advice(helpful_parameters(problem, search.best))
    return (
        f"No change of the free parameters comes closer: {', '.join(problem.free)} alone cannot do it. {advice}{wall}"
    )
