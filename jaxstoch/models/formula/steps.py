"""A parsed formula as a list of steps, and their value. Parts that may overflow are kept as `Scaled` numbers."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import scaled
from .scaled import Scaled

EULER = np.float64(math.e)
_STEEP = 16  # a power above this can overflow as an exponential does


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 1000:
        return base ** int(exponent)
    # Through |base|, so that a whole exponent that is a parameter gives no ln(base) = NaN in a gradient.
    sign = jnp.where(exponent % 2 == 0, 1.0, jnp.where(exponent % 2 == 1, -1.0, jnp.nan))
    return jnp.where(base < 0, -base, base) ** exponent * jnp.where(base < 0, sign, 1.0)


def _sech(x: Any) -> Array:
    return 2 * jnp.exp(-jnp.logaddexp(x, -x))  # cosh overflows far from a narrow bump


_UNARY = "exp expm1 log log1p log2 log10 sqrt cbrt abs sign sin cos tan sinh cosh tanh"
_INVERSE = "sin cos tan sinh cosh tanh"
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {  # each with the number of its arguments
    **{name: (getattr(jnp, name), 1) for name in _UNARY.split()},
    **{arc + name: (getattr(jnp, "arc" + name), 1) for name in _INVERSE.split() for arc in ("a", "arc")},
    "ln": (jnp.log, 1),
    "sech": (_sech, 1),
    "erf": (lax.erf, 1),
    "erfc": (lax.erfc, 1),
    "min": (jnp.minimum, 2),
    "max": (jnp.maximum, 2),
    "pow": (_power, 2),
}
COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "negative": operator.neg,
}
_PLAIN: dict[str, Callable[..., Any]] = {
    **{name: function for name, (function, _) in FUNCTIONS.items()},
    **_ARITHMETIC,
    "where": lambda condition, a, b: jnp.where(condition != 0, a, b),
    "heaviside": jnp.heaviside,
}

# From plain numbers to a scaled one; from scaled ones to a scaled one; and from a scaled one to a plain one.
_GROWING: dict[str, Callable[..., Scaled]] = {
    "exp": scaled.exp,
    "expm1": partial(scaled.growing, jnp.expm1, below=0.0, above=1.0),
    "cosh": partial(scaled.growing, jnp.cosh, below=0.5, above=0.5),
    "sinh": partial(scaled.growing, jnp.sinh, below=-0.5, above=0.5),
    "sech": lambda x: scaled.divide(Scaled(1.0), _GROWING["cosh"](x)),
}
_CARRYING: dict[str, Callable[..., Scaled]] = {
    "+": scaled.add,
    "-": lambda a, b: scaled.add(a, scaled.negative(b)),
    "*": scaled.multiply,
    "/": scaled.divide,
    "negative": scaled.negative,
    "abs": lambda x: Scaled(jnp.abs(x.mantissa), x.scale),
    "sqrt": lambda x: Scaled(jnp.sqrt(x.mantissa), x.scale / 2),
    "cbrt": lambda x: Scaled(jnp.cbrt(x.mantissa), x.scale / 3),
    "min": scaled.minimum,
    "max": lambda a, b: scaled.negative(scaled.minimum(scaled.negative(a), scaled.negative(b))),
    "where": lambda condition, a, b: scaled.where(condition.mantissa != 0, a, b),
}
_SHRINKING: dict[str, Callable[[Scaled], Array]] = {
    "log": lambda x: jnp.log(x.mantissa) + x.scale,
    "log2": lambda x: jnp.log2(x.mantissa) + x.scale / math.log(2),
    "log10": lambda x: jnp.log10(x.mantissa) + x.scale / math.log(10),
    "log1p": partial(scaled.logarithmic, jnp.log1p, shift=0.0),
    "asinh": partial(scaled.logarithmic, jnp.arcsinh, shift=math.log(2), odd=True),
    "acosh": partial(scaled.logarithmic, jnp.arccosh, shift=math.log(2)),
    "sign": lambda x: jnp.sign(x.mantissa),
}
_BOUNDED = ("tanh", "atan", "erf", "erfc")


class Node:
    """An operation on other nodes; or a "number" or "name", or the signs of a "compare", with that as its `value`.

    `large` and `small` say whether it may overflow and underflow.
    """

    operation: str
    value: Any
    large: bool
    small: bool

    def __init__(self, operation: str, *arguments: "Node", value: Any = None) -> None:
        operation = "log" if operation == "ln" else operation.replace("arc", "a")
        if operation in _ARITHMETIC and all(x.operation == "number" for x in arguments):
            with np.errstate(all="ignore"):  # 1/0 is inf, which the solver reports
                value, operation, arguments = _ARITHMETIC[operation](*(x.value for x in arguments)), "number", ()
        self.operation, self.arguments, self.value = operation, arguments, value
        self.large, self.small = self._range()

    def _range(self) -> tuple[bool, bool]:
        operation, large, small = self.operation, [x.large for x in self.arguments], [x.small for x in self.arguments]
        if operation in _GROWING:
            return operation != "sech", operation in ("exp", "sech") or (operation != "cosh" and small[0])
        if operation == "pow":
            exponent = self.arguments[1]
            if exponent.operation != "number" or abs(exponent.value) > _STEEP:
                return True, True
            return (large[0], small[0]) if exponent.value > 0 else (small[0], large[0])
        if operation == "/":
            return large[0] or small[1], small[0] or large[1]
        if operation in ("+", "-"):
            return any(large), all(small)
        return (any(large), any(small)) if operation in _CARRYING else (False, False)

    def needs_scale(self) -> bool:
        """Whether its value or slope can be finite though an argument is out of range."""
        first, last = self.arguments[0], self.arguments[-1]
        if self.operation == "*":
            return (first.large and last.small) or (first.small and last.large)
        if self.operation == "/":
            return last.large or last.small
        if self.operation == "pow":
            whole = last.operation == "number" and last.value > 0 and last.value.is_integer()
            return last.large or (not whole and (first.large or first.small))
        if self.operation in ("min", "max", *_BOUNDED, *_GROWING):
            return first.large or last.large
        return self.operation in ("sqrt", "cbrt", *_SHRINKING) and (first.large or first.small)


class Step(NamedTuple):
    """A node, in an order in which its arguments come before it."""

    operation: str
    value: Any
    arity: int
    uses_scale: bool
    gives_scale: bool


def steps_of(root: Node) -> tuple[Step, ...]:
    """The postfix program. A formula that cannot overflow on its way to a finite value gets plain steps alone."""
    steps, pending = [], [(root, False)]
    while pending:  # no recursion: a long sum is a deep tree
        node, wanted = pending.pop()
        gives = wanted and (node.large or node.small)
        uses = gives or (bool(node.arguments) and node.needs_scale())
        steps.append(Step(node.operation, node.value, len(node.arguments), uses, gives))
        for place, argument in enumerate(node.arguments):
            if node.operation == "where" and place:
                pending.append((Node("branch", value=place), False))
            pending.append((argument, uses))
    return tuple(reversed(steps))


def evaluate(steps: tuple[Step, ...], values: Mapping[str, Any]) -> Array:
    """The value of a program, given that of each name."""
    stack: list[Any] = []
    taken: list[Any] = []  # for each branch of a `where` that is being computed, whether it is the one chosen
    with np.errstate(all="ignore"):
        for step in steps:
            if step.operation == "number":
                stack.append(step.value)
            elif step.operation == "name":
                stack.append(_named(values[step.value], taken))
            elif step.operation == "branch":
                condition = _as_scaled(stack[-step.value]).mantissa
                taken[len(taken) + 1 - step.value :] = [condition != 0 if step.value == 1 else condition == 0]
            else:
                stack[-step.arity :] = [_apply(step, stack[-step.arity :])]
                if step.operation == "where":
                    taken.pop()
    return jnp.asarray(stack[0], float)


def _named(value: Any, taken: list[Any]) -> Any:
    if value is EULER:
        return value
    value = jnp.asarray(value, float)
    # A NaN in the branch that is not chosen must not reach a gradient.
    return jnp.where(reduce(operator.and_, taken), value, lax.stop_gradient(value)) if taken else value


def _as_scaled(x: Any) -> Scaled:
    return x if isinstance(x, Scaled) else Scaled(x)


def _apply(step: Step, arguments: list[Any]) -> Any:
    operation = step.operation
    if operation == "compare":
        holds = (COMPARISONS[sign](*arguments[i : i + 2]) for i, sign in enumerate(step.value))
        return jnp.asarray(reduce(operator.and_, holds), float)
    if operation == "pow" and arguments[0] is EULER:
        operation, arguments = "exp", arguments[1:]
    if not step.uses_scale:
        return _PLAIN[operation](*arguments)
    last = arguments[-1]
    if operation in _SHRINKING:
        return _SHRINKING[operation](_as_scaled(last))
    if operation in _BOUNDED:
        return _PLAIN[operation](scaled.saturated(_as_scaled(last)))
    if operation in _CARRYING:
        result = _CARRYING[operation](*map(_as_scaled, arguments))
    else:
        last = scaled.saturated(last, math.inf) if isinstance(last, Scaled) else last
        if operation == "pow":
            result = scaled.power(_power, _as_scaled(arguments[0]), last)
        else:
            result = _GROWING[operation](last)
    return result if step.gives_scale else scaled.plain(result)
