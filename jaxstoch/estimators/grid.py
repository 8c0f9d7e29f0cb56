"""The Fokker–Planck equation in discrete time: the density of ΔN, carried through the Euler steps on a grid.

The grid holds ln p, so nothing underflows, and each step gets the range that its density needs. Kicks wider
than the spacing are summed by the trapezoid rule, which is then spectrally accurate. Narrower ones are
integrated by a Gauss–Hermite rule around each point's saddle, with ln p interpolated. A smooth partition of
unity shares each source between the two.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from ..boundary.batches import in_any
from ..boundary.stages import stage
from ..numerics.arrays import at_least, at_most, clip, columns, running_sum, split, take, within
from ..numerics.interpolation import horner, lagrange, polynomial, quintic_cell, quintic_rows
from ..numerics.normal import LOG_ROOT_2PI
from ..numerics.precision import Precision
from ..numerics.quadrature import LOG_ZERO, log_integral, log_sum
from ..stochastic.transition import Transition

_CORE = 1.5  # the grid is even within this many Gaussian widths of 0, and logarithmic outside
_CLIFF_OFFSET, _CLIFF_WIDTH = 0.7, 0.7  # e-folds before the strongest kicks, and ℓ
_WIDE = 1.15  # kick over spacing at which the two rules share a source equally
_SHARPNESS = 18  # of that partition
_NODES, _WEIGHTS = (x[:, None] for x in np.polynomial.hermite_e.hermegauss(16))
_SIDES = np.array([[1.0], [-1.0]])  # towards negative ΔN, where the clock is ahead, and towards large ΔN
_POINT = 1e-30  # the spacing of the grid before the first step, which stands for a delay of exactly 0
# A reverse derivative computes each step again, but for what has this name.
_KEPT = "kept"
_recomputed = partial(jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(_KEPT))


class Grid(NamedTuple):
    """The density of the delay x after some step.

    The points are even in asinh(x/scale) + asinh((x − cliff)/ℓ). They crowd around 0, and where the clock
    falls back into ultra-slow roll, as the size of the kicks changes fastest there. Points after the `last`
    only repeat it, so that one compilation serves a second, coarser resolution.
    """

    scale: Array
    cliff: Array
    start: Array
    spacing: Array
    last: Array
    log_p: Array
    log_lost: Array  # ln of the probability that has left the grid, on each of `_SIDES`

    def position(self, delay: Array) -> Array:
        """The fractional index of a delay."""
        even = jnp.arcsinh(delay / self.scale) + jnp.arcsinh((delay - self.cliff) / _CLIFF_WIDTH)
        return (even - self.start) / self.spacing

    def delay(self, index: Array) -> Array:
        """The inverse of `position`: the root of a quadratic."""
        even, a, b = self.start + self.spacing * index, 1 / self.scale, 1 / _CLIFF_WIDTH
        half, offset = jnp.exp(even) / 2, self.cliff * b
        cosh, sinh = half + 0.25 / half, half - 0.25 / half  # XLA's own take six times as long
        leading = a**2 + b**2 + 2 * a * b * cosh
        return ((b + a * cosh) * offset + sinh * jnp.sqrt((a * offset) ** 2 + leading)) / leading

    def cell(self, delay: Array) -> Array:
        """The spacing near a delay."""
        to_zero, to_cliff = jnp.sqrt(self.scale**2 + delay**2), jnp.sqrt(_CLIFF_WIDTH**2 + (delay - self.cliff) ** 2)
        return self.spacing * to_zero * to_cliff / (to_zero + to_cliff)

    def points(self) -> Array:
        """The delays of the points."""
        return self.delay(self.indices())

    def indices(self) -> Array:
        """The indices of the points."""
        return jnp.minimum(lax.iota(jnp.int32, self.log_p.shape[0]), self.last).astype(float)

    def log_weights(self, cells: Array) -> Array:
        """ln of each point's probability by the trapezoid rule, given the spacing at each."""
        index = lax.iota(jnp.int32, cells.size)
        inside = self.log_p + jnp.log(cells * (1 - 0.5 * ((index == 0) | (index == self.last))))
        return jnp.where(index > self.last, LOG_ZERO, inside)

    def log_density(self, delay: Array) -> Array:
        """ln p; −∞ outside the grid."""
        index, last = self.position(delay), self.last
        return jnp.where(
            (index < 0) | (index > last), -jnp.inf, lagrange(self.log_p, within(index, 0, last.astype(float)), last)
        )

    def log_tails(self, threshold: Array) -> Array:
        """ln P(delay < threshold) and ln P(delay > threshold) of a vector, each with what left the grid that way."""
        size, last, index = self.log_p.shape[0], self.last.astype(float), self.position(threshold)
        inner = within(index, 1e-9, last - 1e-9)
        own = lax.floor(lax.stop_gradient(inner))
        # Every cell, and then the part of each threshold's cell on either side of it.
        whole = jnp.minimum(np.arange(size - 1.0), last - 1)
        cell, start = quintic_cell(jnp.concatenate([whole, own, inner]), self.last)
        length = jnp.concatenate([np.ones(size - 1), inner - own + 1e-30, own + 1 - inner])
        rows = quintic_rows(self.log_p + jnp.log(self.cell(self.points())), cell)[None]
        pieces = log_integral(lambda t: horner(columns(rows), t), start, length)

        (ahead, behind), (whole, parts) = split(self.log_lost, 0), lax.split(pieces, (size - 1, 2 * threshold.size))
        masses = jnp.concatenate([ahead, jnp.where(np.arange(size - 1) < last, whole, LOG_ZERO), behind])
        parts = jnp.where(jnp.stack([index < 0, index > last]), LOG_ZERO, parts.reshape(2, -1))
        side = _SIDES[..., None] * (own[:, None] - np.arange(-1.0, size)[None])[None]
        return log_sum(jnp.where(side > 0, masses[None, None], jnp.where(side == 0, parts[..., None], LOG_ZERO)), 2)


