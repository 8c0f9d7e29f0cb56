"""The waves and the distortion of one source together, from one sampling of its spectrum."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..base.constants import HERTZ_MPC, MU_LIMIT
from ..inflation.sources import Source
from .distortion import WINDOW, mu_on, warn_if_mu_cut
from .power_lattice import checked_lattice, covers
from .waves.induced import Waves, warn_of_waves, warn_unresolved, waves_with
from .waves.lisa import REACH, YEARS, checked_snr
from .waves.local_map import checked_f_nl, local_map
from .waves.sums import HIGHEST

_PER_DECADE = 48
_SHOWN = 1e-6  # of their peak: fainter waves do not show in the figure
_DECADES = (-10, 4)  # of Hz: from pulsar timing to ground-based detectors


class Signals(NamedTuple):
    """h²Ω over the detectors' bands and its own peak; LISA's ratio; μ; and whether P_R is known for those two."""

    frequency: np.ndarray
    omega: np.ndarray
    lisa_snr: float
    mu: float
    covers_lisa: bool
    covers_mu: bool


def signals(source: Source, g: Array | None = None, f_nl: ArrayLike | None = None) -> Signals:
    """Outside a trace. Without `f_nl`, the curvature is Gaussian."""
    log_k, log_power, _ = (np.asarray(x) for x in source.samples)
    peak = log_k[log_power.argmax()]
    reach = np.exp(np.clip([peak - 4, peak + 4], log_k[0] + 1e-9, log_k[-1] - 1e-9))
    warn_unresolved(lattice := checked_lattice(source, "Ω", (reach[0], reach[1])))
    decade = math.log10(HERTZ_MPC) + peak / math.log(10)
    low, high = min(_DECADES[0], max(math.floor(decade) - 3, -17)), max(_DECADES[1], math.ceil(decade) + 2)
    frequency = np.minimum(10 ** (np.arange(low * _PER_DECADE, high * _PER_DECADE + 1) / _PER_DECADE), HIGHEST)
    local = None if f_nl is None else local_map(checked_f_nl(f_nl), source, lattice)
    omega = np.asarray((waves := waves_with(lattice, frequency, g, local)).omega)
    shown = omega > _SHOWN * omega.max()
    error = None if waves.error is None else np.asarray(waves.error)[shown]
    warn_of_waves(source, Waves(omega[shown], error, lambda other: np.asarray(waves.of(other))[shown]))
    snr, mu = float(checked_snr(source, lattice, YEARS, g, local)), float(mu_on(lattice))
    # A table far from μ's window is reported as not covering it. Then only power that FIRAS could see gets a warning.
    far = log_k[0] > math.log(WINDOW[1]) or log_k[-1] < math.log(WINDOW[0])
    warn_if_mu_cut(source, mu, *[MU_LIMIT / 100] * bool(far))
    return Signals(frequency, omega, snr, mu, covers(source, REACH), covers(source, WINDOW))
