"""Tables that are not a row to a line: nested lists, and a row for each quantity."""

import re
from collections.abc import Callable
from itertools import compress, zip_longest
from typing import NamedTuple

from ...base.errors import JaxstochError

LEAST_ACROSS = 12  # numbers in a row before it can be taken for a quantity
MOST_ACROSS = 64  # lines of such a table

_REMARK = re.compile(r"\(\*(?:(?!\(\*).){0,2000}?\*\)", re.DOTALL)
_ASSIGNMENT = r"^[ \t]*(?:\w+[ \t]*=\s*)?(?:(?:np\.)?array\()?"
_OPENING = re.compile(_ASSIGNMENT + r"""(?=[{\[(](?:\s*[{\[(]){0,60}\s*(?:[-+.\d"']|np\.float))""", re.MULTILINE)
_ROWS = {
    "{": re.compile(r"\{([^{}]*+)\}"),
    "[": re.compile(r'\[((?:[^][()"]++|"[^"\n]*+")*+)\]|\(([^][()]*+)\)'),
}
_BETWEEN = re.compile(r"[^][{}()\s,;]")
_BREAK = re.compile(r"\\\n[ \t]*|(?<=/)\s+")  # Mathematica wraps long numbers and fractions
_NUMPY_SCALAR = re.compile(r"np\.float(?:32|64)\(([^()]*)\)")


class Rows(NamedTuple):
    """Lines of cells between semicolons, and the line of the file that each stands for."""

    lines: list[str]
    numbers: list[int]


def from_nested_lists(text: str, path: str, most: int, is_comment: Callable[[str], object]) -> Rows | None:
    """The rows of {{1, 2}, {3, 4}}, as Mathematica writes it, or of Python's, NumPy's or JSON's [[1, 2], [3, 4]]."""
    if "(*" in text[:20_000]:
        text = _REMARK.sub(lambda match: "\n" * match[0].count("\n"), text)
    if not (opening := _OPENING.search(text[:20_000])):
        return None
    above, body = text[: opening.end()].split("\n")[:-1], text[opening.end() :].rstrip(" \t\n;,")
    nested = re.match(r"[{\[]\s*[{\[(]", body)
    if not nested and (body[-1] not in "}])" or is_comment(body[body.rfind("\n") + 1 :].lstrip())):
        return None  # a title or a row of units, as "(1) (2)"
    if "np.float" in body:
        body = _NUMPY_SCALAR.sub(r"\1", body)
    if body[-1] not in "}])" or body.count("{") != body.count("}") or body.count("[") != body.count("]"):
        raise JaxstochError(f"{path} has a list that is not closed, or text after it. Export the table again, alone.")
    if re.match(r"(?:[{\[(]\s*){3}", body):
        raise JaxstochError(f"{path} has lists nested more than 2 deep. Export one table, as a list of rows.")
    if body.count(body[0] if not nested else nested[0][-1]) > most:
        raise JaxstochError(f"{path} is over the limit of {most:,} rows. Keep fewer.")
    rows, line, end = Rows(above, list(range(1, len(above) + 1))), len(above) + 1, 0
    for match in (*_ROWS["{" if body[0] == "{" else "["].finditer(body), None):
        start = len(body) if match is None else match.start()
        if stray := _BETWEEN.search(body, end, start):
            line += body.count("\n", end, stray.start())
            shown = body[stray.start() : stray.start() + 20].split("\n")[0]
            raise JaxstochError(f"{path}, line {line}: {shown!r} stands between the rows. Export the whole table.")
        if match is not None:
            line += body.count("\n", end, start)
            row = match[match.lastindex or 1]
            cells = " ".join(_BREAK.sub("", row).split()) if "\n" in row else row.strip()
            cells = re.sub(r"(^|, ?)'(.*?)'(?=,|$)", r'\1"\2"', cells) if cells[:1] == "'" else cells
            rows.lines.append(cells.replace(",", ";") if "," in cells else ";".join(cells.split()))
            rows.numbers.append(line)
            line, end = line + row.count("\n"), match.end()
    return rows


def from_rows_of_quantities(
    series: list[list[str]], numbers: list[int], is_number: Callable[[str], object], path: str
) -> tuple[list[str], list[str]]:
    """The names, if the rows start with them, and a line of cells between semicolons for each column."""
    names = []
    if not all(map(all, series)):  # a spreadsheet's empty columns
        filled = [any(column) for column in zip_longest(*series)]
        series = [list(compress(cells, filled)) for cells in series]
    # A name may be several words, as "phi [Mpl]". But a row that starts with a bad cell is not a named one.
    named = not any(cells and is_number(cells[0]) for cells in series)
    for cells in series if named else ():
        first = next((i for i, cell in enumerate(cells[:4]) if is_number(cell)), 1)
        names.append(" ".join(cells[:first]))
        del cells[:first]
    for cells, number in zip(series, numbers, strict=True):
        if not cells:
            raise JaxstochError(f"{path}, line {number}: its numbers cannot be told apart. Use one separator.")
        if len(cells) != len(series[0]):
            raise JaxstochError(
                f"{path} has a row for each quantity, but line {number} has {len(cells)} cell(s) and line "
                f"{numbers[0]} has {len(series[0])}. Give each the same number."
            )
    return names, [";".join(column) for column in zip(*series, strict=True)]
