"""The search along a feature's strength for a given height of the peak, which tunings and fits share.

Along its strength a feature is first too weak to show, then about right, and then traps the field. Slopes exist only
in the middle, which can be a sliver. So the search widens both ways until the sign of the excess, ln(height/wanted),
changes, and then closes in by secants and bisection. `_after_trial` is the whole algorithm, as one pure step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.status import Status
from ..boundary.tracing import in_traces

# What a failure says of the strength. All others count as too strong.
_TOO_WEAK = np.array([Status.NO_PEAK, Status.TOO_FEW_EFOLDS])  # a feature delays the end of inflation
_NO_SIGN = np.array(
    [Status.NOT_FINITE, Status.NO_INFLATION, Status.DISCONTINUOUS, Status.BAD_PIVOT, Status.BAD_REHEATING]
)
_UNIT_FROM_ZERO = 2e-5  # of a parameter that starts from 0, so that at t = 12 it is of order 1
_GROWTH = 4.0  # of the distance from the start, in each step without a slope
_LEAST_CHANGE = 0.01  # a smaller change of ln P_R may be the plateau's, as the feature moves the pivot
_PROGRESS = 0.5  # in ln P_R: a secant that gains neither this nor half the excess is followed by a bisection
_LINEAR_EXCESS = 2.0  # a guessed slope is followed for at most this change of ln P_R
_CLOSED = 1e-15  # a bracket this narrow holds a jump, and no root. The trap can lie within 1e-12 of a root
_NEAR_MISSES = 6  # so many trials within `Line.noise` end the search, as secants would have converged in three
_MOST_TRIALS = 200  # two brackets that close, and the widening

Excess = Callable[[Any], tuple[Any, Any]]  # from t to ln(height/wanted) and the model's status


class Line(NamedTuple):
    """Where to search: along t, from t = 0.

    Attributes:
        low, high: The ends of t.
        first_step, longest_step: How far to look at first without a slope, and the most to add to that at a time.
        tolerance: The |excess| that will do.
        noise: One that may be the solvers' noise, and that will do if nothing comes nearer.
        slope: A guess of dt/d(excess), or 0.
    """

    low: Any
    high: Any
    first_step: Any
    longest_step: Any
    tolerance: Any
    noise: Any = 0.0
    slope: Any = 0.0


class Search(NamedTuple):
    """The state of a search. The defaults are those before the first trial.

    Attributes:
        ends: The range of t that is still open.
        t, excess: The two best models that could be solved, best first. A missing one has an infinite excess.
        trial, by_secant: The next t, and whether it comes from a secant.
        starts_high: Whether the excess is positive at t = 0.
        starts_signless: Whether the model there fails in a way that gives no sign. That counts as positive.
        searched: The range of t over which the excess has kept the start's sign.
        near, far: The bracket, with the start's sign at `near`. Without one, `far` is NaN.
    """

    ends: Any
    done: Any
    t: Any = np.zeros(2)
    excess: Any = np.full(2, np.inf)
    trial: Any = np.float64(0)
    by_secant: Any = np.False_
    starts_high: Any = np.False_
    starts_signless: Any = np.False_
    searched: Any = np.zeros(2)
    near: Any = np.float64(0)
    far: Any = np.float64(np.nan)
    near_misses: Any = np.int32(0)
    trials: Any = np.int32(0)

    @property
    def library(self) -> Any:
        """That of its arrays: jax.numpy in a trace; else NumPy, so that a search has nothing of its own to compile."""
        return self.ends.__array_namespace__()


def _scaled_in_trace(origin: Any, t: Any) -> Array:
    return jnp.where(origin == 0, _UNIT_FROM_ZERO * jnp.sinh(t), origin * jnp.exp(t))


@in_traces(_scaled_in_trace)
def scaled(origin: Any, t: Any) -> Any:
    """A parameter along t: it keeps its sign, unless it starts from 0, and t = ±12 spans a factor 1e5 either way."""
    return np.float64(origin) * np.exp(t) if origin else _UNIT_FROM_ZERO * np.sinh(t)  # NumPy has nothing to compile


def around_a_parameter(tolerance: float, noise: float = 0.0) -> Line:
    """The line of `scaled`. It steps from the parameter's third digit to a factor 2, as the trap has another side."""
    return Line(low=-12.0, high=12.0, first_step=2e-3, longest_step=0.7, tolerance=tolerance, noise=noise)


def search(excess_at: Excess, line: Line, hopeless: Any = np.False_) -> tuple[Array, Array]:
    """The t with the least |excess| that was found, and that excess; ∞ if no model could be solved.

    A `hopeless` search is not begun, so that it does not hold up the others of a batch.
    """
    start = Search(ends=np.array([line.low, line.high], float), done=hopeless)
    end = _loop(excess_at, line, start)
    return end.t[0], end.excess[0]


def _traced_loop(excess_at: Excess, line: Line, start: Search) -> Search:
    return lax.while_loop(lambda now: ~now.done, lambda now: _after_trial(now, line, *excess_at(now.trial)), start)


@in_traces(_traced_loop)
def _loop(excess_at: Excess, line: Line, now: Search) -> Search:
    """Make trials until the search is done. From Python they reuse a model's compiled stages."""
    while not now.done:
        value, status = jax.device_get(excess_at(now.trial))
        with np.errstate(all="ignore"):
            now = _after_trial(now, line, value, status)
    return now


