"""The window that tells which patches collapse, and the masses of their black holes, from the simulations' table.

The profiles at threshold form a nearly flat surface. Its normal is a window: a patch collapses where
Σ_ρ w(ρ) ζ(ρs) > 1 for some scale s. In modes that is Σ_k W(ks) ζ_k > 1, with W(x) = Σ_ρ w(ρ) sin(xρ)/xρ.
Lengths here are in units of s, and `log_k` is ln(Mpc/s).
"""

import json
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.interpolation import cubic_pieces, look_up
from .evolution import Universe
from .fluid import fluid_at
from .misner_sharp import Grid, sinh_grid
from .profile import faded

TABLE, FORMAT_VERSION = "window.json", 1
RADII = 0.25 * np.arange(1, 33)  # the ρ of the weights. Nothing beyond 6.5 reaches the centre in time
COMPACTION_RADIUS = 2.28  # where the compaction of the window's own patch is largest
# κ follows the curvature that is left at this radius, over that far outside: it tells how much there is to accrete.
SHAPE_RADIUS, FAR_RADIUS = 3.0, 40.0
SHAPES = -0.1, 0.4  # the range of that curvature in which the table's parabola is used
_CORE, _SMALLEST_PART, _FADED_AT = 0.55, 1.3, 30.0  # as `checked_profile` would choose them for the window's patch
_NOISY = 8.0  # the x from which W is below 1e-3, and a simulation's normal is the noise of its grid
_OUTSKIRTS = (RADII > 5) / (RADII > 5).sum()  # the weights of a mean that stands for the longest modes


def patch_grid(points: int) -> Grid:
    """The grid of a patch at the window's scale."""
    return sinh_grid(jnp.asarray(_CORE), jnp.asarray(FAR_RADIUS), points)


def on_patch_grid(zeta: Array, log_k: Array, g: Array | None) -> tuple[Universe, Array]:
    """A curvature at the radii of `patch_grid`, ready to simulate."""
    grid = patch_grid(zeta.size)
    universe = Universe(grid, fluid_at(log_k, g), jnp.asarray(_SMALLEST_PART))
    return universe, faded(grid.r, zeta, _FADED_AT, curvature_at(zeta, np.array(_FADED_AT)))


def sinc(x: Array | np.ndarray, r: Array | np.ndarray) -> Array:
    """sin(xr)/xr, with a row for each x."""
    return jnp.sinc(jnp.outer(jnp.asarray(x), jnp.asarray(r)) / np.pi)


def curvature_at(zeta: Array, radii: np.ndarray) -> Array:
    """A curvature on `patch_grid`, at other radii."""
    index = zeta.size * np.arcsinh(radii / _CORE) / np.arcsinh(FAR_RADIUS / _CORE) - 0.5
    return look_up(jnp.stack(cubic_pieces(zeta), axis=1), jnp.asarray(index))


def weights_of_normal(r: Array, normal: Array, zeta: Array) -> Array:
    """The window of a normal on `patch_grid`, scaled to give 1 for this curvature.

    A constant ζ only shifts the scale, so the weights are made to add up to 0.
    """
    step = 0.05
    x = step * np.arange(1, 1.5 * _NOISY / step)
    in_modes = np.exp(-((x / _NOISY) ** 8)) * (sinc(x, r) @ normal)
    weights = 2 / np.pi * RADII**2 * RADII[0] * step * ((x**2 * in_modes) @ sinc(x, RADII))  # the sine transform
    weights -= weights.sum() * _OUTSKIRTS
    return weights / (weights @ curvature_at(zeta, RADII))


class Table(NamedTuple):
    """The simulations, at even steps of ln k through the thermal history. The first and last are in pure radiation.

    Attributes:
        log_k: ln(Mpc/s) of each epoch.
        weights: Its window, at `RADII`.
        shape: For each of a few patches at their threshold, the curvature at `SHAPE_RADIUS`.
        kappa: Their masses, as M = κ ε^0.356 M_H(1/s) for an excess ε over the threshold.
    """

    log_k: np.ndarray
    weights: np.ndarray
    shape: np.ndarray
    kappa: np.ndarray


@cache
def table() -> Table:
    """The table that ships with the package. `tables.py` makes it."""
    stored = json.loads(files(__package__).joinpath(TABLE).read_text(encoding="utf-8"))
    return Table(*(np.array(stored[name]) for name in Table._fields))


def _at_epoch(rows: np.ndarray, log_k: Array, g: Array | None) -> Array:
    """A row of the table for each ln k: that of pure radiation, unless g is None."""
    if g is not None:
        return jnp.broadcast_to(rows[0], (*log_k.shape, rows.shape[1]))
    first, second = table().log_k[:2]
    return look_up(np.stack(cubic_pieces(rows), axis=1), (log_k - first) / (second - first))


def window_at(log_k: Array, g: Array | None) -> Array:
    """The weights at `RADII`, along a last axis."""
    return _at_epoch(table().weights, log_k, g)


@cache
def _parabolas() -> np.ndarray:
    epochs = zip(table().shape, table().kappa, strict=True)
    return np.array([np.polyfit(shape, np.log(kappa), 2) for shape, kappa in epochs])


def log_kappa(log_k: Array, g: Array | None, shape: Array) -> Array:
    """ln κ of patches with this curvature at `SHAPE_RADIUS`."""
    bend, slope, level = jnp.moveaxis(_at_epoch(_parabolas(), log_k, g), -1, 0)
    shape = jnp.clip(shape, *SHAPES)
    return level + slope * shape + bend * shape**2
