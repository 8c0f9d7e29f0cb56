"""Open any file that holds a model: a table, a set of one-column files, or a saved model."""

import dataclasses
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import JaxstochError
from ..boundary.arguments import require_x64
from ..models.base import Model
from ..models.formula.potential import MAX_LENGTH, from_formula
from ..models.potential import Potential
from .parsing.columns import Columns, find_columns, role_of
from .parsing.text import PathLike, TextTable, parse_table, read_file, read_table
from .saved import parse_model
from .tables import table_model

_PAIR = {"field_values": "potential", "potential": "field_values"}  # InflationEasy's input files
_LEFT_HAND_SIDE = re.compile(r"\A\s*V\w*\s*(?:[\[(][^=]{1,20}[\])])?\s*:?=")  # "V =", "V(phi) =" or "V[phi_] :="
_ROW = re.compile(r"[^a-cf-zA-CF-Z(\[]*\d[^a-cf-zA-CF-Z(\[]*")  # digits; no bracket, and no letter but an exponent's
_SIBLING = "phi and V come from InflationEasy's field_values and potential files, found side by side."


def read_model(
    path: PathLike | Sequence[PathLike], *more_paths: PathLike, columns: Columns = None, **overrides: Any
) -> Model:
    """The model in a table of V(φ), of ε₁(N) or of a whole background; in a formula; or in a file from `save_model`.

    What a table leaves open is assumed, and stated in the model's `notes`. A table is also solved, and
    gets a warning if it is too coarse or too rounded for its answer. docs/formats.md has the rules.

    Args:
        path: A file; or one-column files, as a list or as the folder that holds them.
        *more_paths: Further one-column files.
        columns: Needed unless the columns or files have their usual names. Names in order, as
            ["phi", "V"] or "phi,V"; or each quantity's header or number, counted from 1, as
            {"phi": "field", "V": 2} or "phi=field,V=2".
        **overrides: Fields of the model, such as n_cmb, phi_start or a_s. For a formula or a saved model also its
            parameters; for a saved model also the Python functions (V, kinetic, eps1) that a file cannot hold.

    Returns:
        A `Potential` for V(φ) or a formula, a `HubbleFlow` for ε₁(N) or a background, or the model that was saved.
        φ, V and H are in reduced Planck units, as they must be in the file.

    Raises:
        JaxstochError: If a file cannot be read, is damaged or has a newer format; its columns are ambiguous; a table
            has under 12 usable rows; an override is unknown or outside the table; a formula lacks `phi_start` or a
            parameter; a saved model lacks its Python function; or JAX's 64-bit mode is off.
    """
    require_x64()
    paths: list[Any] = [*path, *more_paths] if isinstance(path, list | tuple) else [path, *more_paths]
    if not paths or not all(isinstance(each, str | os.PathLike) and str(each) for each in paths):
        raise JaxstochError("read_model needs the path of a file or a folder, or a list of paths.")
    files = [Path(os.path.expanduser(each)) for each in paths]
    if len(files) == 1 and os.path.isdir(files[0]):
        files = _named_files(files[0])
    if len(files) == 1:
        return _from_one_file(files[0], columns, overrides)
    return _from_tables([read_table(file, one_column=True) for file in files], columns, overrides, notes=[])


def _from_one_file(file: Path, columns: Columns, overrides: dict[str, Any]) -> Model:
    """The model in a formula, a saved model or a table; or in one of InflationEasy's files and the other beside it."""
    text = read_file(file, role_of)
    if isinstance(text, str):
        if formula := _formula_in(text):
            return _from_formula(formula, file, columns, overrides)
        if _is_saved_model(text, file):
            if columns is not None:
                raise JaxstochError(f"{file} is a saved model and has no columns. Leave columns out.")
            return parse_model(text, str(file), overrides)
    sibling = _sibling(file)
    table = parse_table(text, str(file), one_column=sibling is not None)
    if table.values.shape[1] != 1:
        return _from_tables([table], columns, overrides, notes=[])
    if sibling is None:
        table.refuse_empty(role_of)
        raise JaxstochError(
            f"{file} has one column, and a model needs two: φ and V, or N and ε₁. Give the other file with it."
        )
    other = read_table(sibling, one_column=True)
    phi_first = [table, other] if role_of(file.stem) == "phi" else [other, table]
    return _from_tables(phi_first, columns, overrides, notes=[_SIBLING])


