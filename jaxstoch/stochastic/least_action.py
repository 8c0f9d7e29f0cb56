"""The minima of the action S_ξ = |ξ|²/2: optax descends to each, and Newton's steps polish it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..compiling.stages import stage
from ..numerics.batches import map_rows
from ..numerics.descent import minimise
from ..numerics.tridiagonal import solve_symmetric
from .euler_chain import Chain

MAX_STEPS = 5000  # of an optimiser: L-BFGS takes some tens, and Adam some hundreds
_LATER = 3  # per cent of the window between the two leaps
_NEWTON_STEPS = 5
_NEAR = 1e-2  # the optimiser has converged if Newton's first step would gain less than this share of 1 + S
_POLISHED = 1e-9  # and the minimum is found if the last one would gain less than this share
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
    """Newton's step on the inner delays, the gain that it expects, and the pivots of the tridiagonal Hessian."""

    def derivatives(ends: Array, i: Array) -> tuple[Array, Array]:
        def gradient(ends: Array) -> tuple[Array, Array]:
            slope = jax.grad(lambda ends: chain.noise(i, ends[0], ends[1]) ** 2 / 2)(ends)
            return slope, slope

        return jax.jacfwd(gradient, has_aux=True)(ends)

    hessians, gradients = jax.vmap(derivatives)(jnp.stack([delay[:-1], delay[1:]], 1), jnp.arange(chain.steps))
    slope = gradients[:-1, 1] + gradients[1:, 0]
    step, pivots = solve_symmetric(hessians[:-1, 1, 1] + hessians[1:, 0, 0], hessians[1:-1, 0, 1], slope)
    return jnp.pad(-step, 1), jnp.abs(step @ slope), pivots


def _polished(chain: Chain, delta_n: Array, delay: Array) -> Minima:
    """The minimum beside these delays, by Newton's steps, which also give it its implicit derivatives."""
    delay = delay.at[-1].set(delta_n)

    def polish(delay: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        step, gain, pivots = _newton(chain, delay)
        return jnp.where((pivots > 0).all(), delay + step, delay), (gain, pivots)

    delay, (gains, pivots) = lax.scan(polish, delay, None, length=_NEWTON_STEPS)
    xi, i = noise_of(chain, delay), jnp.arange(chain.steps + 1)
    least = action_of(chain, delay)
    jacobian = jnp.log(chain.stretch(i[:-1], delay[1:]) / chain.spread(i[:-1], delay[:-1])).sum()
    prefactor = jacobian - (jnp.log(jnp.abs(pivots[-1])).sum() + jnp.log(2 * jnp.pi)) / 2
    converged = (gains[0] < _NEAR * (1 + least)) & (gains[-1] < _POLISHED * (1 + least))
    found = converged & (pivots[-1] > 0).all() & chain.on_track(i, delay).all()
    return Minima(delay, xi, least, prefactor, found)


@partial(stage, static_argnums=(0, 1))
def minima_of(optimizer: Any, max_steps: int, chain: Chain, delta_n: Array) -> Minima:
    """The minima for each ΔN of a vector."""
    frozen = lax.stop_gradient(chain)
    guesses = jax.vmap(_guesses, (None, 0))(frozen, lax.stop_gradient(delta_n))
    ends = jnp.repeat(delta_n, guesses.shape[1])
    descend = partial(_descend, frozen, optimizer=optimizer, max_steps=max_steps)
    delays = map_rows(descend, guesses.reshape(ends.size, chain.steps + 1))
    every = jax.vmap(_polished, (None, 0, 0))(chain, ends, lax.stop_gradient(delays))

    def distinct(minima: Minima) -> Minima:
        order = jnp.argsort(jnp.where(minima.found, lax.stop_gradient(minima.action), jnp.inf))
        minima = jax.tree.map(lambda x: x[order], minima)
        same = jnp.abs(minima.xi[:, None] - minima.xi[None]).max(-1) < _SAME_NOISE
        return minima._replace(found=minima.found & ~jnp.tril(same, -1).any(1))

    return jax.vmap(distinct)(jax.tree.map(lambda x: x.reshape(guesses.shape[:2] + x.shape[1:]), every))
