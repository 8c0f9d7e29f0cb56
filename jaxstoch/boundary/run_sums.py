"""Sums over many runs, in chunks and over all devices, in memory that does not grow with the runs."""

from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.errors import JaxstochError
from .devices import in_turn_on_bulk, on_all_devices, on_serial, placement, workers
from .stages import compiler_options, jit_stage
from .tracing import in_traces

_LOG_EMPTY = -1e300  # ln of an empty sum, finite so that differences are too
_SHRINK = 8  # the factor between the sizes of an accelerator's chunks: few sizes compile, and little is padding
_VECTOR = 64  # a chunk stays a multiple of so many runs


class RunSums(NamedTuple):
    """Sums over runs. The values can lie far outside float64's range, so they are kept in a unit of their own.

    Attributes:
        runs: The number of runs.
        hits: The number that added to the sums.
        off_track: The number that left the classical trajectory.
        log_unit: ln of the unit.
        total: The sum of the runs' values, in that unit.
        square: The sum of their squares, in its square.
    """

    runs: Array
    hits: Array
    off_track: Array
    log_unit: Array
    total: Array
    square: Array

    def in_unit(self, log_unit: Array) -> "RunSums":
        """The same sums in another unit."""
        factor = jnp.exp(self.log_unit - log_unit)
        return self._replace(log_unit=log_unit, total=factor * self.total, square=factor**2 * self.square)

    def __add__(self, other: Any) -> "RunSums":
        """The sums over the runs of both, in the larger of their units."""
        log_unit = jnp.maximum(self.log_unit, other.log_unit)
        return jax.tree.map(jnp.add, self.in_unit(log_unit), other.in_unit(log_unit))._replace(log_unit=log_unit)


add = jit_stage(RunSums.__add__)

# (arguments, 64-bit run numbers, which of them count) → their sums. Those that do not count fill up the last chunk.
Kernel = Callable[[Any, Array, Array], RunSums]


def weighted(not_padding: Array, hit: Array, off_track: Array, log_weight: Array, value: Any = 1.0) -> RunSums:
    """The sums of value · e^log_weight over the runs that count and hit. The runs lie along `value`'s last axis."""
    hit &= not_padding
    log_weight = jnp.where(hit, log_weight, _LOG_EMPTY)
    log_unit = log_weight.max()
    weight = jnp.where(hit, jnp.exp(log_weight - log_unit), 0.0)
    terms = jnp.expand_dims(weight, tuple(range(jnp.ndim(value) - 1))) * value
    return RunSums(
        runs=not_padding.sum(),
        hits=hit.sum(),
        off_track=(off_track & not_padding).sum(),
        log_unit=log_unit,
        total=terms.sum(axis=-1),
        square=(terms**2).sum(axis=-1),
    )


@jax.custom_jvp
def _without_gradient(arguments: Any) -> Any:
    """The arguments as they are. Differentiating them raises an error."""
    return arguments


@_without_gradient.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise JaxstochError("A count of runs has no useful derivative. Differentiate log_density or log_tail instead.")


def _sum_in_trace(kernel: Kernel, arguments: Any, first: int, stop: int, chunk: int) -> RunSums:
    """`sum_runs` in a trace, where one worker takes every chunk."""
    return _sum_share(kernel, chunk, _without_gradient(arguments), first, stop, 0, 1)


@in_traces(_sum_in_trace)
def sum_runs(kernel: Kernel, arguments: Any, first: int, stop: int, chunk: int) -> RunSums:
    """The sums over runs `first` to `stop`, shared among all of JAX's devices, or else among the host's cores.

    `kernel` must be a function defined once: it is what the compilation is cached by.
    """
    chunk = _chunk_that_fits(chunk, stop - first)
    devices = placement().bulk
    if len(devices) > 1:
        # Host arrays are taken as replicated, also when the devices belong to several processes.
        return jax.device_get(_sum_on_devices(kernel, chunk, devices)(jax.device_get(arguments), first, stop))
    threads = 1 if placement().accelerated else workers()

    def share(rank: int, stop: int = stop) -> RunSums:
        return _sum_share(kernel, chunk, arguments, first, stop, rank, threads)

    empty = share(0, stop=first)  # takes no run, but compiles before the threads start
    return reduce(add, in_turn_on_bulk(share, range(threads)), empty)


def _chunk_that_fits(chunk: int, runs: int) -> int:
    """An accelerator's wide chunk, made narrower for a few runs. A CPU's stays as it is."""
    while placement().accelerated and chunk % (_SHRINK * _VECTOR) == 0 and chunk >= _SHRINK * runs:
        chunk //= _SHRINK
    return chunk


@partial(jit_stage, static_argnums=(0, 1), optimisation="vectorised", bulk=True)
def _sum_share(kernel: Kernel, chunk: int, arguments: Any, first: Any, stop: Any, rank: Any, stride: Any) -> RunSums:
    """One worker's share of runs `first` to `stop`: the sums over every `stride`th chunk, from number `rank` on."""
    own_first = first + rank * chunk
    runs_per_turn = stride * chunk

    def sums_of_turn(turn: Any) -> RunSums:
        run = own_first + turn * runs_per_turn + jnp.arange(chunk, dtype=jnp.int64)
        return kernel(arguments, run, run < stop)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(sums_of_turn, 0))
    empty = zeros._replace(log_unit=zeros.log_unit + _LOG_EMPTY)
    turns = (stop - own_first + runs_per_turn - 1) // runs_per_turn
    return lax.fori_loop(0, turns, lambda turn, sums: sums + sums_of_turn(turn), empty)


@cache
def _sum_on_devices(kernel: Kernel, chunk: int, devices: tuple) -> Callable[..., RunSums]:
    """A compiled function of (arguments, first, stop), in which each device takes its share, and all add them up."""

    def share(arguments: Any, first: Array, stop: Array) -> RunSums:
        rank = lax.axis_index("devices").astype(jnp.int64)
        own = _sum_share(kernel, chunk, arguments, first, stop, rank, len(devices))
        log_unit = lax.pmax(own.log_unit, "devices")
        return lax.psum(own.in_unit(log_unit), "devices")._replace(log_unit=log_unit)

    return on_all_devices(share, devices, compiler_options=compiler_options(devices[0].platform, "vectorised"))


def _collect_in_trace(function: Callable[[Any, Array], Array], arguments: Any, runs: int, chunk: int) -> Array:
    """`collect` in a trace, where the chunks are one loop."""
    chunk = _chunk_that_fits(chunk, runs)
    values = lax.map(partial(_one_chunk, function, chunk, arguments), np.arange(0, runs, chunk))
    return values.reshape(-1, *values.shape[2:])[:runs]


@in_traces(_collect_in_trace)
def collect(function: Callable[[Any, Array], Array], arguments: Any, runs: int, chunk: int) -> Array:
    """function(arguments, run numbers) for the first `runs` runs, a chunk at a time, joined along the first axis."""
    chunk = _chunk_that_fits(chunk, runs)
    chunk_from = partial(_one_chunk, function, chunk, arguments)
    first = chunk_from(0)  # alone, as it may compile
    others = in_turn_on_bulk(chunk_from, range(chunk, runs, chunk))
    return on_serial(np.concatenate([first, *others])[:runs])


@partial(jit_stage, static_argnums=(0, 1), optimisation="vectorised", bulk=True)
def _one_chunk(function: Callable[[Any, Array], Array], chunk: int, arguments: Any, first: Any) -> Array:
    """The function of the `chunk` run numbers from `first` on."""
    return function(arguments, first + jnp.arange(chunk, dtype=jnp.int64))
