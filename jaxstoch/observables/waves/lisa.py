"""LISA's noise, and the signal-to-noise ratio of the induced waves in it."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...base.constants import HERTZ_MPC, HUBBLE_100, YEAR_SECONDS
from ...base.errors import JaxstochError
from ...base.failures import nan_unless
from ...boundary.arguments import as_scalar, public
from ...boundary.stages import stage
from ...boundary.tracing import is_concrete
from ...inflation.sources import Source, as_source
from ...numerics.precision import Precision
from ..power_lattice import Lattice, checked_lattice, warn_if_cut
from .induced import FAINT, checked_g, warn_unresolved, waves_with
from .kernel import cardinal
from .local_map import LocalMap, checked_f_nl, local_map
from .orders import sampled_terms, warn_of_sampling

YEARS = 4.0  # the nominal mission
BAND = np.geomspace(1e-5, 1.0, 512)  # Hz
REACH = (1e-4 / HERTZ_MPC, 0.1 / HERTZ_MPC)  # 1/Mpc: the modes that matter
_UNHEARD = 0.01  # a signal-to-noise ratio that makes no difference
_STRIDE = 4  # frequencies of the band to one at which terms are sampled: 0.09 e-folds, as those terms are smooth
_ARM, _TRANSFER = 2.5e9, 19.09e-3  # metres; Hz


def lisa_noise(frequency: np.ndarray) -> np.ndarray:
    """h²Ω_noise = 4π² f³ S_n/(3 (H₀/h)²), with the instrument's S_n of Robson, Cornish and Liu (arXiv:1803.01944)."""
    f = frequency
    metrology = 1.5e-11**2 * (1 + (2e-3 / f) ** 4)
    acceleration = 3e-15**2 * (1 + (4e-4 / f) ** 2) * (1 + (f / 8e-3) ** 4)
    one_channel = (metrology + 2 * (1 + np.cos(f / _TRANSFER) ** 2) * acceleration / (2 * math.pi * f) ** 4) / _ARM**2
    strain = 10 / 3 * one_channel * (1 + 0.6 * (f / _TRANSFER) ** 2)
    return 4 * math.pi**2 * f**3 * strain / (3 * HUBBLE_100**2)


@public
def lisa_snr(
    source: Any,
    years: ArrayLike = YEARS,
    g: ArrayLike | None = None,
    f_nl: ArrayLike | str = 0.0,
    *,
    precision: Precision | None = None,
) -> Array:
    r"""The signal-to-noise ratio in LISA of the scalar-induced gravitational waves of `induced_waves`.

    .. math::

        \mathrm{SNR}^2 = T \int_{10^{-5}\,\mathrm{Hz}}^{1\,\mathrm{Hz}} df
        \left(\frac{\Omega}{\Omega_\mathrm{noise}}\right)^2,
        \qquad \Omega_\mathrm{noise} = \frac{4\pi^2 f^3 S_n}{3 H_0^2}

    S_n is the instrument's noise of arXiv:1803.01944, without foregrounds. Papers that write 2π² for 4π² get twice this
    ratio. It is the weak-signal formula, so far above 1000 it says only that the signal is loud.

    Args:
        source: A model, a background, a pair of vectors (k, power) with k in 1/Mpc and no power outside them, or what
            `read_spectrum` gives.
        years: T, the time observed, in years; a scalar.
        g: Constant relativistic degrees of freedom, a scalar. By default, the Standard Model's when each wave enters
            the horizon.
        f_nl: The local f_NL, a scalar, or "model": as for `induced_waves`.
        precision: The numerical settings. A background keeps its own.

    Returns:
        The ratio, a scalar. Under `jit` it is NaN if the source fails.

    Raises:
        JaxstochError: If `years` or `g` is not a positive scalar, the source is not a valid spectrum or a model that
            can be solved, or `precision` differs from a background's own. Also if `induced_waves` refuses `f_nl`.

    Example:
        >>> print(f"{js.lisa_snr(js.HubbleTailored(n2=34.8)):.3g}")
        2.76e+03
    """
    years, g, checked = as_scalar("years", years), checked_g(g), checked_f_nl(f_nl)
    if is_concrete(years) and not float(years) > 0:
        raise JaxstochError(f"years must be a positive number; got {years}. It is the time for which LISA observes.")
    lattice = checked_lattice(source := as_source(source, precision), "LISA's signal", REACH)
    warn_unresolved(lattice)
    return checked_snr(source, lattice, years, g, local_map(checked, source, lattice))


def checked_snr(source: Source, lattice: Lattice, years: ArrayLike, g: Array | None, local: LocalMap | None) -> Array:
    """The ratio, with warnings if it is not converged or would feel the power beyond a table's rows."""
    waves, what = waves_with(lattice, BAND, g, local, _sampled_in_band), "the waves' signal-to-noise ratio in LISA"
    snr = snr_in_band(waves.omega, years)
    if waves.error is not None and is_concrete(snr) and float(snr) > _UNHEARD:
        warn_of_sampling(what, snr, snr_in_band(waves.error, years))
    warn_if_cut(source, what, snr, lambda other: snr_in_band(waves.of(other), years), FAINT, _UNHEARD)
    return snr


def _sampled_in_band(lattice: Lattice, band: np.ndarray, g: Array | None, count: int) -> Array:
    """As `sampled_terms`, by cubics through some of the frequencies."""
    steps = _STRIDE * np.arange(-1, band.size // _STRIDE + 2)
    return _filled_in(sampled_terms(lattice, band[0] * (band[1] / band[0]) ** steps, g, count))


@stage
def _filled_in(terms: Array) -> Array:
    near = jnp.stack([terms[m : m + terms.shape[0] - 3] for m in range(4)])
    shares = np.stack(cardinal(np.arange(_STRIDE) / _STRIDE))
    return jnp.einsum("mi...,mj->ij...", near, shares).reshape(-1, *terms.shape[1:])


@stage
def snr_in_band(waves: Array, years: ArrayLike) -> Array:
    """The ratio, from h²Ω at the frequencies of `BAND`."""
    widths = BAND * math.log(BAND[1] / BAND[0])
    widths[[0, -1]] /= 2
    square = (waves / lisa_noise(BAND)) ** 2 @ widths * years * YEAR_SECONDS
    silent = square == 0  # where the root has no slope
    return nan_unless(jnp.asarray(years) > 0, jnp.where(silent, 0.0, jnp.sqrt(jnp.where(silent, 1.0, square))))
