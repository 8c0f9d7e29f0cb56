import json
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxstoch as js
from jaxstoch.files.models import read_model
from jaxstoch.files.saved import model_record, parse_model, save_model
from jaxstoch.models.catalogue import CATALOGUE
from jaxstoch.models.formula.potential import from_formula
from jaxstoch.models.table import fit_curve, tabulated

VERSION_1 = json.loads((Path(__file__).parent / "data" / "version_1.json").read_text())
X = np.linspace(0, 60, 200)
MODELS = {
    **{name: js.catalogue(name).replace(a_s=2e-9 / 3) for name in CATALOGUE},
    "changed": js.catalogue("mishra-sahni").replace(A=jax.numpy.asarray(1.17e-3) * (1 + 1e-15)),
    "formula": from_formula("lambda*phi^4", {"lambda": 1e-13 / 3, "k": 2}, 25, kinetic="k", phi_pivot=20),
    "table": js.HubbleFlow(tabulated, fit_curve(X, 1 / (122 - 2 * X)).spline(), n_start=0, notes=("A note.",)),
}


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)  # includes the functions and the notes
    jax.tree.map(np.testing.assert_array_equal, a, b)


@pytest.mark.parametrize("name", MODELS)
def test_round_trip(name, tmp_path):
    save_model(MODELS[name], tmp_path / "model")
    assert_same(read_model(tmp_path / "model"), MODELS[name])


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_every_bit_is_kept(n2):
    assert parse_model(json.dumps(model_record(js.HubbleTailored(n2=n2))), "f", {}).n2 == n2


def test_a_summary_opens_and_takes_overrides(tmp_path):
    model = js.catalogue("mishra-sahni")
    (tmp_path / "summary.json").write_text(json.dumps({"n_s": 0.96, "model": model_record(model)}), "utf-16")
    assert_same(read_model(tmp_path / "summary.json", A=1e-3, n_cmb=50), model.replace(A=1e-3, n_cmb=50))


def opened(name, **overrides):
    return parse_model(json.dumps(VERSION_1[name]), name, overrides)


def test_version_1_always_opens():
    assert_same(opened("hubble-tailored"), js.HubbleTailored(n2=34.75))
    formula, table = opened("formula"), opened("table")
    assert (formula.V(3.0, formula.params), formula.kinetic(3.0, formula.params)) == (18, 4)
    assert table.eps1(30.0, table.params) == pytest.approx(np.exp(-6 + 0.1 * 30))
    assert len(table.notes) == 1 and opened("table", n_pivot=3.0).notes == ()


@pytest.mark.parametrize(
    ("name", "phi", "value"),
    [
        ("mishra-sahni", 2.2, 7.522046597738e-11),
        ("dalianis", 1.0, 3.132600715975e-11),
        ("non-minimal", 0.5, 4.888772349486e-10),
        ("starobinsky-linear", 0.5, 3.081884542676e-10),
    ],
)
def test_version_1_catalogue_potentials_keep_their_meaning(name, phi, value):
    model = opened(name)
    assert model.V(phi, model.params) / value == pytest.approx(1, rel=1e-10)


class Shape(NamedTuple):
    m: float
    rest: tuple


def test_a_python_function_saves_only_its_parameters(tmp_path):
    def mine(phi, p):
        return p.m * phi**2

    path = tmp_path / "model.json"
    with pytest.warns(js.JaxstochWarning, match="Only the parameters"):
        save_model(js.Potential(mine, Shape(0.125, (np.array([1.5, 2.5]), [3.0])), 16.0), path)
    assert "Only the parameters" in path.read_text()
    with pytest.raises(js.JaxstochError, match=r'"m": 0.125.*read_model\(path, V=\.\.\.\)'):
        read_model(path)
    model = read_model(path, V=mine)
    assert model.V(4.0, model.params) == 2
    assert (model.params.rest[0].tolist(), model.params.rest[1]) == ([1.5, 2.5], [3.0])


def test_a_traced_model_is_not_saved(tmp_path):
    with pytest.raises(js.JaxstochError, match="cannot be saved inside jit"):
        jax.jit(lambda model: save_model(model, tmp_path / "model.json"))(js.HubbleTailored())


def changed(name, **entries):
    return json.dumps(VERSION_1[name] | entries)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (changed("formula", format_version=2), "Upgrade"),
        (changed("formula", format_version="1"), "damaged"),
        (changed("formula")[:-20], "damaged"),
        (changed("formula", kind="other"), "damaged"),
        (changed("formula", functions={}), "damaged"),
        (changed("formula", fields={"phi_start": "high"}), "damaged"),
        (changed("formula", fields={"an_extra": 1}), "damaged"),
        (changed("formula", params={}), "Unknown name"),
        (changed("formula", functions={"V": {"formula": "phi.real"}}), "no attributes"),
        (changed("hubble-tailored", fields={}), "damaged"),
        (changed("dalianis", params={"V0": 1}), "damaged"),
        (changed("table", params={"$spline": {"breaks": [0], "coefficients": []}}), "damaged"),
        ('{"n_s": 0.96}', "not a saved model"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=range(14),
)
def test_messages(text, message, tmp_path):
    (tmp_path / "model.json").write_text(text)
    with pytest.raises(js.JaxstochError, match=message):
        read_model(tmp_path / "model.json")
