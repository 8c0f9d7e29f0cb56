"""The notebooks at reduced size, and the examples of the README and the guide."""

import re
import shlex
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import jaxstoch as js
from jaxstoch.cli import main

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSTOCH_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND")
    notebook = NotebookClient(nbformat.read(path, 4), timeout=600).execute(cwd=tmp_path)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


@pytest.mark.parametrize("page", ["README.md", "docs/guide.md"])
def test_examples(page, tmp_path, monkeypatch):
    text, names = (ROOT / page).read_text(encoding="utf-8"), {}
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.JaxstochWarning)
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(block, names)
    plt.close("all")
    assert "js" in names
    for line in re.findall(r"^jaxstoch (.*)", text.replace("\\\n", " "), re.MULTILINE):
        assert main(shlex.split(line, comments=True)) == 0, line


def test_the_interface_page_names_every_export():
    text = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert [name for name in js.__all__ + js.plot.__all__ if f"`{name}" not in text] == []
