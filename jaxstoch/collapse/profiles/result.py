"""A mass function from sampled patches, with its error bars."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...base.doubts import Doubt, flags
from ...base.failures import nan_unless
from ...boundary.stages import stage
from ...cosmology.thermal_history import epoch
from ...estimators.sampling.estimate import Estimate
from ...numerics.quadrature import LOG_ZERO
from ..criterion import MassFunction
from .count import SUMS

_FEW_RUNS = 50  # effective ones
_AT_EDGE = 0.03  # of f_PBH


class Setting(NamedTuple):
    """The fields of a mass function that are known before any run."""

    threshold: Array
    radius: Array
    peak_k: Array
    peak_power: Array
    window: Array
    doubts: Array
    status: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampledMassFunction(MassFunction):
    """A `MassFunction` from stochastic profiles. It can be resumed, merged and saved, as an `Estimate` can.

    `mass` holds the centres of bins that are even in ln M, and `df_dlnm` the average over each. Errors are 1σ, from
    sampling alone. Shares of patches are summed over the peaks, and are 0 if no run was of that kind. β takes all the
    black holes to form when `radius` re-enters the horizon, so it is good to a factor of a few.

    Attributes:
        relative_error: That of f_PBH.
        mean_mass_error: That of `mean_mass`, in M☉.
        df_dlnm_error: That of each bin. An empty bin gets the worth of one typical run.
        hits: The runs in each bin.
        effective_runs: (Σf)²/Σf² over the runs' terms in f_PBH.
        collapsed: The share of patches that make the black holes counted.
        type_two: The share with C_l above 2Φ. Neither they nor the `trapped` are in f_PBH.
        collapsed_error: The error of `collapsed`,
        type_two_error: of `type_two`,
        trapped_error: and of `trapped`.
        estimate: The raw sums.
        setting: What was known before any run.
    """

    relative_error: Array
    mean_mass_error: Array
    df_dlnm_error: Array
    hits: Array
    effective_runs: Array
    collapsed: Array
    type_two: Array
    collapsed_error: Array
    type_two_error: Array
    trapped_error: Array
    estimate: Estimate
    setting: Setting

    _shown = (  # type: ignore[assignment]
        *("criterion", "f_pbh", "f_pbh_error", "log_f_pbh", "mean_mass", "mean_mass_grams", "width", "threshold"),
        *("collapsed", "type_two", "trapped", "runs", "effective_runs", "doubts", "status", "note"),
    )

    @property
    def f_pbh_error(self) -> Array:
        """The standard error of f_PBH."""
        return self.f_pbh * self.relative_error

    @property
    def runs(self) -> Array:
        """The patches drawn, for each peak."""
        return self.estimate.runs

    def with_estimate(self, estimate: Estimate) -> "SampledMassFunction":
        """The mass function for other sums of the same kind."""
        return from_sums(self.setting, estimate)


@stage
def from_sums(setting: Setting, estimate: Estimate) -> SampledMassFunction:
    """Work out the mass function."""
    tally, count = estimate.tally, len(SUMS)
    runs, seen = tally.runs.astype(float), tally.hits > 0
    log_mean = jnp.where(seen, tally.log_unit + jnp.log(tally.total / runs), LOG_ZERO)
    relative = jnp.where(seen, jnp.sqrt(jnp.maximum(tally.square / tally.total**2 - 1 / runs, 0.0)), 0.0)
    value, error, mean = (
        dict(zip(SUMS, x[:count], strict=True))
        for x in (jnp.exp(log_mean), jnp.exp(log_mean) * relative, tally.total / tally.total[0])
    )
    log_mass, width, log_f = estimate.points[count:], estimate.width[-1], jnp.where(seen[0], log_mean[0], jnp.nan)
    centre = log_mass[0] - width / 2 + mean["mass"]
    effective = jnp.where(seen[0], tally.total[0] ** 2 / tally.square[0], 0.0)
    log_density = log_mean[count:] - jnp.log(width)
    one_run = jnp.exp(log_f) / effective / width
    doubts = flags(
        (effective < _FEW_RUNS, Doubt.FEW_RUNS),
        (mean["small"] > 0.5, Doubt.SMALL_RADII),
        (mean["large"] > 0.5, Doubt.LARGE_CURVATURE),
        (mean["edge"] > _AT_EDGE, Doubt.SHORTEST_SHELL),
    )
    log_growth = epoch(-jnp.log(setting.radius), None).log_growth
    numbers = {
        "mass": jnp.exp(log_mass),
        "log_df_dlnm": jnp.where(seen[0], log_density, jnp.nan),
        "log_f_pbh": log_f,
        "log_dbeta_dlnm": jnp.where(seen[0], log_density, jnp.nan) - log_growth,
        "log_beta": log_f - log_growth,
        "mean_mass": jnp.exp(centre),
        "width": jnp.sqrt(jnp.maximum(mean["mass_squared"] - mean["mass"] ** 2, 0.0)),
        "areal_mean_mass": jnp.exp(centre + 2 * mean["zeta"]),
        "small_radii": mean["small"],
        "large_curvature": mean["large"],
        "relative_error": jnp.where(seen[0], relative[0], jnp.nan),
        "mean_mass_error": jnp.exp(centre) * jnp.sqrt(tally.square[count:] @ (log_mass - centre) ** 2) / tally.total[0],
        "df_dlnm_error": jnp.where(seen[count:], jnp.exp(log_density) * relative[count:], one_run),
        "hits": tally.hits[count:],
        "effective_runs": effective,
    }
    for kind in SUMS[-3:]:
        numbers |= {kind: value[kind], f"{kind}_error": error[kind]}
    numbers |= setting._asdict() | {"doubts": setting.doubts | jnp.where(setting.status == 0, doubts, 0)}
    numbers = nan_unless(setting.status == 0, numbers)
    return SampledMassFunction(**numbers, estimate=estimate, setting=setting, criterion="profiles")
