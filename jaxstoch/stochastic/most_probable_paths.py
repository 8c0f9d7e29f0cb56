"""Most probable paths: the least noise that reaches a given ΔN."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..base.arguments import as_real
from ..base.errors import JaxstochError
from ..base.failures import nan_unless, warn
from ..base.summary import Summarised
from ..base.tracing import is_concrete
from ..compiling.stages import stage
from ..inflation.background import log_horizon, state_at
from ..inflation.mode_equation import solve_modes
from ..numerics.batches import in_batches
from ..numerics.tridiagonal import solve_symmetric
from .euler_chain import Chain
from .kicks import crossing_rate
from .process import Process, require_process

_ITERATIONS = 300
_LENGTHS = 2.0 ** np.arange(2, -14, -1)  # of a step, relative to Newton's
_LATER = 3  # per cent of the window between the two leaps
_BATCH = 4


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
    """

    delta_n: Array
    xi: Array
    xi_squared: Array
    clock: Array
    converged: Array
    second_xi_squared: Array

    _shown = ("delta_n", "xi_squared", "converged")


class Minima(NamedTuple):
    """Distinct minima of the action along the leading axis, lowest first."""

    delay: Array
    xi: Array
    action: Array
    log_prefactor: Array  # ln p + action, from Gaussian fluctuations about the path
    found: Array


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


@stage
def noise_of(chain: Chain, delay: Array) -> Array:
    """The noise that gives a path of steps + 1 delays."""
    return chain.noise(jnp.arange(chain.steps), delay[:-1], delay[1:])


def action(chain: Chain, delay: Array) -> Array:
    """|ξ|²/2 of a path of delays: eq. 3.10 for field matching, eq. 3.21 for e-fold matching."""
    return (noise_of(chain, delay) ** 2).sum() / 2


def linear_path(chain: Chain, delta_n: Array) -> Array:
    """The delays of the most probable path in the Gaussian limit."""
    share = jnp.append(0.0, jnp.cumsum(chain.gaussian**2))
    return delta_n * share / share[-1]


def _guesses(chain: Chain, delta_n: Array) -> Array:
    """Paths to start from: the linear one, and two that fall back to the strongest kicks and leap from there.

    Each step of leaping has a minimum of its own. The guess with the least action picks one.
    """
    shape, index = linear_path(chain, jnp.ones(())), jnp.arange(chain.steps + 1)

    def leaping(step: Array) -> Array:
        detour = jnp.maximum(step * chain.dn - chain.strongest, 0.0)
        return jnp.where(index <= step, detour * jnp.sqrt(shape / shape[step]), delta_n)

    steps = np.unique(np.linspace(1, chain.steps - 1, 100).astype(int))
    trials = jax.vmap(leaping)(jnp.asarray(steps))
    best = jnp.argmin(jax.vmap(action, (None, 0))(chain, trials))
    return jnp.stack([delta_n * shape, trials[best], trials[jnp.minimum(best + _LATER, steps.size - 1)]])


def _newton(chain: Chain, delay: Array) -> tuple[Array, Array, Array]:
    """A step downhill on the inner delays, the gain that it expects, and the Hessian's pivots.

    It is Newton's step where the action is convex. Elsewhere it is Gauss–Newton's, whose matrix always is.
    """

    def derivatives(ends: Array, i: Array) -> tuple[Array, Array]:
        def first(ends: Array) -> tuple[Array, tuple[Array, Array]]:
            xi, slope = jax.value_and_grad(lambda ends: chain.noise(i, ends[0], ends[1]))(ends)
            return xi * slope, (xi * slope, slope)

        hessian, (grad, slope) = jax.jacfwd(first, has_aux=True)(ends)
        return jnp.stack([hessian, slope[:, None] * slope[None]]), grad

    matrices, grad = jax.vmap(derivatives, out_axes=(1, 0))(
        jnp.stack([delay[:-1], delay[1:]], 1), jnp.arange(chain.steps)
    )
    slope = grad[:-1, 1] + grad[1:, 0]
    steps, pivots = jax.vmap(solve_symmetric, (0, 0, None))(
        matrices[:, :-1, 1, 1] + matrices[:, 1:, 0, 0], matrices[:, 1:-1, 0, 1], slope
    )
    step = jnp.where((pivots[0] > 0).all(), steps[0], steps[1])
    return jnp.pad(-step, 1), jnp.abs(step @ slope), pivots[0]


def _descend(chain: Chain, guess: Array) -> Array:
    """Steps of `_newton`, each of the length that lowers the action most."""

    def iterate(state: tuple) -> tuple:
        delay, before, _, count = state
        trials = delay[None] + _LENGTHS[:, None] * _newton(chain, delay)[0][None]
        actions = jax.vmap(action, (None, 0))(chain, trials)
        best = jnp.argmin(jnp.where(actions < before, actions, jnp.inf))
        gain = before - actions[best]
        return jnp.where(gain > 0, trials[best], delay), actions[best], gain > 1e-10 * (1 + actions[best]), count + 1

    return lax.while_loop(lambda s: s[2] & (s[3] < _ITERATIONS), iterate, (guess, np.inf, np.True_, 0))[0]


