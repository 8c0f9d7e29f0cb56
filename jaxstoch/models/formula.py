"""A potential typed as text. The text is parsed against lists of what is allowed, and is never evaluated."""

import dataclasses
import difflib
import math
import numbers
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.arguments import require_choice
from ..base.failures import JaxstochError
from .potential import Potential

MAX_LENGTH = 4000
MAX_NESTING = 50


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 1000:
        return base ** int(exponent)
    # Through |base|, so that a whole exponent that is a parameter gives no ln(base) = NaN in a gradient.
    sign = jnp.where(exponent % 2 == 0, 1.0, jnp.where(exponent % 2 == 1, -1.0, jnp.nan))
    return jnp.where(base < 0, -base, base) ** exponent * jnp.where(base < 0, sign, 1.0)


def _sech(x: Any) -> Array:
    return 2 * jnp.exp(-jnp.logaddexp(x, -x))  # cosh overflows far from a narrow bump


_Operation = tuple[Callable[..., Any], int]  # a function and the number of its arguments
_UNARY = "exp expm1 log log1p log2 log10 sqrt cbrt abs sign sin cos tan sinh cosh tanh"
_INVERSE = "sin cos tan sinh cosh tanh"
FUNCTIONS: dict[str, _Operation] = {
    **{name: (getattr(jnp, name), 1) for name in _UNARY.split()},
    **{arc + name: (getattr(jnp, "arc" + name), 1) for name in _INVERSE.split() for arc in ("a", "arc")},
    "ln": (jnp.log, 1),
    "sech": (_sech, 1),
    "erf": (lax.erf, 1),
    "min": (jnp.minimum, 2),
    "max": (jnp.maximum, 2),
    "pow": (_power, 2),
}
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|\S)"
)
_TYPESET = str.maketrans("−–×·", "--**")
_SPELLINGS = {"**": "^", "φ": "phi", "ϕ": "phi", "π": "pi"}


