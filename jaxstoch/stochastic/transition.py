"""The tables of a `Chain`, arranged for the grid, which asks what noise leads from one delay to another.

Either kind of kick adds a Gaussian to some variable, Ñ or φ. One table gives that variable against the clock, with
the two factors of a kick's size in it. So one compiled grid serves both kinds, and one look-up gives all three.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..numerics.interpolation import cubic_pieces, horner, place, polynomial, unchecked_rows
from .euler_chain import Chain
from .field_map import distance_rolled, slowest_node
from .steps import Schedule, Steps

_NEWTON_STEPS = 2  # invert a cell's cubic: at a kink in V its chord can miss by more than a small kick


class TrackPoint(NamedTuple):
    """The kicked variable, Ñ or φ; how much it changes in an e-fold; and the `response` of `Chain`."""

    kicked: Array
    stretch: Array
    response: Array

    def spread(self, amplitude: Array) -> Array:
        """The standard deviation, in the kicked variable, of a kick with this amplitude."""
        return amplitude * self.response * self.stretch


class Transition(NamedTuple):
    """The fields of `Chain`, with its tables as `rows`.

    They have the shape (cells, 3, 4): in each cell of the clock, a cubic for each field of `TrackPoint`.
    """

    dn: Array
    amplitude: Array
    gaussian: Array
    earliest: Array
    latest: Array
    strongest: Array
    rows: Array

    @property
    def cell_length(self) -> Array:
        """The table's step in the clock."""
        return (self.latest - self.earliest) / len(self.rows)

    def at(self, clock: Array) -> TrackPoint:
        """The tables' values. Beyond the track the kicked variable goes straight on, and the others stay level."""
        cell_length = self.cell_length
        index = (clock - self.earliest) * (1 / cell_length)
        cell, t = place(index, len(self.rows))
        row = unchecked_rows(self.rows.reshape(-1, 12), cell)
        kicked, stretch, response = (polynomial(cubic, t) for cubic in jnp.split(row, 3, axis=-1))
        cells_beyond = index - (cell + t)
        return TrackPoint(kicked + stretch * cell_length * cells_beyond, stretch, response)

    def clock_at(self, kicked: Array) -> Array:
        """The clock at which the kicked variable has these values, for a short vector of them."""
        cubics = self.rows[:, 0]
        cell = (cubics[None, 1:, 0] <= kicked[:, None]).sum(axis=1, dtype=jnp.int32)
        c0, c1, c2, c3 = jnp.unstack(cubics[cell], axis=-1)
        rise = kicked - c0
        t = jnp.clip(rise / (c1 + c2 + c3), 0, 1)
        for _ in range(_NEWTON_STEPS):
            miss = horner([-rise, c1, c2, c3], t)
            slope = horner([c1, 2 * c2, 3 * c3], t)
            t = jnp.clip(t - miss / slope, 0, 1)
        # The chord to t gives t again inside the cell, and goes straight on beyond the track.
        chord = horner([c1, c2, c3], t)
        return self.earliest + self.cell_length * (cell + rise / chord)


def transition_of(schedule: Schedule, steps: Steps, on_field: bool) -> Transition:
    """The transition of these steps, without the cost of making a `Chain`. With `on_field`, kicks move φ."""
    clock = schedule.clock
    if on_field:
        stretch = jnp.sqrt(2 * schedule.eps1_of_clock)
        kicked = distance_rolled(clock, stretch, slowest_node(schedule.eps1_of_clock, steps.near))
    else:
        stretch = jnp.ones_like(clock)
        kicked = clock
    rows = jnp.stack(cubic_pieces(jnp.stack([kicked, stretch, steps.response], axis=1)), axis=2)
    return Transition(steps.dn, steps.amplitude, steps.gaussian, clock[0], clock[-1], steps.strongest, rows)


def chain_transition(chain: Chain) -> Transition:
    """The transition of a chain."""
    response = chain.response.coefficients
    if chain.field is None:
        cell_length = 1 / chain.response.per_unit
        zero = jnp.zeros_like(response[0])
        cell_starts = chain.earliest + cell_length * jnp.arange(zero.size)
        kicked: tuple[Array, ...] = (cell_starts, zero + cell_length, zero, zero)
        stretch: tuple[Array, ...] = (zero + 1, zero, zero, zero)
    else:
        kicked = chain.field.distance.coefficients
        stretch = chain.field.speed.coefficients
    rows = jnp.stack([*kicked, *stretch, *response], axis=1).reshape(-1, 3, 4)
    return Transition(chain.dn, chain.amplitude, chain.gaussian, chain.earliest, chain.latest, chain.strongest, rows)
