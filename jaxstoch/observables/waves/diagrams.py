"""The waves from the trispectrum of local non-Gaussianity (arXiv:2105.01659), by quasi-Monte Carlo.

With k = 1 along z and p(q) = P(q)/(4πq³), each term of Ω is (π/3) ∫ Πp times a product of two sources S. The integral
is over the momenta of two, three or four legs, the modes of X that add up to k:

    two legs     C = 16 S·T and planar = 32 T·T, where T is S convolved with p over a loop;
    three legs   Z = 16 S(q₁)·S(q₂);
    four legs    nonplanar = 16 S(q₁ + q₂)·S(q₁ + q₃).

The legs are sorted by wavenumber, and the products are averaged over their order. Every wavenumber is drawn from the
spectrum, and the angle between the two hardest legs is solved for, so a narrow peak wastes few samples.
"""

import math
from functools import cache, partial
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...boundary.batches import map_rows
from ...numerics.arrays import clip, columns
from .sampling import Densities, Density, Power, densities_at, power_at

_BLOCKS = 16  # of points. Each is a Sobol net of its own, and their scatter gives the error.
_SEED = 210501659
_SOFTEST = 1e-10  # the q²/k² below which the source, which vanishes as q², is lost to rounding

Vector = tuple[Any, Any, Any]


class Points(NamedTuple):
    """Sobol points, in two halves of `_BLOCKS` rows.

    Attributes:
        second: Uniform numbers for the wavenumber of the second hardest leg,
        hardest: for that of the hardest,
        free: and for those of two softer legs or loops.
        azimuth: The cosine and sine of the azimuth of the two hardest legs about their sum.
        directions: The unit vectors of the softer legs or loops.
    """

    second: Any
    hardest: Any
    free: Any
    azimuth: tuple[Any, Any]
    directions: Vector


class _Source(NamedTuple):
    """S(q) = (q_x + i q_y)² times the two phases of the kernel of Kohri and Terada."""

    real: Array
    imaginary: Array
    sine: Array
    cosine: Array


@cache
def sobol_points(least: int) -> Points:
    """At least so many points; the same at every call, so that results repeat."""
    from scipy.stats import qmc  # only here, as it takes half a second to load

    sample = qmc.Sobol(8, seed=_SEED).random_base2((least - 1).bit_length()) + 2.0**-31  # never exactly 0
    second, hardest, one, z_one, azimuth, two, z_two, turn = sample.T.reshape(8, 2 * _BLOCKS, -1)
    z, turn = np.stack([z_one, z_two], 1), 2 * np.pi * np.stack([0 * turn, turn], 1)
    across = 2 * np.sqrt(z * (1 - z))
    directions = across * np.cos(turn), across * np.sin(turn), 2 * z - 1
    circle = np.cos(2 * np.pi * azimuth), np.sin(2 * np.pi * azimuth)
    return Points(second, hardest, np.stack([one, two], 1), circle, directions)


def connected_terms(weights: Array, points: Points, log_k: Array) -> Array:
    """C, Z, planar and nonplanar of Ω in radiation, at each ln k and from each block: of shape (k, blocks, 4)."""
    # A gradient draws each k's samples again, as they would fill the memory.
    return map_rows(jax.checkpoint(partial(_by_block, points, weights)), log_k)


def _by_block(points: Points, weights: Array, log_k: Array) -> Array:
    power, densities = power_at(weights, log_k), densities_at(weights, log_k)

    def block(row: Array) -> Points:
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, row, keepdims=False), points)

    # Z is the least precise beside the rest of its order, so it takes both halves of the points, and the others one.
    c, planar = lax.map(lambda row: _two_legs(power, densities, block(row)), np.arange(_BLOCKS))
    more = lax.map(
        lambda row: _more_legs(power, densities, block(row % (2 * _BLOCKS)), row >= 2 * _BLOCKS), np.arange(3 * _BLOCKS)
    )
    z, z_again, nonplanar = columns(more.reshape(3, _BLOCKS), 0)
    return math.pi / 3 * jnp.stack([c, (z + z_again) / 2, planar, nonplanar], 1)


def _two_legs(power: Power, densities: Densities, points: Points) -> tuple[Array, Array]:
    """C and planar. The legs lie in the plane y = 0, where S and T are real."""
    x, weight = _drawn(power, densities.of_two, points.second, densities.of_two.total)
    q, closing = _closed(power, densities.hardest, x, (0.0, 0.0, 1.0), points._replace(azimuth=(1.0, 0.0)))
    weight *= 2 * closing / x.size  # either leg can be the harder
    x_loop, loops = densities.draw_loop(points.free, x)
    loops *= power(x_loop)
    (a, b, c), (cos, sin) = (jnp.exp(x_loop) * part for part in points.directions), points.azimuth

    # Over quarter turns about k, the source of a hard loop cancels, as it does in the integral.
    def turn(state: tuple, _: None) -> tuple[tuple, None]:
        (a, b), (sine, cosine) = state
        s = _source((q[0] - a, b, q[2] - c))
        return ((-b, a), (sine + s.real * s.sine / 4, cosine + s.real * s.cosine / 4)), None

    start = (a * cos - b * sin, a * sin + b * cos), (jnp.zeros(a.shape),) * 2
    (sine, cosine), s = lax.scan(turn, start, None, length=4)[0][1], _source(q)
    once, twice = s.real * (s.sine * sine + s.cosine * cosine) * loops, sine[0] * sine[1] + cosine[0] * cosine[1]
    return 8 * (once[0] + once[1]) @ weight, 32 * (twice * loops[0] * loops[1]) @ weight


