"""Integrals ∫ du f(u) K(u + v) for all v at once, on an even lattice in u.

f becomes weights at the lattice's points, which keep its first four moments however narrow it is. K is cut off
in frequency, so that oscillations too fast for the lattice average out instead of aliasing.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .arrays import columns, take, within
from .interpolation import horner, locate, parabola_rows, polynomial
from .quadrature import legendre

_BLOCK = 64  # outputs to a row of the matrix product
_BAND = 1.9  # K keeps frequencies up to this many radians in a spacing
_WINDOW = 5.0  # spacings: the width of the filter's Gaussian window
_DENSE = 64  # samples of K in a spacing
# The cubics that are 1 at one of four points.
_CARDINAL = np.linalg.inv(np.vander(np.arange(-1.0, 3.0), increasing=True))


def weights_of(x: Array, log_f: Array, first: ArrayLike, spacing: ArrayLike, size: int) -> Array:
    """∫ f(u) g(u) du = Σ weights · g(first + j · spacing) for smooth g. f is 0 outside its ascending nodes x."""
    at, last = (x - first) / spacing, lax.argmax(x, 0, jnp.int32)
    low, high = columns(within(at[:: x.size - 1], 1.0, size - 3.0))
    # Between the ends, the places where the integral is cut change nothing, so they have no derivatives.
    cuts = lax.sort(jnp.concatenate([lax.stop_gradient(at)[1:-1], np.arange(size, dtype=float)]))
    edges = within(cuts, low, high)
    start, length = edges[:-1, None], (edges[1:] - edges[:-1])[:, None]
    middle, (nodes, weights) = lax.stop_gradient(start + length / 2), legendre(2)
    cell, index, u = locate(at, middle, last), middle.astype(jnp.int32), start + nodes[None] * length
    f = jnp.exp(polynomial(take(parabola_rows(at, log_f), cell), u - take(at, cell))) * (weights[None] * length)
    shares = (f[..., None] * horner(list(_CARDINAL[:, None, None]), (u - index)[..., None])).sum(1)
    targets = index + np.arange(-1, 3, dtype=np.int32)[None]
    return jnp.zeros(size).at[targets].add(shares, mode="drop", wrap_negative_indices=False) * spacing


def band_limited(kernels: Callable[[np.ndarray], np.ndarray], first: int, stop: int, spacing: float) -> np.ndarray:
    """The rows of kernels(u) at u = spacing · (first … stop − 1), without what is too fast for that spacing."""
    reach = int(7 * _WINDOW)
    dense = kernels(spacing * np.arange((first - reach) * _DENSE, (stop - 1 + reach) * _DENSE + 1) / _DENSE)
    offset = np.arange(-reach * _DENSE, reach * _DENSE + 1) / _DENSE
    response = np.sinc(_BAND * offset / np.pi) * np.exp(-((offset / _WINDOW) ** 2) / 2)
    windows = np.lib.stride_tricks.sliding_window_view(dense, offset.size, axis=-1)[:, ::_DENSE]
    return np.einsum("kij,j->ki", windows, response / response.sum())


def sliding(taps: np.ndarray) -> np.ndarray:
    """The rows of taps as the matrices of `correlate`, in which they slide by one from column to column."""
    length = taps.shape[1]
    reach = (-(-length // _BLOCK) + 1) * _BLOCK
    padded = np.pad(taps, ((0, 0), (_BLOCK, reach - length)))
    return np.ascontiguousarray(
        padded[:, _BLOCK + np.subtract.outer(np.arange(reach), np.arange(_BLOCK))].transpose(1, 2, 0)
    )


def correlate(weights: Array, matrices: Any, first: int) -> Array:
    """out[i, k] = Σ_j weights[j] · taps[k, j − i − first], as a matrix product: an FFT would lose small values."""
    size, reach = weights.shape[0], matrices.shape[0]
    blocks = lax.pad(weights, 0.0, [(-first, reach + first, 0)]).reshape(-1, _BLOCK)
    windows = take(blocks, np.add.outer(np.arange(size // _BLOCK), np.arange(reach // _BLOCK)).astype(np.int32))
    return (windows.reshape(-1, reach) @ matrices.reshape(reach, -1)).reshape(size, -1)
