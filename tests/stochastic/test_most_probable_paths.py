import jax
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxstoch as js
from jaxstoch.estimators.sampling.runs import all_delays
from tests.tolerance import approx

OPTIMIZERS = {"default": None, "adam": optax.adam(0.05), "momentum": optax.sgd(0.05, momentum=0.9)}


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize(
    ("matching", "delta_n", "xi_squared"),
    [
        ("efold", [-1, 0, 0.4, 1, 1.6, 2, 2.4], [13.11586, 0, 0.66640, 2.71584, 4.70281, 5.77295, 6.62749]),
        ("field", [-1, 0, 0.4, 1, 2, 2.4], [8.46910, 0, 0.78526, 4.04489, 12.34541, 16.27994]),
    ],
)
def test_reference_actions(paper, matching, delta_n, xi_squared, optimizer):
    proc = paper(matching=matching)
    path = js.most_probable_path(proc, delta_n, optimizer=OPTIMIZERS[optimizer])
    assert path.converged.all() and not path.status.any()
    np.testing.assert_allclose(2 * js.action(proc, path.clock), xi_squared, rtol=2e-5, atol=1e-12)
    np.testing.assert_allclose(path.xi_squared, xi_squared, rtol=2e-5, atol=1e-12)
    np.testing.assert_allclose(proc.chain.run(path.xi.T), delta_n, atol=1e-9)
    np.testing.assert_allclose(path.clock[:, -1], 42 - np.array(delta_n))


@pytest.mark.parametrize("keywords", [{"optimizer": optax.sgd(1e3)}, {"optimizer": OPTIMIZERS["adam"], "max_steps": 1}])
def test_an_optimiser_that_does_not_converge_gives_a_status(paper, keywords):
    with pytest.warns(js.JaxstochWarning, match="learning rate"):
        path = js.most_probable_path(paper(), [0.0, 2.4], **keywords)
    assert path.status.tolist() == [0, js.Status.NO_PATH]
    assert path.xi_squared[0] == 0 and np.isnan(path.xi_squared[1]) and np.isnan(path.clock[1]).all()


def test_an_optimiser_that_stops_short_of_the_lowest_minimum_does_not_give_a_higher_one(solved):
    proc = js.process(solved("dip"))
    assert js.most_probable_path(proc, -1.5).xi_squared < 101  # the minimum beside the linear path has 793
    with pytest.warns(js.JaxstochWarning, match="learning rate"):
        assert js.most_probable_path(proc, -1.5, optimizer=OPTIMIZERS["adam"], max_steps=1).status == js.Status.NO_PATH


def test_the_best_step_to_jump_at_is_found(solved):
    xi_squared = js.most_probable_path(js.process(solved("upward-step")), [5.75, 6.0, 6.25]).xi_squared
    assert np.all(np.diff(xi_squared) > 0) and xi_squared[-1] - xi_squared[0] < 1


@given(st.integers(0, 1000), st.sampled_from(["clock", "inflaton"]))
def test_the_action_of_a_run_is_that_of_its_noise(paper, seed, kicks):
    proc, xi = paper(kicks=kicks), np.random.default_rng(seed).normal(size=100) / 2
    delays = np.append(0.0, all_delays(proc.chain, xi[:, None]))
    assert js.action(proc, proc.n - delays) == approx(xi @ xi / 2, rel=1e-4)


def test_the_action_is_stationary_on_the_path_and_refuses_what_is_none(paper):
    proc = paper()
    clock = js.most_probable_path(proc, 1.0).clock
    assert np.abs(jax.grad(js.action, 1)(proc, clock)[1:-1]).max() < 1e-6
    for wrong, message in ((clock[1:], "101 times"), (proc.n - clock, "not the delay")):
        with pytest.raises(js.JaxstochError, match=message):
            js.action(proc, wrong)
    assert np.isnan(jax.jit(js.action)(proc, np.stack([clock, proc.n - clock]))).tolist() == [False, True]
    with pytest.raises(js.JaxstochError, match="has been called"):
        js.most_probable_path(proc, 1.0, optimizer=optax.adam)


def test_deep_tail(higgs):
    np.testing.assert_allclose(
        js.most_probable_path(higgs, [0.5, 1, 1.5]).xi_squared, [13.85070, 46.02766, 86.60717], rtol=1e-5
    )


def noise_power(bg, n):
    return js.mode(bg, 0.01 * bg.wavenumber(n), n)


def test_first_integral(solved, paper):
    """Eq. 3.12, to the first order in dN at which Euler's steps follow it."""
    spreads = []
    for steps in (100, 400):
        clock = np.asarray(js.most_probable_path(paper(matching="field", steps=steps), 1.0).clock)
        power = (1 - solved().eps1(clock[:-1])) * noise_power(solved(), clock[:-1]).power
        c = ((1 - (np.diff(clock) * steps / 7) ** 2) / power)[power > 0.02]
        spreads.append(c.std() / c.mean())
    assert spreads[1] < 0.01
    assert spreads[0] / spreads[1] == approx(4, rel=0.2)


def test_euler_lagrange(solved, paper):
    """Eq. 3.22."""
    bg, proc, dn = solved(), paper(steps=400), 7 / 400
    clock, n = np.asarray(js.most_probable_path(proc, 1.0).clock), np.asarray(proc.n)
    speed = np.gradient(clock, dn)
    terms = np.array(
        [
            np.gradient(speed, dn),
            -bg.eps2(clock) / (2 * (1 - bg.eps1(clock))) * (1 - speed**2),
            np.gradient(np.log(noise_power(bg, n).field_power), dn) * (1 - speed),
        ]
    )[:, 3:-3]
    assert np.abs(terms.sum(0)).max() < 0.02 * np.abs(terms).max()


def test_limits(solved, paper):
    proc = paper(matching="field")
    small, path = js.path_limits(proc, 1e-3), js.most_probable_path(proc, 1e-3)
    assert small.xi_squared_small == approx(path.xi_squared, rel=1e-3)
    slowest = np.diff(path.clock).min() / 0.07
    assert small.c == approx((1 - slowest**2) / (proc.chain.gaussian**2 / 0.07).max(), rel=0.02)
    large = js.path_limits(proc, [3.5, -1.0]).xi_squared_large
    assert large[0] == approx(js.most_probable_path(proc, 3.5).xi_squared, rel=0.3)
    assert np.isnan(large[1])


def test_the_lower_of_two_minima_is_found(paper):
    path = js.most_probable_path(paper(), -1.4)
    assert path.xi_squared < 33.1 < path.second_xi_squared < 37.1  # descent from the linear path stops at 37.08
    assert path.clock.min() == 35 and (paper().n - path.clock).max() > 3


@pytest.mark.slow
def test_gradient_is_the_slope_of_the_action(paper):
    slope = jax.jvp(lambda x: js.most_probable_path(paper(), x).xi_squared, (1.0,), (1.0,))[1]
    assert slope == approx(np.diff(js.most_probable_path(paper(), [0.9999, 1.0001]).xi_squared)[0] / 2e-4, rel=1e-6)


def test_off_the_track(paper):
    with pytest.raises(js.JaxstochError, match="off the classical track"):
        js.most_probable_path(paper(), -9.0)
