"""The part of a report on the black holes by general relativity, with the figure of their collapse."""

import argparse
import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from ...boundary.reporting import unreported
from ...collapse.relativity.criterion import relativity_criterion
from ...collapse.relativity.errors import own_threshold
from ...collapse.relativity.profile import Profile
from ...collapse.relativity.result import RelativityMassFunction
from ...collapse.relativity.simulation import simulated
from ...collapse.theory_error import OPEN_IN_RELATIVITY, open_errors
from ...constraints.limits import Bounds
from ...inflation.sources import Source
from ..arguments import relativity_keywords, wants_summary
from ..report import Report
from .answer import Answer
from .field import trapped_prevail, trapping_section
from .mass_function import mass_function_section, say_mass_function

_FIELDS = "tail", "xi_squared", "sensitivity", "log_f_slope", "window_error", "error"
_LABELS = {"window": "the window", "determinant": "the determinant", "non_spherical": "non-spherical patches"}
_NEAR = 0.03  # the share by which the figure's patches lie above and below the threshold


def relativity_answer(arguments: argparse.Namespace, source: Source) -> Answer | None:
    """The answer; None if there is no mass function and relativity was not named.

    Where the field equation finds no collapsing patch, the tail is the stochastic process's.
    """
    criterion = relativity_criterion(**relativity_keywords(arguments))
    with unreported():
        result, scalings = criterion.against_power(source)
        by_field = result if result.tail == "field" else None
        if result.status and by_field is not None and "criterion" not in arguments.given:
            criterion = replace(criterion, tail="stochastic")
            result, scalings = criterion.against_power(source)
    if result.status and "criterion" not in arguments.given:
        return None
    if not wants_summary(arguments):
        del scalings["gaussian"]
    error = open_errors(criterion, source, result, scalings)
    by_field = error.by_field or by_field  # type: ignore[assignment]
    return Answer(error.mass_function, criterion.describe(source), scalings, by_field, error)


def factors_of(answer: Answer) -> dict[str, float]:
    """The theory's error, for the summary."""
    names = "factor", "relative_error", *OPEN_IN_RELATIVITY, "field", "gaussian"
    return {name: getattr(answer.error, name) for name in names}


def relativity_section(report: Report, answer: Answer, bounds: Bounds, g: float | None) -> None:
    """The mass function with its files, its patch, the theory's error and the trapped patches."""
    result: Any = answer.result
    mass_function_section(report, result, bounds, suffix="_relativity")
    outweighed = answer.by_field is not None and trapped_prevail(answer.by_field)
    say_mass_function(report, result, bounds, answer.method if outweighed else None)
    patch_section(report, result)
    factors = factors_of(answer)
    report.summary["relativity"]["theory_error"] = factors
    if math.isfinite(factors["relative_error"]):
        changes = {name: factors[name] / factors["factor"] - 1 for name in OPEN_IN_RELATIVITY}
        parts = (f"{change:+.1%} by {_LABELS.get(name, 'the resolution')}" for name, change in changes.items())
        report.paragraph("Theory", f"The power needed changes {', '.join(parts)}.")
    if answer.by_field is not None and answer.by_field.trapping is not None and result.tail != "field":
        trapping_section(report, answer.by_field.trapping)
    if report.writes:
        _collapse_figure(report, result, None if g is None else jnp.asarray(g, float))


def patch_section(report: Report, result: RelativityMassFunction) -> None:
    """The likeliest patch, and the trapped ones."""
    report.add(relativity={name: getattr(result, name) for name in _FIELDS})
    report.table("patch.csv", {"r": result.r, "zeta": result.zeta})
    report.paragraph("Patch", f"the likeliest has |ξ|² = {result.xi_squared:.4g} and ζ(0) = {result.zeta[0]:.2f}")
    if result.trapping is not None:
        trapping_section(report, result.trapping)


def _collapse_figure(report: Report, result: RelativityMassFunction, g: Any) -> None:
    universe, zeta, bracket = own_threshold(result.r, result.zeta, g)
    unit = result.r[0] / universe.grid.r[0]
    runs = {}
    for excess, side in ((_NEAR, "above"), (-_NEAR, "below")):
        profile = Profile(universe, (1 + excess) * bracket.factor * zeta, unit, jnp.int32(0))
        runs[f"{_NEAR:.0%} {side} the threshold"] = simulated(profile, g)
    if any(run.status for run in runs.values()):
        report.paragraph("  Note", "There is no collapse.png, as the patch's simulation is not resolved.")
        return

    def draw(plot: Any, figure: Any) -> None:
        figure.set_size_inches(plot.style.page_size(with_limits=False))
        for axes, (words, run) in zip(figure.subplots(2, 2), runs.items(), strict=True):
            plot.collapse_history(run, axes)[0].set_title(words, fontsize=8)

    report.drawing(["collapse.png"], draw)
