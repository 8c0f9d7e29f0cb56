"""The scalar and tensor spectra over the range that Boltzmann codes ask for."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from ..base.constants import K_PIVOT
from ..base.status import Status
from ..boundary.reporting import raise_on_failure
from ..boundary.stages import jit_stage
from ..inflation.background import Background
from ..inflation.earlier import started_before
from ..inflation.mesh import last_frozen, mesh_of, smallest_log_k
from ..inflation.mode_equation import curvature_power
from ..inflation.tensor_modes import tensor_power
from ..models.base import Model

K_RANGE = (1e-6, 1e3)  # 1/Mpc
MODES = 1022  # with two more for the slopes at the ends, they fill whole batches
_CLASS_K_RANGE = (K_RANGE[0], 1e7)  # its HMcode asks for P_R up to about 1e6/Mpc
_CLASS_MODES = 1534
_EFOLDS_INSIDE = 3.2  # that a mode needs inside the horizon
_ROUNDING = 1e-9  # relative, of k after a logarithm and an exponential


class Primordial(NamedTuple):
    """P_R and P_T at k even in ln k. Outside the range `solved` they are power laws."""

    k: np.ndarray
    scalar: np.ndarray
    tensor: np.ndarray
    solved: tuple[float, float]

    @property
    def extrapolation(self) -> str:
        """What was extrapolated, in words; empty if nothing was."""
        low, high = self.solved
        if low <= self.k[0] * (1 + _ROUNDING) and high >= self.k[-1] * (1 - _ROUNDING):
            return ""
        return (
            f"The model's inflation covers only the modes from k = {low:.2g} to {high:.2g} /Mpc, "
            f"and cannot be extended automatically. The rest of the range from {self.k[0]:.2g} to {self.k[-1]:.2g} "
            "/Mpc is extrapolated as a power law. If those scales matter, give a model that inflates for longer."
        )


@jit_stage
def _solvable_range(bg: Background) -> tuple[Array, Array]:
    """ln(k/k_pivot) of the longest mode that starts in the vacuum, and of the shortest that freezes."""
    return smallest_log_k(bg), last_frozen(bg)


def long_background(model: Model, bg: Background, k: float = K_RANGE[0]) -> Background:
    """The background, started early enough for this k if the model allows it."""
    return started_before(model, bg, math.log(k / K_PIVOT) - _EFOLDS_INSIDE)


def primordial(bg: Background, k_range: tuple[float, float] = K_RANGE, modes: int = MODES) -> Primordial:
    """The spectra of a `long_background`, outside a trace."""
    low, high = map(float, _solvable_range(bg))
    if not high - low > 2:  # the slope at each end is taken over one e-fold
        raise_on_failure(Status.TOO_FEW_EFOLDS)
    k = np.geomspace(*k_range, modes)
    wanted = np.log(k / K_PIVOT)
    nearest = np.clip(wanted, low, high)
    log_k = np.append(nearest, [low + 1, high - 1])

    def extrapolated(power: Array) -> np.ndarray:
        """From the power at `log_k`, that at the wanted modes."""
        log_power = np.log(np.asarray(power))
        at_nearest = log_power[:modes]
        after_low, before_high = log_power[modes:]
        slope = np.where(wanted < low, after_low - at_nearest[0], at_nearest[-1] - before_high)
        return np.exp(at_nearest + (wanted - nearest) * slope)

    scalar, _ = curvature_power(mesh_of(bg, steady=True), log_k)
    tensor = tensor_power(bg, log_k)
    solved = K_PIVOT * math.exp(low), K_PIVOT * math.exp(high)
    return Primordial(k, extrapolated(scalar), extrapolated(tensor), solved)


def for_class(bg: Background) -> Primordial:
    """As `primordial`, over all that CLASS may ask for."""
    return primordial(bg, _CLASS_K_RANGE, _CLASS_MODES)
