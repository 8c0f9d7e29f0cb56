import math
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxstoch as js
from jaxstoch.inflation.mesh import runge_kutta_matrix
from jaxstoch.inflation.mode_equation import solve_modes
from tests.reference import Reference, mishra_sahni
from tests.tolerance import approx

POWER_BY_EXIT = {
    0: 2.16227e-9, 10: 1.36493e-9, 25: 3.52811e-10, 27: 8.63993e-11, 27.25: 2.42981e-11, 28: 8.40131e-10,
    29: 7.11696e-8, 30: 3.05566e-6, 31: 1.11974e-4, 32: 3.12556e-3, 33: 4.19659e-2, 34: 9.59431e-2,
    35: 2.91733e-2, 36: 5.90883e-3, 38: 2.3327e-4, 40: 9.20901e-6,
}  # fmt: skip


def test_reference_spectrum(solved):
    bg = solved()
    k = bg.wavenumber(list(POWER_BY_EXIT))
    np.testing.assert_allclose(js.power_spectrum(bg, k), list(POWER_BY_EXIT.values()), rtol=5e-5)
    np.testing.assert_allclose(bg.wavenumber([10.0, 32.0]), [1100.18, 3.86082e12], rtol=1e-5)
    assert js.power_spectrum(bg, 0.05).shape == ()


@pytest.mark.parametrize(
    ("name", "power", "k", "rtol"),
    [
        ("hubble-tailored", 0.0995123, 2.40125e13, 1e-4),
        ("mishra-sahni", 5.08881e-3, 8.86225e11, 5e-4),
        ("dalianis", 0.0168160, 9.70002e13, 5e-4),
        ("non-minimal", 0.035, 1.25e14, 0.1),
    ],
)
def test_peaks(solved, name, power, k, rtol):
    result = js.spectrum(solved(name))
    np.testing.assert_allclose([result.peak_power, result.peak_k], [power, k], rtol=rtol)


@pytest.mark.slow
def test_the_highest_tooth_of_a_comb_is_found_between_the_points():
    ripples = "1.2e-10*(1-exp(-0.8165*phi))^2*(1+A*cos(12*(phi-p)/w)*exp(-((phi-p)/w)^2/2))"
    bg = js.background(js.from_formula(ripples, {"p": 4.1318, "w": 0.0126265, "A": 5.511e-4}, phi_start=5.7, n_cmb=55))
    # Some numbers of points put one on the tooth by chance.
    result = min((js.spectrum(bg, points) for points in range(1000, 1050, 5)), key=lambda each: each.power.max())
    dense = solve_modes(bg, np.log(result.peak_k / 0.05) + np.linspace(-1, 1, 1000), bg.n_end).power
    assert result.peak_power == approx(dense.max(), rel=1e-3)
    assert result.peak_power > 1.2 * result.power.max()
    with pytest.warns(js.JaxstochWarning, match="steps are too long"):
        proc = js.process(bg)
    assert proc.n_c - proc.n_ini < 4  # the plateau before it does not stretch the window


def test_non_minimal_cmb(solved):
    np.testing.assert_allclose([1 - solved("non-minimal").n_s, solved("non-minimal").r], [0.053, 0.023], rtol=0.1)


def test_against_runge_kutta_in_scipy(solved):
    reference = Reference(mishra_sahni, 3.1, 56.0)
    k = reference.wavenumber(np.array([2.0, 25.5, 30.5, 43.0]))
    np.testing.assert_allclose(js.power_spectrum(solved("mishra-sahni"), k), [reference.power(x) for x in k], rtol=1e-4)


def test_the_runge_kutta_step_is_of_fourth_order():
    """In de Sitter space with k = 1, from k/aH = e to 1/e², u = (1 + i aH) exp(i/aH)."""

    def exact(horizon):
        return np.exp(1j / horizon) * np.array([1 + 1j * horizon, 1j * horizon**2 + horizon - 1j])

    errors = []
    for steps in (40, 80):
        n, h = np.linspace(-1, 2, steps, endpoint=False, retstep=True)
        z = np.exp(h * np.array([[0.0], [0.5], [1.0]]))
        horizon = np.exp(n) * z
        terms = runge_kutta_matrix(h / horizon / z**2, -h / horizon * z**2, horizon[:1], horizon[2:], z[2:])
        wave = exact(np.exp(-1))
        for matrix in np.reshape(terms, (3, 2, 2, steps)).sum(0).transpose(2, 0, 1):
            wave = matrix @ wave
        errors.append(np.abs(wave - exact(np.exp(2))).max())
    assert np.log2(errors[0] / errors[1]) == approx(4, abs=0.3)


