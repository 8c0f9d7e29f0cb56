"""`jaxstoch merge`: the samples of several runs, added up."""

import argparse
from pathlib import Path

import numpy as np

from ...base.errors import JaxstochError
from ...collapse.profiles.criterion import DESCRIPTION
from ...constraints.limits import as_bounds
from ...estimators.sampling import estimate as estimates
from ...files.estimates import read_estimate
from ..report import Report
from ..sections.mass_function import mass_function_section, say_mass_function
from ..sections.profiles import merged_profiles
from ..sections.sampling import TABLES, sampling_section


def merge(arguments: argparse.Namespace, report: Report) -> None:
    """`jaxstoch merge`."""
    folders = [Path(folder).expanduser() for folder in arguments.folders]
    if report.folder is not None and report.folder.resolve() in [folder.resolve() for folder in folders]:
        raise JaxstochError("--out is one of the folders to merge, whose results would be lost. Choose a new folder.")
    direct, importance = (
        estimates.merge(*(read_estimate(folder / f"{name}.json") for folder in folders)) for name in TABLES
    )
    if (patches := merged_profiles(report, folders)) is not None:
        mass_function_section(report, patches, as_bounds(()))
        say_mass_function(report, patches, as_bounds(()), DESCRIPTION)
    sampling_section(report, direct, importance)
    rows = zip(*(np.asarray(x) for x in (importance.delta_n, importance.p, importance.error)), strict=True)
    report.say(
        f"            {'ΔN':>10}  {'p(ΔN)':>10}  {'error':>8}",
        *(f"            {x:10.4g}  {p:10.4g}  {error:8.2g}" for x, p, error in rows),
    )
    report.figure("density.png", lambda plot, ax: plot.estimate(importance, plot.estimate(direct, ax)))
