"""The Gaussian integral of the induced waves, as a quadratic form of spectra on the lattice."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ...base.constants import HERTZ_MPC, HORIZON_MASS, WAVE_DILUTION
from ...base.failures import nan_unless
from ...boundary.batches import in_batches
from ...boundary.stages import stage
from ...cosmology.thermal_history import epoch
from ..power_lattice import COARSE, FIRST, SPAN, Lattice, points
from .kernel import ABOVE, BELOW, Blocks, blocks, cardinal, infrared

LOWEST, HIGHEST = 1e-20, 1e15  # Hz: what the lattice holds
BATCH = 256
WIDE = 1024  # frequencies from which the product of matrices outweighs sending them to an accelerator
_SHIFT = 6  # points of the interpolation from the lattice to one through k


def waves_on(lattice: Lattice, frequency: ArrayLike, g: Array | None) -> Array:
    """h²Ω for Gaussian curvature, from the source's lattice. It raises and warns of nothing: a failure is NaN."""
    return in_batches(_waves, (lattice, blocks(lattice.per_efold), g), (frequency,), BATCH, wide=WIDE)


@partial(stage, effort="hot")
def _waves(lattice: Lattice, matrix: Blocks, g: Array | None, frequency: Array) -> Array:
    inside, log_k = wavenumber(frequency)
    tiles = tiles_at(lattice.power, matrix, log_k)
    omega = in_radiation(quadratic_form(matrix, tiles, tiles), lattice.square, log_k)
    return nan_unless(inside, dilution(log_k, g) * omega)


def wavenumber(frequency: Array) -> tuple[Array, Array]:
    """Whether the lattice holds each frequency, and ln(k Mpc), which is finite even if not."""
    inside = (frequency >= LOWEST) & (frequency <= HIGHEST)
    return inside, jnp.log(jnp.where(inside, frequency, 1.0) / HERTZ_MPC)


def dilution(log_k: Array, g: Array | None) -> Array:
    """h²Ω today over Ω while radiation dominates."""
    # M_H k² ∝ g^(1/2) g_s^(−2/3), so its square is the factor that the waves need.
    return WAVE_DILUTION * jnp.exp(2 * (epoch(log_k, g).log_mass + 2 * log_k - math.log(HORIZON_MASS)))


def tiles_at(weights: Array, matrix: Blocks, log_k: Array) -> Array:
    """The weights on a lattice through each k, cut to the width of the matrix's blocks."""
    per_efold = weights.size // SPAN
    size = int((BELOW + ABOVE) * per_efold)
    position = (log_k - BELOW - FIRST) * per_efold
    whole = jnp.floor(position)
    starts = whole.astype(jnp.int32) + 1 - _SHIFT // 2
    near = jax.vmap(lambda start: lax.dynamic_slice_in_dim(weights, start, size + _SHIFT - 1))(starts)
    shares = cardinal((position - whole)[:, None], _SHIFT)
    power: Any = sum(share * near[:, m : m + size] for m, share in enumerate(shares))
    return power.reshape(log_k.size, -1, matrix.values.shape[1]).swapaxes(0, 1)


def quadratic_form(matrix: Blocks, harder: Array, softer: Array) -> Array:
    """The matrix between the tiles of two spectra: one for the larger of the two wavenumbers, one for the smaller."""
    return ((harder[matrix.rows] @ matrix.values) * softer[matrix.columns]).sum((0, 2))


def in_radiation(core: Array, square: Array, log_k: Array) -> Array:
    """Ω while radiation dominates: the quadratic form, and the infrared tail from the product of its two spectra."""
    tail = jnp.exp(3 * log_k) * (infrared(points(COARSE)[None] - log_k[:, None]) @ square)
    return jnp.maximum(core + tail, 0.0)  # cubics undershoot just beyond a sharp edge
