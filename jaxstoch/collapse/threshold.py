"""The threshold of collapse from the shape of a peak (Musco et al., arXiv:2011.03014)."""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..inflation.peaks import Peak
from ..numerics.interpolation import cubic_table, lagrange
from ..numerics.roots import last_true
from .moments import Moments

_LOG_BEND = (-6.0, 6.0)


class Shape(NamedTuple):
    """ln r_m in Mpc, where the mean profile's compaction peaks, and C_th in pure radiation."""

    log_radius: Array
    threshold: Array


@cache
def _thresholds() -> np.ndarray:
    """C_th(q) at even steps of ln[G(1 + G) q], with G = √(1 − 3C_th/2)."""
    q = np.geomspace(1e-3, 1e7, 8001)
    # C_th = (4/15) e^(−1/q) q^(1 − 5/2q) / γ(5/2q, 1/q), with γ's series, in which the large factors cancel.
    series = np.cumprod(1 / (2.5 + q * np.arange(1, 80)[:, None]), axis=0).sum(0)
    threshold = 2 / 3 / (1 + series)
    g = np.sqrt(series / (1 + series))
    return np.interp(np.linspace(*_LOG_BEND, 241), np.log(g * (1 + g) * q), threshold)


def shape_of(peak: Peak, integrals: Moments) -> Shape:
    """r_m is the first root of `turn`, going outwards from just inside the peak's shortest modes."""
    turn = lax.stop_gradient(integrals.turn)
    roots = (turn[1:] > 0) & (turn[:-1] <= 0) & (peak.log_k[:-1] < peak.log_k_last + 1)
    cell = jnp.where(roots.any(), last_true(roots), jnp.argmax(integrals.yy[:-1]))
    at = cell + 0.5
    for _ in range(4):
        value, slope = jax.jvp(partial(lagrange, integrals.turn), (at,), (jnp.ones(()),))
        at = jnp.clip(at - value / jnp.where(slope > 0, slope, jnp.inf), cell - 0.1, cell + 1.1)
    bend = -(1 + lagrange(integrals.cosine, at) / lagrange(integrals.sine, at)) / 2
    threshold = cubic_table(*_LOG_BEND, _thresholds())(jnp.log(jnp.maximum(bend, 1e-9)))
    return Shape(-peak.log_k[0] - at * (peak.log_k[1] - peak.log_k[0]), threshold)
