"""The likelihood of pulsar timing, against an independent solver's values and plain NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import jaxstoch as js
from jaxstoch.constraints.pulsar_timing import PulsarData
from tests import reference_pulsars as reference
from tests import reference_waves
from tests.tolerance import approx


@pytest.fixture(scope="module")
def mock(tmp_path_factory):
    omega = 3e-10 * np.arange(1, 15) ** 1.5
    return js.read_pta(reference.mock_folder(tmp_path_factory.mktemp("pta"), omega, np.random.default_rng(1)))


@pytest.mark.parametrize(
    ("name", "bins", "expected", "amplitudes"),
    [
        ("nanograv15_hd", 14, [-13.194, -12.525, -13.213], [2.52, 1.90, 3.11]),
        ("epta_dr2_new_hd", 9, [-5.843, -6.101, -5.473], [2.38, 1.69, 3.09]),
    ],
)
def test_the_published_data(shared, name, bins, expected, amplitudes):
    data = js.read_pta(shared / "files" / "pta" / name, bins)
    sources = [js.log_normal(*shape) for shape in ((0.1, 1, 3e7), (0.3, 1, 1e8), (0.06, 0.6, 2e7))]
    np.testing.assert_allclose([js.pta_log_likelihood(each, data, 106.75) for each in sources], expected, atol=5e-3)
    grid = np.geomspace(1e-18, 1e-13, 4000)
    so_far = np.cumsum(np.exp(jax.vmap(lambda x: js.pta_log_likelihood(None, data, binaries=x))(grid)))
    np.testing.assert_allclose(1e15 * np.interp([0.5, 0.05, 0.95], so_far / so_far[-1], grid), amplitudes, rtol=0.01)


@given(st.floats(-2.5, -0.5), st.floats(0.5, 2), st.floats(6.5, 8.5), st.sampled_from([0.0, 1e-16, 3e-15]))
def test_waves_and_binaries_against_quadrature(mock, log_amplitude, width, log_k, binaries):
    shape = 10**log_amplitude, width, 10**log_k
    omega = reference_waves.TODAY * reference_waves.omega(lambda k: reference_waves.log_normal(k, *shape), reference.K)
    found = js.pta_log_likelihood(js.log_normal(*shape), mock, 106.75, binaries=binaries)
    assert found == approx(reference.log_likelihood(mock, omega, binaries), rel=1e-3, abs=5e-3)


@given(st.floats(-16, -14), st.floats(0.02, 0.2))
def test_smoothing_widens_a_gaussian_on_an_uneven_grid(log_binaries, smoothing):
    grid = -7 + np.sinh(np.linspace(-2.2, 2.2, 3000))
    data = PulsarData(reference.FREQUENCY[:2], grid, np.stack([norm.logpdf(grid, -7, 0.2)] * 2))
    at = reference.log10_rho(data.frequency, 0.0, 10**log_binaries)
    found = js.pta_log_likelihood(None, data, smoothing=smoothing, binaries=10**log_binaries)
    assert found == approx(norm.logpdf(at, -7, np.hypot(0.2, smoothing)).sum(), abs=1e-3)


def test_non_gaussian_waves_reach_the_likelihood(mock):
    source = js.log_normal(0.03, 1.0, 2e7)
    omega = np.asarray(js.wave_orders(source, mock.frequency).h2_omega(4.0))
    assert js.pta_log_likelihood(source, mock, f_nl=4.0) == approx(reference.log_likelihood(mock, omega), rel=1e-6)


def test_beyond_the_grid(mock):
    assert js.pta_log_likelihood(None, mock) == approx(mock.log_density[:, 0].sum(), rel=1e-12)
    assert js.pta_log_likelihood(None, mock, binaries=1e-11) == -np.inf
    slope = jax.grad(lambda x: js.pta_log_likelihood(None, mock, smoothing=0.05, binaries=10**x))
    assert slope(-8.0) < -100 and slope(-200.0) == 0


def test_a_users_jit_grad_and_vmap(mock):
    def log_l(x, data):
        return js.pta_log_likelihood(js.log_normal(x[0], x[1], 1e7 * x[2]), data, smoothing=x[3], binaries=1e-15 * x[4])

    x, step = np.array([0.08, 0.9, 2.0, 0.05, 1.0]), 1e-5 * np.eye(5)
    bad = x * (1 - 2 * np.eye(5))[[0, 3, 4]]
    batch = jax.jit(jax.vmap(jax.value_and_grad(log_l), (0, None)))
    values, slopes = batch(np.vstack([x, x + step, x - step, bad]), mock)
    np.testing.assert_allclose(slopes[0], (values[1:6] - values[6:11]) / 2e-5, rtol=1e-3)
    assert values[0] == approx(log_l(x, mock), rel=1e-9) and np.isnan(values[11:]).all()


def test_bad_arguments(mock):
    for keywords, words in (
        ({"binaries": -14.6}, "logarithm"),
        ({"binaries": 2.4}, "2.4e-15"),
        ({"smoothing": -1}, "width"),
    ):
        with pytest.raises(js.JaxstochError, match=words):
            js.pta_log_likelihood(None, mock, **keywords)
    with pytest.raises(js.JaxstochError, match="read_pta"):
        js.pta_log_likelihood(None, "folder")
    with pytest.raises(js.JaxstochError, match="logarithm"):
        js.log_normal(-1.0, 1.0, 1e7)
