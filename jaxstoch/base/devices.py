"""Getting the most from the machine, outside any trace."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import jax.experimental
import numpy as np
from jax.sharding import Mesh, PartitionSpec

_ACCELERATOR_FACTOR = 32  # an accelerator wants wider batches than a CPU's cache holds
_enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]  # older JAX has it there


def width(on_cpu: int) -> int:
    """The batch size for the default backend."""
    return on_cpu if jax.default_backend() == "cpu" else on_cpu * _ACCELERATOR_FACTOR


def workers() -> int:
    """Threads that feed the device. On a CPU, whole tasks side by side beat XLA's split of each step."""
    if jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """The function of each item, computed side by side."""
    if workers() == 1:
        return [function(item) for item in items]

    def finish(item: Any) -> Any:
        # A caller who scoped float64 did so for their own thread only.
        with _enable_x64(True):
            return jax.block_until_ready(function(item))

    with ThreadPoolExecutor(workers()) as pool:
        return list(pool.map(finish, items))


@cache
def wide_jit(function: Callable[..., Any], *static_argnums: int) -> Callable[..., Any]:
    """`function` jitted with the CPU's widest vectors, where XLA knows that option. It cannot be nested."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:
        options = {}
    return jax.jit(function, static_argnums=static_argnums, compiler_options=options)


def on_all_devices(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run `function` on every device of every process, with shared inputs and outputs; the axis is "devices"."""
    mesh, shared = Mesh(np.array(jax.devices()), ("devices",)), PartitionSpec()
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=shared, out_specs=shared, check_vma=False))
