from dataclasses import replace

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import integrate, stats

import jaxstoch as js
from jaxstoch.boundary.reporting import unreported
from jaxstoch.estimators import density
from jaxstoch.estimators.grid import _wide_kicks, propagate
from tests.tolerance import approx

DELTA_N = np.array([-1, -0.6, 0, 0.4, 1, 1.6, 2, 2.4])
P = {
    "efold": [4.48507e-3, 0.369833, 0.961012, 0.432280, 7.80735e-2, 1.47146e-2, 5.48157e-3, 2.25376e-3],
    "field": [2.39908e-2, 0.366820, 0.956599, 0.520268, 7.39985e-2, 5.20576e-3, 7.06014e-4, 8.36906e-5],
}
THRESHOLDS = [0.5, 1, 1.5, 2, 3]


@pytest.mark.parametrize(("matching", "tail"), [("efold", 0.029051), ("field", 0.017210)])
def test_reference_density(paper, matching, tail):
    proc = paper(matching=matching)
    np.testing.assert_allclose(np.exp(js.log_density(proc, DELTA_N)), P[matching], rtol=2e-4)
    assert np.exp(js.log_tail(proc, 1.0)) == approx(tail, rel=2e-4)
    np.testing.assert_allclose(np.exp(js.log_density(proc, DELTA_N, "one-loop")), P[matching], rtol=0.05)


@pytest.mark.parametrize(
    ("name", "window", "delta_n", "p"),
    [
        (
            "higgs-like",
            (33.2, 39.047),
            [-1, -0.61, 0, 0.79, 1.5],
            [8.5638e-22, 5.64297e-7, 3.269511, 3.77613e-7, 2.13808e-19],
        ),
        ("mishra-sahni", (29.8, 36.1), [0, 0.18, 0.46, 0.83], [4.327322, 0.658533, 9.37670e-5, 2.87617e-13]),
        ("dalianis", (35.6, 42.9), [0, 0.39, 0.97, 1.74], [2.067040, 0.285746, 2.42306e-4, 1.23544e-9]),
    ],
)
def test_reference_tails(solved, name, window, delta_n, p):
    np.testing.assert_allclose(np.exp(js.log_density(js.process(solved(name), *window), delta_n)), p, rtol=3e-4)


@pytest.mark.parametrize("options", [{}, {"matching": "field"}, {"kicks": "inflaton"}])
def test_probability_is_kept(paper, options):
    x = np.linspace(-4, 16, 4001)
    law = js.distribution(paper(**options), x)
    assert law.total == approx(1, abs=1e-6)
    assert integrate.simpson(np.exp(law.log_density), x=x) + law.left_grid == approx(1, abs=1e-6)


def test_the_gaussian_chain_gives_the_gaussian(paper):
    proc, x = paper(matching="gaussian"), np.array([-3.0, 0.0, 1.0, 9.0])
    exact = stats.norm(scale=np.sqrt(proc.variance))
    for method in ("grid", "gaussian", "paper", "one-loop"):
        np.testing.assert_allclose(js.log_density(proc, x, method), exact.logpdf(x), atol=1e-5)
    for method in ("grid", "gaussian"):
        np.testing.assert_allclose(js.log_tail(proc, x, method), exact.logsf(x), atol=1e-4)


def test_very_deep_tails():
    proc, x = js.process(js.background(js.HubbleTailored(n2=34.6))), np.array([0.82, 2.5])
    grid = js.log_density(proc, x)
    assert (grid < np.log([1e-30, 1e-100])).all()
    np.testing.assert_allclose(grid, js.log_density(proc, x, "one-loop"), atol=0.01)


def test_slow_roll_is_nearly_gaussian(quadratic):
    proc = js.process(quadratic, 10.0, 20.0)
    x = np.sqrt(proc.variance) * np.array([-5.0, 0.0, 5.0])
    np.testing.assert_allclose(js.log_density(proc, x), js.log_density(proc, x, "gaussian"), atol=1e-3)


def test_the_papers_formula_is_off_as_it_says(paper):
    factor = P["efold"] / np.exp(js.log_density(paper(), DELTA_N, "paper"))
    assert 0.13 < factor[-1] < 0.15 and (np.diff(factor) < 0).all()


