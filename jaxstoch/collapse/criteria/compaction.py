"""Collapse by the compaction function, with threshold statistics and a map from the Gaussian curvature."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...base.arguments import as_scalar
from ...base.doubts import Doubt, flags
from ...base.errors import JaxstochError
from ...base.failures import first_failure, nan_unless, raise_on_failure, warn
from ...base.precision import Precision
from ...base.status import Status
from ...base.summary import power_of_ten
from ...base.tracing import is_eager, static
from ...compiling.devices import in_threads
from ...compiling.stages import stage
from ...inflation.background import ends_inflation
from ...inflation.cut_tables import REMEDY, continuations
from ...inflation.peaks import Peaks, find_peaks, lattice_spacing
from ...inflation.sources import Source, with_coarse_modes
from ...numerics.arrays import columns, take
from ...numerics.batches import each_present
from ...numerics.quadrature import log_sum
from ...numerics.tally import NOTHING
from ...stochastic.steps import ProcessOptions, process_options
from ..criterion import Criterion, LogAbundance, MassFunction, Paper
from ..maps.constant_roll import ConstantRoll, gaussian_tails
from ..maps.function import Local, as_map
from ..maps.pieces import Law, law
from ..maps.protocol import CurvatureMap, MapLike, Tails
from ..maps.stochastic import StochasticMap
from ..moments import Transfer, kernels
from ..radii import Physics, Shells, Sums, mass_curves, sum_over_radii
from ..validity import validated

CRITICAL_K, CRITICAL_GAMMA = 4.0, 0.36  # M = K M_H (C − C_th)^γ, as in arXiv:2211.01728
_RESOLVED, _SETTLED = 0.005, 0.02  # how far a second resolution, or another window or σ, may move the P_R needed
_THRESHOLD_CHANGE = 0.05  # about the spread of C_th between simulations
_BEYOND = 3.0  # e-folds past a table's end that its black holes can feel
_FAINT = 1e-4  # of the peak: less power than this moves the P_R needed by less than `_RESOLVED`


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Compaction(Criterion):
    """The criterion's settings, checked: see `mass_function`."""

    physics: Physics
    curvature_map: CurvatureMap
    options: ProcessOptions
    transfer: Transfer = static()

    name = "compaction"
    description = "the compaction function"
    references: ClassVar[tuple[Paper, ...]] = (
        Paper("2211.01728", "Ferrante and others", "threshold statistics on the compaction"),
        Paper("2011.03014", "Musco and others", "the threshold from the shape of the peak"),
        Paper("1606.07494", "Borsanyi and others", "degrees of freedom of the Standard Model"),
        Paper("2503.10805", "Cecchini and Franciolini and Pieroni", "fastPTA's threshold across the QCD crossover"),
    )

    def describe(self, source: Source) -> str:
        return f"{self.description} with {self.curvature_map.describe(source)}"

    def traceable(self, source: Source) -> Self:
        return self

    def density(self, tails: Tails, shells: Shells, present: Array) -> Law:
        """The statistic that is summed: here the probability density of C_l/2Φ, for each peak that is present."""
        return law(tails.curvature, shells.points, present)

    def black_holes(self, source: Source) -> MassFunction:
        """The mass function, summed over the peaks."""
        peaks = find_peaks(source.samples, source.precision)
        return self._with_tails(source, peaks, self.curvature_map.tails(source, peaks))

    def against_power(self, source: Source) -> tuple[MassFunction, dict[str, LogAbundance]]:
        """The shapes of the spectrum and of the map are held fixed."""
        peaks = find_peaks(source.samples, source.precision)
        own = self.curvature_map.tails(source, peaks)
        gaussian = gaussian_tails(*own.curvature.x.shape)
        return self._with_tails(source, peaks, own), self._scalings(source.precision, peaks, own, gaussian)

    def _scalings(self, precision: Precision, peaks: Peaks, own: Tails, gaussian: Tails) -> dict[str, LogAbundance]:
        def scaling(tails: Tails, threshold: float = 1.0) -> LogAbundance:
            return lambda factor: self.scaled(factor, threshold)._log_f(precision, peaks, tails)

        return {
            "factor": scaling(own),
            "gaussian": scaling(gaussian),
            "higher_threshold": scaling(own, 1 + _THRESHOLD_CHANGE),
            "lower_threshold": scaling(own, 1 - _THRESHOLD_CHANGE),
        }

    def _with_tails(self, source: Source, peaks: Peaks, tails: Tails) -> MassFunction:
        sums = self._sums(source.precision, peaks, tails)
        log_mass = _masses(sums.log_mass_range, source.precision.radii)
        rows = sums.log_heaviest, sums.log_density, sums.log_growth
        curves = each_present(lambda *row: mass_curves(*row, self.physics.gamma, log_mass), rows, peaks.present)
        status = settings_status(self.physics, self.options.sigma)
        return replace(_combined(status, source, peaks, tails, sums, log_mass, curves), criterion=self.name)

    def _sums(self, precision: Precision, peaks: Peaks, tails: Tails, coarse: bool = False) -> Sums:
        """Each peak's black holes."""
        taps = kernels(self.transfer, precision.k_per_efold, lattice_spacing(precision, coarse))
        density = partial(self.density, present=peaks.present)
        return sum_over_radii(peaks, taps, density, tails, self.physics, coarse, precision)

    def _log_f(self, precision: Precision, peaks: Peaks, tails: Tails, coarse: bool = False) -> float:
        """ln f_PBH alone, outside a trace."""
        log_f = np.asarray(self._sums(precision, peaks, tails, coarse).log_f)
        with np.errstate(invalid="ignore"):  # NaN stays NaN
            return float(np.logaddexp.reduce(log_f[np.asarray(peaks.present)]))

    def scaled(self, power: float = 1.0, threshold: float = 1.0) -> Self:
        """The criterion for P_R and the threshold times these factors."""
        return replace(self, physics=self.physics._replace(power_factor=power, threshold_factor=threshold))

    def double_check(self, source: Source, result: MassFunction) -> None:
        """Solve again more coarsely, with the map's alternatives, and past a table's ends.

        Each is judged by the change of P_R that would make up for it.
        """
        own, precision = self.curvature_map, source.precision

        def solve(trial: tuple[CurvatureMap, Source, bool]) -> tuple[float, Peaks, Tails]:
            curvature_map, source, coarse = trial
            peaks = find_peaks(source.samples, precision, coarse)
            tails = curvature_map.tails(source, peaks, coarse)
            return self._log_f(precision, peaks, tails, coarse) - float(result.log_f_pbh), peaks, tails

        choices = own.alternatives(source)
        longer = dict(continuations(source, _BEYOND, _FAINT * float(result.peak_power)))
        trials = [(own, with_coarse_modes(source), True)]
        trials += [(each, source, False) for each in choices.values()] + [
            (own, each, False) for each in longer.values()
        ]
        (gap, peaks, tails), *others = in_threads(solve, trials)
        gaps = dict(zip([*choices, *longer], (each[0] for each in others), strict=True))
        if all(abs(each) < _RESOLVED for each in (gap, *gaps.values())):
            return
        louder = self.scaled(1.01)._log_f(precision, peaks, tails, True) - float(result.log_f_pbh)
        slope = np.fmax((louder - gap) / math.log(1.01), 1.0)
        if not abs(gap) / slope < _RESOLVED:
            remedy = (
                "Give P_R at more k" if source.background is None else "Raise Precision(peak_modes=..., mode_cells=...)"
            )
            warn(
                f"The mass function is not converged: {_effect(gap / slope)} at half the resolution. {remedy}, or "
                "raise Precision(k_per_efold=..., radii=...). If you gave a curvature_map, smooth its kinks."
            )
        for choice in (choice for choice in choices if not abs(gaps[choice]) / slope < _SETTLED):
            warn(
                f"The tail depends on an arbitrary choice: {_effect(gaps[choice] / slope)} if {choice}. That is "
                "because ε₂ is not constant while the peak's modes are coarse-grained. Add it in quadrature to the "
                "error that you quote on the peak of P_R. It is a lower bound: a larger change may move it further."
            )
        for words in (words for words in longer if abs(gaps[words]) / slope > _RESOLVED):
            warn(f"{words} the mass function's f_PBH would be {power_of_ten(gaps[words])} times as large. {REMEDY}")


