"""p(ΔN) and its tail without sampling noise: the choice of method, and the grid's error estimates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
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
from ..boundary.devices import accelerated_if, in_threads
from ..boundary.reporting import raise_on_failure, review_outside_jit, warn
from ..boundary.stages import jit_stage
from ..boundary.summary import Summarised
from ..boundary.tracing import in_traces
from ..inflation.background import log_horizon
from ..stochastic.euler_chain import Chain
from ..stochastic.process import (
    Process,
    options_of,
    rebuilt,
    require_process,
    solve_process,
    steps_until,
    trapping_delay,
    with_doubled_steps,
)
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
_BATCH = 256  # values of ΔN that are read from a grid at a time
_BEYOND_ANY_GRID = 1e6  # a finite ΔN in place of ±∞
_LEAK_WARNS = 1e-3  # a total probability so far from 1 gives a warning,
_LEAK_FAILS = 5e-2  # and one so far a failure
_ERROR_WARNS = 0.05  # a change of ln p by so much on a coarser grid gives a warning,
_DEEP_TAIL = 100  # except that where −ln p is above this, the limit grows in proportion to it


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
    """The fields of `Distribution` that one grid gives, each with a value for every ΔN."""

    log_density: Array
    log_tail: Array
    left_grid: Array
    total: Array
    trapped: Array


def _on_grid(proc: Process, delta_n: Array, steps: Any, only_tail: bool = False, coarse: bool = False) -> _Values:
    """The grid's values after a number of steps, an int32; NaN if probability is not kept.

    A vector of `steps` adds a leading axis. With `only_tail`, the grid need not reach down to a negative ΔN.
    """
    kicks, depth, most_steps = _grid_inputs(proc.chain, _range_of(delta_n, only_tail), steps)
    precision = proc.background.precision
    with accelerated_if(precision.grid_points >= _WIDE_GRID):
        _, grids = propagate(kicks, depth, most_steps, *points_of(precision, coarse))

    def after(steps: Array) -> _Values:
        return in_batches(_read_grid, (grids, steps, trapping_delay(proc, steps)), (delta_n,), _BATCH)

    return lax.map(after, steps) if steps.ndim else after(steps)


@jit_stage
def _range_of(delta_n: Array, only_tail: Array) -> Array:
    """The least and the greatest ΔN that the grid must reach. They always hold 0."""
    least = jnp.where(only_tail, 0.0, jnp.nanmin(delta_n, initial=0.0))
    return jnp.stack([least, jnp.nanmax(delta_n, initial=0.0)])


@jit_stage
def _grid_inputs(chain: Chain, ends: Array, steps: Array) -> tuple[Transition, Array, Array]:
    """What `propagate` needs to reach every ΔN between two ends, after any of these numbers of steps."""
    kicks = chain_transition(chain)
    return kicks, depth_for(kicks, ends, steps.min()), steps.max()


@jit_stage
def _read_grid(grids: Grid, steps: Array, hilltop: Array, delta_n: Array) -> _Values:
    """The values of the grid after so many steps. A ΔN above `hilltop` is trapped, and counts in every tail."""
    grid = jax.tree.map(lambda x: x[steps - 1], grids)
    # One call gives the tails above each ΔN, above the hilltop, and above all of the grid.
    thresholds = jnp.append(jnp.minimum(delta_n, hilltop), jnp.stack([hilltop, -jnp.inf]))
    _, log_above = grid.log_tails(jnp.clip(thresholds, -_BEYOND_ANY_GRID, _BEYOND_ANY_GRID))
    lost_below, lost_above = jnp.exp(grid.log_lost)
    trapped = jnp.where(jnp.isfinite(hilltop), jnp.exp(log_above[-2]), 0.0)
    total = jnp.exp(log_above[-1]) + lost_below
    values = _Values(
        log_density=grid.log_density(delta_n),
        log_tail=jnp.minimum(log_above[:-2], 0.0),
        left_grid=jnp.full(delta_n.shape, lost_below + lost_above),
        total=jnp.full(delta_n.shape, total),
        trapped=jnp.full(delta_n.shape, trapped),
    )
    return nan_unless((jnp.abs(total - 1) < _LEAK_FAILS) & ~jnp.isnan(delta_n), values)


def _in_turn(functions: Sequence[Callable[..., Any]], *arguments: Any) -> list[Any]:
    """Each function of the same arguments."""
    return [function(*arguments) for function in functions]


@in_traces(_in_turn)
def _side_by_side(functions: Sequence[Callable[..., Any]], *arguments: Any) -> list[Any]:
    """Each function of the same arguments, in a thread of its own."""
    return in_threads(lambda function: function(*arguments), functions)


def _reviewed_on_grid(proc: Process, delta_n: Array, name: str) -> Array:
    """The "log_density" or the "log_tail" from the grid, with a warning if a coarser grid disagrees."""
    # The coarser grid does not wait for the result: it is solved beside it, unless reviews are skipped.
    both = _on_grid, partial(_coarse_for_review, None)
    fine, coarse = _side_by_side(both, proc, delta_n, np.int32(proc.steps), name == "log_tail")
    if coarse is not None:
        _review_total(fine.total)
        _review_convergence(getattr(fine, name), getattr(coarse, name), delta_n)
    return getattr(fine, name)


@review_outside_jit
def _coarse_for_review(if_skipped: Any, proc: Process, delta_n: Array, steps: Any, only_tail: bool) -> Any:
    """The second resolution of `_on_grid`."""
    return _on_grid(proc, delta_n, steps, only_tail, coarse=True)


@review_outside_jit
def _review_total(total: Array) -> None:
    """Raise if the grid has failed, and warn if its total probability is not 1."""
    leak = np.abs(np.asarray(total) - 1).max(initial=0)
    if np.isnan(leak):
        raise_on_failure(Status.UNRESOLVED)
    if leak > _LEAK_WARNS:
        warn(
            f"The total probability of ΔN differs from 1 by {leak:.1e}, because the grid of ΔN values on which its "
            "density is evolved is too coarse. Raise Precision(grid_points=...), or end the noise earlier with a "
            "lower n_c."
        )


@review_outside_jit
def _review_convergence(fine: Array, coarse: Array, delta_n: Array) -> None:
    """Warn where ln p, or the tail's logarithm, differs between the two resolutions."""
    error = np.asarray(_difference(fine, coarse))
    allowed = _ERROR_WARNS * np.maximum(1, -np.asarray(fine) / _DEEP_TAIL)
    poor = ~(error <= allowed)
    if poor.any():
        where = np.asarray(delta_n)[poor]
        warn(
            f"The grid is not converged at {where.size} value(s) of ΔN, from {where.min():.3g} to {where.max():.3g}: "
            "the probability density is evolved on a grid of ΔN values, and with 3/4 of the points the logarithm of "
            f"the result changes by up to {error[poor].max():.2g}. Raise Precision(grid_points=...)."
        )


