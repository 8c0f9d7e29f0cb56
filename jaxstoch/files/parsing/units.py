"""The unit of k, wherever a file states it: in a column's name, a row of units, a comment or a title."""

import math
import numbers
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...base.constants import HERTZ_MPC, LITTLE_H, PER_SECOND_MPC, PLANCK_WAVENUMBER
from ...base.errors import JaxstochError
from ...boundary.reporting import warn
from ...inflation.wavenumbers import LARGEST_K
from .text import TextTable

REMEDY = (
    'Say which with unit="1/Mpc", "h/Mpc", "1/s", "Hz" or "planck", or with the number of 1/Mpc in one unit '
    "(--unit on the command line)."
)
FREQUENCY = r"f|nu|ν|freq(?:uency|uencies|s)?"

_MARKUP = re.compile(r"\\(?:math(?:rm|sf)|rm|text|left|right)|\\[,;! ]|\\cdot|[$\\{}~`]")
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹–µμ×·", "-0123456789-uu**")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_PARSECS = {"": 1e6, "k": 1e3, "m": 1.0, "g": 1e-3}
_PREFIXES = {"": 1.0, "n": 1e-9, "u": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6, "g": 1e9}


def _inverse(unit: str) -> str:
    return rf"(?:(?:1?/|per|inv(?:erse)?\.?){unit}|{unit}(?:(?:\^|\*\*)?-1|inv))"


_PER_PARSEC = re.compile(
    rf"(h[*.]?|/h)?(?:{_inverse('([kmg]?)pc')}|()mpc)(?:\*?h)?|(?:1/)?(?:mpc/h|h\^?-1mpc)(?:\^?-1)?|h"
)
_SPELLED = {"cmpc": "mpc", "mega": "m", "kilo": "k", "giga": "g", "milli": "m", "micro": "u", "nano": "n"}
_SPELLED |= {"parsecs": "pc", "parsec": "pc", "hertz": "hz"}
_PER_SECOND = re.compile(rf"(?:rad)?{_inverse('s(?:ec(?:onds?)?)?')}")
_PLANCK = re.compile(r"(?:reduced)?(?:planck(?:ian|mass(?:es)?)?|m?pl|mp|mplanck)(?:units?)?(?:=1)?")
# These have no fixed size in 1/Mpc, or none that is worth a guess.
_OTHER = re.compile(
    rf"[kmgt]?ev|{_inverse('(?:[ck]?m|met(?:er|re)s?|yr|years?)')}|k(?:[*0p]|star|peak|pivot|ref|end|eq|cmb)|a0?h0?|h0"
    r"|(?:code|arbitrary|program|natural|internal|si|hubble|nonreducedplanck|non-reducedplanck)units?|a\.u\.?"
)

_WORD = re.compile(r"""[\[(:=]|[^\s\[\]():="']+""")
_K = re.compile(r"k|ks|kvalues?|wave-?(?:numbers?|vectors?)|momentum|momenta")
_ANY = re.compile(r"|all|everything|quantities|spectrum|spectra|table|data|output|x|x-axis|axis|abscissa")
_FILLER = re.compile(
    r"[\[(:=/]|in|is|are|of|the|has|have|with|here|given|measured|expressed|stored|written|units?|values?|comoving|"
    r"columns?|col|first|\d\.?|now|->|-"
)
_OF_K = r"(?i)(?<![\w/(])(?:k|wave-?numbers?) (?:(?:values|is|are|given|measured|expressed) )*"
# k over a scale of the file's own.
_RELATIVE = re.compile(
    _OF_K
    + r"\(?((?:in (?:the )?units? of|normali[sz]ed|rescaled|scaled by|divided by|relative to|multiplied by)\b[^,;\n]*)"
    r"|(?:^|:|\b(?:is|of|against|vs\.?|versus)|\bx ?=) *(k ?/ ?k[\w*]*+)(?! *[)=<>^])",
    re.MULTILINE,
)
# The start of a statement of k's unit, which must then be understood; a range of k is none.
_PROMISED = re.compile(
    _OF_K + r"(?:in |[\[(</])(?![^a-z]*(?:e[-+]?\d+\W*)?(?:to\b|\.\.| - )).*?(?:pc|parsec|hz|hertz|\bk_?[\w*]\b)"
)
_NOT_SAID = re.compile(r"(?i)\b(?:not|to get|to obtain|to convert|multiply|divide)\b")
_H_FLAG = re.compile(r"(?i)\bk_?hunits?\W{1,5}true\b")  # CAMB's
_NOT_A_START = re.compile(r"(?i)[\[(]|in\b|units?\b|[a-gi-rt-z/] ")  # "k Hz" is not kHz
_LONGEST = 5  # words of a unit
_MOST_WORDS = 20_000  # of comments that are read


