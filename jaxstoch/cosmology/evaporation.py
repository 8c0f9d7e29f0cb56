"""How long a black hole takes to evaporate."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.constants import SOLAR_MASS_GRAMS

_LIFETIME = 407.0  # seconds, at 1e10 g, where the whole Standard Model is emitted
# log₁₀ of a mass in grams, and the species that it emits, in units of the photons and neutrinos. The second row adds
# up the weights of arXiv:0912.5297 for all but W, Z, t and H; the third for e, μ, u, d, s and the gluons.
_LOG_GRAMS, _SPECIES = np.array([(11, 15.35), (12, 12.2), (13.5, 8.2), (14.7, 1.9), (16, 1.569), (17.5, 1)]).T


def evaporation_time(mass: Array) -> Array:
    r"""The lifetime in seconds of a black hole without spin, for a mass in M☉ (Carr et al., arXiv:0912.5297).

    .. math::

        \tau = 407\,\mathrm{s}\;\frac{15.35}{f(M)}\left(\frac{M}{10^{10}\,\mathrm{g}}\right)^3

    f(M) counts the species that are emitted. Between the thresholds of particles it is interpolated, which is good to a
    factor of about 1.5.
    """
    grams = mass * SOLAR_MASS_GRAMS
    species = jnp.interp(jnp.log10(grams), _LOG_GRAMS, _SPECIES)
    return _LIFETIME * _SPECIES[0] / species * (grams / 1e10) ** 3
