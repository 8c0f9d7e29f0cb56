"""The least noise of a model by its field equation, as a correction to the Gaussian's.

The ratio of the two is smooth in the scale, and does not change if P_R is scaled. So a few patches give it everywhere.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...base.doubts import Doubt, flags
from ...base.failures import first_failure
from ...base.status import Status
from ...boundary.batches import each_present
from ...boundary.stages import jitted_in_traces, stage
from ...inflation.peaks import Peak, Peaks
from ...inflation.sources import Source
from ...numerics.interpolation import cubic_pieces, look_up
from ..field.criterion import joined
from ..field.enhancement import radii_of
from ..field.least_action import linear_gradient, minimised
from ..field.patches import Patches, patches_of, shell_shapes, to_modes, wavenumbers
from ..field.resolution import centre_of, fewer, scale_for
from ..field.trapping import Bubble, Hilltop, bubble_of, hilltop_of
from .least_noise import Aim, Likeliest, Noise
from .window import COMPACTION_RADIUS, RADII, SHAPE_RADIUS, patch_grid, sinc

_MATTERS = 14.0  # a search must converge if its |ξ|² is within this of the least; beyond, it moves f_PBH by under 0.1%
_HANDOVER = 0.3  # e-folds in which one peak's correction gives way to the next's


class Scales(NamedTuple):
    """Where a peak's patches are solved: descending ln(Mpc/s); and the `centre` and `log_k` that `patches_of` takes."""

    log_k: Array
    centre: Array
    log_k_grid: Array


class FieldTail(NamedTuple):
    """One peak's correction; or, along a leading axis, that of each.

    Attributes:
        log_k: The scales at which it was solved.
        rows: At each: ln u, ln⟨k²⟩ and `Noise.shape`, each less the Gaussian's; and `Noise.rise` and `Noise.centre`.
        cost: The `Aim.cost` of its likeliest patch.
        likeliest: That patch.
        doubts: Its `Doubt` flags,
        status: and its `Status`.
    """

    log_k: Array
    rows: Array
    cost: Array
    likeliest: Likeliest
    doubts: Array
    status: Array


@partial(stage, static_argnums=2)
def _scales_of(source: Source, peak: Peak, count: int, near: Array | None) -> Scales:
    """So many scales that cover a peak's black holes; or that crowd around the ln k `near`.

    Under differentiation they move with the peak. A patch's shape has no derivatives, and then needs almost none.
    """
    log_radius, moving_centre = radii_of(source, peak, count), centre_of(peak)
    centre = lax.stop_gradient(moving_centre)
    if near is not None:
        spacing = log_radius[1] - log_radius[0]
        log_radius = math.log(COMPACTION_RADIUS) - lax.stop_gradient(near) + spacing * np.linspace(-1, 1, count) / 2
    log_k = math.log(COMPACTION_RADIUS) - log_radius + (moving_centre - centre)
    return Scales(log_k, centre, scale_for(centre, log_radius))


class AtPeak(NamedTuple):
    """All that is solved for one peak: its tail; what `log_prefactor` takes; and what `bubble_of` takes."""

    tail: FieldTail
    saddle: tuple[Patches, Array, Array]
    hilltop: tuple[Hilltop, Patches]


def at_peak(
    source: Source, peak: Peak, g: Array | None, aim: Aim, coarse: bool = False, near: Array | None = None
) -> AtPeak:
    """Solve the field equation. `coarse` takes a third fewer points and scales."""
    count, points = source.precision.patch_radii, source.precision.patch_points
    if coarse:
        count, points = fewer(count), fewer(points)
    scales, top = _scales_of(source, peak, count, near), hilltop_of(source.background, peak)
    patches = patches_of(source.background, source.mesh, scales.centre, joined(scales.log_k_grid, top.log_k), points)
    tail, saddle = _solved(patches, scales.log_k, g, aim, source.precision.collapse_points)
    return AtPeak(tail, saddle, (top, patches))


@partial(jitted_in_traces, static_argnums=(4, 5))
def at_all_peaks(
    source: Source, peaks: Peaks, g: Array | None, aim: Aim, coarse: bool, trapped: bool
) -> tuple[FieldTail, Bubble | None]:
    """Each peak's correction; and its trapped patches, if they are asked for."""

    def of_peak(peak: Peak) -> tuple[FieldTail, Bubble | None]:
        found = at_peak(source, peak, g, aim, coarse)
        return found.tail, bubble_of(*found.hilltop) if trapped else None

    return each_present(of_peak, (peaks.each,), peaks.present, costly=True)


