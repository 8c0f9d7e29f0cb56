"""The figure of a most probable patch of the field equation."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from ..base.errors import JaxstochError
from ..collapse.field.most_probable_patch import Patch
from .style import N_LABEL, labelled_axes

_SHOWN = 0.45  # of the grid: the rest is there to keep its edge away


def patch(result: Patch, ax: Axes | None = None) -> Axes:
    """Plot a most probable patch as it forms: φ(r) − φ̄ at times from inside the horizon until it has frozen.

    φ̄ is the field far from the patch. The scale is logarithmic on both sides of 0, as the departure grows by decades.

    Args:
        result: One patch, from `jaxstoch.most_probable_patch`.
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.

    Returns:
        The axes.

    Raises:
        JaxstochError: If `result` is not one patch.
    """
    if not isinstance(result, Patch) or np.ndim(result.status):
        raise JaxstochError("This figure takes one Patch: call most_probable_patch with one radius and one threshold.")
    ax = labelled_axes(ax, "$r$ [Mpc]", r"$\phi(r) - \bar\phi$ [$M_\mathrm{Pl}$]")
    r, n, phi = np.asarray(result.r), np.asarray(result.n)[::2], np.asarray(result.phi)[::2]
    departure, colours = phi - phi[:, -1:], ScalarMappable(Normalize(n[0], n[-1]), colormaps["viridis"])
    for time, curve in zip(n, departure, strict=True):
        ax.plot(r, curve, color=colours.cmap(colours.norm(time)), linewidth=1.0)
    ax.set_yscale("symlog", linthresh=10.0 ** np.floor(np.log10(np.abs(departure).max(1).min())))
    ax.set_xlim(0, _SHOWN * r[-1])
    ax.xaxis.get_offset_text().set_fontsize(8)
    bar = ax.figure.colorbar(colours, ax=ax)
    bar.set_label(N_LABEL, fontsize=9)
    bar.ax.tick_params(labelsize=8)
    return ax
