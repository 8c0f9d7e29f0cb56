"""The part of a report from the field equation: its black holes, the trapped patches, and which number to quote."""

import math

from ...base.constants import SOLAR_MASS_GRAMS
from ...base.doubts import Doubt
from ...base.status import Status
from ...boundary.summary import power_of_ten
from ...collapse.field.criterion import FieldMassFunction
from ...collapse.field.most_probable_patch import RESOLVED
from ...collapse.field.trapping import Trapping
from ...collapse.relativity.result import RelativityMassFunction
from ...constraints.limits import EVAPORATED_MASS
from ..report import Report
from .mass_function import curve_columns

ByField = FieldMassFunction | RelativityMassFunction

_FIELDS = (
    *("f_pbh", "log_f_pbh", "mean_mass", "mean_mass_grams", "width", "beta", "collapsed", "type_two"),
    *("log_prefactor", "log_f_slope", "error"),
)
_TRAPPING = ("xi_squared", "probability", "log_probability", "f_pbh", "log_f_pbh", "mass", "radius")
_SURELY = math.log(100)  # the f_PBH of trapped patches is good to an order of magnitude or so
# Black holes above 1e9 g evaporate after nucleosynthesis has begun, and their limits on β are all far below 1e-15
# (Carr et al., arXiv:0912.5297).
_SPOIL_NUCLEOSYNTHESIS, _MOST_EVAPORATED = 1e9, 1e-15


def field_section(report: Report, result: FieldMassFunction, *, beside: bool, advise: bool) -> None:
    """`beside` is whether another criterion has the main table, and `advise` whether to say what to quote."""
    trapping, doubts = result.trapping, Doubt(int(result.doubts))
    summary = {name: getattr(result, name) for name in _FIELDS}
    summary |= {"doubts": [flag.name for flag in doubts], "status": Status(int(result.status)).name}
    report.add(field=summary)
    report.paragraph("Field eq.", _black_holes(result))
    trapping_section(report, trapping)
    if advise:
        report.paragraph("To quote", _advice(result, beside, rules_out(trapping)))
    if beside and not result.status:
        report.table("mass_function_field.csv", curve_columns(result))


def trapping_section(report: Report, trapping: Trapping) -> None:
    """The patches that the field equation leaves trapped."""
    ruled_out = rules_out(trapping)
    report.add(trapping={name: getattr(trapping, name) for name in _TRAPPING} | {"ruled_out": ruled_out})
    report.paragraph("Trapping", _trapped(trapping, ruled_out))


def has_converged(result: ByField) -> bool:
    """Whether its f_PBH can be quoted."""
    return bool(not result.status and abs(result.error) < RESOLVED and not int(result.doubts) & Doubt.STILL_EVOLVING)


def rules_out(trapping: Trapping) -> bool:
    """Whether the trapped patches make far more black holes than any limit allows."""
    if trapping.mass > EVAPORATED_MASS:
        return bool(trapping.log_f_pbh > _SURELY)
    return bool(trapping.mass * SOLAR_MASS_GRAMS > _SPOIL_NUCLEOSYNTHESIS and trapping.probability > _MOST_EVAPORATED)


def trapped_prevail(result: ByField) -> bool:
    """Whether they rule the model out, and outweigh the patches that collapse or leave no count of those."""
    trapping = result.trapping
    return trapping is not None and rules_out(trapping) and not result.log_f_pbh > trapping.log_f_pbh


def _black_holes(result: FieldMassFunction) -> str:
    if result.status == Status.NO_PATCH:
        return "No f_PBH: the search for the most probable collapsing patch did not converge."
    if result.status:
        return f"No f_PBH. {Status(int(result.status)).message}"
    return (
        f"f_PBH = {power_of_ten(float(result.log_f_pbh))} at a mean mass of {result.mean_mass:.4g} M☉. Fluctuations "
        f"about the most probable patch would multiply it by about {power_of_ten(float(result.log_prefactor))}, and a "
        f"coarser grid changes the power needed by {result.error:.2%}. Shares of patches: {result.collapsed:.2g} "
        f"reach the threshold, and {result.type_two:.2g} are of type II."
    )


def _trapped(trapping: Trapping, ruled_out: bool) -> str:
    if trapping.status:
        return Status(int(trapping.status)).message
    if not math.isfinite(trapping.xi_squared):
        return "No patch is trapped: the field passes no hilltop near the peak."
    return (
        f"|ξ|² = {trapping.xi_squared:.3g} traps a patch: a share of {power_of_ten(float(trapping.log_probability))} "
        f"of them. Their black holes, of about {trapping.mass:.2g} M☉, have f_PBH = "
        f"{power_of_ten(float(trapping.log_f_pbh))}." + " These trapped patches rule the model out." * ruled_out
    )


def _advice(result: FieldMassFunction, beside: bool, ruled_out: bool) -> str:
    doubts = Doubt(int(result.doubts))
    if ruled_out:
        return "That the model is ruled out, and the f_PBH of its trapped patches."
    if not has_converged(result):
        return (
            "No f_PBH is reliable here, as the field equation has not converged. Raise --precision patch_points=..., "
            "or let the model run further. P_R itself holds."
        )
    advice = f"For this convention, the field equation's f_PBH = {power_of_ten(float(result.log_f_pbh))}"
    advice += ", and not the one above, whose tail leaves out horizon crossing." * beside or "."
    if Doubt.TRAPPING in doubts:
        advice += " Give that of the trapped patches beside it."
    return advice + " Most of it is from small radii, for which the threshold is uncertain." * (
        Doubt.SMALL_RADII in doubts
    )
