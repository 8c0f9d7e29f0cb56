"""Most probable paths: the least noise that reaches a given ΔN."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..base.errors import JaxstochError
from ..base.failures import nan_unless
from ..base.status import Status
from ..boundary.arguments import as_real, public, require_count
from ..boundary.batches import in_batches
from ..boundary.reporting import review_outside_jit, warn
from ..boundary.stages import jit_stage
from ..boundary.summary import Summarised
from ..inflation.background import log_horizon, state_at
from ..inflation.mode_equation import solve_modes
from .euler_chain import Chain
from .kicks import crossing_rate
from .least_action import MAX_STEPS, Minima, action_of, minima_of, stays_on_track
from .process import Process, require_process

if TYPE_CHECKING:
    import optax

WIDE = 256  # paths from which a CPU is slower than an accelerator, which launches thousands of kernels for any number


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Path(Summarised):
    """The most probable path to each ΔN. It is NaN where it has not converged.

    Attributes:
        delta_n: ΔN at its end, in e-folds.
        xi: The noise of each step, in standard deviations.
        xi_squared: |ξ|², twice the action (eq. 3.16, eq. 3.23).
        clock: Ñ, the time at which the classical field has the path's value, at the steps + 1 times `Process.n`.
        converged: Whether it is a minimum that stays within the classical trajectory.
        second_xi_squared: |ξ|² of the next lowest minimum found, or ∞.
        status: A `Status` code for each path.
    """

    delta_n: Array
    xi: Array
    xi_squared: Array
    clock: Array
    converged: Array
    second_xi_squared: Array
    status: Array | int = 0

    _shown = ("delta_n", "xi_squared", "converged")


class PathLimits(NamedTuple):
    """The paper's limits for field-matched paths.

    Attributes:
        c: The constant of the first integral Ñ′² = 1 − cP̃, for |ΔN| ≪ 1 (eq. 3.17).
        xi_squared_small: |ξ|² for |ΔN| ≪ 1 (eq. 3.18).
        xi_squared_large: |ξ|² for ΔN ≫ 1 (eq. 3.19); NaN unless N_c − ΔN lies between N_ini and N_c.
    """

    c: Array
    xi_squared_small: Array
    xi_squared_large: Array


def find_minima(chain: Chain, delta_n: Array, optimizer: Any = None, max_steps: int = MAX_STEPS) -> Minima:
    """The minima for each ΔN. Raises for a ΔN off the track, and warns if none converged."""
    search = partial(minima_of, optimizer, max_steps)
    minima = in_batches(search, (chain,), (delta_n,), batch=1, costly=True, wide=WIDE)
    _review_minima(minima.found, chain, delta_n)
    return minima


@review_outside_jit
def _review_minima(found: Array, chain: Chain, delta_n: Array) -> None:
    """Refuse a ΔN that would end off the track, and warn of each for which no minimum was `found`."""
    ends = np.asarray(delta_n)
    duration = chain.steps * float(chain.dn)
    low = duration - float(chain.latest)
    high = duration - float(chain.earliest)
    outside = ends[(ends < low) | (ends > high)]
    if outside.size:
        raise JaxstochError(
            f"ΔN = {outside[0]:g} lies off the classical track: it would put the inflaton beyond the stretch of "
            f"its classical trajectory that is followed. Keep ΔN between {low:.3f} and {high:.3f}."
        )
    failed = ends[~np.asarray(found)[..., 0]]
    if failed.size:
        warn(f"No most probable path was found for ΔN = {failed}, so the result is NaN. {Status.NO_PATH.message}")


@public
def most_probable_path(
    proc: Process,
    delta_n: ArrayLike,
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = MAX_STEPS,
) -> Path:
    r"""Find the most probable noise history (the instanton) that ends at each ΔN.

    It minimises the action of the Langevin equation's noise,

    .. math::

        S = \frac{1}{2} \lvert \xi \rvert^2 = \frac{1}{2} \sum_i \xi_i^2,

    with optax and from three starting paths, so one method serves every matching. Newton's steps then polish each
    minimum, and give it its derivatives. As dN → 0 the path obeys the
    Euler–Lagrange equation: eq. 3.22 for e-fold matching, and eq. 3.11 for field matching. The latter has a
    first integral (eq. 3.12), whose constant c is set by ΔN (eq. 3.13):

    .. math::

        \frac{d\tilde{N}}{dN} = \sqrt{1 - c \tilde{P}(\tilde{N})}.

    Args:
        proc: The stochastic process, from `process`.
        delta_n: ΔN at the end of the path, in e-folds; a number or an array of any shape.
        optimizer: An optax optimiser, such as `optax.adam(0.05)`; by default `optax.lbfgs()`. Its variables are the
            changes of a starting path's kicks, in standard deviations. Make it once: each new one is compiled anew.
        max_steps: The most steps that it may take from each starting path.

    Returns:
        The `Path`, with fields shaped like `delta_n`; `xi` has a further last axis of length steps, and `clock` one
        of steps + 1. Where the optimiser does not converge it is NaN, with `Status.NO_PATH` and a warning.

    Raises:
        JaxstochError: If an argument is invalid, or a ΔN is too large for the classical trajectory to hold.

    Example:
        >>> proc = js.process(js.background(js.HubbleTailored()), 35.0, 42.0)
        >>> print(f"{js.most_probable_path(proc, 1.0).xi_squared:.3f}")
        2.716
    """
    require_process(proc)
    delta_n = as_real("delta_n", delta_n)
    max_steps = require_count("max_steps", max_steps)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise JaxstochError(
            "optimizer must be an optax optimiser that has been called, such as optax.lbfgs() or optax.adam(0.05); "
            f"got a {type(optimizer).__name__}."
        )
    return lowest_path(proc, delta_n, optimizer, max_steps)


def lowest_path(proc: Process, delta_n: Array, optimizer: Any = None, max_steps: int = MAX_STEPS) -> Path:
    """As `most_probable_path`, from checked arguments."""
    minima = find_minima(proc.chain, delta_n, optimizer, max_steps)
    return _path_of_lowest(proc.n, proc.status, delta_n, minima)


@jit_stage
def _path_of_lowest(n: Array, status: Array, delta_n: Array, minima: Minima) -> Path:
    """The `Path` of each ΔN's lowest minimum, for a process with the times n and this status."""
    found = minima.found[..., 0]
    xi_squared = 2 * minima.action
    delay = minima.delay[..., 0, :]
    second_xi_squared = jnp.where(minima.found, xi_squared, jnp.inf)[..., 1:].min(axis=-1)
    return Path(
        delta_n=delta_n,
        xi=nan_unless(found[..., None], minima.xi[..., 0, :]),
        xi_squared=nan_unless(found, xi_squared[..., 0]),
        clock=nan_unless(found[..., None], jnp.broadcast_to(n, delay.shape) - delay),
        converged=found,
        second_xi_squared=nan_unless(found, second_xi_squared),
        status=jnp.where(status != 0, status, jnp.where(found, Status.OK, Status.NO_PATH)).astype(jnp.int32),
    )


