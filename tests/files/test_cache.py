import os
from types import SimpleNamespace

import pytest

from jaxstoch.files import cache

THRESHOLD, FOLDER = "jax_persistent_cache_min_compile_time_secs", "jax_compilation_cache_dir"


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """JAX's defaults, apart from the settings that the other tests run with; and a cache of three entries."""
    values = {THRESHOLD: 1.0, FOLDER: None, "jax_enable_compilation_cache": True, "jax_compilation_cache_max_size": -1}
    assert values.keys() <= cache.jax.config.values.keys()
    config = SimpleNamespace(values=values, update=values.__setitem__)
    monkeypatch.setattr(cache, "jax", SimpleNamespace(config=config))
    monkeypatch.setattr(cache, "MAX_BYTES", 250)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv(THRESHOLD.upper())
    (tmp_path / "jaxstoch").mkdir()
    for name, read, written in [("read-cache", 9, 1), ("stale-cache", 2, 2), ("new-cache", 0, 8), ("notes", 0, 0)]:
        (tmp_path / "jaxstoch" / name).write_bytes(bytes(100))
        os.utime(tmp_path / "jaxstoch" / name, (read, written))
    return values


def test_the_entry_used_longest_ago_goes(settings, tmp_path):
    cache.use_cache()
    assert (settings[FOLDER], settings[THRESHOLD]) == (str(tmp_path / "jaxstoch"), 0)
    assert set(os.listdir(settings[FOLDER])) == {"read-cache", "new-cache", "notes"}


@pytest.mark.parametrize("threshold", [1.0, 5.0])
def test_the_users_own_settings_stay(settings, tmp_path, monkeypatch, threshold):
    settings |= {THRESHOLD: threshold, FOLDER: str(tmp_path / "jaxstoch")}
    if threshold == 1:  # as JAX's default, so only the environment shows that it was chosen
        monkeypatch.setenv(THRESHOLD.upper(), "1")
    cache.use_cache()
    assert settings[THRESHOLD] == threshold and len(os.listdir(settings[FOLDER])) == 4
