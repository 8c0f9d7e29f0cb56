"""What kind of limit a file holds, from its header, its name, and the README of PBHbounds beside it."""

import re
from pathlib import Path
from typing import NamedTuple

from ..base.errors import JaxstochError
from ..constraints.limits import CONDITIONAL, DISCREDITED, ESTABLISHED, F_PBH, FAVOURED, GUIDE, KINDS, P_R, PROJECTION
from .parsing.text import read_text

POWER_FOLDER = "powerspectrum"  # the `plain` name of PBHbounds' folder of limits on P_R
_LARGEST_POWER = 0.01  # a file with a larger limit is not taken for one on P_R by its name alone


class Identity(NamedTuple):
    """What a file of a limit is."""

    name: str
    sources: str  # the arXiv numbers in its header
    kind: str = ESTABLISHED
    quantity: str = F_PBH
    lower: bool = False  # whether it is a lower limit
    column: int | None = None  # the one that PBHbounds' own plots take, counted from 1
    by_source: bool = True  # whether the sources alone identify it


# The files of PBHbounds (github.com/bradkav/PBHbounds, at ae5b701) whose headers do not say what they are.
_KNOWN = (
    Identity("FL", "1204.2056", DISCREDITED),
    Identity("NS", "1301.4984", DISCREDITED),
    Identity("WD", "1505.04444", DISCREDITED),
    Identity("FL-small", "1807.11495", PROJECTION),
    Identity("GRB-parallax", "1908.00078", PROJECTION),
    Identity("GW-Lensing", "1712.01396", PROJECTION),
    Identity("PBH-EMRIs", "1910.07397", PROJECTION),
    Identity("LIGO-HMR", "2202.11024", CONDITIONAL, by_source=False),
    Identity("OGLE-hint", "1901.07120", FAVOURED, by_source=False),
    Identity("Xrayevap", "2404.17119", column=5),
    Identity("planck", "1807.06211", quantity=P_R),
    Identity("planck2", "1807.06211", quantity=P_R, lower=True),
    Identity("Lyman-alpha", "", quantity=P_R),
    Identity("Lyman-alpha2", "", quantity=P_R, lower=True),
    Identity("FIRAS", "9605054", quantity=P_R),
    Identity("PTA", "1811.11158", quantity=P_R),
    Identity("PIXIE", "1909.01593", PROJECTION, P_R),
    Identity("SKA", "1812.00674 1909.01593", PROJECTION, P_R),
    Identity("LISA", "1812.00674", PROJECTION, P_R),
    Identity("BBO", "1812.00674", PROJECTION, P_R),
    Identity("PBHDM", "", GUIDE, P_R),
    Identity("steep", "1811.11158 1907.05237", GUIDE, P_R),
)
_MARKS = {"ø": DISCREDITED, "†": PROJECTION, "*": CONDITIONAL}  # after a name in PBHbounds' README
_WORDS = {
    DISCREDITED: r"discredited|refuted|retracted|withdrawn",
    PROJECTION: r"proj|projections?|projected(?! (?:sep|dist|dens|rad|mass|surf|vel))|forecast(?:s|ed)?|prospects?"
    r"|(?:future|expected) (?:sensitivit|limit|bound|constraint|reach)\w*",
    FAVOURED: r"hint|(?:favou?red|preferred) (?:region|contour|area)s?|closed \w+ contour from .{0,60}1901\.07120",
}
_DENIED = r"(?<!not )(?<!not a )(?<!no )(?<!than )(?<!than the )(?<!unlike the )"  # before one of those
_ARXIV = re.compile(r"(?<![\d.])\d{4}\.\d{4,5}(?!\d)|(?<=-ph/)\d{7}")
_ON_POWER = re.compile(r"(?<![a-z])P_?\{?\\?(?:R|zeta|ζ|ℛ)(?![a-z])|\bP\(k\)|\bk\W{1,4}(?:in )?(?:1/|h/|h )?Mpc", re.I)
_ON_FRACTION = re.compile(r"f_?\{?pbh|\bmass|m_?sun|m_?pbh|M☉|\bfraction|\bM ?[\[(/]", re.I)
_MERGERS = re.compile(r"LIGO|\bLVK|merger|SGWB|\b3G.GW|EMRI|GWTC|1908\.09752|1904\.02396|1910\.07397|2412\.18318", re.I)


