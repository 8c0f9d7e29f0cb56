"""`jaxstoch tune`: a model's parameters for given targets."""

import argparse
import re
from typing import Any

from ...base.constants import SOLAR_MASS_GRAMS
from ...base.errors import JaxstochError
from ...checks.diagnostics import diagnose
from ...collapse.delta_n import delta_n_criterion
from ...collapse.field.criterion import FieldMassFunction
from ...collapse.options import as_criterion
from ...collapse.relativity.count import RelativityMassFunction
from ...files.bound_collections import read_bounds
from ...files.saved import save_model
from ...inflation.sources import checked_source_of
from ...tuning import tune as tuning
from ..arguments import model_as_given, precision_from, refuse_flags, reheating_from
from ..flags import number
from ..report import Report
from ..request import criterion_keywords
from ..sections.field import field_section
from ..sections.mass_function import mass_function_section, say_mass_function
from ..sections.model import background_section, spectrum_section
from ..sections.process import abundance_section, process_section
from ..sections.relativity import patch_section


def tune(arguments: argparse.Namespace, report: Report) -> int:
    """Tune a model, save it and report its black holes. The exit status is 1 if a target is missed."""
    refuse_flags(arguments, ["cmb_a_s"], "a model that is being changed. Give --target cmb_a_s=X and free its scale")
    if arguments.field is False and arguments.criterion != "relativity":
        raise JaxstochError("--no-field goes with --criterion relativity.")
    targets = _targets_from(arguments.target)
    bounds = read_bounds(*arguments.bounds)
    keywords = criterion_keywords(arguments)
    criterion = as_criterion(arguments.criterion, keywords)
    model = model_as_given(arguments)
    precision = precision_from(arguments)
    with report.progress("tuning (the first solve also compiles)", total=None, unit="solves") as bar:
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
    # A model tuned to n_s or A_s alone need not make black holes, so each count may have a failure as its status.
    if criterion.on_delta_n and not result.abundance.status:
        proc = process_section(report, arguments, checked_source_of(bg))
        diagnose(proc, arguments.threshold)  # for its warnings
        abundance_section(report, delta_n_criterion(**keywords), proc, result.abundance, bounds)
    black_holes = result.mass_function
    with report.results():
        _tuning_section(report, result, targets)
        if not criterion.on_delta_n and not black_holes.status:
            mass_function_section(report, black_holes, bounds)
            say_mass_function(report, black_holes, bounds, criterion.describe(checked_source_of(bg)))
        if isinstance(black_holes, FieldMassFunction):
            field_section(report, black_holes, beside=False, advise=True)
        if isinstance(black_holes, RelativityMassFunction) and not black_holes.status:
            patch_section(report, black_holes)
    return 0 if result.converged else 1


def _targets_from(texts: list[str]) -> dict[str, Any]:
    """The pairs of --target, as `tune` takes them. A range may also be given by one end, as in r<0.036."""
    targets = {}
    for text in texts:
        pair = re.sub(r"<=?", "=:", text)  # r<x is r=:x
        pair = re.sub(r">=?(.*)", r"=\1:", pair)  # r>x is r=x:
        name, _, target = pair.replace(" ", "").partition("=")
        if name in targets:
            raise JaxstochError(f"--target gives {name} twice: keep one, or give a range as {name}=LOW:HIGH.")
        try:
            targets[name] = _parse_target(name, target)
        except ValueError:
            raise JaxstochError(
                f"--target takes NAME=NUMBER or NAME=LOW:HIGH, such as f_pbh=1 or r=:0.036; got {text!r}. "
                "A MODEL must come before --target."
            ) from None
    return targets


def _parse_target(name: str, text: str) -> float | tuple[float | None, float | None]:
    """A number, or LOW:HIGH as a pair with None for an end that is left out. Otherwise a ValueError."""

    def value(word: str) -> float:
        if name == "mass" and word.endswith("g"):
            return number(word.removesuffix("g")) / SOLAR_MASS_GRAMS
        return number(word)

    match text.split(":"):
        case [exact]:
            return value(exact)
        case [low, high] if low or high:
            return (value(low) if low else None), (value(high) if high else None)
    raise ValueError


def _tuning_section(report: Report, result: tuning.Tuning, targets: dict[str, Any]) -> None:
    """Whether the tuning converged, the parameters that it found with their fine-tuning, and what they give."""
    report.add(
        targets=targets,
        converged=result.converged,
        reason=result.reason,
        solves=result.solves,
        values=result.values,
        tuned=result.parameters,
        fine_tuning=result.fine_tuning,
        history=[{"parameters": step.parameters, **step.values, "status": step.status.name} for step in result.history],
        probes=result.probes,
    )
    outcome = "converged" if result.converged else "NOT converged"
    report.labelled("Tuning", f"{outcome} after {result.solves} solves. {result.reason}")
    for name, value in result.parameters.items():
        report.say(f"  {name:<9} {value!r}   (d ln f / d ln p = {result.fine_tuning[name]:.4g})")
    report.labelled("  Gives", ", ".join(f"{name} = {value:.6g}" for name, value in result.values.items()))
