"""Values whose first derivatives are right, and whose second ones are not."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def first_order_only(complain: Callable[[], None], x: Array) -> Array:
    """x itself. `complain` is called when JAX traces a second derivative of it."""
    return x


@first_order_only.defjvp
def _first_derivative(
    complain: Callable[[], None], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return first_order_only(complain, x), dx * _one(complain, x)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _one(complain: Callable[[], None], x: Array) -> Array:
    """The slope of x. It is differentiated only for a second derivative."""
    return jnp.ones_like(x)


@_one.defjvp
def _second_derivative(
    complain: Callable[[], None], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (x,) = primals
    complain()
    return jnp.ones_like(x), jnp.zeros_like(x)
