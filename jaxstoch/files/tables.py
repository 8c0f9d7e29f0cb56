"""From a table's columns to a model: where it starts and stops, its pivot, and its amplitude."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.errors import JaxstochError
from ..base.status import Status
from ..boundary.arguments import as_scalar, require_choice
from ..boundary.reporting import warn
from ..models.base import N_CMB, PIVOTS, Assumption, Model, number_fields
from ..models.hubble_flow import HubbleFlow
from ..models.potential import Potential
from ..models.table import MIN_ROWS, Curve, first_rolling_row, fit_curve, inflating_rows, slopes, tabulated
from ..numerics.spline import last_digit
from .quality import duration, warn_if_unreliable

Data = Mapping[str, np.ndarray]  # a table's columns by quantity, as `columns.NAMES` calls them

_LONGEST = 400.0  # e-folds; a longer run would use up the integrator's steps
_ENOUGH = 150.0  # e-folds; a start that has to be lowered must still give this many
_BISECTIONS = 29  # in the search for such a start
_CLEAR_OF_NOISE = 100  # times the noise by which ln V must have fallen for its slope to be trusted
_AFTER_PIVOT = 5.0  # e-folds; an N = 0 closer than this to the end marks the end, and not the pivot
_SLOPE_MISMATCH = 0.2  # the share by which the integral of V′ may miss the change of V
_HUBBLE_MISMATCH = 0.02  # and that of ε₁ the fall of ln H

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
    """The model of these columns. Warns if they are too coarse or too rounded for its results.

    `source` names the files, for messages. `overrides` are the fields that the user sets. Whatever is assumed in
    place of one is added to `notes`, which become the model's.
    """
    for name in overrides:
        require_choice("setting for this table", name, number_fields(Potential if "V" in data else HubbleFlow))
    given = {name: float(as_scalar(name, value)) for name, value in overrides.items() if value is not None}
    rows = len(next(iter(data.values())))
    if rows < MIN_ROWS:
        raise JaxstochError(f"{source} has {rows} row(s), and at least {MIN_ROWS} are needed. Write more.")
    build = _potential_model if "V" in data else _flow_model
    model, curve = build(data, source, given, notes)
    return warn_if_unreliable(dataclasses.replace(model, notes=tuple(notes)), curve, source)


def _rising_order(x: np.ndarray, y: np.ndarray, x_name: str, source: str) -> np.ndarray:
    """The indices of the rows by rising x. A row that is repeated to within rounding is taken once."""
    order = np.argsort(x, kind="stable")
    x, y = x[order], y[order]
    same_x = np.diff(x) <= 1e-15 * np.abs(x[1:])
    other_y = np.abs(np.diff(y)) > 1e-13 * np.abs(y[1:])
    clashes = np.flatnonzero(same_x & other_y)
    if clashes.size:
        raise JaxstochError(
            f"{source} has different rows at {x_name} = {x[clashes[0]]:.10g}. Write {x_name} with more digits, "
            "and keep one model to a file."
        )
    return order[np.append(True, ~same_x)]


def _require_inside(given: Mapping[str, float], prefix: str, x: np.ndarray, source: str) -> None:
    """Refuse a place outside the rising x, among the given fields whose names start with "phi_" or "n_"."""
    for name, value in given.items():
        if name.startswith(prefix) and name != "n_cmb" and not x[0] <= value <= x[-1]:
            raise JaxstochError(
                f"{name} = {value:g} lies outside the rows of {source} that hold inflation. "
                f"Give a value from {x[0]:.10g} to {x[-1]:.10g}, or extend the table."
            )


def _potential_model(data: Data, source: str, given: dict[str, float], notes: list[str]) -> tuple[Any, Curve]:
    """The `Potential` on the best slope of a table of V(φ), and the curve through that slope's rows."""
    order = _rising_order(data["phi"], data["V"], "phi", source)
    phi, v = data["phi"][order], data["V"][order]
    downhill = _best_slope(phi, v, source, given, notes)
    top, foot = phi[downhill[0]], phi[downhill[-1]]
    rows = np.sort(downhill)
    curve = fit_curve(phi[rows], v[rows])
    _require_inside(given, "phi_", curve.x, source)
    if "dV" in data:
        _warn_unless_slope_of_v(data["dV"][order][rows], curve, source)
    model = Potential(tabulated, curve.spline(), phi_end=float(foot)).replace(**given)
    if "phi_start" not in given:
        model = model.replace(phi_start=_highest_start(model, curve, rolls_up_in_phi=top < foot))
        if model.phi_start != top:
            notes.append(_START)
    if given.keys() & PIVOTS:
        return model, curve
    efolds = duration(model)
    if not isinstance(efolds, Status) and efolds < N_CMB:
        notes.append(Assumption(_PIVOT_AT_START.format("phi_pivot"), "pivot"))
        return model.replace(phi_pivot=model.phi_start), curve
    notes.append(Assumption(_PIVOT_BEFORE_END.format("phi_pivot"), "pivot"))
    return model.replace(n_cmb=N_CMB), curve