def _modes_at(points: int, radii: Array) -> Array:
    """sin(kr)/kr of a field's modes, at these radii in units of its spacing. Outside its grid ζ is 0."""
    return sinc(to_modes(points)[0], radii) * (radii < points)


@partial(stage, static_argnums=4, effort="wide", bulk=True)
def _solved(
    patches: Patches, log_k: Array, g: Array | None, aim: Aim, collapse_points: int
) -> tuple[FieldTail, tuple[Patches, Array, Array]]:
    """All scales, as one batch."""
    patches = patches.chosen(np.arange(log_k.size))
    scales, to_amplitudes = jnp.exp(-log_k) / patches.spacing, to_modes(patches.points)[1]
    in_modes = jax.vmap(lambda scale, window: _modes_at(patches.points, scale * RADII) @ window)
    weights = to_amplitudes @ in_modes(scales, aim.window(log_k, g)).T
    best = minimised(patches, weights, jnp.ones_like(log_k))

    def at_radii(zeta: Array, radii: Array | np.ndarray) -> Array:
        of_scale = jax.vmap(lambda scale, amplitudes: amplitudes @ _modes_at(patches.points, scale * radii))
        return lax.stop_gradient(of_scale(scales, zeta.T @ to_amplitudes))

    def mean_k_squared(xi: Array) -> Array:
        return lax.stop_gradient(wavenumbers(patches.points) ** 2 @ (xi**2).sum(0) / (xi**2).sum((0, 1)))

    gaussian_xi = linear_gradient(patches, weights) * best.gaussian**2
    gaussian_zeta = shell_shapes(patches.points) @ (patches.response * gaussian_xi).sum(0)
    zeta = at_radii(best.zeta, patch_grid(collapse_points).r)
    shape = at_radii(best.zeta - gaussian_zeta, np.array([SHAPE_RADIUS]))[:, 0]

    size = lax.stop_gradient(best.distance)
    k_ratio = mean_k_squared(best.xi) / mean_k_squared(gaussian_xi)
    rise = 1 / (size * best.slope)
    log_ratio = jnp.log(best.distance / best.gaussian)
    rows = jnp.stack([log_ratio, jnp.log(k_ratio), shape, rise, zeta[:, 0]], axis=1)

    cost = aim.cost(size, log_k)
    index = jnp.argmin(cost)
    failed = (~best.converged & ~(cost > cost.min() + _MATTERS / 2)).any() | ~jnp.isfinite(rows).all()
    tail = FieldTail(
        log_k=log_k,
        rows=rows,
        cost=cost[index],
        likeliest=Likeliest(log_k[index], best.distance[index], rise[index], zeta[index]),
        doubts=flags((~best.settled[index], Doubt.STILL_EVOLVING)),
        status=first_failure((failed, Status.NO_PATCH)),
    )
    return tail, (patches.chosen(index[None]), weights[:, index[None]], best.xi[..., index[None]])


@stage
def corrected(gaussian: Noise, tails: FieldTail, present: Array) -> tuple[Noise, Likeliest]:
    """The noise with each peak's correction, and the likeliest patch of all."""

    def of_peak(tail: FieldTail) -> tuple[Array, Array]:
        index = (gaussian.log_k - tail.log_k[0]) / (tail.log_k[1] - tail.log_k[0])
        half = (tail.log_k[0] - tail.log_k[-1]) / 2
        beyond = jnp.abs(gaussian.log_k - tail.log_k.mean()) - half
        return look_up(jnp.stack(cubic_pieces(tail.rows), axis=1), index), -beyond / _HANDOVER

    rows, nearness = jax.vmap(of_peak)(tails)
    shares = jax.nn.softmax(nearness, axis=0, where=present[:, None])
    log_ratio, log_k_ratio, shape, rise, centre = (shares[..., None] * rows).sum(0).T
    noise = gaussian._replace(
        size=gaussian.size * jnp.exp(log_ratio),
        k_squared=gaussian.k_squared * jnp.exp(log_k_ratio),
        rise=rise,
        shape=gaussian.shape + shape,
        far=0 * gaussian.far,
        centre=centre,
    )
    main = jnp.argmin(jnp.where(present, tails.cost, jnp.inf))
    return noise, jax.tree.map(lambda x: x[main], tails.likeliest)
