"""The Fokker–Planck equation in discrete time: the density of ΔN, carried through the Euler steps on a grid.

Each step is the integral p(target) = ∫ p(target | source) p(source) d source, over the delay N − Ñ. The grid holds
ln p, so nothing underflows, and each step gets the range that its density needs. Kicks wider than the spacing are
summed by the trapezoid rule, which is then spectrally accurate. Narrower ones are integrated by a Gauss–Hermite
rule around each target's saddle point, with ln p interpolated. A smooth partition of unity shares each source
between the two.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from ..boundary.batches import in_any
from ..boundary.stages import jit_stage
from ..numerics.interpolation import horner, lagrange, polynomial, quintic_cell, quintic_rows, unchecked_rows
from ..numerics.normal import LOG_ROOT_2PI
from ..numerics.precision import Precision
from ..numerics.quadrature import LOG_ZERO, log_integral, log_sum
from ..numerics.running import running_sum
from ..stochastic.transition import Transition

_CORE = 1.5  # the grid is even within this many Gaussian widths of 0, and logarithmic outside
_USR_OFFSET = 0.7  # it is dense again where the clock is so many e-folds before the strongest kicks,
_USR_WIDTH = 0.7  # over about so many e-folds
_FIRST_SPACING = 1e-30  # of the grid before the first step, which stands for a delay of exactly 0
_INSIDE = 1e-9  # cells by which a threshold is kept inside the grid
_EMPTY = 1e-30  # cells: the length of an empty interval, whose logarithm must be finite
# The grid reaches down in ln p by this factor times the action of a path, and this margin more, up to a finite limit.
_DEPTH_FACTOR = 1.1
_DEPTH_MARGIN = 50.0
_MOST_DEPTH = 1e12
_WIDE = 1.15  # a kick's size over the spacing at which the two rules share a source equally
_SHARPNESS = 18  # the odds for the trapezoid rule grow as this power of the kick's size,
_MOST_RATIO = 1e12  # which is kept within this factor of `_WIDE`, so that they neither overflow nor vanish
_NODES, _WEIGHTS = (x[:, None] for x in np.polynomial.hermite_e.hermegauss(16))
_SADDLE_STEPS = 2  # Newton's, towards each saddle point
_LONGEST_MOVE = 32  # cells that one of them may go
_FAR_TAIL = 25.0  # standard deviations beyond which a normal tail is taken from its asymptote, before erfc underflows
_SIDES = np.array([[1.0], [-1.0]])  # towards negative ΔN, where the clock is ahead, and towards large ΔN
# A reverse derivative computes each step again, but for what has this name.
_KEPT = "kept"
_recomputed = partial(jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(_KEPT))


class Grid(NamedTuple):
    """The density of the delay x after some step.

    The points are even in u = asinh(x/scale) + asinh((x − usr_delay)/_USR_WIDTH). They crowd around 0, and where
    the clock falls back into ultra-slow roll, as the size of the kicks changes fastest there.

    Attributes:
        start: u at the first point.
        spacing: The step in u.
        last: The index of the last point in use. Later ones only repeat it, so that one compilation serves a
            second, coarser resolution.
        log_p: ln p at each point.
        log_lost: ln of the probability that has left the grid, below its first point and above its last.
    """

    scale: Any
    usr_delay: Any
    start: Any
    spacing: Any
    last: Array
    log_p: Array
    log_lost: Any

    def index_of(self, delay: Array) -> Array:
        """The fractional index of a delay."""
        u = jnp.arcsinh(delay / self.scale) + jnp.arcsinh((delay - self.usr_delay) / _USR_WIDTH)
        return (u - self.start) / self.spacing

    def delay_at(self, index: Array) -> Array:
        """The inverse of `index_of`. For u = asinh(ax) + asinh(bx − offset), x is the root of a quadratic."""
        a = 1 / self.scale
        b = 1 / _USR_WIDTH
        offset = self.usr_delay * b
        half_exp = jnp.exp(self.start + self.spacing * index) / 2
        cosh = half_exp + 0.25 / half_exp  # XLA's own cosh and sinh take six times as long
        sinh = half_exp - 0.25 / half_exp
        leading = a**2 + b**2 + 2 * a * b * cosh
        return ((b + a * cosh) * offset + sinh * jnp.sqrt((a * offset) ** 2 + leading)) / leading

    def cell_width(self, delay: Array) -> Array:
        """d delay/d index: the distance between the points near a delay."""
        to_zero = jnp.sqrt(self.scale**2 + delay**2)
        to_usr = jnp.sqrt(_USR_WIDTH**2 + (delay - self.usr_delay) ** 2)
        return self.spacing * to_zero * to_usr / (to_zero + to_usr)

    def indices(self) -> Array:
        """The indices of the points, as floats."""
        return jnp.minimum(jnp.arange(self.log_p.size, dtype=jnp.int32), self.last).astype(float)

    def points(self) -> Array:
        """The delays of the points."""
        return self.delay_at(self.indices())

    def log_weights(self, cell_widths: Array) -> Array:
        """ln of each point's probability by the trapezoid rule, given the `cell_width` at each."""
        index = jnp.arange(cell_widths.size, dtype=jnp.int32)
        is_end = (index == 0) | (index == self.last)
        log_weight = self.log_p + jnp.log(cell_widths * (1 - 0.5 * is_end))
        return jnp.where(index > self.last, LOG_ZERO, log_weight)

    def log_density(self, delay: Array) -> Array:
        """ln p; −∞ outside the grid."""
        index = self.index_of(delay)
        outside = (index < 0) | (index > self.last)
        return jnp.where(outside, -jnp.inf, lagrange(self.log_p, jnp.where(outside, 0.0, index), self.last))

    def log_tails(self, threshold: Array) -> Array:
        """ln P(delay < threshold) and ln P(delay > threshold), stacked, for a vector of thresholds.

        Each holds what left the grid on its side, the whole cells there, and a part of the threshold's own cell.
        """
        last = self.last.astype(float)
        cells = np.arange(self.log_p.size - 1.0)
        index = self.index_of(threshold)
        inside = jnp.clip(index, _INSIDE, last - _INSIDE)
        own_cell = jnp.floor(lax.stop_gradient(inside))

        # One call integrates every cell, the parts below the thresholds, and the parts above them.
        starts = jnp.concatenate([jnp.minimum(cells, last - 1), own_cell, inside])
        lengths = jnp.concatenate([np.ones(cells.size), inside - own_cell + _EMPTY, own_cell + 1 - inside])
        whole, parts = jnp.split(self._log_integrals(starts, lengths), [cells.size])
        parts = jnp.where(jnp.stack([index < 0, index > last]), LOG_ZERO, parts.reshape(2, -1))

        # What has left counts as a cell beyond each end. The sum's axes are (side, threshold, cell).
        lost_below, lost_above = jnp.split(self.log_lost, 2)
        masses = jnp.concatenate([lost_below, jnp.where(cells < last, whole, LOG_ZERO), lost_above])
        cell_numbers = np.arange(-1.0, cells.size + 1)
        cells_into_tail = _SIDES[..., None] * (own_cell[:, None] - cell_numbers[None])[None]
        own_part = jnp.where(cells_into_tail == 0, parts[..., None], LOG_ZERO)
        return log_sum(jnp.where(cells_into_tail > 0, masses[None, None], own_part), axis=2)

    def _log_integrals(self, starts: Array, lengths: Array) -> Array:
        """ln of the probability in intervals of the index, each of which lies within one cell."""
        cell, offset = quintic_cell(starts, self.last)
        log_p_per_index = self.log_p + jnp.log(self.cell_width(self.points()))
        return log_integral(partial(polynomial, quintic_rows(log_p_per_index, cell)[None]), offset, lengths)


