import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import jaxstoch as js
from tests.reference import Reference, mishra_sahni
from tests.tolerance import approx


def shaped(phi, p):
    """One potential for many faults, so that it compiles once."""
    step = p["jump"] * (phi < 10) + p["sharp"] * jnp.tanh((phi - 10) / 0.002)
    return 1e-11 * (phi**2 + p["floor"]) * (1 + step) * jnp.where(phi < p["hole"], jnp.nan, 1.0)


PLAIN = js.Potential(shaped, {"jump": 0.0, "sharp": 0.0, "floor": 0.0, "hole": -50.0}, 17.0, 55.0, phi_end=-40.0)


@pytest.mark.parametrize(
    ("name", "n_end", "n_s", "r", "usr"),
    [
        ("hubble-tailored", 50.00078, 0.960441, 0.00132003, (32.17597, 35.13530)),
        ("mishra-sahni", 56.0, 0.964029, 0.00264842, (28.82448, 31.51777)),
        ("dalianis", 56.7, 0.944680, 0.00746890, (34.64144, 38.30848)),
    ],
)
def test_reference_values(solved, name, n_end, n_s, r, usr):
    bg = solved(name)
    np.testing.assert_allclose([bg.n_end, *bg.usr], [n_end, *usr], atol=2e-5, rtol=0)
    np.testing.assert_allclose([bg.n_s, bg.r], [n_s, r], rtol=1e-5)
    assert bg.eps1(bg.n_end) == approx(1, rel=1e-6)


def test_track_against_scipy(solved):
    bg, n = solved("mishra-sahni"), np.linspace(0, 55, 200)
    phi, pi, hubble = Reference(mishra_sahni, 3.1, 56.0).state(n)
    np.testing.assert_allclose([bg.phi(n), bg.eps1(n), bg.hubble(n)], [phi, pi**2 / 2, hubble], rtol=1e-5)
    np.testing.assert_allclose(bg.potential(n), mishra_sahni(np.asarray(bg.phi(n)))[0], rtol=1e-8)
    assert abs(mishra_sahni(float(bg.phi(bg.n_hilltop)))[1]) < 1e-6 * mishra_sahni(3.0)[1]


def test_reconstructed_potential_obeys_klein_gordon(solved):
    bg, n, h = solved(), np.array([5.0, 31.0, 33.0, 45.0]), 1e-4
    slope = (bg.potential(n + h) - bg.potential(n - h)) / (bg.phi(n + h) - bg.phi(n - h))
    pi = -np.sqrt(2 * bg.eps1(n))
    np.testing.assert_allclose(-slope / bg.hubble(n) ** 2, pi * (3 - bg.eps1(n) + bg.eps2(n) / 2), rtol=1e-4)
    assert bg.phi(0.0) == approx(quad(lambda n: np.sqrt(2 * bg.eps1(n)), 0, bg.n_end, limit=200)[0], rel=1e-7)
    assert bg.hubble(0.0) == approx(3.698597e-6, rel=1e-6)


@given(st.floats(16.5, 35.0), st.sampled_from([1.0, -1.0]))
def test_the_start_and_the_direction_do_not_matter(start, sign):
    bg = js.background(PLAIN.replace(phi_start=sign * start, phi_end=-40 * sign))  # up to 250 e-folds early
    reference = js.background(PLAIN)
    np.testing.assert_allclose(
        [bg.n_s, bg.a_s, sign * bg.phi(20.0)], [reference.n_s, reference.a_s, reference.phi(20.0)], rtol=1e-7
    )


def test_pivot_by_field_value_and_rescaling(solved):
    plain = solved("mishra-sahni")
    bg = js.background(js.catalogue("mishra-sahni").replace(phi_pivot=float(plain.phi(2.0)), a_s=2.1e-9))
    assert bg.n_end == approx(54.0, abs=1e-7)
    assert bg.hubble(0.0) ** 2 / (8 * np.pi**2 * bg.eps1(0.0)) == approx(2.1e-9)
    assert bg.potential(0.0) / plain.potential(2.0) == approx(bg.rescaling)


def test_a_changed_global_is_not_stale():
    outside = {"m": 6e-6}
    model = js.Potential(lambda phi, _: (outside["m"] * phi) ** 2 / 2, None, 17.0)
    before = js.background(model).a_s
    outside["m"] *= 1 + 1e-9
    assert js.background(model).a_s / before - 1 == approx(2e-9, rel=1e-2)


def test_a_model_that_stops_early():
    bg = js.background(PLAIN.replace(phi_end=5.0, n_cmb=40.0))
    assert not bg.ended
    assert bg.phi(bg.n_end) == approx(5.0)


