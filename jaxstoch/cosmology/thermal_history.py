"""The radiation era: the horizon's mass when a mode re-enters it, and how black holes then dilute."""

from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..base.constants import (
    ELECTRON_MASS_MEV,
    GEV_GRAMS,
    HORIZON_MASS,
    NEUTRINOS,
    PBH_GROWTH,
    PLANCK_MASS_GEV,
    SOLAR_MASS_GRAMS,
    STANDARD_MODEL_G,
)
from ..base.errors import JaxstochError
from ..base.failures import nan_unless
from ..boundary.arguments import as_real, public
from ..boundary.tracing import is_concrete
from ..numerics.arrays import columns
from ..numerics.interpolation import cubic_pieces, look_up, monotone_cubic


@public
def horizon_mass(k: ArrayLike, g: ArrayLike = STANDARD_MODEL_G) -> Array:
    r"""The mass inside the Hubble radius when a mode re-enters it in the radiation era.

    .. math::

        M_H = 1.40\times 10^{13}\,M_\odot\,(k\,\mathrm{Mpc})^{-2}\,(g/106.75)^{-1/6}

    The constant differs between codes by up to 24%: fastPTA has 1.07e13.

    Args:
        k: The comoving wavenumber, in 1/Mpc; of any shape.
        g: The relativistic degrees of freedom at re-entry, in both energy and entropy. It broadcasts with `k`.

    Returns:
        The mass in M☉, with the broadcast shape. Under `jit` it is NaN where `k` or `g` is not positive.

    Raises:
        JaxstochError: If `k` or `g` is not a positive number.
    """
    k, g = as_real("k", k), as_real("g", g)
    if is_concrete(positive := (k > 0) & (g > 0)) and not positive.all():
        raise JaxstochError("The wavenumber k (in 1/Mpc) and the degrees of freedom g must be positive numbers.")
    return nan_unless(positive, mass_at_reentry(k, g, g))


def mass_at_reentry(k: Any, g: Any, g_s: Any) -> Any:
    """M_H in M☉, for the degrees of freedom in the energy and in the entropy."""
    return HORIZON_MASS / k**2 * (g / STANDARD_MODEL_G) ** (1 / 2) * (g_s / STANDARD_MODEL_G) ** (-2 / 3)


def log_growth(mass: Any, g: Any, g_s: Any) -> Array:
    """ln of f_PBH over the share of the density that collapses at this M_H: black holes dilute as matter."""
    log = np.log if isinstance(mass, np.ndarray) else jnp.log
    return log(PBH_GROWTH * mass ** (-1 / 2) * (g / STANDARD_MODEL_G) ** (3 / 4) * STANDARD_MODEL_G / g_s)


class Epoch(NamedTuple):
    """The universe when some mode re-enters the horizon.

    Attributes:
        log_mass: ln M_H, in M☉.
        log_growth: See `log_growth`.
        phi: Φ in the compaction function; 2/3 in pure radiation.
        softening: The threshold of collapse, over that in pure radiation.
        mass_slope: −d ln M_H/d ln k.
    """

    log_mass: Array
    log_growth: Array
    phi: Array
    softening: Array
    mass_slope: Array


def epoch(log_k: Array, g: Array | None) -> Epoch:
    """The epoch of ln(k Mpc): in pure radiation with g degrees of freedom, or for None in the Standard Model."""
    if g is None:
        log_mass, growth, *rest = columns(look_up(_standard_model(), (log_k - _LOG_K_RANGE[0]) * _CELLS_PER_EFOLD))
    else:
        mass, rest = mass_at_reentry(1.0, g, g), [jnp.full_like(log_k, x) for x in (2 / 3, 1.0, 2.0)]
        log_mass, growth = jnp.log(mass), log_growth(mass, g, g)
    return Epoch(log_mass - 2 * log_k, growth + log_k, *rest)


_LOG_K_RANGE, _CELLS_PER_EFOLD = (5, 25), 50  # nothing changes outside

# Borsanyi et al., arXiv:1606.07494: log₁₀ T/MeV, g and g/g_s.
_DEGREES_OF_FREEDOM = (
    (0, 0.5, 1, 1.25, 1.6, 2, 2.15, 2.2, 2.4, 2.5, 3, 4, 4.3, 4.6, 5, 5.45),
    (10.71, 10.74, 10.76, 11.09, 13.68, 17.61, 24.07, 29.84, 47.83, 53.04, 73.48, 83.10, 85.56, 91.97, 102.17, 104.98),
    (1.00228, 1.00029, 1.00048, 1.00505, 1.02159, 1.02324, 1.05423, 1.07578, 1.06118, 1.04690, 1.01778, 1.00123,
     1.00389, 1.00887, 1.00750, 1.00023),
)  # fmt: skip
# Simulations of collapse across the QCD crossover: M_H/M☉, C_th and Φ. The table is that of the code fastPTA (Cecchini,
# Franciolini and Pieroni, arXiv:2503.10805, appendix A).
_CROSSOVER = (
    (1e-3, 0.01, 0.03, 0.1, 0.3, 1, 2, 3, 5, 10, 20, 30, 100, 300, 1e3, 1e4),
    (.5534, .5514, .5488, .5455, .5416, .5268, .5066, .5007, .5087, .5283, .5360, .5376, .5392, .5442, .5510, .5541),
    (.6663, .6653, .6642, .6628, .6610, .6570, .6534, .6514, .6516, .6567, .6599, .6607, .6616, .6633, .6655, .6666),
)  # fmt: skip
_RADIATION_THRESHOLD = 0.5534  # of that table's shape


