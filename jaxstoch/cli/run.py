"""`jaxstoch run`: from a model, or a bare spectrum, to its black holes."""

import argparse

from ..base.failures import JaxstochError, Status
from ..collapse.compaction import Compaction
from ..collapse.criterion import Criterion
from ..collapse.delta_n import DeltaN, delta_n_criterion
from ..collapse.limits import Bounds
from ..collapse.mass_function import checked_black_holes, criterion_named
from ..collapse.theory_error import error_of
from ..files.bound_collections import read_bounds
from ..inflation.sources import Source, as_source, source_of
from .arguments import criterion_keywords, delta_n_keywords, model_from, precision_from, process_keywords, refuse_model
from .density import density_section, runs_from
from .mass_function import mass_function_section, no_mass_function, theory_error_section
from .report import Report
from .sampling import checkpoints
from .sections import abundance_section, background_section, process_section, spectrum_section, table_section


def run(arguments: argparse.Namespace, report: Report) -> None:
    """`jaxstoch run`."""
    runs_from(arguments)
    criterion = criterion_named(arguments.criterion, criterion_keywords(arguments))
    by_delta_n = delta_n_criterion(**delta_n_keywords(arguments), **process_keywords(arguments))
    bounds = read_bounds(*arguments.bounds)
    if arguments.spectrum is not None:
        refuse_model(arguments)
        source = as_source(table_section(report, arguments, bounds), precision_from(arguments))
        _black_holes(report, arguments, criterion, by_delta_n, source, bounds)
        return

    left = checkpoints(report)
    with report.progress("solving (the first run also compiles)", 4, " stage") as bar:
        bg = background_section(report, arguments, model_from(arguments))
        bar.update()
        spectrum_section(report, bg, arguments.sigma, bounds)
        source = source_of(bg)
        bar.update()
        proc = process_section(report, arguments, source, left.values())
        bar.update()
        try:
            _black_holes(report, arguments, criterion, by_delta_n, source, bounds)
        except JaxstochError as error:  # p(ΔN) can be studied in a model that has no mass function
            if error.status not in (Status.NO_PEAK, Status.NO_MAP) or "criterion" in arguments.given:
                raise
            with report.results():
                no_mass_function(report, error.status)
    pbh = density_section(report, arguments, by_delta_n, source, proc, left)
    abundance_section(report, by_delta_n, proc, pbh, bounds)


def _black_holes(
    report: Report,
    arguments: argparse.Namespace,
    criterion: Criterion,
    by_delta_n: DeltaN,
    source: Source,
    bounds: Bounds,
) -> None:
    with report.results():
        if isinstance(criterion, Compaction):
            error = error_of(criterion, source, by_delta_n)
            mass_function_section(report, error.mass_function, arguments.eps2, bounds)
            theory_error_section(report, error)
        else:
            mass_function_section(report, checked_black_holes(criterion, source), arguments.eps2, bounds)
