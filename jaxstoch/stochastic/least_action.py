"""The minima of the action S_ξ = |ξ|²/2, among the paths that end at a given ΔN.

A path is its delay N − Ñ at the steps + 1 times. From each of three guesses, optax descends to a minimum. Newton's
steps then finish the descent, and give the test of convergence, the one-loop determinant and the derivatives.

There can be many minima. A path may fall back to where the kicks are strongest and jump forward from there, and
each step at which it can jump has a minimum of its own.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..boundary.batches import map_rows
from ..boundary.stages import jit_stage
from ..numerics.descent import minimise
from ..numerics.tridiagonal import solve_symmetric
from .euler_chain import Chain

MAX_STEPS = 5000  # of an optimiser: L-BFGS takes some tens, and Adam some hundreds
_TRIAL_JUMPS = 100  # steps, spread over the window, at which a guess tries to jump
_LATER_JUMP = 3  # the third guess jumps so many of those after the second
_STEP_LENGTHS = 2.0 ** np.arange(2, -14, -1)  # that are tried, relative to Newton's
_MOST_NEWTON_STEPS = 300  # at a kink of the track they converge slowly
_POLISHING_STEPS = 5  # Newton's last steps, which are taken with derivatives
_SAME_NOISE = 1e-2  # two paths whose every ξ agrees to this are one
# Gains in the action, as shares of 1 + S:
_LAST_GAIN = 1e-10  # one of Newton's steps that gains less is the last
_GAIN_AT_MINIMUM = 1e-9  # a minimum is found if the last polishing step would gain less
_GAIN_AFTER_OPTIMISER = 1e-2  # an optimiser has converged if Newton's steps gain less after it


class Minima(NamedTuple):
    """Distinct minima of the action, lowest first. Their axis follows those of ΔN.

    Attributes:
        delay: The path, at the steps + 1 times along the last axis.
        xi: Its noise in each step.
        action: |ξ|²/2.
        log_prefactor: ln p + action, from Gaussian fluctuations about the path.
        found: Whether it is a minimum, on the track, and not one of those before it again.
    """

    delay: Array
    xi: Array
    action: Array
    log_prefactor: Array
    found: Array

    @property
    def log_density(self) -> Array:
        """ln of what each minimum adds to p(ΔN) at one loop; −∞ for those that were not found."""
        return jnp.where(self.found, self.log_prefactor - self.action, -jnp.inf)


@jit_stage
def noise_of(chain: Chain, delay: Array) -> Array:
    """The noise ξ of each step that gives this path."""
    return chain.noise(jnp.arange(chain.steps), delay[:-1], delay[1:])


def action_of(chain: Chain, delay: Array) -> Array:
    """|ξ|²/2 of a path: eq. 3.10 for field matching, eq. 3.21 for e-fold matching."""
    return (noise_of(chain, delay) ** 2).sum() / 2


def stays_on_track(chain: Chain, delay: Array) -> Array:
    """Whether all of a path lies on the classical track."""
    return chain.on_track(jnp.arange(chain.steps + 1), delay).all()


@partial(jit_stage, static_argnums=(0, 1))
def minima_of(optimizer: Any, max_steps: int, chain: Chain, delta_n: Array) -> Minima:
    """The minima for each ΔN of a vector. Where a user's optimiser has not converged, none counts as found."""
    # The search has no derivative. The polishing gives each minimum its own.
    search = partial(_search, lax.stop_gradient(chain), optimizer=optimizer, max_steps=max_steps)
    paths, converged = lax.stop_gradient(map_rows(search, lax.stop_gradient(delta_n)))
    minima = jax.vmap(partial(_distinct_minima, chain))(delta_n, paths)
    if optimizer is None:
        return minima
    return minima._replace(found=minima.found & converged[:, None])


def _search(chain: Chain, delta_n: Array, optimizer: Any, max_steps: int) -> tuple[Array, Array]:
    """Paths close to minima, one to a row; and whether the optimiser itself got near the lowest.

    Newton's steps finish every descent. So if the optimiser stops short, no higher minimum passes for the least.
    """
    descend = partial(_descend, chain, optimizer=optimizer, max_steps=max_steps)
    descended = map_rows(descend, _guesses(chain, delta_n))
    paths, actions = jax.vmap(partial(_newton_descent, chain))(descended)
    best = _index_of_lowest(chain, paths, actions)
    reached = jnp.nanmin(jax.vmap(partial(action_of, chain))(descended))
    converged = reached < actions[best] + _GAIN_AFTER_OPTIMISER * (1 + actions[best])
    return jnp.vstack([paths, _with_best_jump(chain, paths[best], actions[best])]), converged


