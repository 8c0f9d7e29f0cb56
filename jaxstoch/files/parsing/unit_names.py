"""The units that k may have, and the ways in which people write them."""

import math
import numbers
import re
from typing import NamedTuple

from ...base.constants import HERTZ_MPC, LITTLE_H, PER_SECOND_MPC, PLANCK_WAVENUMBER
from ...base.errors import JaxstochError

REMEDY = (
    'Say which with unit="1/Mpc", "h/Mpc", "1/s", "Hz" or "planck", or with the number of 1/Mpc in one unit '
    "(--unit on the command line)."
)


class Unit(NamedTuple):
    """So many 1/Mpc, or NaN if that is not known; its name; and what its size rests on, as the end of a sentence."""

    size: float
    name: str
    basis: str = ""

    @property
    def has_size(self) -> bool:
        """Whether k can be converted from it."""
        return self.size > 0

    @property
    def note(self) -> str:
        """What the conversion assumes."""
        return f"k is converted from {self.name} to 1/Mpc{self.basis}."


PER_MPC = Unit(1.0, "1/Mpc")
H_PER_MPC = Unit(LITTLE_H, "h/Mpc", f", assuming h = {LITTLE_H}")
PER_SECOND = Unit(1 / PER_SECOND_MPC, "1/s", f", as ck with no factor 2π: 1/Mpc is {PER_SECOND_MPC:g}/s")
HERTZ = Unit(1 / HERTZ_MPC, "Hz", f", as the frequency today: f = {HERTZ_MPC:g} Hz · k Mpc")
PLANCK = Unit(
    PLANCK_WAVENUMBER,
    "Planck units",
    f", assuming that they are reduced ones and that a = 1 today, so that one is {PLANCK_WAVENUMBER:.4g}/Mpc. "
    "Many solvers set a = 1 at another time",
)

TEX_MARKUP = re.compile(r"\\(?:math(?:rm|sf)|rm|text|left|right)|\\[,;! ]|\\cdot|[$\\{}~`]")
_TYPESET = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹–µμ×·", "-0123456789-uu**")
_ABBREVIATIONS = {
    **{"cmpc": "mpc", "mega": "m", "kilo": "k", "giga": "g", "milli": "m", "micro": "u", "nano": "n"},
    **{"parsecs": "pc", "parsec": "pc", "hertz": "hz"},
}
_MEGA = "\0"  # stands for the M of MHz in lower-case text, where it would become the m of mHz

# From here on, units are matched as `_compact` writes them. Each prefix has its usual spelling, and its factor.
_PER_PARSEC_PREFIXES = {"": ("", 1e6), "k": ("k", 1e3), "m": ("M", 1.0), "g": ("g", 1e-3)}
_HERTZ_PREFIXES = {
    **{"n": ("n", 1e-9), "u": ("u", 1e-6), "m": ("m", 1e-3), "": ("", 1.0)},
    **{"k": ("k", 1e3), _MEGA: ("M", 1e6), "g": ("G", 1e9)},
}


def _inverse(unit: str) -> str:
    """The pattern of one over a unit: 1/u, per u, inverse u, u^-1 and so on."""
    return rf"(?:(?:1?/|per|inv(?:erse)?\.?){unit}|{unit}(?:(?:\^|\*\*)?-1|inv))"


_PER_PARSEC = re.compile(
    rf"(?:h[*.]?|/h)?(?:{_inverse('[kmg]?pc')}|mpc)(?:\*?h)?"  # 1/Mpc, h/Mpc, Mpc^-1 h; the Mpc of "k_Mpc"
    r"|(?:1/)?(?:mpc/h|h\^?-1mpc)(?:\^?-1)?"  # 1/(Mpc/h), (h^-1 Mpc)^-1
    r"|h"  # of "k_h"
)
_PER_SECOND = re.compile(rf"(?:rad)?{_inverse('s(?:ec(?:onds?)?)?')}")
_PLANCK = re.compile(r"(?:reduced)?(?:planck(?:ian|mass(?:es)?)?|m?pl|mp|mplanck)(?:units?)?(?:=1)?")
# These have no fixed size in 1/Mpc, or none that is worth a guess.
_WITHOUT_SIZE = re.compile(
    rf"[kmgt]?ev|{_inverse('(?:[ck]?m|met(?:er|re)s?|yr|years?)')}|k(?:[*0p]|star|peak|pivot|ref|end|eq|cmb)|a0?h0?|h0"
    r"|(?:code|arbitrary|program|natural|internal|si|hubble|nonreducedplanck|non-reducedplanck)units?|a\.u\.?"
)
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_MULTIPLE = re.compile(  # 2*10^6/Mpc, 10^6/Mpc or 2e6/Mpc
    rf"[/x*]?(?:(?:(?P<mantissa>{_NUMBER})[*x])?10(?:\^|\*\*)(?P<exponent>[-+]?\d\d?)|(?P<number>{_NUMBER}))"
    r"\*?(?P<unit>\D.*|1/.*)"
)


