"""What the sweep counts as right, as truly refused and as tuned.

This is frozen: a change that makes a model pass must be a change of jaxstoch. tests/tuning/test_judge.py holds it.
"""

import math

import numpy as np

import jaxstoch as js

S = js.Status


def is_true(status, track):
    """Whether SciPy finds the cause of a refusal. It cannot confirm a failure of our own grid, so that is wrong."""
    if status in (S.TRAPPED, S.STOPS_ON_FLAT, S.NO_END) or track.outcome != "ends":
        return track.outcome == ("too short" if status == S.TOO_FEW_EFOLDS else "trapped")
    k, peak = track.peak()
    if status in (S.NO_PEAK, S.NO_USR):
        plateau = 1.5 * track.power(np.array([0.05]))[0]  # at the longest mode
        return peak < 3.3 * plateau or track.power(k * np.exp(np.linspace(-1.25, 1.25, 51))).mean() < plateau
    return status == S.AFTER_EQUALITY and k < 0.011


def judged(model, track):
    """How one model ends: "right", "refused", "cut off" or "WRONG"; and the details."""
    try:
        bg = js.background(model)
        ours, by_delta_n, pbh = js.spectrum(bg), js.abundance(model), js.mass_function(bg)
    except js.JaxstochError as error:
        return "refused" if is_true(error.status, track) else "WRONG", getattr(error.status, "name", str(error))
    if track.outcome != "ends":
        return "WRONG", f"SciPy: {track.outcome}"
    k = float(ours.peak_k)
    error = float(ours.peak_power / track.power(np.array([k]), 1000.0)[0] - 1)
    higher = track.peak(60.0, 0.08)[1] / float(ours.peak_power)
    first = float(bg.wavenumber(by_delta_n.n_ini)) / 100
    k_window = np.asarray(bg.wavenumber(pbh.window)) / 100
    span = np.geomspace(first, float(by_delta_n.k_c), 101)
    holds = span[0] < k < span[-1] or track.power(span).max() > 0.99 * ours.peak_power  # either of two equal peaks
    holds = holds and k_window[0] < float(pbh.peak_k) < k_window[1]
    doubts = js.Doubt(int(pbh.doubts) | int(by_delta_n.doubts))
    details = (
        f"peak {ours.peak_power:.3g}, off by {error:.1e}, SciPy's highest {higher:.3f}, held {holds}, {doubts.name}"
    )
    if not (abs(error) < 0.01 and higher < 1.05):
        return "WRONG", details
    # No window can hold a peak that kicks in the last e-fold or after it. The result must say so.
    last = math.exp(np.interp(track.n_end - 1, track.n, track.log_ah) - track.log_pivot)
    cut = js.Doubt.PEAK_OUTSIDE in doubts and 100 * k > last
    return "right" if holds else "cut off" if cut else "WRONG", details


def tuned_from(model):
    try:
        result = js.tune(model, "A", {"f_pbh": 1.0}, criterion="compaction")
    except js.JaxstochError as error:
        return False, str(error)
    reached = result.converged and abs(math.log(result.mass_function.f_pbh)) < 0.01
    return (
        reached,
        f"{result.solves} solves, {result.probes} probes, f = {result.mass_function.f_pbh:.4g}. {result.reason}",
    )
