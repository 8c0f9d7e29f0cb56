"""A power spectrum from a table of k and P_R."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.arguments import require_x64
from ..base.errors import JaxstochError
from ..base.failures import warn
from ..inflation.power_spectrum import Spectrum
from .columns import Columns, column_index, parse_columns
from .text import PathLike, TextTable, read_table

LITTLE_H = 0.674  # H₀ in 100 km/s/Mpc (Planck, arXiv:1807.06209)
_LEAST_ROWS = 4

# Names are matched in lower case, without spaces, underscores or TeX.
_MARKUP = re.compile(r"^\s*\d+[:.]|\\(?:math(?:cal|rm|scr)|cal|rm|text|left|right)|[\s_$\\{}]")
_LOGARITHM = re.compile(r"(log10|lg|ln|loge|log)(?:\((.+)\)|\[(.+)\]|(.+))")
_K = re.compile(r"(?:k(?:modes?|values?|vals?|array|list|s)?|(?:comoving)?wave-?numbers?(?:k)?)(?![a-gj-ln-z])(.*)")
_WHICH = "(?:r|s|z|zeta|ζ|ℛ|scalar|curv|curvature|primordial)"
_POWER = re.compile(
    rf"(?:{_WHICH}?(?:cal)?(?:[p𝒫]|pow|power|(?:power)?spectrum|(?:delta|δ)(?:\^?2|²)?){_WHICH}{{0,2}}(?:\^?2|²)?|scalar)"
    r"(?:k|\(k\)|\[k\])?(?:[(\[](?:-|1|dimensionless)?[)\]])?"
)
_PER_MPC = re.compile(r"(?:in)?(?:[*·/]?(?:1|per|inv)?/?mpc(?:\^?-1|\*\*-1|⁻¹|inv)?)?")
_H_PER_MPC = re.compile(r"(?<![a-z])h\s*(?:/\s*mpc|[ *]?mpc\W{0,3}-1|\s*mpc⁻¹)")
_OTHER_UNIT = re.compile(
    r"\bk (?:is )?(?:given )?in (?:units of )?((?:reduced )?planck|m_?pl?\b|[gm]?ev|hz|k_?[*\w]|1/[kg]?pc)"
)
_VOLUME = re.compile(r"(?i)mpc(?:/h)?\W{0,4}[3³]")
_TITLE = re.compile(r"(?i)(?:power|scalar|primordial|curvature) spectrum|[a-z]+ \d+|sep=.*")
_REMEDY = "Name them in order, as in --columns k,P or log10k,log10P, or by number, as in k=1,P=3 (columns= in Python)."


class _Label(NamedTuple):
    role: str | None  # "k" or "P"
    logarithm: str = ""
    unit: str = ""


def read_spectrum(path: PathLike, columns: Columns = None) -> Spectrum:
    """The spectrum in a table of k, in 1/Mpc, and the dimensionless P_R. There is no power outside its rows.

    `n_exit`, `error` and `coarse_grained` need a model, and are NaN. docs/formats.md has the rules.

    Args:
        path: A text table, saved in any of the ways that `read_model` takes.
        columns: Needed unless the columns have their usual names, or are just k and P_R. Names in order, as
            "k,P" or "log10k,lnP"; or each quantity's header or number, counted from 1, as "k=1,P=3".
    """
    require_x64()
    table = read_table(path)
    found = _find(table, columns)
    k, power = (_values(table, *found[role]) for role in "kP")
    return as_table(*_ordered(k * _unit_of_k(table, *found["k"]), power, table.path))


def as_table(k: Any, power: Any) -> Spectrum:
    """P_R at ascending k, as a spectrum without a model."""
    unknown = np.full(len(k), np.nan)
    k, power, unknown, peak_k, peak_power = jax.device_put((k, power, unknown, *_peak(k, power)))
    return Spectrum(
        k=k, n_exit=unknown, power=power, error=unknown, coarse_grained=unknown, peak_k=peak_k, peak_power=peak_power
    )


def _label(name: str) -> _Label:
    key, logarithm = _MARKUP.sub("", name.lower()), ""
    if match := _LOGARITHM.fullmatch(key):
        logarithm, key = match[1], match[2] or match[3] or match[4]
    if match := _K.fullmatch(key):
        return _Label("k", logarithm, re.sub(r"[][()]", "", match[1]))
    return _Label("P" if _POWER.fullmatch(key) else None, logarithm)


def _find(table: TextTable, columns: Columns) -> dict[str, tuple[int, _Label]]:
    """The place of k and of P_R, and what the user and the header say of each."""
    width, given = table.values.shape[1], parse_columns(columns)
    # A title can have as many words as the table has columns, and "ln k" is two words for one.
    spaced = [re.sub(r"(?i)\b(ln|lg|log|log_?10) +", r"\1", line).split() for line in table.preamble[-1:]]
    headers = [row for row in (*table.headers, *spaced) if len(row) == width and not _TITLE.fullmatch(" ".join(row))]
    names = max(headers, key=lambda row: sum(bool(_label(name).role) for name in row), default=[""] * width)
    labels = [_label(name) for name in names]
    if isinstance(given, Mapping):
        said = [(column_index(where, table.headers, width, table.path), str(name)) for name, where in given.items()]
        if unknown := [name for _, name in said if not _label(name).role]:
            raise JaxstochError(f"Unknown quantity {unknown[0]!r} in columns: choose from k, P, log10k, lnP and such.")
    elif len(given) > width:
        raise JaxstochError(f"columns has {len(given)} names, but {table.path} has {width}. Give one for each.")
    else:
        said = [(index, name) for index, name in enumerate(given) if _label(name).role]
        if not said:
            raise JaxstochError(f"columns names neither k nor P. {_REMEDY}")
    found = {}
    for index, name in said:
        mine, theirs = _label(name), labels[index]
        unit = mine.unit or (theirs.unit if theirs.role == "k" else "")
        found[str(mine.role)] = index, _Label(mine.role, mine.logarithm or theirs.logarithm, unit)
    if len({index for index, _ in found.values()}) < len(said):
        raise JaxstochError("columns names one column or quantity twice. Give each its own.", settings=("columns",))
    if width == 2 and not said and not headers:
        return _unnamed(table)
    taken = [index for index, _ in said]
    for role in sorted({"k", "P"} - found.keys()):
        matches = [i for i, label in enumerate(labels) if label.role == role and i not in taken]
        if role == "k":  # k beside its own logarithm, or beside k/k_peak, is no ambiguity
            matches = [i for i in matches if _PER_MPC.fullmatch(labels[i].unit)] or matches
        matches = [i for i in matches if not labels[i].logarithm] or matches
        if len(matches) > 1:
            raise JaxstochError(
                f"{table.path} is ambiguous: {names[matches[0]]!r} and {names[matches[1]]!r} may be {role}. "
                f"Choose with --columns {role}={matches[0] + 1} (columns= in Python)."
            )
        if not matches:
            shown = ", ".join(names)[:200] if any(names) else f"{width}, without a header"
            raise JaxstochError(
                f"Cannot tell k and the dimensionless P_R from the columns of {table.path} ({shown}). {_REMEDY}"
            )
        found[role] = matches[0], labels[matches[0]]
    return found


def _unnamed(table: TextTable) -> dict[str, tuple[int, _Label]]:
    """Two columns without a header are k and P_R, unless they look like something else."""
    first, second = table.column(0), table.column(1)
    steps = np.abs(np.diff(first))
    like_logarithm = len(steps) > 1 and first.max() < 200 and np.ptp(steps) < 0.2 * steps.max()
    if like_logarithm or first.min() <= 0 or second.min() < 0 or np.median(second) > 1:
        raise JaxstochError(
            f"{table.path} is ambiguous: it has no header, and its columns may be logarithms, e-folds or in "
            f"another order, and not k and P_R. {_REMEDY}"
        )
    return {"k": (0, _Label("k")), "P": (1, _Label("P"))}


def _values(table: TextTable, index: int, label: _Label) -> np.ndarray:
    values, name = table.column(index), "k" if label.role == "k" else "P_R"
    if name == "P_R" and any(_VOLUME.search(row[index]) for row in table.headers):
        raise JaxstochError(f"P in {table.path} has units of volume. Give the dimensionless P_R = k³P/(2π²).")
    if label.logarithm == "log":
        raise JaxstochError(
            f"{table.path} is ambiguous: log {name} may be to base 10 or e. Say which, as in "
            f"--columns log10{label.role}={index + 1} or ln{label.role}={index + 1} (columns= in Python)."
        )
    if label.logarithm:
        with np.errstate(over="ignore"):
            values = np.exp(values) if label.logarithm in ("ln", "loge") else 10.0**values
    if len(bad := np.flatnonzero(~np.isfinite(values) | (values <= 0 if name == "k" else values < 0))):
        raise JaxstochError(
            f"{table.place(bad[0], index)}: {name} = {values[bad[0]]:g} is not a positive number. "
            f"Correct it, or say whether the column is a logarithm. {_REMEDY}"
        )
    return values


def _unit_of_k(table: TextTable, index: int, label: _Label) -> float:
    """The unit in 1/Mpc: from k's name, or else a row of units, or else the comments."""
    below = (row[index].lower() for row in table.headers if not _label(row[index]).role)
    units = (cell for cell in below if re.search(r"pc|hz|ev\b|m_?\{?pl?\b", cell))
    comments = " ".join(table.preamble).lower()
    unit = label.unit or re.sub(r"[][()]", "", _MARKUP.sub("", next(units, "")))
    if not unit and (other := _OTHER_UNIT.search(comments)):
        unit = other[1]
    with_h = re.fullmatch(r"(?:in|/)?h(.*)", unit)
    if (with_h and _PER_MPC.fullmatch(with_h[1])) or (not unit and _H_PER_MPC.search(comments)):
        warn(f"k in {table.path} is in h/Mpc, and is converted with h = {LITTLE_H}. For another h, give k in 1/Mpc.")
        return LITTLE_H
    if not _PER_MPC.fullmatch(unit):
        raise JaxstochError(
            f"k in {table.path} has the unit or scale {unit[:40]!r}, and is needed in 1/Mpc. Convert it; "
            f"or, if it is in 1/Mpc, say so with --columns k/Mpc={index + 1} (columns= in Python)."
        )
    return 1.0


