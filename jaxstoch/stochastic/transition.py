"""The probability of going from one delay to another in a step, as the grid reads it.

Either kind of kick adds a Gaussian to some variable, Ñ or φ. One table gives that variable against the clock, how
much it changes in an e-fold, and the `response` of `Chain`. So one compiled grid serves both kinds.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics.arrays import clip, columns, take, within
from ..numerics.interpolation import cubic_pieces, horner, place
from .euler_chain import Chain
from .field_map import rolled
from .steps import Schedule, Steps


class Transition(NamedTuple):
    """The fields of `Chain`, with its tables as `rows` of shape (cells, 4, 3)."""

    dn: Array
    amplitude: Array
    gaussian: Array
    earliest: Array
    latest: Array
    strongest: Array
    rows: Array

    @property
    def cell(self) -> Array:
        """The table's step in the clock."""
        return (self.latest - self.earliest) / self.rows.shape[0]

    def at(self, clock: Array) -> tuple[Array, Array, Array]:
        """The kicked variable, its change in an e-fold, and the response. The first goes straight on off the track."""
        step = self.cell
        u = (clock - self.earliest) * (1 / step)
        cell, t = place(u, self.rows.shape[0])
        row = columns(take(self.rows.reshape(-1, 12), cell))
        kicked, stretch, response = (horner(row[column::3], t) for column in range(3))
        return kicked + stretch * step * (u - within(u, 0, self.rows.shape[0])), stretch, response

    def clock_at(self, kicked: Array) -> Array:
        """The inverse of the first of `at`, for a few values."""
        cell = (self.rows[None, 1:, 0, 0] <= kicked[:, None]).sum(1, dtype=jnp.int32)
        c0, c1, c2, c3 = columns(take(self.rows, cell)[..., 0])
        t = clip((kicked - c0) / (c1 + c2 + c3), 0, 1)
        for _ in range(2):  # Newton's steps: at a kink in V the chord can miss by more than a small kick
            t = clip(t - (c0 - kicked + t * (c1 + t * (c2 + t * c3))) / (c1 + t * (2 * c2 + 3 * t * c3)), 0, 1)
        return self.earliest + self.cell * (cell + (kicked - c0) / (c1 + t * (c2 + t * c3)))


def transition_of(schedule: Schedule, steps: Steps, on_field: bool) -> Transition:
    """The transition of these steps."""
    clock = schedule.clock
    kicked, stretch = rolled(clock, schedule.eps1[1], steps.near)[:2] if on_field else (clock, jnp.ones_like(clock))
    rows = jnp.stack(cubic_pieces(jnp.stack([kicked, stretch, steps.response], 1)), 1)
    earliest, latest = columns(clock[:: clock.size - 1])
    return Transition(steps.dn, steps.amplitude, steps.gaussian, earliest, latest, steps.strongest, rows)


def chain_transition(chain: Chain) -> Transition:
    """The transition of a chain."""
    response = jnp.stack(chain.response.coefficients, 1)
    if chain.field is None:
        step, (constant, slope) = 1 / chain.response.per_unit, np.eye(4)[:2, None]
        kicked = (chain.earliest + step * lax.iota(float, len(response))[:, None]) * constant + step * slope
        stretch = jnp.broadcast_to(constant, response.shape)
    else:
        kicked, stretch = (jnp.stack(table.coefficients, 1) for table in (chain.field.distance, chain.field.speed))
    rows = jnp.stack([kicked, stretch, response], 2)
    return Transition(chain.dn, chain.amplitude, chain.gaussian, chain.earliest, chain.latest, chain.strongest, rows)
