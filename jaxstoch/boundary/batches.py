"""Element-wise work in batches of one size, so that a new number of elements compiles nothing."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .devices import accelerated_if, in_threads, on_serial, placement, width
from .tracing import is_eager


def in_batches(
    function: Callable[..., Any],
    shared: tuple,
    arrays: tuple,
    batch: int,
    idle: tuple[float, ...] | None = None,
    *,
    costly: bool = False,
    wide: float = math.inf,
) -> Any:
    """function(*shared, *vectors), jitted and element-wise, applied to `arrays` that broadcast to the first.

    `idle` are values of the arrays that cost the function nothing. With them a trace, too, fills up its batch.
    Outside a trace, the batches of a `costly` function are spread over the host's cores; but from `wide` elements
    on, an accelerator takes them, in batches of a few sizes that its memory holds.
    """
    shape, size = np.shape(arrays[0]), np.size(arrays[0])
    eager = is_eager(shared, arrays)
    accelerated = eager and size >= wide and placement().accelerated
    if accelerated:
        batch = min(2 ** (size - 1).bit_length(), max(width(batch), int(wide)))
    spare = -size % batch if size else batch
    if not eager:
        vectors = [jnp.broadcast_to(jnp.asarray(x, float), shape).ravel() for x in arrays]
        if idle is not None:
            vectors = [lax.pad(x, value, [(0, spare, 0)]) for x, value in zip(vectors, idle, strict=True)]
        return jax.tree.map(lambda x: x[:size].reshape(shape + x.shape[1:]), function(*shared, *vectors))
    flat = [np.broadcast_to(np.asarray(x), shape).ravel() for x in arrays]
    fill = [np.resize(x, spare) for x in flat] if idle is None else [np.full(spare, value) for value in idle]
    rows = (np.append(x, more).reshape(-1, batch) for x, more in zip(flat, fill, strict=True))
    first, *rest = (partial(function, *shared, *vectors) for vectors in zip(*rows, strict=True))
    with accelerated_if(accelerated):
        parts = [first()]  # alone, as it may compile
        parts += in_threads(operator.call, rest) if costly and not accelerated else [each() for each in rest]
    return jax.tree.map(lambda *x: on_serial(np.concatenate(x)[:size].reshape(shape + x[0].shape[1:])), *parts)


def map_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """The function of each row: one by one on a CPU, where each then stops when it is done; else all at once."""
    return jax.vmap(function)(rows) if placement().accelerated else lax.map(function, rows)


@jax.custom_batching.custom_vmap
def in_any(flag: Array) -> Array:
    """The flag; under `vmap`, whether any element has it. A `cond` on that is still a branch."""
    return flag


@in_any.def_vmap
def _in_any_of_batch(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return in_any(flags.any()), False


def where_needed(function: Callable[..., Any], rows: tuple, needed: Array) -> Any:
    """The function of each row of its arguments, stacked; zeros for the rows that are not needed.

    Those cost nothing, also under `vmap` if no element needs them.
    """
    function = jax.jit(function)  # traced once
    shapes = function.eval_shape(*jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows))

    def blank(*_: Any) -> Any:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    return lax.map(lambda row: lax.cond(in_any(row[1]), function, blank, *row[0]), (rows, needed))


def first_for_absent(rows: Any, present: Array) -> Any:
    """The rows of a pytree, with the first in place of those that are not present."""
    return jax.tree.map(lambda x: jnp.where(present.reshape(-1, *[1] * (x.ndim - 1)), x, x[:1]), rows)


def each_present(function: Callable[..., Any], rows: tuple, present: Array, costly: bool = False) -> Any:
    """The function of each row of its arguments, stacked. The first is present; any that are not are copies of it.

    Outside a trace those cost nothing. In a trace all rows are one batch, which has the smallest derivative; but a
    `costly` function is a loop that skips them.
    """
    if is_eager(rows, present):
        rows = jax.device_get(rows)
        wanted = [0, *(np.flatnonzero(np.asarray(present)[1:]) + 1)]
        found = {i: function(*jax.tree.map(operator.itemgetter(i), rows)) for i in wanted}
        return jax.tree.map(lambda *x: np.stack(x), *(found.get(i, found[0]) for i in range(present.size)))
    if costly:
        return first_for_absent(where_needed(function, rows, present), present)
    return jax.vmap(function)(*rows)
