import math
import time

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxstoch as js
from jaxstoch.models.formula.parser import MAX_NESTING
from jaxstoch.models.formula.potential import MAX_LENGTH, Formula, from_formula
from jaxstoch.models.formula.steps import FUNCTIONS

BUMP = "V0*phi^2/(0.25+phi^2)*(1+A*exp(-(phi-p)^2/(2*d^2)))"
VALUES = {"V0": 7.903587107979402e-11, "A": 1.17e-3, "p": 2.18812, "d": 0.0159}


@pytest.mark.parametrize("sign", [1, -1])
def test_mishra_sahni_and_its_mirror_image(sign, solved):
    bg = js.background(from_formula(BUMP, VALUES | {"p": sign * 2.18812}, sign * 3.1, n_cmb=56))
    catalogue = solved("mishra-sahni")
    np.testing.assert_allclose([bg.n_s, bg.r, *bg.usr], [catalogue.n_s, catalogue.r, *catalogue.usr], 1e-6)
    assert js.spectrum(bg).peak_power == pytest.approx(5.08881e-3, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-phi^2", -9),
        ("2^phi**2", 512),
        ("2^-phi*4", 0.5),
        ("phi-2-1", 0),
        ("12/phi/2", 2),
        ("1+2*phi^2", 19),
        ("(-phi)^3 + (-phi)^(-2)*9", -26),
        ("1.5e1 + .5 + 2. - +phi", 14.5),
        ("2×φ − cos(π)", 7),
        ("lambda*e + gamma/phi0", 6.5),
        ("max(phi, 4) + min(phi, 4) + pow(phi, 2) + sech(0) + ln(1) + abs(-phi)", 20),
    ],
)
def test_values_and_precedence(text, value):
    assert Formula(text)(3.0, {"lambda": 2, "e": 3, "gamma": 1, "phi0": 2}) == pytest.approx(value)


def test_functions_agree_with_the_standard_library():
    for name in FUNCTIONS.keys() - {"abs", "sign", "ln", "sech", "min", "max", "pow"}:
        x = 1.5 if name.endswith("cosh") else 0.5
        reference = getattr(math, name.replace("arc", "a"))(x)
        assert Formula(f"{name}(phi)")(x) == pytest.approx(reference, rel=1e-12), name


sums = st.recursive(
    st.integers(1, 9).map(lambda n: (str(n), n)) | st.just(("phi", 3)),
    lambda terms: st.tuples(terms, terms, terms).map(
        lambda t: (f"({t[0][0]} - {t[1][0]}*{t[2][0]}^2)", t[0][1] - t[1][1] * t[2][1] ** 2)
    ),
    max_leaves=7,
)


@given(sums)
def test_random_expressions(case):
    assert Formula(case[0])(3.0) == pytest.approx(float(case[1]), rel=1e-12)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"()+-*/^,.2 ", "phi", "exp", "max"]), max_size=9).map("".join))
def test_any_text_gives_a_number_or_a_message(text):
    try:
        assert Formula(text)(0.5).shape == ()
    except js.JaxstochError as error:
        assert "formula" in str(error)


def test_powers_of_a_negative_field_have_finite_derivatives():
    assert jax.grad(jax.grad(Formula("phi^3")))(-2.0) == -12
    slope, by_params = jax.grad(Formula("phi^n"), (0, 1))(-2.0, {"n": 3.0})
    assert (slope, by_params["n"]) == pytest.approx((12, -8 * math.log(2)))
    assert np.isnan(Formula("phi^n")(-2.0, {"n": 0.5}))


def test_equal_text_compiles_once():
    traces = []
    value = jax.jit(lambda model: traces.append(1) or model.V(2.0, model.params))
    assert [value(from_formula("m*phi", {"m": m}, 1.0)) for m in (1.0, 2.0)] == [2, 4]
    assert len(traces) == 1


def test_the_kinetic_term_shares_the_parameters():
    model = from_formula("m*phi", {"m": 1.0, "k": 4.0}, 1.0, kinetic="k/phi", phi_end=0.5)
    assert (model.kinetic(2.0, model.params), model.phi_end) == (2, 0.5)


@pytest.mark.parametrize(
    ("text", "params", "message"),
    [
        ("m*phi", {}, "Unknown name 'm'.*--set m=VALUE, or in params"),
        ("Phi^2", {}, "Did you mean 'phi'"),
        ("e^phi", {}, r"write exp\("),
        ("m*phi", {"m": 1, "mm": 2}, "'mm' is not used"),
        ("m*phi", {"m": "1"}, "one real number"),
        ("n_cmb*phi", {"n_cmb": 1}, "Rename"),
        ("m", {"m": 1}, "does not depend on the field"),
        ("__import__('math').pi", {}, "cannot import"),
        ("phi.real", {}, "no attributes"),
        ("2phi", {}, r"operator is missing.*2\*phi"),
        ("m(phi+1)", {"m": 1}, "not a known function"),
        ("exp(phi, 2)", {}, "takes 1 argument"),
        ("2*[phi]", {}, "round brackets"),
        ("V = phi", {}, "right-hand side"),
        ("(phi", {}, "not closed"),
        ("phi)", {}, "closes nothing"),
        ("0,5*phi", {}, "with a point"),
        ("phi+", {}, "is missing"),
        ("phi²", {}, r"phi\^2"),
        ("1e999*phi", {}, "too large"),
        (" ", {}, "empty"),
    ],
)
def test_messages(text, params, message):
    with pytest.raises(js.JaxstochError, match=message):
        from_formula(text, params, 1.0)


def test_limits():
    assert Formula("(" * MAX_NESTING + "phi" + ")" * MAX_NESTING)(2.0) == 2
    assert Formula("1+" * (MAX_LENGTH // 2 - 2) + "phi")(2.0) == MAX_LENGTH // 2
    start = time.process_time()
    for text in ("(" * 900 + "phi", "-" * 900 + "phi", "2^" * 900 + "phi", "phi+" * 10**6):
        with pytest.raises(js.JaxstochError, match=r"nested|limit"):
            Formula(text)
    assert time.process_time() - start < 1


def test_every_keyword_reaches_the_potential_and_a_mistyped_one_is_refused():
    given = {"n_cmb": 50.0, "phi_pivot": 15.0, "phi_end": 2.0, "velocity": -0.1, "a_s": 2e-9, "notes": ("A note.",)}
    model = js.from_formula("phi^2", {}, 17.0, **given)
    assert {name: getattr(model, name) for name in given} == given
    with pytest.raises(js.JaxstochError, match="Did you mean 'n_cmb'"):
        js.from_formula("phi^2", {}, 17.0, n_cmd=50.0)
