"""Figures of the background and the modes."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from ..base.choices import SIGMA
from ..base.constants import K_PIVOT
from ..constraints.limits import ESTABLISHED, P_R, Bound, as_bounds
from ..inflation.background import Background, exit_time
from ..inflation.mesh import mesh_start
from ..inflation.power_spectrum import Spectrum, mode
from .limits import draw_limits, legend_below, reaching
from .style import GREY, N_LABEL, ORANGE, POWER_LABEL, labelled_axes, line_style, with_legend


def _shade_usr(ax: Axes, bg: Background, position: Any = float, label: str = "USR") -> Axes:
    if np.isfinite(bg.usr[0]):
        ax.axvspan(*(float(position(n)) for n in bg.usr), color=ORANGE, alpha=0.25, linewidth=0, label=label)
    return with_legend(ax)


def _times(bg: Background) -> np.ndarray:
    return np.linspace(max(float(bg.n_start), -3.0), float(bg.n_end), 2000)


def potential(bg: Background, ax: Axes | None = None) -> Axes:
    """Plot V over its value at the pivot, against φ in reduced Planck units. Ultra-slow roll is shaded.

    Args:
        bg: What `background` gives.
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.

    Returns:
        The axes.
    """
    ax, n = labelled_axes(ax, r"$\phi$ [$M_\mathrm{Pl}$]", r"$V/V_\mathrm{CMB}$"), _times(bg)
    ax.plot(bg.phi(n), np.asarray(bg.potential(n)) / float(bg.potential(0.0)), **line_style(0))
    ax.plot(bg.phi(0.0), 1.0, "o", color=GREY, markersize=4, label="pivot")
    return _shade_usr(ax, bg, bg.phi)


def eps1(bg: Background, ax: Axes | None = None) -> Axes:
    """Plot the slow-roll parameter ε₁ = −d ln H/dN against N, in e-folds from the pivot. Ultra-slow roll is shaded.

    Args:
        bg: What `background` gives.
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.

    Returns:
        The axes.
    """
    ax, n = labelled_axes(ax, N_LABEL, r"$\epsilon_1$", "log"), _times(bg)
    ax.plot(n, bg.eps1(n), **line_style(0))
    return _shade_usr(ax, bg)


def eps2(bg: Background, ax: Axes | None = None) -> Axes:
    """Plot the slow-roll parameter ε₂ = d ln ε₁/dN against N, in e-folds from the pivot. Ultra-slow roll is shaded.

    Args:
        bg: What `background` gives.
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.

    Returns:
        The axes.
    """
    ax, n = labelled_axes(ax, N_LABEL, r"$\epsilon_2$"), _times(bg)
    ax.plot(n, bg.eps2(n), **line_style(0))
    return _shade_usr(ax, bg)


def spectrum(result: Spectrum, ax: Axes | None = None, *, bounds: Iterable[Bound] = ()) -> Axes:
    """Plot P_R against k in 1/Mpc: at the end of inflation and, for a model, at coarse-graining.

    Args:
        result: What `jaxstoch.spectrum` or `read_spectrum` gives.
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.
        bounds: Limits, as `read_bounds` gives them. Those on P_R are drawn.

    Returns:
        The axes.

    Raises:
        JaxstochError: If `bounds` holds anything but limits.
    """
    ax, limits = labelled_axes(ax, r"$k$ [Mpc$^{-1}$]", POWER_LABEL, "log"), as_bounds(bounds).on(P_R)
    colour = {"color": "black", "zorder": 5} if limits else {}
    if np.isfinite(result.coarse_grained).any():
        ax.semilogx(result.k, result.power, label="at the end", **line_style(0) | colour)
        kicked = {"color": "black", "linestyle": "-.", "linewidth": 0.7} if limits else {}
        ax.semilogx(result.k, result.coarse_grained, label="at coarse-graining", **line_style(1) | kicked)
    else:
        ax.semilogx(result.k, result.power, **line_style(0) | colour)
    if not limits:
        return with_legend(ax)
    k, peak = np.asarray(result.k), float(np.nanmax(result.power))
    ax.set_xlim(reaching(k.min(), k.max(), limits))
    ax.set_ylim(min(max(ax.get_ylim()[0], 1e-13), 1e-10, peak / 100), max(1.0, 3 * peak))
    legend_below(ax, draw_limits(ax, sorted(limits, key=lambda bound: bound.kind != ESTABLISHED), name_all=True))
    return ax


def final_spectrum(result: Spectrum, ax: Axes, bounds: Iterable[Bound]) -> Axes:
    """As `spectrum`, without the power at coarse-graining."""
    return spectrum(replace(result, coarse_grained=np.full(1, np.nan)), ax, bounds=bounds)  # type: ignore[arg-type]


def _mode_history(ax: Axes, bg: Background, k: float, sigma: float, quantity: str) -> Axes:
    leaves, kicks = np.asarray(exit_time(bg, jnp.log(jnp.array([k, k / sigma]) / K_PIVOT)))
    n = np.linspace(max(leaves - 4, float(mesh_start(bg))), min(kicks + 3, float(bg.n_end)), 500)
    ax.plot(n, getattr(mode(bg, k, n), quantity), **line_style(0))
    ax.axvline(leaves, color=GREY, linestyle="--", linewidth=0.8, label="$k = aH$")
    ax.axvline(kicks, color=GREY, linestyle=":", linewidth=0.8, label=r"$k = \sigma aH$")
    ax.set_xlim(n[0], n[-1])
    return _shade_usr(ax, bg)


def mode_power(bg: Background, k: float, ax: Axes | None = None, *, sigma: float = SIGMA) -> Axes:
    """Plot P_R of one mode against N, through horizon crossing and coarse-graining.

    Args:
        bg: What `background` gives.
        k: The wavenumber, in 1/Mpc; a scalar.
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.
        sigma: The coarse-graining scale: the time at which k = σaH is marked.

    Returns:
        The axes.

    Raises:
        JaxstochError: If `mode` refuses this k, as one that is not deep inside the Hubble radius at the start.
    """
    return _mode_history(labelled_axes(ax, N_LABEL, POWER_LABEL, "log"), bg, k, sigma, "power")


def mode_squeezing(bg: Background, k: float, ax: Axes | None = None, *, sigma: float = SIGMA) -> Axes:
    """Plot the squeezing parameter r_k of one mode against N, through horizon crossing and coarse-graining.

    Args:
        bg: What `background` gives.
        k: The wavenumber, in 1/Mpc; a scalar.
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.
        sigma: The coarse-graining scale: the time at which k = σaH is marked.

    Returns:
        The axes.

    Raises:
        JaxstochError: If `mode` refuses this k, as one that is not deep inside the Hubble radius at the start.
    """
    return _mode_history(labelled_axes(ax, N_LABEL, "$r_k$"), bg, k, sigma, "squeezing")
