"""The part of a report on the black holes by general relativity, with the figure of their collapse."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from ...base.status import Status
from ...boundary.reporting import unreported
from ...collapse.relativity.count import RelativityMassFunction
from ...collapse.relativity.criterion import relativity_criterion
from ...collapse.relativity.errors import simulated_threshold
from ...collapse.relativity.profile import Profile
from ...collapse.relativity.simulation import Collapse, simulated
from ...collapse.theory_error import OPEN_IN_RELATIVITY, errors_of_relativity
from ...constraints.limits import Bounds
from ...inflation.sources import Source
from ..report import Report, fields_of
from ..request import Request, relativity_keywords
from .answer import Answer
from .field import trapped_prevail, trapping_section
from .mass_function import mass_function_section, say_mass_function

_ERRORS_IN_WORDS = {
    "window": "the window",
    "determinant": "the determinant",
    "non_spherical": "non-spherical patches",
    "resolution": "the resolution",
}
_FROM_THRESHOLD = 0.03  # the share by which the figure's patches lie above and below the threshold


def relativity_answer(request: Request, source: Source) -> Answer | None:
    """Count the black holes by relativity, with the theory's error. A failure raises if relativity was named.

    Otherwise the stochastic process's tail stands in for a field equation that fails, and None for no count at all.
    """
    criterion = relativity_criterion(**relativity_keywords(request.arguments))
    may_fall_back = not request.names_criterion
    with unreported():
        result, scalings = criterion.against_power(source)
        by_field = result if result.tail == "field" else None  # kept if it fails, for its trapped patches
        if result.status and by_field is not None and may_fall_back:
            criterion = replace(criterion, tail="stochastic")
            result, scalings = criterion.against_power(source)
    if result.status and may_fall_back:
        return None
    if not request.summary:
        del scalings["gaussian"]  # only the summary has the power that a Gaussian tail needs
    error = errors_of_relativity(criterion, source, result, scalings)
    return Answer(error.mass_function, criterion.describe(source), scalings, error.by_field or by_field, error)


def error_summary(answer: Answer) -> dict[str, float]:
    """The theory's error of an answer by relativity, for the summary."""
    return fields_of(answer.error, "factor", "relative_error", *OPEN_IN_RELATIVITY, "field", "gaussian")


def relativity_section(report: Report, answer: Answer, bounds: Bounds, g: float | None) -> None:
    """The mass function with its files, its patch, the theory's error and the trapped patches."""
    result: Any = answer.result
    mass_function_section(report, result, bounds, suffix="_relativity")
    lead_is_of_trapping = answer.by_field is not None and trapped_prevail(answer.by_field)
    say_mass_function(report, result, bounds, answer.method if lead_is_of_trapping else None)
    patch_section(report, result)

    error = error_summary(answer)
    report.summary["relativity"]["theory_error"] = error
    if math.isfinite(error["relative_error"]):
        parts = [f"{error[name] / error['factor'] - 1:+.1%} by {_ERRORS_IN_WORDS[name]}" for name in OPEN_IN_RELATIVITY]
        report.paragraph("Theory", f"The power needed changes {', '.join(parts)}.")
    # With the field equation's own tail, `patch_section` has reported the trapped patches.
    if result.tail != "field" and answer.by_field is not None and answer.by_field.trapping is not None:
        trapping_section(report, answer.by_field.trapping)
    if report.writes:
        _collapse_figure(report, _runs_near_threshold(result, g))


def patch_section(report: Report, result: RelativityMassFunction) -> None:
    """The likeliest patch, and the trapped ones."""
    summary = fields_of(result, "tail", "xi_squared", "sensitivity", "log_f_slope", "window_error", "error")
    report.add(relativity=summary)
    report.table("patch.csv", fields_of(result, "r", "zeta"))
    report.paragraph("Patch", f"the likeliest has |ξ|² = {result.xi_squared:.4g} and ζ(0) = {result.zeta[0]:.2f}")
    if result.trapping is not None:
        trapping_section(report, result.trapping)


def _runs_near_threshold(result: RelativityMassFunction, g: float | None) -> dict[str, Collapse]:
    """Simulations of the likeliest patch, scaled to just above and just below its threshold, by their titles."""
    degrees_of_freedom = None if g is None else jnp.asarray(g, float)
    universe, zeta, bracket = simulated_threshold(result.r, result.zeta, degrees_of_freedom)
    unit_in_mpc = result.r[0] / universe.grid.r[0]
    runs = {}
    for side, scale in (("above", 1 + _FROM_THRESHOLD), ("below", 1 - _FROM_THRESHOLD)):
        profile = Profile(universe, scale * bracket.factor * zeta, unit_in_mpc, status=jnp.int32(Status.OK))
        runs[f"{_FROM_THRESHOLD:.0%} {side} the threshold"] = simulated(profile, degrees_of_freedom)
    return runs


def _collapse_figure(report: Report, runs: dict[str, Collapse]) -> None:
    """Add collapse.png, with a row for each of the two runs; or a note, if either has failed."""
    if any(run.status for run in runs.values()):
        report.paragraph("  Note", "There is no collapse.png, as the patch's simulation is not resolved.")
        return

    def draw(plot: Any, figure: Any) -> None:
        figure.set_size_inches(plot.style.page_size(with_limits=False))
        for row, (title, run) in zip(figure.subplots(2, 2), runs.items(), strict=True):
            left, _ = plot.collapse_history(run, row)
            left.set_title(title, fontsize=8)

    report.drawing(["collapse.png"], draw)