def points_of(precision: Precision, coarse: bool) -> tuple[np.int32, int]:
    """The last two arguments of `propagate`. The second resolution uses three quarters of the points."""
    used = precision.grid_points * 3 // 4 if coarse else precision.grid_points
    return np.int32(used), precision.grid_points


def depth_for(kicks: Transition, ends: Array, steps: Array) -> Array:
    """How far down in ln p the grid must reach, for ΔN between two ends after so many steps.

    The action of any path bounds that of the best one. This takes the most probable path of the Gaussian limit,
    whose delay grows in proportion to the variance so far.
    """
    kicks, ends = lax.stop_gradient((kicks, ends))
    ends = jnp.clip(ends, steps * kicks.dn - kicks.latest, steps * kicks.dn - kicks.earliest)
    index = np.arange(kicks.amplitude.size)
    variances = (index < steps) * kicks.gaussian**2
    so_far = running_sum(variances)
    shares = jnp.stack([so_far - variances, so_far]) / variances.sum()
    delay = shares[:, None] * ends[None, :, None]  # (before or after the kick, end, step)
    track = kicks.at((index * kicks.dn)[None, None] - delay)
    xi = (track.kicked[1] - track.kicked[0]) / track.spread(kicks.amplitude[None, None])[0]
    action = (xi**2 / 2).sum(axis=1).max()
    return jnp.minimum(_DEPTH_FACTOR * action + _DEPTH_MARGIN, _MOST_DEPTH)


