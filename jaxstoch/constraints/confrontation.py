"""A mass function, or a spectrum, against observational limits. This is NumPy on the host, outside any trace."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base.errors import JaxstochError
from ..base.status import Status
from ..boundary.arguments import public
from ..boundary.tracing import require_known
from ..collapse.criterion import MassFunction
from ..inflation.wavenumbers import warn_of_unit
from ..numerics.quadrature import legendre
from .limits import DARK_MATTER, EVAPORATED_MASS, F_PBH, OVERPRODUCED, P_R, Bound, LeftOut, as_bounds, by_reason

_MERGERS_NOTE = "Limits from mergers are not linear in f_PBH, so their integral is only rough"
_SHAPE_NOTE = "Each limit on P_R was derived for some shape of spectrum, so comparing at each k is only rough."
_LIGHT_TAIL_NOTE = "No limit is violated without the lightest 1% of f_PBH."
_SMALL_RADII_NOTE = (
    "That tail comes from radii far below r_m, where the typical compaction function peaks. The collapse threshold "
    "was not derived for them, so do not rely on this exclusion."
)
_SLIGHT = 0.01  # a verdict does not mention a smaller share
_NEAR_THE_LIMIT = 0.1  # the ratio to a limit from which a note says that the comparison is rough
_MARGINAL = 1.1  # a digitised band of P_R, whose confidence level is not given, is no sharper than this
_LISTED = 8  # limits that a result prints
_COVERAGE_POINTS = 1000  # even in ln k, at which a spectrum's covered share is counted
LARGEST_LOG = 700.0  # e to this, and its inverse, fit a float. ln df/dln M is followed this far below its peak
CRITICAL_SLOPE = 2.0  # critical collapse gives a light tail of slope 1 + 1/γ; a shallower one comes from small radii
IN_THE_TAIL = -7.0  # ln df/dln M below its peak, from which a curve's first point is taken to be on that tail
TAIL_EFOLDS = 40.0  # of mass, over which the tail is continued
_TAIL_STEP = 0.25  # in ln M, between the points of that continuation
_NODES, _WEIGHTS = legendre(4)


class LogCurve(NamedTuple):
    """The shape of a mass function: ln M, and ln df/dln M less its peak. A single mass is one point."""

    log_mass: np.ndarray
    log_density: np.ndarray

    @property
    def light_slope(self) -> float:
        """The slope at the lightest mass."""
        return float((self.log_density[1] - self.log_density[0]) / (self.log_mass[1] - self.log_mass[0]))


class Outcome(NamedTuple):
    """What one limit says.

    Attributes:
        bound: The limit.
        ratio: Above 1, the limit is violated. For a mass function, ∫ dln M (df/dln M)/f_max. For a spectrum, the
            largest P_R over the limit, or the inverse for a lower limit.
        covered: The share of f_PBH at masses that the limit reaches. For a spectrum, the share of the limit's range
            in ln k that the spectrum reaches.
    """

    bound: Bound
    ratio: float
    covered: float


@dataclass(frozen=True, eq=False, repr=False)
class Confrontation:
    """What the limits say of a result.

    Attributes:
        verdict: Starts with "excluded by", "allowed", "not covered" or "evaporated".
        excluded_by: The established limits that are violated, the strongest first.
        limits: An `Outcome` for each limit of any kind on this quantity, the largest ratio first.
        left_out: The name and the reason, for all that played no part in the verdict.
        notes: What makes the verdict rough.
        covered: The share of f_PBH that some established limit reaches. For a spectrum, the share of its ln k.
        evaporated: The share of f_PBH below 5e14 g.
        overproduced: Whether the rest is above 1.01.
    """

    verdict: str
    excluded_by: tuple[str, ...]
    limits: tuple[Outcome, ...]
    left_out: tuple[LeftOut, ...]
    notes: tuple[str, ...]
    covered: float
    evaporated: float = 0.0
    overproduced: bool = False

    def __repr__(self) -> str:
        rows = [
            f"{each.bound.name}: {each.ratio:.3g} times the limit, {each.covered:.0%} covered ({each.bound.kind})"
            for each in self.limits[:_LISTED]
            if each.ratio > 0
        ]
        unused = [f"left out, {line}" for line in by_reason(self.left_out)]
        return "\n  ".join([f"Confrontation: {self.verdict}", *rows, *self.notes, *unused])


@public
def confront(mass_function: MassFunction, bounds: Iterable[Bound]) -> Confrontation:
    r"""Test an extended mass function against limits f_max(M) that were derived for a monochromatic one.

    A limit is violated if (Carr et al., arXiv:1705.05567)

    .. math::

        \int d\ln M\, \frac{df_\mathrm{PBH}/d\ln M}{f_\mathrm{max}(M)} > 1

    Only established limits on f_PBH can exclude. Each is taken alone.

    Args:
        mass_function: One result of `mass_function`, not a batch.
        bounds: The limits, as `read_bounds` gives them, or any iterable of `Bound`.

    Returns:
        A `Confrontation`: the verdict, and that integral for each limit.

    Raises:
        JaxstochError: If `mass_function` is not one successful result outside `jit`, `vmap` and `grad`, or `bounds`
            holds anything but limits.
    """
    bounds = as_bounds(bounds)
    curve = curve_of(mass_function)
    log_f_pbh = float(mass_function.log_f_pbh)
    outcomes = _strongest_first(_mass_function_outcome(curve, log_f_pbh, bound) for bound in bounds.on(F_PBH))
    counted = [each for each in outcomes if each.bound.counts_for(F_PBH) and each.covered > 0]
    violated = [each.bound for each in counted if each.ratio > 1]
    shares = _shares_of_f_pbh(curve, [each.bound for each in counted])
    overproduced = _times_f_pbh(shares.surviving, log_f_pbh) > OVERPRODUCED

    notes = []
    from_mergers = [each.bound.name for each in counted if each.bound.rough and each.ratio > _NEAR_THE_LIMIT]
    if from_mergers:
        notes.append(f"{_MERGERS_NOTE}: {', '.join(from_mergers)}.")
    if violated and not any(_violated_without_light_tail(curve, log_f_pbh, bound) for bound in violated):
        from_small_radii = mass_function.light_tail and curve.light_slope < CRITICAL_SLOPE
        notes.append(f"{_LIGHT_TAIL_NOTE} {_SMALL_RADII_NOTE}" if from_small_radii else _LIGHT_TAIL_NOTE)

    excluded_by = tuple(bound.name for bound in violated)
    return Confrontation(
        verdict=_verdict(excluded_by, overproduced, shares),
        excluded_by=excluded_by,
        limits=outcomes,
        left_out=bounds.not_counted(F_PBH),
        notes=tuple(notes),
        covered=shares.covered,
        evaporated=shares.evaporated,
        overproduced=overproduced,
    )


def _strongest_first(outcomes: Iterable[Outcome]) -> tuple[Outcome, ...]:
    return tuple(sorted(outcomes, key=lambda each: -each.ratio))


def _mass_function_outcome(curve: LogCurve, log_f_pbh: float, bound: Bound) -> Outcome:
    """∫ dln M (df/dln M)/f_max for one limit, and the share of f_PBH that it reaches."""
    mass, share = _quadrature(curve, breaks=bound.mass)
    limit = bound.limit_at(mass)
    ratio = _times_f_pbh((share / limit).sum(), log_f_pbh)
    return Outcome(bound, ratio, covered=_total(share[np.isfinite(limit)]))


def _violated_without_light_tail(curve: LogCurve, log_f_pbh: float, bound: Bound) -> bool:
    """Whether the limit is still violated if the lightest 1% of f_PBH is left out."""
    mass, share = _quadrature(curve, breaks=bound.mass)
    bulk = share.cumsum() > _SLIGHT
    return _times_f_pbh((share / bound.limit_at(mass))[bulk].sum(), log_f_pbh) > 1


def _times_f_pbh(factor: float, log_f_pbh: float) -> float:
    """factor · f_PBH, without overflow, even where f_PBH alone is no float."""
    return math.exp(min(log_f_pbh + math.log(factor), LARGEST_LOG)) if factor else 0.0


def _total(shares: np.ndarray) -> float:
    """The sum of some shares of a whole, which rounding must not take above 1."""
    return min(float(shares.sum()), 1.0)


class _Shares(NamedTuple):
    """Shares of f_PBH."""

    covered: float  # at masses that some limit reaches
    evaporated: float
    surviving: float
    untested: float  # surviving, and not covered


def _shares_of_f_pbh(curve: LogCurve, bounds: list[Bound]) -> _Shares:
    """How much of the mass function these limits reach, and how much has evaporated."""
    breaks = np.concatenate([[EVAPORATED_MASS], *map(_ends_of_branches, bounds)])
    mass, share = _quadrature(curve, breaks)
    evaporated = mass < EVAPORATED_MASS
    covered = np.zeros(mass.size, bool)
    for bound in bounds:
        covered |= np.isfinite(bound.limit_at(mass))
    return _Shares(
        covered=_total(share[covered]),
        evaporated=_total(share[evaporated]),
        surviving=_total(share[~evaporated]),
        untested=_total(share[~covered & ~evaporated]),
    )


def _verdict(excluded_by: tuple[str, ...], overproduced: bool, shares: _Shares) -> str:
    """The verdict on a mass function in words, with any share above 1% that it does not apply to."""
    all_evaporated = shares.evaporated > 1 - _SLIGHT
    tested = 1 - shares.evaporated - shares.untested
    if overproduced:
        excluded_by += (f"{DARK_MATTER} (overproduction)",)

    if excluded_by:
        words = f"excluded by {', '.join(excluded_by)}"
    elif all_evaporated:
        return "evaporated"
    elif shares.untested > tested:
        words = f"not covered, except for {tested:.0%} that is allowed" if tested > _SLIGHT else "not covered"
    else:
        words = f"allowed, but {shares.untested:.0%} is not covered" if shares.untested > _SLIGHT else "allowed"

    if all_evaporated:
        return f"{words}; evaporated"
    return f"{words}; {shares.evaporated:.0%} evaporated" if shares.evaporated > _SLIGHT else words


def curve_of(result: MassFunction) -> LogCurve:
    """Check a mass function, and give its shape, with the light tail of critical collapse continued."""
    if not isinstance(result, MassFunction):
        raise JaxstochError(
            f"Expected what `mass_function` returns; got a {type(result).__name__}. For one mass, use `verdict`."
        )
    only_one = (
        "Limits take one mass function, outside jit, vmap and grad. "
        "Take one of a batch with jax.tree.map(lambda x: x[i], batch)."
    )
    require_known(result.log_f_pbh, only_one)
    if np.ndim(result.log_f_pbh):
        raise JaxstochError(only_one)
    if int(result.status):
        raise JaxstochError(f"This mass function failed. {Status(int(result.status)).message}")
    if float(result.width) == 0:
        return LogCurve(np.log([float(result.mean_mass)]), np.zeros(1))
    log_mass = np.log(np.asarray(result.mass))
    log_density = np.asarray(result.log_df_dlnm)
    if not ((np.diff(log_mass) > 0).all() and np.isfinite(log_density.max())) or math.isnan(result.log_f_pbh):
        raise JaxstochError("A mass function needs ascending masses, and a number for df/dln M at each.")
    curve = LogCurve(log_mass, np.maximum(log_density - log_density.max(), -LARGEST_LOG))
    return _with_light_tail(curve) if result.light_tail else curve


def _with_light_tail(curve: LogCurve) -> LogCurve:
    """The curve, continued to lighter masses if it starts on the power law of critical collapse.

    Some limits are as steep as that tail, so they can exclude by it.
    """
    first = curve.log_density[0]
    if not (-LARGEST_LOG < first < IN_THE_TAIL and curve.light_slope > CRITICAL_SLOPE):
        return curve
    offsets = np.arange(-TAIL_EFOLDS, 0.0, _TAIL_STEP)
    tail = np.maximum(first + curve.light_slope * offsets, -LARGEST_LOG)
    return LogCurve(np.append(curve.log_mass[0] + offsets, curve.log_mass), np.append(tail, curve.log_density))


def _ends_of_branches(bound: Bound) -> np.ndarray:
    """The masses at which a limit starts, stops or doubles back."""
    mass = np.asarray(bound.mass)
    given = np.isfinite(bound.limit)
    padded = np.pad(given, 1)
    both_neighbours_given = padded[:-2] & padded[2:]
    rising = np.pad(np.diff(mass) > 0, 1, "edge")
    turns = rising[:-1] != rising[1:]
    return mass[given & (turns | ~both_neighbours_given)]


def _quadrature(curve: LogCurve, breaks: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Masses, and the share of f_PBH that each stands for: Gauss's rule on cells that straddle no mass of `breaks`."""
    if curve.log_mass.size == 1:
        return np.exp(curve.log_mass), np.ones(1)
    edges = np.union1d(curve.log_mass, np.clip(np.log(breaks), curve.log_mass[0], curve.log_mass[-1]))
    widths = np.diff(edges)
    log_mass = (edges[:-1, None] + np.outer(widths, _NODES)).ravel()
    density = np.exp(np.interp(log_mass, curve.log_mass, curve.log_density))
    share = np.outer(widths, _WEIGHTS).ravel() * density
    return np.exp(log_mass), share / share.sum()