def _best_slope(phi: np.ndarray, v: np.ndarray, source: str, given: dict[str, float], notes: list[str]) -> np.ndarray:
    """The rows, from top to foot, of the slope with the most inflation among those that hold every given φ."""
    candidates = slopes(phi, v)
    if not candidates:
        raise JaxstochError(
            f"V in {source} is constant or nowhere positive, so the field does not roll. "
            "Check which column is V, and that it is not a logarithm and has all its digits."
        )
    places = [value for name, value in given.items() if name.startswith("phi_")]
    fitting = [rows for rows in candidates if all(phi[rows].min() <= x <= phi[rows].max() for x in places)]
    if len(fitting) > 1:
        notes.append(_SLOPE)
    return (fitting or candidates)[0]


def _warn_unless_slope_of_v(derivative: np.ndarray, curve: Curve, source: str) -> None:
    """Compare ∫ V′/V dφ with the change of ln V. V′ is not needed, but it shows columns that do not belong together."""
    inner = slice(1, -1)  # its end rows are often junk
    phi, log_v = curve.x[inner], curve.y[inner]
    log_slope = derivative[inner] / np.exp(log_v + curve.offset)
    integral = np.cumsum((log_slope[1:] + log_slope[:-1]) / 2 * np.diff(phi))
    change = log_v[1:] - log_v[0]
    if np.abs(integral - change).max() > _SLOPE_MISMATCH * np.abs(change).max():
        warn(f"V′ in {source} is not the slope of V, and is not used. Check the order and units of the rows.")


def _highest_start(model: Potential, curve: Curve, rolls_up_in_phi: bool) -> float:
    """The highest φ on the curve from which the integrator can follow the field to the end."""
    downhill = slice(None, None, 1 if rolls_up_in_phi else -1)
    phi = curve.x[downhill]
    log_v = curve.best(curve.x)[downhill]
    slope = np.diff(log_v) / np.abs(np.diff(phi))
    # Pass over a top whose slope is lost in the noise, and then over a wall too steep for inflation.
    clear = int(np.argmax(log_v < log_v[0] - _CLEAR_OF_NOISE * curve.noise[downhill][0]))
    first = clear if (slope[:clear] >= 0).any() else 0
    first += int(np.argmax(np.append(slope[first:] > -1, False)))

    efolds = duration(model.replace(phi_start=float(phi[first])))
    if efolds is Status.NO_INFLATION and first + 1 < len(phi):
        return float(phi[first + 1])  # the top row is exactly on a hilltop
    if not _is_too_long(efolds):
        return float(phi[first])
    too_high, too_low = float(phi[first]), float(phi[-1])
    for _ in range(_BISECTIONS):
        start = (too_low + too_high) / 2
        efolds = duration(model.replace(phi_start=start))
        if _is_too_long(efolds):
            too_high = start
        elif isinstance(efolds, Status) or efolds <= _ENOUGH:
            too_low = start
        else:
            return start
    return too_high


def _is_too_long(efolds: float | Status) -> bool:
    """Whether a `duration` is endless, or more than the integrator can follow."""
    return efolds is Status.NO_END if isinstance(efolds, Status) else efolds > _LONGEST


