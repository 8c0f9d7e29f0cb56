"""How far the abundance rests on choices of theory, as the power that each would need."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from jax import Array

from ..base.errors import JaxstochError
from ..base.failures import unreported
from ..base.precision import Precision
from ..base.summary import Summarised
from ..base.tracing import is_eager
from ..inflation.peaks import find_peaks
from ..inflation.sources import Source, as_source
from ..stochastic.process import louder
from .criteria.compaction import Compaction
from .criteria.delta_n import DeltaN, delta_n_criterion
from .criteria.profiles.criterion import StochasticProfiles
from .criterion import MassFunction
from .maps.pieces import Pieces, gaussian_map
from .mass_function import checked, criterion_named

_THRESHOLD_CHANGE = 0.05
_USUAL_PEAK = 0.01  # the P_R from which the search for f_PBH = 1 starts
_PATCHES = 2**15  # at each trial factor: 2% of f_PBH is under 0.1% of P_R


@dataclass(frozen=True, eq=False, repr=False)
class TheoryError(Summarised):
    """The factor on P_R that would give f_PBH = 1, under each choice. It is NaN where no factor would.

    f_PBH moves by orders of magnitude between these choices, and the power that it needs by tens of per cent.

    Attributes:
        factor: By the compaction function, as `mass_function` was asked.
        gaussian: With a Gaussian tail.
        higher_threshold: With C_th 5% higher.
        lower_threshold: With C_th 5% lower.
        delta_n: By the ΔN criterion, with the defaults of `abundance`. NaN for a bare spectrum.
        mass_function: The result as asked. Its `areal_mean_mass` gives the error of the mass.
        profiles: By stochastic profiles. NaN unless a key is given.
    """

    factor: float
    gaussian: float
    higher_threshold: float
    lower_threshold: float
    delta_n: float
    mass_function: MassFunction
    profiles: float = math.nan

    _shown = ("factor", "gaussian", "higher_threshold", "lower_threshold", "delta_n", "profiles")


def theory_error(
    source: Any, *, key: Array | None = None, precision: Precision | None = None, **keywords: Any
) -> TheoryError:
    """The theory's error on a mass function, with the arguments of `mass_function`.

    P_R is scaled as a whole, with the shapes of the spectrum and of the map F held fixed. With a JAX `key`,
    stochastic profiles are sampled too, with the same settings and the model's own tail.

    Example:
        >>> error = js.theory_error(js.HubbleTailored(n2=34.8))
        >>> print(f"{error.factor:.3f} {error.gaussian:.3f}")
        0.553 0.989
    """
    criterion, source = criterion_named("compaction", keywords), as_source(source, precision)
    if not is_eager(source, criterion):
        raise JaxstochError("theory_error steers from Python: call it outside jit, vmap and grad.")
    assert isinstance(criterion, Compaction)
    own = {name: x for name, x in keywords.items() if name not in ("eps2", "steps")}
    sampled = None if key is None else criterion_named("profiles", own | {"key": key})
    error = error_of(criterion, source, delta_n_criterion(sigma=criterion.options.sigma))
    if not isinstance(sampled, StochasticProfiles):
        return error
    return replace(error, profiles=by_profiles(sampled, source, float(error.mass_function.peak_power)))


def error_of(criterion: Compaction, source: Source, by_delta_n: DeltaN) -> TheoryError:
    """As `theory_error`, from checked arguments."""
    peaks = find_peaks(source.samples, source.precision)
    tails = criterion.tails(source, peaks)
    result = checked(criterion, source, criterion.with_tails(source, peaks, tails))
    own, gaussian = tails.curvature, gaussian_map(tails.curvature.x.shape)
    guess = _USUAL_PEAK / float(result.peak_power)

    def needed(curvature: Pieces, threshold: float = 1.0) -> float:
        return needed_factor(lambda x: criterion.scaled(x, threshold).log_f(source.precision, peaks, curvature), guess)

    return TheoryError(
        factor=needed(own),
        gaussian=needed(gaussian),
        higher_threshold=needed(own, 1 + _THRESHOLD_CHANGE),
        lower_threshold=needed(own, 1 - _THRESHOLD_CHANGE),
        delta_n=math.nan if source.background is None else _by_delta_n(by_delta_n, source, guess),
        mass_function=result,
    )


def _by_delta_n(criterion: DeltaN, source: Source, guess: float) -> float:
    with unreported():
        proc = criterion.process(source)
        factor = needed_factor(lambda x: float(criterion.abundance(source, louder(proc, x)).log_f_pbh), guess / 2)
    return factor if factor * _USUAL_PEAK / guess < 1 else math.nan  # no P_R above 1 means anything


def by_profiles(criterion: StochasticProfiles, source: Source, peak_power: float) -> float:
    """The factor on P_R that gives f_PBH = 1. Each trial has the same noise, and paths of its own."""
    plan = criterion.plan._replace(runs=_PATCHES, rtol=None, resume=None, progress=None)
    trial = replace(criterion, plan=plan, biased=True)
    with unreported():
        return needed_factor(lambda x: float(trial.scaled(x).black_holes(source).log_f_pbh), 0.006 / peak_power)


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
