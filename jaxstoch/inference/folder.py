"""The folder of a fit: the record that it resumes from, and its chains for GetDist and ArviZ."""

import hashlib
import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import JaxstochError
from ..base.version import __version__
from ..files.atomic import write_whole
from ..files.parsing.text import PathLike, read_text
from .chains import required
from .height import Strength
from .posterior import OF_THE_PEAK, Posterior
from .result import Fit
from .rounds import Record

FORMAT_VERSION = 1
RECORD = "fit.json"
_SAME = 0.01  # the most that a feature may differ by when a point is solved again; another CPU moves it far less
_ELSEWHERE = "Choose another folder, or delete that file to start again."


def made_folder(folder: PathLike) -> Path:
    """The folder, which exists and can be written to."""
    try:
        (path := Path(folder).expanduser()).mkdir(parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError("it cannot be written to")
    except (OSError, TypeError, ValueError) as error:
        raise JaxstochError(f"Cannot keep a fit in {folder}: {error}. Choose another folder.") from None
    return path


def settings_of(posterior: Posterior, chains: int, seed: int) -> dict[str, Any]:
    """What a record must share with a fit that resumes from it, as JSON has it. `require_same` compares the sources."""
    data, table = posterior.likelihood, posterior.predictor.table
    settings = {
        "priors": list(posterior.priors.items()),
        "fixed parameters": posterior.fixed,
        "strength": posterior.strength and [posterior.strength, *posterior.heights[1:]],
        "pulsar timing data": data.pta and _checksum(data.pta.frequency, data.pta.log10_rho, data.pta.log_density),
        "smoothing": data.smoothing,
        "CMB data": data.cmb,
        "limits": [data.limits, table and _checksum(np.float32(table.segments))],
        "reported quantities": posterior.predictor.quantities,
        "chains": chains,
        "seed": seed,
    }
    return json.loads(json.dumps(settings))


def _checksum(*arrays: Any) -> str:
    return hashlib.sha256(b"".join(np.ascontiguousarray(x).tobytes() for x in arrays)).hexdigest()


def save_record(folder: Path, record: Record, settings: dict[str, Any]) -> None:
    """Write the record whole."""
    stored = {"format_version": FORMAT_VERSION, "kind": "fit", "jaxstoch": __version__, "settings": settings}
    first_kept = None if record.first_kept == len(record.ends) else record.first_kept  # unless it is yet to be drawn
    stored |= {"ends": record.ends, "divergences": record.divergences, "first_kept": first_kept}
    stored |= {"x": _listed(record.x), "log_surrogate": _listed(record.log_surrogate)}
    stored["solved"] = {name: _listed(x) for name, x in record.solved.items()}
    write_whole(folder / RECORD, (json.dumps(stored, allow_nan=False) + "\n").encode())


def _listed(array: np.ndarray) -> list:
    """JSON has no NaN and no infinity, so those become text."""
    cells = array.astype(object)
    cells[~np.isfinite(array)] = array[~np.isfinite(array)].astype(str)
    return cells.tolist()


def read_record(folder: Path, settings: dict[str, Any], posterior: Posterior) -> Record | None:
    """The record of this very fit; None if the folder has none."""
    if not (path := folder / RECORD).exists():
        return None
    try:
        stored = json.loads(read_text(path))
        if stored["kind"] != "fit" or type(stored["format_version"]) is not int:
            raise ValueError("it is not the record of a fit")
        if stored["format_version"] > FORMAT_VERSION:
            raise JaxstochError(
                f"{path} has format version {stored['format_version']}, and this release reads up to {FORMAT_VERSION}. "
                "Upgrade jaxstoch."
            )
        if other := [name for name in settings if stored["settings"][name] != settings[name]]:
            raise JaxstochError(f"{path} is of a fit with other {' and other '.join(other)}. {_ELSEWHERE}")
        record = _record(stored, posterior)
    except JaxstochError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise JaxstochError(f"{path} is damaged: {reason[:200]}. {_ELSEWHERE}") from None
    _require_same(record, posterior, path)
    return record


def _record(stored: dict[str, Any], posterior: Posterior) -> Record:
    solved = {name: np.array(x, float) for name, x in stored["solved"].items()}
    x, log_surrogate = np.array(stored["x"], float), np.array(stored["log_surrogate"], float)
    record = Record(x, log_surrogate, stored["ends"], stored["divergences"], stored["first_kept"], solved)
    whole = (
        all(type(each) is int for each in (*record.ends, *record.divergences, record.first_kept or 0))
        and len(record.ends) == len(record.divergences) > (record.first_kept or 0)
        and x.shape == (max(record.ends), len(posterior.priors))
        and np.isfinite(x).all()
        and log_surrogate.shape == x.shape[:1]
        and record.start_of(len(record.ends) - 1) <= record.solves <= record.ends[-1]
        and {len(column) for column in solved.values()} == {record.solves}
        and {*posterior.predictor.names(), *OF_THE_PEAK * (posterior.strength is not None)} <= solved.keys()
    )
    if not whole:
        raise ValueError("its parts do not fit together")
    return record


def _require_same(record: Record, posterior: Posterior, path: Path) -> None:
    """Solve stored points again. Only that can tell whether a user's function, or a setting, has changed."""
    rows = np.flatnonzero(record.solved["status"] == 0)
    rows = rows[[0, rows.size // 2, -1]] if rows.size else np.array([0, record.solves - 1])
    then = {name: x[rows] for name, x in record.solved.items()}
    guesses: list[Strength | None] = [None] * rows.size
    if posterior.strength is not None and not then["status"].any():
        guesses = [Strength(*pair) for pair in zip(then["share"], then["slope"], strict=True)]
    now = posterior.solve(record.x[rows], guesses)

    def compared(solved: dict[str, np.ndarray]) -> np.ndarray:
        positive = [solved[name] for name in ("peak_power", "peak_wavenumber", "mu", "delta_n_eff") if name in solved]
        depth = [np.arcsinh(solved["log_f_pbh"] / 10)] if "log_f_pbh" in solved else []
        spectrum, pulls, excesses = posterior.features(solved)
        return np.column_stack([solved["status"], spectrum[:, :-1], pulls / 10, excesses, *np.log(positive), *depth])

    with np.errstate(all="ignore"):
        same = now.keys() == then.keys() and np.allclose(compared(now), compared(then), 0, _SAME, equal_nan=True)
    if not same:
        raise JaxstochError(
            f"{path} is of a fit of another model or template, or with other settings: its points now give other "
            f"predictions. {_ELSEWHERE}"
        )


def columns_of(result: Fit) -> dict[str, np.ndarray]:
    """The free parameters as their priors are uniform: one with a log prior is `log10_` and its name."""
    return {
        f"log10_{name}" if result.priors[name].kind == "log" else name: np.log10(x)
        if result.priors[name].kind == "log"
        else x
        for name, x in result.samples.items()
    }


def save_chains(folder: Path, result: Fit) -> None:
    """Write `chain_1.txt` and so on, with their names and ranges, for GetDist; and `chains.nc`, for ArviZ."""
    free = columns_of(result)
    derived = {name: x for name, x in result.derived.items() if name not in free}
    # GetDist cannot take a column with NaN or infinity, such as the mean mass of a model without black holes.
    finite = {name: x for name, x in derived.items() if np.isfinite(x).all()}
    header = f"weight minus_log_likelihood {' '.join(free | finite)}; format_version {FORMAT_VERSION}"
    log_likelihood = result.derived["log_likelihood"]
    table = np.stack([np.ones(log_likelihood.shape), -log_likelihood, *(free | finite).values()], -1)
    for number, chain in enumerate(table, 1):
        np.savetxt(text := io.BytesIO(), chain, "%.17g", header=header, encoding="utf-8")
        write_whole(folder / f"chain_{number}.txt", text.getvalue())
    names = [*free, *(f"{name}*" for name in finite)]
    write_whole(folder / "chain.paramnames", "".join(f"{name}\n" for name in names).encode())
    ranges = [
        f"{name} {' '.join(f'{end:.17g}' for end in (np.log10(prior[1:]) if prior.kind == 'log' else prior[1:]))}\n"
        for name, prior in zip(free, result.priors.values(), strict=True)
        if prior.kind != "normal"
    ]
    write_whole(folder / "chain.ranges", "".join(ranges).encode())
    write_whole(folder / "chains.nc", _netcdf(free | derived, result))


def _netcdf(columns: dict[str, np.ndarray], result: Fit) -> bytes:
    with required("h5netcdf").File(data := io.BytesIO(), "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        group = file.create_group("posterior")
        group.attrs.update(inference_library="jaxstoch", inference_library_version=__version__)
        group.attrs.update(divergences=result.divergences, format_version=FORMAT_VERSION)
        group.dimensions = sizes = dict(zip(("chain", "draw"), result.derived["log_likelihood"].shape, strict=True))
        for name, size in sizes.items():
            group.create_variable(name, (name,), data=np.arange(size))
        for name, x in columns.items():
            group.create_variable(name + "_" * (name in sizes), tuple(sizes), data=x)
    return data.getvalue()
