"""Collapse by general relativity: the window of the simulations, and a count of its maxima."""

import math
import operator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...base.choices import TAILS
from ...base.doubts import Doubt
from ...base.errors import JaxstochError
from ...boundary.arguments import as_scalar, require_choice
from ...boundary.devices import in_threads
from ...boundary.reporting import warn_of
from ...boundary.tracing import static
from ...inflation.peaks import Peaks, find_peaks
from ...inflation.sources import Source, with_coarse_modes
from ...stochastic.steps import process_options
from ..compaction import given_map
from ..criterion import Criterion, LogAbundance, MassFunction, Paper
from ..field.criterion import remark_on_trapping
from ..field.most_probable_patch import warn_unresolved
from ..field.prefactor import log_prefactor
from ..field.trapping import likeliest
from ..maps.function import Pointwise
from ..maps.protocol import CurvatureMap, MapLike
from ..maps.stochastic import StochasticMap
from ..sensitivity import Trial, check_choices
from .count import log_f_with
from .curvature import Curvature
from .errors import LOG_NON_SPHERICAL, log_determinant, window_check
from .field_tail import at_all_peaks, at_peak, corrected
from .least_noise import DARK_MATTER, Aim, Noise, Saddle, least_noise
from .result import RelativityMassFunction, Solved, result_of

