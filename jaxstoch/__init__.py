from .models.catalogue import catalogue
from .models.hubble_flow import HubbleFlow, HubbleTailored
from .models.potential import Potential
from .precision import Precision
from .spectra import mode, power_spectrum, spectrum
from .status import JaxstochError, JaxstochWarning, Status
from .classical import background
from .stochastic import process
from .paths import most_probable_path, path_limits
from .estimators.density import continuum, distribution, log_density, log_tail
from .estimators.direct_sampling import direct
from .estimators.estimate import merge
from .estimators.importance_sampling import importance, noise_average
from .estimators.line_sampling import sample_tail
from .estimators.walk import sample
