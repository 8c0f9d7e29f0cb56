"""Text files and tables of numbers, however they were saved. Every reader goes through here."""

import codecs
import csv
import os
import re
from array import array
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np

from ...base.errors import JaxstochError
from .layouts import LEAST_ACROSS, MOST_ACROSS, from_nested_lists, from_rows_of_quantities
from .numpy_files import from_numpy, is_numpy

MAX_BYTES = 256 * 2**20
MAX_LINES = 2_000_000
MAX_LINE_LENGTH = 20_000
_MOST_COMMENTS = 1000  # that are kept from among and below the rows
_SAMPLE = 200  # lines from which the separator and the first row are told

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_PLAIN = {"\r\n": "\n", "\r": "\n", "\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u202f": " ", "−": "-"}
# A spreadsheet's #N/A or #DIV/0! is a damaged cell, not a comment.
_HASH = r"#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]\s*[-+.\d])"
_COMMENT = re.compile(rf'"?(?:{_HASH}|[%!]|//)')
_REMARK = re.compile(rf"\s{_HASH}.*")
_ANY_COMMENT = re.compile(r"(?:[#%!]|//|\(\*)[#%!]*([^\n]{0,2000})")
_WORD = re.compile(r'[^\s,;|"]+')
_NUMERIC = re.compile(r"[-+]?(?:[.,]?\d|(?:nan|inf|infinity)$)", re.IGNORECASE)
_EXPONENT = r"(?:[eEdD]|\*\^| ?[*×x] ?10\^)([-+]?\d+)|([-+]\d{3})"
_NUMBER = re.compile(rf"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:``?[\d.]*)?(?:{_EXPONENT})?(?:_(?:8|real64|[dwqk]p|dl))?")
_FRACTION = re.compile(r"([-+]?\d{1,300})/(\d{1,300})")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(?:,\d+)?(?:[eEdD][-+]?\d+)?")
# A spreadsheet that did not split a row at its spaces saves it as one cell.
_ONE_CELL = re.compile(r'(?=.*\d +[-+.\d])(?:"[^",;]*"[,;]*|[^",;]*[,;]+)')
_BRACKETS = re.compile(r"\s*(\[[^][]*\]|\([^()]*\))")
_FAILED_RUN = "The program that wrote it may have failed: run it again."


@dataclass(frozen=True)
class TextTable:
    """The numbers of a file.

    Attributes:
        path: The file, for messages.
        values: Rows by columns; NaN where a cell is not a number.
        lines: Each row's line in the file.
        preamble: The titles and comments above the rows, without comment marks.
        headers: The lines just above the rows that have one cell for each column, nearest first.
        faults: For each column that has one, the text of the first cell that is not a finite number.
        across: If the file has a row for each quantity, and is turned over here, the line of each.
        remarks: The comments among, beside and below the rows.
        empty: The names of the columns that have a header and no cell. They are not in `values`.
        row_word: What a row is called in this kind of file.
    """

    path: str
    values: np.ndarray
    lines: np.ndarray
    preamble: list[str]
    headers: list[list[str]]
    faults: dict[int, str]
    across: tuple[int, ...] = ()
    remarks: tuple[str, ...] = ()
    empty: tuple[str, ...] = ()
    row_word: str = "line"

    @property
    def comments(self) -> list[str]:
        """All the file's text."""
        return [*self.preamble, *self.remarks]

    def refuse_empty(self, needed: Callable[[str], object]) -> None:
        """Raise if a column with such a name has no cell."""
        for name in filter(needed, self.empty):
            raise JaxstochError(f"The column {name[:40]!r} of {self.path} is empty. {_FAILED_RUN}")

    def place(self, row: int, index: int) -> str:
        """Where a cell stands in the file, for messages."""
        if self.across:
            return f"{self.path}, line {self.across[index]}, number {row + 1}"
        return f"{self.path}, {self.row_word} {self.lines[row]}, column {index + 1}"

    def column(self, index: int) -> np.ndarray:
        """A column, refused unless every cell is a finite number."""
        column = self.values[:, index]
        if len(bad := np.flatnonzero(~np.isfinite(column))):
            cell = self.faults.get(index, str(column[bad[0]]))
            if len(bad) == len(column) > 1:
                name = repr(self.headers[0][index][:40]) if self.headers else index + 1
                raise JaxstochError(
                    f"{self.place(0, index)}: the column {name} is empty of finite numbers, and starts with "
                    f"{cell[:40]!r}. {_FAILED_RUN}"
                )
            raise JaxstochError(
                f"{self.place(bad[0], index)}: "
                f"{repr(cell[:40]) if cell else 'an empty cell'} is not a finite number. "
                "Correct it, or start the line with # to leave it out."
            )
        return np.ascontiguousarray(column)


