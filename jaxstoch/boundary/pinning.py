"""A user's function together with what it computes now.

`jit` knows a function by its identity alone. If the function reads a global that has changed since, as happens
whenever a notebook's cell is run again, `jit` goes on with the old value.
"""

import contextlib
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
_TRACER = "tracer"  # stands among the names of the primitives


@dataclass(frozen=True, eq=False)
class Pinned:
    """Calls `function`. Two are equal, and share compiled code, only if their operations and constants are too."""

    function: Callable[..., Any]
    operations: tuple
    traced: bool  # whether it closes over a value that JAX is tracing

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __hash__(self) -> int:
        return hash(self.operations)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Pinned) or self.operations != other.operations:
            return False
        with contextlib.suppress(ValueError):  # a dataclass that holds arrays cannot be compared
            return self.function is other.function or bool(self.function == other.function)
        return False


def pinned(function: Callable[..., Any], *arguments: Any, derivatives: int = 0) -> Pinned:
    """Trace the function on such arguments. Custom rules count up to this order of derivatives."""
    if isinstance(function, Pinned):
        return function
    leaves, tree = jax.tree.flatten(arguments)

    def flat(*leaves: Any) -> Any:  # a new function each time, so that JAX traces it again
        return function(*jax.tree.unflatten(tree, leaves))

    operations = []
    seen: set[str] = set()
    traced = flat
    for _ in range(derivatives + 1):
        primitives: set[str] = set()
        jaxpr, result = jax.make_jaxpr(traced, return_shape=True)(*leaves)
        operations.append((_described(jaxpr, primitives), str(jax.tree.structure(result))))
        seen |= primitives
        if primitives.isdisjoint(_WITH_RULES):
            break
        traced = _with_derivative(traced)
    return Pinned(function, tuple(operations), _TRACER in seen)


def closes_over_tracers(tree: jax.tree_util.PyTreeDef) -> bool:
    """Whether a function in a pytree's structure does, so that it is being traced though its leaves are not."""
    _, static = tree.node_data() or (None, None)
    own = type(static) is tuple and any(isinstance(each, Pinned) and each.traced for each in static)
    return own or any(map(closes_over_tracers, tree.children()))


def _with_derivative(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with its derivative along some direction, which is enough to trace its custom rules."""

    def tangent(x: Any) -> Any:
        return x if jax.dtypes.issubdtype(x.dtype, np.inexact) else np.zeros(x.shape, jax.dtypes.float0)

    return lambda *leaves: jax.jvp(function, leaves, tuple(map(tangent, leaves)))


def _described(x: Any, primitives: set[str]) -> Any:
    """A traced program, or a part of one, as nested tuples. The names of its primitives are added to the set."""
    if hasattr(x, "eqns"):
        return _program(x, primitives)
    if isinstance(x, tuple | list):
        return tuple(_described(item, primitives) for item in x)
    if isinstance(x, jax.core.Tracer):
        primitives.add(_TRACER)
        return object()  # its value is not known, so it equals nothing
    if hasattr(x, "__array__") and not isinstance(x, type):
        if isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
            x = jax.random.key_data(x)
        return hashlib.sha256(np.asarray(x).tobytes()).hexdigest()
    return x if callable(x) else repr(x)


def _program(closed: Any, primitives: set[str]) -> tuple:
    """As `_described`, for a jaxpr. Its variables are numbered as they appear, so their names play no part."""
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers: dict[Any, int] = {}

    def atom(x: Any) -> Any:
        return _described(x.val, primitives) if isinstance(x, Literal) else numbers.setdefault(x, len(numbers))

    def atoms(variables: Any) -> tuple:
        return tuple((atom(x), x.aval) for x in variables)

    parts: list = [atoms(jaxpr.constvars), _described(getattr(closed, "consts", ()), primitives), atoms(jaxpr.invars)]
    for operation in jaxpr.eqns:
        name = operation.primitive.name
        primitives.add(name)
        # A custom rule is a new closure at every trace. It shows in the derivatives.
        settings = {"call_jaxpr": operation.params["call_jaxpr"]} if name in _WITH_RULES else operation.params
        parts.append(
            (name, _described(sorted(settings.items()), primitives), atoms(operation.invars), atoms(operation.outvars))
        )
    return (*parts, atoms(jaxpr.outvars))