@public
def confront_spectrum(k: ArrayLike, power: ArrayLike, bounds: Iterable[Bound]) -> Confrontation:
    """Compare P_R with limits on it, at each k that both reach. Only established limits can exclude.

    Args:
        k: Wavenumbers in 1/Mpc, in any order; shape (n,), with n ≥ 2.
        power: The dimensionless P_R at each; shape (n,).
        bounds: The limits, as `read_bounds` gives them, or any iterable of `Bound`.

    Returns:
        A `Confrontation`: the verdict, and for each limit the largest ratio of P_R to it (the inverse, for a lower
        limit).

    Raises:
        JaxstochError: If the shapes are not those, a k is not positive, a P_R is negative, either is not finite, or
            `bounds` holds anything but limits.
    """
    bounds = as_bounds(bounds)
    k, log_power = _checked_spectrum(k, power)
    outcomes = _strongest_first(_spectrum_outcome(k, log_power, bound) for bound in bounds.on(P_R))
    established = [each for each in outcomes if each.bound.counts_for(P_R)]
    counted = [each for each in established if each.ratio > 0]
    excluded_by = tuple(each.bound.name for each in counted if each.ratio > 1)

    k_peak = k[np.argmax(log_power)]
    if excluded_by:
        words = f"excluded by {', '.join(excluded_by)}"
    elif any(not each.bound.lower and np.isfinite(each.bound.limit_at(k_peak)) for each in counted):
        words = "allowed"
    else:
        words = "allowed, but the peak is not covered" if counted else "not covered"

    notes = []
    if any(each.ratio > _NEAR_THE_LIMIT for each in counted):
        notes.append(_SHAPE_NOTE)
    if excluded_by and counted[0].ratio < _MARGINAL:
        notes.append(f"This is marginal: P_R is at most {counted[0].ratio - 1:.1%} beyond a limit.")
    return Confrontation(
        verdict=words,
        excluded_by=excluded_by,
        limits=outcomes,
        left_out=bounds.not_counted(P_R),
        notes=tuple(notes),
        covered=_covered_share(k, [each.bound for each in established]),
    )


