"""The power spectrum and single modes, for users: checked arguments and error estimates."""

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.lib.stride_tricks import sliding_window_view

from ..base.choices import SIGMA
from ..base.constants import K_PIVOT
from ..base.doubts import Doubt
from ..base.errors import JaxstochError
from ..base.failures import nan_unless
from ..base.status import Status
from ..boundary.arguments import as_real, as_scalar, public, require_count
from ..boundary.reporting import raise_on_failure, warn, warn_of
from ..boundary.stages import stage
from ..boundary.summary import Summarised
from ..boundary.tracing import is_concrete, static
from ..numerics.arrays import running_sum, split
from ..numerics.interpolation import linear
from .background import Background, exit_time, log_horizon, require_background
from .mesh import Mesh, last_frozen, log_k_range, mesh_of, mesh_start, smallest_log_k
from .mode_equation import Mode, curvature_power, solve_modes
from .spectrum_doubts import RISE, spectrum_doubts

_CONVERGED = 1e-3
_SCAN = 256  # modes of a first look at the whole range
_CLOSER = 256  # modes of a second look for the peak
_COUNTS = 0.1  # of the highest P_R: a part below this adds under 1% to the waves
_FROZEN = 0.02  # the largest |R′/R| of a final P_R


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Summarised):
    """The curvature power spectrum P_R, over all the modes that a background holds.

    Attributes:
        k: Wavenumbers in 1/Mpc, evenly spaced in ln k.
        n_exit: N at the horizon exit of each.
        power: P_R at the end of inflation.
        error: Its relative difference from a calculation with half as many time steps.
        coarse_grained: P_R at the coarse-graining scale, when k = σaH; NaN if inflation ends first.
        peak_k: Where P_R is highest, located between the points.
        peak_power: P_R there.
        doubts: `Doubt` flags. With `Doubt.NO_PEAK`, the highest P_R is no peak. A table's are judged when it is used.
        notes: What was assumed in reading it from a file.
    """

    k: Array
    n_exit: Array
    power: Array
    error: Array
    coarse_grained: Array
    peak_k: Array
    peak_power: Array
    doubts: Array | int = 0
    notes: tuple[str, ...] = static(())

    _shown = ("peak_k", "peak_power", "doubts", "k", "power", "notes")


@stage
def relative_error(value: Array, coarse: Array) -> Array:
    """The error estimate that a second resolution gives."""
    return lax.stop_gradient(jnp.abs(coarse / value - 1))


def warn_unconverged(error: ArrayLike) -> None:
    """Warn if a second resolution of the modes disagrees."""
    if is_concrete(error) and not (worst := np.max(np.asarray(error), initial=0)) <= _CONVERGED:
        warn(
            "P_R is not converged: solving the Mukhanov–Sasaki equation with half as many time steps changes it by "
            f"up to {worst:.2%}. Take more steps with Precision(mode_cells=...), or smooth any sharp feature of the "
            "model. Such a feature also needs a finite runge_kutta_depth."
        )


def _final_power(bg: Background, mesh: Mesh, log_k: Array, only_peak: bool = False) -> Array:
    """P_R at the end. Warns if these modes, or those of them in a peak, have not frozen by then."""
    power, growth = curvature_power(mesh, log_k)
    if is_concrete(growth, bg):
        x, y, rate = (np.ravel(np.asarray(each)) for each in (log_k, power, growth))
        late = x > float(frozen_until(bg))
        if not bg.ended and ((rate[~late] > _FROZEN).any() or float(bg.usr[1]) >= float(bg.n_end)):
            warn(
                "The model stops in or just after ultra-slow roll, before the modes freeze, so this P_R is not "
                f"final. At the stop, N = {float(bg.n_end):.2f}, the curvature perturbation of these modes changes by "
                f"up to {rate.max(initial=0):.1%} per e-fold. Let it run further: give a longer table, or a later "
                "phi_end or n_stop."
            )
        elif (late := (late | (rate > _FROZEN)) & (not only_peak or in_a_peak(y))).any():
            warn_not_frozen(x[late].min() + math.log(K_PIVOT), rate[late])
    return power


frozen_until = stage(last_frozen)


