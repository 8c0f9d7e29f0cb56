import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.stats import norm

import jaxstoch as js
from jaxstoch.constraints.confrontation import confront, confront_spectrum
from jaxstoch.constraints.limits import EVAPORATED_MASS, verdict
from tests.handmade import log_normal, power_law, with_curve


@given(st.floats(0.1, 2), st.floats(-1.5, 1.5), st.floats(-3, 1), st.floats(0.01, 4), st.floats(-400, 3))
def test_the_integral_of_a_log_normal_over_a_power_law(width, slope, start, length, log_f_pbh):
    ends = np.array([start, start + length])
    bound = power_law(*np.exp(width * ends), 1e-2, slope)
    (outcome,) = confront(log_normal(1.0, width, log_f_pbh), [bound]).limits
    exact = np.exp(log_f_pbh + (slope * width) ** 2 / 2) / 1e-2 * np.ptp(norm.cdf(ends + slope * width))
    assert outcome.ratio == approx(exact, rel=1e-3, abs=0)
    assert outcome.covered == approx(np.ptp(norm.cdf(ends)), rel=1e-3)


@given(st.lists(st.tuples(st.floats(-3, 3), st.floats(-5, 0)), min_size=2, max_size=8), st.floats(-3, 3))
def test_any_curve_gives_its_strongest_segment(rows, at):
    x, y = np.round(np.array(rows), 1).T
    at = round(at, 1) + 0.05
    segments = [(x[i : i + 2], y[i : i + 2]) for i in range(len(x) - 1) if min(x[i : i + 2]) < at < max(x[i : i + 2])]
    exact = min((np.interp(at, np.sort(a), b[np.argsort(a)]) for a, b in segments), default=np.inf)
    assert np.log(js.Bound("A", "", np.exp(x), np.exp(y)).limit_at(np.exp(at))) == approx(exact, abs=1e-9)


@pytest.mark.parametrize(
    ("result", "bounds", "words"),
    [
        (log_normal(), [power_law(1e-3, 1e3, 1.1)], "allowed"),
        (log_normal(), [power_law(1e-3, 1e3, 0.9), power_law(1, 9, 0.1, name="B")], "excluded by B, A"),
        (log_normal(), [power_law(1e-3, 1, 0.6), power_law(1, 1e3, 0.6)], "allowed"),
        (log_normal(), [power_law(np.exp(-0.5), 1e3, 2)], "allowed, but 16% is not covered"),
        (log_normal(), [power_law(np.exp(0.5), 1e3, 2)], "not covered, except for 16% that is allowed"),
        (log_normal(), [power_law(1e3, 1e6, 1e-3)], "not covered"),
        (log_normal(), [power_law(1e-3, 1e3, 1e-3, kind="projection")], "not covered"),
        (log_normal(), [power_law(1e-3, 1e3, 1e-3, quantity="P_R")], "not covered"),
        (log_normal(log_f_pbh=0.005), [], "not covered"),
        (log_normal(log_f_pbh=0.02), [], "excluded by the dark-matter density (overproduction)"),
        (log_normal(log_f_pbh=-5000), [power_law(1e-3, 1e3, 1e-9)], "allowed"),
        (log_normal(1e-22, log_f_pbh=5), [], "evaporated"),
        (log_normal(EVAPORATED_MASS, log_f_pbh=0.5), [], "not covered; 50% evaporated"),
        (log_normal(1e-22), [power_law(1e-25, 1e-20, 1e-3)], "excluded by A; evaporated"),
    ],
)
def test_verdicts(result, bounds, words):
    assert confront(result, bounds).verdict == words


def test_a_single_mass_agrees_with_verdict():
    bounds = [power_law(1, 10, 0.1, 1.0)]
    for mass in (1.0, 2.0, 6.0, 10.001):
        spike = with_curve(mass * np.exp([-1e-3, 0, 1e-3]), [-1e300, np.log(500), -1e300], np.log(0.5), mass, 0.0)
        assert confront(spike, bounds).verdict == verdict(mass, 0.5, bounds)
    assert confront(spike, [power_law(1, 100, 0.1)]).limits[0].ratio == approx(5)


def test_only_the_tail_of_critical_collapse_is_continued():
    def tail(slope):  # df/dln M = slope M^slope, up to 1
        mass = np.geomspace(np.exp(-12 / slope), 1, 200)
        return with_curve(mass, np.log(slope * mass**slope), 0.0, np.exp(-1 / slope), 1 / slope, "compaction")

    steep = confront(tail(4.0), [power_law(1e-4, 1e-2, 1.0, 4.0)])
    assert steep.limits[0].ratio == approx(4 * np.log(100), rel=1e-6)
    assert "lightest 1%" in steep.notes[0] and "radii" not in steep.notes[0]
    shallow = confront(tail(0.5), [power_law(1e-20, 1e-6, 1e-5)])
    assert shallow.limits[0].ratio == approx((1e-3 - np.exp(-12)) / 1e-5, rel=1e-4) and "radii" in shallow.notes[0]


def test_mergers_are_called_rough_and_projections_are_listed():
    bounds = [power_law(0.1, 10, 0.1, rough=True), power_law(0.1, 10, 0.01, name="B", kind="projection")]
    outcome = confront(log_normal(), bounds)
    assert outcome.excluded_by == ("A",) and outcome.left_out == (("B", "a projection"),)
    assert len(outcome.notes) == 1 and "only rough: A" in repr(outcome)
    assert outcome.limits[0].ratio == approx(100, rel=1e-4)


def test_what_is_no_mass_function_is_refused():
    batch = jax.tree.map(lambda x: np.stack([x, x]), log_normal())
    for result, message in ((batch, "batch"), (dataclasses.replace(log_normal(), status=1), "failed"), (1, "verdict")):
        with pytest.raises(js.JaxstochError, match=message):
            confront(result, [])
    with pytest.raises(js.JaxstochError, match="outside jit"):
        jax.jit(lambda result: confront(result, []))(log_normal())


def test_a_spectrum():
    k, power = np.array([1e-2, 1.0, 1e4, 1e6]), np.array([2e-9, 2e-9, 2e-3, 2e-9])

    def on_power(*numbers, **keywords):
        return confront_spectrum(k, power, [power_law(*numbers, quantity="P_R", **keywords), power_law(1, 9, 1e-20)])

    assert on_power(1, 100, 1e-6).limits[0].ratio == approx(2)  # at the limit's end, between the spectrum's rows
    assert on_power(1e3, 1e9, 1e-3).limits[0][1:] == approx((2, 0.5))
    assert on_power(1e3, 1e9, 1e-3).verdict == on_power(0.1, 1, 3e-9, lower=True).verdict == "excluded by A"
    assert "at most 2.0%" in on_power(0.1, 1, 2.04e-9, lower=True).notes[-1]
    assert on_power(1e3, 1e9, 1e-2).verdict == "allowed"
    assert on_power(0.1, 1, 1e-9, lower=True).verdict == "allowed, but the peak is not covered"
    assert on_power(1e3, 1e9, 1e-5, kind="projection").verdict == on_power(1e7, 1e9, 1e-12).verdict == "not covered"
    with pytest.raises(js.JaxstochError, match="finite"):
        confront_spectrum(k, power * np.nan, [])
