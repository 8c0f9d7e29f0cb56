"""Monte Carlo runs of the Langevin equation: their chunks and precision, and `sample`, which keeps each run."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from ...base.errors import JaxstochError
from ...base.failures import nan_unless
from ...boundary.arguments import as_real, public, require_count
from ...boundary.devices import placement
from ...boundary.stages import stage
from ...boundary.tally import collect
from ...boundary.tracing import is_concrete
from ...numerics.interpolation import Table
from ...numerics.random import key_words, normals
from ...stochastic.euler_chain import Chain
from ...stochastic.fitted_chain import FittedChain, fitted, size_terms
from ...stochastic.process import Process, require_process, steps_until
from .estimate import chunk_size, warn_off_track
from .realisation import exact_chain, final_delay

CHUNK = 16384  # runs at a time on a CPU: the state stays in cache
MANY_RUNS = 32 * CHUNK
_STEPS_KEPT = 2**19  # of all the runs of a chunk, where each is kept: they too stay in cache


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


def stepper(proc: Process, dtype: DTypeLike, bias: Array | None = None) -> Chain | FittedChain:
    """What `final_delay` takes. Float64 keeps to the tables, and their digits."""
    if sampling_dtype(dtype) == jnp.float64:
        return proc.chain
    return fitted(proc.chain, np.zeros(proc.steps) if bias is None else bias, size_terms(proc))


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


@public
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
    runs = require_count("runs", runs, most=2**31)
    chunk = chunk_size(chunk, CHUNK if n_c is None else max(_STEPS_KEPT // proc.steps // 64, 1) * 64)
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

    noise = normals(words, run, chain.steps, chain.dn.dtype)
    delays = all_delays(chain, noise if bias is None else noise + bias[:, None])
    return nan_unless(valid, jnp.moveaxis(delays[after - 1], -1, 0).astype(float))