def _ordered(k: np.ndarray, power: np.ndarray, source: str) -> tuple[np.ndarray, np.ndarray]:
    """The rows by rising k, with a repeated row taken once."""
    order = np.argsort(k, kind="stable")
    k, power = k[order], power[order]
    repeated = np.diff(k) <= 1e-13 * k[1:]
    if len(clash := np.flatnonzero(repeated & (np.abs(np.diff(power)) > 1e-3 * power[1:]))):
        raise JaxstochError(
            f"{source} has different rows at k = {k[clash[0]]:.10g}. Write k with more digits, "
            "and keep one spectrum to a file."
        )
    kept = np.append(True, ~repeated)
    if kept.sum() < _LEAST_ROWS:
        raise JaxstochError(f"{source} has {kept.sum()} row(s), and at least {_LEAST_ROWS} are needed. Write more.")
    if not power.any():
        raise JaxstochError(f"P_R in {source} is zero in every row. Write it with an exponent, as 2.1e-9.")
    return k[kept], power[kept]


def _peak(k: np.ndarray, power: np.ndarray) -> tuple[np.float64, np.float64]:
    """The top of a parabola in ln k and ln P_R through the highest row and its neighbours, if they resolve it."""
    top = int(np.argmax(power))
    near = slice(top - 1, top + 2)
    if 0 < top < len(k) - 1 and power[near].min() > power[top] / 2:
        x, y = np.log(k[near] / k[top]), np.log(power[near] / power[top])
        curvature = (y[2] / x[2] - y[0] / x[0]) / (x[2] - x[0])
        slope = y[2] / x[2] - curvature * x[2]
        if curvature < 0 and (rise := -(slope**2) / (4 * curvature)) <= -y.min() / 4:
            return k[top] * np.exp(-slope / (2 * curvature)), power[top] * np.exp(rise)
    return k[top], power[top]
