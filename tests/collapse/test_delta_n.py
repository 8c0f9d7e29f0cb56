import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from tests.tolerance import approx


def test_masses():
    np.testing.assert_allclose(
        js.horizon_mass([1.25e14, 1.64e13, 5.35e6]) * 1.98841e33, [1.79e18, 1.04e20, 9.75e32], rtol=0.01
    )


def test_the_formula(higgs):
    result = js.abundance(js.catalogue("higgs-like"), gamma=0.5, g=10.75, n_ini=33.2, n_c=39.047)
    horizon = 1.40e13 / higgs.k_c**2 * (10.75 / 106.75) ** (-1 / 6)
    f_pbh = 3.76e8 * 0.5 * 4.78668e-12 / np.sqrt(horizon) * (10.75 / 106.75) ** -0.25
    np.testing.assert_allclose([result.mass, result.beta, result.f_pbh], [horizon / 2, 4.78668e-12, f_pbh], rtol=2e-4)
    assert result.f_pbh_gaussian < 1e-4 * result.f_pbh
    assert "convention" in repr(result) and "relativity" in repr(result)
    with pytest.raises(js.JaxstochError, match="off the classical track"):
        js.abundance(js.HubbleTailored(), 100.0)
    with pytest.raises(js.JaxstochError, match="gamma and g"):
        js.abundance(js.catalogue("higgs-like"), gamma=-1.0)


@pytest.mark.parametrize("model", [js.HubbleTailored(n2=34.7), js.catalogue("mishra-sahni")], ids=["tailored", "bump"])
@pytest.mark.slow
def test_gradient_against_central_differences(model):
    def log_f(model):
        return js.abundance(model).log_f_pbh

    gradient = jax.grad(log_f)(model).parameters()
    assert abs(gradient.pop("phi_start", 0.0)) <= 1e-6 * abs(
        gradient.get("phi0", 0.0)
    )  # the attractor forgets the start
    for name, slope in gradient.items():
        value, h = model.parameters()[name], 3e-3 / abs(slope)
        difference = (log_f(model.replace(**{name: value + h})) - log_f(model.replace(**{name: value - h}))) / (2 * h)
        assert slope == approx(difference, rel=1e-4), name


@pytest.mark.slow
def test_a_slope_far_below_underflow():
    value, slope = jax.value_and_grad(lambda model: js.abundance(model).log_f_pbh)(js.HubbleTailored(n2=34.3))
    assert value < -1000 and 1e3 < slope.n2 < 1e6


@pytest.mark.slow
def test_vmap_compiles_once_and_isolates_trapped_models():
    traces = []

    @jax.jit
    @jax.vmap
    def scan(height):
        traces.append(height)
        return js.abundance(js.catalogue("mishra-sahni").replace(A=height))

    heights = jnp.array([1.17e-3, 1.171e-3, 1.17005e-3, 1.18e-3])
    result = scan(heights)
    assert result.status.tolist() == [0, js.Status.TRAPPED, 0, js.Status.TRAPPED]
    assert np.isnan(result.f_pbh).tolist() == [False, True, False, True]
    assert result.log_f_pbh[0] == approx(js.abundance(js.catalogue("mishra-sahni")).log_f_pbh, abs=1e-4)
    np.testing.assert_allclose(scan(heights[::-1]).f_pbh, result.f_pbh[::-1])
    assert len(traces) == 1
