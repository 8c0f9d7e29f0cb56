"""Figures of paths and of p(ΔN)."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..base.choices import KICKS
from ..checks.comparison import AGREEMENT, Comparison
from ..estimators.density import log_density, log_tail
from ..estimators.sampling.estimate import Estimate
from ..estimators.sampling.importance import NoiseAverage
from ..stochastic.most_probable_paths import Path
from ..stochastic.process import Process, rebuilt
from .style import BLUE, DELTA_N_LABEL, GREEN, GREY, N_LABEL, ORANGE, RED, SKY, labelled_axes, line_style, with_legend

_KICK_LABELS = {"clock": "clock kicks (paper)", "inflaton": "inflaton kicks"}


def _each_path(ax: Axes, path: Path, n: ArrayLike, values: ArrayLike) -> Axes:
    for index, (end, row) in enumerate(zip(np.ravel(path.delta_n), np.reshape(values, (-1, np.size(n))), strict=True)):
        ax.plot(n, row, label=rf"$\Delta N = {end:.3g}$", **line_style(index))
    return with_legend(ax)


def paths(proc: Process, path: Path, ax: Axes | None = None) -> Axes:
    """Plot most probable paths: the field's position Ñ on the classical trajectory against the time N, in e-folds.

    Args:
        proc: What `process` gives.
        path: What `most_probable_path` gives for that process, at one ΔN or several.
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.

    Returns:
        The axes.
    """
    ax = labelled_axes(ax, N_LABEL, r"$\tilde N$ [e-folds]")
    ax.plot(proc.n, proc.n, color=GREY, linewidth=0.6, label="no noise")
    return _each_path(ax, path, proc.n, path.clock)


def path_noise(proc: Process, path: Path, ax: Axes | None = None) -> Axes:
    """Plot the noise of each step on most probable paths, in standard deviations, against N.

    Args:
        proc: What `process` gives.
        path: What `most_probable_path` gives for that process, at one ΔN or several.
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.

    Returns:
        The axes.
    """
    return _each_path(labelled_axes(ax, N_LABEL, r"$\bar\xi_i$"), path, proc.n[:-1], path.xi)


def noise_average(proc: Process, average: NoiseAverage, path: Path, ax: Axes | None = None) -> Axes:
    """Plot the Monte Carlo mean of the noise against N, with its 1σ band, beside that of the most probable path.

    Args:
        proc: What `process` gives.
        average: What `jaxstoch.noise_average` gives for that process, at one ΔN.
        path: What `most_probable_path` gives at the same ΔN.
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.

    Returns:
        The axes.
    """
    ax, n = labelled_axes(ax, N_LABEL, r"$\langle\xi_i\rangle$"), np.asarray(proc.n)[:-1]
    band = np.asarray(average.mean - average.error), np.asarray(average.mean + average.error)
    ax.fill_between(n, *band, color=SKY, linewidth=0, label=r"sampled, $1\sigma$")
    ax.plot(n, path.xi, label="most probable path", **line_style(1))
    return with_legend(ax)


def estimate(result: Estimate, ax: Axes | None = None, *, label: str | None = None, **style: Any) -> Axes:
    """Plot a Monte Carlo estimate against ΔN, with 1σ errors: a band for a histogram, and otherwise points.

    Args:
        result: p(ΔN) from `direct` or `importance`, or the tail probability from `sample_tail`.
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.
        label: Its name in the legend. By default, the sampling method's.
        **style: Keywords for matplotlib's `fill_between` (a histogram) or `errorbar`.

    Returns:
        The axes.
    """
    ax = labelled_axes(ax, DELTA_N_LABEL, r"$P(>\Delta N)$" if result.method == "line" else r"$p(\Delta N)$", "log")
    x, p, error = (np.ravel(each) for each in (result.delta_n, result.p, result.error))
    p, label = np.where(p > 0, p, np.nan), label or f"{result.method} sampling"
    if result.method == "direct":
        style = {"color": ORANGE, "linewidth": 2.5, "zorder": 1, "alpha": 0.7, **style}
        ax.fill_between(x, np.maximum(p - error, p / 10), p + error, step="mid", label=label, **style)
    else:
        style = {"fmt": "o", "color": RED, "markersize": 2.5, "elinewidth": 0.8, "zorder": 3, **style}
        ax.errorbar(x, p, error, label=label, **style)
    return with_legend(ax)


def _keep_to(ax: Axes, x: np.ndarray, values: np.ndarray) -> Axes:
    """Let the true curve set the range: the Gaussian would stretch it by many decades."""
    shown = values[values > 0]
    if shown.size and x.min() < x.max():
        margin = (shown.max() / shown.min()) ** 0.08 * 2
        ax.set(xlim=(x.min(), x.max()), ylim=(max(shown.min() / margin**2, 1e-300), shown.max() * margin))
    return with_legend(ax)


def density(proc: Process, delta_n: ArrayLike, ax: Axes | None = None, *, estimates: Iterable[Estimate] = ()) -> Axes:
    """Plot the probability density p(ΔN) of `log_density`, beside the Gaussian and any Monte Carlo estimates.

    Args:
        proc: What `process` gives.
        delta_n: The values of ΔN, in e-folds; shape (n,).
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.
        estimates: Results of `direct` or `importance`, to draw with it.

    Returns:
        The axes.

    Raises:
        JaxstochError: If `log_density` fails at these values.
    """
    x = np.asarray(delta_n, float)
    return draw_density(x, np.exp(log_density(proc, x)), np.exp(log_density(proc, x, "gaussian")), ax, estimates)


def draw_density(x: np.ndarray, p: Any, gaussian: Any, ax: Axes | None, estimates: Iterable[Estimate]) -> Axes:
    """As `density`, from its values."""
    ax = labelled_axes(ax, DELTA_N_LABEL, r"$p(\Delta N)$", "log")
    ax.plot(x, p, label="noise-free", **line_style(0))
    ax.plot(x, gaussian, "--", color=GREY, linewidth=1, label="Gaussian")
    for each in estimates:
        estimate(each, ax)
    return _keep_to(ax, x, p)


def tails(proc: Process, threshold: ArrayLike, ax: Axes | None = None) -> Axes:
    """Plot the tail probability P(ΔN > threshold), for kicks="clock" and kicks="inflaton", beside the Gaussian.

    Args:
        proc: What `process` gives.
        threshold: The thresholds on ΔN, in e-folds; shape (n,).
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.

    Returns:
        The axes.

    Raises:
        JaxstochError: If `log_tail` fails at these thresholds.
    """
    x = np.asarray(threshold, float)
    curves = np.exp([log_tail(rebuilt(proc, kicks=kicks), x) for kicks in KICKS])
    return draw_tails(x, curves, np.exp(log_tail(proc, x, "gaussian")), ax)


def draw_tails(x: np.ndarray, curves: np.ndarray, gaussian: Any, ax: Axes | None) -> Axes:
    """As `tails`, from its values."""
    ax = labelled_axes(ax, r"threshold $x$ [e-folds]", r"$P(\Delta N > x)$", "log")
    for kicks, curve, style in zip(KICKS, curves, (0, 2), strict=True):
        ax.plot(x, curve, label=_KICK_LABELS[kicks], **line_style(style))
    ax.plot(x, gaussian, "--", color=GREY, linewidth=1, label="Gaussian")
    return _keep_to(ax, x, curves)


def comparison(result: Comparison, ax: Axes | None = None) -> Axes:
    """Plot P(ΔN > threshold) of the full theory over that of each one-dimensional Langevin equation, with 1σ errors.

    Args:
        result: What `check` gives.
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.

    Returns:
        The axes.
    """
    ax = labelled_axes(ax, r"threshold $x$ [e-folds]", r"$P(\Delta N > x)$, full / reduced")
    ax.axhspan(1 / AGREEMENT, AGREEMENT, color=GREY, alpha=0.15, linewidth=0, label=f"within a factor {AGREEMENT}")
    for kicks, marker, colour in zip(KICKS, ("o--", "s-"), (BLUE, GREEN), strict=True):
        pair = getattr(result, kicks)
        x, ratio, error = (np.ravel(each) for each in (result.threshold, pair.ratio, pair.error))
        ax.errorbar(x, ratio, error, fmt=marker, color=colour, markersize=3.5, linewidth=1, label=_KICK_LABELS[kicks])
    if ax.get_ylim()[1] > 5:
        ax.set_yscale("log")
    return with_legend(ax)
