"""Set JAX up, and run one command."""

import argparse
import importlib
import re
import warnings

import jax

from ..base.errors import JaxstochError, JaxstochWarning
from ..files.cache import use_cache
from .report import Report


def dispatch(arguments: argparse.Namespace) -> int:
    """The exit status."""
    jax.config.update("jax_enable_x64", True)
    if (distributed := getattr(arguments, "distributed", None)) is not None:
        _join(distributed)
    use_cache()
    # Only this command's module is loaded: those of `fit` take a second.
    module = importlib.import_module(f".commands.{arguments.command}", __package__)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxstochWarning)
        report = Report(arguments, caught)
        status = getattr(module, arguments.command)(arguments, report)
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
