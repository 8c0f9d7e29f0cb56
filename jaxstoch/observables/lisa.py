"""LISA's noise, and the signal-to-noise ratio of the induced waves in it."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..base.arguments import as_scalar
from ..base.constants import HERTZ_MPC, HUBBLE_100, YEAR_SECONDS
from ..base.errors import JaxstochError
from ..base.failures import nan_unless
from ..base.precision import Precision
from ..base.tracing import is_concrete
from ..compiling.stages import stage
from ..inflation.sources import Source, as_source
from .power_lattice import checked_lattice, warn_if_cut
from .waves import FAINT, checked_g, warn_unresolved, waves_on

YEARS = 4.0  # the nominal mission
BAND = np.geomspace(1e-5, 1.0, 512)  # Hz
REACH = (1e-4 / HERTZ_MPC, 0.1 / HERTZ_MPC)  # 1/Mpc: the modes that matter
_UNHEARD = 0.01  # a signal-to-noise ratio that makes no difference
_ARM, _TRANSFER = 2.5e9, 19.09e-3  # metres; Hz


def lisa_noise(frequency: np.ndarray) -> np.ndarray:
    """h²Ω_noise = 4π² f³ S_n/(3 (H₀/h)²), with the instrument's S_n of Robson, Cornish and Liu (arXiv:1803.01944)."""
    f = frequency
    metrology = 1.5e-11**2 * (1 + (2e-3 / f) ** 4)
    acceleration = 3e-15**2 * (1 + (4e-4 / f) ** 2) * (1 + (f / 8e-3) ** 4)
    one_channel = (metrology + 2 * (1 + np.cos(f / _TRANSFER) ** 2) * acceleration / (2 * math.pi * f) ** 4) / _ARM**2
    strain = 10 / 3 * one_channel * (1 + 0.6 * (f / _TRANSFER) ** 2)
    return 4 * math.pi**2 * f**3 * strain / (3 * HUBBLE_100**2)


def lisa_snr(
    source: Any, years: ArrayLike = YEARS, g: ArrayLike | None = None, *, precision: Precision | None = None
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
        precision: The numerical settings. A background keeps its own.

    Returns:
        The ratio, a scalar. Under `jit` it is NaN if the source fails.

    Raises:
        JaxstochError: If `years` or `g` is not a positive scalar, the source is not a valid spectrum or a model that
            can be solved, or `precision` differs from a background's own.

    Example:
        >>> print(f"{js.lisa_snr(js.HubbleTailored(n2=34.8)):.3g}")
        2.76e+03
    """
    years, g = as_scalar("years", years), checked_g(g)
    if is_concrete(years) and not float(years) > 0:
        raise JaxstochError(f"years must be a positive number; got {years}. It is the time for which LISA observes.")
    lattice = checked_lattice(source := as_source(source, precision), "LISA's signal", REACH)
    warn_unresolved(lattice)
    warn_if_snr_cut(source, snr := snr_in_band(waves_on(lattice, BAND, g), years), years, g)
    return snr


def warn_if_snr_cut(source: Source, snr: ArrayLike, years: ArrayLike, g: Array | None) -> None:
    """Warn if the ratio would feel the power beyond a table's rows."""
    what = "the waves' signal-to-noise ratio in LISA"
    warn_if_cut(source, what, snr, lambda lattice: snr_in_band(waves_on(lattice, BAND, g), years), FAINT, _UNHEARD)


@stage
def snr_in_band(waves: Array, years: ArrayLike) -> Array:
    """The ratio, from h²Ω at the frequencies of `BAND`."""
    widths = BAND * math.log(BAND[1] / BAND[0])
    widths[[0, -1]] /= 2
    square = (waves / lisa_noise(BAND)) ** 2 @ widths * years * YEAR_SECONDS
    silent = square == 0  # where the root has no slope
    return nan_unless(jnp.asarray(years) > 0, jnp.where(silent, 0.0, jnp.sqrt(jnp.where(silent, 1.0, square))))
