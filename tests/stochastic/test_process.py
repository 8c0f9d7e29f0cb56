import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import jaxstoch as js
from jaxstoch.stochastic.process import solve_process
from jaxstoch.stochastic.steps import process_options
from tests.tolerance import approx


@pytest.mark.parametrize(
    ("name", "window", "variance"),
    [
        ("hubble-tailored", (35, 42), 0.1767688),
        ("higgs-like", (33.2, 39.047), 0.0148959),
        ("mishra-sahni", (29.8, 36.1), 0.00850067),
        ("dalianis", (35.6, 42.9), 0.0373064),
    ],
)
def test_reference_variance(solved, name, window, variance):
    assert js.process(solved(name), *window).variance == approx(variance, rel=2e-5)


@pytest.mark.parametrize("name", ["hubble-tailored", "mishra-sahni", "dalianis", "starobinsky-linear"])
def test_default_window(solved, name):
    bg = solved(name)
    proc = js.process(bg)
    assert proc.k_c == approx(bg.wavenumber(bg.usr[1]), rel=1e-8)
    assert 1e-4 < js.process(bg, proc.n_ini - 1, proc.n_ini).variance / proc.variance < 1e-3


@given(st.integers(0, 99), st.floats(-1, 3), st.floats(-4, 4), st.sampled_from(["clock", "inflaton"]))
def test_noise_inverts_step(paper, i, delay, xi, kicks):
    chain, delay = paper(kicks=kicks).chain, jnp.array(delay)
    assert chain.noise(i, delay, chain.step(i, delay, xi)) == approx(xi, abs=1e-4)


@pytest.mark.parametrize("xi", [-3.0, 0.01, 2.0])
def test_an_inflaton_kick_moves_phi(solved, paper, xi):
    bg, proc, i, delay = solved(), paper(kicks="inflaton"), 50, 2.0
    clock = proc.n[i] - delay
    target = bg.phi(clock) - np.sqrt((1 - bg.eps1(clock)) * proc.modes.field_power[i] * 0.07) * xi
    expected = proc.n[i] - brentq(lambda n: bg.phi(n) - target, 30, 45)
    assert proc.chain.step(i, jnp.array(delay), xi) == approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_ini": 42.0, "n_c": 35.0}, "n_c must be a number later than n_ini"),
        ({"n_ini": 35.0, "n_c": 51.0}, "past the end of inflation"),
        ({"n_ini": -15.0, "n_c": 5.0}, "starts too early"),
        ({"matching": "efolds"}, "Unknown matching 'efolds'"),
        ({"kicks": "phi"}, "Unknown kind of kicks"),
        ({"sigma": 1.5}, "sigma must lie between"),
        ({"steps": 0}, "steps must be at least"),
        ({"steps": 10.5}, "whole number"),
        ({"n_c": np.nan}, "n_c must be finite"),
    ],
)
def test_bad_input(solved, options, words):
    with pytest.raises(js.JaxstochError, match=words):
        js.process(solved(), **options)


def test_doubtful_windows_warn(solved):
    with pytest.warns(js.JaxstochWarning, match="steps are too long"):
        js.process(solved(), 5.0, 42.0)
    with pytest.warns(js.JaxstochWarning, match="not negligible"):
        js.process(js.background(js.HubbleTailored(n2=33.2)))


def test_no_usr_needs_a_window(quadratic):
    with pytest.raises(js.JaxstochError, match="Give both n_ini and n_c"):
        js.process(quadratic)


@pytest.mark.filterwarnings("error")
def test_the_solver_neither_raises_nor_warns(solved):
    reversed_window = solve_process(solved(), process_options(42.0, 35.0))
    assert reversed_window.status == js.Status.WINDOW_REVERSED and np.isnan(reversed_window.variance)
    assert solve_process(solved(), process_options(5.0, 42.0)).status == 0  # `process` finds its steps too long
    assert solve_process(solved(), process_options()).variance == js.process(solved()).variance


def test_the_variance_error_bounds_the_true_one(paper):
    finer = js.background(js.HubbleTailored(), js.Precision(mode_cells=2 * js.Precision().mode_cells))
    assert abs(js.process(finer, 35.0, 42.0).variance - paper().variance) < paper().variance_error < 1e-6


def test_a_bad_window_is_nan_under_vmap(solved):
    batch = jax.vmap(lambda n_c: js.process(solved(), 35.0, n_c))(jnp.array([42.0, 34.0, 60.0]))
    assert batch.status.tolist() == [0, js.Status.WINDOW_REVERSED, js.Status.WINDOW_TOO_LATE]
    np.testing.assert_allclose(batch.variance, [0.1767688, np.nan, np.nan], rtol=1e-5)
