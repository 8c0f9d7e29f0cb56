"""What kind of limit a file holds, from its header, its name, and the README of PBHbounds beside it."""

import re
from pathlib import Path
from typing import NamedTuple

from ..base.errors import JaxstochError
from ..constraints.limits import CONDITIONAL, DISCREDITED, ESTABLISHED, F_PBH, FAVOURED, GUIDE, KINDS, P_R, PROJECTION
from .parsing.text import read_text

POWER_FOLDER = "powerspectrum"


class Known(NamedTuple):
    """A file of PBHbounds (github.com/bradkav/PBHbounds, at ae5b701) whose header does not say what it is."""

    name: str
    sources: str  # the arXiv numbers in its header
    kind: str = ESTABLISHED
    quantity: str = F_PBH
    lower: bool = False
    column: int | None = None  # the one that the collection's own plots take
    by_source: bool = True  # whether the sources alone identify it


_KNOWN = (
    Known("FL", "1204.2056", DISCREDITED),
    Known("NS", "1301.4984", DISCREDITED),
    Known("WD", "1505.04444", DISCREDITED),
    Known("FL-small", "1807.11495", PROJECTION),
    Known("GRB-parallax", "1908.00078", PROJECTION),
    Known("GW-Lensing", "1712.01396", PROJECTION),
    Known("PBH-EMRIs", "1910.07397", PROJECTION),
    Known("LIGO-HMR", "2202.11024", CONDITIONAL, by_source=False),
    Known("OGLE-hint", "1901.07120", FAVOURED, by_source=False),
    Known("Xrayevap", "2404.17119", column=5),
    Known("planck", "1807.06211", quantity=P_R),
    Known("planck2", "1807.06211", quantity=P_R, lower=True),
    Known("Lyman-alpha", "", quantity=P_R),
    Known("Lyman-alpha2", "", quantity=P_R, lower=True),
    Known("FIRAS", "9605054", quantity=P_R),
    Known("PTA", "1811.11158", quantity=P_R),
    Known("PIXIE", "1909.01593", PROJECTION, P_R),
    Known("SKA", "1812.00674 1909.01593", PROJECTION, P_R),
    Known("LISA", "1812.00674", PROJECTION, P_R),
    Known("BBO", "1812.00674", PROJECTION, P_R),
    Known("PBHDM", "", GUIDE, P_R),
    Known("steep", "1811.11158 1907.05237", GUIDE, P_R),
)
_MARKS = {"ø": DISCREDITED, "†": PROJECTION, "*": CONDITIONAL}
_WORDS = {
    DISCREDITED: r"discredited|refuted|retracted|withdrawn",
    PROJECTION: r"proj|projections?|projected(?! (?:sep|dist|dens|rad|mass|surf|vel))|forecast(?:s|ed)?|prospects?"
    r"|(?:future|expected) (?:sensitivit|limit|bound|constraint|reach)\w*",
    FAVOURED: r"hint|(?:favou?red|preferred) (?:region|contour|area)s?|closed \w+ contour from .{0,60}1901\.07120",
}
_DENIED = r"(?<!not )(?<!not a )(?<!no )(?<!than )(?<!than the )(?<!unlike the )"
_ARXIV = re.compile(r"(?<![\d.])\d{4}\.\d{4,5}(?!\d)|(?<=-ph/)\d{7}")
_ON_POWER = re.compile(r"(?<![a-z])P_?\{?\\?(?:R|zeta|ζ|ℛ)(?![a-z])|\bP\(k\)|\bk\W{1,4}(?:in )?(?:1/|h/|h )?Mpc", re.I)
_ON_FRACTION = re.compile(r"f_?\{?pbh|\bmass|m_?sun|m_?pbh|M☉|\bfraction|\bM ?[\[(/]", re.I)
_MERGERS = re.compile(r"LIGO|\bLVK|merger|SGWB|\b3G.GW|EMRI|GWTC|1908\.09752|1904\.02396|1910\.07397|2412\.18318", re.I)


