"""Monte Carlo runs of the Langevin equation: a scan over the steps, with the generator fused into it."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from ..base.arguments import as_real, require_count
from ..base.errors import JaxstochError
from ..base.failures import nan_unless
from ..base.tracing import is_concrete
from ..compiling.devices import placement, width
from ..compiling.stages import stage
from ..numerics.batches import in_any
from ..numerics.interpolation import Table
from ..numerics.random import counters, key_words, normal_pair, normals, packed, unpacked
from ..numerics.tally import collect
from ..stochastic.euler_chain import Chain
from ..stochastic.fitted_chain import FittedChain, fitted, size_terms
from ..stochastic.process import Process, require_process, steps_until
from .estimate import chunk_size, warn_off_track

CHUNK = 16384  # runs at a time on a CPU: the state stays in cache
MANY_RUNS = 32 * CHUNK
_AGAIN = 64, 512  # runs to take again at a time: of unbiased clock kicks, which lose few, and of others


def chunk_for(chunk: int | None, runs: object, rtol: object) -> int:
    """Very many runs go in wider chunks, which fill the batches of those that are taken again."""
    many = rtol is None and isinstance(runs, numbers.Real) and float(runs) >= MANY_RUNS
    return chunk_size(chunk, 4 * CHUNK if many else CHUNK)


def sampling_chain(proc: Process, dtype: DTypeLike) -> Chain:
    """The process's chain in a sampler's precision."""
    return _for_sampling(proc.chain, sampling_dtype(dtype))


def sampling_dtype(dtype: DTypeLike) -> np.dtype:
    """A sampler's precision, checked."""
    if dtype not in ("float32", "float64", np.float32, np.float64, jnp.float32, jnp.float64, float):
        raise JaxstochError(f"dtype must be float32 or float64; got {dtype!r}.")
    return jnp.dtype(dtype)


_for_sampling = stage(Chain.for_sampling, static_argnums=1)


Advance = Callable[[Any, Array, Array], Any]  # (state, step i, its ξ) → the next state


def walk_pairs(words: Array, run: Array, dtype: Any, state: Any, advance: Advance, pairs: Array) -> Any:
    """Take steps 2j and 2j + 1 for each j in `pairs`, with the noise of these runs."""
    counter, narrow = counters(run), isinstance(state, Array) and state.dtype == jnp.float32

    def two_steps(state: Any, pair: Array) -> tuple[Any, None]:
        first, second = normal_pair(words, counter, pair, dtype, narrow)
        return advance(advance(state, 2 * pair, first), 2 * pair + 1, second), None

    return lax.scan(two_steps, state, pairs)[0]


def walk(chain: Chain, words: Array, run: Array, state: Any, advance: Advance) -> Any:
    """Take every step of the chain, with the noise of these runs."""
    pairs, dtype = chain.steps // 2, chain.dn.dtype
    state = walk_pairs(words, run, dtype, state, advance, jnp.arange(pairs, dtype=jnp.int32))
    if chain.steps % 2:
        state = advance(state, jnp.int32(2 * pairs), normal_pair(words, counters(run), pairs, dtype)[0])
    return state


def stepper(proc: Process, dtype: DTypeLike, bias: Array | None = None) -> Chain | FittedChain:
    """What `final_delay` takes. Float64 keeps to the tables, and their digits."""
    if sampling_dtype(dtype) == jnp.float64:
        return proc.chain
    return fitted(proc.chain, np.zeros(proc.steps) if bias is None else bias, size_terms(proc))


def exact_chain(chain: Chain | FittedChain) -> Chain:
    """The chain with its tables."""
    return chain.exact if isinstance(chain, FittedChain) else chain


def final_delay(chain: Chain | FittedChain, words: Array, run: Array, bias: Array | None = None) -> tuple[Array, Any]:
    """ΔN of these runs; and with a bias, which has the chain's precision, its overlap with their own noise."""
    exact = exact_chain(chain)

    def through(step: Callable[[Array, Array, Array], Array], run: Array) -> tuple[Array, Any]:
        zero = jnp.zeros(run.shape, exact.dn.dtype)
        if bias is None:
            return walk(exact, words, run, zero, lambda x, i, xi: step(i, x, xi)), None

        def advance(state: Any, i: Array, xi: Array) -> Any:
            x, overlap = unpacked(state)
            return packed(step(i, x, bias[i] + xi), overlap + bias[i] * xi)

        return unpacked(walk(exact, words, run, packed(zero, zero), advance))

    if not isinstance(chain, FittedChain):
        return through(exact.step, run)
    x, overlap = through(chain.step, run)

    def again(index: Array) -> Array:
        noise = normals(words, run[index], exact.steps, exact.dn.dtype)
        return chain.again(noise if bias is None else noise + bias[:, None])

    return _mended(chain.delay(exact.steps, x), again, _AGAIN[bias is not None or exact.field is not None]), overlap


