"""The chain with polynomials in place of its tables, for samplers: a look-up keeps a CPU from vectorising the step.

The state x is how far the kicked variable, Ñ or φ, is ahead of the noiseless run's, in e-folds at that run's speed.
A step is x → drift(x + size(x) ξ), where clock kicks have no drift. Each polynomial is fitted to `Chain`, and
checked against it, over the widest range around the expected path in which it holds. A run that leaves a range
turns NaN, and is for `Chain` to take again.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.compiled import stage
from ..numerics.interpolation import horner
from .euler_chain import Chain

_TERMS = 10
_TOLERANCE = 5e-7  # of a step, over the width of ΔN: about float32's rounding
# Candidate ranges of the delay, in standard deviations below and above the expected path.
_RANGES = np.array([(5, 12), (5, 9), (4.5, 7), (4.5, 5.5), (4, 4.5), (3.5, 3.7), (3, 3), (3, 2.3), (2, 1.5), (1, 1)])
_NODES = np.cos(np.pi * (np.arange(64) + 0.5) / 64)
_POWERS = np.vander(_NODES, _TERMS, increasing=True)
_FIT = np.linalg.pinv(_POWERS)


class Polynomials(NamedTuple):
    """One for each step, in t = (x − centre) · scale. It is NaN outside |t| ≤ 1."""

    centre: Array
    scale: Array
    coefficients: Array

    def __call__(self, i: Array, x: Array) -> Array:
        t, row = (x - self.centre[i]) * self.scale[i], self.coefficients[i]
        return jnp.where(jnp.abs(t) <= 1, horner(list(row), t), jnp.nan)


class FittedChain(NamedTuple):
    """A float32 chain, and its polynomials. `drift` gives the change of x, which keeps more digits than x itself."""

    exact: Chain
    size: Polynomials
    drift: Polynomials | None

    def step(self, i: Array, x: Array, xi: Array) -> Array:
        """x after step i."""
        x = x + self.size(i, x) * xi
        return x if self.drift is None else x + self.drift(i, x)

    def delay(self, i: Array | int, x: Array) -> Array:
        """ΔN at the start of step i; NaN if the run has to be taken again."""
        delay = _delay(self.exact, i, x)
        return jnp.where(self.exact.on_track(i, delay) & ~jnp.isnan(x), delay, jnp.nan)


def _ahead(chain: Chain, i: Array, delay: Array) -> Array:
    if chain.field is None:
        return -delay
    now = chain.clock(i, 0 * delay)
    return (chain.field.distance(now - delay) - chain.field.distance(now)) / chain.field.speed(now)


def _delay(chain: Chain, i: Array | int, x: Array) -> Array:
    return -x if chain.field is None else -chain.field.move(chain.clock(i, jnp.zeros_like(x)), x)


@stage
def fitted(chain: Chain, bias: Array) -> FittedChain:
    """For noise with this mean."""
    chain, bias = lax.stop_gradient((chain, bias))
    steps = jnp.arange(chain.steps)

    def expected(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        delay, spread = state
        middle, wide = chain.step(i, delay + spread * jnp.array([0.0, -1e-3]), bias[i])
        return (state := (middle, jnp.hypot(1e3 * (middle - wide), chain.width(i, delay)))), state

    zero = jnp.zeros(())
    path, spread = (jnp.append(zero, x) for x in lax.scan(expected, (zero, zero), steps)[1])
    ends = path[:, None, None] + jnp.maximum(spread, 1e-3 * spread.max())[:, None, None] * (_RANGES * [-1, 1])[None]
    i, tolerance = steps[:, None, None], _TOLERANCE * jnp.linalg.norm(chain.gaussian)

    def fit(ends: Array, kicked: bool) -> Polynomials:
        """Along the axes (step, candidate, node)."""
        high, low = jnp.split(_ahead(chain, i, ends), 2, -1)
        centre, half = (high + low) / 2, (high - low) / 2
        delay = _delay(chain, i, x := centre + half * _NODES[None, None])
        per_efold = chain.stretch(i, delay) / chain.stretch(i, 0 * delay)
        values = _ahead(chain, i + 1, delay) - x if kicked else chain.width(i, delay) * per_efold
        coefficients = values @ _FIT.T
        error = (jnp.abs(coefficients @ _POWERS.T - values) / per_efold).max(-1)
        good = (error < tolerance) & (chain.on_track(i, ends) & chain.on_track(i + kicked, ends)).all(-1)
        best = steps, jnp.argmax(good, 1)
        scale = jnp.where(good.any(1), 1 / half[best][:, 0], jnp.nan)
        return Polynomials(*(x.astype(jnp.float32) for x in (centre[best][:, 0], scale, coefficients[best])))

    drift = None if chain.field is None else fit(ends[1:], True)
    return FittedChain(chain.for_sampling(jnp.float32), fit(ends[:-1], False), drift)
