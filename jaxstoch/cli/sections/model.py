"""The parts of a report that several commands share."""

import argparse
import hashlib
import os
from collections.abc import Iterable

import jax
import numpy as np

from ...base.doubts import Doubt
from ...boundary.arguments import require_count
from ...boundary.summary import power_of_ten
from ...collapse.delta_n import Abundance, DeltaN
from ...constraints.limits import EVAPORATED_MASS, P_R, Bound, Bounds, as_bounds
from ...estimators.density import tail_step_error
from ...estimators.sampling.estimate import Estimate
from ...files.saved import model_record
from ...files.spectra import read_spectrum
from ...inflation.background import Background
from ...inflation.background_solver import background
from ...inflation.power_spectrum import Spectrum, spectrum
from ...inflation.sources import Source
from ...models.base import Model
from ...models.catalogue import CATALOGUE
from ...numerics.spline import Spline
from ...stochastic.process import Process, build_process
from ...stochastic.steps import process_options
from ...stochastic.window import after_usr
from ..arguments import precision_from, process_keywords
from ..flags import DEFAULT_MODEL
from ..report import Report
from .limits import power_limits_section, single_mass_section


def key_from(arguments: argparse.Namespace) -> jax.Array:
    """The key of the seed."""
    return jax.random.key(require_count("--seed", arguments.seed, least=0))


def background_section(report: Report, arguments: argparse.Namespace, model: Model) -> Background:
    """Solve the model, and report it with every choice made for it."""
    bg = background(model, precision_from(arguments))
    name = arguments.potential or " ".join(arguments.model) or DEFAULT_MODEL
    entry = CATALOGUE.get(name)
    ends = np.array([bg.n_start, 0.0, bg.n_end])
    phi, speed = np.asarray(bg.phi(ends)), float(np.sqrt(2 * np.asarray(bg.eps1(ends))[0]))
    direction = "falling" if phi[2] < phi[0] else "rising"
    report.add(model_name=name, parameters=model.parameters(), notes=model.notes, precision=vars(bg.precision))
    if entry:
        report.add(description=entry.description, source=entry.source)
    if not isinstance(vars(model).get("params"), Spline):  # a table is thousands of numbers: name its file instead
        report.add(model=model_record(model))
    report.add(
        files={path: _digest(path) for path in arguments.model if not entry and os.path.isfile(path)},
        **{field: getattr(bg, field) for field in ("n_start", "n_end", "ended", "n_s", "r", "a_s", "usr", "rescaling")},
        **dict(zip(("phi_start", "phi_pivot", "phi_end"), phi, strict=True)),
        direction=direction,
        initial_speed=speed,
        errors=bg.errors._asdict(),
    )
    usr = f"N = {bg.usr[0]:.5f} to {bg.usr[1]:.5f}" if np.isfinite(bg.usr[0]) else "none"
    report.say(
        f"Model       {name}" + (f": {entry.summary} ({entry.source})" if entry else ""),
        *(f"  Note      {note}" for note in model.notes),
        f"  Start     N = {bg.n_start:.4f}, φ = {phi[0]:.6g}, {direction} with √(2ε₁) = {speed:.4g}; USR: {usr}",
        f"  Pivot     N = 0, φ = {phi[1]:.6g}: in slow roll, n_s = {bg.n_s:.6f}, r = {bg.r:.6g}, A_s = {bg.a_s:.5g}"
        + (f" (V rescaled by {bg.rescaling:.6g})" if hasattr(model, "V") and model.a_s is not None else ""),
        f"  End       N = {bg.n_end:.5f}, φ = {phi[2]:.6g}, " + ("at ε₁ = 1" if bg.ended else "where the model stops"),
    )
    return bg


def _digest(path: str) -> str:
    with open(path, "rb") as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()


def spectrum_section(report: Report, bg: Background, sigma: float, bounds: Iterable[Bound] = ()) -> Spectrum:
    """The power spectrum, with its table and figure and those of the background."""
    result = spectrum(bg, sigma=sigma)
    error = float(np.max(np.asarray(result.error)))
    report.add(sigma=sigma, peak_power=result.peak_power, peak_k=result.peak_k)
    report.summary["errors"]["power"] = error
    report.add(has_peak=(has_peak := not int(result.doubts) & Doubt.NO_PEAK))
    report.say(
        f"Spectrum    {'peak' if has_peak else 'no peak: the highest is'} P_R = {result.peak_power:.6g} "
        f"at k = {result.peak_k:.6g} /Mpc; relative error under {error:.1g}"
    )
    columns = ("k", "power", "n_exit", "coarse_grained")
    report.table("spectrum.csv", {name: getattr(result, name) for name in columns} | {"relative_error": result.error})
    if report.writes:
        n = np.linspace(max(float(bg.n_start), -16.0), float(bg.n_end), 4000)
        track = {"phi": bg.phi, "eps1": bg.eps1, "eps2": bg.eps2, "H": bg.hubble, "V": bg.potential}
        report.table("background.csv", {"N": n} | {name: function(n) for name, function in track.items()})
    report.figure("background.png", lambda plot, ax: plot.eps1(bg, ax), lambda plot, ax: plot.potential(bg, ax))
    _against_limits(report, result, bounds)
    return result