def in_a_peak(power: np.ndarray) -> np.ndarray:
    """Which of a model's modes, in ascending k, stand out from the first and count beside the highest."""
    return power > max(RISE * power[0], _COUNTS * power.max())


def warn_not_frozen(log_k: float, growth: np.ndarray) -> None:
    """Warn of the modes from ln(k Mpc) on, which have these |R′/R| at the end."""
    warn(
        f"The modes from k = {math.exp(log_k):.2g} /Mpc on leave the horizon so late that they have not frozen by the "
        f"end of inflation: the curvature perturbation R still changes by up to {growth.max():.1%} in an e-fold. "
        "Their P_R is given at the end of inflation, and reheating may change it. Black holes and gravitational waves "
        "from these modes assume instant reheating: treat them as estimates, or move the feature earlier."
    )


@public
def power_spectrum(bg: Background, k: ArrayLike) -> Array:
    r"""Compute the curvature power spectrum at the end of inflation, from the Mukhanov–Sasaki equation.

    Each mode starts in the Bunch–Davies vacuum (eqs. 2.4 and 2.9 of arXiv:2210.17441). In conformal time η,

    .. math::

        \frac{d^2 v_k}{d\eta^2} + \left( k^2 - \frac{1}{z} \frac{d^2 z}{d\eta^2} \right) v_k = 0,
        \qquad z = a \sqrt{2 \epsilon_1},
        \qquad \mathcal{P}_\mathcal{R} = \frac{k^3}{2 \pi^2} \frac{\lvert v_k \rvert^2}{z^2}.

    There is a warning for modes that have not frozen, such as those that exit the horizon in the last three
    e-folds, and if a calculation with half as many time steps differs by more than 0.1%.

    Args:
        bg: The classical background, from `background`.
        k: Comoving wavenumbers in 1/Mpc; a number or an array of any shape.

    Returns:
        The dimensionless P_R, shaped like `k`.

    Raises:
        JaxstochError: If `bg` is not one solved background, or a k is out of range (NaN under `jit` or `vmap`).
            A mode must start well inside the horizon and exit it by the end. If the model is stopped in slow
            roll, before ε₁ = 1, it must exit three e-folds before the stop.

    Example:
        >>> bg = js.background(js.catalogue("mishra-sahni"))
        >>> print(f"{js.power_spectrum(bg, 0.05):.4g}")
        2.013e-09
    """
    require_background(bg)
    k = as_real("k", k)
    log_k, inside, limits = _to_the_end(bg, k)
    if is_concrete(inside, limits, k) and not np.all(np.asarray(inside)):
        raise JaxstochError(
            f"k must lie from {limits[0]:.4g} to {limits[1]:.4g} /Mpc; "
            f"got {np.asarray(k)[~np.asarray(inside)].flat[0]:g}. "
            "Longer modes need an earlier start; shorter ones are not outside the horizon when the model ends."
        )
    power = _final_power(bg, mesh_of(bg), log_k)
    if is_concrete(power):
        warn_unconverged(relative_error(power, curvature_power(mesh_of(bg, coarse=True), log_k)[0]))
        return power
    return nan_unless(inside, power)


@stage
def _to_the_end(bg: Background, k: Array) -> tuple[Array, Array, Array]:
    limits = K_PIVOT * jnp.exp(log_k_range(bg))
    inside = (k >= limits[0] * (1 - 1e-9)) & (k <= limits[1] * (1 + 1e-9))
    return jnp.log(jnp.where(inside, k, K_PIVOT) / K_PIVOT), inside, limits


