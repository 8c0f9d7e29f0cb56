"""The words of a formula, as Mathematica, C, Fortran and NumPy spell them."""

import math
import re
import unicodedata
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...boundary.reporting import warn
from .steps import EULER, FUNCTIONS, Node

# Unless a parameter has the name.
CONSTANTS = {"E": EULER, "M_E": EULER, **dict.fromkeys(("Pi", "PI", "M_PI"), np.float64(math.pi))}

_MODULE = r"(?:(?:scipy\.|sp\.)?special|np|numpy|jnp|jax\.numpy|math|sympy|sp)\.|std::"
_LETTER = r"\\\[([A-Za-z]+)\]"
_TOKEN = re.compile(
    r"(?P<number>(?P<digits>[0-9]+\.?[0-9]*|\.[0-9]+)(?:``?[0-9.]*)?"
    r"(?:(?:[eEdD]|\*\^)(?P<exponent>[+-]?[0-9]+))?(?:_[A-Za-z0-9]\w*)?)"
    r"|Subscript[\[(]\s*(?P<stem>[^\s,()]+)\s*,\s*(?P<index>\w+)\s*[\])]"
    rf"|(?P<module>{_MODULE})?(?P<name>(?:[^\W\d]|{_LETTER})(?:\w|{_LETTER})*)"
    r"|(?P<sign>\*\*|[<>]=|&&|\|\||\S)"
)
_TYPESET = str.maketrans("−–×·", "--**")
_SPELLINGS = {
    **dict.fromkeys(("φ", "ϕ", r"\[Phi]", r"\[CurlyPhi]"), "phi"),
    **dict.fromkeys(("π", r"\[Pi]"), "pi"),
    **{"**": "^", "&&": "&", "||": "|", "≤": "<=", "≥": ">="},
}
# Comments, the marks of a continued line, and a statement's closing semicolon.
_FILLER = re.compile(r"\(\*.*?\*\)|/\*.*?\*/|\\\r?\n|(?<!&)&[ \t]*\r?\n(?:\s*&)?|\n {5}[&$]|;\s*\Z", re.DOTALL)
_FORTRAN_FORM_BREAK = re.compile(r"([-+*/(,] *\r?\n {5})-(?=  )")
_MATHEMATICA = re.compile(r"\[|\*\^|`|\b[A-Z][a-z][A-Za-z0-9]+\(|\bE\s*(?:\^|\*\*)")


class Token(NamedTuple):
    """A "number", "name" or "sign", or the "end"; with its place, its text, and the space before it."""

    kind: str
    word: str
    start: int
    text: str = ""
    gap: str = ""


def from_mathematica(text: str) -> bool:
    """Whether the text shows that Mathematica wrote it, in its input, C or Fortran form."""
    return bool(_MATHEMATICA.search(text))


def tokens_of(text: str) -> list[Token]:
    """The words, each in its one spelling."""
    if from_mathematica(text):
        text = _FORTRAN_FORM_BREAK.sub(r"\1 ", text)
    elif _FORTRAN_FORM_BREAK.search(text):
        warn(
            "A line of the formula starts with - in column 6, which is read as a minus sign. "
            "If it is FortranForm's mark of a continued line, remove it."
        )
    text = _FILLER.sub(lambda match: " " * len(match[0]), text.translate(_TYPESET))
    tokens, end = [], 0
    for match in _TOKEN.finditer(text):
        if match["number"]:
            kind, word = "number", f"{match['digits']}e{match['exponent'] or 0}"
        elif match["sign"]:
            kind, word = "sign", match["sign"]
        else:
            kind, word = "name", match["name"] or match["stem"] + match["index"]
        if word == r"\[ExponentialE]" or (match["module"] and word in ("e", "E")):
            kind, word = "number", "e"
        tokens.append(Token(kind, _SPELLINGS.get(word, word), match.start(), match[0], text[end : match.start()]))
        end = match.end()
    return [*tokens, Token("end", "", len(text))]


def spellings(name: str) -> list[str]:
    r"""The keys that may hold a name's value: for \[Alpha]0, these are alpha0, α0 and \[Alpha]0."""

    def latin(match: re.Match[str]) -> str:
        return match[1].removeprefix("Capital") if match[1].startswith("Capital") else match[1].lower()

    def greek(match: re.Match[str]) -> str:
        case = "CAPITAL" if match[1].startswith("Capital") else "SMALL"
        try:
            return unicodedata.lookup(f"GREEK {case} LETTER {latin(match).upper().replace('LAMBDA', 'LAMDA')}")
        except KeyError:
            return match[0]

    return list(dict.fromkeys([re.sub(_LETTER, latin, name), re.sub(_LETTER, greek, name), name]))


def number(value: float | str) -> Node:
    """A constant, from its digits or as "e" or "pi"."""
    return Node("number", value=EULER if value == "e" else np.float64(math.pi if value == "pi" else value))


def _over(name: str) -> Callable[[Node], Node]:
    return lambda x: Node("/", number(1), Node(name, x))


_DOUBLE = "exp log log10 sqrt abs sin cos tan sinh cosh tanh asin acos atan erf"  # Fortran's dexp and so on
_SYNONYMS = {
    **{"d" + name: name for name in _DOUBLE.split()},
    **{"alog": "log", "alog10": "log10", "cuberoot": "cbrt", "power": "pow", "float_power": "pow"},
    **dict.fromkeys(("fabs", "absolute", "realabs"), "abs"),
    **dict.fromkeys(("minimum", "fmin", "dmin1"), "min"),
    **dict.fromkeys(("maximum", "fmax", "dmax1"), "max"),
    **{"if": "where", "heavisidetheta": "unitstep", "logisticsigmoid": "expit", "rational": "divide"},
}
_BUILDERS: dict[str, tuple[Callable[..., Node], int]] = {
    **{name: (partial(Node, name), count) for name, (_, count) in FUNCTIONS.items()},
    **{name: (_over(of), 1) for name, of in {"sec": "cos", "csc": "sin", "cot": "tan"}.items()},
    **{name: (_over(of), 1) for name, of in {"csch": "sinh", "coth": "tanh"}.items()},
    "square": (lambda x: Node("pow", x, number(2)), 1),
    "exp2": (lambda x: Node("pow", number(2), x), 1),
    "divide": (partial(Node, "/"), 2),
    "expit": (lambda x: Node("/", number(1), Node("+", number(1), Node("exp", Node("negative", x)))), 1),
    "logaddexp": (lambda a, b: Node("log", Node("+", Node("exp", a), Node("exp", b))), 2),
    "ramp": (lambda x: Node("max", x, number(0)), 1),
    "clip": (lambda x, low, high: Node("min", Node("max", x, low), high), 3),
    "unitstep": (lambda x: Node("heaviside", x, number(1)), 1),
    "heaviside": (partial(Node, "heaviside"), 2),
    "where": (partial(Node, "where"), 3),
}


def function_named(word: str) -> tuple[str, Callable[..., Node], int] | None:
    """A function's usual name, what builds its node, and the number of its arguments. Letter case is free."""
    name = _SYNONYMS.get(word.lower(), word.lower())
    return (name, *_BUILDERS[name]) if name in _BUILDERS else None


def function_names() -> str:
    """For messages."""
    return ", ".join(name for name in _BUILDERS if not name.startswith("arc"))
