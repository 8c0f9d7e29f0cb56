"""The order of the stages, and the way from the paper's equations to the code."""

import importlib
import re
import shutil
import subprocess
import sys
from collections import Counter
from functools import reduce
from pathlib import Path

import pytest

import jaxstoch as js
from jaxstoch.boundary import arguments

ROOT = Path(__file__).resolve().parents[1]


def lint_imports(folder):
    script = "import sys; from importlinter.cli import lint_imports; sys.exit(lint_imports(no_cache=True))"
    return subprocess.run([sys.executable, "-c", script], cwd=folder, capture_output=True, encoding="utf-8")


def test_stages_import_only_from_earlier_ones():
    done = lint_imports(ROOT)
    assert done.returncode == 0, done.stdout


def test_an_upward_import_is_caught(tmp_path):
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    shutil.copytree(ROOT / "jaxstoch", tmp_path / "jaxstoch")
    (tmp_path / "jaxstoch" / "inflation" / "upward.py").write_text("from ..stochastic import process\n")
    done = lint_imports(tmp_path)
    assert done.returncode == 1 and "jaxstoch.inflation.upward" in done.stdout


@pytest.mark.parametrize("path", sorted(ROOT.glob("jaxstoch/*/__init__.py")), ids=lambda path: path.parent.name)
def test_a_stage_says_what_goes_in_and_out_and_hides_no_function(path):
    stage = path.parent.name
    assert re.fullmatch(r"In: .+\nOut: .+\n", importlib.import_module(f"jaxstoch.{stage}").__doc__)
    assert stage not in js.__all__ and (ROOT / "tests" / stage).is_dir()


SOURCE = {path: path.read_text(encoding="utf-8") for path in ROOT.glob("jaxstoch/**/*.py")}


def test_only_the_boundary_asks_whether_it_is_traced():
    asks = {
        path: len(re.findall(r"(?<!def )\bis_(?:eager|concrete)\(|\bTracer\b", text)) for path, text in SOURCE.items()
    }
    assert {path.parent.name for path, count in asks.items() if count} == {"boundary"}
    assert sum(asks.values()) <= 25


def test_no_function_forwards_its_locals_and_folders_are_two_deep():
    assert not [path for path, text in SOURCE.items() if "locals()" in text]
    assert max(len(path.relative_to(ROOT / "jaxstoch").parent.parts) for path in SOURCE) == 2


def test_each_equation_leads_to_a_function_that_cites_it():
    page = (ROOT / "docs" / "physics.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| ([\dAB]\.\d.*?) \|.*\| `([\w/]+)\.py` \| `([\w.]+)` \|$", page, re.MULTILINE)
    assert {"2.4", "3.4", "3.12", "3.20", "4.3"} <= {number for row in rows for number in row[0].split(", ")}
    for numbers, file, name in rows:
        found = reduce(getattr, name.split("."), importlib.import_module("jaxstoch." + file.replace("/", ".")))
        for number in numbers.split(", "):
            assert re.search(rf"[Ee]q\. {re.escape(number)}\b", found.__doc__), (number, name)


def test_an_argument_is_checked_once():
    seen, checks = (
        Counter(),
        {f.__code__ for f in (arguments.as_real, arguments.require_count, arguments.require_choice)},
    )

    def count(frame, event, _):
        if event == "call" and frame.f_code in checks:
            seen[frame.f_locals["what"]] += 1

    js.abundance(js.HubbleTailored(n2=34.7))
    sys.setprofile(count)
    try:
        js.abundance(js.HubbleTailored(n2=34.7))
    finally:
        sys.setprofile(None)
    assert {"threshold", "g", "sigma", "steps"} <= seen.keys() and set(seen.values()) == {1}
