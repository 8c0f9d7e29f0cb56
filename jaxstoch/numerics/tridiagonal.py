"""Symmetric tridiagonal systems."""

import jax.numpy as jnp
from jax import Array, lax


def solve_symmetric(diagonal: Array, off: Array, rhs: Array) -> tuple[Array, Array]:
    """The solution, and the pivots of LDLᵀ: their product is the determinant, all positive if definite."""

    def eliminate(above: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple]:
        pivot_above, rhs_above = above
        entry, left, right_side = row
        factor = left / pivot_above
        reduced = entry - factor * left, right_side - factor * rhs_above
        return reduced, reduced

    def substitute(x_below: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        pivot, right, right_side = row
        x = (right_side - right * x_below) / pivot
        return x, x

    zero = jnp.zeros((), diagonal.dtype)
    _, (pivots, reduced_rhs) = lax.scan(eliminate, (zero + 1, zero), (diagonal, jnp.append(zero, off), rhs))
    _, solution = lax.scan(substitute, zero, (pivots, jnp.append(off, zero), reduced_rhs), reverse=True)
    return solution, pivots
