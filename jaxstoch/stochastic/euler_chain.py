"""The Euler steps of the Langevin equation in `kicks.py`, written once for paths, samplers and the grid.

The state is the delay N − Ñ, which is ΔN so far (eq. 3.5). Unlike Ñ ≈ 40, it keeps its digits in float32.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics.interpolation import Table
from .field_map import FieldMap


class Chain(NamedTuple):
    """An Euler chain. Clocks here are counted from N_ini.

    Step i moves the clock by dn + amplitude[i] · response(clock) · ξ. With a `field`, the kick moves φ by
    that many e-folds' worth at the present speed, and the clock follows along the track.
    """

    dn: Array
    amplitude: Array
    response: Table
    field: FieldMap | None
    earliest: Array  # the ends of the tabulated track
    latest: Array
    strongest: Array  # where the response peaks
    gaussian: Array  # each kick's size on the noiseless track (eq. 3.6)

    @property
    def steps(self) -> int:
        """The number of kicks."""
        return self.amplitude.shape[0]

    def clock(self, i: Any, delay: Array) -> Array:
        """Ñ − N_ini at the start of step i."""
        return jnp.asarray(i).astype(self.dn.dtype) * self.dn - delay

    def width(self, i: Any, delay: Array) -> Array:
        """√(P̃ dN), the size of kick i in e-folds."""
        return self.amplitude[i] * self.response(self.clock(i, delay))

    def on_track(self, i: Any, delay: Array) -> Array:
        """Whether the clock lies on the track at the start of step i."""
        clock = self.clock(i, delay)
        return (clock >= self.earliest) & (clock <= self.latest)

    def step(self, i: Any, delay: Array, xi: Array) -> Array:
        """ΔN after step i (eq. 3.5), for the noise ξ: dÑ − dN = √(P̃ dN) ξ (eq. 3.4)."""
        return self.after_kick(i, delay, self.width(i, delay) * xi)

    def after_kick(self, i: Any, delay: Array, kick: Array) -> Array:
        """ΔN = N − Ñ after step i (eq. 3.5): +∞ from when the clock falls off the track's start, −∞ its end.

        With a `field` the kick moves φ, and the clock follows along the track (eq. 3.3).
        """
        if self.field is not None:
            kick = jnp.where(jnp.isinf(delay), 0, self.field.move(self.clock(i, delay), kick))
        delay = delay - kick
        clock = self.clock(i + 1, delay)
        return jnp.where(clock < self.earliest, jnp.inf, jnp.where(clock > self.latest, -jnp.inf, delay))

    def run(self, noise: Array) -> Array:
        """ΔN for noise of shape (steps, ...)."""
        rows = jnp.arange(self.steps), noise
        return lax.scan(lambda delay, row: (self.step(row[0], delay, row[1]), None), jnp.zeros_like(noise[0]), rows)[0]

    def noise(self, i: Any, delay: Array, new_delay: Array, spread: Array | None = None) -> Array:
        """The ξ that takes `delay` to `new_delay` in step i: the inverse of `step`.

        A caller that has the `spread` passes it, which saves the gradient a second scatter into the tables.
        """
        moved = self.kicked(i, new_delay) - self.kicked(i, delay)
        return moved * (1 / (self.spread(i, delay) if spread is None else spread))

    def kicked(self, i: Any, delay: Array) -> Array:
        """The kicked variable, Ñ or φ, up to a constant of the step."""
        return -delay if self.field is None else self.field.distance(self.clock(i, delay))

    def stretch(self, i: Any, delay: Array) -> Array:
        """How much the kicked variable, Ñ or φ, changes in an e-fold."""
        return jnp.ones_like(delay) if self.field is None else self.field.speed(self.clock(i, delay))

    def spread(self, i: Any, delay: Array) -> Array:
        """The size of kick i in the kicked variable. |∂ξ/∂new_delay| = stretch(new_delay)/spread(delay)."""
        return self.width(i, delay) * self.stretch(i, delay)

    def for_sampling(self, dtype: Any) -> "Chain":
        """The chain in a sampler's precision. Float32 cannot tell cubic tables from linear ones."""
        if dtype == jnp.float64:
            return self
        return jax.tree.map(
            lambda x: x.linear(dtype) if isinstance(x, Table) else x.astype(dtype),
            self,
            is_leaf=lambda x: isinstance(x, Table),
        )
