"""`jaxstoch run`: from a model, or a bare spectrum, to its black holes and observables."""

import argparse
import contextlib
from typing import Any

from ...boundary.devices import placement
from ...collapse.criterion import Criterion, Paper
from ...collapse.delta_n import delta_n_criterion
from ...collapse.field.criterion import OF_TRAPPING, Field
from ...collapse.options import as_criterion
from ...collapse.relativity.criterion import Relativity, relativity_criterion
from ...collapse.relativity.errors import compile_window_check
from ...constraints.limits import ESTABLISHED
from ...files.bound_collections import read_bounds
from ...files.citations import bibtex
from ...inflation.sources import as_source, checked_source_of
from ...stochastic.process import build_process
from ...stochastic.steps import process_options
from ..arguments import (
    answers_by_relativity,
    criterion_keywords,
    delta_n_keywords,
    model_from,
    precision_from,
    process_keywords,
    refuse_flags,
    refuse_model,
    relativity_keywords,
    wants_diagnostics,
    wants_summary,
)
from ..report import Report
from ..sections.answer import answer_section
from ..sections.black_holes import black_holes_section
from ..sections.density import density_section, noise_free, runs_from
from ..sections.model import abundance_section, background_section, process_section, spectrum_section, table_section
from ..sections.observables import cmb_section, signals_section
from ..sections.sampling import checkpoints


def run(arguments: argparse.Namespace, report: Report) -> None:
    """`jaxstoch run`."""
    runs_from(arguments)
    criterion = as_criterion(arguments.criterion, keywords := criterion_keywords(arguments))
    by_delta_n = delta_n_criterion(**delta_n_keywords(arguments), **process_keywords(arguments))
    bounds, found = read_bounds(*arguments.bounds), dict[str, Any]()
    diagnostics = wants_diagnostics(arguments, criterion)
    needed = diagnostics or wants_summary(arguments)  # the paper's calculation

    def black_holes(report: Report) -> None:
        found["pbh"], answer = black_holes_section(report, arguments, criterion, by_delta_n, source, bounds)
        found["answer"] = answer

    def observables() -> None:
        found["cmb"] = source.background and cmb_section(
            report, model, source.background, arguments.cmb_a_s is not None
        )
        g = keywords.get("g") if "g" in arguments.given else None
        found["seen"] = signals_section(report, source, g, arguments.f_nl)

    if arguments.spectrum is not None:
        refuse_model(arguments)
        source = as_source(power := table_section(report, arguments, bounds), precision_from(arguments))
        with report.results():
            black_holes(report)
            observables()
    else:
        refuse_flags(arguments, ["unit"], "a model. Give a table of P_R with --spectrum")
        left = checkpoints(report)
        with contextlib.ExitStack() as stack:
            with report.progress("solving (the first run also compiles)", 4, " stage") as bar:
                source = checked_source_of(bg := background_section(report, arguments, model := model_from(arguments)))
                bar.update()
                if {"n_ini", "n_c"} & set(arguments.given):  # a failure further down waits for all the black holes
                    build_process(bg, process_options(**process_keywords(arguments)), source)
                if not criterion.sampled:  # sampling must be open to an interrupt
                    stack.enter_context(report.beside(black_holes))
                power = spectrum_section(report, bg, arguments.sigma, bounds)
                if answers_by_relativity(arguments):
                    g = relativity_criterion(**relativity_keywords(arguments)).g
                    compile_window_check(g, source.precision.collapse_points)
                bar.update()
                proc = known = None
                if needed or not answers_by_relativity(arguments):
                    with report.only_if(diagnostics):
                        proc = process_section(report, arguments, source, left.values())
                    known = noise_free(by_delta_n, source, proc) if needed else None
                bar.update()
            report.stop_if_failed()
            with report.results():
                if criterion.sampled:
                    black_holes(report)
                observables()
            by_tail = None
            if proc is not None and known is not None:
                with report.only_if(diagnostics):
                    by_tail = density_section(report, arguments, by_delta_n, proc, known, left)
        if proc is None and found["pbh"] is None:  # a model without a feature is an error, which its process tells
            with report.only_if(diagnostics):
                process_section(report, arguments, source, left.values())
        if proc is not None and by_tail is not None:
            with report.only_if(diagnostics):
                abundance_section(report, by_delta_n, proc, by_tail, bounds)
                _devices_section(report)
        report.say(*["Add --diagnostics for the paper's calculation of p(ΔN)."] * (not diagnostics))
        report.cited |= {"stochastic", *["reheating"] * (arguments.reheating is not None)}
    answer_section(report, found.pop("answer"), bounds)

    def overview(plot: Any, figure: Any) -> None:
        figure.set_size_inches(plot.style.page_size(bool(bounds)))
        plot.observables.draw_overview(figure.subplots(2, 2), power=power, bounds=bounds, **found)

    report.drawing(["overview.pdf", "overview.png"], overview)
    used = [each for each in bounds if each.kind == ESTABLISHED]
    methods, papers = report.cited | {*["limits"] * bool(used)}, _papers(report, criterion)
    report.file("references.bib", bibtex(methods, papers, used, report.summary.get("source", "")).encode())


def _papers(report: Report, criterion: Criterion) -> tuple[Paper, ...]:
    """Those behind the counts of black holes that the summary holds."""
    papers: list[Paper] = []
    if "relativity" in report.summary:
        papers += Relativity.references
    if report.summary.get("mass_function", {}).get("status") == "OK":
        papers += criterion.references
    if "field" in report.summary:
        papers += Field.references
    if "trapping" in report.summary:
        papers += OF_TRAPPING
    return tuple(dict.fromkeys(papers))


def _devices_section(report: Report) -> None:
    serial, bulk, _ = placement()
    others = f"{len(bulk)} × " * (len(bulk) > 1) + f"{bulk[0].device_kind} ({bulk[0]})"
    report.say(f"Devices     one model's stages ran on {serial.device_kind} ({serial}), the samplers on {others}")
