"""The spectrum of X² − ⟨X²⟩ for a Gaussian X: twice the convolution of its spectrum with itself.

With q the smaller of two wavenumbers and h the larger, the convolution is

    P₂(k) = ∫ dln q P(q) (k/q) ∫ dln h P(h) (k/h),   from h = max(q, |k − q|) to k + q.

The limits are at fixed offsets from k on the lattice, so each q serves all k at once.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.arrays import running_sum
from ..power_lattice import Lattice, points
from .kernel import cardinal

_REACH = 6  # e-folds of q on each side of k. Beyond them the inner integral is too short for P to change in it.


def convolved(lattice: Lattice) -> Array:
    """The weights of P₂ on the same lattice."""
    weights, per_efold = lattice.power, lattice.per_efold
    size, reach, k = weights.size, _REACH * per_efold, np.exp(points(per_efold))
    room = reach + per_efold
    q = np.exp(np.arange(-reach, reach + 1) / per_efold)

    # `beyond[n]` is ∫ dln h P/h from half a step below point n; the second difference makes that of fourth order.
    inner = jnp.pad(weights / k, room + 1)
    beyond = running_sum((inner[1:-1] + jnp.diff(inner, 2) / 24)[::-1])[::-1]
    limits = np.log([np.maximum(q, np.abs(1 - q)), 1 + q]).T * per_efold + room + 0.5
    starts, shares = np.floor(limits).astype(np.int32) - 1, np.stack(cardinal(limits % 1), -1)
    padded = jnp.pad(weights, reach)

    @jax.checkpoint
    def add(total: Array, row: tuple[Array, Array, Array, Array]) -> tuple[Array, None]:
        offset, factor, start, share = row
        near = [lax.dynamic_slice_in_dim(beyond, start[end], size + 3) for end in (0, 1)]
        low, high = (sum(share[e, m] * near[e][m : m + size] for m in range(4)) for e in (0, 1))
        return total + factor * lax.dynamic_slice_in_dim(padded, offset, size) * (low - high), None

    middle = lax.scan(add, jnp.zeros(size), (np.arange(q.size, dtype=np.int32), 1 / q, starts, shares))[0]
    soft = 2 * weights * jnp.pad(running_sum(weights), (reach + 1, 0))[:size]
    hard = jnp.pad(running_sum((weights**2 / k**3)[::-1])[::-1], (0, reach + 1))[-size:]
    return middle * k / per_efold + soft + hard * k**3
