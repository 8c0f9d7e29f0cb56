"""The unit of k, wherever a file states it: in a column's name, a row of units, a comment or a title."""

import math
import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from ...base.errors import JaxstochError
from ...boundary.reporting import warn
from ...inflation.wavenumbers import LARGEST_K
from .text import TextTable
from .unit_names import H_PER_MPC, HERTZ, PER_MPC, PER_SECOND, PLANCK, REMEDY, TEX_MARKUP, Unit, unit_named

FREQUENCY = r"f|nu|ν|freq(?:uency|uencies|s)?"

_LONGEST_UNIT = 5  # words
_MOST_CHARACTERS = 200_000  # of comments that are read
_WORD = re.compile(r"""[\[(:=]|[^\s\[\]():="']+""")
_NOT_A_FIRST_WORD = re.compile(r"(?i)[\[(]|in\b|units?\b|[a-gi-rt-z/] ")  # of a unit: "k Hz" is not kHz
# The words that a unit can be said of, and those that can stand between the two.
_K = re.compile(r"k|ks|kvalues?|wave-?(?:numbers?|vectors?)|momentum|momenta")
_WHOLE_TABLE = re.compile(r"|all|everything|quantities|spectrum|spectra|table|data|output|x|x-axis|axis|abscissa")
_FILLER = re.compile(
    r"[\[(:=/]|in|is|are|of|the|has|have|with|here|given|measured|expressed|stored|written|units?|values?|comoving|"
    r"columns?|col|first|\d\.?|now|->|-"
)
_K_IS = r"(?i)(?<![\w/(])(?:k|wave-?numbers?) (?:(?:values|is|are|given|measured|expressed) )*"
# k over a scale, which may be the file's own: "k is normalised to the peak", or "P against k/k_peak".
_RELATIVE_K = re.compile(
    _K_IS
    + r"\(?((?:in (?:the )?units? of|normali[sz]ed|rescaled|scaled by|divided by|relative to|multiplied by)\b[^,;\n]*)"
    r"|(?:^|:|\b(?:is|of|against|vs\.?|versus)|\bx ?=) *(k ?/ ?k[\w*]*+)(?! *[)=<>^])",
    re.MULTILINE,
)
# "k in …pc" states a unit, which must then be understood; a range, as in "k in 1 to 10/Mpc", does not.
_STATES_A_UNIT = re.compile(
    _K_IS + r"(?:in |[\[(</])(?![^a-z]*(?:e[-+]?\d+\W*)?(?:to\b|\.\.| - )).*?(?:pc|parsec|hz|hertz|\bk_?[\w*]\b)"
)
_DENIAL_OR_ADVICE = re.compile(r"(?i)\b(?:not|to get|to obtain|to convert|multiply|divide)\b")
_CAMB_H_FLAG = re.compile(r"(?i)\bk_?hunits?\W{1,5}true\b")

# What a unit is said of: k, a frequency, the whole table, a single value as in "k = 1e6/Mpc", or anything else.
_Subject = Literal["k", "f", "table", "value", "other"]


class _Mention(NamedTuple):
    """A unit in a file's text, and what it is said of."""

    subject: _Subject
    unit: Unit


