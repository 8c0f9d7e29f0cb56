"""Integrals ∫ du f(u) K(u + v) for all v at once, on an even lattice in u.

f becomes weights at the lattice's points, which keep its first four moments however narrow it is. K is cut off
in frequency, so that oscillations too fast for the lattice average out instead of aliasing.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .interpolation import limited_parabola, locate
from .quadrature import legendre

_BLOCK = 64  # outputs to a row of the matrix product
_BAND = 1.9  # K keeps frequencies up to this many radians in a spacing
_WINDOW = 5.0  # spacings: the width of the filter's Gaussian window
_DENSE = 64  # samples of K in a spacing


def weights_of(x: Array, log_f: Array, first: Array, spacing: ArrayLike, size: int) -> Array:
    """∫ f(u) g(u) du = Σ weights · g(first + j · spacing) for smooth g. f is 0 outside its ascending nodes x."""
    points = first + spacing * jnp.arange(size)
    edges = jnp.sort(jnp.clip(jnp.append(x, points), jnp.maximum(x[0], points[1]), jnp.minimum(x[-1], points[-3])))
    middle, length = (edges[1:] + edges[:-1]) / 2, jnp.diff(edges)
    cell = locate(x, lax.stop_gradient(middle), jnp.argmax(x))
    index = jnp.clip(jnp.floor((middle - first) / spacing).astype(jnp.int32), 1, size - 3)
    shares = 0.0
    for node, weight in zip(*legendre(2), strict=True):
        u = edges[:-1] + node * length
        t = (u - points[index]) / spacing
        cardinal = [
            -t * (t - 1) * (t - 2) / 6,
            (t * t - 1) * (t - 2) / 2,
            -(t + 1) * t * (t - 2) / 2,
            (t * t - 1) * t / 6,
        ]
        shares += (weight * length * jnp.exp(limited_parabola(x, log_f, cell, u)))[:, None] * jnp.stack(cardinal, 1)
    rows = jnp.zeros((size, 4)).at[index].add(shares, indices_are_sorted=True, mode="promise_in_bounds")
    return sum((jnp.roll(rows[:, column], column - 1) for column in (0, 2, 3)), rows[:, 1])


def band_limited(kernels: Callable[[np.ndarray], np.ndarray], first: int, stop: int, spacing: float) -> np.ndarray:
    """The rows of kernels(u) at u = spacing · (first … stop − 1), without what is too fast for that spacing."""
    reach = int(7 * _WINDOW)
    dense = kernels(spacing * np.arange((first - reach) * _DENSE, (stop - 1 + reach) * _DENSE + 1) / _DENSE)
    offset = np.arange(-reach * _DENSE, reach * _DENSE + 1) / _DENSE
    response = np.sinc(_BAND * offset / np.pi) * np.exp(-((offset / _WINDOW) ** 2) / 2)
    windows = np.lib.stride_tricks.sliding_window_view(dense, offset.size, axis=-1)[:, ::_DENSE]
    return np.einsum("kij,j->ki", windows, response / response.sum())


def correlate(weights: Array, taps: Array, first: int) -> Array:
    """out[k, i] = Σ_j weights[j] · taps[k, j − i − first], as a matrix product: an FFT would lose small values."""
    size, (kernels, length) = weights.shape[0], taps.shape
    blocks = -(-length // _BLOCK) + 1
    padded = jnp.pad(weights, (-first, blocks * _BLOCK + first)).reshape(-1, _BLOCK)
    windows = jnp.concatenate([padded[j : j + size // _BLOCK] for j in range(blocks)], 1)
    # Rows one longer than they are read slide the taps by one in each.
    rows = jnp.tile(jnp.pad(taps, ((0, 0), (0, blocks * _BLOCK + 1 - length))), _BLOCK)[:, : _BLOCK * blocks * _BLOCK]
    product = windows @ rows.reshape(kernels * _BLOCK, -1).T
    return product.reshape(-1, kernels, _BLOCK).transpose(1, 0, 2).reshape(kernels, size)
