"""A power spectrum from a table of k and P_R."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.errors import JaxstochError
from ..boundary.arguments import require_x64
from ..boundary.reporting import warn
from ..inflation.power_spectrum import Spectrum
from ..inflation.wavenumbers import LARGEST_K, misplaced_peak, out_of_range
from .parsing.columns import Columns, column_index, parse_columns, require_one_column
from .parsing.text import PathLike, TextTable, read_table
from .parsing.unit_names import PER_MPC, REMEDY, Unit, given_unit, unit_named
from .parsing.units import FREQUENCY, stated_unit

_LEAST_ROWS = 4
_SAME_K = 1e-13  # a step in ln k that is rounding alone
_SAME_POWER = 1e-3  # two rows at one k differ by rounding alone
_WIDEST_GAP = 0.1  # between two rows at one k that can still be the same spectrum
# Two rows are at one k, too, if their step in ln k is this share of the steps beside it, and so many times as steep.
_SHORT_STEP = 0.05
_STEEPER = 3
_LARGEST_LOG_K = 200  # evenly spaced numbers below this may be ln k or e-folds
_TENSOR_RISE = 1.5  # P_T falls with k; a column that rises by more than this factor is something else

# Names are matched in lower case, without spaces, underscores or TeX.
_MARKUP = re.compile(r"(?i)^\s*\d+[:.]|\\(?:math(?:cal|rm|scr)|cal|rm|text|left|right|[,;!])|[\s_$\\{}]")
_LOGARITHM = re.compile(r"(?i)(log10|lg|ln|loge|log)(?:\((.+)\)(\[.+\])?|\[(.+)\]|(.+))")  # ln(x)[unit], ln[x], lnx
_K = re.compile(
    r"(?i)(?:k(?:modes?|values?|vals?|array|list|comoving|s)?|(?:comoving)?wave-?(?:number|vector)s?(?:k)?)"
)
_F = re.compile(rf"(?i)(?:freq(?:uency)?f?|{FREQUENCY})(?:gw)?")
_NOT_A_UNIT = re.compile(r"(?i)[a-gj-ln-z]")  # after k, these start another word
_WHICH = "(?:r|s|z|zeta|ζ|ℛ|scalar|curv|curvature|primordial)"
_POWER = re.compile(
    rf"(?:{_WHICH}?(?:cal)?(?:[p𝒫]|pow|power|(?:power)?spectrum|(?:delta|δ)(?:\^?2|²)?){_WHICH}{{0,2}}(?:\^?2|²)?|scalar)"
    r"(?:k|\(k\)|\[k\])?(?:[(\[](?:-|1|dimensionless)?[)\]])?"  # its argument, and a mark for no unit
)
_SCALED_POWER = re.compile(
    r"\bP(?:_?(?:R|s|zeta))?(?:\(k\))? (?:is )?(?:given )?(?:in units of|multiplied by|divided by|times) \S{1,20}"
)
_VOLUME = re.compile(r"(?i)mpc(?:/h)?\W{0,4}[3³]")
_TITLE = re.compile(r"(?i)(?:power|scalar|primordial|curvature) spectrum|[a-z]+ \d+|sep=.*")
_REMEDY = "Name them in order, as in --columns k,P or log10k,log10P, or by number, as in k=1,P=3 (columns= in Python)."


class _Label(NamedTuple):
    """What a column's name says of it."""

    role: str | None  # "k", "P", or None for another column
    logarithm: str = ""  # as the name spells it, such as "ln" or "log10"
    unit: str = ""  # what follows k in the name
    quantity: str | None = None  # "k" or "f", if the name says whether it is a wavenumber or a frequency


class _Column(NamedTuple):
    """A column's index in the table, and what is known of it."""

    place: int
    label: _Label


