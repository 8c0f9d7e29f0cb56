"""The commands `spectrum`, `tune`, `check`, `merge` and `models`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arguments import require_count
from ..base.choices import KICKS
from ..base.errors import JaxstochError
from ..base.summary import power_of_ten
from ..checks import comparison
from ..checks.diagnostics import diagnose
from ..collapse.delta_n import delta_n_criterion
from ..collapse.limits import as_bounds
from ..estimators import estimate as estimates
from ..files.bound_collections import read_bounds
from ..files.estimates import read_estimate
from ..files.saved import save_model
from ..inflation.sources import source_of
from ..models.catalogue import CATALOGUE
from ..tuning import tune as tuning
from .arguments import (
    criterion_keywords,
    model_as_given,
    model_from,
    precision_from,
    refuse_flags,
    reheating_from,
    targets_from,
)
from .mass_function import mass_function_section
from .observables import cmb_section
from .profiles import merged_profiles
from .report import Report
from .sampling import TABLES, sampling_section
from .sections import abundance_section, background_section, key_from, process_section, spectrum_section


def spectrum(arguments: argparse.Namespace, report: Report) -> None:
    """`jaxstoch spectrum`."""
    spectrum_section(
        report, bg := background_section(report, arguments, model := model_from(arguments)), arguments.sigma
    )
    cmb_section(report, model, bg, arguments.cmb_a_s is not None)


def models(arguments: argparse.Namespace, report: Report) -> None:
    """`jaxstoch models`."""
    listed = {}
    for name, entry in CATALOGUE.items():
        parameters = entry.build().parameters()
        listed[name] = {"description": entry.description, "source": entry.source, "parameters": parameters}
        report.say(
            name,
            f"    {entry.description}",
            f"    {entry.source}",
            "    " + " ".join(f"{key}={x!r}" for key, x in parameters.items()),
        )
    report.add(models=listed)


def tune(arguments: argparse.Namespace, report: Report) -> int:
    """`jaxstoch tune`."""
    refuse_flags(arguments, ["cmb_a_s"], "a model that is being changed. Give --target cmb_a_s=X and free its scale")
    targets = targets_from(arguments)
    bounds = read_bounds(*arguments.bounds)
    keywords = criterion_keywords(arguments)
    model, precision = model_as_given(arguments), precision_from(arguments)
    with report.progress("tuning (the first solve also compiles)", None, " solves") as bar:
        result = tuning.tune(
            model,
            arguments.free,
            targets,
            criterion=arguments.criterion,
            reheating=reheating_from(arguments),
            frequency=arguments.frequency,
            max_solves=arguments.max_solves,
            progress=lambda _: bar.update(),
            precision=precision,
            **keywords,
        )
    if report.writes:
        save_model(result.model, report.path("model.json"))
    bg = background_section(report, arguments, result.model)
    spectrum_section(report, bg, arguments.sigma, bounds)
    # A model tuned to n_s or A_s alone need not make black holes.
    if arguments.criterion == "delta_n" and not result.abundance.status:
        proc = process_section(report, arguments, source_of(bg))
        diagnose(proc, arguments.threshold)
        abundance_section(report, delta_n_criterion(**keywords), proc, result.abundance, bounds)
    with report.results():
        _tuning_section(report, result, targets)
        if arguments.criterion != "delta_n" and not result.mass_function.status:
            mass_function_section(report, result.mass_function, arguments.eps2, bounds)
    return 0 if result.converged else 1


def _tuning_section(report: Report, result: tuning.Tuning, targets: dict[str, Any]) -> None:
    history = [{"parameters": each.parameters, **each.values, "status": each.status.name} for each in result.history]
    report.add(targets=targets, converged=result.converged, reason=result.reason, solves=result.solves)
    report.add(
        values=result.values,
        tuned=result.parameters,
        fine_tuning=result.fine_tuning,
        history=history,
        probes=result.probes,
    )
    report.say(
        f"Tuning      {'converged' if result.converged else 'NOT converged'} after {result.solves} solves. "
        f"{result.reason}",
        *(
            f"  {name:<9} {x!r}   (d ln f / d ln p = {result.fine_tuning[name]:.4g})"
            for name, x in result.parameters.items()
        ),
        "  Gives     " + ", ".join(f"{name} = {x:.6g}" for name, x in result.values.items()),
    )


def check(arguments: argparse.Namespace, report: Report) -> None:
    """`jaxstoch check`."""
    runs, key = require_count("--runs", arguments.runs), key_from(arguments)
    if arguments.threshold <= 0:
        raise JaxstochError("--threshold must be positive: the check is of the upper tail.")
    bg = background_section(report, arguments, model_from(arguments))
    spectrum_section(report, bg, arguments.sigma)
    proc = process_section(report, arguments, source_of(bg))
    thresholds = arguments.threshold * np.arange(1, 5) / 4
    with report.progress("full theory", runs * thresholds.size) as bar:
        result = comparison.check(
            proc, key, runs, thresholds, backreaction=not arguments.no_backreaction, progress=bar.update
        )
    columns = {name: x for name, x in vars(result).items() if name not in KICKS}
    columns |= {f"{name}_{kicks}": x for kicks in KICKS for name, x in getattr(result, kicks)._asdict().items()}
    report.table("check.csv", columns)
    report.figure("check.png", lambda plot, ax: plot.comparison(result, ax))
    report.add(runs=runs, seed=arguments.seed, check=columns, verdict=result.verdict)
    report.add(outcome={kicks: result.outcome(kicks) for kicks in KICKS})
    report.say(
        f"Check       {runs:,} paired runs at each threshold",
        f"  {'threshold':>9}  {'full tail':>10}  {'full/clock':>18}  {'full/inflaton':>18}  trapped runs",
    )
    for i, threshold in enumerate(thresholds):
        clock, inflaton = (f"{pair.ratio[i]:.4g} ± {pair.error[i]:.2g}" for pair in (result.clock, result.inflaton))
        tail = power_of_ten(float(result.log_tail[i]))
        report.say(f"  {threshold:9.4g}  {tail:>10}  {clock:>18}  {inflaton:>18}  {result.trapped_runs[i]:12d}")
    report.say(result.verdict)


def merge(arguments: argparse.Namespace, report: Report) -> None:
    """`jaxstoch merge`."""
    folders = [Path(folder).expanduser() for folder in arguments.folders]
    if report.folder is not None and report.folder.resolve() in [folder.resolve() for folder in folders]:
        raise JaxstochError("--out is one of the folders to merge, whose results would be lost. Choose a new folder.")
    direct, importance = (
        estimates.merge(*(read_estimate(folder / f"{name}.json") for folder in folders)) for name in TABLES
    )
    if (patches := merged_profiles(report, folders)) is not None:
        mass_function_section(report, patches, None, as_bounds(()))
    sampling_section(report, direct, importance)
    rows = zip(*(np.asarray(x) for x in (importance.delta_n, importance.p, importance.error)), strict=True)
    report.say(
        f"            {'ΔN':>10}  {'p(ΔN)':>10}  {'error':>8}",
        *(f"            {x:10.4g}  {p:10.4g}  {error:8.2g}" for x, p, error in rows),
    )
    report.figure("density.png", lambda plot, ax: plot.estimate(importance, plot.estimate(direct, ax)))
