"""The lines that lead the report of `run`: one abundance, its error, and the verdict on the model."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...base.doubts import Doubt
from ...base.status import Status
from ...boundary.summary import power_of_ten
from ...collapse.criterion import LogAbundance, MassFunction
from ...collapse.field.trapping import Trapping
from ...collapse.theory_error import USUAL_PEAK, TheoryError, needed_factor
from ...constraints.confrontation import Confrontation, confront
from ...constraints.limits import EVAPORATED_MASS, F_PBH, Bounds
from ..report import Report, fields_of
from .field import ByField, has_converged, rules_out, trapped_prevail

_TENSION = 3.0  # standard deviations from a measurement of the CMB, from which the verdict names it


class Answer(NamedTuple):
    """The black holes to quote.

    Attributes:
        result: Their mass function.
        method: How they were counted, in words.
        scalings: Functions that give ln f_PBH for a factor on P_R. "factor" is the result's own; a convention may also
            have "higher_threshold" and "lower_threshold".
        by_field: What the field equation says, if it was solved. It may be `result`.
        error: What relativity leaves open; None for a convention.
    """

    result: MassFunction
    method: str
    scalings: Mapping[str, LogAbundance]
    by_field: ByField | None
    error: TheoryError | None = None


class _Range(NamedTuple):
    """The least and the largest ln f_PBH within the error."""

    low: float = math.nan
    high: float = math.nan


class _Finding(NamedTuple):
    """A sentence of the verdict, and whether it speaks against the model."""

    against: bool
    text: str


class _Lead(NamedTuple):
    """The summary's numbers, the texts of the answer and of its error, and what the black holes add to the verdict."""

    numbers: dict[str, Any]
    text: str
    error: str | None
    findings: list[_Finding]


_RULED_OUT_BY_TRAPPING = _Finding(True, "Trapped patches make so many black holes that they rule the model out.")


def answer_section(report: Report, answer: Answer | Status, bounds: Bounds) -> None:
    """Lead the report with the answer, or with the status that says why there is none.

    It reads the other sections' verdicts from the summary, so it is made last.
    """
    if isinstance(answer, Status):
        lead = _Lead({}, f"There is no mass function. {answer.message}", None, [])
    elif answer.by_field is not None and answer.by_field.trapping is not None and trapped_prevail(answer.by_field):
        lead = _lead_by_trapping(answer.by_field.trapping)
    else:
        lead = _lead_by_collapse(report, answer, bounds)

    findings = lead.findings + _findings_on_spectrum(report.summary)
    against = [finding.text for finding in findings if finding.against]
    others = [finding.text for finding in findings if not finding.against]
    verdict = " ".join(against + others) or "Nothing could be tested."

    report.add(answer=lead.numbers | {"text": lead.text, "error": lead.error, "verdict": verdict})
    with report.lead():
        report.paragraph("Answer", lead.text)
        if lead.error is not None:
            report.paragraph("Error", lead.error)
        report.paragraph("Verdict", verdict)


def _lead_by_trapping(trapping: Trapping) -> _Lead:
    """The lead where trapped patches rule the model out and make most of its black holes."""
    numbers = {
        "criterion": "trapping",
        "f_pbh": trapping.f_pbh,
        "log_f_pbh": trapping.log_f_pbh,
        "mean_mass": trapping.mass,
        "log_f_pbh_range": _Range(),
    }
    proviso = " if none had evaporated," if trapping.mass < EVAPORATED_MASS else ""
    text = (
        f"f_PBH = {power_of_ten(float(trapping.log_f_pbh))}{proviso} at about {trapping.mass:.2g} M☉, by the field "
        f"equation. A share of {power_of_ten(float(trapping.log_probability))} of all patches stays trapped behind "
        "a hilltop of the potential, and makes them."
    )
    error = "This count has no prefactor, so it is good to an order of magnitude or so."
    return _Lead(numbers, text, error, [_RULED_OUT_BY_TRAPPING])


