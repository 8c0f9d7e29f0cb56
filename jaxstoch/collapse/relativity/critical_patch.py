"""The most probable fluctuation that really collapses: the point of the threshold's surface with the least noise.

Each turn finds the least noise on a tangent plane, and simulates that patch. The normal at its threshold is the next
plane. The first is the table's window.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...base.doubts import Doubt
from ...base.failures import first_failure, nan_unless
from ...base.status import Status
from ...boundary.arguments import public
from ...boundary.reporting import raise_on_failure, warn, warn_of
from ...boundary.stages import stage
from ...boundary.summary import Summarised
from ...boundary.tracing import is_concrete
from ...inflation.sources import Source, as_source
from ...numerics.precision import Precision
from ..maps.protocol import MapLike
from ..validity import validated
from .criterion import Relativity, relativity_criterion
from .evolution import Universe, normal_at
from .field_tail import at_peak
from .least_noise import DARK_MATTER, Aim, Likeliest
from .result import Solved, largest_compaction
from .threshold import FOR_NORMAL, Bracket, bracketed
from .window import on_patch_grid, patch_grid, weights_of_normal, window_at

_MOST_TURNS, _TRACED_TURNS = 8, 3  # where the window holds, two are enough
_SETTLED = 1e-3  # a turn that changes |ξ|² by less than this share is the last
_CONVERGED = 0.01  # and one that changes it by more leaves a warning
_FIRST_STRIDE = 0.005  # of the search for a patch's threshold, which is near its plane
_WIDEST = 0.01  # of a bracket that a shock has left open: its middle then still gives |ξ|² to 1%


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class CriticalPatch(Summarised):
    """The most probable patch at the threshold of collapse.

    Attributes:
        xi_squared: Its |ξ|². Such patches are rare by exp(−|ξ|²/2).
        r: Its comoving radii, in Mpc.
        zeta: Its curvature at each, far outside the horizon.
        compaction: Its largest compaction function, in pure radiation.
        radius: Where that lies, in Mpc.
        error: The share by which the last turn changed `xi_squared`, or that its threshold leaves open.
        doubts: `Doubt` flags of the source and its tail.
        status: A `Status` code. Unless it is 0, everything else is NaN.
    """

    xi_squared: Array
    r: Array
    zeta: Array
    compaction: Array
    radius: Array
    error: Array
    doubts: Array
    status: Array

    _shown = ("xi_squared", "error", "compaction", "radius", "doubts", "status")


@public
def critical_patch(
    source: Any,
    *,
    f_nl: ArrayLike | None = None,
    g: ArrayLike | None = None,
    eps2: ArrayLike | None = None,
    curvature_map: MapLike | None = None,
    tail: str | None = None,
    precision: Precision | None = None,
) -> CriticalPatch:
    """The most probable fluctuation that collapses, by simulations of general relativity alone.

    ξ are the unit normals of a Gaussian curvature, of the Gaussian X in ζ = F(X), or of a model's vacuum. `xi_squared`
    has a gradient by the source's and the map's parameters.

    Args:
        source: A model, a background or a spectrum, as for `mass_function`.
        f_nl: For the local map ζ = X + (3/5) f_NL X².
        g: Any number stands for pure radiation. By default the fluid is the Standard Model's plasma.
        eps2: For the map of constant roll.
        curvature_map: Any JAX function ζ = F(X).
        tail: For a model without such a map: "field", the default, or "stochastic".
        precision: The numerical settings, unless the source is a background.

    Returns:
        A `CriticalPatch`.

    Raises:
        JaxstochError: Where `mass_function` would, and if a simulation is not resolved. Under `jit` that is a status
            and NaN.

    Example:
        >>> spectrum = js.log_normal(amplitude=0.01, width=0.5, k_peak=1e13)
        >>> print(f"{js.critical_patch(spectrum).xi_squared:.1f}")
        62.5
    """
    criterion = relativity_criterion(eps2=eps2, g=g, f_nl=f_nl, curvature_map=curvature_map, tail=tail)
    source = as_source(source, precision)
    aim = DARK_MATTER._replace(dilution=np.float64(0))
    first = criterion.solved(source, aim, trapped=False)
    doubts, status = _validity(source, first, criterion.g, criterion.tail_of(source) == "field")
    raise_on_failure(status)

    patch, before = first.likeliest, lax.stop_gradient(first.likeliest.size) ** 2
    for turn in range(_MOST_TURNS):
        universe, zeta = _ready(patch, criterion.g)
        bracket = bracketed(universe, zeta, np.float64(1), np.float64(_FIRST_STRIDE), np.float64(FOR_NORMAL))
        result = _at_threshold(patch, bracket, before, doubts, status)
        known = is_concrete(result.error)
        if turn > 0 and (not result.error > _SETTLED if known else turn == _TRACED_TURNS - 1):
            break
        aim = aim._replace(correction=_correction(universe, zeta, patch.log_k, bracket, criterion.g))
        patch, failure = _on_plane(criterion, source, first, patch, aim)
        before, status = result.xi_squared, first_failure((result.status != 0, result.status), (failure != 0, failure))
        raise_on_failure(status)

    raise_on_failure(result.status)
    warn_of(result.doubts)
    if is_concrete(result.error) and result.error > _CONVERGED:
        warn(f"The critical patch is not converged: |ξ|² is uncertain by {result.error:.1%}. It is an upper bound.")
    return result


def _on_plane(criterion: Relativity, source: Source, first: Solved, last: Likeliest, aim: Aim) -> tuple[Any, Array]:
    """The most probable patch on a plane, at any scale; and its status."""
    if criterion.tail_of(source) != "field":
        solved = criterion.solved(source, aim)
        return solved.likeliest, first_failure((~solved.noise.found.any(), Status.NO_COLLAPSE))
    peak = jax.tree.map(lambda x: x[first.main], first.peaks.each)
    tail = at_peak(source, peak, criterion.g, aim, near=last.log_k).tail
    return tail.likeliest, tail.status


@partial(stage, static_argnums=3)
def _validity(source: Source, solved: Solved, g: Array | None, by_field: bool) -> tuple[Array, Array]:
    worst = solved.status.max()
    status = first_failure(
        (g is not None and ~(g > 0), Status.BAD_COSMOLOGY),
        (worst != 0, worst),
        (~solved.noise.found.any(), Status.NO_COLLAPSE),
    )
    log_k_peak = solved.peaks.each.log_k_peak[solved.main]
    doubts, status = validated(source, log_k_peak, jnp.full((), jnp.inf), solved.doubts[solved.main], status)
    return doubts & ~int(Doubt.TOO_SHARP) if by_field else doubts, status


@stage
def _ready(patch: Likeliest, g: Array | None) -> tuple[Universe, Array]:
    return on_patch_grid(*lax.stop_gradient((patch.zeta, patch.log_k, g)))


def _correction(universe: Universe, zeta: Array, log_k: Array, bracket: Bracket, g: Array | None) -> Array:
    """The tangent plane at a patch's threshold, less the table's window."""
    normal = normal_at(universe, jnp.exp(bracket.dispersed) * zeta)
    return _less_window(universe.grid.r, normal, bracket.factor * zeta, lax.stop_gradient(log_k), g)


@stage
def _less_window(r: Array, normal: Array, zeta: Array, log_k: Array, g: Array | None) -> Array:
    return weights_of_normal(r, normal, zeta) - window_at(log_k, g)


@stage
def _at_threshold(patch: Likeliest, bracket: Bracket, before: Array, doubts: Array, status: Array) -> CriticalPatch:
    """A plane's patch, scaled to its own threshold. `before` is |ξ|² of the last turn."""
    scale, rise = jnp.exp(-patch.log_k), lax.stop_gradient(patch.rise)
    xi_squared = (patch.size * bracket.factor**rise) ** 2
    zeta = bracket.factor * patch.zeta
    compaction, radius = largest_compaction(zeta)
    status = first_failure((status != 0, status), (~(bracket.width < _WIDEST), Status.COLLAPSE_UNRESOLVED))
    result = CriticalPatch(
        xi_squared=xi_squared,
        r=scale * patch_grid(zeta.size).r,
        zeta=zeta,
        compaction=compaction,
        radius=scale * radius,
        error=lax.stop_gradient(jnp.maximum(jnp.abs(xi_squared / before - 1), rise * bracket.width)),
        doubts=doubts,
        status=status,
    )
    return nan_unless(status == 0, result)
