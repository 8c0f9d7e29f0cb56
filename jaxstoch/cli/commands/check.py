"""`jaxstoch check`: the stochastic process against the full theory."""

import argparse

import numpy as np

from ...base.choices import KICKS
from ...base.errors import JaxstochError
from ...boundary.arguments import require_count
from ...boundary.summary import power_of_ten
from ...checks import comparison
from ...inflation.sources import checked_source_of
from ..arguments import (
    model_from,
)
from ..report import Report
from ..sections.model import background_section, key_from, process_section, spectrum_section


def check(arguments: argparse.Namespace, report: Report) -> None:
    """`jaxstoch check`."""
    runs, key = require_count("--runs", arguments.runs), key_from(arguments)
    if arguments.threshold <= 0:
        raise JaxstochError("--threshold must be positive: the check is of the upper tail.")
    bg = background_section(report, arguments, model_from(arguments))
    spectrum_section(report, bg, arguments.sigma)
    proc = process_section(report, arguments, checked_source_of(bg))
    thresholds = arguments.threshold * np.arange(1, 5) / 4
    with report.progress("full theory", runs * thresholds.size) as bar:
        result = comparison.check(
            proc, key, runs, thresholds, backreaction=not arguments.no_backreaction, progress=bar.update
        )
    columns = {name: x for name, x in vars(result).items() if name not in KICKS}
    columns |= {f"{name}_{kicks}": x for kicks in KICKS for name, x in getattr(result, kicks)._asdict().items()}
    report.table("check.csv", columns)
    report.figure("check.png", lambda plot, ax: plot.comparison(result, ax))
    report.add(runs=runs, seed=arguments.seed, check=columns, verdict=result.verdict)
    report.add(outcome={kicks: result.outcome(kicks) for kicks in KICKS})
    report.say(
        f"Check       {runs:,} paired runs at each threshold",
        f"  {'threshold':>9}  {'full tail':>10}  {'full/clock':>18}  {'full/inflaton':>18}  trapped runs",
    )
    for i, threshold in enumerate(thresholds):
        clock, inflaton = (f"{pair.ratio[i]:.4g} ± {pair.error[i]:.2g}" for pair in (result.clock, result.inflaton))
        tail = power_of_ten(float(result.log_tail[i]))
        report.say(f"  {threshold:9.4g}  {tail:>10}  {clock:>18}  {inflaton:>18}  {result.trapped_runs[i]:12d}")
    report.say(result.verdict)
