"""The μ distortion of the CMB's spectrum, from the damping of sound waves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.precision import Precision
from ..inflation.sources import Source, as_source
from .power_lattice import Lattice, checked_lattice, lattice_of, points

WINDOW = (10.0, 3e4)  # 1/Mpc: the modes that give 99% of μ for a flat spectrum


def mu_distortion(source: Any, *, precision: Precision | None = None) -> Array:
    """μ, by the fit of Chluba and co-workers (arXiv:1505.01834). FIRAS allows up to 9e-5. With k in 1/Mpc,

        μ = ∫_{k > 1} dln k P_R · 2.27 {exp[−(k/1360)²/(1 + (k/260)^0.3 + k/340)] − exp[−(k/32)²]}.

    Args:
        source: A model, a background, a pair of arrays (k, power) with k in 1/Mpc and no power outside them, or
            what `read_spectrum` gives.
        precision: The numerical settings, unless the source is a background.
    """
    return mu_on(checked_lattice(as_source(source, precision), "μ", WINDOW))


def mu_of(source: Source) -> Array:
    """As `mu_distortion`, from the samples as they are. It raises and warns of nothing: a failure is NaN."""
    return mu_on(lattice_of(source))


@jax.jit
def mu_on(lattice: Lattice) -> Array:
    """As `mu_of`, from the source's lattice."""
    log_k = points(lattice.per_efold)
    k = np.exp(log_k)
    window = np.exp(-((k / 1360) ** 2) / (1 + (k / 260) ** 0.3 + k / 340)) - np.exp(-((k / 32) ** 2))
    return jnp.maximum(lattice.power @ (2.27 * window * np.heaviside(log_k, 0.5)), 0.0)
