"""Write a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
import time
from pathlib import Path

from ..base.errors import WriteError

_WAITS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8)  # seconds between attempts to replace a file


def write_whole(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace the file's contents in one step. A failure leaves the old file, or none, and nothing else."""
    target = Path(os.path.realpath(os.path.expanduser(path)))  # write through a link, not over it
    if target.exists() and not target.is_file():
        raise WriteError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    scratch = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with open(scratch, "xb") as file:  # unlike tempfile, this gives the permissions of a normal file
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        _replace_with_retries(scratch, target)
    except OSError as error:
        remedy = "Check that the folder exists, can be written to and has room."
        if isinstance(error, PermissionError):
            remedy = "Close any program that has the file open, and check that it and its folder can be written to."
        raise WriteError(f"Cannot write {path}: {error.strerror or error}. {remedy}") from error
    finally:
        with contextlib.suppress(OSError):
            scratch.chmod(0o600)  # Windows does not delete a read-only file
        with contextlib.suppress(OSError):
            scratch.unlink()


def _replace_with_retries(scratch: Path, target: Path) -> None:
    """`os.replace`, which Windows refuses while a program, such as a virus scanner, has either file open."""
    for wait in _WAITS:
        with contextlib.suppress(PermissionError):
            return os.replace(scratch, target)
        time.sleep(wait)
    os.replace(scratch, target)
