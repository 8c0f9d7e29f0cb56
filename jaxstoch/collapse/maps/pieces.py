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
from ...boundary.stages import stage
from ...numerics.arrays import at_least, columns, split, within
from ...numerics.normal import LOG_ROOT_2PI, truncated
from ...numerics.quadrature import LOG_ZERO

LARGE_CURVATURE = 3.0  # the reduced process is not to be trusted beyond this ζ
FAR = 1e3  # an X that stands for infinity
_NARROWEST = 1e-16  # where G is all but 0, the last piece is narrower than X can resolve
_GROUP = 384  # points at a time: they stay in the cache, and XLA compiles their loop once for all its uses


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
    table, size, side = jnp.stack(inner), inner.x.size, np.array([[-1.0, 1.0]])
    (x, g, zeta), (x_before, g_before, _) = split(table[:, :: size - 1], 0), split(table[:, 1 : -1 : size - 3], 0)
    fall = (g_before - g) / (side * (x - x_before))
    reach = jnp.where(at_hilltop, np.array([[1.0, 1e-9]]), np.array([[1.0, 1 - 1e-13]])) / at_least(fall, g / FAR)
    outer = jnp.concatenate([x + side * reach * g, at_least(g - fall * reach * g, 0.0), zeta + side * reach])
    return Pieces(*columns(jnp.concatenate([outer[:, :1], table, outer[:, 1:]], 1), 0))


@partial(stage, effort="hot")
def law(maps: Pieces, points: Array, present: Array) -> Law:
    """p(C_l) = ∫ dX p(X, Y = C_l G) |G|, for each peak that is present, along the first axis.

    Along the second axis, `points` holds ⟨X²⟩, ⟨XY⟩, ⟨Y²⟩ and C_l.
    """
    count, shape = len(points), points.shape[2:]
    groups, points = -(-(size := math.prod(shape)) // _GROUP), points.reshape(count, 4, -1)
    points = jnp.concatenate([points, points[..., np.zeros(groups * _GROUP - size, int)]], 2)
    points = points.reshape(count, 4, groups, _GROUP).swapaxes(1, 2).reshape(-1, 4, _GROUP)
    pieces, needed = (jnp.repeat(x, groups, 0) for x in (jnp.stack(maps, 1), present))
    laws = where_needed(_law_of_group, (pieces, points), needed)
    return first_for_absent(Law(*(x.reshape(count, -1)[:, :size].reshape(count, *shape) for x in laws)), present)


@partial(jax.checkpoint, prevent_cse=False)
@jax.jit
def _law_of_group(pieces: Array, points: Array) -> Law:
    (x0, g0, zeta0), (x1, g1, zeta1) = (columns(ends[..., None], 0) for ends in (pieces[:, :-1], pieces[:, 1:]))
    xx, xy, yy, c = split(points, 0)
    # Where F falls, Y has the other sign. Where it turns, G passes through ∞, and no patch collapses.
    turns, sign = g0 * g1 < 0, 1 - 2 * (g0 + g1 < 0).astype(float)
    g0, g1, xy = g0 * (1 - 2 * (g0 < 0)), g1 * (1 - 2 * (g1 < 0)), sign * xy
    e, determinant, per_xx = (g0 - g1) / at_least(x1 - x0, _NARROWEST), xx * yy - xy**2, 1 / xx
    # On a piece Y + e C_l X is fixed, at `level`. X given that is normal, about `centre`.
    anchor = within(0.0, x0, x1)
    g_anchor = lax.select(anchor == x1, g1, g0 - e * (anchor - x0))
    level, covariance = c * (g_anchor + e * anchor), xy + e * c * xx
    precision = lax.rsqrt((determinant + covariance**2) * per_xx)  # 1/σ of Y + e C_l X
    centre, spread = level * covariance * precision**2, jnp.sqrt(determinant) * precision
    gap, mass, shift = truncated((jnp.stack([x0, x1]) - centre[None]) * (1 / spread)[None])
    mean = within(centre, x0, x1) + spread * shift
    g_mean = at_least(g_anchor - e * (mean - anchor), 1e-15 * g_anchor)

    exponent = -0.5 * ((level * precision) ** 2 + gap**2) + turns * LOG_ZERO
    top = lax.stop_gradient(exponent).max(0)
    weight = jnp.exp(exponent - top[None]) * mass * g_mean * precision
    total = weight.sum(0)
    # ζ at the mean, from the piece's end nearer to 0: F′ = 1/G, with G's logarithmic mean on the way.
    zeta_anchor = lax.select(anchor == x1, zeta1, zeta0 * (anchor == x0))
    ratio = g_mean / g_anchor
    near = jnp.abs(ratio - 1) < 1e-4
    stretch = jnp.where(near, 1.0, jnp.log(ratio) / jnp.where(near, 1.0, ratio - 1))
    zeta_mean = zeta_anchor + sign * (mean - anchor) / g_anchor * stretch
    return Law(
        top + jnp.log(total) - 2 * LOG_ROOT_2PI,
        (weight * zeta_mean).sum(0) / total,
        jnp.where(zeta_mean > LARGE_CURVATURE, weight, 0.0).sum(0) / total,
    )
