"""The threshold of collapse from the shape of a peak (Musco et al., arXiv:2011.03014)."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..inflation.peaks import Peak
from ..numerics.interpolation import cubic_pieces, look_up, polynomial, quintic_rows
from ..numerics.roots import last_true, unit_root
from .moments import COSINE, SINE, TURN, YY

# The table of C_th, in ln of the compaction's curvature at r_m. Beyond its range C_th keeps its end values.
_LOWEST, _HIGHEST, _CELLS = -6.0, 6.0, 240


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
    log_curvature = np.log(g * (1 + g) * q)
    on_even_cells = np.interp(np.linspace(_LOWEST, _HIGHEST, _CELLS + 1), log_curvature, threshold)
    return np.stack(cubic_pieces(on_even_cells), axis=1)


def shape_of(peak: Peak, integrals: Array) -> Shape:
    """The radius at which the mean profile's compaction peaks, and the threshold for its curvature there.

    r_m is the first root of the `moments`' TURN, going outwards from just inside the peak's shortest modes. Without
    one, it is where the compaction's variance peaks.
    """
    fixed = lax.stop_gradient(integrals)
    turn = fixed[:, TURN]
    root = last_true((turn[1:] > 0) & (turn[:-1] <= 0) & (peak.log_k[:-1] < peak.log_k_last + 1))
    cell = jnp.where(root > 0, root, jnp.argmax(fixed[:, YY]))
    cell = jnp.clip(cell, 2, turn.size - 4)  # a quintic needs six rows around it
    quintics = quintic_rows(integrals, cell)
    t = unit_root(quintics[:, TURN])
    spacing = peak.log_k[1] - peak.log_k[0]

    cosine, sine = polynomial(quintics[:, COSINE : SINE + 1], t)
    curvature = jnp.maximum(-(1 + cosine / sine) / 2, 1e-9)  # G(1 + G) q
    threshold = look_up(_thresholds(), (jnp.log(curvature) - _LOWEST) * (_CELLS / (_HIGHEST - _LOWEST)))
    return Shape(log_radius=-peak.log_k[cell] - t * spacing, threshold=threshold)
