"""The commands and their flags. This needs no JAX, so `--help` and a mistyped flag answer at once."""

import argparse
import math
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from ..base.choices import CRITERIA, GAMMA, KICKS, MATCHINGS, SIGMA, STEPS, THRESHOLD
from ..base.constants import STANDARD_MODEL_G
from ..base.errors import JaxstochError
from ..base.version import __version__

DEFAULT_MODEL = "hubble-tailored"
MODEL_FLAGS = {
    "phi_start": "where the field starts",
    "phi_end": "where to stop, if inflation has not ended by then",
    "phi_pivot": "the field value at the pivot",
    "n_cmb": "e-folds from the pivot to the end (55 for a formula)",
    "a_s": "rescale V to this A_s in slow roll, which is off by per cents",
}
_NO_FIELD: dict[str, Any] = {
    "dest": "field",
    "action": "store_false",
    "default": None,
    "help": "with --criterion relativity, take the quicker tail of the stochastic process",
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


def temperature(text: str) -> float | str:
    """A number, or "instant"."""
    return "instant" if text.lower() == "instant" else number(text)


def local_f_nl(text: str) -> float | str:
    """A number, or "model"."""
    return text if text == "model" else number(text)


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
    for name, text in MODEL_FLAGS.items():
        add(f"--{name.replace('_', '-')}", type=number, metavar="X", help=text)
    add("--cmb-a-s", type=number, metavar="X", help="rescale V to exactly this A_s of the modes (measured: 2.1e-9)")
    add("--columns", metavar="NAMES", help="a table's columns: phi,V or phi=1,V=3")
    add("--sigma", type=number, default=SIGMA, metavar="S", help="modes kick at k = S aH (default %(default)s)")
    add("--precision", help="numerical settings: the fields of jaxstoch.Precision, such as mode_cells=4096", **pairs)
    add("--reheating", type=temperature, metavar="T", help="place the pivot by reheating: instant, or its T in GeV")
    add("--reheating-w", type=number, metavar="W", help="the equation of state until then (default 0)")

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
        help="on Delta N (default %(default)s); in run and tune, on the compaction with another --criterion "
        "or with --spectrum",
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
    add("--f-nl", type=number, metavar="X", help="a local f_NL, for the tail and, in run, for the induced waves")
    add("--critical-k", type=number, metavar="K", help="the factor of critical collapse (default 4)")
    add("--no-transfer", action="store_true", help="leave out radiation's transfer function")
    add(
        "--bounds", nargs="+", action="extend", default=[], metavar="FILE",
        help="limits: files, a clone of PBHbounds, or one of its lists",
    )  # fmt: skip

    seed.add_argument("--seed", type=int, default=0, metavar="S", help="of the random numbers (default 0)")
    seed.add_argument(
        "--distributed", nargs="?", const="", metavar="HOST:PORT,PROCESSES,RANK[,GPU]",
        help="share the runs among processes; under Slurm, give no value. GPU is this process's, on its machine",
    )  # fmt: skip

    top = _Parser(prog="jaxstoch", description="From a model of inflation to its black holes, its CMB and its waves.")
    top.add_argument("--version", action="version", version=f"jaxstoch {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, *parents: _Parser) -> Any:
        return commands.add_parser(name, help=text, description=text, parents=list(parents)).add_argument

    add = command("run", "the abundance, its error, and the model's verdict", model, process, pbh, seed, output)
    add(
        "--diagnostics", action="store_true",
        help="also print the paper's p(Delta N) by sampling, and the Delta N criterion's abundance. The flags that "
        "serve only those, such as --runs, imply this. --json and --out always have it",
    )  # fmt: skip
    add("--spectrum", metavar="FILE", help="start from a table of k and P_R, in place of a model")
    add("--unit", metavar="UNIT", help="of that table's k: 1/Mpc, h/Mpc, 1/s, Hz, planck, or the 1/Mpc in one unit")
    add(
        "--criterion", choices=CRITERIA, default="compaction",
        help="of collapse. By default the answer is by relativity, or by compaction if that finds no collapse. The "
        "summary's mass_function is then by compaction",
    )  # fmt: skip
    add(
        "--field", action=argparse.BooleanOptionalAction,
        help="solve the field equation, as relativity does by default, and the other criteria where they are in "
        "doubt. --no-field takes the quicker tail of the stochastic process",
    )  # fmt: skip
    add(
        "--runs",
        type=number,
        metavar="R",
        help="direct runs (default 1e6); each importance point gets a tenth, from 1e4 to 1e6",
    )
    add("--rtol", type=number, metavar="E", help="sample each importance point to this relative error instead")
    add("--dtype", choices=("float32", "float64"), default="float32", help="of the samplers (default %(default)s)")
    command("spectrum", "the background, the power spectrum and the CMB", model, output)
    add = command("tune", "tune parameters to targets", model, process, pbh, output)
    add("--free", nargs="+", action="extend", required=True, metavar="NAME", help="the parameters to change")
    add(
        "--target", required=True, **pairs,
        help="f_pbh, mass (solar masses, or grams as 1e20g); n_s, a_s in slow roll; cmb_n_s, cmb_a_s, running, r from "
        "the modes; mu, lisa_snr, omega_gw. A range is LOW:HIGH, and either end may be left out, as in r=:0.036",
    )  # fmt: skip
    add("--frequency", type=number, metavar="HZ", help="that of the target omega_gw")
    add("--criterion", choices=CRITERIA, default="delta_n", help="any but profiles (default %(default)s)")
    add("--no-field", **_NO_FIELD)
    add("--max-solves", type=int, default=60, metavar="K", help="the most models to solve (default %(default)s)")
    add = command("check", "the reduced process against the full theory", model, process, seed, output)
    add("--runs", type=number, default=10_000, metavar="R", help="at each of four thresholds (default %(default)s)")
    add("--no-backreaction", action="store_true", help="hold the modes on the noiseless background")
    _fit_flags(command("fit", "the posterior of a model or a template, given data", model, output), pairs)
    add = command("merge", "add up the samples of runs with different seeds", output)
    add("folders", nargs="+", metavar="DIR", help="the --out folders of `run`")
    command("models", "list the catalogue")("--json", action="store_true", help="print it as JSON")
    add = command("benchmark", "time this machine, and check its devices against its CPU", output)
    add("--seconds", type=number, default=2.0, metavar="S", help="to spend on timing each row (default %(default)s)")
    return top


def _fit_flags(add: Any, pairs: dict[str, Any]) -> None:
    """The flags of `fit`, beside those of a model."""
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    quantities = several | {"choices": ("f_pbh", "mu", "n_eff")}
    add("--template", choices=("log-normal",), help="fit this, in place of a model: amplitude, width and k_peak")
    add(
        "--prior", required=True, **pairs | {"metavar": "NAME=PRIOR"},
        help="LOW:HIGH, log:LOW:HIGH or normal:MEAN:SIGMA, for each free parameter; also for f_nl and binaries",
    )  # fmt: skip
    add("--pta", metavar="DIR", help="a pulsar timing array's free spectrum: the folder with density.npy")
    add("--bins", type=int, default=14, metavar="K", help="of its frequencies (default 14; the EPTA takes 9)")
    add("--smoothing", type=number, default=0.0, metavar="S", help="of its densities, in log10 rho (default none)")
    add("--cmb", choices=("planck", "act"), help="that n_s, with Planck's A_s and BICEP/Keck's limit on r")
    add("--limit", help="cut at f_PBH = 1, or at the limits on mu or N_eff", **quantities)
    add("--report", help="compute these for each sample, without a cut", **quantities)
    add("--bounds", metavar="FILE", help="cut at these limits: files, a clone of PBHbounds, or a list", **several)
    add("--strength", metavar="NAME", help="the finely tuned parameter; the chains move in the peak's height instead")
    add("--heights", type=number, nargs=2, metavar=("LOW", "HIGH"), help="the range of that (default 1e-4 0.2)")
    add("--g", type=number, help="constant degrees of freedom at re-entry (default: the Standard Model's)")
    add("--f-nl", type=local_f_nl, default=0.0, metavar="X", help="a local f_NL; or model, for the waves of its own")
    add("--criterion", choices=CRITERIA, default="compaction", help="any but profiles (default %(default)s)")
    add("--no-field", **_NO_FIELD)
    add("--collapse", help="its numbers, as mass_function takes them, such as threshold=0.55", **pairs)
    add("--effective-samples", type=number, default=400, metavar="K", help="to reach (default %(default)s)")
    add("--max-solves", type=number, metavar="K", help="the most points to solve (default 2000, and 10 a sample)")
    add("--chains", type=int, default=4, metavar="K", help="how many (default %(default)s)")
    add("--seed", type=int, default=0, metavar="S", help="of the random numbers (default 0)")