def _is_saved_model(text: str, file: Path) -> bool:
    """Whether the text is JSON, and not a list of rows, which is a table."""
    is_json = text.lstrip().startswith(("{", "[")) and (file.suffix == ".json" or '":' in text[:200])
    return is_json and not re.match(r'\s*\[\s*\[\s*[-\d"]', text)


def _formula_in(text: str) -> str:
    """The text without its comments and its "V =", if it is a formula in φ and has no row of numbers; or else ""."""
    if len(text) > 2 * MAX_LENGTH or text.lstrip().startswith(("{", "[")):
        return ""
    lines = [line for line in re.sub(r"[#!%].*", "", text).split("\n") if line.strip()]
    if any(_ROW.fullmatch(line) for line in lines):
        return ""
    formula = _LEFT_HAND_SIDE.sub("", "\n".join(lines))
    has_field = re.search(r"[Pp]hi|φ|ϕ", formula)
    has_operator = re.search(r"[*^]", formula)
    return formula if has_field and has_operator else ""


def _from_formula(formula: str, file: Path, columns: Columns, overrides: dict[str, Any]) -> Model:
    """The model of a file's formula. Those overrides that are no fields of a `Potential` are its parameters."""
    if columns is not None:
        raise JaxstochError(f"{file} holds a formula and has no columns. Leave columns out.")
    if "phi_start" not in overrides:
        raise JaxstochError(
            f"{file} holds a formula, which needs phi_start: a field value some e-folds before the pivot.",
            settings=("phi_start",),
        )
    fields = {field.name for field in dataclasses.fields(Potential)}
    params = {name: x for name, x in overrides.items() if name not in fields}
    return from_formula(formula, params, **{name: x for name, x in overrides.items() if name in fields})


def _from_tables(tables: list[TextTable], columns: Columns, overrides: dict[str, Any], notes: list[str]) -> Model:
    """The model of one table, or of several of one column each."""
    source = " + ".join(table.path for table in tables)
    first = tables[0]
    if len(tables) == 1:
        try:
            found = find_columns(first.headers, first.values.shape[1], columns, source)
        except JaxstochError:
            first.refuse_empty(role_of)  # that is the cause, if so
            raise
        data = {role: _column(first, index, role) for role, index in found.items()}
    else:
        if any(table.values.shape != (len(first.values), 1) for table in tables):
            shapes = "; ".join(f"{t.path} is {t.values.shape[0]} × {t.values.shape[1]}" for t in tables)
            raise JaxstochError(f"Separate files need one column each and the same rows: {shapes}.")
        headers = [[_column_name(table) for table in tables], [Path(table.path).name for table in tables]]
        found = find_columns(headers, len(tables), columns, source)
        data = {role: _column(tables[index], 0, role) for role, index in found.items()}
    return table_model(data, source, overrides, notes)


def _column(table: TextTable, index: int, role: str) -> np.ndarray:
    """A column of finite numbers. V′ is only a cross-check, so junk in it becomes 0 and does not stop the reading."""
    return np.nan_to_num(table.values[:, index], posinf=0, neginf=0) if role == "dV" else table.column(index)


def _column_name(table: TextTable) -> str:
    """A one-column file's header, if that is a usual name, or else the file's name."""
    return next((names[0] for names in table.headers if role_of(names[0])), Path(table.path).stem)


def _files_in(folder: Path) -> list[Path]:
    try:
        return sorted(file for file in folder.iterdir() if file.is_file())
    except OSError as error:
        raise JaxstochError(f"Cannot list {folder}: {error.strerror}. Name the files themselves.") from None


def _named_files(folder: Path) -> list[Path]:
    """The folder's files that are named for a quantity, of which there must be some."""
    files = [file for file in _files_in(folder) if role_of(file.stem)]
    if not files:
        raise JaxstochError(
            f"{folder} is a folder without files named for their quantity, such as field_values.dat and "
            "potential.dat. Name the file itself."
        )
    return files


def _sibling(file: Path) -> Path | None:
    """The other of InflationEasy's two files, if this is one and the other lies beside it."""
    if file.stem.lower() not in _PAIR:
        return None
    name = _PAIR[file.stem.lower()] + file.suffix.lower()
    return next((other for other in _files_in(file.parent) if other.name.lower() == name), None)