def read_spectrum(path: PathLike, columns: Columns = None, *, unit: str | float | None = None) -> Spectrum:
    """The spectrum in a table of k and the dimensionless P_R. There is no power outside its rows.

    docs/formats.md has the rules.

    Args:
        path: A table, saved in any of the ways that `read_model` takes.
        columns: Needed unless the columns have their usual names, or are just k and P_R, or CLASS's k, P_R and P_T.
            Names in order, as "k,P" or "log10k,lnP"; or each quantity's header or number, from 1, as "k=1,P=3".
        unit: That of the file's k: "1/Mpc", "h/Mpc" (with h = 0.674), "1/s" (ck), "Hz" (the frequency today),
            "planck" (reduced units, with a = 1 today), or the number of 1/Mpc in one unit. By default it is what the
            file says, with a warning if that needs converting; or else 1/Mpc.

    Returns:
        A `Spectrum` with ascending `k` in 1/Mpc and `power`, each of shape (rows,). `n_exit`, `error` and
        `coarse_grained` need a model, and are NaN. Whatever was assumed is in its `notes`.

    Raises:
        JaxstochError: If the file cannot be read; its columns or its unit are unknown or ambiguous; it has under 4
            rows; a k is not positive or a P_R is negative; two rows at one k differ by over 10%; no k is possible
            for a mode of inflation; or JAX's 64-bit mode is off.
    """
    require_x64()
    users_unit = None if unit is None else given_unit(unit)
    table = read_table(path, is_known=_role)
    notes: list[str] = []
    found = _find_columns(table, columns, notes)
    scaled = _SCALED_POWER.search("\n".join(table.comments))
    if scaled and not columns:
        raise JaxstochError(
            f"{table.path} says {scaled[0]!r}. Give P_R itself; or, if the column is that, name the columns. {_REMEDY}"
        )
    k, power = _by_rising_k(_values(table, found["k"]), _values(table, found["P"]), table.path, notes)
    used = users_unit or _unit_of_k(table, found["k"], columns, k, power)
    k = k * used.size
    if k[0] > LARGEST_K:
        raise JaxstochError(
            f"k in {table.path} cannot be in {used.name} as jaxstoch takes them: it would start at "
            f"{k[0]:.3g}/Mpc, beyond the end of any inflation. The file may set a = 1 at another time than "
            f"today. k is needed in 1/Mpc. {REMEDY}"
        )
    if used.size != 1:
        notes.append(used.note)
        if users_unit is None:
            warn(f"{table.path} states its unit, so {used.note} If that is wrong, give unit= (--unit).")
    return replace(as_table(k, power), notes=tuple(notes))


def as_table(k: Any, power: Any) -> Spectrum:
    """P_R at ascending k, as a spectrum without a model."""
    peak_k, peak_power = jax.device_put(_peak(k, power))
    k, power, unknown = jax.device_put((k, power, np.full(len(k), np.nan)))
    return Spectrum(
        k=k, n_exit=unknown, power=power, error=unknown, coarse_grained=unknown, peak_k=peak_k, peak_power=peak_power
    )


def _label(name: str) -> _Label:
    """Read a column's name, such as "log10(k/Mpc^-1)" or "P_zeta"."""
    bare = _MARKUP.sub("", name)
    logarithm = ""
    if match := _LOGARITHM.fullmatch(bare):
        logarithm = match[1].lower()
        bare = "".join(filter(None, match.groups()[1:]))  # its argument, and the unit after that
    if name.strip("[()]").lower() == "khz":  # in a row of units, and not k in Hz
        return _Label(None, logarithm)
    if match := _K.match(bare):
        rest = bare[match.end() :]
        if match[0].lower() == "ks" and unit_named(bare[1:]):  # the s of k_s^-1 is the unit's, and no plural
            rest = bare[1:]
        if unit_named(rest) or not _NOT_A_UNIT.match(rest):
            return _Label("k", logarithm, unit=rest, quantity="k")
    if match := _F.match(bare):
        rest = bare[match.end() :]
        if not rest or unit_named(rest) or rest[0] in "[(/":
            return _Label("k", logarithm, unit=rest, quantity="f")
    return _Label("P" if _POWER.fullmatch(bare.lower()) else None, logarithm)


def _role(name: str) -> str | None:
    """Whether a column of this name holds "k", "P" or neither."""
    return _label(name).role


