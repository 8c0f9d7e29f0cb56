"""A user's profile ζ(r): checked, and placed on a grid that suits its sizes."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ...base.errors import JaxstochError
from ...base.failures import first_failure
from ...base.status import Status
from ...boundary.arguments import as_real
from ...boundary.reporting import raise_on_failure
from ...boundary.stages import stage
from ...numerics.interpolation import cubic_pieces, look_up
from ...numerics.tridiagonal import solve_symmetric
from .evolution import INNER_SHARE, Universe
from .fluid import fluid_at
from .misner_sharp import sinh_grid

_FEWEST, _MOST = 8, 10**6  # points of a profile
_RISEN = 0.6  # of its highest: where the mean compaction first reaches this, the patch's smallest part ends
_CORE = 0.45  # of that radius, within which the grid is even
_EDGE = 14.0  # in radii of the highest mean compaction: sound covers half of that before the fate is known
_STRONG = 0.15  # of the largest |ζ|: what exceeds this lies in the inner part of the grid
_LAST_PART = 0.75  # of the radii: from here the profile must have fallen off, and is faded to a constant
_FALLEN = 0.1  # of the largest |ζ|
_FIRST_POINT = 0.4  # of the smallest part's radius. A parabola then gives the centre to 0.3%
_AT_HALF = 0.03  # the error with every other point. With all it is a sixteenth of that
_ON_GRID = 0.02  # the error of the grid's own points


class Profile(NamedTuple):
    """A curvature on the grid of a universe, whose unit of length is `unit` Mpc."""

    universe: Universe
    zeta: Array
    unit: Array
    status: Array


def checked_profile(r: ArrayLike, zeta: ArrayLike, g: Array | None, points: int) -> Profile:
    """From a user's arguments."""
    r, zeta = as_real("r", r), as_real("zeta", zeta)
    if r.ndim != 1 or r.shape != zeta.shape or not _FEWEST <= r.size <= _MOST:
        raise JaxstochError(
            f"r and zeta must be vectors of one length, from {_FEWEST} to {_MOST:,}; got shapes {r.shape} and "
            f"{zeta.shape}. A profile with fewer points is too coarse. Use jax.vmap for several profiles."
        )
    profile = _placed(r, zeta, g, points)
    raise_on_failure(profile.status)
    return profile


def _even_spline(r: Array, zeta: Array, at: Array) -> Array:
    """The natural cubic spline in r², which is smooth at the centre. It goes on straight inside the first point."""
    x, at = r**2, at**2
    width = jnp.diff(x)
    chord = jnp.diff(zeta) / width
    bend = jnp.pad(solve_symmetric(2 * (width[1:] + width[:-1]), width[1:-1], 6 * jnp.diff(chord))[0], 1)
    i = jnp.clip(jnp.searchsorted(x, at) - 1, 0, x.size - 2)
    past = at - x[i]
    inside = jnp.maximum(past, 0.0)
    slope = chord[i] - width[i] * (2 * bend[i] + bend[i + 1]) / 6
    return zeta[i] + slope * past + bend[i] * inside**2 / 2 + (bend[i + 1] - bend[i]) * inside**3 / (6 * width[i])


def faded(r: Array, zeta: Array, end: Array | float, last_value: Array) -> Array:
    """The profile, joined to a constant at this radius. A constant ζ only rescales lengths."""
    left = jnp.clip((1 - r / end) / (1 - _LAST_PART), 0.0, 1.0)
    return last_value + (zeta - last_value) * left**3 * (10 - 15 * left + 6 * left**2)


def _sizes(r: Array, zeta: Array) -> tuple[Array, Array, Array]:
    """The radius of the highest mean of |rζ′| over a ball; that of the smallest part; and the edge of the grid."""
    r, zeta = lax.stop_gradient((r, zeta))
    middle = (r[1:] + r[:-1]) / 2
    mean_compaction = jnp.cumsum(jnp.abs(jnp.diff(zeta)) * middle**3) / r[1:] ** 3
    radius = r[1:][jnp.argmax(mean_compaction)]
    smallest = r[1:][jnp.argmax(mean_compaction > _RISEN * mean_compaction.max())]
    strong = jnp.where(jnp.abs(zeta) > _STRONG * jnp.abs(zeta).max(), r, 0.0).max()
    return radius, smallest, jnp.maximum(_EDGE * radius, strong / INNER_SHARE)


@partial(stage, static_argnums=3)
def _placed(r: Array, zeta: Array, g: Array | None, points: int) -> Profile:
    unit, smallest, edge = _sizes(r, zeta)
    r, smallest, edge = r / unit, smallest / unit, edge / unit
    grid = sinh_grid(_CORE * smallest, edge, points)
    end = jnp.minimum(lax.stop_gradient(r[-1]), _LAST_PART * edge)
    values = _even_spline(r, zeta, jnp.minimum(grid.r, end))
    on_grid = faded(grid.r, values, end, values[-1])

    def misses(estimate: Array, share: float) -> Array:
        matters = (r > grid.r[1]) & (r < jnp.minimum(INNER_SHARE * edge, _LAST_PART * end))  # a cusp does no harm
        return (matters & ~(jnp.abs(estimate - zeta) <= share * jnp.abs(zeta).max())).any()

    index = points * jnp.arcsinh(r / (_CORE * smallest)) / jnp.arcsinh(edge / (_CORE * smallest)) - 0.5
    from_grid = look_up(jnp.stack(cubic_pieces(on_grid), axis=1), index)
    valid = (r[0] >= 0) & (jnp.diff(r) > 0).all() & jnp.isfinite(r + zeta).all() & (zeta.max() > zeta.min())
    remains = (r > _LAST_PART * r[-1]) & (jnp.abs(zeta) > _FALLEN * jnp.abs(zeta).max())
    coarse = misses(_even_spline(r[::2], zeta[::2], r), _AT_HALF) | (r[0] > _FIRST_POINT * smallest)
    status = first_failure(
        (~valid | ~(unit > 0), Status.BAD_PROFILE),
        (g is not None and ~(g > 0), Status.BAD_COSMOLOGY),
        (remains.any(), Status.NO_FALL_OFF),
        (coarse, Status.COARSE_PROFILE),
        (misses(from_grid, _ON_GRID), Status.COLLAPSE_UNRESOLVED),
    )
    universe = Universe(grid, fluid_at(-jnp.log(unit), g), smallest)
    return Profile(universe, jnp.where(status == 0, on_grid, jnp.nan), unit, status)
