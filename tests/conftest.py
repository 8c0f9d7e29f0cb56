"""Settings and models that all tests share."""

import os
from functools import cache
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import jaxstoch as js

jax.config.update("jax_enable_x64", True)
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile("quick", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("quick")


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
