"""`jaxstoch run`: from a model, or a bare spectrum, to its black holes and observables."""

import argparse
import contextlib
from typing import Any, NamedTuple

from ...base.errors import JaxstochError
from ...base.status import Status
from ...boundary.devices import placement
from ...collapse.criterion import Criterion, MassFunction, Paper
from ...collapse.field.criterion import OF_TRAPPING, Field
from ...collapse.relativity.criterion import Relativity, relativity_criterion
from ...collapse.relativity.errors import compile_window_check
from ...constraints.limits import ESTABLISHED, Bounds
from ...estimators.sampling.estimate import Estimate
from ...files.citations import bibtex
from ...inflation.power_spectrum import Spectrum
from ...inflation.sources import Source, as_source, checked_source_of
from ...observables.cmb import Cmb
from ...observables.signals import Signals
from ...stochastic.process import build_process
from ...stochastic.steps import process_options
from ..arguments import PROCESS_FLAGS, any_given, model_from, precision_from, process_keywords, refuse_flags
from ..flags import MODEL_FLAGS
from ..report import Report
from ..request import Request, relativity_keywords, request_from
from ..sections.answer import Answer, answer_section
from ..sections.black_holes import black_holes_section
from ..sections.density import NoiseFree, density_section, noise_free, runs_from
from ..sections.model import background_section, spectrum_section, table_section
from ..sections.observables import cmb_section, signals_section
from ..sections.process import abundance_section, process_section
from ..sections.sampling import read_checkpoints


class _Results(NamedTuple):
    """What the answer and the overview's four panels are made from."""

    answer: Answer | Status
    cmb: Cmb | None
    power: Spectrum
    mass_function: MassFunction | None
    signals: Signals


def run(arguments: argparse.Namespace, report: Report) -> None:
    """Count the black holes of a model or a table of P_R, and report them with its other observables."""
    runs_from(arguments)  # a bad flag is refused before any work
    request = request_from(arguments)
    results = _run_model(report, request) if arguments.spectrum is None else _run_bare_spectrum(report, request)
    answer_section(report, results.answer, request.bounds)
    _overview_figure(report, results, request.bounds)
    _references_file(report, request)


def _run_bare_spectrum(report: Report, request: Request) -> _Results:
    """The sections for a table of P_R, which has no background, CMB or stochastic process."""
    arguments = request.arguments
    if arguments.model:
        raise JaxstochError(f"Give either a MODEL ({arguments.model[0]}) or --spectrum, not both.")
    of_models = ["set", "potential", "kinetic", *MODEL_FLAGS, *PROCESS_FLAGS]
    of_models += ["runs", "rtol", "reheating", "reheating_w", "cmb_a_s"]
    refuse_flags(arguments, of_models, "a bare spectrum. Give a model instead")

    power = table_section(report, arguments, request.bounds)
    source = as_source(power, precision_from(arguments))
    with report.results():
        mass_function, answer = black_holes_section(report, request, source)
        signals = signals_section(report, source, request.g, arguments.f_nl)
    return _Results(answer, None, power, mass_function, signals)


