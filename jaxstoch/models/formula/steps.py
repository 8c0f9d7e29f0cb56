"""A parsed formula as a list of steps, and their value. Parts that may overflow are kept as `Scaled` numbers."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import scaled
from .scaled import Scaled

EULER = np.float64(math.e)  # told by its identity, so that e^x is computed as exp(x)
_STEEP = 16  # a power above this can overflow as an exponential does


def _power(base: Any, exponent: Any) -> Any:
    """base^exponent. A negative base needs a whole exponent, and otherwise gives NaN."""
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 1000:
        return base ** int(exponent)
    # Through |base|, so that a whole exponent that is a parameter gives no ln(base) = NaN in a gradient.
    sign = jnp.where(exponent % 2 == 0, 1.0, jnp.where(exponent % 2 == 1, -1.0, jnp.nan))
    return jnp.where(base < 0, -base, base) ** exponent * jnp.where(base < 0, sign, 1.0)


def _sech(x: Any) -> Array:
    """1/cosh x, without cosh, which overflows far from a narrow bump."""
    return 2 * jnp.exp(-jnp.logaddexp(x, -x))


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
# Every operation, on plain numbers.
_PLAIN: dict[str, Callable[..., Any]] = {
    **{name: function for name, (function, _) in FUNCTIONS.items()},
    **_ARITHMETIC,
    "where": lambda condition, a, b: jnp.where(condition != 0, a, b),
    "heaviside": jnp.heaviside,
}

# Those that take a plain number and give a scaled one.
_GROWING: dict[str, Callable[..., Scaled]] = {
    "exp": scaled.exp,
    "expm1": partial(scaled.growing, jnp.expm1, below=0.0, above=1.0),
    "cosh": partial(scaled.growing, jnp.cosh, below=0.5, above=0.5),
    "sinh": partial(scaled.growing, jnp.sinh, below=-0.5, above=0.5),
    "sech": lambda x: scaled.divide(Scaled(1.0), _GROWING["cosh"](x)),
}
# Those that take scaled numbers and give one.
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
# Those that take a scaled number and give a plain one.
_SHRINKING: dict[str, Callable[[Scaled], Array]] = {
    "log": lambda x: jnp.log(x.mantissa) + x.scale,
    "log2": lambda x: jnp.log2(x.mantissa) + x.scale / math.log(2),
    "log10": lambda x: jnp.log10(x.mantissa) + x.scale / math.log(10),
    "log1p": partial(scaled.logarithmic, jnp.log1p, shift=0.0),
    "asinh": partial(scaled.logarithmic, jnp.arcsinh, shift=math.log(2), odd=True),
    "acosh": partial(scaled.logarithmic, jnp.arccosh, shift=math.log(2)),
    "sign": lambda x: jnp.sign(x.mantissa),
}
_BOUNDED = ("tanh", "atan", "erf", "erfc")  # these have reached their limits long before an argument overflows


class Node:
    """A part of a parsed formula. Arithmetic on numbers alone is done at once.

    Attributes:
        operation: "number", "name", "compare", or a key of `_PLAIN`.
        arguments: The nodes that it acts on.
        value: The number, the name, or the signs of a comparison.
        may_overflow: Whether its value can be too large for float64, for ordinary values of the names.
        may_underflow: Whether it can be too small.
    """

    def __init__(self, operation: str, *arguments: "Node", value: Any = None) -> None:
        self.operation: str = "log" if operation == "ln" else operation.replace("arc", "a")
        self.arguments: tuple[Node, ...] = arguments
        self.value: Any = value
        if operation in _ARITHMETIC and all(x.operation == "number" for x in arguments):
            with np.errstate(all="ignore"):  # 1/0 is inf, which the solver reports
                self.value = _ARITHMETIC[operation](*(x.value for x in arguments))
            self.operation = "number"
            self.arguments = ()
        self.may_overflow, self.may_underflow = self._overflow_and_underflow()

    @property
    def may_leave_range(self) -> bool:
        """Whether it may overflow or underflow."""
        return self.may_overflow or self.may_underflow

    def _overflow_and_underflow(self) -> tuple[bool, bool]:
        """Whether each may happen to this node, going by its operation and by whether it may to its arguments."""
        operation = self.operation
        large = [x.may_overflow for x in self.arguments]
        small = [x.may_underflow for x in self.arguments]
        if operation == "exp":
            return True, True
        if operation == "cosh":
            return True, False
        if operation == "sech":
            return False, True
        if operation in ("sinh", "expm1"):  # near 0 they are their argument
            return True, small[0]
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

    def needs_scaled_arguments(self) -> bool:
        """Whether its value or slope can be finite though an argument is out of range, as that of 1/cosh(x) can."""
        if not self.arguments:
            return False
        first, last = self.arguments[0], self.arguments[-1]
        if self.operation == "*":
            return (first.may_overflow and last.may_underflow) or (first.may_underflow and last.may_overflow)
        if self.operation == "/":
            return last.may_leave_range
        if self.operation == "pow":
            whole_power = last.operation == "number" and last.value > 0 and last.value.is_integer()
            return last.may_overflow or (first.may_leave_range and not whole_power)
        if self.operation in ("min", "max", *_BOUNDED, *_GROWING):
            return first.may_overflow or last.may_overflow
        return self.operation in ("sqrt", "cbrt", *_SHRINKING) and first.may_leave_range


class Step(NamedTuple):
    """One instruction for a stack: take `arity` values off it, and put the operation's result on.

    Besides the operations of a `Node`, there are "then" and "else", which come before the two branches of a "where".
    """

    operation: str
    value: Any
    arity: int
    takes_scaled: bool  # whether it works on `Scaled` numbers
    gives_scaled: bool  # whether its result stays one


def steps_of(root: Node) -> tuple[Step, ...]:
    """The tree in postfix order. A formula that cannot overflow on its way to a finite value gets plain steps alone."""
    steps = []  # from the last to the first
    pending = [(root, False)]  # nodes, each with whether its parent takes scaled numbers
    while pending:  # no recursion: a long sum is a deep tree
        node, parent_takes_scaled = pending.pop()
        gives_scaled = parent_takes_scaled and node.may_leave_range
        takes_scaled = gives_scaled or node.needs_scaled_arguments()
        steps.append(Step(node.operation, node.value, len(node.arguments), takes_scaled, gives_scaled))
        arguments = node.arguments
        if node.operation == "where":
            condition, if_true, if_false = arguments
            arguments = (condition, Node("then"), if_true, Node("else"), if_false)
        pending += [(argument, takes_scaled) for argument in arguments]
    return tuple(reversed(steps))


def evaluate(steps: tuple[Step, ...], values: Mapping[str, Any]) -> Array:
    """The formula's value, from its steps and the value of each name."""
    stack: list[Any] = []
    chosen: list[Any] = []  # for each `where` that is open, whether the branch being computed is the chosen one
    with np.errstate(all="ignore"):
        for step in steps:
            if step.operation == "number":
                stack.append(step.value)
            elif step.operation == "name":
                stack.append(_in_branch(values[step.value], chosen))
            elif step.operation == "then":  # the condition is on top of the stack
                chosen.append(_as_scaled(stack[-1]).mantissa != 0)
            elif step.operation == "else":  # and now under the first branch's value
                chosen[-1] = _as_scaled(stack[-2]).mantissa == 0
            else:
                arguments = stack[-step.arity :]
                del stack[-step.arity :]
                stack.append(_apply(step, arguments))
                if step.operation == "where":
                    chosen.pop()
    return jnp.asarray(stack[0], float)


