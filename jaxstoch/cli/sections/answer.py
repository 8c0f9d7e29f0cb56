"""The lines that lead the report of `run`: one abundance, its error, and the verdict on the model."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...base.doubts import Doubt
from ...base.status import Status
from ...boundary.summary import power_of_ten
from ...collapse.criterion import LogAbundance, MassFunction
from ...collapse.theory_error import USUAL_PEAK, TheoryError, needed_factor
from ...constraints.confrontation import Confrontation, confront
from ...constraints.limits import EVAPORATED_MASS, F_PBH, Bounds
from ..report import Report
from .field import ByField, has_converged, rules_out, trapped_prevail

_TENSION = 3.0  # standard deviations from a measurement of the CMB, from which the verdict names it
_OF_THE_OTHER = " Those about the tail concern the stochastic process, which this answer does not use."
_THRESHOLDS = "higher_threshold", "lower_threshold"


class Answer(NamedTuple):
    """The black holes to quote.

    Attributes:
        result: Their mass function.
        method: How they were counted, in words.
        scalings: Its ln f_PBH against a factor on P_R, as `Criterion.against_power` gives them.
        by_field: What the field equation says, if it was solved. It may be `result`.
        error: What relativity leaves open; None for a convention.
    """

    result: MassFunction
    method: str
    scalings: Mapping[str, LogAbundance]
    by_field: ByField | None
    error: TheoryError | None = None


def answer_section(report: Report, answer: Answer | Status, bounds: Bounds) -> None:
    """It reads the other sections' verdicts from the summary, so it is made last. A status is why there is none."""
    if isinstance(answer, Status):
        texts = {"Answer": f"There is no mass function. {answer.message}", "Verdict": _verdict(report.summary, [], [])}
        return _lead(report, texts, {})
    result, outcome = answer.result, confront(answer.result, bounds)
    ends = _range_of(answer)
    against, passed = _of_black_holes(outcome, float(result.log_f_pbh), ends[0], bounds)
    texts = {"Answer": _abundance(answer, outcome), "Error": _error(answer, outcome, ends)}
    numbers = {name: getattr(result, name) for name in ("criterion", "f_pbh", "log_f_pbh", "mean_mass")}
    numbers["log_f_pbh_range"] = ends
    if result.doubts:
        against, passed = ([f"If that answer holds, {x[0].lower()}{x[1:]}" for x in each] for each in (against, passed))
    trapping = None if answer.by_field is None else answer.by_field.trapping
    if trapping is not None and rules_out(trapping):
        against, passed = ["Trapped patches make so many black holes that they rule the model out.", *against], []
    if answer.by_field is not None and trapping is not None and trapped_prevail(answer.by_field):
        against = against[:1]
        gone = " if none had evaporated," * bool(trapping.mass < EVAPORATED_MASS)
        texts["Answer"] = (
            f"f_PBH = {power_of_ten(float(trapping.log_f_pbh))}{gone} at about {trapping.mass:.2g} M☉, by the field "
            f"equation. A share of {power_of_ten(float(trapping.log_probability))} of all patches stays trapped behind "
            "a hilltop of the potential, and makes them."
        )
        texts["Error"] = "This count has no prefactor, so it is good to an order of magnitude or so."
        numbers = {"criterion": "trapping", "f_pbh": trapping.f_pbh, "log_f_pbh": trapping.log_f_pbh}
        numbers |= {"mean_mass": trapping.mass, "log_f_pbh_range": [math.nan] * 2}
    elif report.warnings:
        by_convention = report.summary.get("mass_function", numbers)
        replaced = result is answer.by_field and result.criterion != by_convention["criterion"]
        texts["Error"] += " Read the warnings below too." + _OF_THE_OTHER * replaced
    _lead(report, texts | {"Verdict": _verdict(report.summary, against, passed)}, numbers)


def _range_of(answer: Answer) -> list[float]:
    """The least and the largest ln f_PBH within the error."""
    if answer.error is not None:
        share = answer.error.relative_error
        if not math.isfinite(share):
            return [math.nan, math.nan]
        return [answer.scalings["factor"](math.exp(sign * share)) for sign in (-1, 1)]
    return [answer.scalings[name](1.0) if name in answer.scalings else math.nan for name in _THRESHOLDS]


def _lead(report: Report, texts: dict[str, str], numbers: dict[str, Any]) -> None:
    report.add(answer=numbers | {"text": texts["Answer"], "error": texts.get("Error"), "verdict": texts["Verdict"]})
    with report.lead():
        for label, text in texts.items():
            report.paragraph(label, text)


def _abundance(answer: Answer, outcome: Confrontation) -> str:
    result, gone = answer.result, "evaporated" in outcome.verdict
    text = (
        f"f_PBH = {power_of_ten(float(result.log_f_pbh))}{' if none had evaporated,' * gone} at a mean mass of "
        f"{result.mean_mass:.4g} M☉ = {result.mean_mass_grams:.4g} g, by {answer.method}."
    )
    return text + f" Their initial fraction is β = {power_of_ten(float(result.log_beta))}." * gone


