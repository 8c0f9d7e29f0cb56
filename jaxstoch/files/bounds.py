"""One file of an observational limit: f_PBH against mass, or P_R against k."""

import re
from pathlib import Path

import numpy as np

from ..base.constants import SOLAR_MASS_GRAMS
from ..base.errors import JaxstochError
from ..constraints.limits import ESTABLISHED, F_PBH, Bound
from .bound_kinds import from_mergers, identify, readme_marks
from .parsing.text import PathLike, TextTable, read_table
from .parsing.units import stated_unit

NO_LIMIT = 1e10  # how the files mark a mass that they do not constrain
_HEAVIEST = 1e12  # M☉: above every known black hole, so a larger number without a unit is probably in grams
_UNIVERSE = 1e24  # M☉: above all that is inside the horizon
_SOLAR = "solar masses"
_M_SUB = r"m[_ ${}\\]{0,5}(?:(?:math)?rm[ {]?)?"
_UNITS = {  # how each is written, and its grams
    _SOLAR: (rf"{_M_SUB}(?:sun|sol(?:ar)?|odot|uns?|o|☉|⊙)|sol(?:ar)?[ _]?mass(?:es)?|solar", SOLAR_MASS_GRAMS),
    "grams": (r"g|gr|gm|gram(?:me)?s?", 1.0),
    "kilograms": (r"kg|kilogram(?:me)?s?", 1e3),
    "Earth masses": (rf"{_M_SUB}(?:earth|oplus|⊕)|earth[ _]?mass(?:es)?", 5.9722e27),
}
_MASS = r"(?:pbh[ _]?)?(?:mass(?:es)?|mpbh|mbh|m)(?:_?\{?(?:\\rm )?p?bh\}?)?"
_ABSCISSA = re.compile(rf"(?:{_MASS}|k|wavenumber)(?![a-z])", re.I)
_ORDINATE = re.compile(r"f(?![a-z])|fpbh|frac|limit|p(?![a-z])|power", re.I)
_STATED = re.compile(rf"(?<![a-z]){_MASS}\$? ?(?:\[([^][]{{1,24}})\]|/ ?(\S+))", re.I)
_ODD_UNIT = re.compile(r"\(?(?:10|1e)\S*\d.*|[GTM]eV|m_?\{?(?:pl?|j|jup\w*)\}?|t|tons?", re.I)
_SCALED = re.compile(r"\bin (?:units of )?((?:10\^|10\*\*|1e)[{}+\d-]+ ?(?:k?g|grams?|m_?sun))\b(?! ?[-–<]| to)", re.I)
_NOT_PLAIN = re.compile(r"(?<![a-z])(?:log|lg|ln)(?:_?10)?[ _({\[]*(?:m|mass|mpbh|f|fpbh|k|p)(?![a-z])", re.I)


def read_bound(path: PathLike, *, column: int | None = None) -> Bound:
    """Read one observational limit: on f_PBH against mass, or on P_R against k.

    Masses are in M☉ and k in 1/Mpc, unless the header gives another unit. A limit of 1e10 or more means no limit.
    docs/limits.md has the rules.

    Args:
        path: A table with the mass or k, then the limit, in at least two rows.
        column: Which column holds the limit, counted from 1, in a file with several. By default the first limit, or the
            one that PBHbounds plots.

    Returns:
        A `Bound`, with masses in M☉ or k in 1/Mpc. What was assumed is in its `notes`.

    Raises:
        JaxstochError: If the path is a folder or cannot be read as a table; a value is not positive; the columns are
            logarithms or a limit on β; the unit is unknown or ambiguous; or `column` is not that of a limit.
    """
    if isinstance(path, str | Path) and Path(path).expanduser().is_dir():
        raise JaxstochError(f"{path} is a folder. Read it with `read_bounds`.")
    table = read_table(path)
    return bound_of(table, readme_marks(Path(path).expanduser().parent), column)


