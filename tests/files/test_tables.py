import dataclasses

import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.files.models import read_model


def bump(phi):
    return 7.903587107979402e-11 * phi**2 / (0.25 + phi**2) * (1 + 1.17e-3 * gaussian(phi - 2.18812, 0.0159))


def gaussian(x, width):
    return np.exp(-((x / width) ** 2) / 2)


def solve(model):
    return js.background(dataclasses.replace(model, notes=()))  # one compilation, whatever the notes


def peak(model):
    return float(js.spectrum(solve(model)).peak_power)


def noted(model, words):
    return any(words in note for note in model.notes)


@pytest.fixture
def table(tmp_path):
    def write(header, *columns, digits=17, name="table.txt"):
        np.savetxt(tmp_path / name, np.column_stack(columns), f"%.{digits - 1}e", header=header)
        return tmp_path / name

    return write


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_table_of_mishra_sahni(table, sign):
    phi = np.linspace(0, 3.1, 4000)
    model = read_model(table("phi V", sign * phi, bump(phi)), n_cmb=56)
    assert peak(model) == pytest.approx(5.08881e-3, rel=1e-4)
    assert solve(model).n_s == pytest.approx(0.964029, abs=2e-6)
    assert (model.notes, set(model.parameters())) == ((), {"phi_start", "phi_end", "n_cmb"})
    with pytest.raises(js.JaxstochError, match="NaN"):
        solve(model.replace(phi_start=sign * 3.2))


@pytest.mark.parametrize(
    ("rows", "digits", "message"),
    [(4000, 6, "too rounded"), (2500, 6, "too rounded"), (500, 17, "too coarse"), (200, 17, "coarse")],
)
def test_a_tuned_potential_needs_rows_and_digits(table, rows, digits, message):
    phi = np.linspace(0, 3.1, rows)
    with pytest.warns(js.JaxstochWarning, match=message):
        model = read_model(table("phi V", phi, bump(phi), digits=digits), n_cmb=56)
    assert noted(model, "too coarse or too rounded")


def test_an_untuned_potential_needs_neither_and_may_cross_its_minimum(table):
    phi = np.linspace(-17, 17, 200)
    path = table("", phi, 2e-11 * phi**2, digits=6)
    model = read_model(path, columns="phi,V")
    bg = solve(model)
    assert bg.ended and bg.n_end == pytest.approx(55)
    assert bg.r == pytest.approx(32 / float(bg.phi(0.0)) ** 2, rel=0.01)
    assert model.phi_start == 17 and noted(model, "several slopes") and noted(model, "55 e-folds before")
    assert solve(read_model(path, columns="phi,V", phi_start=-16)).phi(0.0) == pytest.approx(-float(bg.phi(0.0)), 1e-4)


def test_an_endless_plateau_is_started_lower_down(table):
    phi = np.linspace(0, 25, 2000)
    model = read_model(table("phi V", phi, 1e-10 * (1 - np.exp(-np.sqrt(2 / 3) * phi)) ** 2))
    assert solve(model).n_s == pytest.approx(1 - 2 / 55, abs=1e-3)
    assert noted(model, "The start")


def test_a_table_of_eps1_that_runs_past_the_end(table):
    n = np.linspace(-15, 52, 2000)
    model = read_model(table("N epsilon", n, np.exp(js.HubbleTailored().log_eps1(n)), digits=7))
    bg = solve(model)
    assert (bg.n_end, bg.n_s, bg.a_s) == pytest.approx((50.00078, 0.960441, 2.1e-9), rel=1e-5)
    assert peak(model) == pytest.approx(0.0995123, rel=1e-4)
    assert noted(model, "N = 0") and noted(model, "A_s = 2.1e-9")


