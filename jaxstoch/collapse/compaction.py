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

from ..base.arguments import as_scalar
from ..base.doubts import Doubt, flags
from ..base.errors import JaxstochError
from ..base.failures import first_failure, nan_unless, raise_on_failure
from ..base.precision import Precision
from ..base.status import Status
from ..base.tracing import is_eager, static
from ..compiling.stages import stage
from ..estimators.sampling.sums import NOTHING
from ..inflation.background import ends_inflation
from ..inflation.peaks import Peaks, find_peaks, lattice_spacing
from ..inflation.sources import Source
from ..numerics.arrays import columns, take
from ..numerics.batches import each_present
from ..numerics.quadrature import log_sum
from ..stochastic.steps import ProcessOptions, process_options
from .criterion import Criterion, LogAbundance, MassFunction, Paper
from .maps.constant_roll import ConstantRoll, gaussian_tails
from .maps.function import Local, as_map
from .maps.pieces import Law, law
from .maps.protocol import CurvatureMap, MapLike, Tails
from .maps.stochastic import StochasticMap
from .moments import Transfer, kernels
from .radii import Physics, Shells, Sums, mass_curves, sum_over_radii
from .sensitivity import Trial, check_choices
from .validity import validated

CRITICAL_K, CRITICAL_GAMMA = 4.0, 0.36  # M = K M_H (C − C_th)^γ, as in arXiv:2211.01728
_LOUDER = 1.01  # a factor on P_R, from which the slope of ln f_PBH is taken
_THRESHOLD_CHANGE = 0.05  # about the spread of C_th between simulations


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
        """Solve again more coarsely, with the map's alternatives, and past a table's ends."""

        def log_f(trial: Trial, power: float = 1.0) -> float:
            peaks = find_peaks(trial.source.samples, source.precision, trial.coarse)
            tails = trial.curvature_map.tails(trial.source, peaks, trial.coarse)
            criterion = self if power == 1 else self.scaled(power)
            return criterion._log_f(source.precision, peaks, tails, trial.coarse)

        def slope() -> float:
            own = Trial(self.curvature_map, source, coarse=False)
            return (log_f(own, _LOUDER) - float(result.log_f_pbh)) / math.log(_LOUDER)

        check_choices(self.curvature_map, source, result, log_f, slope)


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
    given = given_map(eps2, f_nl, curvature_map)
    # What is computed from a user's T is kept for this call only: T may read a global that has changed by the next.
    transfer = partial(transfer) if callable(transfer) else transfer
    return Compaction(physics, given or StochasticMap(options), options, transfer)


def given_map(eps2: ArrayLike | None, f_nl: ArrayLike | None, curvature_map: MapLike | None) -> CurvatureMap | None:
    """The map that a user's keywords ask for, if any."""
    if sum(x is not None for x in (eps2, f_nl, curvature_map)) > 1:
        raise JaxstochError("eps2, f_nl and curvature_map each set the tail of the curvature: give only one.")
    if eps2 is not None:
        return ConstantRoll(as_scalar("eps2", eps2))
    if f_nl is not None:
        return Local(as_scalar("f_nl", f_nl))
    return None if curvature_map is None else as_map(curvature_map)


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
