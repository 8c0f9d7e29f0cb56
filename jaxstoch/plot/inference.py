"""Figures of pulsar timing's data, and of a fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from ..base.errors import JaxstochError
from ..boundary.arguments import require_choice
from ..constraints.pulsar_timing import PulsarData, omega_per_residual, require_pulsar_data
from ..inference.result import Fit
from .style import BLUE, GREY, ORANGE, PLAIN_TEXT, labelled_axes, with_legend

_LEVELS = (0.95, 0.68)
_VIOLIN = 0.45  # a violin's half-width, in units of the gap in ln f to the next bin
_WIDEST = 0.16  # and its most, in ln f
_DRAWN = 0.005  # of a bin's highest density: a violin ends where it falls below this
_CELLS = 32  # of each histogram
_SMOOTHING = 1.5  # cells: enough for the contours of a few hundred samples
_PANEL = 1.5  # inches


def violins(
    data: PulsarData, frequency: ArrayLike | None = None, omega: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a pulsar timing array's free spectrum as violins, under the induced waves.

    Args:
        data: What `read_pta` gives.
        frequency: Frequencies in Hz, of shape (n,). By default the data's bins.
        omega: h²Ω at each, from `induced_waves`. With more axes before the last, as in a `Fit`'s `omega`, they are
            samples, and their median and 68% and 95% bands are drawn. By default there are only the violins.
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.

    Returns:
        The axes.

    Raises:
        JaxstochError: If `data` is not from `read_pta`, or the last axis of `omega` is not that of `frequency`.
    """
    require_pulsar_data(data)
    bins, grid, log_density = (np.asarray(x) for x in (data.frequency, data.log10_rho, data.log_density))
    at = bins if frequency is None else np.asarray(frequency, float)
    if omega is not None and (at.ndim != 1 or np.shape(omega)[-1:] != at.shape):
        raise JaxstochError("omega must have a value for each frequency along its last axis, as `induced_waves` gives.")
    ax = labelled_axes(ax, "$f$ [Hz]", r"$h^2\Omega_\mathrm{GW}$", "log")
    ax.set_xscale("log")
    ax.xaxis.set(major_locator=LogLocator(subs=(1, 3)), minor_formatter=NullFormatter())
    ax.xaxis.set_major_formatter(LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf)))
    widths, tops = np.minimum(_VIOLIN * np.diff(np.log(bins), append=np.log(bins[-1] + bins[0])), _WIDEST), []
    for index, (centre, per_residual, width) in enumerate(zip(bins, omega_per_residual(bins), widths, strict=True)):
        p, height = np.exp(log_density[index] - log_density[index].max()), per_residual * 100**grid
        edges, label = centre * np.exp(np.outer([-width, width], p)), "_" * bool(index) + "pulsar timing"
        ax.fill_betweenx(height, edges[0], edges[1], p > _DRAWN, color=ORANGE, alpha=0.7, linewidth=0, label=label)
        tops.append(height[p > _DRAWN].max())
    low, high = min(tops) / 1e3, max(tops) * 10
    if omega is not None:
        samples = np.asarray(omega, float).reshape(-1, at.size)
        for level in _LEVELS * (len(samples) > 1):
            band = np.quantile(samples, [(1 - level) / 2, (1 + level) / 2], axis=0)
            ax.fill_between(at, *band, color=BLUE, alpha=0.25, linewidth=0)
        ax.plot(at, median := np.median(samples, 0), color="black", linewidth=1.3, label="induced")
        low = min(low, max(np.interp(bins, at, median).max() / 10, low / 1e4))
    ax.set(xlim=(bins[0] / 1.4, bins[-1] * 1.2), ylim=(low, high))
    return with_legend(ax, loc="upper left")


