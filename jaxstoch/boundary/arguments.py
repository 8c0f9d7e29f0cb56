"""Public functions and their arguments. Each is checked once, there; the solvers check none."""

import difflib
import functools
import inspect
import numbers
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import JaxstochError
from .devices import on_the_host, placed, placement
from .reporting import raise_on_failure
from .tracing import is_concrete, is_eager, require_known

P = ParamSpec("P")
R = TypeVar("R")
MAX_COUNT = 2**48  # the counter of the random numbers has 48 bits for the number of a run; no other count comes near


class Default(float):
    """A default that belongs to one criterion. Under another, that criterion's own takes its place."""


def unless_default(value: Any) -> Any:
    """None for a `Default`."""
    return None if isinstance(value, Default) else value


def require_x64() -> None:
    """Refuse to run in JAX's default float32 mode."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise JaxstochError(
            "JAX is in float32 mode, which gives wrong physics; jaxstoch needs float64. "
            'Put this line first: jax.config.update("jax_enable_x64", True)'
        )


def require_result(value: Any, kind: Any, maker: str) -> None:
    """Refuse anything but one successful result of an earlier stage."""
    require_x64()
    if type(value) is not kind:
        raise JaxstochError(f"Expected a {kind.__name__}, from {maker}; got a {type(value).__name__}.")
    if np.ndim(value.status):
        raise JaxstochError(f"This {kind.__name__} is a batch: use it inside jax.vmap.")
    raise_on_failure(value.status)


def require_choice(what: str, value: object, choices: Collection[str]) -> None:
    """Refuse a name that is not among `choices`."""
    if not (isinstance(value, str) and value in choices):
        close = difflib.get_close_matches(str(value), list(choices), n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise JaxstochError(f"Unknown {what} {value!r}: choose from {', '.join(choices)}.{hint}")


def require_count(what: str, value: Any, least: int = 1, most: int = MAX_COUNT) -> int:
    """A count as an int. A whole float such as 1e7 is taken too."""
    require_known(value, f"{what} sets the size of arrays: mark it static under jit, or close over it.")
    if isinstance(value, Array | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise JaxstochError(f"{what} must be a whole number, at least {least}; got {value!r}.")
    count = round(float(value))
    if not least <= count <= most:
        raise JaxstochError(f"{what} must be at least {least} and at most {most:,}; got {count}.")
    return count


def as_real(what: str, value: Any) -> Array:
    """A number or array as float64, refusing text and, where the values are known, NaN and infinity."""
    require_x64()
    try:
        if isinstance(value, str) or value is None or jnp.iscomplexobj(value):
            raise TypeError
        with on_the_host():
            array = jnp.asarray(value, jnp.float64)
    except (TypeError, ValueError):
        raise JaxstochError(f"{what} must be a real number or an array of them; got {value!r}.") from None
    if is_concrete(value) and not np.isfinite(np.asarray(value, float)).all():
        raise JaxstochError(f"{what} must be finite; it holds NaN or infinity.")
    return array


def as_scalar(what: str, value: Any) -> Array:
    """As `as_real`, for one number."""
    array = as_real(what, value)
    if array.ndim:
        raise JaxstochError(f"{what} must be one number, not an array; use jax.vmap for several.")
    return array


def as_values(what: str, value: Any) -> Array:
    """As `as_real`, for at least one number."""
    array = as_real(what, value)
    if not array.size:
        raise JaxstochError(f"{what} is empty: give at least one value.")
    return array


def as_plain_numbers(tree: Any) -> Any:
    """Numbers as NumPy's where they are known, so that a model which holds them prints and saves as a user's does."""
    return jax.tree.map(lambda x: np.float64(x) if is_concrete(x) else x, tree)


def is_known_zero(value: Any) -> bool:
    """Whether an argument is one number, known to be 0, so that its terms can be skipped."""
    if not is_concrete(value):
        return False
    number = value.item() if isinstance(value, Array | np.ndarray) and value.ndim == 0 else value
    return isinstance(number, numbers.Real) and bool(number == 0)


def require(value: Any, allowed: Callable[[np.ndarray], Any], rule: str, remedy: str = "") -> None:
    """Refuse a number or array unless all of it is `allowed`. The message is the rule, what broke it, and the remedy.

    A traced value cannot be looked at, so the solver must give NaN for it.
    """
    if is_concrete(value):
        values = np.asarray(value)
        refused = values[~np.asarray(allowed(values))]
        if refused.size:
            raise JaxstochError(f"{rule}; got {refused.flat[0]:g}. {remedy}".strip())


def checked_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """The function, with an error for a mistyped keyword that suggests the right one."""
    parameters = inspect.signature(function).parameters
    if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        return function

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> R:
        for name in keywords:
            require_choice("keyword", name, parameters)
        return function(*arguments, **keywords)

    return call


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a calculation that users call. It checks the keywords, and places the work unless JAX traces it.

    The body checks each argument once, calls pure solvers, and then reports on their result: see `reporting.py`.
    """

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> R:
        if placement().accelerated and is_eager(arguments, keywords):
            with placed():
                return function(*arguments, **keywords)
        return function(*arguments, **keywords)

    return checked_keywords(call)
