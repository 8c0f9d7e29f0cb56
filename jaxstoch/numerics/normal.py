"""The standard normal's tails, in forms that neither underflow nor cancel, and that vectorise."""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .interpolation import horner

LOG_ROOT_2PI = math.log(2 * math.pi) / 2
_KNEE = 4.0  # the series run in t = 1/(1 + z/knee), which takes z ≥ 0 to (0, 1]
_SERIES_BELOW = 1e-3  # below this z, (1 − excess)/z loses digits, and Mills' ratio takes its Taylor series
_LEAST_MASS = 1e-100  # of an empty interval, so that it can be divided by
_NEWTON_STEPS = 7  # bring the quantile from its first guess to rounding


@cache
def _excess_series() -> np.ndarray:
    """The coefficients of (1 − zR(z))/t² in powers of 2t − 1, good to 1e-10. R is Mills' ratio."""

    def exact(x: Any) -> Any:
        t = (x + 1) / 2
        z = _KNEE * (1 / t - 1)
        nodes, weights = np.polynomial.laguerre.laggauss(100)
        y = nodes[:, None] / (z + 2)  # 1 − zR = ∫ y exp(−zy − y²/2) dy
        return weights @ (y * np.exp(2 * y - y**2 / 2)) / (z + 2) / t**2

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(exact, 18))


@jax.custom_jvp
def mills(z: Array) -> tuple[Array, Array]:
    """Mills' ratio R = ∫ φ(t) dt/φ(z), and the excess ∫ (t − z) φ(t) dt/φ(z) = 1 − zR, both from z ≥ 0 to ∞."""
    t = _KNEE / (_KNEE + z)
    excess = t * t * horner(_excess_series().tolist(), 2 * t - 1)
    near_zero = horner([math.sqrt(math.pi / 2), -1.0, math.sqrt(math.pi / 8)], z)
    return jnp.where(z < _SERIES_BELOW, near_zero, (1 - excess) / z), excess


@mills.defjvp
def _mills_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (z,), (dz,) = primals, tangents
    ratio, excess = mills(z)
    return (ratio, excess), (-excess * dz, (z * excess - ratio) * dz)


def nearest(x: Any, low: Array, high: Array) -> Array:
    """The point from `low` to `high` that is nearest to x. `jnp.clip` also looks for ties, in many more kernels."""
    return jnp.where(x > high, high, jnp.where(x < low, low, x))


def truncated(ends: Array) -> tuple[Array, Array, Array]:
    """A standard normal between two ends a < b, which lie along the first axis: (gap, mass, shift).

    `gap` is the interval's point nearest to 0, its probability is φ(gap) · mass, and its mean is gap + shift. Both come
    from the difference of the tails beyond the two ends, each taken away from 0, in units of φ(gap).
    """
    a, b = ends[:1], ends[1:]
    gap = nearest(0.0, a, b)
    # The tail beyond a counts positively, and that beyond b negatively.
    sign = np.expand_dims([1.0, -1.0], tuple(range(1, ends.ndim)))
    away_from_zero = jnp.where(sign * ends < 0, -sign, sign)
    ratio, excess = mills(away_from_zero * ends)
    from_gap = ends - gap
    density = sign * jnp.exp(-0.5 * from_gap * (gap + ends))  # ±φ(end)/φ(gap)
    masses = density * away_from_zero * ratio
    moments = density * (excess + away_from_zero * from_gap * ratio)
    whole_line = jnp.where((a < 0) & (b > 0), math.sqrt(2 * math.pi), 0.0)  # from which both tails are then taken
    mass = masses[:1] + masses[1:] + whole_line
    mass = jnp.where(mass < _LEAST_MASS, _LEAST_MASS, mass)
    shift = nearest((moments[:1] + moments[1:]) / mass, a - gap, b - gap)
    return gap[0], mass[0], shift[0]


@jax.custom_jvp
def quantile(log_tail: Array) -> tuple[Array, Array]:
    """The z ≥ 0 with ln P(ξ > z) = log_tail ≤ ln ½, by Newton's method; and Mills' ratio there."""

    def newton(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        z, _ratio = state
        ratio, _excess = mills(z)
        miss = jnp.log(ratio) - z**2 / 2 - LOG_ROOT_2PI - log_tail
        return jnp.maximum(z + ratio * miss, 0.0), ratio

    return lax.fori_loop(0, _NEWTON_STEPS, newton, (jnp.sqrt(-2 * log_tail), jnp.ones_like(log_tail)))


@quantile.defjvp
def _quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (log_tail,), (d_log_tail,) = primals, tangents
    z, ratio = quantile(log_tail)
    dz = -ratio * d_log_tail
    return (z, ratio), (dz, (z * ratio - 1) * dz)
