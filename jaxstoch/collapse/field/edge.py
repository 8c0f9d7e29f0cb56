"""The least |ξ| that leaves the centre of a patch behind the hilltop: the nearest point of the edge of trapping.

The edge is found along a ray in ξ by bisection, eight amplitudes at a time. Just short of it, the gradient of the
centre's lag is its normal, and the ray is turned towards that. Each result is a patch that is trapped, so its action
is an upper bound even where the turning has not converged.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .equation import blank_history, evolve
from .least_action import linear_gradient, sum_and_gradient
from .patches import Patches

_AT_ONCE = 8  # amplitudes along a ray, which are one batch
_FIRST_RANGE = np.array([1e-3, 30.0])  # the first ray is searched between these ζ of linear theory
_LATER_RANGE = math.log(4)  # later rays are searched from this far below the least ln |ξ| so far
_TOLERANCE = 3e-4  # in ln |ξ|: the edge is found to this
_FIRST_TURN = 0.7  # of the angle to the normal; a third as much after each turn that fails
_ALIGNED = 0.02  # radians between the ray and the normal, at which |ξ|² is within about 0.1% of its least
_MOST_TURNS = 16
TYPICAL_EXCESS = 2.0  # among trapped patches, |ξ|² exceeds its least value by this on average


class Edge(NamedTuple):
    """The noise just short of the edge; the length of the gradient of ζ(0) there; and whether an edge was found."""

    xi: Array
    slope: Array
    found: Array


class _Crossing(NamedTuple):
    """Where a ray meets the edge. `ray` and the edge's `normal` are unit vectors; the rest is as in `Edge`."""

    ray: Array
    log_distance: Array
    normal: Array
    slope: Array
    found: Array


class _Turning(NamedTuple):
    """The state of the search: the nearest crossing so far, and how to look for the next."""

    best: _Crossing
    least_log_distance: Array
    share_of_angle: Array
    history: Array
    turns: Array


def nearest_edge(patch: Patches, hilltop: Array, horizon: Array) -> Edge:
    """The edge's nearest point, for a batch of one patch.

    `hilltop` is the χ of the hilltop, and `horizon` the Hubble radius in Mpc when the field is there.
    """
    copies = patch.chosen(np.zeros(_AT_ONCE, int))
    only_centre = jnp.eye(patch.points, 1)  # the weights that give ζ at the first point

    def turn(search: _Turning) -> _Turning:
        best = search.best
        ray = _normalised(best.ray + search.share_of_angle * (best.normal - best.ray))
        # A typical patch on the ray must be trapped too. Else it is one point that the grid holds in place.
        log_typical = jnp.log(jnp.exp(2 * best.log_distance) + TYPICAL_EXCESS) / 2
        log_distance, found = _bisect(copies, hilltop, ray, search.least_log_distance, log_typical, ~best.found)
        nearer = found & (log_distance < best.log_distance)

        _, gradient, history = sum_and_gradient(patch, only_centre, ray * jnp.exp(log_distance), search.history)
        slope = jnp.linalg.norm(gradient.ravel())
        outwards = gradient / slope * jnp.sign((gradient * ray).sum())
        best = jax.tree.map(partial(jnp.where, nearer), _Crossing(ray, log_distance, outwards, slope, nearer), best)
        share = jnp.where(nearer, search.share_of_angle, search.share_of_angle / 3)
        return _Turning(best, best.log_distance - _LATER_RANGE, share, history, search.turns + 1)

    def unfinished(search: _Turning) -> Array:
        next_angle = search.share_of_angle * jnp.linalg.norm((search.best.normal - search.best.ray).ravel())
        worth_turning = search.best.found & (next_angle > _FIRST_TURN * _ALIGNED)
        return (search.turns == 0) | (worth_turning & (search.turns < _MOST_TURNS))

    # The first ray holds back a whole Hubble volume: a smaller bubble is crushed by its wall, however deep it is.
    volume = patch.radii**2 * jnp.exp(-((patch.radii / (horizon + patch.spacing)) ** 2))
    linear = linear_gradient(patch, volume / volume.sum())
    ray = _normalised(linear)
    low, high = jnp.log(_FIRST_RANGE / jnp.linalg.norm(linear.ravel()))
    start = _Turning(
        best=_Crossing(ray, log_distance=high, normal=ray, slope=jnp.ones(()), found=jnp.asarray(False)),
        least_log_distance=low,
        share_of_angle=jnp.asarray(_FIRST_TURN, float),
        history=blank_history(patch.equation, patch.first_state(ray)),
        turns=jnp.asarray(0),
    )
    best = lax.while_loop(unfinished, turn, start).best
    return Edge(best.ray * jnp.exp(best.log_distance), best.slope, best.found)


def _bisect(
    copies: Patches, hilltop: Array, ray: Array, low: Array, high: Array, is_first_ray: Array
) -> tuple[Array, Array]:
    """The last ln |ξ| along a ray, from `low` to `high`, before the centre is trapped; and whether there is one.

    The patch at `high` must be trapped, but on the first ray any patch in the range will do.
    """

    def narrow(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, width, _ = bracket
        log_distances = low + width * np.arange(_AT_ONCE + 1) / _AT_ONCE
        final = evolve(copies.equation, copies.first_state(ray * jnp.exp(log_distances[1:])))
        trapped = copies.final_chi + final.delta[0] < hilltop
        last_free = log_distances[jnp.argmax(trapped)]  # `trapped` starts one later than `log_distances`
        return last_free, width / _AT_ONCE, trapped[-1] | (is_first_ray & trapped.any())

    def unfinished(bracket: tuple[Array, Array, Array]) -> Array:
        _, width, found = bracket
        return found & (width > _TOLERANCE)

    last_free, _, found = lax.while_loop(unfinished, narrow, (low, high - low, jnp.asarray(True)))
    return last_free, found


def _normalised(x: Array) -> Array:
    return x / jnp.linalg.norm(x.ravel())
