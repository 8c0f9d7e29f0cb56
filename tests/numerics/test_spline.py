import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import make_lsq_spline

from jaxstoch.numerics.spline import MAX_CELLS, Spline, fit, last_digit, scatter

evaluate = jax.jit(lambda spline, x: spline(x))


def test_fit_is_scipys_least_squares_spline_on_the_same_knots():
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 6, 900))
    y = np.sin(x**2) + 1e-5 * rng.normal(size=900)
    best = fit(x, y, np.full(900, 1e-5))
    reference = make_lsq_spline(x, y, np.pad(best.breaks, 5, "edge"), k=5)
    at = np.linspace(x[0], x[-1], 200)
    curvature = jax.jit(jax.vmap(jax.grad(jax.grad(best.spline()))))(at)
    np.testing.assert_allclose(evaluate(best.spline(2.0), at), reference(at) + 2, atol=1e-11)
    np.testing.assert_allclose(curvature, reference(at, 2), atol=1e-7)
    assert len(best.breaks) < 150  # it does not chase the noise
    assert np.abs(best(at) - np.sin(at**2)).max() < 5e-5


@given(st.lists(st.floats(-3, 3), min_size=6, max_size=6), st.integers(6, 300), st.integers(0, 99))
def test_a_quintic_needs_one_cell(coefficients, rows, seed):
    x = np.cumsum(np.random.default_rng(seed).uniform(0.2, 1, rows)) / rows
    best = fit(x, np.polyval(coefficients, x), np.full(rows, 1e-11))
    at = np.linspace(x[0], x[-1], 200)
    assert len(best.breaks) == 2
    np.testing.assert_allclose(evaluate(best.spline(), at), np.polyval(coefficients, at), atol=1e-10)


def test_coarse_rows_are_interpolated_to_sixth_order():
    def error(rows):
        x, at = np.linspace(0, 2, rows), np.linspace(0, 2, 999)
        return np.abs(fit(x, np.exp(x), np.full(rows, 1e-15))(at) - np.exp(at)).max()

    assert np.log2(error(21) / error(41)) == pytest.approx(6, abs=0.3)


def test_a_narrow_bump_in_a_long_table_is_found():
    x = np.linspace(0, 1, 100_000)
    y = x + 1e-4 * np.exp(-(((x - 0.37) / 1e-4) ** 2))
    assert np.abs(fit(x, y, np.full(len(x), 1e-10))(x) - y).max() < 1e-9


def test_cells_are_capped_and_padding_is_undone():
    x = np.arange(6000.0)
    spline = fit(x, np.random.default_rng(1).normal(size=6000), np.full(6000, 1e-9)).spline()
    assert len(spline.cells()[1]) == MAX_CELLS
    np.testing.assert_array_equal(Spline.padded(*spline.cells()).coefficients, spline.coefficients)


def test_outside_the_rows_it_continues_briefly_and_is_then_nan():
    x = np.linspace(0, 1, 50)
    spline = fit(x, x**2, np.full(50, 1e-12)).spline()
    at = np.array([-0.1, -5e-4, 1.0, 1.0005, 1.1])
    np.testing.assert_allclose(evaluate(spline, at), [np.nan, *at[1:4] ** 2, np.nan], atol=1e-12)


def test_scatter_sees_noise_and_not_signal():
    x = np.linspace(0, 3, 3000)
    noise = 1e-7 * np.random.default_rng(2).normal(size=3000)
    assert np.median(scatter(x, np.sin(5 * x) + noise)) == pytest.approx(1e-7, rel=0.2)
    assert scatter(x, np.sin(5 * x)).max() < 1e-14


@pytest.mark.parametrize(("form", "units"), [("%.5e", [1e-7, 1e-5]), ("%.4f", [1e-4, 1e-4]), ("%.17e", [0, 0])])
def test_last_digit(form, units):
    values = np.array([float(form % value) for value in np.geomspace(0.0123, 7.89, 100) * np.pi / 3])
    np.testing.assert_allclose(last_digit(values)[[0, -1]], units)
