"""Tensor modes. They obey the Mukhanov–Sasaki equation with z = a, as scalar modes do at constant ε₁."""

from dataclasses import replace

from jax import Array
from jax.typing import ArrayLike

from ..boundary.stages import jit_stage
from .background import LOG_EPS1, Background
from .mesh import mesh_of
from .mode_equation import curvature_power


def tensor_power(bg: Background, log_k: ArrayLike) -> Array:
    """The final P_T of each mode ln(k/k_pivot), unchecked: both polarisations, 2H²/π² in de Sitter space."""
    power, _ = curvature_power(mesh_of(_with_unit_eps1(bg), steady=True), log_k)
    return 16 * power  # r = 16ε₁


@jit_stage
def _with_unit_eps1(bg: Background) -> Background:
    """The same expansion, with z ∝ a. The shapes stay, so the scalar modes' compilation serves."""
    curve = bg.curve._replace(
        y=bg.curve.y.at[:, LOG_EPS1].set(0.0),
        dy=bg.curve.dy.at[:, LOG_EPS1].set(0.0),
        ddy=bg.curve.ddy.at[:, LOG_EPS1].set(0.0),
        pieces=bg.curve.pieces.at[..., LOG_EPS1].set(0.0),
    )
    return replace(bg, curve=curve)
