"""Stochastic inflation in JAX: model → background → modes → paths → p(ΔN) → PBH abundance.

The names in `__all__`, and `jaxstoch.plot`, are the public interface. Equation numbers refer to Tomberg,
arXiv:2210.17441.
"""

import importlib
from types import ModuleType

from .checks.comparison import check
from .checks.diagnostics import diagnose
from .checks.first_passage import first_passage
from .checks.full_sampling import full_importance, full_response, full_sample
from .classical import background
from .estimators.density import continuum, distribution, log_density, log_tail
from .estimators.direct_sampling import direct
from .estimators.estimate import merge
from .estimators.importance_sampling import importance, noise_average
from .estimators.line_sampling import sample_tail
from .estimators.walk import sample
from .models.catalogue import catalogue
from .models.hubble_flow import HubbleFlow, HubbleTailored
from .models.potential import Potential
from .numerics.spread import scan_models
from .paths import most_probable_path, path_limits
from .pbh import abundance, horizon_mass
from .precision import Precision
from .spectra import mode, power_spectrum, spectrum
from .status import JaxstochError, JaxstochWarning, Status
from .stochastic import process
from .tuning import tune
from .version import __version__
