"""How far the abundance rests on choices of theory, as the power that each would need."""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from jax import Array

from ..base.doubts import Doubt
from ..base.errors import JaxstochError
from ..boundary.arguments import public
from ..boundary.devices import in_threads
from ..boundary.reporting import unreported
from ..boundary.summary import Summarised
from ..boundary.tracing import require_plain_python
from ..inflation.sources import Source, as_source
from ..numerics.precision import Precision
from .criterion import Criterion, LogAbundance, MassFunction
from .delta_n import DeltaN
from .field.criterion import FieldMassFunction
from .mass_function import explain_failure, reviewed
from .options import as_criterion, criterion_like, keywords_of, takes_criterion_options
from .profiles.criterion import StochasticProfiles
from .relativity.criterion import Relativity, relativity_criterion
from .relativity.result import RelativityMassFunction

USUAL_PEAK, _PEAK_OF_PROFILES = 0.01, 0.006  # the P_R from which the search for f_PBH = 1 starts
# The doubts of the stochastic process's tail, which the field equation does without.
SETTLED_BY_FIELD = Doubt.TOO_SHARP | Doubt.NOT_FROZEN | Doubt.SMALL_RADII | Doubt.LARGE_CURVATURE | Doubt.TRAPPING
OPEN_IN_RELATIVITY = "window", "determinant", "non_spherical", "resolution"
Scalings = dict[str, LogAbundance]  # as `Criterion.against_power` gives them


@dataclass(frozen=True, eq=False, repr=False)
class TheoryError(Summarised):
    """The factor on P_R that would give f_PBH = 1, under each choice. It is NaN where no factor would.

    A choice that the criterion does not have is NaN. Relativity has no threshold to choose: its errors are `window`,
    `determinant`, `non_spherical` and `resolution`, and `relative_error` joins them.

    The other criteria are conventions. They need up to twice the power that relativity does, which their own
    choices do not show.

    Attributes:
        factor: By the criterion as it was asked for: by default, the compaction function.
        gaussian: With a Gaussian tail.
        higher_threshold: With C_th 5% higher.
        lower_threshold: With C_th 5% lower.
        delta_n: By the ΔN criterion, with the defaults of `abundance`. NaN for a bare spectrum.
        mass_function: The result as asked. Its `areal_mean_mass` gives the error of the mass.
        profiles: By stochastic profiles. NaN unless a key is given.
        peaks: By peaks theory, for Gaussian curvature. NaN without a transfer function.
        field: By the field equation, if that was solved: see `theory_error`.
        by_field: Its mass function, with the trapped patches; or None. It warns of nothing: see its `status`,
            `doubts` and `error`.
        window: With the threshold that a simulation of the likeliest patch has, in place of the window's.
        determinant: With the factor by which fluctuations about that patch change its probability.
        non_spherical: With three times fewer black holes, as ellipsoidal patches make "a few times" fewer (Escrivà
            and Yoo, arXiv:2410.03451).
        resolution: At a lower resolution.
    """

    factor: float
    gaussian: float
    higher_threshold: float
    lower_threshold: float
    delta_n: float
    mass_function: MassFunction
    profiles: float = math.nan
    peaks: float = math.nan
    field: float = math.nan
    by_field: FieldMassFunction | RelativityMassFunction | None = None
    window: float = math.nan
    determinant: float = math.nan
    non_spherical: float = math.nan
    resolution: float = math.nan

    @property
    def relative_error(self) -> float:
        """Relativity's four errors in quadrature, as a share of the power needed. NaN for a convention."""
        return math.hypot(*(getattr(self, name) / self.factor - 1 for name in OPEN_IN_RELATIVITY))

    @property
    def _shown(self) -> tuple[str, ...]:  # type: ignore[override]
        if isinstance(self.mass_function, RelativityMassFunction):
            return "factor", "relative_error", *OPEN_IN_RELATIVITY, "field", "gaussian"
        choices = "field", "gaussian", "higher_threshold", "lower_threshold", "peaks", "delta_n", "profiles"
        return "factor", *choices, "note"

    def _as_shown(self, name: str) -> Any:
        return self.mass_function._as_shown(name) if name == "note" else getattr(self, name)


@public
@takes_criterion_options
def theory_error(
    source: Any,
    *,
    key: Array | None = None,
    precision: Precision | None = None,
    criterion: str | Criterion = "compaction",
    field: bool | None = None,
    **options: Any,
) -> TheoryError:
    """The theory's error on a mass function: the factor on P_R that f_PBH = 1 needs, under each choice of theory.

    P_R is scaled as a whole, with the shapes of the spectrum and of the map F held fixed. Peaks theory, the field
    equation and the stochastic profiles take those of the keywords that they have, and the ΔN criterion takes `sigma`
    alone. For "relativity" the other criteria are left out.

    Args:
        source: As for `mass_function`.
        key: With a JAX key, stochastic profiles are sampled too, always with the model's own tail and 256 steps.
        precision: The numerical settings, unless the source is a background.
        criterion: That of the result and of `factor`, as for `mass_function`.
        field: Whether to solve the field equation too, which takes seconds. By default it is solved where the result
            has a doubt that the field equation settles, as on a sharp feature. For "relativity", False stands for
            tail="stochastic".
        **options: The criterion's, as for `mass_function`.

    Returns:
        A `TheoryError`, whose factors are plain numbers.

    Raises:
        JaxstochError: Where `mass_function` would, and under `jit`, `vmap` or `grad`.

    Example:
        >>> error = js.theory_error(js.HubbleTailored(n2=34.8))
        >>> print(f"{error.factor:.3f} {error.gaussian:.3f}")
        0.553 0.989
    """
    own_key = {"key": key} if isinstance(criterion, str) and "key" in keywords_of(criterion) else {}
    settings = as_criterion(criterion, options | own_key)
    source = as_source(source, precision)
    require_plain_python("theory_error", source, settings, options)
    if settings.on_delta_n:  # these two then have another meaning than in the other criteria
        options |= {"threshold": None, "gamma": None}
    sampled = None if key is None else criterion_like("profiles", options | {"key": key, "steps": None})
    if isinstance(settings, Relativity):
        error = relativity_error(settings, source, field)
    else:
        error = error_of(settings, source, options, criterion_like("delta_n", {"sigma": options.get("sigma")}), field)[
            0
        ]
    if sampled is None:
        return error
    return replace(error, profiles=by_profiles(sampled, source, float(error.mass_function.peak_power)))


