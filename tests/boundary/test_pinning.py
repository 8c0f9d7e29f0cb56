"""A function that has changed gives the new number, whatever was computed before."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.boundary import stages as compiled
from jaxstoch.boundary.pinning import pinned
from tests.tolerance import approx

QUADRATIC, LINEAR = 0.96356, 0.97256  # n_s of φ² and of φ, from an independent solver
state = {}


@pytest.fixture(params=["stored", "not stored"])
def either_way(request, monkeypatch):
    if request.param == "not stored":
        monkeypatch.setattr(compiled, "store", None)


def wrapped():
    original = js.from_formula("m*phi^2", {"m": 1.8e-11}, 17.0).V
    return functools.wraps(original)(lambda phi, p: original(phi, p) * phi ** state["power"])


def jitted_helper():
    return lambda phi, p: p["m"] * phi**2 * state["helper"](phi)


def large_constant():
    return lambda phi, p: p["m"] * phi ** (2 + jnp.asarray(state["table"]).sum())


def custom_rule():
    @jax.custom_jvp
    def potential(phi):
        return phi ** (2 + state["table"].sum())

    potential.defjvp(lambda x, dx: (potential(*x), (2 + state["power"]) * potential(*x) / x[0] * dx[0]))
    return lambda phi, p: p["m"] * potential(phi)


def callback():
    def potential(phi, p):
        power = state["power"]
        return p["m"] * phi ** (2 + jax.pure_callback(lambda: np.float64(power), jax.ShapeDtypeStruct((), float)))

    return potential


def run_the_cell(power):
    array, table = np.array([power, 0.0]), np.zeros(4000)
    table[2000] = power
    state.update(power=power, table=table, helper=jax.jit(lambda phi: jnp.prod(phi**array)))


@pytest.mark.parametrize("make", [wrapped, jitted_helper, large_constant, custom_rule, callback])
def test_a_changed_potential_gives_the_new_number(make, either_way):
    model = js.Potential(make(), {"m": 1.8e-11}, 17.0)
    for power, n_s in [(0.0, QUADRATIC), (-1.0, LINEAR), (0.0, QUADRATIC)]:
        run_the_cell(power)
        assert js.background(model).n_s == approx(n_s, abs=1e-5)


@pytest.mark.slow
def test_a_changed_rule_gives_the_new_derivative():
    """The value stays as it is."""
    same = jax.custom_jvp(lambda m: m)
    same.defjvp(lambda m, dm: (m[0], state["slope"] * dm[0]))
    model = js.Potential(lambda phi, p: same(p["m"]) * phi**2, {"m": 1.8e-11}, 17.0)
    for state["slope"] in (1.0, 3.0):
        slope = jax.grad(lambda m: jnp.log(js.background(model.replace(m=m)).a_s))(1.8e-11)
        assert 1.8e-11 * slope == approx(state["slope"])


def test_a_plain_grad_passes_through_what_a_potential_closes_over():
    def log_a_s(m):
        return jnp.log(js.background(js.Potential(lambda phi, _: m * phi**2, None, 17.0)).a_s)

    assert [m * jax.grad(log_a_s)(m) for m in (1e-11, 2e-11)] == pytest.approx([1, 1])


@pytest.mark.slow
def test_also_under_the_users_jit_and_in_a_scan():
    model = js.Potential(jitted_helper(), {"m": 1.8e-11}, 17.0)

    def n_s(m):
        return js.background(model.replace(m=m)).n_s

    for power, expected in [(0.0, QUADRATIC), (-1.0, LINEAR)]:
        run_the_cell(power)
        assert jax.jit(lambda m: n_s(m))(1e-11) == approx(expected, abs=1e-5)
        assert js.scan_models(n_s, np.array([1e-11, 2e-11])) == pytest.approx([expected] * 2, abs=1e-5)


def test_a_changed_transfer_function_gives_the_new_number():
    k = np.geomspace(1e11, 1e15, 200)
    spectrum = k, 0.01 * np.exp(-2 * np.log(k / 1e13) ** 2)

    def transfer(x):
        return state["factor"] * np.exp(-((x / 20) ** 2))

    state["factor"] = 1.0
    louder = js.mass_function((k, 1.21 * spectrum[1]), transfer=transfer).log_f_pbh
    state["factor"] = 1.1
    assert js.mass_function(spectrum, transfer=transfer).log_f_pbh == approx(louder, abs=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.logaddexp(x, 0.0) + jax.nn.relu(x),
        lambda x: jnp.interp(x, np.arange(2000.0), np.arange(2000.0) ** 2),
        lambda x: jax.lax.fori_loop(0, 3, lambda i, y: jax.lax.cond(y > i, jnp.sin, jnp.cos, y), x),
        lambda x: jax.checkpoint(jax.scipy.special.erf)(x) * jax.random.normal(jax.random.key(0)),
    ],
)
def test_a_function_that_has_not_changed_compiles_nothing_new(function):
    first, second = (pinned(function, np.zeros(()), derivatives=3) for _ in range(2))
    assert first == second and hash(first) == hash(second)


def test_functions_that_cannot_be_compared():
    Scaled = dataclasses.make_dataclass(
        "Scaled", ["factors"], namespace={"__call__": lambda self, x: x * self.factors[0]}
    )
    first, second = (pinned(Scaled(np.ones(2)), np.zeros(())) for _ in range(2))
    assert first != second and hash(first) == hash(second)


def test_the_last_digit_counts():
    def function(x):
        return state["factor"] * x

    found = set()
    for state["factor"] in (0.1, np.nextafter(0.1, 1).item(), 0.1):
        found.add(pinned(function, np.zeros(())))
    assert len(found) == 2
