"""Many limits at once: a folder, a clone of PBHbounds, or one of its lists."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ..base.errors import JaxstochError
from ..constraints.limits import Bound, Bounds, LeftOut, by_reason
from .bound_kinds import POWER_FOLDER, plain, readme_marks
from .bounds import bound_of
from .parsing.text import PathLike, TextTable, parse_table, read_file

MAX_FILES = 2000
# Names in the lists that are not those of files: the file, and the column.
_ALIASES = {
    "oglestrict": ("ogle", 2),
    "oglemw1": ("ogle", 3),
    "oglemw2": ("ogle", 4),
    "lyaevapsaha2024": ("lyaevapsaha2024conservative", None),
    "snelensing": ("sne", None),
}
_NO_LIMITS = re.compile(r"\.|readme|licen[cs]e|__", re.I)
_ENTRY = re.compile(r"(?=\S*[a-df-z])[\w+.-]+(?:\s+\S+\s+(?:[-:.]+|solid|dashed|dotted|dashdot)(?:\s.*)?)?", re.I)


class _File(NamedTuple):
    path: Path
    column: int | None = None
    name: str | None = None


def read_bounds(*paths: PathLike) -> Bounds:
    """Read many observational limits at once. docs/limits.md has the rules.

    Args:
        *paths: Files of limits, folders of them, a clone of PBHbounds (github.com/bradkav/PBHbounds), or its lists.

    Returns:
        A `Bounds`: a sequence of `Bound` that can also be indexed by name. A file of a folder or a list that cannot be
        read is in its `left_out`, with the reason.

    Raises:
        JaxstochError: If an argument is not a path, a file named here cannot be read as `read_bound` reads it, or a
            folder or a list gives no limit or has over 2,000 entries.
    """
    marks = cache(readme_marks)
    bounds: dict[tuple[Path, bytes], Bound] = {}
    left_out: list[LeftOut] = []
    for given in paths:
        if not isinstance(given, str | os.PathLike) or not os.fspath(given):
            raise JaxstochError(f"Expected the path of a file or a folder; got {given!r:.60}. Unpack a list with *.")
        path = Path(os.path.expanduser(given))
        if os.path.isdir(path):
            entries = list(_folder(path))
        elif names := _list_names(text := read_file(path)):
            entries = list(_listed(path, names))
        else:
            bound = bound_of(parse_table(text, str(path)), marks(path.parent))
            bounds.setdefault((path.resolve(), bound.limit.tobytes()), bound)
            continue
        read, unread = {}, [each for each in entries if isinstance(each, LeftOut)]
        for file in (each for each in entries if isinstance(each, _File)):
            try:
                if _list_names(text := read_file(file.path)):
                    raise JaxstochError("a list, which is read only when it is named")
                bound = bound_of(parse_table(text, str(file.path)), marks(file.path.parent), file.column)
                read[file.path.resolve(), bound.limit.tobytes()] = replace(bound, name=file.name or bound.name)
            except JaxstochError as error:
                unread.append(LeftOut(file.path.stem, str(error)))
        if not read:
            why = "".join(f" {line[:300]}." for line in by_reason(unread)[:3])
            raise JaxstochError(f"{path} gives no limit. Name files of limits, a clone of PBHbounds, or a list.{why}")
        if os.path.isdir(path):
            held = {plain(bound.name) for bound in read.values()}
            for key in [key for key, bound in read.items() if _repeats(bound, held)]:
                unread.append(LeftOut(read.pop(key).name, "an envelope of limits that are read one by one"))
        bounds |= {key: bound for key, bound in read.items() if key not in bounds}
        left_out += unread
    return Bounds(tuple(bounds.values()), tuple(dict.fromkeys(left_out)))


def _repeats(bound: Bound, held: set[str]) -> bool:
    """Whether it is an envelope, and all its parts are held."""
    match = re.match(r"Envelope of [\w ]+ bounds: (.+?)(?: Columns:|$)", bound.credit)
    parts = [plain(name) for name in match[1].split(",")] if match else []
    return bool(parts) and all(part in held or _ALIASES.get(part, ("",))[0] in held for part in parts)


def _contents(folder: Path) -> list[Path]:
    try:
        paths = list(islice(folder.iterdir(), MAX_FILES + 1))
    except OSError as error:
        raise JaxstochError(f"Cannot read {folder}: {error.strerror}.") from None
    if len(paths) > MAX_FILES:
        raise JaxstochError(f"{folder} is over the limit of {MAX_FILES} files. Name a folder of limits only.")
    return sorted((path for path in paths if not _NO_LIMITS.match(path.name)), key=lambda path: path.name.casefold())


def _folder(folder: Path, depth: int = 0) -> Iterator[_File | LeftOut]:
    if (folder / "bounds").is_dir() and ((folder / "listfiles").is_dir() or (folder / "bounds/README.md").is_file()):
        folder = folder / "bounds"
    for path in sorted(_contents(folder), key=Path.is_dir):
        if path.is_file():
            yield _File(path)
        elif path.is_dir() and depth < 2 and plain(path.name) in ("bounds", POWER_FOLDER):
            yield from _folder(path, depth + 1)
        else:
            yield LeftOut(path.name, "a folder, which is read only when it is named" if path.is_dir() else "not a file")


def _list_names(text: str | TextTable) -> list[str]:
    """The names in a list, whose rows are a name, alone or with a colour and a line style. None in another file."""
    if isinstance(text, TextTable):
        return []
    rows = [row for line in text.split("\n", 5 * MAX_FILES)[: 5 * MAX_FILES] if (row := line.partition("#")[0].strip())]
    rows = [re.sub(r'[,;"]', " ", row[:300]).strip() for row in rows]
    entries = [row for row in rows if _ENTRY.fullmatch(row)]
    if 2 * len(entries) <= len(rows) or any(re.match(r"[-+.\deE]*\d\s+[-+.\d]", row) for row in rows):
        return []
    return [row.split()[0] for row in rows if row]


def _listed(path: Path, names: list[str]) -> Iterator[_File | LeftOut]:
    if len(names) > MAX_FILES:
        raise JaxstochError(f"{path} is over the limit of {MAX_FILES} names. Shorten the list.")
    beside = path.resolve().parent
    home = next((each for each in (beside / "bounds", beside.parent / "bounds") if each.is_dir()), beside)
    folders = [home, *(each for each in _contents(home) if each.is_dir() and plain(each.name) == POWER_FOLDER)]
    indices = [{plain(each.stem): each for each in _contents(folder) if each.is_file()} for folder in folders]
    # SKA names a limit on f_PBH and one on P_R: a list means the folder that has most of its names.
    indices.reverse()
    indices.sort(key=lambda index: sum(plain(name) in index for name in names))
    files = {key: file for index in indices for key, file in index.items() if file != path.resolve()}
    for name in names:
        key = plain(name.removesuffix(".txt"))
        stem, column = _ALIASES.get(key, (key, None))
        if key in files:
            yield _File(files[key])
        elif stem in files:
            yield _File(files[stem], column, name)
        else:
            near = [file.stem for other, file in files.items() if key and other.startswith(key)]
            yield LeftOut(name, f"no such file in {home}" + f" (it has {', '.join(near)})" * bool(near))
