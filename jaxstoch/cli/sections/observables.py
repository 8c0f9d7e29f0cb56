"""The parts of a report on what telescopes see: the CMB, the waves and the distortion."""

import numpy as np

from ...base.constants import MU_LIMIT, R_LIMIT
from ...files.exports import class_table, wave_columns
from ...inflation.background import Background
from ...inflation.sources import Source
from ...models.base import Model
from ...observables.cmb import Cmb, cmb_of, warn_if_rough
from ...observables.primordial import for_class, long_background
from ...observables.signals import Signals, signals
from ...observables.waves.induced import CAVEAT, checked_g
from ...observables.waves.lisa import YEARS
from ..report import Report, fields_of

_PARTLY_KNOWN = ", from the part of its band where P_R is known"


def cmb_section(report: Report, model: Model, bg: Background, normalised: bool) -> Cmb | None:
    """Report the CMB's observables, and write the spectra for CLASS. None if the model has no modes at the pivot.

    `normalised` is whether --cmb-a-s has set the amplitude, which then needs no note.
    """
    result = cmb_of(bg)
    longer = bg
    if result.status or report.writes:
        longer = long_background(model, bg)  # it starts earlier: CLASS needs that, and the pivot's modes may too
    if result.status:
        result = cmb_of(longer)
    if result.status:
        report.add(cmb=None)
        report.labelled("CMB", "no modes at the pivot: they need 3.3 e-folds before it, and 4 after it")
        return None
    warn_if_rough(result)
    _cmb_against_measurements(report, result, amplitude_note="" if normalised else result.amplitude_note)
    if report.writes:
        spectra = for_class(longer)
        report.file("class_spectrum.dat", class_table(spectra))
        report.summary["cmb"]["extrapolation"] = spectra.extrapolation
        if spectra.extrapolation:
            report.notes(f"In class_spectrum.dat: {spectra.extrapolation}")
    return result


def _cmb_against_measurements(report: Report, result: Cmb, amplitude_note: str) -> None:
    """Report n_s, A_s and the running with their distances from the measured values, and r against its limit."""
    distances = result.distances()
    r_allowed = float(result.r) < R_LIMIT
    summary = fields_of(result, "a_s", "n_s", "running", "r", "n_t", "error", "n_cmb", "max_n_cmb")
    summary |= {"distances": distances, "note": result.note, "amplitude_note": amplitude_note, "r_allowed": r_allowed}
    report.add(cmb=summary)
    report.cited.add("cmb")
    planck = distances["planck"]
    act = distances["act"]
    report.labelled(
        "CMB",
        f"n_s = {result.n_s:.5f} ({planck['n_s']:+.1f}σ from Planck, {act['n_s']:+.1f}σ from ACT), "
        f"A_s = {result.a_s:.4g} ({planck['log_a_s']:+.1f}σ)",
        f"running = {result.running:.3g} ({planck['running']:+.1f}σ), r = {result.r:.3g} "
        f"({'allowed' if r_allowed else 'excluded'} by BICEP/Keck)",
    )
    report.notes(result.note, amplitude_note)


def signals_section(report: Report, source: Source, g: float | None, f_nl: float | None) -> Signals:
    """Compute and report the induced waves and the distortion μ."""
    result = signals(source, checked_g(g), f_nl)
    _waves_section(report, result, f_nl)
    _distortion_section(report, result)
    return result


def _waves_section(report: Report, result: Signals, f_nl: float | None) -> None:
    """The peak of the induced waves, LISA's signal-to-noise ratio, and their table."""
    peak = int(np.argmax(result.omega))
    report.cited.add("waves")
    if f_nl:
        report.cited.add("non-Gaussian waves")
        curvature = f"a local f_NL = {f_nl:g}"
        caveat = f"The induced waves are those of {curvature}."
    else:
        curvature = "Gaussian curvature"
        caveat = CAVEAT
    report.add(
        waves={
            "peak_frequency": result.frequency[peak],
            "peak_h2_omega": result.omega[peak],
            "lisa_snr": result.lisa_snr,
            "f_nl": f_nl or 0.0,
            "caveat": caveat,
            "lisa_years": YEARS,
            "covers_lisa": result.covers_lisa,
        }
    )
    report.table("waves.csv", wave_columns(result.frequency, result.omega))
    coverage = "" if result.covers_lisa else _PARTLY_KNOWN
    report.labelled(
        "Waves",
        f"h²Ω peaks at {result.omega[peak]:.3g}, at {result.frequency[peak]:.3g} Hz, for {curvature}",
        f"signal-to-noise ratio {result.lisa_snr:.3g} in {YEARS:g} years of LISA{coverage}",
    )


def _distortion_section(report: Report, result: Signals) -> None:
    """μ, with the verdict of FIRAS. A part of its band can exclude a spectrum, but only the whole can allow it."""
    if result.mu > MU_LIMIT:
        verdict = "excluded"
    elif result.covers_mu:
        verdict = "allowed"
    else:
        verdict = "not covered"
    report.add(distortion={"mu": result.mu, "firas": verdict, "covered": result.covers_mu})
    report.cited.add("distortion")
    coverage = "" if result.covers_mu else _PARTLY_KNOWN
    report.labelled("Distortion", f"μ = {result.mu:.3g}{coverage}: {verdict} by FIRAS")
