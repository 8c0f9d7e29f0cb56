"""What a command prints and writes.

A command is a list of sections, and each adds to one `Report`: lines of text, values of the summary, tables and
figures. Nothing is printed until `Report.finish`. The text has three parts: the lead, the results and the details.
"""

import argparse
import contextlib
import copy
import csv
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
_LABEL_WIDTH = 12  # characters
_TEXT_WIDTH = 106
_PANEL_WIDTH = 3.6  # inches

# A function of the module `jaxstoch.plot` and of what it draws on. It is given the module, as that is slow to import.
Draw = Callable[[Any, Any], Any]


def fields_of(result: Any, *names: str) -> dict[str, Any]:
    """These attributes of a result, by name."""
    return {name: getattr(result, name) for name in names}


class Report:
    """Collects a command's text, summary and files.

    Attributes:
        summary: What --json prints and summary.json holds.
        folder: That of --out, if it was given.
        is_first_process: Of several processes, only the first prints and writes.
        cited: The methods that were used, for references.bib.
        checkpoints: Those that were written. They are removed once the results are safe.
    """

    def __init__(self, arguments: argparse.Namespace, caught: list[warnings.WarningMessage]) -> None:
        self.summary = _describe_run(arguments)
        out = getattr(arguments, "out", None)
        self.folder = None if out is None else Path(os.path.expanduser(out))
        if self.folder is not None:  # fail now, not after the work
            _require_writable(self.folder)
        self.is_first_process = jax.process_index() == 0
        self.cited: set[str] = set()
        self.checkpoints: list[Path] = []
        self._caught = caught
        self._prints_json = arguments.json
        self._files: dict[str, bytes] = {}
        self._figures: dict[tuple[str, ...], Draw] = {}
        self._lead: list[str] = []
        self._results: list[str] = []
        self._details: list[str] = []
        self._current = self._details  # the part that `say` adds to
        self._other_thread: Future | None = None

    @property
    def writes(self) -> bool:
        """Whether files are wanted from this process."""
        return self.is_first_process and self.folder is not None

    @property
    def warnings(self) -> list[str]:
        """The package's own warnings so far, each once."""
        return sorted({str(each.message) for each in self._caught if each.category is JaxstochWarning})

    def add(self, **values: Any) -> None:
        """Put values into the summary."""
        self.summary |= values

    def say(self, *lines: str) -> None:
        """Add lines to the text."""
        self._current.extend(lines)

    def labelled(self, label: str, *lines: str) -> None:
        """Say indented lines, with a label in the margin of the first."""
        for index, line in enumerate(lines):
            margin = label if index == 0 else ""
            self.say(margin.ljust(_LABEL_WIDTH) + line)

    def paragraph(self, label: str, text: str) -> None:
        """Say a text beside a label, wrapped to the width of the report."""
        unbreakable = text.replace(" = ", "\0=\0")  # an equation stays on one line
        lines = textwrap.wrap(unbreakable, _TEXT_WIDTH, break_long_words=False, break_on_hyphens=False)
        self.labelled(label, *(line.replace("\0", " ") for line in lines))

    def notes(self, *notes: str) -> None:
        """Say each note that is not empty, on one line."""
        for note in filter(None, notes):
            self.labelled("  Note", note)

    def lead(self) -> contextlib.AbstractContextManager[None]:
        """What is said inside this is printed first."""
        return self._saying_to(self._lead)

    def results(self) -> contextlib.AbstractContextManager[None]:
        """What is said inside this is printed after the lead, and before the details."""
        return self._saying_to(self._results)

    def only_if(self, shown: bool) -> contextlib.AbstractContextManager[None]:
        """What is said inside this is printed only if it is `shown`. The summary and the files have it anyway."""
        return self._saying_to(self._current if shown else [])

    @contextlib.contextmanager
    def _saying_to(self, part: list[str]) -> Iterator[None]:
        """Inside this, `say` adds to this part of the text."""
        before = self._current
        self._current = part
        try:
            yield
        finally:
            self._current = before

    @contextlib.contextmanager
    def in_other_thread(self, section: Callable[..., Any], *arguments: Any) -> Iterator[Future]:
        """Run section(report, *arguments) beside the body of the `with`, as most of the time of both is XLA's.

        Leaving the `with` waits for it. Its text then comes first among the results, however the threads were timed.
        """
        branch = copy.copy(self)  # it shares the files and figures
        branch.summary = {}
        branch._results = []
        branch._current = branch._results
        pool = ThreadPoolExecutor(1)
        self._other_thread = pool.submit(as_the_caller(section), branch, *arguments)
        pool.shutdown(wait=False)  # an interrupt must not wait for it
        try:
            yield self._other_thread
        except JaxstochError:
            self._other_thread.result()  # if it fails too, its failure is the one to tell of
            raise
        self._other_thread.result()
        self._results[:0] = branch._results
        self.summary |= branch.summary

    def stop_if_failed(self) -> None:
        """Raise the failure of the section in the other thread, if it has failed by now."""
        if self._other_thread is not None and self._other_thread.done():
            self._other_thread.result()

    def progress(self, what: str, total: int | None, unit: str = "runs") -> tqdm:
        """A bar on a terminal, once the work has taken a second. A log gets a line a minute, of long sampling only."""
        terminal = sys.stderr.isatty()
        sampling = unit == "runs"
        shown = self.is_first_process and (terminal or sampling)
        return tqdm(
            desc=what,
            total=total,
            unit=f" {unit}",
            unit_scale=sampling,
            delay=1.0 if terminal else 60.0,
            leave=False,
            disable=not shown,
            mininterval=0.2 if terminal else 60.0,
            maxinterval=600.0,
        )

    def path(self, name: str) -> Path:
        """Where a file goes; the folder is made if need be."""
        assert self.folder is not None
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise JaxstochError(f"Cannot make {self.folder}: {error.strerror}. Choose another --out.") from None
        return self.folder / name

    def file(self, name: str, data: bytes) -> None:
        """Add a file."""
        if self.writes:
            self._files[name] = data

    def table(self, name: str, columns: Mapping[str, Any]) -> None:
        """Add a CSV table. Its last column is the format version, which no CSV reader trips over."""
        if not self.writes:
            return
        columns = {**columns, "format_version": FORMAT_VERSION}
        arrays = np.broadcast_arrays(*(np.asarray(column) for column in columns.values()))
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*(array.tolist() for array in arrays), strict=True))
        self.file(name, text.getvalue().encode())

    def figure(self, name: str, *panels: Draw, height: float = 2.8) -> None:
        """Add a figure of panels side by side, each of which draws on its axes. The height is in inches."""

        def draw(plot: Any, figure: Any) -> None:
            figure.set_size_inches(_PANEL_WIDTH * len(panels), height)
            for panel, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False).flat, strict=True):
                panel(plot, ax)

        self.drawing([name], draw)

    def drawing(self, names: list[str], draw: Draw) -> None:
        """Add a figure, in the format of each name. `draw` fills a blank one at the end: matplotlib wants one thread.

        It takes the place of an earlier figure of the same names.
        """
        if self.writes:
            self._figures[tuple(names)] = draw

    def finish(self) -> None:
        """Draw the figures, write the files with the summary last, and print."""
        for names, draw in self._figures.items():
            self._files |= _images(names, draw)
        self.add(warnings=self.warnings)
        as_json = json.dumps(_for_json(self.summary), indent=1, allow_nan=False) + "\n"
        if self.writes:
            self.file("summary.json", as_json.encode())
            for name, data in self._files.items():
                write_whole(self.path(name), data)
            for checkpoint in self.checkpoints:
                checkpoint.unlink(missing_ok=True)
            self.say(f"Files are in {self.folder}.")
        if self.is_first_process:
            parts = ["\n".join(part) + "\n" for part in (self._lead, self._results, self._details) if part]
            print(as_json if self._prints_json else "\n".join(parts), end="", flush=True)
            for message in sorted({str(each.message) for each in self._caught}):
                print(f"warning: {message}", file=sys.stderr)