def depth_for(kicks: Transition, ends: Array, steps: Array) -> Array:
    """How far down in ln p the grid must reach, for ΔN between two ends after so many steps.

    The action of any path bounds that of the best one. This takes the most probable path of the Gaussian limit.
    """
    kicks, ends = lax.stop_gradient((kicks, ends))
    index = np.arange(kicks.amplitude.size)
    shares = (index < steps) * kicks.gaussian**2
    ends = clip(ends, steps * kicks.dn - kicks.latest, steps * kicks.dn - kicks.earliest)
    path = (running_sum(shares)[None] - np.array([[1.0], [0.0]]) * shares[None]) / shares.sum()
    (before, after), (stretch, _), (response, _) = (
        split(x, 0) for x in kicks.at((index * kicks.dn)[None, None] - path[:, None] * ends[None, :, None])
    )
    noise = (after - before) / (kicks.amplitude[None, None] * response * stretch)
    return jnp.minimum(1.1 * (noise**2 / 2).sum(2).max() + 50, 1e12)


def _next_grid(kicks: Transition, old: Grid, step: tuple[Array, ...], depth: Array) -> Grid:
    """The old grid's points, laid over all that a step can reach from its sources with a weight above e^−depth."""
    (now, amplitude, scale), source = step, old.points()
    kicked, stretch, response = kicks.at(now - source)
    log_weight = old.log_weights(old.cell(source))
    spare = depth + log_weight - log_weight.max()
    # One point beyond the last that counts, so that the range cannot creep inwards.
    counts = lax.pad(spare > 0, False, [(1, 1, 0)])
    counts = counts[2:] | counts[1:-1] | counts[:-2]
    reach = _SIDES * kicked[None] + (amplitude * response * stretch * jnp.sqrt(2 * jnp.maximum(spare, 0)))[None]
    ends = now - kicks.clock_at(_SIDES[:, 0] * jnp.where(counts[None], reach, -jnp.inf).max(1))
    later = now + kicks.dn
    ends = clip(ends * (ends * _SIDES[:, 0] < 0), later - kicks.latest, later - kicks.earliest)
    grid = old._replace(scale=scale, cliff=later - kicks.strongest + _CLIFF_OFFSET, start=0.0, spacing=1.0)  # type: ignore[arg-type]
    start, stop = columns(grid.position(ends))
    return grid._replace(start=start, spacing=(stop - start) / old.last)