class _Step(NamedTuple):
    """When a step starts, counted from N_ini; its kick's amplitude; and the `scale` of the grid after it."""

    time: Array
    amplitude: Array
    scale: Array


@partial(jit_stage, static_argnums=4, optimisation="full")
def propagate(kicks: Transition, depth: Array, steps: Array, used: Array, points: int) -> tuple[Grid, Grid]:
    """The grid after so many steps; and after each, stacked along a leading axis. It has `used` of its points."""
    frozen_kicks = lax.stop_gradient(kicks)

    def advance(old: Grid, step: _Step) -> Grid:
        # Where the new points and the Gauss–Hermite nodes lie has no derivative.
        frozen_old, frozen_step = lax.stop_gradient((old, step))
        new = _next_points(frozen_kicks, frozen_old, frozen_step, depth)
        target = new.points()
        centre, spread = _saddle_points(frozen_kicks, frozen_old, frozen_step, target)
        places = checkpoint_name(jnp.concatenate([target[None], centre, spread]), _KEPT)
        log_p, log_lost = _density_after_step(kicks, old, step.time, step.amplitude, *jnp.split(places, 3))
        return new._replace(log_p=log_p, log_lost=log_lost)

    @_recomputed
    def advance_if_wanted(old: Grid, row: tuple[Array, _Step]) -> tuple[Grid, Grid]:
        i, step = row
        # The branch also keeps XLA from fusing the loop's counter into the step, which then would not vectorise.
        new = lax.cond(in_any(i < steps), advance, lambda old, _: old, old, step)
        return new, new

    index = np.arange(kicks.amplitude.size)
    scales = _CORE * jnp.sqrt(running_sum(frozen_kicks.gaussian**2))
    rows = index, _Step(kicks.dn * index, kicks.amplitude, scales)
    return lax.scan(advance_if_wanted, _first_grid(used, points), rows)


def _first_grid(used: Array, points: int) -> Grid:
    """All the probability, spread evenly over a vanishing range at a delay of 0."""
    last = jnp.asarray(used - 1, jnp.int32)
    cell_width = _FIRST_SPACING * _USR_WIDTH / 2
    return Grid(
        scale=np.float64(_USR_WIDTH),
        usr_delay=np.float64(0),
        start=np.float64(0),
        spacing=np.float64(_FIRST_SPACING),
        last=last,
        log_p=jnp.full(points, -jnp.log(cell_width * last)),
        log_lost=np.full(2, LOG_ZERO),
    )


