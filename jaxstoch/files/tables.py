"""From a table's columns to a model: where it starts and stops, its pivot, and its amplitude."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.errors import JaxstochError
from ..base.status import Status
from ..boundary.arguments import as_scalar, require_choice
from ..boundary.reporting import warn
from ..models.base import N_CMB, PIVOTS, Assumption, Model
from ..models.hubble_flow import HubbleFlow
from ..models.potential import Potential
from ..models.table import MIN_ROWS, Curve, first_rolling_row, fit_curve, inflating_rows, slopes, tabulated
from ..numerics.spline import last_digit
from .quality import checked, duration

Data = Mapping[str, np.ndarray]

_LONGEST = 400.0  # e-folds; a longer run would use up the integrator's steps
_ENOUGH = 150.0

_PIVOT_BEFORE_END = (
    "The pivot is not fixed by the table, and is put 55 e-folds before the end of inflation, or of the table "
    "if that stops first; set n_cmb or {} to move it."
)
_PIVOT_AT_START = (
    "The pivot is not fixed by the table, which holds under 55 e-folds, and is put at its start; "
    "set n_cmb or {} to move it."
)
_PIVOT_AT_ZERO = Assumption("The pivot is taken to be at the table's N = 0; set n_pivot or n_cmb to move it.", "pivot")
_AMPLITUDE = Assumption(
    "The amplitude is not fixed by a table without H, and is set to A_s = 2.1e-9; set a_s to change it.", "amplitude"
)
_START = Assumption(
    "The start is below the table's top, which is too flat, too steep or over 400 e-folds from the end of inflation; "
    "set phi_start to move it.",
    "start",
)
_SLOPE = "The table has several slopes, and the one with the most inflation is used; phi_start picks another."
_COUNTDOWN = "H grows with the table's N, so N is taken to count the e-folds left, and its sign is reversed."
_FROM_REST = "The field starts from rest, so the table is read from N = {:.6g}, where it is rolling."
_FORWARD = "N is taken to grow with time; if it counts the e-folds left, name its column N_left in columns."


def table_model(data: Data, source: str, overrides: Mapping[str, Any], notes: list[str]) -> Model:
    """The model of these columns. Warns if they are too coarse or too rounded for its results."""
    kind, build = (Potential, _potential) if "V" in data else (HubbleFlow, _flow)
    fields = [f.name for f in dataclasses.fields(kind) if not f.metadata and f.name != "params"]
    for name in overrides:
        require_choice("setting for this table", name, fields)
    given = {name: float(as_scalar(name, value)) for name, value in overrides.items() if value is not None}
    if (rows := len(next(iter(data.values())))) < MIN_ROWS:
        raise JaxstochError(f"{source} has {rows} row(s), and at least {MIN_ROWS} are needed. Write more.")
    model, curve = build(data, source, given, notes)
    return checked(dataclasses.replace(model, notes=tuple(notes)), curve, source)


def _ordered(x: np.ndarray, y: np.ndarray, name: str, source: str) -> np.ndarray:
    """The rows by rising x, with a repeated row taken once."""
    order = np.argsort(x, kind="stable")
    x, y = x[order], y[order]
    repeated = np.diff(x) <= 1e-15 * np.abs(x[1:])
    if len(clash := np.flatnonzero(repeated & (np.abs(np.diff(y)) > 1e-13 * np.abs(y[1:])))):
        raise JaxstochError(
            f"{source} has different rows at {name} = {x[clash[0]]:.10g}. Write {name} with more digits, "
            "and keep one model to a file."
        )
    return order[np.append(True, ~repeated)]


def _require_inside(given: Mapping[str, float], prefix: str, x: np.ndarray, source: str) -> None:
    for name, value in given.items():
        if name.startswith(prefix) and name != "n_cmb" and not x[0] <= value <= x[-1]:
            raise JaxstochError(
                f"{name} = {value:g} lies outside the rows of {source} that hold inflation. "
                f"Give a value from {x[0]:.10g} to {x[-1]:.10g}, or extend the table."
            )


def _potential(data: Data, source: str, given: dict[str, float], notes: list[str]) -> tuple[Any, Curve]:
    order = _ordered(data["phi"], data["V"], "phi", source)
    phi, v = data["phi"][order], data["V"][order]
    if not (candidates := slopes(phi, v)):
        raise JaxstochError(
            f"V in {source} is constant or nowhere positive, so the field does not roll. "
            "Check which column is V, and that it is not a logarithm and has all its digits."
        )
    marks = [value for name, value in given.items() if name.startswith("phi_")]
    fitting = [rows for rows in candidates if all(phi[rows].min() <= x <= phi[rows].max() for x in marks)]
    rows = (fitting or candidates)[0]
    if len(fitting) > 1:
        notes.append(_SLOPE)
    curve = fit_curve(phi[np.sort(rows)], v[np.sort(rows)])
    _require_inside(given, "phi_", curve.x, source)
    if "dV" in data:
        _compare_derivative(curve, data["dV"][order][np.sort(rows)], source)
    model = Potential(tabulated, curve.spline(), phi_end=float(phi[rows[-1]])).replace(**given)
    if "phi_start" in given:
        efolds = np.inf if given.keys() & PIVOTS else duration(model)
    else:
        model, efolds = _started(model, curve, downhill=1 if rows[0] < rows[-1] else -1)
        if model.phi_start != phi[rows[0]]:
            notes.append(_START)
    if not given.keys() & PIVOTS:
        short = not isinstance(efolds, Status) and efolds < N_CMB
        model = model.replace(phi_pivot=model.phi_start) if short else model.replace(n_cmb=N_CMB)
        notes.append(Assumption((_PIVOT_AT_START if short else _PIVOT_BEFORE_END).format("phi_pivot"), "pivot"))
    return model, curve


def _compare_derivative(curve: Curve, derivative: np.ndarray, source: str) -> None:
    """V′ is not needed, but it shows columns that do not belong together. Its end rows are often junk."""
    rise = (derivative / np.exp(curve.y + curve.offset))[1:-1]
    steps = (rise[1:] + rise[:-1]) / 2 * np.diff(curve.x[1:-1])
    change = curve.y[2:-1] - curve.y[1]
    if np.abs(np.cumsum(steps) - change).max() > 0.2 * np.abs(change).max():
        warn(f"V′ in {source} is not the slope of V, and is not used. Check the order and units of the rows.")


def _started(model: Potential, curve: Curve, downhill: int) -> tuple[Potential, float | Status]:
    """The model started as high as the integrator can follow, and how long it then inflates."""
    phi, y = curve.x[::downhill], curve.best(curve.x)[::downhill]
    slope = np.diff(y) / np.abs(np.diff(phi))
    # Pass over a top whose slope is lost in the noise, and a wall too steep for inflation.
    clear = int(np.argmax(y < y[0] - 100 * curve.noise[::downhill][0]))
    first = clear if (slope[:clear] >= 0).any() else 0
    first += int(np.argmax(np.append(slope[first:] > -1, False)))
    low, high, start = float(phi[-1]), float(phi[first]), float(phi[first])
    for attempt in range(30):
        efolds = duration(model.replace(phi_start=start))
        if efolds is Status.NO_END or efolds > _LONGEST:
            high = start
        elif attempt == 0 and efolds is Status.NO_INFLATION and first + 1 < len(phi):
            high = float(phi[first + 1])  # the top row is exactly on a hilltop
            return model.replace(phi_start=high), duration(model.replace(phi_start=high))
        elif attempt == 0 or (not isinstance(efolds, Status) and efolds > _ENOUGH):
            return model.replace(phi_start=start), efolds
        else:
            low = start
        start = (low + high) / 2
    return model.replace(phi_start=high), Status.NO_END


def _flow(data: Data, source: str, given: dict[str, float], notes: list[str]) -> tuple[Any, Curve]:
    n, hubble = data["N"] if "N" in data else -data["N_left"], data.get("H")
    if hubble is not None and not (hubble > 0).all():
        raise JaxstochError(f"H in {source} is zero or negative. Check which column is H, and its digits.")
    eps1, rounding = _eps1(data)
    early, late = np.argmin(n), np.argmax(n)
    if "N" in data and hubble is not None and hubble[early] < hubble[late]:
        n = -n
        notes.append(_COUNTDOWN)
    elif "N" in data and hubble is None and eps1[early] > eps1[late]:
        if eps1[early] > 0.5 > eps1[late] and "n_start" not in given:
            raise JaxstochError(
                f"{source} is ambiguous: ε₁ is large at the lowest N and small at the highest. If N counts "
                "the e-folds left, name its column N_left in --columns; if it grows with time, give n_start."
            )
        notes.append(_FORWARD)
    rows = _ordered(n, eps1, "N", source)
    if first := first_rolling_row(n[rows], eps1[rows]):
        rows = rows[first:]
        notes.append(_FROM_REST.format(n[rows[0]]))
    rows = rows[inflating_rows(n[rows], eps1[rows])]
    n, eps1 = n[rows], eps1[rows]
    if not (eps1 > 0).all():
        raise JaxstochError(
            f"ε₁ in {source} is zero or negative at N = {n[np.argmin(eps1 > 0)]:g}. Write it with an "
            "exponent, as 1.234567e-9, not as a logarithm, and leave out rows where the field is at rest."
        )
    curve = fit_curve(n, eps1, rounding[rows])
    _require_inside(given, "n_", n, source)
    start = given.get("n_start", float(n[0]))
    model = HubbleFlow(tabulated, curve.spline(), n_start=start, n_stop=float(n[-1]))
    if hubble is not None:
        model = model.replace(hubble_start=_hubble_at(start, n, eps1, hubble[rows], source))
    elif not given.keys() & {"a_s", "hubble_start"}:
        notes.append(_AMPLITUDE)
    model = model.replace(**given)
    if given.keys() & PIVOTS:
        return model, curve
    end = min(model.n_stop, n[eps1 < 1][-1])
    if start < 0 and end > 5:  # an N = 0 closer to the end marks the end, not the pivot
        notes.append(_PIVOT_AT_ZERO)
        return model.replace(n_pivot=0.0), curve
    short = end - start < N_CMB + 1e-6
    notes.append(Assumption((_PIVOT_AT_START if short else _PIVOT_BEFORE_END).format("n_pivot"), "pivot"))
    return model.replace(n_pivot=start) if short else model.replace(n_cmb=N_CMB), curve


def _eps1(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """ε₁, and the relative size of its last digit."""

    def rounding(name: str) -> np.ndarray:
        return last_digit(data[name]) / np.maximum(np.abs(data[name]), 1e-280)

    if "eps1" in data:
        return data["eps1"], rounding("eps1")
    if "dphidN" in data:
        return data["dphidN"] ** 2 / 2, 2 * rounding("dphidN")
    return (data["phidot"] / data["H"]) ** 2 / 2, 2 * np.hypot(rounding("phidot"), rounding("H"))


def _hubble_at(start: float, n: np.ndarray, eps1: np.ndarray, hubble: np.ndarray, source: str) -> float:
    """H at the start. Warns unless the two columns obey d ln H/dN = −ε₁."""
    fall, expected = np.log(hubble[0] / hubble[-1]), np.trapezoid(eps1, n)
    allowed = (last_digit(hubble) / hubble).max() + (np.abs(np.diff(eps1)) * np.diff(n)).sum() / 2
    if abs(fall - expected) > 0.02 * expected + allowed:
        warn(
            f"H and ε₁ in {source} disagree: ln H falls by {fall:.4g}, and ε₁ gives {expected:.4g}. "
            "Check that ε₁ is −d ln H/dN, in reduced Planck units, and not the potential's ε_V."
        )
    return float(np.interp(start, n, hubble))