def _minimum(chain: Chain, delta_n: Array, guess: Array) -> Minima:
    delay = _descend(*lax.stop_gradient((chain, guess)))
    # Newton's steps polish the minimum, and give it its implicit derivatives.
    delay = delay.at[-1].set(delta_n)

    def polish(delay: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        step, gain, pivots = _newton(chain, delay)
        return jnp.where((pivots > 0).all(), delay + step, delay), (gain, pivots)

    delay, (gains, pivots) = lax.scan(polish, delay, None, length=5)
    xi, i = noise_of(chain, delay), jnp.arange(chain.steps + 1)
    least = action(chain, delay)
    jacobian = jnp.log(chain.stretch(i[:-1], delay[1:]) / chain.spread(i[:-1], delay[:-1])).sum()
    prefactor = jacobian - (jnp.log(jnp.abs(pivots[-1])).sum() + jnp.log(2 * jnp.pi)) / 2
    found = (gains[-1] < 1e-9 * (1 + least)) & (pivots[-1] > 0).all() & chain.on_track(i, delay).all()
    return Minima(delay, xi, least, prefactor, found)


@stage
def _minima(chain: Chain, delta_n: Array) -> Minima:
    guesses = jax.vmap(_guesses, (None, 0))(*lax.stop_gradient((chain, delta_n)))
    ends = jnp.repeat(delta_n, guesses.shape[1])
    every = jax.vmap(_minimum, (None, 0, 0))(chain, ends, guesses.reshape(ends.size, chain.steps + 1))

    def distinct(minima: Minima) -> Minima:
        order = jnp.argsort(jnp.where(minima.found, lax.stop_gradient(minima.action), jnp.inf))
        minima = jax.tree.map(lambda x: x[order], minima)
        same = jnp.abs(minima.xi[:, None] - minima.xi[None]).max(-1) < 1e-2
        return minima._replace(found=minima.found & ~jnp.tril(same, -1).any(1))

    return jax.vmap(distinct)(jax.tree.map(lambda x: x.reshape(guesses.shape[:2] + x.shape[1:]), every))


def find_minima(chain: Chain, delta_n: Array) -> Minima:
    """The minima for each ΔN. Raises for a ΔN off the track, and warns if none converged."""
    minima: Minima = in_batches(_minima, (chain,), (delta_n,), _BATCH)
    if is_concrete(minima.found, delta_n, chain):
        ends = np.asarray(delta_n)
        low, high = (chain.steps * float(chain.dn) - float(x) for x in (chain.latest, chain.earliest))
        if (outside := ends[(ends < low) | (ends > high)]).size:
            raise JaxstochError(
                f"ΔN = {outside[0]:g} lies off the classical track: it would put the inflaton beyond the stretch of "
                f"its classical trajectory that is followed. Keep ΔN between {low:.3f} and {high:.3f}."
            )
        if (failed := ends[~np.asarray(minima.found)[..., 0]]).size:
            warn(
                f"No most probable path was found for ΔN = {failed}: minimising the action of the noise did not "
                'converge, so the result there is NaN. Use log_density or log_tail with method="grid", which needs '
                "no path."
            )
    return minima


def most_probable_path(proc: Process, delta_n: ArrayLike) -> Path:
    r"""Find the most probable noise history (the instanton) that ends at each ΔN.

    It minimises the action of the Langevin equation's noise,

    .. math::

        S = \frac{1}{2} \lvert \xi \rvert^2 = \frac{1}{2} \sum_i \xi_i^2,

    directly and from three starting paths, so one method serves every matching. As dN → 0 the path obeys the
    Euler–Lagrange equation: eq. 3.22 for e-fold matching, and eq. 3.11 for field matching. The latter has a
    first integral (eq. 3.12), whose constant c is set by ΔN (eq. 3.13):

    .. math::

        \frac{d\tilde{N}}{dN} = \sqrt{1 - c \tilde{P}(\tilde{N})}.

    Args:
        proc: The stochastic process, from `process`.
        delta_n: ΔN at the end of the path, in e-folds; a number or an array of any shape.

    Returns:
        The `Path`, with fields shaped like `delta_n`; `xi` has a further last axis of length steps, and `clock` one
        of steps + 1. Where no minimum is found it is NaN, with a warning.

    Raises:
        JaxstochError: If an argument is invalid, or a ΔN is too large for the classical trajectory to hold.

    Example:
        >>> proc = js.process(js.background(js.HubbleTailored()), 35.0, 42.0)
        >>> print(f"{js.most_probable_path(proc, 1.0).xi_squared:.3f}")
        2.716
    """
    require_process(proc)
    return lowest_path(proc, as_real("delta_n", delta_n))


def lowest_path(proc: Process, delta_n: Array) -> Path:
    """As `most_probable_path`, from checked arguments."""
    return _lowest(proc.n, delta_n, find_minima(proc.chain, delta_n))


@stage
def _lowest(n: Array, delta_n: Array, minima: Minima) -> Path:
    found, xi_squared = minima.found[..., 0], 2 * minima.action
    return Path(
        delta_n=delta_n,
        xi=nan_unless(found[..., None], minima.xi[..., 0, :]),
        xi_squared=nan_unless(found, xi_squared[..., 0]),
        clock=nan_unless(found[..., None], jnp.broadcast_to(n, (*delta_n.shape, n.shape[0])) - minima.delay[..., 0, :]),
        converged=found,
        second_xi_squared=nan_unless(found, jnp.where(minima.found, xi_squared, jnp.inf)[..., 1:].min(-1)),
    )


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
    delta_n, bg = as_real("delta_n", delta_n), proc.background
    stall = jnp.clip(proc.n_c - delta_n, proc.n_ini, proc.n_c)
    power = solve_modes(bg, log_horizon(bg, stall) + jnp.log(proc.sigma), stall).power
    noise = crossing_rate(jnp.exp(state_at(bg, stall).log_eps1)) * power
    inside = (delta_n >= 0) & (delta_n <= proc.n_c - proc.n_ini)
    return PathLimits(2 * delta_n / proc.variance, delta_n**2 / proc.variance, nan_unless(inside, delta_n / noise))
