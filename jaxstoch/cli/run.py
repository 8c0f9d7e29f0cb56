"""`jaxstoch run`: from the model to p(ΔN) and the abundance."""

import argparse
import math
from functools import partial

import numpy as np

from ..checks.diagnostics import diagnose
from ..estimators.density import distribution, log_density
from ..estimators.direct_sampling import direct
from ..estimators.importance_sampling import importance
from ..files.bounds import read_bound
from ..paths import most_probable_path
from ..pbh import abundance_of
from ..status import JaxstochError, require_count
from ..stochastic import KICKS, Process, rebuilt
from ..summary import power_of_ten
from .arguments import model_from
from .report import Report
from .sampling import checkpoints, resumable, sampling_section
from .sections import abundance_section, background_section, key_from, process_section, spectrum_section

_RUNS = 10**6
_POINTS = 20
_WHY = (
    "They differ because the noise really moves φ, and changing to the clock Ñ(φ) adds an Itô drift that "
    "the paper's equation leaves out."
)


def _rounded(x: float) -> float:
    """Two digits, so that bins are the same on every machine and their runs can be merged."""
    return float(f"{x:.2g}")


def _span(proc: Process, threshold: float) -> tuple[float, float]:
    """The range of ΔN worth showing: from −4 to +10 Gaussian widths, bent as in constant roll."""
    width, rate = math.sqrt(proc.variance), max(float(proc.eps2) / 2, 1e-9)
    low = max(-math.log1p(4 * rate * width) / rate, 0.8 * float(proc.n_c - proc.background.n_end))
    high = min(-math.log1p(-min(10 * rate * width, 0.999)) / rate, 2.4)
    high = max(high, 1.1 * threshold) if threshold < 2 * high else high
    return low, min(high, 0.9 * float(proc.n_c - proc.n_ini - proc.chain.earliest))


def run(arguments: argparse.Namespace, report: Report) -> None:
    """`jaxstoch run`."""
    runs = require_count("--runs", _RUNS if arguments.runs is None else arguments.runs)
    if arguments.rtol is not None and arguments.rtol <= 0:
        raise JaxstochError("--rtol must be a positive relative error, such as 0.01.")
    key, bounds, left = (
        key_from(arguments),
        [read_bound(path) for path in arguments.bounds],
        checkpoints(report),
    )
    with report.progress("solving (the first run also compiles)", 5, " stages") as bar:
        bg = background_section(report, arguments, model_from(arguments))
        bar.update()
        spectrum_section(report, bg, arguments.sigma)
        proc = process_section(report, arguments, bg)
        bar.update()
        kinds = {kicks: rebuilt(proc, kicks=kicks) for kicks in KICKS}
        pbh = {
            kicks: abundance_of(each, arguments.threshold, arguments.gamma, arguments.g, "grid")
            for kicks, each in kinds.items()
        }
        bar.update()
        low, high = _span(proc, arguments.threshold)
        spacing = _rounded((high - low) / (_POINTS - 1))
        points = np.round(spacing * (math.ceil(low / spacing) + np.arange(_POINTS)), 12)
        curve = np.linspace(points[0] - spacing / 4, points[-1] + spacing / 4, 231)
        laws = {kicks: distribution(each, np.append(curve, points)) for kicks, each in kinds.items()}
        bar.update()
        diagnostics = diagnose(proc, arguments.threshold)

    # Bins so narrow that their average is within 0.5% of p at their centre.
    log_p = np.asarray(laws[proc.kicks].log_density)
    slope = np.abs(np.interp(points, curve, np.gradient(log_p[: curve.size], curve)))
    bin_width = _rounded(math.sqrt(proc.variance) / 8)
    widths = np.array([_rounded(0.35 / max(x, 0.35 / bin_width)) for x in slope])
    edges = bin_width * (
        np.arange(math.floor(curve[0] / bin_width), math.ceil(curve[-1] / bin_width) + 2) - 0.5
    )
    sampler = partial(direct, proc, key, runs, edges, dtype=arguments.dtype)
    histogram = resumable(report, "direct", runs, left.get("direct"), sampler)
    each = None if arguments.rtol else min(max(runs // 10, 10**4), 10**6)
    sampler = partial(importance, proc, key, each, points, widths, rtol=arguments.rtol, dtype=arguments.dtype)
    weighted = resumable(report, "importance", each and each * _POINTS, left.get("importance"), sampler)
    gaussian = np.exp(log_density(proc, np.append(curve, points), "gaussian"))
    report.add(seed=arguments.seed)
    sampling_section(
        report, histogram, weighted, p_grid=np.exp(log_p[curve.size :]), p_gaussian=gaussian[curve.size :]
    )

    columns = {"delta_n": curve, "p_gaussian": gaussian[: curve.size]}
    for kicks, law in laws.items():
        for name in ("log_density", "density_error", "log_tail", "tail_error"):
            columns[f"{name}_{kicks}"] = np.asarray(getattr(law, name))[: curve.size]
    report.table("curves.csv", columns)
    report.figure(
        "density.png",
        lambda plot, ax: plot.density(proc, curve, ax, estimates=(histogram, weighted)),
        lambda plot, ax: plot.tails(proc, curve[curve >= 0], ax),
    )
    if report.writes:
        path = most_probable_path(proc, points[[0, 9, 14, 19]])
        report.figure(
            "paths.png",
            lambda plot, ax: plot.paths(proc, path, ax),
            lambda plot, ax: plot.path_noise(proc, path, ax),
        )

    tails = {kicks: float(each.log_beta) for kicks, each in pbh.items()}
    report.add(
        log_tail=tails,
        log_f_pbh_by_kicks={kicks: each.log_f_pbh for kicks, each in pbh.items()},
        left_grid=laws[proc.kicks].left_grid,
        trapped=laws["inflaton"].trapped,
        diagnostics={name: x for name, x in vars(diagnostics).items() if name != "matching"},
    )
    report.summary["errors"]["log_density"] = float(np.max(np.asarray(laws[proc.kicks].density_error)))
    report.say(
        f"Tail        P(ΔN > {arguments.threshold:g}) = {power_of_ten(tails['clock'])} with the paper's clock kicks, "
        f"{power_of_ten(tails['inflaton'])} with inflaton kicks.",
        f"            {_WHY}",
        f"            Trapped behind the hilltop, by the constant-roll law: {diagnostics.trapped:.2g}",
    )
    abundance_section(report, arguments, pbh[proc.kicks], bounds)
