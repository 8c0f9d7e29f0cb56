"""The part of `run` that samples stochastic profiles."""

import argparse
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...base.errors import JaxstochError
from ...boundary.arguments import require_count
from ...boundary.reporting import announce
from ...collapse.options import as_criterion
from ...collapse.profiles.criterion import StochasticProfiles
from ...collapse.profiles.examples import examples
from ...collapse.profiles.result import SampledMassFunction
from ...collapse.theory_error import by_profiles
from ...estimators.sampling.estimate import merge, sums_of
from ...files.estimates import read_estimate, save_estimate
from ...inflation.sources import Source
from ..report import Report
from .model import key_from
from .sampling import resumable

SUMS_FILE = "profiles.json"
_FIELDS = (
    *("runs", "effective_runs", "f_pbh_error", "relative_error", "mean_mass_error", "collapsed", "collapsed_error"),
    *("type_two", "type_two_error", "trapped", "trapped_error"),
)


def profiles_section(
    report: Report, arguments: argparse.Namespace, source: Source, keywords: Mapping[str, Any]
) -> tuple[SampledMassFunction, float]:
    """Sample with a checkpoint, and draw collapsing patches. Gives also the factor on P_R that f_PBH = 1 needs.

    `keywords` are those of `mass_function`; the key, the runs and their precision come from the flags.
    """
    runs = None if arguments.runs is None else require_count("--runs", arguments.runs)
    sampling = {"key": key_from(arguments), "runs": runs, "rtol": arguments.rtol, "dtype": arguments.dtype}
    criterion = as_criterion("profiles", {**keywords, **sampling})
    assert isinstance(criterion, StochasticProfiles)
    checkpoint = None if report.folder is None else report.folder / "checkpoint-profiles.json"
    left = read_estimate(checkpoint) if checkpoint is not None and checkpoint.exists() else None
    ready = criterion.ready(source)

    def sampler(resume: Any, progress: Any) -> Any:
        return replace(criterion, plan=criterion.plan._replace(resume=sums_of(resume), progress=progress)).sample(ready)

    result: Any = resumable(report, "profiles", None if arguments.rtol else runs, left, sampler)
    announce(result)
    patches_section(report, result)
    if report.writes:
        from ...plot.profiles import collapsing_profiles as draw  # matplotlib is slow to import

        shown = examples(ready, 20)
        report.figure("profiles.png", lambda _, ax: draw(shown, ax, quantity="zeta"), lambda _, ax: draw(shown, ax))
    return result, by_profiles(criterion, source, float(result.peak_power))


def patches_section(report: Report, result: SampledMassFunction) -> None:
    """What sampling adds to a mass function: its errors, the kinds of patch, and the raw sums."""
    report.add(profiles={name: getattr(result, name) for name in _FIELDS})
    columns = {name: getattr(result, name) for name in ("mass", "df_dlnm", "df_dlnm_error", "hits")}
    report.table("profiles.csv", columns)
    if report.writes:
        save_estimate(result, report.path(SUMS_FILE))
    report.say(
        f"Profiles    {int(result.runs):,} patches, worth {result.effective_runs:,.0f} collapses: "
        f"f_PBH to {np.asarray(result.relative_error):.1%} from sampling",
        f"            shares of patches: {result.collapsed:.2g} collapse; apart from those, "
        f"{result.type_two:.2g} are of type II and {result.trapped:.2g} trapped",
    )


def merged_profiles(report: Report, folders: Iterable[Path]) -> SampledMassFunction | None:
    """For `merge`: the mass function of all the folders' patches, or None if they have none."""
    paths = [folder / SUMS_FILE for folder in folders]
    if not any(path.exists() for path in paths):
        return None
    if lacking := [str(path.parent) for path in paths if not path.exists()]:
        raise JaxstochError(f"{lacking[0]} was run without --criterion profiles, unlike others: leave it out.")
    results = [read_estimate(path) for path in paths]
    for path, each in zip(paths, results, strict=True):
        if not isinstance(each, SampledMassFunction):
            raise JaxstochError(f"{path} is not a sampled mass function. Restore it, or sample again.")
    announce(result := merge(*results))
    patches_section(report, result)
    return result
