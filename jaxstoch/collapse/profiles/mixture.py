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

from ...boundary.stages import jit_stage
from ...numerics.interpolation import lagrange
from ...numerics.quadrature import LOG_ZERO
from ...numerics.random import MAX_PAIRS, counters, normals, threefry
from ...stochastic.euler_chain import Chain
from .paths import Paths, least_action
from .profiles import product


class _Families(NamedTuple):
    """Something of each family of paths."""

    collapsing: Any
    type_two: Any
    trapped: Any


_PATHS = _Families(46, 12, 6)
_SHARES = _Families(0.84, 0.1, 0.06)  # of the runs
_EVEN_SHARE = 0.3  # of a family's runs are spread evenly over its paths, and the rest by their weight
_ROUNDS = 3  # each moves the paths to where the last found weight
_FLATTER = 4.0  # paths are spread as this root of the weight, so that the mass function's wings have runs too
_WINGS = 0.002  # the share of that which lies beyond the outermost path, on each side
_TOLERANCE = 0.01  # of a path's action: a rough path changes only the error bars
_MOST_ITERATIONS = 40
_LOG_ZERO_32 = -1e30  # ln 0, but finite in float32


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
    """The paths along which runs are biased.

    Attributes:
        bias: The noise ξ̄ of each path, of shape (paths, steps).
        bounds: The running sums of their shares α, without the last, which is 1.
        closeness: ln α_b − |ξ̄_b − ξ̄_c|²/2, by b and c.
        action: |ξ̄|²/2 of each.
    """

    bias: Array
    bounds: Array
    closeness: Array
    action: Array


class Likeliest(NamedTuple):
    """The path with most weight in f_PBH: roughly ln of that, its fractional index among the radii, and the path."""

    log_weight: Array
    place: Array
    delay: Array
    xi: Array


@partial(jit_stage, static_argnums=2, optimisation="full")
def mixture_for(chain: Chain, goals: Goals, dtype: Any) -> tuple[Mixture, Likeliest]:
    """Choose the paths and their shares, for a sampler of this precision. They have no derivatives."""
    chain, goals = lax.stop_gradient((chain, goals))

    def one_round(places: _Families, _: None) -> tuple[_Families, tuple[_Families, Paths, _Families]]:
        paths, log_weights = _paths_at(places, chain, goals)
        return jax.tree.map(_respaced, places, log_weights), (places, paths, log_weights)

    last_radius = goals.level.size - 1
    first_trapping_step = jnp.argmax(jnp.isfinite(goals.hilltop))
    even = _Families(
        collapsing=jnp.linspace(0, last_radius, _PATHS.collapsing),
        type_two=jnp.linspace(0, last_radius, _PATHS.type_two),
        trapped=jnp.linspace(first_trapping_step, chain.steps - 1, _PATHS.trapped),
    )
    _, rounds = lax.scan(one_round, even, length=_ROUNDS)
    places, paths, log_weights = jax.tree.map(lambda x: x[-1], rounds)

    share = jnp.concatenate([total * _shares(own) for total, own in zip(_SHARES, log_weights, strict=True)])
    share /= share.sum()
    bias = jnp.where(share[:, None] > 0, paths.xi, 0.0).astype(dtype)
    applied = bias.astype(float)  # the weights must use the bias as it is applied
    action = (applied**2).sum(axis=1) / 2
    closeness = jnp.log(share)[:, None] + product(applied, applied.T) - action[:, None] - action[None]
    bounds = jnp.cumsum(share)[:-1] / share.sum()
    mixture = Mixture(bias, bounds, jnp.maximum(closeness, _LOG_ZERO_32).astype(dtype), action)
    best = jnp.argmax(log_weights.collapsing)
    return mixture, Likeliest(log_weights.collapsing[best], places.collapsing[best], paths.delay[best], paths.xi[best])


def _paths_at(places: _Families, chain: Chain, goals: Goals) -> tuple[Paths, _Families]:
    """The paths of all families in one batch, and ln of each one's weight: e^(−action), times its worth in f_PBH.

    A place is a fractional index: of a radius, or for a trapped path of a step.
    """
    radii = jnp.arange(goals.level.size)
    step = jnp.round(places.trapped).astype(jnp.int32)
    rows_at = jax.vmap(lagrange, in_axes=(1, None), out_axes=1)
    of_compaction = rows_at(goals.rows, jnp.append(places.collapsing, places.type_two))
    rows = jnp.concatenate([of_compaction, jax.nn.one_hot(step, chain.steps)])
    levels = _Families(
        collapsing=jnp.interp(places.collapsing, radii, goals.level),
        type_two=jnp.ones(_PATHS.type_two),
        trapped=goals.hilltop[step],
    )
    paths = least_action(chain, rows, jnp.concatenate(levels), tolerance=_TOLERANCE, iterations=_MOST_ITERATIONS)
    log_worth = jnp.pad(jnp.interp(places.collapsing, radii, goals.log_growth), (0, _PATHS.type_two + _PATHS.trapped))
    log_weight = jnp.maximum(log_worth - paths.action, LOG_ZERO)
    return paths, _Families(*jnp.split(log_weight, np.cumsum(_PATHS)[:-1]))


def _respaced(places: Array, log_weight: Array) -> Array:
    """As many ascending places, crowded into those gaps between the old ones that have weight at either end."""
    of_gap = jnp.maximum(log_weight[1:], log_weight[:-1])
    density = jnp.exp((of_gap - of_gap.max()) / _FLATTER)
    so_far = jnp.append(0.0, jnp.cumsum(jnp.diff(places) * density))
    return jnp.interp(so_far[-1] * jnp.linspace(_WINGS, 1 - _WINGS, places.size), so_far, places)


def _shares(log_weight: Array) -> Array:
    """Each path's share of its family's runs. They are all 0 if no path was found."""
    found = log_weight > LOG_ZERO
    even = found / jnp.maximum(found.sum(), 1)
    by_weight = jax.nn.softmax(log_weight * (1 - 1 / _FLATTER))  # the crowding of the paths supplies the rest
    return jnp.where(found, (1 - _EVEN_SHARE) * by_weight + _EVEN_SHARE * even, 0.0)


def mixed_noise(chain: Chain, words: Array, run: Array, mixture: Mixture | None) -> tuple[Array, Array]:
    """The noise of these runs, (steps, runs), and ln of their weights. Without a mixture it is that of `sample`."""
    noise = normals(words, run, chain.steps, chain.dn.dtype)
    if mixture is None:
        return noise, jnp.zeros(run.shape)
    low, high = counters(run)
    bits, _ = threefry(words, low, high | np.uint32(MAX_PAIRS - 1))  # a counter that no step uses
    uniform = (bits + 0.5) * 2.0**-32
    path = jnp.searchsorted(mixture.bounds, uniform, method="scan_unrolled")
    chosen = jax.nn.one_hot(path, mixture.action.size, dtype=noise.dtype, axis=0)  # a product is faster than a gather
    # Measured from the run's own path the exponents are small, and keep their digits in float32.
    exponents = product(mixture.closeness, chosen) + product(mixture.bias, noise)
    log_weight = -mixture.action[path] - logsumexp(exponents, axis=0).astype(float)
    return noise + product(mixture.bias.T, chosen), log_weight
