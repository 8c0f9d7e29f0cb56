"""Observational limits behind a result, from one curve to a whole collection."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from ..constraints.limits import DARK_MATTER, DISCREDITED, ESTABLISHED, FAVOURED, PROJECTION, Bound
from .style import COLOURS, PLAIN_TEXT

_PALE = "#999999"
_DASHES: dict[str, Any] = {ESTABLISHED: "-", PROJECTION: "--", FAVOURED: "-."}
_GROUPS = {ESTABLISHED: "other limits", PROJECTION: "projections", DISCREDITED: "not counted"}

Entries = list[tuple[Artist, str]]


def reaching(low: float, high: float, bounds: Sequence[Bound]) -> tuple[float, float]:
    """A range of the abscissa, widened if need be to show the nearest limit."""
    given = np.concatenate([[], *(np.asarray(bound.abscissa)[np.isfinite(bound.limit)] for bound in bounds)])
    if not given.size or any(_crosses(bound, low, high) for bound in bounds):
        return low, high
    nearest = given[np.argmin(np.abs(np.log(given) - np.log(low * high) / 2))]
    return min(low, nearest / 100), max(high, nearest * 100)


def _crosses(bound: Bound, low: float, high: float) -> bool:
    x = np.asarray(bound.abscissa)[np.isfinite(bound.limit)]
    return bool(x.size and x.min() < high and x.max() > low)


def draw_limits(ax: Axes, bounds: Sequence[Bound], name_all: bool = False) -> Entries:
    """Draw limits within the axes' present ranges, and give their entries for a legend.

    What established limits exclude is shaded, and projections are dashed. The first six in view have a colour and a
    name, or twelve with `name_all`; the rest are grey.
    """
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    ax.set(xlim=(left, right), ylim=(bottom, top))  # no more autoscaling
    x = np.geomspace(left, right, 1500)
    shown = [each for each in bounds if _crosses(each, left, right) and (each.lower or each.limit_at(x).min() < top)]
    ceiling, floor = np.full(x.size, top), np.full(x.size, bottom)
    entries: Entries = []
    groups: dict[str, Artist] = {}
    colours: dict[str, str] = {}
    most = 12 if name_all else 6
    for bound in sorted(shown, key=lambda each: each.lower):
        style = {"linestyle": _DASHES.get(bound.kind, ":"), "color": _PALE, "linewidth": 0.5, "zorder": 2}
        band = colours.get(bound.name.removesuffix("2")) if bound.lower else None  # the two edges of one band
        named = not band and len(entries) < most
        if named or band:
            colours[bound.name] = band or COLOURS[len(entries) % len(COLOURS)]
            style |= {"color": colours[bound.name], "linewidth": 1.0, "zorder": 3}
        (line,) = ax.plot(bound.abscissa, bound.limit, **style)
        if named:
            entries.append((line, bound.name[:30] + f" ({bound.kind})" * (bound.kind not in (ESTABLISHED, PROJECTION))))
        elif not band:
            group = _GROUPS.get(bound.kind, _GROUPS[DISCREDITED])
            line.set_linestyle(_DASHES[bound.kind] if bound.kind in (ESTABLISHED, PROJECTION) else ":")
            groups[group] = Line2D([], [], color=_PALE, linestyle=line.get_linestyle(), linewidth=0.8)
        if bound.kind == ESTABLISHED and bound.lower:
            floor = np.maximum(floor, bound.limit_at(x))
        elif bound.kind == ESTABLISHED:
            ceiling = np.minimum(ceiling, bound.limit_at(x))
    for edge, side in ((ceiling, top), (floor, bottom)):
        ax.fill_between(x, edge, side, color="#e6e6e6", linewidth=0, zorder=0)
    return entries + [(groups[name], name) for name in _GROUPS.values() if name in groups]


def legend_below(ax: Axes, entries: Entries) -> float:
    """A legend of the labelled curves and these entries, under the axes. Gives its height in points."""
    entries = [*zip(*ax.get_legend_handles_labels(), strict=True), *entries]
    if not entries:
        return 0.0
    columns = 3 if max(len(name) for _, name in entries) <= 18 else 2
    figure: Any = ax.figure
    legend = ax.legend(
        [handle for handle, _ in entries],
        [" " + name for _, name in entries],  # a leading underscore would hide an entry
        loc="upper center",
        bbox_to_anchor=(0.45, 0),
        bbox_transform=offset_copy(ax.transAxes, figure, y=-28, units="points"),
        ncols=columns,
        fontsize=6,
        frameon=False,
        columnspacing=0.8,
        handletextpad=0.2,
        labelspacing=0.3,
    )
    for text in legend.get_texts():
        text.set(**PLAIN_TEXT)
    return 8.0 * -(-len(entries) // columns) + 4


def headline(ax: Axes, result: str, verdict: str) -> None:
    """A title of a result and its verdict, with a long list of limits cut short."""
    if verdict.startswith("excluded by ") and len(verdict) > 70:
        against, _, rest = verdict.removeprefix("excluded by ").partition("; ")
        first, *others = [name for name in against.split(", ") if not name.startswith(DARK_MATTER)] or [DARK_MATTER]
        verdict = f"excluded by {first[:30]}" + f" and {len(others)} more" * bool(others)
        verdict += "; overproduction" * (DARK_MATTER in against) + f"; {rest}" * bool(rest)
    lines = [result, *textwrap.wrap(verdict, 52, max_lines=2, break_on_hyphens=False)]
    ax.set_title("\n".join(lines), fontsize=8, **PLAIN_TEXT)
