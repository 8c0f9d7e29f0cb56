"""Points just beyond each end of each parameter's distribution, which test whether the surrogate ends it too early.

Along a thin, curved ridge the emulators extrapolate badly, and the surrogate can fall off where the posterior does
not. Its own draws cannot show that, as they stop at the same place. These points follow the ridge's last stretch in a
straight line instead, so the exact posterior at them owes nothing to the surrogate.
"""

import numpy as np
from scipy.special import ndtr, ndtri

PER_PARAMETER = 4  # two at each end
_SLAB = 0.1  # the share of the draws in each of the two outermost slabs, whose means give the ridge's direction
# The range of a step from the outer slab's mean, in distances between the two. On a normal distribution it then reaches
# 2.3σ to 3.9σ; on an even ridge, 2% to 25% of its length past the end.
_STRIDES = (0.7, 3.0)
_ROOM = 0.8  # of the way to an end of the prior, beyond which a step is not taken


def beyond_the_ends(x: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """`PER_PARAMETER` points for each column of these draws, in the chains' coordinates."""
    shares, size = ndtr(x), round(_SLAB * len(x))  # as shares of its prior, a uniform parameter keeps a ridge straight
    edges, probes = np.linspace(*_STRIDES, PER_PARAMETER // 2 + 1), []
    for column in (*shares.T, *-shares.T):
        outer, inner = shares[np.argsort(column)[: 2 * size]].reshape(2, size, -1).mean(1)
        step = outer - inner
        room = np.where(step > 0, 1 - outer, outer) / (np.abs(step) + 1e-300)
        strides = random.uniform(edges[:-1], edges[1:]) * min(1, _ROOM * room.min() / _STRIDES[1])
        probes.append(outer + strides[:, None] * step)
    return ndtri(np.vstack(probes))
