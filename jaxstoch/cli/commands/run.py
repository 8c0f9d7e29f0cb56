"""`jaxstoch run`: from a model, or a bare spectrum, to its black holes and observables."""

import argparse
import contextlib
from dataclasses import replace
from typing import Any

from ...base.errors import JaxstochError
from ...base.status import Status
from ...collapse.criteria.delta_n import DeltaN, delta_n_criterion
from ...collapse.criterion import Criterion, MassFunction
from ...collapse.mass_function import as_criterion, checked_black_holes
from ...collapse.theory_error import error_of
from ...compiling.devices import placement
from ...constraints.limits import ESTABLISHED, Bounds
from ...files.bound_collections import read_bounds
from ...files.citations import bibtex
from ...inflation.sources import Source, as_source, source_of
from ..arguments import (
    criterion_keywords,
    delta_n_keywords,
    model_from,
    precision_from,
    process_keywords,
    refuse_flags,
    refuse_model,
)
from ..report import Report
from ..sections.density import density_section, noise_free, runs_from
from ..sections.mass_function import mass_function_section, no_mass_function, theory_error_section
from ..sections.model import abundance_section, background_section, process_section, spectrum_section, table_section
from ..sections.observables import cmb_section, signals_section
from ..sections.profiles import profiles_section
from ..sections.sampling import checkpoints


def run(arguments: argparse.Namespace, report: Report) -> None:
    """`jaxstoch run`."""
    runs_from(arguments)
    criterion = as_criterion(arguments.criterion, keywords := criterion_keywords(arguments))
    by_delta_n = delta_n_criterion(**delta_n_keywords(arguments), **process_keywords(arguments))
    bounds, found = read_bounds(*arguments.bounds), dict[str, Any]()

    def results(report: Report) -> None:
        found["pbh"] = _black_holes(report, arguments, criterion, keywords, by_delta_n, source, bounds)
        found["cmb"] = source.background and cmb_section(
            report, model, source.background, arguments.cmb_a_s is not None
        )
        g = keywords.get("g") if "g" in arguments.given else None
        found["seen"] = signals_section(report, source, g, arguments.f_nl)

    if arguments.spectrum is not None:
        refuse_model(arguments)
        source = as_source(power := table_section(report, arguments, bounds), precision_from(arguments))
        with report.results():
            results(report)
    else:
        refuse_flags(arguments, ["unit"], "a model. Give a table of P_R with --spectrum")
        left = checkpoints(report)
        with contextlib.ExitStack() as stack:
            with report.progress("solving (the first run also compiles)", 4, " stage") as bar:
                source = source_of(bg := background_section(report, arguments, model := model_from(arguments)))
                bar.update()
                if not criterion.sampled:  # sampling must be open to an interrupt
                    stack.enter_context(report.beside(results))
                power = spectrum_section(report, bg, arguments.sigma, bounds)
                proc = process_section(report, arguments, source, left.values())
                bar.update()
                known = noise_free(by_delta_n, source, proc)
                bar.update()
            if criterion.sampled:
                with report.results():
                    results(report)
            by_tail = density_section(report, arguments, by_delta_n, proc, known, left)
        abundance_section(report, by_delta_n, proc, by_tail, bounds)
        report.cited |= {"stochastic", *["reheating"] * (arguments.reheating is not None)}
        _devices_section(report)

    def overview(plot: Any, figure: Any) -> None:
        figure.set_size_inches(plot.style.page_size(bool(bounds)))
        plot.observables.draw_overview(figure.subplots(2, 2), power=power, bounds=bounds, **found)

    report.drawing(["overview.pdf", "overview.png"], overview)
    used = [each for each in bounds if each.kind == ESTABLISHED]
    methods, papers = report.cited | {*["limits"] * bool(used)}, criterion.references * (found["pbh"] is not None)
    report.file("references.bib", bibtex(methods, papers, used, report.summary.get("source", "")).encode())


def _black_holes(
    report: Report,
    arguments: argparse.Namespace,
    criterion: Criterion,
    keywords: dict[str, Any],
    by_delta_n: DeltaN,
    source: Source,
    bounds: Bounds,
) -> MassFunction | None:
    error = None
    result: MassFunction
    try:
        if criterion.sampled:
            result, factor = profiles_section(report, arguments, source, keywords)
            unsampled = as_criterion("compaction", keywords | {"steps": None})
            error = replace(error_of(unsampled, source, keywords, by_delta_n), profiles=factor)
        elif not criterion.on_delta_n:
            result = (error := error_of(criterion, source, keywords, by_delta_n)).mass_function
        else:
            result = checked_black_holes(criterion, source)
    except JaxstochError as failure:  # p(ΔN) can be studied in a model that has no mass function
        if failure.status not in (Status.NO_PEAK, Status.NO_MAP) or "criterion" in arguments.given:
            raise
        no_mass_function(report, failure.status)
        return None
    mass_function_section(report, result, criterion.describe(source), bounds)
    if error is not None:
        theory_error_section(report, error)
    return result


def _devices_section(report: Report) -> None:
    serial, bulk = placement()
    others = f"{len(bulk)} × " * (len(bulk) > 1) + f"{bulk[0].device_kind} ({bulk[0]})"
    report.say(f"Devices     one model's stages ran on {serial.device_kind} ({serial}), the samplers on {others}")