def bound_of(table: TextTable, marks: dict[str, str], column: int | None = None) -> Bound:
    """The limit in a table, given the marks of the README beside it."""
    path, (rows, width) = Path(table.path), table.values.shape
    if width < 2 or rows < 2:
        table.refuse_empty(lambda name: rows > 1 and (_ORDINATE.match(name) or _ABSCISSA.match(name)))
        raise JaxstochError(
            f"{path} has {rows} row(s) of {width} column(s). A bound needs at least two rows, "
            "each with a mass in solar masses and a limit on f_PBH."
        )
    names = table.headers[0] if table.headers else [""] * width
    # A header can put the mass elsewhere: after an index, or after the limit.
    masses = [i for i, name in enumerate(names) if _ABSCISSA.match(name)]
    limits = [i for i, name in enumerate(names) if _ORDINATE.match(name)]
    first, second = (masses[0], limits[0]) if masses and limits else (0, 1)
    header = [line for line in table.preamble if any(c.isalnum() for c in line)]
    credit = " ".join(" ".join(header).split())
    known, notes = identify(path, header, float(table.values[:, second].max()), marks)
    if column is not None:
        if not isinstance(column, int) or not 1 <= column <= width or column == first + 1:
            raise JaxstochError(f"{path} has {width} columns, with the mass in column {first + 1}; got {column=}.")
        second = column - 1
    elif known.column and known.column <= width:
        second = known.column - 1
        notes += (f"{path.stem} has {width} columns; column {known.column} is used, as in PBHbounds' own plots.",)
    elif width > 2:
        notes += (f"{path.stem} has {width} columns; the first limit, in column {second + 1}, is used.",)
    x, limit = table.column(first), table.values[:, second]
    if np.isnan(limit).any():  # inf is taken as no limit
        table.column(second)
    if len(bad := np.flatnonzero((x <= 0) | (limit <= 0))):
        raise JaxstochError(
            f"{path}, line {table.lines[bad[0]]}: the mass and the limit must be positive. "
            "Give the values, not their logarithms, and 1e10 for no limit."
        )
    if match := _NOT_PLAIN.search(header[-1] if header else ""):
        raise JaxstochError(f"{path} has a column of {match[0]!r}. Give the values, not their logarithms.")
    if masses and re.match(r"\W*(?:beta|β|omega|Ω)|.*(?:[\[(]%|percent)", names[second], re.I):
        raise JaxstochError(f"{path} gives a limit on {names[second]!r}. Convert it to {known.quantity}.")
    if known.quantity == F_PBH:
        unit = _mass_unit(path, names[first], credit, x)
        if unit != _SOLAR:
            x, notes = x * _UNITS[unit][1] / SOLAR_MASS_GRAMS, (*notes, f"Its masses were converted from {unit}.")
    else:
        name = re.match(r"(?i)(k|wavenumber|f(?:req(?:uency)?)?)(?![a-z])(.*)", names[first])
        column_of = name and ("f" if name[1][0] in "fF" else "k")
        stated = stated_unit(table, name[2] if name else "", [row[first] for row in table.headers], column_of, x)
        if stated and stated.size != 1:
            x, notes = x * stated.size, (*notes, stated.note)
    if known.kind == ESTABLISHED and rows > 3 and (x[0], limit[0]) == (x[-1], limit[-1]):
        notes += ('Its closed curve is taken as excluded. If it is favoured, add the line "# kind: favoured region".',)
    rough = known.quantity == F_PBH and from_mergers(path.stem, credit)
    limit = np.where(limit < NO_LIMIT, limit, np.inf)
    return Bound(path.stem, credit, x, limit, notes, known.kind, known.quantity, known.lower, rough)


def _units_in(text: str, before: str, after: str = r"(?![\w/^])") -> list[str]:
    return [unit for unit, (how, _) in _UNITS.items() if re.search(rf"(?:{before})(?:{how}){after}", text, re.I)]


def _mass_unit(path: Path, name: str, header: str, mass: np.ndarray) -> str:
    """The unit in the column's name, else the one that the header states, else solar masses."""
    name = name if _ABSCISSA.match(name) else f"[{name}]" * bool(_units_in(name, r"^[\[(]?", r"[\])]?$"))
    stated = [(match[1] or match[2]).strip(" ,;.$") for match in _STATED.finditer(header)]
    odd = [unit for unit in stated + re.findall(r"\(([^()]*)\)", name) if _ODD_UNIT.fullmatch(unit)]
    named = _units_in(name, r"[\[(/_]\$?(?:in[ _]?)?")
    if odd := odd + _SCALED.findall(header) + re.findall(r"\[(.+)\]", "" if named else name):
        raise JaxstochError(f"{path} gives the mass in {odd[0]!r}. Convert it to solar masses, grams or kilograms.")
    prose = re.sub(r"\bG\.", "", header)  # an author's initial
    units = (
        named
        or _units_in(prose, rf"(?<![a-z]){_MASS}\$?(?: ?[\[(/:,] ?\$?|_)(?:in )?")
        or _units_in(prose, r"\b(?:in|units? of|units?:|units? =|to) \$?")
        or _units_in(prose, r"(?<![\d}] )\b(?=\w*grams|kg)")
    )
    heaviest = float(mass.max())
    if not units:
        if heaviest > _HEAVIEST:
            raise JaxstochError(
                f"{path} gives no unit, and {heaviest:.3g} solar masses is no black hole. Add a header line: "
                '"# M [g]  f_PBH", with g, kg or Msun; or "# k [1/Mpc]  P_R" for a limit on the spectrum.'
            )
        return _SOLAR
    # "Converted from grams to solar masses" names two units; the numbers often fit only one.
    possible = [unit for unit in units if 1 < heaviest * _UNITS[unit][1] < _UNIVERSE * SOLAR_MASS_GRAMS]
    if len(possible) != 1:
        raise JaxstochError(
            f"{path} speaks of {' and '.join(units)}, and its masses reach {heaviest:.3g}. "
            'Give their unit on the line above the rows, as in "# M [g]  f_PBH", with g, kg or Msun.'
        )
    return possible[0]