def _annihilation(log_t: np.ndarray) -> np.ndarray:
    """Rows of log₁₀ T/MeV, g, g/g_s and w for an ideal gas of photons and e±, beside decoupled neutrinos."""
    p = np.linspace(0, 60, 601)[1:, None]
    energy = np.hypot(p, ELECTRON_MASS_MEV / 10**log_t)
    filled = 60 / np.pi**4 * p**2 / (np.exp(energy) + 1) * 0.1
    g_plasma = 2 + (filled * energy).sum(0)
    g_s_plasma = 2 + (filled * (3 * energy + p**2 / energy) / 4).sum(0)
    g_neutrinos = 1.75 * NEUTRINOS * (g_s_plasma / 5.5) ** (4 / 3)
    g = g_plasma + g_neutrinos
    g_s = g_s_plasma * (1 + 1.75 * NEUTRINOS / 5.5)
    w = 4 / 3 * (g_s_plasma + g_neutrinos) / g - 1  # ρ + p = Ts for each, at its own temperature
    return np.array([log_t, g, g / g_s, w])


class History(NamedTuple):
    """The Standard Model at ascending temperatures, from 0.1 keV to 100 TeV.

    Attributes:
        g: The degrees of freedom in the energy,
        g_s: and in the entropy.
        w: The pressure over the energy density.
        mass: The horizon mass, in M☉. The energy density goes as its inverse square.
        log_k: ln(k Mpc) of the mode that re-enters the horizon.
    """

    g: np.ndarray
    g_s: np.ndarray
    w: np.ndarray
    mass: np.ndarray
    log_k: np.ndarray


@cache
def history() -> History:
    """The one thermal history. The published table joins its limits within a decade."""
    log_t, g, ratio = np.array(_DEGREES_OF_FREEDOM)
    lattice_qcd = np.array([log_t, g, ratio, 4 / 3 / ratio - 1])
    hot = np.array([[6, 7], [STANDARD_MODEL_G] * 2, [1, 1], [1 / 3] * 2])
    table = np.hstack([_annihilation(np.arange(-2, -0.4, 0.125)), lattice_qcd, hot])
    log_t = np.linspace(-4, 8, 12001)
    g, ratio, w = monotone_cubic(table[0], table[1:], log_t)
    hubble = np.pi * np.sqrt(g / 90) * (10**log_t / 1e3) ** 2 / PLANCK_MASS_GEV
    mass = 4 * np.pi * PLANCK_MASS_GEV**2 / hubble * GEV_GRAMS / SOLAR_MASS_GRAMS
    log_k = np.log(mass_at_reentry(1.0, g, g / ratio) / mass) / 2
    return History(g=g, g_s=g / ratio, w=w, mass=mass, log_k=log_k)


@cache
def _standard_model() -> np.ndarray:
    """The cubic pieces of `Epoch` on even cells of ln k, without its powers of k."""
    g, g_s, _, mass, log_k = history()
    before, after = ([masses, [_RADIATION_THRESHOLD] * 2, [2 / 3] * 2] for masses in ([1e-5, 1e-4], [1e5, 1e6]))
    table = np.hstack([before, _CROSSOVER, after])
    threshold, phi = monotone_cubic(np.log(table[0]), table[1:], np.log(mass))
    at_unit_k = mass_at_reentry(1.0, g, g_s)
    fields = np.log(at_unit_k), log_growth(at_unit_k, g, g_s), phi, threshold / _RADIATION_THRESHOLD
    nodes = np.linspace(*_LOG_K_RANGE, (_LOG_K_RANGE[1] - _LOG_K_RANGE[0]) * _CELLS_PER_EFOLD + 1)
    rows = np.stack(cubic_pieces(np.stack([np.interp(nodes, log_k, field) for field in fields], 1)), 1)
    slope = 2 * np.eye(4)[0] - _CELLS_PER_EFOLD * rows[..., 0] @ np.diag([1.0, 2.0, 3.0], -1)
    return np.concatenate([rows, slope[..., None]], 2)
