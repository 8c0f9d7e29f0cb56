"""The sum over radii and compactions for each peak (Ferrante et al., arXiv:2211.01728), for any statistic of C_l.

A patch of type I with C = C_l − C_l²/4Φ above C_th makes M = K M_H (C − C_th)^γ. Its C_l is measured by s, which
runs from 0 at the threshold to 1 at 2Φ, so that C − C_th = (Φ − C_th) s (2 − s) at every radius.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..boundary.stages import stage
from ..cosmology.thermal_history import epoch
from ..inflation.peaks import Peak, Peaks
from ..numerics.arrays import at_least, columns, first_true, last_true, take, within
from ..numerics.interpolation import lagrange, linear, look_up, parabola_rows, place, polynomial
from ..numerics.precision import Precision
from ..numerics.quadrature import LOG_ZERO, log_sum
from .maps.pieces import Law
from .maps.protocol import Tails
from .moments import GRADIENT, XX, YY, Kernels, moments
from .threshold import shape_of

_S = 1 / (1 + np.exp(-np.arange(-24.0, 10.1, 1 / 3)))  # even in logit s: any steepness of p(C_l) is resolved
_LOG_DS = np.log(_S * (1 - _S) / 3)
_LOG_EXCESS = np.log(_S * (2 - _S))
_NEGLIGIBLE = 25.0  # radii whose ln weight lies this far below the largest are left out
_LOOK = 4  # a first look takes every fourth radius of the lattice
_SMALLEST = 11.0  # e-folds below the peak's shortest modes; the sum can converge as slowly as r


class Physics(NamedTuple):
    """The numbers of the criterion; None stands for the default of `mass_function`."""

    threshold: Array | None
    g: Array | None
    K: Array
    gamma: Array
    power_factor: ArrayLike = 1.0  # these two serve the theory's error
    threshold_factor: ArrayLike = 1.0


class Sums(NamedTuple):
    """One peak's black holes. The means are over f_PBH."""

    log_f: Array
    log_beta: Array
    log_mass: Array
    log_mass_variance: Array
    zeta: Array
    large_curvature: Array
    small_radii: Array
    log_k: Array  # ln(1/r)
    trapped: Array
    threshold: Array
    radius: Array
    log_mass_range: Array
    log_heaviest: Array  # ln M at s = 1, for each radius
    log_density: Array  # ln of df/dln M for each s, by radius
    log_growth: Array  # ln(f/β), for each radius


class Shells(NamedTuple):
    """What each radius 1/k gives."""

    log_k: Array
    points: Array  # ⟨X²⟩, ⟨XY⟩, ⟨Y²⟩ and C_l, at each s
    log_factor: Array  # the rest of ln df/(dln r ds), without (s (2 − s))^γ
    log_heaviest: Array
    log_growth: Array
    gradient: Array  # r²⟨(∇Y)²⟩
    phi: Array


class _Peak(NamedTuple):
    """A peak with its first four `moments` at each radius, the floor that they are kept above, and its shape."""

    peak: Peak
    variances: Array
    floor: Array
    log_radius: Array
    threshold: Array


def small_radius(peak: Peak, variance: Array, log_radius: Array) -> Array:
    """The ln r below which radii count as small, from the linear compaction's `variance` at each 1/k and ln r_m."""
    # The first root of a broad spectrum can lie far outside the radii that even a Gaussian favours.
    favoured = -take(peak.log_k, lax.argmax(variance, 0, jnp.int32))
    return lax.select(favoured > log_radius - 1, log_radius, favoured) - 1


def measured(taps: Kernels, physics: Physics, per_efold: int, peak: Peak) -> _Peak:
    """A peak with its variances and its threshold."""
    peak = peak._replace(weights=peak.weights * physics.power_factor)
    integrals = moments(peak.weights, taps, per_efold)
    shape, floor = shape_of(peak, integrals), 1e-28 * lax.stop_gradient(integrals)[:, YY].max()
    c_th = (shape.threshold if physics.threshold is None else physics.threshold) * physics.threshold_factor
    return _Peak(peak, integrals[:, XX : GRADIENT + 1], floor, shape.log_radius, c_th)


