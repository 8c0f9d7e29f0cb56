"""The standard normal's tails, in forms that neither underflow nor cancel, and that vectorise."""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import at_least, split, within
from .interpolation import horner

LOG_ROOT_2PI = math.log(2 * math.pi) / 2
_KNEE = 4.0  # the series run in t = 1/(1 + z/knee), which takes z ≥ 0 to (0, 1]


@cache
def _excess() -> np.ndarray:
    """(1 − zR(z))/t² as a polynomial in 2t − 1, good to 1e-10. R is Mills' ratio."""

    def exact(x: Any) -> Any:
        t = (x + 1) / 2
        z = _KNEE * (1 / t - 1)
        nodes, weights = np.polynomial.laguerre.laggauss(100)
        y = nodes[:, None] / (z + 2)  # 1 − zR = ∫ y exp(−zy − y²/2) dy
        return weights @ (y * np.exp(2 * y - y**2 / 2)) / (z + 2) / t**2

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(exact, 18))


@jax.custom_jvp
def mills(z: Array) -> tuple[Array, Array]:
    """∫ φ(t) dt and ∫ (t − z) φ(t) dt from z ≥ 0 to ∞, both over φ(z)."""
    t = _KNEE / (_KNEE + z)
    excess = t * t * horner(_excess().tolist(), 2 * t - 1)
    near = horner([math.sqrt(math.pi / 2), -1.0, math.sqrt(math.pi / 8)], z)
    return lax.select(z < 1e-3, near, (1 - excess) / z), excess


@mills.defjvp
def _mills_slopes(z: tuple[Array], dz: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    ratio, excess = mills(*z)
    return (ratio, excess), (-excess * dz[0], (z[0] * excess - ratio) * dz[0])


def truncated(ends: Array) -> tuple[Array, Array, Array]:
    """A standard normal between two ends a < b, which lie along the first axis: (gap, mass, shift).

    `gap` is the interval's point nearest to 0, its probability is φ(gap) · mass, and its mean is gap + shift.
    """
    a, b = split(ends, 0)
    gap, sign = within(0.0, a, b), np.reshape([1.0, -1.0], (2, *[1] * (ends.ndim - 1)))
    side = sign * (1 - 2 * (sign * ends < 0).astype(float))
    ratio, excess = mills(side * ends)
    beyond = ends - gap
    weight = sign * jnp.exp(-0.5 * beyond * (gap + ends))
    mass, moment = (jnp.add(*split(weight * x, 0)) for x in (side * ratio, excess + side * beyond * ratio))
    mass = at_least(mass + math.sqrt(2 * math.pi) * ((a < 0) & (b > 0)), 1e-100)
    return gap[0], mass[0], within(moment / mass, a - gap, b - gap)[0]


@jax.custom_jvp
def quantile(log_tail: Array) -> tuple[Array, Array]:
    """The z ≥ 0 with ln P(ξ > z) = log_tail ≤ ln ½, and Mills' ratio there."""

    def newton(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        z = state[0]
        ratio = mills(z)[0]
        return (jnp.maximum(z + ratio * (jnp.log(ratio) - z**2 / 2 - LOG_ROOT_2PI - log_tail), 0.0), ratio), None

    return lax.scan(newton, (jnp.sqrt(-2 * log_tail), log_tail), None, length=7)[0]


@quantile.defjvp
def _quantile_slopes(log_tail: tuple[Array], change: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    z, ratio = quantile(*log_tail)
    dz = -ratio * change[0]
    return (z, ratio), (dz, (z * ratio - 1) * dz)
