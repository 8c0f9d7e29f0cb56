"""Write a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
from pathlib import Path

from ..base.failures import JaxstochError


def write_whole(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace the file's contents in one step. A failure leaves the old file, or none, and nothing else."""
    target = Path(os.path.realpath(os.path.expanduser(path)))  # write through a link, not over it
    if target.exists() and not target.is_file():
        raise JaxstochError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    scratch = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with open(scratch, "xb") as file:  # unlike tempfile, this gives the permissions of a normal file
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise JaxstochError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Check that the folder exists, can be written to and has room."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