class Unit(NamedTuple):
    """So many 1/Mpc, or NaN if that is not known; its name; and what its size rests on."""

    size: float
    name: str
    basis: str = ""

    @property
    def note(self) -> str:
        """What the conversion assumes."""
        return f"k is converted from {self.name} to 1/Mpc{self.basis}."


PER_MPC = Unit(1.0, "1/Mpc")
HERTZ = Unit(1 / HERTZ_MPC, "Hz", f", as the frequency today: f = {HERTZ_MPC:g} Hz · k Mpc")
PLANCK = Unit(
    PLANCK_WAVENUMBER,
    "Planck units",
    f", assuming that they are reduced ones and that a = 1 today, so that one is {PLANCK_WAVENUMBER:.4g}/Mpc. "
    "Many solvers set a = 1 at another time",
)
_H_PER_MPC = Unit(LITTLE_H, "h/Mpc", f", assuming h = {LITTLE_H}")
_PER_S = Unit(1 / PER_SECOND_MPC, "1/s", f", as ck with no factor 2π: 1/Mpc is {PER_SECOND_MPC:g}/s")


def given_unit(unit: str | float) -> Unit:
    """The unit that a user names."""
    if isinstance(unit, numbers.Real) and not isinstance(unit, bool):
        unit = repr(float(unit))
    if isinstance(unit, str) and len(unit) < 100:
        if re.fullmatch(_NUMBER, unit.strip().lower()):
            found: Unit | None = Unit(float(unit), f"units of {float(unit):g}/Mpc")
        else:
            found = unit_named(unit)
        if found and 0 < found.size < math.inf:
            return found
    raise JaxstochError(f"The unit of k cannot be {unit!r}. {REMEDY}")


def unit_named(text: str) -> Unit | None:
    """The unit that the whole text names, as in "[h Mpc^-1]", "_in_mHz" or "10^6/Mpc"."""
    text = re.sub(r"([⁻⁰¹²³⁴-⁹]+)", r"^\1", _MARKUP.sub("", text)).translate(_SUPERSCRIPTS)
    text = re.sub(r"(?i)^[\s_\[(]*(?:in(?!v))?[\s_]*(?:units?[\s_]*of)?", "", text).replace("MHz", "\0hz")
    if "MHZ" in text:  # in capitals it may be either
        return Unit(math.nan, "MHZ")
    text = text.lower()
    text = re.sub(r"(?<=\d)[\s_]+(?=[\[(]?1 ?/)", "*", text)
    text = re.sub(r"[][()<>\s_]|^,|!$", "", text).replace("megahertz", "\0hz")
    for word, short in _SPELLED.items():
        text = text.replace(word, short)
    for rest in (text, text.removeprefix("/"), text.removeprefix("*")):  # as in k/Hz and k·Mpc
        if unit := _plain_unit(rest):
            return unit
    scaled = re.fullmatch(rf"[/x*]?(?:(?:({_NUMBER})[*x])?10(?:\^|\*\*)([-+]?\d\d?)|({_NUMBER}))\*?(\D.*|1/.*)", text)
    if scaled and (unit := _plain_unit(scaled[4])):
        factor = float(scaled[3] or scaled[1] or 1) * 10.0 ** int(scaled[2] or 0)
        return Unit(factor * unit.size, f"units of {factor:g} × {unit.name}", unit.basis)
    return None


