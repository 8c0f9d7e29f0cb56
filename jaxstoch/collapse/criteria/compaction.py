"""Collapse by the compaction function, with threshold statistics and a local map from the Gaussian curvature."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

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
from ..criterion import MassFunction
from ..maps.pieces import Pieces, constant_roll_map, gaussian_map
from ..maps.stochastic import Tails, own_tails
from ..moments import Transfer, kernels
from ..radii import Physics, Sums, mass_curves, sum_over_radii
from ..validity import validated

CRITICAL_K, CRITICAL_GAMMA = 4.0, 0.36  # M = K M_H (C − C_th)^γ, as in arXiv:2211.01728
_RESOLVED, _SETTLED = 0.005, 0.02  # how far a second resolution, or another window or σ, may move the P_R needed
_BEYOND = 3.0  # e-folds past a table's end that its black holes can feel
_FAINT = 1e-4  # of the peak: less power than this moves the P_R needed by less than `_RESOLVED`


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Compaction:
    """The criterion's settings, checked: see `mass_function`."""

    physics: Physics
    eps2: Array | None
    options: ProcessOptions
    transfer: Transfer = static()

    def black_holes(self, source: Source) -> MassFunction:
        """The mass function, summed over the peaks."""
        peaks = find_peaks(source.samples, source.precision)
        return self.with_tails(source, peaks, self.tails(source, peaks))

    def with_tails(self, source: Source, peaks: Peaks, tails: Tails) -> MassFunction:
        """As `black_holes`, for a caller that has found the peaks and their maps."""
        sums = self.sums(source.precision, peaks, tails.curvature)
        log_mass = _masses(sums.log_mass_range, source.precision.radii)
        rows = sums.log_heaviest, sums.log_density, sums.log_growth
        curves = each_present(lambda *row: mass_curves(*row, self.physics.gamma, log_mass), rows, peaks.present)
        return _combined(
            settings_status(self.physics, self.eps2, self.options.sigma), source, peaks, tails, sums, log_mass, curves
        )

    def tails(self, source: Source, peaks: Peaks, shift: Any = (0.0, 0.0), coarse: bool = False) -> Tails:
        """Each peak's map. `shift` moves the ends of the automatic window."""
        if source.background is None or self.eps2 is not None:
            return _same_for_all(self.eps2, source.precision.peaks)
        return own_tails(source, peaks, self.options, np.asarray(shift, float), coarse)

    def sums(self, precision: Precision, peaks: Peaks, curvature: Pieces, coarse: bool = False) -> Sums:
        """Each peak's black holes."""
        taps = kernels(self.transfer, precision.k_per_efold, lattice_spacing(precision, coarse))
        return sum_over_radii(peaks, taps, curvature, self.physics, np.asarray(coarse), precision)

    def log_f(self, precision: Precision, peaks: Peaks, curvature: Pieces, coarse: bool = False) -> float:
        """ln f_PBH alone, outside a trace."""
        log_f = np.asarray(self.sums(precision, peaks, curvature, coarse).log_f)
        with np.errstate(invalid="ignore"):  # NaN stays NaN
            return float(np.logaddexp.reduce(log_f[np.asarray(peaks.present)]))

    def scaled(self, power: float = 1.0, threshold: float = 1.0) -> "Compaction":
        """The criterion for P_R and the threshold times these factors."""
        return replace(self, physics=self.physics._replace(power_factor=power, threshold_factor=threshold))

    def double_check(self, source: Source, result: MassFunction) -> None:
        """Solve again more coarsely, and with other windows and σ. Judge each by the P_R that would make up for it."""
        precision, rough = source.precision, with_coarse_modes(source)
        peaks = find_peaks(source.samples, precision)
        coarse = find_peaks(rough.samples, precision, coarse=True)
        trials = {"resolution": (self, rough, coarse, (0.0, 0.0), True)}
        if result.window is not None and self.options.n_ini is None and self.options.n_c is None:
            later = replace(
                self, options=replace(self.options, sigma=jnp.asarray(0.3 * float(self.options.sigma), float))
            )
            trials |= {
                "a window one e-fold longer at each end": (self, source, peaks, (-1.0, 1.0), False),
                "a window one e-fold shorter at each end": (self, source, peaks, (1.0, -1.0), False),
                "0.3 times sigma": (later, source, peaks, (0.0, 0.0), False),
            }
        solved = in_threads(lambda trial: _solved(*trial), trials.values())
        gaps = {choice: log_f - float(result.log_f_pbh) for choice, (log_f, _) in zip(trials, solved, strict=True)}
        beyond = {
            words: _solved(self, longer, find_peaks(longer.samples, precision), (0.0, 0.0), False)[0]
            - float(result.log_f_pbh)
            for words, longer in continuations(source, _BEYOND, _FAINT * float(result.peak_power))
        }
        if all(abs(gap) < _RESOLVED for gap in (gaps | beyond).values()):
            return
        log_f, curvature = solved[0]
        slope = np.fmax((self.scaled(1.01).log_f(precision, coarse, curvature, True) - log_f) / math.log(1.01), 1.0)
        if not abs(gap := gaps.pop("resolution")) / slope < _RESOLVED:
            remedy = (
                "Give P_R at more k" if source.background is None else "Raise Precision(peak_modes=..., mode_cells=...)"
            )
            warn(
                f"The mass function is not converged: a second resolution {_effect(gap / slope)}. {remedy}, or raise "
                "Precision(k_per_efold=..., radii=...)."
            )
        for choice, gap in gaps.items():
            if not abs(gap) / slope < _SETTLED:
                warn(
                    f"The tail depends on an arbitrary choice: {choice} {_effect(gap / slope)}, as ε₂ is not constant "
                    "while the modes kick. Add that to the theory's error."
                )
        for words, gap in beyond.items():
            if abs(gap) / slope > _RESOLVED:
                warn(f"{words} the mass function's f_PBH would be {power_of_ten(gap)} times as large. {REMEDY}")