@public
def spectrum(bg: Background, points: int = 1000, sigma: ArrayLike = SIGMA) -> Spectrum:
    """Solve the Mukhanov–Sasaki equation over the whole range of k, and locate the peak of P_R.

    P_R and the range of k are those of `power_spectrum`. There is a warning if the peak is cut off by that
    range, is not perturbative or has not frozen, or if P_R is not converged.

    Args:
        bg: The classical background, from `background`.
        points: The number of wavenumbers, evenly spaced in ln k; from 8 to 1e6.
        sigma: The coarse-graining scale σ, one number between 0 and 1. It affects only `coarse_grained`, which is
            P_R at the time when k = σaH.

    Returns:
        The `Spectrum`, with k in 1/Mpc. Its arrays have the shape (points,).

    Raises:
        JaxstochError: If `bg` is not one solved background, `points` or `sigma` is out of range, or inflation is
            too short to hold any mode.

    Example:
        >>> result = js.spectrum(js.background(js.catalogue("mishra-sahni")))
        >>> print(f"{result.peak_power:.4g} at {result.peak_k:.3g}")
        0.005089 at 8.86e+11
    """
    require_background(bg)
    sigma = as_scalar("sigma", sigma)
    if is_concrete(sigma) and not 0 < float(sigma) < 1:
        raise_on_failure(Status.BAD_SIGMA)
    log_k, n_exit, n_kick = _layout(bg, require_count("points", points, least=8, most=10**6), sigma)
    if is_concrete(log_k) and np.isnan(np.asarray(log_k)).any():
        raise JaxstochError(
            "Inflation is too short to hold any mode: 3 e-folds are needed, or 6 if the model stops before ε₁ = 1. "
            "Start earlier."
        )
    power = _final_power(bg, mesh := mesh_of(bg), log_k, only_peak=True)
    close = _close_to_peak(mesh, log_k, power)
    coarse, kicked = curvature_power(mesh_of(bg, coarse=True), log_k)[0], solve_modes(bg, log_k, n_kick, mesh).power
    result = _spectrum(bg, log_k, (n_exit, n_kick), (power, coarse, kicked), (close, curvature_power(mesh, close)[0]))
    if is_concrete(result):
        warn_of(int(result.doubts) & (Doubt.PEAK_OUTSIDE | Doubt.NOT_PERTURBATIVE))
        # In the trough of an oscillation, an error counts against the power beside it.
        k, power, error = jax.device_get((result.k, power, result.error))
        beside = sliding_window_view(np.pad(power, reach := int(0.2 / np.log(k[1] / k[0])), "edge"), 2 * reach + 1)
        warn_unconverged(error * power / beside.max(1))
    return result


def _close_to_peak(mesh: Mesh, log_k: Array, power: Array) -> Array:
    """A few ln k around the peak of an even scan, which can straddle the highest tooth of a comb, or another peak."""
    closer = crowded(log_k, power, _CLOSER, 1e-3)
    return _around_peak(log_k, closer, curvature_power(mesh, closer)[0])


def peak_power(bg: Background) -> Array:
    """The `peak_power` of `spectrum`, unchecked. Only the modes beside the peak are solved with derivatives."""
    mesh = mesh_of(bg)
    frozen = mesh if is_concrete(mesh) else lax.stop_gradient(mesh)
    log_k = even_scan(frozen)
    close = _close_to_peak(frozen, log_k, curvature_power(frozen, log_k)[0])
    return _peak(log_k, close, curvature_power(mesh, close)[0])[1]


@stage
def even_scan(mesh: Mesh) -> Array:
    """ln(k/k_pivot) for a first look at the whole range."""
    low, high = split(mesh.log_k_range(), 0)
    return low + (high - low) * np.linspace(0, 1, _SCAN)


@partial(stage, static_argnums=1)
def _layout(bg: Background, points: int, sigma: Array) -> tuple[Array, Array, Array]:
    low, high = log_k_range(bg)
    log_k = nan_unless(high > low, jnp.linspace(low, high, points))
    n_exit, n_kick = exit_time(bg, jnp.stack([log_k, log_k - jnp.log(sigma)]))
    kicks = (log_k - jnp.log(sigma) < log_horizon(bg, bg.n_end)) & (sigma < 1)
    return log_k, n_exit, jnp.where(kicks, n_kick, bg.n_end)


@stage
def _spectrum(bg: Background, log_k: Array, times: tuple, powers: tuple, near_peak: tuple) -> Spectrum:
    (n_exit, n_kick), (power, coarse, kicked), (peak_k, peak_power) = times, powers, _peak(log_k, *near_peak)
    return Spectrum(
        k=K_PIVOT * jnp.exp(log_k),
        n_exit=n_exit,
        power=power,
        error=relative_error(power, coarse),
        coarse_grained=jnp.where(n_kick < bg.n_end, kicked, jnp.nan),
        peak_k=peak_k,
        peak_power=peak_power,
        doubts=spectrum_doubts(log_k + math.log(K_PIVOT), jnp.log(power), bg),
    )