def _plain_unit(text: str) -> Unit | None:
    if match := _PER_PARSEC.fullmatch(text):
        prefix = next((x for x in match.groups()[1:3] if x is not None), "m")
        unit = _H_PER_MPC if "h" in text else PER_MPC
        return Unit(unit.size * _PARSECS[prefix], unit.name.replace("M", prefix.replace("m", "M")), unit.basis)
    if match := re.fullmatch(r"([numkg\0]?)hz", text):
        prefix = match[1].replace("\0", "M")
        return HERTZ._replace(size=HERTZ.size * _PREFIXES[prefix], name=f"{prefix.replace('g', 'G')}Hz")
    if _PER_SECOND.fullmatch(text):
        return _PER_S
    if _PLANCK.fullmatch(text):
        return PLANCK
    return Unit(math.nan, text) if _OTHER.fullmatch(text) else None


def _statements(comments: list[str]) -> Iterator[tuple[str, Unit]]:
    """Each unit that is mentioned, and what it is said of: "k", "f", "any", a single "value" or something "else"."""
    text = _MARKUP.sub("", "\n".join(comments)[: 10 * _MOST_WORDS])
    text = re.sub(r"(?i)(?<![\w/(])(k|f|wavenumber|frequency)(?:_(?=units?\b)|(?=/(?!k)))", r"\1 ", text)
    for words in (match[1] or match[2] for match in _RELATIVE.finditer(text)):
        if not any(unit_named(" ".join(words.split()[:count]).rstrip(".")) for count in range(4, 4 + _LONGEST)):
            yield "k", Unit(math.nan, words[:40].strip())
    if _H_FLAG.search(text):
        yield "k", _H_PER_MPC
    for clause in re.split(r"[\n,;|]|\.(?:\s|$)", text):
        if not _NOT_SAID.search(clause):
            yield from (found := list(_in_clause(clause)))
            if _PROMISED.search(clause[:200]) and not any(subject == "k" for subject, _ in found):
                yield "k", Unit(math.nan, clause.strip()[:40])


def _in_clause(clause: str) -> Iterator[tuple[str, Unit]]:
    """At each word, the longest phrase that names a unit."""
    words, start, after = _WORD.findall(clause), 0, 0
    while start < len(words):
        for stop in range(min(start + _LONGEST, len(words)), start, -1):
            phrase = " ".join(words[start:stop])
            if not _NOT_A_START.match(phrase) and (unit := unit_named(phrase)):
                subject = _subject(before := [word.lower() for word in words[after:start]], unit)
                if before[-1:] == ["to"] and "converted" in clause.lower():
                    subject = "k" if _K.fullmatch(words[0].lower()) else "any"
                # "k = aH" and "k/aH = 100" are equations, and give no unit.
                equation = (
                    math.isnan(unit.size) and "=" in before[-1:] + words[stop : stop + 1] and "unit" not in clause
                )
                if not (equation or before[-1:] == ["from"]) and (
                    subject in ("k", "f") or _names_a_unit(phrase, unit, before)
                ):
                    yield subject, unit
                start, after = stop - 1, stop
                break
        start += 1


def _names_a_unit(phrase: str, unit: Unit, before: list[str]) -> bool:
    """Alone, "h", "Mpc" and "Planck" are more likely a parameter, a length and a satellite."""
    vague = "h" if {"unit", "units"} & set(before[-2:]) else r"h|mpc(?:/h)?|h\W*1\W*mpc|planck|m?pl|mp"
    return not math.isnan(unit.size) and not re.fullmatch(rf"(?i)[\W\d]*(?:{vague})\W*", phrase)


