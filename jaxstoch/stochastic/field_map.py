"""The map between the clock and the canonical field, for kicks that act on φ."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..numerics.arrays import running_sum, split, take
from ..numerics.interpolation import Table, cubic_table, even_slopes, linear

_SMALL_KICK = 4e-3  # e-folds; below this a series beats the round trip through the tables
_NO_DIP = 1e100  # a factor on ε₁ that puts any other point behind the dips that are near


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


def rolled(clock: Array, eps1: Array, near: Array | bool) -> tuple[Array, Array, Array]:
    """The distance χ and the speed at even steps of the clock, and ε₁ where χ = 0.

    Distances run outwards from the slowest point, where they need the most digits: of several, one that is `near`.
    """
    speed, frozen = jnp.sqrt(2 * eps1), lax.stop_gradient(eps1)
    slope = even_slopes(speed)
    cells = (clock[1] - clock[0]) * ((speed[1:] + speed[:-1]) / 2 - (slope[1:] - slope[:-1]) / 12)
    dips = near & lax.pad((frozen[1:-1] < frozen[:-2]) & (frozen[1:-1] <= frozen[2:]), False, [(1, 1, 0)])
    slowest = lax.argmin(jnp.where(dips, frozen, frozen * _NO_DIP), 0, jnp.int32)
    after = lax.iota(jnp.int32, cells.size) >= slowest
    outwards = lax.pad(jnp.stack([cells * after, (cells * ~after)[::-1]]), 0.0, [(0, 0, 0), (1, 0, 0)])
    forward, backward = split(running_sum(outwards), 0)
    return (forward - backward[:, ::-1])[0], speed, take(frozen, slowest)


def field_map(clock: Array, eps1: Array, eps2: Array, near: Array | bool = False) -> FieldMap:
    """The map for a track given at even steps of the clock. `near` marks the part that makes the largest kicks."""
    start, stop, (chi, speeds, least) = clock[0], clock[-1], rolled(clock, eps1, near)
    distance, speed, unit = cubic_table(start, stop, chi), cubic_table(start, stop, speeds), jnp.sqrt(least)
    ends = jnp.arcsinh(chi[0] / unit), jnp.arcsinh(chi[-1] / unit)
    wanted = unit * jnp.sinh(jnp.linspace(*ends, clock.shape[0]))
    inverse = linear(*lax.stop_gradient((wanted, chi, clock)))
    for _ in range(2):
        inverse -= (distance(inverse) - wanted) / speed(inverse)
    return FieldMap(distance, speed, cubic_table(start, stop, eps2), cubic_table(*ends, inverse), unit)