LEFT = np.linspace(70, 0.1, 1500)  # e-folds to the end, of a model with H ∝ √(1 + 2 LEFT)
EPS1, HUBBLE = 1 / (1 + 2 * LEFT), 1e-6 * np.sqrt(1 + 2 * LEFT)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("N eps1 H", (70 - LEFT, EPS1, HUBBLE)),
        ("N eps1 H", (LEFT, EPS1, HUBBLE)),
        ("N_left dphi/dN H", (LEFT, -np.sqrt(2 * EPS1), HUBBLE)),
        ("efolds phidot Hubble", (1 - LEFT, np.sqrt(2 * EPS1) * HUBBLE, HUBBLE)),
    ],
)
def test_a_background_with_h_fixes_the_amplitude(table, header, columns):
    bg = solve(read_model(table(header, *columns)))
    assert not bg.ended
    assert (bg.r, bg.a_s * 1e9) == pytest.approx((16 / 111.2, 1e-3 * 111.2**2 / (8 * np.pi**2)), rel=1e-6)


def test_a_table_too_short_for_any_mode_is_not_called_coarse(table):
    model = read_model(table("N eps1", -LEFT[-40:], EPS1[-40:] / 10))
    assert noted(model, "put at its start") and not noted(model, "too coarse")


def test_columns_that_disagree(table):
    with pytest.warns(js.JaxstochWarning, match="H and ε₁"):
        read_model(table("N eps1 H", -LEFT, EPS1 / 2, HUBBLE))
    with pytest.warns(js.JaxstochWarning, match="not the slope"):
        read_model(table("phi V dV", LEFT / 4, 1e-11 * LEFT**2, 8e-11 * LEFT[::-1]))


def test_one_column_files(table):
    phi = np.linspace(17, 0.5, 300)
    a, b = table("", phi, name="a.dat"), table("", 2e-11 * phi**2, name="b.dat")
    assert read_model([b, a], columns="V,phi").phi_start == 17
    with pytest.raises(js.JaxstochError, match="Cannot tell"):
        read_model(a, b)
    with pytest.raises(js.JaxstochError, match="one column"):
        read_model(a)
    with pytest.raises(js.JaxstochError, match="same rows"):
        read_model(a, table("", phi[1:]), columns="phi,V")


@pytest.mark.parametrize(
    ("header", "columns", "overrides", "message"),
    [
        ("N eps1", (LEFT, EPS1), {}, "ambiguous.*N_left"),
        ("N eps1", (-LEFT, np.log(EPS1)), {}, "zero or negative"),
        ("N eps1", (-LEFT, EPS1), {"n_stop": 3}, "outside the rows"),
        ("N eps1", (-LEFT, EPS1), {"phi_start": 3}, "Unknown setting"),
        ("phi V", (LEFT, HUBBLE), {"phi_start": 80}, "outside the rows"),
        ("phi V", (LEFT, -HUBBLE), {}, "nowhere positive"),
        ("phi V", (LEFT.round(), HUBBLE), {}, "more digits"),
        ("phi V", (LEFT[:5], HUBBLE[:5]), {}, "at least 12"),
    ],
)
def test_messages(table, header, columns, overrides, message):
    with pytest.raises(js.JaxstochError, match=message):
        read_model(table(header, *columns), **overrides)


@pytest.mark.slow
def test_inflationeasy(shared):
    folder = shared / "files" / "inflationeasy"
    model = read_model(folder)
    bg = solve(model)
    assert (bg.n_end, *bg.usr) == pytest.approx((22.84, 6.77, 9.17), abs=0.006)
    assert peak(model) == pytest.approx(9.94e-3, rel=2e-3)
    alone = read_model(folder / "potential.dat")
    np.testing.assert_array_equal(alone.params.coefficients, model.params.coefficients)
    assert noted(alone, "side by side") and noted(model, "put at its start")


def test_primordialpy_as_published_and_as_a_spreadsheet_saves_it(shared, tmp_path):
    path = shared / "files" / "primordialpy" / "kklt_bump_background.txt"
    model = read_model(path)
    bg = solve(model)
    assert np.array(bg.usr) - bg.n_start == pytest.approx([42.01, 44.93], abs=0.01)
    assert peak(model) == pytest.approx(0.02807, rel=1e-3)
    header, *rows = path.read_text().upper().replace(" ", ";").replace(".", ",").splitlines()
    (tmp_path / "saved.csv").write_text("\r\n".join(["KKLT", "", header[2:], *rows[::-1]]), "utf-16")
    saved = read_model(tmp_path / "saved.csv")
    np.testing.assert_array_equal(saved.params.coefficients, model.params.coefficients)
    assert saved.parameters() == model.parameters()
