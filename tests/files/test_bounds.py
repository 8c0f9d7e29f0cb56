import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.collapse.limits import verdict
from jaxstoch.files.bounds import read_bound


@pytest.fixture
def bound(tmp_path):
    def read(text, name="A"):
        (tmp_path / f"{name}.txt").write_text(text)
        return read_bound(tmp_path / f"{name}.txt")

    return read


def test_interpolation_is_logarithmic_and_never_towards_no_limit(bound):
    limits = bound("1 1e-4\n100 1e-2\n1e3 1e10\n1e4 0.5\n1e5 inf\n").limit_at([0.5, 1, 10, 100, 101, 1e4, 2e4])
    np.testing.assert_allclose(limits, [np.inf, 1e-4, 1e-3, 1e-2, np.inf, 0.5, np.inf])


def test_a_curve_that_doubles_back_gives_its_strongest_branch(bound):
    curve = bound("1 1\n100 1e-2\n100 1e-3\n10 1e-4\n")
    np.testing.assert_allclose(curve.limit_at([2, 10, 50, 100]), [0.5, 1e-4, 5e-4, 1e-3])


def test_the_header_is_the_credit_and_can_order_the_columns(bound):
    curve = bound("# From $x_1$ et al.\n# -----\nf_PBH,mass\n0.1,1.0\n0.2,2.0\n")
    assert (curve.credit, curve.mass.tolist()) == ("From $x_1$ et al. f_PBH,mass", [1, 2])


def test_verdict(bound):
    bounds = [bound("1 0.1\n10 0.1\n"), bound("5 0.01\n50 0.01\n", "B")]
    assert verdict(7, 0.5, bounds) == "excluded by A, B"
    assert verdict(7, 0.05, bounds) == "excluded by B"
    assert verdict(7, 0.0, bounds) == "allowed"
    assert verdict(100, 1.005, bounds) == "not covered"
    assert verdict(100, 1.02, bounds) == "excluded by the dark-matter density"
    with pytest.raises(js.JaxstochError, match="verdict needs"):
        verdict(7, np.nan, bounds)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.0\n2.0\n", "A bound needs"),
        ("-12 -1\n-11 -2\n", "logarithms"),
        ("1 0.1\n2 nan\n", "line 2"),
        ("# M [GeV]  f\n1e17 0.1\n1e18 1\n", "solar masses"),
    ],
)
def test_messages(bound, text, message):
    with pytest.raises(js.JaxstochError, match=message):
        bound(text)


def test_every_published_file(shared):
    folder = shared / "files" / "pbhbounds"
    bounds = {path.stem: read_bound(path) for path in folder.glob("*.txt")}
    assert len(bounds) == 6
    for name, curve in bounds.items():
        mass, limit = np.loadtxt(folder / f"{name}.txt", usecols=(0, 1)).T
        np.testing.assert_array_equal(curve.mass, mass)
        np.testing.assert_array_equal(curve.limit, np.where(limit == 1e10, np.inf, limit))
        assert (curve.limit_at(mass) <= curve.limit).all()
        assert curve.credit and bool(curve.notes) == (name == "OGLE")
    assert verdict(1e-15 * 3, 1.0, bounds.values()) == "not covered"
    with pytest.raises(js.JaxstochError, match="no table of numbers"):
        read_bound(folder / "LICENSE")