def _checked_spectrum(k: ArrayLike, power: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Ascending k, and a finite ln P_R at each."""
    k = np.asarray(k, float)
    power = np.asarray(power, float)
    paired = k.ndim == 1 and k.size > 1 and k.shape == power.shape
    if not (paired and (np.isfinite(k + power) & (k > 0) & (power >= 0)).all()):
        raise JaxstochError("A spectrum is two arrays of one length: k > 0, in 1/Mpc, and a finite P_R ≥ 0 at each.")
    warn_of_unit(k, power)
    order = np.argsort(k)
    return k[order], np.log(np.maximum(power[order], 1e-300))


def _spectrum_outcome(k: np.ndarray, log_power: np.ndarray, bound: Bound) -> Outcome:
    """The largest ratio of P_R to one limit, and the share of the limit's range in ln k that the spectrum reaches."""
    log_k = np.log(k)
    corners = np.union1d(k, np.clip(bound.k, k[0], k[-1]))  # between these, both are power laws
    power = np.exp(np.interp(np.log(corners), log_k, log_power))
    limit = bound.limit_at(corners)
    ratio = np.max(limit / power if bound.lower else power / limit)
    ends = np.log([np.min(bound.k), np.max(bound.k)])
    overlap = np.ptp(np.clip(ends, log_k[0], log_k[-1]))
    return Outcome(bound, float(ratio), covered=float(overlap / np.ptp(ends)) if overlap else 0.0)


def _covered_share(k: np.ndarray, bounds: list[Bound]) -> float:
    """The share of the range of ln k in which some of these limits on P_R is given."""
    points = np.geomspace(k[0], k[-1], _COVERAGE_POINTS)
    covered = np.zeros(points.size, bool)
    for bound in bounds:
        limit = bound.limit_at(points)
        covered |= np.isfinite(limit) & (limit > 0)
    return float(covered.mean())