def _against_limits(report: Report, result: Spectrum, bounds: Iterable[Bound]) -> None:
    limits = as_bounds(bounds).on(P_R)
    power_limits_section(report, result.k, result.power, limits)
    height = 3.5 if limits else 2.8
    report.figure("spectrum.png", lambda plot, ax: plot.spectrum(result, ax, bounds=limits), height=height)


def table_section(report: Report, arguments: argparse.Namespace, bounds: Bounds) -> Spectrum:
    """Read a bare spectrum, and report it."""
    path = os.path.expanduser(arguments.spectrum)
    table = read_spectrum(path, arguments.columns, unit=arguments.unit)
    report.add(files={arguments.spectrum: _digest(path)}, precision=vars(precision_from(arguments)))
    report.add(peak_power=table.peak_power, peak_k=table.peak_k, notes=table.notes)
    report.say(
        f"Spectrum    {arguments.spectrum}: {table.k.size} rows, k from {table.k[0]:.4g} to {table.k[-1]:.4g} /Mpc",
        f"            peak P_R = {table.peak_power:.6g} at k = {table.peak_k:.6g} /Mpc",
        *(f"  Note      {note}" for note in table.notes),
    )
    _against_limits(report, table, bounds)
    return table


def process_section(
    report: Report, arguments: argparse.Namespace, source: Source, checkpoints: Iterable[Estimate] = ()
) -> Process:
    """Build the process, and report its window."""
    bg, keywords = source.background, process_keywords(arguments)
    assert bg is not None
    how = " (automatic)"
    for n_ini, n_c in (each.signature[:2].tolist() for each in checkpoints):
        # A checkpoint keeps the paper's window, also where the peak of P_R would now place another.
        if arguments.n_c is None and abs(n_c - after_usr(bg, arguments.sigma)) < 1e-4:
            keywords |= {"n_c": n_c, "n_ini": n_ini if arguments.n_ini is None else arguments.n_ini}
            how = " (the checkpoint's)"
    proc = build_process(bg, process_options(**keywords), source)
    fields = ("n_ini", "n_c", "steps", "sigma", "matching", "kicks", "k_c", "variance", "eps2")
    report.add(**{field: getattr(proc, field) for field in fields})
    report.summary["errors"]["variance"] = float(proc.variance_error)
    start, stop = (how if given is None else "" for given in (arguments.n_ini, arguments.n_c))
    report.say(
        f"Process     N_ini = {proc.n_ini:.5f}{start}, N_c = {proc.n_c:.5f}{stop}, {proc.steps} steps",
        f"            σ = {proc.sigma:g}, {proc.matching} matching, {proc.kicks} kicks; "
        f"Gaussian variance {proc.variance:.6g}",
    )
    return proc


def abundance_section(report: Report, criterion: DeltaN, proc: Process, result: Abundance, bounds: Bounds) -> None:
    """The mass and the abundance by the ΔN criterion, against any bounds."""
    fields = (
        "mass",
        "mass_grams",
        "beta",
        "log_beta",
        "f_pbh",
        "log_f_pbh",
        "f_pbh_gaussian",
        "log_f_pbh_gaussian",
        "caveat",
    )
    bias = tail_step_error(proc, criterion.threshold, result.log_beta)
    report.summary["errors"]["log_f_pbh_from_steps"] = bias
    report.add(threshold=criterion.threshold, gamma=criterion.gamma, g=criterion.g)
    report.add(**{field: getattr(result, field) for field in fields})
    beta, f_pbh, gaussian = (
        power_of_ten(float(x)) for x in (result.log_beta, result.log_f_pbh, result.log_f_pbh_gaussian)
    )
    gone = ""
    if float(result.mass) < EVAPORATED_MASS:
        gone = f", had they not evaporated after {result.evaporation_time:.2g} s"
    report.say(
        f"ΔN > {criterion.threshold:<6g} by that rough criterion, f_PBH = {f_pbh} "
        f"at {result.mass:.4g} M☉ = {result.mass_grams:.4g} g" + gone,
        f"            (Gaussian guess: {gaussian}); β = {beta}; more --steps would multiply both by about "
        f"{power_of_ten(-bias)}",
        *([] if "mass_function" in report.summary else [f"            {result.caveat}"]),
    )
    single_mass_section(report, result, bounds)
