"""Models as versioned JSON. Files of every earlier format version must keep opening."""

import collections
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..base.errors import JaxstochError
from ..boundary.reporting import warn
from ..boundary.tracing import require_known
from ..models.base import Assumption, Model, in_float64, number_fields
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
# The fields of each kind that hold functions.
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
    require_known(model, "A model cannot be saved inside jit, grad or vmap. Return it, and save it outside.")
    in_float64(model)  # refuses one that is malformed
    kind = next((name for name, cls in _KINDS.items() if type(model) is cls), None)
    if kind is None:
        raise JaxstochError(f"A {type(model).__name__} cannot be saved. Use a Potential or a HubbleFlow.")
    values = vars(model)
    numbers = {name: values[name] for name in number_fields(type(model))}
    functions = {name: _encode_function(name, values[name]) for name in _FUNCTIONS[kind] if values[name] is not None}
    record = {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "functions": functions,
        "fields": {name: None if x is None else float(x) for name, x in numbers.items()},
        "notes": list(model.notes),
        "params": _encode(values.get("params")),
    }
    if model.notes:
        record["notes_about"] = [getattr(note, "about", "") for note in model.notes]
    missing = [name for name, entry in functions.items() if "python" in entry]
    if missing:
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
        refuse_newer(path, version, FORMAT_VERSION)
        functions = {name: overrides[name] for name in _FUNCTIONS[record["kind"]] if callable(overrides.get(name))}
        model = _decode_model(record, path, functions)
    except JaxstochError:
        raise
    except RecursionError:
        raise JaxstochError(f"{path} is nested too deeply to be a saved model. Save it again.") from None
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
        reason = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise JaxstochError(f"{path} is damaged: {reason[:200]}. Restore it, or save the model again.") from None
    return model.replace(**{name: value for name, value in overrides.items() if name not in functions})


def refuse_newer(path: PathLike, version: int, newest: int) -> None:
    """Refuse a file whose format version is above the newest that this release knows."""
    if version > newest:
        raise JaxstochError(
            f"{path} has format version {version}, and this release reads up to {newest}. Upgrade jaxstoch."
        )


def _remedy(missing: list[str]) -> str:
    """The sentence that says how to supply the Python functions of these names."""
    return f"Open the file in Python, with read_model(path, {', '.join(f'{name}=...' for name in missing)})."


def _encode_function(field: str, function: Any) -> dict[str, Any]:
    """A model's V, kinetic or eps1 as JSON: its formula, that it is a table, its catalogue entry, or only its name."""
    if isinstance(function, Formula):
        return {"formula": function.text}
    if function is tabulated:
        return {"table": "ln"}
    for name, entry in CATALOGUE.items():
        if getattr(entry.build(), field, None) is function:
            return {"catalogue": name}
    return {"python": getattr(function, "__name__", type(function).__name__)}


def _decode_function(field: str, entry: dict[str, Any], params: Any) -> Any:
    """The inverse of `_encode_function`, for all but a Python function. Raises if `params` lacks what it needs."""
    if "formula" in entry:
        formula = Formula(entry["formula"])
        formula.require_names(params or {})
        return formula
    if "catalogue" in entry:
        original: Any = catalogue(entry["catalogue"])
        lost = original.params.keys() - params.keys()
        if lost:
            raise KeyError(min(lost))
        return getattr(original, field)
    if entry["table"] != "ln" or not isinstance(params, Spline):
        raise ValueError("the table has no spline")
    return tabulated


def _decode_model(record: dict[str, Any], path: str, functions: dict[str, Any]) -> Model:
    """The inverse of `model_record`, with the user's `functions` in place of the saved ones of those names."""
    kind = record["kind"]
    params = _decode(record["params"])
    values = {name: None if x is None else _finite_number(x) for name, x in record["fields"].items()}
    # A lost field must not take its default silently. One added after version 1 needs a value here.
    lost_or_unknown = (values.keys() ^ number_fields(_KINDS[kind])) | (record["functions"].keys() - _FUNCTIONS[kind])
    if lost_or_unknown:
        raise KeyError(min(lost_or_unknown))
    if kind == "hubble-tailored":  # it has numbers alone
        return HubbleTailored(**values)
    saved = {name: x for name, x in record["functions"].items() if x is not None and name not in functions}
    missing = [name for name, entry in saved.items() if "python" in entry]
    if missing:
        held = json.dumps({"params": record["params"]} | {name: x for name, x in values.items() if x is not None})
        raise JaxstochError(
            f"{path} holds only the parameters of a model built from a Python function: {held[:2000]}. "
            + _remedy(missing)
        )
    functions = functions | {name: _decode_function(name, entry, params) for name, entry in saved.items()}
    return _KINDS[kind](**functions, params=params, notes=_decode_notes(record), **values)


def _decode_notes(record: dict[str, Any]) -> tuple[Assumption, ...]:
    """A saved model's notes, each with what it is about."""
    notes = record["notes"]
    if not isinstance(notes, list) or not all(isinstance(note, str) for note in notes):
        raise ValueError("notes must be a list of sentences")
    topics = record.get("notes_about") or [_FIRST_RELEASE_TOPICS.get(" ".join(x.split()[:2]), "") for x in notes]
    return tuple(Assumption(note, topic) for note, topic in zip(notes, topics, strict=True))


def _finite_number(value: Any) -> Any:
    """The value, refused with a ValueError unless it is a finite int or float."""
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
    """The inverse of `_encode`. A class of the user's comes back as a dict."""
    if isinstance(node, list):
        return [_decode(item) for item in node]
    if not isinstance(node, dict):
        return node if node is None or isinstance(node, bool) else _finite_number(node)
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
