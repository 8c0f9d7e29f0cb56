"""The parts of a report that set a result against observational limits."""

from collections.abc import Iterable
from typing import Any

from numpy.typing import ArrayLike

from ...collapse.criterion import MassFunction
from ...collapse.delta_n import Abundance
from ...constraints.confrontation import Confrontation, confront, confront_spectrum
from ...constraints.limits import ESTABLISHED, F_PBH, P_R, Bound, Bounds, LeftOut, as_bounds, by_reason, verdict
from ..report import Report

_FEW = 6  # of more limits than this, only those that matter are described


def limits_section(report: Report, result: MassFunction, bounds: Iterable[Bound], key: str = "mass_function") -> None:
    """The summary of a mass function against the limits, under this key; and its figure over them."""
    bounds = as_bounds(bounds)
    outcome = confront(result, bounds)
    details = _details(outcome, "integral") | {"evaporated": outcome.evaporated, "overproduced": outcome.overproduced}
    report.summary.setdefault(key, {}).update(details)
    report.figure(
        "mass_function.png",
        lambda plot, ax: plot.collapse.mass_function(result, ax, bounds=bounds),
        height=3.7 if bounds.on(F_PBH) else 2.9,
    )


def say_limits(report: Report, outcome: Confrontation, bounds: Bounds) -> None:
    """The verdict on a mass function, with the limits that come nearest."""
    if bounds.on(F_PBH) or bounds.left_out:
        report.paragraph("Limits", outcome.verdict)
        _say_outcome(report, outcome, "∫ df/f_max")
    elif "evaporated" in outcome.verdict:
        report.paragraph("", f"{outcome.evaporated:.0%} of this has evaporated by today, and is no dark matter")


def power_limits_section(report: Report, k: ArrayLike, power: ArrayLike, bounds: Iterable[Bound]) -> None:
    """The verdict on a spectrum, if any of the limits are on P_R."""
    if limits := as_bounds(bounds).on(P_R):
        outcome = confront_spectrum(k, power, limits)
        report.add(power_limits=_details(outcome, "ratio"))
        report.paragraph("P_R limits", outcome.verdict)
        _say_outcome(report, outcome, "ratio to the limit")


def single_mass_section(report: Report, result: Abundance, bounds: Iterable[Bound]) -> None:
    """The verdict on the one mass of the ΔN criterion, and its figure."""
    bounds = as_bounds(bounds)
    mass, limits = float(result.mass), bounds.on(F_PBH)
    if bounds:
        outcome = verdict(mass, float(result.f_pbh), bounds)
        report.add(verdict=outcome, bounds=[_described(each) | {"limit": each.limit_at(mass)} for each in limits])
        report.paragraph("Bounds", f"{outcome} (for this one mass)")
        if "limits" not in report.summary.get("mass_function", {}):  # else all this has been said
            report.add(left_out=[each._asdict() for each in bounds.not_counted(F_PBH)])
            _say_notes(report, [each for each in limits if len(limits) <= _FEW or each.name in outcome])
            _say_left_out(report, bounds.not_counted(F_PBH))
    credits = sum(0.09 * (1 + min(len(each.credit), 240) // 65) for each in limits) if len(limits) <= _FEW else 0.1
    height = 3.1 + 0.5 * bool(limits) + credits
    report.figure("abundance.png", lambda plot, ax: plot.abundance(result, ax, bounds=limits), height=height)


def _described(bound: Bound) -> dict[str, Any]:
    return {name: getattr(bound, name) for name in ("name", "kind", "credit", "notes", "rough", "lower")}


def _details(outcome: Confrontation, ratio: str) -> dict[str, Any]:
    return {
        "verdict": outcome.verdict,
        "excluded_by": outcome.excluded_by,
        "covered": outcome.covered,
        "limits": [_described(each.bound) | {ratio: each.ratio, "covered": each.covered} for each in outcome.limits],
        "left_out": [each._asdict() for each in outcome.left_out],
        "notes": outcome.notes,
    }


def _say_outcome(report: Report, outcome: Confrontation, ratio: str) -> None:
    nearest = [each for each in outcome.limits if each.bound.kind == ESTABLISHED and each.ratio > 0][:3]
    if nearest:
        figures = (f"{each.bound.name} {each.ratio:.3g} ({each.covered:.0%} covered)" for each in nearest)
        report.paragraph("", f"{ratio}: {', '.join(figures)}")
    for note in outcome.notes:
        report.paragraph("  Note", note)
    _say_notes(report, [each.bound for each in (outcome.limits if len(outcome.limits) <= _FEW else nearest)])
    _say_left_out(report, outcome.left_out)


def _say_notes(report: Report, bounds: Iterable[Bound]) -> None:
    for bound in bounds:
        for note in bound.notes:
            report.paragraph("  Note", f"{bound.name}: {note}")


def _say_left_out(report: Report, left_out: Iterable[LeftOut]) -> None:
    for index, line in enumerate(by_reason(left_out)):
        report.paragraph("" if index else "  Left out", line)
