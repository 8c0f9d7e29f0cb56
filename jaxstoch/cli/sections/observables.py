"""The parts of a report on what telescopes see: the CMB, the waves and the distortion."""

import numpy as np

from ...base.constants import MU_LIMIT, R_LIMIT
from ...boundary.reporting import warn
from ...files.exports import class_table, wave_columns
from ...inflation.background import Background
from ...inflation.sources import Source
from ...models.base import Model
from ...observables.cmb import ROUGH, SMOOTH, Cmb, cmb_of
from ...observables.primordial import for_class, long_background
from ...observables.signals import Signals, signals
from ...observables.waves.induced import CAVEAT, checked_g
from ...observables.waves.lisa import YEARS
from ..report import Report

_FIELDS = ("a_s", "n_s", "running", "r", "n_t", "error", "n_cmb", "max_n_cmb")


def cmb_section(report: Report, model: Model, bg: Background, normalised: bool) -> Cmb | None:
    """The figures from the modes, against the measured ones; None if the model has no modes at the pivot."""
    result = cmb_of(bg)
    longer = long_background(model, bg) if result.status or report.writes else bg
    if result.status and (result := cmb_of(longer)).status:
        report.add(cmb=None)
        report.say("CMB         no modes at the pivot: they need 3.3 e-folds before it, and 4 after it")
        return None
    if float(result.error) > SMOOTH:
        warn(ROUGH.format(float(result.error)))
    far = result.distances()
    summary = {name: getattr(result, name) for name in _FIELDS} | {"distances": far, "note": result.note}
    summary["amplitude_note"] = "" if normalised else result.amplitude_note
    report.add(cmb=summary | {"r_allowed": (allowed := float(result.r) < R_LIMIT)})
    report.cited.add("cmb")
    planck = far["planck"]
    report.say(
        f"CMB         n_s = {result.n_s:.5f} ({planck['n_s']:+.1f}σ from Planck, {far['act']['n_s']:+.1f}σ from ACT), "
        f"A_s = {result.a_s:.4g} ({planck['log_a_s']:+.1f}σ)",
        f"            running = {result.running:.3g} ({planck['running']:+.1f}σ), r = {result.r:.3g} "
        f"({'allowed' if allowed else 'excluded'} by BICEP/Keck)",
        *(f"  Note      {note}" for note in (result.note, summary["amplitude_note"]) if note),
    )
    if report.writes:
        report.file("class_spectrum.dat", class_table(spectra := for_class(longer)))
        report.summary["cmb"]["extrapolation"] = spectra.extrapolation
        report.say(*[f"  Note      In class_spectrum.dat: {spectra.extrapolation}"] * bool(spectra.extrapolation))
    return result


def signals_section(report: Report, source: Source, g: float | None, f_nl: float | None) -> Signals:
    """The induced waves with their table, and μ with the verdict of FIRAS."""
    seen = signals(source, checked_g(g), f_nl)
    best = int(np.argmax(seen.omega))
    verdict = "excluded" if float(seen.mu) > MU_LIMIT else "allowed" if seen.covers_mu else "not covered"
    waves = {"peak_frequency": seen.frequency[best], "peak_h2_omega": seen.omega[best], "lisa_snr": seen.lisa_snr}
    curvature = f"a local f_NL = {f_nl:g}" if f_nl else "Gaussian curvature"
    waves |= {"f_nl": f_nl or 0.0, "caveat": f"The induced waves are those of {curvature}." if f_nl else CAVEAT}
    report.add(waves=waves | {"lisa_years": YEARS, "covers_lisa": seen.covers_lisa})
    report.add(distortion={"mu": seen.mu, "firas": verdict, "covered": seen.covers_mu})
    report.cited |= {"waves", "distortion", *["non-Gaussian waves"] * bool(f_nl)}
    report.table("waves.csv", wave_columns(seen.frequency, seen.omega))
    partly = ", from the part of its band where P_R is known"
    report.say(
        f"Waves       h²Ω peaks at {seen.omega[best]:.3g}, at {seen.frequency[best]:.3g} Hz, for {curvature}",
        f"            signal-to-noise ratio {seen.lisa_snr:.3g} in {YEARS:g} years of LISA"
        + partly * (not seen.covers_lisa),
        f"Distortion  μ = {seen.mu:.3g}{partly * (not seen.covers_mu)}: {verdict} by FIRAS",
    )
    return seen
