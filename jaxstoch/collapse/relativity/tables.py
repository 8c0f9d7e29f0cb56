"""Makes the table of the window and the masses by simulation. `make tables` runs it.

Lengths are in units of the window's scale s, `log_k` is ln(Mpc/s), and Δ is the width of a log-normal spectrum.
"""

import json
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.constants import STANDARD_MODEL_G
from ...base.errors import JaxstochError
from ...boundary.devices import in_threads
from .evolution import normal_at
from .simulation import CRITICAL_EXPONENT, NEAR_THRESHOLD, final_mass, run_with_history
from .threshold import Bracket, bracketed
from .window import (
    FORMAT_VERSION,
    RADII,
    SHAPE_RADIUS,
    TABLE,
    Table,
    on_patch_grid,
    patch_grid,
    sinc,
    weights_of_normal,
)

EPOCHS = np.linspace(4, 25, 85)  # ln(Mpc/s), from after the electrons annihilate to before the electroweak crossover
OWN_WIDTH = 0.5  # Δ of the log-normal whose most probable patch gives the window
WIDTHS = 0.05, 0.3, 0.5, 1.0, 2.0  # Δ of those whose patches give the masses
_POINTS = 160  # of each simulation
_ITERATIONS = 6  # between a patch and its normal. Its action then changes by under 1e-4
_FIRST_STRIDE = 0.02  # of the search for a threshold, in ln of the factor
_BRACKET_FOR_WINDOW = 1e-4  # the widths to which thresholds are bracketed
_BRACKET_FOR_MASS = 4e-4
_WIDEST_BRACKET = 8e-3  # which a shock at the QCD crossover can leave
_SHELLS_PER_EFOLD = 64
_SHELLS = np.exp(np.arange(-8, 2.5, 1 / _SHELLS_PER_EFOLD))  # the ks of the modes that a patch is made of


class Row(NamedTuple):
    """One epoch of the `Table`."""

    weights: Array
    shape: np.ndarray
    kappa: np.ndarray


class GaussianPatch(NamedTuple):
    """A curvature on `patch_grid`, and its |ξ|² for a spectrum of unit variance."""

    zeta: Array
    xi_squared: Array


def gaussian_patch(weights: Array, width: float, log_peak: float = 0.0) -> GaussianPatch:
    """The most probable patch that a window gives 1, for a Gaussian log-normal of this Δ with its peak at this ln ks.

    With σ_k² the variance of a shell, that is ζ_k = |ξ|² σ_k² W_k, where 1/|ξ|² = Σ σ_k² W_k².
    """
    power = np.exp(-((np.log(_SHELLS) - log_peak) ** 2) / (2 * width**2)) / (np.sqrt(2 * np.pi) * width)
    variances = power / _SHELLS_PER_EFOLD
    in_modes = sinc(_SHELLS, RADII) @ weights
    xi_squared = 1 / (variances @ in_modes**2)
    return GaussianPatch(xi_squared * (variances * in_modes) @ sinc(_SHELLS, patch_grid(_POINTS).r), xi_squared)


def likeliest_patch(weights: Array, width: float) -> Array:
    """The curvature of `gaussian_patch`, with the peak at the ln ks at which it needs the least noise."""
    from scipy.optimize import minimize_scalar  # slow to import

    def xi_squared(log_peak: float) -> float:
        return float(gaussian_patch(weights, width, log_peak).xi_squared)

    return gaussian_patch(weights, width, minimize_scalar(xi_squared, bounds=(-0.5, 0.5)).x).zeta


def _threshold_bracket(zeta: Array, log_k: float, g: Array | None, width: float) -> Bracket:
    """Bracket the threshold of a patch that lies near it. Raises if undecided runs leave that too wide."""
    universe, zeta = on_patch_grid(zeta, jnp.asarray(log_k), g)
    guess = jnp.array(1.0)
    bracket = bracketed(universe, zeta, guess, jnp.array(_FIRST_STRIDE), jnp.array(width))
    if not bracket.width < _WIDEST_BRACKET:
        raise JaxstochError(f"The threshold at ln k = {log_k} is known only to {bracket.width:.2g}.")
    return bracket


def _window_of(zeta: Array, log_k: float, g: Array | None) -> Array:
    """The weights of the threshold's tangent plane, where a multiple of this patch meets it."""
    bracket = _threshold_bracket(zeta, log_k, g, _BRACKET_FOR_WINDOW)
    universe, zeta = on_patch_grid(zeta, jnp.asarray(log_k), g)
    normal = normal_at(universe, jnp.exp(bracket.dispersed) * zeta)
    return weights_of_normal(universe.grid.r, normal, bracket.factor * zeta)


def radiation_window() -> Array:
    """The window in radiation, by iteration: a window's most probable patch gives the next, as its normal."""
    weights = jnp.asarray(RADII**2 * (3 - RADII**2 / 2) * np.exp(-(RADII**2) / 4) / 7)  # a guess: ∝ ρ²∇² of a Gaussian
    for _ in range(_ITERATIONS):
        weights = _window_of(gaussian_patch(weights, OWN_WIDTH).zeta, log_k=0.0, g=jnp.asarray(STANDARD_MODEL_G))
    return weights


def row_of(own_patch: Array, patches: list[Array], log_k: float, g: Array | None) -> Row:
    """One epoch: the window at the threshold of `own_patch`, and the shape and the κ of each of `patches`."""
    shapes = []
    kappas = []
    for patch in patches:
        critical = _threshold_bracket(patch, log_k, g, _BRACKET_FOR_MASS).factor * patch
        universe, zeta = on_patch_grid((1 + NEAR_THRESHOLD) * critical, jnp.asarray(log_k), g)
        run, _ = run_with_history(universe, zeta)
        mass = final_mass(universe, run)
        if not mass > 0:
            raise JaxstochError(f"The accretion at ln k = {log_k} is not resolved.")
        shapes.append(np.interp(SHAPE_RADIUS, universe.grid.r, critical))
        kappas.append(mass / NEAR_THRESHOLD**CRITICAL_EXPONENT)
    return Row(_window_of(own_patch, log_k, g), np.array(shapes), np.array(kappas))


def make_table() -> Table:
    """Simulate every epoch. All take the patches of pure radiation, so that s keeps its meaning."""
    window = radiation_window()
    own_patch = gaussian_patch(window, OWN_WIDTH).zeta
    patches = [likeliest_patch(window, width) for width in WIDTHS]

    def in_plasma(log_k: float) -> Row:
        row = row_of(own_patch, patches, log_k, g=None)
        print(f"ln k = {log_k:.2f}: kappa = {row.kappa.round(1)}", file=sys.stderr)
        return row

    in_radiation = row_of(own_patch, patches, log_k=0.0, g=jnp.asarray(STANDARD_MODEL_G))
    rows = [in_radiation, *in_threads(in_plasma, EPOCHS[1:-1]), in_radiation]
    weights, shape, kappa = (np.array(column) for column in zip(*rows, strict=True))
    return Table(EPOCHS, weights, shape, kappa)


def main() -> None:
    """Write the table into the package, as JSON with a line for each epoch."""
    jax.config.update("jax_enable_x64", True)
    entries = [f'"format_version": {FORMAT_VERSION}', f'"radii": {RADII.tolist()}']
    for name, values in make_table()._asdict().items():
        rows = ",\n".join(json.dumps(row.round(7).tolist()) for row in values)
        entries.append(f'"{name}": [\n{rows}\n]')
    Path(__file__).with_name(TABLE).write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
