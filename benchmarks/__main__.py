"""Every speed figure of docs/performance.md, side by side in one run: python -m benchmarks [SECTION ...]."""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxstoch as js
from jaxstoch.base.devices import width
from jaxstoch.base.precision import DEFAULT
from jaxstoch.estimators.walk import CHUNK, sampling_chain, walk
from jaxstoch.numerics.tally import Tally, tally_runs
from tests.reference import Reference, mishra_sahni

from .jobs import EDGES, paper_process
from .peers import timed

HERE = Path(__file__).resolve().parent
PEERS = {"sigway": "sigway==1.0.1", "primpy": "primpy", "pyfpt": "pyfpt==1.0.2"}
ONE_CORE = ["taskset", "-c", "0"] if shutil.which("taskset") else None
ENOUGH = js.Precision(tolerance=1e-9, max_step=0.3, max_steps=2048, mode_cells=1024)  # for P_R to 1e-4
COLD = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}


class UnavailableError(Exception):
    """Something to compare with is missing on this machine."""


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def seconds(function, repeats=5):
    return timed(lambda: jax.block_until_ready(function()), repeats)[1]


def output(command, **options):
    """What a command prints, and how long it takes."""
    start = time.perf_counter()
    done = subprocess.run([str(x) for x in command], capture_output=True, text=True, cwd=HERE.parent, **options)
    if done.returncode:
        raise UnavailableError(f"{Path(command[0]).name} failed: {done.stderr.strip().splitlines()[-1:]}")
    return done.stdout, time.perf_counter() - start


def job(*arguments, one_core=False):
    if one_core and not ONE_CORE:
        raise UnavailableError("no taskset to pin a core with")
    text, wall = output(
        [*(ONE_CORE if one_core else []), sys.executable, "-m", "benchmarks.jobs", *arguments], env=COLD
    )
    return json.loads(text) | {"wall": wall}


@cache
def baseline_program():
    if not (ARGUMENTS.baseline.exists() and shutil.which("g++")):
        raise UnavailableError("it needs g++ and --baseline")
    output(["g++", "-O3", "-march=native", "-o", SCRATCH / "baseline", ARGUMENTS.baseline])
    return [SCRATCH / "baseline", ARGUMENTS.baseline.parent / "reference" / "hubble_tailored_noise.txt"]


def baseline(runs=2 * 10**6):
    """Seconds per run. It is measured again beside each figure, as shared machines drift."""
    return float(output([*baseline_program(), runs])[0].split()[1])


@cache
def peer_python(name):
    python = ARGUMENTS.peers / "bin" / "python"
    if not python.exists():
        output([sys.executable, "-m", "venv", ARGUMENTS.peers])
    output([python, "-m", "pip", "install", PEERS[name]])
    return python


def peer(name, one_core=False, **options):
    command = [*((ONE_CORE or []) if one_core else []), peer_python(name), HERE / "peers.py", name]
    text = output(command, input=json.dumps(options), env=COLD | {"PYTHONPATH": str(HERE.parent / "tests")})[0]
    return json.loads(text.splitlines()[-1])


def generator_alone(arguments, run, counts):
    total = walk(*arguments, run, jnp.zeros(run.shape, jnp.float32), lambda total, _, xi: total + xi).sum()
    return Tally(counts.sum(), counts.sum(), counts.sum(), jnp.zeros(()), total.astype(float), jnp.zeros(()))


def sampling():
    proc, key = paper_process(), jax.random.key(0)
    direct = seconds(lambda: js.direct(proc, key, 10**7, EDGES).hits)
    curve = seconds(lambda: js.log_density(proc, np.linspace(-1, 2.4, 200)), 15)
    row("a curve of 200 points from the grid", f"{curve:.3f} s", f"{curve / direct:.3f} of 1e7 direct runs", "< 0.1")
    row("`direct`, all cores", f"{direct / 10:.3f} µs a run", f"{baseline() * 1e7 / direct:.1f} × the baseline", "≥ 12")
    arguments = sampling_chain(proc, "float32"), jax.random.key_data(key)
    alone = seconds(lambda: tally_runs(generator_alone, arguments, 0, 10**7, width(CHUNK)))
    row("its generator alone", f"{alone / 10:.3f} µs a run", f"{alone / direct:.0%} of `direct`", "")
    one = job("direct", 1e7, one_core=True)["seconds"]
    row("`direct`, one core", f"{one / 10:.3f} µs a run", f"{baseline() * 1e7 / one:.1f} × the baseline", "")


def whole_jobs():
    paper = job("paper")
    command = [sys.executable, "-m", "jaxstoch", "run"]
    cached = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(SCRATCH / "cache")}
    first = output([*command, "--out", SCRATCH / "out"], env=cached)[1]
    second = np.median([output(command, env=cached)[1] for _ in range(3)])
    files = output([*command, "--out", SCRATCH / "out"], env=cached)[1]
    whole = baseline(10**7) * 1e7
    for what, wall, target in (
        (f"the paper's job, cold ({paper['megabytes']:.0f} MB)", paper["wall"], "< 1"),
        ("first `jaxstoch run --out`", first, ""),
        ("second `jaxstoch run`", second, "< 0.33"),
        ("second `jaxstoch run --out`", files, ""),
    ):
        row(what, f"{wall:.1f} s", f"{wall / whole:.2f} of the baseline's 1e7 runs ({whole:.0f} s)", target)


