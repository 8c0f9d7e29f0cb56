"""Array operations in the forms that XLA compiles fastest.

On a CPU, compile time follows the number of kernels. Each of these makes one or two where its `jax.numpy`
counterpart, or that one's derivative, makes up to ten.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def take(values: Any, index: Any) -> Array:
    """values[index] for an index known to be in range, without the cost of checking."""
    rank = np.ndim(index)
    axes = lax.GatherDimensionNumbers(tuple(range(rank, rank + values.ndim - 1)), (0,), (0,))
    return lax.gather(values, index[..., None], axes, (1, *values.shape[1:]), mode="promise_in_bounds")


def split(values: Any, axis: int) -> Sequence[Array]:
    """The slices along an axis, which they keep with a length of 1."""
    return lax.split(values, (1,) * values.shape[axis], axis % values.ndim)


def columns(values: Array, axis: int = -1) -> list[Array]:
    """The slices along an axis, without it."""
    return [lax.squeeze(part, (axis,)) for part in split(values, axis)]


def clip(x: Any, low: Any, high: Any) -> Array:
    """`jnp.clip`, for values that need no derivative."""
    return jnp.minimum(jnp.maximum(x, low), high)


def _replaced(where: Array, bound: Any, x: Any) -> Array:
    return lax.select(
        where,
        *(
            lax.full(where.shape, v, float) if isinstance(v, int | float) else jnp.broadcast_to(v, where.shape)
            for v in (bound, x)
        ),
    )


def at_least(x: Any, low: Any) -> Array:
    """`jnp.maximum`, with the derivative of x at a tie."""
    return _replaced(x < low, low, x)


def at_most(x: Any, high: Any) -> Array:
    """`jnp.minimum`, with the derivative of x at a tie."""
    return _replaced(x > high, high, x)


def within(x: Any, low: Any, high: Any) -> Array:
    """`jnp.clip`, with the derivative of x at a tie."""
    return at_most(at_least(x, low), high)


def first_true(mask: Array) -> Array:
    """The index of the first true entry along the last axis, or 0."""
    return lax.argmax(mask, mask.ndim - 1, jnp.int32)


def last_true(mask: Array) -> Array:
    """The index of the last true entry along the last axis, or 0."""
    return lax.argmax(mask * lax.broadcasted_iota(jnp.int32, mask.shape, mask.ndim - 1), mask.ndim - 1, jnp.int32)


def any_true(mask: Array) -> Array:
    """Whether a vector has a true entry."""
    return first_true(lax.pad(mask, False, [(1, 0, 0)])) > 0


def _running(combine: Callable[[Array, Array], Array], neutral: Any, x: Array) -> Array:
    """Combine each entry along the last axis with all before it, by doubling the reach."""
    size = x.shape[-1]

    def double(x: Array, start: Any) -> tuple[Array, None]:
        padded = lax.pad(x, x.dtype.type(neutral), [(0, 0, 0)] * (x.ndim - 1) + [(size, 0, 0)])
        return combine(x, lax.dynamic_slice_in_dim(padded, start, size, -1)), None

    return lax.scan(double, x, (size - 2 ** np.arange((size - 1).bit_length())).astype(np.uint32))[0]


def running_sum(x: Any) -> Array:
    """`jnp.cumsum` along the last axis."""
    return _running(lax.add, 0, x)


def running_max(x: Array) -> Array:
    """`lax.cummax` along the last axis, of floats or of indices."""
    return _running(lax.max, -np.inf if x.dtype.kind == "f" else 0, x)
