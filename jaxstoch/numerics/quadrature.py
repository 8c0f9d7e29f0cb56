"""Gaussian quadrature rules, and integrals of functions known by their logarithm."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp


def legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def log_integral(log_f: Callable[[Array], Array], a: Array, b: Array) -> Array:
    """ln ∫ f from a to b > a, for a nearly straight ln f, however steep.

    The nodes follow the exponential through the ends, so only ln f's bend is left to the rule.
    """
    nodes, weights = (x.reshape(-1, *[1] * a.ndim) for x in legendre(5))
    rise = lax.stop_gradient(log_f(b) - log_f(a))
    rate = jnp.maximum(jnp.abs(rise) - 2.0, 1e-3)  # a gentle slope is better left to the rule
    span = -jnp.expm1(-rate)[None]
    t = -jnp.log1p(-nodes * span) / rate[None]
    x = jnp.where((rise > 0)[None], b[None] - t * (b - a)[None], a[None] + t * (b - a)[None])
    return logsumexp(log_f(x) + rate[None] * t + jnp.log(weights * span), 0) + jnp.log((b - a) / rate)
