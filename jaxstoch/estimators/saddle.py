"""Densities from the most probable path alone."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from ..base.failures import nan_unless
from ..boundary.stages import jit_stage
from ..stochastic.least_action import Minima
from ..stochastic.most_probable_paths import find_minima
from ..stochastic.process import Process

_NEAR_ZERO = 1e-14  # ΔN² over the variance, below which |ξ|²/ΔN² is taken from its limit


def paper_density(proc: Process, delta_n: Array) -> Array:
    """ln p by eq. 3.15, which guesses the prefactor: p = |ξ| exp(−|ξ|²/2) / (√(2π) |ΔN|)."""
    return _paper_density_of(find_minima(proc.chain, delta_n), delta_n, proc.variance)


@jit_stage
def _paper_density_of(minima: Minima, delta_n: Array, variance: Array) -> Array:
    action = minima.action[..., 0]
    near_zero = delta_n**2 < _NEAR_ZERO * variance
    slope_squared = jnp.where(near_zero, 1 / variance, 2 * action / jnp.where(near_zero, 1.0, delta_n**2))
    return nan_unless(minima.found[..., 0], jnp.log(slope_squared / (2 * jnp.pi)) / 2 - action)


def one_loop_density(proc: Process, delta_n: Array) -> Array:
    """ln p from Gaussian fluctuations about each minimum found."""
    return _sum_over_minima(find_minima(proc.chain, delta_n))


@jit_stage
def _sum_over_minima(minima: Minima) -> Array:
    """ln of the sum of their one-loop densities; NaN if none was found."""
    return nan_unless(minima.found[..., 0], logsumexp(minima.log_density, axis=-1))