def test_inflaton_kicks(paper):
    proc = paper(kicks="inflaton")
    sampled, error = np.array([0.16380, 0.05136, 0.01924, 0.00902, 0.00328]), np.array([20, 11, 7, 5, 3]) * 1e-5
    assert (np.abs(np.exp(js.log_tail(proc, THRESHOLDS)) - sampled) < 2 * error).all()
    closed = [0.163953, 0.051390, 0.019338, 0.009168, 0.003649]
    np.testing.assert_allclose(np.exp(js.log_tail(proc, THRESHOLDS, "constant-roll")), closed, rtol=2e-3)
    free = integrate.quad(lambda x: np.exp(js.log_density(proc, x, "constant-roll")), -3, 40, points=[0, 3])[0]
    assert free == approx(stats.norm.cdf(2 / (proc.eps2 * np.sqrt(proc.variance))), abs=1e-7)


def test_trapped_runs_are_above_any_threshold(paper):
    law = js.distribution(paper(kicks="inflaton"), [8.0, 100.0])
    assert law.trapped > 1e-4
    np.testing.assert_allclose(np.exp(law.log_tail), law.trapped)


def test_sigma_does_not_matter(solved):
    tails = []
    for sigma in (0.01, 0.003):
        shift = np.log(0.01 / sigma)  # ε₁ is tiny here, so this keeps the same modes
        tails.append(js.log_tail(js.process(solved(), 35 + shift, 42 + shift, sigma=sigma), 1.0))
    assert tails[0] == approx(tails[1], abs=3e-3)


@pytest.mark.slow
def test_several_scales_in_one_pass(solved, paper):
    law = js.distribution(paper(), [0.0, 1.0], n_c=[38.5, 42.0])
    np.testing.assert_allclose(
        law.log_tail[0], js.log_tail(js.process(solved(), 35.0, 38.5, steps=50), [0.0, 1.0]), atol=1e-5
    )
    np.testing.assert_allclose(np.exp(law.log_density[1]), np.array(P["efold"])[[2, 4]], rtol=1e-4)
    np.testing.assert_allclose(law.k_c, 0.01 * solved().wavenumber([38.5, 42.0]))


def test_the_limit_of_small_steps(paper):
    limit = js.continuum(paper(), -1.0)
    at_400_and_800 = np.array([4.09e-3, 4.02e-3])  # the independent solver's
    assert np.exp(limit.log_density) == approx(2 * at_400_and_800[1] - at_400_and_800[0], rel=5e-3)
    assert limit.density_error < 0.01 < limit.density_step_error


@pytest.mark.slow
def test_gradient_with_respect_to_the_process(paper):
    proc, x = paper(), np.array([-0.5, 1.0, 2.0])
    tilt = np.linspace(0.5, 1.5, 100)

    def curve(amplitude):
        return js.log_density(replace(proc, chain=proc.chain._replace(amplitude=amplitude)), x).sum()

    amplitude, h = proc.chain.amplitude, 1e-4
    difference = (curve(amplitude * (1 + h * tilt)) - curve(amplitude * (1 - h * tilt))) / (2 * h)
    assert jax.grad(curve)(amplitude) @ (amplitude * tilt) == approx(difference, rel=1e-5)


def test_a_poorly_resolved_density_warns(paper):
    with pytest.warns(js.JaxstochWarning, match="grid is not converged"):
        js.log_density(paper(), np.linspace(-1.6, -1.3, 10))


def test_only_a_review_pays_for_the_second_resolution(paper, monkeypatch):
    calls = []
    monkeypatch.setattr(density, "propagate", lambda *arguments: calls.append(arguments) or propagate(*arguments))
    with unreported():
        js.log_tail(paper(), 1.0)
    assert len(calls) == 1
    js.log_tail(paper(), 1.0)
    assert len(calls) == 3


def test_bad_input(paper):
    with pytest.raises(js.JaxstochError, match="Unknown method"):
        js.log_density(paper(), 1.0, "oneloop")
    with pytest.raises(js.JaxstochError, match="finite"):
        js.log_tail(paper(), np.nan)
    with pytest.raises(js.JaxstochError, match="in the process's window"):
        js.distribution(paper(), 1.0, n_c=43.0)
    with pytest.raises(js.JaxstochError, match="Expected a Process"):
        js.log_density(paper().background, 1.0)


def test_the_wide_kicks_own_derivative_against_differences():
    low, rng = np.array([-5.0, -1.0, 0.5, -1.0])[:, None], np.random.default_rng(0)
    check_grads(jax.jit(_wide_kicks), tuple(low + 2 * rng.random((4, 9))), order=2)
