"""Whether the k of a user's spectrum can be in 1/Mpc."""

import numpy as np
from numpy.typing import ArrayLike

from ..base.constants import HERTZ_MPC, PER_SECOND_MPC, PLANCK_WAVENUMBER
from ..boundary.reporting import warn

SMALLEST_K = 1e-6  # 1/Mpc: a hundredth of today's aH
LARGEST_K = 1e29  # 1/Mpc: above aH at the end of any inflation that the limit on r allows, even before kination
_MEASURED_UP_TO = 10.0  # 1/Mpc: the CMB and the Lyman-α forest reach about 3/Mpc
_EXCLUDED_THERE = 1e-6  # a P_R 500 times what they see
FACTORS = (
    f"Multiply k by {1 / HERTZ_MPC:.4g} if it is in Hz, by {1 / PER_SECOND_MPC:.4g} if in 1/s, by "
    f"{PLANCK_WAVENUMBER:.4g} if in reduced Planck units with a = 1 today, or by its reference scale."
)


def out_of_range(k: np.ndarray) -> str:
    """Why no such k can be a mode of inflation in 1/Mpc; empty if they can."""
    if k.max() < SMALLEST_K:
        return f"its largest k is {k.max():.3g}, far outside the observable universe"
    if k.min() > LARGEST_K:
        return f"its smallest k is {k.min():.3g}, beyond the end of any inflation"
    return ""


def misplaced_peak(k: np.ndarray, power: np.ndarray) -> str:
    """Why the peak can hardly lie where it does, if k is in 1/Mpc; empty if it can."""
    high = k[power >= power.max() / 2]
    centre = np.sqrt(high.min()) * np.sqrt(high.max())
    if power.max() > _EXCLUDED_THERE and centre < _MEASURED_UP_TO:
        return f"P_R reaches {power.max():.2g} around k = {centre:.3g}, on scales where it is measured to be 2e-9"
    if high.min() > LARGEST_K:
        return f"its peak is at k = {centre:.3g}, beyond the end of any inflation"
    return ""


def warn_of_unit(k: ArrayLike, power: ArrayLike) -> None:
    """Warn if a valid pair of arrays does not look as if k were in 1/Mpc."""
    k, power = np.asarray(k, float), np.asarray(power, float)
    reason = out_of_range(k) or misplaced_peak(k, power)
    if reason:
        warn(f"This spectrum is taken with k in 1/Mpc, but that may not be its unit: {reason}. {FACTORS}")
