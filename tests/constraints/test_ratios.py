"""Limits as pure functions, against closed forms, `confront` and plain quadrature."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import constants
from scipy.stats import norm

import jaxstoch as js
from jaxstoch.constraints.limits import Bound
from tests import reference_waves
from tests.handmade import log_normal, power_law, with_curve
from tests.tolerance import approx

ZIGZAG = Bound("Z", "", np.array([0.1, 3.0, 0.5, 20.0, 40.0, 90.0]), np.array([1.0, 1e-2, 1e-3, 0.3, np.inf, 0.1]))
BOUNDS = [ZIGZAG, power_law(1e-3, 0.2, 5.0, 1.5), power_law(1e-3, 1e3, 1e-9, kind="projection")]


def largest(mf, bounds):
    return max(each.ratio for each in js.confront(mf, bounds).limits if each.bound.kind == "established")


@given(st.floats(-7, 6), st.floats(0.1, 2), st.floats(-300, 20))
def test_the_ratio_is_that_of_confront(log_mean, width, log_f):
    mf = log_normal(np.exp(log_mean), width, log_f)
    assert js.limit_ratio(mf, BOUNDS) == approx(largest(mf, BOUNDS), rel=5e-3, abs=1e-9 * np.exp(log_f))


@given(st.floats(-8, 6))
def test_a_single_mass(log_mass):
    mass = np.exp(log_mass)
    mf = with_curve(mass * np.exp([-1e-3, 0, 1e-3]), [-1e30, 0, -1e30], -2.0, mass, 0.0)
    assert js.limit_ratio(mf, BOUNDS) == approx(largest(mf, BOUNDS), rel=1e-9)


def test_a_closed_form_with_its_gradient():
    mf, bounds = log_normal(1.0, 0.5, -2000.0), [power_law(1e-6, 1e6, 0.01, -2.0)]

    def log_ratio(shift):
        return js.limit_ratio(replace(mf, mass=mf.mass * jax.numpy.exp(shift)), bounds, log=True)

    value, slope = jax.jit(jax.value_and_grad(log_ratio))(0.3)
    np.testing.assert_allclose([value, slope], [-2000 + np.log(100) + 0.6 + 0.5, 2.0], atol=2e-3, rtol=0)
    assert js.limit_ratio(mf, []) == 0


@given(st.floats(-3, 3), st.floats(0.3, 2))
def test_black_holes_that_have_evaporated_are_no_dark_matter(offset, width):
    mf = log_normal(5e14 / 1.98841e33 * np.exp(offset * width), width, 1.0)
    assert js.surviving_f_pbh(mf) == approx(np.e * norm.cdf(offset), rel=2e-3)


def test_real_black_holes_against_the_whole_collection(shared):
    bounds = js.read_bounds(shared / "files" / "pbhbounds-whole")
    for k in (1e5, 3e6, 1e13, 3e14, 1e16):
        mf = js.mass_function(js.log_normal(0.016, 0.5, k), threshold=0.55, g=106.75)
        assert js.limit_ratio(mf, bounds) == approx(largest(mf, bounds), rel=2e-3)


def test_a_failure_is_an_error_or_nan_alone():
    good = log_normal()
    failed = replace(jax.tree.map(lambda x: x * np.nan, good), status=np.int32(js.Status.NO_PEAK))
    with pytest.raises(js.JaxstochError, match="no peak"):
        js.limit_ratio(failed, BOUNDS)
    batch = jax.tree.map(lambda *x: np.stack(x), good, failed)
    ratio, share = jax.vmap(lambda mf: (js.limit_ratio(mf, BOUNDS), js.surviving_f_pbh(mf)))(batch)
    np.testing.assert_allclose([ratio, share], [[largest(good, BOUNDS), np.nan], [1, np.nan]], rtol=1e-3)


@pytest.mark.parametrize("width", [0.1, 1.5])
def test_the_waves_as_neutrinos(width):
    log_k = np.arange(-4 - 4 * width, 1 + 4 * width, width / 5)
    omega = reference_waves.omega(lambda k: reference_waves.log_normal(k, 0.1, width, 1.0), np.exp(log_k), step=0.03)
    photons = 4 * constants.sigma * 2.7255**4 / constants.c**3 * 8 * np.pi * constants.G / 3 / (100 / 3.0857e19) ** 2
    expected = reference_waves.TODAY * np.trapezoid(omega, log_k) / (7 / 8 * (4 / 11) ** (4 / 3) * photons)
    assert js.delta_n_eff(js.log_normal(0.1, width, 1e9), 106.75) == approx(expected, rel=5e-3)


def test_two_distant_peaks_add_up_with_a_gradient():
    k = np.geomspace(1e2, 1e22, 3000)
    first, second = (reference_waves.log_normal(k, 0.05, width, at) for width, at in ((0.3, 1e6), (1.0, 1e17)))
    alone = [js.delta_n_eff((k, power)) for power in (first, second)]
    value, slope = jax.jit(jax.value_and_grad(lambda x: js.delta_n_eff((k, first + x * second))))(1.0)
    np.testing.assert_allclose([value, slope], [sum(alone), 2 * alone[1]], rtol=5e-3)
