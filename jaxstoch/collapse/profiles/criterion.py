"""Collapse by stochastic profiles: each run is a patch, and its largest compaction decides."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ...base.errors import JaxstochError
from ...boundary.arguments import require_count
from ...boundary.batches import each_present
from ...boundary.reporting import raise_on_failure
from ...boundary.tracing import is_eager
from ...estimators.sampling.estimate import (
    PROFILE_SUMS,
    Estimate,
    Plan,
    chunk_size,
    draw,
    empty_tally,
    make_plan,
    sums_of,
)
from ...estimators.sampling.runs import sampling_dtype
from ...inflation.peaks import find_peaks, lattice_spacing
from ...inflation.sources import Source
from ...numerics.random import key_words
from ...stochastic.process import process_between
from ...stochastic.steps import ProcessOptions, process_options
from ..criterion import Criterion, LogAbundance, MassFunction, Paper
from ..moments import Transfer, kernels
from ..radii import Physics
from ..statistics import CRITICAL_GAMMA, CRITICAL_K, REFERENCES, as_physics, as_transfer, physics_status
from .count import tally_patches
from .profiles import CHUNK
from .result import SampledMassFunction, from_sums
from .setup import Bins, Place, Prepared, bins_of, places_of, prepare
from .shells import transfer_table

STEPS, RADII = 256, 128  # docs/mass-function.md has their convergence
RTOL, _MOST_RUNS = 0.01, 2 * 10**6  # where neither runs nor rtol is given
DESCRIPTION = "stochastic profiles with the model's own tail"
_FEW = 2**15  # patches at each factor on P_R: 2% of f_PBH is under 0.1% of P_R
_AUTHORS = 'Raatikainen and R{\\"a}s{\\"a}nen and Tomberg'
_BLOCK = 2**17


class Ready(NamedTuple):
    """The peaks along a leading axis, and how they join."""

    each: Prepared
    bins: Bins


@dataclass(frozen=True, eq=False)
class StochasticProfiles(Criterion):
    """The criterion's settings, checked: see `mass_function`."""

    physics: Physics
    transfer: Transfer
    options: ProcessOptions
    words: Array | None
    plan: Plan
    radii: int
    biased: bool
    dtype: np.dtype

    name = "profiles"
    sampled = True
    references = (
        *(Paper(number, _AUTHORS, "stochastic profiles") for number in ("2312.12911", "2510.09303")),
        *REFERENCES,
    )

    def describe(self, source: Source) -> str:
        return DESCRIPTION

    def against_power(self, source: Source) -> tuple[MassFunction, dict[str, LogAbundance]]:
        return self.black_holes(source), {"factor": self.scaling(source)}

    def scaling(self, source: Source) -> LogAbundance:
        """ln f_PBH against a factor on P_R. Each factor has the same noise, and paths of its own."""
        trial = replace(self, plan=self.plan._replace(runs=_FEW, rtol=None, resume=None, progress=None), biased=True)
        return lambda x: float(
            replace(trial, physics=self.physics._replace(power_factor=x)).black_holes(source).log_f_pbh
        )

    def ready(self, source: Source) -> Ready:
        """All that comes before the first run."""
        bg, precision, words = source.background, source.precision, self.words
        if bg is None:
            raise JaxstochError("Stochastic profiles need a model. For a bare spectrum, use the compaction criterion.")
        if words is None:
            raise JaxstochError("Stochastic profiles are sampled: give a key, such as key=jax.random.key(0).")
        peaks, transfer = find_peaks(source.samples, precision), transfer_table(self.transfer)
        taps = kernels(self.transfer, precision.k_per_efold, lattice_spacing(precision, False))
        given = jnp.array([np.nan if n is None else n for n in (self.options.n_ini, self.options.n_c)], float)
        places, present = places_of(bg, peaks, taps, given, self.options.sigma)

        def one(place: Place) -> Prepared:
            proc = process_between(source, replace(self.options, n_ini=place.window[0], n_c=place.window[1]))
            return prepare(proc, place, self.physics, transfer, words, self.radii, self.dtype)

        each = each_present(one, (places,), present, costly=True)
        bins = bins_of(source, each, present, peaks.more, physics_status(self.physics), self.biased)
        raise_on_failure(bins.setting.status)
        return Ready(each, bins)

    def sample(self, ready: Ready) -> SampledMassFunction:
        """Draw the patches."""
        (each, bins), plan = ready, self.plan
        patches, present = each.patches if self.biased else each.patches._replace(mixture=None), bins.present
        if is_eager(ready):
            kept = np.flatnonzero(present)
            patches, present = jax.device_put(jax.tree.map(lambda x: np.asarray(x)[kept], (patches, present)))
        tell: Any = plan.progress
        if tell is not None:
            plan = plan._replace(progress=lambda sums: tell(from_sums(bins.setting, sums)))
        assert self.words is not None
        tally, valid = jax.device_put(empty_tally(PROFILE_SUMS, bins.centres.shape)), bins.setting.status == 0
        seeds = jnp.reshape(self.words, (1, 2))
        empty = Estimate(bins.centres, bins.widths, tally, seeds, bins.signature, valid, PROFILE_SUMS)
        sums = draw(tally_patches, (patches, present, bins.first, bins.width), None, empty, plan)
        return from_sums(bins.setting, sums)

    def black_holes(self, source: Source) -> SampledMassFunction:
        """The mass function, summed over the peaks."""
        return self.sample(self.ready(source))

    def double_check(self, source: Source, result: MassFunction) -> None:
        """The result's doubts say whether its shells, radii and runs were enough."""


def profiles_criterion(
    key: Array | None = None,
    runs: int | None = None,
    rtol: float | None = None,
    threshold: ArrayLike | None = None,
    g: ArrayLike | None = None,
    K: ArrayLike = CRITICAL_K,
    gamma: ArrayLike = CRITICAL_GAMMA,
    transfer: Transfer = True,
    kicks: str = "inflaton",
    steps: int = STEPS,
    radii: int = RADII,
    biased: bool = True,
    dtype: DTypeLike = "float32",
    chunk: int | None = None,
    resume: SampledMassFunction | None = None,
    progress: Callable[[SampledMassFunction], None] | None = None,
    **process_keywords: Any,
) -> StochasticProfiles:
    """Check the criterion's settings. The key is asked for only when it comes to sampling."""
    physics = as_physics(threshold, g, K, gamma)
    options = process_options(kicks=kicks, steps=steps, **process_keywords)
    radii = require_count("radii", radii, least=16, most=2**12)
    if not isinstance(biased, bool):
        raise JaxstochError(f"biased must be True or False; got {biased!r}.")
    if progress is not None and not callable(progress):
        raise JaxstochError(f"progress must be a function, which gets the mass function so far; got {progress!r}.")
    if resume is not None and not isinstance(resume, SampledMassFunction):
        raise JaxstochError(f'resume takes a mass function of criterion="profiles"; got a {type(resume).__name__}.')
    if runs is None and rtol is None:
        runs, rtol = _MOST_RUNS, RTOL
    plan = make_plan(runs, rtol, chunk_size(chunk, CHUNK), sums_of(resume), progress)._replace(block=_BLOCK)
    words = None if key is None else key_words(key)
    return StochasticProfiles(
        physics, as_transfer(transfer), options, words, plan, radii, biased, sampling_dtype(dtype)
    )
