"""Solve a model's classical equations, and find the end, the pivot and the ultra-slow-roll phase."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.failures import first_failure, nan_unless
from ..base.status import Status
from ..boundary.arguments import public
from ..boundary.reporting import raise_on_failure, review, warn
from ..boundary.stages import stage
from ..models.base import Model, in_float64
from ..numerics.arrays import any_true, columns, last_true, running_max, take
from ..numerics.precision import DEFAULT, Precision
from ..numerics.quintic import Quintic, quintic
from ..numerics.roots import cell_before
from ..numerics.runge_kutta import Solution, solve
from .background import HILLTOP, LOG_EPS1, PHI, USR_EPS2, Background, Errors, climbing, eps2_crossing, state_at

_CONVERGED = 1e-3  # the looser solution is itself some 14 times further off than the one returned
_LONGER = 1.7  # the second resolution's steps, relative to the first's; no whole number, so they sample elsewhere


class Track(NamedTuple):
    """All that depends on the kind of model, so that what follows is compiled once for every kind."""

    curve: Quintic
    markers: Array  # the model's limit and its pivot, a row each
    from_end: Array  # whether the pivot is counted back from the end
    a_s: Array
    rescaled: Array
    origin_at_end: Array
    start_status: Array
    trapped: Array
    flat: Array
    stuck: Array


@public
def background(model: Model, precision: Precision = DEFAULT) -> Background:
    r"""Solve for the classical trajectory of the inflaton (eq. 2.3 of arXiv:2210.17441, without its noise).

    For a canonical field, in reduced Planck units and with primes for d/dN,

    .. math::

        \phi'' + (3 - \epsilon_1) \left( \phi' + \frac{V_{,\phi}}{V} \right) = 0,
        \qquad \epsilon_1 = \frac{\phi'^2}{2}.

    The steps are adaptive. There is a warning if a solution with longer steps differs by more than 1e-3.

    Args:
        model: A `Potential`, `HubbleFlow` or `HubbleTailored`. For many models, use `jax.vmap`.
        precision: The numerical settings. Everything that is computed from this background inherits them.

    Returns:
        The `Background`, with N = 0 when the pivot scale, k = 0.05/Mpc, exits the horizon.

    Raises:
        JaxstochError: If JAX is in float32 mode, or the model is malformed. Also if inflation does not start, does
            not end or is too short for the pivot, or V is not positive and continuous along the way; under `jit`
            or `vmap` these give NaN and a nonzero `status` instead.

    Example:
        >>> bg = js.background(js.catalogue("mishra-sahni"))
        >>> print(f"{bg.n_s:.4f} {bg.r:.5f}")
        0.9640 0.00265
    """
    model = in_float64(model)
    bg = _with_errors(_announced(model, precision), model)
    _warn_if_unconverged(bg)
    return bg


def solve_background(model: Model, precision: Precision) -> Background:
    """The pure solver of `background`. Its `errors` are left at 0."""
    return _solve(in_float64(model), precision)[0]


def checked_background(model: Model, precision: Precision) -> Background:
    """As `background`, on the way to another result. The second resolution stays out of traced programs."""
    model = in_float64(model)
    return _review_resolution(_announced(model, precision), model)


def _solve(model: Model, precision: Precision, longer: float = 1.0) -> tuple[Background, tuple[Array, Array]]:
    """The background, with steps so many times as long as usual; and the e-folds and φ at which it stopped."""
    return _measured(_track(model, precision, longer), precision)


def _announced(model: Model, precision: Precision) -> Background:
    """The background, once its failure has been raised."""
    bg, stop = _solve(model, precision)
    _explain_failure(bg.status, *stop)
    raise_on_failure(bg.status)  # under `grad` the status is known, and the place is not
    return bg


@review
def _explain_failure(status: Array, efolds: Array, phi: Array) -> None:
    if status:
        raise_on_failure(status, f"The solution stopped at φ = {phi:.6g}, {efolds:.2f} e-folds after its start.")


@review
def _review_resolution(bg: Background, model: Model) -> Background:
    return _warn_if_unconverged(_with_errors(bg, model))


def _with_errors(bg: Background, model: Model) -> Background:
    """The background with its differences from a solution with longer steps."""
    loose = _solve(lax.stop_gradient(model), bg.precision, _LONGER)[0]
    return replace(bg, errors=_compare(bg, loose))


@review
def _warn_if_unconverged(bg: Background) -> None:
    errors = jax.device_get(bg.errors)
    worst = np.max([errors.n_end, errors.n_s, errors.a_s / float(bg.a_s), errors.usr])
    if not worst < _CONVERGED:
        warn(
            "The background is not converged: solving for the classical trajectory with longer time steps changes "
            f"n_s, ln A_s, or the e-folds of inflation or of ultra-slow roll by up to {worst:.1e}, where "
            f"{_CONVERGED:g} is allowed. Lower Precision(tolerance=...), or smooth any sharp feature of the model."
        )


@stage
def _compare(bg: Background, loose: Background) -> Errors:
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
    return nan_unless(bg.status == 0, errors)


@partial(stage, static_argnums=1)
def _track(model: Model, precision: Precision, longer: Array) -> Track:
    """Integrate, with steps so many times as long as `precision` asks for."""
    longer = jnp.asarray(longer, float)
    solution = solve(model, precision.tolerance * longer**5, precision.max_step * longer, precision.max_steps)
    curve = _observed(model, solution)
    (pivot, from_end), a_s = model.pivot(), model.target_a_s()
    markers = jnp.array([model.limit(), pivot], float)
    frozen, y, first, n = lax.stop_gradient((model, solution.y, curve.y[0], solution.t[0]))
    trapped_at_start, trapped = columns(jax.vmap(frozen.trapped)(y[:: precision.max_steps]))
    stopped = markers[0] @ jnp.stack([1.0, n, first[PHI]]) >= 0
    return Track(
        curve=curve,
        markers=markers,
        from_end=jnp.asarray(from_end),
        a_s=jnp.asarray(1.0 if a_s is None else a_s, jnp.float64),
        rescaled=jnp.asarray(a_s is not None),
        origin_at_end=jnp.asarray(model.field_origin_at_end),
        start_status=first_failure(
            (~jnp.isfinite(solution.rate[0]).all(), Status.NOT_FINITE),
            ((first[LOG_EPS1] >= 0) | trapped_at_start | stopped, Status.NO_INFLATION),
            (~jnp.isfinite(first).all(), Status.NOT_FINITE),
        ),
        trapped=trapped,
        flat=frozen.flat(y[precision.max_steps]),
        stuck=solution.stuck,
    )


def _observed(model: Model, solution: Solution) -> Quintic:
    """ln ε₁, ln H and φ at the nodes, with two derivatives along the flow."""

    def along(model: Model, n: Array, y: Array, rate: Array) -> tuple[tuple, tuple]:
        return jax.jvp(model.observe, (n, y), (np.ones(()), rate))

    def node(n: Array, y: Array, rate: Array, log_hubble: Array, acceleration: Array) -> list[Array]:
        (log_eps1, phi), (eps2, speed) = along(model, n, y, rate)
        frozen, *point = lax.stop_gradient((model, n, y, rate))
        bend, pull = jax.jvp(lambda *at: along(frozen, *at)[1], point, [np.ones(()), point[2], acceleration])[1]
        # d ln H/dN = −ε₁ exactly; through V it would lose its digits where ε₁ is small.
        fall = -jnp.exp(log_eps1)
        return [jnp.stack(row) for row in ((log_eps1, log_hubble, phi), (eps2, fall, speed), (bend, fall * eps2, pull))]

    y, dy, ddy = jax.vmap(node)(*solution[:5])
    return quintic(solution.t, y, dy, ddy, solution.last)


@partial(stage, static_argnums=1)
def _measured(track: Track, precision: Precision) -> tuple[Background, tuple[Array, Array]]:
    """Find the end and the pivot, and count N from the pivot. Also says where the solution stopped."""
    curve, final = track.curve, precision.max_steps
    n, y, (offset, per_efold, per_field) = lax.stop_gradient((curve.x, curve.y, columns(track.markers)))
    past = offset[:, None] + per_efold[:, None] * n[None] + per_field[:, None] * y[None, :, PHI]
    # Inflation ends when ε₁ last rises through 1: before that it may pause and resume.
    inflating = y[:, LOG_EPS1] < 0
    cells = jnp.append(jnp.minimum(last_true(inflating), jnp.maximum(curve.last - 1, 0)), cell_before(past >= 0))
    weights = jnp.concatenate([np.eye(4)[:1], track.markers @ np.array([[0.0] * 4, [0, 0, 0, 1], [0, 0, 1, 0]])])
    n_unity, n_limit, n_marked = columns(curve.crossing(cells, weights, -jnp.append(0.0, track.markers[:, 0])))
    limited = past[0, final] >= 0
    ended = ~inflating[final] & ~(limited & (n_limit < n_unity))
    n_end = lax.select(ended, n_unity, n_limit)
    n_pivot = lax.select(track.from_end, n_end - track.markers[1, 0], n_marked)
    at_start, at_stop = columns(past[1, ::final] - track.from_end * lax.stop_gradient(n_end))

    values, slopes = curve(jnp.stack([n_pivot, n_end]))
    log_eps1, log_hubble, _, _, _, phi_end = columns(values.ravel())
    eps1, log_own = jnp.exp(log_eps1), 2 * log_hubble - log_eps1 - math.log(8 * math.pi**2)
    log_rescaling = jnp.where(track.rescaled, jnp.log(track.a_s) - log_own, 0.0)
    a_s = lax.select(track.rescaled, track.a_s, jnp.exp(log_own))

    unfinished, before_start = ~ended & ~limited, at_start > 1e-9
    status = first_failure(
        (track.start_status != 0, track.start_status),
        (track.trapped & ~limited & track.flat, Status.STOPS_ON_FLAT),
        (track.trapped & ~limited, Status.TRAPPED),
        (unfinished & track.stuck, Status.NOT_FINITE),
        (unfinished, Status.NO_END),
        (_jumps(*lax.stop_gradient((curve, n_end))), Status.DISCONTINUOUS),
        (before_start & track.from_end, Status.TOO_FEW_EFOLDS),
        (before_start | ~(at_stop >= 0) | ~(n_pivot < n_end - 1e-9), Status.BAD_PIVOT),
        (~((a_s > 0) & jnp.isfinite(a_s)), Status.BAD_AMPLITUDE),
    )
    shifted = curve.shifted(-n_pivot, jnp.stack([0.0, log_rescaling / 2, -phi_end * track.origin_at_end]))
    usr_start, usr_end, n_hilltop = _ultra_slow_roll(shifted, n_end - n_pivot)
    bg = Background(
        n_start=shifted.x[0],
        n_end=n_end - n_pivot,
        ended=ended,
        n_s=1 - 2 * eps1 - slopes[0, LOG_EPS1],
        r=16 * eps1,
        a_s=a_s,
        usr=(usr_start, usr_end),
        n_hilltop=n_hilltop,
        rescaling=jnp.exp(log_rescaling),
        errors=Errors(*[jnp.zeros(())] * 5),
        status=status,
        curve=shifted,
        precision=precision,
    )
    stop = lax.select(unfinished, n[final], n_end) - n[0], lax.select(unfinished, y[final, PHI], phi_end)
    return nan_unless(status == 0, bg), lax.stop_gradient(stop)


def _jumps(curve: Quintic, n_end: Array) -> Array:
    """Whether ln ε₁ or ln H changes across some step by more than its slopes allow."""
    h = curve.pieces[:, 1, -1:]
    missed = curve.pieces[:, 5, :-1] / 6  # by the trapezoid rule with its end corrections
    allowed = (1e-2 * h + 1e-4) * jnp.abs(curve.dy[1:]) + np.array([[1e-3, 1e-13, np.inf]])
    return any_true(((jnp.abs(missed) > allowed) & (curve.x[1:, None] < n_end)).ravel())


def _ultra_slow_roll(curve: Quintic, n_end: Array) -> tuple[Array, Array, Array]:
    """The start and the end of the span with ε₂ < −2 over which ε₁ falls most, and the hilltop in it."""
    n, y, dy = lax.stop_gradient((curve.x, curve.y, curve.dy))
    log_eps1, index = y[:, LOG_EPS1], lax.iota(jnp.int32, n.size)
    inside = (dy[:, LOG_EPS1] < USR_EPS2) & (jnp.append(n[0], n[:-1]) < n_end) & (index <= curve.last)
    entries = running_max(index * ~inside)
    final = lax.argmax(jnp.where(inside, take(log_eps1, entries) - log_eps1, -jnp.inf), 0, jnp.int32)
    entry = take(entries, final)
    uphill = climbing(curve) & (index >= entry) & (index <= final)
    cells = jnp.minimum(jnp.stack([entry, final, last_true(uphill)]), curve.last - 1)
    start, end, top = columns(eps2_crossing(curve, cells, [USR_EPS2, USR_EPS2, HILLTOP[0]], [0.0, 0.0, HILLTOP[1]]))
    start = lax.select(take(inside, entry), curve.x[0], start)
    end = lax.select((final < curve.last) & (end < n_end), end, n_end)
    found, missing = inside.any(), np.float64(np.nan)
    return (
        lax.select(found, start, missing),
        lax.select(found, end, missing),
        jnp.where(found & uphill.any(), top, missing),
    )
