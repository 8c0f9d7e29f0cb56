"""The parts of a report on the model's background, and on its spectrum or a table that stands for that."""

import argparse
import hashlib
import os
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...base.doubts import Doubt
from ...constraints.limits import P_R, Bound, Bounds, as_bounds
from ...files.saved import model_record
from ...files.spectra import read_spectrum
from ...inflation.background import Background
from ...inflation.background_solver import background
from ...inflation.power_spectrum import Spectrum, spectrum
from ...models.base import Model
from ...models.catalogue import CATALOGUE
from ...numerics.spline import Spline
from ..arguments import precision_from
from ..flags import DEFAULT_MODEL
from ..report import Report, fields_of
from .limits import power_limits_section

_EARLIEST_ROW = -16.0  # background.csv starts at this N, or with the background if that is later
_ROWS = 4000


class _Motion(NamedTuple):
    """Where the field is at the start, the pivot and the end, and how it sets out. The names are the summary's."""

    phi_start: float
    phi_pivot: float
    phi_end: float
    direction: str
    initial_speed: float  # |dφ/dN| = √(2ε₁)


def background_section(report: Report, arguments: argparse.Namespace, model: Model) -> Background:
    """Solve the model, and report it with every choice made for it."""
    bg = background(model, precision_from(arguments))
    motion = _motion_of(bg)
    name = arguments.potential or " ".join(arguments.model) or DEFAULT_MODEL
    entry = CATALOGUE.get(name)

    report.add(model_name=name, parameters=model.parameters(), notes=model.notes, precision=vars(bg.precision))
    if entry:
        report.add(description=entry.description, source=entry.source)
    is_table = isinstance(vars(model).get("params"), Spline)
    if not is_table:  # a table is thousands of numbers, so its file stands for it
        report.add(model=model_record(model))
    report.add(
        files={path: _checksum(path) for path in arguments.model if not entry and os.path.isfile(path)},
        **fields_of(bg, "n_start", "n_end", "ended", "n_s", "r", "a_s", "usr", "rescaling"),
        **motion._asdict(),
        errors=bg.errors._asdict(),
    )

    report.labelled("Model", f"{name}: {entry.summary} ({entry.source})" if entry else name)
    report.notes(*model.notes)
    _say_background(report, bg, motion, rescaled=hasattr(model, "V") and model.a_s is not None)
    return bg


def _motion_of(bg: Background) -> _Motion:
    times = np.array([bg.n_start, 0.0, bg.n_end])
    phi_start, phi_pivot, phi_end = np.asarray(bg.phi(times))
    eps1_start, _, _ = np.asarray(bg.eps1(times))
    direction = "falling" if phi_end < phi_start else "rising"
    return _Motion(phi_start, phi_pivot, phi_end, direction, initial_speed=float(np.sqrt(2 * eps1_start)))


def _say_background(report: Report, bg: Background, motion: _Motion, rescaled: bool) -> None:
    """A line each for the start, the pivot and the end. `rescaled` is whether V was scaled to a given A_s."""
    usr_start, usr_end = np.asarray(bg.usr)
    usr = f"N = {usr_start:.5f} to {usr_end:.5f}" if np.isfinite(usr_start) else "none"
    report.labelled(
        "  Start",
        f"N = {bg.n_start:.4f}, φ = {motion.phi_start:.6g}, {motion.direction} with "
        f"√(2ε₁) = {motion.initial_speed:.4g}; USR: {usr}",
    )
    slow_roll = f"n_s = {bg.n_s:.6f}, r = {bg.r:.6g}, A_s = {bg.a_s:.5g}"
    if rescaled:
        slow_roll += f" (V rescaled by {bg.rescaling:.6g})"
    report.labelled("  Pivot", f"N = 0, φ = {motion.phi_pivot:.6g}: in slow roll, {slow_roll}")
    why = "at ε₁ = 1" if bg.ended else "where the model stops"
    report.labelled("  End", f"N = {bg.n_end:.5f}, φ = {motion.phi_end:.6g}, {why}")


def spectrum_section(report: Report, bg: Background, sigma: float, bounds: Iterable[Bound] = ()) -> Spectrum:
    """Solve the modes, and report the power spectrum, with its table and figure and those of the background."""
    result = spectrum(bg, sigma=sigma)
    error = float(np.max(np.asarray(result.error)))
    has_peak = Doubt.NO_PEAK not in Doubt(int(result.doubts))
    report.add(sigma=sigma, peak_power=result.peak_power, peak_k=result.peak_k, has_peak=has_peak)
    report.summary["errors"]["power"] = error
    highest = "peak" if has_peak else "no peak: the highest is"
    report.labelled(
        "Spectrum",
        f"{highest} P_R = {result.peak_power:.6g} at k = {result.peak_k:.6g} /Mpc; relative error under {error:.1g}",
    )
    columns = fields_of(result, "k", "power", "n_exit", "coarse_grained") | {"relative_error": result.error}
    report.table("spectrum.csv", columns)
    if report.writes:
        n = np.linspace(max(float(bg.n_start), _EARLIEST_ROW), float(bg.n_end), _ROWS)
        report.table(
            "background.csv",
            {"N": n, "phi": bg.phi(n), "eps1": bg.eps1(n), "eps2": bg.eps2(n), "H": bg.hubble(n), "V": bg.potential(n)},
        )
    report.figure("background.png", lambda plot, ax: plot.eps1(bg, ax), lambda plot, ax: plot.potential(bg, ax))
    _spectrum_against_limits(report, result, bounds)
    return result


def table_section(report: Report, arguments: argparse.Namespace, bounds: Bounds) -> Spectrum:
    """Read the bare spectrum of --spectrum, and report it."""
    path = os.path.expanduser(arguments.spectrum)
    table = read_spectrum(path, arguments.columns, unit=arguments.unit)
    report.add(files={arguments.spectrum: _checksum(path)}, precision=vars(precision_from(arguments)))
    report.add(**fields_of(table, "peak_power", "peak_k", "notes"))
    report.labelled(
        "Spectrum",
        f"{arguments.spectrum}: {table.k.size} rows, k from {table.k[0]:.4g} to {table.k[-1]:.4g} /Mpc",
        f"peak P_R = {table.peak_power:.6g} at k = {table.peak_k:.6g} /Mpc",
    )
    report.notes(*table.notes)
    _spectrum_against_limits(report, table, bounds)
    return table


def _spectrum_against_limits(report: Report, result: Spectrum, bounds: Iterable[Bound]) -> None:
    """The verdict of any limits on P_R, and the spectrum's figure over them."""
    limits = as_bounds(bounds).on(P_R)
    power_limits_section(report, result.k, result.power, limits)
    height = 3.5 if limits else 2.8
    report.figure("spectrum.png", lambda plot, ax: plot.spectrum(result, ax, bounds=limits), height=height)


def _checksum(path: str) -> str:
    with open(path, "rb") as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()
