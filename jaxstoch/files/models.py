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
    files, notes = [Path(os.path.expanduser(each)) for each in paths], []
    if len(files) == 1 and os.path.isdir(files[0]):
        files = _named_files(files[0])
    if len(files) == 1:
        text = read_file(files[0], role_of)
        if isinstance(text, str) and (formula := _formula_in(text)):
            return _from_formula(formula, files[0], columns, overrides)
        if isinstance(text, str) and _is_saved_model(text, files[0]):
            if columns is not None:
                raise JaxstochError(f"{files[0]} is a saved model and has no columns. Leave columns out.")
            return parse_model(text, str(files[0]), overrides)
        sibling = _sibling(files[0])
        tables = [parse_table(text, str(files[0]), one_column=sibling is not None)]
        if tables[0].values.shape[1] == 1:
            if sibling is None:
                tables[0].refuse_empty(role_of)
                raise JaxstochError(
                    f"{files[0]} has one column, and a model needs two: φ and V, or N and ε₁. "
                    "Give the other file with it."
                )
            tables.append(read_table(sibling, one_column=True))
            tables.sort(key=lambda table: role_of(Path(table.path).stem) != "phi")
            notes.append(_SIBLING)
    else:
        tables = [read_table(file, one_column=True) for file in files]
    source = " + ".join(table.path for table in tables)
    return table_model(quantities(tables, columns, source), source, overrides, notes)


def _is_saved_model(text: str, file: Path) -> bool:
    is_json = text.lstrip().startswith(("{", "[")) and (file.suffix == ".json" or '":' in text[:200])
    return is_json and not re.match(r'\s*\[\s*\[\s*[-\d"]', text)  # a list of rows is a table


def _formula_in(text: str) -> str:
    """The text without its comments and its "V =", if it is a formula in φ and has no row of numbers."""
    if len(text) > 2 * MAX_LENGTH or text.lstrip().startswith(("{", "[")):
        return ""
    lines = [line for line in re.sub(r"[#!%].*", "", text).split("\n") if line.strip()]
    formula = re.sub(r"\A\s*V\w*\s*(?:[\[(][^=]{1,20}[\])])?\s*:?=", "", "\n".join(lines))
    has_rows = any(re.fullmatch(r"[^a-cf-zA-CF-Z(\[]*\d[^a-cf-zA-CF-Z(\[]*", line) for line in lines)
    return formula if not has_rows and re.search(r"[Pp]hi|φ|ϕ", formula) and re.search(r"[*^]", formula) else ""


def _from_formula(formula: str, file: Path, columns: Columns, overrides: dict[str, Any]) -> Model:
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


def quantities(tables: list[TextTable], columns: Columns, source: str) -> dict[str, np.ndarray]:
    """The columns that make the model, by quantity, from one table or several of one column each."""
    first = tables[0]
    if len(tables) == 1:
        try:
            found = find_columns(first.headers, first.values.shape[1], columns, source)
        except JaxstochError:
            first.refuse_empty(role_of)
            raise
        places = {role: (first, index) for role, index in found.items()}
    else:
        for table in tables:
            if table.values.shape != (len(first.values), 1):
                shapes = "; ".join(f"{t.path} is {t.values.shape[0]} × {t.values.shape[1]}" for t in tables)
                raise JaxstochError(f"Separate files need one column each and the same rows: {shapes}.")
        names = [_label(table) for table in tables]
        found = find_columns([names, [Path(table.path).name for table in tables]], len(tables), columns, source)
        places = {role: (tables[index], 0) for role, index in found.items()}
    # V′ is only a cross-check, so junk in it must not stop the reading.
    return {
        role: np.nan_to_num(table.values[:, index], posinf=0, neginf=0) if role == "dV" else table.column(index)
        for role, (table, index) in places.items()
    }


def _label(table: TextTable) -> str:
    """A one-column file's header, if that is a usual name, or else the file's name."""
    return next((names[0] for names in table.headers if role_of(names[0])), Path(table.path).stem)


def _listing(folder: Path) -> list[Path]:
    try:
        return sorted(file for file in folder.iterdir() if file.is_file())
    except OSError as error:
        raise JaxstochError(f"Cannot list {folder}: {error.strerror}. Name the files themselves.") from None


def _named_files(folder: Path) -> list[Path]:
    if files := [file for file in _listing(folder) if role_of(file.stem)]:
        return files
    raise JaxstochError(
        f"{folder} is a folder without files named for their quantity, such as field_values.dat and "
        "potential.dat. Name the file itself."
    )


def _sibling(file: Path) -> Path | None:
    if (stem := _PAIR.get(file.stem.lower())) is None:
        return None
    return next((other for other in _listing(file.parent) if other.name.lower() == stem + file.suffix.lower()), None)
