import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import jaxstoch as js
from jaxstoch.inflation.mesh import mesh_of
from jaxstoch.inflation.mode_equation import mode_functions
from tests.reference import Reference, mishra_sahni
from tests.tolerance import approx


@pytest.mark.parametrize("name", ["hubble-tailored", "mishra-sahni", "non-minimal"])
def test_no_noise_no_delay(solved, name):
    assert abs(js.full_response(js.process(solved(name)), np.zeros(100))) < 1e-6


def test_weak_noise_has_the_gaussian_variance(higgs):
    response = js.full_response(higgs, 1e-3 * np.eye(100)) / 1e-3
    assert (response**2).sum() == approx(higgs.variance, rel=0.01)


def test_one_run_against_scipy_with_the_true_potential(solved):
    """Eqs. 2.3, 2.4 and 2.14 written out again, for a run far in the tail."""
    bg, reference = solved("mishra-sahni"), Reference(mishra_sahni, 3.1, 56.0)
    proc = js.process(bg, 32.6, 36.1)
    xi, n, dn = np.asarray(js.most_probable_path(proc, 1.0).xi), np.asarray(proc.n), 0.035
    k = np.asarray(0.01 * bg.wavenumber(n[:-1])) / 0.05
    u, du = (np.asarray(x) for x in mode_functions(bg, mesh_of(bg), jnp.log(k), jnp.full(100, n[0])))
    k = k * reference.state(0.0)[2]
    unit = k * np.exp(-n[0]) / (2 * np.pi)  # so that P_φ = |δφ|²

    def rate(t, y):
        (phi, pi), (mode, speed) = y[:2].real, y[2:].reshape(2, -1)
        (v, dv, ddv), eps = mishra_sahni(phi), pi**2 / 2
        h2 = v / (3 - eps)
        mass = (k**2 * np.exp(-2 * t) + 2 * pi * dv + ddv) / h2 + 2 * eps * (3 - eps)
        return np.r_[pi, -(3 - eps) * pi - dv / h2, speed, -(3 - eps) * speed - mass * mode]

    y = np.r_[reference.state(n[0])[:2], unit * u, unit * (du - u)]
    for i in range(100):
        kick = -np.sqrt((1 - y[1].real ** 2 / 2) * dn) * abs(y[2 + i]) * xi[i]
        y[:2] += [kick, kick * (y[102 + i] / y[2 + i]).real]
        y = solve_ivp(rate, n[i : i + 2], y, "DOP853", rtol=1e-11, atol=1e-18).y[:, -1]
    coast = reference.roll(y[:2].real, 8.0, events=lambda _, y: y[0] - reference.state(40.0)[0])
    expected = 36.1 + coast.t_events[0][0] - 40.0
    assert js.full_response(proc, xi) == approx(expected, abs=1e-4)
    assert abs(js.full_response(proc, xi, backreaction=False) - expected) > 1e-3


@pytest.mark.slow
def test_the_backreaction_row(paper, key):
    with pytest.warns(js.JaxstochWarning, match="trapped behind the hilltop"):
        runs = np.asarray(js.full_sample(paper(), key, 20_000))
    expected = np.array([0.1621, 0.0502, 0.0179, 0.0087, 0.0032, 0.0015])  # the last is trapped
    found = [(runs >= x).mean() for x in (0.5, 1, 1.5, 2, 3, np.inf)]
    assert (np.abs(found - expected) < 3 * np.sqrt(2 * expected / 20_000)).all()
    assert np.median(np.abs(runs - js.sample(paper(kicks="inflaton"), key, 20_000))) < 2e-3
    assert np.median(np.abs(runs - js.sample(paper(), key, 20_000))) == approx(0.066, rel=0.1)


@pytest.mark.slow
def test_check_and_importance(solved, higgs, key):
    result, inflaton = js.check(higgs, key, 3000), js.process(solved("higgs-like"), 33.2, 39.047, kicks="inflaton")
    assert (result.outcome("inflaton"), result.outcome("clock")) == ("holds", "fails")
    assert abs(result.log_tail - js.log_tail(inflaton, 1.0)) < 3 * result.log_tail_error
    assert (
        abs(result.clock.ratio - np.exp(js.log_tail(inflaton, 1.0) - js.log_tail(higgs, 1.0))) < 3 * result.clock.error
    )
    estimate = js.full_importance(higgs, key, 6000, 1.0, 0.02)
    assert abs(estimate.p - np.exp(js.log_density(inflaton, 1.0))) < 3 * estimate.error


def test_outside_constant_roll_the_check_fails(solved, key):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.JaxstochWarning)
        result = js.check(js.process(solved("mishra-sahni"), sigma=0.3), key, 2000)
    assert result.outcome("inflaton") == "fails"
    assert "the reduction fails" in result.verdict


def test_first_passage_in_slow_roll(quadratic, key):
    proc = js.process(quadratic, 10.0, quadratic.n_end, matching="field")
    delay = np.asarray(js.first_passage(proc, key, 400_000))
    # Slow roll's P_R = m²φ⁴/(96π²) summed over the modes that kick, with dN = −φ dφ/2.
    first, last = (
        quadratic.phi(
            np.interp(
                np.log(0.01 * quadratic.wavenumber(n)),
                np.log(quadratic.wavenumber(np.linspace(0, 54, 500))),
                np.linspace(0, 54, 500),
            )
        )
        for n in (10.0, quadratic.n_end)
    )
    assert delay.var() == approx(6e-6**2 * (first**6 - last**6) / (1152 * np.pi**2), rel=0.06)
    assert delay.var() == approx(proc.variance, rel=0.01)
    assert abs(delay.mean()) < 4 * np.sqrt(proc.variance / 400_000)
    assert quadratic.n_end - 10 == approx((quadratic.phi(10.0) ** 2 - 2) / 4, rel=0.03)


@pytest.mark.slow
def test_first_passage_with_constant_noise_is_inverse_gaussian(key):
    bg = js.background(js.HubbleFlow(lambda n, _: 1e-7 + 0 * n, n_stop=60.0, a_s=0.5))
    proc = js.process(bg, 20.0, 22.0, steps=10)  # long steps: the bridge must do the work
    total, shape = 2 + np.asarray(js.first_passage(proc, key, 200_000)), 2**3 / proc.variance
    assert stats.kstest(total, stats.invgauss(2 / shape, scale=shape).cdf).pvalue > 1e-3