def _effect(change: float) -> str:
    return "gives no mass function" if math.isnan(change) else f"moves f_PBH as much as {abs(change):.1%} of P_R would"


def _solved(criterion: Compaction, source: Source, peaks: Peaks, shift: Any, coarse: bool) -> tuple[float, Pieces]:
    """ln f_PBH, and the map behind it."""
    curvature = criterion.tails(source, peaks, shift, coarse).curvature
    return criterion.log_f(source.precision, peaks, curvature, coarse), curvature


def compaction_criterion(
    eps2: ArrayLike | None = None,
    threshold: ArrayLike | None = None,
    g: ArrayLike | None = None,
    K: ArrayLike = CRITICAL_K,
    gamma: ArrayLike = CRITICAL_GAMMA,
    transfer: Transfer = True,
    kicks: str = "inflaton",
    **process_keywords: Any,
) -> Compaction:
    """Check the criterion's settings."""
    if not (isinstance(transfer, bool) or callable(transfer)):
        raise JaxstochError(f"transfer must be True, False or a function T(x) of x = kr; got {transfer!r}.")
    given = {"eps2": eps2, "threshold": threshold, "g": g}
    numbers = {name: None if x is None else as_scalar(name, x) for name, x in given.items()}
    physics = Physics(numbers["threshold"], numbers["g"], as_scalar("K", K), as_scalar("gamma", gamma))
    options = process_options(kicks=kicks, **process_keywords)
    if is_eager(physics, numbers, options):
        raise_on_failure(settings_status(physics, numbers["eps2"], options.sigma))
    # What is computed from a user's T is kept for this call only: T may read a global that has changed by the next.
    return Compaction(physics, numbers["eps2"], options, partial(transfer) if callable(transfer) else transfer)


@stage
def settings_status(physics: Physics, eps2: Array | None, sigma: Array) -> Array:
    """Whether the settings are in range."""
    positive = jnp.array([x for x in (physics.threshold, physics.g, physics.K, physics.gamma) if x is not None])
    good = ((positive > 0) & jnp.isfinite(positive)).all() & (physics.threshold is None or physics.threshold < 2 / 3)
    good &= eps2 is None or jnp.isfinite(eps2)
    return first_failure((~good, Status.BAD_COLLAPSE), (~((sigma > 0) & (sigma < 1)), Status.BAD_SIGMA))


@partial(stage, static_argnums=1)
def _same_for_all(eps2: Array | None, count: int) -> Tails:
    one = Tails(gaussian_map() if eps2 is None else constant_roll_map(eps2), None, jnp.int32(0), jnp.int32(0))
    return jax.tree.map(lambda x: jnp.stack([x] * count), one)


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
    doubts, status = validated(source, log_k_peak, doubts, status, log_k_made=log_k_made)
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
        criterion="compaction",
    )
    return nan_unless(status == 0, result)