def _find_columns(table: TextTable, columns: Columns, notes: list[str]) -> dict[str, _Column]:
    """The columns of "k" and "P": as the user says, or else by their names, or else the first two. May add a note."""
    width = table.values.shape[1]
    header = _header(table)
    names = header or [""] * width
    found = _named_by_user(table, columns, names)
    if not found and not header and (width == 2 or (width == 3 and _last_can_be_tensors(table))):
        table.refuse_empty(_role)
        _require_like_a_spectrum(table)
        if width == 3:
            notes.append("The three columns are taken as k, P_R and P_T, as CLASS has them.")
        return {"k": _Column(0, _Label("k")), "P": _Column(1, _Label("P"))}
    taken = [column.place for column in found.values()]
    return found | {role: _named_in_header(table, names, role, taken) for role in ("P", "k") if role not in found}


def _header(table: TextTable) -> list[str] | None:
    """The names of the columns, from the line that names k and P best. None if no line names the columns."""
    # A title can have as many words as the table has columns, and "ln k" is two words for one.
    nearest_lines = (*table.preamble[-1:], *table.remarks[:1])
    rows = [*table.headers, *map(_names_in_line, nearest_lines)]
    headers = [row for row in rows if len(row) == table.values.shape[1] and _is_header(row)]
    return max(headers, key=lambda row: sum(bool(_role(name)) for name in row), default=None)


def _names_in_line(line: str) -> list[str]:
    """The line's words, of which a logarithm stays with its argument and a unit with its name."""
    line = line.partition("; format_version")[0]  # how our own file for CLASS ends it
    line = re.sub(r"(?i)\b(ln|lg|log|log_?10) +", r"\1", line)
    line = re.sub(r"[\[(][^][()]*[\])]", lambda match: match[0].replace(" ", ""), line)
    return re.sub(r" +(?=\[)", "", line).replace(",", " ").split()


def _is_header(words: list[str]) -> bool:
    """Whether they can be the names of the columns, and not a title or a remark such as "k in Hz"."""
    if set(map(_role, words)) >= {"k", "P"} and "in" not in words:
        return True
    text = " ".join(words)
    is_remark = re.search(r"(?i)(?:^| )(?:in|units?\W?|=)(?:[ (\[]|$)", text)
    return not (is_remark or _TITLE.fullmatch(text) or unit_named(text))


def _named_by_user(table: TextTable, columns: Columns, names: list[str]) -> dict[str, _Column]:
    """Those of "k" and "P" that `columns` places. What it leaves open of each comes from the header's `names`."""
    given = parse_columns(columns, len(names), table.path)
    if isinstance(given, Mapping):
        places = {
            str(name): column_index(where, table.headers, len(names), table.path) for name, where in given.items()
        }
        for name in places:
            if not _role(name):
                raise JaxstochError(f"Unknown quantity {name!r} in columns: choose from k, P, log10k, lnP and such.")
        named = [_Column(index, _label(name)) for name, index in places.items()]
    else:
        named = [_Column(index, _label(name)) for index, name in enumerate(given) if _role(name)]
        if not named:
            raise JaxstochError(f"columns names neither k nor P. {_REMEDY}")
    found = {str(label.role): _Column(index, _completed(label, _label(names[index]))) for index, label in named}
    if len({column.place for column in found.values()}) < len(named):
        raise JaxstochError("columns names one column or quantity twice. Give each its own.", settings=("columns",))
    return found


def _completed(users: _Label, headers: _Label) -> _Label:
    """The user's label of a column, with what only its header says. A plain "k" may stand for a frequency."""
    is_plain_k = users.quantity == "k" and not users.unit
    return _Label(
        role=users.role,
        logarithm=users.logarithm or headers.logarithm,
        unit=users.unit or headers.unit,
        quantity=headers.quantity if is_plain_k else users.quantity,
    )


