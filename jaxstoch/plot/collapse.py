"""Figures of black holes and their limits."""

import math
import textwrap
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes

from ..base.constants import SOLAR_MASS_GRAMS
from ..base.summary import power_of_ten
from ..collapse.delta_n import Abundance
from ..collapse.limits import Bound, verdict
from .style import COLOURS, GREY, labelled_axes, line_style


def abundance(result: Abundance, ax: Axes | None = None, *, bounds: Iterable[Bound] = ()) -> Axes:
    """One result, or a scan of them, on the f_PBH–mass plane, under observational bounds with their credits.

    A result beyond the plot's range is a triangle at its edge.
    """
    ax, bounds = labelled_axes(ax, r"$M_\mathrm{PBH}$ [$M_\odot$]", r"$f_\mathrm{PBH}$", "log"), list(bounds)
    ax.set_xscale("log")
    low, high = 1e-10, 30.0
    handles = []
    for index, bound in enumerate(bounds):
        mass = np.unique(bound.mass)
        limit = np.minimum(bound.limit_at(mass), 1e3 * high)
        ax.fill_between(mass, limit, 1e3 * high, color=COLOURS[index % 6], alpha=0.15, linewidth=0)
        handles += ax.plot(bound.mass, bound.limit, **line_style(index))
    ax.axhline(1.0, color=GREY, linewidth=0.6)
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
