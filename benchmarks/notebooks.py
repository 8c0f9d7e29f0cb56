"""The wait for each notebook's first figure, from an empty cache: python benchmarks/notebooks.py [NOTEBOOK ...].

It imports no jaxstoch. Run it with a Python that has only what Colab has, and nbclient: the first cell of each notebook
then installs jaxstoch from this clone, and that is timed too. With --fresh it is uninstalled again before each.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]


def first_figure(path):
    """Seconds from the kernel's start until the first cell has run, and until a figure shows."""
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        os.symlink(ROOT, Path(folder) / "clone")
        os.environ["JAX_COMPILATION_CACHE_DIR"] = f"{folder}/cache"
        client, start, times = NotebookClient(notebook, timeout=600), time.perf_counter(), []
        with client.setup_kernel(cwd=folder):
            for index, cell in enumerate(notebook.cells):
                client.execute_cell(cell, index)
                times.append(time.perf_counter() - start)
                if any("image/png" in output.get("data", {}) for output in cell.get("outputs", [])):
                    return times[0], times[-1]
    raise SystemExit(f"{path.name} shows no figure.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(ROOT.glob("notebooks/*.ipynb")))
    parser.add_argument("--fresh", action="store_true")
    arguments = parser.parse_args()
    for path in arguments.notebooks:
        if arguments.fresh:
            subprocess.run([sys.executable, "-m", "pip", "uninstall", "-qqy", "jaxstoch", "blackjax"], check=True)
        installed, shown = first_figure(path)
        print(f"{path.stem}: the first figure after {shown:.0f} s, of which {installed:.0f} s to start", flush=True)
