"""Integrals of a peak over k, for every radius r: the variances that collapse needs, and the peak's shape.

With x = kr, X is the Gaussian curvature's mean on the sphere, and Y = −2Φ r X′ (arXiv:2211.01728).
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.errors import JaxstochError
from ..numerics.lattice import band_limited, correlate, sliding
from ..numerics.running import running_sum

Transfer = bool | Callable[[Any], Any]
_LOG_X = (-15, 7)  # outside this range every kernel is constant
_SERIES_BELOW = 0.05  # below this x, sin x − x cos x loses its digits
_ALIASED = 6  # beyond this ln x, even the dense samples of `band_limited` miss the kernels' oscillations

# The columns of `moments`: ⟨X²⟩, ⟨XY⟩, ⟨Y²⟩ and r²⟨(∇Y)²⟩; one that vanishes where the mean profile's compaction peaks;
# and those of the kernels x² cos x and x sin x, which give its curvature there.
XX, XY, YY, GRADIENT, TURN, COSINE, SINE = range(7)


class Kernels(NamedTuple):
    """The kernels as the matrices of `correlate`; and the constants that ⟨X²⟩ and ⟨Y²⟩ keep at small and at large x."""

    matrices: np.ndarray
    limits: np.ndarray


def top_hat(x: Any) -> Any:
    """W(x) = 3 (sin x − x cos x)/x³. A NumPy array stays one."""
    xp = np if isinstance(x, np.ndarray) else jnp
    series = 1 - x**2 / 10 + x**4 / 280
    large = xp.maximum(x, _SERIES_BELOW)
    return xp.where(x < _SERIES_BELOW, series, 3 * (xp.sin(large) - large * xp.cos(large)) / large**3)


def transfer_function(transfer: Transfer, x: np.ndarray) -> np.ndarray:
    """T(x): that of radiation for True, 1 for False, or the user's own."""
    if not callable(transfer):
        return top_hat(x / math.sqrt(3)) if transfer else np.ones_like(x)
    with jax.ensure_compile_time_eval():
        values = np.asarray(transfer(x), float)
    if values.shape != x.shape or not np.isfinite(values).all():
        raise JaxstochError("transfer must take an array of x = kr > 0 to an array of finite values of T.")
    return values


@lru_cache(maxsize=16)
def kernels(transfer: Transfer, per_efold: int, spacing: float) -> Kernels:
    """The kernels of `moments` on a lattice of this spacing."""

    def exact(log_x: np.ndarray) -> np.ndarray:
        x = np.exp(np.minimum(log_x, _LOG_X[1] + 2))
        of_x = np.sinc(x / np.pi)  # the windows that give X and Y/2Φ
        of_y = x**2 * top_hat(x) / 3
        rows = np.zeros((7, x.size))
        rows[XX] = of_x * of_x
        rows[XY] = of_x * of_y
        rows[YY] = of_y * of_y
        rows[GRADIENT] = (x * of_y) ** 2
        rows[TURN] = x**2 * of_x - of_y
        rows[COSINE] = x**2 * np.cos(x)
        rows[SINE] = x**2 * of_x
        return rows * transfer_function(transfer, x) ** 2

    first, stop = (per_efold * end for end in _LOG_X)
    taps = band_limited(exact, first, stop, spacing)
    # Far out only ⟨Y²⟩ can keep a mean, that of T² cos²x, and only without T.
    far = spacing * np.arange(first, stop) > _ALIASED
    taps[:, far] = 0
    taps[YY, far] = np.mean(transfer_function(transfer, np.linspace(300, 500, 4001)) ** 2) / 2
    limits = np.zeros((2, 7))
    limits[0, XX] = taps[XX, 0]
    limits[1, YY] = taps[YY, -1]
    return Kernels(sliding(taps), limits)


def moments(weights: Array, taps: Kernels, per_efold: int) -> Array:
    """∫ dln k T² P times each kernel, with a row for each radius 1/k of a peak's lattice. Y is in units of 2Φ."""
    first, stop = (per_efold * end for end in _LOG_X)
    # The power beyond the taps' reach meets the kernels' limits. Each sum starts from its far end, to keep its digits.
    up_to, from_end = running_sum(jnp.stack([weights, weights[::-1]]))
    longer = lax.pad(up_to, 0.0, [(1 - first, first - 1, 0)])
    shorter = lax.pad(from_end[::-1], 0.0, [(-stop, stop, 0)])
    within_reach = correlate(weights, taps.matrices, first)
    return within_reach + longer[:, None] * taps.limits[0] + shorter[:, None] * taps.limits[1]
