"""The validity checks that need only the power spectrum."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.constants import K_EQUALITY, K_PIVOT
from ..base.doubts import Doubt, flags
from ..boundary.stages import stage
from ..numerics.arrays import any_true, running_max, take
from ..numerics.interpolation import linear
from .background import LOG_EPS1, Background, ends_inflation, exit_cell

RISE = 3.0  # over the longest mode's P_R, for a model to have a peak
_PERTURBATIVE = 0.2


@stage
def spectrum_doubts(log_k: Array, log_power: Array, bg: Background | None) -> Array:
    """Whether the highest peak is there at all, whole, perturbative and early enough. k is in 1/Mpc."""
    x, y = lax.stop_gradient((log_k, log_power))
    best, stride = lax.argmax(y, 0, jnp.int32), y.size - 1
    top_x, top_y = take(x, best), take(y, best)
    # An end cuts the peak off if it is still high, or near enough for the missing power to count.
    log_share, distance = y[::stride] - top_y, jnp.abs(x[::stride] - top_x)
    cut = (log_share > math.log(0.5)) | (log_share - 3 * jnp.maximum(distance - 1.5, 0.0) > math.log(0.01))
    no_peak: Any = np.False_
    if bg is not None:
        bg = lax.stop_gradient(bg)
        # No mode follows the last one of inflation, so only a peak that is still high there is cut.
        cut = jnp.where(ends_inflation(bg) & np.array([False, True]), log_share > math.log(0.5), cut)
        # A feature before the longest mode shows as a fall of ε₁ by then, or as a steep fall of P_R after it.
        log_eps1, leaves = bg.curve.y[:, LOG_EPS1], exit_cell(bg, x[0] - math.log(K_PIVOT))
        fallen = any_true((lax.iota(jnp.int32, log_eps1.size) <= leaves) & (running_max(log_eps1) - log_eps1 > 2))
        no_peak = (top_y - y[0] < math.log(RISE)) & ~(fallen | (y[0] - linear(x[0] + 1, x, y) > 0.3))
    return flags(
        (top_y > math.log(_PERTURBATIVE), Doubt.NOT_PERTURBATIVE),
        (no_peak, Doubt.NO_PEAK),
        (cut.any() & ~no_peak, Doubt.PEAK_OUTSIDE),
        ((top_x < math.log(K_EQUALITY)) & ~no_peak, Doubt.AFTER_EQUALITY),
    )
