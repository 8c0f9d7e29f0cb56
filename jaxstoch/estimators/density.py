"""p(ΔN) and its tail without sampling noise: the choice of method, and the grid's error estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..base.constants import K_PIVOT
from ..base.failures import nan_unless
from ..base.status import Status
from ..boundary.arguments import as_real, as_values, public, require_choice
from ..boundary.batches import in_batches
from ..boundary.devices import accelerated_if, in_threads, on_the_host
from ..boundary.reporting import is_reporting, raise_on_failure, unreported, warn
from ..boundary.stages import stage
from ..boundary.summary import Summarised
from ..boundary.tracing import is_concrete, is_eager
from ..inflation.background import log_horizon
from ..stochastic.euler_chain import Chain
from ..stochastic.process import Process, in_pairs, rebuilt, require_process, steps_until, trapping_delay
from ..stochastic.transition import Transition, chain_transition
from . import closed_forms, saddle
from .grid import Grid, depth_for, points_of, propagate

_Law = Callable[[Process, Array], Array]
_DENSITIES: dict[str, _Law] = {
    "gaussian": closed_forms.gaussian_density,
    "constant-roll": closed_forms.constant_roll_density,
    "paper": saddle.paper_density,
    "one-loop": saddle.one_loop_density,
}
_TAILS: dict[str, _Law] = {"gaussian": closed_forms.gaussian_tail, "constant-roll": closed_forms.constant_roll_tail}
_WIDE_GRID = 1024  # points from which a step, which couples all pairs of them, outweighs an accelerator's launches
_BATCH = 256
_LEAK_WARNS, _LEAK_FAILS = 1e-3, 5e-2  # how far from 1 the total probability may be
_ERROR_WARNS = 0.05


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Distribution(Summarised):
    """The probability distribution of ΔN, evolved on a grid of its values. With several n_c, their axes come first.

    Attributes:
        delta_n: The values of ΔN at which it is given, in e-folds.
        n_c: The time N at which the noise stops.
        k_c: The last mode to add noise, in 1/Mpc.
        log_density: ln p; −∞ beyond the ends of the classical trajectory.
        log_tail: ln P(ΔN > delta_n).
        density_error: The difference of `log_density` from a grid with 3/4 of the points.
        tail_error: The same for `log_tail`.
        left_grid: The probability that left the grid, or passed an end of the classical trajectory.
        total: That plus the density's integral. Its distance from 1 measures the grid's error.
        trapped: With `kicks="inflaton"`, the probability that the field ends behind the local maximum of V. Every
            tail includes it. It is a lower bound on the full theory's, because the classical trajectory carries
            most such runs back over the maximum: see `diagnose`.
    """

    delta_n: Array
    n_c: Array
    k_c: Array
    log_density: Array
    log_tail: Array
    density_error: Array
    tail_error: Array
    left_grid: Array
    total: Array
    trapped: Array

    _shown = ("n_c", "delta_n", "log_density", "log_tail", "left_grid", "total", "trapped")


class Continuum(NamedTuple):
    """The distribution of ΔN in the limit of infinitely short time steps, dN → 0.

    Attributes:
        log_density: ln p.
        log_tail: ln P(ΔN > delta_n).
        density_error: An estimate of the error left in `log_density`, the grid's included.
        tail_error: The same for `log_tail`.
        density_step_error: ln p with the given steps, minus the limit.
        tail_step_error: The same for the tail.
    """

    log_density: Array
    log_tail: Array
    density_error: Array
    tail_error: Array
    density_step_error: Array
    tail_step_error: Array


class _Values(NamedTuple):
    log_density: Array
    log_tail: Array
    left_grid: Array
    total: Array
    trapped: Array


@stage
def _transition(chain: Chain, ends: Array, steps: Array) -> tuple[Transition, Array]:
    """What the grid needs to reach every ΔN between two ends, after any of these steps."""
    return (kicks := chain_transition(chain)), depth_for(kicks, ends, steps.min())


def on_grid(proc: Process, delta_n: Array, steps: Any, reach: Array | None = None, coarse: bool = False) -> _Values:
    """The grid's values at each ΔN after its number of steps, unchecked; NaN if probability is not kept."""
    steps = np.asarray(steps, np.int32) if is_concrete(steps) else steps.astype(jnp.int32)
    kicks, depth = _transition(proc.chain, _ends(delta_n if reach is None else reach), steps)
    precision = proc.background.precision
    with accelerated_if(precision.grid_points >= _WIDE_GRID):
        grids = propagate(kicks, depth, steps.max(), *points_of(precision, coarse))[1]

    def after(steps: Array) -> _Values:
        return in_batches(_values, (grids, steps, trapping_delay(proc, steps)), (delta_n,), _BATCH)

    return lax.map(after, steps) if steps.ndim else after(steps)


