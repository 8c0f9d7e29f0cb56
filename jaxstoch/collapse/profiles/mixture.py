"""A patch can collapse at any radius, so runs are biased along a mixture of most probable paths.

A run follows path c with the chance α_c, and has the weight 1/Σ α_c exp(ξ̄_c·ξ − |ξ̄_c|²/2) of the whole mixture.
Three families of paths lead to the threshold at some radius, to type II at some radius, and behind the hilltop at
some step. The choice of paths changes only the error bars.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from ...boundary.stages import stage
from ...numerics.interpolation import lagrange
from ...numerics.quadrature import LOG_ZERO
from ...numerics.random import MAX_PAIRS, counters, normals, threefry
from ...stochastic.euler_chain import Chain
from .paths import Paths, least_action
from .shells import product

_PATHS = (46, 12, 6)  # of each family
_SHARES = (0.84, 0.1, 0.06)  # of the runs
_ROUNDS = 3  # each moves the paths to where the last found weight
_FLATTER = 4.0  # paths are spread as this root of the weight, so that the mass function's wings have runs too


class Goals(NamedTuple):
    """What paths must reach.

    Attributes:
        rows: Delays to C_l/2Φ, at even steps of ln r.
        level: The C_l/2Φ of the threshold at each radius.
        log_growth: ln of a black hole's worth in f_PBH there.
        hilltop: The delay, after each step, beyond which a run is trapped; ∞ where there is none.
    """

    rows: Array
    level: Array
    log_growth: Array
    hilltop: Array


class Mixture(NamedTuple):
    """The paths' noise, (paths, steps); the sums of their shares; ln α_b − |ξ̄_b − ξ̄_c|²/2; and their actions."""

    bias: Array
    bounds: Array
    closeness: Array
    action: Array


class Likeliest(NamedTuple):
    """The path with most weight in f_PBH: roughly ln of that, its place among the radii, and its delays and noise."""

    log_weight: Array
    place: Array
    delay: Array
    xi: Array


@partial(stage, static_argnums=2, effort="hot")
def mixture_for(chain: Chain, goals: Goals, dtype: Any) -> tuple[Mixture, Likeliest]:
    """Choose the paths and their shares."""
    chain, goals = lax.stop_gradient((chain, goals))
    cuts, radii = np.cumsum(_PATHS)[:-1], goals.level.size
    first_trap = jnp.argmax(jnp.isfinite(goals.hilltop))

    def solve(places: list[Array]) -> tuple[Paths, list[Array]]:
        index, step = jnp.append(places[0], places[1]), jnp.round(places[2]).astype(jnp.int32)
        rows = jax.vmap(lagrange, (1, None), 1)(goals.rows, index)
        level, log_growth = (jnp.interp(places[0], jnp.arange(radii), x) for x in (goals.level, goals.log_growth))
        rows = jnp.concatenate([rows, jax.nn.one_hot(step, chain.steps)])
        paths = least_action(chain, rows, jnp.concatenate([level, jnp.ones(_PATHS[1]), goals.hilltop[step]]), 0.01, 40)
        score = jnp.maximum(jnp.pad(log_growth, (0, sum(_PATHS[1:]))) - paths.action, LOG_ZERO)
        return paths, jnp.split(score, cuts)

    def one_round(places: list[Array], _: None) -> tuple[list[Array], tuple]:
        paths, scores = solve(places)
        return [_respaced(*each) for each in zip(places, scores, strict=True)], (places[0], paths, scores)

    ends: Any = (0, radii - 1), (0, radii - 1), (first_trap, chain.steps - 1)
    even = [jnp.linspace(span[0], span[1], count) for span, count in zip(ends, _PATHS, strict=True)]
    index, paths, scores = jax.tree.map(lambda x: x[-1], lax.scan(one_round, even, None, length=_ROUNDS)[1])

    share = jnp.concatenate([part * _shares(score) for part, score in zip(_SHARES, scores, strict=True)])
    share /= share.sum()
    bias = jnp.where(share[:, None] > 0, paths.xi, 0.0).astype(dtype)
    exact = bias.astype(float)  # the weights must use the bias as it is applied
    action = (exact**2).sum(1) / 2
    closeness = jnp.log(share)[:, None] + product(exact, exact.T) - action[:, None] - action[None]
    best = jnp.argmax(scores[0])
    return (
        Mixture(bias, jnp.cumsum(share)[:-1] / share.sum(), jnp.maximum(closeness, -1e30).astype(dtype), action),
        Likeliest(scores[0][best], index[best], paths.delay[best], paths.xi[best]),
    )


def _respaced(places: Array, score: Array) -> Array:
    """As many places, crowded into the cells that have weight at either end."""
    higher = jnp.maximum(score[1:], score[:-1])
    so_far = jnp.append(0.0, jnp.cumsum(jnp.diff(places) * jnp.exp((higher - higher.max()) / _FLATTER)))
    return jnp.interp(so_far[-1] * jnp.linspace(0.002, 0.998, places.size), so_far, places)


def _shares(score: Array) -> Array:
    """Mostly by the weight around each path, and in part evenly. They are all 0 if no path was found."""
    found = score > LOG_ZERO
    even = found / jnp.maximum(found.sum(), 1)
    return jnp.where(found, 0.7 * jax.nn.softmax(score * (1 - 1 / _FLATTER)) + 0.3 * even, 0.0)


def mixed_noise(chain: Chain, words: Array, run: Array, mixture: Mixture | None) -> tuple[Array, Array]:
    """The noise of these runs, (steps, runs), and ln of their weights. Without a mixture it is that of `sample`."""
    noise = normals(words, run, chain.steps, chain.dn.dtype)
    if mixture is None:
        return noise, jnp.zeros(run.shape)
    low, high = counters(run)
    uniform = (threefry(words, low, high | np.uint32(MAX_PAIRS - 1))[0] + 0.5) * 2.0**-32  # a pair that no step uses
    path = jnp.searchsorted(mixture.bounds, uniform, method="scan_unrolled")
    chosen = jax.nn.one_hot(path, mixture.action.size, dtype=noise.dtype, axis=0)  # a product is faster than a gather
    # Measured from the run's own path the exponents are small, and keep their digits in float32.
    exponents = product(mixture.closeness, chosen) + product(mixture.bias, noise)
    return noise + product(mixture.bias.T, chosen), -mixture.action[path] - logsumexp(exponents, 0).astype(float)