def _shells(physics: Physics, s: Any, own: _Peak, log_k: Array, variances: Array) -> Shells:
    now, (xx, xy, yy, gradient) = epoch(log_k, physics.g), columns(variances)
    room = at_least(now.phi - own.threshold * (now.softening if physics.threshold is None else 1.0), 1e-12)
    span = jnp.sqrt(room / now.phi)  # of C_l, which here is in units of 2Φ, as Y is
    xx, yy = at_least(xx, own.floor), at_least(yy, own.floor)
    bound = jnp.sqrt(xx * yy) * (1 - 1e-7)
    c, rest = 1 - span[None] * (1 - s[:, None]), jnp.stack([xx, within(xy, -bound, bound), yy])
    points = jnp.concatenate([jnp.broadcast_to(rest[:, None], (3, *c.shape)), c[None]])
    log_share = jnp.log(physics.K) + physics.gamma * jnp.log(room)  # of M_H that collapses at s = 1
    log_factor = now.log_growth + log_share + jnp.log(now.mass_slope * span)
    return Shells(
        log_k, points, log_factor, now.log_mass + log_share, now.log_growth, at_least(gradient, own.floor), now.phi
    )


def _that_count(physics: Physics, nodes: Array, count: int, own: _Peak, log_weight: Array) -> Shells:
    """So many shells over the radii that count, by the weights that a first look found."""
    lattice = own.peak.log_k
    log_weight = jnp.where(lattice[::_LOOK] < own.peak.log_k_last + _SMALLEST, log_weight, -jnp.inf)
    counts = log_weight > log_weight.max() - _NEGLIGIBLE
    smallest, largest = jnp.minimum(last_true(counts) + 1, counts.size - 1), jnp.maximum(first_true(counts) - 1, 0)
    index = _LOOK * (smallest + (largest - smallest) * np.linspace(0, 1, count))
    return _shells(physics, nodes, own, lattice[0] + (lattice[1] - lattice[0]) * index, lagrange(own.variances, index))


def sum_over_radii(
    peaks: Peaks,
    taps: Kernels,
    density: Callable[[Any, Shells, Array], Law],
    tails: Tails,
    physics: Physics,
    coarse: bool,
    precision: Precision,
) -> Sums:
    """The black holes of each peak, along a leading axis.

    Args:
        peaks: The parts of the spectrum.
        taps: The kernels of their variances.
        density: The statistic: the density of C_l/2Φ at the shells of all peaks.
        tails: The map of each peak.
        physics: The numbers of collapse.
        coarse: Whether to take every other radius and compaction.
        precision: The numerical settings.
    """
    each, look = _first_look(peaks, taps, physics, precision.k_per_efold)
    log_p = density(lax.stop_gradient(tails.curvature), look, peaks.present).log_p
    shells, nodes, stride = _chosen(each, look, log_p, physics, np.asarray(coarse), precision)
    return _all_summed(
        physics, nodes, stride, each, shells, density(tails.curvature, shells, peaks.present), tails.free
    )


@partial(stage, static_argnums=3)
def _first_look(peaks: Peaks, taps: Kernels, physics: Physics, per_efold: int) -> tuple[_Peak, Shells]:
    """The variances; and shells at the threshold alone, from which to find the radii that count."""
    each = jax.vmap(partial(measured, taps, physics, per_efold))(peaks.each)
    frozen, fixed = lax.stop_gradient((each, physics))
    look = partial(_shells, fixed, np.zeros(1))
    return each, jax.vmap(look)(frozen, frozen.peak.log_k[:, ::_LOOK], frozen.variances[:, ::_LOOK])


@partial(stage, static_argnums=5)
def _chosen(
    each: _Peak, look: Shells, log_p: Array, physics: Physics, coarse: Array, precision: Precision
) -> tuple[Shells, Array, Array]:
    cells, stride = precision.compactions, 1 + coarse.astype(jnp.int32)
    nodes = (jnp.minimum(np.arange(cells + 1) * stride, cells) / cells) ** 2
    shells = jax.vmap(partial(_that_count, physics, nodes, precision.radii))(each, log_p[:, 0] + look.log_factor)
    return shells, nodes, stride


