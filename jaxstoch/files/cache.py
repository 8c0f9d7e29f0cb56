"""The command line's store of compiled code, in the user's cache folder and of bounded size."""

import contextlib
import os
from pathlib import Path

import jax

MAX_BYTES = 512 * 2**20
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_JAX_THRESHOLD = 1.0  # JAX's default


def use_cache() -> None:
    """Keep compiled code between runs. What the user has set of JAX's cache stays as it is."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return
    if _THRESHOLD.upper() not in os.environ and settings[_THRESHOLD] == _JAX_THRESHOLD:
        jax.config.update(_THRESHOLD, 0.0)  # a run compiles many small functions, which add up
    if settings["jax_compilation_cache_dir"]:
        return  # other programs may share that folder, so nothing in it is deleted
    with contextlib.suppress(OSError, RuntimeError):  # without a cache, every run compiles: slower, but right
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        (folder := Path(home) / "jaxstoch").mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            if settings["jax_compilation_cache_max_size"] == -1:
                prune(folder, MAX_BYTES)


def prune(folder: Path, max_bytes: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit.

    JAX's own bound needs another package, takes a lock for each read, and lists the folder for each write.
    """
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another run may be pruning too
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (max_bytes := max_bytes - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()