def _describe_run(arguments: argparse.Namespace) -> dict[str, Any]:
    """The start of every summary: the command, its flags, the versions and the devices."""
    devices = placement()
    return {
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
        "placement": {"serial": str(devices.serial), "bulk": [str(device) for device in devices.bulk]},
    }


def _require_writable(folder: Path) -> None:
    """Refuse a folder that cannot be written to or, if it is not there yet, made."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise JaxstochError(f"Cannot write to {folder}: {nearest} is not a writable folder. Choose another --out.")


def _images(names: tuple[str, ...], draw: Draw) -> dict[str, bytes]:
    """Draw one figure, and give the contents of a file of each name, in the format of its ending."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    from .. import plot

    figure = Figure(layout="constrained")
    draw(plot, figure)
    images = {}
    for name in names:
        image = io.BytesIO()
        with rc_context({"pdf.fonttype": 42}):  # TrueType, as journals refuse Type 3 fonts
            figure.savefig(image, format=name.rpartition(".")[2], dpi=200)
        images[name] = image.getvalue()
    return images


def _for_json(value: Any) -> Any:
    """The value with its arrays as lists, and with None for NaN and infinities."""
    if isinstance(value, Mapping):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    if hasattr(value, "dtype"):
        return _for_json(np.asarray(value).tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
