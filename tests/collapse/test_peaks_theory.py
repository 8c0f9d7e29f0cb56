import numpy as np
import pytest

import jaxstoch as js
from tests.tolerance import approx

K = 1e13 * np.exp(np.linspace(-4, 4, 2001))
POWER = 0.013 * np.exp(-2 * np.log(K / 1e13) ** 2)


def by_quadrature(per_nu):
    """f_PBH and the mean mass, straight from the density of peaks."""
    radius, t = np.geomspace(3e-14, 3e-12, 300)[:, None], np.linspace(0, 1, 4001)[1:]
    x = K * radius

    def top_hat(x):
        return 3 * (np.sin(x) - x * np.cos(x)) / x**3

    smoothed = 16 / 81 * x**4 * (top_hat(x) * top_hat(x / np.sqrt(3))) ** 2 * POWER
    sigma0, sigma1 = (np.sqrt(np.trapezoid(smoothed * x**power, np.log(K)))[:, None] for power in (0, 2))
    lowest = 4 / 3 * (1 - np.sqrt(1 - 1.5 * 0.55))
    linear = lowest + (4 / 3 - lowest) * t**3
    share, horizon = 4 * (linear - 3 / 8 * linear**2 - 0.55) ** 0.36, 1.40e13 * radius**2
    peaks = (sigma1 * linear / sigma0**2) ** 3 * np.exp(-((linear / sigma0) ** 2) / 2) / (3**1.5 * 4 * np.pi**2)
    density = 3.76e8 / np.sqrt(horizon) * 4 * np.pi / 3 * peaks * share / sigma0**per_nu
    f, moment = (
        np.trapezoid(np.trapezoid(density * y, linear), np.log(radius[:, 0])) for y in (1, np.log(share * horizon))
    )
    return f, np.exp(moment / f)


@pytest.mark.parametrize("per_nu", [False, True])
def test_against_quadrature(per_nu):
    pbh = js.mass_function((K, POWER), "peaks", threshold=0.55, g=106.75, per_nu=per_nu)
    np.testing.assert_allclose([pbh.f_pbh, pbh.mean_mass], by_quadrature(per_nu), rtol=2e-3)
    assert pbh.criterion == "peaks"


@pytest.mark.slow
def test_the_threshold_on_delta_n_is_not_taken_for_one_on_the_compaction():
    model = js.HubbleTailored(n2=34.8)
    assert js.theory_error(model, criterion="delta_n", threshold=0.5).peaks == js.theory_error(model).peaks


def test_the_theorys_error_includes_it():
    factor = js.theory_error((K, POWER), threshold=0.55, f_nl=1.0).peaks
    assert js.mass_function((K, factor * POWER), "peaks", threshold=0.55).f_pbh == approx(1, rel=0.01)
