"""Each kind of wide work on the CPU and on the GPU: python -m benchmarks.gpu [NAME ...]."""

import contextlib
import importlib.util
import sys
import time
import warnings

import jax
import numpy as np

import jaxstoch as js
from jaxstoch.boundary import devices
from jaxstoch.files.cache import cpu
from tests.on_a_gpu import WIDE, stand_in

from .harness import row

LONG_ENOUGH = 1.0  # seconds of a call, from which it is not made larger
GROWTH = 8  # of the size; a new one may compile, so they are few


def seconds(work, size):
    start = time.perf_counter()
    np.asarray(work.result(size))
    return time.perf_counter() - start


def timed(work):
    """The first call, and the time of a unit at the size that takes long enough, with that size."""
    size = work.small if work.unit != "point" else work.large  # a grid's time is not in proportion to its points
    first, took = seconds(work, size), seconds(work, size)
    while took < LONG_ENOUGH and size < work.large:
        size = min(GROWTH * size, work.large)
        took = min(seconds(work, size) for _ in range(2))
    return first, took / size, size


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", js.JaxstochWarning)
    stand_in()
    machine = devices.machine()
    if not machine.accelerated:
        sys.exit("JAX finds no GPU. Install JAX with CUDA support, or name a Python that has it: PYTHON=...")
    print(f"JAX {jax.__version__}; {cpu()[0]}, {devices.workers()} cores")
    print(f"{len(machine.bulk)} × {machine.local_bulk.device_kind}, with {machine.memory / 2**30:.0f} GB\n")
    row("what", "CPU", "GPU", "gain", "first call: CPU, GPU")
    row(*["---"] * 5)
    for name in sys.argv[1:] or WIDE:
        work, cells, times, firsts = WIDE[name], [], [], []
        if work.unit == "fit" and not importlib.util.find_spec("blackjax"):
            row(name, "not measured: it needs BlackJAX", "", "", "")
            continue
        for place in (jax.default_device(machine.serial), contextlib.nullcontext()):
            with place:
                first, each, size = timed(work)
            cells.append(f"{each:.2g} s a {work.unit}, of {size:,}")
            times.append(each)
            firsts.append(f"{first:.0f} s")
        row(name, *cells, f"{times[0] / times[1]:.2g}", ", ".join(firsts))
