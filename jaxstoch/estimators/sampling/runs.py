"""Monte Carlo runs of the Langevin equation: their chunks and precision, and `sample`, which keeps each run."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from ...base.errors import JaxstochError
from ...base.failures import nan_unless
from ...boundary.arguments import as_real, public, require_count
from ...boundary.devices import placement
from ...boundary.reporting import review_outside_jit
from ...boundary.run_sums import collect
from ...boundary.stages import jit_stage
from ...numerics.interpolation import Table
from ...numerics.random import key_words, normals
from ...stochastic.euler_chain import Chain
from ...stochastic.fitted_chain import FittedChain, fit_around, float32_tables, width_terms
from ...stochastic.process import Process, require_process, steps_until
from .estimate import VECTOR, chunk_size, warn_off_track
from .realisation import final_delay

CHUNK = 16384  # runs at a time on a CPU: the state stays in cache
MANY_RUNS = 32 * CHUNK  # from so many on, chunks are wider
_STEPS_KEPT = 2**19  # of all the runs of a chunk, where each is kept: they too stay in cache


def chunk_for(chunk: int | None, runs: object, rtol: object) -> int:
    """The checked `chunk`. By default very many runs go in wider ones, which fill the batches of retaken runs."""
    many = rtol is None and isinstance(runs, numbers.Real) and float(runs) >= MANY_RUNS
    return chunk_size(chunk, 4 * CHUNK if many else CHUNK)


def sampling_dtype(dtype: DTypeLike) -> np.dtype:
    """A sampler's precision, checked."""
    if dtype not in ("float32", "float64", np.float32, np.float64, jnp.float32, jnp.float64, float):
        raise JaxstochError(f"dtype must be float32 or float64; got {dtype!r}.")
    return jnp.dtype(dtype)


_for_sampling = jit_stage(Chain.for_sampling, static_argnums=1)


def sampling_chain(proc: Process, dtype: DTypeLike) -> Chain:
    """The process's chain in a sampler's precision."""
    return _for_sampling(proc.chain, sampling_dtype(dtype))


def fastest_chain(proc: Process, dtype: DTypeLike, bias: Array | None = None) -> Chain | FittedChain:
    """Polynomials for noise with the mean `bias`, in float32. Float64 keeps to the tables, and their digits."""
    if sampling_dtype(dtype) == jnp.float64:
        return proc.chain
    mean = np.zeros(proc.steps) if bias is None else bias
    return FittedChain(float32_tables(proc.chain), fit_around(proc.chain, mean, width_terms(proc)))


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
            lambda part: _UnfusedTable(*part) if isinstance(part, Table) else part,
            chain,
            is_leaf=lambda part: isinstance(part, Table),
        )

    def step(delay: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        i, xi = row
        delay = chain.step(i, delay, xi)
        return delay, delay

    _, delays = lax.scan(step, jnp.zeros_like(noise[0]), (jnp.arange(chain.steps, dtype=jnp.int32), noise))
    return delays


def step_bias(proc: Process, bias: ArrayLike | None) -> Array | None:
    """A mean for the noise of each step, checked."""
    if bias is None:
        return None
    bias = as_real("bias", bias)
    if bias.shape != (proc.steps,):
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
    bias = step_bias(proc, bias)
    if n_c is None:
        chunk = chunk_size(chunk, CHUNK)
        job = _Job(fastest_chain(proc, dtype, bias), key_words(key), bias, steps=None, valid=proc.status == 0)
    else:
        chunk = chunk_size(chunk, max(_STEPS_KEPT // proc.steps // VECTOR, 1) * VECTOR)
        steps, inside = steps_until(proc, as_real("n_c", n_c))
        job = _Job(sampling_chain(proc, dtype), key_words(key), bias, steps, valid=inside & (proc.status == 0))
    delta_n = collect(_delta_n_of_runs, job, runs, chunk)
    _review_runs(delta_n)
    return delta_n


class _Job(NamedTuple):
    """The arguments of `sample`. ΔN is wanted after these numbers of `steps`, or with None at the end."""

    chain: Any
    words: Array
    bias: Array | None
    steps: Array | None
    valid: Array


def _delta_n_of_runs(job: _Job, run: Array) -> Array:
    """ΔN in float64, with the runs along the first axis; NaN where the job is not valid."""
    bias = None if job.bias is None else job.bias.astype(job.chain.dtype)
    if job.steps is None:
        delta_n, _ = final_delay(job.chain, job.words, run, bias)
    else:
        noise = normals(job.words, run, job.chain.steps, job.chain.dtype)
        delays = all_delays(job.chain, noise if bias is None else noise + bias[:, None])
        delta_n = jnp.moveaxis(delays[job.steps - 1], -1, 0)
    return nan_unless(job.valid, delta_n.astype(float))


@review_outside_jit
def _review_runs(delta_n: Array) -> None:
    """Warn of the runs that have left the track at any of their scales."""
    runs = len(delta_n)
    off_track = np.isinf(np.asarray(delta_n)).reshape(runs, -1).any(axis=1)
    warn_off_track(int(off_track.sum()), runs)
