"""Set JAX up, and run one command."""

import argparse
import re
import warnings

import jax

from ..base.errors import JaxstochError, JaxstochWarning
from ..files.cache import use_cache
from .commands import benchmark, check, fit, merge, models, run, spectrum, tune
from .report import Report

_COMMANDS = {
    "run": run.run,
    "spectrum": spectrum.spectrum,
    "tune": tune.tune,
    "fit": fit.fit,
    "check": check.check,
    "merge": merge.merge,
    "models": models.models,
    "benchmark": benchmark.benchmark,
}


def dispatch(arguments: argparse.Namespace) -> int:
    """The exit status."""
    jax.config.update("jax_enable_x64", True)
    if (distributed := getattr(arguments, "distributed", None)) is not None:
        _join(distributed)
    use_cache()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxstochWarning)
        report = Report(arguments, caught)
        status = _COMMANDS[arguments.command](arguments, report)
        report.finish()
    return status or 0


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
