"""The model and the settings that the flags describe."""

import argparse
import dataclasses
import os
import re
from collections.abc import Iterable
from typing import Any

from ..base.choices import GAMMA, THRESHOLD
from ..base.constants import SOLAR_MASS_GRAMS
from ..base.errors import JaxstochError
from ..boundary.arguments import require_choice, require_count
from ..collapse.criterion import Criterion
from ..collapse.options import as_criterion, keywords_of
from ..files.models import read_model
from ..inflation.reheating import reheated
from ..models.base import PIVOTS, Model
from ..models.catalogue import CATALOGUE, catalogue
from ..models.formula.potential import from_formula
from ..numerics.precision import Precision
from ..observables.amplitude import normalised
from .flags import DEFAULT_MODEL, MODEL_FLAGS, number


def assignments(flag: str, texts: Iterable[str]) -> dict[str, float]:
    """NAME=VALUE pairs as numbers."""
    values = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if name in values:
            raise JaxstochError(f"{flag} gives {name} twice: keep one.")
        try:
            values[name] = number(value)
        except ValueError:
            raise JaxstochError(
                f"{flag} takes NAME=NUMBER, such as n2=34.7; got {text!r}. A MODEL must come before {flag}."
            ) from None
    return values


def targets_from(arguments: argparse.Namespace) -> dict[str, Any]:
    """The targets of `tune`. A range may also be given by one end, as in r<0.036."""
    targets: dict[str, Any] = {}
    for text in arguments.target:
        name, _, value = re.sub(r">=?(.*)", r"=\1:", re.sub(r"<=?", "=:", text)).replace(" ", "").partition("=")
        if name in targets:
            raise JaxstochError(f"--target gives {name} twice: keep one, or give a range as {name}=LOW:HIGH.")
        try:
            ends = [
                None if not end else number(end[:-1]) / SOLAR_MASS_GRAMS if name + end[-1] == "massg" else number(end)
                for end in value.split(":")
            ]
            if len(ends) > 2 or all(end is None for end in ends):
                raise ValueError
        except ValueError:
            raise JaxstochError(
                f"--target takes NAME=NUMBER or NAME=LOW:HIGH, such as f_pbh=1 or r=:0.036; got {text!r}. "
                "A MODEL must come before --target."
            ) from None
        targets[name] = ends[0] if len(ends) == 1 else tuple(ends)
    return targets


def reheating_from(arguments: argparse.Namespace) -> dict[str, float] | None:
    """The keywords of `reheated`, if the flags ask for it."""
    if arguments.reheating in (None, "instant"):
        refuse_flags(arguments, ["reheating_w"], "reheating that takes no time. Give a temperature with --reheating")
    if arguments.reheating is None:
        return None
    if pivots := PIVOTS & {*arguments.given, *assignments("--set", arguments.set)}:
        raise JaxstochError(f"--reheating and {pivots.pop()} both place the pivot: give only one.")
    return (
        {}
        if arguments.reheating == "instant"
        else {"temperature": arguments.reheating, "w": arguments.reheating_w or 0.0}
    )


def model_from(arguments: argparse.Namespace) -> Model:
    """The model, with every change that the flags ask for."""
    reheating, model = reheating_from(arguments), model_as_given(arguments)
    precision, exact = precision_from(arguments), arguments.cmb_a_s
    if exact is not None and (arguments.a_s is not None or "a_s" in assignments("--set", arguments.set)):
        raise JaxstochError("--cmb-a-s and a_s both set the amplitude: give only one.")
    # Reheating's pivot depends on the amplitude, so the two are settled in turn.
    for _ in range(1 if None in (reheating, exact) else 3):
        model = model if reheating is None else reheated(model, **reheating, precision=precision)
        model = model if exact is None else normalised(model, exact, precision=precision)
    return model


def model_as_given(arguments: argparse.Namespace) -> Model:
    """As `model_from`, before reheating moves its pivot."""
    values = assignments("--set", arguments.set)
    for name in MODEL_FLAGS:
        if (value := getattr(arguments, name)) is not None and values.setdefault(name, value) != value:
            raise JaxstochError(f"{name} is given both by its flag and by --set: keep one.")
    if {"n_cmb", "phi_pivot"} <= values.keys():
        raise JaxstochError("--n-cmb and --phi-pivot both place the pivot: give only one.")
    sources = arguments.model or [DEFAULT_MODEL]
    named = len(sources) == 1 and sources[0] in CATALOGUE
    if arguments.columns is not None and named:
        raise JaxstochError("--columns describes a table: give the table's file as MODEL.")
    if arguments.potential is not None:
        if arguments.model:
            raise JaxstochError(f"Give either a MODEL ({sources[0]}) or --potential, not both.")
        if "phi_start" not in values:
            raise JaxstochError("--potential needs --phi-start: a field value some e-folds before the pivot.")
        fields: dict[str, Any] = {name: values.pop(name) for name in (*MODEL_FLAGS, "velocity") if name in values}
        return from_formula(arguments.potential, values, kinetic=arguments.kinetic, **fields)
    if arguments.kinetic is not None:
        raise JaxstochError("--kinetic goes with --potential.")
    if named:
        return catalogue(sources[0]).replace(**values)
    if len(sources) == 1 and not os.path.exists(os.path.expanduser(sources[0])):
        try:
            require_choice("model", sources[0], CATALOGUE)
        except JaxstochError as error:
            raise JaxstochError(f"{error} Nor is there a file of that name.") from None
    return read_model(sources, columns=arguments.columns, **values)


