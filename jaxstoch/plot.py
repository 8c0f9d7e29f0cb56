"""Figures. Each function draws on `ax`, or on a new figure one journal column wide, and returns the axes.

Colours are those of Okabe and Ito, and every curve also has a dash pattern of its own.
"""

import math
import textwrap
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from . import spectra
from .checks.comparison import AGREEMENT, Comparison
from .estimators.density import log_density, log_tail
from .estimators.estimate import Estimate
from .estimators.importance_sampling import NoiseAverage
from .files.bounds import Bound, verdict
from .modes import mesh_start
from .paths import Path
from .pbh import SOLAR_MASS_GRAMS, Abundance
from .precision import SIGMA
from .stochastic import KICKS, Process, rebuilt
from .summary import power_of_ten
from .track import K_PIVOT, Background, exit_time

__all__ = [
    "abundance",
    "comparison",
    "density",
    "eps1",
    "eps2",
    "estimate",
    "mode_power",
    "mode_squeezing",
    "noise_average",
    "path_noise",
    "paths",
    "potential",
    "spectrum",
    "tails",
]

_COLUMN = (3.5, 2.7)  # inches
_BLUE, _RED, _GREEN, _ORANGE, _PINK, _SKY = _COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
_GREY = "#555555"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (1, 3)))
_KICK_LABELS = {"clock": "clock kicks (paper)", "inflaton": "inflaton kicks"}
_N, _DELTA_N, _POWER = "$N$ [e-folds from the pivot]", r"$\Delta N$ [e-folds]", r"$\mathcal{P}_\mathcal{R}$"


def _axes(ax: Axes | None, xlabel: str, ylabel: str, yscale: str = "linear") -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # only here, as it picks a display backend

        ax = plt.subplots(figsize=_COLUMN, layout="constrained")[1]
    ax.set_yscale(yscale)
    ax.set_xlabel(xlabel, fontsize=9)
    ax.set_ylabel(ylabel, fontsize=9)
    ax.tick_params(labelsize=8, which="both")
    return ax


def _legend(ax: Axes, **options: Any) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize=7, frameon=False, **options)
    return ax