def _run_model(report: Report, request: Request) -> _Results:
    """The sections for a model. Its black holes take longest, so another thread counts them beside the rest."""
    arguments = request.arguments
    refuse_flags(arguments, ["unit"], "a model. Give a table of P_R with --spectrum")
    checkpoints = read_checkpoints(report)
    in_other_thread = not request.criterion.sampled  # sampling must be open to an interrupt

    with contextlib.ExitStack() as until_counted:
        with report.progress("solving (the first run also compiles)", total=4, unit="stage") as bar:
            model = model_from(arguments)
            bg = background_section(report, arguments, model)
            source = checked_source_of(bg)
            bar.update()
            if any_given(arguments, ["n_ini", "n_c"]):  # refuse a wrong window now: later, that waits for the thread
                build_process(bg, process_options(**process_keywords(arguments)), source)
            if in_other_thread:
                counting = until_counted.enter_context(report.in_other_thread(black_holes_section, request, source))
            power = spectrum_section(report, bg, arguments.sigma, request.bounds)
            if request.by_relativity:  # the other thread will need this last
                g = relativity_criterion(**relativity_keywords(arguments)).g
                compile_window_check(g, source.precision.collapse_points)
            bar.update()
            exact = _process_before_sampling(report, request, source, checkpoints)
            bar.update()
        report.stop_if_failed()
        with report.results():
            if not in_other_thread:
                mass_function, answer = black_holes_section(report, request, source)
            cmb = cmb_section(report, model, bg, normalised=arguments.cmb_a_s is not None)
            signals = signals_section(report, source, request.g, arguments.f_nl)
        if exact is not None:
            with report.only_if(request.diagnostics):
                density_section(report, arguments, request.delta_n, exact, checkpoints)
    if in_other_thread:
        mass_function, answer = counting.result()

    with report.only_if(request.diagnostics):
        if exact is not None:
            abundance_section(report, request.delta_n, exact.proc, exact.abundances[exact.proc.kicks], request.bounds)
            _devices_section(report)
        elif request.by_relativity and mass_function is None:
            # A model without a feature is an error, which its process tells. It has not been built yet.
            process_section(report, arguments, source, checkpoints.values())
    if not request.diagnostics:
        report.say("Add --diagnostics for the paper's calculation of p(ΔN).")
    report.cited.add("stochastic")
    if arguments.reheating is not None:
        report.cited.add("reheating")
    return _Results(answer, cmb, power, mass_function, signals)


def _process_before_sampling(
    report: Report, request: Request, source: Source, checkpoints: dict[str, Estimate]
) -> NoiseFree | None:
    """The paper's calculation up to its sampling; None if nothing will show it.

    A convention has the stochastic process built in any case, so that a failure of that is reported.
    """
    wanted = request.diagnostics or request.summary
    if request.by_relativity and not wanted:
        return None
    with report.only_if(request.diagnostics):
        proc = process_section(report, request.arguments, source, checkpoints.values())
    return noise_free(request.delta_n, source, proc) if wanted else None


def _devices_section(report: Report) -> None:
    """Say which device did what."""
    serial, bulk, _ = placement()
    samplers = f"{bulk[0].device_kind} ({bulk[0]})"
    if len(bulk) > 1:
        samplers = f"{len(bulk)} × {samplers}"
    report.labelled("Devices", f"one model's stages ran on {serial.device_kind} ({serial}), the samplers on {samplers}")


def _overview_figure(report: Report, results: _Results, bounds: Bounds) -> None:
    """Add the four panels of a paper, as `plot.overview` draws them."""

    def draw(plot: Any, figure: Any) -> None:
        figure.set_size_inches(plot.style.page_size(with_limits=bool(bounds)))
        axes = figure.subplots(2, 2)
        plot.observables.draw_overview(axes, results.cmb, results.power, results.mass_function, results.signals, bounds)

    report.drawing(["overview.pdf", "overview.png"], draw)


def _references_file(report: Report, request: Request) -> None:
    """Add references.bib, with the papers behind the methods, the limits and the model of this run."""
    limits = [bound for bound in request.bounds if bound.kind == ESTABLISHED]
    if limits:
        report.cited.add("limits")
    papers = _papers_on_collapse(report.summary, request.criterion)
    report.file("references.bib", bibtex(report.cited, papers, limits, report.summary.get("source", "")).encode())


def _papers_on_collapse(summary: dict[str, Any], criterion: Criterion) -> tuple[Paper, ...]:
    """The papers behind the counts of black holes that the summary holds, each once."""
    papers: list[Paper] = []
    if "relativity" in summary:
        papers += Relativity.references
    if summary.get("mass_function", {}).get("status") == "OK":
        papers += criterion.references
    if "field" in summary:
        papers += Field.references
    if "trapping" in summary:
        papers += OF_TRAPPING
    return tuple(dict.fromkeys(papers))
