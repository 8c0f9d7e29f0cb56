"""Least actions and mass functions by relativity, against an independent solver and a plain quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxstoch as js
from jaxstoch.collapse.relativity.window import RADII, sinc, table
from tests import reference_relativity as reference
from tests.tolerance import approx

G = 106.75
K = 1e13 * np.exp(np.linspace(-7, 13, 1500))


def peak(amplitude, width=0.5, shift=0.0):
    return amplitude * jnp.exp(-((np.log(K / 1e13) - shift) ** 2) / (2 * width**2)) / (np.sqrt(2 * np.pi) * width)


def black_holes(power, **keywords):
    return js.mass_function((K, power), "relativity", **{"g": G} | keywords)


@pytest.mark.parametrize(
    ("width", "action", "amplitude", "mass", "spread"),
    [
        (0.1, 0.3808, 0.00528, 4.43e-13, 0.367),
        (0.5, 0.6251, 0.00847, 5.79e-13, 0.392),
        (1, 1.0484, 0.01389, 7.48e-13, 0.476),
    ],
)
def test_log_normals_of_an_independent_solver(width, action, amplitude, mass, spread):
    source = K, peak(amplitude, width)
    assert amplitude * js.critical_patch(source, g=G).xi_squared == approx(action, rel=3e-3)
    error = js.theory_error(source, criterion="relativity", g=G)
    result = error.mass_function
    assert error.factor == approx(1, rel=0.02) and 0.02 < error.relative_error < 0.05
    assert result.mean_mass == approx(mass, rel=0.07) and result.width == approx(spread, rel=0.05)
    assert np.trapezoid(result.df_dlnm, np.log(result.mass)) == approx(result.f_pbh, rel=1e-3)
    assert abs(result.window_error) < 0.03 and abs(result.error) < 1e-3


@pytest.mark.parametrize(
    ("amplitude", "keywords", "by_simulation", "by_window"),
    [(0.006, {"f_nl": 2.5}, 39.53, 39.73), (0.01, {"f_nl": -0.5}, 97.59, 99.23), (0.006, {"eps2": 1.0}, 76.57, 76.78)],
)
@pytest.mark.slow
def test_local_maps_of_an_independent_solver(amplitude, keywords, by_simulation, by_window):
    assert js.critical_patch((K, peak(amplitude)), g=G, **keywords).xi_squared == approx(by_simulation, rel=3e-3)
    assert black_holes(peak(amplitude), **keywords).xi_squared == approx(by_window, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "action"), [("mishra-sahni", 66.58), ("dip", 39.32), ("upward-step", 66.53)])
def test_models_of_an_independent_solver(solved, name, action):
    patch = js.critical_patch(solved(name), g=G)
    assert patch.xi_squared == approx(action, rel=3e-3)
    assert js.collapse_threshold(patch.r, patch.zeta) == approx(1, rel=2e-3)


def test_the_number_of_black_holes_is_that_of_a_plain_quadrature():
    def window(x):
        return np.interp(x, grid := np.linspace(0, 12, 2400), sinc(grid, RADII) @ table().weights[0], right=0)

    for amplitude, width in ((0.008, 0.5), (0.02, 1.0)):
        counted = reference.number_density(black_holes(peak(amplitude, width)), js.horizon_mass(1e13))
        assert counted == approx(reference.high_maxima(window, amplitude, width), rel=0.02)  # they differ by 1/|ξ|²


@jax.jit
@jax.value_and_grad
def of_two_peaks(parameters):
    first, second, width, apart = parameters
    return black_holes(peak(first, width) + peak(second, width, apart)).log_f_pbh


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.1, 0.5])
def test_two_peaks_part_smoothly_and_then_add_up(width):
    apart = np.append(np.arange(0, 2.5, 0.01), 6.0)  # they overlap up to about 2
    log_f, slopes = map(np.array, zip(*(of_two_peaks(np.array([0.007, 0.006, width, x])) for x in apart), strict=True))
    by_slopes = np.diff(apart) * (slopes[1:, 3] + slopes[:-1, 3]) / 2
    np.testing.assert_allclose(np.diff(log_f)[:-1], by_slopes[:-1], atol=5e-4)
    alone = [of_two_peaks(np.array([*heights, width, 6.0]))[0] for heights in ((0.007, 0.0), (0.0, 0.006))]
    assert log_f[-1] == approx(np.logaddexp(*alone), abs=0.02)


@given(st.floats(0.003, 0.02), st.floats(0.003, 0.02), st.floats(0.1, 1.0), st.floats(0, 5))
def test_the_gradient_of_a_spectrum(first, second, width, apart):
    parameters = np.array([first, second, width, apart])
    gradient, steps = of_two_peaks(parameters)[1], np.diag([1e-4 * first, 1e-4 * second, 1e-4, 1e-4])
    changes = [(of_two_peaks(parameters + step)[0] - of_two_peaks(parameters - step)[0]) / 2 for step in steps]
    np.testing.assert_allclose(steps @ gradient, changes, rtol=0.01, atol=1e-6)
    assert gradient[0] > -1e-6 and gradient[1] > -1e-6  # more power never makes fewer


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxstoch.JaxstochWarning")
def test_a_sharp_model_is_tuned_with_a_true_gradient():
    tuned = js.tune(js.catalogue("dip"), "A", {"f_pbh": 1.0}, criterion="relativity")
    assert tuned.converged and tuned.mass_function.tail == "field" and not tuned.doubts
    height = tuned.parameters["A"]
    ends = [js.mass_function(tuned.model.replace(A=height * (1 + x)), "relativity").log_f_pbh for x in (-1e-6, 1e-6)]
    assert np.mean(ends) == approx(0, abs=2e-3)
    assert tuned.fine_tuning["A"] == approx((ends[1] - ends[0]) / 2e-6, rel=2e-3)


@pytest.mark.slow
def test_on_a_smooth_model_the_two_tails_agree(solved):
    by_field = js.mass_function(solved("dalianis"), "relativity")
    by_process = js.mass_function(solved("dalianis"), "relativity", tail="stochastic")
    assert by_process.xi_squared == approx(by_field.xi_squared, rel=0.01)
    assert by_field.xi_squared == approx(18.70, rel=0.02)  # an independent solver's; 26.1 if it were Gaussian
    assert by_process.trapping is None and by_field.trapping.xi_squared == approx(131, rel=0.02)


def test_the_qcd_crossover_makes_more_black_holes():
    def gain(k_peak):
        source = K * k_peak / 1e13, peak(0.009)
        with_plasma, in_radiation = (js.mass_function(source, "relativity", g=g) for g in (None, G))
        assert abs(with_plasma.window_error) < 0.03
        return with_plasma.xi_squared / in_radiation.xi_squared

    assert gain(1e13) == approx(1, rel=1e-3) and 0.72 < gain(6e6) < 0.85  # the square of a threshold 10% lower


@pytest.mark.slow
def test_a_folded_profile_is_a_doubt():
    with pytest.warns(js.JaxstochWarning, match="window that counts"):
        result = black_holes(peak(0.01), f_nl=-1.0)
    assert int(result.doubts) == js.Doubt.WINDOW_FAILS and result.window_error < -0.05


@pytest.mark.slow
def test_a_folded_map_is_smooth_and_in_doubt_under_jit_too():
    of_f_nl = jax.jit(lambda f_nl: black_holes(peak(0.02, 0.3), f_nl=f_nl))
    results = [of_f_nl(f_nl) for f_nl in np.arange(-1.5, -2.15, -0.1)]
    assert np.abs(np.diff([result.log_f_pbh for result in results], 2)).max() < 1
    assert all(int(result.doubts) & js.Doubt.WINDOW_FAILS for result in results)
    assert not of_f_nl(-0.3).doubts


@pytest.mark.slow
@pytest.mark.parametrize("power", [peak(0.005, 0.03), 0.01 * (np.abs(np.log(K / 1e13)) < 0.5)], ids=["spike", "box"])
def test_maps_that_change_nothing(power):
    gaussian = black_holes(power)
    for keywords in ({"f_nl": 0.0}, {"curvature_map": lambda x: -x}):
        mapped = black_holes(power, **keywords)
        assert mapped.log_f_pbh == approx(gaussian.log_f_pbh, abs=2e-3)
        assert mapped.mean_mass == approx(gaussian.mean_mass, rel=1e-3) and np.isfinite(mapped.error)
    slope = jax.grad(lambda factor: black_holes(factor * power, f_nl=0.0).log_f_pbh)(1.0)
    assert slope == approx(gaussian.log_f_slope, rel=0.02)


@pytest.mark.slow
def test_in_a_batch_a_bad_spectrum_fails_alone():
    results = jax.jit(jax.vmap(lambda amplitude: black_holes(peak(amplitude))))(jnp.array([0.008, np.nan, -0.01]))
    assert results.status[0] == 0 and results.status[1:].all() and np.isnan(results.log_f_pbh[1:]).all()
    assert results.log_f_pbh[0] == approx(black_holes(peak(0.008)).log_f_pbh, abs=1e-6)


def test_limits_judge_it():
    assert js.confront(black_holes(peak(0.009)), []).overproduced
    assert not js.confront(black_holes(peak(0.008)), []).overproduced


def test_a_convention_says_that_it_is_one():
    printed = repr(js.mass_function((K, peak(0.016))))
    assert "convention" in printed and "relativity" in printed
    assert "convention" not in repr(black_holes(peak(0.008)))


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"tail": "field"}, "needs a model"),
        ({"tail": "gaussian"}, "stochastic"),
        ({"tail": "stochastic", "f_nl": 1.0}, "only one"),
        ({"threshold": 0.5}, "threshold"),
        ({"sigma": 0.1}, "no effect"),
    ],
)
def test_a_keyword_without_a_meaning_is_refused(keywords, words):
    with pytest.raises(js.JaxstochError, match=words):
        black_holes(peak(0.008), **keywords)
