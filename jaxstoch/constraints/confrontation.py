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
from ..boundary.tracing import is_concrete
from ..collapse.criterion import MassFunction
from ..inflation.wavenumbers import warn_of_unit
from .limits import DARK_MATTER, EVAPORATED_MASS, F_PBH, OVERPRODUCED, P_R, Bound, LeftOut, as_bounds, by_reason

ROUGH = "Limits from mergers are not linear in f_PBH, so their integral is only rough"
SHAPE = "Each limit on P_R was derived for some shape of spectrum, so comparing at each k is only rough"
LIGHT_TAIL = "No limit is violated without the lightest 1% of f_PBH."
SMALL_RADII = (
    " That tail comes from radii far below r_m, where the typical compaction function peaks. The collapse threshold "
    "was not derived for them, so do not rely on this exclusion."
)
_SLIGHT = 0.01  # a verdict does not mention a smaller share
_MARGINAL = 1.1  # a digitised band of P_R, whose confidence level is not given, is no sharper than this
FLOOR = 700.0  # ln df/dln M is followed this far below its peak
CRITICAL_SLOPE = 2.0  # critical collapse gives a light tail of slope 1 + 1/γ; a shallower one comes from small radii
FAINT_END = -7.0  # ln df/dln M below its peak, from which a curve's first point is taken to be on that tail
LIGHTER = 40.0  # e-folds of mass over which the tail is continued
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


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
            for each in self.limits[:8]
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
    bounds, curve = as_bounds(bounds), curve_of(mass_function)
    log_f_pbh = float(mass_function.log_f_pbh)
    outcomes, by_bulk = [], False
    for bound in bounds.on(F_PBH):
        mass, share = _shares(*curve, bound.mass)
        limit = bound.limit_at(mass)
        terms = share / limit
        ratio = _times(log_f_pbh, terms.sum())
        by_bulk |= bound.counts_for(F_PBH) and _times(log_f_pbh, terms[share.cumsum() > _SLIGHT].sum()) > 1
        outcomes.append(Outcome(bound, ratio, min(float(share[np.isfinite(limit)].sum()), 1.0)))
    outcomes.sort(key=lambda each: -each.ratio)
    counted = [each for each in outcomes if each.bound.counts_for(F_PBH) and each.covered]
    mass, share = _shares(*curve, np.concatenate([[EVAPORATED_MASS], *(_ends(each.bound) for each in counted)]))
    reached, gone = np.zeros(mass.size, bool), mass < EVAPORATED_MASS
    for each in counted:
        reached |= np.isfinite(each.bound.limit_at(mass))
    covered, evaporated, left, beyond = (
        min(float(share[where].sum()), 1.0) for where in (reached, gone, ~gone, ~reached & ~gone)
    )
    overproduced = _times(log_f_pbh, left) > OVERPRODUCED
    against = tuple(each.bound.name for each in counted if each.ratio > 1)
    rough = [each.bound.name for each in counted if each.bound.rough and each.ratio > 0.1]
    notes = [f"{ROUGH}: {', '.join(rough)}."] * bool(rough)
    if against and not by_bulk:
        shallow = mass_function.light_tail and _light_slope(*curve) < CRITICAL_SLOPE
        notes.append(LIGHT_TAIL + SMALL_RADII * shallow)
    return Confrontation(
        verdict=_verdict(against, overproduced, evaporated, beyond),
        excluded_by=against,
        limits=tuple(outcomes),
        left_out=bounds.not_counted(F_PBH),
        notes=tuple(notes),
        covered=covered,
        evaporated=evaporated,
        overproduced=overproduced,
    )


def _times(log_f_pbh: float, factor: float) -> float:
    return math.exp(min(log_f_pbh + math.log(factor), FLOOR)) if factor else 0.0


def _light_slope(x: np.ndarray, y: np.ndarray) -> float:
    return float((y[1] - y[0]) / (x[1] - x[0]))


def _verdict(against: tuple[str, ...], overproduced: bool, evaporated: float, beyond: float) -> str:
    gone = "evaporated" if evaporated > 1 - _SLIGHT else f"{evaporated:.0%} evaporated"
    tested = 1 - evaporated - beyond
    if against or overproduced:
        words = "excluded by " + ", ".join(against + (f"{DARK_MATTER} (overproduction)",) * overproduced)
    elif evaporated > 1 - _SLIGHT:
        return gone
    elif beyond > tested:
        words = "not covered" + f", except for {tested:.0%} that is allowed" * (tested > _SLIGHT)
    else:
        words = "allowed" + f", but {beyond:.0%} is not covered" * (beyond > _SLIGHT)
    return words + f"; {gone}" * (evaporated > _SLIGHT)


