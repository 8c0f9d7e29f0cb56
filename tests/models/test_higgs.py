"""The reconstruction of the paper's modified Higgs model, against SciPy and against the paper's figures."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxstoch as js
from benchmarks import higgs as paper
from tests.reference import Reference, modified_higgs
from tests.tolerance import approx

NAME = "higgs-reconstruction"
HALF_A_BIN = 0.005  # the paper gives a range by the centres of its bins


@pytest.fixture(scope="module")
def proc(solved):
    return js.process(solved(NAME), paper.N_INI, paper.N_C)


def test_the_background_and_the_peak_against_scipy(solved):
    model, bg = js.catalogue(NAME), solved(NAME)
    reference = Reference(partial(modified_higgs, **model.params), model.phi_start, model.n_cmb)
    n = np.array([0.0, 20.0, 31.0, 34.0, 39.0, 52.0])
    phi, pi, hubble = np.transpose([reference.state(each) for each in n])
    np.testing.assert_allclose([bg.phi(n), bg.eps1(n)], [phi, pi**2 / 2], rtol=1e-5)
    rescaling = model.a_s * (2 * np.pi * pi[0] / hubble[0]) ** 2
    spectrum = js.spectrum(bg)
    assert spectrum.peak_power == approx(rescaling * reference.power(float(spectrum.peak_k)), rel=1e-4)


def test_the_minimum_is_at_zero():
    model = js.catalogue(NAME)
    assert jax.value_and_grad(model.V)(0.0, model.params) == (0, 0)
    assert model.V(-0.1, model.params) == model.V(0.1, model.params) > 0


def test_the_fitted_figures(proc):
    bg = proc.background
    assert bg.usr[1] - bg.usr[0] == approx(3.5, abs=1e-3) and bg.n_s == approx(0.9649, abs=1e-4) and bg.r < 0.036
    assert proc.k_c == approx(bg.wavenumber(bg.usr[1]), rel=1e-3)
    assert np.exp(js.log_density(proc, 0.5)) * 0.01 == approx(2.5e-5, rel=0.02)  # the paper prints two digits


def test_the_range_of_direct_runs_which_was_not_fitted(proc):
    for printed, (low, _, high) in zip((-0.61, 0.79), paper.extremes(proc, 1e8), strict=True):
        assert low - HALF_A_BIN < printed < high + HALF_A_BIN


def test_the_hit_rate_which_was_not_fitted(proc, key):
    estimate, theirs = js.importance(proc, key, 160_000, 0.5, 0.01), 0.025
    their_error = np.sqrt(theirs / 1e4)  # the paper has 1e4 runs
    assert estimate.hits / estimate.runs == approx(theirs, abs=2 * their_error)


def test_the_hilltop_lies_in_ultra_slow_roll(solved):
    bg = solved(NAME)
    assert bg.usr[0] < bg.n_hilltop < bg.usr[1]
