"""A failure inside a solver: a status code, and NaN in place of the numbers."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")


def first_failure(*checks: tuple[ArrayLike, ArrayLike]) -> Array:
    """The status of the first (failed, status) pair that failed, or OK."""
    status: Any = np.int32(0)
    for failed, code in reversed(checks):
        code = np.int32(code) if isinstance(code, int) else jnp.asarray(code, jnp.int32)
        status = lax.select(failed, code, status)
    return status


def nan_unless(ok: ArrayLike, tree: T) -> T:
    """Turn every floating-point leaf, and its gradient, into NaN where `ok` is false."""
    factor = jnp.where(ok, 1.0, jnp.nan)
    return jax.tree.map(lambda x: x * factor if jnp.issubdtype(x.dtype, jnp.floating) else x, tree)
