"""The mass function by the field equation: threshold statistics, with the tail of the most probable patches."""

import math
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...base.doubts import Doubt, flags
from ...base.errors import JaxstochError
from ...base.failures import nan_unless, warn
from ...base.status import Status
from ...base.summary import power_of_ten
from ...base.tracing import is_eager, static
from ...compiling.stages import jitted_in_traces, stage
from ...inflation.peaks import Peak, Peaks, find_peaks
from ...inflation.sources import Source
from ...numerics.arrays import take
from ...numerics.batches import each_present
from ..compaction import CRITICAL_GAMMA, CRITICAL_K, Compaction, compaction_criterion
from ..criterion import Criterion, LogAbundance, MassFunction, Paper
from ..maps.pieces import FAR, Law
from ..maps.protocol import Tails
from ..radii import Shells
from .enhancement import Enhancement, density_of, enhancement_of, nodes_of
from .most_probable_patch import warn_unresolved
from .patches import patches_of
from .prefactor import log_prefactor
from .resolution import fewer
from .trapping import Bubble, Trapping, bubble_of, hilltop_of, likeliest

_COMPARABLE = math.log(0.1)  # of f_PBH: both counts lack a prefactor, so trapped patches may outweigh it from here on
_LOUDER = 1.01  # a factor on P_R, from which the slope of ln f_PBH is taken
_LARGE_PREFACTOR = 0.05  # in the power needed: a third of what 5% in the threshold of collapse changes
OF_TRAPPING = (
    Paper("1905.13202", "Atal and Garriga and Marcos-Caballero", "black holes from trapped patches"),
    Paper("1710.02865", "Deng and Vilenkin", "their mass"),
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FieldMassFunction(MassFunction):
    """A `MassFunction` from the field equation. `f_pbh` counts the patches of type I that collapse, as it always does.

    Attributes:
        trapping: The trapped patches, as a `Trapping`, with the `f_pbh` and the `mass` of their own black holes.
            It has its own status, so it is there even if no collapsing patch was found.
        collapsed: The share of patches whose compaction exceeds the threshold, at the likeliest radius.
        type_two: The share with C_l above 2Φ, which are not in f_PBH; NaN if their centres are trapped first.
        log_prefactor: ln of the factor by which fluctuations about the likeliest patch would multiply f_PBH. It is
            an estimate of the error, and is not in f_PBH. NaN with `prefactor=False`.
        log_f_slope: d ln f_PBH/d ln P_R. `log_prefactor` over this is the error of the power needed.
        error: The share by which the power needed changes on a grid with a third fewer points and radii. NaN
            under `jit`, `vmap` and `grad`.
    """

    trapping: Trapping
    collapsed: Array
    type_two: Array
    log_prefactor: Array
    log_f_slope: Array
    error: Array

    _shown = (  # type: ignore[assignment]
        *("criterion", "f_pbh", "log_f_pbh", "mean_mass", "mean_mass_grams", "beta", "width", "threshold"),
        *("log_prefactor", "error", "collapsed", "type_two", "trapped", "trapped_f_pbh", "trapped_mass"),
        *("doubts", "status", "note"),
    )

    @property
    def trapped_f_pbh(self) -> Array:
        """The share of dark matter in black holes from trapped patches."""
        return self.trapping.f_pbh

    @property
    def trapped_mass(self) -> Array:
        """Their typical mass in M☉; NaN without a hilltop."""
        return self.trapping.mass


class _Solved(NamedTuple):
    """All that the field equation says of one peak; or, along a leading axis, of each."""

    tail: Enhancement
    bubble: Bubble
    log_prefactor: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Field(Compaction):
    """The criterion's settings, checked: see `mass_function`. Its `curvature_map` serves only `cheaper`."""

    prefactor: bool = static(True)

    name = "field"
    references = (*Compaction.references, *OF_TRAPPING)

    def describe(self, source: Source) -> str:
        return f"{self.description} with the tail of the field equation"

    def traceable(self, source: Source) -> "Field":
        return replace(self, prefactor=False)

    def cheaper(self) -> Criterion:
        return Compaction(self.physics, self.curvature_map, self.options, self.transfer)

    def density(self, tails: Tails, shells: Shells, present: Array) -> Law:
        """The density of C_l/2Φ. In `tails`, an `Enhancement` stands for the map."""
        return density_of(tails.curvature, shells)

    def black_holes(self, source: Source) -> MassFunction:
        """The mass function, summed over the peaks."""
        return self.against_power(source)[0]

    def against_power(self, source: Source) -> tuple[MassFunction, dict[str, LogAbundance]]:
        """The shapes of the spectrum and of the potential are held fixed, and the vacuum's noise is scaled."""
        if source.background is None:
            raise JaxstochError("The field equation needs a model. For a bare spectrum, use the compaction criterion.")
        peaks, precision = find_peaks(source.samples, source.precision), source.precision
        solved = self._each_solved(source, peaks)
        tails = _as_tails(solved.tail)
        plain = self._with_tails(source, peaks, tails)
        louder = self.scaled(_LOUDER)._sums(precision, *lax.stop_gradient((peaks, tails))).log_f
        trapping = likeliest(solved.bubble, self.physics.g, source.samples.status)
        result = _completed(plain, peaks, solved, louder, trapping)
        if is_eager(result) and not result.status:
            result = replace(result, error=jnp.asarray(self._error(source, peaks, result)))
        gaussian = _as_tails(solved.tail._replace(log_ratio=0 * solved.tail.log_ratio))
        return result, self._scalings(precision, peaks, tails, gaussian)

    @jitted_in_traces
    def _each_solved(self, source: Source, peaks: Peaks) -> Any:
        return each_present(partial(self._solved, source), (peaks.each,), peaks.present, costly=True)

    def _solved(self, source: Source, peak: Peak) -> _Solved:
        nodes = nodes_of(source, self.physics, peak, source.precision.patch_radii)
        top = hilltop_of(source.background, peak)
        patches = patches_of(
            source.background, source.mesh, nodes.centre, joined(nodes.log_k, top.log_k), source.precision.patch_points
        )
        tail, likeliest_patch = enhancement_of(patches, nodes)
        prefactor = log_prefactor(*likeliest_patch) if self.prefactor else jnp.full((), jnp.nan)
        return _Solved(tail, bubble_of(top, patches), prefactor)

    def _error(self, source: Source, peaks: Peaks, result: FieldMassFunction) -> float:
        def coarsely(peak: Peak) -> Enhancement:
            nodes = nodes_of(source, self.physics, peak, fewer(source.precision.patch_radii))
            points = fewer(source.precision.patch_points)
            return enhancement_of(patches_of(source.background, source.mesh, nodes.centre, nodes.log_k, points), nodes)[
                0
            ]

        tail = each_present(coarsely, (peaks.each,), peaks.present)
        gap = self._log_f(source.precision, peaks, _as_tails(tail)) - float(result.log_f_pbh)
        return math.nan if tail.status.any() else abs(gap) / max(float(result.log_f_slope), 1.0)

    def remark_on_failure(self, result: Any) -> str:
        return remark_on_trapping(result)

    def double_check(self, source: Source, result: Any) -> None:
        """Warn of the second resolution, and of a prefactor that matters."""
        warn_unresolved(float(result.error))
        change = abs(float(result.log_prefactor)) / max(float(result.log_f_slope), 1.0)
        if self.prefactor and not change < _LARGE_PREFACTOR:
            found = f"change the power needed by {change:.0%}" if math.isfinite(change) else "find a likelier one"
            warn(
                f"Fluctuations about the most probable spherical patch {found}, and f_PBH leaves them out. Add that "
                "to your error. A smoother feature, or a lower peak, makes them smaller."
            )


def remark_on_trapping(result: Any) -> str:
    """What a result that found no collapsing patch knows of the trapped ones."""
    if result.status != Status.NO_PATCH or not math.isfinite(action := float(result.trapping.xi_squared)):
        return ""
    return (
        f"Here |ξ|² = {action:.3g} traps a patch, and trapped patches make "
        f"f_PBH = {power_of_ten(float(result.trapping.log_f_pbh))}."
    )


def field_criterion(
    threshold: ArrayLike | None = None,
    g: ArrayLike | None = None,
    K: ArrayLike = CRITICAL_K,
    gamma: ArrayLike = CRITICAL_GAMMA,
    prefactor: bool = True,
) -> Field:
    """Check the criterion's settings."""
    if not isinstance(prefactor, bool):
        raise JaxstochError(f"prefactor must be True or False; got {prefactor!r}.")
    shared = compaction_criterion(None, threshold, g, K, gamma)
    return Field(shared.physics, shared.curvature_map, shared.options, shared.transfer, prefactor)


@stage
def joined(first: Array, second: Array) -> Array:
    """The scales of two kinds of patch, as one batch."""
    return jnp.concatenate([first, second])


def _as_tails(tail: Enhancement) -> Tails:
    free = np.broadcast_to([-FAR, FAR], (len(tail.status), 2))  # `trapping` counts the patches that are not
    return Tails(tail, free, None, tail.doubts, tail.status)  # type: ignore[arg-type]


@stage
def _completed(
    plain: MassFunction, peaks: Peaks, solved: _Solved, louder: Array, trapping: Trapping
) -> FieldMassFunction:
    """Add what only the field equation gives. It holds on sharp features, and has counted the trapped patches."""
    louder = jnp.where(peaks.present, louder, -jnp.inf)
    main = partial(take, index=lax.argmax(louder, 0, jnp.int32))
    collapsed, type_two = jnp.exp(main(solved.tail.log_tails))
    doubts = plain.doubts & ~int(Doubt.TOO_SHARP | Doubt.TRAPPING)
    doubts |= flags((~(trapping.log_f_pbh < plain.log_f_pbh + _COMPARABLE) & (plain.status == 0), Doubt.TRAPPING))
    slope = (jax.nn.logsumexp(louder) - lax.stop_gradient(plain.log_f_pbh)) / math.log(_LOUDER)
    own: dict[str, Any] = {"collapsed": collapsed, "type_two": type_two, "log_prefactor": main(solved.log_prefactor)}
    own = nan_unless(plain.status == 0, own | {"log_f_slope": slope, "error": jnp.full((), jnp.nan)})
    shared: dict[str, Any] = {each.name: getattr(plain, each.name) for each in fields(plain)}
    shared |= {"doubts": doubts, "trapped": nan_unless(plain.status == 0, trapping.probability)}
    return FieldMassFunction(**shared, trapping=trapping, **own)
