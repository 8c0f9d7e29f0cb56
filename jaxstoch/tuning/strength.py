"""The search along a feature's strength for a given height of the peak, which tunings and fits share.

Along its strength a feature is first too weak to show, then about right, and then traps the field. Slopes exist only
in the middle, which can be a sliver. So the search widens both ways until the sign of the excess, ln(height/wanted),
changes, and then closes in by secants and bisection.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.status import Status
from ..boundary.tracing import is_concrete, is_eager

_WEAK = (Status.NO_PEAK, Status.TOO_FEW_EFOLDS)  # a feature delays the end of inflation
_UNTELLING = (Status.NOT_FINITE, Status.NO_INFLATION, Status.DISCONTINUOUS, Status.BAD_PIVOT, Status.BAD_REHEATING)
_FROM_ZERO = 2e-5  # the unit of a parameter that starts from 0, so that t = 12 is of order 1
_GROWTH = 4.0  # of the distance from the start, in each step without a slope
_TELLING = 0.01  # a smaller change of ln P_R may be the plateau's, as the feature moves the pivot
_PROGRESS = 0.5  # in ln P_R: a secant that gains neither this nor half the excess is followed by a bisection
_CLOSED = 1e-15  # a bracket this narrow holds a jump, and no root. The trap can lie within 1e-12 of a root
_NEAR_MISSES = 6  # so many trials within `Line.rough` end the search, as secants would have converged in three
_MOST_TRIALS = 200  # two brackets that close, and the widening


class Line(NamedTuple):
    """Where to search: along t, from t = 0.

    Attributes:
        low, high: The ends of t.
        first_step, longest_step: How far to look at first without a slope, and the most to add to that at a time.
        tolerance: The |excess| that will do.
        rough: One that may be the solvers' noise, and that will do if nothing comes nearer.
        slope: A guess of dt/d(excess), or 0.
    """

    low: Any
    high: Any
    first_step: Any
    longest_step: Any
    tolerance: Any
    rough: Any = 0.0
    slope: Any = 0.0


class Search(NamedTuple):
    """The state of a search.

    Attributes:
        t, excess: The two best models that could be solved, best first. A missing one has an infinite excess.
        trial: The next t.
        starts_high: Whether the excess is positive at t = 0.
        starts_lost: Whether the model there fails in a way that does not tell. That counts as positive.
        searched: The range of t over which it has kept that sign.
        ends: The range of t that is still open.
        near, far: The bracket, with the start's sign at `near`. Without one, `far` is NaN.
        by_secant: Whether `trial` comes from a secant.
    """

    t: Array
    excess: Array
    trial: Array
    starts_high: Array
    starts_lost: Array
    searched: Array
    ends: Array
    near: Array
    far: Array
    by_secant: Array
    near_misses: Array
    trials: Array
    done: Array


def scaled(origin: Any, t: Any) -> Any:
    """A parameter along t: it keeps its sign, unless it starts from 0, and t = ±12 spans a factor 1e5 either way."""
    if is_concrete(origin, t):  # nothing to compile
        return np.float64(origin) * np.exp(t) if origin else _FROM_ZERO * np.sinh(t)
    return jnp.where(origin == 0, _FROM_ZERO * jnp.sinh(t), origin * jnp.exp(t))


def around_a_parameter(tolerance: float, rough: float = 0.0) -> Line:
    """The line of `scaled`. It steps from the parameter's third digit to a factor 2, as the trap has another side."""
    return Line(low=-12.0, high=12.0, first_step=2e-3, longest_step=0.7, tolerance=tolerance, rough=rough)


def search(excess: Callable[[Array], tuple[Any, Any]], line: Line, hopeless: Any = np.False_) -> tuple[Array, Array]:
    """The t with the least |excess| that was found, and that excess; ∞ if no model could be solved.

    `excess` gives ln(height/wanted) and the model's status. A `hopeless` search is not begun, so that it does not
    hold up the others of a batch.
    """
    line = Line(*map(np.float64, line))
    start: dict[str, Any] = {
        "t": np.zeros(2),
        "excess": np.full(2, np.inf),
        "trial": np.float64(0),
        "starts_high": np.False_,
        "starts_lost": np.False_,
        "searched": np.zeros(2),
        "ends": np.array([line.low, line.high]),
        "near": np.float64(0),
        "far": np.float64(np.nan),
        "by_secant": np.False_,
        "near_misses": np.int32(0),
        "trials": np.int32(0),
        "done": hopeless,
    }
    now = Search(**start)

    if is_eager():  # this loop reuses a model's compiled stages, and with NumPy compiles none of its own
        while not now.done:
            value, status = jax.device_get(excess(now.trial))
            with np.errstate(all="ignore"):
                now = _after_trial(np, now, line, value, status)
    else:
        now = lax.while_loop(lambda now: ~now.done, lambda now: _after_trial(jnp, now, line, *excess(now.trial)), now)
    return now.t[0], now.excess[0]


