"""The scalar and tensor spectra over the range that Boltzmann codes ask for."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from ..base.constants import K_PIVOT
from ..base.status import Status
from ..boundary.reporting import raise_on_failure
from ..boundary.stages import stage
from ..inflation.background import Background
from ..inflation.earlier import started_before
from ..inflation.mesh import last_frozen, mesh_of, smallest_log_k
from ..inflation.mode_equation import curvature_power
from ..inflation.tensor_modes import tensor_power
from ..models.base import Model

K_RANGE = (1e-6, 1e3)  # 1/Mpc
MODES = 1022  # with two for the slopes at the ends, whole batches
_FOR_CLASS = (K_RANGE[0], 1e7), 1534  # its HMcode asks for P_R up to about 1e6/Mpc
_LEAD = 3.2  # e-folds that a mode needs inside the horizon


class Primordial(NamedTuple):
    """P_R and P_T at k even in ln k. Outside the range `solved` they are power laws."""

    k: np.ndarray
    scalar: np.ndarray
    tensor: np.ndarray
    solved: tuple[float, float]

    @property
    def extrapolation(self) -> str:
        """What was extrapolated, in words; empty if nothing was."""
        if self.solved[0] <= self.k[0] * (1 + 1e-9) and self.solved[1] >= self.k[-1] * (1 - 1e-9):
            return ""
        return (
            f"The model's inflation covers only the modes from k = {self.solved[0]:.2g} to {self.solved[1]:.2g} /Mpc, "
            f"and cannot be extended automatically. The rest of the range from {self.k[0]:.2g} to {self.k[-1]:.2g} "
            "/Mpc is extrapolated as a power law. If those scales matter, give a model that inflates for longer."
        )


@stage
def _range(bg: Background) -> tuple[Array, Array]:
    return smallest_log_k(bg), last_frozen(bg)


def long_background(model: Model, bg: Background, k: float = K_RANGE[0]) -> Background:
    """The background, started early enough for this k if the model allows it."""
    return started_before(model, bg, math.log(k / K_PIVOT) - _LEAD)


def primordial(bg: Background, k_range: tuple[float, float] = K_RANGE, modes: int = MODES) -> Primordial:
    """The spectra of a `long_background`, outside a trace."""
    k, (low, high) = np.geomspace(*k_range, modes), (float(x) for x in _range(bg))
    if not high - low > 2:
        raise_on_failure(Status.TOO_FEW_EFOLDS)
    wanted = np.log(k / K_PIVOT)
    inside = np.clip(wanted, low, high)
    log_k = np.append(inside, [low + 1, high - 1])

    def continued(power: np.ndarray) -> np.ndarray:
        own, (after_low, before_high) = np.log(power[:-2]), np.log(power[-2:])
        return np.exp(own + (wanted - inside) * np.where(wanted < low, after_low - own[0], own[-1] - before_high))

    scalar, tensor = curvature_power(mesh_of(bg, steady=True), log_k)[0], tensor_power(bg, log_k)
    solved = K_PIVOT * math.exp(low), K_PIVOT * math.exp(high)
    return Primordial(k, continued(np.asarray(scalar)), continued(np.asarray(tensor)), solved)


def for_class(bg: Background) -> Primordial:
    """As `primordial`, over all that CLASS may ask for."""
    return primordial(bg, *_FOR_CLASS)
