"""Stochastic inflation in JAX: model → background → modes → paths → p(ΔN) → PBH abundance.

The names in `__all__`, and `jaxstoch.plot`, are the public interface. Equation numbers refer to Tomberg,
arXiv:2210.17441.
"""

import importlib
from types import ModuleType

from .base.doubts import Doubt
from .base.failures import JaxstochError, JaxstochWarning, Status
from .base.precision import Precision
from .base.version import __version__
from .checks.comparison import Comparison, Pairing, check
from .checks.diagnostics import Diagnostics, diagnose
from .checks.first_passage import first_passage
from .checks.full_sampling import full_importance, full_response, full_sample
from .collapse.confrontation import Confrontation, confront, confront_spectrum
from .collapse.criterion import MassFunction
from .collapse.delta_n import Abundance, abundance
from .collapse.limits import Bound, Bounds, verdict
from .collapse.mass_function import mass_function
from .collapse.theory_error import TheoryError, theory_error
from .collapse.thermal_history import horizon_mass
from .estimators.density import Continuum, Distribution, continuum, distribution, log_density, log_tail
from .estimators.direct_sampling import direct
from .estimators.estimate import Estimate, merge
from .estimators.importance_sampling import NoiseAverage, importance, noise_average
from .estimators.line_sampling import sample_tail
from .estimators.walk import sample
from .files.bound_collections import read_bounds
from .files.bounds import read_bound
from .files.estimates import read_estimate, save_estimate
from .files.models import read_model
from .files.saved import save_model
from .files.spectra import read_spectrum
from .inflation.background import Background
from .inflation.background_solver import background
from .inflation.mode_equation import Mode
from .inflation.power_spectrum import Spectrum, mode, power_spectrum, spectrum
from .models.base import Model
from .models.catalogue import catalogue
from .models.formula import from_formula
from .models.hubble_flow import HubbleFlow, HubbleTailored
from .models.potential import Potential
from .numerics.spread import scan_models
from .stochastic.most_probable_paths import Path, PathLimits, most_probable_path, path_limits
from .stochastic.process import Process, process
from .tuning.solve import Trial
from .tuning.tune import Tuning, tune

__all__ = [
    "Abundance",
    "Background",
    "Bound",
    "Bounds",
    "Comparison",
    "Confrontation",
    "Continuum",
    "Diagnostics",
    "Distribution",
    "Doubt",
    "Estimate",
    "HubbleFlow",
    "HubbleTailored",
    "JaxstochError",
    "JaxstochWarning",
    "MassFunction",
    "Mode",
    "Model",
    "NoiseAverage",
    "Pairing",
    "Path",
    "PathLimits",
    "Potential",
    "Precision",
    "Process",
    "Spectrum",
    "Status",
    "TheoryError",
    "Trial",
    "Tuning",
    "__version__",
    "abundance",
    "background",
    "catalogue",
    "check",
    "confront",
    "confront_spectrum",
    "continuum",
    "diagnose",
    "direct",
    "distribution",
    "first_passage",
    "from_formula",
    "full_importance",
    "full_response",
    "full_sample",
    "horizon_mass",
    "importance",
    "log_density",
    "log_tail",
    "mass_function",
    "merge",
    "mode",
    "most_probable_path",
    "noise_average",
    "path_limits",
    "power_spectrum",
    "process",
    "read_bound",
    "read_bounds",
    "read_estimate",
    "read_model",
    "read_spectrum",
    "sample",
    "sample_tail",
    "save_estimate",
    "save_model",
    "scan_models",
    "spectrum",
    "theory_error",
    "tune",
    "verdict",
]


def __getattr__(name: str) -> ModuleType:
    if name == "plot":  # loaded on first use, as matplotlib is slow to import
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
