"""Trapped patches: the least action that leaves the field behind a hilltop, and the black holes that they make."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from ...base.constants import K_PIVOT
from ...base.failures import first_failure, nan_unless
from ...base.status import Status
from ...boundary.arguments import as_scalar, public
from ...boundary.batches import each_present, in_any
from ...boundary.reporting import is_reporting, raise_on_failure, warn
from ...boundary.stages import jitted_in_traces, stage
from ...boundary.summary import Summarised
from ...boundary.tracing import is_eager
from ...cosmology.thermal_history import epoch
from ...inflation.background import HILLTOP, Background, eps2_crossing, node_horizons, require_background
from ...inflation.peaks import Peak, Peaks, find_peaks
from ...inflation.sources import Source, checked_source_of
from ...numerics.arrays import first_true, last_true, take
from ..hilltops import BUBBLE_MASS, LEVEL, not_downhill
from .edge import TYPICAL_EXCESS, Edge, nearest_edge
from .least_action import least_distance
from .patches import Patches, patches_of
from .resolution import centre_of, fewer

_NEAR = -4.5, 4.0  # ln(aH/k) of a peak between which a hilltop is its own; its patches go on until 5.5 or later
_FINER = 2.0  # than the grid for collapse, as the least bubble is small
_BUBBLE_MODES = 6.0  # the largest k/aH at the hilltop that sets the grid: a bubble needs room for a Hubble radius
_RESOLVED = 0.1  # how far a second resolution may move |ξ|², as a share of itself or of 1
_DECISIVE = math.log(1e-40)  # with a smaller f_PBH than this, the error of |ξ|² matters to no limit


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Trapping(Summarised):
    """The patches that stay behind a hilltop of V, or on a flat. Logarithms are natural.

    Attributes:
        xi_squared: The least |ξ|² found that traps the centre of a patch; ∞ without a hilltop. It is that of a patch
            which was evolved and is trapped, so the least on this grid is no larger.
        log_probability: ln cdf(−|ξ|), the share of space that is trapped.
        radius: The comoving radius of a typical trapped region, in Mpc; NaN without a hilltop.
        mass: That of its black hole, in M☉: twice the horizon mass when it re-enters (Deng and Vilenkin,
            arXiv:1710.02865). It is good to a factor of a few.
        log_f_pbh: ln of their share of dark matter, as if none evaporated.
        error: The change of `xi_squared` on a grid with a third fewer points. NaN under `jit`, `vmap` and `grad`.
        status: A `Status` code. Unless it is 0, everything else is NaN.
    """

    xi_squared: Array
    log_probability: Array
    radius: Array
    mass: Array
    log_f_pbh: Array
    error: Array
    status: Array

    _shown = ("xi_squared", "error", "probability", "f_pbh", "log_f_pbh", "mass", "radius", "status")

    @property
    def probability(self) -> Array:
        """The share of space that is trapped."""
        return jnp.exp(self.log_probability)

    @property
    def f_pbh(self) -> Array:
        """The share of dark matter in these black holes. Above 1 they are overproduced."""
        return jnp.exp(self.log_f_pbh)


class Bubble(NamedTuple):
    """One peak's trapped patches: the least |ξ| and their typical radius in Mpc, if any were found at a hilltop."""

    distance: Array
    radius: Array
    found: Array
    has_hilltop: Array


class Hilltop(NamedTuple):
    """Whether a peak has one; N and ln(aH Mpc) at its last; and ln(k Mpc) of the peak and of a bubble's grid."""

    exists: Array
    n: Array
    log_horizon: Array
    centre: Array
    log_k: Array


@public
def trapping(bg: Background, g: float | None = None) -> Trapping:
    r"""The chance that a patch is left behind a hilltop of V, from the inflaton's non-linear field equation.

    Such a patch goes on inflating, and from outside it is a black hole (Atal, Garriga and Marcos-Caballero,
    arXiv:1905.13202). The most probable one is spherical, with the least vacuum noise ξ that traps its centre:

    .. math::

        P = \frac12\, \mathrm{erfc}\left( \lvert \xi \rvert / \sqrt 2 \right)

    An exactly flat part of V counts as a hilltop, though quantum diffusion would free the field from it in the end.
    Each peak of P_R is tried, and the one whose trapped patches make the most dark matter is returned.

    Args:
        bg: The classical background, from `background`.
        g: Constant degrees of freedom at re-entry, for the mass and f_PBH. By default, the Standard Model's history.

    Returns:
        A `Trapping`. Its `xi_squared` is ∞ if the field passes no hilltop near a peak of P_R.

    Raises:
        JaxstochError: If `bg` is not one solved background, `g` is not positive, or the search fails. Under `jit`
            that is a status and NaN.

    Example:
        >>> print(f"{js.trapping(js.background(js.catalogue('dip'))).xi_squared:.1f}")
        79.4
    """
    require_background(bg)
    result = trapping_in(checked_source_of(bg), None if g is None else as_scalar("g", g))
    raise_on_failure(result.status)
    return result