def _named_in_header(table: TextTable, names: list[str], role: str, taken: list[int]) -> _Column:
    """The one column, apart from those at the indices `taken`, whose name says that it is "k", or "P"."""
    labels = [_label(name) for name in names]
    matches = [i for i, label in enumerate(labels) if label.role == role and i not in taken]
    # A quantity beside its own logarithm is no ambiguity; nor is k beside a frequency or k/k_peak.
    if role == "k":
        matches = [i for i in matches if labels[i].quantity == "k"] or matches
        matches = [i for i in matches if unit_named(labels[i].unit or "1/Mpc") == PER_MPC] or matches
    matches = [i for i in matches if not labels[i].logarithm] or matches
    # P_SR is the slow-roll estimate: another P beside it may be the better one, though its name is unknown.
    if role == "P" and len(matches) == 1 and names[matches[0]].lower().endswith("sr"):
        matches += [i for i, name in enumerate(names) if i not in matches and name.startswith(("P", "p"))]
    require_one_column(matches, names, role, table.path)
    if not matches:
        table.refuse_empty(lambda name: _role(name) == role)
        shown = ", ".join(names)[:200] if any(names) else f"{len(names)}, without a header"
        raise JaxstochError(
            f"Cannot tell k and the dimensionless P_R from the columns of {table.path} ({shown}). {_REMEDY}"
        )
    return _Column(matches[0], labels[matches[0]])


def _last_can_be_tensors(table: TextTable) -> bool:
    """Whether the last of three columns can be P_T: it falls with k as H² does, and stays below the peak of P_R."""
    k, scalar, tensor = table.values[np.argsort(table.values[:, 0])].T
    return bool((k > 0).all() and tensor.min() >= 0 and tensor.max() <= _TENSOR_RISE * tensor[0] < scalar.max())


def _require_like_a_spectrum(table: TextTable) -> None:
    """Refuse a table without a header, if its first two columns look like something else than k and P_R."""
    k = table.column(0)
    power = table.column(1)
    steps = np.abs(np.diff(k))
    evenly_spaced = len(steps) > 1 and np.ptp(steps) < 0.2 * steps.max()
    if (evenly_spaced and k.max() < _LARGEST_LOG_K) or k.min() <= 0 or power.min() < 0 or np.median(power) > 1:
        raise JaxstochError(
            f"{table.path} is ambiguous: it has no header, and its columns may be logarithms, e-folds or in "
            f"another order, and not k and P_R. {_REMEDY}"
        )


def _values(table: TextTable, column: _Column) -> np.ndarray:
    """k or P_R, from a column that may hold its logarithm. k must be positive, and P_R not negative."""
    index, label = column
    values = table.column(index)
    name = "k" if label.role == "k" else "P_R"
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
    allowed = np.isfinite(values) & (values > 0 if name == "k" else values >= 0)
    if not allowed.all():
        row = int(np.argmin(allowed))
        raise JaxstochError(
            f"{table.place(row, index)}: {name} = {values[row]:g} is not a positive number. "
            f"Correct it, or say whether the column is a logarithm. {_REMEDY}"
        )
    return values


def _unit_of_k(table: TextTable, column: _Column, columns: Columns, k: np.ndarray, power: np.ndarray) -> Unit:
    """The unit that `columns` or the file states; or else 1/Mpc, if the numbers allow it."""
    index, label = column
    if columns and label.unit and label.unit in _MARKUP.sub("", str(columns)):
        table = replace(table, preamble=[], remarks=())  # the user's word settles it
    cells = [row[index] for row in table.headers if not _role(row[index]) and _is_row_of_units(row)]
    stated = stated_unit(table, label.unit, cells, label.quantity, k)
    if label.quantity == "f":
        if not stated:
            raise JaxstochError(f"Cannot tell the unit of the frequency in {table.path}. {REMEDY}")
        if not stated.name.endswith("Hz"):
            raise JaxstochError(f"{table.path} is ambiguous: it has a frequency, but speaks of {stated.name}. {REMEDY}")
    if stated:
        return stated
    if reason := out_of_range(k):
        raise JaxstochError(f"{table.path} gives no unit for k, and it cannot be 1/Mpc: {reason}. {REMEDY}")
    if reason := misplaced_peak(k, power):
        warn(f"{table.path} gives no unit for k. It is taken as 1/Mpc, but then {reason}. {REMEDY}")
    return PER_MPC


