"""The numerical settings that users can change. tests/numerics/test_precision.py justifies their defaults."""

import math
import numbers
from dataclasses import dataclass

from ..base.errors import JaxstochError
from ..boundary.arguments import MAX_COUNT, require_count

DEEPEST_RUNGE_KUTTA = 100.0  # k/aH. The mesh grows in proportion, and the modes then take 25 times as long
# The least and the most of each count: fewer give no result, and more no longer fit in memory.
_RANGES = {
    "max_steps": (32, MAX_COUNT),
    "mode_cells": (32, MAX_COUNT),
    "table_cells": (32, MAX_COUNT),
    "field_modes": (32, MAX_COUNT),
    "grid_points": (32, MAX_COUNT),
    "peak_modes": (32, MAX_COUNT),
    "radii": (32, MAX_COUNT),
    "k_per_efold": (8, 512),
    "compactions": (4, 512),
    "map_pieces": (4, 512),
    "peaks": (1, 512),
    "patch_points": (96, 1024),
    "patch_radii": (5, 64),
    "wave_points": (256, 2**22),
    "collapse_points": (48, 1024),
}


@dataclass(frozen=True)
class Precision:
    """Numerical settings. Pass them to `background`; all that is computed from it inherits them.

    Changing one recompiles. A value out of range raises `JaxstochError`.

    Attributes:
        tolerance: Relative error allowed in each step of the background, from 1e-14 to 1e-3.
        max_step: Longest step of the background, in e-folds. A much narrower bump can be stepped over, unless
            its place is one of the model's parameters or of the numbers written in it.
        max_steps: Most steps the background may take.
        mode_cells: Time steps of the Mukhanov–Sasaki equation; twice as many for ripples and sharp steps.
        table_cells: Cells of the tables from which the Langevin equation's coefficients are interpolated.
        field_modes: Modes from which the noise is tabulated, with matching="field".
        grid_points: Points of the grid on which the probability density of ΔN is evolved.
        peak_modes: Modes at which P_R is computed for a mass function or for n_ini and n_c, most near its peaks.
        k_per_efold: Wavenumbers in an e-fold, in the integrals over a spectrum.
        radii: Radii in the mass function of each peak, and masses in its curve.
        compactions: Values of the compaction at which its density is found, at each radius.
        map_pieces: Pieces of the function ζ = F(ζ_G), which gives the curvature from its Gaussian part.
        peaks: The most peaks that a spectrum is split into.
        patch_points: Radial points of the field equation. More also shorten its time steps, start it earlier and
            widen its box.
        patch_radii: Radii at which the field equation is solved, for the mass function of each peak.
        wave_points: Quasi-Monte Carlo points at each frequency of non-Gaussian waves, rounded up to a power of two.
        collapse_points: Radial points of a simulation of collapse. More also shorten its steps and start it earlier.
        runge_kutta_depth: The k/aH below which a mode takes Runge–Kutta steps, from 1 to 100. Deeper inside the
            horizon it takes closed-form ones. The time steps shorten in proportion. With `math.inf` every step is
            Runge–Kutta's, and modes start at k/aH = 100 and not at 1e5, so they miss a sharp feature before that;
            outside `jit`, they then warn that P_R is not converged.
    """

    tolerance: float = 1e-10
    max_step: float = 0.1
    max_steps: int = 8192
    mode_cells: int = 1536
    table_cells: int = 4096
    field_modes: int = 768
    grid_points: int = 384
    peak_modes: int = 512
    k_per_efold: int = 32
    radii: int = 384
    compactions: int = 12
    map_pieces: int = 24
    peaks: int = 3
    patch_points: int = 192
    patch_radii: int = 10
    wave_points: int = 32768
    collapse_points: int = 128
    runge_kutta_depth: float = 2.0

    def __post_init__(self) -> None:
        for name, (least, most) in _RANGES.items():
            object.__setattr__(self, name, require_count(name, getattr(self, name), least, most))
        if not (1e-14 <= self.tolerance <= 1e-3 and 0 < self.max_step <= 1):
            raise JaxstochError(
                "Precision needs a tolerance from 1e-14 to 1e-3 and a max_step above 0 and at most 1; "
                f"got {self.tolerance} and {self.max_step}. The defaults are 1e-10 and 0.1 e-folds.",
                settings=("precision",),
            )
        depth = self.runge_kutta_depth
        if not (isinstance(depth, numbers.Real) and (1 <= depth <= DEEPEST_RUNGE_KUTTA or depth == math.inf)):
            raise JaxstochError(
                f"runge_kutta_depth is a k/aH from 1 to {DEEPEST_RUNGE_KUTTA:g}, or math.inf for Runge–Kutta steps "
                f"alone; got {depth!r}.",
                settings=("precision",),
            )


DEFAULT = Precision()