def _in_branch(value: Any, chosen: list[Any]) -> Any:
    """A name's value, with a derivative only where every enclosing branch is the chosen one.

    A NaN in another branch then cannot reach a gradient.
    """
    if value is EULER:
        return value
    value = jnp.asarray(value, float)
    return jnp.where(reduce(operator.and_, chosen), value, lax.stop_gradient(value)) if chosen else value


def _as_scaled(x: Any) -> Scaled:
    return x if isinstance(x, Scaled) else Scaled(x)


def _as_plain(x: Any) -> Any:
    """The number itself, or an infinity without a slope if it is huge."""
    return scaled.saturated(x, math.inf) if isinstance(x, Scaled) else x


def _apply(step: Step, arguments: list[Any]) -> Any:
    """The result of a step's operation, in its plain or its scaled form as the step says."""
    operation = step.operation
    if operation == "compare":
        holds = (COMPARISONS[sign](a, b) for sign, (a, b) in zip(step.value, pairwise(arguments), strict=True))
        return jnp.asarray(reduce(operator.and_, holds), float)
    if operation == "pow" and arguments[0] is EULER:
        operation = "exp"
        arguments = arguments[1:]
    if not step.takes_scaled:
        return _PLAIN[operation](*arguments)
    if operation in _SHRINKING:
        return _SHRINKING[operation](_as_scaled(arguments[0]))
    if operation in _BOUNDED:
        return _PLAIN[operation](scaled.saturated(_as_scaled(arguments[0])))
    if operation in _CARRYING:
        result = _CARRYING[operation](*map(_as_scaled, arguments))
    elif operation in _GROWING:
        result = _GROWING[operation](_as_plain(arguments[0]))
    else:
        base, exponent = arguments
        result = scaled.power(_power, _as_scaled(base), _as_plain(exponent))
    return result if step.gives_scaled else scaled.plain(result)
