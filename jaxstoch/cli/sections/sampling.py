"""Sampling from the command line: progress and checkpoints."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ...base.errors import JaxstochError
from ...boundary.reporting import warn
from ...estimators.sampling import estimate as estimates
from ...estimators.sampling.estimate import Estimate
from ...files.estimates import read_estimate, save_estimate
from ..report import Report

_CHECKPOINT_SECONDS = 2.0
TABLES = {"direct": "direct.csv", "importance": "density.csv"}


def checkpoints(report: Report) -> dict[str, Estimate]:
    """What an interrupted run left. All are read before any process can write one."""
    paths = {} if report.folder is None else {name: report.folder / f"checkpoint-{name}.json" for name in TABLES}
    return {name: read_estimate(path) for name, path in paths.items() if path.exists()}


def resumable(
    report: Report, name: str, total: int | None, resume: Estimate | None, sampler: Callable[..., Estimate]
) -> Estimate:
    """Run a sampler with a progress bar, keeping a checkpoint until the command has finished."""
    due = time.monotonic() + _CHECKPOINT_SECONDS

    def save(estimate: Estimate) -> bool:
        try:
            if report.writes:
                report.spent.append(report.path(f"checkpoint-{name}.json"))
                save_estimate(estimate, report.spent[-1])
        except JaxstochError as error:
            warn(f"A checkpoint was not saved, and the run went on. {error}")
            return False
        return True

    def progress(estimate: Estimate) -> None:
        nonlocal due
        report.stop_if_failed()
        bar.update(int(np.sum(np.asarray(estimate.runs))) - bar.n)
        if time.monotonic() >= due:
            wait = _CHECKPOINT_SECONDS * (1 if save(estimate) else 10)  # a failure takes time
            due = time.monotonic() + wait

    with report.progress(f"{name} sampling", total) as bar:
        try:
            result = sampler(resume=resume, progress=progress)
        except estimates.MismatchError as error:
            raise JaxstochError(
                f"{report.folder} holds the checkpoint of an unfinished run with other settings. {error} "
                "Repeat that run's command, choose another --out, or delete the checkpoint-*.json files."
            ) from None
    if resume is not None:
        with report.results():
            report.say(f"Resumed     {name} sampling from {int(np.sum(resume.runs)):,} runs")
    if resume is not None or report.spent:  # short runs leave nothing behind
        save(result)
    return result


def sampling_section(report: Report, direct: Estimate, importance: Estimate, **more_columns: Any) -> None:
    """The samplers' tables and raw sums."""
    for name, estimate in (("direct", direct), ("importance", importance)):
        columns = {field: getattr(estimate, field) for field in ("delta_n", "p", "error", "width", "hits", "runs")}
        report.table(TABLES[name], columns | (more_columns if name == "importance" else {}))
        if report.writes:
            save_estimate(estimate, report.path(f"{name}.json"))
    off_track = int(direct.off_track) + int(np.sum(np.asarray(importance.off_track)))
    x, p, error = (np.asarray(each) for each in (importance.delta_n, importance.p, importance.error))
    report.add(
        runs=direct.runs,
        importance_runs=importance.runs,
        off_track=off_track,
        density={"delta_n": x, "p": p, "error": error},
    )
    report.say(
        f"Sampling    {int(direct.runs):,} direct and {int(np.sum(np.asarray(importance.runs))):,} importance runs; "
        f"{off_track:,} left the track; p(ΔN) down to {np.nanmin(p):.2g}"
    )
