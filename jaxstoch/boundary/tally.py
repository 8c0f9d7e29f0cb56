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
from .stages import compiler_options, stage
from .tracing import is_eager

_LOG_EMPTY = -1e300  # ln of an empty sum, finite so that differences are too


class Tally(NamedTuple):
    """Counts, and the sums of a value and its square in units of e^log_unit and e^(2 log_unit)."""

    runs: Array
    hits: Array
    off_track: Array
    log_unit: Array
    total: Array
    square: Array

    def __add__(self, other: Any) -> "Tally":
        unit = jnp.maximum(self.log_unit, other.log_unit)
        a, b = jnp.exp(self.log_unit - unit), jnp.exp(other.log_unit - unit)
        return Tally(
            self.runs + other.runs,
            self.hits + other.hits,
            self.off_track + other.off_track,
            unit,
            a * self.total + b * other.total,
            a**2 * self.square + b**2 * other.square,
        )


add = stage(Tally.__add__)

# (arguments, 64-bit run numbers, which of them count) → their tally
Kernel = Callable[[Any, Array, Array], Tally]


def weighted(counts: Array, hit: Array, off_track: Array, log_weight: Array, value: Any = 1.0) -> Tally:
    """The tally of value · e^log_weight over the runs, along the last axis, that count and hit."""
    hit &= counts
    log_weight = jnp.where(hit, log_weight, _LOG_EMPTY)
    unit = log_weight.max()
    term = jnp.where(hit, jnp.exp(log_weight - unit), 0.0)
    term = term.reshape((1,) * (jnp.ndim(value) - 1) + term.shape) * value
    return Tally(counts.sum(), hit.sum(), (off_track & counts).sum(), unit, term.sum(-1), (term**2).sum(-1))


@jax.custom_jvp
def _without_gradient(arguments: Any) -> Any:
    return arguments


@_without_gradient.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise JaxstochError("A count of runs has no useful derivative. Differentiate log_density or log_tail instead.")


def tally_runs(kernel: Kernel, arguments: Any, first: int, stop: int, chunk: int) -> Tally:
    """The tally of runs `first` to `stop`, shared among all of JAX's devices unless it is being traced.

    `kernel` must be a function defined once: it is what the compilation is cached by.
    """
    if not is_eager(arguments):
        return _tally_share(kernel, chunk, _without_gradient(arguments), first, stop, 0, 1)
    chunk, devices = _fitting(chunk, stop - first), placement().bulk
    if len(devices) > 1:
        # Host arrays are taken as replicated, also when the devices belong to several processes.
        return jax.device_get(_shared_tally(kernel, chunk, devices)(jax.device_get(arguments), first, stop))
    share = partial(_tally_share, kernel, chunk, arguments, first)
    threads = 1 if placement().accelerated else workers()
    nothing = share(first, 0, threads)  # compiles once, before the threads start
    return reduce(add, in_turn_on_bulk(lambda rank: share(stop, rank, threads), range(threads)), nothing)


def _fitting(chunk: int, runs: int) -> int:
    """An accelerator's wide chunk, cut by factors of 8 for a few runs: few sizes compile, and little is padding."""
    while placement().accelerated and chunk % 512 == 0 and chunk >= 8 * runs:
        chunk //= 8
    return chunk


@partial(stage, static_argnums=(0, 1), effort="wide", bulk=True)
def _tally_share(kernel: Kernel, chunk: int, arguments: Any, first: Any, stop: Any, rank: Any, stride: Any) -> Tally:
    """Every `stride`th chunk, from number `rank` on."""

    def one(index: Any) -> Tally:
        run = first + (rank + index * stride) * chunk + jnp.arange(chunk, dtype=jnp.int64)
        return kernel(arguments, run, run < stop)

    empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(one, 0))
    empty = empty._replace(log_unit=empty.log_unit + _LOG_EMPTY)
    chunks = -(-(stop - first - rank * chunk) // (chunk * stride))
    return lax.fori_loop(0, chunks, lambda index, tally: tally + one(index), empty)


def collect(function: Callable[[Any, Array], Array], arguments: Any, runs: int, chunk: int) -> Array:
    """function(arguments, run numbers) for the first `runs` runs, a chunk at a time."""
    firsts = range(0, runs, chunk := _fitting(chunk, runs))
    if is_eager(arguments):
        one = partial(_one_chunk, function, chunk, arguments)
        return on_serial(np.concatenate([one(0), *in_turn_on_bulk(one, firsts[1:])])[:runs])
    values = lax.map(partial(_one_chunk, function, chunk, arguments), np.array(firsts))
    return values.reshape(-1, *values.shape[2:])[:runs]


@partial(stage, static_argnums=(0, 1), effort="wide", bulk=True)
def _one_chunk(function: Callable[[Any, Array], Array], chunk: int, arguments: Any, first: Any) -> Array:
    return function(arguments, first + jnp.arange(chunk, dtype=jnp.int64))


@cache
def _shared_tally(kernel: Kernel, chunk: int, devices: tuple) -> Callable[..., Tally]:
    def share(arguments: Any, first: Array, stop: Array) -> Tally:
        rank = lax.axis_index("devices").astype(jnp.int64)
        own = _tally_share(kernel, chunk, arguments, first, stop, rank, len(devices))
        unit = lax.pmax(own.log_unit, "devices")
        factor = jnp.exp(own.log_unit - unit)
        own = own._replace(total=factor * own.total, square=factor**2 * own.square)
        return lax.psum(own, "devices")._replace(log_unit=unit)

    return on_all_devices(share, devices, compiler_options=compiler_options(devices[0].platform, "wide"))
