"""The part of `run` that counts the black holes: by relativity, or by the convention asked for."""

import argparse
from dataclasses import replace

from ...base.errors import JaxstochError
from ...base.status import Status
from ...collapse.criterion import Criterion, MassFunction
from ...collapse.delta_n import DeltaN
from ...collapse.field.criterion import FieldMassFunction, field_criterion
from ...collapse.mass_function import checked_black_holes
from ...collapse.options import as_criterion
from ...collapse.theory_error import Scalings, error_of, field_beside, wants_field
from ...constraints.limits import Bounds
from ...inflation.sources import Source
from ..arguments import answers_by_relativity, criterion_keywords, relativity_keywords, wants_diagnostics, wants_summary
from ..report import Report
from .answer import Answer
from .field import field_section, has_converged, trapped_prevail
from .mass_function import mass_function_section, no_mass_function, say_mass_function, theory_error_section
from .profiles import profiles_section
from .relativity import factors_of, relativity_answer, relativity_section

_OWN_CHOICE = {"criterion", "eps2", "f_nl", "no_transfer"}  # with any of these flags, the answer is the one asked for


def black_holes_section(
    report: Report, arguments: argparse.Namespace, criterion: Criterion, delta_n: DeltaN, source: Source, bounds: Bounds
) -> tuple[MassFunction | None, Answer | Status]:
    """Gives the mass function to draw, and the answer to quote; or why there is none.

    Unless a criterion is named, the summary and the files hold the compaction function's results beside relativity's.
    """
    answer = relativity_answer(arguments, source) if answers_by_relativity(arguments) else None
    if answer is None:
        found = _by_convention(report, arguments, criterion, delta_n, source, bounds)
        if answers_by_relativity(arguments) and found[0] is not None:
            report.paragraph("  Note", "Relativity finds no patch that collapses here, so this is by a convention.")
        return found
    diagnostics = wants_diagnostics(arguments, criterion)
    if "criterion" in arguments.given:
        mass_function_section(report, answer.result, bounds)
        report.add(theory_error=factors_of(answer))
    elif diagnostics or wants_summary(arguments):
        with report.only_if(diagnostics):
            _by_convention(report, arguments, criterion, delta_n, source, bounds)
    relativity_section(report, answer, bounds, relativity_keywords(arguments).get("g"))
    return answer.result, answer


def _by_convention(
    report: Report, arguments: argparse.Namespace, criterion: Criterion, delta_n: DeltaN, source: Source, bounds: Bounds
) -> tuple[MassFunction | None, Answer | Status]:
    """By the criterion asked for and, in doubt, with the tail of the field equation."""
    keywords, error, own, of_field = criterion_keywords(arguments), None, Scalings(), Scalings()
    result: MassFunction
    try:
        if criterion.sampled:
            result, factor = profiles_section(report, arguments, source, keywords)
            unsampled = as_criterion("compaction", keywords | {"steps": None})
            error = replace(error_of(unsampled, source, keywords, delta_n, arguments.field)[0], profiles=factor)
        elif not criterion.on_delta_n:
            error, own, of_field = error_of(criterion, source, keywords, delta_n, arguments.field)
            result = error.mass_function
        else:
            result = checked_black_holes(criterion, source)
    except JaxstochError as failure:  # p(ΔN) can be studied in a model that has no mass function
        if failure.status not in (Status.NO_PEAK, Status.NO_MAP) or "criterion" in arguments.given:
            raise
        no_mass_function(report, failure.status)
        return None, failure.status
    by_field = None if error is None else error.by_field
    if error is None and wants_field(source, result, arguments.field):
        by_field = field_beside(source, {"g": keywords["g"]} if "g" in arguments.given else {})[0]

    mass_function_section(report, result, bounds)
    answer = Answer(result, criterion.describe(source), own, by_field)
    chosen, trapped = not _OWN_CHOICE.isdisjoint(arguments.given), by_field and trapped_prevail(by_field)
    diagnostics = wants_diagnostics(arguments, criterion)
    if isinstance(by_field, FieldMassFunction) and has_converged(by_field) and not chosen:
        with report.only_if(diagnostics):
            say_mass_function(report, result, bounds, answer.method)
        field = field_criterion()
        field.warn_of_errors(by_field)
        answer = Answer(by_field, field.describe(source), of_field, by_field)
    with report.only_if(not trapped or chosen or diagnostics):
        say_mass_function(report, answer.result, bounds, answer.method if trapped else None)
    if isinstance(by_field, FieldMassFunction):
        field_section(report, by_field, beside=by_field is not result, advise=chosen and by_field is not result)
    if answer.result is not result and report.folder is not None and not answers_by_relativity(arguments):
        report.paragraph(
            "  Note",
            "mass_function_field.csv has the answer's curve. mass_function.csv and the figures have that of the "
            "stochastic process, which leaves out horizon crossing.",
        )
    if error is not None:
        theory_error_section(report, error)
    return result, answer
