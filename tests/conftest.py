"""Settings and models that all tests share."""

import gc
import os
from functools import cache
from pathlib import Path

# As the command line has them: tracing is faster, and its subprocesses then share the tests' compiled code.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import settings

import jaxstoch as js
from jaxstoch.boundary import stages
from jaxstoch.cli import dispatch

jax.config.update("jax_enable_x64", True)
gc.set_threshold(200_000)
os.environ["MPLBACKEND"] = "Agg"
# What the tests jit themselves compiles as quickly as the package's own stages. XLA aborts on a flag it does not know.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false")

# Compilation takes most of the time, so workers, subprocesses and notebooks share JAX's cache. The store of stages
# stays off, as it is for a user who has not called `use_cache`.
CACHE = os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(Path(__file__).resolve().parents[1] / "build" / "jax-cache")
)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
jax.config.update("jax_compilation_cache_dir", CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

dispatch.use_cache = lambda: None  # commands in this process would compile everything again, for the store

settings.register_profile("quick", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def without_the_store(monkeypatch):
    """A test that calls `use_cache` has the store to itself."""
    monkeypatch.setattr(stages, "store", None)


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "files").is_dir():
        pytest.skip("../shared is absent")
    return folder


@pytest.fixture(scope="session")
def solved():
    """The background of a catalogue model, by name."""
    return cache(lambda name="hubble-tailored": js.background(js.catalogue(name)))


@pytest.fixture(scope="session")
def paper(solved):
    """The paper's process: Hubble-tailored, from 35 to 42, with any other keywords of `process`."""
    return cache(lambda **options: js.process(solved(), 35.0, 42.0, **options))


@pytest.fixture(scope="session")
def higgs(solved):
    """The stand-in for the paper's second model, over the paper's window."""
    return js.process(solved("higgs-like"), 33.2, 39.047)


@pytest.fixture(scope="session")
def quadratic():
    """The background of m²φ²/2, with 55 e-folds after the pivot."""
    return js.background(js.Potential(lambda phi, m: (m * phi) ** 2 / 2, 6e-6, phi_start=17.0))


@pytest.fixture
def key():
    return jax.random.key(2210)
