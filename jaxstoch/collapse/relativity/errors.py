"""What the count by one window leaves out, for the likeliest patch: the surface's bend, and the determinant."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...boundary.stages import stage
from ..maps.function import Pointwise
from .curvature import Curvature
from .evolution import Universe
from .least_noise import Saddle
from .result import RelativityMassFunction
from .threshold import Bracket, bracketed
from .window import RADII, curvature_at, on_patch_grid, patch_grid, window_at

_FIRST_STRIDE, _WIDTH = 0.01, 2e-3  # of the search for the patch's threshold, which is near the window's
_SCALES = np.linspace(-0.4, 0.4, 41)  # in ln s, around the patch's own: the field's patches lie 0.3 apart
_PARTIAL_WAVES = 12  # higher ones are taken to first order
# Ellipsoidal patches make the mass function "a few times smaller" (Escrivà and Yoo, arXiv:2410.03451).
LOG_NON_SPHERICAL = -math.log(3)


class WindowCheck(NamedTuple):
    """The share by which a simulation changes the power needed: at the middle of its bracket, and at worst."""

    error: float
    worst: float


@stage
def _at_threshold(r: Array, zeta: Array, g: Array | None) -> tuple[Universe, Array]:
    """A patch, scaled so that the window just lets it collapse at its best scale."""
    grid = patch_grid(r.size)
    log_k = jnp.log(grid.r[0] / r[0])
    windowed = (window_at(log_k - _SCALES, g) * curvature_at(zeta, np.outer(np.exp(_SCALES), RADII))).sum(1)
    return on_patch_grid(zeta / windowed.max(), log_k, g)


def own_threshold(r: Array, zeta: Array, g: Array | None) -> tuple[Universe, Array, Bracket]:
    """A result's patch at the window's threshold, and the bracket of the factor that takes it to the true one."""
    universe, zeta = _at_threshold(r, zeta, g)
    return universe, zeta, bracketed(universe, zeta, np.float64(1), np.float64(_FIRST_STRIDE), np.float64(_WIDTH))


def window_check(result: RelativityMassFunction, g: Array | None) -> WindowCheck:
    """Simulate a result's own patch, outside a trace."""
    *_, bracket = own_threshold(result.r, result.zeta, g)
    ends = 2 * float(result.sensitivity) * np.array([bracket.dispersed, bracket.collapsed])  # P_R goes as |ξ|²
    if not np.isfinite(ends).all():
        return WindowCheck(math.nan, math.inf)
    return WindowCheck(math.expm1(ends.mean()), np.abs(np.expm1(ends)).max())


def compile_window_check(g: Array | None, points: int) -> None:
    """For a core that is idle meanwhile. A patch of NaN ends each run at its first step."""
    unknown = jax.device_put(np.full(points, np.nan))
    own_threshold(unknown, unknown, g)


@stage
def _derivatives(saddle: Saddle, curvature: Curvature, log_k: Array, g: Array | None) -> tuple[Array, Array]:
    """The first and the second derivative of the windowed curvature by X, at each of `RADII`."""
    x = saddle.shells.gaussian(saddle.chi, RADII)
    (_, slope), (_, bend) = jax.jvp(curvature.__call__, (x,), (jnp.ones_like(x),))
    return window_at(log_k, g) * slope, window_at(log_k, g) * bend


def log_determinant(saddle: Saddle, function: Pointwise | None, log_k: Array, g: Array | None) -> float:
    """ln of the factor by which fluctuations about a map's patch multiply its probability, as in `log_prefactor`."""
    from scipy.special import spherical_jn  # slow to import

    if saddle.pieces is None:
        return 0.0
    first, second = map(np.asarray, _derivatives(saddle, Curvature(saddle.pieces, function), log_k, g))
    x, variances = map(np.asarray, saddle.shells)
    waves = spherical_jn(np.arange(_PARTIAL_WAVES)[:, None, None], np.outer(RADII, x))
    covariances = (waves * variances) @ waves.swapaxes(1, 2)
    multiplicity = 2 * np.arange(_PARTIAL_WAVES) + 1
    remaining = variances.sum() - multiplicity @ np.diagonal(covariances, axis1=1, axis2=2)

    along = covariances[0] @ first
    multiplier = math.sqrt(variances @ np.asarray(saddle.chi) ** 2 / (first @ along))
    covariances[0] -= np.outer(along, along) / (first @ along)  # the noise along the normal is counted already
    signs, logs = np.linalg.slogdet(np.eye(RADII.size) - multiplier * second[:, None] * covariances)
    return (multiplier * second @ remaining - multiplicity @ logs) / 2 if (signs > 0).all() else math.nan