def _flow_model(data: Data, source: str, given: dict[str, float], notes: list[str]) -> tuple[Any, Curve]:
    """The `HubbleFlow` of a table of ε₁(N) or of a background, and the curve through its rows of inflation."""
    if "H" in data and not (data["H"] > 0).all():
        raise JaxstochError(f"H in {source} is zero or negative. Check which column is H, and its digits.")
    eps1, rounding = _eps1_and_rounding(data)
    n = _forward_efolds(data, eps1, source, given, notes)
    rows = _rising_order(n, eps1, "N", source)
    first = first_rolling_row(n[rows], eps1[rows])
    if first > 0:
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
    if "H" in data:
        hubble = data["H"][rows]
        _warn_unless_eps1_fits_hubble(n, eps1, hubble, source)
        model = model.replace(hubble_start=float(np.interp(start, n, hubble)))
    elif not given.keys() & {"a_s", "hubble_start"}:
        notes.append(_AMPLITUDE)
    model = model.replace(**given)
    if not given.keys() & PIVOTS:
        end = min(model.n_stop, n[eps1 < 1][-1])
        model = model.replace(**_assumed_pivot(start, end, notes))
    return model, curve


def _forward_efolds(data: Data, eps1: np.ndarray, source: str, given: dict[str, float], notes: list[str]) -> np.ndarray:
    """Each row's N, so that it grows with time. H falls with time, which tells whether the table's own N does."""
    if "N" not in data:
        return -data["N_left"]
    n = data["N"]
    lowest, highest = np.argmin(n), np.argmax(n)
    if "H" in data:
        if data["H"][lowest] < data["H"][highest]:
            notes.append(_COUNTDOWN)
            return -n
    elif eps1[lowest] > eps1[highest]:
        if eps1[lowest] > 0.5 > eps1[highest] and "n_start" not in given:  # the lowest N looks like the end
            raise JaxstochError(
                f"{source} is ambiguous: ε₁ is large at the lowest N and small at the highest. If N counts "
                "the e-folds left, name its column N_left in --columns; if it grows with time, give n_start."
            )
        notes.append(_FORWARD)
    return n


def _assumed_pivot(start: float, end: float, notes: list[str]) -> dict[str, float]:
    """The field of a `HubbleFlow` that places the pivot, for inflation between these N. Adds its note."""
    if start < 0 and end > _AFTER_PIVOT:
        notes.append(_PIVOT_AT_ZERO)
        return {"n_pivot": 0.0}
    if end - start < N_CMB + 1e-6:
        notes.append(Assumption(_PIVOT_AT_START.format("n_pivot"), "pivot"))
        return {"n_pivot": start}
    notes.append(Assumption(_PIVOT_BEFORE_END.format("n_pivot"), "pivot"))
    return {"n_cmb": N_CMB}


def _eps1_and_rounding(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """ε₁ = (dφ/dN)²/2 from whichever columns give it, and its relative error from their last digits."""

    def rounding(name: str) -> np.ndarray:
        return last_digit(data[name]) / np.maximum(np.abs(data[name]), 1e-280)

    if "eps1" in data:
        return data["eps1"], rounding("eps1")
    if "dphidN" in data:
        return data["dphidN"] ** 2 / 2, 2 * rounding("dphidN")
    return (data["phidot"] / data["H"]) ** 2 / 2, 2 * np.hypot(rounding("phidot"), rounding("H"))


def _warn_unless_eps1_fits_hubble(n: np.ndarray, eps1: np.ndarray, hubble: np.ndarray, source: str) -> None:
    """Compare the fall of ln H with ∫ ε₁ dN, allowing for H's digits and for the trapezoid rule's error."""
    fall = np.log(hubble[0] / hubble[-1])
    expected = np.trapezoid(eps1, n)
    rounding = (last_digit(hubble) / hubble).max()
    quadrature_error = (np.abs(np.diff(eps1)) * np.diff(n)).sum() / 2
    if abs(fall - expected) > _HUBBLE_MISMATCH * expected + rounding + quadrature_error:
        warn(
            f"H and ε₁ in {source} disagree: ln H falls by {fall:.4g}, and ε₁ gives {expected:.4g}. "
            "Check that ε₁ is −d ln H/dN, in reduced Planck units, and not the potential's ε_V."
        )
