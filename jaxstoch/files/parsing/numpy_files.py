"""NumPy's .npy and .npz files as tables. Nothing in them is ever unpickled."""

import io
import math
import re
import tokenize
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ...base.errors import JaxstochError
from ...boundary.reporting import warn

MOST_ARRAYS = 256  # in a file, and columns in an array
# How files of each kind start.
_NPY = b"\x93NUMPY"
_ZIP = b"PK\x03\x04"
_GIT_LFS = b"version https://git-lfs"
# What NumPy and zipfile raise for a damaged file.
_DAMAGE = (ValueError, OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, tokenize.TokenError)


class Arrays(NamedTuple):
    """Rows by columns; the columns' names, if they have any; and the file's texts, as lines of "name: text"."""

    values: np.ndarray
    names: list[str]
    comments: list[str]


def is_numpy(data: bytes) -> bool:
    """Whether the file is an .npy, or a zip archive that starts with one."""
    name_length = int.from_bytes(data[26:28], "little")  # these offsets are those of a zip archive's first header
    first_name = data[30 : 30 + name_length]
    return data.startswith(_NPY) or (data.startswith(_ZIP) and first_name.endswith(b".npy"))


def from_numpy(data: bytes, path: str, max_bytes: int, max_rows: int, is_known: Callable[[str], object]) -> Arrays:
    """The table in a file. Of arrays of several lengths, it takes those with the most known names."""
    try:
        arrays = _named_arrays(data, path, max_bytes)
    except JaxstochError:
        raise
    except _DAMAGE as error:
        raise JaxstochError(f"{path} is a damaged NumPy file ({str(error)[:80]}). Save it again.") from None
    single_array = sum(array.size > 1 for array in arrays.values()) == 1
    by_length: dict[int, list[tuple[str, np.ndarray]]] = {}
    for array_name, array in arrays.items():
        for name, column in _named_columns(array_name, array, path, read_matrix=single_array):
            by_length.setdefault(column.size, []).append((name, column))
    if not by_length:
        raise JaxstochError(f"{path} holds no columns of real numbers. Save them as in np.savez(path, k=k, P=P).")
    best = max(by_length.values(), key=lambda group: (sum(bool(is_known(name)) for name, _ in group), len(group)))
    names = [name for name, _ in best]
    columns = [column for _, column in best]
    if len(by_length) > 1 and len(set(filter(is_known, names))) < 2:
        lengths = ", ".join(f"{name or 'an array'} has {size}" for size, each in by_length.items() for name, _ in each)
        raise JaxstochError(f"The arrays in {path} differ in length: {lengths[:200]}. Save columns of one length.")
    if columns[0].size > max_rows:
        raise JaxstochError(f"{path} is over the limit of {max_rows:,} rows. Keep fewer.")
    comments = [line for name, array in arrays.items() if (line := _as_comment(name, array))]
    return Arrays(np.column_stack(columns).astype(float), names if any(names) else [], comments)


def one_array(path: Path, max_bytes: int, remedy: str) -> np.ndarray:
    """The array in an .npy file, of any shape. `remedy` ends the message for a file that cannot be read."""
    try:
        if path.stat().st_size > max_bytes:
            raise JaxstochError(f"{path} is over the limit of {max_bytes >> 20} MiB. Save a smaller array.")
        data = path.read_bytes()
    except OSError as error:
        raise JaxstochError(f"Cannot read {path}: {error.strerror or error}. {remedy}") from None
    if data.startswith(_GIT_LFS):
        raise JaxstochError(f"{path} is only a pointer of Git LFS. Fetch its contents with `git lfs pull`.")
    if not data.startswith(_NPY):
        raise JaxstochError(f"{path} is {'not in the .npy format of NumPy' if data else 'empty'}. {remedy}")
    try:
        array = _read_array(io.BytesIO(data), len(data))
    except (*_DAMAGE, SyntaxError, TypeError) as error:
        raise JaxstochError(f"{path} is a damaged NumPy file ({str(error)[:80]}). {remedy}") from None
    if array is None:
        raise JaxstochError(
            f"{path} holds pickled Python objects. Opening those can run code, so they are not read. "
            "Save a plain array of numbers."
        )
    return array


def _named_arrays(data: bytes, path: str, max_bytes: int) -> dict[str, np.ndarray]:
    """The arrays of an .npz by name, or that of an .npy under "". Pickled ones are refused, or else left out."""
    if data.startswith(_NPY):
        arrays = {"": _read_array(io.BytesIO(data), len(data))}
    else:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
            if sum(each.file_size for each in members) > max_bytes or len(members) > MOST_ARRAYS:
                raise JaxstochError(
                    f"Once unpacked, {path} is over the limit of {max_bytes >> 20} MiB or of {MOST_ARRAYS} arrays. "
                    "Save only the columns that are needed."
                )
            arrays = {x.filename.removesuffix(".npy"): _read_array(archive.open(x), x.file_size) for x in members}
    plain = {name: array for name, array in arrays.items() if array is not None}
    if len(plain) < len(arrays):
        if len(arrays) <= 2:  # a table has two columns, so none can be spared
            raise JaxstochError(
                f"{path} holds pickled Python objects, such as a dict. Opening those can run code, so they are not "
                "read. Save plain arrays, as in np.savez(path, k=k, P=P)."
            )
        warn(f"{path} holds pickled Python objects, which are not opened. If they give the units, say so yourself.")
    return plain


def _read_array(file: IO[bytes], size: int) -> np.ndarray | None:
    """The array in an .npy file of `size` bytes; None if it holds pickled objects.

    The header is read first, since NumPy would allocate whatever it promises.
    """
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        return None
    if math.prod(shape) * max(dtype.itemsize, 1) > size:
        raise ValueError(f"it is too short for an array of shape {shape}")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _named_columns(name: str, array: np.ndarray, path: str, read_matrix: bool) -> list[tuple[str, np.ndarray]]:
    """A vector, each field of a record array, or the columns of a matrix along its longer side; with their names."""
    if array.dtype.names:
        fields = array.dtype.names
        return [each for field in fields for each in _named_columns(field, array[field], path, read_matrix=False)]
    array = np.squeeze(array)
    if array.dtype.kind not in "fiu" or array.size < 2 or (array.ndim > 1 and not read_matrix):
        return []
    if array.ndim == 1:
        return [("" if re.fullmatch(r"arr_\d+", name) else name, array)]  # np.savez's name for an unnamed one
    if array.ndim > 2 or min(array.shape) > MOST_ARRAYS:
        raise JaxstochError(
            f"{path} holds an array of shape {array.shape}. Save one table, of at most {MOST_ARRAYS} columns."
        )
    return [("", column) for column in (array.T if array.shape[0] >= array.shape[1] else array)]


def _as_comment(name: str, array: np.ndarray) -> str:
    """An array of a few texts, or a number that is named as k's unit, as a text file's comment would have it; or ""."""
    if array.dtype.kind in "US" and 0 < array.size <= MOST_ARRAYS:
        texts = (x.decode("latin-1") if isinstance(x, bytes) else x for x in array.ravel().tolist())
        return f"{name}: {', '.join(texts)}"
    is_unit = array.dtype.kind in "fiu" and array.size == 1 and re.fullmatch(r"(?i)k?_?units?(?:_k)?", name)
    return f"k in units of {array.item()}" if is_unit and array.item() != 1 else ""
