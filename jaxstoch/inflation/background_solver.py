"""Solve a model's classical equations, and find the end, the pivot and the ultra-slow-roll phase."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..base.compiled import stage
from ..base.failures import Status, first_failure, nan_unless, raise_on_failure, warn
from ..base.precision import DEFAULT, Precision
from ..base.tracing import is_concrete
from ..models.base import Model, in_float64
from ..numerics.interpolation import Quintic, quintic
from ..numerics.roots import cell_before, crossing, last_true
from ..numerics.runge_kutta import Solution, solve
from .background import LOG_EPS1, LOG_HUBBLE, PHI, USR_EPS2, Background, Errors, state_at

_CONVERGED = 1e-3  # the looser solution is itself some 14 times further off than the one returned


class Trace(NamedTuple):
    """All that depends on the kind of model, so that what follows is compiled once for every kind."""

    curve: Quintic
    limit: tuple[Array, Array]  # Model.past_limit at the nodes, and its slope
    pivot: tuple[Array, Array]  # Model.past_pivot for n_end = 0, and its slope
    from_end: Array  # whether the pivot is counted back from the end
    a_s: Array
    rescaled: Array
    origin_at_end: Array
    start_status: Array
    trapped: Array
    flat: Array
    stuck: Array


def background(model: Model, precision: Precision = DEFAULT) -> Background:
    """Solve the classical equations (eq. 2.3 without noise), with steps that follow the model.

    For the canonical field, φ″ + (3 − ε₁)(φ′ + V_φ/V) = 0, with ε₁ = φ′²/2 (arXiv:2210.17441).

    Warns if a second resolution disagrees by more than 1e-3.

    Example:
        >>> bg = js.background(js.catalogue("mishra-sahni"))
        >>> print(f"{bg.n_s:.4f} {bg.r:.5f}")
        0.9640 0.00265
    """
    return solve_background(in_float64(model), precision)


def solve_background(model: Model, precision: Precision) -> Background:
    """As `background`, for a model from `in_float64`."""
    fine, loose = traces(model, precision)
    bg, (n_stop, phi_stop) = measured(fine, precision)
    if is_concrete(bg.status) and bg.status:
        known = is_concrete(n_stop, phi_stop)
        where = f"The solution stopped at φ = {phi_stop:.6g}, {n_stop:.2f} e-folds after its start." if known else ""
        raise_on_failure(bg.status, where)
    errors, worst = _compare(bg, measured(loose, precision)[0])
    if is_concrete(worst) and not worst < _CONVERGED:
        warn(
            f"The background is not converged: a second resolution differs by {worst:.1e}. "
            "Lower Precision(tolerance=...), or smooth the model."
        )
    return replace(bg, errors=errors)


@stage
def _compare(bg: Background, loose: Background) -> tuple[Errors, Array]:
    bg, loose = lax.stop_gradient((bg, loose))
    # Among ripples the two may pick different spans of USR. Then it is ε₁ at the ends of this one that must agree.
    usr = jnp.stack(bg.usr)
    moved, changed = (
        jnp.abs(jnp.stack(loose.usr) - usr),
        jnp.abs(state_at(loose, usr).log_eps1 - state_at(bg, usr).log_eps1),
    )
    gaps = [jnp.abs(getattr(bg, name) - getattr(loose, name)) for name in ("n_end", "n_s", "r", "a_s")]
    gaps.append(jnp.where(jnp.isnan(usr[0]), 0.0, jnp.where(moved.max() < _CONVERGED, moved, changed / 2).max()))
    errors = Errors(*(jnp.where(loose.status == 0, gap, jnp.inf) for gap in gaps))
    worst = jnp.stack([errors.n_end, errors.n_s, errors.a_s / bg.a_s, errors.usr]).max()
    return nan_unless(bg.status == 0, errors), worst


@partial(stage, static_argnums=1)
def traces(model: Model, precision: Precision) -> tuple[Trace, Trace]:
    solutions = solve(model, precision.tolerance, precision.max_step, precision.max_steps)
    both = jax.vmap(partial(_trace, model))(jax.tree.map(lambda *x: jnp.stack(x), *solutions))
    return jax.tree.map(lambda x: x[0], both), lax.stop_gradient(jax.tree.map(lambda x: x[1], both))


def _trace(model: Model, solution: Solution) -> Trace:
    curve = _observed(model, solution)
    n, phi, first = curve.x, curve.y[:, PHI], solution.y[0]

    def with_slope(function: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        return jax.jvp(jax.vmap(function), (n, phi), (jnp.ones_like(n), curve.dy[:, PHI]))

    limit, zero, a_s = with_slope(model.past_limit), jnp.zeros(()), model.target_a_s()
    return Trace(
        curve=curve,
        limit=lax.optimization_barrier(limit),  # it can be a constant, which XLA takes seconds to search
        pivot=with_slope(lambda n, phi: model.past_pivot(n, phi, zero)),
        from_end=jax.grad(model.past_pivot, 2)(zero, zero, zero) != 0,
        a_s=jnp.asarray(1.0 if a_s is None else a_s, jnp.float64),
        rescaled=jnp.asarray(a_s is not None),
        origin_at_end=jnp.asarray(model.field_origin_at_end),
        start_status=first_failure(
            (~jnp.isfinite(model.rate(n[0], first)).all(), Status.NOT_FINITE),
            ((curve.y[0, LOG_EPS1] >= 0) | model.trapped(first) | (limit[0][0] >= 0), Status.NO_INFLATION),
            (~jnp.isfinite(curve.y[0]).all(), Status.NOT_FINITE),
        ),
        trapped=model.trapped(solution.y[-1]),
        flat=model.flat(solution.y[-1]),
        stuck=solution.stuck,
    )


@partial(stage, static_argnums=1)
def measured(trace: Trace, precision: Precision) -> tuple[Background, tuple[Array, Array]]:
    """Find the end and the pivot, and count N from the pivot. Also says where the solution stopped."""
    curve, n = trace.curve, trace.curve.x
    # Inflation ends when ε₁ last rises through 1: before that it may pause and resume.
    inflating = curve.y[:, LOG_EPS1] < 0
    cell = jnp.minimum(last_true(inflating), jnp.maximum(curve.last - 1, 0))
    n_unity = crossing(n, curve.y[:, LOG_EPS1], curve.dy[:, LOG_EPS1], cell)
    n_limit = crossing(n, *trace.limit, cell_before(trace.limit[0] >= 0))
    limited = trace.limit[0][-1] >= 0
    ended = ~inflating[-1] & ~(limited & (n_limit < n_unity))
    n_end = jnp.where(ended, n_unity, n_limit)
    past_pivot = trace.pivot[0] - jnp.where(trace.from_end, n_end, 0.0)
    n_pivot = crossing(n, past_pivot, trace.pivot[1], cell_before(past_pivot >= 0))

    (pivot, end), (slopes, _) = curve(jnp.stack([n_pivot, n_end]))
    eps1 = jnp.exp(pivot[LOG_EPS1])
    own_a_s = jnp.exp(2 * pivot[LOG_HUBBLE]) / (8 * math.pi**2 * eps1)
    a_s = jnp.where(trace.rescaled, trace.a_s, own_a_s)
    shift = jnp.stack([0.0, jnp.log(a_s / own_a_s) / 2, jnp.where(trace.origin_at_end, -end[PHI], 0.0)])

    unfinished, before_start = ~ended & ~limited, past_pivot[0] > 1e-9
    status = first_failure(
        (trace.start_status != 0, trace.start_status),
        (trace.trapped & ~limited, jnp.where(trace.flat, Status.STOPS_ON_FLAT, Status.TRAPPED)),
        (unfinished & trace.stuck, Status.NOT_FINITE),
        (unfinished, Status.NO_END),
        (_jumps(curve, n_end), Status.DISCONTINUOUS),
        (before_start & trace.from_end, Status.TOO_FEW_EFOLDS),
        (before_start | ~(past_pivot[-1] >= 0) | ~(n_pivot < n_end - 1e-9), Status.BAD_PIVOT),
        (~((a_s > 0) & jnp.isfinite(a_s)), Status.BAD_AMPLITUDE),
    )
    shifted = curve.shifted(-n_pivot, shift)
    usr, n_hilltop = _ultra_slow_roll(shifted, n_end - n_pivot)
    bg = Background(
        n_start=shifted.x[0],
        n_end=n_end - n_pivot,
        ended=ended,
        n_s=1 - 2 * eps1 - slopes[LOG_EPS1],
        r=16 * eps1,
        a_s=a_s,
        usr=usr,
        n_hilltop=n_hilltop,
        rescaling=a_s / own_a_s,
        errors=Errors(*jnp.zeros(5)),
        status=status,
        curve=shifted,
        precision=precision,
    )
    stop = jnp.where(unfinished, n[-1], n_end) - n[0], jnp.where(unfinished, curve.y[-1, PHI], end[PHI])
    return nan_unless(status == 0, bg), lax.stop_gradient(stop)


def _observed(model: Model, solution: Solution) -> Quintic:
    """ln ε₁, ln H and φ at the nodes, with two derivatives along the flow."""

    def along(function: Callable, n: Array, y: Array) -> tuple:
        return jax.jvp(function, (n, y), (jnp.ones_like(n), model.rate(n, y)))

    (y, dy), (_, ddy) = jax.vmap(partial(along, partial(along, model.observe)))(solution.t, solution.y)
    # d ln H/dN = −ε₁ exactly; through V it would lose its digits where ε₁ is small.
    eps1 = jnp.exp(y[:, LOG_EPS1])
    dy, ddy = dy.at[:, LOG_HUBBLE].set(-eps1), ddy.at[:, LOG_HUBBLE].set(-eps1 * dy[:, LOG_EPS1])
    return quintic(solution.t, y, dy, ddy, solution.last)


def _jumps(curve: Quintic, n_end: Array) -> Array:
    """Whether ln ε₁ or ln H changes across some step by more than its slopes allow."""
    h = jnp.diff(curve.x)[:, None]
    missed = (
        jnp.diff(curve.y, axis=0) - h * (curve.dy[1:] + curve.dy[:-1]) / 2 + h**2 * jnp.diff(curve.ddy, axis=0) / 12
    )
    allowed = (1e-2 * h + 1e-4) * jnp.abs(curve.dy[1:]) + jnp.array([[1e-3, 1e-13, jnp.inf]])
    return ((jnp.abs(missed) > allowed) & (curve.x[1:, None] < n_end)).any()


def _ultra_slow_roll(curve: Quintic, n_end: Array) -> tuple[tuple[Array, Array], Array]:
    """The span with ε₂ < −2 over which ε₁ falls most, and the hilltop in it."""
    n, log_eps1, eps2, slope = curve.x, curve.y[:, LOG_EPS1], curve.dy[:, LOG_EPS1], curve.ddy[:, LOG_EPS1]
    index = jnp.arange(n.shape[0])
    inside = (eps2 < USR_EPS2) & (jnp.roll(n, 1).at[0].set(n[0]) < n_end) & (index <= curve.last)
    entry = lax.cummax(jnp.where(inside, 0, index))
    final = jnp.argmax(jnp.where(inside, log_eps1[entry] - log_eps1, -jnp.inf))
    start = jnp.where(inside[entry[final]], n[0], crossing(n, eps2, slope, entry[final], USR_EPS2))
    end = crossing(n, eps2, slope, jnp.minimum(final, curve.last - 1), USR_EPS2)
    end = jnp.where((final < curve.last) & (end < n_end), end, n_end)
    # The field climbs, V′ opposing its motion, while ε₂ < −2(3 − ε₁).
    climb = eps2 + 2 * (3 - jnp.exp(log_eps1))
    uphill = (climb < 0) & (index >= entry[final]) & (index <= final)
    top = crossing(n, climb, slope - 2 * jnp.exp(log_eps1) * eps2, last_true(uphill))
    found = inside.any()
    usr = jnp.where(found, start, jnp.nan), jnp.where(found, end, jnp.nan)
    return usr, jnp.where(found & uphill.any(), top, jnp.nan)