def _next_points(kicks: Transition, old: Grid, step: _Step, depth: Array) -> Grid:
    """A grid over all that the step can reach with a relative weight above e^−depth. Its ln p is still the old one."""
    source = old.points()
    track = kicks.at(step.time - source)
    log_weight = old.log_weights(old.cell_width(source))
    spare_depth = depth + log_weight - log_weight.max()
    longest_kick = track.spread(step.amplitude) * jnp.sqrt(2 * jnp.maximum(spare_depth, 0))
    # The neighbours of the sources that matter count too, so that the range cannot creep inwards.
    matters = jnp.pad(spare_depth > 0, 1)
    counts = matters[:-2] | matters[1:-1] | matters[2:]
    furthest = jnp.where(counts[None], _SIDES * track.kicked[None] + longest_kick[None], -jnp.inf).max(axis=1)
    ends = step.time - kicks.clock_at(_SIDES[:, 0] * furthest)

    next_time = step.time + kicks.dn
    ends = jnp.clip(ends, np.array([-np.inf, 0.0]), np.array([0.0, np.inf]))  # the range holds 0
    ends = jnp.clip(ends, next_time - kicks.latest, next_time - kicks.earliest)  # and stays on the track
    grid = old._replace(scale=step.scale, usr_delay=next_time - kicks.strongest + _USR_OFFSET, start=0.0, spacing=1.0)
    start, stop = jnp.unstack(grid.index_of(ends))  # with that start and spacing, the index is u itself
    return grid._replace(start=start, spacing=(stop - start) / old.last)


def _log_p_at(grid: Grid, quintics: Array, index: Array) -> Array:
    """ln p from its `quintic_rows`. Beyond the grid it goes straight on, or level where that would rise."""
    inside = jnp.clip(index, 0.0, grid.last.astype(float))
    cell, t = quintic_cell(inside, grid.last)
    # The first quintic is that of cell 2.
    coefficients = unchecked_rows(quintics, cell - 2)
    slopes = jnp.diff(lax.stop_gradient(grid.log_p))
    first_slope = slopes[0]
    last_slope = lax.dynamic_index_in_dim(slopes, grid.last - 1, keepdims=False, allow_negative_indices=False)
    slope = jnp.where(index < 0, jnp.maximum(first_slope, 0), jnp.minimum(last_slope, 0))
    return polynomial(coefficients, t) + slope * (index - inside)


def _saddle_points(kicks: Transition, grid: Grid, step: _Step, target: Array) -> tuple[Array, Array]:
    """The centre and the width, in the grid's index, of the sources from which narrow kicks reach each target.

    They are those of the parabola through the integrand's logarithm at three points. Both have the shape (1, points).
    """
    quintics = quintic_rows(grid.log_p)
    goal = kicks.at(step.time - target)
    kick_width = jnp.minimum(step.amplitude * goal.response / grid.cell_width(target), 2 * _WIDE)[None]

    def newton_step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        centre, spread = state
        index = centre + spread * np.array([[-1.0], [0.0], [1.0]])
        track = kicks.at(step.time - grid.delay_at(index))
        xi = (goal.kicked[None] - track.kicked) / track.spread(step.amplitude)
        left, middle, right = jnp.split(_log_p_at(grid, quintics, index) - xi**2 / 2, 3)
        curvature = jnp.maximum(2 * middle - left - right, (spread / kick_width) ** 2)  # no wider than the kick
        move = jnp.clip(spread * (right - left) / (2 * curvature), -_LONGEST_MOVE, _LONGEST_MOVE)
        return (centre + move, spread * lax.rsqrt(curvature)), None

    saddles, _ = lax.scan(newton_step, (grid.index_of(target)[None], kick_width), length=_SADDLE_STEPS)
    return saddles


class _Sources(NamedTuple):
    """The kicks from some delays.

    Attributes:
        kicked: The kicked variable there, Ñ or φ.
        steepness: 1 over the kick's size in that variable.
        cell_width: That of the grid there.
        odds: The trapezoid rule's share of the source, over the Gauss–Hermite rule's.
    """

    kicked: Array
    steepness: Array
    cell_width: Array
    odds: Array


