"""Peaks theory on the compaction (Young, Musco and Byrnes, arXiv:1904.00984), for Gaussian curvature.

Black holes are counted as the high peaks of the linear compaction C_l, smoothed at each radius r, and not as the
volume in which it is high. The threshold, the transfer function and the masses are those of threshold statistics.
"""

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..base.errors import JaxstochError
from ..base.tracing import static
from ..compiling.stages import stage
from ..numerics.arrays import columns
from .compaction import CRITICAL_GAMMA, CRITICAL_K, Compaction, compaction_criterion
from .criterion import Paper
from .maps.constant_roll import Gaussian
from .maps.pieces import LARGE_CURVATURE, Law
from .maps.protocol import Tails
from .moments import Transfer
from .radii import Shells

# The density of high peaks (Bardeen et al., 1986) times the volume 4πr³/3, for each e-fold of r, which is two of M_H.
_LOG_PREFACTOR = math.log(4 * math.pi / 3 / (3**1.5 * (2 * math.pi) ** 2) / 2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PeaksTheory(Compaction):
    """The criterion's settings, checked: see `mass_function`."""

    per_nu: bool = static(False)

    name = "peaks"
    description = "peaks theory"
    references = (Paper("1904.00984", "Young and Musco and Byrnes", "peaks theory"), *Compaction.references[1:])

    def density(self, tails: Tails, shells: Shells, present: Array) -> Law:
        """The share of space in peaks of each height, in place of the probability density of C_l."""
        return _peaks(shells, self.per_nu)


@partial(stage, static_argnums=1)
def _peaks(shells: Shells, per_nu: bool) -> Law:
    """n r³ = (σ₁/σ₀)³ ν³ exp(−ν²/2)/(3^(3/2) (2π)²), with ν = C_l/σ₀. The shells have C_l in units of 2Φ."""
    _, xy, yy, c = columns(shells.points, 1)
    nu, zeta = c / jnp.sqrt(yy), c * xy / yy
    per_height = -jnp.log(yy) / 2 if per_nu else jnp.log(2 * shells.phi)[:, None]
    log_n = 1.5 * jnp.log(shells.gradient[:, None] / yy) + 3 * jnp.log(nu) - nu**2 / 2
    return Law(_LOG_PREFACTOR + log_n + per_height, zeta, (zeta > LARGE_CURVATURE).astype(float))


def peaks_criterion(
    threshold: ArrayLike | None = None,
    g: ArrayLike | None = None,
    K: ArrayLike = CRITICAL_K,
    gamma: ArrayLike = CRITICAL_GAMMA,
    transfer: Transfer = True,
    per_nu: bool = False,
) -> PeaksTheory:
    """Check the criterion's settings."""
    if transfer is False:
        raise JaxstochError(
            "Peaks theory needs a transfer function: without one, the number of peaks grows without bound at large "
            "radii. Leave transfer out, or give a function T(x) that falls at large x = kr."
        )
    if not isinstance(per_nu, bool):
        raise JaxstochError(f"per_nu must be True or False; got {per_nu!r}.")
    shared = compaction_criterion(None, threshold, g, K, gamma, transfer)
    return PeaksTheory(shared.physics, Gaussian(), shared.options, shared.transfer, per_nu)
