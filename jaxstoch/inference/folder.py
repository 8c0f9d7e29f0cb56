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
from .likelihood import Solved
from .posterior import Posterior
from .result import Fit
from .rounds import Record

FORMAT_VERSION = 1
RECORD = "fit.json"
_SAME = 0.01  # the most that a point may differ by when it is solved again; another CPU moves it far less
_EXPONENT_UNIT = 10.0  # pulls and ln f_PBH magnify a change of the spectrum, so they are compared in this unit
_ELSEWHERE = "Choose another folder, or delete that file to start again."


def made_folder(folder: PathLike) -> Path:
    """The folder, which exists and can be written to."""
    try:
        path = Path(folder).expanduser()
        path.mkdir(parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError("it cannot be written to")
    except (OSError, TypeError, ValueError) as error:
        raise JaxstochError(f"Cannot keep a fit in {folder}: {error}. Choose another folder.") from None
    return path


def settings_of(posterior: Posterior, chains: int, seed: int) -> dict[str, Any]:
    """What a record must share with a fit that resumes from it, as JSON has it. The rest shows in the predictions."""
    data = posterior.likelihood
    pta = data.pta
    table = posterior.predictor.table
    heights = posterior.heights
    settings = {
        "priors": list(posterior.priors.items()),
        "fixed parameters": posterior.fixed,
        "strength": None if posterior.strength is None else [posterior.strength, heights.first, heights.second],
        "pulsar timing data": None if pta is None else _checksum(pta.frequency, pta.log10_rho, pta.log_density),
        "smoothing": data.smoothing,
        "CMB data": data.cmb,
        "limits": [data.limits, None if table is None else _checksum(np.float32(table.segments))],
        "reported quantities": posterior.predictor.quantities,
        "chains": chains,
        "seed": seed,
    }
    return json.loads(json.dumps(settings))


def _checksum(*arrays: Any) -> str:
    return hashlib.sha256(b"".join(np.ascontiguousarray(x).tobytes() for x in arrays)).hexdigest()


def save_record(folder: Path, record: Record, settings: dict[str, Any]) -> None:
    """Write the record whole."""
    stored = {
        "format_version": FORMAT_VERSION,
        "kind": "fit",
        "jaxstoch": __version__,
        "settings": settings,
        "ends": record.ends,
        "divergences": record.divergences,
        "first_kept": None if record.first_kept == record.rounds else record.first_kept,  # None if yet to be drawn
        "x": _for_json(record.x),
        "log_surrogate": _for_json(record.log_surrogate),
        "solved": {name: _for_json(column) for name, column in record.solved.items()},
    }
    write_whole(folder / RECORD, (json.dumps(stored, allow_nan=False) + "\n").encode())


def _for_json(array: np.ndarray) -> list:
    """The array as nested lists. JSON has no NaN and no infinity, so those become text."""
    cells = array.astype(object)
    cells[~np.isfinite(array)] = array[~np.isfinite(array)].astype(str)
    return cells.tolist()


def read_record(folder: Path, settings: dict[str, Any], posterior: Posterior) -> Record | None:
    """The record of this very fit; None if the folder has none. One that is damaged or of another fit is refused."""
    path = folder / RECORD
    if not path.exists():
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
        differing = [name for name in settings if stored["settings"][name] != settings[name]]
        if differing:
            raise JaxstochError(f"{path} is of a fit with other {' and other '.join(differing)}. {_ELSEWHERE}")
        record = Record(
            x=np.array(stored["x"], float),
            log_surrogate=np.array(stored["log_surrogate"], float),
            ends=stored["ends"],
            divergences=stored["divergences"],
            first_kept=stored["first_kept"],
            solved={name: np.array(column, float) for name, column in stored["solved"].items()},
        )
        if not _is_consistent(record, posterior):
            raise ValueError("its parts do not fit together")
    except JaxstochError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise JaxstochError(f"{path} is damaged: {reason[:200]}. {_ELSEWHERE}") from None
    if not _gives_same_predictions(record, posterior):
        raise JaxstochError(
            f"{path} is of a fit of another model or template, or with other settings: its points now give other "
            f"predictions. {_ELSEWHERE}"
        )
    return record


def _is_consistent(record: Record, posterior: Posterior) -> bool:
    """Whether the parts of a record that was read have the types, shapes and columns that this posterior gives them."""
    first_kept = record.first_kept or 0
    return (
        all(type(each) is int for each in (*record.ends, *record.divergences, first_kept))
        and record.rounds == len(record.divergences)
        and first_kept < record.rounds
        and record.x.shape == (max(record.ends), len(posterior.priors))
        and bool(np.isfinite(record.x).all())
        and record.log_surrogate.shape == (len(record.x),)
        and record.start_of(record.rounds - 1) <= record.solves <= record.ends[-1]
        and all(len(column) == record.solves for column in record.solved.values())
        and all(name in record.solved for name in posterior.column_names(gaussian=True))
    )


def _gives_same_predictions(record: Record, posterior: Posterior) -> bool:
    """Solve a few stored points again. Only that can tell whether a user's function, or a setting, has changed."""
    solvable = np.flatnonzero(record.solved["status"] == 0)
    rows = solvable[[0, solvable.size // 2, -1]] if solvable.size else np.array([0, record.solves - 1])
    then = {name: column[rows] for name, column in record.solved.items()}
    guesses: list[Strength | None] = [None] * rows.size
    if posterior.strength is not None and solvable.size:
        guesses = [Strength(share, slope) for share, slope in zip(then["share"], then["slope"], strict=True)]
    now = posterior.solve(record.x[rows], guesses)
    if now.keys() != then.keys():
        return False
    with np.errstate(all="ignore"):
        return np.allclose(
            _comparable(posterior, now), _comparable(posterior, then), rtol=0, atol=_SAME, equal_nan=True
        )


def _comparable(posterior: Posterior, solved: Solved) -> np.ndarray:
    """The status and the predictions of each point, in columns in which a difference of `_SAME` means about as much."""
    data = posterior.likelihood
    columns = [solved["status"], data.residuals(solved), data.pulls(solved) / _EXPONENT_UNIT, data.excesses(solved)]
    columns += [
        np.log(solved[name]) for name in ("peak_power", "peak_wavenumber", "mu", "delta_n_eff") if name in solved
    ]
    if "log_f_pbh" in solved:
        columns.append(np.arcsinh(solved["log_f_pbh"] / _EXPONENT_UNIT))
    return np.column_stack(columns)


def save_chains(folder: Path, result: Fit) -> None:
    """Write the chains for GetDist and for ArviZ. A parameter with a log prior becomes `log10_` and its name."""
    free = {}
    ranges = {}
    for name, prior in result.priors.items():
        if prior.kind == "log":
            free[f"log10_{name}"] = np.log10(result.samples[name])
            ranges[f"log10_{name}"] = np.log10([prior.first, prior.second])
        else:
            free[name] = result.samples[name]
        if prior.kind == "uniform":
            ranges[name] = np.array([prior.first, prior.second])
    derived = {name: column for name, column in result.derived.items() if name not in free}
    _save_for_getdist(folder, free, derived, ranges, result.derived["log_likelihood"])
    _save_for_arviz(folder, free | derived, result)


def _save_for_getdist(folder: Path, free: Solved, derived: Solved, ranges: Solved, log_likelihood: np.ndarray) -> None:
    """Write `chain_1.txt` and so on, the names of their columns, and the ends of the priors."""
    # GetDist cannot take a column with NaN or infinity, such as the mean mass of a model without black holes.
    derived = {name: column for name, column in derived.items() if np.isfinite(column).all()}
    header = f"weight minus_log_likelihood {' '.join(free | derived)}; format_version {FORMAT_VERSION}"
    weight = np.ones(log_likelihood.shape)
    chains = np.stack([weight, -log_likelihood, *free.values(), *derived.values()], axis=-1)
    for number, chain in enumerate(chains, 1):
        text = io.BytesIO()
        np.savetxt(text, chain, "%.17g", header=header, encoding="utf-8")
        write_whole(folder / f"chain_{number}.txt", text.getvalue())
    names = [*free, *(f"{name}*" for name in derived)]  # a star marks a derived parameter
    write_whole(folder / "chain.paramnames", "".join(f"{name}\n" for name in names).encode())
    lines = [f"{name} {low:.17g} {high:.17g}\n" for name, (low, high) in ranges.items()]
    write_whole(folder / "chain.ranges", "".join(lines).encode())


def _save_for_arviz(folder: Path, columns: Solved, result: Fit) -> None:
    """Write `chains.nc`, with the group "posterior". A parameter that is named as an axis gets an underscore."""
    xarray = required("xarray")
    axes = ("chain", "draw")
    version = {"format_version": FORMAT_VERSION}
    library = {"inference_library": "jaxstoch", "inference_library_version": __version__}
    posterior = xarray.Dataset(
        {f"{name}_" if name in axes else name: (axes, column) for name, column in columns.items()},
        coords=dict(zip(axes, map(np.arange, result.derived["log_likelihood"].shape), strict=True)),
        attrs={**library, "divergences": result.divergences, **version},
    )
    tree = xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=version), "posterior": posterior})
    write_whole(folder / "chains.nc", bytes(tree.to_netcdf(engine="h5netcdf")))