def _style(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % 6], "linestyle": _DASHES[(index + index // 6) % 6], "linewidth": 1.3}


def _shade_usr(ax: Axes, bg: Background, position: Any = float, label: str = "USR") -> Axes:
    if np.isfinite(bg.usr[0]):
        ax.axvspan(*(float(position(n)) for n in bg.usr), color=_ORANGE, alpha=0.25, linewidth=0, label=label)
    return _legend(ax)


def _times(bg: Background) -> np.ndarray:
    return np.linspace(max(float(bg.n_start), -3.0), float(bg.n_end), 2000)


def potential(bg: Background, ax: Axes | None = None) -> Axes:
    """V(φ) along the track, relative to the pivot's."""
    ax, n = _axes(ax, r"$\phi$ [$M_\mathrm{Pl}$]", r"$V/V_\mathrm{CMB}$"), _times(bg)
    ax.plot(bg.phi(n), np.asarray(bg.potential(n)) / float(bg.potential(0.0)), **_style(0))
    ax.plot(bg.phi(0.0), 1.0, "o", color=_GREY, markersize=4, label="pivot")
    return _shade_usr(ax, bg, bg.phi)


def eps1(bg: Background, ax: Axes | None = None) -> Axes:
    """ε₁ against N."""
    ax, n = _axes(ax, _N, r"$\epsilon_1$", "log"), _times(bg)
    ax.plot(n, bg.eps1(n), **_style(0))
    return _shade_usr(ax, bg)


def eps2(bg: Background, ax: Axes | None = None) -> Axes:
    """ε₂ against N."""
    ax, n = _axes(ax, _N, r"$\epsilon_2$"), _times(bg)
    ax.plot(n, bg.eps2(n), **_style(0))
    return _shade_usr(ax, bg)


def spectrum(result: spectra.Spectrum, ax: Axes | None = None) -> Axes:
    """P_R against k, at the end of inflation and at coarse-graining."""
    ax = _axes(ax, r"$k$ [Mpc$^{-1}$]", _POWER, "log")
    ax.semilogx(result.k, result.power, label="at the end", **_style(0))
    ax.semilogx(result.k, result.coarse_grained, label="at coarse-graining", **_style(1))
    return _legend(ax)


def _mode_history(ax: Axes, bg: Background, k: float, sigma: float, quantity: str) -> Axes:
    leaves, kicks = np.asarray(exit_time(bg, jnp.log(jnp.array([k, k / sigma]) / K_PIVOT)))
    n = np.linspace(max(leaves - 4, float(mesh_start(bg))), min(kicks + 3, float(bg.n_end)), 500)
    ax.plot(n, getattr(spectra.mode(bg, k, n), quantity), **_style(0))
    ax.axvline(leaves, color=_GREY, linestyle="--", linewidth=0.8, label="$k = aH$")
    ax.axvline(kicks, color=_GREY, linestyle=":", linewidth=0.8, label=r"$k = \sigma aH$")
    ax.set_xlim(n[0], n[-1])
    return _shade_usr(ax, bg)


def mode_power(bg: Background, k: float, ax: Axes | None = None, *, sigma: float = SIGMA) -> Axes:
    """P_R of one mode against N."""
    return _mode_history(_axes(ax, _N, _POWER, "log"), bg, k, sigma, "power")


def mode_squeezing(bg: Background, k: float, ax: Axes | None = None, *, sigma: float = SIGMA) -> Axes:
    """The squeezing r_k of one mode against N."""
    return _mode_history(_axes(ax, _N, "$r_k$"), bg, k, sigma, "squeezing")


def _each_path(ax: Axes, path: Path, n: ArrayLike, values: ArrayLike) -> Axes:
    for index, (end, row) in enumerate(zip(np.ravel(path.delta_n), np.reshape(values, (-1, np.size(n))), strict=True)):
        ax.plot(n, row, label=rf"$\Delta N = {end:.3g}$", **_style(index))
    return _legend(ax)


def paths(proc: Process, path: Path, ax: Axes | None = None) -> Axes:
    """The clock Ñ against N on most probable paths."""
    ax = _axes(ax, _N, r"$\tilde N$ [e-folds]")
    ax.plot(proc.n, proc.n, color=_GREY, linewidth=0.6, label="no noise")
    return _each_path(ax, path, proc.n, path.clock)


def path_noise(proc: Process, path: Path, ax: Axes | None = None) -> Axes:
    """The noise of each step on most probable paths."""
    return _each_path(_axes(ax, _N, r"$\bar\xi_i$"), path, proc.n[:-1], path.xi)


def noise_average(proc: Process, average: NoiseAverage, path: Path, ax: Axes | None = None) -> Axes:
    """The sampled mean noise, with its 1σ band, beside the most probable path's."""
    ax, n = _axes(ax, _N, r"$\langle\xi_i\rangle$"), np.asarray(proc.n)[:-1]
    band = np.asarray(average.mean - average.error), np.asarray(average.mean + average.error)
    ax.fill_between(n, *band, color=_SKY, linewidth=0, label=r"sampled, $1\sigma$")
    ax.plot(n, path.xi, label="most probable path", **_style(1))
    return _legend(ax)


def estimate(result: Estimate, ax: Axes | None = None, *, label: str | None = None, **style: Any) -> Axes:
    """A sampled estimate with 1σ errors: a band for a histogram, else points. `style` goes to matplotlib."""
    ax = _axes(ax, _DELTA_N, r"$P(>\Delta N)$" if result.method == "line" else r"$p(\Delta N)$", "log")
    x, p, error = (np.ravel(each) for each in (result.delta_n, result.p, result.error))
    p, label = np.where(p > 0, p, np.nan), label or f"{result.method} sampling"
    if result.method == "direct":
        style = {"color": _ORANGE, "linewidth": 2.5, "zorder": 1, "alpha": 0.7, **style}
        ax.fill_between(x, np.maximum(p - error, p / 10), p + error, step="mid", label=label, **style)
    else:
        style = {"fmt": "o", "color": _RED, "markersize": 2.5, "elinewidth": 0.8, "zorder": 3, **style}
        ax.errorbar(x, p, error, label=label, **style)
    return _legend(ax)


def _keep_to(ax: Axes, x: np.ndarray, values: np.ndarray) -> Axes:
    """Let the true curve set the range: the Gaussian would stretch it by many decades."""
    shown = values[values > 0]
    if shown.size and x.min() < x.max():
        margin = (shown.max() / shown.min()) ** 0.08 * 2
        ax.set(xlim=(x.min(), x.max()), ylim=(max(shown.min() / margin**2, 1e-300), shown.max() * margin))
    return _legend(ax)


def density(proc: Process, delta_n: ArrayLike, ax: Axes | None = None, *, estimates: Iterable[Estimate] = ()) -> Axes:
    """The noise-free p(ΔN) beside the Gaussian, through any sampled estimates."""
    x = np.asarray(delta_n, float)
    ax, p = _axes(ax, _DELTA_N, r"$p(\Delta N)$", "log"), np.exp(log_density(proc, x))
    ax.plot(x, p, label="noise-free", **_style(0))
    ax.plot(x, np.exp(log_density(proc, x, "gaussian")), "--", color=_GREY, linewidth=1, label="Gaussian")
    for each in estimates:
        estimate(each, ax)
    return _keep_to(ax, x, p)


def tails(proc: Process, threshold: ArrayLike, ax: Axes | None = None) -> Axes:
    """P(ΔN > threshold) for both kinds of kick, beside the Gaussian."""
    x, ax = np.asarray(threshold, float), _axes(ax, r"threshold $x$ [e-folds]", r"$P(\Delta N > x)$", "log")
    curves = np.exp([log_tail(rebuilt(proc, kicks=kicks), x) for kicks in KICKS])
    for kicks, curve, style in zip(KICKS, curves, (0, 2), strict=True):
        ax.plot(x, curve, label=_KICK_LABELS[kicks], **_style(style))
    ax.plot(x, np.exp(log_tail(proc, x, "gaussian")), "--", color=_GREY, linewidth=1, label="Gaussian")
    return _keep_to(ax, x, curves)


def comparison(result: Comparison, ax: Axes | None = None) -> Axes:
    """The full theory's tail over each reduced one's, with 1σ errors."""
    ax = _axes(ax, r"threshold $x$ [e-folds]", r"$P(\Delta N > x)$, full / reduced")
    ax.axhspan(1 / AGREEMENT, AGREEMENT, color=_GREY, alpha=0.15, linewidth=0, label=f"within a factor {AGREEMENT}")
    for kicks, marker, colour in zip(KICKS, ("o--", "s-"), (_BLUE, _GREEN), strict=True):
        pair = getattr(result, kicks)
        x, ratio, error = (np.ravel(each) for each in (result.threshold, pair.ratio, pair.error))
        ax.errorbar(x, ratio, error, fmt=marker, color=colour, markersize=3.5, linewidth=1, label=_KICK_LABELS[kicks])
    if ax.get_ylim()[1] > 5:
        ax.set_yscale("log")
    return _legend(ax)


def abundance(result: Abundance, ax: Axes | None = None, *, bounds: Iterable[Bound] = ()) -> Axes:
    """One result, or a scan of them, on the f_PBH–mass plane, under observational bounds with their credits.

    A result beyond the plot's range is a triangle at its edge.
    """
    ax, bounds = _axes(ax, r"$M_\mathrm{PBH}$ [$M_\odot$]", r"$f_\mathrm{PBH}$", "log"), list(bounds)
    ax.set_xscale("log")
    low, high = 1e-10, 30.0
    handles = []
    for index, bound in enumerate(bounds):
        mass = np.unique(bound.mass)
        limit = np.minimum(bound.limit_at(mass), 1e3 * high)
        ax.fill_between(mass, limit, 1e3 * high, color=_COLOURS[index % 6], alpha=0.15, linewidth=0)
        handles += ax.plot(bound.mass, bound.limit, **_style(index))
    ax.axhline(1.0, color=_GREY, linewidth=0.6)
    mass, decades = (np.ravel(x) for x in np.broadcast_arrays(result.mass, np.asarray(result.log_f_pbh) / math.log(10)))
    shown = np.clip(decades, math.log10(2 * low), math.log10(high / 2))
    for marker, chosen in (("*", shown == decades), ("v", shown > decades), ("^", shown < decades)):
        size = (9 if marker == "*" else 6) if mass.size == 1 else 4
        ax.plot(mass[chosen], 10 ** shown[chosen], marker, color="black", markersize=size, zorder=5)
    if mass.size == 1 and np.isfinite(decades[0]):
        ax.set_xlim(min(ax.get_xlim()[0], mass[0] / 1e3), max(ax.get_xlim()[1], mass[0] * 1e3))
        outcome = f", {verdict(mass[0], float(np.ravel(result.f_pbh)[0]), bounds)}" if bounds else ""
        title = f"f = {power_of_ten(decades[0] * math.log(10))} at {mass[0] * SOLAR_MASS_GRAMS:.2g} g{outcome}"
        ax.set_title(textwrap.fill(title, 60), fontsize=8, parse_math=False, usetex=False)
    ax.set_ylim(low, high)
    if bounds:
        legend = ax.legend(
            handles, [" " + bound.name[:30] for bound in bounds], fontsize=6, loc="lower right", framealpha=0.8
        )
        for text in legend.get_texts():  # users' text is never TeX
            text.set(parse_math=False, usetex=False)
    credits = [f"{bound.name}: {textwrap.shorten(bound.credit, 240) or 'no source given'}" for bound in bounds]
    note = "\n".join(textwrap.fill(line, 80, subsequent_indent="   ") for line in (*credits, result.caveat))
    ax.annotate(
        note, (0, 0), (-30, -34), "axes fraction", "offset points", va="top", fontsize=5, parse_math=False, usetex=False
    )
    return ax
