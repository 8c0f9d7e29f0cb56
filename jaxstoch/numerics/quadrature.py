"""Gaussian quadrature rules, and sums and integrals of functions known by their logarithm."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

LOG_ZERO = -1e300  # stands for ln 0. It is finite, so that differences and gradients are too
_GENTLE = 2.0  # a change of ln f by so much over an interval is better left to the Gauss rule


def legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def log_sum(log_terms: Array, axis: int = 0, factors: Array | None = None) -> Array:
    """ln Σ factors · exp(log_terms), for finite terms. `logsumexp` also guards against infinities, in the hot loops."""
    top = lax.stop_gradient(log_terms).max(axis, keepdims=True)
    terms = jnp.exp(log_terms - top)
    if factors is not None:
        terms = factors * terms
    return top.squeeze(axis) + jnp.log(terms.sum(axis))


def log_integral(log_f: Callable[[Array], Array], start: Array, length: Array) -> Array:
    """ln ∫ f over a vector of intervals, for a nearly straight ln f, however steep. `log_f` takes a row of each.

    The Gauss nodes are even in the exponential exp(−rate · t) that falls from the higher end, where t runs from 0 to 1.
    So only ln f's bend is left to the rule.
    """
    nodes, weights = legendre(5)
    ends = lax.stop_gradient(jnp.stack([start, start + length]))
    at_start, at_end = lax.stop_gradient(log_f(ends))
    rate = jnp.maximum(jnp.abs(at_end - at_start) - _GENTLE, 1e-3)
    whole_fall = -jnp.expm1(-rate)
    exponential = 1 - nodes[:, None] * whole_fall
    t = -jnp.log(exponential) / rate
    x = start + length * jnp.where(at_end > at_start, 1 - t, t)
    dx = weights[:, None] / exponential * (whole_fall / rate * length)
    return log_sum(log_f(x), factors=dx)