@stage
def _ends(delta_n: Array) -> Array:
    return jnp.stack([jnp.nanmin(delta_n, initial=0.0), jnp.nanmax(delta_n, initial=0.0)])


@stage
def _values(grids: Grid, steps: Array, hilltop: Array, delta_n: Array) -> _Values:
    grid = jax.tree.map(lambda x: x[steps - 1], grids)
    bounds = jnp.clip(jnp.append(jnp.minimum(delta_n, hilltop), jnp.stack([hilltop, -jnp.inf])), -1e6, 1e6)
    tails, lost = grid.log_tails(bounds)[1], jnp.exp(grid.log_lost)
    total = jnp.exp(tails[-1]) + lost[0]
    trapped = jnp.where(jnp.isfinite(hilltop), jnp.exp(tails[-2]), 0.0)
    whole = (lost.sum(), total, trapped)
    values = _Values(
        grid.log_density(delta_n), jnp.minimum(tails[:-2], 0.0), *(jnp.full(delta_n.shape, x) for x in whole)
    )
    return nan_unless((jnp.abs(total - 1) < _LEAK_FAILS) & ~jnp.isnan(delta_n), values)


@stage
def _gap(a: Array, b: Array) -> Array:
    return lax.stop_gradient(jnp.where(a == b, 0.0, jnp.abs(a - b)))


def _check(delta_n: Array, total: Array, log_value: Array, error: Array) -> None:
    """Raise or warn if the grid's values are known to be poor."""
    if not is_concrete(delta_n, total, log_value, error) or not np.size(total):
        return
    if np.isnan(leak := np.abs(np.asarray(total) - 1).max()):
        raise_on_failure(Status.UNRESOLVED)
    if leak > _LEAK_WARNS:
        warn(
            f"The total probability of ΔN differs from 1 by {leak:.1e}, because the grid of ΔN values on which its "
            "density is evolved is too coarse. Raise Precision(grid_points=...), or end the noise earlier with a "
            "lower n_c."
        )
    if (poor := ~(np.asarray(error) <= _ERROR_WARNS * np.maximum(1, -np.asarray(log_value) / 100))).any():
        where = np.broadcast_to(delta_n, poor.shape)[poor]
        warn(
            f"The grid is not converged at {where.size} value(s) of ΔN, from {where.min():.3g} to {where.max():.3g}: "
            "the probability density is evolved on a grid of ΔN values, and with 3/4 of the points the logarithm of "
            f"the result changes by up to {np.asarray(error)[poor].max():.2g}. Raise Precision(grid_points=...)."
        )


def checked_on_grid(proc: Process, delta_n: Array, tail: bool) -> Array:
    """ln p or the tail's logarithm from the grid; outside jit, checked against a second resolution."""
    with on_the_host():
        reach = jnp.maximum(delta_n, 0.0) if tail else delta_n
    if not (is_eager(proc, delta_n) and is_reporting()):
        return on_grid(proc, delta_n, proc.steps, reach)[tail]
    fine, coarse = in_threads(partial(on_grid, proc, delta_n, proc.steps, reach), (False, True))
    _check(delta_n, fine.total, fine[tail], _gap(fine[tail], coarse[tail]))
    return fine[tail]


