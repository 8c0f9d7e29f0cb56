"""Which device does what, and getting the most from it, outside any trace."""

import contextlib
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.experimental
import numpy as np
from jax.sharding import Mesh, PartitionSpec

_ACCELERATOR_FACTOR = 32  # an accelerator wants wider batches than a CPU's cache holds
_LANES = 2**15  # the fewest runs that keep one busy
_enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]  # older JAX has it there


class Placement(NamedTuple):
    """One model's stages are thousands of small steps in a row, which a CPU does best. Bulk work is not.

    Attributes:
        serial: The device of those stages.
        bulk: Those that share samplers, profiles and batches of models.
    """

    serial: Any
    bulk: tuple[Any, ...]

    @property
    def accelerated(self) -> bool:
        """Whether bulk work has devices of its own kind."""
        return self.bulk[0].platform != "cpu" or self.serial not in self.bulk

    @property
    def local_bulk(self) -> Any:
        """The first of `bulk` that this process has."""
        return next(each for each in self.bulk if each.process_index == self.serial.process_index)


@cache
def machine() -> Placement:
    """The host's CPU, unless JAX was told to leave it out, and all of JAX's default devices."""
    with contextlib.suppress(RuntimeError):
        return Placement(jax.local_devices(backend="cpu")[0], tuple(jax.devices()))
    return Placement(jax.local_devices()[0], tuple(jax.devices()))


def placement() -> Placement:
    """As `machine`; but under `jax.default_device`, that device does everything."""
    if (chosen := jax.config.jax_default_device) is None:  # type: ignore[attr-defined]
        return machine()
    device = jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen
    return Placement(device, (device,))


def on_serial(tree: Any) -> Any:
    """Host arrays as JAX's, where the next serial stage wants them, and free to move."""
    with jax.default_device(placement().serial):
        return jax.device_put(tree)


def width(on_cpu: int, least: int = _LANES) -> int:
    """The batch size for bulk work."""
    return max(on_cpu * _ACCELERATOR_FACTOR, least) if placement().accelerated else on_cpu


def workers() -> int:
    """Threads that feed the device. On a CPU, whole tasks side by side beat XLA's split of each step."""
    if placement().accelerated:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def as_the_caller(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function for another thread. A caller who scoped float64 or a device did so for their own thread only."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def scoped(*arguments: Any) -> Any:
        with _enable_x64(True), jax.default_device(device):
            return jax.block_until_ready(function(*arguments))

    return scoped


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """The function of each item, computed side by side."""
    if workers() == 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(workers()) as pool:
        return list(pool.map(as_the_caller(function), items))


def on_all_devices(function: Callable[..., Any], devices: tuple[Any, ...], **options: Any) -> Callable[..., Any]:
    """Run `function` on these devices of every process, with shared inputs and outputs; the axis is "devices"."""
    mesh, shared = Mesh(np.array(devices), ("devices",)), PartitionSpec()
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=shared, out_specs=shared, check_vma=False), **options)
