"""Tables that are not a row to a line: nested lists, and a line for each quantity."""

import re
from collections.abc import Callable
from itertools import compress, zip_longest
from typing import NamedTuple

import numpy as np

from ...base.errors import JaxstochError

NUMERIC = re.compile(r"[-+]?(?:[.,]?\d|(?:nan|inf|infinity)$)", re.IGNORECASE)  # a word that starts as a number does

_HEAD = 20_000  # characters in which a list must open
_LONGEST_NAME = 3  # words, as in "phi [Mpl]"
_MATHEMATICA_COMMENT = re.compile(r"\(\*(?:(?!\(\*).){0,2000}?\*\)", re.DOTALL)
# What may stand before a list of numbers or texts on its line, as "data = np.array(" does.
_BEFORE_LIST = re.compile(
    r"^[ \t]*(?:\w+[ \t]*=\s*)?(?:(?:np\.)?array\()?" r"""(?=[{\[(](?:\s*[{\[(]){0,60}\s*(?:[-+.\d"']|np\.float))""",
    re.MULTILINE,
)
_ROW_IN_BRACES = re.compile(r"\{([^{}]*+)\}")
_ROW_IN_BRACKETS = re.compile(r'\[((?:[^][()"]++|"[^"\n]*+")*+)\]|\(([^][()]*+)\)')
_NOT_PUNCTUATION = re.compile(r"[^][{}()\s,;]")
_WRAP = re.compile(r"\\\n[ \t]*|(?<=/)\s+")  # Mathematica wraps long numbers and fractions
_NUMPY_SCALAR = re.compile(r"np\.float(?:32|64)\(([^()]*)\)")


class Lines(NamedTuple):
    """Lines of text, and the number of the file's line that each stands for, counted from 1."""

    texts: list[str]
    numbers: np.ndarray


def from_nested_lists(text: str, path: str, max_rows: int, is_comment: Callable[[str], object]) -> Lines | None:
    """The lines above a list, and then its rows as cells between semicolons. None if the text holds no list.

    It reads {{1, 2}, {3, 4}}, as Mathematica writes it, and Python's, NumPy's or JSON's [[1, 2], [3, 4]].
    """
    if "(*" in text[:_HEAD]:
        text = _MATHEMATICA_COMMENT.sub(lambda match: "\n" * match[0].count("\n"), text)
    before = _BEFORE_LIST.search(text[:_HEAD])
    if not before:
        return None
    above = text[: before.end()].split("\n")[:-1]
    body = text[before.end() :].rstrip(" \t\n;,")
    nested = re.match(r"[{\[]\s*[{\[(]", body)
    last_line = body.rpartition("\n")[2].lstrip()
    if not nested and (body[-1] not in "}])" or is_comment(last_line)):
        return None  # a title or a row of units, as "(1) (2)"
    if "np.float" in body:
        body = _NUMPY_SCALAR.sub(r"\1", body)
    if body[-1] not in "}])" or body.count("{") != body.count("}") or body.count("[") != body.count("]"):
        raise JaxstochError(f"{path} has a list that is not closed, or text after it. Export the table again, alone.")
    if re.match(r"(?:[{\[(]\s*){3}", body):
        raise JaxstochError(f"{path} has lists nested more than 2 deep. Export one table, as a list of rows.")
    row_bracket = nested[0][-1] if nested else body[0]
    if body.count(row_bracket) > max_rows:
        raise JaxstochError(f"{path} is over the limit of {max_rows:,} rows. Keep fewer.")
    rows, numbers = _innermost_lists(body, len(above) + 1, path)
    return Lines(above + rows, np.array([*range(1, len(above) + 1), *numbers]))


def _innermost_lists(body: str, first_line: int, path: str) -> tuple[list[str], list[int]]:
    """Each as cells between semicolons, and the line on which each starts. Only punctuation may stand between them."""

    def refuse_text(start: int, stop: int) -> None:
        if stray := _NOT_PUNCTUATION.search(body, start, stop):
            its_line = first_line + body.count("\n", 0, stray.start())
            shown = body[stray.start() : stray.start() + 20].split("\n")[0]
            raise JaxstochError(f"{path}, line {its_line}: {shown!r} stands between the rows. Export the whole table.")

    rows, numbers = [], []
    line = first_line
    last_end = 0
    for match in (_ROW_IN_BRACES if body[0] == "{" else _ROW_IN_BRACKETS).finditer(body):
        refuse_text(last_end, match.start())
        line += body.count("\n", last_end, match.start())
        rows.append(_with_semicolons(match[0][1:-1]))
        numbers.append(line)
        line += match[0].count("\n")
        last_end = match.end()
    refuse_text(last_end, len(body))
    return rows, numbers


def _with_semicolons(items: str) -> str:
    """What stands inside a list's brackets, as one line of cells between semicolons."""
    if "\n" in items:
        items = " ".join(_WRAP.sub("", items).split())
    items = items.strip()
    if items.startswith("'"):  # Python's quotes around names
        items = re.sub(r"(^|, ?)'(.*?)'(?=,|$)", r'\1"\2"', items)
    return items.replace(",", ";") if "," in items else ";".join(items.split())


def from_rows_of_quantities(series: list[list[str]], numbers: list[int], path: str) -> tuple[list[str], list[str]]:
    """Transpose a table that has a line for each quantity.

    `series` holds the cells of each line, and `numbers` its place in the file. Gives the quantities' names, if the
    lines start with them, and the new rows, as cells between semicolons.
    """
    if any("" in cells for cells in series):  # drop a spreadsheet's empty columns
        filled = [any(column) for column in zip_longest(*series)]
        series = [list(compress(cells, filled)) for cells in series]
    names = []
    # If only some lines start with text, those start with a bad cell, and not with a name.
    if not any(cells and NUMERIC.match(cells[0]) for cells in series):
        for cells in series:
            first_number = next((i for i, cell in enumerate(cells[: _LONGEST_NAME + 1]) if NUMERIC.match(cell)), 1)
            names.append(" ".join(cells[:first_number]))
            del cells[:first_number]
    for cells, number in zip(series, numbers, strict=True):
        if not cells:
            raise JaxstochError(f"{path}, line {number}: its numbers cannot be told apart. Use one separator.")
        if len(cells) != len(series[0]):
            raise JaxstochError(
                f"{path} has a row for each quantity, but line {number} has {len(cells)} cell(s) and line "
                f"{numbers[0]} has {len(series[0])}. Give each the same number."
            )
    return names, [";".join(row) for row in zip(*series, strict=True)]
