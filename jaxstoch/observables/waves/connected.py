"""The waves from the trispectrum of local non-Gaussianity (arXiv:2105.01659), by quasi-Monte Carlo.

With k = 1 along z and p(q) = P(q)/(4πq³), each term of Ω is (π/3) ∫ Πp times a product of two sources S. The integral
is over the momenta of two, three or four legs, the modes of X that add up to k. A loop is a mode that one ζ emits and
the other absorbs.

    two legs     C = 16 S·T and planar = 32 T·T, where T is S convolved with p over a loop;
    three legs   Z = 16 S(q₁)·S(q₂);
    four legs    nonplanar = 16 S(q₁ + q₂)·S(q₁ + q₃).

The legs are sorted by wavenumber, from hard (large q) to soft, and the products are averaged over their order. Every
wavenumber is drawn from a density that `wavenumber_sampling.py` makes from the spectrum. The angle between the two
hardest legs is solved for, so a narrow peak wastes few samples.
"""

import math
from functools import cache, partial
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...base.failures import nan_unless
from ...boundary.batches import in_batches, map_rows
from ...boundary.stages import jit_stage
from ..power_lattice import Lattice
from .gaussian import dilution, log_wavenumber
from .wavenumber_sampling import Densities, Density, Power, densities_at, power_at

_BLOCKS = 16  # of points. Each is a Sobol net of its own, and their scatter gives the error.
_SEED = 210501659
_SOFTEST = 1e-10  # the q²/k² below which the source, which vanishes as q², is lost to rounding
_WIDE = 4  # frequencies, of 32,768 points each, from which an accelerator takes them


class _Vector(NamedTuple):
    """A momentum in units of k, or a direction. Each component holds all samples."""

    x: Any
    y: Any
    z: Any

    def plus(self, other: "_Vector") -> "_Vector":
        return _Vector(self.x + other.x, self.y + other.y, self.z + other.z)

    def times(self, factor: Any) -> "_Vector":
        return _Vector(factor * self.x, factor * self.y, factor * self.z)


class _Points(NamedTuple):
    """Sobol points, of shape (2 · _BLOCKS, points in a block). The last two fields have an axis of 2 between these.

    Attributes:
        second_hardest: Uniform numbers for the wavenumber of the second hardest leg.
        hardest: The same for the hardest.
        cos_azimuth, sin_azimuth: Of the two hardest legs about their sum, or of the loops about k.
        others: Uniform numbers for the wavenumbers of two softer legs, or of two loops.
        directions: The unit vectors of those.
    """

    second_hardest: Any
    hardest: Any
    cos_azimuth: Any
    sin_azimuth: Any
    others: Any
    directions: _Vector


class _Source(NamedTuple):
    """S(q) = (real + i imaginary) · (sine, cosine): its polarisation, times the two phases of the wave."""

    real: Array
    imaginary: Array
    sine: Array
    cosine: Array


def connected_terms(lattice: Lattice, frequency: ArrayLike, g: Array | None, count: int) -> Array:
    """C, Z, planar and nonplanar of h²Ω from so many points: the shape of `frequency`, then (blocks, 4)."""
    shared = lattice.power, _sobol_points(count), g
    return in_batches(_sampled_batch, shared, (frequency,), batch=1, costly=True, wide=_WIDE)


@partial(jit_stage, optimisation="full")
def _sampled_batch(weights: Array, points: _Points, g: Array | None, frequency: Array) -> Array:
    """`connected_terms` for one batch of frequencies."""
    in_range, log_k = log_wavenumber(frequency)
    # A gradient draws each k's samples again, as they would fill the memory.
    in_radiation = map_rows(jax.checkpoint(partial(_terms_at_one_k, points, weights)), log_k)
    return nan_unless(in_range, dilution(log_k, g))[:, None, None] * in_radiation


@cache
def _sobol_points(least: int) -> _Points:
    """At least so many points, as a power of two; the same at every call, so that results repeat."""
    from scipy.stats import qmc  # only here, as it takes half a second to load

    sample = qmc.Sobol(8, seed=_SEED).random_base2(math.ceil(math.log2(least))) + 2.0**-31  # never exactly 0
    coordinates = sample.T.reshape(8, 2 * _BLOCKS, -1)
    second_hardest, hardest, other_1, height_1, azimuth, other_2, height_2, azimuth_2 = coordinates
    # A direction is even on the sphere if its height is even. Only the second needs an azimuth of its own.
    height = np.stack([height_1, height_2], axis=1)
    angle = 2 * np.pi * np.stack([np.zeros_like(azimuth_2), azimuth_2], axis=1)
    radius = 2 * np.sqrt(height * (1 - height))
    return _Points(
        second_hardest=second_hardest,
        hardest=hardest,
        cos_azimuth=np.cos(2 * np.pi * azimuth),
        sin_azimuth=np.sin(2 * np.pi * azimuth),
        others=np.stack([other_1, other_2], axis=1),
        directions=_Vector(radius * np.cos(angle), radius * np.sin(angle), 2 * height - 1),
    )


