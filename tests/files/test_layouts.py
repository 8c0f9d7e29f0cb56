"""Nested lists, fractions, a row for each quantity, and backgrounds that start from rest."""

import json
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxstoch as js
from jaxstoch.files.parsing.columns import find_columns
from jaxstoch.files.parsing.text import MAX_LINES, parse_table
from jaxstoch.models.table import first_rolling_row

ROWS = np.array([[(i - 3) / 4, i**2 / 2**20] for i in range(1, 21)])


def braces(rows, cell=repr, between=", "):
    return "{" + between.join("{" + ", ".join(map(cell, row)) + "}" for row in rows.tolist()) + "}"


def across(separator, names=("phi", "V"), cell=repr):
    return "\n".join(separator.join([*names[i : i + 1], *map(cell, ROWS[:, i].tolist())]) for i in range(2))


def mathematica(x):
    return f"{x:.17e}".replace("e", "`16.*^").replace("+", "")


BARE = {
    "one line": braces(ROWS),
    "put": "(* Created with\n the Wolfram Language *)\n" + braces(ROWS, mathematica, ",\n "),
    "wrapped": braces(ROWS, mathematica).replace("000000", "000\\\n000").replace(", ", ", \n "),
    "exact": "data = " + braces(ROWS, lambda x: str(Fraction(x)).replace("/", "/\n  ")) + ";\n",
    "a list to a line": braces(ROWS, between="\n")[1:-1],
    "lists of quantities": braces(ROWS.T),
    "quoted fractions": "\n".join(f'"{Fraction(x)}","{Fraction(y)}"' for x, y in ROWS),
    "json": json.dumps(ROWS.tolist(), indent=1),
    "tuples": repr([tuple(row) for row in ROWS]),
    "numpy": np.array2string(ROWS, precision=17),
    "rows": across(" ", (), "{:.18e}".format),
    "rows with commas": across(",", ()),
}
NAMED = {
    "braces": '{{"phi", "V[phi]"}, ' + braces(ROWS)[1:],
    "python": repr([["phi", "V"], *ROWS.tolist()]),
    "comment": "# phi V\n" + braces(ROWS),
    "rows": across(","),
    "rows with empty columns": across(",,").replace("phi", ",phi").replace("V", ",V") + ",",
    "rows under a title": "Run 7\n\n" + across("\t") + "\n",
    "rows under a header": "# phi V\n" + across(" ", ()),
    "rows with units": across(" ", ("phi [Mpl]", "V [Mpl^4]")),
    "rows with decimal commas": across(";").replace(".", ","),
    "rows with spaces and decimal commas": across(" ").replace(".", ","),
    "quoted rows": across(",", ('"phi"', '"V"'), '"{}"'.format),
    "quoted decimal commas": across(",", cell=lambda x: f'"{x}"'.replace(".", ",")),
    "numbered columns": "(1) (2)\nphi V\n" + "".join(f"{x} {y}\n" for x, y in ROWS) + "# end (20)",
}


@pytest.mark.parametrize("name", BARE)
def test_layouts(name):
    np.testing.assert_array_equal(parse_table(BARE[name], "t").values, ROWS)


@pytest.mark.parametrize("name", NAMED)
def test_layouts_with_names(name):
    table = parse_table(NAMED[name], "t")
    np.testing.assert_array_equal(table.values, ROWS)
    assert find_columns(table.headers, 2, None, "t") == {"phi": 0, "V": 1}


def test_long_rows_and_wide_tables():
    values = np.random.default_rng(0).random((2, 4000))
    for text in (braces(values), braces(values.T), "\n".join(" ".join(map(repr, row)) for row in values.tolist())):
        np.testing.assert_array_equal(parse_table(text, "t").values, values.T)
    assert parse_table(braces(values[:1])[1:-1], "t", one_column=True).values.shape == (4000, 1)
    assert parse_table(" ".join("abcdefghijklmnopqrst") + "\n" + BARE["rows"], "t").values.shape == (2, 20)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (braces(ROWS)[:-30], "not closed"),
        (braces(ROWS)[:-1], "not closed"),
        ("{" * 10**5 + "1" + "}" * 10**5, "nested more than 2|a line of over"),
        ("{" + braces(ROWS) + "}", "nested more than 2"),
        (np.array2string(ROWS, threshold=10), r"line 4: '\.\.\.'"),
        (braces(ROWS, between=",\n").replace("{0.5,", "{Indeterminate,"), "line 5, column 1: 'Indeterminate'"),
        (braces(ROWS, between=",\n").replace("{0.5,", "{1/0,"), "line 5, column 1: '1/0'"),
        (braces(ROWS, between=",\n").replace("{0.5,", "{"), "line 5"),
        (across(",").replace(",0.5,", ",#N/A,"), "line 1, number 5"),
        (across(",").replace(",0.5,", ","), "line 2 has 20 cell"),
        ("{" + "{1}," * MAX_LINES + "{1}}", "over the limit"),
        (("1.5," * (MAX_LINES + 1) + "1\n") * 2, "over the limit"),
    ],
    ids=range(12),
)
def test_damage_is_named(text, message):
    with pytest.raises(js.JaxstochError, match=message):
        parse_table(text, "t").column(0)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"{}[](),; \n\"'#x", "1.5", "(*", "*)", "1," * 13, "2 " * 13]), max_size=12))
def test_any_text_gives_a_table_or_a_message(parts):
    try:
        assert parse_table("".join(parts), "t", len(parts) % 2 == 0).values.ndim == 2
    except js.JaxstochError as error:
        assert str(error).startswith("t")


@pytest.mark.parametrize(
    ("name", "columns"),
    [("braces.m", "phi,V"), ("fractions.dat", "phi,V"), ("two_rows.csv", None), ("from_rest.txt", None)],
)
def test_files_that_other_programs_wrote(shared, name, columns):
    model = js.read_model(shared / "inputs" / name, columns=columns)
    assert js.background(model).n_s == pytest.approx(0.96356, abs=3e-5)  # from_rest.txt stops just before the end
    assert any("from rest" in note for note in model.notes) == (name == "from_rest.txt")


@pytest.mark.slow
@pytest.mark.parametrize("velocity", [0.0, -1e-9, 0.3])
def test_a_background_that_starts_off_the_attractor(tmp_path, quadratic, velocity):
    def ends(_, y):
        return y[1] ** 2 - 2.2

    ends.terminal = True
    n = np.arange(0, 80, 0.02)
    run = solve_ivp(
        lambda _, y: [y[1], -(3 - y[1] ** 2 / 2) * (y[1] + 2 / y[0])],
        (0, 80),
        [17.0, velocity],
        "DOP853",
        n,
        events=ends,
        rtol=1e-12,
        atol=1e-14,
    )
    np.savetxt(tmp_path / "t", np.column_stack([run.t, run.y[1] ** 2 / 2]), "%.9e", header="N eps1")
    model = js.read_model(tmp_path / "t")
    assert js.background(model).n_s == pytest.approx(float(quadratic.n_s), abs=1e-5)
    assert 3 <= model.n_start < 3.6 and any("from rest" in note for note in model.notes)


@pytest.mark.parametrize("start", [-15, 33, 34.5, 35.2, 37])
def test_ultra_slow_roll_is_not_taken_for_rest(start):
    n = np.linspace(start, start + 12, 600)
    assert first_rolling_row(n, np.exp(js.HubbleTailored().log_eps1(n))) == 0