@public
def action(proc: Process, clock: ArrayLike) -> Array:
    r"""Evaluate the action of the noise that drives any path of the Langevin equation.

    .. math::

        S_\xi = \frac{1}{2} \sum_i \xi_i^2,

    where ξ_i is the kick, in standard deviations, that takes the path across step i. That is eq. 3.21 for e-fold
    matching and eq. 3.10 for field matching, with the sign for which the most probable path is a minimum.

    Args:
        proc: The stochastic process, from `process`.
        clock: Ñ in e-folds at the steps + 1 times `proc.n`, along the last axis, as in `Path.clock`. The path
            without noise is `proc.n` itself, and one that ends at ΔN has `proc.n_c − ΔN` last.

    Returns:
        S_ξ = |ξ|²/2, shaped like `clock` without its last axis. It has derivatives by the path and by the model.

    Raises:
        JaxstochError: If `proc` is not one valid process, or `clock` has another length. Also if a path leaves the
            classical trajectory; under `jit` or `vmap` that gives NaN.

    Example:
        >>> proc = js.process(js.background(js.HubbleTailored()), 35.0, 42.0)
        >>> print(f"{js.action(proc, js.most_probable_path(proc, 1.0).clock):.3f}")
        1.358
    """
    require_process(proc)
    clock = as_real("clock", clock)
    if clock.shape[-1:] != (proc.steps + 1,):
        raise JaxstochError(
            f"clock needs Ñ at each of the {proc.steps + 1} times proc.n along its last axis; got shape {clock.shape}."
        )
    value, on_track = _action_of_clocks(proc.chain, proc.n, proc.status, clock)
    _refuse_paths_off_track(on_track, proc.n_ini, proc.chain)
    return value


@review_outside_jit
def _refuse_paths_off_track(on_track: Array, n_ini: Array, chain: Chain) -> None:
    """Raise unless every path stays `on_track`, with the range of clocks that do."""
    if not np.asarray(on_track).all():
        first = float(n_ini) + float(chain.earliest)
        last = float(n_ini) + float(chain.latest)
        raise JaxstochError(
            f"The path leaves the classical track: keep clock between {first:.3f} and {last:.3f}. It is Ñ itself, "
            "and not the delay N − Ñ."
        )


@jit_stage
def _action_of_clocks(chain: Chain, n: Array, status: Array, clock: Array) -> tuple[Array, Array]:
    """The action of each path along the last axis of `clock`, and whether it stays on the track."""

    def of_path(clock: Array) -> tuple[Array, Array]:
        delay = n - clock
        on_track = stays_on_track(chain, delay)
        return nan_unless(on_track & (status == 0), action_of(chain, delay)), on_track

    return jnp.vectorize(of_path, signature="(n)->(),()")(clock)


@public
def path_limits(proc: Process, delta_n: ArrayLike) -> PathLimits:
    r"""Evaluate the analytic limits of the most probable path under field matching.

    With s² = `proc.variance`, they are, for small ΔN (eq. 3.17, eq. 3.18) and for large ΔN (eq. 3.19),

    .. math::

        c = \frac{2 \Delta N}{s^2},
        \qquad \lvert \xi \rvert^2_\mathrm{small} = \frac{\Delta N^2}{s^2},
        \qquad \lvert \xi \rvert^2_\mathrm{large} = \frac{\Delta N}{\tilde{P}(N_c - \Delta N)}.

    Args:
        proc: The stochastic process, from `process`.
        delta_n: ΔN in e-folds; a number or an array of any shape.

    Returns:
        The `PathLimits`, each dimensionless and shaped like `delta_n`.

    Raises:
        JaxstochError: If `proc` is not one valid process, or `delta_n` is not real and finite.
    """
    require_process(proc)
    delta_n = as_real("delta_n", delta_n)
    bg = proc.background
    final_clock = jnp.clip(proc.n_c - delta_n, proc.n_ini, proc.n_c)
    power = solve_modes(bg, log_horizon(bg, final_clock) + jnp.log(proc.sigma), final_clock).power
    noise_power = crossing_rate(jnp.exp(state_at(bg, final_clock).log_eps1)) * power  # P̃ of eq. 3.8
    in_window = (delta_n >= 0) & (delta_n <= proc.n_c - proc.n_ini)
    return PathLimits(
        c=2 * delta_n / proc.variance,
        xi_squared_small=delta_n**2 / proc.variance,
        xi_squared_large=nan_unless(in_window, delta_n / noise_power),
    )
