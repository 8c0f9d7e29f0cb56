"""Set JAX up, and run one command."""

import argparse
import importlib
import os
import re
import warnings

import jax

from ..base.errors import JaxstochError, JaxstochWarning
from ..boundary.devices import placed
from ..files.cache import use_cache
from .report import Report

# How launchers name a process's rank on its machine, and the number of processes there.
_LOCAL_RANKS = {
    "LOCAL_RANK": "LOCAL_WORLD_SIZE",
    "SLURM_LOCALID": "SLURM_NTASKS_PER_NODE",
    "OMPI_COMM_WORLD_LOCAL_RANK": "OMPI_COMM_WORLD_LOCAL_SIZE",
}


def dispatch(arguments: argparse.Namespace) -> int:
    """The exit status."""
    jax.config.update("jax_enable_x64", True)
    if (distributed := getattr(arguments, "distributed", None)) is not None:
        _join(distributed)
    use_cache()
    # Only this command's module is loaded: those of `fit` take a second.
    module = importlib.import_module(f".commands.{arguments.command}", __package__)
    with placed(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxstochWarning)
        report = Report(arguments, caught)
        status = getattr(module, arguments.command)(arguments, report)
        report.finish()
    return status or 0


def _own_gpu(address: str, processes: int, rank: int) -> int | None:
    """This process's GPU, where processes may share a machine. None leaves it all that it sees."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if processes == 1 or "JAX_LOCAL_DEVICE_IDS" in os.environ or (visible is not None and "," not in visible):
        return None
    for name, count in _LOCAL_RANKS.items():
        if name in os.environ:
            return None if os.environ.get(count) == "1" else int(os.environ[name])
    return rank if address.startswith(("localhost:", "127.")) else None


def _join(spec: str) -> None:
    given = re.fullmatch(r"([^,]+:\d+),(\d+),(\d+)(?:,(\d+))?", spec)
    if spec and not (given and int(given[3]) < int(given[2])):
        raise JaxstochError(
            "--distributed takes HOST:PORT,PROCESSES,RANK, or that and ,GPU. Ranks and GPUs count from 0; "
            f"got {spec!r}."
        )
    try:
        if given:
            address, processes, rank = given[1], int(given[2]), int(given[3])
            gpu = int(given[4]) if given[4] else _own_gpu(address, processes, rank)
            jax.distributed.initialize(address, processes, rank, gpu, cluster_detection_method="deactivate")
        else:
            jax.distributed.initialize()
    except (ValueError, RuntimeError) as error:
        raise JaxstochError(
            f"Could not join the other processes: {error} "
            "Outside Slurm or MPI, give --distributed HOST:PORT,PROCESSES,RANK."
        ) from None
