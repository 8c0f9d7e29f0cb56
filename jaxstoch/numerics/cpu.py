"""Getting the most from a CPU, outside any trace."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache
from typing import Any

import jax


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
        with jax.enable_x64(True) if hasattr(jax, "enable_x64") else nullcontext():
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