def _effect(change: float) -> str:
    if math.isnan(change):
        return "there is no mass function"
    return f"the power needed for this abundance changes by {abs(change):.1%}"


def compaction_criterion(
    eps2: ArrayLike | None = None,
    threshold: ArrayLike | None = None,
    g: ArrayLike | None = None,
    K: ArrayLike = CRITICAL_K,
    gamma: ArrayLike = CRITICAL_GAMMA,
    transfer: Transfer = True,
    kicks: str = "inflaton",
    f_nl: ArrayLike | None = None,
    curvature_map: MapLike | None = None,
    **process_keywords: Any,
) -> Compaction:
    """Check the criterion's settings."""
    if not (isinstance(transfer, bool) or callable(transfer)):
        raise JaxstochError(f"transfer must be True, False or a function T(x) of x = kr; got {transfer!r}.")
    numbers = [None if x is None else as_scalar(name, x) for name, x in {"threshold": threshold, "g": g}.items()]
    physics = Physics(numbers[0], numbers[1], as_scalar("K", K), as_scalar("gamma", gamma))
    options = process_options(kicks=kicks, **process_keywords)
    if is_eager(physics, options):
        raise_on_failure(settings_status(physics, options.sigma))
    maps: list[CurvatureMap] = [] if eps2 is None else [ConstantRoll(as_scalar("eps2", eps2))]
    maps += [] if f_nl is None else [Local(as_scalar("f_nl", f_nl))]
    maps += [] if curvature_map is None else [as_map(curvature_map)]
    if len(maps) > 1:
        raise JaxstochError("eps2, f_nl and curvature_map each set the tail of the curvature: give only one.")
    # What is computed from a user's T is kept for this call only: T may read a global that has changed by the next.
    transfer = partial(transfer) if callable(transfer) else transfer
    return Compaction(physics, maps[0] if maps else StochasticMap(options), options, transfer)


