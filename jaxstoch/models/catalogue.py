"""Published models, each with its source."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..boundary.arguments import require_choice
from . import features
from .base import Model
from .features import Params
from .hubble_flow import HubbleTailored
from .potential import Potential


class Entry(NamedTuple):
    """A model of the catalogue."""

    build: Callable[[], Model]
    description: str
    source: str

    @property
    def summary(self) -> str:
        """The description, and how a model that was tuned counted its black holes."""
        if "tuned to f_PBH" in self.description:
            return f"{self.description}, by the compaction criterion"
        return self.description


def _modified_higgs(phi: Array, p: Params) -> Array:
    """V₀ x⁴ [1 + b ln²(x/q)] (1 + c ξh²), for the canonical field φ of the Einstein frame.

    The Higgs field h couples to gravity with ξ ≫ 1, so that 1 + ξh² = exp(√(2/3) |φ|). Particle masses, and so the
    renormalisation scale, go as x, with x² = ξh²/(1 + ξh²). The first bracket is the self-coupling, expanded about
    its minimum at x = q; with b above 16 it gives V a local maximum. The second is the correction, an h⁶ term that
    tilts the plateau. Without it, c = 0, this is Higgs inflation with a running self-coupling.

    It reconstructs the paper's potential, which is not printed. docs/higgs.md has the fit.
    """
    xi_h2 = jnp.expm1(math.sqrt(2 / 3) * jnp.abs(phi))
    x2 = xi_h2 / (1 + xi_h2)
    log_ratio = jnp.log(jnp.where(x2 > 0, x2, 1.0) / p["q"] ** 2) / 2  # V(0) is 0, not 0 × ∞
    return p["V0"] * x2**2 * (1 + p["b"] * log_ratio**2) * (1 + p["c"] * xi_h2)


def _mishra_sahni(phi: Array, p: Params) -> Array:
    """V₀ φ²/(M² + φ²), with a Gaussian bump of relative height A at φ₀."""
    bump = p["A"] * jnp.exp(-((phi - p["phi0"]) ** 2) / (2 * p["Delta"] ** 2))
    return p["V0"] * phi**2 / (p["M"] ** 2 + phi**2) * (1 + bump)


def _dalianis(phi: Array, p: Params) -> Array:
    """V₀ [t + A sin(t/f)]², with t = tanh(φ/√6): an α-attractor with a modulation."""
    t = jnp.tanh(phi / math.sqrt(6))
    return p["V0"] * (t + p["A"] * jnp.sin(t / p["f"])) ** 2


def _non_minimal(s: Array, p: Params) -> Array:
    """The Einstein frame's V for a quartic polynomial in the Jordan frame's field s, with the coupling ξ to gravity."""
    return (p["m2"] * s**2 / 2 + p["mu"] * s**3 / 3 + p["lam"] * s**4 / 4) / (1 + p["xi"] * s**2) ** 2


def _non_minimal_kinetic(s: Array, p: Params) -> Array:
    """The Einstein frame's K = (Ω + 3Ω′²/2)/Ω², for the conformal factor Ω = 1 + ξs²."""
    omega = 1 + p["xi"] * s**2
    return (omega + 1.5 * (2 * p["xi"] * s) ** 2) / omega**2


def _starobinsky_linear(phi: Array, p: Params) -> Array:
    """Two lines that meet at φ = 0, where H = H0. The upper one gives P_R = P0; the lower is `ratio` times gentler."""
    slope = 3 * p["H0"] ** 3 / (2 * math.pi * jnp.sqrt(p["P0"]))
    return 3 * p["H0"] ** 2 + jnp.where(phi > 0, slope, slope / p["ratio"]) * phi


def _polynomial(phi: Array, p: Params) -> Array:
    """V₀ times a quintic in φ/Λ without a square term, whose cₙ are its derivatives at 0."""
    x = phi / p["Lambda"]
    return p["V0"] * (1 + p["c1"] * x + p["c3"] * x**3 / 6 + p["c4"] * x**4 / 24 + p["c5"] * x**5 / 120)


def _running_couplings(phi: Array, p: Params) -> tuple[Array, Array]:
    """The Higgs self-coupling λ = λ₀ + b ln²(φ/μ), and its coupling to gravity ξ = ξ₀ + b_ξ ln(φ/μ)."""
    log_ratio = jnp.log(phi**2 / p["mu2"]) / 2
    return p["lam0"] + p["b"] * log_ratio**2, p["xi0"] + p["b_xi"] * log_ratio


def _critical_higgs(phi: Array, p: Params) -> Array:
    """λφ⁴/4 in the Einstein frame, with running λ and ξ. φ is the Jordan frame's field."""
    lam, xi = _running_couplings(phi, p)
    return lam * phi**4 / (4 * (1 + xi * phi**2) ** 2)


def _critical_higgs_kinetic(phi: Array, p: Params) -> Array:
    """The Einstein frame's K = (Ω + 3Ω′²/2)/Ω², for the conformal factor Ω = 1 + ξ(φ) φ²."""
    _, xi = _running_couplings(phi, p)
    return (1 + xi * phi**2 + 6 * phi**2 * (xi + p["b_xi"] / 2) ** 2) / (1 + xi * phi**2) ** 2


def _on_kklt(potential: Callable[[Array, Params], Array], params: dict[str, float], **fields: Any) -> Potential:
    """A model with one of the `features` on the KKLT slope. All share its V₀ and M, the start and the amplitude."""
    if "phi_pivot" not in fields:
        fields.setdefault("n_cmb", 55.0)
    return Potential(potential, {"V0": 7.9e-11, "M": 0.5} | params, phi_start=3.4, a_s=2.1e-9, **fields)


