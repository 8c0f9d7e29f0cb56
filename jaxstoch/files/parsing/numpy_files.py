"""NumPy's .npy and .npz files as tables. Nothing in them is ever unpickled."""

import io
import math
import re
import tokenize
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...base.errors import JaxstochError
from ...boundary.reporting import warn

MOST_ARRAYS = 256  # in a file, and columns in an array
_NPY, _ZIP = b"\x93NUMPY", b"PK\x03\x04"
_LFS = b"version https://git-lfs"
_DAMAGE = (ValueError, OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, tokenize.TokenError)


class Arrays(NamedTuple):
    """Columns of one length; their names, if they have any; and the file's texts, as lines of "name: text"."""

    values: np.ndarray
    names: list[str]
    comments: list[str]


def is_numpy(data: bytes) -> bool:
    """Whether the file is an .npy, or a zip archive that starts with one."""
    length = int.from_bytes(data[26:28], "little")
    return data.startswith(_NPY) or (data.startswith(_ZIP) and data[30 : 30 + length].endswith(b".npy"))


def from_numpy(data: bytes, path: str, max_bytes: int, max_rows: int, known: Callable[[str], object]) -> Arrays:
    """The table in a file. Of arrays of several lengths, it takes those with the most `known` names."""
    try:
        arrays = _unpacked(data, path, max_bytes)
    except JaxstochError:
        raise
    except _DAMAGE as error:
        raise JaxstochError(f"{path} is a damaged NumPy file ({str(error)[:80]}). Save it again.") from None
    by_length: dict[int, list[tuple[str, np.ndarray]]] = {}
    for name, array in arrays.items():
        for column in _columns(name, array, path, alone=sum(x.size > 1 for x in arrays.values()) == 1):
            by_length.setdefault(column[1].size, []).append(column)
    if not by_length:
        raise JaxstochError(f"{path} holds no columns of real numbers. Save them as in np.savez(path, k=k, P=P).")
    columns = max(by_length.values(), key=lambda each: (sum(bool(known(name)) for name, _ in each), len(each)))
    taken = {name for name, _ in columns if known(name)}
    if len(taken) < 2 and len(by_length) > 1:
        lengths = ", ".join(f"{name or 'an array'} has {size}" for size, each in by_length.items() for name, _ in each)
        raise JaxstochError(f"The arrays in {path} differ in length: {lengths[:200]}. Save columns of one length.")
    if columns[0][1].size > max_rows:
        raise JaxstochError(f"{path} is over the limit of {max_rows:,} rows. Keep fewer.")
    names = [name for name, _ in columns]
    comments = [line for name, x in arrays.items() if (line := _comment(name, x))]
    return Arrays(np.column_stack([x for _, x in columns]).astype(float), names * any(names), comments)


def one_array(path: Path, max_bytes: int, remedy: str) -> np.ndarray:
    """The array in an .npy file, of any shape."""
    try:
        if (size := path.stat().st_size) > max_bytes:
            raise JaxstochError(f"{path} is over the limit of {max_bytes >> 20} MiB. Save a smaller array.")
        data = path.read_bytes()
    except OSError as error:
        raise JaxstochError(f"Cannot read {path}: {error.strerror or error}. {remedy}") from None
    if data.startswith(_LFS):
        raise JaxstochError(f"{path} is only a pointer of Git LFS. Fetch its contents with `git lfs pull`.")
    if not data.startswith(_NPY):
        raise JaxstochError(f"{path} is {'not in the .npy format of NumPy' if data else 'empty'}. {remedy}")
    try:
        return _array(io.BytesIO(data), size, str(path), required=True)
    except JaxstochError:
        raise JaxstochError(
            f"{path} holds pickled Python objects. Opening those can run code, so they are not read. "
            "Save a plain array of numbers."
        ) from None
    except (*_DAMAGE, SyntaxError, TypeError) as error:
        raise JaxstochError(f"{path} is a damaged NumPy file ({str(error)[:80]}). {remedy}") from None


def _comment(name: str, array: np.ndarray) -> str:
    """A few texts, or a number that is named as a unit, as a table's comment would have them."""
    if array.dtype.kind in "US" and 0 < array.size <= MOST_ARRAYS:
        return f"{name}: " + ", ".join(
            x.decode("latin-1") if isinstance(x, bytes) else x for x in array.ravel().tolist()
        )
    scale = array.dtype.kind in "fiu" and array.size == 1 and re.fullmatch(r"(?i)k?_?units?(?:_k)?", name)
    return f"k in units of {array.item()}" if scale and array.item() != 1 else ""


def _unpacked(data: bytes, path: str, max_bytes: int) -> dict[str, np.ndarray]:
    if data.startswith(_NPY):
        return {"": _array(io.BytesIO(data), len(data), path, required=True)}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
        if sum(each.file_size for each in members) > max_bytes or len(members) > MOST_ARRAYS:
            raise JaxstochError(
                f"Once unpacked, {path} is over the limit of {max_bytes >> 20} MiB or of {MOST_ARRAYS} arrays. "
                "Save only the columns that are needed."
            )
        arrays = {
            each.filename[:-4]: _array(archive.open(each), each.file_size, path, len(members) <= 2) for each in members
        }
    return arrays


def _array(file: Any, size: int, path: str, required: bool) -> np.ndarray:
    """One array, if its header promises no more than the file holds. Python objects are refused, or else left out."""
    older = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if older else np.lib.format.read_array_header_2_0)(file)
    if dtype.hasobject:
        if not required:
            warn(f"{path} holds pickled Python objects, which are not opened. If they give the units, say so yourself.")
            return np.zeros(0)
        raise JaxstochError(
            f"{path} holds pickled Python objects, such as a dict. Opening those can run code, so they are not read. "
            "Save plain arrays, as in np.savez(path, k=k, P=P)."
        )
    if math.prod(shape) * max(dtype.itemsize, 1) > size:
        raise ValueError(f"it is too short for an array of shape {shape}")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _columns(name: str, array: np.ndarray, path: str, alone: bool) -> list[tuple[str, np.ndarray]]:
    """A vector, each field of a record array, or the columns of a matrix along its longer side."""
    if array.dtype.names:
        return [each for field in array.dtype.names for each in _columns(field, array[field], path, False)]
    array = np.squeeze(array)
    if array.dtype.kind not in "fiu" or array.size < 2 or (array.ndim > 1 and not alone):
        return []
    if array.ndim == 1:
        return [("" if re.fullmatch(r"arr_\d+", name) else name, array)]
    if array.ndim > 2 or min(array.shape) > MOST_ARRAYS:
        raise JaxstochError(
            f"{path} holds an array of shape {array.shape}. Save one table, of at most {MOST_ARRAYS} columns."
        )
    return [("", column) for column in (array.T if array.shape[0] >= array.shape[1] else array)]