def corner(result: Fit, names: Sequence[str] | None = None, axes: Any = None) -> Any:
    """Plot a fit's posterior: each quantity alone, with its median and 68% interval, and each pair to 68% and 95%.

    A parameter with a log prior is drawn as its log₁₀, and so is a positive prediction that spans over a factor 10.

    Args:
        result: What `fit` gives.
        names: Keys of its `samples` or `derived`. By default the free parameters.
        axes: A square array of matplotlib axes, one row for each name. By default a new figure.

    Returns:
        The array of axes.

    Raises:
        JaxstochError: If `result` is not a `Fit`, a name is unknown or has no finite value, or the axes do not fit.
    """
    if not isinstance(result, Fit):
        raise JaxstochError(f"Expected what `fit` returns; got a {type(result).__name__}.")
    columns = dict(_column(result, name) for name in ([names] if isinstance(names, str) else names or result.samples))
    size = len(columns)
    if axes is None:
        import matplotlib.pyplot as plt  # only here, as it picks a display backend

        axes = plt.subplots(size, size, figsize=(_PANEL * size + 0.7,) * 2, layout="constrained", squeeze=False)[1]
    if np.shape(axes) != (size, size):
        raise JaxstochError(f"corner needs {size} by {size} axes, as from plt.subplots({size}, {size}, squeeze=False).")
    labels, values = list(columns), list(columns.values())
    edges = [np.histogram_bin_edges(x[np.isfinite(x)], _CELLS) for x in values]
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_axis_off()
            continue
        if row == column:
            _alone(ax, values[row], edges[row])
        else:
            _pair(ax, values[column], values[row], edges[column], edges[row])
        ax.set_xlim(edges[column][[0, -1]])
        ax.xaxis.set_major_locator(MaxNLocator(3))
        ax.tick_params(labelsize=7, labelbottom=row == size - 1, labelleft=column == 0 < row)
        for axis in (ax.xaxis, ax.yaxis):
            axis.get_offset_text().set_fontsize(7)
        ax.set_xlabel(labels[column] * (row == size - 1), fontsize=9, **PLAIN_TEXT)
        ax.set_ylabel(labels[row] * (column == 0 < row), fontsize=9, **PLAIN_TEXT)
    if not result.converged:
        axes[0, 0].figure.suptitle("NOT converged", fontsize=9)
    return axes


def _column(result: Fit, name: str) -> tuple[str, np.ndarray]:
    require_choice("quantity", name, known := result.derived | result.samples)
    values = known[name].ravel()
    if not (finite := values[np.isfinite(values)]).size:
        raise JaxstochError(f"No sample has a finite {name}. Leave it out of names.")
    prior = result.priors.get(name)
    in_log = prior.kind == "log" if prior else 0 < 10 * finite.min() < finite.max()
    return (f"log10 {name}", np.log10(values)) if in_log else (name, values)


def _alone(ax: Axes, values: np.ndarray, edges: np.ndarray) -> None:
    ax.hist(values := values[np.isfinite(values)], edges.tolist(), histtype="step", color=BLUE, linewidth=1.2)
    low, median, high = np.quantile(values, [0.16, 0.5, 0.84])
    for x, dashes in ((low, ":"), (median, "--"), (high, ":")):
        ax.axvline(x, color=GREY, linestyle=dashes, linewidth=0.8)
    digits = int(np.clip(np.log10(abs(median) / (high - low) + 1) + 3, 2, 10)) if high > low else 4
    ax.set_title(f"{median:.{digits}g} (+{high - median:.2g}, −{median - low:.2g})", fontsize=7, **PLAIN_TEXT)
    ax.set_yticks([])


def _pair(ax: Axes, x: np.ndarray, y: np.ndarray, x_edges: np.ndarray, y_edges: np.ndarray) -> None:
    from scipy.ndimage import gaussian_filter  # slow to import

    both = np.isfinite(x + y)
    density = gaussian_filter(np.histogram2d(x[both], y[both], (x_edges, y_edges))[0], _SMOOTHING, mode="constant")
    # The levels are those that hold these shares of the samples themselves, so the smoothing does not widen them.
    cells = (np.clip(np.digitize(z[both], ends) - 1, 0, _CELLS - 1) for z, ends in ((x, x_edges), (y, y_edges)))
    levels = np.quantile(density[tuple(cells)], [1 - level for level in _LEVELS])
    centres = (np.concatenate([ends[:1], (ends[1:] + ends[:-1]) / 2, ends[-1:]]) for ends in (x_edges, y_edges))
    heights = np.append(levels, density.max()) * [1 - 1e-9, 1, 1 + 1e-9]
    ax.contourf(*centres, np.pad(density.T, 1, "edge"), heights, colors=[(BLUE, 0.3), (BLUE, 0.75)])
    ax.set_ylim(y_edges[0], y_edges[-1])
    ax.yaxis.set_major_locator(MaxNLocator(3))
