"""`stage`: `jax.jit` for the package's own functions, which outside a trace also places and stores them."""

import os
import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, Literal, TypeVar, get_args

import jax

from .devices import placement
from .pinning import closes_over_tracers
from .store import Store, settings, stored
from .tracing import in_traces, is_eager

R = TypeVar("R")

Effort = Literal["light", "hot", "wide"]
# Most stages run for milliseconds, and without LLVM's optimiser they compile four times as fast. Hot loops need it.
# XLA's newer code generator takes twice as long again, which pays only where it vectorises a wide loop.
_OPTIONS: dict[Effort, dict[str, Any]] = {
    effort: {
        "xla_backend_optimization_level": level,
        "xla_llvm_disable_expensive_passes": effort == "light",
        "xla_cpu_use_fusion_emitters": effort == "wide",
        "xla_cpu_parallel_codegen_split_count": 1 if effort == "light" else min(os.cpu_count() or 1, 32),
        "xla_cpu_prefer_vector_width": 512,
    }
    for effort, level in zip(get_args(Effort), (0, 2, 3), strict=True)
}


store: Store | None = None


@cache
def compiler_options(platform: str, effort: Effort) -> dict[str, Any]:
    """Those of the options for a CPU that this XLA knows."""
    wanted = _OPTIONS[effort] if platform == "cpu" else {}
    return wanted if _known(wanted) else {name: x for name, x in wanted.items() if _known({name: x})}


def _known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def stage(
    function: Callable[..., R],
    static_argnums: int | tuple[int, ...] = (),
    *,
    effort: Effort = "light",
    bulk: bool = False,
) -> Callable[..., R]:
    """Inside a trace, the jitted function. Outside, it runs on its own device, from the store if there is one.

    Args:
        function: A function at the top level of a module or a class of the package, with positional arguments.
        static_argnums: As for `jax.jit`.
        effort: How hard a CPU's compiler works on it.
        bulk: Whether it gains from an accelerator.
    """
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums
    nested, lock = jax.jit(function, static_argnums=static), threading.Lock()
    name, loaded = f"{function.__module__}.{function.__qualname__}", dict[tuple, Any]()

    @cache
    def outermost(platform: str) -> Callable[..., Any]:
        return jax.jit(function, static_argnums=static, compiler_options=compiler_options(platform, effort))

    def run(arguments: tuple, leaves: list, tree: Any, device: Any) -> Any:
        def of_leaves(*leaves: Any) -> Any:
            traced = iter(jax.tree.unflatten(tree, leaves))
            return function(*(x if i in static else next(traced) for i, x in enumerate(arguments)))

        committed = any(isinstance(leaf, jax.Array) and leaf.committed for leaf in leaves)
        if store is not None and not committed and jax.process_count() == 1:
            call = tuple(arguments[i] for i in static), tree, tuple(map(jax.typeof, leaves)), settings()
            with lock:
                if (call, device) not in loaded:
                    options = compiler_options(device.platform, effort)
                    loaded[call, device] = stored(store, of_leaves, name, call, leaves, device, options)
                found = loaded[call, device]
            if found is not None:
                return jax.tree.unflatten(found[1], found[0](*leaves))
        return (nested if closes_over_tracers(tree) else outermost(device.platform))(*arguments)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten([x for i, x in enumerate(arguments) if i not in static])
        if jax.config.jax_disable_jit or not is_eager(leaves):  # type: ignore[attr-defined]
            return nested(*arguments)
        devices = placement()
        device = devices.local_bulk if bulk else devices.serial
        if devices.bulk == (devices.serial,):  # it is JAX's default already
            return run(arguments, leaves, tree, device)
        with jax.default_device(device):
            return run(arguments, leaves, tree, device)

    return call


def jitted_in_traces(function: Callable[..., R], static_argnums: int | tuple[int, ...] = ()) -> Callable[..., R]:
    """For plain Python that joins stages, and that a trace turns into a loop.

    Under `grad` without `jit`, a bare loop would be compiled again at every call, until the memory maps run out.
    """
    return in_traces(jax.jit(function, static_argnums=static_argnums))(function)
