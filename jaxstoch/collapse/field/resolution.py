"""The radial grid and the time steps of each patch. They follow the model, and have no derivatives."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...base.constants import K_PIVOT
from ...inflation.background import LOG_EPS1, USR_EPS2, Background, exit_time, state_at
from ...inflation.mesh import Mesh
from ...inflation.mode_equation import mode_functions
from ...inflation.peaks import Peak
from ...numerics.arrays import clip
from .equation import BLOCK

USUAL_POINTS = 192  # the numbers below hold for so many; more points refine them all
_DEPTHS = 8.0, 80.0  # the least and the largest k/aH at which a patch starts
_MARGIN = 22.0  # in 1/k: from the furthest point whose light reaches the centre, to the edge of the grid
_COURANT = 0.75  # a step over h aH; the scheme is stable up to 0.81
_MOST_STEPS = 2048  # enough for the deepest start
_AFTER_EXIT, _AFTER_USR = 5.5, 4.0  # e-folds for the shortest shells to freeze, and for a late centre to settle
_FEATURE = -4.0, 6.0  # e-folds around the horizon exit of a peak's mode, in which its ultra-slow roll can lie
_SPARE = 2.0  # e-folds of the trajectory before and after, which points that lag or lead may reach
_RARE = 10.0  # the |ξ| of a patch that collapses
_NONLINEAR = 0.05  # a patch's lag, in units of the time in which V″ acts, from which its evolution is not linear
_WAVES_IN_RADIUS = 0.8, 3.0  # the range of kr for the k that sets a grid: the radius is then resolved, and fits


class Resolution(NamedTuple):
    """The grids of a batch of patches.

    Attributes:
        spacing: h of each patch, in units of 1/k_pivot.
        start: The N at which it starts.
        counts: Its number of steps.
        step: The step, in e-folds, that all share.
        slowest: The node of the trajectory at which the field is slowest, among those that the patches pass.
        span: The N between which the trajectory gives them their force.
    """

    spacing: Array
    start: Array
    counts: Array
    step: Array
    slowest: Array
    span: Array

    @property
    def stop(self) -> Array:
        """The N at which each patch's curvature is read."""
        return self.start + self.counts * self.step


def most_steps(points: int) -> int:
    """The steps for which there is room."""
    return BLOCK * math.ceil(_MOST_STEPS * points / USUAL_POINTS / BLOCK)


def fewer(count: int) -> int:
    """The points, or the radii, of a second resolution."""
    return max(round(2 * count / 3), 5)


def top_of(peak: Peak) -> Peak:
    """The peak, with weights that keep only its top: those of half the power count for 0.4%."""
    return peak._replace(weights=(peak.weights / peak.weights.max()) ** 8)


def centre_of(peak: Peak) -> Array:
    """The mean ln(k Mpc) over the top of a peak. Unlike its highest mode, it moves smoothly with the model."""
    top = top_of(peak)
    return top.weights @ top.log_k / top.weights.sum()


def scale_for(log_k_peak: Array, log_radius: Array) -> Array:
    """ln(k Mpc) that sets the grid for the compaction at this radius: the peak's, as far as the radius allows."""
    return clip(log_k_peak, *(math.log(x) - log_radius for x in _WAVES_IN_RADIUS))


def resolution_of(bg: Background, mesh: Mesh, centre: Array, log_k: Array, points: int) -> Resolution:
    """The grids for patches that are made of modes around these ln(k Mpc), in a peak with this `centre_of`."""
    bg, mesh, centre, log_k = lax.stop_gradient((bg, mesh, centre - math.log(K_PIVOT), log_k - math.log(K_PIVOT)))
    finer = (points / USUAL_POINTS) ** (1 / 3)
    depth = finer * clip(_nonlinear_from(bg, mesh, centre) * jnp.exp(log_k - centre), *_DEPTHS)
    kh = (depth + finer * _MARGIN) / points
    step, (start, leaves) = (_COURANT * kh / depth).min(), exit_time(bg, jnp.stack([log_k - jnp.log(depth), log_k]))
    start, n, end = jnp.maximum(start, mesh.n[0] + 2 * step), bg.curve.x, bg.n_end - 2 * step

    near = (n > leaves[:, None] + _FEATURE[0]) & (n < jnp.minimum(leaves[:, None] + _FEATURE[1], end))
    usr_end = jnp.where(near & (bg.curve.dy[:, LOG_EPS1] < USR_EPS2), n, -jnp.inf).max(1)
    stop = jnp.minimum(jnp.maximum(leaves + finer * _AFTER_EXIT, usr_end + finer * _AFTER_USR), end)
    counts = clip(jnp.floor((stop - start) / step), 0, most_steps(points)).astype(jnp.int32)
    span = jnp.stack([jnp.maximum(start.min() - _SPARE, n[0] + step), jnp.minimum(stop.max() + _SPARE, end + step)])
    passed = (n > span[0]) & (n < jnp.maximum(usr_end, leaves).max() + 1) & (n < end)
    slowest = lax.argmin(jnp.where(passed, bg.curve.y[:, LOG_EPS1], jnp.inf), 0, jnp.int32)
    return Resolution(kh * jnp.exp(-log_k), start, counts, step, slowest, span)


def _nonlinear_from(bg: Background, mesh: Mesh, log_k: Array) -> Array:
    """k/aH of a peak's mode when its patches stop being linear; 0 if that is not before it leaves the horizon."""
    depths = np.geomspace(_DEPTHS[1], 1, 128)
    n = jnp.maximum(exit_time(bg, log_k - np.log(depths)), mesh.n[0])
    size, track = jnp.abs(mode_functions(bg, mesh, jnp.full(n.shape, log_k), n)[0]), state_at(bg, n)
    # Inside the horizon a patch is a shell at r = 1/aH, so its δφ is |ξ| H|u|/2π, however deep it is.
    lag = _RARE * size * jnp.exp(track.log_hubble - track.log_eps1 / 2) / (2 * math.pi * math.sqrt(2))
    rise = jnp.diff(track.eps2, prepend=track.eps2[:1]) / math.log(depths[0] / depths[1])
    mass = rise / 2 + track.eps2 * (track.eps2 + 6) / 4  # −V″/H²
    return jnp.where(lag**2 * jnp.abs(mass) > _NONLINEAR**2, depths, 0.0).max()