def _lead_by_collapse(report: Report, answer: Answer, bounds: Bounds) -> _Lead:
    """The usual lead, from the answer's mass function."""
    result = answer.result
    outcome = confront(result, bounds)
    log_f_range = _log_f_range(answer)
    numbers = fields_of(result, "criterion", "f_pbh", "log_f_pbh", "mean_mass") | {"log_f_pbh_range": log_f_range}
    error = _describe_error(answer, outcome, log_f_range) + _pointer_to_warnings(report, answer)

    finding = _finding_on_black_holes(outcome, float(result.log_f_pbh), log_f_range, bounds)
    if result.doubts:
        finding = finding._replace(text=f"If that answer holds, {finding.text[0].lower()}{finding.text[1:]}")
    findings = [finding]
    trapping = None if answer.by_field is None else answer.by_field.trapping
    if trapping is not None and rules_out(trapping):
        findings = [_RULED_OUT_BY_TRAPPING, finding] if finding.against else [_RULED_OUT_BY_TRAPPING]
    return _Lead(numbers, _describe_abundance(answer, outcome), error, findings)


def _log_f_range(answer: Answer) -> _Range:
    """ln f_PBH at the ends of relativity's error in the power, or a convention's in its threshold; NaN if unknown."""
    scalings = answer.scalings
    if answer.error is None:
        return _Range(
            low=scalings["higher_threshold"](1.0) if "higher_threshold" in scalings else math.nan,
            high=scalings["lower_threshold"](1.0) if "lower_threshold" in scalings else math.nan,
        )
    relative_error = answer.error.relative_error
    if not math.isfinite(relative_error):
        return _Range()
    return _Range(low=scalings["factor"](math.exp(-relative_error)), high=scalings["factor"](math.exp(relative_error)))


def _describe_abundance(answer: Answer, outcome: Confrontation) -> str:
    """f_PBH, the mean mass and the method; and β if black holes have evaporated."""
    result = answer.result
    f_pbh = f"f_PBH = {power_of_ten(float(result.log_f_pbh))}"
    mass = f"at a mean mass of {result.mean_mass:.4g} M☉ = {result.mean_mass_grams:.4g} g, by {answer.method}."
    if "evaporated" not in outcome.verdict:
        return f"{f_pbh} {mass}"
    beta = power_of_ten(float(result.log_beta))
    return f"{f_pbh} if none had evaporated, {mass} Their initial fraction is β = {beta}."


def _describe_error(answer: Answer, outcome: Confrontation, log_f_range: _Range) -> str:
    """The answer's error in words: first any reason not to trust it, and then its size."""
    sentences = []
    doubts = Doubt(int(answer.result.doubts))
    if doubts:
        sentences.append(f"Unknown, as the method is in doubt here. {doubts.message}")
    if answer.by_field is not None and not has_converged(answer.by_field):
        sentences.append("The field equation has not converged here, so no f_PBH is reliable. P_R itself holds.")

    if answer.error is not None:
        sentences.append(_describe_error_of_relativity(answer.error, outcome, log_f_range))
    elif np.isfinite(log_f_range).all():
        sentences.append(_describe_error_of_convention(answer, outcome, log_f_range, in_doubt=bool(sentences)))
    elif not sentences:
        sentences.append("This criterion has no estimate of its error. Compare it with the default one.")
    return " ".join(sentences)


def _describe_error_of_relativity(error: TheoryError, outcome: Confrontation, log_f_range: _Range) -> str:
    """The theory's error in the power, the f_PBH that it allows, and the peak that f_PBH = 1 needs."""
    result: Any = error.mass_function
    if not math.isfinite(error.relative_error):
        return "Its error is not known: the simulation of its patch is undecided, or a non-spherical patch is likelier."
    low, high = map(power_of_ten, log_f_range)
    text = f"The theory leaves the power uncertain by {error.relative_error:.1%}, which allows {low} to {high}."
    if outcome.verdict != "evaporated":
        peak = float(result.peak_power)
        text += f" f_PBH = 1 needs a peak P_R of {error.factor * peak:.3g}, and this one is {peak:.3g}."
    if result.tail == "stochastic":
        text += " The stochastic tail adds up to 5% in power on a smooth model, and 25% or more on a sharp one."
    return text