@partial(stage, static_argnums=2)
def crowded(log_k: Array, power: Array, count: int, sparse: ArrayLike) -> Array:
    """So many ln k over the range of an even scan, crowded where that found power.

    `sparse` is their density far from any peak, relative to that on it. They have no derivatives.
    """
    log_k, power = lax.stop_gradient((log_k, power))
    if (pool := log_k.size // 256) > 1:  # keeps the matrix small
        power = jnp.pad(power, (0, -power.size % pool)).reshape(-1, pool).sum(1)
        log_k = jnp.linspace(log_k[0], log_k[-1], power.size)
    envelope = jnp.exp(-(((log_k[:, None] - log_k[None]) / 0.4) ** 2) / 2) @ power
    density = sparse + (envelope / envelope.max()) ** 0.4
    so_far = 2 * running_sum(density) - density - density[0]  # the trapezoid rule
    return linear(so_far[log_k.size - 1] * np.linspace(0, 1, count), so_far, log_k)


@stage
def _around_peak(log_k: Array, closer: Array, power: Array) -> Array:
    best = jnp.argmax(power)
    gap = jnp.diff(closer[jnp.clip(best + np.arange(-1, 2), 0, closer.size - 1)]).max()
    return jnp.clip(closer[best] + gap * np.arange(-17.0, 18.0) / 16, log_k[0], log_k[-1])


@stage
def _peak(log_k: Array, close: Array, power: Array) -> tuple[Array, Array]:
    """The peak's k and P_R, from a parabola through the highest of the modes `close` to it."""
    log_power = jnp.log(power)
    best = jnp.argmax(log_power[1:-1]) + 1
    before, top, after = lax.dynamic_slice_in_dim(log_power, best - 1, 3)
    interior = (close[best] > log_k[0]) & (close[best] < log_k[-1])
    vertex = jnp.where(interior, (before - after) / (2 * jnp.minimum(before - 2 * top + after, -1e-30)), 0.0)
    log_peak = close[best] + vertex * (close[best + 1] - close[best])
    return K_PIVOT * jnp.exp(log_peak), jnp.exp(top + vertex * (after - before) / 4)


@public
def mode(bg: Background, k: ArrayLike, n: ArrayLike) -> Mode:
    """Solve the Mukhanov–Sasaki equation for the mode k up to the time N, as in `power_spectrum`.

    Args:
        bg: The classical background, from `background`.
        k: Comoving wavenumbers in 1/Mpc; a number or an array.
        n: N, in e-folds after the pivot's horizon exit. It broadcasts against `k`, so one k and many N give the
            history of a mode.

    Returns:
        The `Mode`, with its power and squeezing. Each field has the broadcast shape of `k` and `n`.

    Raises:
        JaxstochError: If `bg` is not one solved background. Also if k is too small to start well inside the
            horizon, or N is after `bg.n_end` or before the modes start, at the later of `bg.n_start` and −16;
            under `jit` or `vmap` these give NaN instead.
    """
    require_background(bg)
    log_k, n, inside = _mode_arguments(bg, as_real("k", k), as_real("N", n))
    if is_concrete(inside, bg) and not np.all(np.asarray(inside)):
        raise JaxstochError(
            f"A mode needs k of at least {K_PIVOT * np.exp(smallest_log_k(bg)):.4g} /Mpc, "
            f"and N from {mesh_start(bg):.3f} to {bg.n_end:.3f}."
        )
    return nan_unless(inside, solve_modes(bg, log_k, n))


@stage
def _mode_arguments(bg: Background, k: Array, n: Array) -> tuple[Array, Array, Array]:
    log_k, n = jnp.broadcast_arrays(jnp.log(k / K_PIVOT), n)
    return log_k, n, (log_k >= smallest_log_k(bg) - 1e-9) & (n >= mesh_start(bg)) & (n <= bg.n_end + 1e-9)
