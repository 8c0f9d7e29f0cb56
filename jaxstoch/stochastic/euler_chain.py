"""The Euler step of the Langevin equation in `kicks.py`, and its coefficients as tables against the clock.

`euler_step` is the only step in the package. Its coefficients are data: a `Chain`, or one of the faster forms that
`fitted_chain.py` makes from it for the samplers.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics.interpolation import Table
from .field_map import FieldMap


class Coefficients(Protocol):
    """What a step needs to know. Each kind chooses the variable in which it holds a run's state."""

    def width(self, i: Any, state: Any, /) -> Array:
        """The standard deviation of kick i."""

    def after_kick(self, i: Any, state: Any, kick: Array, /) -> Any:
        """The state after this kick and the classical drift of step i."""


def euler_step(coefficients: Coefficients, i: Any, state: Any, xi: Array) -> Any:
    """The state after step i of dÑ = dN + √(P̃ dN) ξ (eq. 3.4), for the standard normal noise ξ."""
    kick = coefficients.width(i, state) * xi
    return coefficients.after_kick(i, state, kick)


def after_all_steps(coefficients: Coefficients, start: Any, noise: Array) -> Any:
    """The last state of runs whose noise is given, with the shape (steps, ...)."""

    def step(state: Any, row: tuple[Array, Array]) -> tuple[Any, None]:
        i, xi = row
        return euler_step(coefficients, i, state, xi), None

    end, _ = lax.scan(step, start, (jnp.arange(len(noise)), noise))
    return end


class Chain(NamedTuple):
    """The coefficients of every step, from tables against the clock Ñ, which is counted from N_ini here.

    The state is the delay N − Ñ, which is ΔN so far (eq. 3.5). Unlike Ñ ≈ 40, it keeps its digits in float32.

    Attributes:
        dn: The length of a step.
        amplitude: The factor of √(P̃ dN) that depends on the step, of shape (steps,).
        response: The factor that depends on the clock.
        field: None if kicks move the clock. If they move φ, the map between the two.
        earliest: The clock at the start of the tabulated track.
        latest: The clock at its end.
        strongest: The clock at which the response peaks.
        gaussian: Each kick's size on the noiseless track (eq. 3.6), of shape (steps,).
    """

    dn: Array
    amplitude: Array
    response: Table
    field: FieldMap | None
    earliest: Array
    latest: Array
    strongest: Array
    gaussian: Array

    @property
    def steps(self) -> int:
        """The number of kicks."""
        return self.amplitude.shape[0]

    @property
    def dtype(self) -> Any:
        """The precision of the steps."""
        return self.dn.dtype

    def clock(self, i: Any, delay: Array) -> Array:
        """Ñ − N_ini at the start of step i."""
        return jnp.asarray(i).astype(self.dtype) * self.dn - delay

    def on_track(self, i: Any, delay: Array) -> Array:
        """Whether the clock lies on the track at the start of step i."""
        clock = self.clock(i, delay)
        return (clock >= self.earliest) & (clock <= self.latest)

    def width(self, i: Any, delay: Array) -> Array:
        """√(P̃ dN), the size of kick i in e-folds."""
        return self.amplitude[i] * self.response(self.clock(i, delay))

    def after_kick(self, i: Any, delay: Array, kick: Array) -> Array:
        """The delay after step i: +∞ from when the clock falls off the track's start, and −∞ off its end.

        With a `field`, the kick moves φ by that many e-folds' worth at its present speed, and the clock follows
        along the track (eq. 3.3).
        """
        if self.field is not None:
            kick = jnp.where(jnp.isinf(delay), 0, self.field.move(self.clock(i, delay), kick))
        delay = delay - kick
        clock = self.clock(i + 1, delay)
        return jnp.where(clock < self.earliest, jnp.inf, jnp.where(clock > self.latest, -jnp.inf, delay))

    def step(self, i: Any, delay: Array, xi: Array) -> Array:
        """ΔN = N − Ñ after step i (eq. 3.5), for the noise ξ."""
        return euler_step(self, i, delay, xi)

    def run(self, noise: Array) -> Array:
        """ΔN after the last step, for noise of shape (steps, ...)."""
        return after_all_steps(self, jnp.zeros_like(noise[0]), noise)

    def noise(self, i: Any, delay: Array, new_delay: Array) -> Array:
        """The ξ that takes `delay` to `new_delay` in step i: the inverse of `step`."""
        return (self.kicked(i, new_delay) - self.kicked(i, delay)) / self.spread(i, delay)

    def kicked(self, i: Any, delay: Array) -> Array:
        """The variable to which a kick adds a Gaussian, Ñ or φ, up to a constant of the step."""
        return -delay if self.field is None else self.field.distance(self.clock(i, delay))

    def stretch(self, i: Any, delay: Array) -> Array:
        """How much the kicked variable, Ñ or φ, changes in an e-fold."""
        return jnp.ones_like(delay) if self.field is None else self.field.speed(self.clock(i, delay))

    def spread(self, i: Any, delay: Array) -> Array:
        """The size of kick i in the kicked variable. |∂ξ/∂new_delay| = stretch(new_delay)/spread(delay)."""
        return self.width(i, delay) * self.stretch(i, delay)

    def for_sampling(self, dtype: Any) -> "Chain":
        """The chain in a sampler's precision. Float32 cannot tell cubic tables from linear ones, so it gets those."""
        if dtype == jnp.float64:
            return self

        def converted(part: Any) -> Any:
            return part.linear(dtype) if isinstance(part, Table) else part.astype(dtype)

        return jax.tree.map(converted, self, is_leaf=lambda part: isinstance(part, Table))
