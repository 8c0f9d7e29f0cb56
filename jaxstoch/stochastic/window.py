"""The span of N in which modes kick, where the user leaves it to us."""

import jax
import jax.numpy as jnp
from jax import Array

from ..inflation.background import Background, exit_time, log_horizon
from ..inflation.mode_equation import smallest_log_k, solve_modes
from ..numerics.interpolation import cubic_table
from ..numerics.roots import crossing, last_true

_POINTS = 128
_REACH = 7.0  # how many e-folds of modes from before ultra-slow roll are looked at
_SHARE = 3e-4  # of the variance, in the e-fold before N_ini; the promise is under 1e-3


def earliest_kick(bg: Background, sigma: Array) -> Array:
    """When the longest mode that the background holds is coarse-grained."""
    return exit_time(bg, smallest_log_k(bg) - jnp.log(sigma))


@jax.jit
def default_n_c(bg: Background, sigma: Array) -> Array:
    """When the mode that left the Hubble radius at the end of USR is coarse-grained; ∞ if it never is."""
    log_k = log_horizon(bg, bg.usr[1]) - jnp.log(sigma)
    return jnp.where(log_k < log_horizon(bg, bg.n_end), exit_time(bg, log_k), jnp.inf)


def default_n_ini(bg: Background, n_c: Array, sigma: Array) -> tuple[Array, Array]:
    """The latest start from which one more e-fold adds a negligible share of the variance, and if there is one."""
    n, log_k = _candidates(bg, n_c, sigma)
    return _latest_negligible(n, solve_modes(bg, log_k, n).power)


@jax.jit
def _candidates(bg: Background, n_c: Array, sigma: Array) -> tuple[Array, Array]:
    first = jnp.minimum(n_c, bg.usr[0] - jnp.log(sigma)) - _REACH
    n = jnp.linspace(jnp.maximum(first, earliest_kick(bg, sigma)), jnp.minimum(n_c, bg.n_end), _POINTS)
    return n, log_horizon(bg, n) + jnp.log(sigma)


@jax.jit
def _latest_negligible(n: Array, power: Array) -> tuple[Array, Array]:
    h = n[1] - n[0]
    so_far = cubic_table(n[0], n[-1], jnp.append(0.0, jnp.cumsum(h * (power[1:] + power[:-1]) / 2)))
    excess = so_far(n) - so_far(n - 1) - _SHARE * (so_far(n[-1]) - so_far(n))
    negligible = (excess < 0) & (n >= n[0] + 1)
    slope = cubic_table(n[0], n[-1], excess).coefficients[1] / h
    cell = jnp.minimum(last_true(negligible), _POINTS - 3)
    return jnp.where(negligible.any(), crossing(n, excess, slope, cell), n[0]), negligible.any()
