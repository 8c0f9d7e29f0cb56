import csv
import json
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.cli import main
from tests.tolerance import approx

BUMP = "V0*phi^2/(0.25+phi^2)*(1+A*exp(-(phi-p)^2/(2*d^2)))"
BUMP_VALUES = ["V0=7.903587107979402e-11", "A=1.17e-3", "p=2.18812", "d=0.0159"]


@pytest.fixture
def command(capsys):
    """Run a command, and return its JSON summary."""

    def run(*arguments, status=0):
        assert main([*map(str, arguments), "--json"]) == status
        return json.loads(capsys.readouterr().out)

    return run


def table(path):
    with open(path) as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}


def test_run(command, tmp_path):
    bound = tmp_path / "_my $bound$.txt"
    bound.write_text("# Made up for a test: $\\notTeX$\n1e-15 1e-7\n1e-10 1e-7\n")
    summary = command("run", "mishra-sahni", "--out", tmp_path / "out", "--bounds", bound)
    assert summary == json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["format_version"] == 1 and summary["warnings"] == []
    assert summary["peak_power"] == approx(5.08881e-3, rel=1e-4)
    assert summary["f_pbh"] == approx(js.abundance(js.read_model(tmp_path / "out" / "summary.json")).f_pbh)
    limit = js.continuum(js.process(js.background(js.catalogue("mishra-sahni"))), 1.0)
    assert summary["errors"]["log_f_pbh_from_steps"] == approx(limit.tail_step_error, rel=0.05)
    assert summary["verdict"] == "excluded by _my $bound$"
    density = table(tmp_path / "out" / "density.csv")
    assert density["p"].min() < 1e-12
    assert np.abs((density["p"] - density["p_grid"]) / density["error"]).max() < 4
    assert table(tmp_path / "out" / "spectrum.csv")["power"].max() == approx(summary["peak_power"], rel=1e-2)
    figures = {path.stem for path in (tmp_path / "out").glob("*.png")}
    assert figures == {"background", "spectrum", "paths", "density", "abundance", "mass_function"}


def test_text_and_the_papers_window(capsys):
    assert main(["run", "--n-ini", "35", "--n-c", "42", "--runs", "1e4"]) == 0
    text = capsys.readouterr().out
    for words in (
        "variance 0.176769",
        "0.0291 with the paper's clock kicks, 0.0514 with inflaton",
        "Itô",
        "compaction",
    ):
        assert words in text


def test_a_formula_gives_the_catalogues_results(command):
    formula = command("spectrum", "--potential", BUMP, "--set", *BUMP_VALUES, "--phi-start", 3.1, "--n-cmb", 56)
    named = command("spectrum", "mishra-sahni")
    for name in ("n_end", "n_s", "r", "a_s", "peak_power", "peak_k"):
        assert formula[name] == approx(named[name], rel=1e-6)


def test_a_table_needs_no_flag(command, shared):
    summary = command("spectrum", shared / "files" / "primordialpy" / "kklt_bump_background.txt")
    assert summary["peak_power"] == approx(0.02807, rel=0.01)
    assert "pivot" in " ".join(summary["notes"])


def test_tune_saves_a_model_that_opens(command, tmp_path):
    summary = command("tune", "--free", "n1", "n2", "--target", "f_pbh=1", "mass=1e20g", "--out", tmp_path)
    assert summary["converged"] and summary["mass_grams"] == approx(1e20, rel=2e-3)
    assert command("spectrum", tmp_path / "model.json")["peak_power"] == summary["peak_power"]
    assert not command("tune", "--free", "a_s", "--target", "n_s=0.9", status=1)["converged"]


def test_check(command, tmp_path):
    summary = command("check", "--runs", 1500, "--out", tmp_path)
    assert summary["outcome"] == {"clock": "fails", "inflaton": "holds"}
    np.testing.assert_allclose(table(tmp_path / "check.csv")["ratio_inflaton"], 1, atol=0.02)


def test_models(command):
    assert "stand-in" in command("models")["models"]["higgs-like"]["description"]


def test_a_killed_run_resumes_and_seeds_merge(command, capsys, tmp_path):
    arguments = ["run", "--runs", "3e7", "--rtol", "0.05", "--out", str(tmp_path / "a")]
    checkpoint = tmp_path / "a" / "checkpoint-direct.json"
    with subprocess.Popen([sys.executable, "-m", "jaxstoch", *arguments], stderr=subprocess.DEVNULL) as job:
        while not checkpoint.exists() and job.poll() is None:
            time.sleep(0.05)
        job.kill()
    assert 0 < js.read_estimate(checkpoint).runs < 3e7
    assert main([*arguments, "--seed", "1"]) == 2
    assert "unfinished run with other settings" in capsys.readouterr().err
    command(*arguments)
    resumed = js.read_estimate(tmp_path / "a" / "direct.json")
    edges = np.append(resumed.delta_n - resumed.width / 2, resumed.delta_n[-1] + resumed.width[-1] / 2)
    whole = js.direct(js.process(js.background(js.HubbleTailored())), jax.random.key(0), 3e7, edges)
    np.testing.assert_array_equal(resumed.hits, whole.hits)
    assert not checkpoint.exists()

    command("run", "--runs", 1e5, "--seed", 1, "--out", tmp_path / "b")
    assert command("merge", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "c")["runs"] == 30_100_000
    a, b, c = (table(tmp_path / name / "density.csv") for name in "abc")
    np.testing.assert_allclose(c["p"], (a["p"] * a["runs"] + b["p"] * b["runs"]) / c["runs"])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "mishra-sanhi"], "Did you mean 'mishra-sahni'"),
        (["run", "--matching", "x"], "invalid choice"),
        (["run", "--runs", "0"], "--runs must be at least 1"),
        (["run", "--n-ini", "42", "--n-c", "35"], "later than n_ini"),
        (["run", "--n-c", "60"], "past the end of inflation"),
        (["run", "--set", "n2"], "NAME=NUMBER"),
        (["run", "--set", "n3=1"], "Unknown parameter"),
        (["run", "--out", __file__], "not a writable folder"),
        (["run", "--sigma", "nan"], "invalid number"),
        (["spectrum", "mishra-sahni", "--set", "A=1.17117e-3"], "trapped"),
        (["spectrum", "--potential", "phi^2"], "needs --phi-start"),
        (["spectrum", "--potential", "m*phi^2", "--phi-start", "-1.7e1"], "--set"),
        (["spectrum", "--precision", "cells=1"], "Unknown numerical setting"),
        (["merge", "no-such-folder"], "no-such-folder"),
        ([], "COMMAND"),
    ],
)
def test_bad_input_gives_one_message(capsys, arguments, words):
    assert main(arguments) == 2
    out, error = capsys.readouterr()
    assert out == "" and words in error and error.count("error:") == 1 and "Traceback" not in error
