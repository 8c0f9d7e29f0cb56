"""The μ distortion of the CMB's spectrum, from the damping of sound waves."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.compiled import stage
from ..base.precision import Precision
from ..inflation.sources import as_source
from .power_lattice import Lattice, checked_lattice, points

WINDOW = (10.0, 3e4)  # 1/Mpc: the modes that give 99% of μ for a flat spectrum


def mu_distortion(source: Any, *, precision: Precision | None = None) -> Array:
    """μ, by the fit of Chluba and co-workers (arXiv:1505.01834). FIRAS allows up to 9e-5. With k in 1/Mpc,

        μ = ∫_{k > 1} dln k P_R · 2.27 {exp[−(k/1360)²/(1 + (k/260)^0.3 + k/340)] − exp[−(k/32)²]}.

    Args:
        source: A model, a background, a pair of arrays (k, power) with k in 1/Mpc and no power outside them, or
            what `read_spectrum` gives.
        precision: The numerical settings, unless the source is a background.

    Example:
        >>> k = np.geomspace(0.1, 1e6, 100)
        >>> print(f"{js.mu_distortion((k, 2.1e-9 * (k / 0.05) ** -0.035)):.4g}")
        1.807e-08
    """
    return mu_on(checked_lattice(as_source(source, precision), "μ", WINDOW))


@stage
def mu_on(lattice: Lattice) -> Array:
    """As `mu_distortion`, from the source's lattice."""
    log_k = points(lattice.per_efold)
    return jnp.maximum(lattice.power @ (window(np.exp(log_k)) * np.heaviside(log_k, 0.5)), 0.0)


def window(k: np.ndarray) -> np.ndarray:
    """The μ that P_R = 1 gives, in an e-fold of k."""
    return 2.27 * (np.exp(-((k / 1360) ** 2) / (1 + (k / 260) ** 0.3 + k / 340)) - np.exp(-((k / 32) ** 2)))
