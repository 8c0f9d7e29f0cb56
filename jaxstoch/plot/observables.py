"""Figures of the CMB and the induced waves, and the four panels of a paper."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from ..base.constants import ACT, K_PIVOT, MU_LIMIT, PLANCK, R_LIMIT
from ..base.errors import JaxstochError
from ..boundary.arguments import public
from ..collapse.criterion import Criterion, MassFunction
from ..collapse.mass_function import checked_black_holes
from ..collapse.options import as_criterion, takes_criterion_options
from ..constraints.limits import Bound, as_bounds
from ..files.spectra import as_table
from ..inflation.power_spectrum import Spectrum
from ..inflation.power_spectrum import spectrum as spectrum_of
from ..inflation.sources import as_source
from ..numerics.precision import Precision
from ..observables.cmb import Cmb, cmb_of
from ..observables.distortion import WINDOW, window
from ..observables.signals import Signals, signals
from ..observables.waves.induced import checked_g
from ..observables.waves.lisa import BAND, YEARS, lisa_noise
from . import collapse, inflation
from .style import BLUE, GREEN, GREY, ORANGE, RED, labelled_axes, page_size, with_legend

_PULSARS = (2e-9, 6e-8)  # Hz: what fifteen years of timing reach


def waves(frequency: ArrayLike, omega: ArrayLike, ax: Axes | None = None) -> Axes:
    """Plot the scalar-induced gravitational waves, beside LISA's noise and the band of pulsar timing.

    Years of observation see a signal well below the noise: `lisa_snr` says how well.

    Args:
        frequency: Frequencies in Hz; shape (n,).
        omega: h²Ω at each, from `induced_waves`; shape (n,).
        ax: The matplotlib axes to draw on. By default a new figure, one journal column wide.

    Returns:
        The axes.

    Raises:
        JaxstochError: If `frequency` and `omega` are not vectors of one length.
    """
    frequency, omega = np.asarray(frequency, float), np.asarray(omega, float)
    if frequency.ndim != 1 or frequency.shape != omega.shape:
        raise JaxstochError("frequency and omega must be vectors of one length, as `induced_waves` takes and gives.")
    ax = labelled_axes(ax, "$f$ [Hz]", r"$h^2\Omega_\mathrm{GW}$", "log")
    ax.set_xscale("log")
    ax.plot(frequency, np.where(omega > 0, omega, np.nan), color="black", linewidth=1.5, zorder=5, label="induced")
    ax.plot(BAND, lisa_noise(BAND), "--", color=BLUE, linewidth=1.2, label="LISA's noise")
    ax.axvspan(*_PULSARS, ymax=0.85, color=ORANGE, alpha=0.25, linewidth=0, label="pulsar timing")  # below the legend
    top = float(np.nanmax(omega, initial=1e-30))
    ax.set(xlim=(frequency.min(), frequency.max()), ylim=(min(1e-17, top / 1e4), max(1e-3, 1e4 * top)))
    ax.xaxis.set_major_locator(LogLocator(numticks=6))
    return with_legend(
        ax, loc="upper left", ncols=3, columnspacing=0.8, handlelength=1.4, handletextpad=0.4, opaque=True
    )


def _cmb(result: Cmb | None, ax: Axes) -> None:
    labelled_axes(ax, "$n_s$", "$r$", "log")
    for (mean, sigma), colour, hatch, name in ((PLANCK["n_s"], BLUE, "", "Planck"), (ACT["n_s"], GREEN, "///", "ACT")):
        style: dict[str, Any] = {
            "facecolor": colour,
            "edgecolor": "white",
            "alpha": 0.2,
            "linewidth": 0,
            "hatch": hatch,
        }
        ax.axvspan(mean - 2 * sigma, mean + 2 * sigma, label=rf"{name}, 1 and 2$\sigma$", **style)
        ax.axvspan(mean - sigma, mean + sigma, **style)
    ax.axhline(R_LIMIT, color=RED, linestyle="--", linewidth=1.2, label="BICEP/Keck limit")
    n_s, r = (0.965, R_LIMIT) if result is None else (float(result.n_s), float(result.r))
    top = max(0.2, 3 * r)
    bottom = min(1e-4, r * (r / top) ** 0.6)  # the star stays above the legend
    ax.set(xlim=(min(0.945, n_s - 0.005), max(0.99, n_s + 0.005)), ylim=(bottom, top))
    if result is None:
        ax.set_title("no modes at the pivot", fontsize=8)
    else:
        ax.plot(n_s, r, "*", color="black", markersize=9, zorder=5)
        ax.set_title(rf"$n_s$ = {n_s:.4f}, $r$ = {r:.2g}, $10^9 A_s$ = {1e9 * float(result.a_s):.3g}", fontsize=8)
    with_legend(ax, loc="lower left", opaque=True)


def draw_overview(
    axes: Any, cmb: Cmb | None, power: Spectrum, pbh: MassFunction | None, seen: Signals, bounds: Iterable[Bound]
) -> Any:
    """As `overview`, from its results."""
    (first, second, third, fourth), bounds = np.ravel(axes), as_bounds(bounds)
    _cmb(cmb, first)
    inflation.final_spectrum(power, second, bounds)
    if not second.get_legend():  # what limits there are without any file
        second.plot(K_PIVOT, np.exp(PLANCK["log_a_s"][0]) / 1e10, "o", color=BLUE, markersize=4, label="Planck")
        k = np.geomspace(1, WINDOW[1], 100)
        second.plot(k, MU_LIMIT / window(k), "--", color=RED, linewidth=1.2, label="FIRAS, for one e-fold")
        second.lines[0].set_color("black")
        second.set_ylim(min(second.get_ylim()[0], 1e-13), max(second.get_ylim()[1], 1.0))
        with_legend(second, loc="lower left", opaque=True)
    mu = rf", $\mu$ = {seen.mu:.2g}" if seen.covers_mu else ""
    second.set_title(f"peak {float(power.peak_power):.3g} at {float(power.peak_k):.2g}/Mpc{mu}", fontsize=8)
    if pbh is None:
        third.set_axis_off()
        third.text(0.5, 0.5, "no mass function", ha="center", color=GREY, fontsize=9)
    else:
        collapse.mass_function(pbh, third, bounds=bounds)
    waves(seen.frequency, seen.omega, fourth)
    fourth.set_title(f"signal-to-noise ratio in {YEARS:g} years of LISA: {seen.lisa_snr:.2g}", fontsize=8)
    return axes


@public
@takes_criterion_options
def overview(
    source: Any,
    axes: Any = None,
    *,
    bounds: Iterable[Bound] = (),
    criterion: str | Criterion = "compaction",
    precision: Precision | None = None,
    **options: Any,
) -> Any:
    """The four panels of a paper: the CMB, the spectrum, the mass function and the scalar-induced waves.

    Args:
        source: As for `mass_function`.
        axes: Four axes. By default a new figure, as wide as a journal's page.
        bounds: Limits to draw, from `read_bounds`.
        criterion: As for `mass_function`.
        precision: As for `mass_function`.
        **options: The criterion's, as for `mass_function`. `g` and `f_nl` also hold for the waves.

    Returns:
        The four axes.

    Raises:
        JaxstochError: Where `mass_function` would, or if there are not four axes.
    """
    settings = as_criterion(criterion, options)
    pbh = checked_black_holes(settings, checked := as_source(source, precision))
    if axes is None:
        import matplotlib.pyplot as plt  # only here, as it picks a display backend

        axes = plt.subplots(2, 2, figsize=page_size(bool(bounds := as_bounds(bounds))), layout="constrained")[1]
    if np.size(axes) != 4:
        raise JaxstochError("overview needs four axes, as from plt.subplots(2, 2).")
    if (bg := checked.background) is None:
        cmb, power = None, as_table(*np.exp(checked.samples[:2]))
    else:
        cmb, power = cmb_of(bg), spectrum_of(bg)
    seen = signals(checked, checked_g(options.get("g")), options.get("f_nl"))
    return draw_overview(axes, None if cmb is None or cmb.status else cmb, power, pbh, seen, bounds)
