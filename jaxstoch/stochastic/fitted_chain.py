"""The chain with polynomials in place of its tables, for samplers: a look-up keeps a CPU from vectorising the step.

The state x is how far the kicked variable, Ñ or φ, is ahead of the noiseless run's, in e-folds at that run's speed.
A step is x → drift(x + size(x) ξ), where clock kicks have no drift. Each polynomial is fitted to `Chain`, and
checked against it, over the widest range around the expected path in which it holds. A run that leaves a range
turns NaN, and is taken `again`.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..boundary.stages import stage
from ..numerics.interpolation import estrin
from .euler_chain import Chain
from .field_chain import FieldChain, field_chain
from .process import Process

_TERMS, _DRIFT_TERMS = 10, 8
_TOLERANCE = 3e-6, 3e-5  # of a step, over the width of ΔN: about that of float32 tables, for each kind of kick
_REACH = 4.8  # standard deviations of the noise on each side of the expected path
# Candidate ranges, as shares of that reach towards a lower and a higher delay.
_RANGES = np.stack([np.minimum(1, 0.92 ** np.arange(-8, 16)), 0.9 ** np.arange(24)], 1)
_NODES = np.cos(np.pi * (np.arange(64) + 0.5) / 64)


class Polynomials(NamedTuple):
    """One for each step, in t = (x − centre) · scale. It is NaN outside |t| ≤ 1."""

    centre: Array
    scale: Array
    coefficients: Array

    def __call__(self, i: Array, x: Array) -> Array:
        t, row = (x - self.centre[i]) * self.scale[i], self.coefficients[i]
        return jnp.where(jnp.abs(t) <= 1, estrin(list(row), t), jnp.nan)


class FittedChain(NamedTuple):
    """A float32 chain, and its polynomials. `drift` gives the change of x, which keeps more digits than x itself."""

    exact: Chain
    inverse_width: Polynomials  # 1/size, which has no pole near the slowest point
    drift: Polynomials | None
    on_field: FieldChain | None

    def width(self, i: Array, x: Array) -> Array:
        """The size of kick i, as a change of x."""
        return 1 / self.inverse_width(i, x)

    def after_kick(self, i: Array, x: Array, kick: Array) -> Array:
        """x after step i."""
        x = x + kick
        return x if self.drift is None else x + self.drift(i, x)

    def again(self, noise: Array) -> Array:
        """ΔN from the tables, for noise of shape (steps, runs)."""
        return self.exact.run(noise) if self.on_field is None else self.on_field.run(self.exact, noise)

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


def size_terms(proc: Process) -> int:
    """A kick in φ of the time's own mode has all but a constant size. One of the clock's follows the peak."""
    if proc.matching == "field":
        return 16
    return 4 if proc.chain.field is not None and proc.matching == "efold" else _TERMS


@partial(stage, static_argnums=2, effort="hot")
def fitted(chain: Chain, bias: Array, terms: int) -> FittedChain:
    """For noise with this mean, and with so many terms in the size of a kick."""
    exact, (chain, bias) = chain.for_sampling(jnp.float32), lax.stop_gradient((chain, bias))
    steps = jnp.arange(chain.steps)

    def expected(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        delay, spread = state
        middle, wide = chain.step(i, delay + spread * jnp.array([0.0, -1e-3]), bias[i])
        return (state := (middle, jnp.hypot(1e3 * (middle - wide), chain.width(i, delay)))), state

    zero = jnp.zeros(())
    path, spread = (jnp.append(zero, x) for x in lax.scan(expected, (zero, zero), steps)[1])
    # The spread is bent as in constant roll, at the rate at which kicks grow with the delay.
    near = jnp.arange(chain.steps + 1).clip(max=chain.steps - 1)[None], path[None] + jnp.array([[0.0], [0.1]])
    size = chain.width(*near) if chain.field is None else 1 / chain.stretch(*near)
    rate = jnp.clip(10 * jnp.log(size[1] / size[0]), 1e-3, 3)[:, None, None]
    reach = rate * jnp.maximum(spread, 1e-3 * spread.max())[:, None, None] * np.array([[[-_REACH, _REACH]]])
    ends = path[:, None, None] - jnp.log1p(-jnp.minimum(reach, 0.97)) / rate * _RANGES[None]
    i, tolerance = steps[:, None, None], _TOLERANCE[chain.field is not None] * jnp.linalg.norm(chain.gaussian)

    def fit(ends: Array, kicked: bool) -> Polynomials:
        """Along the axes (step, candidate, node)."""
        high, low = jnp.split(_ahead(chain, i, ends), 2, -1)
        centre, half = (high + low) / 2, (high - low) / 2
        delay = _delay(chain, i, x := centre + half * _NODES[None, None])
        per_efold = chain.stretch(i, delay) / chain.stretch(i, 0 * delay)
        values = _ahead(chain, i + 1, delay) - x if kicked else 1 / (chain.width(i, delay) * per_efold)
        powers = np.vander(_NODES, _DRIFT_TERMS if kicked else terms, increasing=True)
        coefficients = values @ np.linalg.pinv(powers).T
        error = (jnp.abs(coefficients @ powers.T - values) / per_efold / (1 if kicked else values**2)).max(-1)
        good = (error < tolerance) & (chain.on_track(i, ends) & chain.on_track(i + kicked, ends)).all(-1)
        best = steps, jnp.argmax(good, 1)
        scale = jnp.where(good.any(1), 1 / half[best][:, 0], jnp.nan)
        return Polynomials(*(x.astype(jnp.float32) for x in (centre[best][:, 0], scale, coefficients[best])))

    drift = None if chain.field is None else fit(ends[1:], True)
    return FittedChain(exact, fit(ends[:-1], False), drift, field_chain(chain))
