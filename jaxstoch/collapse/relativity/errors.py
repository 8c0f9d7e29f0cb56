"""What the count by one window leaves out, measured on the likeliest patch.

The threshold's surface is not quite the window's plane, which a simulation of the patch shows. And with a map, the
fluctuations about the patch are not Gaussian, which gives a determinant.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...boundary.stages import jit_stage
from ..maps.function import Pointwise
from .count import RelativityMassFunction
from .least_noise import ExtendedMap, Saddle
from .misner_sharp import Universe
from .threshold import Bracket, bracketed
from .window import RADII, curvature_at, on_patch_grid, patch_grid, window_at

_FIRST_STRIDE = 0.01  # of the search for the patch's threshold, which is near the window's
_BRACKET_WIDTH = 2e-3  # at which that search ends. It is about 0.4% in power
_SCALES = np.linspace(-0.4, 0.4, 41)  # in ln s, around the patch's own: the field's patches lie 0.3 apart
_PARTIAL_WAVES = 12  # higher ones are taken to first order


class WindowCheck(NamedTuple):
    """The share by which a simulation changes the power needed: at the middle of its bracket, and at worst."""

    error: float
    worst: float


@jit_stage
def _at_windows_threshold(r: Array, zeta: Array, g: Array | None) -> tuple[Universe, Array]:
    """A result's patch, ready to simulate, and scaled so that its windowed curvature is 1 at its best scale."""
    log_k = jnp.log(patch_grid(r.size).r[0] / r[0])  # a result's radii are those of the patches' grid, over k
    at_each_scale = curvature_at(zeta, np.outer(np.exp(_SCALES), RADII))
    windowed = (window_at(log_k - _SCALES, g) * at_each_scale).sum(1)
    return on_patch_grid(zeta / windowed.max(), log_k, g)


def simulated_threshold(r: Array, zeta: Array, g: Array | None) -> tuple[Universe, Array, Bracket]:
    """A result's patch at the window's threshold, and the bracket of the factor that takes it to the true one."""
    universe, zeta = _at_windows_threshold(r, zeta, g)
    guess = np.float64(1)
    return universe, zeta, bracketed(universe, zeta, guess, np.float64(_FIRST_STRIDE), np.float64(_BRACKET_WIDTH))


def window_check(result: RelativityMassFunction, g: Array | None) -> WindowCheck:
    """Compare the simulated threshold of a result's patch with the window's. This is plain Python."""
    _, _, bracket = simulated_threshold(result.r, result.zeta, g)
    log_factors = np.array([bracket.dispersed, bracket.collapsed])
    log_powers = 2 * float(result.sensitivity) * log_factors  # the P_R needed goes as |ξ|²
    if not np.isfinite(log_powers).all():
        return WindowCheck(error=math.nan, worst=math.inf)
    return WindowCheck(error=math.expm1(log_powers.mean()), worst=np.abs(np.expm1(log_powers)).max())


def compile_window_check(g: Array | None, points: int) -> None:
    """Compile `window_check` ahead of time, on a core that is idle. A patch of NaN ends each run at its first step."""
    unknown = jax.device_put(np.full(points, np.nan))
    simulated_threshold(unknown, unknown, g)


@jit_stage
def _window_derivatives(saddle: Saddle, curvature_map: ExtendedMap, log_k: Array, g: Array | None) -> tuple[Array, ...]:
    """w F′ and w F″ at `RADII`: the first and the second derivative of the windowed curvature by X there."""
    x = saddle.shells.gaussian_profile(saddle.chi, RADII)
    (_, slope), (_, second_derivative) = jax.jvp(curvature_map.__call__, (x,), (jnp.ones_like(x),))
    window = window_at(log_k, g)
    return window * slope, window * second_derivative


def log_determinant(saddle: Saddle, function: Pointwise | None, log_k: Array, g: Array | None) -> float:
    """ln of the factor by which fluctuations about a map's patch multiply its probability; NaN unless it is a minimum.

    It is −½ Σ_l (2l + 1) ln det(1 − μ diag(w F″) C_l), as in `log_prefactor`. μ is the Lagrange multiplier, and C_l
    the covariance of X's partial wave l between the window's radii. This is plain Python.
    """
    from scipy.special import spherical_jn  # slow to import

    if saddle.pieces is None:  # Gaussian curvature
        return 0.0
    first, second = map(np.asarray, _window_derivatives(saddle, ExtendedMap(saddle.pieces, function), log_k, g))
    ks, variances = map(np.asarray, saddle.shells)
    orders = np.arange(_PARTIAL_WAVES)
    degeneracy = 2 * orders + 1
    waves = spherical_jn(orders[:, None, None], np.outer(RADII, ks))  # by l, radius and shell
    covariances = (waves * variances) @ waves.swapaxes(1, 2)
    variance_of_higher_waves = variances.sum() - degeneracy @ np.diagonal(covariances, axis1=1, axis2=2)

    with_windowed = covariances[0] @ first  # the covariance of X at each radius with the windowed curvature
    windowed_variance = first @ with_windowed
    multiplier = math.sqrt(variances @ np.asarray(saddle.chi) ** 2 / windowed_variance)
    covariances[0] -= np.outer(with_windowed, with_windowed) / windowed_variance  # that noise is counted already
    signs, log_determinants = np.linalg.slogdet(np.eye(RADII.size) - multiplier * second[:, None] * covariances)
    if not (signs > 0).all():
        return math.nan
    return (multiplier * second @ variance_of_higher_waves - degeneracy @ log_determinants) / 2
