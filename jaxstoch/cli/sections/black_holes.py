"""The part of `run` that counts the black holes: by relativity, or by a convention, which is any other criterion."""

from dataclasses import replace
from typing import NamedTuple

from ...base.errors import JaxstochError
from ...base.status import Status
from ...collapse.criterion import MassFunction
from ...collapse.field.criterion import FieldMassFunction, field_criterion
from ...collapse.mass_function import checked_black_holes
from ...collapse.options import as_criterion
from ...collapse.theory_error import Scalings, TheoryError, error_of_convention, field_beside, wants_field
from ...inflation.sources import Source
from ..arguments import any_given
from ..report import Report
from ..request import Request
from .answer import Answer
from .field import ByField, field_section, has_converged, trapped_prevail
from .mass_function import mass_function_section, no_mass_function, say_mass_function, theory_error_section
from .profiles import profiles_section
from .relativity import error_summary, relativity_answer, relativity_section

# With any of these flags the user has chosen how to count, and the field equation does not take over the answer.
_CHOICE_FLAGS = "criterion", "eps2", "f_nl", "no_transfer"


class Counted(NamedTuple):
    """The mass function to draw, and the answer to quote; or None, and the status that says why."""

    drawn: MassFunction | None
    answer: Answer | Status


class _ByConvention(NamedTuple):
    """A convention's mass function and error, and the field equation's result if that was solved beside it."""

    result: MassFunction
    error: TheoryError | None
    by_field: ByField | None
    scalings: Scalings
    field_scalings: Scalings


def black_holes_section(report: Report, request: Request, source: Source) -> Counted:
    """Count the black holes as requested. Where relativity finds none, the compaction function stands in.

    Unless a criterion is named, the summary and the files hold the compaction function's results beside relativity's.
    """
    if not request.by_relativity:
        return _convention_section(report, request, source)
    answer = relativity_answer(request, source)
    if answer is None:
        counted = _convention_section(report, request, source)
        if counted.drawn is not None:
            report.paragraph("  Note", "Relativity finds no patch that collapses here, so this is by a convention.")
        return counted

    if request.names_criterion:
        mass_function_section(report, answer.result, request.bounds)
        report.add(theory_error=error_summary(answer))
    elif request.diagnostics or request.summary:
        with report.only_if(request.diagnostics):
            _convention_section(report, request, source)
    relativity_section(report, answer, request.bounds, request.g)
    return Counted(answer.result, answer)


def _convention_section(report: Report, request: Request, source: Source) -> Counted:
    """Report the black holes by `request.criterion`.

    If the field equation was solved to settle a doubt and has converged, its result is the answer.
    """
    try:
        count = _count_by_convention(report, request, source)
    except JaxstochError as failure:  # p(ΔN) can be studied in a model that has no mass function
        if failure.status not in (Status.NO_PEAK, Status.NO_MAP) or request.names_criterion:
            raise
        no_mass_function(report, failure.status)
        return Counted(None, failure.status)
    result = count.result
    by_field = count.by_field
    chosen_by_user = any_given(request.arguments, _CHOICE_FLAGS)
    mass_function_section(report, result, request.bounds)

    answer = Answer(result, request.criterion.describe(source), count.scalings, by_field)
    if isinstance(by_field, FieldMassFunction) and has_converged(by_field) and not chosen_by_user:
        with report.only_if(request.diagnostics):
            say_mass_function(report, result, request.bounds, answer.method)
        field = field_criterion()
        field.warn_of_errors(by_field)
        answer = Answer(by_field, field.describe(source), count.field_scalings, by_field)

    if by_field is not None and trapped_prevail(by_field):  # the lead then gives their f_PBH, and not this one
        with report.only_if(chosen_by_user or request.diagnostics):
            say_mass_function(report, answer.result, request.bounds, answer.method)
    else:
        say_mass_function(report, answer.result, request.bounds)
    if isinstance(by_field, FieldMassFunction):
        beside = by_field is not result
        field_section(report, by_field, beside=beside, advise=beside and chosen_by_user)
    if answer.result is not result and report.folder is not None and not request.by_relativity:
        report.paragraph(
            "  Note",
            "mass_function_field.csv has the answer's curve. mass_function.csv and the figures have that of the "
            "stochastic process, which leaves out horizon crossing.",
        )
    if count.error is not None:
        theory_error_section(report, count.error)
    return Counted(result, answer)


def _count_by_convention(report: Report, request: Request, source: Source) -> _ByConvention:
    """Solve `request.criterion`, with its error. Only sampled profiles add to the report here."""
    criterion = request.criterion
    solve_field = request.arguments.field  # None: only if it can settle a doubt
    if criterion.sampled:
        sampled, factor = profiles_section(report, request.arguments, source, request.keywords)
        compaction = as_criterion("compaction", request.keywords | {"steps": None})  # for the rest of the error
        error, _, _ = error_of_convention(compaction, source, request.keywords, request.delta_n, solve_field)
        return _ByConvention(sampled, replace(error, profiles=factor), error.by_field, scalings={}, field_scalings={})
    if criterion.on_delta_n:  # it has no estimate of its error
        result = checked_black_holes(criterion, source)
        by_field = None
        if wants_field(source, result, solve_field):
            by_field, _ = field_beside(source, {"g": request.g})
        return _ByConvention(result, None, by_field, scalings={}, field_scalings={})
    error, scalings, field_scalings = error_of_convention(
        criterion, source, request.keywords, request.delta_n, solve_field
    )
    return _ByConvention(error.mass_function, error, error.by_field, scalings, field_scalings)