def _more_legs(power: Power, densities: Densities, points: Points, four: Array) -> Array:
    """Nonplanar if there are `four` legs, and otherwise Z, as the same integral with no momentum in the last leg."""
    second = jax.tree.map(partial(jnp.where, four), densities.of_four, densities.of_three)
    x, weight = _drawn(power, second, points.second, second.total)
    x_soft, own = _drawn(power, densities.soft, points.free, densities.soft.up_to(x))
    lengths = jnp.exp(x_soft) * jnp.array([True, four])[:, None]
    one, two = zip(*(columns(lengths * part, 0) for part in points.directions), strict=True)
    a, b, c = _sum(one, two)
    q, closing = _closed(power, densities.hardest, x, (-a, -b, 1 - c), points)
    # There are 4 · 3 or 3 · 2 ways to choose the two hardest legs.
    weight *= closing * own[0] * jnp.where(four, 12 * own[1], 6.0) / x.size
    # S(q) = S(k − q), so the hardest leg is never needed.
    sources = map(_source, ((a, b, c), _sum(q, one), _sum(q, two)))
    return 16 / 3 * sum(_dot(*pair) for pair in combinations(sources, 2)) @ weight


def _drawn(power: Power, density: Density, uniform: Array, mass: Array) -> tuple[Array, Array]:
    """ln q, and its weight in ∫ dln q P."""
    x, weight = density.draw(uniform, 0.0, mass)
    return x, weight * power(x)


def _closed(power: Power, hardest: Density, x: Array, rest: Vector, points: Points) -> tuple[Vector, Array]:
    """A momentum q of length eˣ, and its weight in the mean over directions of p(h), where h = |rest − q| exceeds q."""
    q, length = jnp.exp(x), jnp.sqrt(rest[0] ** 2 + rest[1] ** 2 + rest[2] ** 2)
    long, short = jnp.maximum(q, length), jnp.minimum(q, length)
    # h = long + m · short, and m keeps its digits however thin the triangle is.
    least = clip(1 - length / q, -1.0, 0.0)
    start, mass, wide = hardest.between(jnp.log(long + least * short), jnp.log(long + short))
    x_drawn, spread = hardest.draw(points.hardest, start, mass)
    drawn = jnp.exp(x_drawn)
    m = jnp.where(wide, (drawn - long) / short, least + (1 - least) * points.hardest)
    h = long + m * short
    weight = jnp.where(wide, spread * drawn / short, 1 - least) / (8 * math.pi * long * h**2) * power(jnp.log(h))
    cosine = clip(short * (1 - m**2) / (2 * long) - m, -1.0, 1.0)
    across = q * jnp.sqrt(1 - cosine**2)
    return _about(rest, length, (across * points.azimuth[0], across * points.azimuth[1], q * cosine)), weight


def _about(axis: Vector, length: Array, vector: Vector) -> Vector:
    """The vector, turned by the rotation that takes z to an axis of this length."""
    (x, y, z), (a, b, c) = (part / length for part in axis), vector
    share = (a * x + b * y) / jnp.maximum(1 + z, np.finfo(float).eps)
    return a + (c - share) * x, b + (c - share) * y, c * z - share * (1 + z)


def _source(q: Vector) -> _Source:
    """With v = |q| and u = |k − q|."""
    x, y, z = q
    across = x**2 + y**2
    v2, u2 = across + z**2, across + (1 - z) ** 2
    excess, product = u2 + v2 - 3, jnp.sqrt(u2 * v2)
    outer = excess + 2 * product  # (u + v)² − 3
    inner = 3 - (1 - 2 * z) ** 2 / (outer + 3)  # 3 − (u − v)², without its cancellation
    ratio = excess / product
    size = jnp.where(jnp.minimum(u2, v2) > _SOFTEST, 0.75 * ratio / product, 0.0)
    sine, cosine = ratio * jnp.log(jnp.abs(outer / inner)) - 4, jnp.where(outer > 0, math.pi * ratio, 0.0)
    return _Source(size * (x**2 - y**2), size * 2 * x * y, sine, cosine)


def _dot(a: _Source, b: _Source) -> Array:
    return (a.real * b.real + a.imaginary * b.imaginary) * (a.sine * b.sine + a.cosine * b.cosine)


def _sum(one: Any, two: Any) -> Vector:
    return one[0] + two[0], one[1] + two[1], one[2] + two[2]
