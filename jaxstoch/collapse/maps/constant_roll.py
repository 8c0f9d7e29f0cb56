"""The map of constant roll, and the Gaussian as its limit."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...base.failures import first_failure
from ...base.status import Status
from ...boundary.stages import jit_stage
from ...inflation.peaks import Peaks
from ...inflation.sources import Source
from .pieces import FAR, LARGE_CURVATURE, Pieces, continued
from .protocol import CurvatureMap, Tails, same_for_all

_STEEPEST = 12.0  # above this |ε₂| the pieces cover less ζ, as X is then within rounding of 2/ε₂
_FLATTEST = 1e-8  # a smaller |ε₂| counts as this, so that it can be divided by


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ConstantRoll(CurvatureMap):
    """F = −(2/ε₂) ln(1 − ε₂X/2). Patches with ε₂X > 2 are trapped."""

    eps2: Array

    def describe(self, source: Source) -> str:
        eps2 = float(self.eps2)
        return f"the tail of constant roll with ε₂ = {eps2:g}" if eps2 else "a Gaussian tail"

    def tails(self, source: Source, peaks: Peaks, coarse: bool = False) -> Tails:
        pieces, status = _constant_roll(self.eps2)
        return same_for_all(pieces, None, status, source.precision.peaks)


@jit_stage
def _constant_roll(eps2: Array) -> tuple[Pieces, Array]:
    """The pieces and the status. G = 1/F′ is linear in X, so the pieces only serve to tell ζ apart."""
    zeta = jnp.array([0.0, 1.0, 2.0, LARGE_CURVATURE]) / jnp.maximum(1, jnp.abs(lax.stop_gradient(eps2)) / _STEEPEST)
    rate = jnp.where(jnp.abs(eps2) < _FLATTEST, _FLATTEST, eps2) / 2
    pieces = Pieces(x=-jnp.expm1(-rate * zeta) / rate, g=jnp.exp(-eps2 * zeta / 2), zeta=zeta)
    return continued(pieces, at_hilltop=False), first_failure((~jnp.isfinite(eps2), Status.BAD_COLLAPSE))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Gaussian(CurvatureMap):
    """F(X) = X."""

    def describe(self, source: Source) -> str:
        return "a Gaussian tail"

    def tails(self, source: Source, peaks: Peaks, coarse: bool = False) -> Tails:
        return gaussian_tails(source.precision.peaks, 2)


def gaussian_tails(peaks: int, ends: int) -> Tails:
    """F(X) = X on pieces with so many ends. With those of another map, it needs no compilation of its own."""
    x = np.linspace(-FAR, FAR, ends)
    return same_for_all(Pieces(x, np.ones(ends), x), None, np.int32(0), peaks)  # type: ignore[arg-type]