def _is_row_of_units(row: list[str]) -> bool:
    """Whether it has a unit, or a mark for none, in most cells; a title may start with "Planck"."""
    units = [cell for cell in row if unit_named(cell) or re.fullmatch(r"(?i)\W*(?:1|none|dimensionless)?\W*", cell)]
    return len(units) > len(row) / 2


def _by_rising_k(k: np.ndarray, power: np.ndarray, source: str, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The rows sorted. Those at one k, as where two grids were joined, become their mean, perhaps with a note."""
    if not power.any():
        raise JaxstochError(f"P_R in {source} is zero in every row. Write it with an exponent, as 2.1e-9.")
    order = np.argsort(k, kind="stable")
    k, power = k[order], power[order]
    # From each row to the next: the step in ln k, and the gap in P_R relative to the larger of the two.
    step = np.diff(np.log(k))
    gap = np.abs(np.diff(power)) / np.maximum(np.maximum(power[1:], power[:-1]), 1e-300)
    clashes = np.flatnonzero((step <= _SAME_K) & (gap > _WIDEST_GAP / (1 + _WIDEST_GAP)))
    if clashes.size:
        row = clashes[0]
        raise JaxstochError(
            f"{source} has different rows at k = {k[row]:.10g}: their P_R are {power[row]:.4g} and "
            f"{power[row + 1]:.4g}, over {_WIDEST_GAP:.0%} apart. Write k with more digits, and keep one spectrum "
            "to a file."
        )
    at_one_k = (step <= _SAME_K) | _is_seam(step, gap)
    disagreeing = at_one_k & (gap > _SAME_POWER)
    if disagreeing.any():
        worst = np.argmax(np.where(disagreeing, gap, 0))
        notes.append(
            f"At {disagreeing.sum()} value(s) of k, two rows give different P_R, and their mean is "
            f"taken. The largest gap is {gap[worst] / (1 - gap[worst]):.1%}, at k = {k[worst]:.4g}."
        )
        warn(f"{source} may join two grids. {notes[-1]} Take that as the least error of P_R there.")
    starts = np.flatnonzero(np.append(True, ~at_one_k))  # the first row at each k
    if starts.size < _LEAST_ROWS:
        raise JaxstochError(f"{source} has {starts.size} row(s), and at least {_LEAST_ROWS} are needed. Write more.")
    counts = np.diff(np.append(starts, k.size))
    return np.add.reduceat(k, starts) / counts, np.add.reduceat(power, starts) / counts


def _is_seam(step: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """For each step in ln k, whether P_R jumps by its relative `gap` between rows that nearly coincide.

    A curve through both rows would swing far out.
    """

    def larger_neighbour(values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, 1)
        return np.maximum(padded[:-2], padded[2:])

    short = step < _SHORT_STEP * larger_neighbour(step)
    steep = gap > _STEEPER * step * larger_neighbour(gap / np.maximum(step, _SAME_K))
    return short & steep & (gap > _SAME_POWER) & (gap <= _WIDEST_GAP)


def _peak(k: np.ndarray, power: np.ndarray) -> tuple[np.float64, np.float64]:
    """k and P_R at the top of a parabola, in their logarithms, through the highest row and its neighbours.

    If those rows do not resolve the peak, it is the highest row itself.
    """
    top = int(np.argmax(power))
    near = slice(top - 1, top + 2)
    if 0 < top < len(k) - 1 and power[near].min() > power[top] / 2:
        # y = slope x + curvature x², with the highest row at the origin.
        x = np.log(k[near] / k[top])
        y = np.log(power[near] / power[top])
        curvature = (y[2] / x[2] - y[0] / x[0]) / (x[2] - x[0])
        slope = y[2] / x[2] - curvature * x[2]
        if curvature < 0:
            rise = -(slope**2) / (4 * curvature)
            if rise <= -y.min() / 4:  # on even steps it is at most an eighth of the fall to the lower neighbour
                return k[top] * np.exp(-slope / (2 * curvature)), power[top] * np.exp(rise)
    return k[top], power[top]
