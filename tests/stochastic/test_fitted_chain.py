"""The polynomial step against the tables that it stands for, in float64."""

import jax
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.estimators.sampling.realisation import realisation
from jaxstoch.estimators.sampling.runs import fastest_chain
from jaxstoch.stochastic.euler_chain import Chain
from jaxstoch.stochastic.fitted_chain import FieldChain, float32_tables


def lost_share(proc, key, runs=20_000):
    fit, words = fastest_chain(proc, "float32"), jax.random.key_data(key)
    x = jax.vmap(lambda run: realisation(fit, words, None, run)[0])(np.arange(runs))
    return np.isnan(x).mean()


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{}, {"kicks": "inflaton"}, {"matching": "field"}], ids=str)
@pytest.mark.filterwarnings("ignore:The inflaton left")
def test_it_takes_most_runs_and_the_tables_take_the_rest(paper, key, keywords):
    proc = paper(**keywords)
    assert 0 < lost_share(proc, key) < 0.03
    single, double = (np.asarray(js.sample(proc, key, 20_000, dtype=dtype)) for dtype in ("float32", "float64"))
    assert not np.isnan(single).any() and np.array_equal(np.isinf(single), np.isinf(double))
    assert np.abs(single - double)[np.isfinite(double)].mean() < 1e-5


@pytest.mark.filterwarnings("ignore::jaxstoch.JaxstochWarning")
@pytest.mark.parametrize("kicks", ["clock", "inflaton"])
def test_kicks_that_straddle_a_kink(solved, key, kicks):
    bg = solved("starobinsky-linear")
    proc = js.process(bg, bg.usr[0] - 1, bg.usr[1] + 4, kicks=kicks, sigma=0.2)
    single, double = (np.asarray(js.sample(proc, key, 20_000, dtype=dtype)) for dtype in ("float32", "float64"))
    assert np.percentile(np.abs(single - double), 99) < 3e-3 * np.sqrt(proc.variance)


@pytest.mark.parametrize(("matching", "ways_off"), [("efold", (np.inf, -np.inf)), ("field", (-np.inf,))])
def test_the_chain_on_the_field_is_the_chain_on_the_clock(paper, matching, ways_off):
    proc, rng = paper(kicks="inflaton", matching=matching), np.random.default_rng(0)
    noise = (rng.normal(size=(proc.steps, 4000)) * np.geomspace(1, 1e4, 4000)).astype("float32")
    single = np.asarray(jax.jit(FieldChain.run)(float32_tables(proc.chain), noise))
    double = np.asarray(jax.jit(Chain.run)(proc.chain, noise.astype(float)))
    for end in ways_off:
        assert (double == end).sum() > 20 and ((single == end) != (double == end)).sum() <= 2
    assert np.percentile(np.abs(single[:1000] - double[:1000]), 99) < 2e-4
