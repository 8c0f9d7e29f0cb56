"""Each default against a finer setting, and the warnings for settings that are too coarse."""

import numpy as np
import pytest

import jaxstoch as js

FINER = js.Precision(
    tolerance=1e-12, max_step=0.02, mode_cells=6144, table_cells=16384, field_modes=2048, grid_points=768
)


@pytest.mark.slow
def test_defaults_are_converged():
    results = []
    for precision in (js.Precision(), FINER):
        bg = js.background(js.HubbleTailored(), precision)
        power = js.power_spectrum(bg, np.geomspace(1e-3, 1e18, 200))
        curves = [
            js.log_density(js.process(bg, 35.0, 42.0, matching=m), [-1.0, 0.0, 1.0, 3.0]) for m in ("efold", "field")
        ]
        results.append(np.concatenate([[bg.n_end, *bg.usr], np.log(power), *curves]))
    np.testing.assert_allclose(*results, atol=1e-4, rtol=0)


def test_coarse_settings_warn():
    with pytest.warns(js.JaxstochWarning, match="background is not converged"):
        bg = js.background(js.catalogue("mishra-sahni"), js.Precision(tolerance=1e-5, mode_cells=128))
    with pytest.warns(js.JaxstochWarning, match="P_R is not converged"):
        js.power_spectrum(bg, np.geomspace(1e9, 1e14, 50))
