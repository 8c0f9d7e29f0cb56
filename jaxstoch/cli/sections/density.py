"""The part of `run` that gives p(ΔN): the grid, the samplers and the ΔN criterion."""

import argparse
import math
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ...base.choices import KICKS
from ...base.errors import JaxstochError
from ...boundary.arguments import require_count
from ...boundary.reporting import announce
from ...boundary.summary import power_of_ten
from ...checks.diagnostics import Diagnostics, diagnose
from ...collapse.delta_n import Abundance, DeltaN
from ...estimators.density import Distribution, distribution, log_density, log_tail
from ...estimators.sampling.direct import direct
from ...estimators.sampling.estimate import Estimate
from ...estimators.sampling.importance import importance
from ...inflation.sources import Source
from ...stochastic.most_probable_paths import most_probable_path
from ...stochastic.process import Process, rebuilt
from ..report import Report
from .model import key_from
from .sampling import resumable, sampling_section

_RUNS = 10**6
_POINTS = 20
_WHY = "The noise really moves φ. Changing to the clock Ñ(φ) adds an Itô drift that the paper leaves out."


def _rounded(x: float) -> float:
    """Two digits, so that bins are the same on every machine and their runs can be merged."""
    return float(f"{x:.2g}")


def _span(proc: Process, threshold: float) -> tuple[float, float]:
    """The range of ΔN worth showing: from −4 to +10 Gaussian widths, bent as in constant roll."""
    width, rate = math.sqrt(proc.variance), max(float(proc.eps2) / 2, 1e-9)
    low = max(-math.log1p(4 * rate * width) / rate, 0.8 * (float(proc.n_c) - float(proc.background.n_end)))
    high = min(-math.log1p(-min(10 * rate * width, 0.999)) / rate, 2.4)
    high = max(high, 1.1 * threshold) if threshold < 2 * high else high
    return low, min(high, 0.9 * (float(proc.n_c) - float(proc.n_ini) - float(proc.chain.earliest)))


class _Points(NamedTuple):
    curve: np.ndarray  # where the noise-free curves are given
    points: np.ndarray  # the centres and widths of importance sampling's bins
    widths: np.ndarray
    edges: np.ndarray  # of direct sampling's bins


def _points(proc: Process, threshold: float) -> _Points:
    low, high = _span(proc, threshold)
    spacing = _rounded((high - low) / (_POINTS - 1))
    points = np.round(spacing * (math.ceil(low / spacing) + np.arange(_POINTS)), 12)
    curve = np.linspace(points[0] - spacing / 4, points[-1] + spacing / 4, 200)
    # Bins so narrow that their average is within about 0.5% of p at their centre.
    guess = log_density(proc, curve, "constant-roll" if proc.matching == "efold" else "gaussian")
    slopes = np.abs(np.interp(points, curve, np.gradient(np.asarray(guess), curve)))
    width = _rounded(math.sqrt(proc.variance) / 8)
    widths = np.array([_rounded(0.35 / max(slope, 0.35 / width)) for slope in slopes])
    edges = width * (np.arange(math.floor(curve[0] / width), math.ceil(curve[-1] / width) + 2) - 0.5)
    return _Points(curve, points, widths, edges)


class NoiseFree(NamedTuple):
    """For each kind of kick, the abundance, and the law on the curve and then at the points."""

    where: _Points
    pbh: dict[str, Abundance]
    laws: dict[str, Distribution]
    diagnostics: Diagnostics


def noise_free(criterion: DeltaN, source: Source, proc: Process) -> NoiseFree:
    """All that comes before sampling."""
    where, pbh, laws = _points(proc, threshold := float(criterion.threshold)), {}, {}
    for kicks in KICKS:
        kicked = rebuilt(proc, kicks=kicks)
        pbh[kicks] = criterion.abundance(source, kicked)
        announce(pbh[kicks])
        laws[kicks] = jax.device_get(distribution(kicked, np.append(where.curve, where.points)))
    return NoiseFree(where, pbh, laws, diagnose(proc, threshold))


