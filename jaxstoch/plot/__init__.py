"""In: a result, and optionally matplotlib axes `ax`.
Out: the axes, with the result drawn on them; a new figure is one journal column wide.
"""

from .collapse import abundance, mass_function
from .inference import corner, violins
from .inflation import eps1, eps2, mode_power, mode_squeezing, potential, spectrum
from .observables import overview, waves
from .patches import collapse_history, collapsing_profiles, patch
from .stochastic import comparison, density, estimate, noise_average, path_noise, paths, tails

__all__ = [
    "abundance",
    "collapse_history",
    "collapsing_profiles",
    "comparison",
    "corner",
    "density",
    "eps1",
    "eps2",
    "estimate",
    "mass_function",
    "mode_power",
    "mode_squeezing",
    "noise_average",
    "overview",
    "patch",
    "path_noise",
    "paths",
    "potential",
    "spectrum",
    "tails",
    "violins",
    "waves",
]
