"""The mass function, by any criterion."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from jax.typing import ArrayLike

from ..base.arguments import require_choice
from ..base.choices import CRITERIA
from ..base.precision import Precision
from ..base.tracing import is_eager
from ..inflation.sources import Source, quiet_source, warn_of_pair
from ..stochastic.steps import process_options
from .criteria.compaction import compaction_criterion
from .criteria.delta_n import delta_n_criterion
from .criteria.profiles.criterion import profiles_criterion
from .criterion import Criterion, MassFunction
from .validity import announce

_MAKERS: dict[str, Callable[..., Criterion]] = dict(
    zip(CRITERIA, (compaction_criterion, delta_n_criterion, profiles_criterion), strict=True)
)


def criterion_named(name: str, keywords: Mapping[str, Any]) -> Criterion:
    """Check a criterion's name and settings. A setting that is None takes the criterion's default."""
    require_choice("criterion", name, CRITERIA)
    make, given = _MAKERS[name], {key: x for key, x in keywords.items() if x is not None}
    known = [
        p.name
        for f in (make, process_options)
        for p in inspect.signature(f).parameters.values()
        if p.kind is not p.VAR_KEYWORD
    ]
    for key in given:
        require_choice(f"keyword for the criterion {name!r}:", key, known)
    return make(**given)


def mass_function(
    source: Any,
    criterion: str = "compaction",
    eps2: ArrayLike | None = None,
    threshold: ArrayLike | None = None,
    g: ArrayLike | None = None,
    *,
    precision: Precision | None = None,
    **keywords: Any,
) -> MassFunction:
    """df/dln M and f_PBH, as a pure function of a model or a spectrum.

    By threshold statistics on the compaction C = C_l − C_l²/4Φ (arXiv:2211.01728), with critical collapse:

        f_PBH = ∫ dln M_H (f/β)(M_H) ∫ dC_l K (C − C_th)^γ p(C_l),    C_l = F′(X) Y.

    X and Y are Gaussian, and ζ = F(X) carries the tail. Separate peaks are added up. f_PBH is exponentially
    sensitive to P_R: `theory_error` says what to quote with it.

    Args:
        source: A model, a background, a pair of arrays (k, power) with k in 1/Mpc and no power outside them, or
            what `read_spectrum` gives.
        criterion: "compaction"; "delta_n" for the single mass of `abundance`, with that function's keywords; or
            "profiles", which samples each patch's radial profile and gives a `SampledMassFunction`.
        eps2: A number for the constant-roll map, 0 for a Gaussian. By default F is the model's own, from the
            grid with inflaton kicks; a bare spectrum is taken as Gaussian.
        threshold: C_th at every radius. By default it follows the peak's shape and, without `g`, the QCD crossover.
        g: Constant degrees of freedom, with Φ = 2/3. By default, the Standard Model's history.
        precision: The numerical settings, unless the source is a background.
        **keywords: `K` (4) and `gamma` (0.36) of critical collapse. `transfer`: True for radiation's transfer
            function, False for none, or a function T(x) of an array of x = kr. Those of `process`, for the map.
            "profiles" needs a `key`, and takes `runs`, `rtol`, `resume`, `progress`, `dtype` and `chunk` as `direct`
            does; `rtol` is that of f_PBH, and 0.01 if no `runs` are given. It also takes `radii`, the number at which
            the largest C_l is looked for, and `biased=False` for a plain count of patches.

    Example:
        >>> mf = js.mass_function(js.HubbleTailored(n2=34.8), threshold=0.55, g=106.75)
        >>> print(f"{mf.f_pbh:.3g} at {mf.mean_mass:.3g}")
        2.71e+06 at 4.01e-14
    """
    settings = criterion_named(criterion, {"eps2": eps2, "threshold": threshold, "g": g} | keywords)
    result = checked_black_holes(settings, quiet_source(source, precision))
    warn_of_pair(source)  # only now: a k that is far too small fails, with a message that says the same
    return result


def checked_black_holes(criterion: Criterion, source: Source) -> MassFunction:
    """As `mass_function`, from checked arguments."""
    return checked(criterion, source, criterion.black_holes(source))


def checked(criterion: Criterion, source: Source, result: MassFunction) -> MassFunction:
    """The result, once its failure has been raised, and its doubts and a second resolution's warned of."""
    announce(result)
    if is_eager(result, source, criterion):
        criterion.double_check(source, result)
    return result