@stage
def _all_summed(physics: Physics, nodes: Array, stride: Array, *each: Any) -> Sums:
    return jax.vmap(partial(_summed, physics, nodes, stride))(*each)


def _summed(physics: Physics, nodes: Array, stride: Array, own: _Peak, shells: Shells, at: Law, free: Array) -> Sums:
    log_k, cell = shells.log_k, (np.sqrt(_S) * (nodes.size - 1)).astype(np.int32) // stride
    step, log_p = log_k[0] - log_k[1], polynomial(take(parabola_rows(nodes, at.log_p), cell), _S - take(nodes, cell))
    log_excess = physics.gamma * _LOG_EXCESS[:, None]
    log_weight = log_p + shells.log_factor[None] + (log_excess + _LOG_DS[:, None])

    top = lax.stop_gradient(log_weight).max()
    weight = jnp.exp(log_weight - top) * (1 + (stride - 1) * (-1.0) ** np.arange(1, log_k.size + 1))[None]
    total = weight.sum()
    weight, log_mass = weight / total, shells.log_heaviest[None] + log_excess
    by_radius, mean = weight.sum(0), (weight * log_mass).sum()

    def average(values: Array) -> Array:
        return (weight * take(values[1:] + values[:-1], cell)).sum() / 2

    small = small_radius(own.peak, own.variances[:, YY], own.log_radius)
    share, masses = lax.stop_gradient((weight, log_mass))
    lightest = jnp.where(share > 1e-5 * share.max(), masses, jnp.inf).min()
    heaviest = jnp.where(share > 1e-11 * share.max(), masses, -jnp.inf).max()
    softening = epoch(-own.log_radius, physics.g).softening if physics.threshold is None else 1.0
    rises = jnp.diff(shells.log_heaviest)
    rises = jnp.concatenate([rises[:1], (rises[1:] + rises[:-1]) / 2, rises[-1:]])
    return Sums(
        log_f=top + jnp.log(total * step),
        log_beta=top + jnp.log(total * step * (by_radius @ jnp.exp(-shells.log_growth))),
        log_mass=mean,
        log_mass_variance=(weight * (log_mass - mean) ** 2).sum(),
        zeta=average(at.zeta),
        large_curvature=average(at.large),
        small_radii=by_radius @ within((small + log_k) / step + 0.5, 0.0, 1.0),
        log_k=by_radius @ log_k,
        trapped=lax.erfc(jnp.abs(free) * lax.rsqrt(2 * own.peak.weights.sum())).sum() / 2,
        threshold=own.threshold * softening,
        radius=jnp.exp(own.log_radius),
        log_mass_range=jnp.stack([lightest - 1.5, heaviest + 0.2]),
        log_heaviest=shells.log_heaviest,
        log_density=log_weight - jnp.log(rises / step)[None],
        log_growth=shells.log_growth,
    )


@stage
def mass_curves(log_heaviest: Array, log_density: Array, log_growth: Array, gamma: Array, log_mass: Array) -> Array:
    """ln df/dln M and ln dβ/dln M of one peak, as two rows: for each s, the one radius that gives this mass."""
    cells, nodes = log_heaviest.size - 1, np.arange(log_heaviest.size, dtype=float)
    low, high = columns(log_heaviest[::cells])
    places = linear(low + (high - low) * nodes / cells, log_heaviest, nodes)  # of even steps in ln M
    wanted = (log_mass[None] - gamma * _LOG_EXCESS[:, None] - low) * (cells / (high - low))
    cell, t = place(look_up(jnp.stack([places[:-1], places[1:] - places[:-1]], 1), wanted), cells)
    rows = parabola_rows(nodes, log_density.T).transpose(2, 0, 1).reshape(-1, 3)
    terms = polynomial(take(rows, cell + cells * np.arange(_S.size, dtype=np.int32)[:, None]), t)
    growth = look_up(jnp.stack([log_growth[:-1], log_growth[1:] - log_growth[:-1]], 1), cell + t)
    return log_sum(jnp.where(((wanted > 0) & (wanted < cells))[None], jnp.stack([terms, terms - growth]), LOG_ZERO), 1)
