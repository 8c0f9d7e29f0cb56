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
from .parsing.columns import Columns, column_index, parse_columns
from .parsing.text import PathLike, TextTable, read_table
from .parsing.units import FREQUENCY, PER_MPC, REMEDY, Unit, given_unit, stated_unit, unit_named

_LEAST_ROWS = 4
_SAME_POWER = 1e-3  # two rows at one k differ by rounding alone
_WIDEST_GAP = 0.1  # between two rows at one k that can still be the same spectrum
_CLOSE = 0.05  # of the steps in ln k beside it: two rows this close are at one k, if P_R jumps between them

# Names are matched in lower case, without spaces, underscores or TeX.
_MARKUP = re.compile(r"(?i)^\s*\d+[:.]|\\(?:math(?:cal|rm|scr)|cal|rm|text|left|right|[,;!])|[\s_$\\{}]")
_LOGARITHM = re.compile(r"(?i)(log10|lg|ln|loge|log)(?:\((.+)\)(\[.+\])?|\[(.+)\]|(.+))")
_K = re.compile(
    r"(?i)(?:k(?:modes?|values?|vals?|array|list|comoving|s)?|(?:comoving)?wave-?(?:number|vector)s?(?:k)?)"
)
_F = re.compile(rf"(?i)(?:freq(?:uency)?f?|{FREQUENCY})(?:gw)?")
_NOT_A_UNIT = re.compile(r"(?i)[a-gj-ln-z]")  # after k, these start another word
_WHICH = "(?:r|s|z|zeta|ζ|ℛ|scalar|curv|curvature|primordial)"
_POWER = re.compile(
    rf"(?:{_WHICH}?(?:cal)?(?:[p𝒫]|pow|power|(?:power)?spectrum|(?:delta|δ)(?:\^?2|²)?){_WHICH}{{0,2}}(?:\^?2|²)?|scalar)"
    r"(?:k|\(k\)|\[k\])?(?:[(\[](?:-|1|dimensionless)?[)\]])?"
)
_SCALED_POWER = re.compile(
    r"\bP(?:_?(?:R|s|zeta))?(?:\(k\))? (?:is )?(?:given )?(?:in units of|multiplied by|divided by|times) \S{1,20}"
)
_VOLUME = re.compile(r"(?i)mpc(?:/h)?\W{0,4}[3³]")
_TITLE = re.compile(r"(?i)(?:power|scalar|primordial|curvature) spectrum|[a-z]+ \d+|sep=.*")
_REMEDY = "Name them in order, as in --columns k,P or log10k,log10P, or by number, as in k=1,P=3 (columns= in Python)."


class _Label(NamedTuple):
    role: str | None  # "k" or "P"
    logarithm: str = ""
    unit: str = ""
    quantity: str | None = None  # "k" or "f", if the name of a column of k says which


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
    given = None if unit is None else given_unit(unit)
    table, notes = read_table(path, known=lambda name: _label(name).role), list[str]()
    found = _find(table, columns, notes)
    if not columns and (scaled := _SCALED_POWER.search("\n".join(table.comments))):
        raise JaxstochError(
            f"{table.path} says {scaled[0]!r}. Give P_R itself; or, if the column is that, name the columns. {_REMEDY}"
        )
    k, power = (_values(table, *found[role]) for role in "kP")
    k, power = _ordered(k, power, table.path, notes)
    used = given or _unit_of_k(table, *found["k"], columns, k, power)
    if (k * used.size).min() > LARGEST_K:
        raise JaxstochError(
            f"k in {table.path} cannot be in {used.name} as jaxstoch takes them: it would start at "
            f"{k[0] * used.size:.3g}/Mpc, beyond the end of any inflation. The file may set a = 1 at another time than "
            f"today. k is needed in 1/Mpc. {REMEDY}"
        )
    if used.size != 1:
        notes.append(used.note)
        if given is None:
            warn(f"{table.path} states its unit, so {used.note} If that is wrong, give unit= (--unit).")
    return replace(as_table(k * used.size, power), notes=tuple(notes))


def as_table(k: Any, power: Any) -> Spectrum:
    """P_R at ascending k, as a spectrum without a model."""
    unknown = np.full(len(k), np.nan)
    k, power, unknown, peak_k, peak_power = jax.device_put((k, power, unknown, *_peak(k, power)))
    return Spectrum(
        k=k, n_exit=unknown, power=power, error=unknown, coarse_grained=unknown, peak_k=peak_k, peak_power=peak_power
    )


