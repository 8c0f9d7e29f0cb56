"""Figures of black holes and their limits."""

import math
import textwrap
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullLocator

from ..base.constants import SOLAR_MASS_GRAMS
from ..base.doubts import Doubt
from ..boundary.summary import power_of_ten
from ..collapse.criterion import MassFunction
from ..collapse.delta_n import Abundance
from ..collapse.profiles.result import SampledMassFunction
from ..constraints.confrontation import confront, curve_of
from ..constraints.limits import ESTABLISHED, EVAPORATED_MASS, F_PBH, Bound, as_bounds, verdict
from .limits import draw_limits, headline, legend_below, reaching
from .style import GREY, PLAIN_TEXT, RED, labelled_axes

MOST_CREDITS = 6
_MASS_LABEL = r"$M_\mathrm{PBH}$ [$M_\odot$]"
_LN10 = math.log(10)


def mass_function(result: MassFunction, ax: Axes | None = None, *, bounds: Iterable[Bound] = ()) -> Axes:
    """Plot the mass function df_PBH/dln M against mass in M☉, with observational limits and their verdict.

    A single mass is a star at its f_PBH. A Monte Carlo result has a band of 1σ. The limits are for a single mass, so it
    is the verdict that decides, not where the curves cross. A curve too far from them to share their axes is multiplied
    by a power of ten, which the legend gives.

    Args:
        result: One result of `jaxstoch.mass_function`, not a batch.
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.
        bounds: Limits, as `read_bounds` gives them. Those on f_PBH are drawn.

    Returns:
        The axes.

    Raises:
        JaxstochError: If `result` is not one successful mass function, or `bounds` holds anything but limits.
    """
    bounds, (x, y) = as_bounds(bounds), curve_of(result)
    outcome, limits, single = confront(result, bounds), bounds.on(F_PBH), x.size == 1
    density = r"$\mathrm{d}f_\mathrm{PBH}/\mathrm{d}\ln M$"
    label = r"$f_\mathrm{PBH}$" if single else density + r";  limits on $f_\mathrm{PBH}$" * bool(limits)
    ax = labelled_axes(ax, _MASS_LABEL, label, "log", taller=1.0 if limits else 0.2)
    ax.set_xscale("log")
    log_curve = np.asarray([result.log_f_pbh] if single else result.log_df_dlnm) / _LN10
    peak = float(log_curve.max())
    least, most = (-12, 8) if limits else (-200, 200)
    shift = 0 if least < peak < most or not math.isfinite(peak) else -3 - math.floor(peak)
    name = "this model" + f" × 10^{shift:.6g}" * bool(shift)
    height = 10 ** np.maximum(log_curve + shift, -300)
    mass, style = (np.exp(x), "*") if single else (np.asarray(result.mass), "-")
    ax.plot(mass, height, style, color="black", linewidth=1.5, markersize=9, zorder=5, label=name if shift else None)
    if isinstance(result, SampledMassFunction):
        error = np.asarray(result.df_dlnm_error) / np.maximum(np.asarray(result.df_dlnm), 1e-300)
        band = height * np.maximum(1 - error, 1e-3), height * (1 + np.minimum(error, 1))
        ax.fill_between(mass, *band, color="black", alpha=0.25, linewidth=0, zorder=4)
    if (added := x.size - mass.size) > 0:  # the light tail, as `confront` continues it
        ax.plot(np.exp(x[: added + 1]), height.max() * np.exp(y[: added + 1]), color="black", linewidth=0.7, zorder=5)
    body, tallest = np.exp(x[y > -6 * _LN10]), float(height.max())
    if limits:
        ax.set_xlim(reaching(body[0] / 1e3, body[-1] * 1e4, limits))
        near = [np.min(each.bound.limit_at(body)) for each in outcome.limits if each.bound.kind == ESTABLISHED]
        ax.set_ylim(min(1e-5, tallest / 1e3, max(min(near, default=1) / 10, 1e-12)), max(10, 5 * tallest))
        ax.axhline(1.0, color=GREY, linewidth=0.6)
    else:
        margin = 100 if single else 2
        ax.set(xlim=(body[0] / margin, body[-1] * margin), ylim=(tallest / 1e6, 5 * tallest))
    ax.xaxis.set_major_locator(LogLocator(numticks=6))
    _grams_above(ax)
    _mark_evaporated(ax)
    ratios = {each.bound: each.ratio for each in outcome.limits}
    legend_below(ax, draw_limits(ax, _ranked(limits, float(result.mean_mass), ratios)))
    summary = f"f = {power_of_ten(float(result.log_f_pbh))}, mean mass {float(result.mean_mass_grams):.2g} g"
    said = limits or outcome.overproduced or "evaporated" in outcome.verdict
    headline(ax, summary, outcome.verdict if said else "")
    if doubts := Doubt(int(result.doubts)):
        words = "\n".join(str(flag.name).lower().replace("_", " ") for flag in doubts)
        ax.text(0.03, 0.97, f"in doubt:\n{words}", transform=ax.transAxes, va="top", color=RED, fontsize=7, zorder=6)
    return ax


