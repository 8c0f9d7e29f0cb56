"""In: a command and its flags.
Out: a printed report, a folder of results and an exit status.
"""

import gc
import re
import sys
import warnings
from collections.abc import Sequence

import jax

from ..base.failures import JaxstochError, JaxstochWarning
from ..base.printing import SPELL_OUT
from ..files.cache import use_cache
from . import commands, run, sampling
from .arguments import parse
from .report import Report

_COMMANDS = {
    "run": run.run,
    "spectrum": commands.spectrum,
    "tune": commands.tune,
    "check": commands.check,
    "merge": sampling.merge,
    "models": commands.models,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0, 1 for a target not reached, or 2 for bad input."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a legacy code page has no Δ
            stream.reconfigure(errors=SPELL_OUT)
    gc.set_threshold(200_000)  # tracing makes many short-lived objects, and collecting them slows it
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv)
        _set_up_jax(getattr(arguments, "distributed", None))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JaxstochWarning)
            report = Report(arguments, caught)
            status = _COMMANDS[arguments.command](arguments, report)
            report.finish()
        return status or 0
    except JaxstochError as error:
        print(f"jaxstoch: error: {error}{_flags_for(error.settings)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("jaxstoch: interrupted. Only `run --out` keeps a checkpoint to resume from.", file=sys.stderr)
        return 130
    finally:
        if argv is None:  # the process is about to end, and need not first sweep JAX's caches
            gc.freeze()


def _flags_for(settings: Sequence[str]) -> str:
    """The flags for the library's keywords that a remedy names."""
    flags = [f"--{name.replace('_', '-')}" + " NAME=VALUE" * (name == "precision") for name in settings]
    return f" (On the command line: {', '.join(flags)}.)" if flags else ""


def _set_up_jax(distributed: str | None) -> None:
    jax.config.update("jax_enable_x64", True)
    use_cache()
    if distributed is not None:
        _join(distributed)


def _join(spec: str) -> None:
    given = re.fullmatch(r"([^,]+:\d+),(\d+),(\d+)", spec)
    if spec and not (given and int(given[3]) < int(given[2])):
        raise JaxstochError(f"--distributed takes HOST:PORT,PROCESSES,RANK, with ranks from 0; got {spec!r}.")
    try:
        if given:
            jax.distributed.initialize(given[1], int(given[2]), int(given[3]), cluster_detection_method="deactivate")
        else:
            jax.distributed.initialize()
    except (ValueError, RuntimeError) as error:
        raise JaxstochError(
            f"Could not join the other processes: {error} "
            "Outside Slurm or MPI, give --distributed HOST:PORT,PROCESSES,RANK."
        ) from None