@_recomputed
@jax.jit
def _density_after_step(
    kicks: Transition, old: Grid, time: Array, amplitude: Array, target: Array, centre: Array, spread: Array
) -> tuple[Array, Array]:
    """ln p at the targets after a step, and `log_lost`. The targets and their saddles have the shape (1, points)."""
    # One look-up serves all rows: the Gauss–Hermite nodes of each target, then the old grid's points, then the targets.
    node_index = centre + spread * _NODES
    source = old.delay_at(jnp.concatenate([node_index, old.indices()[None]]))
    track = kicks.at(time - jnp.concatenate([source, target]))
    kicked, goal = jnp.split(track.kicked, [len(source)])
    stretch, goal_stretch = jnp.split(track.stretch, [len(source)])
    response, _ = jnp.split(track.response, [len(source)])

    width = amplitude * response
    cell_width = old.cell_width(source)
    ratio = jnp.clip(lax.stop_gradient(width) / (_WIDE * cell_width), 1 / _MOST_RATIO, _MOST_RATIO)
    sources = _Sources(kicked, 1 / (width * stretch), cell_width, odds=ratio**_SHARPNESS)
    nodes = _Sources(*(rows[: len(_NODES)] for rows in sources))
    points = _Sources(*(rows[len(_NODES)] for rows in sources))

    # Narrow kicks. The integral runs over the source's index: that needs no logarithms, which are slow on a CPU.
    xi = (goal - nodes.kicked) * nodes.steepness
    exponents = _log_p_at(old, quintic_rows(old.log_p), node_index) - xi**2 / 2 + (np.log(_WEIGHTS) + _NODES**2 / 2)
    narrow = log_sum(exponents, axis=0, factors=nodes.steepness * (spread * nodes.cell_width / (1 + nodes.odds)))
    narrow = jnp.where(old.spacing == _FIRST_SPACING, LOG_ZERO, narrow)

    log_weight = old.log_weights(points.cell_width)
    log_factor = jnp.log(points.steepness * (points.odds / (1 + points.odds)))
    wide = _wide_kicks(log_weight + log_factor, points.kicked, points.steepness, goal[0])
    log_p = jnp.logaddexp(wide, narrow) + jnp.log(goal_stretch[0]) - LOG_ROOT_2PI

    # What is kicked past the first or the last target is lost.
    edges = jnp.concatenate([goal[:, :1], goal[:, -1:]])
    xi_to_edge = _SIDES * (edges - points.kicked[None]) * points.steepness[None]
    lost = log_weight[None] + _log_normal_tail(xi_to_edge)
    return log_p, log_sum(jnp.concatenate([lost, old.log_lost[:, None]], axis=1), axis=1)


def _log_normal_tail(x: Array) -> Array:
    """ln P(ξ > x), to about 1% in the far tail: it only weighs what leaves the grid."""
    is_far = x >= _FAR_TAIL
    near = jnp.where(is_far, _FAR_TAIL, x)
    far = jnp.where(is_far, x, _FAR_TAIL)
    prefactor = jnp.where(is_far, math.exp(-LOG_ROOT_2PI) / far, lax.erfc(near / math.sqrt(2)) / 2)
    return jnp.log(prefactor) - is_far * far**2 / 2


@jax.custom_jvp
def _wide_kicks(log_weight: Array, source: Array, steepness: Array, target: Array) -> Array:
    """ln Σ exp(log_weight − ξ²/2) over the sources, for each target, with ξ = (target − source) · steepness."""
    xi = (target[None] - source[:, None]) * steepness[:, None]
    return log_sum(log_weight[:, None] - xi**2 / 2)


@_wide_kicks.defjvp
def _wide_kicks_derivative(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The change of ln Σ is the mean change of the terms' exponents, weighted by their shares of the sum.

    The change of each exponent is a parabola in the target. So products of a few vectors with the one matrix of
    shares give them all, and no other matrix is needed.
    """
    log_weight, source, steepness, target = primals
    d_log_weight, d_source, d_steepness, d_target = tangents
    log_p = checkpoint_name(_wide_kicks(*primals), _KEPT)
    xi = (target[None] - source[:, None]) * steepness[:, None]
    shares = jnp.exp(log_weight[:, None] - log_p[None] - xi**2 / 2)  # (source, target)

    # Counting from the most probable source keeps the digits.
    origin = lax.stop_gradient(source)[jnp.argmax(log_weight)]
    source = source - origin
    target = target - origin

    # With q = steepness², the exponent is log_weight − q (target − source)²/2.
    q = steepness**2
    half_dq = steepness * d_steepness
    shift = q * d_source + half_dq * source
    parabola = jnp.stack([d_log_weight - shift * source, shift + half_dq * source, -half_dq]) @ shares
    mean_q, mean_q_source = jnp.unstack(jnp.stack([q, q * source]) @ shares)
    return log_p, horner(jnp.unstack(parabola), target) + (mean_q_source - mean_q * target) * d_target
