"""BlackJAX on the surrogate: tempered sequential Monte Carlo finds its modes, and No-U-Turn chains sample them.

Pulsar timing has a wide plateau without a signal, and a chain that starts there finds no slope to the signal.
"""

from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array, lax

from ..base.errors import JaxstochError
from ..boundary.devices import on_the_host
from ..boundary.pinning import pinned
from ..boundary.spread import scan_models
from ..boundary.stages import stage
from .straightening import Straightening, straightening
from .surrogate import Surrogate, log_density

DRAWS = 128  # of each chain in one round
_THINNING = 12  # transitions to a draw: solving it exactly costs more than they do
_WARM_UP = 200  # transitions in which the step and the mass matrix adapt
_DOUBLINGS = 7  # at most 128 steps in a trajectory
_ACCEPTANCE = 0.99  # the target. Even 0.95 leaves divergences, at the limits' walls and at the ends of a ridge
LADDER = np.geomspace(1e-4, 1, 25)  # powers of the likelihood. At the first, a pull of 100σ counts as 1σ
_PARTICLES, _MOVES = 768, 3  # and Metropolis steps of each at a rung
_SHORTEST = 0.02  # of a step, relative to the gap between two particles, which may lie in different modes
_JITTER = 0.01  # added to that gap, so that copies of one particle can part


class Draws(NamedTuple):
    """With the chains along the first axis: the points, ln of the surrogate at each, and the divergent transitions."""

    x: Any
    log_density: Any
    divergences: Any


def engine() -> Any:
    """BlackJAX."""
    return required("blackjax")


def required(name: str) -> Any:
    """A module of the extra `fit`."""
    try:
        return import_module(name)
    except ImportError as error:
        raise JaxstochError(
            f"A fit needs {name}, which could not be imported ({error}). It is in the extra jaxstoch[fit]. This "
            "installs it, and keeps your JAX and its GPU support: "
            f"pip install blackjax h5netcdf h5py jax=={jax.__version__} jaxlib=={jaxlib.__version__}"
        ) from None


@partial(stage, static_argnums=1, effort="hot", bulk=True)
def anneal(surrogate: Surrogate, size: int, seed: Array) -> tuple[Array, Array]:
    """Particles of equal weight at each rung of the `LADDER`, from the prior; and ln of the surrogate at each."""
    blackjax, target = engine(), jax.jit(partial(log_density, surrogate))
    metropolis, systematic = blackjax.rmh.build_kernel(), blackjax.smc.resampling.systematic

    def log_prior(x: Array) -> Array:
        return -x @ x / 2

    def rung(state: Any, row: tuple[Array, Any]) -> tuple[Any, Array]:
        def proposal(key: Array, x: Array) -> Array:
            shares = jax.random.uniform(key, (3 + size,))
            (first, second, length), jitter = shares[:3], _JITTER * (2 * shares[3:] - 1)
            pair = state.particles[(_PARTICLES * jnp.stack([first, second])).astype(int)]
            return x + _SHORTEST**length * (pair[0] - pair[1] + jitter)

        move, start = partial(metropolis, transition_generator=proposal), blackjax.rmh.init
        smc = blackjax.tempered_smc(log_prior, lambda x: target(x) - log_prior(x), move, start, {}, systematic, _MOVES)
        return smc.step(row[0], state, row[1])[0], state.particles

    # A step moves the particles at the rung that they are on, and then weights them for the next. So the last repeats.
    powers, (first_key, key) = np.append(LADDER, 1.0), jax.random.split(jax.random.key(seed))
    state = blackjax.tempered_smc.init(jax.random.normal(first_key, (_PARTICLES, size)))
    state, earlier = lax.scan(rung, state, (jax.random.split(key, powers.size), powers))
    particles = jnp.concatenate([earlier[2:], state.particles[None]])
    return particles, lax.map(jax.vmap(target), particles)


def _chain(inputs: tuple[Surrogate, Straightening, Array, Array]) -> Draws:
    (surrogate, point, start, seed), blackjax = inputs, engine()
    warm_key, key = jax.random.split(jax.random.key(seed))

    @jax.jit  # traced once, for its several uses
    def target(z: Array) -> Array:
        return log_density(surrogate, point(z))

    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        target,
        is_mass_matrix_diagonal=False,
        initial_step_size=0.1,
        target_acceptance_rate=_ACCEPTANCE,
        max_num_doublings=_DOUBLINGS,
    )
    (state, settings), _ = adaptation.run(warm_key, start, _WARM_UP)
    kernel = blackjax.nuts(target, **settings).step

    def draw(state: Any, key: Array) -> tuple[Any, tuple[Array, Array, Array]]:
        def transition(number: Array, now: tuple[Any, Array]) -> tuple[Any, Array]:
            state, info = kernel(jax.random.fold_in(key, number), now[0])
            return state, now[1] + info.is_divergent

        state, divergences = lax.fori_loop(0, _THINNING, transition, (state, jnp.zeros((), int)))
        return state, (state.position, state.logdensity, divergences)

    z, density, divergences = lax.scan(draw, state, jax.random.split(key, DRAWS))[1]
    return Draws(jax.vmap(point.__call__)(z), density, divergences.sum())


@cache
def _traced(tree: Any, shapes: tuple) -> Callable[[Any], Draws]:
    return pinned(_chain, jax.tree.unflatten(tree, [np.zeros(*each) for each in shapes]))


def run_chains(surrogate: Surrogate, outline: np.ndarray, starts: np.ndarray, seeds: np.ndarray) -> Draws:
    """A chain from each start, on the host's cores. `outline` holds points that trace the posterior's shape."""
    point = straightening(outline)
    shared = jax.tree.map(lambda x: np.broadcast_to(x, (len(starts), *np.shape(x))), (surrogate, point))
    leaves, tree = jax.tree.flatten(inputs := (*shared, np.array([point.inverse(x) for x in starts]), seeds))
    with on_the_host():  # a chain is a million small steps in a row
        return scan_models(_traced(tree, tuple((x.shape[1:], x.dtype) for x in leaves)), inputs)
