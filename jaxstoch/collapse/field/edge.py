"""The least |ξ| that leaves the centre of a patch behind the hilltop: the nearest point of the edge of trapping.

The edge is found along a ray in ξ by bisection, eight amplitudes at a time. Just short of it, the gradient of the
centre's lag is its normal, and the ray is turned towards that. Each result is a patch that is trapped, so its action
is an upper bound even where the turning has not converged.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.arrays import first_true, take
from .equation import blank_history, evolved
from .least_action import linear_gradient, sum_and_gradient
from .patches import Patches

_AT_ONCE = 8
_LINEAR_CURVATURE = 1e-3, 30.0  # the first ray is searched between these ζ of linear theory
_NARROW = 3e-4  # in ln |ξ|: the edge is found to this
_TURN = 0.7  # of the angle to the normal, at first
_ALIGNED = 0.02  # radians between the ray and the normal, at which |ξ|² is within about 0.1% of its least
_MOST_TURNS = 16
TYPICAL_EXCESS = 2.0  # among trapped patches, |ξ|² exceeds its least value by this on average


class Edge(NamedTuple):
    """The noise just short of the edge; the length of the gradient of ζ(0) there; and whether an edge was found."""

    xi: Array
    slope: Array
    found: Array


def nearest_edge(patch: Patches, hilltop: Array, horizon: Array) -> Edge:
    """For a batch of one patch, the χ of the hilltop, and the Hubble radius in Mpc when the field is there."""
    batch, weights = patch.chosen(np.zeros(_AT_ONCE, int)), jnp.eye(patch.points, 1)

    def edge_along(ray: Array, low: Array, high: Array, any_will_do: Array) -> tuple[Array, Array]:
        """The last ln |ξ| that is free; and whether `high` is trapped, or else any below it, if that will do."""

        def narrowed(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, width, _ = bracket
            trials = low + width * np.arange(_AT_ONCE + 1) / _AT_ONCE
            delta, _ = evolved(batch.equation, batch.first_state(ray * jnp.exp(trials[1:])))
            trapped = batch.final[0] + delta[0] < hilltop
            return take(trials, first_true(trapped)), width / _AT_ONCE, trapped[-1] | (any_will_do & trapped.any())

        low, _, found = lax.while_loop(
            lambda x: x[2] & (x[1] > _NARROW), narrowed, (low, high - low, jnp.asarray(True))
        )
        return low, found

    def turn(carry: tuple) -> tuple:
        (ray, size, normal, _, found), low, share, history, count = carry
        trial = _unit(ray + share * (normal - ray))
        # A typical patch on the ray must be trapped too. Else it is one point that the grid holds in place.
        trial_size, better = edge_along(trial, low, jnp.log(jnp.exp(2 * size) + TYPICAL_EXCESS) / 2, ~found)
        better &= trial_size < size
        _, gradient, history = sum_and_gradient(patch, weights, trial * jnp.exp(trial_size), history)
        length = jnp.linalg.norm(gradient.ravel())
        turned = trial, trial_size, gradient / length * jnp.sign((gradient * trial).sum()), length, better
        best = tuple(jnp.where(better, new, old) for new, old in zip(turned, carry[0], strict=True))
        return best, best[1] - math.log(4), jnp.where(better, share, share / 3), history, count + 1

    def unfinished(carry: tuple) -> Array:
        (ray, _, normal, _, found), _, share, _, count = carry
        angle = jnp.linalg.norm((normal - ray).ravel())
        return (count == 0) | (found & (share * angle > _TURN * _ALIGNED) & (count < _MOST_TURNS))

    # The first ray holds back a whole Hubble volume: a smaller bubble is crushed by its wall, however deep it is.
    volume = patch.radii**2 * jnp.exp(-((patch.radii / (horizon + patch.spacing)) ** 2))
    linear = linear_gradient(patch, volume / volume.sum())
    ray, (low, high) = _unit(linear), jnp.log(np.array(_LINEAR_CURVATURE) / jnp.linalg.norm(linear.ravel()))
    best = ray, high, ray, jnp.ones(()), jnp.asarray(False)
    carry = best, low, jnp.asarray(_TURN, float), blank_history(patch.equation, patch.first_state(ray)), 0
    ray, size, _, slope, found = lax.while_loop(unfinished, turn, carry)[0]
    return Edge(ray * jnp.exp(size), slope, found)


def _unit(x: Array) -> Array:
    return x / jnp.linalg.norm(x.ravel())
