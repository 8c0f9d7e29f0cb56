"""Makes the table of the window and the masses by simulation. `make tables` runs it."""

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
from .simulation import CRITICAL_EXPONENT, NEAR_THRESHOLD, filmed, final_mass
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
_POINTS = 160
OWN_WIDTH = 0.5  # Δ of the log-normal whose most probable patch gives the window
WIDTHS = 0.05, 0.3, 0.5, 1.0, 2.0  # Δ of those whose patches give the masses
_TURNS = 6  # between a patch and its normal. Its action then changes by under 1e-4
_FOR_WINDOW, _FOR_MASS = 1e-4, 4e-4  # the widths of their thresholds' brackets
_WIDEST = 8e-3  # which a shock at the QCD crossover can leave
_SHELLS = np.exp(np.arange(-8, 2.5, 1 / 64))  # ks


class Row(NamedTuple):
    """One epoch of the `Table`."""

    weights: Array
    shape: np.ndarray
    kappa: np.ndarray


def gaussian_patch(weights: Array, width: float, log_peak: float = 0.0) -> tuple[Array, Array]:
    """The most probable patch that a window gives 1, for a log-normal with its peak at ln ks; and its |ξ|²A."""
    variances = np.exp(-((np.log(_SHELLS) - log_peak) ** 2) / (2 * width**2)) / (64 * np.sqrt(2 * np.pi) * width)
    in_modes = sinc(_SHELLS, RADII) @ weights
    action = 1 / (variances @ in_modes**2)
    return action * (variances * in_modes) @ sinc(_SHELLS, patch_grid(_POINTS).r), action


def _bracket(zeta: Array, log_k: float, g: Array | None, width: float) -> Bracket:
    universe, zeta = on_patch_grid(zeta, jnp.asarray(log_k), g)
    bracket = bracketed(universe, zeta, jnp.array(1.0), jnp.array(0.02), jnp.array(width))
    if not bracket.width < _WIDEST:
        raise JaxstochError(f"The threshold at ln k = {log_k} is known only to {bracket.width:.2g}.")
    return bracket


def _window_of(zeta: Array, log_k: float, g: Array | None) -> Array:
    """The threshold's tangent plane, where a multiple of this patch meets it."""
    bracket = _bracket(zeta, log_k, g, _FOR_WINDOW)
    universe, zeta = on_patch_grid(zeta, jnp.asarray(log_k), g)
    normal = normal_at(universe, jnp.exp(bracket.dispersed) * zeta)
    return weights_of_normal(universe.grid.r, normal, bracket.factor * zeta)


def radiation_window() -> Array:
    """From a rough window, by turns: its most probable patch, and the normal at that patch's threshold."""
    weights = jnp.asarray(RADII**2 * (3 - RADII**2 / 2) * np.exp(-(RADII**2) / 4) / 7)
    for _ in range(_TURNS):
        weights = _window_of(gaussian_patch(weights, OWN_WIDTH)[0], 0.0, jnp.asarray(STANDARD_MODEL_G))
    return weights


def likeliest_patch(weights: Array, width: float) -> Array:
    """That of a log-normal, at the scale at which it needs the least noise."""
    from scipy.optimize import minimize_scalar  # slow to import

    best = minimize_scalar(lambda log_peak: float(gaussian_patch(weights, width, log_peak)[1]), bounds=(-0.5, 0.5))
    return gaussian_patch(weights, width, best.x)[0]


def row_of(own_patch: Array, patches: list[Array], log_k: float, g: Array | None) -> Row:
    """One epoch: the window at the threshold of one patch, and the masses of the others."""
    shapes, kappas = [], []
    for patch in patches:
        critical = _bracket(patch, log_k, g, _FOR_MASS).factor * patch
        universe, zeta = on_patch_grid((1 + NEAR_THRESHOLD) * critical, jnp.asarray(log_k), g)
        mass = final_mass(universe, filmed(universe, zeta)[0])
        if not mass > 0:
            raise JaxstochError(f"The accretion at ln k = {log_k} is not resolved.")
        shapes.append(np.interp(SHAPE_RADIUS, universe.grid.r, critical))
        kappas.append(mass / NEAR_THRESHOLD**CRITICAL_EXPONENT)
    return Row(_window_of(own_patch, log_k, g), np.array(shapes), np.array(kappas))


def made() -> Table:
    """The whole table. Every epoch takes the patches of pure radiation, so that s keeps its meaning."""
    in_radiation = radiation_window()
    own_patch = gaussian_patch(in_radiation, OWN_WIDTH)[0]
    patches = [likeliest_patch(in_radiation, width) for width in WIDTHS]

    def in_plasma(log_k: float) -> Row:
        row = row_of(own_patch, patches, log_k, None)
        print(f"ln k = {log_k:.2f}: kappa = {row.kappa.round(1)}", file=sys.stderr)
        return row

    radiation = row_of(own_patch, patches, 0.0, jnp.asarray(STANDARD_MODEL_G))
    rows = in_threads(in_plasma, EPOCHS[1:-1])
    return Table(EPOCHS, *map(np.array, zip(radiation, *rows, radiation, strict=True)))


def main() -> None:
    """Write the table into the package."""
    jax.config.update("jax_enable_x64", True)
    lines = [f'"format_version": {FORMAT_VERSION}', f'"radii": {RADII.tolist()}']
    for name, values in made()._asdict().items():
        rows = ",\n".join(json.dumps(row.round(7).tolist()) for row in values)
        lines.append(f'"{name}": [\n{rows}\n]')
    Path(__file__).with_name(TABLE).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
