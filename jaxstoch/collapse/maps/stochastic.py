"""A model's own map ζ = F(X), from P(ΔN > F(X)) = P(Gaussian > X) on the grid (compare arXiv:2211.08348)."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...base.constants import K_PIVOT
from ...base.doubts import Doubt, flags
from ...base.failures import first_failure
from ...base.status import Status
from ...boundary.batches import each_present, first_for_absent
from ...boundary.stages import stage
from ...boundary.tracing import is_eager
from ...estimators.grid import Grid, depth_for, points_of, propagate
from ...inflation.background import Background, ends_inflation, last_hilltop
from ...inflation.mode_equation import BEFORE, curvature_power
from ...inflation.peaks import Peak, Peaks
from ...inflation.sources import Source
from ...numerics.arrays import at_most, clip, columns
from ...numerics.normal import quantile
from ...stochastic.steps import ProcessOptions, Schedule, schedule_of, steps_of
from ...stochastic.transition import Transition, transition_of
from ...stochastic.window import window_holding
from ..validity import unfrozen, window_doubts
from .constant_roll import Gaussian
from .pieces import Pieces, continued
from .protocol import CurvatureMap, Tails, upper_end

_MOST_CURVATURE = 8.0
_EVEN_WITHIN = 0.5  # the ends of the pieces are even in ζ below this, and in ln ζ above
_SHARE_OF_POINTS = 2 / 3  # of Precision.grid_points: ln f_PBH is converged to 2e-5 down to −150, and to 0.2% below
_FEWEST_POINTS = 24  # as on the coarsest grid that Precision allows
_OTHER_SIGMA = 0.3  # times σ: the modes are then coarse-grained 1.2 e-folds later
_LEAK = 5e-2  # how far from 1 the grid's total probability may be
_WEAK = 1e-5  # or this over the variance: a weak peak's grid spans hundreds of σ, and its ln f_PBH is −0.1/variance


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class StochasticMap(CurvatureMap):
    """The map of a model's stochastic process; for a bare spectrum, the Gaussian.

    `shift` moves the ends of the automatic window, in e-folds.
    """

    options: ProcessOptions
    shift: Any = (0.0, 0.0)

    def describe(self, source: Source) -> str:
        return "a Gaussian tail" if source.background is None else "the model's own tail"

    def tails(self, source: Source, peaks: Peaks, coarse: bool = False) -> Tails:
        if source.background is None:
            return Gaussian().tails(source, peaks)
        return _own_tails(source, peaks, self.options, self.shift, coarse)

    def alternatives(self, source: Source) -> dict[str, CurvatureMap]:
        if source.background is None or self.options.n_ini is not None or self.options.n_c is not None:
            return {}
        sigma = float(self.options.sigma)
        later = replace(self.options, sigma=jnp.asarray(_OTHER_SIGMA * sigma, float))
        return {
            "the modes add their noise for one e-fold longer at each end": replace(self, shift=(-1.0, 1.0)),
            "the modes add their noise for one e-fold less at each end": replace(self, shift=(1.0, -1.0)),
            f"the coarse-graining scale sigma is {_OTHER_SIGMA * sigma:g} instead of {sigma:g}": replace(
                self, options=later
            ),
        }


class _Plan(NamedTuple):
    """The ζ of the pieces' ends, over all X that matter; whether the hilltop ends them; and the rest of `Tails`."""

    zeta: Array
    at_hilltop: Array
    variance: Array
    window: Array
    doubts: Array
    status: Array


def _own_tails(source: Source, peaks: Peaks, options: ProcessOptions, shift: Any, coarse: bool) -> Tails:
    """Each peak's map. `shift` moves the ends of the automatic window, and `coarse` takes fewer points on the grid."""
    bg, present, (points, size) = source.background, peaks.present, points_of(source.precision, coarse)
    used = max(round(points * _SHARE_OF_POINTS), _FEWEST_POINTS)
    assert bg is not None and source.mesh is not None
    schedules = each_present(
        lambda peak: _schedule(bg, source.samples.log_k, peak, options, shift), (peaks.each,), present
    )
    n, steps = _wanted(schedules.n, np.int32(options.steps), present)
    modes = curvature_power(source.mesh, schedules.log_k, n)
    power, growth = _copied(modes, present)
    kicks, depth, plans = each_present(
        lambda *own: _planned(bg, options, *own), (schedules, power, growth, peaks.each.log_k_peak), present
    )
    grids = (_grids if is_eager(kicks, depth) else _traced_grids)((kicks, depth, steps), present, used, size)
    return each_present(_matched, (grids, plans), present)


@stage
def _wanted(n: Array, steps: Array, present: Array) -> tuple[Array, Array]:
    """The times of the modes and the steps of the grid, which for a peak that is not present cost nothing."""
    return jnp.where(present[:, None], n, BEFORE), present * steps