def _after_trial(before: Search, line: Line, value: Array, status: Array) -> Search:
    """The search after its trial has given this value of the excess and this status, with the next trial chosen."""
    xp = before.library
    excess_if_failed = xp.where(xp.isin(status, _TOO_WEAK), -np.inf, np.inf)
    excess_if_failed = xp.where(xp.isin(status, _NO_SIGN), np.nan, excess_if_failed)
    excess = xp.where(status == 0, value, excess_if_failed)
    now = _with_bracket(_with_two_best(before, excess), excess)

    miss = xp.abs(now.excess[0])
    miss_before = xp.abs(before.excess[0])
    stalled = before.by_secant & (miss_before - miss < xp.minimum(_PROGRESS, miss_before / 2))
    trial, by_secant = _next_trial(now, line, stalled)

    near_misses = now.near_misses + (xp.abs(excess) < line.noise)
    trials = now.trials + 1
    exhausted = xp.isnan(now.far) & (now.searched == now.ends).all()
    done = (miss <= line.tolerance) | (near_misses >= _NEAR_MISSES) | exhausted | (trials >= _MOST_TRIALS)
    return now._replace(trial=trial, by_secant=by_secant, near_misses=near_misses, trials=trials, done=done)


def _with_two_best(now: Search, excess: Array) -> Search:
    """The search with its trial, which has this excess, among its two best if it belongs there."""
    xp = now.library
    all_t = xp.append(now.t, now.trial)
    all_excess = xp.append(now.excess, xp.where(xp.isnan(excess), np.inf, excess))
    best = xp.argsort(xp.abs(all_excess), stable=True)[:2]
    return now._replace(t=all_t[best], excess=all_excess[best])


def _with_bracket(now: Search, excess: Array) -> Search:
    """The search with its range widened, or its bracket narrowed, by its trial, which has this excess.

    A failure without a sign (NaN) counts as a change of sign, as the root may come before it; unless the start is one.
    """
    xp = now.library
    t = now.trial
    is_first = now.trials == 0
    starts_high = xp.where(is_first, ~(excess < 0), now.starts_high)
    starts_signless = xp.where(is_first, xp.isnan(excess), now.starts_signless)
    same_sign = xp.where(xp.isnan(excess), starts_signless, is_first | ((excess > 0) == starts_high))

    widening = xp.isnan(now.far)
    this_side = np.array([False, True]) == (t > 0)  # picks the trial's end of a range
    searched_on_this_side = xp.where(t > 0, now.searched[1], now.searched[0])
    near = xp.where(same_sign, t, xp.where(widening, searched_on_this_side, now.near))
    far = xp.where(same_sign, now.far, t)
    searched = xp.where(this_side & same_sign & widening, t, now.searched)

    # A bracket that closes without a root leaves only the other side.
    closed = xp.abs(far - near) < _CLOSED * (1 + xp.abs(t))
    return now._replace(
        starts_high=starts_high,
        starts_signless=starts_signless,
        searched=searched,
        ends=xp.where(this_side & closed, searched, now.ends),
        near=near,
        far=xp.where(closed, np.nan, far),
    )


def _next_trial(now: Search, line: Line, stalled: Array) -> tuple[Array, Array]:
    """The next t, and whether it is the secant's. Where that is not safe it bisects a bracket, or else widens."""
    xp = now.library
    secant = _secant(now, line)

    safe_in_bracket = ((secant - now.near) * (secant - now.far) < 0) & ~stalled
    in_bracket = xp.where(safe_in_bracket, secant, (now.near + now.far) / 2)

    clipped = xp.clip(secant, *now.ends)
    low, high = now.searched
    beyond_searched = xp.maximum(low - clipped, clipped - high)
    miss, second_miss = xp.abs(now.excess)
    has_slope = second_miss - miss > xp.minimum(_LEAST_CHANGE, miss / 2)
    safe_outside = (beyond_searched > 0) & (beyond_searched < line.longest_step) & has_slope
    outside = xp.where(safe_outside, clipped, _wider(now, line))

    bracketed = ~xp.isnan(now.far)
    return xp.where(bracketed, in_bracket, outside), xp.where(bracketed, safe_in_bracket, safe_outside)


def _secant(now: Search, line: Line) -> Array:
    """The root of the line through the two best models; with only one, by the guessed slope; and NaN with none."""
    xp = now.library
    t, other_t = now.t
    # Towards a trap the peak grows as the inverse square of the distance, so P_R^(−1/2) is nearly a straight line.
    y, other_y = xp.expm1(-now.excess / 2)
    through_two = t - y * (t - other_t) / (y - other_y)
    by_slope = t - line.slope * xp.clip(now.excess[0], -_LINEAR_EXCESS, _LINEAR_EXCESS)
    has_one, has_two = xp.isfinite(now.excess)
    return xp.where(has_two, through_two, xp.where(has_one, by_slope, np.nan))


def _wider(now: Search, line: Line) -> Array:
    """The next t beyond the searched range, on the side that has been searched less far and is still open."""
    xp = now.library
    distance = xp.abs(now.searched)
    further = xp.minimum(_GROWTH * distance, distance + line.longest_step)
    further_down, further_up = xp.maximum(further, line.first_step)
    gone_down, gone_up = xp.where(now.searched == now.ends, np.inf, distance)
    return xp.clip(xp.where(gone_down < gone_up, -further_down, further_up), *now.ends)
