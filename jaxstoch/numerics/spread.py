"""A function of many inputs, spread over all devices."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import lax

from ..base.arguments import require_count, require_x64
from ..base.errors import JaxstochError
from ..base.tracing import is_eager
from ..compiling.devices import in_threads, on_all_devices, placement, width
from ..compiling.pinning import pinned
from ..compiling.stages import compiler_options

_MODELS = 256  # at a time on an accelerator


def scan_models(function: Callable[[Any], Any], inputs: Any, *, batch: int | None = None) -> Any:
    """Evaluate a function for many models, on all of JAX's devices and in bounded memory.

    Every process of a `jax.distributed` job passes the same inputs and gets all the results.

    Args:
        function: A pure function of one element, such as `abundance`. Define it once: a new one recompiles.
        inputs: An array or a pytree of arrays, such as a model, with the elements along the first axis.
            Plain numbers among its leaves are shared by all elements.
        batch: Elements that each device takes at a time. By default 1 on a CPU, and up to 256 elsewhere.

    Returns:
        What `jax.vmap(function)(inputs)` gives, as NumPy arrays with the elements along the first axis. As under
        `vmap`, a model that fails gives NaN and a nonzero `status`, not an exception.

    Raises:
        JaxstochError: If JAX is in float32 mode; if `inputs` is traced, as under `jit`; if its arrays are missing,
            empty or of different lengths; or if `batch` is not a positive whole number.
    """
    require_x64()
    if not is_eager(inputs):
        raise JaxstochError("scan_models steers from Python: inside jit, use jax.vmap or jax.lax.map.")
    sizes = {len(leaf) for leaf in jax.tree.leaves(inputs) if np.ndim(leaf)}
    if len(sizes) != 1 or 0 in sizes:
        raise JaxstochError("inputs must hold arrays, not lists, and all of one length above 0 along their first axis.")
    (size,) = sizes
    devices = placement().bulk
    each = min(width(1, _MODELS), 1 << (-(-size // len(devices)) - 1).bit_length())
    stride = (each if batch is None else require_count("batch", batch)) * len(devices)
    inputs = jax.tree.map(lambda x: np.asarray(x) if np.ndim(x) else np.full(size, x), inputs)
    function = pinned(function, jax.tree.map(lambda x: x[0], inputs))

    def part(first: int) -> Any:
        rows = np.minimum(np.arange(first, first + stride), size - 1)
        return jax.device_get(_spread(function, devices)(jax.tree.map(lambda x: x[rows], inputs)))

    each_of: Any = in_threads if len(devices) == 1 else map  # several devices must take their turns in step
    parts = [part(0), *each_of(part, range(stride, size, stride))]
    return jax.tree.map(lambda *x: np.concatenate(x)[:size], *parts)


@lru_cache(maxsize=32)
def _spread(function: Callable[[Any], Any], devices: tuple) -> Callable[[Any], Any]:
    def share(inputs: Any) -> Any:
        # Each device picks its own rows, so that every process can pass the same host arrays.
        rank = lax.axis_index("devices")
        own = jax.tree.map(lambda x: x.reshape(len(devices), len(x) // len(devices), *x.shape[1:])[rank], inputs)
        return lax.all_gather(jax.vmap(function)(own), "devices", tiled=True)

    return on_all_devices(share, devices, compiler_options=compiler_options(devices[0].platform, "hot"))
