"""The gravitational waves that a spectrum of curvature induces at second order."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..base.arguments import as_real, as_scalar
from ..base.constants import HERTZ_MPC, HORIZON_MASS, WAVE_DILUTION
from ..base.errors import JaxstochError
from ..base.failures import nan_unless, warn
from ..base.precision import Precision
from ..base.tracing import is_concrete
from ..compiling.stages import stage
from ..cosmology.thermal_history import epoch
from ..inflation.sources import Source, as_source
from ..numerics.batches import in_batches
from .power_lattice import COARSE, FIRST, Lattice, checked_lattice, points, warn_if_cut, warn_of_late_peak
from .wave_kernel import ABOVE, BELOW, Blocks, blocks, cardinal, infrared

CAVEAT = "The induced waves take the curvature as Gaussian."
LOWEST, HIGHEST = 1e-20, 1e15  # Hz: what the lattice holds
_RADIATION = 1e-17  # Hz: slower waves enter the horizon after equality
_RESOLVED = 3e-3  # the largest share of ∫P² that the lattice may miss
_UNSEEN = 1e-20  # an h²Ω far below the reach of any planned detector
FAINT = 3e-8  # the P_R that induces it
_SHIFT = 6  # points of the interpolation from the lattice to one through k
_BATCH = 256


def induced_waves(
    source: Any, frequency: ArrayLike, g: ArrayLike | None = None, *, precision: Precision | None = None
) -> Array:
    r"""The spectrum h²Ω today of scalar-induced gravitational waves from the radiation era.

    .. math::

        h^2\Omega(f) = 0.39 \times 4.2\times 10^{-5}\, \frac{g}{106.75} \left(\frac{g_s}{106.75}\right)^{-4/3}
        \iint du\, dv\, K(u, v)\, P_R(ku)\, P_R(kv)

    K is the kernel of Kohri and Terada (arXiv:1804.08577), and f = 1.546e-15 Hz for k = 1/Mpc. This takes the curvature
    as Gaussian, and w = 1/3 while the modes re-enter.

    Args:
        source: A model, a background, a pair of vectors (k, power) with k in 1/Mpc and no power outside them, or what
            `read_spectrum` gives.
        frequency: Today's frequency, in Hz; of any shape.
        g: Constant relativistic degrees of freedom, a scalar. By default, the Standard Model's when each wave enters
            the horizon.
        precision: The numerical settings. A background keeps its own.

    Returns:
        h²Ω, dimensionless, with the shape of `frequency`. Under `jit` it is NaN if the source fails, and at a frequency
        out of range.

    Raises:
        JaxstochError: If a frequency lies outside 1e-20 to 1e15 Hz, `g` is not a positive scalar, the source is not a
            valid spectrum or a model that can be solved, or `precision` differs from a background's own.

    Example:
        >>> flat = np.geomspace(1e6, 1e18, 100), np.full(100, 0.01)
        >>> print(f"{js.induced_waves(flat, 1e-3, g=106.75):.4g}")
        1.347e-09
    """
    frequency, g = as_real("frequency", frequency), checked_g(g)
    known = np.asarray(frequency) if is_concrete(frequency) else np.zeros(0)
    if (outside := known[(known < LOWEST) | (known > HIGHEST)]).size:
        raise JaxstochError(
            f"A frequency must lie from {LOWEST:g} to {HIGHEST:g} Hz; got {outside[0]:g}. "
            f"If that is a wavenumber in 1/Mpc, multiply it by {HERTZ_MPC:g} to get Hz."
        )
    reach = (known.min() / HERTZ_MPC / 3, known.max() / HERTZ_MPC * 3) if known.size else None
    lattice = checked_lattice(source := as_source(source, precision), "Ω at these frequencies", reach)
    if reach is not None:
        warn_of_late_peak(source, reach)
    warn_unresolved(lattice)
    if (known < _RADIATION).any():
        warn(
            f"Waves below {_RADIATION:g} Hz enter the horizon after the radiation era, where the formula for Ω does "
            "not hold. Do not use the values at those frequencies."
        )
    warn_if_waves_cut(source, waves := waves_on(lattice, frequency, g), frequency, g)
    return waves


def warn_if_waves_cut(source: Source, waves: ArrayLike, frequency: ArrayLike, g: Array | None) -> None:
    """Warn if these waves would feel the power beyond a table's rows."""
    warn_if_cut(source, "the waves' h²Ω", waves, lambda lattice: waves_on(lattice, frequency, g), FAINT, _UNSEEN)


def checked_g(g: ArrayLike | None) -> Array | None:
    """The degrees of freedom: None, or a positive number."""
    checked = None if g is None else as_scalar("g", g)
    if checked is not None and is_concrete(checked) and not float(checked) > 0:
        raise JaxstochError(
            f"g must be a positive number; got {g}. It counts the relativistic degrees of freedom: "
            "leave it out for the Standard Model's thermal history."
        )
    return checked


def warn_unresolved(lattice: Lattice) -> None:
    """Warn if the spectrum has features too narrow for the lattice."""
    if is_concrete(lattice.missed) and float(lattice.missed) > _RESOLVED:
        warn(
            f"The induced waves are not converged: {float(lattice.missed):.1%} of P_R² is in features narrower than "
            f"the integration step, 1/{lattice.per_efold} in ln k. Raise Precision(k_per_efold=...), up to 256."
        )


def waves_on(lattice: Lattice, frequency: ArrayLike, g: Array | None) -> Array:
    """As `induced_waves`, from the source's lattice. It raises and warns of nothing: a failure is NaN."""
    return in_batches(_waves, (lattice, blocks(lattice.per_efold), g), (frequency,), _BATCH)


@partial(stage, effort="hot")
def _waves(lattice: Lattice, matrix: Blocks, g: Array | None, frequency: Array) -> Array:
    inside = (frequency >= LOWEST) & (frequency <= HIGHEST)
    log_k = jnp.log(jnp.where(inside, frequency, 1.0) / HERTZ_MPC)
    # M_H k² ∝ g^(1/2) g_s^(−2/3), so its square is the factor that the waves need.
    history = jnp.exp(2 * (epoch(log_k, g).log_mass + 2 * log_k - math.log(HORIZON_MASS)))
    return nan_unless(inside, WAVE_DILUTION * history * _in_radiation(lattice, matrix, log_k))


def _in_radiation(lattice: Lattice, matrix: Blocks, log_k: Array) -> Array:
    """Ω while radiation dominates."""
    size = int((BELOW + ABOVE) * lattice.per_efold)
    position = (log_k - BELOW - FIRST) * lattice.per_efold
    whole = jnp.floor(position)
    starts = whole.astype(jnp.int32) + 1 - _SHIFT // 2
    near = jax.vmap(lambda start: lax.dynamic_slice_in_dim(lattice.power, start, size + _SHIFT - 1))(starts)
    shares = cardinal((position - whole)[:, None], _SHIFT)
    power: Any = sum(share * near[:, m : m + size] for m, share in enumerate(shares))
    tiles = power.reshape(log_k.size, -1, matrix.values.shape[1]).swapaxes(0, 1)
    core = ((tiles[matrix.rows] @ matrix.values) * tiles[matrix.columns]).sum((0, 2))
    tail = jnp.exp(3 * log_k) * (infrared(points(COARSE)[None] - log_k[:, None]) @ lattice.square)
    return jnp.maximum(core + tail, 0.0)  # cubics undershoot just beyond a sharp edge
