"""A function of many inputs, spread over all devices."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import lax

from ..base.arguments import require_count, require_x64
from ..base.devices import on_all_devices, width
from ..base.failures import JaxstochError
from ..base.tracing import is_eager


def scan_models(function: Callable[[Any], Any], inputs: Any, *, batch: int | None = None) -> Any:
    """What `jax.vmap(function)(inputs)` gives, spread over all of JAX's devices, in bounded memory.

    Every process of a `jax.distributed` job passes the same inputs and gets all the results, as NumPy arrays.

    Args:
        function: A pure function of one element, such as `abundance`. Define it once: a new one recompiles.
        inputs: An array or a pytree of arrays, such as a model, with the elements along the first axis.
            Plain numbers among its leaves are shared by all elements.
        batch: Elements that each device takes at a time. By default 1 on a CPU and 32 elsewhere.
    """
    require_x64()
    if not is_eager(inputs):
        raise JaxstochError("scan_models steers from Python: inside jit, use jax.vmap or jax.lax.map.")
    sizes = {len(leaf) for leaf in jax.tree.leaves(inputs) if np.ndim(leaf)}
    if len(sizes) != 1 or 0 in sizes:
        raise JaxstochError("inputs must hold arrays, not lists, and all of one length above 0 along their first axis.")
    (size,) = sizes
    stride = (width(1) if batch is None else require_count("batch", batch)) * jax.device_count()
    inputs = jax.tree.map(lambda x: np.asarray(x) if np.ndim(x) else np.full(size, x), inputs)
    parts = []
    for first in range(0, size, stride):
        rows = np.minimum(np.arange(first, first + stride), size - 1)
        parts.append(jax.device_get(_spread(function)(jax.tree.map(lambda x: x[rows], inputs))))  # noqa: B023
    return jax.tree.map(lambda *x: np.concatenate(x)[:size], *parts)


@lru_cache(maxsize=32)
def _spread(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def share(inputs: Any) -> Any:
        # Each device picks its own rows, so that every process can pass the same host arrays.
        rank = lax.axis_index("devices")
        own = jax.tree.map(lambda x: x.reshape(jax.device_count(), -1, *x.shape[1:])[rank], inputs)
        return lax.all_gather(jax.vmap(function)(own), "devices", tiled=True)

    return on_all_devices(share)