_OURS = "The slope and all parameters are ours"

CATALOGUE = {
    "hubble-tailored": Entry(
        HubbleTailored, "The paper's model, built from ε₁(N)", "Tomberg, arXiv:2210.17441, appendix A"
    ),
    "higgs-like": Entry(
        lambda: HubbleTailored(n1=31.05, n2=34.3, lam=1.9),
        "A stand-in for the paper's modified Higgs model, whose potential is not public; not a reproduction",
        "Hubble-tailored, fitted to figures quoted in arXiv:2210.17441",
    ),
    "higgs-reconstruction": Entry(
        lambda: Potential(
            _modified_higgs,
            {"V0": 3.54e-10, "b": 16.062165092045596, "q": 0.8054558510482368, "c": 1.9478991578628484e-4},
            phi_start=6.4,
            n_cmb=52.764582582149465,
            a_s=2.1e-9,
        ),
        "A reconstruction of the paper's modified Higgs model, not a reproduction; λ runs, and V has an h⁶ term",
        "After Räsänen and Tomberg, arXiv:1810.12608. The form is ours, fitted to figures quoted in arXiv:2210.17441",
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
    "dip": Entry(
        lambda: _on_kklt(
            features.dip, {"A": 1.600107084621512e-3, "phi0": 2.175, "Delta": 0.01742}, n_cmb=50.385648392
        ),
        "KKLT inflation with a Gaussian dip; A and n_cmb are tuned to f_PBH = 1 at 1e20 g",
        "Mishra and Sahni, arXiv:1911.00057. M, phi0 and Delta are theirs; A (there 2.205e-3) and the pivot are ours",
    ),
    "upward-step": Entry(
        lambda: _on_kklt(features.upward_step, {"A": 7.694248071677894e-4, "phi0": 2.3515658378384625, "Delta": 0.01}),
        "A step that the field barely climbs; A and phi0 are tuned to f_PBH = 1 at 1e20 g",
        f"After Cai, Ma, Sasaki, Wang and Zhou, arXiv:2112.13836. {_OURS}",
    ),
    "downward-step": Entry(
        lambda: _on_kklt(
            features.downward_step,
            {"A": 7e-3, "phi0": 2.2, "Delta": 0.002, "ratio": 1338.24},
            phi_pivot=3.04,
            phi_end=2.1296,
        ),
        "A fall onto a gentler slope, which stops at phi_end; ratio is tuned to f_PBH = 1",
        f"After Inomata, McDonough and Hu, arXiv:2104.03972. {_OURS}",
    ),
    "flat-well": Entry(
        lambda: _on_kklt(features.flat_well, {"width": 0.01051177773676333, "phi0": 2.468517291182135}),
        "A flat between two kinks; width and phi0 are tuned to f_PBH = 1 at 1e20 g",
        f"After Pattison, Vennin, Wands and Assadullahi, arXiv:2101.05741. {_OURS}",
    ),
    "kinetic-spike": Entry(
        lambda: _on_kklt(
            features.kklt,
            {"A": 60508815.5, "phi0": 1.9225861987621158, "Delta": 6.4e-10},
            kinetic=features.kinetic_spike,
        ),
        "A spike in the kinetic term, rounded at its top; A and phi0 are tuned to f_PBH = 1 at 1e20 g",
        f"After Lin, Gao, Gong, Lu, Zhang and Zhang, arXiv:2001.05909. {_OURS}",
    ),
    "resonance": Entry(
        lambda: _on_kklt(
            features.resonance, {"A": 1.56515723e-4, "phi0": 2.5260302078838945, "Delta": 0.02, "f": 1e-3}
        ),
        "Ripples that amplify modes inside the horizon; A and phi0 are tuned to f_PBH = 1 at 1e20 g",
        f"After Cai, Guo, Liu, Liu and Yang, arXiv:1912.10437. {_OURS}",
    ),
    "polynomial": Entry(
        lambda: Potential(
            _polynomial,
            {"V0": 1e-14, "Lambda": 0.3, "c1": -7.3295819822482e-5, "c3": -0.52, "c4": 1.0, "c5": -0.6407248991942718},
            phi_start=-1e-3,
            phi_pivot=9e-4,
            a_s=2.1e-9,
        ),
        "A quintic hilltop with a near-inflection point; c1 and c5 are tuned to f_PBH = 1 at 1e20 g",
        "After Hertzberg and Yamada, arXiv:1712.09750. c1, c5 and the pivot are ours",
    ),
    "critical-higgs": Entry(
        lambda: Potential(
            _critical_higgs,
            {
                "lam0": 2.23e-7,
                "b": 1.2000003482888977e-6,
                "xi0": 7.731591291961925,
                "b_xi": 11.5,
                "mu2": 0.0999536788768207,
            },
            phi_start=4.0,
            n_cmb=55.0,
            a_s=2.1e-9,
            kinetic=_critical_higgs_kinetic,
        ),
        "Higgs inflation with running couplings, in the Jordan frame; xi0 and mu2 are tuned to f_PBH = 1 at 1 M☉",
        "Ezquiaga, García-Bellido and Ruiz Morales, arXiv:1705.04861. "
        "xi0 (there 7.55), mu2 (there 0.102), the last digits of b, the pivot and the amplitude are ours",
    ),
}


def catalogue(name: str) -> Model:
    """Look up a model of inflation from the literature.

    Args:
        name: Its name, such as "mishra-sahni". The command `jaxstoch models` lists all, with their sources.

    Returns:
        The model, a `Potential` or a `HubbleTailored`, in reduced Planck units.

    Raises:
        JaxstochError: If the catalogue has no such name.
    """
    require_choice("model", name, CATALOGUE)
    return CATALOGUE[name].build()
