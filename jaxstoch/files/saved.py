"""Models as versioned JSON. Files of every earlier format version must keep opening."""

import collections
import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..base.errors import JaxstochError
from ..boundary.reporting import warn
from ..boundary.tracing import is_concrete
from ..models.base import Assumption, Model, in_float64
from ..models.catalogue import CATALOGUE, catalogue
from ..models.formula.potential import Formula
from ..models.hubble_flow import HubbleFlow, HubbleTailored
from ..models.potential import Potential
from ..models.table import tabulated
from ..numerics.spline import DEGREE, MAX_CELLS, Spline
from .atomic import write_whole
from .parsing.text import PathLike

FORMAT_VERSION = 1
_KINDS: dict[str, Any] = {"hubble-tailored": HubbleTailored, "potential": Potential, "hubble-flow": HubbleFlow}
_FUNCTIONS = {"hubble-tailored": (), "potential": ("V", "kinetic"), "hubble-flow": ("eps1",)}
# Files of the first release have no `notes_about`. Its fixed opening words stand in for that.
_FIRST_RELEASE_TOPICS = {"The pivot": "pivot", "The amplitude": "amplitude", "The start": "start"}


def save_model(model: Model, path: PathLike) -> None:
    """Save a model as JSON at full precision, for `read_model`.

    Of a Python function of your own only the parameters are kept, with a warning. Formulas, tables and the catalogue's
    models are kept whole.

    Args:
        model: A `Potential`, a `HubbleFlow` or a `HubbleTailored`; not a batch.
        path: The file. It is replaced whole or not at all.

    Raises:
        JaxstochError: If the model is of another type or is inside `jit`, `grad` or `vmap`, or the file cannot be
            written.
    """
    record = model_record(model)
    write_whole(path, (json.dumps(record, indent=1, ensure_ascii=False) + "\n").encode())
    if "incomplete" in record:
        warn(f"{path}: {record['incomplete']}")


def model_record(model: Model) -> dict[str, Any]:
    """What `save_model` writes, as plain dicts, lists, text and numbers."""
    if not is_concrete(model):
        raise JaxstochError("A model cannot be saved inside jit, grad or vmap. Return it, and save it outside.")
    in_float64(model)
    kind = next((name for name, cls in _KINDS.items() if type(model) is cls), None)
    if kind is None:
        raise JaxstochError(f"A {type(model).__name__} cannot be saved. Use a Potential or a HubbleFlow.")
    values = vars(model)
    functions = {name: _describe(name, values[name]) for name in _FUNCTIONS[kind] if values[name] is not None}
    record = {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "functions": functions,
        "fields": {name: None if values[name] is None else float(values[name]) for name in _fields(kind)},
        "notes": list(model.notes),
        "params": _encode(values.get("params")),
    }
    if model.notes:
        record["notes_about"] = [getattr(note, "about", "") for note in model.notes]
    if missing := [name for name, entry in functions.items() if "python" in entry]:
        record["incomplete"] = f"Only the parameters are saved, not the Python function. {_remedy(missing)}"
    return record


def parse_model(text: str, path: str, overrides: Mapping[str, Any]) -> Model:
    """The model in a saved file or in a run's summary, with some of its values or functions replaced."""
    try:
        record = json.loads(text)
        if isinstance(record, dict) and isinstance(record.get("model"), dict):
            record = record["model"]
        if not isinstance(record, dict) or "format_version" not in record:
            raise JaxstochError(f"{path} is JSON, but not a saved model. Give a file from save_model.")
        version = record["format_version"]
        if type(version) is not int or version < 1:
            raise ValueError("format_version must be a whole number, from 1")
        if version > FORMAT_VERSION:
            raise JaxstochError(
                f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade jaxstoch."
            )
        model, changes = _build(record, path, dict(overrides))
    except JaxstochError:
        raise
    except RecursionError:
        raise JaxstochError(f"{path} is nested too deeply to be a saved model. Save it again.") from None
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
        reason = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise JaxstochError(f"{path} is damaged: {reason[:200]}. Restore it, or save the model again.") from None
    return model.replace(**changes)


def _fields(kind: str) -> list[str]:
    return [f.name for f in dataclasses.fields(_KINDS[kind]) if not f.metadata and f.name != "params"]


def _remedy(missing: list[str]) -> str:
    return f"Open the file in Python, with read_model(path, {', '.join(f'{name}=...' for name in missing)})."


def _describe(slot: str, function: Any) -> dict[str, Any]:
    if isinstance(function, Formula):
        return {"formula": function.text}
    if function is tabulated:
        return {"table": "ln"}
    for name, entry in CATALOGUE.items():
        if getattr(entry.build(), slot, None) is function:
            return {"catalogue": name}
    return {"python": getattr(function, "__name__", type(function).__name__)}


