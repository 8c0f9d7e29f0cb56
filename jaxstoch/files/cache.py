"""The store of compiled code, in the user's cache folder and of bounded size."""

import contextlib
import hashlib
import os
import pickle
import platform
import secrets
import sys
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import jax
import jaxlib

from ..base.errors import JaxstochError
from ..boundary import stages as compiled

MAX_BYTES = 512 * 2**20
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_JAX_THRESHOLD = 1.0  # JAX's default
_FORMAT = b"jaxstoch stage, format_version 2\n"
_ZSTD = b"\x28\xb5\x2f\xfd"  # how a Zstandard stream starts


def use_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled code on disk, as the command line does, so that the next script or notebook starts quickly.

    An entry serves only the code, the versions and the kind of CPU that made it. A damaged one is made again, and
    the folder can be deleted at any time. JAX's own cache is put there too, for your Python functions, unless you
    have placed it. Entries are programs: use no folder that others can write to.

    Args:
        folder: By default `jaxstoch` in the folder of JAX's cache if that is set, or else in your cache folder.

    Returns:
        The folder; None if JAX_ENABLE_COMPILATION_CACHE is false, or the default one cannot be written to.

    Raises:
        JaxstochError: If `folder` is given and cannot be made or written to.
    """
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return None
    if _THRESHOLD.upper() not in os.environ and settings[_THRESHOLD] == _JAX_THRESHOLD:
        jax.config.update(_THRESHOLD, 0.0)  # a run compiles many small functions, which add up
    placed = settings["jax_compilation_cache_dir"]
    ours = isinstance(compiled.store, Folder) and placed == str(compiled.store.path / machine_key())
    try:
        if folder is None and ours:
            return compiled.store.path  # type: ignore[union-attr]
        path = Path(folder).expanduser() if folder is not None else _home(placed) / "jaxstoch"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError
    except (OSError, RuntimeError):
        if folder is None:  # without a cache, every run compiles: slower, but right
            return None
        raise JaxstochError(f"Cannot keep a cache in {folder}. Give a folder that can be written to.") from None
    if not placed:
        jax.config.update("jax_compilation_cache_dir", str(path / machine_key()))
    prune(path, MAX_BYTES)
    drop_damaged(Path(placed or path / machine_key()), path / "checked")
    compiled.store = Folder(path)
    return path


def _home(placed: str | None) -> Path:
    local = placed if placed and "://" not in placed else None
    return Path(local or os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache")


def cpu() -> tuple[str, set[str]]:
    """The CPU's name and its features, as far as the system tells them."""
    lines: dict[str, str] = {}
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="ascii", errors="replace") as file:
        while line := file.readline().strip():
            lines[line.partition(":")[0].strip()] = line.partition(":")[2].strip()
    name = lines.get("model name") or platform.processor() or platform.machine()
    return name, set((lines.get("flags") or lines.get("Features") or "").split())


@cache
def machine_key() -> str:
    """Stands for all that a compiled program depends on, apart from its text."""
    name, features = cpu()
    where = sorted(features) or platform.node()  # without its features, only this very machine is known to be alike
    facts = (name, where, platform.machine(), sys.platform, sys.version, jax.__version__, jaxlib.__version__)
    return "xla-" + hashlib.sha256(repr((facts, os.environ.get("XLA_FLAGS"))).encode()).hexdigest()[:16]


def _code_key() -> str:
    """Stands for the package's source, and the libraries that it traces through."""
    digest = hashlib.sha256(repr([metadata.version(each) for each in ("numpy", "scipy", "optax")]).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


_CODE = _code_key()  # on import, as the source may be upgraded while this process runs


class Folder:
    """A `compiled.Store` with a file to each entry. A checksum of its name and contents comes first."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def _file(self, key: str) -> Path:
        return self.path / f"{hashlib.sha256((machine_key() + _CODE + key).encode()).hexdigest()}-stage"

    @staticmethod
    def _header(file: Path, data: bytes) -> bytes:
        return _FORMAT + hashlib.sha256(file.name.encode() + data).digest()

    def load(self, key: str) -> Any:
        """The value; None if it is missing or damaged."""
        file, size = self._file(key), len(_FORMAT) + 32
        with contextlib.suppress(OSError):
            whole = file.read_bytes()
            if whole[:size] == self._header(file, whole[size:]):
                return pickle.loads(whole[size:])
        return None

    def save(self, key: str, value: Any) -> None:
        """Write the entry in one step. On a full disk the run goes on without it."""
        file, data = self._file(key), pickle.dumps(value)
        scratch = self.path / f"{secrets.token_hex(8)}-stage"
        try:
            scratch.write_bytes(self._header(file, data) + data)
            os.replace(scratch, file)
        except OSError:
            with contextlib.suppress(OSError):
                scratch.unlink()


def prune(folder: Path, max_bytes: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit.

    JAX's own bound needs another package, takes a lock for each read, and lists the folder for each write.
    """
    entries = []
    for path in (*folder.glob("*-stage"), *folder.glob("*-cache"), *folder.glob("xla-*/*-cache")):
        with contextlib.suppress(OSError):  # another run may be pruning too
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (max_bytes := max_bytes - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def drop_damaged(folder: Path, stamp: Path) -> None:
    """Delete the entries of JAX's own cache that do not unpack. JAX would warn of each for ever, and not replace it.

    Only those that have changed since the `stamp` was last touched are read.
    """
    with contextlib.suppress(OSError):
        since = stamp.stat().st_mtime if stamp.exists() else 0.0
        stamp.touch()
        for path in folder.glob("*-cache"):
            with contextlib.suppress(OSError):
                status = path.stat()
                if max(status.st_ctime, status.st_mtime) >= since and not _unpacks(path.read_bytes()):
                    path.unlink()


def _unpacks(data: bytes) -> bool:
    """JAX packs with Zstandard where a module for that is installed, and else with zlib."""
    for name in ("compression.zstd", "zstandard") if data.startswith(_ZSTD) else ("zlib",):
        with contextlib.suppress(ImportError):
            unpack = import_module(name).decompress
            with contextlib.suppress(Exception):  # each module has errors of its own
                return bool(unpack(data))
    return False