def _label(name: str) -> _Label:
    key, logarithm = _MARKUP.sub("", name), ""
    if match := _LOGARITHM.fullmatch(key):
        logarithm, key = match[1].lower(), (match[2] or match[4] or match[5]) + (match[3] or "")
    for quantity, pattern in (("k", _K), ("f", _F)):
        if (match := pattern.match(key)) and name.strip("[()]").lower() != "khz":
            rest = key[1:] if match[0].lower() == "ks" and unit_named(key[1:]) else key[match.end() :]  # k_s^-1
            if not rest or unit_named(rest) or (rest[0] in "[(/" if quantity == "f" else not _NOT_A_UNIT.match(rest)):
                return _Label("k", logarithm, rest, quantity)
    return _Label("P" if _POWER.fullmatch(key.lower()) else None, logarithm)


def _find(table: TextTable, columns: Columns, notes: list[str]) -> dict[str, tuple[int, _Label]]:
    """The place of k and of P_R, and what the user and the header say of each."""
    width, given = table.values.shape[1], parse_columns(columns)
    # A title can have as many words as the table has columns, and "ln k" is two words for one.
    spaced = [_words(line) for line in (*table.preamble[-1:], *table.remarks[:1])]
    headers = [row for row in (*table.headers, *spaced) if len(row) == width and _is_header(row)]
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
        quantity = theirs.quantity if mine.quantity == "k" and not mine.unit else mine.quantity
        found[str(mine.role)] = index, _Label(mine.role, mine.logarithm or theirs.logarithm, unit, quantity)
    if len({index for index, _ in found.values()}) < len(said):
        raise JaxstochError("columns names one column or quantity twice. Give each its own.", settings=("columns",))
    if not said and not headers and (width == 2 or (width == 3 and _like_tensors(table))):
        table.refuse_empty(lambda name: _label(name).role)
        notes += ["The three columns are taken as k, P_R and P_T, as CLASS has them."] * (width == 3)
        return _unnamed(table)
    taken = [index for index, _ in said]
    for role in sorted({"k", "P"} - found.keys()):
        matches = [i for i, label in enumerate(labels) if label.role == role and i not in taken]
        if role == "k":  # k beside its own logarithm, a frequency or k/k_peak is no ambiguity
            matches = [i for i in matches if labels[i].quantity == "k"] or matches
            matches = [i for i in matches if unit_named(labels[i].unit or "1/Mpc") == PER_MPC] or matches
        matches = [i for i in matches if not labels[i].logarithm] or matches
        if (
            role == "P" and len(matches) == 1 and names[matches[0]].lower().endswith("sr")
        ):  # slow roll, beside a better one
            matches += [i for i, name in enumerate(names) if i not in matches and name[:1] in ("P", "p")]
        if len(matches) > 1:
            raise JaxstochError(
                f"{table.path} is ambiguous: {names[matches[0]]!r} and {names[matches[1]]!r} may be {role}. "
                f"Choose with --columns {role}={matches[0] + 1} (columns= in Python)."
            )
        if not matches:
            table.refuse_empty(lambda name, role=role: _label(name).role == role)  # type: ignore[misc]
            shown = ", ".join(names)[:200] if any(names) else f"{width}, without a header"
            raise JaxstochError(
                f"Cannot tell k and the dimensionless P_R from the columns of {table.path} ({shown}). {_REMEDY}"
            )
        found[role] = matches[0], labels[matches[0]]
    return found


def _words(line: str) -> list[str]:
    """The names in a line. A logarithm or a unit stays with its own."""
    line = re.sub(r"(?i)\b(ln|lg|log|log_?10) +", r"\1", line.partition("; format_version")[0])
    line = re.sub(r"[\[(][^][()]*[\])]", lambda match: match[0].replace(" ", ""), line)
    return re.sub(r" +(?=\[)", "", line).replace(",", " ").split()


def _is_header(words: list[str]) -> bool:
    """Whether they can be the names of the columns, and not a title or a remark such as "k in Hz"."""
    text = " ".join(words)
    if {_label(word).role for word in words} >= {"k", "P"} and "in" not in words:
        return True
    return not (
        _TITLE.fullmatch(text) or unit_named(text) or re.search(r"(?i)(?:^| )(?:in|units?\W?|=)(?:[ (\[]|$)", text)
    )