def stated_unit(table: TextTable, suffix: str, cells: list[str], quantity: str | None, k: np.ndarray) -> Unit | None:
    """The unit of a table's k, if the file states one. Refuses one that is unknown or ambiguous.

    The column's header comes first, then what the comments say of k, then what they say of the whole table.

    Args:
        table: The table.
        suffix: What follows k in its column's name.
        cells: The other headers of that column.
        quantity: "k" or "f", if its name says whether it is a wavenumber or a frequency.
        k: Its numbers.
    """
    mentions = list(_mentions(table.comments))
    of_column = _units_of(mentions, quantity) if quantity else _units_of(mentions, "k", "f")
    of_column = [unit for unit in of_column if unit.has_size] or of_column
    in_header = _unit_in_header(suffix, cells)
    if in_header:
        candidates = [in_header, *_contradicting(in_header, of_column, table.headers)]
    else:
        candidates = of_column or _units_by_context(mentions, k, table.path)
    if not candidates:
        return None
    if len(candidates) > 1:
        raise JaxstochError(
            f"{table.path} is ambiguous: k may be in {' or in '.join(unit.name for unit in candidates[:4])}. {REMEDY}"
        )
    unit = candidates[0]
    if not unit.has_size:
        raise JaxstochError(
            f"k in {table.path} has the unit or scale {unit.name[:40]!r}, and is needed in 1/Mpc. {REMEDY}"
        )
    is_frequency = quantity == "f" if quantity else _units_of(mentions, "f") and not _units_of(mentions, "k")
    if is_frequency and unit.basis == PER_SECOND.basis:  # a frequency's 1/s is the hertz, whose k is 2π times larger
        return HERTZ._replace(size=HERTZ.size * unit.size / PER_SECOND.size)
    return unit


def _units_of(mentions: list[_Mention], *subjects: str) -> list[Unit]:
    """The units that are said of these subjects, one of each size. All those without a size count as one."""
    units = (mention.unit for subject in subjects for mention in mentions if mention.subject == subject)
    by_size = {round(math.log(unit.size), 9) if unit.has_size else None: unit for unit in units}
    return list(by_size.values())


def _unit_in_header(suffix: str, cells: list[str]) -> Unit | None:
    """The unit in what follows k in its column's name, even if it is unknown; or else in its other header cells."""
    if suffix:
        return unit_named(suffix) or Unit(math.nan, suffix)
    return next(filter(None, map(unit_named, cells)), None)


def _contradicting(in_header: Unit, in_comments: list[Unit], headers: list[list[str]]) -> list[Unit]:
    """Those units in the comments that are neither the one in k's header nor that of another column."""
    if not in_header.has_size:
        return []
    sizes = [in_header.size, *(mention.unit.size for mention in _mentions([" ".join(row) for row in headers]))]
    return [unit for unit in in_comments if unit.has_size and not any(math.isclose(unit.size, x) for x in sizes)]


def _units_by_context(mentions: list[_Mention], k: np.ndarray, path: str) -> list[Unit]:
    """The units that k may be in, where none is said of its column. With none, it warns of one mentioned in passing."""
    fits_planck_units = k.max() * PLANCK.size < LARGEST_K
    of_table = _units_of(mentions, "table")
    # "In Planck units" is often said of the model alone.
    possible = [unit for unit in of_table if unit != PLANCK or fits_planck_units]
    if possible:
        return possible
    in_passing = [unit for subject in ("other", "k", "f") for unit in _units_of(mentions, subject)]
    if fits_planck_units and PLANCK in in_passing:
        return [PLANCK]
    if H_PER_MPC in in_passing or any(unit.basis == H_PER_MPC.basis for unit in _units_of(mentions, "value")):
        return [H_PER_MPC, PER_MPC] if PER_MPC in in_passing else [H_PER_MPC]
    suspects = [unit for unit in in_passing if unit not in (PLANCK, PER_MPC) and unit.has_size] + of_table
    if suspects:
        name = suspects[0].name
        warn(f"{path} mentions {name}, but does not say that k is in them. k is taken to be in 1/Mpc. {REMEDY}")
    return []