def _error(answer: Answer, outcome: Confrontation, ends: list[float]) -> str:
    result, parts = answer.result, []
    if doubts := Doubt(int(result.doubts)):
        parts.append(f"Unknown, as the method is in doubt here. {doubts.message}")
    if answer.by_field is not None and not has_converged(answer.by_field):
        parts.append("The field equation has not converged here, so no f_PBH is reliable. P_R itself holds.")
    if answer.error is not None:
        return " ".join([*parts, _of_relativity(answer.error, outcome, ends)])
    convention = "This criterion is a convention, whose bias is not in this error: see the note below."
    if not np.isfinite(ends).all():
        return " ".join(parts) or "This criterion has no estimate of its error. Compare it with the default one."
    low, high = map(power_of_ten, ends)
    parts.append(f"The 5% uncertainty of the collapse threshold{' alone' * bool(parts)} allows {low} to {high}.")
    peak = float(result.peak_power)
    needed, more, less = (needed_factor(answer.scalings[x], USUAL_PEAK / peak) for x in ("factor", *_THRESHOLDS))
    if outcome.verdict != "evaporated" and math.isfinite(needed + more + less):
        parts.append(
            f"The power is known far better: f_PBH = 1 needs a peak P_R of {needed * peak:.3g} "
            f"({more / needed - 1:+.0%}, {less / needed - 1:+.0%}), and this one is {peak:.3g}."
        )
    return " ".join([*parts, convention])


def _of_relativity(error: TheoryError, outcome: Confrontation, ends: list[float]) -> str:
    result: Any = error.mass_function
    if not math.isfinite(error.relative_error):
        return "Its error is not known: the simulation of its patch is undecided, or a non-spherical patch is likelier."
    low, high = map(power_of_ten, ends)
    text = f"The theory leaves the power uncertain by {error.relative_error:.1%}, which allows {low} to {high}."
    if outcome.verdict != "evaporated":
        peak = float(result.peak_power)
        text += f" f_PBH = 1 needs a peak P_R of {error.factor * peak:.3g}, and this one is {peak:.3g}."
    if result.tail == "stochastic":
        text += " The stochastic tail adds up to 5% in power on a smooth model, and 25% or more on a sharp one."
    return text


def _of_black_holes(outcome: Confrontation, log_f: float, lowest: float, bounds: Bounds) -> tuple[list[str], list[str]]:
    """The sentences against them, and the others. `lowest` is the least ln f_PBH within its error."""
    if outcome.excluded_by or outcome.overproduced:
        ratios = [each.ratio for each in outcome.limits if each.bound.counts_for(F_PBH)]
        with np.errstate(divide="ignore"):
            excess = max(np.log(max(ratios, default=0.0)), log_f + np.log1p(-outcome.evaporated))
        marginal = " That is within the error." * bool(excess < log_f - lowest)
        return [f"The black holes are {outcome.verdict}.{marginal}"], []
    first = "have evaporated" if outcome.verdict == "evaporated" else "do not exceed the dark matter"
    if not bounds.on(F_PBH):
        return [], [f"The black holes {first}; to test them against observational limits, give --bounds."]
    if outcome.verdict == "evaporated":
        return [], ["The black holes have evaporated, so limits on f_PBH do not test them."]
    return [], [f"The black holes {first}, and by the limits given they are {outcome.verdict}."]


def _verdict(summary: Mapping[str, Any], against: list[str], passed: list[str]) -> str:
    """What speaks against the model comes first."""
    tests = []  # whether each fails, and what to say
    if cmb := summary.get("cmb"):
        far = cmb["distances"]
        pulls = {"n_s": min(far["planck"]["n_s"], far["act"]["n_s"], key=abs), "A_s": far["planck"]["log_a_s"]}
        pulls["the running"] = far["planck"]["running"]
        misses = [f"{name} is {abs(x):.1f}σ off" for name, x in pulls.items() if abs(x) > _TENSION]
        misses += ["r is above BICEP/Keck's limit"] * (not cmb["r_allowed"])
        fits = f"The CMB is fitted within {_TENSION:g}σ."
        tests.append((bool(misses), f"The CMB is not fitted: {', '.join(misses)}." if misses else fits))
    firas = summary["distortion"]["firas"]
    tests += [(firas == "excluded", f"The distortion μ is {firas} by FIRAS.")] * (firas != "not covered")
    if power := summary.get("power_limits"):
        tests.append((bool(power["excluded_by"]), f"P_R is {power['verdict']}."))
    against = against + [text for fails, text in tests if fails]
    passed = passed + [text for fails, text in tests if not fails]
    return " ".join(against + passed) or "Nothing could be tested."