def _subject(before: list[str], unit: Unit) -> str:
    word = next((word for word in reversed(before) if not _FILLER.fullmatch(word)), "")
    if re.fullmatch(FREQUENCY, word):
        subject = "f"
    else:
        subject = "k" if _K.fullmatch(word) else "any" if _ANY.fullmatch(word) else "else"
    # "k in 1e6/Mpc" gives a unit, and "k = 1e6/Mpc" one wavenumber.
    as_unit = {"in", "[", "(", "/"} & set(before[-1:]) or {"unit", "units"} & set(before[-4:])
    return "value" if unit.name.startswith("units of") and (subject == "else" or not as_unit) else subject


def stated_unit(table: TextTable, named: str, cells: list[str], column: str | None, k: np.ndarray) -> Unit | None:
    """The unit of a table's k, if the file states one. Refuses one that is unknown or ambiguous.

    Args:
        table: The table.
        named: What follows k in its column's name.
        cells: The other headers of that column.
        column: "k" or "f", if its name says which it is.
        k: Its numbers.
    """
    said: dict[str, dict[float, Unit]] = {subject: {} for subject in ("k", "f", "any", "else", "value")}
    for subject, unit in _statements(table.comments):
        said[subject][round(math.log(unit.size), 9) if unit.size > 0 else math.inf] = unit
    own = said[column] if column else said["k"] | said["f"]
    own = {size: unit for size, unit in own.items() if unit.size > 0} or own
    tiny = k.max() * PLANCK.size < LARGEST_K
    if not tiny and (planck := next((size for size, unit in said["any"].items() if unit == PLANCK), None)):
        said["doubtful"] = {planck: said["any"].pop(planck)}  # the model is in Planck units, and k may not be
    in_header = (
        (unit_named(named) or Unit(math.nan, named)) if named else next(filter(None, map(unit_named, cells)), None)
    )
    if in_header:
        beside = [in_header, *(unit for _, unit in _statements([" ".join(row) for row in table.headers]))]
        others = (unit for unit in own.values() if not any(math.isclose(unit.size, each.size) for each in beside))
        candidates = [in_header, *(unit for unit in others if unit.size > 0 and in_header.size > 0)]
    else:
        candidates = list((own or said["any"]).values()) or _hinted(said, tiny, table.path)
    if len(candidates) > 1:
        raise JaxstochError(
            f"{table.path} is ambiguous: k may be in {' or in '.join(unit.name for unit in candidates[:4])}. {REMEDY}"
        )
    if candidates and not candidates[0].size > 0:
        raise JaxstochError(
            f"k in {table.path} has the unit or scale {candidates[0].name[:40]!r}, and is needed in 1/Mpc. {REMEDY}"
        )
    if candidates and candidates[0].basis == _PER_S.basis and (column == "f" or not (column or said["k"] or not own)):
        return HERTZ._replace(size=HERTZ.size * candidates[0].size / _PER_S.size)  # a frequency's 1/s is the hertz
    return candidates[0] if candidates else None


def _hinted(said: dict[str, dict[float, Unit]], tiny: bool, path: str) -> list[Unit]:
    """What k is in, where units are mentioned only in passing. Warns of those that it may be in instead."""
    passing = [*said["else"].values(), *said["k"].values(), *said["f"].values()]
    if tiny and PLANCK in passing:
        return [PLANCK]
    if _H_PER_MPC in passing or any(unit.basis == _H_PER_MPC.basis for unit in said["value"].values()):
        return [_H_PER_MPC, *[PER_MPC] * (PER_MPC in passing)]
    others = [unit for unit in passing if unit not in (PLANCK, PER_MPC) and unit.size > 0]
    for unit in [*others, *said.get("doubtful", {}).values()][:1]:
        warn(f"{path} mentions {unit.name}, but does not say that k is in them. k is taken to be in 1/Mpc. {REMEDY}")
    return []
