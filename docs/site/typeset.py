"""Which plain text the site typesets or links, so that pages and docstrings can write P_R and arXiv:2210.17441.

Only listed symbols are typeset: n_s is one, but n_ini, which looks the same, is the name of an argument.
"""

import re
from typing import NamedTuple

# Each letter, and the subscripts that make a symbol of it.
SUBSCRIPTS = {
    "A": "s",
    "C": "l th ℓ",
    "H": "0 end",
    "K": "ℓ",
    "M": "H PBH Pl",
    "N": "c CMB eff end i ini",
    "P": "R R,σ T ζ φ φ,σ",
    "S": "n ξ",
    "f": "i max NL PBH",
    "g": "s",
    "h": "c",
    "k": "c i σ",
    "n": "s t",
    "p": "i",
    "r": "k m",
    "v": "k",
    "x": "i",
    "ε": "V",
    "ζ": "G i",
    "ρ": "end re",
    "φ": "k",
    "Ω": "GW noise r",
}
_SYMBOLS = sorted((f"{x}_{y}" for x, each in SUBSCRIPTS.items() for y in each.split()), key=len, reverse=True)
# A symbol may follow a differential or a power, as in dC_l and T²P_R. In quotes it is a string, such as a target.
_RULES = re.compile(
    r"arXiv:(?P<link>\d{4}\.\d{4,5}|[a-z-]+/\d{7})(?:v\d+)?"
    rf"""|(?:(?<![^\W²³⁴\d])|(?<=\b[dδΔ]))(?<!["“.])(?P<symbol>{"|".join(_SYMBOLS)}|M☉)(?![^\W²³⁴]|\.[a-z])"""
    r"|(?<=\S)\^\((?P<power>[^()^]+)\)"
)


class Piece(NamedTuple):
    """A run of text. Its `kind` is "text", "symbol" with LaTeX as `value`, "link" with an address, or "power"."""

    kind: str
    text: str
    value: str = ""


def latex(symbol):
    if symbol == "M☉":
        return r"M_\odot"
    letter, subscript = symbol.split("_")
    if letter == "P":  # a power spectrum, and not a probability
        letter, subscript = r"\mathcal{P}", subscript.replace("R", r"\mathcal{R}")
    return (
        rf"{letter}_{{\mathrm{{{subscript}}}}}"
        if re.fullmatch("[A-Za-z]{2,}", subscript)
        else f"{letter}_{{{subscript}}}"
    )


def pieces(text):
    """Cut prose into pieces whose texts, joined, are that prose again."""
    found, done = [], 0
    for match in _RULES.finditer(text):
        kind, inner = match.lastgroup, match[match.lastgroup]
        value = latex(inner) if kind == "symbol" else f"https://arxiv.org/abs/{inner}" if kind == "link" else inner
        found += [Piece("text", text[done : match.start()]), Piece(kind, match[0], value)]
        done = match.end()
    return [each for each in [*found, Piece("text", text[done:])] if each.text]
