"""The map ζ = F(X) from the Gaussian curvature to the true one, and the law of C_l = F′(X) Y that follows.

F is kept as pieces on which G = 1/F′ is linear in X. That is exact in constant roll, where G = 1 − ε₂X/2, and each
piece's integral over X is in closed form, however closely X and Y are correlated. Where F falls, G is negative.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...boundary.batches import first_for_absent, where_needed
from ...boundary.stages import jit_stage
from ...numerics.normal import LOG_ROOT_2PI, nearest, truncated
from ...numerics.quadrature import LOG_ZERO

LARGE_CURVATURE = 3.0  # the reduced process is not to be trusted beyond this ζ
FAR = 1e3  # an X that stands for infinity
_NARROWEST = 1e-16  # where G is all but 0, the last piece is narrower than X can resolve
_GROUP = 384  # points at a time: they stay in the cache, and XLA compiles their loop once for all its uses
_LEAST_G = 1e-15  # of G at a piece's inner end: its mean on the piece is kept above this


class Pieces(NamedTuple):
    """X, G and ζ at the ends of the pieces. Patches with X past the last are trapped."""

    x: Array
    g: Array
    zeta: Array


class Law(NamedTuple):
    """ln p(C_l); and among patches with that C_l, the mean ζ and the share with ζ > 3."""

    log_p: Array
    zeta: Array
    large: Array


def continued(inner: Pieces, at_hilltop: ArrayLike) -> Pieces:
    """One more piece at each end, straight on until G reaches 0. At a hilltop the map ends instead."""
    table = jnp.stack(inner)
    outwards = np.array([-1.0, 1.0])
    x, g, zeta = table[:, [0, -1]]
    x_before, g_before, _ = table[:, [1, -2]]
    fall = (g_before - g) / (outwards * (x - x_before))  # of G, in a unit of X
    # The upper piece stops just short of G = 0, where ζ is infinite; at a hilltop it has all but no length.
    share = jnp.where(at_hilltop, np.array([1.0, 1e-9]), np.array([1.0, 1 - 1e-13]))
    length = share / jnp.maximum(fall, g / FAR)  # in X/G
    outer = jnp.stack([x + outwards * length * g, jnp.maximum(g - fall * length * g, 0.0), zeta + outwards * length])
    return Pieces(*jnp.concatenate([outer[:, :1], table, outer[:, 1:]], axis=1))


@partial(jit_stage, optimisation="full")
def law(maps: Pieces, points: Array, present: Array) -> Law:
    """p(C_l) = ∫ dX p(X, Y = C_l G) |G|, for each peak that is present, along the first axis.

    Along the second axis, `points` holds ⟨X²⟩, ⟨XY⟩, ⟨Y²⟩ and C_l. They are cut into groups of one size.
    """
    peaks, _, *shape = points.shape
    size = math.prod(shape)
    groups = math.ceil(size / _GROUP)
    points = points.reshape(peaks, 4, size)
    points = jnp.concatenate([points, jnp.repeat(points[..., :1], groups * _GROUP - size, axis=2)], axis=2)
    points = points.reshape(peaks, 4, groups, _GROUP).swapaxes(1, 2).reshape(peaks * groups, 4, _GROUP)
    pieces = jnp.repeat(jnp.stack(maps, axis=1), groups, axis=0)
    of_groups = where_needed(_law_of_group, (pieces, points), needed=jnp.repeat(present, groups))
    of_peaks = jax.tree.map(lambda x: x.reshape(peaks, -1)[:, :size].reshape(peaks, *shape), of_groups)
    return first_for_absent(of_peaks, present)


@partial(jax.checkpoint, prevent_cse=False)
@jax.jit
def _law_of_group(pieces: Array, points: Array) -> Law:
    """As `law`, for one map. The axes below are (piece, point).

    On a piece G = G₀ − eX, so Y = C_l G says that the Gaussian W = Y + e C_l X equals C_l G₀. The integral is the
    density of W there, times the chance that X, given W, lies on the piece, times G at the mean of X on it.
    """
    x0, g0, zeta0 = pieces[:, :-1, None]
    x1, g1, zeta1 = pieces[:, 1:, None]
    xx, xy, yy, compaction = jnp.split(points, 4)
    determinant = xx * yy - xy**2

    # Where F falls, Y has the other sign. Where it turns, G passes through ∞, and no patch collapses.
    turns = g0 * g1 < 0
    sign = jnp.where(g0 + g1 < 0, -1.0, 1.0)
    xy = sign * xy
    g0 = jnp.where(g0 < 0, -g0, g0)
    g1 = jnp.where(g1 < 0, -g1, g1)
    e = (g0 - g1) / jnp.maximum(x1 - x0, _NARROWEST)
    # G and ζ are counted from the piece's point that is nearest to X = 0, which keeps their digits.
    x_near = nearest(0.0, x0, x1)
    g_near = jnp.where(x_near == x1, g1, g0 - e * (x_near - x0))
    zeta_near = jnp.where(x_near == x1, zeta1, jnp.where(x_near == x0, zeta0, 0.0))

    w = compaction * (g_near + e * x_near)
    xw = xy + e * compaction * xx  # ⟨XW⟩
    per_sigma_w = lax.rsqrt((determinant + xw**2) * (1 / xx))
    centre = w * xw * per_sigma_w**2  # of X, given W
    spread = jnp.sqrt(determinant) * per_sigma_w
    gap, mass, shift = truncated((jnp.stack([x0, x1]) - centre) * (1 / spread))
    x_mean = nearest(centre, x0, x1) + spread * shift
    g_mean = g_near - e * (x_mean - x_near)
    g_mean = jnp.where(g_mean < _LEAST_G * g_near, _LEAST_G * g_near, g_mean)

    exponent = -0.5 * ((w * per_sigma_w) ** 2 + gap**2) + jnp.where(turns, LOG_ZERO, 0.0)
    top = lax.stop_gradient(exponent).max(0)
    weight = jnp.exp(exponent - top) * mass * g_mean * per_sigma_w
    total = weight.sum(0)

    # ζ at the mean of X follows from F′ = 1/G, with G's logarithmic mean on the way.
    ratio = g_mean / g_near
    level = jnp.abs(ratio - 1) < 1e-4
    stretch = jnp.where(level, 1.0, jnp.log(ratio) / jnp.where(level, 1.0, ratio - 1))
    zeta_mean = zeta_near + sign * (x_mean - x_near) / g_near * stretch
    return Law(
        log_p=top + jnp.log(total) - 2 * LOG_ROOT_2PI,
        zeta=(weight * zeta_mean).sum(0) / total,
        large=jnp.where(zeta_mean > LARGE_CURVATURE, weight, 0.0).sum(0) / total,
    )
