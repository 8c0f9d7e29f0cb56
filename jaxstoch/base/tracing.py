"""Telling plain Python from a JAX trace."""

import dataclasses
from typing import Any

import jax
from jax.ad_checkpoint import checkpoint_name


def is_concrete(*trees: Any) -> bool:
    """Whether the values are known now, rather than traced by a JAX transformation."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_eager(*trees: Any) -> bool:
    """Whether results computed from these values will be known now: under `jit` even constants' are not."""
    # Naming a value is an operation that `jit` traces, and that otherwise touches no device.
    return is_concrete(trees) and is_concrete(checkpoint_name(0, "probe"))


def static(default: Any = dataclasses.MISSING) -> Any:
    """A dataclass field that is part of a pytree's structure, not a leaf."""
    return dataclasses.field(default=default, metadata={"static": True})
