"""The peaks of a spectrum: it is split at its deep minima, which the troughs of an oscillation are not."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..base.compiled import stage
from ..base.precision import Precision
from ..numerics.lattice import correlate, weights_of
from ..numerics.roots import last_true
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

    def quantile(self, share: ArrayLike) -> Array:
        """The ln k below which this share of the part's variance lies."""
        so_far = jnp.cumsum(jnp.abs(self.weights))
        return jnp.interp(share * so_far[-1], so_far, self.log_k + (self.log_k[1] - self.log_k[0]) / 2)


class Peaks(NamedTuple):
    """The parts of a spectrum along a leading axis, highest first; which exist; and whether there are more."""

    each: Peak
    present: Array
    more: Array

    @property
    def highest(self) -> Peak:
        """The first part."""
        return jax.tree.map(lambda x: x[0], self.each)


def find_peaks(samples: Samples, precision: Precision, coarse: bool = False) -> Peaks:
    """Split a spectrum. `coarse` takes a lattice half as fine, and every other sample."""
    size = -(-_SPAN * precision.k_per_efold // 64) * 64
    return _find_peaks(samples, lattice_spacing(precision, coarse), coarse, size, precision.peaks)


def lattice_spacing(precision: Precision, coarse: bool) -> float:
    """The step in ln k."""
    return (1 + coarse) / precision.k_per_efold


@partial(stage, static_argnums=(3, 4))
def _find_peaks(samples: Samples, spacing: Array, coarse: Array, size: int, most: int) -> Peaks:
    rows = jnp.minimum(jnp.arange(samples.log_k.size) * (1 + coarse), samples.log_k.size - 1)
    x, y = lax.stop_gradient((samples.log_k, samples.log_power))
    top = jnp.where(y > y.max() + math.log(_LOW / 10), x, -jnp.inf).max() + _HEADROOM
    top = jnp.minimum(top, x[jnp.argmax(y)] + _SPAN - 12)
    log_k = spacing * (jnp.round(top / spacing) + jnp.arange(1 - size, 1))  # whole steps: no jitter as a peak moves
    weights = weights_of(samples.log_k[rows], samples.log_power[rows], log_k[0], spacing, size)

    reach = size // 32
    kernel = jnp.exp(-((spacing * jnp.arange(-reach, reach + 1) / _SMOOTHING) ** 2) / 2)
    smooth = correlate(lax.stop_gradient(weights), kernel[None], -reach)[0]
    label = _labels(smooth)

    def take_highest(left: Array, _: None) -> tuple[Array, tuple[Peak, Array]]:
        summit = jnp.argmax(jnp.where(left, smooth, -1.0))
        own = label == label[summit]
        first, last = log_k[jnp.argmax(own)], log_k[last_true(own)]
        best = jnp.argmax(jnp.where((x >= first) & (x <= last), y, -jnp.inf))
        log_k_last = log_k[last_true(own & (smooth > smooth[summit] / 10))]
        peak = Peak(log_k, jnp.where(own, weights, 0.0), x[best], jnp.exp(samples.log_power[best]), log_k_last)
        return left & ~own, (peak, left[summit] & (smooth[summit] > _LOW * smooth.max()))

    left, (each, present) = lax.scan(take_highest, jnp.ones(size, bool), None, length=most)
    return Peaks(each, present, (left & (smooth > _LOW * smooth.max())).any())


def _labels(curve: Array) -> Array:
    """Number the parts of a curve between its deep minima."""

    def follow(state: tuple[Array, Array, Array], row: tuple[Array, Array]) -> tuple[tuple, Array]:
        (high, low, where), (index, value) = state, row
        split = (low < _DEEP * high) & (low < _DEEP * value) & (value > _LOW * curve.max())
        afresh = split | (value > high)
        lower = afresh | (value < low)
        state = jnp.where(afresh, value, high), jnp.where(lower, value, low), jnp.where(lower, index, where)
        return state, jnp.where(split & (high > _LOW * curve.max()), where, curve.size)

    index = jnp.arange(curve.size)
    _, minima = lax.scan(follow, (curve[0], curve[0], index[0]), (index, curve))
    return jnp.cumsum(jnp.zeros(curve.size, jnp.int32).at[minima].add(1, mode="drop"))
