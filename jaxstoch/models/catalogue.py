"""Published models, each with its source."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..base.arguments import require_choice
from .base import Model
from .hubble_flow import HubbleTailored
from .potential import Potential

Params = Mapping[str, Array]


class Entry(NamedTuple):
    """A model of the catalogue."""

    build: Callable[[], Model]
    description: str
    source: str


def _mishra_sahni(phi: Array, p: Params) -> Array:
    bump = p["A"] * jnp.exp(-((phi - p["phi0"]) ** 2) / (2 * p["Delta"] ** 2))
    return p["V0"] * phi**2 / (p["M"] ** 2 + phi**2) * (1 + bump)


def _dalianis(phi: Array, p: Params) -> Array:
    t = jnp.tanh(phi / math.sqrt(6))
    return p["V0"] * (t + p["A"] * jnp.sin(t / p["f"])) ** 2


def _non_minimal(s: Array, p: Params) -> Array:
    return (p["m2"] * s**2 / 2 + p["mu"] * s**3 / 3 + p["lam"] * s**4 / 4) / (1 + p["xi"] * s**2) ** 2


def _non_minimal_kinetic(s: Array, p: Params) -> Array:
    omega = 1 + p["xi"] * s**2
    return (omega + 1.5 * (2 * p["xi"] * s) ** 2) / omega**2


def _starobinsky_linear(phi: Array, p: Params) -> Array:
    slope = 3 * p["H0"] ** 3 / (2 * math.pi * jnp.sqrt(p["P0"]))
    return 3 * p["H0"] ** 2 + jnp.where(phi > 0, slope, slope / p["ratio"]) * phi


CATALOGUE = {
    "hubble-tailored": Entry(
        HubbleTailored, "The paper's model, built from ε₁(N)", "Tomberg, arXiv:2210.17441, appendix A"
    ),
    "higgs-like": Entry(
        lambda: HubbleTailored(n1=31.05, n2=34.3, lam=1.9),
        "A stand-in for the paper's modified Higgs model, whose potential is not public; not a reproduction",
        "Hubble-tailored, fitted to figures quoted in arXiv:2210.17441",
    ),
    "mishra-sahni": Entry(
        lambda: Potential(
            _mishra_sahni,
            {"V0": 7.903587107979402e-11, "M": 0.5, "A": 1.17e-3, "phi0": 2.18812, "Delta": 0.0159},
            phi_start=3.1,
            n_cmb=56.0,
        ),
        "KKLT inflation with a Gaussian bump",
        "Mishra and Sahni, arXiv:1911.00057",
    ),
    "dalianis": Entry(
        lambda: Potential(_dalianis, {"V0": 1.89e-10, "A": 0.130383, "f": 0.129576}, phi_start=8.5, n_cmb=56.7),
        "An α-attractor with a sinusoidal modulation",
        "Dalianis, Kehagias and Tringas, as model II of arXiv:2205.13540",
    ),
    "non-minimal": Entry(
        lambda: Potential(
            _non_minimal,
            {"lam": 2.10e-5, "xi": 80.0118, "m2": 1.5466793001025805e-7, "mu": -3.1632733078818906e-6},
            phi_start=2.0,
            n_cmb=56.9,
            kinetic=_non_minimal_kinetic,
        ),
        "A quartic polynomial coupled to gravity; φ is the Jordan-frame field",
        "Model I of arXiv:2205.13540",
    ),
    "starobinsky-linear": Entry(
        # The source starts at φ = 0.0193. That is the pivot here: modes need an earlier start.
        lambda: Potential(
            _starobinsky_linear,
            {"H0": 1e-5, "P0": 8.5e-10, "ratio": 1700.0},
            phi_start=0.6,
            phi_pivot=0.0193,
            phi_end=-0.0187,
        ),
        "Two straight slopes that meet at a kink",
        "Starobinsky's model, with the values of the STOLAS code's example",
    ),
}


def catalogue(name: str) -> Model:
    """The published model of this name; `jaxstoch models` lists them with their sources."""
    require_choice("model", name, CATALOGUE)
    return CATALOGUE[name].build()
