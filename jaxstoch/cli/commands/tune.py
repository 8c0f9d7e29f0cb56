"""`jaxstoch tune`: a model's parameters for given targets."""

import argparse
from typing import Any

from ...base.errors import JaxstochError
from ...checks.diagnostics import diagnose
from ...collapse.delta_n import delta_n_criterion
from ...collapse.field.criterion import FieldMassFunction
from ...collapse.options import as_criterion
from ...collapse.relativity.result import RelativityMassFunction
from ...files.bound_collections import read_bounds
from ...files.saved import save_model
from ...inflation.sources import checked_source_of
from ...tuning import tune as tuning
from ..arguments import (
    criterion_keywords,
    model_as_given,
    precision_from,
    refuse_flags,
    reheating_from,
    targets_from,
)
from ..report import Report
from ..sections.field import field_section
from ..sections.mass_function import mass_function_section, say_mass_function
from ..sections.model import abundance_section, background_section, process_section, spectrum_section
from ..sections.relativity import patch_section


def tune(arguments: argparse.Namespace, report: Report) -> int:
    """`jaxstoch tune`."""
    refuse_flags(arguments, ["cmb_a_s"], "a model that is being changed. Give --target cmb_a_s=X and free its scale")
    if arguments.field is False and arguments.criterion != "relativity":
        raise JaxstochError("--no-field goes with --criterion relativity.")
    targets = targets_from(arguments)
    bounds = read_bounds(*arguments.bounds)
    keywords = criterion_keywords(arguments)
    criterion = as_criterion(arguments.criterion, keywords)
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
    if criterion.on_delta_n and not result.abundance.status:
        proc = process_section(report, arguments, checked_source_of(bg))
        diagnose(proc, arguments.threshold)
        abundance_section(report, delta_n_criterion(**keywords), proc, result.abundance, bounds)
    with report.results():
        _tuning_section(report, result, targets)
        if not criterion.on_delta_n and not result.mass_function.status:
            mass_function_section(report, result.mass_function, bounds)
            say_mass_function(report, result.mass_function, bounds, criterion.describe(checked_source_of(bg)))
        if isinstance(result.mass_function, FieldMassFunction):
            field_section(report, result.mass_function, beside=False, advise=True)
        if isinstance(result.mass_function, RelativityMassFunction) and not result.mass_function.status:
            patch_section(report, result.mass_function)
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
