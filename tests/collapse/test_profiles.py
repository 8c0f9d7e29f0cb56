"""Profiles, their most probable paths and their tails, against NumPy sums and closed forms."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import cumulative_trapezoid
from scipy.stats import norm

import jaxstoch as js
from jaxstoch.collapse.profiles.count import highest
from jaxstoch.collapse.profiles.paths import most_probable_profile, profile_tail
from jaxstoch.collapse.profiles.profiles import profiles

RADII = np.array([0.6, 0.9, 1.2, 1.6, 2.1]) * 1e-13
LEVEL = 4 / 3 * (1 - math.sqrt(1 - 1.5 * 0.55))  # C_l at C = 0.55


@pytest.fixture(scope="module")
def bg():
    return js.background(js.HubbleTailored(n2=34.8))


@pytest.fixture(scope="module")
def inflaton(bg):
    return js.process(bg, 34.2, 42.9, steps=256, kicks="inflaton")


@pytest.fixture(scope="module")
def gaussian(bg):
    return js.process(bg, 34.2, 42.9, steps=256, matching="gaussian")


def kernels(proc, radius, transfer=True):
    """Of ζ and C_l. H is constant to 1e-4 in this window, so k grows as e^N."""
    x = np.outer(radius, float(proc.k_c) * np.exp(np.asarray(proc.n[:-1] - proc.n_c)))
    y = x / math.sqrt(3)
    damping = 3 * (np.sin(y) - y * np.cos(y)) / y**3 if transfer else 1.0
    return np.sin(x) / x * damping, -4 / 3 * (np.cos(x) - np.sin(x) / x) * damping


def kicks(proc, key, runs, **keywords):
    return np.diff(js.sample(proc, key, runs, n_c=proc.n[1:], chunk=64, **keywords), axis=1, prepend=0.0)


@pytest.mark.slow
def test_profiles_are_sums_over_the_runs_of_sample(inflaton, key):
    bias, result = np.full(256, 0.1), profiles(inflaton, key, 600, RADII, bias=np.full(256, 0.1))
    steps, (of_zeta, of_linear) = kicks(inflaton, key, 600, bias=bias), kernels(inflaton, RADII)
    np.testing.assert_allclose(result.zeta, steps @ of_zeta.T, atol=1e-4)
    np.testing.assert_allclose(result.linear, linear := steps @ of_linear.T, atol=1e-4)
    np.testing.assert_allclose(result.compaction, linear - 3 / 8 * linear**2, atol=1e-4)

    fine = np.geomspace(1e-17, RADII[-1], 6000)
    zeta, linear = (steps[:20] @ each.T for each in kernels(inflaton, fine))
    areal = fine * np.exp(zeta)
    averaged = 3 * cumulative_trapezoid((linear - 3 / 8 * linear**2) * areal**2, areal, initial=0) / areal**3
    np.testing.assert_allclose(result.averaged[:20], [np.interp(RADII, fine, row) for row in averaged], atol=2e-4)

    some = profiles(inflaton, key, [599, 3], RADII[::-1], bias=bias)
    np.testing.assert_allclose(some.averaged, np.asarray(result.averaged)[[599, 3], ::-1], atol=1e-6)
    with pytest.warns(js.JaxstochWarning, match="shortest shell"):
        bare = profiles(inflaton, key, 600, RADII / 10, bias=bias, transfer=False)
    np.testing.assert_allclose(bare.linear, steps @ kernels(inflaton, RADII / 10, False)[1].T, atol=2e-4)


def test_the_gaussian_path_and_tail_are_the_closed_forms(gaussian, key):
    weights = kernels(gaussian, RADII)[1] * np.asarray(gaussian.chain.gaussian)
    variance, path = (weights**2).sum(1), most_probable_profile(gaussian, RADII, 0.55)
    np.testing.assert_allclose(path.xi, -LEVEL * weights / variance[:, None], atol=1e-3)  # positive noise speeds up

    exact = norm.sf(LEVEL / np.sqrt(variance))
    estimates = [profile_tail(gaussian, jax.random.key(seed), 2000, RADII, 0.55) for seed in range(30)]
    pulls = np.array([(each.p - exact) / each.error for each in estimates])
    assert exact.min() < 1e-20 and abs(pulls.mean()) < 0.3 and 0.8 < pulls.std() < 1.2
    merged = js.merge(*estimates)
    assert (np.abs(merged.p - exact) < 3.5 * merged.error).all()
    with pytest.raises(js.JaxstochError, match="settings"):
        js.merge(estimates[0], profile_tail(gaussian, key, 2000, 1.001 * RADII, 0.55))


@pytest.mark.slow
def test_reference_tails(gaussian, inflaton, key, tmp_path):
    for proc, value, error in ((gaussian, 4.19e-16, 0.03e-16), (inflaton, 4.50e-9, 0.03e-9)):
        estimate = profile_tail(proc, key, None, 1.2e-13, 0.55, rtol=0.012)
        assert estimate.relative_error < 0.012 and abs(estimate.p - value) < 3 * math.hypot(estimate.error, error)
    js.save_estimate(estimate, tmp_path / "tail.json")
    more = profile_tail(inflaton, key, 60_000, 1.2e-13, 0.55, resume=js.read_estimate(tmp_path / "tail.json"))
    np.testing.assert_allclose(more.p, profile_tail(inflaton, key, 60_000, 1.2e-13, 0.55).p, rtol=1e-9)


def test_the_most_probable_profile_is_a_constrained_minimum(inflaton):
    """It reaches the threshold, and its noise is parallel to the gradient of C_l, through the forward step."""
    path, row = most_probable_profile(inflaton, 6e-14, 0.55), kernels(inflaton, [6e-14])[1][0]

    def linear(xi):
        step = lambda delay, i: (new := inflaton.chain.step(i, delay, xi[i]), new - delay)  # noqa: E731
        return jax.lax.scan(step, 0.0, np.arange(256))[1] @ row

    value, slope = jax.device_get(jax.jit(jax.value_and_grad(linear))(path.xi))
    assert value == pytest.approx(LEVEL, rel=1e-4)
    np.testing.assert_allclose(path.xi, slope * (slope @ path.xi) / (slope @ slope), atol=1e-3)
    at = np.interp(math.log(6e-14), np.log(path.profile.radius), path.profile.compaction)
    assert at == pytest.approx(0.55, abs=1e-3)


def test_under_vmap_a_bad_threshold_is_nan_alone(gaussian, key):
    p = jax.jit(jax.vmap(lambda c: profile_tail(gaussian, key, 2000, 1.2e-13, c).p))(np.array([0.55, 0.9]))
    assert np.isnan(p[1]) and p[0] == pytest.approx(float(profile_tail(gaussian, key, 2000, 1.2e-13, 0.55).p), rel=1e-4)


@given(st.floats(0.0, 7.0), st.floats(0.1, 5.0), st.floats(-1.0, 1.0))
def test_the_maximum_of_a_parabola_is_found_between_rows(at, bend, height):
    place, top = jax.jit(highest)((height - bend * (np.arange(8.0) - at) ** 2)[:, None])
    nearest = at if 0.5 <= at <= 6.5 else round(at)  # at either end the last row is taken
    if abs(at % 1 - 0.5) > 1e-6:
        np.testing.assert_allclose([place[0], top[0]], [nearest, height - bend * (nearest - at) ** 2], atol=1e-9)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda proc, key: profile_tail(proc, key, 10, -1.0, 0.5), "positive"),
        (lambda proc, key: profile_tail(proc, key, 10, 2e13, 0.5), "in Mpc"),
        (lambda proc, key: profile_tail(proc, key, 10, 1e-13, 1.0), "not one on ΔN"),
        (lambda proc, key: profile_tail(proc, key, 10, RADII, [0.5, 0.6]), "each radius"),
        (lambda proc, key: profile_tail(proc, 0, 10, 1e-13, 0.5), "JAX key"),
        (lambda proc, key: profiles(proc.background, key, 10), "Process"),
        (lambda proc, key: profiles(proc, key, 10**8), "some of the runs"),
        (lambda proc, key: profiles(proc, key, [0.5]), "whole numbers"),
        (lambda proc, key: profiles(proc, key, [-1]), "whole numbers"),
        (lambda proc, key: profiles(proc, key, ["1"]), "whole numbers"),
        (lambda proc, key: profiles(proc, key, [[1]]), "whole numbers"),
        (lambda proc, key: profiles(proc, key, 10, transfer="no"), "True, False"),
    ],
    ids=range(12),
)
def test_bad_input(gaussian, key, call, words):
    with pytest.raises(js.JaxstochError, match=words):
        call(gaussian, key)


def test_a_radius_at_the_end_of_the_window_warns(gaussian):
    with pytest.warns(js.JaxstochWarning, match="raise n_c"):
        most_probable_profile(gaussian, 1e-15, 0.01)