@public
def log_density(proc: Process, delta_n: ArrayLike, method: str = "grid") -> Array:
    r"""Compute the logarithm of the probability density of ΔN, without Monte Carlo noise.

    The default method evolves the density on a grid of ΔN, through the Euler steps of the Langevin equation
    (eq. 3.4 of arXiv:2210.17441). That is the discrete-time form of the Fokker–Planck equation,

    .. math::

        p_{i+1}(x) = \int dy \, p(x \mid y) \, p_i(y).

    There is a warning if a coarser grid disagrees.

    Args:
        proc: The stochastic process, from `process`.
        delta_n: ΔN in e-folds; a number or an array of any shape.
        method: "grid", exact for the given steps; "one-loop", the saddle point with its determinant; "paper",
            eq. 3.15; "gaussian", eq. 3.7; or "constant-roll", the closed form for noise on the inflaton.

    Returns:
        ln p, with p per e-fold of ΔN, shaped like `delta_n`.

    Raises:
        JaxstochError: If an argument is invalid; if the grid's total probability is more than 5% from 1; or, for
            "one-loop" and "paper", if a ΔN is too large for the classical trajectory to hold.

    Example:
        >>> proc = js.process(js.background(js.HubbleTailored()), 35.0, 42.0)
        >>> print(f"{np.exp(js.log_density(proc, 1.0)):.4f}")
        0.0781
    """
    require_process(proc)
    require_choice("method", method, ["grid", *_DENSITIES])
    delta_n = as_real("delta_n", delta_n)
    return checked_on_grid(proc, delta_n, False) if method == "grid" else _DENSITIES[method](proc, delta_n)


@public
def log_tail(proc: Process, threshold: ArrayLike, method: str = "grid") -> Array:
    r"""Compute the logarithm of the probability that ΔN exceeds a threshold, without Monte Carlo noise.

    .. math::

        P(\Delta N > \Delta N_c) = \int_{\Delta N_c}^\infty p(\Delta N) \, d\Delta N

    The density p is that of `log_density`. Patches in which the inflaton is trapped behind a local maximum of V
    count as above every threshold.

    Args:
        proc: The stochastic process, from `process`.
        threshold: The threshold ΔN_c, in e-folds; a number or an array of any shape.
        method: "grid", "gaussian" or "constant-roll", as in `log_density`.

    Returns:
        ln P, shaped like `threshold`.

    Raises:
        JaxstochError: If an argument is invalid, or the grid's total probability is more than 5% from 1.

    Example:
        >>> proc = js.process(js.background(js.HubbleTailored()), 35.0, 42.0)
        >>> print(f"{np.exp(js.log_tail(proc, 1.0)):.4f}")
        0.0291
    """
    require_process(proc)
    require_tail_method(method)
    return tail_by(proc, as_real("threshold", threshold), method)


def require_tail_method(method: str) -> None:
    """Refuse a method that gives no tail."""
    require_choice("method for a tail", method, ["grid", *_TAILS])


def tail_by(proc: Process, threshold: Array, method: str) -> Array:
    """As `log_tail`, from checked arguments."""
    return checked_on_grid(proc, threshold, True) if method == "grid" else _TAILS[method](proc, threshold)


@public
def distribution(proc: Process, delta_n: ArrayLike, n_c: ArrayLike | None = None) -> Distribution:
    """Compute the density and the tail of ΔN with their numerical errors, by the "grid" method of `log_density`.

    Large errors give no warning here, so read `density_error` and `tail_error`.

    Args:
        proc: The stochastic process, from `process`.
        delta_n: ΔN in e-folds; a number or a non-empty array of any shape.
        n_c: Times at which to stop the noise, in e-folds, each rounded to the nearest step; a number or an array.
            One pass gives ΔN coarse-grained at each of these scales (section 3). By default, `proc.n_c`.

    Returns:
        The `Distribution`. The densities, the tails and their errors have the shape `n_c.shape + delta_n.shape`.

    Raises:
        JaxstochError: If an argument is invalid, an `n_c` is not between the end of the first step and `proc.n_c`,
            or the grid's total probability is more than 5% from 1.
    """
    require_process(proc)
    return law_of(proc, as_values("delta_n", delta_n), proc.n_c if n_c is None else as_real("n_c", n_c))


