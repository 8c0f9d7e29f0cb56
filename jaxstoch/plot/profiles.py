"""Figures of stochastic profiles."""

import numpy as np
from matplotlib.axes import Axes

from ..boundary.arguments import require_choice
from ..collapse.profiles.examples import CollapsingProfiles
from .style import GREY, RED, SKY, labelled_axes, with_legend

_LABELS = {
    "compaction": r"compaction $\mathcal{C}$",
    "zeta": r"curvature $\zeta$",
    "linear": r"linear compaction $\mathcal{C}_l$",
    "averaged": r"averaged compaction $\bar{\mathcal{C}}$",
}


def collapsing_profiles(result: CollapsingProfiles, ax: Axes | None = None, *, quantity: str = "compaction") -> Axes:
    """Plot radial profiles of collapsing patches, and the most probable one, against the comoving radius in Mpc.

    Args:
        result: What `jaxstoch.collapsing_profiles` gives.
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.
        quantity: "compaction" for the compaction function C, "zeta" for the curvature ζ, "linear" for the linear part
            of C, or "averaged" for its volume average.

    Returns:
        The axes.

    Raises:
        JaxstochError: If `quantity` is none of these.
    """
    require_choice("quantity", quantity, _LABELS)
    ax, radius = labelled_axes(ax, "$r$ [Mpc]", _LABELS[quantity]), np.asarray(result.patches.radius)
    ax.set_xscale("log")
    lines = ax.plot(radius, np.asarray(getattr(result.patches, quantity)).T, color=SKY, linewidth=0.6, alpha=0.7)
    lines[0].set_label("collapsing patches")
    ax.plot(radius, getattr(result.most_probable, quantity), color=RED, linewidth=1.6, label="most probable")
    if quantity == "compaction":
        ax.plot(radius, result.threshold, "--", color=GREY, linewidth=0.9, label="threshold")
    low, high = ax.get_ylim()
    ax.set(xlim=(radius[0], radius[-1]), ylim=(low, high + 0.25 * (high - low)))  # room for the legend
    return with_legend(ax, loc="upper right", ncols=2 if quantity == "compaction" else 1)
