"""The threshold of collapse from the shape of a peak (Musco et al., arXiv:2011.03014)."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..inflation.peaks import Peak
from ..numerics.arrays import at_least, clip, columns, last_true, take
from ..numerics.interpolation import cubic_pieces, look_up, polynomial, quintic_rows
from ..numerics.roots import unit_root
from .moments import COSINE, SINE, TURN, YY

_LOG_BEND, _CELLS = (-6.0, 6.0), 240


class Shape(NamedTuple):
    """ln r_m in Mpc, where the mean profile's compaction peaks, and C_th in pure radiation."""

    log_radius: Array
    threshold: Array


@cache
def _thresholds() -> np.ndarray:
    """The cubic pieces of C_th(q), on even cells of ln[G(1 + G) q], with G = √(1 − 3C_th/2)."""
    q = np.geomspace(1e-3, 1e7, 8001)
    # C_th = (4/15) e^(−1/q) q^(1 − 5/2q) / γ(5/2q, 1/q), with γ's series, in which the large factors cancel.
    series = np.cumprod(1 / (2.5 + q * np.arange(1, 80)[:, None]), axis=0).sum(0)
    threshold = 2 / 3 / (1 + series)
    g = np.sqrt(series / (1 + series))
    return np.stack(cubic_pieces(np.interp(np.linspace(*_LOG_BEND, _CELLS + 1), np.log(g * (1 + g) * q), threshold)), 1)


def shape_of(peak: Peak, integrals: Array) -> Shape:
    """r_m is the first root of the `moments`' TURN, going outwards from just inside the peak's shortest modes."""
    turn, yy = (lax.stop_gradient(integrals)[:, column] for column in (TURN, YY))
    root = last_true((turn[1:] > 0) & (turn[:-1] <= 0) & (peak.log_k[:-1] < peak.log_k_last + 1))
    cell = clip(lax.select(root > 0, root, lax.argmax(yy, 0, jnp.int32)), 2, turn.size - 4)
    rows = quintic_rows(integrals, cell)
    t = unit_root(rows[:, TURN])
    cosine, sine = columns(polynomial(rows[:, COSINE : SINE + 1], t))
    log_bend, (low, high) = jnp.log(at_least(-(1 + cosine / sine) / 2, 1e-9)), _LOG_BEND
    threshold = look_up(_thresholds(), (log_bend - low) * (_CELLS / (high - low)))
    return Shape(-take(peak.log_k, cell) - t * (peak.log_k[1] - peak.log_k[0]), threshold)
