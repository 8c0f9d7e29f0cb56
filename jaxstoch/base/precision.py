"""The numerical settings that users can change. tests/base/test_precision.py justifies their defaults."""

from dataclasses import dataclass

from .arguments import require_count
from .errors import JaxstochError


@dataclass(frozen=True)
class Precision:
    """Static settings: changing one recompiles. Pass it to `background`; later stages inherit it.

    Attributes:
        tolerance: Relative error allowed in each step of the background.
        max_step: Longest step of the background, in e-folds. A much narrower bump can be stepped over, unless
            its place is one of the model's parameters or of the numbers written in it.
        max_steps: Most steps the background may take.
        mode_cells: Cells of the mesh that all modes share; twice as many for ripples and sharp steps.
        table_cells: Cells of the tables that the stochastic step looks up.
        field_modes: Modes behind the noise table under field matching.
        grid_points: Points of the grid that carries the density.
        peak_modes: Modes that sample the spectrum for a window or a mass function, crowded at its peaks.
        k_per_efold: Wavenumbers in an e-fold, in the integrals over a spectrum.
        radii: Radii in the mass function of each peak, and masses in its curve.
        compactions: Values of the compaction at which its density is found, at each radius.
        map_pieces: Pieces of the map from the Gaussian variable to the curvature.
        peaks: The most peaks that a spectrum is split into.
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

    def __post_init__(self) -> None:
        for name in ("max_steps", "mode_cells", "table_cells", "field_modes", "grid_points", "peak_modes", "radii"):
            object.__setattr__(self, name, require_count(name, getattr(self, name), least=32))
        for name, least in {"k_per_efold": 8, "compactions": 4, "map_pieces": 4, "peaks": 1}.items():
            object.__setattr__(self, name, require_count(name, getattr(self, name), least, most=512))
        if not (1e-14 <= self.tolerance <= 1e-3 and 0 < self.max_step <= 1):
            raise JaxstochError(
                "Precision needs a tolerance from 1e-14 to 1e-3 and a max_step above 0 and at most 1; "
                f"got {self.tolerance} and {self.max_step}.",
                settings=("precision",),
            )


DEFAULT = Precision()