def precision_from(arguments: argparse.Namespace) -> Precision:
    """The numerical settings."""
    values: dict[str, Any] = assignments("--precision", arguments.precision)
    for name in values:
        require_choice("numerical setting", name, [field.name for field in dataclasses.fields(Precision)])
    return Precision(**values)


def process_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `process`."""
    options = {name: getattr(arguments, name) for name in ("n_ini", "n_c", "sigma", "matching", "kicks")}
    return options | {"steps": require_count("--steps", arguments.steps, least=2)}


def delta_n_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those of `abundance`, less the process's. The threshold and γ are its own unless another is named."""
    own = not _names_compaction(arguments)
    numbers = {"threshold": arguments.threshold if own else THRESHOLD, "gamma": arguments.gamma if own else GAMMA}
    return numbers | {"g": arguments.g}


def criterion_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those of `mass_function`. The flags that it shares with the ΔN criterion reach it only where it is named."""
    if _on_delta_n(arguments):
        flags = "eps2", "f_nl", "critical_k", "no_transfer"
        refuse_flags(arguments, flags, "the ΔN criterion. Add --criterion compaction")
        return delta_n_keywords(arguments) | process_keywords(arguments)
    if arguments.criterion == "relativity":
        refuse_flags(arguments, _of_conventions(arguments), "relativity. Add --criterion compaction")
        return relativity_keywords(arguments)
    own = {"eps2": arguments.eps2, "f_nl": arguments.f_nl, "K": arguments.critical_k}
    own["transfer"] = False if arguments.no_transfer else None
    values, taken = vars(arguments) | process_keywords(arguments), keywords_of(arguments.criterion)
    shared: tuple[str, ...] = ("g", "sigma")
    shared += ("threshold", "gamma", *process_keywords(arguments)) if _names_compaction(arguments) else ()
    # A flag of the stochastic process serves p(ΔN) too, so it is no error if the criterion does not take it.
    unused = process_keywords(arguments).keys() - taken
    return own | {name: values[name] for name in shared if name in arguments.given and name not in unused}


def relativity_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those of `mass_function` for relativity. The flags of the process reach it as they reach the others."""
    keywords = {name: getattr(arguments, name) for name in ("eps2", "f_nl", "g") if name in arguments.given}
    if arguments.field is not False or "eps2" in keywords or "f_nl" in keywords:
        return keywords
    process = process_keywords(arguments) if "criterion" in arguments.given else {"sigma": arguments.sigma}
    return keywords | {"tail": "stochastic"} | {name: x for name, x in process.items() if name in arguments.given}


def answers_by_relativity(arguments: argparse.Namespace) -> bool:
    """Whether `run` does: unless another criterion is named, or a flag is given that only a convention has."""
    if "criterion" in arguments.given:
        return arguments.criterion == "relativity"
    return set(arguments.given).isdisjoint(_of_conventions(arguments))


def _of_conventions(arguments: argparse.Namespace) -> list[str]:
    shared_with_delta_n = ["threshold", "gamma"] if "spectrum" in arguments.given else []
    return ["critical_k", "no_transfer", *shared_with_delta_n]


def wants_summary(arguments: argparse.Namespace) -> bool:
    """Whether it is printed or written. What only it holds is otherwise not computed."""
    return arguments.json or arguments.out is not None


def wants_diagnostics(arguments: argparse.Namespace, criterion: Criterion) -> bool:
    """Whether `run` prints the paper's calculation: if asked, or given a flag that would otherwise change nothing."""
    theirs = {"threshold", "gamma", *process_keywords(arguments)} - criterion_keywords(arguments).keys()
    theirs |= set() if criterion.sampled else {"runs", "rtol", "dtype", "seed", "distributed"}
    return arguments.diagnostics or criterion.on_delta_n or not theirs.isdisjoint(arguments.given)


def _on_delta_n(arguments: argparse.Namespace) -> bool:
    return as_criterion(arguments.criterion, {}).on_delta_n


def _names_compaction(arguments: argparse.Namespace) -> bool:
    if _on_delta_n(arguments) or arguments.criterion == "relativity":
        return False
    return bool({"criterion", "spectrum"} & set(arguments.given))


def refuse_flags(arguments: argparse.Namespace, names: Iterable[str], what: str) -> None:
    """Refuse flags that would change nothing, rather than let the user think that they had."""
    for name in names:
        if name in arguments.given:
            raise JaxstochError(f"--{name.replace('_', '-')} has no meaning for {what}, or leave it out.")


def refuse_model(arguments: argparse.Namespace) -> None:
    """Refuse what describes a model or its process, beside --spectrum."""
    if arguments.model:
        raise JaxstochError(f"Give either a MODEL ({arguments.model[0]}) or --spectrum, not both.")
    names = (
        "set",
        "potential",
        "kinetic",
        *MODEL_FLAGS,
        *process_keywords(arguments),
        "runs",
        "rtol",
        "reheating",
        "reheating_w",
        "cmb_a_s",
    )
    refuse_flags(arguments, names, "a bare spectrum. Give a model instead")
