"""The peaks of a spectrum: it is split at its deep minima, which the troughs of an oscillation are not."""

import math
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..boundary.stages import stage
from ..numerics.arrays import columns, first_true, last_true, running_sum, take
from ..numerics.interpolation import linear
from ..numerics.lattice import correlate, sliding, weights_of
from ..numerics.precision import Precision
from .sources import Samples

_SPAN = 80  # e-folds of k that the lattice holds
_HEADROOM = 18.0  # of them above the shortest mode with much power: the mass function needs radii that small
_SMOOTHING = 0.5  # e-folds over which oscillations are averaged before looking for minima
_DEEP = 0.1  # a minimum is deep below this share of the lower of the peaks beside it
_LOW = 0.02  # a peak below this share of the highest makes no black holes beside it


class Peak(NamedTuple):
    """One part of a spectrum, as weights on a lattice: ∫ dln k P g = Σ weights · g(log_k).

    Attributes:
        log_k: ln(k Mpc) of the lattice.
        weights: The part's.
        log_k_peak: Where its highest sample lies.
        height: That sample's P_R.
        log_k_last: Its shortest mode with a tenth of the power, once oscillations are averaged.
    """

    log_k: Array
    weights: Array
    log_k_peak: Array
    height: Array
    log_k_last: Array

    def quantile(self, share: Any) -> Array:
        """The ln k below which this share of the part's variance lies."""
        so_far = running_sum(jnp.abs(self.weights))
        return linear(share * so_far[so_far.size - 1], so_far, self.log_k) + (self.log_k[1] - self.log_k[0]) / 2


class Peaks(NamedTuple):
    """The parts of a spectrum along a leading axis, highest first; which exist; and whether there are more.

    A part that does not exist is a copy of the first. `weights` are those of the whole spectrum.
    """

    each: Peak
    present: Array
    more: Array
    weights: Array

    @property
    @stage
    def highest(self) -> Peak:
        """The first part."""
        return jax.tree.map(lambda x: x[0], self.each)


def find_peaks(samples: Samples, precision: Precision, coarse: bool = False) -> Peaks:
    """Split a spectrum. `coarse`, outside a trace, takes a lattice half as fine and every other sample."""
    size = -(-_SPAN * precision.k_per_efold // 64) * 64
    spacing = lattice_spacing(precision, coarse)
    if coarse:
        rows = np.minimum(2 * np.arange(samples.log_k.size), samples.log_k.size - 1)
        samples = jax.tree.map(lambda x: np.asarray(x)[rows] if x.ndim else x, samples)
    return _find_peaks(samples, np.float64(spacing), _smoothing(spacing, size // 32), size, precision.peaks)


@cache
def _smoothing(spacing: float, reach: int) -> np.ndarray:
    return sliding(np.exp(-((spacing * np.arange(-reach, reach + 1) / _SMOOTHING) ** 2) / 2)[None])


def lattice_spacing(precision: Precision, coarse: bool) -> float:
    """The step in ln k."""
    return (1 + coarse) / precision.k_per_efold


@partial(stage, static_argnums=(3, 4))
def _find_peaks(samples: Samples, spacing: Array, smoothing: Array, size: int, most: int) -> Peaks:
    x, y = lax.stop_gradient((samples.log_k, samples.log_power))
    highest = lax.argmax(y, 0, jnp.int32)
    shortest = take(x, last_true(y > take(y, highest) + math.log(_LOW / 10)))
    top = jnp.minimum(shortest + _HEADROOM, take(x, highest) + (_SPAN - 12))
    log_k = spacing * (jnp.round(top / spacing) + np.arange(1.0 - size, 1))  # whole steps: no jitter as a peak moves
    weights = weights_of(samples.log_k, samples.log_power, log_k[0], spacing, size)

    smooth = correlate(lax.stop_gradient(weights), smoothing, -(size // 32))[:, 0]
    low = _LOW * smooth.max()
    label = _labels(smooth, low)

    def take_highest(left: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        summit = lax.argmax(jnp.where(left, smooth, -1.0), 0, jnp.int32)
        return left & (label != take(label, summit)), (summit, take(left & (smooth > low), summit))

    summits, found = lax.scan(take_highest, np.ones(size, bool), None, length=most + 1)[1]
    present = found[:most] | (np.arange(most) == 0)
    summits = jnp.where(present, summits[:most], summits[:1])
    own = label[None] == take(label, summits)[:, None]
    strong = own & (smooth[None] > take(smooth, summits)[:, None] / 10)
    first, last, log_k_last = columns(take(log_k, jnp.stack([first_true(own), last_true(own), last_true(strong)])), 0)
    best = lax.argmax(
        jnp.where((x[None] >= first[:, None]) & (x[None] <= last[:, None]), y[None], -jnp.inf), 1, jnp.int32
    )
    height = jnp.exp(take(samples.log_power, best))
    each = Peak(jnp.broadcast_to(log_k, own.shape), own * weights[None], take(x, best), height, log_k_last)
    return Peaks(each, present, found[most], weights)


def _labels(curve: Array, least: Array) -> Array:
    """Number the parts of a curve between its deep minima. A part must rise above `least`."""

    def follow(state: tuple, row: tuple[Array, Array]) -> tuple[tuple, Array]:
        (high, low, where), (index, value) = state, row
        split = (low < _DEEP * high) & (low < _DEEP * value) & (value > least)
        afresh = split | (value > high)
        lower = afresh | (value < low)
        state = lax.select(afresh, value, high), lax.select(lower, value, low), lax.select(lower, index, where)
        return state, lax.select(split & (high > least), where, np.int32(curve.size))

    _, minima = lax.scan(follow, (curve[0], curve[0], np.int32(0)), (lax.iota(jnp.int32, curve.size), curve))
    return running_sum(jnp.zeros(curve.size).at[minima].add(1.0, mode="drop", wrap_negative_indices=False))
