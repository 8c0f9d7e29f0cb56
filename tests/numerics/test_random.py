import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxstoch.boundary.run_sums import RunSums, sum_runs
from jaxstoch.numerics.random import _squared_radius, normals, threefry

WORDS = jnp.array([12, 34], jnp.uint32)
draw = jax.jit(normals, static_argnums=(2, 3))


@given(st.lists(st.integers(0, 2**32 - 1), min_size=4, max_size=4))
def test_threefry_is_jaxs_bit_for_bit(words):
    key, counter = jnp.array(words, jnp.uint32).reshape(2, 2)
    assert [int(x) for x in jax.jit(threefry)(key, *counter)] == threefry_2x32(key, counter).tolist()


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_normal_and_independent(dtype):
    xi = np.asarray(draw(WORDS, jnp.arange(500_000), 8, dtype), float)
    assert stats.kstest(xi.ravel(), "norm").pvalue > 1e-3
    assert stats.binomtest(int((np.abs(xi) > 4).sum()), xi.size, 2 * stats.norm.sf(4)).pvalue > 1e-3
    rows = np.vstack([xi, xi**2, np.roll(xi[:2], 1, axis=1)])
    assert np.abs(np.corrcoef(rows) - np.eye(len(rows))).max() < 0.01


def test_both_precisions_draw_the_same_numbers():
    single, double = (draw(WORDS, jnp.arange(500_000), 8, dtype) for dtype in (jnp.float32, jnp.float64))
    assert np.quantile(np.abs(single - double), 0.999) < 1e-5


def test_the_float32_logarithm_holds_over_every_radius():
    u = np.append(np.geomspace(2.0**-32, 1, 10**5), 1 - np.geomspace(1e-7, 0.5, 10**4)).astype(np.float32)
    np.testing.assert_allclose(jax.jit(_squared_radius)(u), -2 * np.log(u.astype(float)), rtol=6e-7)


def test_runs_stay_distinct_past_32_bits():
    xi = draw(WORDS, jnp.array([5, 5 + 2**32, 5 + 2**40]), 8, jnp.float32)
    assert np.unique(xi).size == xi.size


def every_third(_, run, counts):
    nothing = jnp.zeros(())
    return RunSums(counts.sum(), (counts & (run % 3 == 0)).sum(), 2**31 * counts.sum(), nothing, nothing, nothing)


@given(st.integers(2**32 - 500, 2**32), st.integers(1, 1000))
def test_counts_are_exact_past_32_bits(first, runs):
    sums = sum_runs(every_third, None, first, first + runs, 64)
    expected = sum(run % 3 == 0 for run in range(first, first + runs))
    assert [int(x) for x in sums[:3]] == [runs, expected, 2**31 * runs]