class _Parser:
    """Recursive descent from text to a postfix program of numbers, names and operations."""

    def __init__(self, text: str) -> None:
        self.text, self.at, self.depth = text, 0, 0
        self.program: list[float | str | _Operation] = []
        self.tokens = [
            (match.lastgroup, _SPELLINGS.get(match[0], match[0]), match.start())
            for match in _TOKEN.finditer(text.translate(_TYPESET))
        ]
        self.tokens.append(("end", "", len(text)))
        self.screen()
        self.sum()
        self.close("")

    def fail(self, cause: str, at: int | None = None) -> NoReturn:
        column = self.tokens[self.at if at is None else at][2]
        near = self.text[max(column - 15, 0) : column + 15]
        raise JaxstochError(f"In the formula at character {column + 1}, near {near!r}: {cause}")

    def screen(self) -> None:
        """Name the habits of a programming language before they show up as plain bad syntax."""
        for at, (_, word, _) in enumerate(self.tokens):
            if word in ("import", "__import__"):
                self.fail("a formula cannot import. Use the built-in functions, such as exp and tanh.", at)
        for at, (kind, word, _) in enumerate(self.tokens):
            if word == ".":
                self.fail("a formula has no attributes. Write exp(x), not np.exp(x).", at)
            if word == "=":
                self.fail("give only the right-hand side, and the values with --set or in params.", at)
            if kind == "sign" and word not in "+-*/^(),":
                self.fail(f"{word!r} is not allowed. Use + - * / ^ and round brackets.", at)
            if kind == "name" and any(mark in word for mark in "⁰¹²³⁴⁵⁶⁷⁸⁹"):
                self.fail("write a power with ^, as in phi^2.", at)

    def take(self, *words: str) -> str:
        word = self.tokens[self.at][1]
        self.at += word in words
        return word if word in words else ""

    def close(self, expected: str) -> None:
        kind, word, _ = self.tokens[self.at]
        if word == expected:
            self.at += 1
        elif kind == "end":
            self.fail("a bracket is not closed. Add ).")
        elif word == ")":
            self.fail("this ) closes nothing. Remove it, or add (.")
        elif word == ",":
            self.fail("a comma only separates arguments. Write decimals with a point.")
        else:
            self.fail(f"an operator is missing before {word!r}. Write a product with *, as in 2*phi.")

    def sum(self) -> None:
        self.product()
        while sign := self.take("+", "-"):
            self.product()
            self.program.append((_OPERATORS[sign], 2))

    def product(self) -> None:
        self.factor()
        while sign := self.take("*", "/"):
            self.factor()
            self.program.append((_OPERATORS[sign], 2))

    def factor(self) -> None:
        if self.depth > MAX_NESTING:
            self.fail(f"it is nested more than {MAX_NESTING} deep. Simplify it, or use Potential(V, ...).")
        self.depth += 1
        if sign := self.take("+", "-"):
            self.factor()
            if sign == "-":
                self.program.append((operator.neg, 1))
        else:
            self.atom()
            if self.take("^"):
                self.factor()
                self.program.append((_power, 2))
        self.depth -= 1

    def atom(self) -> None:
        kind, word, _ = self.tokens[self.at]
        if self.take("("):
            self.sum()
            self.close(")")
        elif kind == "number":
            if math.isinf(float(word)):
                self.fail("the number is too large. Keep it below 1e308.")
            self.program.append(np.float64(word))
            self.at += 1
        elif kind != "name":
            self.fail("a number, a name or ( is missing. Put one on each side of every operator.")
        elif self.tokens[self.at + 1][1] == "(":
            self.call(word)
        else:
            self.program.append(np.float64(math.pi) if word == "pi" else word)
            self.at += 1

    def call(self, name: str) -> None:
        if name not in FUNCTIONS:
            self.fail(
                f"{name!r} is not a known function. For a product write {name}*(...). "
                f"The functions are {', '.join(FUNCTIONS)}."
            )
        start, count = self.at, 1
        self.at += 2
        self.sum()
        while self.take(","):
            self.sum()
            count += 1
        self.close(")")
        if count != FUNCTIONS[name][1]:
            self.fail(f"{name} takes {FUNCTIONS[name][1]} argument(s), not {count}.", start)
        self.program.append(FUNCTIONS[name])


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function f(phi, params) given as text. Formulas of equal text are equal, and share a compilation.

    Attributes:
        text: Numbers, `phi`, `pi`, parameters, + - * / ^ **, brackets and the names in `FUNCTIONS`.
        names: The names that it uses, `phi` included, in order of appearance.
    """

    text: str
    names: tuple[str, ...] = dataclasses.field(init=False, compare=False, repr=False)
    _program: tuple = dataclasses.field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.text, str):
            raise JaxstochError("A formula must be text. For a Python function use Potential(V, ...).")
        if len(self.text) > MAX_LENGTH:
            raise JaxstochError(
                f"The formula has {len(self.text):,} characters; the limit is {MAX_LENGTH:,}. "
                "Use a table, or a Python function with Potential(V, ...)."
            )
        if not self.text.strip():
            raise JaxstochError('The formula is empty. Give one such as "m^2*phi^2/2".')
        program = tuple(_Parser(self.text).program)
        object.__setattr__(self, "_program", program)
        object.__setattr__(self, "names", tuple(dict.fromkeys(x for x in program if isinstance(x, str))))

    def __call__(self, phi: Any, params: Mapping[str, Any] | None = None) -> Array:
        values = {**(params or {}), "phi": phi}
        self.require_names(values)
        stack: list[Any] = []
        with np.errstate(all="ignore"):  # 1/0 among the constants is inf, which the solver reports
            for item in self._program:
                if isinstance(item, tuple):
                    function, count = item
                    stack[-count:] = [function(*stack[-count:])]
                else:
                    stack.append(jnp.asarray(values[item], float) if isinstance(item, str) else item)
        return jnp.asarray(stack[0], float)

    def require_names(self, given: Mapping[str, Any]) -> None:
        """Refuse parameters that leave a name of the formula without a value."""
        if not (unknown := [name for name in self.names if name != "phi" and name not in given]):
            return
        name, spare = unknown[0], [key for key in ("phi", *given) if key not in self.names]
        close = [key for key in spare if key.lower() == name.lower()] or difflib.get_close_matches(name, spare)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        if name in FUNCTIONS or name == "e":
            hint = f" For the function, write {'exp' if name == 'e' else name}(...)."
        raise JaxstochError(
            f"Unknown name {', '.join(map(repr, unknown))} in the formula. The field is phi; give any other "
            f"name a value with --set {name}=VALUE, or in params.{hint}"
        )


def from_formula(
    formula: str, params: Mapping[str, float], phi_start: Any, *, kinetic: str | None = None, **potential_keywords: Any
) -> Potential:
    """The `Potential` with V(φ), and the kinetic factor K(φ) if any, given as text.

    `params` holds the value of every other name in them. The keywords are `Potential`'s, such as `n_cmb`.
    """
    potential, factor = Formula(formula), None if kinetic is None else Formula(kinetic)
    if not isinstance(params, Mapping):
        raise JaxstochError('params must be a dict of names and numbers, such as {"m": 6e-6}.')
    fields = [f.name for f in dataclasses.fields(Potential) if f.name not in ("V", "params", "kinetic")]
    for keyword in potential_keywords:
        require_choice("keyword", keyword, fields)
    used: list[str] = []
    for part in filter(None, (potential, factor)):
        part.require_names(params)
        used += part.names
    if "phi" not in potential.names:
        raise JaxstochError("The formula does not depend on the field. Call the field phi.")
    for name, value in params.items():
        if name in ("phi", "pi", "params", *fields):
            raise JaxstochError(f"{name!r} has a meaning of its own and cannot be a parameter. Rename it.")
        if name not in used:
            raise JaxstochError(
                f"The parameter {name!r} is not used by the formula, which is likely a typo. Correct or "
                f"remove it; the formula's names are {', '.join(dict.fromkeys(used))}."
            )
        if not isinstance(value, numbers.Real) and getattr(value, "shape", None) != ():
            raise JaxstochError(f"The parameter {name!r} must be one real number; got {value!r}.")
    return Potential(potential, dict(params), phi_start, kinetic=factor, **potential_keywords)
