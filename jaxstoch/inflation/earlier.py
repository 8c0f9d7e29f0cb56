"""The same model, started earlier, so that it holds longer modes."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..boundary.reporting import unreported
from ..boundary.stages import stage
from ..models.base import Model, in_float64
from ..models.hubble_flow import HubbleFlow
from ..models.potential import Potential
from .background import Background
from .background_solver import background

_STEP, _STEPS = 0.25, 96  # e-folds
_SAME = 1e-3  # how far the start may move n_s, and ln A_s


def started_before(model: Model, bg: Background, n: float) -> Background:
    """The model's background from N = n or earlier; as early as the model allows; or `bg`, which is its own.

    A start with a given velocity or H is part of the model, and stays.
    """
    if (missing := float(bg.n_start) - n) <= 0:
        return bg
    for start in _starts(model, missing + 0.5):
        with unreported():
            longer = background(model.replace(**start), bg.precision)
        figures = np.array([[each.n_s, np.log(each.a_s), each.n_end / 100] for each in (bg, longer)])
        if np.abs(np.diff(figures, axis=0)).max() < _SAME and longer.n_start < bg.n_start:
            return longer
    return bg


def _starts(model: Model, efolds: float) -> list[dict[str, float]]:
    """Starts so many e-folds earlier, and then less far back."""
    spans = efolds * np.array([1, 0.6, 0.3, 0.1])
    if isinstance(model, Potential) and model.velocity is None:
        uphill = np.asarray(_uphill(in_float64(model)))[np.minimum(spans // _STEP, _STEPS - 1).astype(int)]
        return [{"phi_start": phi} for phi in uphill if np.isfinite(phi)]
    if isinstance(model, HubbleFlow) and model.hubble_start is None:
        return [{"n_start": float(model.n_start) - span} for span in spans]
    return []


@stage
def _uphill(model: Potential) -> Array:
    """φ along the attractor, backwards in time, by the midpoint rule."""

    def speed(phi: Array) -> Array:
        return model.rate(*model.replace(phi_start=phi).start())[0]

    def back(phi: Array, _: None) -> tuple[Array, Array]:
        phi -= _STEP * speed(phi - _STEP / 2 * speed(phi))
        return phi, phi

    return lax.scan(back, jnp.asarray(model.phi_start), None, length=_STEPS)[1]
