"""BlackJAX's No-U-Turn sampler on the surrogate, with the chains spread over all devices."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.errors import JaxstochError
from ..compiling.pinning import pinned
from ..numerics.spread import scan_models
from .surrogate import Surrogate, log_density

DRAWS = 128  # of each chain in one round
_WARM_UP = 200  # transitions in which the step and the mass matrix adapt
_DOUBLINGS = 7  # at most 128 steps in a trajectory
_ACCEPTANCE = 0.9  # the target. The usual 0.8 leaves divergences at the limits' walls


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
            f'A fit needs {name}, which could not be imported ({error}). Install it with: pip install "jaxstoch[fit]"'
        ) from None


def _chain(inputs: tuple[Surrogate, Array, Array, Array, Array, Array]) -> Draws:
    (surrogate, spread, thinning, start, tempering, seed), blackjax = inputs, engine()
    warm_key, key = jax.random.split(jax.random.key(seed))

    @jax.jit  # traced once, for its several uses
    def target(step: Array) -> Array:
        return log_density(surrogate, start + spread @ step, tempering)

    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        target,
        is_mass_matrix_diagonal=False,
        initial_step_size=0.1,
        target_acceptance_rate=_ACCEPTANCE,
        max_num_doublings=_DOUBLINGS,
    )
    (state, settings), _ = adaptation.run(warm_key, jnp.zeros_like(start), _WARM_UP)
    kernel = blackjax.nuts(target, **settings).step

    def draw(state: Any, key: Array) -> tuple[Any, tuple[Array, Array, Array]]:
        def transition(number: Array, now: tuple[Any, Array]) -> tuple[Any, Array]:
            state, info = kernel(jax.random.fold_in(key, number), now[0])
            return state, now[1] + info.is_divergent

        state, divergences = lax.fori_loop(0, thinning, transition, (state, jnp.zeros((), int)))
        return state, (state.position, state.logdensity, divergences)

    steps, density, divergences = lax.scan(draw, state, jax.random.split(key, DRAWS))[1]
    return Draws(start[None] + steps @ spread.T, density, divergences.sum())


@cache
def _traced(tree: Any, shapes: tuple) -> Callable[[Any], Draws]:
    return pinned(_chain, jax.tree.unflatten(tree, [np.zeros(*each) for each in shapes]))


def run_chains(
    surrogate: Surrogate,
    spread: np.ndarray,
    thinning: int,
    starts: np.ndarray,
    tempering: np.ndarray,
    seeds: np.ndarray,
) -> Draws:
    """A chain from each start, with its own tempering and seed, and `thinning` transitions to a draw.

    `spread` is a first guess at the square root of the covariance.
    """
    shared = jax.tree.map(lambda x: np.broadcast_to(x, (len(starts), *np.shape(x))), (surrogate, spread, thinning))
    leaves, tree = jax.tree.flatten(inputs := (*shared, starts, tempering, seeds))
    return scan_models(_traced(tree, tuple((x.shape[1:], x.dtype) for x in leaves)), inputs)