@stage
def settings_status(physics: Physics, sigma: Array) -> Array:
    """Whether the settings are in range."""
    positive = jnp.array([x for x in (physics.threshold, physics.g, physics.K, physics.gamma) if x is not None])
    good = ((positive > 0) & jnp.isfinite(positive)).all() & (physics.threshold is None or physics.threshold < 2 / 3)
    return first_failure((~good, Status.BAD_COLLAPSE), (~((sigma > 0) & (sigma < 1)), Status.BAD_SIGMA))


@partial(stage, static_argnums=1)
def _masses(ranges: Array, count: int) -> Array:
    return ranges.min() + (ranges.max() - ranges.min()) * np.linspace(0, 1, count)


@stage
def _combined(
    settings: Array, source: Source, peaks: Peaks, tails: Tails, sums: Sums, log_mass: Array, curves: Array
) -> MassFunction:
    log_fs = jnp.where(peaks.present, sums.log_f, NOTHING)
    log_f, main = log_sum(log_fs), partial(take, index=lax.argmax(log_fs, 0, jnp.int32))
    share, log_k_peak, log_k_made = jnp.exp(log_fs - log_f), main(peaks.each.log_k_peak), main(sums.log_k)
    mean = share @ sums.log_mass
    small_radii, large_curvature = share @ sums.small_radii, share @ sums.large_curvature
    stopped = np.False_ if source.background is None else ~ends_inflation(source.background)
    doubts = main(tails.doubts) | flags(
        (small_radii > 0.5, Doubt.SMALL_RADII),
        (large_curvature > 0.5, Doubt.LARGE_CURVATURE),
        (peaks.more, Doubt.MORE_PEAKS),
        # On a plateau the lightest black holes win, so f_PBH is set by where the modes end.
        (stopped & (log_k_made > source.samples.log_k[-1:][0] - 4), Doubt.PEAK_OUTSIDE),
    )
    worst = tails.status.max()
    status = first_failure((settings != 0, settings), (worst != 0, worst), (~jnp.isfinite(log_f), Status.NO_MAP))
    doubts, status = validated(source, log_k_peak, log_f, doubts, status, log_k_made=log_k_made)
    log_df_dlnm, log_dbeta_dlnm = columns(log_sum(jnp.where(peaks.present[:, None, None], curves, NOTHING)), 0)
    result = MassFunction(
        mass=jnp.exp(log_mass),
        log_df_dlnm=log_df_dlnm,
        log_dbeta_dlnm=log_dbeta_dlnm,
        log_beta=log_sum(jnp.where(peaks.present, sums.log_beta, NOTHING)),
        log_f_pbh=log_f,
        mean_mass=jnp.exp(mean),
        width=jnp.sqrt(share @ (sums.log_mass_variance + (sums.log_mass - mean) ** 2)),
        threshold=main(sums.threshold),
        radius=main(sums.radius),
        areal_mean_mass=jnp.exp(mean + 2 * share @ sums.zeta),
        trapped=main(sums.trapped),
        small_radii=small_radii,
        large_curvature=large_curvature,
        peak_k=jnp.exp(log_k_peak),
        peak_power=main(peaks.each.height),
        window=None if tails.window is None else main(tails.window),
        doubts=doubts,
        status=status,
        criterion="",
        light_tail=True,
    )
    return nan_unless(status == 0, result)