def curve_of(result: MassFunction) -> tuple[np.ndarray, np.ndarray]:
    """ln M, and ln df/dln M less its peak. A single mass is one point."""
    if not isinstance(result, MassFunction):
        raise JaxstochError(
            f"Expected what `mass_function` returns; got a {type(result).__name__}. For one mass, use `verdict`."
        )
    if not is_concrete(result.log_f_pbh) or np.ndim(result.log_f_pbh):
        raise JaxstochError(
            "Limits take one mass function, outside jit, vmap and grad. "
            "Take one of a batch with jax.tree.map(lambda x: x[i], batch)."
        )
    if int(result.status):
        raise JaxstochError(f"This mass function failed. {Status(int(result.status)).message}")
    if float(result.width) == 0:
        return np.log([float(result.mean_mass)]), np.zeros(1)
    x, y = np.log(np.asarray(result.mass)), np.asarray(result.log_df_dlnm)
    if not ((np.diff(x) > 0).all() and np.isfinite(y.max())) or math.isnan(result.log_f_pbh):
        raise JaxstochError("A mass function needs ascending masses, and a number for df/dln M at each.")
    y = np.maximum(y - y.max(), -FLOOR)
    # Critical collapse leaves a power law below the curve's first mass, and some limits are as steep.
    slope = _light_slope(x, y)
    if result.light_tail and -FLOOR < y[0] < FAINT_END and slope > CRITICAL_SLOPE:
        below = np.arange(-LIGHTER, 0.0, 0.25)
        x, y = np.append(x[0] + below, x), np.append(np.maximum(y[0] + slope * below, -FLOOR), y)
    return x, y


def _ends(bound: Bound) -> np.ndarray:
    """The masses at which a limit may start or stop."""
    given = np.pad(np.isfinite(bound.limit), 1)
    mass = np.asarray(bound.mass)
    rising = np.pad(np.diff(mass) > 0, 1, "edge")
    return mass[given[1:-1] & ~(given[:-2] & given[2:] & (rising[:-1] == rising[1:]))]


def _shares(x: np.ndarray, y: np.ndarray, breaks: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Masses, and the share of f_PBH that each stands for: Gauss's rule on cells that straddle no break."""
    if x.size == 1:
        return np.exp(x), np.ones(1)
    edges = np.union1d(x, np.clip(np.log(breaks), x[0], x[-1]))
    half = np.diff(edges)[:, None] / 2
    at = (edges[:-1, None] + half * (1 + _NODES)).ravel()
    share = (half * _WEIGHTS).ravel() * np.exp(np.interp(at, x, y))
    return np.exp(at), share / share.sum()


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
    bounds, k, power = as_bounds(bounds), np.asarray(k, float), np.asarray(power, float)
    paired = k.ndim == 1 and k.size > 1 and k.shape == power.shape
    if not (paired and (np.isfinite(k + power) & (k > 0) & (power >= 0)).all()):
        raise JaxstochError("A spectrum is two arrays of one length: k > 0, in 1/Mpc, and a finite P_R ≥ 0 at each.")
    warn_of_unit(k, power)
    order = np.argsort(k)
    k, x, y = k[order], np.log(k[order]), np.log(np.maximum(power[order], 1e-300))
    outcomes, reached = [], np.zeros(1000, bool)
    for bound in bounds.on(P_R):
        at = np.union1d(k, np.clip(bound.k, k[0], k[-1]))  # between these, both are power laws
        here, limit = np.exp(np.interp(np.log(at), x, y)), bound.limit_at(at)
        ratio = float(np.max(limit / here if bound.lower else here / limit))
        ends = np.log([np.min(bound.k), np.max(bound.k)])
        outcomes.append(Outcome(bound, ratio, float(np.ptp(np.clip(ends, x[0], x[-1])) / (np.ptp(ends) or 1))))
        if bound.counts_for(P_R):
            limit = bound.limit_at(np.geomspace(k[0], k[-1], reached.size))
            reached |= np.isfinite(limit) & (limit > 0)
    outcomes.sort(key=lambda each: -each.ratio)
    counted = [each for each in outcomes if each.bound.counts_for(P_R) and each.ratio > 0]
    against = tuple(each.bound.name for each in counted if each.ratio > 1)
    peak = k[np.argmax(y)]
    if against:
        words = f"excluded by {', '.join(against)}"
    elif any(not each.bound.lower and np.isfinite(each.bound.limit_at(peak)) for each in counted):
        words = "allowed"
    else:
        words = "allowed, but the peak is not covered" if counted else "not covered"
    notes = (f"{SHAPE}.",) * any(each.ratio > 0.1 for each in counted)
    if against and counted[0].ratio < _MARGINAL:
        notes += (f"This is marginal: P_R is at most {counted[0].ratio - 1:.1%} beyond a limit.",)
    return Confrontation(words, against, tuple(outcomes), bounds.not_counted(P_R), notes, float(reached.mean()))
