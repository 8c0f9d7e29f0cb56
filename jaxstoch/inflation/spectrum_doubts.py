"""The doubts that a spectrum raises by itself."""

import math

import jax.numpy as jnp
from jax import Array, lax

from ..base.compiled import stage
from ..base.constants import K_EQUALITY, K_PIVOT
from ..base.doubts import Doubt, flags
from .background import LOG_EPS1, Background, exit_time

_RISE = 3.0  # over the longest mode's P_R, for a model to have a peak
_PERTURBATIVE = 0.2


@stage
def spectrum_doubts(log_k: Array, log_power: Array, bg: Background | None) -> Array:
    """Whether the highest peak is there at all, whole, perturbative and early enough. k is in 1/Mpc."""
    x, y = lax.stop_gradient((log_k, log_power))
    best, ends = jnp.argmax(y), jnp.array([0, -1])
    # An end cuts the peak off if it is still high, or near enough for the missing power to count.
    share, distance = jnp.exp(y[ends] - y[best]), jnp.abs(x[ends] - x[best])
    cut = (share > 0.5) | (share * jnp.exp(-3 * jnp.maximum(distance - 1.5, 0)) > 0.01)
    no_peak = jnp.asarray(False)
    if bg is not None:
        # A feature before the longest mode shows as a fall of ε₁ by then, or as a steep fall of P_R after it.
        n, log_eps1 = bg.curve.x, bg.curve.y[:, LOG_EPS1]
        early = n < exit_time(bg, x[0] - math.log(K_PIVOT))
        fall = jnp.where(early, lax.cummax(log_eps1) - log_eps1, 0.0).max()
        before = (fall > 2) | (y[0] - jnp.interp(x[0] + 1, x, y) > 0.3)
        no_peak = (y[best] - y[0] < math.log(_RISE)) & ~before
    return flags(
        (y[best] > math.log(_PERTURBATIVE), Doubt.NOT_PERTURBATIVE),
        (no_peak, Doubt.NO_PEAK),
        (cut.any() & ~no_peak, Doubt.PEAK_OUTSIDE),
        ((x[best] < math.log(K_EQUALITY)) & ~no_peak, Doubt.AFTER_EQUALITY),
    )
