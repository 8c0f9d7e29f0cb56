"""The sweep's judge stays as it is, and tells right answers from wrong ones.

A stand-in takes the place of SciPy's solution, so that each test can make it differ from ours in one way.
"""

import hashlib
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jaxstoch as js
from benchmarks import judge

MODEL = js.HubbleTailored(n2=34.7)
TRAPPED = js.catalogue("mishra-sahni").replace(A=1.2e-3)


def test_the_sweeps_judge_is_frozen():
    """Its figures can be compared from one version of jaxstoch to the next only while it stays as it is."""
    text = (Path(__file__).parents[2] / "benchmarks" / "judge.py").read_text(encoding="utf-8")
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "bc79d36ad0f0178b"


def track_with_peak(k_peak, height, outcome="ends", highest=None):
    """A log-normal peak on a plateau of 2e-9. Modes beyond k = 1e22/Mpc leave the horizon in the last e-fold."""
    return SimpleNamespace(
        outcome=outcome,
        power=lambda k, depth=None: np.maximum(height * np.exp(-(np.log(k / k_peak) ** 2) / 2), 2e-9),
        peak=lambda *resolution: (k_peak, highest or height),
        n=np.array([0.0, 60.0]),
        n_end=60.0,
        log_ah=np.array([0.0, 60.0]),
        log_pivot=59 - np.log(1e22),
    )


@pytest.fixture(scope="module")
def peak():
    spectrum = js.spectrum(js.background(MODEL))
    return float(spectrum.peak_k), float(spectrum.peak_power)


@pytest.mark.parametrize(
    ("at_our_peak", "highest", "outcome", "verdict"),
    [
        (1.005, 1.02, "ends", "right"),
        (1.02, 1.02, "ends", "WRONG"),
        (0.98, 0.98, "ends", "WRONG"),
        (1.0, 1.1, "ends", "WRONG"),
        (1.0, 1.0, "trapped", "WRONG"),
    ],
)
def test_an_answer_is_right_only_with_scipys_peak(peak, at_our_peak, highest, outcome, verdict):
    k, height = peak
    assert judge.judged(MODEL, track_with_peak(k, at_our_peak * height, outcome, highest * height))[0] == verdict


@pytest.mark.slow
@pytest.mark.parametrize("doubts", [0, js.Doubt.PEAK_OUTSIDE])
def test_a_window_that_misses_an_early_peak_is_wrong_also_if_it_says_so(peak, monkeypatch, doubts):
    right = js.mass_function(MODEL)
    monkeypatch.setattr(js, "mass_function", lambda bg: replace(right, peak_k=1e-6 * right.peak_k, doubts=doubts))
    track = track_with_peak(*peak)
    assert judge.judged(MODEL, track)[0] == "WRONG"
    track.log_pivot = 59 - np.log(peak[0])  # now the peak kicks after the end, where no window can hold it
    assert judge.judged(MODEL, track)[0] == ("cut off" if doubts else "WRONG")


@pytest.mark.parametrize(("outcome", "verdict"), [("trapped", "refused"), ("too short", "WRONG"), ("ends", "WRONG")])
def test_a_refusal_counts_only_if_scipy_finds_its_cause(outcome, verdict):
    assert judge.judged(TRAPPED, track_with_peak(1e12, 0.01, outcome)) == (verdict, "TRAPPED")


@pytest.mark.parametrize(
    ("status", "k_peak", "height", "true"),
    [
        (js.Status.NO_PEAK, 1e12, 4e-9, True),
        (js.Status.NO_PEAK, 1e12, 0.01, False),
        (js.Status.AFTER_EQUALITY, 0.005, 0.01, True),
        (js.Status.AFTER_EQUALITY, 1e12, 0.01, False),
        (js.Status.UNRESOLVED, 1e12, 0.01, False),
    ],
)
def test_a_refusal_for_the_spectrum_must_show_in_scipys(status, k_peak, height, true):
    assert judge.is_true(status, track_with_peak(k_peak, height)) == true


@pytest.mark.parametrize(("converged", "f_pbh", "tuned"), [(True, 1.005, True), (True, 1.02, False), (False, 1, False)])
def test_a_tuning_is_not_taken_at_its_word(monkeypatch, converged, f_pbh, tuned):
    pbh = SimpleNamespace(f_pbh=f_pbh)
    result = SimpleNamespace(converged=converged, mass_function=pbh, solves=1, probes=0, reason="")
    monkeypatch.setattr(js, "tune", lambda *arguments, **keywords: result)
    assert judge.tuned_from(MODEL)[0] == tuned
