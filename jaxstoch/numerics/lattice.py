"""Integrals ∫ du f(u) K(u + v) for all v at once, on an even lattice in u.

f becomes weights at the lattice's points, which keep its first four moments however narrow it is. K is cut off
in frequency, so that oscillations too fast for the lattice average out instead of aliasing.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .interpolation import horner, locate, parabola_rows, polynomial
from .quadrature import legendre

BLOCK = 64  # outputs to a row of the matrix product; a lattice holds a whole number of blocks
_BAND = 1.9  # K keeps frequencies up to this many radians in a spacing, safely below the lattice's limit of π
_WINDOW = 5.0  # spacings: the width of the filter's Gaussian window
_FILTER_REACH = 35  # spacings: seven such widths, beyond which the window is below 1e-10
_DENSE = 64  # samples of K in a spacing
# The coefficients of the four cubics that are 1 at one of the points −1, 0, 1 and 2, and 0 at the others.
_CARDINAL = np.linalg.inv(np.vander(np.arange(-1.0, 3.0), increasing=True))


def weights_of(x: Array, log_f: Array, first: ArrayLike, spacing: ArrayLike, size: int) -> Array:
    """The weights for which ∫ f(u) g(u) du = Σ weights[j] · g(first + j · spacing), for any smooth g.

    ln f is given at the ascending nodes x, and f is 0 outside them. The integral is cut into segments at both those
    nodes and the lattice's points. On each, g is the cubic through its four nearest points, which gives their weights.
    """
    nodes = (x - first) / spacing  # in units of the lattice's index, as all below
    low = jnp.clip(nodes[0], 1.0, size - 3.0)
    high = jnp.clip(nodes[-1], 1.0, size - 3.0)
    # Between the ends, the places where the integral is cut change nothing, so they have no derivatives.
    cuts = lax.sort(jnp.concatenate([lax.stop_gradient(nodes)[1:-1], np.arange(size, dtype=float)]))
    # Rows that repeat the last node tie with `high`, and must move with it wholly.
    edges = jnp.where(cuts <= low, low, jnp.where(cuts >= high, high, cuts))[:, None]
    start, length = edges[:-1], edges[1:] - edges[:-1]
    middle = lax.stop_gradient(start + length / 2)

    # The axes are now (segment, Gauss point).
    gauss_points, gauss_weights = legendre(2)
    u = start + gauss_points[None] * length
    cell = locate(nodes, middle, last=jnp.argmax(x))
    f = jnp.exp(polynomial(parabola_rows(nodes, log_f)[cell], u - nodes[cell]))
    point = middle.astype(jnp.int32)  # of the lattice, at or below the segment
    cardinals = horner(list(_CARDINAL[:, None, None]), (u - point)[..., None])
    shares = ((f * gauss_weights[None] * length)[..., None] * cardinals).sum(1)
    nearest_four = point + np.arange(-1, 3, dtype=np.int32)[None]
    return jnp.zeros(size).at[nearest_four].add(shares, mode="drop", wrap_negative_indices=False) * spacing


def band_limited(kernels: Callable[[np.ndarray], np.ndarray], first: int, stop: int, spacing: float) -> np.ndarray:
    """The rows of kernels(u) at u = spacing · (first … stop − 1), without what is too fast for that spacing.

    They are sampled densely, and passed through a windowed sinc filter.
    """
    dense_index = np.arange((first - _FILTER_REACH) * _DENSE, (stop - 1 + _FILTER_REACH) * _DENSE + 1)
    dense = kernels(spacing * dense_index / _DENSE)
    offset = np.arange(-_FILTER_REACH * _DENSE, _FILTER_REACH * _DENSE + 1) / _DENSE
    response = np.sinc(_BAND * offset / np.pi) * np.exp(-((offset / _WINDOW) ** 2) / 2)
    windows = np.lib.stride_tricks.sliding_window_view(dense, offset.size, axis=-1)[:, ::_DENSE]
    return np.einsum("kij,j->ki", windows, response / response.sum())


def sliding(taps: np.ndarray) -> np.ndarray:
    """Kernels, one to a row of `taps`, as the Toeplitz matrices of `correlate`: [j, i, k] is taps[k, j − i]."""
    length = taps.shape[1]
    rows = (math.ceil(length / BLOCK) + 1) * BLOCK
    padded = np.pad(taps, ((0, 0), (BLOCK, rows - length)))
    lag = np.subtract.outer(np.arange(rows), np.arange(BLOCK))
    return np.ascontiguousarray(padded[:, BLOCK + lag].transpose(1, 2, 0))


def correlate(weights: Array, matrices: Any, first: int) -> Array:
    """out[i, k] = Σ_j weights[j] · taps[k, j − i − first], as a matrix product: an FFT would lose small values.

    Each block of outputs is the window of weights that it depends on, times the `sliding` matrices of the taps.
    """
    size = weights.shape[0]
    window = matrices.shape[0]
    blocks = lax.pad(weights, 0.0, [(-first, window + first, 0)]).reshape(-1, BLOCK)
    blocks_of_window = np.add.outer(np.arange(size // BLOCK), np.arange(window // BLOCK)).astype(np.int32)
    windows = blocks[blocks_of_window].reshape(-1, window)
    return (windows @ matrices.reshape(window, -1)).reshape(size, -1)