@jit_stage
def _difference(a: Array, b: Array) -> Array:
    """|a − b|, without a derivative; 0 where both are −∞."""
    return lax.stop_gradient(jnp.where(a == b, 0.0, jnp.abs(a - b)))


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
    if method == "grid":
        return _reviewed_on_grid(proc, delta_n, "log_density")
    return _DENSITIES[method](proc, delta_n)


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
    return log_tail_by(proc, as_real("threshold", threshold), method)


def require_tail_method(method: str) -> None:
    """Refuse a method that gives no tail."""
    require_choice("method for a tail", method, ["grid", *_TAILS])


def log_tail_by(proc: Process, threshold: Array, method: str) -> Array:
    """As `log_tail`, from checked arguments."""
    if method == "grid":
        return _reviewed_on_grid(proc, threshold, "log_tail")
    return _TAILS[method](proc, threshold)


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
    delta_n = as_values("delta_n", delta_n)
    return _distribution_at(proc, delta_n, proc.n_c if n_c is None else as_real("n_c", n_c))


def _distribution_at(proc: Process, delta_n: Array, n_c: Array) -> Distribution:
    """As `distribution`, from checked arguments."""
    steps, inside = steps_until(proc, n_c)
    both = _on_grid, partial(_on_grid, coarse=True)
    fine, coarse = _side_by_side(both, proc, delta_n, steps.ravel() if steps.ndim else steps)
    result = _distribution_from_grids(proc, delta_n, steps, inside, fine, coarse)
    _review_total(result.total)
    return result


@jit_stage
def _distribution_from_grids(
    proc: Process, delta_n: Array, steps: Array, inside: Array, fine: _Values, coarse: _Values
) -> Distribution:
    """Put the values of both resolutions in their shapes, with NaN for each n_c that is not `inside` the window."""

    def curve(values: Array) -> Array:
        return nan_unless(
            inside.reshape(steps.shape + (1,) * delta_n.ndim), values.reshape(steps.shape + delta_n.shape)
        )

    def one_per_scale(values: Array) -> Array:
        return nan_unless(inside, values.reshape(*steps.shape, -1)[..., 0])

    n_c = proc.n[steps]
    return Distribution(
        delta_n=delta_n,
        n_c=nan_unless(inside, n_c),
        k_c=nan_unless(inside, proc.sigma * K_PIVOT * jnp.exp(log_horizon(proc.background, n_c))),
        log_density=curve(fine.log_density),
        log_tail=curve(fine.log_tail),
        density_error=curve(_difference(fine.log_density, coarse.log_density)),
        tail_error=curve(_difference(fine.log_tail, coarse.log_tail)),
        left_grid=one_per_scale(fine.left_grid),
        total=one_per_scale(fine.total),
        trapped=one_per_scale(fine.trapped),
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
    laws = [_distribution_at(rebuilt(proc, steps=factor * proc.steps), delta_n, proc.n_c) for factor in (1, 2, 4)]
    log_p, density_error, density_step_error = _richardson([(law.log_density, law.density_error) for law in laws])
    log_above, tail_error, tail_step_error = _richardson([(law.log_tail, law.tail_error) for law in laws])
    return Continuum(log_p, log_above, density_error, tail_error, density_step_error, tail_step_error)


@jit_stage
def _richardson(results: list[tuple[Array, Array]]) -> tuple[Array, Array, Array]:
    """From a value and its error with n, 2n and 4n steps: the limit, its error, and the bias with n steps."""
    (one, error_one), (two, error_two), (four, error_four) = results
    limit = (8 * four - 6 * two + one) / 3
    first_order_limit = 2 * four - two
    error = jnp.abs(limit - first_order_limit) + (8 * error_four + 6 * error_two + error_one) / 3
    return limit, error, one - limit


def tail_step_error(proc: Process, threshold: Array, log_tail: Array) -> float:
    """Roughly `Continuum.tail_step_error`, at a tenth of the cost: from the same tail with half the steps.

    A process with too few steps to halve gets twice as many. The bias is taken to be in proportion to dN.
    """
    other_steps = proc.steps // 2 if proc.steps > 3 else 2 * proc.steps
    if 2 * other_steps == proc.steps:
        other = with_doubled_steps(proc)
    else:
        other = solve_process(proc.background, replace(options_of(proc), steps=other_steps))
    change = float(_on_grid(other, threshold, np.int32(other_steps)).log_tail) - float(log_tail)
    return change * other_steps / (proc.steps - other_steps)
