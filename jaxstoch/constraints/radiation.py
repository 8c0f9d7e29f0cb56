"""The induced waves as dark radiation: their share of N_eff."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..base.constants import HERTZ_MPC, PHOTON_DENSITY
from ..boundary.arguments import public
from ..boundary.stages import stage
from ..inflation.sources import as_source
from ..numerics.precision import Precision
from ..observables.power_lattice import COARSE, Lattice, checked_lattice, points, warn_if_cut
from ..observables.waves.induced import FAINT, checked_g, warn_unresolved, waves_with
from ..observables.waves.local_map import checked_f_nl, local_map
from ..observables.waves.orders import warn_of_sampling
from ..observables.waves.sums import HIGHEST

_ONE_NEUTRINO = 7 / 8 * (4 / 11) ** (4 / 3) * PHOTON_DENSITY  # its h²Ω, were it massless today
_SLOWEST = 1e-15  # Hz: slower waves are not well inside the horizon at recombination, so they are no radiation then
_FREQUENCIES = 256
_SPARSE = 2e-3  # their density far from any power, relative to that on the peak
_UNSEEN = 1e-4  # a ΔN_eff far below the reach of any planned survey


@public
def delta_n_eff(
    source: Any, g: ArrayLike | None = None, f_nl: ArrayLike | str = 0.0, *, precision: Precision | None = None
) -> Array:
    r"""What the scalar-induced waves add to the effective number of neutrinos at recombination, as a pure function.

    .. math::

        \Delta N_\mathrm{eff} = \frac{8}{7} \left(\frac{11}{4}\right)^{4/3} \frac{1}{h^2\Omega_\gamma}
        \int_{f > 10^{-15}\,\mathrm{Hz}} d\ln f\, h^2\Omega(f)

    Planck with BAO allows up to 0.28 (arXiv:1807.06209).

    Args:
        source, g, f_nl, precision: As for `induced_waves`.

    Returns:
        ΔN_eff, a scalar. Under `jit` it is NaN if the source fails.

    Raises:
        JaxstochError: Where `induced_waves` would.
    """
    g, checked, own = checked_g(g), as_source(source, precision), checked_f_nl(f_nl)
    warn_unresolved(lattice := checked_lattice(checked, "ΔN_eff", None))
    frequency, weights = n_eff_rule(lattice)
    waves = waves_with(lattice, frequency, g, local_map(own, checked, lattice))
    total = weights @ waves.omega
    if waves.error is not None:
        warn_of_sampling("ΔN_eff", total, weights @ waves.error)
    warn_if_cut(checked, "ΔN_eff", total, lambda longer: weights @ waves.of(longer), FAINT, _UNSEEN)
    return total


@stage
def n_eff_rule(lattice: Lattice) -> tuple[Array, Array]:
    """Frequencies that crowd where the waves are, and the weights of their h²Ω in ΔN_eff."""
    log_k = points(COARSE)
    square = jnp.abs(jnp.nan_to_num(lax.stop_gradient(lattice.square))) * np.exp(3 * log_k)
    # The waves of one scale reach up to 2k, and fall as k² to k³ below it.
    offset = log_k[:, None] - log_k[None]
    envelope = np.exp(np.where(offset < 0, 2.5 * offset, -2 * offset**2)) @ square
    log_f = log_k + np.log(HERTZ_MPC)
    inside = (log_f > np.log(_SLOWEST)) & (log_f < np.log(HIGHEST))
    density, log_f = _SPARSE + jnp.sqrt(envelope[inside] / (envelope[inside].max() + 1e-300)), log_f[inside]
    so_far = 2 * jnp.cumsum(density) - density - density[0]
    edges = jnp.interp(so_far[-1] * np.linspace(0, 1, _FREQUENCIES + 1), so_far, log_f)
    return jnp.exp((edges[1:] + edges[:-1]) / 2), jnp.diff(edges) / _ONE_NEUTRINO