def _guesses(chain: Chain, delta_n: Array) -> Array:
    """Three paths to start from: that of the Gaussian limit, the best that jumps, and one that jumps a little later."""
    variance = jnp.append(0.0, jnp.cumsum(chain.gaussian**2))
    share = variance / variance[-1]  # in the Gaussian limit, the most probable delay grows in proportion to this

    def jumping_at(step: Array) -> Array:
        """The path that has fallen back to the strongest kicks by this step, and then jumps to ΔN."""
        deepest = jnp.maximum(step * chain.dn - chain.strongest, 0.0)
        return jnp.where(jnp.arange(chain.steps + 1) <= step, deepest * jnp.sqrt(share / share[step]), delta_n)

    steps = np.unique(np.linspace(1, chain.steps - 1, _TRIAL_JUMPS).astype(int))
    trials = jax.vmap(jumping_at)(jnp.asarray(steps))
    best = jnp.argmin(jax.vmap(partial(action_of, chain))(trials))
    later = jnp.minimum(best + _LATER_JUMP, steps.size - 1)
    return jnp.stack([delta_n * share, trials[best], trials[later]])


def _descend(chain: Chain, guess: Array, optimizer: Any, max_steps: int) -> Array:
    """The path at which an optax optimiser ends; by default that is L-BFGS.

    Its variables are changes of the guess's kicks, in standard deviations. So the action's curvature is near 1
    whatever the model, and one learning rate serves all.
    """
    import optax  # slow to import, so only when it is needed

    widths = chain.width(jnp.arange(chain.steps), guess[:-1])
    variance = jnp.append(0.0, jnp.cumsum(widths**2))

    def path(kicks: Array) -> Array:
        moved = jnp.append(0.0, jnp.cumsum(widths * kicks))
        # ΔN must stay, so its change is taken out again, from each kick in proportion to its variance.
        return guess - moved + moved[-1] * variance / variance[-1]

    def action(kicks: Array) -> Array:
        return action_of(chain, path(kicks))

    best_kicks = minimise(action, jnp.zeros(chain.steps), optimizer or optax.lbfgs(), max_steps)
    return path(best_kicks)


def _index_of_lowest(chain: Chain, paths: Array, actions: Array) -> Array:
    """Which of these paths has the least action, of those that stay on the track."""
    usable = jax.vmap(partial(stays_on_track, chain))(paths) & ~jnp.isnan(actions)
    return jnp.argmin(jnp.where(usable, actions, jnp.inf))


class _Progress(NamedTuple):
    """The best path so far, its action, whether the last round of a search improved it, and the rounds taken."""

    delay: Array
    action: Array
    improving: Any = np.True_
    rounds: Any = 0


def _with_best_jump(chain: Chain, delay: Array, action: Array) -> Array:
    """Take the path a step sooner or later, for as long as that leads to a lower minimum."""

    def try_neighbours(now: _Progress) -> _Progress:
        sooner = jnp.concatenate([now.delay[:1], now.delay[2:], now.delay[-1:]])
        later = jnp.concatenate([now.delay[:1], now.delay[:-2], now.delay[-1:]])
        paths, actions = jax.vmap(partial(_newton_descent, chain))(jnp.stack([sooner, later]))
        best = _index_of_lowest(chain, paths, actions)
        is_lower = actions[best] < now.action - _GAIN_AT_MINIMUM * (1 + now.action)
        better = is_lower & stays_on_track(chain, paths[best])
        return now._replace(
            delay=jnp.where(better, paths[best], now.delay),
            action=jnp.where(better, actions[best], now.action),
            improving=better,
        )

    return lax.while_loop(lambda now: now.improving, try_neighbours, _Progress(delay, action)).delay


def _newton_descent(chain: Chain, delay: Array) -> tuple[Array, Array]:
    """The path and its action after Newton's steps, each of the length that lowers the action most."""

    def step(now: _Progress) -> _Progress:
        change = _newton_step(chain, now.delay).change
        trials = now.delay[None] + _STEP_LENGTHS[:, None] * change[None]
        actions = jax.vmap(partial(action_of, chain))(trials)
        best = jnp.argmin(jnp.where(actions < now.action, actions, jnp.inf))
        better = actions[best] < now.action
        action = jnp.where(better, actions[best], now.action)
        return _Progress(
            delay=jnp.where(better, trials[best], now.delay),
            action=action,
            improving=now.action - action > _LAST_GAIN * (1 + action),
            rounds=now.rounds + 1,
        )

    def unfinished(now: _Progress) -> Array:
        return now.improving & (now.rounds < _MOST_NEWTON_STEPS)

    end = lax.while_loop(unfinished, step, _Progress(delay, action_of(chain, delay)))
    return end.delay, end.action


