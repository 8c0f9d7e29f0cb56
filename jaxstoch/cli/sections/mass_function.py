"""The parts of a report on the black holes: the mass function, and the theory's error."""

import math

import numpy as np

from ...base.choices import CONVENTIONS
from ...base.constants import SOLAR_MASS_GRAMS
from ...base.doubts import Doubt
from ...base.status import Status
from ...boundary.summary import power_of_ten
from ...collapse.criterion import MassFunction
from ...collapse.theory_error import TheoryError
from ...constraints.confrontation import confront
from ...constraints.limits import Bounds
from ...cosmology.evaporation import evaporation_time
from ..report import Report, fields_of
from .limits import limits_section, say_limits

_IN_SUMMARY = (
    *("criterion", "f_pbh", "log_f_pbh", "mean_mass", "mean_mass_grams", "width", "threshold", "radius"),
    *("areal_mean_mass", "trapped", "small_radii", "large_curvature", "peak_k", "peak_power", "window"),
    *("beta", "log_beta", "evaporation_time"),
)
_LOG_OF_NONE = -1e20  # a logarithm below this stands for no black holes at all
# The choices of theory, as `TheoryError` and the printed table name them.
_CHOICES = {
    "field": "field eq.",
    "gaussian": "Gaussian tail",
    "higher_threshold": "C_th + 5%",
    "lower_threshold": "C_th − 5%",
    "peaks": "peaks theory",
    "delta_n": "ΔN criterion",
    "profiles": "profiles",
}


def mass_function_section(report: Report, result: MassFunction, bounds: Bounds, suffix: str = "") -> None:
    """The summary of a mass function, its tables, and its figure over the limits. `suffix` ends their names."""
    key = f"mass_function{suffix}"
    without_limits = confront(result, ())
    summary = fields_of(result, *_IN_SUMMARY)
    summary |= {"overproduced": without_limits.overproduced, "doubts": doubt_names(result), "status": "OK"}
    report.summary[key] = summary
    limits_section(report, result, bounds, key)
    curve = curve_columns(result)
    report.table(f"{key}.csv", curve)
    if "evaporated" in without_limits.verdict and report.writes:
        columns = {
            "mass": curve["mass"],
            "mass_grams": curve["mass_grams"],
            "dbeta_dlnm": result.dbeta_dlnm,
            "evaporation_time": evaporation_time(result.mass),
        }
        report.table(f"evaporation{suffix}.csv", columns)


def no_mass_function(report: Report, status: Status) -> None:
    """Give the summary an empty mass function, with the reason: for a model that makes no black holes."""
    report.add(mass_function=dict.fromkeys(_IN_SUMMARY) | {"status": status.name})


def doubt_names(result: MassFunction) -> list[str | None]:
    """The names of a result's `Doubt` flags."""
    return [flag.name for flag in Doubt(int(result.doubts))]


def curve_columns(result: MassFunction) -> dict[str, np.ndarray]:
    """The table of a mass function."""
    mass = np.asarray(result.mass)
    log_df_dlnm = np.asarray(result.log_df_dlnm)
    return {
        "mass": mass,
        "mass_grams": mass * SOLAR_MASS_GRAMS,
        "df_dlnm": np.exp(log_df_dlnm),
        "log_df_dlnm": np.where(log_df_dlnm > _LOG_OF_NONE, log_df_dlnm, -np.inf),
    }


def say_mass_function(report: Report, result: MassFunction, bounds: Bounds, method: str | None = None) -> None:
    """The masses, the threshold and the limits. With the `method` that counted it, f_PBH comes first."""
    outcome = confront(result, bounds)
    evaporated = "evaporated" in outcome.verdict
    lines = []
    if method:
        abundance = f"f_PBH = {power_of_ten(float(result.log_f_pbh))}"
        if evaporated:
            abundance += " if none had evaporated"
        if outcome.overproduced:
            abundance += " (overproduction)"
        lines.append(f"{abundance}, by {method}")
    if result.criterion == "relativity":
        remark = "after accretion"
    else:
        remark = f"({float(result.areal_mean_mass) / float(result.mean_mass):.2g} times that with the areal factor)"
    lines.append(
        f"mean mass {result.mean_mass:.4g} M☉ = {result.mean_mass_grams:.4g} g {remark}, "
        f"width {result.width:.2g} in ln M"
    )
    lines.append(
        f"threshold {result.threshold:.4g} at r = {result.radius:.3g} Mpc; "
        f"trapped share of patches {result.trapped:.2g}"
    )
    if evaporated:
        lines.append(
            f"initial fraction β = {power_of_ten(float(result.log_beta))}; at the mean mass they evaporate "
            f"after {result.evaporation_time:.2g} s"
        )
    report.labelled("Black holes", *lines)
    if result.criterion in CONVENTIONS:
        report.paragraph("  Note", CONVENTIONS[result.criterion])
    say_limits(report, outcome, bounds)


def theory_error_section(report: Report, error: TheoryError) -> None:
    """A table of the factor on P_R that f_PBH = 1 needs: by the criterion itself, and then under each other choice."""
    factors = fields_of(error, "factor", *_CHOICES)
    report.add(theory_error=factors)
    if confront(error.mass_function, ()).verdict == "evaporated":  # no power makes dark matter of these
        return
    criterion = error.mass_function.criterion
    columns = {_CHOICES.get(criterion, criterion): error.factor}
    for choice, heading in _CHOICES.items():
        if choice != criterion and math.isfinite(factors[choice]):
            columns[heading] = factors[choice]
    peak = float(error.mass_function.peak_power)
    report.labelled(
        "Theory",
        "for f_PBH = 1  " + "".join(f"{heading:>14}" for heading in columns),
        "factor on P_R  " + "".join(f"{factor:14.3f}" for factor in columns.values()),
        "peak P_R       " + "".join(f"{factor * peak:14.3g}" for factor in columns.values()),
    )
