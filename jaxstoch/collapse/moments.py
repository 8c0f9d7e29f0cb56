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
from ..numerics.arrays import running_sum, split
from ..numerics.lattice import band_limited, correlate, sliding

Transfer = bool | Callable[[Any], Any]
_LOG_X = (-15, 7)  # outside this range every kernel is constant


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
    large = xp.maximum(x, 0.05)
    return xp.where(x < 0.05, 1 - x**2 / 10 + x**4 / 280, 3 * (xp.sin(large) - large * xp.cos(large)) / large**3)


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
        a, b = np.sinc(x / np.pi), x**2 * top_hat(x) / 3
        rows = np.array([a * a, a * b, b * b, (x * b) ** 2, x**2 * a - b, x**2 * np.cos(x), x**2 * a])
        return rows * transfer_function(transfer, x) ** 2

    taps = band_limited(exact, _LOG_X[0] * per_efold, _LOG_X[1] * per_efold, spacing)
    # Further out the dense samples alias too. Only ⟨Y²⟩ can keep a mean there, and only without T.
    far = spacing * np.arange(_LOG_X[0] * per_efold, _LOG_X[1] * per_efold) > 6
    x = np.linspace(300, 500, 4001)
    taps[:, far] = 0
    taps[2, far] = np.mean(transfer_function(transfer, x) ** 2) / 2
    return Kernels(sliding(taps), np.array([taps[XX, 0] * np.eye(7)[XX], taps[YY, -1] * np.eye(7)[YY]]))


def moments(weights: Array, taps: Kernels, per_efold: int) -> Array:
    """∫ dln k T² P times each kernel, with a row for each radius 1/k of a peak's lattice. Y is in units of 2Φ."""
    first, stop = (per_efold * end for end in _LOG_X)
    longer, shorter = split(running_sum(jnp.stack([weights, weights[::-1]])).T, 1)
    longer = lax.pad(longer, 0.0, [(1 - first, first - 1, 0), (0, 0, 0)])
    shorter = lax.pad(shorter[::-1], 0.0, [(-stop, stop, 0), (0, 0, 0)])
    return correlate(weights, taps.matrices, first) + longer * taps.limits[:1] + shorter * taps.limits[1:]
