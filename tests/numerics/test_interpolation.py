import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxstoch.numerics.interpolation import count_below, estrin


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=17), st.floats(-1, 1))
def test_estrin_is_the_polynomial(coefficients, x):
    assert estrin(coefficients, x) == pytest.approx(np.polyval(coefficients[::-1], x), abs=1e-12)


@pytest.mark.parametrize("size", [2, 3, 4, 7, 8, 242])
def test_count_below_is_searchsorted(size):
    edges = np.sort(np.random.default_rng(size).normal(size=size))
    x = np.concatenate([edges, np.nextafter(edges, -9), [np.inf, -np.inf, np.nan]])
    assert jax.jit(count_below)(edges, x).tolist() == [*np.searchsorted(edges, x[:-1], "right"), 0]