def error_of(
    criterion: Criterion, source: Source, keywords: Mapping[str, Any], by_delta_n: DeltaN, field: bool | None = None
) -> tuple[TheoryError, Scalings, Scalings]:
    """As `theory_error`, from a checked criterion and the keywords that the other criteria are to share.

    With it come the scalings of the result, and those of the field equation if that was solved beside it.
    """
    result, own = criterion.against_power(source)
    scalings, of_field = dict(own), Scalings()
    result = reviewed(result, criterion, source)
    guess = USUAL_PEAK / float(result.peak_power)
    factors = dict.fromkeys(("gaussian", "higher_threshold", "lower_threshold", "delta_n"), math.nan)
    by_field = result if isinstance(result, FieldMassFunction) else None
    if by_field is None and wants_field(source, result, field):
        by_field, of_field = field_beside(source, keywords)
        scalings |= {} if by_field.status else {"field": of_field["factor"]}
    with unreported():
        if keywords.get("transfer") is not False:
            scalings["peaks"] = criterion_like("peaks", keywords).against_power(source)[1]["factor"]
        factors |= {name: needed_factor(log_f, guess) for name, log_f in scalings.items()}
        if source.background is not None:
            factor = needed_factor(by_delta_n.scaling(source), guess / 2)
            factors["delta_n"] = factor if factor * float(result.peak_power) < 1 else math.nan  # P_R > 1 means nothing
    factors |= {"field": factors["factor"]} if by_field is result else {}
    return TheoryError(mass_function=result, by_field=by_field, **factors), own, of_field


def relativity_error(criterion: Relativity, source: Source, field: bool | None = None) -> TheoryError:
    """As `theory_error`. The field equation is solved beside the stochastic tail as for the other criteria."""
    if field is False and criterion.tail is None:
        criterion = replace(criterion, tail="stochastic")
    error = open_errors(criterion, source, *criterion.against_power(source))
    if criterion.tail_of(source) == "field" or not wants_field(source, error.mass_function, field):
        return error
    with unreported():
        by_field, scalings = relativity_criterion(g=criterion.g).against_power(source)
    factor = math.nan if by_field.status else needed_factor(scalings["factor"], error.factor)
    return replace(error, field=factor, by_field=by_field)


def open_errors(criterion: Relativity, source: Source, result: Any, scalings: Scalings) -> TheoryError:
    """What relativity leaves open, from what its `against_power` gave."""
    explain_failure(result, criterion)
    guess = USUAL_PEAK / float(result.peak_power)

    def needed_factors() -> dict[str, float]:
        return {name: needed_factor(log_f, guess) for name, log_f in scalings.items()}

    # Both compile, and XLA's compiler mostly keeps to one core.
    result, factors = in_threads(operator.call, [partial(reviewed, result, criterion, source), needed_factors])
    by_field = result.tail == "field"
    return TheoryError(
        mass_function=result,
        gaussian=factors.pop("gaussian", math.nan),
        higher_threshold=math.nan,
        lower_threshold=math.nan,
        delta_n=math.nan,
        field=factors["factor"] if by_field else math.nan,
        by_field=result if by_field else None,
        window=factors["factor"] * (1 + float(result.window_error)),
        resolution=factors["factor"] * (1 + float(result.error)),
        **factors,
    )


def wants_field(source: Source, result: MassFunction, field: bool | None) -> bool:
    """Whether to solve the field equation beside this result: as asked, or else if it can settle a doubt."""
    if field and source.background is None:
        raise JaxstochError("The field equation needs a model, and this is a bare spectrum. Leave `field` out.")
    return source.background is not None and bool(int(result.doubts) & SETTLED_BY_FIELD if field is None else field)


def field_beside(source: Source, keywords: Mapping[str, Any]) -> tuple[FieldMassFunction, Scalings]:
    """The field equation's result, which raises nothing, and its ln f_PBH against a factor on P_R."""
    with unreported():
        criterion = criterion_like("field", keywords)
        result, scalings = criterion.against_power(source)
        return (result if result.status else criterion.with_error(source, result)), scalings


def by_profiles(criterion: StochasticProfiles, source: Source, peak_power: float) -> float:
    """The factor on P_R that gives f_PBH = 1 by stochastic profiles."""
    with unreported():
        return needed_factor(criterion.scaling(source), _PEAK_OF_PROFILES / peak_power)


def needed_factor(log_f: Callable[[float], float], guess: float) -> float:
    """The root of ln f_PBH in a factor on P_R, by secants in its inverse, in which ln f_PBH is nearly straight."""
    before, now = 1 / guess, 1.2 / guess
    f_before, f_now = log_f(1 / before), log_f(1 / now)
    for _ in range(25):
        if not (math.isfinite(f_now) and f_now != f_before):
            break
        step = f_now * (before - now) / (f_now - f_before)
        if abs(step) < 1e-3 * now:
            return 1 / (now + step)
        before, f_before, now = now, f_now, min(max(now + step, now / 4), 4 * now)
        f_now = log_f(1 / now)
    return math.nan