_CONFIRMED = 0.05  # in power: a simulation that differs from the window by more is a doubt


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Relativity(Criterion):
    """The criterion's settings, checked: see `mass_function`. `tail` is None unless the user chose one."""

    g: Array | None
    curvature_map: CurvatureMap
    tail: str | None = static()

    name = "relativity"
    references: ClassVar[tuple[Paper, ...]] = (
        Paper("1504.02071", "Bloomfield and Bulhosa and Face", "the Misner–Sharp equations of a collapsing patch"),
        Paper("gr-qc/9503007", "Koike and Hara and Adachi", "the exponent of critical collapse"),
        Paper("1606.07494", "Borsanyi and others", "degrees of freedom of the Standard Model"),
        Paper("2410.03451", "Escrivà and Yoo", "the error from non-spherical patches"),
    )

    def tail_of(self, source: Source) -> str:
        """`RelativityMassFunction.tail` for this source."""
        if not isinstance(self.curvature_map, StochasticMap):
            return "map"
        if source.background is not None:
            return self.tail or "field"
        if self.tail == "field":
            raise JaxstochError("The field equation needs a model, and this is a bare spectrum. Leave `tail` out.")
        return "gaussian"

    def describe(self, source: Source) -> str:
        by_name = {"field": "the tail of the field equation", "stochastic": "the tail of the stochastic process"}
        return f"general relativity with {by_name.get(self.tail_of(source)) or self.curvature_map.describe(source)}"

    def traceable(self, source: Source) -> Self:
        return self

    def cheaper(self) -> Criterion | None:
        by_field = isinstance(self.curvature_map, StochasticMap) and self.tail != "stochastic"
        return replace(self, tail="stochastic") if by_field else None

    def black_holes(self, source: Source) -> RelativityMassFunction:
        """The mass function."""
        return result_of(source, self.solved(source), self.g, self.tail_of(source))

    def solved(self, source: Source, aim: Aim = DARK_MATTER, *, coarse: bool = False, trapped: bool = True) -> Solved:
        """The least noise at every scale. `coarse` asks for a second, lower resolution, outside a trace.

        `trapped` is whether the field equation is to look for trapped patches too.
        """
        peaks = find_peaks(source.samples, source.precision, coarse)
        if self.tail_of(source) != "field":
            return self._by_map(source, peaks, aim, coarse)[0]
        tails, bubbles = at_all_peaks(source, peaks, self.g, aim, coarse, trapped)
        noise, patch = corrected(self._gaussian_noise(source, peaks), tails, peaks.present)
        trapping = None if bubbles is None else likeliest(bubbles, self.g, source.samples.status)
        return Solved(peaks, noise, patch, tails.doubts, tails.status, trapping=trapping)

    @property
    def _function(self) -> Pointwise | None:
        return self.curvature_map if isinstance(self.curvature_map, Pointwise) else None

    def _by_map(self, source: Source, peaks: Peaks, aim: Aim, coarse: bool) -> tuple[Solved, Saddle]:
        tail = self.tail_of(source)
        if tail == "gaussian":
            noise, patch, saddle = least_noise(peaks, None, self.g, aim, False, source.precision)
            none = np.zeros(source.precision.peaks, np.int32)
            return Solved(peaks, noise, patch, doubts=none, status=none), saddle
        tails = self.curvature_map.tails(source, peaks, coarse)
        curvature = Curvature(tails.curvature, self._function)
        noise, patch, saddle = least_noise(peaks, curvature, self.g, aim, tail == "stochastic", source.precision)
        return Solved(peaks, noise, patch, tails.doubts, tails.status, tails.free, tails.window), saddle

    def _gaussian_noise(self, source: Source, peaks: Peaks) -> Noise:
        return least_noise(peaks, None, self.g, DARK_MATTER, False, source.precision)[0]

    def _log_f(self, noise: Noise, power: float = 1.0) -> float:
        return float(log_f_with(noise, self.g, np.float64(power)))

    def _log_determinant(self, source: Source, solved: Solved) -> float:
        if self.tail_of(source) == "field":
            peak = jax.tree.map(lambda x: np.asarray(x)[solved.main], solved.peaks.each)
            return float(log_prefactor(*at_peak(source, peak, self.g, DARK_MATTER).saddle))
        saddle = self._by_map(source, solved.peaks, DARK_MATTER, coarse=False)[1]
        return log_determinant(saddle, self._function, solved.likeliest.log_k, self.g)

    def against_power(self, source: Source) -> tuple[RelativityMassFunction, dict[str, LogAbundance]]:
        """The shapes of the spectrum and of the potential are held fixed, and the vacuum's noise is scaled."""
        solved = self.solved(source)
        gaussian = cache(lambda: self._gaussian_noise(source, solved.peaks))
        determinant = cache(lambda: self._log_determinant(source, solved))
        return result_of(source, solved, self.g, self.tail_of(source)), {
            "factor": lambda power: self._log_f(solved.noise, power),
            "gaussian": lambda power: self._log_f(gaussian(), power),
            "determinant": lambda power: self._log_f(solved.noise, power) + determinant(),
            "non_spherical": lambda power: self._log_f(solved.noise, power) + LOG_NON_SPHERICAL,
        }

    def double_check(self, source: Source, result: Any) -> MassFunction:
        """Simulate the likeliest patch, and solve again at a lower resolution."""
        slope = max(float(result.log_f_slope), 1.0)

        def log_f(trial: Trial) -> float:
            criterion = replace(self, curvature_map=trial.curvature_map)
            solved = criterion.solved(trial.source, coarse=trial.coarse, trapped=False)
            return math.nan if np.any(solved.status) else self._log_f(solved.noise)

        def change_of_log_f() -> float:
            if result.tail != "field":
                return check_choices(self.curvature_map, source, result, log_f, lambda: slope)
            gap = log_f(Trial(self.curvature_map, with_coarse_modes(source), coarse=True)) - float(result.log_f_pbh)
            warn_unresolved(abs(gap) / slope)
            return gap

        gap, check = in_threads(operator.call, [change_of_log_f, partial(window_check, result, self.g)])
        doubt = 0 if check.worst < _CONFIRMED else Doubt.WINDOW_FAILS
        warn_of(doubt)
        doubts = int(result.doubts) | doubt
        errors = {"window_error": check.error, "error": -gap / slope, "doubts": np.int32(doubts)}
        return replace(result, **jax.device_put(errors))

    def remark_on_failure(self, result: Any) -> str:
        return "" if result.trapping is None else remark_on_trapping(result)


def relativity_criterion(
    eps2: ArrayLike | None = None,
    g: ArrayLike | None = None,
    f_nl: ArrayLike | None = None,
    curvature_map: MapLike | None = None,
    tail: str | None = None,
    kicks: str | None = None,
    **process_keywords: Any,
) -> Relativity:
    """Check the criterion's settings."""
    given = given_map(eps2, f_nl, curvature_map)
    if tail is not None:
        require_choice("tail", tail, TAILS)
        if given is not None:
            raise JaxstochError("tail, eps2, f_nl and curvature_map each set the tail of the curvature: give only one.")
    if (process_keywords or kicks) and tail != "stochastic":
        names = ", ".join(process_keywords) or "kicks"
        raise JaxstochError(f"{names}: a setting of the stochastic process has no effect without tail='stochastic'.")
    own = StochasticMap(process_options(kicks=kicks or "inflaton", **process_keywords))
    return Relativity(None if g is None else as_scalar("g", g), given or own, tail)
