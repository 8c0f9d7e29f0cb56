"""The tail of the compaction by the field equation, as the Gaussian's least |ξ| over the true one.

That ratio is smooth in the radius and nearly linear in C_l, and it does not change if P_R is scaled. So a few patches
give it everywhere, and with weak power the mass function is exactly the Gaussian one.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from ...base.constants import K_PIVOT
from ...base.doubts import Doubt, flags
from ...base.failures import first_failure
from ...base.status import Status
from ...boundary.stages import stage
from ...inflation.peaks import Peak
from ...inflation.sources import Source
from ...numerics.arrays import at_least, clip, columns, take
from ...numerics.interpolation import cubic_pieces, horner, horner_with_slope, look_up
from ...numerics.normal import LOG_ROOT_2PI
from ..maps.pieces import Law
from ..moments import kernels
from ..radii import Physics, Shells, measured
from .least_action import minimised
from .patches import Patches, averaging
from .resolution import centre_of, scale_for, top_of

_LEVELS = np.array([0.0, 0.15, 0.45, 1.0])  # of C_l, from the threshold to 2Φ; nearly all of f_PBH is below the third
_THROUGH_LEVELS = np.linalg.inv(np.vander(_LEVELS, increasing=True))  # from values to a cubic's coefficients
_RADII = np.log([0.4, 4.5])  # of kr, for a narrow peak: 1e-4 or less of f_PBH is from outside, unless trapping is near
_NARROW = 0.4  # the half-width in ln k of the top of such a peak; the radii of a wider one reach further by the rest
_TOP = np.array([0.98, 0.02])  # the quantiles that bound that top
# A minimisation must converge if its |ξ|² is within this of the least. Beyond, it would move f_PBH by under 0.1%.
_MATTERS = np.array([14.0, 14.0, 14.0, 6.0])
_LEAST_SLOPE = 1e-3  # of |ξ| against C_l, over the Gaussian's: at a trapped centre it falls to 0


class Nodes(NamedTuple):
    """Where a peak's patches are solved: at these ln(r/Mpc), from this C_l/2Φ up, with the scales of `patches_of`."""

    log_radius: Array
    lowest: Array
    centre: Array
    log_k: Array


class Enhancement(NamedTuple):
    """One peak's tail; or, along a leading axis, that of each.

    Attributes:
        nodes: Where it was solved.
        log_ratio: ln of the Gaussian's |ξ| over the true one, by radius and level.
        zeta: The curvature at that radius.
        log_tails: ln P(C_l > c) at the likeliest radius, for the threshold and for 2Φ; NaN if it was not found.
        doubts: Its `Doubt` flags,
        status: and its `Status`.
    """

    nodes: Nodes
    log_ratio: Array
    zeta: Array
    log_tails: Array
    doubts: Array
    status: Array


def radii_of(source: Source, peak: Peak, count: int) -> Array:
    """So many even steps of ln(r/Mpc), which cover the radii of a peak's black holes."""
    source, peak = lax.stop_gradient((source, peak))
    assert source.mesh is not None
    centre, side = centre_of(peak), np.array([1.0, -1.0])
    ends = _RADII - centre - side * jnp.maximum(side * (top_of(peak).quantile(_TOP) - centre) - _NARROW, 0.0)
    longest, shortest = columns(source.mesh.log_k_range() + math.log(K_PIVOT))
    first, last = columns(clip(ends, -shortest, -longest))
    return first + jnp.maximum(last - first, 1.0) * np.linspace(0, 1, count)


@partial(stage, static_argnums=3)
def nodes_of(source: Source, physics: Physics, peak: Peak, count: int) -> Nodes:
    """So many radii, and the levels, that cover a peak's black holes."""
    physics, peak = lax.stop_gradient((physics, peak))
    centre, per_efold, log_radius = centre_of(peak), source.precision.k_per_efold, radii_of(source, peak, count)
    threshold = measured(kernels(True, per_efold, 1 / per_efold), physics, per_efold, peak).threshold
    lowest = 1 - jnp.sqrt(jnp.maximum(1 - 1.5 * threshold, 0.01))
    return Nodes(log_radius, lowest, centre, scale_for(centre, log_radius))


@partial(stage, effort="wide", bulk=True)
def enhancement_of(patches: Patches, nodes: Nodes) -> tuple[Enhancement, tuple[Patches, Array, Array]]:
    """Solve all radii and levels as one batch. Gives also the likeliest patch, with its weights and its noise."""
    count = nodes.log_radius.size
    which, levels = np.repeat(np.arange(count), _LEVELS.size), nodes.lowest + (1 - nodes.lowest) * _LEVELS
    radii = jnp.exp(nodes.log_radius) / patches.spacing[:count]
    patches, (weights, smoothing) = patches.chosen(which), (x[:, which] for x in averaging(patches.points, radii))
    best = minimised(patches, weights, jnp.tile(levels, count))
    distance, gaussian, zeta, converged, settled = (
        x.reshape(count, -1)
        for x in (best.distance, best.gaussian, (smoothing * best.zeta).sum(0), best.converged, best.settled)
    )

    cost = lax.stop_gradient(distance) ** 2 + 2 * nodes.log_radius[:, None]  # a smaller black hole dilutes less
    likeliest = lax.argmin(cost, 0, jnp.int32)
    failed = (~converged & ~(cost > cost.min() + _MATTERS)).any() | ~jnp.isfinite(jnp.log(distance / gaussian)).all()
    finely = jnp.exp(_across_radii(jnp.log(distance), np.linspace(0, count - 1, 8 * count))).min(0)
    found = converged[likeliest, np.arange(_LEVELS.size)]
    result = Enhancement(
        nodes=nodes,
        log_ratio=jnp.log(gaussian / distance),
        zeta=lax.stop_gradient(zeta),
        log_tails=jnp.where(found, log_ndtr(-finely), jnp.nan)[:: _LEVELS.size - 1],
        doubts=flags((~take(settled, likeliest[0])[0], Doubt.STILL_EVOLVING)),
        status=first_failure((failed, Status.NO_PATCH)),
    )
    index = _LEVELS.size * likeliest[:1]
    return result, (patches.chosen(index), weights[:, index], best.xi[..., index])


def _across_radii(values: Array, index: Array | np.ndarray) -> Array:
    """Rows at fractional indices of the radii. Outside them, those at the ends."""
    return look_up(jnp.stack(cubic_pieces(values), 1), jnp.asarray(index))


@stage
def density_of(tails: Enhancement, shells: Shells) -> Law:
    """The probability density of C_l/2Φ at each peak's shells: the derivative of cdf(−|ξ|)."""
    return jax.vmap(_density)(tails, shells)


def _density(own: Enhancement, shells: Shells) -> Law:
    (log_radius, lowest, *_), (_, _, variance, c) = own.nodes, columns(shells.points, 0)
    index = (-shells.log_k - log_radius[0]) / (log_radius[1] - log_radius[0])
    ratios, zetas = jnp.exp(_across_radii(own.log_ratio, index)), _across_radii(own.zeta, index)
    s = (c - lowest) / (1 - lowest)
    ratio, rise = horner_with_slope(columns(ratios @ _THROUGH_LEVELS.T), s)
    ratio = at_least(ratio, ratios.min(1) / 2)
    slope = at_least(1 - c * rise / (ratio * (1 - lowest)), _LEAST_SLOPE) / ratio
    log_p = jnp.log(slope) - (jnp.log(variance) + (c / ratio) ** 2 / variance) / 2 - LOG_ROOT_2PI
    return Law(log_p, horner(columns(zetas @ _THROUGH_LEVELS.T), s), jnp.zeros_like(c))