def abundance():
    def log_f(model):
        return js.abundance(model).log_f_pbh

    for name in ("hubble-tailored", "mishra-sahni"):
        value, gradient = (seconds(partial(jax.jit(f), js.catalogue(name)), 15) for f in (log_f, jax.grad(log_f)))
        row(f"`{name}` to f_PBH, jitted", f"{value:.3f} s", f"{value / baseline():,.0f} baseline runs", "< 50,000")
        row("its gradient", f"{gradient:.3f} s", f"{gradient / value:.1f} evaluations", "≤ 5")


def spectra():
    model, reference = js.catalogue("mishra-sahni"), Reference(mishra_sahni, 3.1, 56.0)
    k = reference.wavenumber(np.linspace(0, 42, 200))
    truth = np.array([reference.power(x) for x in k])

    def report(what, power, time, ours=None, target=""):
        error = np.abs(np.asarray(power) / truth - 1)
        accuracy = f"worst error {error.max():.1e}, {(error > 0.01).mean():.0%} off by over 1%"
        row(f"{what} ({accuracy})", f"{time:.3f} s", f"{time / ours:.1f} × ours" if ours else "", target)

    def solve(model, precision=DEFAULT):
        return js.power_spectrum(js.background(model, precision), k)

    report("200 modes with their error estimate", solve(model), seconds(partial(solve, model), 25))
    jitted = partial(jax.jit(solve), model)
    report("200 modes, jitted: ours", jitted(), seconds(jitted, 25))
    result = peer("sigway", k=k.tolist())
    report("SIGWAY, defaults", result["power"], result["seconds"], seconds(jitted, 25), "≥ 1")
    for depth, tolerance in ((4.5, 1e-6), (4.75, 1e-7), (5.0, 1e-7), (5.5, 1e-7), (6.0, 1e-8)):  # cheapest first
        result = peer("sigway", k=k.tolist(), subhorizon=depth, superhorizon=12.0, tolerance=tolerance)
        if np.abs(result["power"] / truth - 1).max() < 1e-4:
            break
    matched = partial(jax.jit(partial(solve, precision=ENOUGH)), model)
    ours = seconds(matched, 25)
    report("200 modes, jitted, with settings for 1e-4", matched(), ours)
    what = f"SIGWAY for 1e-4: from {depth} e-folds inside, tolerance {tolerance:g}"
    report(what, result["power"], result["seconds"], ours, "≥ 30")
    result = peer("primpy", k=k.tolist())
    report("primpy, with tensors", result["power"], result["seconds"], seconds(jitted, 25))


def first_passage():
    ours = job("passage", 3e5, one_core=True)["steps_per_second"]
    theirs = peer("pyfpt", True, mass=1e-2, phi_start=6.0, phi_end=2.0, step=0.01, runs=2000)["steps_per_second"]
    row("first passage in m²φ², one core", f"{ours:.2g} steps/s", f"{ours / theirs:.0f} × PyFPT", "≥ 100")


def full_theory():
    few, many = job("full", 5e3), job("full", 1e5)
    each = many["seconds"] / many["runs"]
    row("a run with backreaction", f"{each * 1e6:.0f} µs", f"{each / baseline():.0f} baseline runs", "≤ 300")
    row(
        "memory of 1e5 such runs",
        f"{many['megabytes']:.0f} MB",
        f"{many['megabytes'] / few['megabytes']:.2f} × 5e3 runs",
        "",
    )


def scale():
    few, many = job("direct", 1e7), job("direct", 1e9)
    row("1e9 direct runs", f"{many['seconds']:.0f} s", f"{many['seconds'] / few['seconds']:.0f} × 1e7 runs", "≤ 100")
    row(
        "their memory", f"{many['megabytes']:.0f} MB", f"{many['megabytes'] / few['megabytes']:.2f} × 1e7 runs", "≤ 1.1"
    )


SECTIONS = {f.__name__: f for f in (sampling, whole_jobs, abundance, spectra, first_passage, full_theory, scale)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--baseline", type=Path, default=HERE.parents[1] / "shared" / "baseline.cpp")
    parser.add_argument("--peers", type=Path, default=HERE / ".peers", help="the peers' virtual environment")
    ARGUMENTS = parser.parse_args()
    if unknown := set(ARGUMENTS.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}")
    warnings.simplefilter("ignore", js.JaxstochWarning)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {platform.machine()}, {os.cpu_count()} cores\n")
    row("what", "measured", "ratio", "target")
    row(*["---"] * 4)
    with tempfile.TemporaryDirectory() as folder:
        SCRATCH = Path(folder)
        for name in ARGUMENTS.sections or SECTIONS:
            try:
                SECTIONS[name]()
            except UnavailableError as error:
                row(f"the rest of {name}", f"not measured: {error}", "", "")
