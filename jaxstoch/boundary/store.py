"""Compiled stages that outlive the process.

JAX's own cache saves compiling, but a process must trace and lower a function to look it up there. That would be
more than half of a second `jaxstoch run`. So a stage is also stored under all that its tracing depends on.
"""

import contextlib
import dataclasses
import re
import secrets
import sys
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.experimental import serialize_executable

from .pinning import Pinned

_PACKAGE = __name__.partition(".")[0] + "."
# All of JAX's settings, but for those that say where things are kept and what is logged.
_SETTINGS = [name for name in jax.config.values if not re.search("cache|traceback|_log|default_device", name)]


class Store(Protocol):
    """Entries that serve only the code, the libraries and the kind of machine that saved them."""

    def load(self, key: str) -> Any:
        """What was saved whole under this key; or None."""

    def save(self, key: str, value: Any) -> None:
        """Keep the value, if that can be done."""


class Stored(NamedTuple):
    """A compiled function from leaves to leaves, and the structure of its result."""

    executable: Any
    result_tree: Any


class _ForeignError(Exception):
    """Something whose meaning may differ in another process."""


def settings() -> tuple:
    """JAX's settings in this thread."""
    values = jax.config.values
    return tuple(str(values[name]) for name in _SETTINGS)


def _spelled_out(x: Any) -> Any:
    """Plain values that mean x, and nothing else, in any process with the same code."""
    if x is None or type(x) in (bool, int, float, str) or isinstance(x, np.dtype | jax.core.ShapedArray):
        return repr(x)
    if type(x) in (tuple, list):
        return [_spelled_out(item) for item in x]
    if isinstance(x, jax.tree_util.PyTreeDef):
        return [_spelled_out(x.node_data()), _spelled_out(x.children())]
    if isinstance(x, Pinned):
        return _spelled_out(x.operations)
    if any(x is kind for kind in (tuple, list, dict, type(None))):
        return x.__name__
    if isinstance(x, type | FunctionType):
        # Any function can bear one of our names. It is ours only if it is the very object that we keep under it.
        home = sys.modules.get(x.__module__) if str(x.__module__).startswith(_PACKAGE) else None
        name = x.__name__
        if getattr(home, name, None) is x:
            return [x.__module__, name]
    elif dataclasses.is_dataclass(x):
        return _spelled_out([type(x), *(getattr(x, field.name) for field in dataclasses.fields(x))])
    raise _ForeignError


def stored(
    store: Store, function: Callable[..., Any], name: str, call: tuple, leaves: list, device: Any, options: dict
) -> Stored | None:
    """A function of leaves, loaded from the store; or else compiled now, and saved there.

    `name` tells the stage from all others, and `call` holds its static arguments, the structure and types of the
    others, and the `settings`. None if they hold something that is not the package's own or `Pinned`.
    """
    try:
        key = repr([name, _spelled_out(call), device.id, device.device_kind, device.client.platform_version, options])
    except _ForeignError:
        return None
    entry = store.load(key)
    if entry is not None:
        with contextlib.suppress(Exception):  # whatever is wrong with it, it can be compiled again
            serialised, result_tree = entry
            executable = serialize_executable.deserialize_and_load(*serialised, device.client, [device])  # type: ignore[call-arg]
            return Stored(executable, result_tree)

    result_trees = []

    def flat(*leaves: Any) -> list:
        results, result_tree = jax.tree.flatten(function(*leaves))
        result_trees.append(result_tree)
        return results

    # An executable that came out of JAX's own cache is broken once it is serialised again. This name is not in there.
    flat.__name__ = f"{name.rpartition('.')[2]}_{secrets.token_hex(8)}"
    lowered = jax.jit(flat, keep_unused=True, compiler_options=options).lower(*leaves)
    if "custom_call" in lowered.as_text() and device.platform == "cpu":  # LAPACK is loaded only by lowering
        return None
    executable = lowered.compile()
    with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):  # not every backend can
        store.save(key, (serialize_executable.serialize(executable), result_trees[0]))
    return Stored(executable, result_trees[0])
