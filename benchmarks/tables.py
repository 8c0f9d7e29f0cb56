"""The CPU time to read a table of a million rows, in each layout: python -m benchmarks.tables."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxstoch as js
from jaxstoch.files.spectra import read_spectrum

ROWS = 1_000_000


def potential(rows: int) -> np.ndarray:
    """φ and V of the catalogue's mishra-sahni."""
    model: Any = js.catalogue("mishra-sahni")
    phi = np.linspace(0, 3.1, rows)
    return np.column_stack([phi, model.V(phi, model.params)])


def lines(table: np.ndarray, form: str = "{}") -> list[str]:
    """Each row as text."""
    return [form.format(", ".join(map("{:.16e}".format, row))) for row in table.tolist()]


def main() -> None:
    """Print a Markdown table."""
    jax.config.update("jax_enable_x64", True)
    table, k = potential(ROWS), np.geomspace(1e8, 1e16, ROWS)
    spectrum = np.column_stack([k, 0.01 * np.exp(-(np.log(k / 1e12) ** 2))])

    def model(path: Path) -> Any:
        return js.read_model(path, columns="phi,V", n_cmb=56)

    cases: dict[str, tuple[Callable[[Path], Any], Callable[[], str]]] = {
        "first `read_model`, 4,000 rows": (model, lambda: "\n".join(lines(potential(4000)))),
        "`read_model`, 4,000 rows": (model, lambda: "\n".join(lines(potential(4000)))),
        "`read_model`, CSV": (model, lambda: "\n".join(lines(table))),
        "a row for each quantity": (model, lambda: "\n".join(lines(table.T))),
        "Mathematica's lists": (model, lambda: "{" + ",\n".join(lines(table, "{{{}}}")).replace("e", "*^") + "}"),
        "`read_spectrum`, CSV": (read_spectrum, lambda: "\n".join(lines(spectrum))),
    }
    print("| | MB | CPU seconds |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, (read, text) in cases.items():
            size = (path := Path(folder) / "table").write_text(text())
            start = time.process_time()
            read(path)
            print(f"| {name} | {size / 1e6:.1f} | {time.process_time() - start:.1f} |", flush=True)


if __name__ == "__main__":
    main()
