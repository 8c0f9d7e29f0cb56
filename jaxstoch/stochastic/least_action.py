"""The minima of the action S_ξ = |ξ|²/2: optax descends to each, and Newton's steps polish it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..boundary.batches import map_rows
from ..boundary.stages import stage
from ..numerics.descent import minimise
from ..numerics.tridiagonal import solve_symmetric
from .euler_chain import Chain

MAX_STEPS = 5000  # of an optimiser: L-BFGS takes some tens, and Adam some hundreds
_LATER = 3  # per cent of the window between the two leaps
_LENGTHS = 2.0 ** np.arange(2, -14, -1)  # of a step, relative to Newton's
_MOST_NEWTON_STEPS = 300  # at a kink of the track they converge slowly
_SETTLED = 1e-10  # a step that gains less than this share of 1 + S is the last
_LAST_STEPS = 5  # are taken with derivatives
_NEAR = 1e-2  # an optimiser has converged if Newton's steps gain less than this share of 1 + S after it
_POLISHED = 1e-9  # a minimum is found if the last of them would gain less than this share
_SAME_NOISE = 1e-2  # two paths whose every ξ agrees to this are one


class Minima(NamedTuple):
    """Distinct minima of the action along the leading axis, lowest first."""

    delay: Array
    xi: Array
    action: Array
    log_prefactor: Array  # ln p + action, from Gaussian fluctuations about the path
    found: Array


@stage
def noise_of(chain: Chain, delay: Array) -> Array:
    """The noise that gives a path of steps + 1 delays."""
    return chain.noise(jnp.arange(chain.steps), delay[:-1], delay[1:])


def action_of(chain: Chain, delay: Array) -> Array:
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
    best = jnp.argmin(jax.vmap(action_of, (None, 0))(chain, trials))
    return jnp.stack([delta_n * shape, trials[best], trials[jnp.minimum(best + _LATER, steps.size - 1)]])


def _descend(chain: Chain, guess: Array, optimizer: Any, max_steps: int) -> Array:
    """The delays at which the optimiser ends; by default that is L-BFGS.

    Its variables are changes of the guess's kicks, in standard deviations. So the action's curvature is near 1
    whatever the model, and one learning rate serves all. The change of ΔN is taken out again, from each kick in
    proportion to its variance.
    """
    import optax

    widths = chain.width(jnp.arange(chain.steps), guess[:-1])
    variance = jnp.append(0.0, jnp.cumsum(widths**2))

    def delays(kicks: Array) -> Array:
        moved = jnp.append(0.0, jnp.cumsum(widths * kicks))
        return guess - moved + moved[-1] * variance / variance[-1]

    def action(kicks: Array) -> Array:
        return action_of(chain, delays(kicks))

    return delays(minimise(action, jnp.zeros(chain.steps), optimizer or optax.lbfgs(), max_steps))


def _newton(chain: Chain, delay: Array) -> tuple[Array, Array, Array]:
    """A step downhill on the inner delays, the gain that it expects, and the pivots of the tridiagonal Hessian.

    It is Newton's step where the action is convex. Elsewhere it is Gauss–Newton's, whose matrix always is.
    """

    def derivatives(ends: Array, i: Array) -> tuple[Array, Array]:
        def first(ends: Array) -> tuple[Array, tuple[Array, Array]]:
            xi, slope = jax.value_and_grad(lambda ends: chain.noise(i, ends[0], ends[1]))(ends)
            return xi * slope, (xi * slope, slope)

        hessian, (gradient, slope) = jax.jacfwd(first, has_aux=True)(ends)
        return jnp.stack([hessian, slope[:, None] * slope[None]]), gradient

    ends = jnp.stack([delay[:-1], delay[1:]], 1)
    matrices, gradients = jax.vmap(derivatives, out_axes=(1, 0))(ends, jnp.arange(chain.steps))
    slope = gradients[:-1, 1] + gradients[1:, 0]
    diagonals, off_diagonals = matrices[:, :-1, 1, 1] + matrices[:, 1:, 0, 0], matrices[:, 1:-1, 0, 1]
    (newton, gauss_newton), (pivots, _) = jax.vmap(solve_symmetric, (0, 0, None))(diagonals, off_diagonals, slope)
    step = jnp.where((pivots > 0).all(), newton, gauss_newton)
    return jnp.pad(-step, 1), jnp.abs(step @ slope), pivots


def _settled(chain: Chain, delay: Array) -> tuple[Array, Array]:
    """The delays and their action after steps of `_newton`, each of the length that lowers the action most."""

    def step(state: tuple) -> tuple:
        delay, before, _, count = state
        trials = delay[None] + _LENGTHS[:, None] * _newton(chain, delay)[0][None]
        actions = jax.vmap(action_of, (None, 0))(chain, trials)
        best = jnp.argmin(jnp.where(actions < before, actions, jnp.inf))
        better = actions[best] < before
        after = jnp.where(better, actions[best], before)
        return jnp.where(better, trials[best], delay), after, before - after > _SETTLED * (1 + after), count + 1

    def unfinished(state: tuple) -> Array:
        return state[2] & (state[3] < _MOST_NEWTON_STEPS)

    return lax.while_loop(unfinished, step, (delay, action_of(chain, delay), np.True_, 0))[:2]


def _with_best_leap(chain: Chain, delay: Array, action: Array) -> Array:
    """Take the path a step sooner or later for as long as that leads to a lower minimum."""

    def move(state: tuple) -> tuple:
        delay, action, _ = state
        sooner = jnp.concatenate([delay[:1], delay[2:], delay[-1:]])
        later = jnp.concatenate([delay[:1], delay[:-2], delay[-1:]])
        delays, actions = jax.vmap(_settled, (None, 0))(chain, jnp.stack([sooner, later]))
        best = _lowest(chain, delays, actions)
        better = (actions[best] < action - _POLISHED * (1 + action)) & stays_on_track(chain, delays[best])
        return jnp.where(better, delays[best], delay), jnp.where(better, actions[best], action), better

    return lax.while_loop(lambda state: state[2], move, (delay, action, np.True_))[0]


def stays_on_track(chain: Chain, delay: Array) -> Array:
    """Whether all of a path of delays lies on the classical track."""
    return chain.on_track(jnp.arange(chain.steps + 1), delay).all()


def _lowest(chain: Chain, delays: Array, actions: Array) -> Array:
    """Which of these paths has the least action, of those that stay on the track."""
    usable = jax.vmap(stays_on_track, (None, 0))(chain, delays) & ~jnp.isnan(actions)
    return jnp.argmin(jnp.where(usable, actions, jnp.inf))


def _candidates(chain: Chain, delta_n: Array, optimizer: Any, max_steps: int) -> tuple[Array, Array]:
    """The delays of a minimum from each guess, and of the best leap; and whether the optimiser got near the lowest.

    Newton's steps finish every descent. So if the optimiser stops short, no higher minimum passes for the least.
    """
    descended = map_rows(partial(_descend, chain, optimizer=optimizer, max_steps=max_steps), _guesses(chain, delta_n))
    delays, actions = jax.vmap(_settled, (None, 0))(chain, descended)
    best = _lowest(chain, delays, actions)
    reached = jnp.nanmin(jax.vmap(action_of, (None, 0))(chain, descended))
    converged = reached < actions[best] + _NEAR * (1 + actions[best])
    return jnp.vstack([delays, _with_best_leap(chain, delays[best], actions[best])]), converged


def _polished(chain: Chain, delta_n: Array, delay: Array) -> Minima:
    """The minimum beside these delays, by Newton's steps, which also give it its implicit derivatives."""
    delay = delay.at[-1].set(delta_n)

    def polish(delay: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        step, gain, pivots = _newton(chain, delay)
        return jnp.where((pivots > 0).all(), delay + step, delay), (gain, pivots)

    delay, (gains, pivots) = lax.scan(polish, delay, None, length=_LAST_STEPS)
    xi, i = noise_of(chain, delay), jnp.arange(chain.steps + 1)
    least = action_of(chain, delay)
    jacobian = jnp.log(chain.stretch(i[:-1], delay[1:]) / chain.spread(i[:-1], delay[:-1])).sum()
    prefactor = jacobian - (jnp.log(jnp.abs(pivots[-1])).sum() + jnp.log(2 * jnp.pi)) / 2
    found = (gains[-1] < _POLISHED * (1 + least)) & (pivots[-1] > 0).all() & stays_on_track(chain, delay)
    return Minima(delay, xi, least, prefactor, found)


@partial(stage, static_argnums=(0, 1))
def minima_of(optimizer: Any, max_steps: int, chain: Chain, delta_n: Array) -> Minima:
    """The minima for each ΔN of a vector. None counts where a user's optimiser has not converged."""
    search = partial(_candidates, lax.stop_gradient(chain), optimizer=optimizer, max_steps=max_steps)
    delays, converged = lax.stop_gradient(map_rows(search, lax.stop_gradient(delta_n)))

    def distinct(delta_n: Array, delays: Array, converged: Array) -> Minima:
        minima = jax.vmap(_polished, (None, None, 0))(chain, delta_n, delays)
        order = jnp.argsort(jnp.where(minima.found, lax.stop_gradient(minima.action), jnp.inf))
        minima = jax.tree.map(lambda x: x[order], minima)
        same = jnp.abs(minima.xi[:, None] - minima.xi[None]).max(-1) < _SAME_NOISE
        return minima._replace(found=minima.found & ~jnp.tril(same, -1).any(1) & (converged | (optimizer is None)))

    return jax.vmap(distinct)(delta_n, delays, converged)
