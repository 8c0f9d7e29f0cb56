"""`jaxstoch benchmark`: what this machine does in a second, and whether its devices agree with its CPU."""

import argparse
import math
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ...base.errors import JaxstochError
from ...boundary.devices import placement
from ...boundary.spread import scan_models
from ...collapse.mass_function import mass_function
from ...collapse.profiles.tail import profile_tail
from ...estimators.sampling.direct import direct
from ...estimators.sampling.importance import importance
from ...estimators.sampling.runs import MANY_RUNS
from ...files.cache import cpu
from ...inflation.background_solver import background
from ...inflation.power_spectrum import power_spectrum
from ...models.base import Model
from ...models.hubble_flow import HubbleTailored
from ...stochastic.process import process
from ..report import Report

_SETS = ("avx512f", "avx2", "sve", "asimd")  # vector instructions, the widest first
_AGREES = 1e-3  # the same runs, rounded differently in float32


class _Job(NamedTuple):
    name: str
    unit: str
    size: int  # to compare with the CPU
    work: Callable[[int], Any]  # gives some positive numbers
    bulk: bool = True


def _peak(model: Model) -> Any:
    return power_spectrum(background(model), np.geomspace(1e11, 1e15, 256)).max()


def _jobs() -> list[_Job]:
    """Fewer than `MANY_RUNS` would compile a narrower chunk, and leave the wide one to the timed call."""
    bg, key, edges = background(model := HubbleTailored(n2=34.8)), jax.random.key(0), np.linspace(-0.2, 0.2, 3)
    clock, inflaton = (process(bg, 35.0, 42.0, kicks=kicks) for kicks in ("clock", "inflaton"))
    return [
        _Job(
            "model to mass function, with its checks",
            "model",
            1,
            lambda n: [mass_function(model).f_pbh for _ in range(n)],
            False,
        ),
        _Job("direct, clock kicks", "run", MANY_RUNS, lambda n: direct(clock, key, n, edges).p),
        _Job("direct, inflaton kicks", "run", MANY_RUNS, lambda n: direct(inflaton, key, n, edges).p),
        _Job("importance", "run", MANY_RUNS, lambda n: importance(clock, key, n, 1.0, 0.1).p),
        _Job("profile tail", "run", 2**16, lambda n: profile_tail(inflaton, key, n, 1.2e-13, 0.55).p),
        _Job("scan of spectra", "model", 8, lambda n: scan_models(_peak, HubbleTailored(n2=np.linspace(34, 35, n)))),
    ]


def _timed(job: _Job, count: int) -> tuple[np.ndarray, float]:
    start = time.perf_counter()
    return np.asarray(job.work(count)), time.perf_counter() - start


def _measured(job: _Job, seconds: float) -> dict[str, Any]:
    values, first = _timed(job, job.size)
    gap, (serial, bulk, _) = None, placement()
    if job.bulk and bulk != (serial,):
        with jax.default_device(serial):
            gap = np.abs(values / _timed(job, job.size)[0] - 1).max()
    count, took = job.size, _timed(job, job.size)[1]
    while took < seconds / 3:  # twice, as an accelerator compiles again for a wider batch
        count *= min(math.ceil(seconds / 2 / took), 16)
        took = min(_timed(job, count)[1] for _ in range(1 + placement().accelerated))
    return {"unit": job.unit, "first_call": first, "seconds_each": took / count, "difference_from_cpu": gap}


def benchmark(arguments: argparse.Namespace, report: Report) -> int:
    """`jaxstoch benchmark`. The exit status is 1 if a device disagrees with the CPU."""
    if not 0 < arguments.seconds <= 600:
        raise JaxstochError("--seconds must lie above 0, and at most at 600.")
    (name, features), (serial, bulk, _) = cpu(), placement()
    vectors = next((each for each in _SETS if each in features), "unknown")
    machine = {"cpu": name, "cores": os.cpu_count(), "vectors": vectors, "xla_flags": os.environ.get("XLA_FLAGS", "")}
    report.say(
        f"{name}, {os.cpu_count()} cores, {vectors}; JAX {jax.__version__} {machine['xla_flags']}".rstrip(),
        f"Bulk work on {len(bulk)} × {bulk[0].device_kind}",
        "",
        "| what | device | first call | each | difference from the CPU |",
        "|---|---|---|---|---|",
    )
    rows, jobs = {}, _jobs()
    with report.progress("timing", len(jobs), " row") as bar:
        for job in jobs:
            rows[job.name] = row = _measured(job, arguments.seconds)
            each, gap = row["seconds_each"], row["difference_from_cpu"]
            speed = f"{each * 1e6:.3g} µs" if job.unit == "run" else f"{each * 1e3:.1f} ms"
            said = "ran on the CPU" if gap is None else f"{gap:.1e}" + ", TOO LARGE" * (not gap < _AGREES)
            device = bulk[0] if job.bulk else serial
            report.say(f"| {job.name} | {device} | {row['first_call']:.1f} s | {speed} a {job.unit} | {said} |")
            bar.update()
    gaps = [row["difference_from_cpu"] for row in rows.values() if row["difference_from_cpu"] is not None]
    report.add(machine=machine, rows=rows, agrees=all(gap < _AGREES for gap in gaps) if gaps else None)
    return int(report.summary["agrees"] is False)
