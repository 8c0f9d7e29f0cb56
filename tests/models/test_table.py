import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.models.table import fit_curve, inflating_rows, slopes, tabulated


def ends(phi, v):
    return [tuple(phi[rows[[0, -1]]].round(6)) for rows in slopes(phi, v)]


def test_both_sides_of_a_minimum_stop_short_of_zero_and_the_positive_one_is_first():
    phi = np.linspace(-10, 10, 201)
    assert ends(phi, phi**2) == [(10, 0.1), (-10, -0.1)]


def test_a_plateau_is_preferred_to_a_higher_wall():
    phi = np.linspace(-2, 6, 801)
    assert [top for top, _ in ends(phi, (1 - np.exp(-0.8 * phi)) ** 2)] == [6, -2]


def test_a_double_well_has_four_slopes():
    phi = np.linspace(-20, 20, 401)
    assert sorted(top for top, _ in ends(phi, (1 - (phi / 12) ** 2) ** 2)) == [-20, 0, 0, 20]


def test_a_bump_does_not_split_a_slope_and_negative_v_ends_it():
    phi = np.linspace(-1, 5, 601)
    assert ends(phi, phi - 0.005 + 0.3 * np.exp(-(((phi - 3) / 0.05) ** 2))) == [(5, 0.01)]


def test_oscillations_after_inflation_are_cut_and_a_pause_is_not():
    eps1 = np.array([2.9, 0.1, 0.1, 1.2, 0.1, 0.1, 0.5, 1.1, 2.0, 0.3, 2.2, 0.0, 2.9])
    n = np.array([0, 1, 9, 10, 11, 19, 20, 20.1, 20.2, 20.3, 20.4, 20.5, 20.6])
    assert inflating_rows(n, eps1) == slice(1, 9)
    with pytest.raises(js.JaxstochError, match="no inflation"):
        inflating_rows(n, eps1 + 1)


def test_rounded_rows_are_smoothed_and_an_exact_grid_is_not_taken_for_rounded():
    x = np.arange(100, 1100) / 100
    exact = 1e-10 * np.exp(np.sin(x))
    np.testing.assert_allclose(tabulated(x, fit_curve(x, exact).spline()), exact, rtol=1e-12)
    curve = fit_curve(x, np.array([float(f"{v:.5e}") for v in exact]))
    assert len(curve.best.breaks) < 60
    np.testing.assert_allclose(tabulated(x, curve.spline()), exact, rtol=6e-6)
