"""The window that tells which patches collapse, and the masses of their black holes, from the simulations' table.

The profiles at threshold form a nearly flat surface. Its normal is a window: a patch collapses where
Σ_ρ w(ρ) ζ(ρs) > 1 for some scale s. In modes that is Σ_k W(ks) ζ_k > 1, with W(x) = Σ_ρ w(ρ) sin(xρ)/xρ.
Lengths here are in units of s, and `log_k` is ln(Mpc/s). `g` is None for the thermal history, and else means radiation.
"""

import json
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.interpolation import cubic_at, cubic_pieces, look_up
from .misner_sharp import Grid, Universe, fluid_at, sinh_grid
from .profile import faded

TABLE = "window.json"
FORMAT_VERSION = 1
_RADIUS_STEP = 0.25
RADII = _RADIUS_STEP * np.arange(1, 33)  # the ρ of the weights. Nothing beyond 6.5 reaches the centre in time
COMPACTION_RADIUS = 2.28  # where the compaction of the window's own patch is largest
# A patch's "shape" is its curvature at the first of these radii, less that at the second. The mass follows it, as it
# tells how much there is to accrete.
SHAPE_RADIUS = 3.0
FAR_RADIUS = 40.0  # also the edge of the grid
LEAST_SHAPE = -0.1  # the range of shapes in which the table's masses are used
_MOST_SHAPE = 0.4
# The grid's core, the patch's smallest part and its end, as `checked_profile` would choose them for the window's patch.
_CORE = 0.55
_SMALLEST_PART = 1.3
_FADED_AT = 30.0
_CUTOFF = 8.0  # the x from which W is below 1e-3, and a simulation's normal is the noise of its grid
_X_STEP = 0.05  # of the integral over x
_OUTSKIRTS = (RADII > 5) / (RADII > 5).sum()  # the weights of a mean that stands for the longest modes


def patch_grid(points: int) -> Grid:
    """The grid of a patch at the window's scale."""
    return sinh_grid(jnp.asarray(_CORE), jnp.asarray(FAR_RADIUS), points)


def on_patch_grid(zeta: Array, log_k: Array, g: Array | None) -> tuple[Universe, Array]:
    """Ready a curvature at the radii of `patch_grid` for a simulation: its universe, and ζ made level far outside."""
    grid = patch_grid(zeta.size)
    universe = Universe(grid, fluid_at(log_k, g), jnp.asarray(_SMALLEST_PART))
    return universe, faded(grid.r, zeta, _FADED_AT, last_value=curvature_at(zeta, np.array(_FADED_AT)))


def sinc(x: Array | np.ndarray, r: Array | np.ndarray) -> Array:
    """sin(xr)/xr, with a row for each x and a column for each r."""
    return jnp.sinc(jnp.outer(jnp.asarray(x), jnp.asarray(r)) / np.pi)


def curvature_at(zeta: Array, radii: np.ndarray) -> Array:
    """Interpolate a curvature on `patch_grid` to other radii."""
    index = zeta.size * np.arcsinh(radii / _CORE) / np.arcsinh(FAR_RADIUS / _CORE) - 0.5  # the inverse of `sinh_grid`
    return cubic_at(zeta, jnp.asarray(index))


def weights_of_normal(r: Array, normal: Array, zeta: Array) -> Array:
    """The weights w(ρ) at `RADII` that stand for a normal on the radii r of `patch_grid`, and give 1 for this ζ.

    The normal is taken to modes, cut off smoothly, and taken back by w(ρ) = (2/π) ρ² Δρ ∫ x² W(x) sin(xρ)/xρ dx.
    """
    x = _X_STEP * np.arange(1, 1.5 * _CUTOFF / _X_STEP)  # to where the cut has left 1e-11
    in_modes = np.exp(-((x / _CUTOFF) ** 8)) * (sinc(x, r) @ normal)
    weights = 2 / np.pi * RADII**2 * _RADIUS_STEP * _X_STEP * ((x**2 * in_modes) @ sinc(x, RADII))
    weights -= weights.sum() * _OUTSKIRTS  # they must add up to 0, as a constant ζ only shifts the scale
    return weights / (weights @ curvature_at(zeta, RADII))


class Table(NamedTuple):
    """The simulations, a row for each even step of ln k through the thermal history. The end rows are in radiation.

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
    """Interpolate rows, one for each epoch of the table, to each ln k. With a g, all get the row of pure radiation."""
    if g is not None:
        return jnp.broadcast_to(rows[0], (*log_k.shape, rows.shape[1]))
    epochs = table().log_k
    return look_up(np.stack(cubic_pieces(rows), axis=1), (log_k - epochs[0]) / (epochs[1] - epochs[0]))


def window_at(log_k: Array, g: Array | None) -> Array:
    """The weights w(ρ) for each scale, with `RADII` along a last axis."""
    return _at_epoch(table().weights, log_k, g)


@cache
def _kappa_parabolas() -> np.ndarray:
    """For each epoch, the coefficients of the parabola of ln κ against the shape, the highest power first."""
    epochs = zip(table().shape, table().kappa, strict=True)
    return np.array([np.polyfit(shape, np.log(kappa), 2) for shape, kappa in epochs])


def log_kappa(log_k: Array, g: Array | None, shape: Array) -> Array:
    """ln κ in M = κ ε^0.356 M_H(1/s), for patches of these scales and shapes."""
    quadratic, linear, constant = jnp.moveaxis(_at_epoch(_kappa_parabolas(), log_k, g), -1, 0)
    shape = jnp.clip(shape, LEAST_SHAPE, _MOST_SHAPE)
    return constant + linear * shape + quadratic * shape**2
