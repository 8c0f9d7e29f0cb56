"""The pivot from reheating."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxstoch as js
from jaxstoch.boundary.reporting import unreported
from jaxstoch.inflation.reheating import as_reheating, reheated, reheated_background
from jaxstoch.models.base import in_float64
from jaxstoch.numerics.precision import DEFAULT

MODEL = js.catalogue("mishra-sahni")


def pivot_today(bg, temperature, w):
    """The pivot's k in 1/Mpc, from the expansion since it left the Hubble radius; in GeV throughout."""
    planck, g = 2.435323e18, 106.75
    at_end = 3 * (float(bg.hubble(bg.n_end)) * planck**2) ** 2
    temperature = temperature or (30 * at_end / (math.pi**2 * g)) ** 0.25
    reheating = (at_end / (math.pi**2 / 30 * g * temperature**4)) ** (1 / (3 + 3 * w))
    since = (g / 3.931) ** (1 / 3) * temperature / 2.34865e-13
    return float(bg.hubble(0.0)) * planck / (math.exp(bg.n_end) * reheating * since) / 6.39493e-39


def test_the_pivots_of_an_independent_solver():
    assert reheated(MODEL).n_cmb == pytest.approx(55.441, abs=1e-3)
    assert reheated(MODEL, 1e10).n_cmb == pytest.approx(51.294, abs=1e-3)


@given(st.floats(0, 15), st.floats(-0.1, 0.4), st.booleans())
def test_the_pivot_is_at_its_wavenumber_today(decades, w, tailored):
    model = js.HubbleTailored() if tailored else MODEL.replace(a_s=2.1e-9)
    bg = js.background(reheated(model, 10**decades, w))
    assert pivot_today(bg, 10**decades, w) == pytest.approx(0.05, rel=2e-5)
    assert 1e9 * bg.a_s == pytest.approx(2.1, rel=1e-12)


def test_the_models_own_pivot_plays_no_part():
    assert reheated(MODEL.replace(n_cmb=300.0)).n_cmb == reheated(MODEL).n_cmb
    moved = reheated(MODEL.replace(phi_pivot=2.5))
    assert moved.phi_pivot is None and moved.n_cmb == reheated(MODEL).n_cmb


def test_one_solution_gives_the_new_background():
    bg = reheated_background(in_float64(model := MODEL.replace(a_s=2.1e-9)), as_reheating(1e8, 0.1), DEFAULT)
    again = js.background(reheated(model, 1e8, 0.1))
    for name in ("n_start", "n_end", "n_s", "r", "a_s", "usr", "n_hilltop", "rescaling"):
        np.testing.assert_allclose(getattr(bg, name), getattr(again, name), rtol=1e-9, err_msg=name)
    assert bg.wavenumber(30.0) == pytest.approx(float(again.wavenumber(30.0)), rel=1e-9)


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({}, {"temperature": 1e17}, r"Instant reheating has T = \d\.\d+e\+15 GeV"),
        ({}, {"temperature": 1e-4}, "nucleosynthesis"),
        ({}, {"temperature": -1.0}, "nucleosynthesis"),
        ({}, {"temperature": 1e10, "w": -0.4}, "w above"),
        ({}, {"temperature": "hot"}, "must be a real number"),
        ({}, {"g": 0.0}, "positive"),
        ({"phi_start": 2.9}, {}, r"needs about 55\.4 e-folds"),
    ],
)
def test_refusals(changes, settings, message):
    with pytest.raises(js.JaxstochError, match=message):
        reheated(MODEL.replace(**changes), **settings)


def test_a_model_that_stops_while_it_inflates():
    with pytest.raises(js.JaxstochError, match="stops before ε₁ reaches 1"):
        reheated(js.catalogue("starobinsky-linear"))


def test_a_failure_in_a_batch_is_nan_alone():
    n_cmb = jax.vmap(lambda temperature: reheated(MODEL, temperature).n_cmb)(np.array([1e10, 1e17]))
    assert n_cmb[0] == pytest.approx(51.294, abs=1e-3) and np.isnan(n_cmb[1])
    with unreported():
        bg = reheated_background(in_float64(MODEL), as_reheating(1e17), DEFAULT)
    assert bg.status == js.Status.BAD_REHEATING
