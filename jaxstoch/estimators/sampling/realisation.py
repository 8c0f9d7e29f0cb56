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
from ...stochastic.euler_chain import Chain
from ...stochastic.fitted_chain import FittedChain

_AGAIN_FEW, _AGAIN_MANY = 64, 512  # runs to take again at a time: of unbiased clock kicks, which lose few; of others


def realisation(chain: Chain | FittedChain, words: Array, bias: Array | None, run: Array) -> tuple[Array, Any]:
    """Take the run with this number through the Langevin equation, dÑ = dN + √(P̃ dN) ξ (eq. 3.4).

    Its noise depends only on the key's `words`, the run and the step, so no run waits for another.

    Returns:
        The chain's last state; and with a bias ξ̄, the overlap ξ̄·δξ that sets the run's weight (eq. 4.3).
    """
    steps, dtype = exact_chain(chain).steps, exact_chain(chain).dn.dtype
    noise = partial(normal_pair, words, counters(run), dtype=dtype, narrow=bias is None and dtype == jnp.float32)

    def kicked(x: Array, i: Array, xi: Array) -> Array:
        kick = chain.width(i, x) * xi  # √(P̃ dN) ξ
        return chain.after_kick(i, x, kick)

    def step(state: Any, i: Array, xi: Array) -> Any:
        if bias is None:
            return kicked(state, i, xi)
        x, overlap = unpacked(state)
        return packed(kicked(x, i, bias[i] + xi), overlap + bias[i] * xi)  # eq. 4.2

    def two_steps(state: Any, pair: Array) -> tuple[Any, None]:
        first, second = noise(pair)  # the generator gives two normal numbers at a time
        state = step(state, 2 * pair, first)
        return step(state, 2 * pair + 1, second), None

    zero = jnp.zeros((), dtype)
    state = zero if bias is None else packed(zero, zero)
    state, _ = lax.scan(two_steps, state, jnp.arange(steps // 2, dtype=jnp.int32))
    if steps % 2:
        state = step(state, jnp.int32(steps - 1), noise(steps // 2)[0])
    return (state, None) if bias is None else unpacked(state)


def final_delay(chain: Chain | FittedChain, words: Array, runs: Array, bias: Array | None = None) -> tuple[Array, Any]:
    """ΔN of these runs; and with a bias, which has the chain's precision, its overlap with their own noise."""
    x, overlap = jax.vmap(partial(realisation, chain, words, bias))(runs)
    if not isinstance(chain, FittedChain):
        return x, overlap
    exact = chain.exact

    def again(index: Array) -> Array:
        noise = normals(words, runs[index], exact.steps, exact.dn.dtype)
        return chain.again(noise if bias is None else noise + bias[:, None])

    batch = _AGAIN_FEW if bias is None and exact.field is None else _AGAIN_MANY
    return _without_lost_runs(chain.delay(exact.steps, x), again, batch), overlap


def exact_chain(chain: Chain | FittedChain) -> Chain:
    """The chain with its tables."""
    return chain.exact if isinstance(chain, FittedChain) else chain


def _without_lost_runs(delay: Array, again: Callable[[Array], Array], batch: int) -> Array:
    """Take the runs that left the polynomials' range, which are NaN, again, a few at a time."""
    lost, size = jnp.isnan(delay), min(width(batch), delay.size)

    def mend() -> Array:
        rank = jnp.cumsum(lost, dtype=jnp.int32)

        def some(number: Array, delay: Array) -> Array:
            index = jnp.searchsorted(rank, number * size + jnp.arange(1, size + 1, dtype=jnp.int32))
            return delay.at[index].set(again(jnp.minimum(index, delay.size - 1)), mode="drop")

        return lax.fori_loop(jnp.int32(0), -(-rank[-1] // size), some, delay)

    return lax.cond(in_any(lost.any()), mend, lambda: delay)
