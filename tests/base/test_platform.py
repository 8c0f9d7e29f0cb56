"""Legacy code pages, a caller's scoped float64, every kind of key, and Colab's folders."""

import contextlib
import io
import json
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.base.doubts import Doubt
from jaxstoch.base.printing import SPELL_OUT, in_ascii
from jaxstoch.base.status import Status
from jaxstoch.boundary import devices
from jaxstoch.boundary.reporting import warn
from jaxstoch.numerics.random import key_words

NOTEBOOKS = sorted(Path(__file__).resolve().parents[2].glob("notebooks/*.ipynb"))


def test_spelling():
    assert in_ascii("p(ΔN) ≥ 10⁻³ at ε₁ = φ², in M☉") == "p(DeltaN) >= 10^-3 at eps1 = phi^2, in Msun"
    assert "café ΔN 10⁻³ 日".encode("cp1252", SPELL_OUT).decode("cp1252") == "café DeltaN 10^-3 \\u65e5"


def test_a_result_prints_to_any_stream():
    assert "DeltaN" in repr(js.abundance(js.HubbleTailored())).encode("ascii").decode()


@pytest.mark.parametrize("encoding", ["cp1252", "cp1250", "ascii"])
def test_errors_and_warnings_print_to_a_legacy_stream(encoding):
    with pytest.raises(js.JaxstochError, match="ε₁") as error:
        raise js.JaxstochError(Status.NO_INFLATION.message)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn("ζ > 3")
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with contextlib.redirect_stdout(stream):
        print(error.value, caught[0].message, *(each.message for each in (*Status, *Doubt)))
    assert b"eps1 " in stream.buffer.getvalue() and b"zeta > 3" in stream.buffer.getvalue()


@contextlib.contextmanager
def only_scoped_float64():
    jax.config.update("jax_enable_x64", False)
    try:
        with (jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64)(True):
            yield
    finally:
        jax.config.update("jax_enable_x64", True)


def test_scoped_float64_reaches_the_threads(paper, monkeypatch):
    monkeypatch.setattr(devices, "workers", lambda: 2)
    expected = js.log_density(paper(), 1.0)
    with only_scoped_float64():
        assert devices.in_threads(lambda x: (jnp.asarray(x) + 1).item(), [1e-12] * 2) == [1 + 1e-12] * 2
        assert float(js.log_density(paper(), 1.0)) == pytest.approx(float(expected), rel=1e-13)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_raw_keys_draw_what_typed_ones_do(impl):
    keys = jax.random.split(jax.random.key(7, impl=impl), 3)
    expected = [key_words(key) if impl == "threefry2x32" else jax.random.bits(key, (2,), jnp.uint32) for key in keys]
    raw = jax.random.key_data(keys)
    np.testing.assert_array_equal([key_words(np.asarray(key)) for key in raw], expected)
    for batch in (keys, raw):
        np.testing.assert_array_equal(jax.vmap(key_words)(batch), expected)


def first_cell(path):
    return "".join(json.loads(path.read_text(encoding="utf-8"))["cells"][0]["source"])


@pytest.mark.parametrize(("inside", "installs"), [(".", True), ("jaxstoch/notebooks", True), ("jaxstoch", False)])
def test_the_notebooks_install_from_a_clone(tmp_path, inside, installs):
    for folder in ("jaxstoch", "notebooks"):
        (tmp_path / "jaxstoch" / folder).mkdir(parents=True)
    (tmp_path / "jaxstoch" / "jaxstoch" / "__init__.py").touch()
    stub = "import subprocess, sys; sys.path.insert(0, ''); subprocess.run = lambda words, check: print(words)\n"
    for cell in {first_cell(path) for path in NOTEBOOKS}:
        command = [sys.executable, "-I", "-S", "-c", stub + cell]  # without the installed package
        done = subprocess.run(command, cwd=tmp_path / inside, capture_output=True, text=True, check=True)
        assert (f"'install', '--quiet', {str(tmp_path.resolve() / 'jaxstoch')!r}" in done.stdout) == installs