def _excess_of_failure(xp: Any, status: Array) -> Array:
    """−∞ for a model that fails by being too weak, +∞ for one too strong, and NaN where the failure does not tell."""
    weak, untelling = (xp.isin(status, np.array(kinds)) for kinds in (_WEAK, _UNTELLING))
    return xp.where(untelling, np.nan, xp.where(weak, -np.inf, np.inf))


def _after_trial(xp: Any, before: Search, line: Line, value: Array, status: Array) -> Search:
    """The search after this result of its trial. `xp` is `numpy` or `jax.numpy`."""
    excess = xp.where(status == 0, value, _excess_of_failure(xp, status))
    now = _bracketed(xp, _remembered(xp, before, excess), excess)
    best, best_before = xp.abs(now.excess[0]), xp.abs(before.excess[0])
    stalled = before.by_secant & (best_before - best < xp.minimum(_PROGRESS, best_before / 2))
    trial, by_secant = _next_trial(xp, now, line, stalled)
    near_misses = now.near_misses + (xp.abs(excess) < line.rough)
    exhausted = xp.isnan(now.far) & (now.searched == now.ends).all()
    trials = now.trials + 1
    done = (best <= line.tolerance) | (near_misses >= _NEAR_MISSES) | exhausted | (trials >= _MOST_TRIALS)
    return now._replace(trial=trial, by_secant=by_secant, near_misses=near_misses, trials=trials, done=done)


def _remembered(xp: Any, now: Search, excess: Array) -> Search:
    """The search with this trial among its two best, if it is."""
    t, excess = xp.append(now.t, now.trial), xp.append(now.excess, xp.where(xp.isnan(excess), np.inf, excess))
    best = xp.argsort(xp.abs(excess), stable=True)[:2]
    return now._replace(t=t[best], excess=excess[best])


def _bracketed(xp: Any, now: Search, excess: Array) -> Search:
    """The search with its range widened, or its bracket narrowed, by this trial.

    A failure that does not tell counts as a change of sign, as the root may come before it; unless the start is one.
    """
    t, first, widening = now.trial, now.trials == 0, xp.isnan(now.far)
    starts_high = xp.where(first, ~(excess < 0), now.starts_high)
    starts_lost = xp.where(first, xp.isnan(excess), now.starts_lost)
    same = xp.where(xp.isnan(excess), starts_lost, first | ((excess > 0) == starts_high))
    side = np.array([False, True]) == (t > 0)
    near = xp.where(same, t, xp.where(widening, (side * now.searched).sum(), now.near))
    far = xp.where(same, now.far, t)
    searched = xp.where(side & same & widening, t, now.searched)
    closed = xp.abs(far - near) < _CLOSED * (1 + xp.abs(t))  # then only the other side is left
    ends = xp.where(side & closed, searched, now.ends)
    far = xp.where(closed, np.nan, far)
    return now._replace(
        starts_high=starts_high, starts_lost=starts_lost, searched=searched, ends=ends, near=near, far=far
    )


def _next_trial(xp: Any, now: Search, line: Line, stalled: Array) -> tuple[Array, Array]:
    """The next t, and whether it is a secant's."""
    # Towards a trap the peak grows as the inverse square of the distance, so P_R^(−1/2) is nearly a straight line.
    (t, other), (y, other_y) = now.t, xp.expm1(-now.excess / 2)
    best, second = xp.abs(now.excess)
    has_two = xp.isfinite(second)
    secant = xp.where(has_two, t - y * (t - other) / (y - other_y), t - line.slope * xp.clip(now.excess[0], -2, 2))
    secant = xp.where(xp.isfinite(best), secant, np.nan)

    inside = ((secant - now.near) * (secant - now.far) < 0) & ~stalled
    in_bracket = xp.where(inside, secant, (now.near + now.far) / 2)

    low, high = now.searched
    secant = xp.clip(secant, *now.ends)
    beyond = xp.maximum(low - secant, secant - high)
    outside = (beyond > 0) & (beyond < line.longest_step) & (second - best > xp.minimum(_TELLING, best / 2))
    distance = xp.abs(now.searched)
    wider = xp.minimum(_GROWTH * distance, distance + line.longest_step)
    wider = xp.maximum(wider, line.first_step) * np.array([-1, 1])
    downwards, upwards = xp.where(now.searched == now.ends, np.inf, distance)
    wider = xp.clip(xp.where(downwards < upwards, wider[0], wider[1]), *now.ends)
    widened = xp.where(outside, secant, wider)

    bracketed = ~xp.isnan(now.far)
    return xp.where(bracketed, in_bracket, widened), xp.where(bracketed, inside, outside)