def _describe_error_of_convention(answer: Answer, outcome: Confrontation, log_f_range: _Range, in_doubt: bool) -> str:
    """The f_PBH that a threshold 5% higher or lower allows, and the peak that f_PBH = 1 needs with each."""
    low, high = map(power_of_ten, log_f_range)
    alone = " alone" if in_doubt else ""
    text = f"The 5% uncertainty of the collapse threshold{alone} allows {low} to {high}."
    peak = float(answer.result.peak_power)
    guess = USUAL_PEAK / peak
    factor = needed_factor(answer.scalings["factor"], guess)
    more = needed_factor(answer.scalings["higher_threshold"], guess)
    less = needed_factor(answer.scalings["lower_threshold"], guess)
    if outcome.verdict != "evaporated" and np.isfinite([factor, more, less]).all():
        text += (
            f" The power is known far better: f_PBH = 1 needs a peak P_R of {factor * peak:.3g} "
            f"({more / factor - 1:+.0%}, {less / factor - 1:+.0%}), and this one is {peak:.3g}."
        )
    return text + " This criterion is a convention, whose bias is not in this error: see the note below."


def _pointer_to_warnings(report: Report, answer: Answer) -> str:
    """What the error's text ends with if there are warnings. Some may be of a tail that the field equation replaced."""
    if not report.warnings:
        return ""
    text = " Read the warnings below too."
    in_summary = report.summary.get("mass_function")
    if answer.result is answer.by_field and in_summary and in_summary["criterion"] != answer.result.criterion:
        text += " Those about the tail concern the stochastic process, which this answer does not use."
    return text


def _finding_on_black_holes(outcome: Confrontation, log_f_pbh: float, log_f_range: _Range, bounds: Bounds) -> _Finding:
    """Whether the dark-matter density or the limits exclude the black holes, and whether only within the error."""
    if outcome.excluded_by or outcome.overproduced:
        within_error = _log_excess(outcome, log_f_pbh) < log_f_pbh - log_f_range.low
        remark = " That is within the error." if within_error else ""
        return _Finding(True, f"The black holes are {outcome.verdict}.{remark}")
    evaporated = outcome.verdict == "evaporated"
    fate = "have evaporated" if evaporated else "do not exceed the dark matter"
    if not bounds.on(F_PBH):
        return _Finding(False, f"The black holes {fate}; to test them against observational limits, give --bounds.")
    if evaporated:
        return _Finding(False, "The black holes have evaporated, so limits on f_PBH do not test them.")
    return _Finding(False, f"The black holes {fate}, and by the limits given they are {outcome.verdict}.")


def _log_excess(outcome: Confrontation, log_f_pbh: float) -> float:
    """ln of the factor by which the black holes exceed the tightest limit, or their survivors the dark matter."""
    ratios = [limit.ratio for limit in outcome.limits if limit.bound.counts_for(F_PBH)]
    with np.errstate(divide="ignore"):
        over_limits = np.log(max(ratios, default=0.0))
        over_dark_matter = log_f_pbh + np.log1p(-outcome.evaporated)
    return max(over_limits, over_dark_matter)


def _findings_on_spectrum(summary: Mapping[str, Any]) -> list[_Finding]:
    """What the CMB, the distortion μ and the limits on P_R say, for those that test this spectrum."""
    findings = []
    if summary.get("cmb"):
        findings.append(_finding_on_cmb(summary["cmb"]))
    firas = summary["distortion"]["firas"]
    if firas != "not covered":
        findings.append(_Finding(firas == "excluded", f"The distortion μ is {firas} by FIRAS."))
    if "power_limits" in summary:
        limits = summary["power_limits"]
        findings.append(_Finding(bool(limits["excluded_by"]), f"P_R is {limits['verdict']}."))
    return findings


def _finding_on_cmb(cmb: Mapping[str, Any]) -> _Finding:
    """Whether the summary's CMB is fitted. n_s may agree with either Planck or ACT."""
    planck = cmb["distances"]["planck"]
    act = cmb["distances"]["act"]
    sigmas = {
        "n_s": min(abs(planck["n_s"]), abs(act["n_s"])),
        "A_s": abs(planck["log_a_s"]),
        "the running": abs(planck["running"]),
    }
    misses = [f"{name} is {sigma:.1f}σ off" for name, sigma in sigmas.items() if sigma > _TENSION]
    if not cmb["r_allowed"]:
        misses.append("r is above BICEP/Keck's limit")
    if misses:
        return _Finding(True, f"The CMB is not fitted: {', '.join(misses)}.")
    return _Finding(False, f"The CMB is fitted within {_TENSION:g}σ.")