@pytest.mark.slow
def test_runge_kutta_steps_alone_check_the_closed_form_ones(solved):
    def pure(name):
        return replace(solved(name), precision=js.Precision(runge_kutta_depth=math.inf))

    k = solved().wavenumber(list(POWER_BY_EXIT))
    np.testing.assert_allclose(js.power_spectrum(pure("hubble-tailored"), k), list(POWER_BY_EXIT.values()), rtol=3e-4)
    kinked = pure("starobinsky-linear")
    with pytest.warns(js.JaxstochWarning, match="finite runge_kutta_depth"):
        js.power_spectrum(kinked, kinked.wavenumber(kinked.usr[0]) * np.linspace(150, 152, 5))
    for depth in (0.5, 101, math.nan, "deep"):
        with pytest.raises(js.JaxstochError, match="k/aH from 1 to 100"):
            js.Precision(runge_kutta_depth=depth)


def test_starobinsky_spectrum_with_its_oscillations(solved):
    bg, x, ratio = solved("starobinsky-linear"), np.geomspace(0.3, 3000, 250), 1700.0
    # De Sitter modes, matched across the jump in z′/z.
    jump = 1.5j * (1 / ratio - 1) / x
    alpha, beta = 1 + jump * (1 + x**-2), -jump * (1 + 1j / x) ** 2 * np.exp(2j * x)
    power = js.power_spectrum(bg, x * bg.wavenumber(bg.usr[0]))
    np.testing.assert_allclose(power, 8.5e-10 * ratio**2 * np.abs(alpha - beta) ** 2, rtol=0.02)


def test_slow_roll_spectrum(quadratic):
    n = np.array([0.0, 10.0, 20.0])
    eps1, eps2, c = quadratic.eps1(n), quadratic.eps2(n), np.euler_gamma + np.log(2) - 2
    expected = quadratic.hubble(n) ** 2 / (8 * np.pi**2 * eps1) * (1 - 2 * (c + 1) * eps1 - c * eps2)
    np.testing.assert_allclose(js.power_spectrum(quadratic, quadratic.wavenumber(n)), expected, rtol=1e-3)


def test_a_mode_leaves_the_vacuum_squeezes_and_freezes(solved):
    bg = solved()
    k, n = bg.wavenumber(34.0), np.array([26.0, 40.0, 41.0])
    history = js.mode(bg, k, n)
    assert history.field_power[0] == approx((k / bg.wavenumber(26.0) * bg.hubble(26.0) / (2 * np.pi)) ** 2, rel=1e-5)
    assert history.squeezing[0] < 1e-3
    assert 2 * (history.squeezing[2] - history.squeezing[1]) == approx(4 + bg.eps2(40.5), rel=1e-3)
    np.testing.assert_allclose(history.kick_direction[1:], bg.eps2(n[1:]) / 2, rtol=1e-4)  # eq. 2.18
    assert history.power[2] == approx(POWER_BY_EXIT[34], rel=1e-4)


def test_power_at_coarse_graining(solved, shared):
    n, _, power = np.loadtxt(shared / "reference" / "hubble_tailored_noise.txt")[1040::10].T
    np.testing.assert_allclose(js.mode(solved(), 0.01 * solved().wavenumber(n), n).power, power, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("n", [34.11, 34.21])
def test_a_mode_that_kicks_near_its_zero(solved, n):
    """The tabulated reference smooths over this dip, so R's own equation is integrated here."""
    bg, model = solved(), js.HubbleTailored()
    flow = jax.jit(jax.value_and_grad(model.log_eps1))
    k, start = 0.01 * float(bg.wavenumber(n)), n - 11
    depth = k / float(bg.wavenumber(start))

    def rate(t, y):
        log_eps1, eps2 = map(float, flow(t))
        eps1 = np.exp(log_eps1)
        return [y[1], -(3 - eps1 + eps2) * y[1] - np.exp(2 * y[2].real) * y[0], eps1 - 1]

    first = 1 + 1j / depth
    y = [first, -1j * depth - first * float(bg.eps2(start)) / 2, np.log(depth)]
    last = solve_ivp(rate, (start, n), y, "DOP853", rtol=1e-9, atol=1e-14).y[0, -1]
    expected = abs(last * depth * bg.hubble(start)) ** 2 / (8 * np.pi**2 * bg.eps1(start))
    assert js.mode(bg, k, n).power == approx(expected, rel=1e-3)


def test_a_model_that_stops_in_usr_warns():
    bg = js.background(js.catalogue("mishra-sahni").replace(phi_pivot=2.98406, phi_end=2.203218))
    with pytest.warns(js.JaxstochWarning, match="not final"):
        js.power_spectrum(bg, 1e9)


def test_a_second_derivative_warns(solved):
    with pytest.warns(js.JaxstochWarning, match="Second derivatives"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(lambda k: js.power_spectrum(solved(), k))), 1e12)


def test_k_out_of_range(solved):
    for k in (-1.0, 1e-12, 1e30):
        with pytest.raises(js.JaxstochError, match="k must lie from"):
            js.power_spectrum(solved(), k)
    power = jax.jit(js.power_spectrum)(solved(), np.array([0.05, 1e30]))
    assert power[0] == approx(POWER_BY_EXIT[0], rel=1e-4)
    assert np.isnan(power[1])
