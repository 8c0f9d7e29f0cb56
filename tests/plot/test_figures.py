import numpy as np
from matplotlib.figure import Figure

import jaxstoch as js


def test_a_figure_holds_the_results_numbers(solved):
    spectrum = js.spectrum(solved())
    ax = js.plot.spectrum(spectrum, Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), np.c_[spectrum.k, spectrum.power])
    assert "Mpc" in ax.get_xlabel() and (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