def _like_tensors(table: TextTable) -> bool:
    """Whether the last of three columns can be P_T: it falls with k as H² does, and stays below the peak of P_R."""
    k, scalar, tensor = table.values[np.argsort(table.values[:, 0])].T
    return bool((k > 0).all() and tensor.min() >= 0 and tensor.max() <= 1.5 * tensor[0] < scalar.max())


def _unnamed(table: TextTable) -> dict[str, tuple[int, _Label]]:
    """The first two columns of a table without a header are k and P_R, unless they look like something else."""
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


def _unit_of_k(table: TextTable, index: int, label: _Label, columns: Columns, k: np.ndarray, power: np.ndarray) -> Unit:
    """The unit that `columns` or the file states; or else 1/Mpc, if the numbers allow it."""
    if columns and label.unit and _MARKUP.sub("", str(columns)).count(label.unit):
        table = replace(table, preamble=[], remarks=())  # the user's word settles it
    cells = [row[index] for row in table.headers if not _label(row[index]).role and _is_row_of_units(row)]
    if stated := stated_unit(table, label.unit, cells, label.quantity, k):
        if label.quantity == "f" and not stated.name.endswith("Hz"):
            raise JaxstochError(f"{table.path} is ambiguous: it has a frequency, but speaks of {stated.name}. {REMEDY}")
        return stated
    if label.quantity == "f":
        raise JaxstochError(f"Cannot tell the unit of the frequency in {table.path}. {REMEDY}")
    if reason := out_of_range(k):
        raise JaxstochError(f"{table.path} gives no unit for k, and it cannot be 1/Mpc: {reason}. {REMEDY}")
    if reason := misplaced_peak(k, power):
        warn(f"{table.path} gives no unit for k. It is taken as 1/Mpc, but then {reason}. {REMEDY}")
    return PER_MPC


def _is_row_of_units(row: list[str]) -> bool:
    """Whether it has a unit, or a mark for none, in most cells; a title may start with "Planck"."""
    return 2 * sum(
        bool(unit_named(cell) or re.fullmatch(r"(?i)\W*(?:1|none|dimensionless)?\W*", cell)) for cell in row
    ) > len(row)


def _ordered(k: np.ndarray, power: np.ndarray, source: str, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The rows by rising k. Those at one k, as where two grids were joined, become their mean."""
    if not power.any():
        raise JaxstochError(f"P_R in {source} is zero in every row. Write it with an exponent, as 2.1e-9.")
    order = np.argsort(k, kind="stable")
    k, power = k[order], power[order]
    step, gap = np.diff(np.log(k)), np.abs(np.diff(power)) / np.maximum(np.maximum(power[1:], power[:-1]), 1e-300)
    repeated = step <= 1e-13
    if len(clash := np.flatnonzero(repeated & (gap > _WIDEST_GAP / (1 + _WIDEST_GAP)))):
        raise JaxstochError(
            f"{source} has different rows at k = {k[clash[0]]:.10g}: their P_R are {power[clash[0]]:.4g} and "
            f"{power[clash[0] + 1]:.4g}, over {_WIDEST_GAP:.0%} apart. Write k with more digits, and keep one spectrum "
            "to a file."
        )
    # A jump between rows that nearly coincide would make the curve through them swing far out.
    steps, slopes = np.pad(step, 1), np.pad(gap / np.maximum(step, 1e-13), 1)
    jumps = (step < _CLOSE * np.maximum(steps[:-2], steps[2:])) & (gap > 3 * step * np.maximum(slopes[:-2], slopes[2:]))
    repeated |= jumps & (gap > _SAME_POWER) & (gap <= _WIDEST_GAP)
    if (gap := gap * repeated).max(initial=0) > _SAME_POWER:
        worst = int(gap.argmax())
        notes.append(
            f"At {np.count_nonzero(gap > _SAME_POWER)} value(s) of k, two rows give different P_R, and their mean is "
            f"taken. The largest gap is {gap[worst] / (1 - gap[worst]):.1%}, at k = {k[worst]:.4g}."
        )
        warn(f"{source} may join two grids. {notes[-1]} Take that as the least error of P_R there.")
    starts = np.flatnonzero(np.append(True, ~repeated))
    if starts.size < _LEAST_ROWS:
        raise JaxstochError(f"{source} has {starts.size} row(s), and at least {_LEAST_ROWS} are needed. Write more.")
    counts = np.diff(np.append(starts, k.size))
    return np.add.reduceat(k, starts) / counts, np.add.reduceat(power, starts) / counts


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