def _mended(delay: Array, again: Callable[[Array], Array], batch: int) -> Array:
    """Take the runs that are NaN again, a few at a time."""
    lost, size = jnp.isnan(delay), min(width(batch, 2**12), delay.size)

    def mend() -> Array:
        rank = jnp.cumsum(lost, dtype=jnp.int32)

        def some(number: Array, delay: Array) -> Array:
            index = jnp.searchsorted(rank, number * size + jnp.arange(1, size + 1, dtype=jnp.int32))
            return delay.at[index].set(again(jnp.minimum(index, delay.size - 1)), mode="drop")

        return lax.fori_loop(jnp.int32(0), -(-rank[-1] // size), some, delay)

    return lax.cond(in_any(lost.any()), mend, lambda: delay)


class _UnfusedTable(Table):
    """A table whose look-ups XLA cannot fuse with the arithmetic around them, which a CPU can then vectorise."""

    def __call__(self, x: Array) -> Array:  # type: ignore[override]
        cell, t = self.place(x)
        # Fusion goes through an optimization_barrier, but not through a branch. Only a NaN takes the second.
        return lax.cond(self.per_unit > 0, lambda: self.within(cell, t), lambda: t)


def all_delays(chain: Chain, noise: Array) -> Array:
    """ΔN after each step, for noise of shape (steps, runs)."""
    if chain.field is not None and not placement().accelerated:
        chain = jax.tree.map(
            lambda x: _UnfusedTable(*x) if isinstance(x, Table) else x, chain, is_leaf=lambda x: isinstance(x, Table)
        )

    def advance(delay: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        delay = chain.step(row[0], delay, row[1])
        return delay, delay

    return lax.scan(advance, jnp.zeros_like(noise[0]), (jnp.arange(chain.steps, dtype=jnp.int32), noise))[1]


def step_bias(proc: Process, bias: ArrayLike | None) -> Array | None:
    """A mean for the noise of each step, checked."""
    bias = None if bias is None else as_real("bias", bias)
    if bias is not None and bias.shape != (proc.steps,):
        raise JaxstochError(f"bias needs one value for each of the {proc.steps} steps; got shape {bias.shape}.")
    return bias


def sample(
    proc: Process,
    key: Array,
    runs: int,
    *,
    n_c: ArrayLike | None = None,
    bias: ArrayLike | None = None,
    dtype: DTypeLike = "float32",
    chunk: int | None = None,
) -> Array:
    """Draw Monte Carlo runs of the Langevin equation, and return the ΔN of each.

    Args:
        proc: The stochastic process, from `process`.
        key: One JAX random key. The noise of run j depends only on it and on j, so more runs extend fewer.
        runs: The number of runs. For a histogram of very many, use `direct`, which does not store them.
        n_c: Times between the end of the first step and `proc.n_c`, in e-folds, each rounded to the nearest step.
            They give ΔN coarse-grained at each of these scales, from the same runs.
        bias: A mean to add to the noise of each step (eq. 4.2), of shape (steps,), such as the `xi` of a `Path`.
            The runs are not reweighted.
        dtype: The precision of the noise and the steps, "float32" or "float64".
        chunk: The runs that are taken at a time. It changes only the speed.

    Returns:
        ΔN in e-folds, as float64 of shape (runs,), or `(runs,) + n_c.shape`. A run that is pushed back past the
        start of the classical trajectory is +∞, and one pushed past its end is −∞, with a warning.

    Raises:
        JaxstochError: If an argument is invalid, such as an `n_c` out of range or a `bias` of another shape.
    """
    require_process(proc)
    runs, chunk = require_count("runs", runs, most=2**31), chunk_size(chunk, CHUNK)
    after, valid = (None, True) if n_c is None else steps_until(proc, as_real("n_c", n_c))
    bias = step_bias(proc, bias)
    chain = stepper(proc, dtype, bias) if after is None else sampling_chain(proc, dtype)
    arguments = (chain, key_words(key), after, bias, valid & (proc.status == 0))
    result = collect(_sample, arguments, runs, chunk)
    if is_concrete(result):
        warn_off_track(int(np.isinf(np.asarray(result)).reshape(runs, -1).any(1).sum()), runs)
    return result


def _sample(arguments: tuple, run: Array) -> Array:
    chain, words, after, bias, valid = arguments
    bias = None if bias is None else bias.astype(exact_chain(chain).dn.dtype)
    if after is None:
        return nan_unless(valid, final_delay(chain, words, run, bias)[0].astype(float))

    def advance(state: tuple[Array, Array], i: Array, xi: Array) -> tuple[Array, Array]:
        delay = chain.step(i, state[0], xi if bias is None else xi + bias[i])
        return delay, jnp.where(after.reshape(-1, 1) == i + 1, delay[None], state[1])

    start = jnp.zeros(run.size, chain.dn.dtype)
    kept = walk(chain, words, run, (start, jnp.tile(start, (after.size, 1))), advance)[1]
    return nan_unless(valid, kept.T.reshape(run.size, *after.shape).astype(float))
