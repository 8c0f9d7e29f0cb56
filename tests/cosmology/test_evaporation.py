"""The initial fraction, and the lifetime."""

import numpy as np

import jaxstoch as js
from jaxstoch.cosmology.evaporation import evaporation_time
from tests.tolerance import approx

SUN = 1.98841e33


def test_the_lifetimes_of_carr_et_al():
    assert evaporation_time(5.1e14 / SUN) == approx(13.8e9 * 3.156e7, rel=0.02)
    assert evaporation_time(1e9 / SUN) == approx(0.407)
    assert (np.diff(evaporation_time(np.geomspace(1, 1e20, 300) / SUN)) > 0).all()


def test_beta_is_f_pbh_less_its_growth():
    """With γ → 0 every black hole has the mass K M_H, so the two curves differ by a known power of M."""
    k = 1e18 * np.exp(np.linspace(-6, 6, 300))
    pbh = js.mass_function((k, 0.01 * np.exp(-2 * np.log(k / 1e18) ** 2)), g=106.75, K=0.2, gamma=1e-4)
    bulk = pbh.df_dlnm > 1e-4 * pbh.df_dlnm.max()
    np.testing.assert_allclose((pbh.df_dlnm / pbh.dbeta_dlnm * np.sqrt(pbh.mass / 0.2))[bulk], 3.76e8, rtol=2e-3)
    assert np.trapezoid(pbh.dbeta_dlnm, np.log(pbh.mass)) == approx(pbh.beta, rel=2e-3)
    assert pbh.f_pbh > 1 and js.confront(pbh, []).verdict == "evaporated" and pbh.evaporation_time < 1e17


def test_the_delta_n_criterion_has_them_too():
    model = js.HubbleTailored(n2=34.7)
    single, pbh = js.abundance(model), js.mass_function(model, "delta_n")
    assert (pbh.beta, pbh.evaporation_time) == (approx(0.2 * single.beta), approx(single.evaporation_time))