def plain(name: str) -> str:
    """A name as PBHbounds' README, lists and files all agree on it."""
    return re.sub(r"[\W_]", "", name.casefold())


def readme_marks(folder: Path) -> dict[str, str]:
    """The kind of each limit that the folder's README lists as "- **name†**: ...", by its plain name."""
    try:
        text = read_text(folder / "README.md") if (folder / "README.md").is_file() else ""
    except (JaxstochError, OSError):  # some other project's README is no reason to refuse a limit
        return {}
    marks: dict[str, str] = {}
    for line in text.split("\n"):
        if re.match(r"\s*[-*+] +\*\*", line):
            entry = line.strip()[1:].partition(":")[0]
            signs = entry.replace("**", "")
            kind = next((kind for mark, kind in _MARKS.items() if mark in signs), ESTABLISHED)
            marks |= {plain(name.replace("ø", "")): kind for name in signs.split(",")}
    return marks


def identify(path: Path, header: list[str], largest: float, marks: dict[str, str]) -> tuple[Known, tuple[str, ...]]:
    """What the file is, and notes on how that was told. `largest` is the largest number in its second column."""
    name, text = plain(path.stem), " ".join(header)
    sources = set(_ARXIV.findall(text))
    in_folder = plain(path.absolute().parent.name) == POWER_FOLDER
    on_fraction = bool(_ON_FRACTION.search(text))
    on_power = in_folder or (bool(_ON_POWER.search(text)) and not on_fraction)

    def fits(known: Known) -> bool:
        if on_power if known.quantity == F_PBH else on_fraction and not on_power:
            return False
        named = name == plain(known.name)
        if sources:
            return sources == set(known.sources.split()) and (known.by_source or plain(known.name) in name)
        # A name such as "PTA" would also suit a limit on f_PBH.
        return named and (known.quantity == F_PBH or on_power or (not known.sources and largest <= 0.01))

    unknown = Known(path.stem, "", quantity=P_R if on_power else F_PBH)
    found = max(filter(fits, _KNOWN), key=lambda each: len(each.name) * (plain(each.name) in name), default=unknown)
    if found.quantity == P_R and ("lower" in name or re.search(r"\blower (?:limit|bound|edge)", text, re.I)):
        found = found._replace(lower=not re.search(r"\bupper (?:limit|bound|edge)", text, re.I))

    for line in header:
        if said := re.fullmatch(r"kind\s*[:=]\s*(.*?)\W*", line.strip().lower()):
            kind = next((kind for kind in KINDS if kind[:4] == said[1][:4]), None)
            if kind is None:
                raise JaxstochError(f"{path} gives its kind as {said[1][:40]!r}. Choose from: {', '.join(KINDS)}.")
            return found._replace(kind=kind), ()
    marked = marks.get(name, marks.get(plain(path.stem.partition("_")[0])))
    if marked not in (None, ESTABLISHED):
        return found._replace(kind=str(marked)), ()
    remedy = 'A header line "# kind: established" overrides that.'
    words = re.sub(r"[-_\s]+", " ", f"{path.stem} {text}")
    for kind, pattern in _WORDS.items():
        if match := re.search(rf"{_DENIED}\b(?:{pattern})\b", words, re.I):
            return found._replace(kind=kind), (f"Its kind is {kind}, as it says {match[0][:30]!r}. {remedy}",)
    if marked:
        return found._replace(kind=marked), ()
    guessed = found.kind != ESTABLISHED and not sources and not in_folder
    return found, (f"Its kind is {found.kind}, as for {found.name} of PBHbounds. {remedy}",) * guessed


def from_mergers(name: str, credit: str) -> bool:
    """Whether a limit on f_PBH rests on the rate of mergers."""
    return bool(_MERGERS.search(f"{name} {credit}"))
