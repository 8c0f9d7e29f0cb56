"""Orders of convergence, and exactness on polynomials."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import airy

from jaxstoch.numerics.interpolation import cubic_table, lagrange
from jaxstoch.numerics.oscillator import transfer
from jaxstoch.numerics.quintic import quintic
from jaxstoch.numerics.roots import crossing
from jaxstoch.numerics.runge_kutta import dormand_prince
from jaxstoch.numerics.tridiagonal import solve_symmetric
from tests.tolerance import approx


def test_runge_kutta_is_of_fifth_order():
    step = jax.jit(lambda t, y, h: dormand_prince(lambda t, y: y * jnp.cos(t), t, y, h)[0])
    errors = []
    for steps in (20, 40):
        y = jnp.ones(1)
        for i in range(steps):
            y = step(2.0 * i / steps, y, 2.0 / steps)
        errors.append(abs(y[0] - np.exp(np.sin(2))))
    assert np.log2(errors[0] / errors[1]) == approx(5, abs=0.3)


def test_oscillator_is_of_fourth_order():
    """u″ = (t − k²) u is Airy's equation."""
    errors, k_squared = [], 4.0
    for steps in (10, 20):
        h, wave = 2.0 / steps, np.array(airy(-k_squared)[:2])
        for t in h * (np.arange(steps) + 0.5):
            wave = np.reshape(transfer(jnp.array(h), t * h, h**3 / 2, k_squared), (2, 2)) @ wave
        errors.append(np.abs(wave - airy(2 - k_squared)[:2]).max())
    assert np.log2(errors[0] / errors[1]) == approx(4, abs=0.3)


@given(st.floats(1e-3, 1e4))
def test_oscillator_is_exact_over_many_periods(k):
    m11, m12, m21, _ = jax.jit(transfer)(1.0, 0.0, 0.0, k * k)
    np.testing.assert_allclose([m11, k * m12, m21 / k], [np.cos(k), np.sin(k), -np.sin(k)], atol=1e-10)


@given(st.lists(st.floats(-1, 1), min_size=6, max_size=6), st.floats(0, 2))
def test_interpolants_are_exact_on_polynomials(coefficients, x):
    p, x = np.polynomial.Polynomial(coefficients), jnp.array(x)
    uneven, even = np.array([0.0, 0.3, 1.1, 2.0]), np.linspace(0, 2, 9)
    curve = quintic(jnp.array(uneven), *(jnp.array(p.deriv(order)(uneven))[:, None] for order in range(3)), 3)
    np.testing.assert_allclose(np.ravel(curve(x)), [p(float(x)), p.deriv()(float(x))], atol=1e-11)
    assert lagrange(p(even), 4 * x) == approx(p(float(x)), abs=1e-11)
    assert cubic_table(0.0, 2.0, p.cutdeg(3)(even))(x) == approx(p.cutdeg(3)(float(x)), abs=1e-11)


def test_a_root_has_its_implicit_derivative():
    x = jnp.array([1.0, 2.0])
    root, slope = jax.value_and_grad(lambda level: crossing(x, x**3 - level, 3 * x**2, 0))(2.0)
    np.testing.assert_allclose([root, slope], [2 ** (1 / 3), 2 ** (-2 / 3) / 3])


def test_tridiagonal_against_dense():
    diagonal, off, rhs = np.random.default_rng(0).uniform(size=(3, 9)) + np.array([[2], [0], [0]])
    dense = np.diag(diagonal) + np.diag(off[1:], 1) + np.diag(off[1:], -1)
    solution, pivots = solve_symmetric(jnp.array(diagonal), off[1:], rhs)
    np.testing.assert_allclose([*solution, pivots.prod()], [*np.linalg.solve(dense, rhs), np.linalg.det(dense)])
