"""Symmetric tridiagonal systems."""

import jax.numpy as jnp
from jax import Array, lax


def solve_symmetric(diagonal: Array, off: Array, rhs: Array) -> tuple[Array, Array]:
    """The solution, and the pivots of LDLᵀ: their product is the determinant, all positive if definite."""

    def eliminate(previous: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple]:
        factor = row[1] / previous[0]
        current = (row[0] - factor * row[1], row[2] - factor * previous[1])
        return current, current

    def substitute(following: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        x = (row[2] - row[1] * following) / row[0]
        return x, x

    zero = jnp.zeros((), diagonal.dtype)
    _, (pivots, reduced) = lax.scan(eliminate, (zero + 1, zero), (diagonal, jnp.append(zero, off), rhs))
    return lax.scan(substitute, zero, (pivots, jnp.append(off, zero), reduced), reverse=True)[1], pivots
