"""The map between the clock and the canonical field, for kicks that act on φ."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..numerics.interpolation import Table, cubic_table, even_slopes
from ..numerics.running import running_sum

_SMALL_KICK = 4e-3  # e-folds; below this a series beats the round trip through the tables
_NO_DIP = 1e100  # a factor on ε₁ that ranks every other point behind the dips that are near
_NEWTON_STEPS = 2  # refine the table of the clock, from a linear interpolation


class FieldMap(NamedTuple):
    """Between the clock and the distance χ that the canonical field has rolled.

    Attributes:
        distance: χ against the clock.
        speed: dχ/dN = √(2ε₁) against the clock.
        eps2: ε₂ against the clock.
        clock: The clock against the `coordinate` of χ.
        unit: √ε₁ where χ = 0. Within this distance the coordinate is linear, and beyond it logarithmic.
    """

    distance: Table
    speed: Table
    eps2: Table
    clock: Table
    unit: Array

    def coordinate(self, chi: Array) -> Array:
        """asinh(χ/unit), as χ spans many orders of magnitude. It is written out, so that it vectorises."""
        x = chi / self.unit
        sign = jnp.where(x < 0, -1, 1)
        size = jnp.where(x < 0, -x, x)
        return sign * jnp.log(size + jnp.sqrt(x * x + 1))

    def move(self, clock: Array, jump: Array) -> Array:
        """How far the clock moves when φ moves by `jump` e-folds' worth at its present speed; −∞ off the start."""
        target = self.coordinate(self.distance(clock) + self.speed(clock) * jump)
        by_tables = jnp.where(target < self.clock.start, -jnp.inf, self.clock(target) - clock)
        # At constant ε₂ the clock moves by jump · ln(1 + bend)/bend.
        bend = self.eps2(clock) * jump / 2
        by_series = jump * (1 - bend / 2 + bend**2 / 3)
        return jnp.where(jnp.abs(jump) < _SMALL_KICK, by_series, by_tables)


def slowest_node(eps1: Array, near: Array | bool) -> Array:
    """The index of the lowest dip of ε₁ among the nodes that are `near`; without one, of the least ε₁."""
    eps1 = lax.stop_gradient(eps1)
    is_dip = (eps1[1:-1] < eps1[:-2]) & (eps1[1:-1] <= eps1[2:])
    return jnp.argmin(jnp.where(near & jnp.pad(is_dip, 1), eps1, eps1 * _NO_DIP))


def distance_rolled(clock: Array, speed: Array, origin: Array) -> Array:
    """χ = ∫ speed dN at even steps of the clock, from the node with the index `origin`.

    The sums run outwards from there, so the distances near it keep their digits.
    """
    slope = even_slopes(speed)
    mean_speed = (speed[1:] + speed[:-1]) / 2 - (slope[1:] - slope[:-1]) / 12  # of the cubic in each cell
    lengths = (clock[1] - clock[0]) * mean_speed
    is_later = jnp.arange(lengths.size) >= origin
    outwards = jnp.stack([lengths * is_later, jnp.flip(lengths * ~is_later)])
    forwards, backwards = running_sum(jnp.pad(outwards, ((0, 0), (1, 0))))
    return forwards - jnp.flip(backwards)


def field_map(clock: Array, eps1: Array, eps2: Array, near: Array | bool = False) -> FieldMap:
    """The map for a track given at even steps of the clock. `near` marks the part that makes the largest kicks."""
    origin = slowest_node(eps1, near)
    unit = jnp.sqrt(lax.stop_gradient(eps1)[origin])
    speeds = jnp.sqrt(2 * eps1)
    chi = distance_rolled(clock, speeds, origin)
    distance = cubic_table(clock[0], clock[-1], chi)
    speed = cubic_table(clock[0], clock[-1], speeds)

    # The inverse of `distance`, at even steps of the coordinate.
    first = jnp.arcsinh(chi[0] / unit)
    last = jnp.arcsinh(chi[-1] / unit)
    even_chi = unit * jnp.sinh(jnp.linspace(first, last, clock.size))
    inverse = jnp.interp(*lax.stop_gradient((even_chi, chi, clock)))
    for _ in range(_NEWTON_STEPS):
        inverse -= (distance(inverse) - even_chi) / speed(inverse)
    return FieldMap(distance, speed, cubic_table(clock[0], clock[-1], eps2), cubic_table(first, last, inverse), unit)