def _terms_at_one_k(points: _Points, weights: Array, log_k: Array) -> Array:
    """C, Z, planar and nonplanar of Ω in radiation, from each block of points: of shape (blocks, 4)."""
    power = power_at(weights, log_k)
    densities = densities_at(weights, log_k)

    def block(index: Array) -> _Points:
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), points)

    def with_more_legs(index: Array) -> Array:
        return _three_or_four_legs(power, densities, block(index % (2 * _BLOCKS)), four=index >= 2 * _BLOCKS)

    c, planar = lax.map(lambda index: _two_legs(power, densities, block(index)), np.arange(_BLOCKS))
    # Z is the least precise beside the rest of its order, so it takes both halves of the points, and the others one.
    # It shares its loop with the nonplanar term, so that the two compile once.
    z, z_of_second_half, nonplanar = lax.map(with_more_legs, np.arange(3 * _BLOCKS)).reshape(3, _BLOCKS)
    return math.pi / 3 * jnp.stack([c, (z + z_of_second_half) / 2, planar, nonplanar], axis=1)


def _two_legs(power: Power, densities: Densities, points: _Points) -> tuple[Array, Array]:
    """C = 16 S·T and planar = 32 T·T, from one block. The legs lie in the plane y = 0, where S and T are real."""
    log_q, weight = _draw_from_power(power, densities.second_of_two, points.second_hardest)
    in_the_plane = points._replace(cos_azimuth=1.0, sin_azimuth=0.0)
    q, of_hardest = _close_triangle(power, densities.hardest, log_q, _Vector(0.0, 0.0, 1.0), in_the_plane)
    weight *= 2 * of_hardest / log_q.size  # either leg can be the harder

    # Two independent loops, along the first axis, give two estimates of T. The planar term needs their product.
    log_loop, loop_weight = densities.draw_loop(points.others, log_q[None])
    loop_weight *= power(log_loop)
    loop = points.directions.times(jnp.exp(log_loop))
    cos, sin = points.cos_azimuth[None], points.sin_azimuth[None]
    loop = _Vector(loop.x * cos - loop.y * sin, loop.x * sin + loop.y * cos, loop.z)
    t_sine, t_cosine = _mean_source_over_turns(q, loop)

    s = _source(q)
    s_dot_t = s.real[None] * (s.sine[None] * t_sine + s.cosine[None] * t_cosine) * loop_weight
    t_dot_t = (t_sine[0] * t_sine[1] + t_cosine[0] * t_cosine[1]) * loop_weight[0] * loop_weight[1]
    c = 16 * (s_dot_t[0] + s_dot_t[1]) / 2
    planar = 32 * t_dot_t
    return c @ weight, planar @ weight


def _mean_source_over_turns(q: _Vector, loop: _Vector) -> tuple[Array, Array]:
    """The two phases of Re S(q − loop), averaged over four quarter turns of the loop about k. q has y = 0.

    In this mean the source of a hard loop cancels, as it does in the integral.
    """

    def add_and_turn(state: tuple, _: None) -> tuple[tuple, None]:
        x, y, sine, cosine = state
        s = _source(_Vector(q.x[None] - x, y, q.z[None] - loop.z))  # the real part is even in y
        return (-y, x, sine + s.real * s.sine / 4, cosine + s.real * s.cosine / 4), None

    zero = jnp.zeros(loop.x.shape)
    (_, _, sine, cosine), _ = lax.scan(add_and_turn, (loop.x, loop.y, zero, zero), length=4)
    return sine, cosine


def _three_or_four_legs(power: Power, densities: Densities, points: _Points, four: Array) -> Array:
    """Nonplanar if there are `four` legs, and otherwise Z, as the same integral with no momentum in the last leg."""
    density = jax.tree.map(partial(jnp.where, four), densities.second_of_four, densities.second_of_three)
    log_q, weight = _draw_from_power(power, density, points.second_hardest)

    # The two soft legs, along the first axis.
    log_soft, soft_weight = _draw_from_power(power, densities.soft, points.others, below=log_q[None])
    present = jnp.array([True, four])[:, None]
    soft = points.directions.times(jnp.exp(log_soft) * present)
    third = _Vector(soft.x[0], soft.y[0], soft.z[0])
    fourth = _Vector(soft.x[1], soft.y[1], soft.z[1])
    both_soft = third.plus(fourth)

    rest_of_k = _Vector(-both_soft.x, -both_soft.y, 1 - both_soft.z)
    q, of_hardest = _close_triangle(power, densities.hardest, log_q, rest_of_k, points)
    # There are 4 · 3 or 3 · 2 ways to choose the two hardest legs.
    weight *= of_hardest * soft_weight[0] * jnp.where(four, 12 * soft_weight[1], 6.0) / log_q.size

    # The legs pair up in three ways. S(q) = S(k − q), so the hardest leg is never needed.
    sources = _source(both_soft), _source(q.plus(third)), _source(q.plus(fourth))
    mean_product = sum(_dot(*pair) for pair in combinations(sources, 2)) / 3
    return 16 * (mean_product @ weight)


