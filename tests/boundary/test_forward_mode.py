"""One parameter is differentiated in forward mode, and several in reverse mode, with the same results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.boundary.forward_mode import forward_for_one_parameter


def doubled_past_ten(x):
    """A `while_loop` has a forward derivative only. From 2 it multiplies by 8."""
    return jax.lax.while_loop(lambda y: y < 10, lambda y: 2 * y, x)


def solved(x, y=1.0):
    result = forward_for_one_parameter(lambda: {"value": y * doubled_past_ten(x) ** 2, "status": (x < 0).astype(int)})
    return result["value"] + result["status"]


def test_one_parameter_needs_no_reverse_mode():
    for gradient in (jax.jit(jax.grad(solved)), jax.grad(jax.jit(solved))):
        assert gradient(2.0, 3.0) == 3 * 128 * 2
    assert jax.jit(jax.hessian(solved))(2.0) == 128
    assert jax.jit(jax.vmap(jax.grad(solved)))(jnp.array([2.0, 3.0])).tolist() == [256, 96]
    assert jax.jit(jax.grad(lambda x: jax.vmap(solved)(x).sum()))(jnp.array([2.0, 3.0])).tolist() == [256, 96]


def test_two_parameters_take_reverse_mode():
    with pytest.raises(ValueError, match="Reverse-mode"):
        jax.jit(jax.grad(solved, (0, 1)))(2.0, 3.0)


@pytest.mark.slow
def test_both_modes_give_one_gradient_of_a_mass_function():
    def log_f(threshold, f_nl):
        return js.mass_function(js.log_normal(0.016, 0.5, 1e13), threshold=threshold, f_nl=f_nl).log_f_pbh

    quick = js.quick_compiler_options()
    reverse = jax.jit(jax.grad(log_f, (0, 1)), compiler_options=quick)(0.55, 0.5)
    forward = jax.jit(jax.grad(log_f, 1), compiler_options=quick)(0.55, 0.5)
    difference = (log_f(0.55, 0.5 + 1e-4) - log_f(0.55, 0.5 - 1e-4)) / 2e-4
    np.testing.assert_allclose(forward, reverse[1], rtol=1e-9)
    np.testing.assert_allclose(forward, difference, rtol=1e-3)