_copied = stage(first_for_absent)


def _grids(rows: tuple, present: Array, used: int, size: int) -> Grid:
    return each_present(lambda *own: propagate(*own, np.int32(used), size)[0], rows, present, costly=True)


@partial(jax.jit, static_argnums=(2, 3))
def _traced_grids(rows: tuple, present: Array, used: int, _: int) -> Grid:
    """Spare points serve only to share compiled code with `log_density`, which a trace cannot."""
    return _grids(rows, present, used, used)


@stage
def _schedule(bg: Background, log_k: Array, peak: Peak, options: ProcessOptions, shift: Any) -> Schedule:
    n_ini, n_c, earliest = window_holding(bg, peak, options.sigma, log_k[0], jnp.array(shift, float))
    n_ini, n_c = (own if given is None else given for own, given in ((n_ini, options.n_ini), (n_c, options.n_c)))
    return schedule_of(bg, replace(options, n_ini=n_ini, n_c=n_c), earliest, np.True_)


@stage
def _planned(
    bg: Background, options: ProcessOptions, schedule: Schedule, power: Array, growth: Array, log_k_peak: Array
) -> tuple[Transition, Array, _Plan]:
    steps = steps_of(schedule, options, power)
    kicks = transition_of(schedule, steps, options.on_field)
    # Only at a hilltop does the result depend on where the pieces end.
    span, variance, eps2, earliest, latest, gaussian = lax.stop_gradient(
        (schedule.n_c - schedule.n_ini, steps.variance, steps.eps2, kicks.earliest, kicks.latest, steps.gaussian)
    )
    width, rate = jnp.sqrt(variance), clip(eps2 / 2, 1e-3, 3.0)
    low = jnp.maximum(-jnp.log1p(rate * (0.15 + 2 * width)) / rate, 0.5 * (span - latest))
    high = -jnp.log(jnp.maximum(1 - rate * (1 + 3 * width), jnp.exp(-rate * _MOST_CURVATURE))) / rate
    high, at_hilltop = jnp.minimum(high, 0.8 * (span - earliest)), jnp.asarray(False)
    if options.on_field:
        hilltop = schedule.n_c - last_hilltop(bg, schedule.n_c)
        high = lax.select(at_hilltop := hilltop < high, hilltop, high)
    ends = jnp.stack([low, high])
    first, last = columns(jnp.arcsinh(ends / _EVEN_WITHIN))
    half = jnp.exp(first + (last - first) * np.linspace(0, 1, bg.precision.map_pieces + 1) - math.log(2))
    doubts = window_doubts(bg, schedule.n_ini, schedule.n_c, unfrozen(gaussian, growth[: options.steps]))
    too_late = (schedule.n_c > bg.n_end - 1.001) & (log_k_peak > schedule.log_k[options.steps - 1] + math.log(K_PIVOT))
    doubts |= flags((too_late & ends_inflation(bg), Doubt.LATE_PEAK))
    if options.n_ini is not None or options.n_c is not None:  # the automatic window holds the peak
        first, last = (schedule.log_k[i] + math.log(K_PIVOT) for i in (0, options.steps - 1))
        doubts |= flags(((log_k_peak < first) | (log_k_peak > last), Doubt.PEAK_NOT_IN_WINDOW))
    window = jnp.stack([schedule.n_ini, schedule.n_c])
    plan = _Plan(_EVEN_WITHIN * (half - 0.25 / half), at_hilltop, steps.variance, window, doubts, schedule.status)
    return kicks, depth_for(kicks, ends, np.int32(options.steps)), plan  # type: ignore[arg-type]


@stage
def _matched(grid: Grid, plan: _Plan) -> Tails:
    below, above = columns(grid.log_tails(plan.zeta), 0)
    tail = at_most(above, below)
    total = jnp.logaddexp(above, below)
    (z, ratio), width = quantile(tail - total), jnp.sqrt(plan.variance)
    # G is the ratio of the two densities. Through p over its own tail it keeps its digits, however deep that is.
    x, g = width * lax.select(above < below, z, -z), width * ratio * jnp.exp(grid.log_density(plan.zeta) - tail)
    leak = clip(_WEAK / lax.stop_gradient(plan.variance), _LEAK, 0.5)
    good = ((jnp.abs(total) < leak) & (g > 0) & jnp.isfinite(g)).all() & (x[1:] > x[:-1]).all()
    status = first_failure((plan.status != 0, plan.status), (~good, Status.NO_MAP))
    pieces = continued(Pieces(x, g, plan.zeta), plan.at_hilltop)
    return Tails(pieces, upper_end(pieces), plan.window, plan.doubts, status)
