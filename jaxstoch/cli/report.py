"""What a command prints and writes."""

import argparse
import contextlib
import copy
import io
import json
import math
import os
import platform
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from ..base.errors import JaxstochError, JaxstochWarning
from ..base.version import __version__
from ..boundary.devices import as_the_caller, placement
from ..files.atomic import write_whole

FORMAT_VERSION = 1  # of summary.json and the tables


class Report:
    """Collects a command's summary, and writes its files. Of several processes, only the first speaks."""

    def __init__(self, arguments: argparse.Namespace, caught: list[warnings.WarningMessage]) -> None:
        self._caught, self._json = caught, arguments.json
        self._files: dict[str, bytes] = {}
        self._figures: dict[str, Callable[[], None]] = {}
        self.cited: set[str] = set()  # the methods that were used
        self.spent: list[Path] = []  # checkpoints to remove once the results are safe
        self.leads = jax.process_index() == 0
        self.folder = None if getattr(arguments, "out", None) is None else Path(os.path.expanduser(arguments.out))
        self._lines: list[str] = []
        self._results: list[str] = []
        self._lead: list[str] = []
        self._beside: Future | None = None
        self.summary: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "command": arguments.command,
            "arguments": {name: x for name, x in vars(arguments).items() if name not in ("command", "json", "out")},
            "versions": {
                "jaxstoch": __version__,
                "python": platform.python_version(),
                **{name: metadata.version(name) for name in ("jax", "jaxlib", "optax", "numpy")},
            },
            "backend": jax.default_backend(),
            "devices": jax.device_count(),
            "placement": {"serial": str(placement().serial), "bulk": [str(each) for each in placement().bulk]},
        }
        if self.folder is not None:  # fail now, not after the work
            nearest = next(path for path in (self.folder, *self.folder.absolute().parents) if os.path.exists(path))
            if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
                raise JaxstochError(
                    f"Cannot write to {self.folder}: {nearest} is not a writable folder. Choose another --out."
                )

    @property
    def writes(self) -> bool:
        """Whether files are wanted from this process."""
        return self.leads and self.folder is not None

    @property
    def warnings(self) -> list[str]:
        """Ours, so far."""
        return sorted({str(each.message) for each in self._caught if each.category is JaxstochWarning})

    def path(self, name: str) -> Path:
        """Where a file goes; the folder is made if need be."""
        assert self.folder is not None
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise JaxstochError(f"Cannot make {self.folder}: {error.strerror}. Choose another --out.") from None
        return self.folder / name

    def add(self, **values: Any) -> None:
        """Put values into the summary."""
        self.summary |= values

    def say(self, *lines: str) -> None:
        """Add lines to the text that stands in for the summary."""
        self._lines += lines

    def paragraph(self, label: str, text: str) -> None:
        """Say a text beside a label, wrapped to the width of the report."""
        whole = text.replace(" = ", "\0=\0")  # an equation stays on one line
        lines = textwrap.wrap(whole, 106, break_long_words=False, break_on_hyphens=False)
        self.say(*(f"{'' if i else label:<12}{line}".replace("\0", " ") for i, line in enumerate(lines)))

    def lead(self) -> contextlib.AbstractContextManager[None]:
        """What is said inside this is printed first."""
        return self._saying_to(self._lead)

    def results(self) -> contextlib.AbstractContextManager[None]:
        """What is said inside this is printed next, before the rest."""
        return self._saying_to(self._results)

    def only_if(self, shown: bool) -> contextlib.AbstractContextManager[None]:
        """What is said inside this is printed only if it is `shown`. The summary and the files have it anyway."""
        return self._saying_to(self._lines if shown else [])

    @contextlib.contextmanager
    def _saying_to(self, lines: list[str]) -> Iterator[None]:
        rest, self._lines = self._lines, lines
        try:
            yield
        finally:
            self._lines = rest

    @contextlib.contextmanager
    def beside(self, section: Callable[["Report"], Any]) -> Iterator[None]:
        """Make a section in another thread, as most of its time is XLA's. It leads the results."""
        branch = copy.copy(self)
        branch._lines = branch._results = []
        branch.summary = {}
        pool = ThreadPoolExecutor(1)
        self._beside = pool.submit(as_the_caller(section), branch)
        pool.shutdown(wait=False)  # an interrupt must not wait for it
        try:
            yield
        except JaxstochError:
            self._beside.result()  # its failure is the one to tell of
            raise
        self._beside.result()
        self._results[:0] = branch._results
        self.summary |= branch.summary

    def stop_if_failed(self) -> None:
        """Raise the failure of the section that is made `beside`, if it has failed by now."""
        if self._beside is not None and self._beside.done():
            self._beside.result()

    def progress(self, what: str, total: int | None, unit: str = " runs") -> tqdm:
        """A bar on a terminal, once the work has taken a second. A log gets a line a minute, of long sampling only."""
        terminal = sys.stderr.isatty()
        return tqdm(
            desc=what,
            total=total,
            unit=unit,
            unit_scale=unit == " runs",
            delay=1.0 if terminal else 60.0,
            leave=False,
            disable=not self.leads or not (terminal or unit == " runs"),
            mininterval=0.2 if terminal else 60.0,
            maxinterval=600.0,
        )

    def file(self, name: str, data: bytes) -> None:
        """Add a file."""
        if self.writes:
            self._files[name] = data

    def table(self, name: str, columns: Mapping[str, Any]) -> None:
        """Add a CSV table. Its last column is the format version, which no CSV reader trips over."""
        if self.writes:
            cells = np.broadcast_arrays(*(np.asarray(x) for x in (*columns.values(), FORMAT_VERSION)))
            rows = zip(*(map(repr, x.tolist()) for x in cells), strict=True)
            self._files[name] = "".join(",".join(row) + "\n" for row in ([*columns, "format_version"], *rows)).encode()

    def figure(self, name: str, *panels: Callable[[Any, Any], Any], height: float = 2.8) -> None:
        """Add a figure; each panel is called with the `plot` module and its axes."""

        def draw(plot: Any, figure: Any) -> None:
            figure.set_size_inches(3.6 * len(panels), height)
            for panel, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
                panel(plot, ax)

        self.drawing([name], draw)

    def drawing(self, names: list[str], draw: Callable[[Any, Any], Any]) -> None:
        """Add a figure in the format of each name, in place of any earlier one.

        It is drawn at the end, as matplotlib wants one thread.
        """

        def make() -> None:
            from matplotlib import rc_context
            from matplotlib.figure import Figure

            from .. import plot

            draw(plot, figure := Figure(layout="constrained"))
            for name in names:
                with rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
                    figure.savefig(image := io.BytesIO(), format=name.rpartition(".")[2], dpi=200)
                self._files[name] = image.getvalue()

        if self.writes:
            self._figures[names[0]] = make

    def finish(self) -> None:
        """Write the files, the summary last, and print."""
        for make in self._figures.values():
            make()
        self.add(warnings=self.warnings)
        text = json.dumps(_plain(self.summary), indent=1, allow_nan=False) + "\n"
        if self.writes:
            for name, data in (self._files | {"summary.json": text.encode()}).items():
                write_whole(self.path(name), data)
            for checkpoint in self.spent:
                checkpoint.unlink(missing_ok=True)
            self.say(f"Files are in {self.folder}.")
        if self.leads:
            parts = ("".join(line + "\n" for line in part) for part in (self._lead, self._results, self._lines) if part)
            print(text if self._json else "\n".join(parts), end="", flush=True)
            for message in sorted({str(each.message) for each in self._caught}):
                print(f"warning: {message}", file=sys.stderr)


def _plain(value: Any) -> Any:
    """As JSON takes it: NaN and infinities become null."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "dtype"):
        return _plain(np.asarray(value).tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
