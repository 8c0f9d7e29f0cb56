"""The map between the clock and the canonical field, for kicks that act on φ."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..numerics.interpolation import Table, cubic_table

_SMALL_KICK = 4e-3  # e-folds; below this a series beats the round trip through the tables


class FieldMap(NamedTuple):
    """Between the clock and the distance χ that the canonical field has rolled, for kicks in φ."""

    distance: Table
    speed: Table
    eps2: Table
    clock: Table  # against asinh(χ/unit), as χ spans many orders of magnitude
    unit: Array

    def coordinate(self, chi: Array) -> Array:
        """asinh(χ/unit), in a form that vectorises."""
        x = chi / self.unit
        return jnp.where(x < 0, -1, 1) * jnp.log(jnp.where(x < 0, -x, x) + jnp.sqrt(x * x + 1))

    def move(self, clock: Array, jump: Array) -> Array:
        """How far the clock moves when φ moves by `jump` e-folds' worth at its present speed."""
        target = self.coordinate(self.distance(clock) + self.speed(clock) * jump)
        moved = jnp.where(target < self.clock.start, -jnp.inf, self.clock(target) - clock)
        bend = self.eps2(clock) * jump / 2
        return jnp.where(jnp.abs(jump) < _SMALL_KICK, jump * (1 - bend / 2 + bend**2 / 3), moved)


def field_map(clock: Array, eps1: Array, eps2: Array, near: Array | bool = False) -> FieldMap:
    """The map for a track given at even steps of the clock. `near` marks the part that makes the largest kicks."""
    start, stop, h = clock[0], clock[-1], clock[1] - clock[0]
    speed = cubic_table(start, stop, math.sqrt(2) * jnp.sqrt(eps1))
    rolled = h * sum(c / (power + 1) for power, c in enumerate(speed.coefficients))
    # Distances run outwards from the slowest point, where they need the most digits: of several, the kicks' own.
    own = near & (eps1 < jnp.roll(eps1, 1)) & (eps1 <= jnp.roll(eps1, -1))
    slowest = jnp.argmin(jnp.where(own | ~own.any(), eps1, jnp.inf))
    after = jnp.arange(rolled.shape[0]) >= slowest
    forward, backward = (jnp.cumsum(jnp.where(after, rolled, 0)), lax.cumsum(jnp.where(after, 0, rolled), reverse=True))
    chi = jnp.append(0.0, forward) - jnp.append(backward, 0.0)
    distance, unit = cubic_table(start, stop, chi), lax.stop_gradient(jnp.sqrt(eps1[slowest]))
    ends = jnp.arcsinh(chi[0] / unit), jnp.arcsinh(chi[-1] / unit)
    wanted = unit * jnp.sinh(jnp.linspace(*ends, clock.shape[0]))
    inverse = lax.stop_gradient(jnp.interp(wanted, chi, clock))
    for _ in range(2):
        inverse -= (distance(inverse) - wanted) / speed(inverse)
    return FieldMap(distance, speed, cubic_table(start, stop, eps2), cubic_table(*ends, inverse), unit)