def _mentions(comments: list[str]) -> Iterator[_Mention]:
    """Each unit in the comments. A statement on k's unit that is not understood gives a unit without a size."""
    text = TEX_MARKUP.sub("", "\n".join(comments)[:_MOST_CHARACTERS])
    # Part the k from what follows it in "k_unit" and "k/Mpc".
    text = re.sub(r"(?i)(?<![\w/(])(k|f|wavenumber|frequency)(?:_(?=units?\b)|(?=/(?!k)))", r"\1 ", text)
    for match in _RELATIVE_K.finditer(text):
        scale = match[1] or match[2]
        # If "in units of" and the next few words name a unit, that is found below.
        phrases = (" ".join(scale.split()[: 3 + length]).rstrip(".") for length in range(1, _LONGEST_UNIT + 1))
        if not any(map(unit_named, phrases)):
            yield _Mention("k", Unit(math.nan, scale[:40].strip()))
    if _CAMB_H_FLAG.search(text):
        yield _Mention("k", H_PER_MPC)
    for clause in re.split(r"[\n,;|]|\.(?:\s|$)", text):
        if _DENIAL_OR_ADVICE.search(clause):
            continue
        found = list(_mentions_in_clause(clause))
        yield from found
        if _STATES_A_UNIT.search(clause[:200]) and not any(mention.subject == "k" for mention in found):
            yield _Mention("k", Unit(math.nan, clause.strip()[:40]))


def _mentions_in_clause(clause: str) -> Iterator[_Mention]:
    """Each unit in one clause, but for one that k was converted from, or that is a term of an equation."""
    words = _WORD.findall(clause)
    last_stop = 0
    for start, stop, unit in _unit_phrases(words):
        before = [word.lower() for word in words[last_stop:start]]  # back to the last unit
        last_stop = stop
        previous = before[-1] if before else ""
        following = words[stop] if stop < len(words) else ""
        in_equation = math.isnan(unit.size) and "=" in (previous, following) and "unit" not in clause  # as "k = aH"
        if in_equation or previous == "from":
            continue
        subject = _subject(before, unit)
        if previous == "to" and "converted" in clause.lower():
            subject = "k" if _K.fullmatch(words[0].lower()) else "table"
        if subject in ("k", "f") or _is_surely_a_unit(" ".join(words[start:stop]), unit, before):
            yield _Mention(subject, unit)


def _unit_phrases(words: list[str]) -> Iterator[tuple[int, int, Unit]]:
    """From left to right, each longest run words[start:stop] that names a unit, as (start, stop, unit)."""
    start = 0
    while start < len(words):
        for stop in range(min(start + _LONGEST_UNIT, len(words)), start, -1):
            phrase = " ".join(words[start:stop])
            unit = None if _NOT_A_FIRST_WORD.match(phrase) else unit_named(phrase)
            if unit:
                yield start, stop, unit
                start = stop
                break
        else:
            start += 1


def _subject(before: list[str], unit: Unit) -> _Subject:
    """What a unit is said of, from the words before it."""
    word = next((word for word in reversed(before) if not _FILLER.fullmatch(word)), "")
    subject: _Subject = "other"
    if re.fullmatch(FREQUENCY, word):
        subject = "f"
    elif _K.fullmatch(word):
        subject = "k"
    elif _WHOLE_TABLE.fullmatch(word):
        subject = "table"
    # With a number in it, it may be no unit at all: "k in 1e6/Mpc" gives a unit, and "k = 1e6/Mpc" one wavenumber.
    has_number = unit.name.startswith("units of")
    introduced_as_unit = {"in", "[", "(", "/"} & set(before[-1:]) or {"unit", "units"} & set(before[-4:])
    return "value" if has_number and (subject == "other" or not introduced_as_unit) else subject


def _is_surely_a_unit(phrase: str, unit: Unit, before: list[str]) -> bool:
    """Whether a phrase that is not said of k can only be a unit of known size.

    Alone, "h", "Mpc" and "Planck" are more likely a parameter, a length and a satellite.
    """
    called_a_unit = {"unit", "units"} & set(before[-2:])
    vague = "h" if called_a_unit else r"h|mpc(?:/h)?|h\W*1\W*mpc|planck|m?pl|mp"
    return not math.isnan(unit.size) and not re.fullmatch(rf"(?i)[\W\d]*(?:{vague})\W*", phrase)
