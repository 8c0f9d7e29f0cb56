from .models.catalogue import catalogue
from .models.hubble_flow import HubbleFlow, HubbleTailored
from .models.potential import Potential
from .precision import Precision
from .spectra import mode, power_spectrum, spectrum
from .status import JaxstochError, JaxstochWarning, Status
from .classical import background
