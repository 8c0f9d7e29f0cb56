"""V′/V against the canonical field χ, rebuilt from the classical trajectory, and the time step that goes with it.

The trajectory holds all of the potential that a patch can feel, whatever the kind of model. χ rises along it. The
force is the one for which the trajectory, shifted by any time, solves the *discrete* equation exactly. So the error
of a step cannot detune ultra-slow roll, and a kink in V is smoothed over one step, whatever the field's speed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...inflation.background import LOG_EPS1, Background
from ...numerics.arrays import at_least, at_most, clip, columns, running_sum, take, within
from ...numerics.interpolation import cubic_pieces, horner, locate, polynomial
from ...numerics.quadrature import legendre
from ...numerics.quintic import Quintic, quintic

# The field's speed spans many decades, so the cells of the tables grow with |χ|: 256 to each of 20 octaves, on both
# sides. They are the floating-point numbers with an 8-bit mantissa, so that finding a cell takes no logarithm.
_OCTAVES, _BITS = 20, 8
_DROPPED, _ONE = 52 - _BITS, 1023 << _BITS  # the bits of a float64 below those; and what is left of 1.0 without them
_ROOM = 2.0  # the tables reach so many times as far as the trajectory, and go on straight where it has ended


class Force(NamedTuple):
    """Cubic tables on cells that crowd around χ = 0, where the field is slowest.

    Attributes:
        step: The time step, in e-folds.
        per_width: 1/χ of the first octave's end.
        slopes: The coefficients of V′/V in each cell.
        times: Those of the N at which the classical trajectory passes χ.
    """

    step: Array
    per_width: Array
    slopes: tuple[Array, ...]
    times: tuple[Array, ...]

    def _look_up(self, table: tuple[Array, ...], chi: Array) -> Array:
        y = at_most(1 + jnp.abs(chi) * self.per_width, 2.0**_OCTAVES - 1)
        bits = lax.bitcast_convert_type(y, jnp.int64) >> _DROPPED
        cell = clip((bits - _ONE).astype(jnp.int32), 0, (_OCTAVES << _BITS) - 1) + (chi < 0) * (_OCTAVES << _BITS)
        return horner([take(each, cell) for each in table], y - lax.bitcast_convert_type(bits << _DROPPED, float))

    def pull(self, chi: Array, speed: Array) -> Array:
        """χ″ + 3χ′ of a uniform field: ε₁χ′ − (3 − ε₁) V′/V."""
        eps1 = speed**2 / 2
        return eps1 * speed - (3 - eps1) * self._look_up(self.slopes, chi)

    def position(self, n: Array) -> Array:
        """The χ at which the classical trajectory is at one N, to a small share of a cell. It has no derivatives."""
        times = lax.stop_gradient(self.times)
        cell = lax.argmin(jnp.abs(times[0] - n), 0, jnp.int32)
        (time, rate), within_side = (take(each, cell) for each in times[:2]), cell % (_OCTAVES << _BITS)
        y = lax.bitcast_convert_type((within_side.astype(jnp.int64) + _ONE) << _DROPPED, float) + (n - time) / rate
        return lax.stop_gradient(jnp.where(cell == within_side, y - 1, 1 - y) / self.per_width)

    def clock(self, chi: Array) -> Array:
        """The N at which the classical trajectory passes χ."""
        return self._look_up(self.times, chi)


def friction(step: Array) -> tuple[Array, Array]:
    """Over one step, what is left of a speed, and the speed that a unit force adds."""
    return jnp.exp(-3 * step), -jnp.expm1(-3 * step) / 3


def canonical_field(bg: Background, node: Array) -> Quintic:
    """χ = ∫ √(2ε₁) dN, from 0 at this node of the trajectory."""
    curve, (nodes, weights) = bg.curve, legendre(4)
    rows = jnp.broadcast_to(curve.pieces[:, :, LOG_EPS1], (4, *curve.pieces.shape[:2]))
    speeds = jnp.sqrt(2.0) * jnp.exp(polynomial(rows, jnp.broadcast_to(nodes[:, None], rows.shape[:2])) / 2)
    moves, cell = weights @ speeds * jnp.diff(curve.x), lax.iota(jnp.int32, len(curve.pieces))
    moves = jnp.where(cell < curve.last, moves, 0.0)
    # Summed outwards from the node, so that the slow part keeps its digits.
    after, before = columns(running_sum(jnp.stack([moves * (cell >= node), (moves * (cell < node))[::-1]])), 0)
    chi, speed = jnp.pad(after, (1, 0)) - jnp.pad(before[::-1], (0, 1)), jnp.sqrt(2 * jnp.exp(curve.y[:, LOG_EPS1]))
    return quintic(curve.x, chi[:, None], speed[:, None], (speed * curve.dy[:, LOG_EPS1] / 2)[:, None], curve.last)


def force_of(field: Quintic, span: Array, step: Array) -> Force:
    """The tables, for the part of the trajectory between the two N of `span`."""
    (low, high), (first_speed, last_speed) = (columns(x[:, 0]) for x in field(span))
    width, octaves = lax.stop_gradient(_ROOM * jnp.maximum(-low, high)) / 2**_OCTAVES, 2.0 ** np.arange(_OCTAVES)
    y = np.outer(np.linspace(1, 2, 2**_BITS + 1), octaves)
    wanted = width * np.hstack([y - 1, 1 - y])
    chi = within(wanted, low, high)
    n = field.crossing(locate(field.y[:, 0], chi, field.last), np.array([1.0, 0.0]), chi)
    before, after = columns(field(at_least(n + step * np.array([[[-1.0]], [[1.0]]]), field.x[0]))[0][..., 0], 0)
    arriving, leaving, (left, added) = (chi - before) / step, (after - chi) / step, friction(step)
    eps1 = arriving**2 / 2
    slope = (eps1 * arriving - (leaving - left * arriving) / added) / (3 - eps1)

    def table(values: Array) -> tuple[Array, ...]:
        per_cell = np.tile(2**_BITS / octaves, 2)
        return tuple((each * per_cell**power).T.ravel() for power, each in enumerate(cubic_pieces(values)))

    n += (wanted - chi) / jnp.where(wanted < chi, first_speed, last_speed)
    return Force(step, 1 / width, table(slope), table(n))
