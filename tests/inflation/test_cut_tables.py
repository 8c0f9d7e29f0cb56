"""A table that stops too early says which results feel it, and by about how much."""

import re
import warnings

import numpy as np
import pytest

import jaxstoch as js


def log_normal(peak, low=-5.0, high=5.0):
    x = np.linspace(-5, 5, 101)
    x = x[(x >= low) & (x <= high)]
    return peak * np.exp(x), 0.009 * np.exp(-2 * x**2)


RESULTS = {
    "f_PBH": (1e13, lambda table: js.mass_function(table).f_pbh),
    "h²Ω": (1e13, lambda table: js.induced_waves(table, 0.018)),
    "LISA": (1e12, js.lisa_snr),
    "μ": (1e4, js.mu_distortion),
}


@pytest.mark.parametrize("cut", [{"high": 0.15}, {"low": -0.25}])
@pytest.mark.parametrize("name", RESULTS)
def test_the_warning_gives_the_true_factor(name, cut):
    peak, result = RESULTS[name]
    whole = result(log_normal(peak))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        factor = float(whole / result(log_normal(peak, **cut)))
    said = " ".join(str(each.message) for each in caught)
    assert "k_per_efold" not in said
    if factor < 1.05:
        assert "The table of P_R is cut" not in said
    else:
        found = re.search(rf"it {'stops' if 'high' in cut else 'starts'} at .*{name}.* would be (\S+) times", said)
        assert float(found[1]) == pytest.approx(factor, rel=0.06)


def test_a_plateau_that_stops_inside_the_window_of_mu():
    k = np.geomspace(1e-4, 100, 50)
    with pytest.warns(js.JaxstochWarning, match="stops at k = 100 .* μ would be"):
        js.mu_distortion((k, np.full(50, 2e-9)))
