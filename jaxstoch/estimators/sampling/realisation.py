"""One realisation of the Langevin equation as a `lax.scan`, and a chunk of them by `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...boundary.batches import in_any
from ...boundary.devices import width
from ...numerics.random import counters, normal_pair, normals, packed, unpacked
from ...stochastic.euler_chain import Chain, euler_step
from ...stochastic.fitted_chain import FittedChain

# Runs that are taken again at a time. Unbiased clock kicks lose few, and all others many.
_FEW_LOST = 64
_MANY_LOST = 512


def realisation(chain: Chain | FittedChain, words: Array, bias: Array | None, run: Array) -> tuple[Array, Any]:
    """Take the run with this number through the Langevin equation, dÑ = dN + √(P̃ dN) ξ (eq. 3.4).

    Its noise depends only on the key's `words`, the run and the step, so no run waits for another.

    Returns:
        The chain's last state; and with a bias ξ̄, the overlap ξ̄·δξ that sets the run's weight (eq. 4.3).
    """
    narrow = bias is None and chain.dtype == jnp.float32
    noise = partial(normal_pair, words, counters(run), dtype=chain.dtype, narrow=narrow)

    def step(i: Array, state: Any, xi: Array) -> Any:
        if bias is None:
            return euler_step(chain, i, state, xi)
        x, overlap = unpacked(state)
        return packed(euler_step(chain, i, x, bias[i] + xi), overlap + bias[i] * xi)  # eq. 4.2

    def next_pair(state: Any, pair: Array) -> tuple[Any, None]:
        return two_steps(step, pair, state, noise(pair)), None

    zero = jnp.zeros((), chain.dtype)
    state = zero if bias is None else packed(zero, zero)
    pairs, odd_step = divmod(chain.steps, 2)
    state, _ = lax.scan(next_pair, state, jnp.arange(pairs, dtype=jnp.int32))
    if odd_step:
        xi, _ = noise(pairs)
        state = step(jnp.int32(chain.steps - 1), state, xi)
    return (state, None) if bias is None else unpacked(state)


def two_steps(step: Callable[[Array, Any, Array], Any], pair: Array, state: Any, noise: tuple[Array, Array]) -> Any:
    """The state after steps 2·pair and 2·pair + 1. They go in pairs, as the generator's normal numbers do."""
    first, second = noise
    state = step(2 * pair, state, first)
    return step(2 * pair + 1, state, second)


def final_delay(chain: Chain | FittedChain, words: Array, runs: Array, bias: Array | None = None) -> tuple[Array, Any]:
    """ΔN of the runs with these numbers; and with a bias, in the chain's precision, its overlap with their noise."""
    state, overlap = jax.vmap(partial(realisation, chain, words, bias))(runs)
    if isinstance(chain, Chain):
        return state, overlap

    def from_tables(index: Array) -> Array:
        noise = normals(words, runs[index], chain.steps, chain.dtype)
        return chain.tables.run(noise if bias is None else noise + bias[:, None])

    batch = _FEW_LOST if bias is None and chain.exact.field is None else _MANY_LOST
    return _with_lost_runs_retaken(chain.delta_n(state), from_tables, batch), overlap


def _with_lost_runs_retaken(delta_n: Array, retake: Callable[[Array], Array], batch: int) -> Array:
    """Replace each NaN, a run that left the polynomials' range, by `retake` of its index, a batch at a time."""
    lost = jnp.isnan(delta_n)
    size = min(width(batch), delta_n.size)

    def retake_all() -> Array:
        lost_so_far = jnp.cumsum(lost, dtype=jnp.int32)

        def retake_batch(number: Array, delta_n: Array) -> Array:
            ranks = number * size + jnp.arange(1, size + 1, dtype=jnp.int32)
            index = jnp.searchsorted(lost_so_far, ranks)  # past the end, for the spare places of the last batch
            return delta_n.at[index].set(retake(jnp.minimum(index, delta_n.size - 1)), mode="drop")

        batches = (lost_so_far[-1] + size - 1) // size
        return lax.fori_loop(jnp.int32(0), batches, retake_batch, delta_n)

    return lax.cond(in_any(lost.any()), retake_all, lambda: delta_n)
