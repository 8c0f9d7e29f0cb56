"""Peaks in the last e-folds of inflation."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxstoch as js
from tests.tolerance import approx

END, USR = 50.0, 1.2


def log_eps1(n, start, xp=np):
    """Ultra-slow roll from `start`, a return to ε₁ = 0.004, and a steep rise that ends inflation near N = 50."""

    def ramp(x):
        return xp.logaddexp(0.0, 6 * x) / 6

    dip = -6 * ramp(n - start) + 14 * ramp(n - start - USR) - 8 * ramp(n - start - 1.75 * USR)
    return xp.logaddexp(np.log(0.004) + dip, 15 * (n - END))


def eps1(n, start):
    return jnp.exp(log_eps1(n, start, jnp))


def scipy_power(start, k):
    """P_R at the end, from R″ + (3 − ε₁ + ε₂) R′ + (k/aH)² R = 0."""
    tight = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-13}
    end = brentq(log_eps1, END - 1, END + 1, (start,))
    fall = solve_ivp(
        lambda n, _: [np.exp(log_eps1(n, start))], (0, end), [0.0], dense_output=True, max_step=0.1, **tight
    )

    def depth(n):
        return k / 0.05 * np.exp(fall.sol(n)[0] - n)

    def slopes(n):
        return np.exp(log_eps1(n, start)), (log_eps1(n + 1e-5, start) - log_eps1(n - 1e-5, start)) / 2e-5

    def rate(n, y):
        first, second = slopes(n)
        return [y[1], -(3 - first + second) * y[1] - depth(n) ** 2 * y[0]]

    n = brentq(lambda n: depth(n) - 300, 0, end)
    first, second = slopes(n)
    r = solve_ivp(rate, (n, end), [1 + 0j, -1j * depth(n) - 1 - second / 2], **tight | {"rtol": 1e-8}).y[0, -1]
    return 2.1e-9 * np.exp(log_eps1(0.0, start)) / first * (k / 0.05 * np.exp(-n) * abs(r)) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("before_end", [10, 7, 5, 4, 3, 2, 1.5, 1])
def test_a_peak_moved_to_the_end_agrees_with_scipy(before_end):
    bg = js.background(js.HubbleFlow(eps1, start := END - before_end - 1.5))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        spectrum = js.spectrum(bg)
        k = np.minimum(spectrum.peak_k * np.array([0.5, 1, 1.5, np.inf]), bg.wavenumber(bg.n_end))
        ours = js.power_spectrum(bg, k[:3])
    assert np.log(k[3] / k[1]) == approx(before_end, abs=0.7) and spectrum.k[-1] == approx(k[3])
    found = [*ours, spectrum.power[-1], spectrum.peak_power]
    np.testing.assert_allclose(found, [scipy_power(start, x) for x in (*k, k[1])], rtol=1e-3)
    allowed = ["not frozen", *["cut off"] * bool(spectrum.power[-1] > spectrum.peak_power / 2)]
    assert all(any(words in str(each.message) for words in allowed) for each in caught)
    assert bool(caught) if before_end <= 3 else before_end == 4 or not caught


@pytest.mark.slow
def test_their_black_holes_and_waves_say_so_also_under_jit():
    bg = js.background(js.HubbleFlow(eps1, END - 3.5))
    with pytest.warns(js.JaxstochWarning, match="not frozen"):
        assert js.induced_waves(bg, 1.546e-15 * 1e19) > 0
    doubts = js.Doubt(int(jax.jit(lambda bg: js.mass_function(bg, eps2=0).doubts)(bg)))
    assert js.Doubt.LATE_PEAK in doubts and js.Doubt.PEAK_OUTSIDE not in doubts