def test_a_sharp_step_is_resolved():
    sharp = PLAIN.replace(sharp=1e-3)
    bg, finer = js.background(sharp), js.background(sharp, js.Precision(tolerance=1e-12, max_step=0.02))
    assert bg.phi(0.0) == approx(finer.phi(0.0), abs=1e-7)
    assert abs(bg.phi(0.0) - js.background(PLAIN).phi(0.0)) > 1e-4


def test_inflation_may_pause_and_resume():
    def eps1(n, _):
        return 0.01 + 1.3 * jnp.exp(-((n - 20) ** 2) / 0.1) + jnp.exp(n - 40)

    bg = js.background(js.HubbleFlow(eps1))
    assert bg.n_end == approx(40 + np.log(0.99), abs=1e-6)
    assert bg.a_s == approx(2.1e-9)
    with pytest.raises(js.JaxstochError, match="interrupted"):
        js.process(bg, 15.0, 25.0)


FAULTS = [
    ({"hole": 10.0}, js.Status.NOT_FINITE, "NaN on the field's way"),
    ({"floor": -1000.0}, js.Status.NOT_FINITE, "negative"),
    ({"jump": -1e-3}, js.Status.DISCONTINUOUS, "Smooth the step"),
    ({"phi_start": 200.0}, js.Status.NO_END, "Start closer"),
    ({"phi_start": 0.5}, js.Status.NO_INFLATION, "no inflation at the start"),
    ({"phi_start": 12.0}, js.Status.TOO_FEW_EFOLDS, "lower n_cmb"),
    ({"n_cmb": -1.0}, js.Status.BAD_PIVOT, "must be positive"),
]


@pytest.mark.parametrize(("changes", "status", "words"), FAULTS)
def test_each_fault_has_its_message(changes, status, words):
    with pytest.raises(js.JaxstochError, match=words) as caught:
        js.background(PLAIN.replace(**changes))
    assert status.message in str(caught.value)


def test_a_higher_bump_traps_the_field():
    with pytest.raises(js.JaxstochError, match=r"trapped in a local minimum.*φ = 2\.2"):
        js.background(js.catalogue("mishra-sahni").replace(A=1.17e-3 * 1.001))


def test_under_vmap_only_the_faulty_model_is_nan():
    models = [PLAIN, *(PLAIN.replace(**changes) for changes, _, _ in FAULTS)]
    batch = jax.vmap(js.background)(jax.tree.map(lambda *x: jnp.array(x), *models))
    assert batch.status.tolist() == [0, *(status for _, status, _ in FAULTS)]
    assert np.isnan(batch.n_s[1:]).all()
    assert batch.n_s[0] == approx(js.background(PLAIN).n_s, rel=1e-9)
    with pytest.raises(js.JaxstochError, match="batch"):
        js.process(batch)


def test_the_gradient_across_a_kink():
    def n_end(ratio):
        return js.background(js.catalogue("starobinsky-linear").replace(ratio=ratio)).n_end

    assert jax.jvp(n_end, (1700.0,), (1.0,))[1] == approx((n_end(1701.0) - n_end(1699.0)) / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: js.background("hubble-tailored"), "Expected a model"),
        (lambda: js.catalogue("mishra_sahni"), "Did you mean 'mishra-sahni'"),
        (lambda: js.HubbleTailored().replace(n3=1.0), "Unknown parameter 'n3'"),
        (lambda: js.background(js.HubbleTailored(n2=np.nan)), "n2 must be finite"),
        (lambda: js.background(js.HubbleTailored(n2=np.float32(35))), "too few digits"),
        (lambda: js.background(js.HubbleTailored(n2=np.array([34.0, 35.0]))), "jax.vmap"),
        (lambda: js.background(js.HubbleTailored(a_s=-1.0)), "amplitude"),
        (lambda: js.background(js.Potential(lambda phi, _: np.exp(phi), None, 3.0)), "jax.numpy"),
        (lambda: js.background(js.Potential(shaped, PLAIN.params)), "needs phi_start"),
        (lambda: js.background(js.HubbleTailored()).eps1(51.0), "must lie on the classical trajectory"),
        (lambda: js.Precision(grid_points=3), "grid_points"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(js.JaxstochError, match=words):
        call()


def test_import_changes_nothing_and_float32_is_refused():
    code = (
        "import sys, jax, jaxstoch as js\n"
        "assert 'matplotlib' not in sys.modules and not jax.config.jax_enable_x64\n"
        "js.background(js.HubbleTailored())"
    )
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert 'jax.config.update("jax_enable_x64", True)' in error.splitlines()[-1]