@partial(jitted_in_traces, static_argnums=2)
def _bubbles(source: Source, peaks: Peaks, points: int) -> "Bubble":
    def of_peak(peak: Peak) -> Bubble:
        top = hilltop_of(source.background, peak)
        return bubble_of(top, patches_of(source.background, source.mesh, top.centre, top.log_k, points))

    return each_present(of_peak, (peaks.each,), peaks.present, costly=True)


def trapping_in(source: Source, g: Array | None) -> Trapping:
    """As `trapping`, from checked arguments."""
    peaks = find_peaks(source.samples, source.precision)

    def solved(points: int) -> Trapping:
        return likeliest(_bubbles(source, peaks, points), g, source.samples.status)

    result = solved(points := source.precision.patch_points)
    if not (is_eager(result) and is_reporting()) or result.status:
        return result
    action = float(result.xi_squared)
    error = abs(float(solved(fewer(points)).xi_squared) - action) if action < math.inf else 0.0
    if not error < _RESOLVED * max(action, 1.0) and result.log_f_pbh > _DECISIVE:
        found = f"changes by {error:.2g}" if math.isfinite(error) else "is not found"
        warn(
            f"The least action of trapping is not converged: |ξ|² = {action:.3g} {found} on a grid with a third "
            "fewer points. Raise Precision(patch_points=...), which is 192 by default."
        )
    return replace(result, error=jnp.asarray(error))


@stage
def hilltop_of(bg: Background, peak: Peak) -> Hilltop:
    """The hilltop at which a peak's patches can be trapped. `log_k` is a vector of one."""
    bg, centre = lax.stop_gradient((bg, centre_of(peak)))
    after = node_horizons(bg) + math.log(K_PIVOT) - centre
    tops = not_downhill(bg) & (after > _NEAR[0]) & (after < _NEAR[1]) & (bg.curve.x < bg.n_end)
    horizon = centre + jnp.where(tops.any(), take(after, cell := last_true(tops)), 0.0)
    log_k = jnp.minimum(centre + math.log(_FINER), horizon + math.log(_BUBBLE_MODES))
    return Hilltop(tops.any(), eps2_crossing(bg.curve, cell, LEVEL, HILLTOP[1]), horizon, centre, log_k[None])


@partial(stage, effort="wide", bulk=True)
def bubble_of(top: Hilltop, patches: Patches) -> Bubble:
    """From the last patch of a batch, whose grid is that of `top`."""
    frozen = lax.stop_gradient(patch := patches.chosen(np.array([-1])))
    hilltop = frozen.equation.force.position(top.n)
    nothing = Edge(jnp.zeros_like(frozen.response) + 1.0, jnp.ones(()), jnp.asarray(False))
    edge = lax.cond(
        in_any(top.exists), lambda: nearest_edge(frozen, hilltop, jnp.exp(-top.log_horizon)), lambda: nothing
    )
    found = edge.found & top.exists

    factors = jnp.stack([1.0, jnp.sqrt(1 + TYPICAL_EXCESS / (edge.xi**2).sum())])
    pair = patch.chosen(np.zeros(2, int))
    delta, _ = pair.final_state(edge.xi * factors * found)
    lag = pair.curvature(delta)[0, 0]
    # The typical patch's bubble ends where its field passes the hilltop, between two points.
    ahead = lax.stop_gradient(frozen.final[0, 0] + delta[:, 1] - hilltop)
    free = jnp.maximum(first_true(ahead > 0), 1)
    share = jnp.clip(jnp.nan_to_num(ahead[free - 1] / (ahead[free - 1] - ahead[free])), 0.0, 1.0)
    radius = frozen.spacing[0] * (free - 0.5 + share)
    return Bubble(least_distance(edge.xi[..., 0], edge.slope, lax.stop_gradient(lag) - lag), radius, found, top.exists)


@stage
def likeliest(bubbles: Bubble, g: Array | None, status: Array) -> Trapping:
    """Of the peaks' trapped patches, those that make the most dark matter."""
    now, log_probability = epoch(-jnp.log(bubbles.radius), g), log_ndtr(-bubbles.distance)
    log_f = log_probability + now.log_growth + math.log(BUBBLE_MASS)
    main = partial(take, index=lax.argmax(jnp.where(bubbles.found, log_f, -jnp.inf), 0, jnp.int32))

    def if_found(values: Array, otherwise: float) -> Array:
        return jnp.where(main(bubbles.found), main(values), otherwise)

    status = first_failure(
        (status != 0, status),
        (g is not None and ~(g > 0), Status.BAD_COSMOLOGY),
        ((bubbles.has_hilltop & ~bubbles.found).any(), Status.NO_TRAPPING),
    )
    result = Trapping(
        xi_squared=if_found(bubbles.distance**2, math.inf),
        log_probability=if_found(log_probability, -math.inf),
        radius=if_found(bubbles.radius, math.nan),
        mass=if_found(BUBBLE_MASS * jnp.exp(now.log_mass), math.nan),
        log_f_pbh=if_found(log_f, -math.inf),
        error=jnp.full((), jnp.nan),
        status=status,
    )
    return nan_unless(status == 0, result)