def _interpolated(grid: Grid, rows: Array, index: Array) -> Array:
    """ln p from its `quintic_rows`. Beyond the grid it goes straight on, or level where that would rise."""
    inside = clip(index, 0.0, grid.last.astype(float))
    cell, t = quintic_cell(inside, grid.last)
    ends = take(
        lax.stop_gradient(grid.log_p), np.array([0, 1, 0, -1], np.int32) + np.array([0, 0, 1, 1], np.int32) * grid.last
    )
    first, second, final, before = columns(ends)
    slope = jnp.where(index < 0, jnp.maximum(second - first, 0), jnp.minimum(final - before, 0))
    return polynomial(take(rows, cell - 2), t) + slope * (index - inside)


def _saddles(kicks: Transition, grid: Grid, now: Array, amplitude: Array, target: Array) -> tuple[Array, Array]:
    """The centre and the width, in the grid's index, of the sources from which narrow kicks reach each target."""
    rows, (goal, _, response) = quintic_rows(grid.log_p), kicks.at(now - target)
    width = jnp.minimum(amplitude * response / grid.cell(target), 2 * _WIDE)[None]

    def toward_saddle(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        centre, spread = state
        index = centre + spread * np.array([[-1.0], [0.0], [1.0]])
        kicked, stretch, response = kicks.at(now - grid.delay(index))
        xi = (goal[None] - kicked) / (amplitude * response * stretch)
        left, middle, right = split(_interpolated(grid, rows, index) - xi**2 / 2, 0)
        bend = jnp.maximum(2 * middle - left - right, (spread / width) ** 2)
        return (centre + clip(spread * (right - left) / (2 * bend), -32, 32), spread * lax.rsqrt(bend)), None

    return lax.scan(toward_saddle, (grid.position(target)[None], width), None, length=2)[0]


def _log_normal_tail(x: Array) -> Array:
    """ln P(ξ > x), to about 1% beyond x = 25: it only weighs what leaves the grid."""
    far = at_least(x, 25.0)
    tail = lax.select(x < 25, lax.erfc(at_most(x, 25.0) / math.sqrt(2)) / 2, math.exp(-LOG_ROOT_2PI) / far)
    return jnp.log(tail) - (x >= 25) * far**2 / 2


@jax.custom_jvp
def _wide_kicks(log_weight: Array, source: Array, steepness: Array, target: Array) -> Array:
    """ln Σ exp(log_weight − ξ²/2) over the sources, with ξ = (target − source) · steepness."""
    return log_sum(log_weight[:, None] - ((target[None] - source[:, None]) * steepness[:, None]) ** 2 / 2)


@_wide_kicks.defjvp
def _wide_slopes(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The change of each term is a parabola in the target, so products with one matrix of weights give them all."""
    (log_weight, source, steepness, target), (d_weight, d_source, d_steepness, d_target) = primals, tangents
    log_p = checkpoint_name(_wide_kicks(*primals), _KEPT)
    share = jnp.exp(
        log_weight[:, None] - log_p[None] - ((target[None] - source[:, None]) * steepness[:, None]) ** 2 / 2
    )
    # Counting from the most probable source keeps the digits.
    origin = take(lax.stop_gradient(source), lax.argmax(log_weight, 0, jnp.int32))
    source, target, square, stretching = source - origin, target - origin, steepness**2, steepness * d_steepness
    pull = square * d_source + stretching * source
    parabola = jnp.stack([d_weight - pull * source, pull + stretching * source, -stretching]) @ share
    weighted, moment = columns(jnp.stack([square, square * source]) @ share, 0)
    return log_p, horner(columns(parabola, 0), target) + (moment - weighted * target) * d_target


@_recomputed
@jax.jit
def _carried(
    kicks: Transition, old: Grid, now: Array, amplitude: Array, target: Array, centre: Array, spread: Array
) -> tuple[Array, Array]:
    """ln p at the targets after a step, and `log_lost`. Where the points and the nodes lie has no derivative."""
    # The rows are the Gauss–Hermite nodes of each target, then the old grid's points, then the targets.
    index = centre + spread * _NODES
    source = old.delay(jnp.concatenate([index, old.indices()[None]]))
    (kicked, goal), (stretch, stretch_there), (response, _) = (
        lax.split(x, (len(source), 1)) for x in kicks.at(now - jnp.concatenate([source, target]))
    )
    width, cells = amplitude * response, old.cell(source)
    odds = clip(lax.stop_gradient(width) / (_WIDE * cells), 1e-12, 1e12) ** _SHARPNESS  # for the trapezoid rule
    (kicked, at_points), (steepness, steep), (cells, spacing), (odds, wideness) = (
        (x[:-1], x[len(_NODES)]) for x in (kicked, 1 / (width * stretch), cells, odds)
    )

    # The integral runs over the source's index: that needs no logarithms, which are slow on a CPU.
    exponents = _interpolated(old, quintic_rows(old.log_p), index) - ((goal - kicked) * steepness) ** 2 / 2
    narrow = log_sum(exponents + (np.log(_WEIGHTS) + _NODES**2 / 2), 0, steepness * (spread * cells / (1 + odds)))
    log_weight = old.log_weights(spacing)
    wide = _wide_kicks(log_weight + jnp.log(steep * (wideness / (1 + wideness))), at_points, steep, goal[0])
    log_p = jnp.logaddexp(wide, jnp.where(old.spacing == _POINT, LOG_ZERO, narrow)) + jnp.log(stretch_there[0])

    edges = goal[:, :: target.size - 1].T
    lost = log_weight[None] + _log_normal_tail(_SIDES * (edges - at_points[None]) * steep[None])
    return log_p - LOG_ROOT_2PI, log_sum(jnp.concatenate([lost, old.log_lost[:, None]], 1), 1)


def points_of(precision: Precision, coarse: bool) -> tuple[np.int32, int]:
    """The last two arguments of `propagate`. The second resolution uses three quarters of the points."""
    return np.int32(precision.grid_points * 3 // 4 if coarse else precision.grid_points), precision.grid_points


@partial(stage, static_argnums=4, effort="hot")
def propagate(kicks: Transition, depth: Array, steps: Array, used: Array, points: int) -> tuple[Grid, Grid]:
    """The grid after so many steps; and after each, stacked along a leading axis. It has `used` of its points."""

    def advance(old: Grid, *row: Array) -> Grid:
        grid, step = lax.stop_gradient((old, row))
        new = _next_grid(frozen, grid, step, depth)
        target = new.points()
        nodes = checkpoint_name(
            jnp.concatenate([target[None], *_saddles(frozen, grid, step[0], step[1], target)]), _KEPT
        )
        log_p, log_lost = _carried(kicks, old, *row[:2], *split(nodes, 0))
        return new._replace(log_p=log_p, log_lost=log_lost)

    @_recomputed
    def if_wanted(old: Grid, row: tuple[Array, ...]) -> tuple[Grid, Grid]:
        # The branch also keeps XLA from fusing the loop's counter into the step, which then would not vectorise.
        return (new := lax.cond(in_any(row[0] < steps), advance, lambda old, *_: old, old, *row[1:])), new

    frozen, last, index = lax.stop_gradient(kicks), jnp.asarray(used - 1, jnp.int32), np.arange(kicks.amplitude.size)
    log_p = jnp.full(points, -jnp.log(_POINT * _CLIFF_WIDTH / 2 * last))
    first = Grid(*np.array([_CLIFF_WIDTH, 0, 0, _POINT]), last, log_p, np.full(2, LOG_ZERO))  # type: ignore[call-arg]
    scales = _CORE * jnp.sqrt(running_sum(frozen.gaussian**2))
    return lax.scan(if_wanted, first, (index, index * kicks.dn, kicks.amplitude, scales))
