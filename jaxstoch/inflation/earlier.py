"""The same model, started earlier, so that it holds longer modes."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..boundary.stages import jit_stage
from ..models.base import Model, in_float64
from ..models.hubble_flow import HubbleFlow
from ..models.potential import Potential
from .background import Background
from .background_solver import solve_background

_STEP, _STEPS = 0.25, 96  # in e-folds: the attractor is followed back for 24
_MARGIN = 0.5  # e-folds more than are missing, as the attractor is followed roughly
_SAME = 1e-3  # how far the start may move n_s, ln A_s, and N_end in units of 100


def started_before(model: Model, bg: Background, n: float) -> Background:
    """The model's background from N = n or earlier; as early as the model allows; or `bg`, which is its own.

    A start with a given velocity or H is part of the model, and stays.
    """
    missing = float(bg.n_start) - n
    if missing <= 0:
        return bg
    for start in _starts(model, missing + _MARGIN):
        longer = solve_background(model.replace(**start), bg.precision)
        unchanged = np.abs(_figures(longer) - _figures(bg)).max() < _SAME
        if unchanged and longer.n_start < bg.n_start:
            return longer
    return bg


def _figures(bg: Background) -> np.ndarray:
    """What an earlier start must not change."""
    return np.array([bg.n_s, np.log(bg.a_s), float(bg.n_end) / 100])


def _starts(model: Model, efolds: float) -> list[dict[str, float]]:
    """Starts so many e-folds earlier, and then less far back."""
    spans = efolds * np.array([1, 0.6, 0.3, 0.1])
    if isinstance(model, Potential) and model.velocity is None:
        steps = np.minimum(spans // _STEP, _STEPS - 1).astype(int)
        uphill = np.asarray(_uphill(in_float64(model)))[steps]
        return [{"phi_start": phi} for phi in uphill if np.isfinite(phi)]
    if isinstance(model, HubbleFlow) and model.hubble_start is None:
        return [{"n_start": float(model.n_start) - span} for span in spans]
    return []


@jit_stage
def _uphill(model: Potential) -> Array:
    """φ along the attractor, backwards in time, by the midpoint rule."""

    def speed(phi: Array) -> Array:
        return model.rate(*model.replace(phi_start=phi).start())[0]

    def back(phi: Array, _: None) -> tuple[Array, Array]:
        phi -= _STEP * speed(phi - _STEP / 2 * speed(phi))
        return phi, phi

    return lax.scan(back, jnp.asarray(model.phi_start), None, length=_STEPS)[1]
