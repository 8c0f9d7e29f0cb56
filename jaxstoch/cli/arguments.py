"""The flags, and the model and settings that they describe."""

import argparse
import dataclasses
import math
import os
import re
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from ..base.arguments import require_choice, require_count
from ..base.constants import STANDARD_MODEL_G
from ..base.failures import JaxstochError
from ..base.precision import SIGMA, STEPS, Precision
from ..base.version import __version__
from ..collapse.delta_n import GAMMA, THRESHOLD
from ..collapse.mass_function import CRITERIA
from ..files.models import read_model
from ..models.base import Model
from ..models.catalogue import CATALOGUE, catalogue
from ..models.formula import from_formula
from ..stochastic.process import KICKS, MATCHINGS
from ..tuning.tune import TUNABLE

DEFAULT_MODEL = "hubble-tailored"
_MODEL_FLAGS = {
    "phi_start": "where the field starts",
    "phi_end": "where to stop, if inflation has not ended by then",
    "phi_pivot": "the field value at the pivot",
    "n_cmb": "e-folds from the pivot to the end (55 for a formula)",
    "a_s": "rescale V to this A_s (measured: 2.1e-9)",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise JaxstochError(f"{message}. See `{self.prog} --help`.")


def number(text: str) -> float:
    """A finite number."""
    if not math.isfinite(value := float(text)):
        raise ValueError
    return value


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The arguments of a command."""
    joined: list[str] = []
    for word in words:  # argparse would take -1e-2 for a flag, but not --flag=-1e-2
        if joined and re.fullmatch(r"--[a-z-]+", joined[-1]) and re.match(r"-\.?\d", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    arguments = _parser().parse_args(joined)
    flags = (word[2:].partition("=")[0].replace("-", "_") for word in joined if word.startswith("--"))
    arguments.given = sorted(set(flags) & vars(arguments).keys() - {"json", "out"})
    return arguments


def _parser() -> argparse.ArgumentParser:
    """The parser of all commands."""
    output, model, process, pbh, seed = (_Parser(add_help=False) for _ in range(5))
    output.add_argument("--out", metavar="DIR", help="write the summary, tables and figures here")
    output.add_argument("--json", action="store_true", help="print the summary as JSON, and nothing else")

    pairs: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "NAME=VALUE"}
    add = model.add_argument_group("model").add_argument
    add("model", nargs="*", metavar="MODEL", help=f"a catalogue name (default {DEFAULT_MODEL}), or a model's file(s)")
    add("--set", help="change the model's parameters", **pairs)
    add("--potential", metavar="FORMULA", help='V as a formula in phi, such as "m^2*phi^2/2"')
    add("--kinetic", metavar="FORMULA", help="K(phi), for a field that is not canonical")
    for name, text in _MODEL_FLAGS.items():
        add(f"--{name.replace('_', '-')}", type=number, metavar="X", help=text)
    add("--columns", metavar="NAMES", help="a table's columns: phi,V or phi=1,V=3")
    add("--sigma", type=number, default=SIGMA, metavar="S", help="modes kick at k = S aH (default %(default)s)")
    add("--precision", help=f"numerical settings: {', '.join(f.name for f in dataclasses.fields(Precision))}", **pairs)

    add = process.add_argument_group("process").add_argument
    add("--n-ini", type=number, metavar="N", help="when kicks start (default: automatic)")
    add("--n-c", type=number, metavar="N", help="when they stop (default: automatic)")
    add("--steps", type=number, default=STEPS, metavar="K", help="Euler steps (default %(default)s)")
    add("--matching", choices=MATCHINGS, default="efold", help="which mode kicks (default %(default)s)")
    add(
        "--kicks",
        choices=KICKS,
        default="clock",
        help="what the noise moves (default %(default)s, as in the paper); check tests both",
    )
    add(
        "--threshold", type=number, default=THRESHOLD, metavar="X",
        help="on Delta N (default %(default)s); with another --criterion or --spectrum, on the compaction",
    )  # fmt: skip

    add = pbh.add_argument_group("black holes").add_argument
    add(
        "--gamma", type=number, default=GAMMA,
        help="share of the horizon mass that collapses (default %(default)s); with another --criterion or --spectrum, "
        "the exponent of critical collapse (default 0.36)",
    )  # fmt: skip
    add(
        "--g", type=number, default=STANDARD_MODEL_G,
        help="constant degrees of freedom at re-entry (default: %(default)s for Delta N, else the Standard Model's)",
    )  # fmt: skip
    add("--eps2", type=number, metavar="X", help="for the tail of constant roll; 0 is Gaussian (default: the model's)")
    add("--critical-k", type=number, metavar="K", help="the factor of critical collapse (default 4)")
    add("--no-transfer", action="store_true", help="leave out radiation's transfer function")
    add(
        "--bounds", nargs="+", action="extend", default=[], metavar="FILE",
        help="limits: files, a clone of PBHbounds, or one of its lists",
    )  # fmt: skip

    seed.add_argument("--seed", type=int, default=0, metavar="S", help="of the random numbers (default 0)")
    seed.add_argument(
        "--distributed", nargs="?", const="", metavar="HOST:PORT,PROCESSES,RANK",
        help="share the runs among processes; under Slurm, give no value",
    )  # fmt: skip

    top = _Parser(
        prog="jaxstoch", description="From a model of inflation to p(Delta N) and the abundance of black holes."
    )
    top.add_argument("--version", action="version", version=f"jaxstoch {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, *parents: _Parser) -> Any:
        return commands.add_parser(name, help=text, description=text, parents=list(parents)).add_argument

    add = command("run", "the mass function, and p(Delta N) with error bars", model, process, pbh, seed, output)
    add("--spectrum", metavar="FILE", help="start from a table of k and P_R, in place of a model")
    add("--criterion", choices=CRITERIA, default="compaction", help="for the mass function (default %(default)s)")
    add(
        "--runs",
        type=number,
        metavar="R",
        help="direct runs (default 1e6); each importance point gets a tenth, from 1e4 to 1e6",
    )
    add("--rtol", type=number, metavar="E", help="sample each importance point to this relative error instead")
    add("--dtype", choices=("float32", "float64"), default="float32", help="of the samplers (default %(default)s)")
    command("spectrum", "the background and the power spectrum", model, output)
    add = command("tune", "tune parameters to targets", model, process, pbh, output)
    add("--free", nargs="+", action="extend", required=True, metavar="NAME", help="the parameters to change")
    add("--target", required=True, help="f_pbh, mass (solar masses, or grams as 1e20g), n_s, a_s", **pairs)
    add("--criterion", choices=TUNABLE, default="delta_n", help="for f_pbh and mass (default %(default)s)")
    add("--max-solves", type=int, default=60, metavar="K", help="the most models to solve (default %(default)s)")
    add = command("check", "the reduced process against the full theory", model, process, seed, output)
    add("--runs", type=number, default=10_000, metavar="R", help="at each of four thresholds (default %(default)s)")
    add("--no-backreaction", action="store_true", help="hold the modes on the noiseless background")
    add = command("merge", "add up the samples of runs with different seeds", output)
    add("folders", nargs="+", metavar="DIR", help="the --out folders of `run`")
    command("models", "list the catalogue")("--json", action="store_true", help="print it as JSON")
    return top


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


def model_from(arguments: argparse.Namespace) -> Model:
    """The model, with every change that the flags ask for."""
    values = assignments("--set", arguments.set)
    for name in _MODEL_FLAGS:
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
        fields = {name: values.pop(name) for name in (*_MODEL_FLAGS, "velocity") if name in values}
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
    own = {"eps2": arguments.eps2, "K": arguments.critical_k, "transfer": False if arguments.no_transfer else None}
    if arguments.criterion == "delta_n":
        refuse_flags(arguments, ("eps2", "critical_k", "no_transfer"), "the ΔN criterion. Add --criterion compaction")
        return delta_n_keywords(arguments) | process_keywords(arguments)
    values = vars(arguments) | process_keywords(arguments)
    shared = ("g", "sigma")
    shared += ("threshold", "gamma", *process_keywords(arguments)) if _names_compaction(arguments) else ()
    return own | {name: values[name] for name in shared if name in arguments.given}


def _names_compaction(arguments: argparse.Namespace) -> bool:
    return arguments.criterion != "delta_n" and bool({"criterion", "spectrum"} & set(arguments.given))


def refuse_flags(arguments: argparse.Namespace, names: Iterable[str], what: str) -> None:
    """Refuse flags that would change nothing, rather than let the user think that they had."""
    for name in names:
        if name in arguments.given:
            raise JaxstochError(f"--{name.replace('_', '-')} has no meaning for {what}, or leave it out.")


def refuse_model(arguments: argparse.Namespace) -> None:
    """Refuse what describes a model or its process, beside --spectrum."""
    if arguments.model:
        raise JaxstochError(f"Give either a MODEL ({arguments.model[0]}) or --spectrum, not both.")
    names = ("set", "potential", "kinetic", *_MODEL_FLAGS, *process_keywords(arguments), "runs", "rtol")
    refuse_flags(arguments, names, "a bare spectrum. Give a model instead")