def law_of(proc: Process, delta_n: Array, n_c: Array) -> Distribution:
    """As `distribution`, from checked arguments."""
    steps, inside = steps_until(proc, n_c)
    flat = steps.ravel() if steps.ndim else steps
    each: Any = in_threads if is_eager(proc, delta_n, flat) else map
    fine, coarse = each(partial(on_grid, proc, delta_n, flat, None), (False, True))
    result = _distribution(proc, delta_n, steps, inside, fine, coarse)
    _check(delta_n, result.total, result.log_density, jnp.zeros(()))
    return result


@stage
def _distribution(
    proc: Process, delta_n: Array, steps: Array, inside: Array, fine: _Values, coarse: _Values
) -> Distribution:
    n_c, shape = proc.n[steps], steps.shape + delta_n.shape
    curves = (
        fine.log_density,
        fine.log_tail,
        _gap(fine.log_density, coarse.log_density),
        _gap(fine.log_tail, coarse.log_tail),
    )
    each_scale = (x.reshape(*steps.shape, -1)[..., 0] for x in (fine.left_grid, fine.total, fine.trapped))
    return Distribution(
        delta_n,
        *nan_unless(inside, (n_c, proc.sigma * K_PIVOT * jnp.exp(log_horizon(proc.background, n_c)))),
        *(nan_unless(inside.reshape(steps.shape + (1,) * delta_n.ndim), x.reshape(shape)) for x in curves),
        *(nan_unless(inside, x) for x in each_scale),
    )


@public
def continuum(proc: Process, delta_n: ArrayLike) -> Continuum:
    r"""Extrapolate the density and the tail of ΔN to infinitely short time steps.

    This is Richardson extrapolation of f = ln p or ln P from the process's n steps, and twice and four times as many:

    .. math::

        f_\infty = \frac{8 f_{4n} - 6 f_{2n} + f_n}{3}.

    Args:
        proc: The stochastic process, from `process`.
        delta_n: ΔN in e-folds; a number or a non-empty array of any shape.

    Returns:
        The `Continuum`, with the limits and their errors, each shaped like `delta_n`.

    Raises:
        JaxstochError: If an argument is invalid, or the grid's total probability is more than 5% from 1.
    """
    require_process(proc)
    delta_n = as_values("delta_n", delta_n)
    laws = [law_of(rebuilt(proc, steps=factor * proc.steps), delta_n, proc.n_c) for factor in (1, 2, 4)]
    one, two, four = (jnp.stack([law.log_density, law.log_tail]) for law in laws)
    errors = [jnp.stack([law.density_error, law.tail_error]) for law in laws]
    limit = (8 * four - 6 * two + one) / 3
    error = jnp.abs(limit - (2 * four - two)) + (8 * errors[2] + 6 * errors[1] + errors[0]) / 3
    return Continuum(*limit, *error, *(one - limit))


def tail_step_error(proc: Process, threshold: Array, log_tail: Array) -> float:
    """Roughly `Continuum.tail_step_error`, at a tenth of the cost: from the same tail with half the steps."""
    half = proc.steps // 2 if proc.steps > 3 else 2 * proc.steps
    with unreported():  # that these steps are long is the point
        rough = in_pairs(proc) if 2 * half == proc.steps else rebuilt(proc, steps=half)
    return (float(on_grid(rough, threshold, half).log_tail) - float(log_tail)) * half / (proc.steps - half)
