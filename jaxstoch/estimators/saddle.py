"""Densities from the most probable path alone."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from ..base.failures import nan_unless
from ..boundary.stages import stage
from ..stochastic.most_probable_paths import Minima, find_minima
from ..stochastic.process import Process


def paper_density(proc: Process, delta_n: Array) -> Array:
    """ln p by eq. 3.15, which guesses the prefactor."""
    return _paper(proc.variance, delta_n, find_minima(proc.chain, delta_n))


@stage
def _paper(variance: Array, delta_n: Array, minima: Minima) -> Array:
    action, tiny = minima.action[..., 0], delta_n**2 < 1e-14 * variance
    slope_squared = jnp.where(tiny, 1 / variance, 2 * action / jnp.where(tiny, 1.0, delta_n**2))
    return nan_unless(minima.found[..., 0], jnp.log(slope_squared / (2 * jnp.pi)) / 2 - action)


def one_loop_density(proc: Process, delta_n: Array) -> Array:
    """ln p from Gaussian fluctuations about each minimum found."""
    return _one_loop(find_minima(proc.chain, delta_n))


@stage
def _one_loop(minima: Minima) -> Array:
    terms = jnp.where(minima.found, minima.log_prefactor - minima.action, -jnp.inf)
    return nan_unless(minima.found[..., 0], logsumexp(terms, -1))
