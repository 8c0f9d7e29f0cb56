import jax
import pytest

import jaxstoch as js
from tests.tolerance import approx


def test_all_quiet_in_constant_roll(paper, higgs):
    for proc in (paper(), higgs):
        assert js.diagnose(proc).warnings == []
    assert js.diagnose(paper()).trapped == approx(0.0016, rel=0.02)


@pytest.mark.parametrize(
    ("name", "options", "delta_n", "words"),
    [
        ("higgs-like", {"sigma": 0.3}, 0.3, "not frozen"),
        ("starobinsky-linear", {"sigma": 0.3, "n_ini": 8.0, "n_c": 12.0}, 0.3, "not squeezed"),
        ("dalianis", {}, 1.0, "ε₂ is not constant"),
        ("hubble-tailored", {"n_ini": 35.0, "n_c": 42.0}, 7.0, "re-entered"),
        ("hubble-tailored", {"n_ini": 35.0, "n_c": 42.0}, -1.4, "second minimum"),
    ],
)
def test_each_one_fires(solved, name, options, delta_n, words):
    with pytest.warns(js.JaxstochWarning) as caught:
        result = js.diagnose(js.process(solved(name), **options), delta_n)
    assert any(words in text for text in result.warnings)
    assert [str(each.message) for each in caught] == result.warnings


def test_warnings_cannot_be_read_in_a_trace_or_from_a_batch(higgs):
    result = js.diagnose(higgs)
    with pytest.raises(js.JaxstochError, match="Warnings are text"):
        jax.jit(lambda traced: traced.warnings)(result)
    with pytest.raises(js.JaxstochError, match="Warnings are text"):
        _ = jax.tree.map(lambda x: x[None], result).warnings


def test_eps2_matters_only_for_efold_matching(solved):
    result = js.diagnose(js.process(solved("dalianis"), matching="field"), 0.5)
    assert result.eps2_spread > 0.1 and result.warnings == []