def given_unit(unit: str | float) -> Unit:
    """The unit that a user names, or gives as a number of 1/Mpc."""
    if isinstance(unit, numbers.Real) and not isinstance(unit, bool):
        unit = repr(float(unit))
    if isinstance(unit, str) and len(unit) < 100:
        is_number = re.fullmatch(_NUMBER, unit.strip().lower())
        found = Unit(float(unit), f"units of {float(unit):g}/Mpc") if is_number else unit_named(unit)
        if found and 0 < found.size < math.inf:
            return found
    raise JaxstochError(f"The unit of k cannot be {unit!r}. {REMEDY}")


def unit_named(text: str) -> Unit | None:
    """The unit that the whole text names, as in "[h Mpc^-1]", "_in_mHz" or "10^6/Mpc"."""
    text = TEX_MARKUP.sub("", text)
    if "MHZ" in text:  # in capitals it may be MHz or mHz
        return Unit(math.nan, "MHZ")
    text = _compact(text)
    # After a column's name there may be a sign, as in k/Hz and k·Mpc.
    unit = _simple_unit(text) or _simple_unit(text.removeprefix("/")) or _simple_unit(text.removeprefix("*"))
    if unit:
        return unit
    multiple = _MULTIPLE.fullmatch(text)
    unit = _simple_unit(multiple["unit"]) if multiple else None
    if not (multiple and unit):
        return None
    factor = float(multiple["number"] or multiple["mantissa"] or 1) * 10.0 ** int(multiple["exponent"] or 0)
    return Unit(factor * unit.size, f"units of {factor:g} × {unit.name}", unit.basis)


def _compact(text: str) -> str:
    """The text in lower case and abbreviated, without "in units of", brackets or spaces: "in [h Mpc⁻¹]" is hmpc^-1."""
    text = re.sub(r"([⁻⁰¹²³⁴-⁹]+)", r"^\1", text).translate(_TYPESET)
    text = re.sub(r"(?i)^[\s_\[(]*(?:in(?!v))?[\s_]*(?:units?[\s_]*of)?", "", text)
    text = text.replace("MHz", f"{_MEGA}hz").lower()
    text = re.sub(r"(?<=\d)[\s_]+(?=[\[(]?1 ?/)", "*", text)  # "10^6 1/Mpc" must not become 10^61/Mpc
    text = re.sub(r"[][()<>\s_]|^,|!$", "", text).replace("megahertz", f"{_MEGA}hz")
    for word, short in _ABBREVIATIONS.items():
        text = text.replace(word, short)
    return text


def _simple_unit(text: str) -> Unit | None:
    """The unit that a compact text names, if no number stands before it."""
    if _PER_PARSEC.fullmatch(text):
        unit = H_PER_MPC if "h" in text else PER_MPC
        parsec = re.search(r"([kmg]?)pc", text)
        prefix, factor = _PER_PARSEC_PREFIXES[parsec[1] if parsec else "m"]
        return Unit(unit.size * factor, unit.name.replace("M", prefix), unit.basis)
    if text.endswith("hz") and text.removesuffix("hz") in _HERTZ_PREFIXES:
        prefix, factor = _HERTZ_PREFIXES[text.removesuffix("hz")]
        return Unit(HERTZ.size * factor, f"{prefix}Hz", HERTZ.basis)
    if _PER_SECOND.fullmatch(text):
        return PER_SECOND
    if _PLANCK.fullmatch(text):
        return PLANCK
    return Unit(math.nan, text) if _WITHOUT_SIZE.fullmatch(text) else None