def read_text(path: PathLike) -> str:
    """A file's text, with plain line ends, spaces and minus signs."""
    return _text_of(_read_bytes(path), path)


def read_file(path: PathLike, known: Callable[[str], object] = bool) -> str | TextTable:
    """As `read_text`; but the table of a NumPy file, from the arrays with the most `known` names."""
    if not is_numpy(data := _read_bytes(path)):
        return _text_of(data, path)
    values, names, comments = from_numpy(data, str(path), MAX_BYTES, MAX_LINES, known)
    rows, headers = np.arange(1, len(values) + 1), [names] * bool(names)
    return TextTable(str(path), values, rows, [*comments, *map(" ".join, headers)], headers, {}, row_word="row")


def _read_bytes(path: PathLike) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise JaxstochError(f"Expected the path of a file; got a {type(path).__name__}.")
    try:
        with open(Path(path).expanduser(), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = b"" if size > MAX_BYTES else file.read(size or MAX_BYTES + 1)  # a pipe has no size
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise JaxstochError(f"Cannot read {path}: {reason}. Give the path of a text file.") from None
    if max(size, len(data)) > MAX_BYTES:
        raise JaxstochError(f"{path} is over the limit of {MAX_BYTES >> 20} MiB. Keep fewer rows or columns.")
    return data


def _text_of(data: bytes, path: PathLike) -> str:
    text = _decode(data)
    if text is None or _CONTROL.search(text):
        raise JaxstochError(f"{path} is a binary file, not text. Unpack it, or export it as CSV or with numpy.savez.")
    for old, new in _PLAIN.items():
        text = text.replace(old, new)
    if not text or text.isspace():
        raise JaxstochError(f"{path} is empty. Check that the program that writes it has finished.")
    return text


def _decode(data: bytes) -> str | None:
    wide = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    for encoding, high_bytes in (("utf-16-le", data[1:400:2]), ("utf-16-be", data[:400:2])):
        if wide is None and high_bytes.count(0) > 0.6 * len(high_bytes):
            wide = encoding
    # Digits are the same in every legacy code page, so a wrong guess can only garble a comment.
    for encoding in [wide] if wide else ["utf-8", "cp1252", "latin-1"]:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None


def read_table(path: PathLike, one_column: bool = False, known: Callable[[str], object] = bool) -> TextTable:
    """The table in a file. With `one_column`, 1,5 is known to be one number."""
    return parse_table(read_file(path, known), str(path), one_column)


def parse_table(text: str | TextTable, path: str, one_column: bool = False) -> TextTable:
    """The table in what `read_file` gives. Only blank lines, comments and titles are passed over."""
    if isinstance(text, TextTable):
        return text
    table = _parsed(text, path, one_column)
    found = (match[1] for match in islice(_ANY_COMMENT.finditer(text), len(table.preamble) + _MOST_COMMENTS))
    remarks = (remark.strip(' \t,;"').removesuffix("*)") for remark in found)
    return replace(table, remarks=tuple(remark for remark in remarks if remark not in table.preamble))


def _parsed(text: str, path: str, one_column: bool) -> TextTable:
    if text.count("\n") > MAX_LINES:
        raise JaxstochError(f"{path} is over the limit of {MAX_LINES:,} lines. Keep fewer rows.")
    listed = from_nested_lists(text, path, MAX_LINES, _COMMENT.match)
    lines = listed.lines if listed else text.split("\n")
    line_numbers = np.array(listed.numbers) if listed else np.arange(1, len(lines) + 1)
    content = [i for i, line in enumerate(lines) if line.strip(' \t\f\v,;|"') and not _COMMENT.match(line.lstrip())]
    if across := _rows_of_quantities(lines, content, one_column):
        return _transposed(lines, across, line_numbers[across].tolist(), path)
    if max(map(len, lines), default=0) > MAX_LINE_LENGTH:
        raise JaxstochError(
            f"{path} has a line of over {MAX_LINE_LENGTH:,} characters. Write one row to a line, "
            "with each quantity in a column."
        )
    start = _first_row([lines[i] for i in content[: 5 * _SAMPLE]])
    if start is None:
        raise JaxstochError(
            f"{path} holds no table of numbers, only text. Leave it out, or give a file with a row to a line."
        )
    rows = [_REMARK.sub("", lines[i]) if "#" in lines[i] else lines[i] for i in content[start:]]
    numbers = line_numbers[content[start:]]
    above = [line for line in lines[: content[start]] if line.strip(' \t,;|"')]
    sample = rows[:: max(len(rows) // _SAMPLE, 1)]
    if all(_ONE_CELL.fullmatch(row) for row in sample):
        rows, above, sample = ([line.strip('",;') for line in part] for part in (rows, above, sample))
    separator = _separator(sample, above[-1] if above else "", path, one_column)
    return _table(rows, numbers, above, separator, path)


def _table(rows: list[str], numbers: np.ndarray, above: list[str], separator: str | None, path: str) -> TextTable:
    values, faults, filled = _values(rows, numbers, separator, path)
    preamble = [_uncommented(line) for line in above]
    headers = [names for line in preamble[:-4:-1] if (names := _names(line, separator, filled))]
    cells = _split(preamble[-1], separator) if preamble else []
    headed = len(filled) in (1, len(cells))
    empty = tuple(cell for cell, kept in zip_longest(cells, filled) if headed and cell and not kept)
    return TextTable(path, values, numbers, [line.strip(" \t,;") for line in preamble], headers, faults, empty=empty)


def _rows_of_quantities(lines: list[str], content: list[int], one_column: bool) -> list[int]:
    """The lines of a table that is far wider than long and has no name above each column; or else none."""
    if len(content) > MOST_ACROSS:
        return []
    words = {i: _WORD.findall(_REMARK.sub("", line[:MAX_LINE_LENGTH])) for i, line in enumerate(lines[:_SAMPLE])}
    counts = {i: sum(bool(_NUMERIC.match(word)) for word in line) for i, line in words.items()}
    rows = [i for i in content if 2 * counts.get(i, 0) > len(words.get(i, ())) + 1]
    if len(rows) < 2 - one_column or content[-1] >= _SAMPLE:
        return []
    rows = content[content.index(rows[0]) :]
    width = counts[rows[0]] // (2 if _has_decimal_commas(lines[rows[0]]) else 1)
    headed = any(len(words[i]) >= width for i in range(max(rows[0] - 3, 0), rows[0]))
    named = not any(_NUMERIC.match(words[i][0]) for i in rows if words[i])
    return rows if width >= max(LEAST_ACROSS, 2 * len(rows)) and (named or width > 100 or not headed) else []


def _has_decimal_commas(line: str) -> bool:
    sample = line[:MAX_LINE_LENGTH]
    return "." not in sample and bool(re.search(r'\d,\d[\deE+-]*[\s;|"]+[-+\d,]', sample))


def _transposed(lines: list[str], across: list[int], numbers: list[int], path: str) -> TextTable:
    rows = [_REMARK.sub("", lines[i]) if "#" in lines[i] else lines[i] for i in across]
    if all(_ONE_CELL.fullmatch(row[:200] + row[200:][-50:]) for row in rows):
        rows = [row.strip('",;') for row in rows]
    separator = _separator([row[len(row) // 4 :][:1000].replace('"', "") for row in rows], ",", path, False)
    if separator is None and all('","' in row for row in rows):
        separator = ","
    for row in rows:
        if len(row.split(separator, MAX_LINES + 1)) > MAX_LINES + 1:
            raise JaxstochError(f"{path} is over the limit of {MAX_LINES:,} numbers to a quantity. Keep fewer.")
    names, columns = from_rows_of_quantities([_split(row, separator) for row in rows], numbers, _NUMERIC.match, path)
    above = [line[:MAX_LINE_LENGTH] for line in lines[: across[0]] if line.strip(' \t,;|"')]
    above += [";".join(names)] * bool(names)
    return replace(_table(columns, np.full(len(columns), numbers[0]), above, ";", path), across=tuple(numbers))


def _first_row(lines: list[str]) -> int | None:
    words = [_WORD.findall(_REMARK.sub("", line)) for line in lines]
    shares = [sum(bool(_NUMERIC.match(word)) for word in line) / max(len(line), 1) for line in words]
    if max(shares, default=0) < 0.5:
        return None
    # A title may hold a number, as "Table 1" does; a line that is mostly numbers is a row.
    start = next(i for i, share in enumerate(shares) if share > 0.5 or share == max(shares))
    # A half-numeric line next to the rows is a damaged row. Taking it for a title would drop it silently.
    while start and shares[start - 1] >= (0.5 if len(words[start - 1]) != len(words[start]) else 0.01):
        start -= 1
    return start


def _separator(sample: list[str], header: str, path: str, one_column: bool) -> str | None:
    """The character between cells, or None for spaces."""

    def usual(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, row.strip())) for row in sample) > len(sample)

    for separator in ";|":
        if usual(re.escape(separator)):
            return separator
    if usual(r'"\s*,|,\s*"|,\s|\s,|,$|^,') or (usual(",") and usual(r"\.") and not usual(r"\s")):
        return ","
    if usual("\t") and not usual(r"\d +[-+.\d]"):
        # Tabs also line columns up. Two in a row mark an empty cell only if the count never varies.
        return "\t" if len({row.count("\t") for row in sample}) == 1 else None
    if usual(r'\s|"') or not usual(","):
        return "," if usual(r"[^\d],|,[^\d]") else None
    if all(_DECIMAL_COMMA.fullmatch(row.strip()) for row in sample) and "," not in header:
        if one_column:
            return None
        raise JaxstochError(
            f"{path} is ambiguous: {sample[0].strip()!r} is either one number with a decimal comma or two "
            "numbers. Write decimal points, or add a header line that names the columns."
        )
    return ","


def _split(line: str, separator: str | None) -> list[str]:
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    line = line if separator else line.strip().replace("\t", " ")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))]


def _values(
    rows: list[str], numbers: np.ndarray, separator: str | None, path: str
) -> tuple[np.ndarray, dict[int, str], list[bool]]:
    """The numbers, each column's first bad cell, and which of the file's columns are not empty."""
    try:
        plain = [row.replace("*^", "e") for row in rows] if "*^" in rows[0] + rows[-1] else rows
        values = np.loadtxt(plain, delimiter=separator, comments=None, quotechar='"', ndmin=2)
        if len(values) == len(rows):  # an open quote would swallow lines
            return values, {}, [True] * values.shape[1]
    except ValueError:
        pass
    width = len(_split(rows[0], separator))
    flat, filled = array("d"), [False] * width
    faults: dict[int, str] = {}
    marks: dict[bool, tuple[int, str]] = {}
    for number, row in zip(numbers.tolist(), rows, strict=True):
        cells = _split(row, separator)
        if any(cells[width:]) or any(filled[len(cells) :]):
            raise JaxstochError(
                f"{path}, line {number}: {row.strip()[:60]!r} has {len(cells)} cell(s), but line "
                f"{numbers[0]} has {width}. Correct the wrong one, or start it with # to leave it out."
            )
        for index, cell in enumerate(cells[:width] + [""] * (width - len(cells))):
            flat.append(value := _number(cell))
            filled[index] |= bool(cell)
            if value - value != 0:
                faults.setdefault(index, cell)
            elif "," in cell or "." in cell:
                marks.setdefault("," in cell, (number, cell))
    if len(marks) == 2:
        raise JaxstochError(
            f"{path} is ambiguous: line {marks[True][0]} has {marks[True][1]!r} and line {marks[False][0]} "
            f"has {marks[False][1]!r}, so one mark may group thousands. Write decimal points only."
        )
    kept = [index for index in range(width) if filled[index]]
    faults = {kept.index(index): cell for index, cell in faults.items() if filled[index]}
    return np.frombuffer(flat).reshape(-1, width)[:, kept], faults, filled


def _number(cell: str) -> float:
    """Also 1,5 and 1.5D-3; 1.5-100, as Fortran shortens it; and Mathematica's 1.5`*^-3 and 3/2."""
    if match := _NUMBER.fullmatch(cell.replace(",", ".")):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    match = _FRACTION.fullmatch(cell)
    return int(match[1]) / int(match[2]) if match and int(match[2]) else np.nan


def _uncommented(line: str) -> str:
    line = line.strip(" ")
    if line.startswith('"#') and line.rstrip(",;\t").endswith('"') and line.count('"') == 2:
        line = line.replace('"', "")
    return re.sub(r'^("?)(?:[#%!]+|//) *', r"\1", line)


def _names(line: str, separator: str | None, filled: list[bool]) -> list[str] | None:
    """The line's cells, if it has one for each column. A unit in brackets stays with its name."""
    line = re.sub(r"(?i)^\s*columns?\s*:", "", line)
    line = _BRACKETS.sub(lambda match: re.sub(r"[\s,;]", "", match[1]), line) if line[:1] not in "[(" else line
    for cells in (_split(line, mark) for mark in (separator, None, ",", ";", "\t")):
        names = [cell for cell in cells if cell]
        if len(cells) == len(filled) and sum(filled) > 1:
            return [cell for cell, kept in zip(cells, filled, strict=True) if kept]
        if len(names) == sum(filled):
            return names
    return None
