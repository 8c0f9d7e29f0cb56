"""Element-wise work in batches of one size, so that a new number of elements compiles nothing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.devices import width
from ..base.tracing import is_eager


def in_batches(function: Callable[..., Any], shared: tuple, arrays: tuple, on_cpu: int) -> Any:
    """function(*shared, *vectors), jitted and element-wise, applied to `arrays` of any one shape."""
    shape, size = np.shape(arrays[0]), np.size(arrays[0])
    if not is_eager(shared, arrays):
        flat = function(*shared, *(jnp.ravel(x) for x in arrays))
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), flat)
    batch = width(on_cpu)
    rows = (np.resize(np.asarray(x), (max(-(-size // batch), 1), batch)) for x in arrays)
    parts = [function(*shared, *vectors) for vectors in zip(*rows, strict=True)]
    return jax.tree.map(lambda *x: jax.device_put(np.concatenate(x)[:size].reshape(shape + x[0].shape[1:])), *parts)
