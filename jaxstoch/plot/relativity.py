"""The figure of a simulated collapse."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from ..base.errors import JaxstochError
from ..collapse.relativity.evolution import INNER_SHARE
from ..collapse.relativity.simulation import Collapse
from .style import COLUMN, GREY, labelled_axes

_CURVES = 10
_STIRRED = 0.3  # the density contrast from which a run is drawn: before, it is far outside the horizon
_HIGHEST = 1.5  # of 2M/R, which rises as r² beyond the cosmological horizon


def collapse_history(result: Collapse, axes: Any = None) -> Any:
    """Plot a simulated patch through time: its density, and its 2M/R, against the comoving radius.

    2M/R passes 1 at the cosmological horizon, on the right, and again where a black hole forms.

    Args:
        result: One run, from `jaxstoch.simulate_collapse`.
        axes: Two axes. By default a new figure, as wide as a journal's page.

    Returns:
        The two axes.

    Raises:
        JaxstochError: If `result` is not one successful run.
    """
    if not isinstance(result, Collapse) or np.ndim(result.status) or result.status:
        raise JaxstochError("This figure takes one successful Collapse, from simulate_collapse.")
    if axes is None:
        import matplotlib.pyplot as plt  # only here, as it picks a display backend

        axes = plt.subplots(1, 2, figsize=(2 * COLUMN[0], COLUMN[1]), layout="constrained")[1]
    r, density, compactness = map(np.asarray, (result.r, result.density, result.compactness))
    decade = int(np.floor(np.log10(INNER_SHARE * r[-1])))
    unit = rf"[$10^{{{decade}}}$ Mpc]"
    left = labelled_axes(axes[0], f"$r$ {unit}", r"$\rho/\bar\rho$", "log")
    right = labelled_axes(axes[1], f"$r$ {unit}", "$2M/R$")

    r, times = r / 10.0**decade, np.asarray(result.hubble_radius) / 10.0**decade
    first = np.argmax(np.abs(density - 1).max(1) > _STIRRED)
    colours = ScalarMappable(Normalize(times[first], times[-1]), colormaps["viridis"])
    for i in np.linspace(first, times.size - 1, _CURVES).round().astype(int):
        colour = colours.cmap(colours.norm(times[i]))
        left.plot(r, density[i], color=colour, linewidth=1.0)
        right.plot(r, compactness[i], color=colour, linewidth=1.0)
    right.axhline(1.0, color=GREY, linewidth=0.6)
    left.set_xlim(0, INNER_SHARE * r[-1])
    right.set(xlim=left.get_xlim(), ylim=(0, _HIGHEST))
    fate = f"a black hole of {result.mass:.2g} $M_\\odot$" if result.black_hole else "it disperses"
    right.set_title(fate, fontsize=8)
    bar = right.figure.colorbar(colours, ax=right)
    bar.set_label(f"$1/aH$ {unit}", fontsize=9)
    bar.ax.tick_params(labelsize=8)
    return axes