def plain(name: str) -> str:
    """A name in lower case and without punctuation, in which form PBHbounds' README, lists and files agree."""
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
            marked_names = line.strip()[1:].partition(":")[0].replace("**", "")
            kind = next((kind for mark, kind in _MARKS.items() if mark in marked_names), ESTABLISHED)
            marks |= {plain(name.replace("ø", "")): kind for name in marked_names.split(",")}
    return marks


def identify(path: Path, header: list[str], largest: float, marks: dict[str, str]) -> tuple[Identity, list[str]]:
    """What the file is, and notes on how that was told. `largest` is its largest limit.

    Its kind comes from the first of these that gives one: a line "kind: ..."; a mark in the README, among `marks`;
    a word in its name or header; its being listed in the README; and the file of PBHbounds that it seems to be.
    """
    text = " ".join(header)
    identity = _recognised(path, text, largest)
    says_lower = "lower" in plain(path.stem) or re.search(r"(?i)\blower (?:limit|bound|edge)", text)
    if identity.quantity == P_R and says_lower:
        identity = identity._replace(lower=not re.search(r"(?i)\bupper (?:limit|bound|edge)", text))

    if stated := _stated_kind(path, header):
        return identity._replace(kind=stated), []
    in_readme = marks.get(plain(path.stem)) or marks.get(plain(path.stem.partition("_")[0]))
    if in_readme and in_readme != ESTABLISHED:
        return identity._replace(kind=in_readme), []
    remedy = 'A header line "# kind: established" overrides that.'
    words = re.sub(r"[-_\s]+", " ", f"{path.stem} {text}")
    for kind, pattern in _WORDS.items():
        if match := re.search(rf"{_DENIED}\b(?:{pattern})\b", words, re.I):
            return identity._replace(kind=kind), [f"Its kind is {kind}, as it says {match[0][:30]!r}. {remedy}"]
    if in_readme:
        return identity._replace(kind=in_readme), []
    by_name_alone = not _ARXIV.search(text) and not _in_power_folder(path)
    if identity.kind != ESTABLISHED and by_name_alone:
        return identity, [f"Its kind is {identity.kind}, as for {identity.name} of PBHbounds. {remedy}"]
    return identity, []


def _recognised(path: Path, header: str, largest: float) -> Identity:
    """The file of `_KNOWN` that this is, by its header's arXiv numbers or by its name; or else an established limit."""
    name = plain(path.stem)
    sources = set(_ARXIV.findall(header))
    speaks_of_fraction = bool(_ON_FRACTION.search(header))
    on_power = _in_power_folder(path) or (bool(_ON_POWER.search(header)) and not speaks_of_fraction)
    on_fraction = speaks_of_fraction and not on_power

    def fits(known: Identity) -> bool:
        if (known.quantity == F_PBH and on_power) or (known.quantity == P_R and on_fraction):
            return False
        if sources:
            return sources == set(known.sources.split()) and (known.by_source or plain(known.name) in name)
        # A name such as "PTA" would also suit a limit on f_PBH.
        quantity_is_clear = known.quantity == F_PBH or on_power or (not known.sources and largest <= _LARGEST_POWER)
        return name == plain(known.name) and quantity_is_clear

    def length_of_match(known: Identity) -> int:
        return len(known.name) if plain(known.name) in name else 0  # "planck2" matches "planck" too

    unknown = Identity(path.stem, sources="", quantity=P_R if on_power else F_PBH)
    return max(filter(fits, _KNOWN), key=length_of_match, default=unknown)


def _in_power_folder(path: Path) -> bool:
    return plain(path.absolute().parent.name) == POWER_FOLDER


def _stated_kind(path: Path, header: list[str]) -> str | None:
    """The kind that a line "kind: ..." gives, if there is one. Its first four letters decide."""
    for line in header:
        if said := re.fullmatch(r"kind\s*[:=]\s*(.*?)\W*", line.strip().lower()):
            for kind in KINDS:
                if kind[:4] == said[1][:4]:
                    return kind
            raise JaxstochError(f"{path} gives its kind as {said[1][:40]!r}. Choose from: {', '.join(KINDS)}.")
    return None


def from_mergers(name: str, credit: str) -> bool:
    """Whether a limit on f_PBH rests on the rate of mergers."""
    return bool(_MERGERS.search(f"{name} {credit}"))