def _draw_from_power(power: Power, density: Density, uniform: Array, below: Array | None = None) -> tuple[Array, Array]:
    """Samples of ln(q/k) from the density, or from its part `below` some value; and their weights in ∫ dln q P."""
    mass = density.total if below is None else density.up_to(below)
    log_q, weight = density.draw(uniform, start=0.0, mass=mass)
    return log_q, weight * power(log_q)


def _close_triangle(
    power: Power, hardest: Density, log_q: Array, total: _Vector, points: _Points
) -> tuple[_Vector, Array]:
    """Direct the second hardest leg q, by drawing the length h = |total − q| of the hardest. It must exceed q.

    Returns:
        The vector q, and its weight in the mean of p(h) over all its directions.
    """
    q = jnp.exp(log_q)
    length = jnp.sqrt(total.x**2 + total.y**2 + total.z**2)
    long = jnp.maximum(q, length)
    short = jnp.minimum(q, length)
    # h = long + m · short, and m keeps its digits however thin the triangle is. The mean is ∫ dm P(h)/(8π long h²).
    least_m = jnp.clip(1 - length / q, -1.0, 0.0)
    interval = hardest.between(jnp.log(long + least_m * short), jnp.log(long + short))
    log_drawn, d_log_h = hardest.draw(points.hardest, interval.start, interval.mass)
    drawn = jnp.exp(log_drawn)
    # In an interval that the density cannot resolve, m is uniform instead.
    m = jnp.where(interval.resolved, (drawn - long) / short, least_m + (1 - least_m) * points.hardest)
    dm = jnp.where(interval.resolved, d_log_h * drawn / short, 1 - least_m)
    h = long + m * short
    weight = dm / (8 * math.pi * long * h**2) * power(jnp.log(h))

    cos_angle = jnp.clip(short * (1 - m**2) / (2 * long) - m, -1.0, 1.0)  # between q and the total
    across = q * jnp.sqrt(1 - cos_angle**2)
    about_z = _Vector(across * points.cos_azimuth, across * points.sin_azimuth, q * cos_angle)
    axis = _Vector(total.x / length, total.y / length, total.z / length)
    return _rotated(about_z, axis), weight


def _rotated(vector: _Vector, axis: _Vector) -> _Vector:
    """The vector, turned by the shortest rotation that takes z to this unit axis (Rodrigues' formula)."""
    overlap = (vector.x * axis.x + vector.y * axis.y) / jnp.maximum(1 + axis.z, np.finfo(float).eps)
    return _Vector(
        vector.x + (vector.z - overlap) * axis.x,
        vector.y + (vector.z - overlap) * axis.y,
        vector.z * axis.z - overlap * (1 + axis.z),
    )


def _source(q: _Vector) -> _Source:
    """The amplitude with which the modes q and k − q make a wave. For v = |q|, u = |k − q| and y = u² + v² − 3,

    S(q) = 3y/(4u³v³) (q_x + i q_y)² · [y ln|(3 − (u + v)²)/(3 − (u − v)²)| − 4uv,  πy θ(u + v − √3)].
    """
    across_squared = q.x**2 + q.y**2
    v_squared = across_squared + q.z**2
    u_squared = across_squared + (1 - q.z) ** 2
    y = u_squared + v_squared - 3
    uv = jnp.sqrt(u_squared * v_squared)
    past_resonance = y + 2 * uv  # (u + v)² − 3
    difference_squared = (1 - 2 * q.z) ** 2 / (past_resonance + 3)  # (u − v)², without its cancellation
    y_over_uv = y / uv
    # One factor uv of the denominator goes into the phases.
    amplitude = jnp.where(jnp.minimum(u_squared, v_squared) > _SOFTEST, 0.75 * y_over_uv / uv, 0.0)
    return _Source(
        real=amplitude * (q.x**2 - q.y**2),
        imaginary=amplitude * 2 * q.x * q.y,
        sine=y_over_uv * jnp.log(jnp.abs(past_resonance / (3 - difference_squared))) - 4,
        cosine=jnp.where(past_resonance > 0, math.pi * y_over_uv, 0.0),
    )


def _dot(a: _Source, b: _Source) -> Array:
    """Re a·b*, summed over the two phases."""
    return (a.real * b.real + a.imaginary * b.imaginary) * (a.sine * b.sine + a.cosine * b.cosine)
