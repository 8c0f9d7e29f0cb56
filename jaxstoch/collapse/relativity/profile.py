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
from ...boundary.stages import jit_stage
from ...numerics.interpolation import cubic_at
from ...numerics.tridiagonal import solve_symmetric
from .evolution import INNER_SHARE
from .misner_sharp import Universe, fluid_at, is_bad_g, sinh_grid

_FEWEST_POINTS = 8  # of a user's profile
_MOST_POINTS = 10**6
_SMALLEST_PART = 0.6  # of its highest: where the mean compaction first reaches this, the patch's smallest part ends
_CORE = 0.45  # of that radius, within which the grid is even
_EDGE = 14.0  # in radii of the highest mean compaction: sound covers half of that before the fate is known
_STRONG = 0.15  # of the largest |ζ|: what exceeds this lies in the inner part of the grid
_LAST_PART = 0.75  # of the radii: from here the profile must have fallen off, and is faded to a constant
_FALLEN_OFF = 0.1  # of the largest |ζ|: the most that may be left there
_FIRST_POINT = 0.4  # of the smallest part's radius, at most. A parabola then gives the centre to 0.3%
# The errors allowed in ζ, as shares of the largest |ζ|.
_MOST_SPLINE_ERROR = 0.03  # of a spline through every other point of the user's. Through all it is a sixteenth of that
_MOST_GRID_ERROR = 0.02  # of a cubic through the grid's points


class Profile(NamedTuple):
    """A curvature on the grid of a universe, whose unit of length is `unit` Mpc."""

    universe: Universe
    zeta: Array
    unit: Array
    status: Array


def checked_profile(r: ArrayLike, zeta: ArrayLike, g: Array | None, points: int) -> Profile:
    """Check a user's r and ζ, and put them on a grid of so many points."""
    r = as_real("r", r)
    zeta = as_real("zeta", zeta)
    if r.ndim != 1 or r.shape != zeta.shape or not _FEWEST_POINTS <= r.size <= _MOST_POINTS:
        raise JaxstochError(
            f"r and zeta must be vectors of one length, from {_FEWEST_POINTS} to {_MOST_POINTS:,}; got shapes "
            f"{r.shape} and {zeta.shape}. A profile with fewer points is too coarse. Use jax.vmap for several profiles."
        )
    profile = _on_own_grid(r, zeta, g, points)
    raise_on_failure(profile.status)
    return profile


def _spline_in_r_squared(r: Array, zeta: Array, radii: Array) -> Array:
    """ζ at other radii, by the natural cubic spline in x = r², which is smooth at the centre.

    Inside the first point it goes on straight in x.
    """
    x = r**2
    width = jnp.diff(x)
    chord = jnp.diff(zeta) / width
    inner_second, _ = solve_symmetric(2 * (width[1:] + width[:-1]), width[1:-1], 6 * jnp.diff(chord))
    second = jnp.pad(inner_second, 1)  # d²ζ/dx² at each point, which is 0 at the ends

    i = jnp.clip(jnp.searchsorted(x, radii**2) - 1, 0, x.size - 2)
    slope = chord[i] - width[i] * (2 * second[i] + second[i + 1]) / 6
    offset = radii**2 - x[i]
    within_cell = jnp.maximum(offset, 0.0)
    cubic_term = (second[i + 1] - second[i]) * within_cell**3 / (6 * width[i])
    return zeta[i] + slope * offset + second[i] * within_cell**2 / 2 + cubic_term


def faded(r: Array, zeta: Array, end: Array | float, last_value: Array) -> Array:
    """The profile, joined smoothly to the constant `last_value` at the radius `end`. That only rescales lengths."""
    t = jnp.clip((1 - r / end) / (1 - _LAST_PART), 0.0, 1.0)  # falls from 1 to 0 across the last part
    smooth_step = t**3 * (10 - 15 * t + 6 * t**2)  # its first two derivatives vanish at both ends
    return last_value + (zeta - last_value) * smooth_step


def _length_scales(r: Array, zeta: Array) -> tuple[Array, Array, Array]:
    """The radius of the highest mean of |rζ′| over a ball; that of the smallest part; and the edge of the grid."""
    r, zeta = lax.stop_gradient((r, zeta))
    middle = (r[1:] + r[:-1]) / 2
    mean_compaction = jnp.cumsum(jnp.abs(jnp.diff(zeta)) * middle**3) / r[1:] ** 3  # up to a constant factor
    radius = r[1:][jnp.argmax(mean_compaction)]
    smallest_part = r[1:][jnp.argmax(mean_compaction > _SMALLEST_PART * mean_compaction.max())]
    last_strong = jnp.where(jnp.abs(zeta) > _STRONG * jnp.abs(zeta).max(), r, 0.0).max()
    return radius, smallest_part, jnp.maximum(_EDGE * radius, last_strong / INNER_SHARE)


@partial(jit_stage, static_argnums=3)
def _on_own_grid(r: Array, zeta: Array, g: Array | None, points: int) -> Profile:
    """Interpolate a profile to a grid that suits it. Its status says whether the profile and the grid resolve it."""
    unit, smallest_part, edge = _length_scales(r, zeta)
    r, smallest_part, edge = (length / unit for length in (r, smallest_part, edge))
    core = _CORE * smallest_part
    grid = sinh_grid(core, edge, points)
    end = jnp.minimum(lax.stop_gradient(r[-1]), _LAST_PART * edge)
    interpolated = _spline_in_r_squared(r, zeta, jnp.minimum(grid.r, end))
    on_grid = faded(grid.r, interpolated, end, last_value=interpolated[-1])

    # Two interpolations are compared with the user's values where these matter. A cusp at the centre does no harm.
    largest = jnp.abs(zeta).max()
    matters = (r > grid.r[1]) & (r < jnp.minimum(INNER_SHARE * edge, _LAST_PART * end))

    def differs(estimate: Array, share: float) -> Array:
        return (matters & ~(jnp.abs(estimate - zeta) <= share * largest)).any()

    from_every_other = _spline_in_r_squared(r[::2], zeta[::2], r)
    from_grid = cubic_at(on_grid, points * jnp.arcsinh(r / core) / jnp.arcsinh(edge / core) - 0.5)
    valid = (r[0] >= 0) & (jnp.diff(r) > 0).all() & jnp.isfinite(r + zeta).all() & (zeta.max() > zeta.min())
    left_outside = (r > _LAST_PART * r[-1]) & (jnp.abs(zeta) > _FALLEN_OFF * largest)
    status = first_failure(
        (~valid | ~(unit > 0), Status.BAD_PROFILE),
        (is_bad_g(g), Status.BAD_COSMOLOGY),
        (left_outside.any(), Status.NO_FALL_OFF),
        (differs(from_every_other, _MOST_SPLINE_ERROR) | (r[0] > _FIRST_POINT * smallest_part), Status.COARSE_PROFILE),
        (differs(from_grid, _MOST_GRID_ERROR), Status.COLLAPSE_UNRESOLVED),
    )
    universe = Universe(grid, fluid_at(-jnp.log(unit), g), smallest_part)
    return Profile(universe, jnp.where(status == 0, on_grid, jnp.nan), unit, status)
