"""Gaussian quadrature rules, and sums and integrals of functions known by their logarithm."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import split

LOG_ZERO = -1e300  # stands for ln 0. It is finite, so that differences and gradients are too


def legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def log_sum(log_terms: Array, axis: int = 0, factors: Array | None = None) -> Array:
    """ln Σ factors · exp(log_terms), for finite terms."""
    top = lax.stop_gradient(log_terms).max(axis, keepdims=True)
    terms = jnp.exp(log_terms - top)
    return lax.squeeze(top, (axis,)) + jnp.log((terms if factors is None else factors * terms).sum(axis))


def log_integral(log_f: Callable[[Array], Array], start: Array, length: Array) -> Array:
    """ln ∫ f over a vector of intervals, for a nearly straight ln f, however steep. `log_f` takes a row of each.

    The nodes follow the exponential through the ends, so only ln f's bend is left to the rule.
    """
    nodes, weights = (x[:, None] for x in legendre(5))
    start, length = start[None], length[None]
    first, last = split(lax.stop_gradient(log_f(lax.stop_gradient(start + length * np.array([[0.0], [1.0]])))), 0)
    rate = jnp.maximum(jnp.abs(last - first) - 2.0, 1e-3)  # a gentle slope is better left to the rule
    span = -jnp.expm1(-rate)
    left = 1 - nodes * span  # of the exponential at each node
    t = -jnp.log(left) / rate
    x = start + length * jnp.where(last > first, 1 - t, t)
    return log_sum(log_f(x), 0, weights / left * (span / rate * length))