def _function(slot: str, entry: dict[str, Any], params: Any) -> Any:
    if "formula" in entry:
        formula = Formula(entry["formula"])
        formula.require_names(params or {})
        return formula
    if "catalogue" in entry:
        original: Any = catalogue(entry["catalogue"])
        if lost := original.params.keys() - params.keys():
            raise KeyError(min(lost))
        return getattr(original, slot)
    if entry["table"] != "ln" or not isinstance(params, Spline):
        raise ValueError("the table has no spline")
    return tabulated


def _build(record: dict[str, Any], path: str, changes: dict[str, Any]) -> tuple[Model, dict[str, Any]]:
    """The model as saved, and those of the changes that are not functions."""
    kind = record["kind"]
    slots, params = _FUNCTIONS[kind], _decode(record["params"])
    # A lost field must not take its default silently. One added after version 1 needs a value here.
    values = {name: None if x is None else _real(x) for name, x in record["fields"].items()}
    if unknown := (values.keys() ^ _fields(kind)) | (record["functions"].keys() - slots):
        raise KeyError(min(unknown))
    missing = []
    for slot in slots:
        entry = record["functions"].get(slot)
        if callable(changes.get(slot)):
            values[slot] = changes.pop(slot)
        elif entry is not None and "python" in entry:
            missing.append(slot)
        elif entry is not None:
            values[slot] = _function(slot, entry, params)
    if missing:
        held = json.dumps({"params": record["params"]} | {k: x for k, x in record["fields"].items() if x is not None})
        raise JaxstochError(
            f"{path} holds only the parameters of a model built from a Python function: {held[:2000]}. "
            + _remedy(missing)
        )
    if slots:
        notes = record["notes"]
        if not isinstance(notes, list) or not all(isinstance(note, str) for note in notes):
            raise ValueError("notes must be a list of sentences")
        topics = record.get("notes_about") or [_FIRST_RELEASE_TOPICS.get(" ".join(x.split()[:2]), "") for x in notes]
        values |= {"params": params, "notes": tuple(Assumption(*pair) for pair in zip(notes, topics, strict=True))}
    return _KINDS[kind](**values), changes


def _real(value: Any) -> Any:
    if type(value) not in (int, float) or not np.isfinite(float(value)):
        raise ValueError(f"{value!r} is not a finite number")
    return value


def _encode(tree: Any) -> Any:
    """A pytree as JSON. A key that starts with $ marks what JSON has no type for."""
    if tree is None:
        return None
    if isinstance(tree, Spline):
        breaks, coefficients = tree.cells()
        return {"$spline": {"breaks": breaks.tolist(), "coefficients": coefficients.tolist()}}
    if isinstance(tree, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in tree):
            return {key: _encode(value) for key, value in tree.items()}
    elif hasattr(tree, "_asdict"):
        return {"$named": _encode(tree._asdict())}
    elif isinstance(tree, list | tuple):
        items = [_encode(value) for value in tree]
        return items if isinstance(tree, list) else {"$tuple": items}
    elif jax.tree_util.all_leaves([tree]):
        array = np.asarray(tree)
        return {"$array": array.tolist()} if array.ndim else array.item()
    leaves = jax.tree_util.tree_leaves_with_path(tree)  # a class of the user's: keep its numbers by name
    return {jax.tree_util.keystr(key).lstrip("."): _encode(leaf) for key, leaf in leaves}


def _decode(node: Any) -> Any:
    if isinstance(node, list):
        return [_decode(item) for item in node]
    if not isinstance(node, dict):
        return node if node is None or isinstance(node, bool) else _real(node)
    if "$spline" in node:
        breaks, coefficients = (np.array(node["$spline"][key], float) for key in ("breaks", "coefficients"))
        fits = breaks.ndim == 1 and coefficients.shape == (len(breaks) - 1, DEGREE + 1)
        finite = np.isfinite(breaks).all() and np.isfinite(coefficients).all()
        if not (fits and finite and len(coefficients) <= MAX_CELLS and (np.diff(breaks) > 0).all()):
            raise ValueError("the spline's cells do not fit together")
        return Spline.padded(breaks, coefficients)
    if "$array" in node:
        return np.array(_decode(node["$array"]))
    if "$tuple" in node:
        return tuple(_decode(node["$tuple"]))
    if "$named" in node:
        values = _decode(node["$named"])
        return collections.namedtuple("Params", list(values))(**values)
    return {key: _decode(value) for key, value in node.items()}
