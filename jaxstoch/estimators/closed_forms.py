"""The Gaussian limit (eq. 3.7), and the law of inflaton kicks in constant roll."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtr
from jax.scipy.stats import norm

from ..boundary.stages import jit_stage
from ..stochastic.process import Process

_LEAST_EPS2 = 1e-12  # takes the place of an ε₂ nearer to 0, by which the law would divide


@jit_stage
def gaussian_density(proc: Process, delta_n: Array) -> Array:
    """ln p of the Gaussian limit, whose variance is the sum of the kicks' (eq. 3.7)."""
    return norm.logpdf(delta_n, scale=jnp.sqrt(proc.variance))


@jit_stage
def gaussian_tail(proc: Process, threshold: Array) -> Array:
    """ln P(ΔN > threshold) of the Gaussian limit."""
    return log_ndtr(-threshold / jnp.sqrt(proc.variance))


def _gaussian_variable(proc: Process, delta_n: Array) -> Array:
    """X in ΔN = −(2/ε₂) ln(1 − ε₂X/2); compare arXiv:2304.10903."""
    rate = jnp.where(jnp.abs(proc.eps2) < _LEAST_EPS2, _LEAST_EPS2, proc.eps2) / 2
    return -jnp.expm1(-rate * delta_n) / rate


@jit_stage
def constant_roll_density(proc: Process, delta_n: Array) -> Array:
    """ln p(X) + ln dX/dΔN. With the variance s², p integrates to Φ(2/(ε₂s)): the rest is trapped behind the hilltop."""
    return gaussian_density(proc, _gaussian_variable(proc, delta_n)) - proc.eps2 * delta_n / 2


@jit_stage
def constant_roll_tail(proc: Process, threshold: Array) -> Array:
    """ln P(ΔN > threshold), with what is trapped."""
    return gaussian_tail(proc, _gaussian_variable(proc, threshold))


def trapped_share(proc: Process) -> Array:
    """The share of runs trapped behind the hilltop, by the constant-roll law; 0 without a hilltop."""
    can_trap = ~(jnp.isnan(proc.background.n_hilltop) | (proc.eps2 <= 0))
    eps2 = jnp.where(can_trap, proc.eps2, 1.0)
    share = ndtr(-2 / (eps2 * jnp.sqrt(proc.variance)))
    return jnp.where(can_trap, share, 0 * proc.variance)  # a failed process stays NaN
