"""Tensor modes. They obey the scalar equation with z = a, which is that of a track with constant ε₁."""

from dataclasses import replace

from jax import Array
from jax.typing import ArrayLike

from ..base.compiled import stage
from .background import LOG_EPS1, Background
from .mode_equation import solve_modes


def tensor_power(bg: Background, log_k: ArrayLike, n: ArrayLike) -> Array:
    """P_T of each mode ln(k/k_pivot) at its own time N, unchecked: both polarisations, 2H²/π² in de Sitter space."""
    return 8 * solve_modes(_with_constant_eps1(bg), log_k, n, steady=True).field_power


@stage
def _with_constant_eps1(bg: Background) -> Background:
    """The same expansion, with z ∝ a. The shapes stay, so the scalar modes' compilation serves."""
    flat = {name: getattr(bg.curve, name).at[..., LOG_EPS1].set(0.0) for name in ("y", "dy", "ddy", "pieces")}
    flat["pieces"] = flat["pieces"].at[:, :2].set(bg.curve.pieces[:, :2])  # each cell's start and length
    return replace(bg, curve=bg.curve._replace(**flat))
