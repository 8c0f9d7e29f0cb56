"""Failures: an exception in plain Python, a status code and NaN under `jit` or `vmap`."""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .errors import JaxstochError, JaxstochWarning
from .status import SETTINGS, Status
from .tracing import is_concrete

T = TypeVar("T")
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def first_failure(*checks: tuple[ArrayLike, ArrayLike]) -> Array:
    """The status of the first (failed, status) pair that failed, or OK."""
    status: Any = np.int32(0)
    for failed, code in reversed(checks):
        status = lax.select(failed, np.int32(code) if isinstance(code, int) else jnp.asarray(code, jnp.int32), status)
    return status


def nan_unless(ok: ArrayLike, tree: T) -> T:
    """Turn every floating-point leaf, and its gradient, into NaN where `ok` is false."""
    factor = jnp.where(ok, 1.0, jnp.nan)
    return jax.tree.map(lambda x: x * factor if jnp.issubdtype(x.dtype, jnp.floating) else x, tree)


_REPORTING = contextvars.ContextVar("reporting", default=True)


@contextlib.contextmanager
def unreported() -> Iterator[None]:
    """Fail as under `jit`, with a status and NaN, and warn of nothing: for results that the user did not ask for."""
    token = _REPORTING.set(False)
    try:
        yield
    finally:
        _REPORTING.reset(token)


def is_reporting() -> bool:
    """Whether a warning would reach the user."""
    return _REPORTING.get()


def raise_on_failure(status: ArrayLike, detail: str = "") -> None:
    """Raise the status's message, if it is known and is a failure."""
    if _REPORTING.get() and is_concrete(status) and np.ndim(status) == 0 and (code := int(np.asarray(status))):
        status = Status(code)
        raise JaxstochError(f"{status.message} {detail}".strip(), status=status, settings=SETTINGS.get(status, ()))


def warn(message: str) -> None:
    """Warn, pointing at the caller's line outside the package."""
    if not _REPORTING.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxstochWarning, stacklevel=level)
