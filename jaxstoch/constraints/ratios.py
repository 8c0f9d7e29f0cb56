"""A mass function against limits, as pure functions: what `confront` finds on the host, for `jit` and `grad`."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.errors import JaxstochError
from ..base.failures import nan_unless
from ..boundary.arguments import public, require_result
from ..boundary.stages import jit_stage
from ..collapse.criterion import MassFunction
from ..numerics.quadrature import legendre
from .confrontation import CRITICAL_SLOPE, IN_THE_TAIL, LARGEST_LOG, TAIL_EFOLDS
from .limits import EVAPORATED_MASS, F_PBH, Bound, as_bounds

_CELL = 1 / 64  # in ln M. With two Gauss points it integrates a curve as steep as M^60 to 1e-4, or a width of 0.05
_LOG_ZERO = -1e30  # stands for ln 0, and keeps gradients finite
_LEVEL = 1e-6  # for a smaller rise r across a cell, (1 − e^−r)/r is 1 − r/2 to rounding


class LimitTable(NamedTuple):
    """The established limits on f_PBH, all in one row.

    Attributes:
        log_mass, log_weight: Points and weights for ∫ dln M/f_max.
        owner: The limit that each point belongs to.
        slots: As many zeros as there are limits: `jit` needs that count as a shape.
        segments: ln M and ln f_max at the lighter end of each straight piece, and at the heavier; shape (4, pieces).
    """

    log_mass: np.ndarray
    log_weight: np.ndarray
    owner: np.ndarray
    slots: np.ndarray
    segments: np.ndarray


def limit_table(bounds: Iterable[Bound]) -> LimitTable:
    """Check the limits, and prepare their integrals."""
    counted = [bound for bound in as_bounds(bounds) if bound.counts_for(F_PBH)]
    # A first point without weight and a first piece that limits nothing keep the arrays from being empty.
    log_masses = [np.zeros(1)]
    log_weights = [np.full(1, _LOG_ZERO)]
    owners = [np.zeros(1, np.int32)]
    segments = [np.array([[0.0], [-_LOG_ZERO], [0.0], [-_LOG_ZERO]])]
    for index, bound in enumerate(counted):
        log_mass, log_weight = _integration_points(bound)
        log_masses.append(log_mass)
        log_weights.append(log_weight)
        owners.append(np.full(log_mass.size, index, np.int32))
        segments.append(_segments(bound))
    return LimitTable(
        log_mass=np.concatenate(log_masses),
        log_weight=np.concatenate(log_weights),
        owner=np.concatenate(owners),
        slots=np.zeros(max(len(counted), 1)),
        segments=np.concatenate(segments, axis=1),
    )


def _integration_points(bound: Bound) -> tuple[np.ndarray, np.ndarray]:
    """ln M and ln of the weight, at the Gauss points for ∫ dln M/f_max over the masses that one limit reaches."""
    rows = np.log(bound.mass)
    edges = np.union1d(rows, np.arange(rows.min(), rows.max(), _CELL))
    nodes, weights = legendre(2)
    log_mass = (edges[:-1, None] + np.outer(np.diff(edges), nodes)).ravel()
    weight = np.outer(np.diff(edges), weights).ravel()
    limit = bound.limit_at(np.exp(log_mass))
    given = np.isfinite(limit)
    return log_mass[given], np.log(weight[given] / limit[given])


def _segments(bound: Bound) -> np.ndarray:
    """The `LimitTable.segments` of one limit."""
    rows = np.log([bound.mass, bound.limit])
    start, stop = rows[:, :-1], rows[:, 1:]
    doubles_back = start[0] > stop[0]
    lighter_first = np.where(doubles_back, np.vstack([stop, start]), np.vstack([start, stop]))
    return lighter_first[:, np.isfinite(start[1] + stop[1])]


def _require_mass_function(result: MassFunction) -> None:
    if not isinstance(result, MassFunction):
        raise JaxstochError(f"Expected what `mass_function` returns; got a {type(result).__name__}.")
    require_result(result, type(result), "mass_function(source)")


@public
def limit_ratio(mf: MassFunction, bounds: Iterable[Bound], *, log: bool = False) -> Array:
    r"""The largest ratio among the established limits of `confront`, as a pure function. Above 1 it is excluded.

    .. math::

        \max_\mathrm{limits} \int d\ln M\, \frac{df_\mathrm{PBH}/d\ln M}{f_\mathrm{max}(M)}

    Overproduction is not among the limits: `surviving_f_pbh` tests that.

    Args:
        mf: One result of `mass_function`.
        bounds: The limits, as `read_bounds` gives them, or any iterable of `Bound`. Under `jit`, close over them.
        log: Whether to give the natural logarithm, which does not underflow.

    Returns:
        The ratio, a scalar; 0 if no established limit reaches these masses. Under `jit` it is NaN if `mf` has failed.

    Raises:
        JaxstochError: If `mf` is not one successful mass function, or `bounds` holds anything but limits.
    """
    _require_mass_function(mf)
    log_ratio = _log_limit_ratio(_curve(mf), limit_table(bounds))
    return log_ratio if log else jnp.exp(log_ratio)


@public
def surviving_f_pbh(mf: MassFunction, *, log: bool = False) -> Array:
    """f_PBH of the black holes above 5e14 g, which have not evaporated. Above 1 they are overproduced.

    Args:
        mf: One result of `mass_function`.
        log: Whether to give the natural logarithm, which does not underflow.

    Returns:
        Their share of the dark matter, a scalar. Under `jit` it is NaN if `mf` has failed.

    Raises:
        JaxstochError: If `mf` is not one successful mass function.
    """
    _require_mass_function(mf)
    log_f = _log_surviving(_curve(mf))
    return log_f if log else jnp.exp(log_f)


def log_ratios(mf: MassFunction, table: LimitTable | None) -> tuple[Array, Array | None]:
    """ln of `surviving_f_pbh` and, with a table, of `limit_ratio`; unchecked."""
    curve = _curve(mf)
    return _log_surviving(curve), None if table is None else _log_limit_ratio(curve, table)


class _Curve(NamedTuple):
    """The fields of a `MassFunction` that the limits need. With only these, all criteria share the compiled code."""

    mass: Array
    log_df_dlnm: Array
    log_f_pbh: Array
    mean_mass: Array
    width: Array  # 0 for a single mass
    light_tail: np.ndarray


def _curve(mf: MassFunction) -> _Curve:
    return _Curve(mf.mass, mf.log_df_dlnm, mf.log_f_pbh, mf.mean_mass, mf.width, np.asarray(mf.light_tail))


@jit_stage
def _log_surviving(curve: _Curve) -> Array:
    """ln of `surviving_f_pbh`."""
    log_mass, log_density = _shape_with_light_tail(curve)
    log_lightest = np.log(EVAPORATED_MASS)
    # The evaporated points move to the lightest mass that survives, so that their cells have no width.
    evaporated = log_mass < log_lightest
    log_surviving = _log_integral(
        jnp.where(evaporated, log_lightest, log_mass),
        jnp.where(evaporated, jnp.interp(log_lightest, log_mass, log_density), log_density),
    )
    of_extended = log_surviving - _log_integral(log_mass, log_density)
    of_single_mass = jnp.where(curve.mean_mass < EVAPORATED_MASS, _LOG_ZERO, 0.0)
    return _log_times_f_pbh(jnp.where(curve.width == 0, of_single_mass, of_extended), curve)


@jit_stage
def _log_limit_ratio(curve: _Curve, table: LimitTable) -> Array:
    """ln of `limit_ratio`."""
    # For an extended mass function, the largest of the limits' integrals.
    log_mass, log_density = _shape_with_light_tail(curve)
    on_the_curve = (table.log_mass >= log_mass[0]) & (table.log_mass <= log_mass[-1])
    log_terms = jnp.where(on_the_curve, jnp.interp(table.log_mass, log_mass, log_density) + table.log_weight, _LOG_ZERO)
    log_scale = lax.stop_gradient(log_terms.max())
    integrals = jax.ops.segment_sum(jnp.exp(log_terms - log_scale), table.owner, num_segments=table.slots.size)
    of_extended = log_scale + jnp.log(integrals.max()) - _log_integral(log_mass, log_density)

    # For a single mass, the largest 1/f_max among the straight pieces that reach it.
    log_mean = jnp.log(curve.mean_mass)
    light, limit_at_light, heavy, limit_at_heavy = table.segments
    along = (log_mean - light) / jnp.where(heavy > light, heavy - light, 1.0)
    log_limit = limit_at_light + (limit_at_heavy - limit_at_light) * along
    of_single_mass = jnp.where((log_mean >= light) & (log_mean <= heavy), -log_limit, _LOG_ZERO).max()
    return _log_times_f_pbh(jnp.where(curve.width == 0, of_single_mass, of_extended), curve)


def _shape_with_light_tail(curve: _Curve) -> tuple[Array, Array]:
    """ln M, and ln df/dln M less its peak, with one more point at the light end.

    If the curve starts on the power law of critical collapse, that point continues it, as `confront` does. Otherwise
    it repeats the first.
    """
    log_mass = jnp.log(curve.mass)
    below_peak = curve.log_df_dlnm - curve.log_df_dlnm.max()
    log_density = jnp.where(below_peak > -LARGEST_LOG, below_peak, -LARGEST_LOG)
    first = log_density[0]
    slope = (log_density[1] - first) / (log_mass[1] - log_mass[0])
    on_the_tail = curve.light_tail & (first > -LARGEST_LOG) & (first < IN_THE_TAIL) & (slope > CRITICAL_SLOPE)
    efolds = jnp.where(on_the_tail, TAIL_EFOLDS, 0.0)
    return jnp.append(log_mass[0] - efolds, log_mass), jnp.append(first - slope * efolds, log_density)


def _log_integral(x: Array, y: Array) -> Array:
    """ln ∫ dx e^y, for y straight between ascending x, which may repeat."""
    width = jnp.diff(x)
    rise = jnp.abs(jnp.diff(y))
    sloping = rise > _LEVEL
    # The mean of e^y in each cell, over its value at the higher end.
    mean = jnp.where(sloping, -jnp.expm1(-rise) / jnp.where(sloping, rise, 1.0), 1 - rise / 2)
    log_cells = jnp.maximum(y[1:], y[:-1]) + jnp.log(jnp.where(width > 0, width, 1.0) * mean)
    return jax.nn.logsumexp(jnp.where(width > 0, log_cells, _LOG_ZERO))


def _log_times_f_pbh(log_factor: Array, curve: _Curve) -> Array:
    """ln(factor · f_PBH). It is −∞ if the factor stands for 0, and NaN if the mass function has failed."""
    log_product = jnp.where(log_factor > _LOG_ZERO / 2, curve.log_f_pbh + log_factor, -jnp.inf)
    return nan_unless(~jnp.isnan(curve.log_f_pbh), log_product)
