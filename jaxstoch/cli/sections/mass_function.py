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
from ..report import Report
from .limits import limits_section, say_limits

_FIELDS = (
    *("criterion", "f_pbh", "log_f_pbh", "mean_mass", "mean_mass_grams", "width", "threshold", "radius"),
    *("areal_mean_mass", "trapped", "small_radii", "large_curvature", "peak_k", "peak_power", "window"),
    *("beta", "log_beta", "evaporation_time"),
)
_NONE = -1e20  # a logarithm below this stands for no black holes at all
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
    outcome = confront(result, ())
    summary = {name: getattr(result, name) for name in _FIELDS} | {"overproduced": outcome.overproduced}
    summary |= {"doubts": [flag.name for flag in Doubt(int(result.doubts))], "status": "OK"}
    key, columns = f"mass_function{suffix}", curve_columns(result)
    report.add(**{key: summary})
    limits_section(report, result, bounds, key)
    report.table(f"{key}.csv", columns)
    if "evaporated" in outcome.verdict and report.writes:
        light = {"dbeta_dlnm": result.dbeta_dlnm, "evaporation_time": evaporation_time(result.mass)}
        report.table(f"evaporation{suffix}.csv", {name: columns[name] for name in ("mass", "mass_grams")} | light)


def curve_columns(result: MassFunction) -> dict[str, np.ndarray]:
    """The table of a mass function."""
    mass, log_density = np.asarray(result.mass), np.asarray(result.log_df_dlnm)
    columns = {"mass": mass, "mass_grams": mass * SOLAR_MASS_GRAMS, "df_dlnm": np.exp(log_density)}
    return columns | {"log_df_dlnm": np.where(log_density > _NONE, log_density, -np.inf)}


def say_mass_function(report: Report, result: MassFunction, bounds: Bounds, method: str | None = None) -> None:
    """The masses, the threshold and the limits. With the `method` that counted it, f_PBH comes first."""
    outcome = confront(result, bounds)
    gone = "evaporated" in outcome.verdict
    remark = " if none had evaporated" * gone + " (overproduction)" * outcome.overproduced
    lines = [f"f_PBH = {power_of_ten(float(result.log_f_pbh))}{remark}, by {method}"] * bool(method)
    areal = f" ({float(result.areal_mean_mass) / float(result.mean_mass):.2g} times that with the areal factor)"
    if result.criterion == "relativity":
        areal = " after accretion"
    lines += [
        f"mean mass {result.mean_mass:.4g} M☉ = {result.mean_mass_grams:.4g} g{areal}, "
        f"width {result.width:.2g} in ln M",
        f"threshold {result.threshold:.4g} at r = {result.radius:.3g} Mpc; "
        f"trapped share of patches {result.trapped:.2g}",
    ]
    if gone:
        lines.append(
            f"initial fraction β = {power_of_ten(float(result.log_beta))}; at the mean mass they evaporate "
            f"after {result.evaporation_time:.2g} s"
        )
    report.say(*(f"{'' if i else 'Black holes':<12}{line}" for i, line in enumerate(lines)))
    if result.criterion in CONVENTIONS:
        report.paragraph("  Note", CONVENTIONS[result.criterion])
    say_limits(report, outcome, bounds)


def no_mass_function(report: Report, status: Status) -> None:
    """For a process that the user placed by hand, in a model that makes no black holes."""
    report.add(mass_function=dict.fromkeys(_FIELDS) | {"status": status.name})


def theory_error_section(report: Report, error: TheoryError) -> None:
    """The factor on P_R that f_PBH = 1 needs, under each choice."""
    factors = {name: getattr(error, name) for name in ("factor", *_CHOICES)}
    report.add(theory_error=factors)
    if confront(error.mass_function, ()).verdict == "evaporated":  # no power makes dark matter of these
        return
    own = error.mass_function.criterion
    shown = {_CHOICES.get(own, own): error.factor}
    shown |= {label: factors[name] for name, label in _CHOICES.items() if name != own and math.isfinite(factors[name])}
    peak = float(error.mass_function.peak_power)
    report.say(
        f"Theory      {'for f_PBH = 1':<15}" + "".join(f"{name:>14}" for name in shown),
        f"            {'factor on P_R':<15}" + "".join(f"{x:14.3f}" for x in shown.values()),
        f"            {'peak P_R':<15}" + "".join(f"{x * peak:14.3g}" for x in shown.values()),
    )