def runs_from(arguments: argparse.Namespace) -> int:
    """The number of direct runs, once the flags of sampling are checked."""
    if arguments.rtol is not None and arguments.rtol <= 0:
        raise JaxstochError("--rtol must be a positive relative error, such as 0.01.")
    key_from(arguments)
    return require_count("--runs", _RUNS if arguments.runs is None else arguments.runs)


def density_section(
    report: Report,
    arguments: argparse.Namespace,
    criterion: DeltaN,
    proc: Process,
    known: NoiseFree,
    left: dict[str, Estimate],
) -> Abundance:
    """p(ΔN) with its tables and figures, going on from the checkpoints `left`. Gives the abundance by ΔN."""
    runs, key, threshold = runs_from(arguments), key_from(arguments), float(criterion.threshold)
    where, pbh, laws, diagnostics = known
    sampler = partial(direct, proc, key, runs, where.edges, dtype=arguments.dtype)
    histogram = resumable(report, "direct", runs, left.get("direct"), sampler)
    each = None if arguments.rtol else min(max(runs // 10, 10**4), 10**6)
    sampler = partial(
        importance, proc, key, each, where.points, where.widths, rtol=arguments.rtol, dtype=arguments.dtype
    )
    weighted = resumable(report, "importance", each and each * _POINTS, left.get("importance"), sampler)

    curve, own = where.curve, laws[proc.kicks]
    gaussian = np.exp(log_density(proc, own.delta_n, "gaussian"))
    exact = {"p_grid": np.exp(own.log_density[curve.size :]), "p_gaussian": gaussian[curve.size :]}
    sampling_section(report, histogram, weighted, **exact)
    columns = {"delta_n": curve, "p_gaussian": gaussian[: curve.size]}
    for kicks, law in laws.items():
        for name in ("log_density", "density_error", "log_tail", "tail_error"):
            columns[f"{name}_{kicks}"] = getattr(law, name)[: curve.size]
    report.table("curves.csv", columns)
    if report.writes:
        _figures(report, proc, known, gaussian[: curve.size], (histogram, weighted))

    report.add(
        seed=arguments.seed,
        log_tail={kicks: each.log_beta for kicks, each in pbh.items()},
        log_f_pbh_by_kicks={kicks: each.log_f_pbh for kicks, each in pbh.items()},
        left_grid=own.left_grid,
        trapped=diagnostics.trapped,
        diagnostics={name: x for name, x in vars(diagnostics).items() if name != "matching"},
    )
    report.summary["errors"]["log_density"] = float(np.max(own.density_error))
    clock, inflaton = (power_of_ten(float(pbh[kicks].log_beta)) for kicks in KICKS)
    report.say(
        f"Tail        P(ΔN > {threshold:g}) = {clock} with the paper's clock kicks, {inflaton} with inflaton kicks.",
        f"            {_WHY}",
    )
    return pbh[proc.kicks]


def _figures(
    report: Report, proc: Process, known: NoiseFree, gaussian: np.ndarray, estimates: tuple[Estimate, Estimate]
) -> None:
    curve, path = known.where.curve, most_probable_path(proc, known.where.points[[0, 9, 14, 19]])
    p, upper = np.exp(known.laws[proc.kicks].log_density[: curve.size]), np.flatnonzero(curve >= 0)
    tails = np.exp([known.laws[kicks].log_tail[upper] for kicks in KICKS])
    gaussian_tail = np.exp(log_tail(proc, curve, "gaussian"))[upper]
    report.figure(
        "density.png",
        lambda plot, ax: plot.stochastic.draw_density(curve, p, gaussian, ax, estimates),
        lambda plot, ax: plot.stochastic.draw_tails(curve[upper], tails, gaussian_tail, ax),
    )
    report.figure(
        "paths.png", lambda plot, ax: plot.paths(proc, path, ax), lambda plot, ax: plot.path_noise(proc, path, ax)
    )