def _ranked(limits: list[Bound], mass: float, ratios: dict[Bound, float]) -> list[Bound]:
    """Established limits first; of those, the most nearly violated, then the nearest in mass."""

    def rank(bound: Bound) -> tuple[bool, float, float]:
        tight = np.asarray(bound.mass)[np.asarray(bound.limit) <= 1]
        return bound.kind != ESTABLISHED, -max(ratios[bound], 0.01), np.abs(np.log(tight / mass)).min(initial=np.inf)

    return sorted(limits, key=rank)


def _grams_above(ax: Axes) -> None:
    top = ax.secondary_xaxis(
        "top", (lambda m: np.multiply(m, SOLAR_MASS_GRAMS), lambda g: np.divide(g, SOLAR_MASS_GRAMS))
    )
    top.xaxis.set_major_locator(LogLocator(numticks=5))
    top.xaxis.set_major_formatter(lambda grams, _: f"$10^{{{math.log10(grams):.0f}}}$ g")
    top.xaxis.set_minor_locator(NullLocator())
    top.tick_params(labelsize=7, length=2, pad=1, colors=GREY)


def _mark_evaporated(ax: Axes) -> None:
    left, right = ax.get_xlim()
    if left < EVAPORATED_MASS:
        edge = min(right, EVAPORATED_MASS)
        ax.axvspan(left, edge, facecolor="none", edgecolor="#bbbbbb", hatch="///", linewidth=0, label="evaporated")


def abundance(result: Abundance, ax: Axes | None = None, *, bounds: Iterable[Bound] = ()) -> Axes:
    """Plot f_PBH of the ΔN criterion against mass in M☉, with observational limits.

    A result beyond the plot's range, 1e-10 to 30, is a triangle at its edge. Up to six limits are credited below.

    Args:
        result: What `jaxstoch.abundance` gives: one result, or a batch.
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.
        bounds: Limits, as `read_bounds` gives them. Those on f_PBH are drawn.

    Returns:
        The axes.

    Raises:
        JaxstochError: If `bounds` holds anything but limits.
    """
    ax, limits = labelled_axes(ax, _MASS_LABEL, r"$f_\mathrm{PBH}$", "log"), as_bounds(bounds).on(F_PBH)
    ax.set_xscale("log")
    low, high = 1e-10, 30.0
    mass, decades = (np.ravel(x) for x in np.broadcast_arrays(result.mass, np.asarray(result.log_f_pbh) / _LN10))
    shown = np.clip(decades, math.log10(2 * low), math.log10(high / 2))
    for marker, chosen in (("*", shown == decades), ("v", shown > decades), ("^", shown < decades)):
        size = (9 if marker == "*" else 6) if mass.size == 1 else 4
        ax.plot(mass[chosen], 10 ** shown[chosen], marker, color="black", markersize=size, zorder=5)
    ax.axhline(1.0, color=GREY, linewidth=0.6)
    solved = mass[np.isfinite(mass)]
    margin = 1e3 if mass.size == 1 else 2
    span = np.concatenate([solved / margin, solved * margin, *(np.asarray(each.mass) for each in limits)])
    if span.size:
        ax.set_xlim(span.min(), span.max())
    ax.set_ylim(low, high)
    if mass.size == 1 and np.isfinite(decades[0]):
        outcome = verdict(mass[0], float(np.ravel(result.f_pbh)[0]), limits) if limits else ""
        headline(ax, f"f = {power_of_ten(decades[0] * _LN10)} at {mass[0] * SOLAR_MASS_GRAMS:.2g} g", outcome)
    if solved.size:
        ratios = {each: float(np.max(1 / each.limit_at(solved))) for each in limits}
        limits = _ranked(limits, float(np.median(solved)), ratios)
    _mark_evaporated(ax)
    below = legend_below(ax, draw_limits(ax, limits))
    credits = [f"{bound.name}: {textwrap.shorten(bound.credit, 240) or 'no source given'}" for bound in limits]
    if len(credits) > MOST_CREDITS:
        credits = [f"Each of the {len(credits)} limits has its source in its file's header."]
    note = "\n".join(textwrap.fill(line, 80, subsequent_indent="   ") for line in (*credits, result.caveat))
    ax.annotate(note, (0, 0), (-30, -34 - below), "axes fraction", "offset points", va="top", fontsize=5, **PLAIN_TEXT)
    return ax