class _NewtonStep(NamedTuple):
    """A change of the path, the gain in the action that it expects, and the pivots of the Hessian's LDLᵀ."""

    change: Array
    gain: Array
    pivots: Array


def _newton_step(chain: Chain, delay: Array) -> _NewtonStep:
    """A step downhill that keeps the path's ends.

    It is Newton's where the action is convex. Elsewhere it is Gauss–Newton's, whose matrix always is. Both matrices
    are tridiagonal, since a delay enters only the noise of the step that it ends and of the one that it starts.
    """
    ends = jnp.stack([delay[:-1], delay[1:]], axis=1)
    gradients, matrices = jax.vmap(partial(_derivatives_in_step, chain))(jnp.arange(chain.steps), ends)
    gradient = gradients[:-1, 1] + gradients[1:, 0]

    def solve(blocks: Array) -> tuple[Array, Array]:
        diagonal = blocks[:-1, 1, 1] + blocks[1:, 0, 0]
        return solve_symmetric(diagonal, blocks[1:-1, 0, 1], gradient)

    (newton, gauss_newton), (pivots, _) = jax.vmap(solve, in_axes=1)(matrices)
    uphill = jnp.where((pivots > 0).all(), newton, gauss_newton)
    return _NewtonStep(change=jnp.pad(-uphill, 1), gain=jnp.abs(uphill @ gradient), pivots=pivots)


def _derivatives_in_step(chain: Chain, i: Array, ends: Array) -> tuple[Array, Array]:
    """The gradient of step i's ξ²/2 by the delays at its two ends; and its Hessian, stacked on Gauss–Newton's."""

    def slope_of_noise(ends: Array) -> tuple[Array, tuple[Array, Array]]:
        xi, slope = jax.value_and_grad(lambda ends: chain.noise(i, ends[0], ends[1]))(ends)
        return slope, (xi, slope)

    curvature, (xi, slope) = jax.jacfwd(slope_of_noise, has_aux=True)(ends)
    gauss_newton = jnp.outer(slope, slope)
    hessian = gauss_newton + xi * curvature
    return xi * slope, jnp.stack([hessian, gauss_newton])


def _distinct_minima(chain: Chain, delta_n: Array, paths: Array) -> Minima:
    """The minima beside these paths, lowest first. One that repeats a lower one does not count as found."""
    minima = jax.vmap(partial(_polished_minimum, chain, delta_n))(paths)
    order = jnp.argsort(jnp.where(minima.found, lax.stop_gradient(minima.action), jnp.inf))
    minima = jax.tree.map(lambda x: x[order], minima)
    same = jnp.abs(minima.xi[:, None] - minima.xi[None]).max(axis=-1) < _SAME_NOISE
    repeats = jnp.tril(same, -1).any(axis=1)
    return minima._replace(found=minima.found & ~repeats)


def _polished_minimum(chain: Chain, delta_n: Array, delay: Array) -> Minima:
    """The minimum beside this path, by Newton's full steps. Differentiating them gives its implicit derivatives."""

    def polish(delay: Array, _: None) -> tuple[Array, _NewtonStep]:
        step = _newton_step(chain, delay)
        return jnp.where((step.pivots > 0).all(), delay + step.change, delay), step

    delay, steps = lax.scan(polish, delay.at[-1].set(delta_n), length=_POLISHING_STEPS)
    pivots = steps.pivots[-1]
    action = action_of(chain, delay)
    found = (steps.gain[-1] < _GAIN_AT_MINIMUM * (1 + action)) & (pivots > 0).all() & stays_on_track(chain, delay)

    # p = e^(−S) Π |∂ξ/∂delay| / √(2π det Hessian), and the determinant is the product of the pivots.
    i = jnp.arange(chain.steps)
    log_jacobian = jnp.log(chain.stretch(i, delay[1:]) / chain.spread(i, delay[:-1])).sum()
    log_determinant = jnp.log(jnp.abs(pivots)).sum()
    log_prefactor = log_jacobian - (log_determinant + jnp.log(2 * jnp.pi)) / 2
    return Minima(delay, noise_of(chain, delay), action, log_prefactor, found)
