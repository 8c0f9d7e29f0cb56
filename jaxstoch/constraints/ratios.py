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
from ..boundary.stages import stage
from ..collapse.criterion import MassFunction
from ..numerics.quadrature import legendre
from .confrontation import CRITICAL_SLOPE, FAINT_END, FLOOR, LIGHTER
from .limits import EVAPORATED_MASS, F_PBH, Bound, as_bounds

_CELL = 1 / 64  # in ln M. With two Gauss points it integrates a curve as steep as M^60 to 1e-4, or a width of 0.05
_NOTHING = -1e30  # stands for ln 0, and keeps gradients finite


class LimitTable(NamedTuple):
    """The established limits on f_PBH, all in one row.

    Attributes:
        log_mass, log_weight: Points and weights for ∫ dln M/f_max.
        owner: The limit that each point belongs to.
        slots: As many zeros as there are limits.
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
    nodes, weights = legendre(2)
    points, segments = [np.array([[0.0], [_NOTHING], [0.0]])], [np.array([[0.0], [-_NOTHING], [0.0], [-_NOTHING]])]
    for index, bound in enumerate(counted):
        x, y = np.log(bound.mass), np.log(bound.limit)
        edges = np.union1d(x, np.arange(x.min(), x.max(), _CELL))
        at, weight = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel(), np.outer(np.diff(edges), weights)
        given = np.isfinite(limit := bound.limit_at(np.exp(at)))
        points.append(np.stack([at[given], np.log(weight.ravel()[given] / limit[given]), np.full(given.sum(), index)]))
        pieces = np.stack([x[:-1], y[:-1], x[1:], y[1:]])[:, np.isfinite(y[:-1] + y[1:])]
        segments.append(np.where(pieces[0] > pieces[2], pieces[[2, 3, 0, 1]], pieces))
    log_mass, log_weight, owner = np.concatenate(points, 1)
    slots = np.zeros(max(len(counted), 1))
    return LimitTable(log_mass, log_weight, owner.astype(np.int32), slots, np.concatenate(segments, 1))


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
    log_ratio = log_limit_ratio(_curve(mf), limit_table(bounds))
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
    log_f = log_surviving(_curve(mf))
    return log_f if log else jnp.exp(log_f)


class Curve(NamedTuple):
    """What the limits need of a mass function."""

    mass: Array
    log_df_dlnm: Array
    log_f_pbh: Array
    mean_mass: Array
    width: Array
    light_tail: np.ndarray


def _curve(mf: MassFunction) -> Curve:
    return Curve(mf.mass, mf.log_df_dlnm, mf.log_f_pbh, mf.mean_mass, mf.width, np.asarray(mf.light_tail))


def log_ratios(mf: MassFunction, table: LimitTable | None) -> tuple[Array, Array | None]:
    """ln of `surviving_f_pbh` and, with a table, of `limit_ratio`; unchecked."""
    return log_surviving(_curve(mf)), None if table is None else log_limit_ratio(_curve(mf), table)


def _followed(curve: Curve) -> tuple[Array, Array]:
    """ln M and ln df/dln M less its peak, with a first point that ends the light tail, as `confront` has them."""
    x, y = jnp.log(curve.mass), curve.log_df_dlnm
    y = jnp.where(y - y.max() > -FLOOR, y - y.max(), -FLOOR)
    slope = (y[1] - y[0]) / (x[1] - x[0])
    reach = jnp.where(curve.light_tail & (y[0] > -FLOOR) & (y[0] < FAINT_END) & (slope > CRITICAL_SLOPE), LIGHTER, 0.0)
    return jnp.append(x[0] - reach, x), jnp.append(y[0] - slope * reach, y)


def _log_integral(x: Array, y: Array) -> Array:
    """ln ∫ dx e^y, for y straight between ascending x, which may repeat."""
    step, rise = jnp.diff(x), jnp.abs(jnp.diff(y))
    steep = rise > 1e-6  # below this the series is exact to rounding
    mean = jnp.where(steep, -jnp.expm1(-rise) / jnp.where(steep, rise, 1.0), 1 - rise / 2)
    log_cells = jnp.maximum(y[1:], y[:-1]) + jnp.log(jnp.where(step > 0, step, 1.0) * mean)
    return jax.nn.logsumexp(jnp.where(step > 0, log_cells, _NOTHING))


def _with_f_pbh(curve: Curve, log_share: Array) -> Array:
    """ln of f_PBH times this share."""
    total = jnp.where(log_share > _NOTHING / 2, curve.log_f_pbh + log_share, -jnp.inf)
    return nan_unless(~jnp.isnan(curve.log_f_pbh), total)


@stage
def log_surviving(curve: Curve) -> Array:
    """ln of `surviving_f_pbh`."""
    (x, y), lightest = _followed(curve), np.log(EVAPORATED_MASS)
    gone = x < lightest
    left = _log_integral(jnp.where(gone, lightest, x), jnp.where(gone, jnp.interp(lightest, x, y), y))
    single = jnp.where(curve.mean_mass < EVAPORATED_MASS, _NOTHING, 0.0)
    return _with_f_pbh(curve, jnp.where(curve.width == 0, single, left - _log_integral(x, y)))


@stage
def log_limit_ratio(curve: Curve, table: LimitTable) -> Array:
    """ln of `limit_ratio`."""
    (x, y), at, count = _followed(curve), table.log_mass, table.slots.size
    terms = jnp.where((at >= x[0]) & (at <= x[-1]), jnp.interp(at, x, y) + table.log_weight, _NOTHING)
    top = lax.stop_gradient(terms.max())
    extended = top + jnp.log(jax.ops.segment_sum(jnp.exp(terms - top), table.owner, count).max()) - _log_integral(x, y)
    (x0, y0, x1, y1), mean = table.segments, jnp.log(curve.mean_mass)
    log_limit = y0 + (y1 - y0) * (mean - x0) / jnp.where(x1 > x0, x1 - x0, 1.0)
    single = jnp.where((mean >= x0) & (mean <= x1), -log_limit, _NOTHING).max()
    return _with_f_pbh(curve, jnp.where(curve.width == 0, single, extended))
