"""The paper's criterion: patches with ΔN above a threshold collapse, all to one mass."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..base.arguments import as_real, as_scalar
from ..base.constants import SOLAR_MASS_GRAMS, STANDARD_MODEL_G
from ..base.failures import Status, first_failure, nan_unless, raise_on_failure
from ..base.precision import DEFAULT, Precision
from ..base.summary import Summarised
from ..base.tracing import static
from ..estimators.closed_forms import gaussian_tail
from ..estimators.density import require_tail_method, tail_by
from ..inflation.background_solver import background
from ..models.base import Model
from ..stochastic.process import Process, build_process, process_options
from .thermal_history import log_growth, mass_at_reentry

THRESHOLD = 1.0
GAMMA = 0.2
CAVEAT = (
    "A threshold on ΔN is a rough criterion for collapse; the compaction function is better "
    "(arXiv:2312.12911, 2510.09303)."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Abundance(Summarised):
    """PBHs of one mass, that of the last mode to kick. Logarithms are natural, and do not underflow.

    Attributes:
        mass: γ times the horizon mass, in solar masses.
        log_beta: ln P(ΔN > threshold), with no factor 2.
        log_f_pbh: ln of the PBHs' share of dark matter.
        log_beta_gaussian: `log_beta` for a Gaussian of the same variance.
        log_f_pbh_gaussian: `log_f_pbh` for that Gaussian.
        k_c: The last mode to kick, in 1/Mpc.
        n_ini: When the kicks start.
        n_c: When they stop.
        variance: The Gaussian variance of ΔN.
        status: A `Status` code. Unless it is 0, everything else is NaN.
    """

    mass: Array
    log_beta: Array
    log_f_pbh: Array
    log_beta_gaussian: Array
    log_f_pbh_gaussian: Array
    k_c: Array
    n_ini: Array
    n_c: Array
    variance: Array
    status: Array

    caveat = CAVEAT
    _shown = ("mass", "mass_grams", "beta", "f_pbh", "log_f_pbh", "f_pbh_gaussian", "status", "caveat")

    @property
    def mass_grams(self) -> Array:
        """The mass in grams."""
        return self.mass * SOLAR_MASS_GRAMS

    @property
    def beta(self) -> Array:
        """The share of patches that collapse."""
        return jnp.exp(self.log_beta)

    @property
    def f_pbh(self) -> Array:
        """The PBHs' share of dark matter."""
        return jnp.exp(self.log_f_pbh)

    @property
    def beta_gaussian(self) -> Array:
        """β for a Gaussian of the same variance."""
        return jnp.exp(self.log_beta_gaussian)

    @property
    def f_pbh_gaussian(self) -> Array:
        """f_PBH for a Gaussian of the same variance."""
        return jnp.exp(self.log_f_pbh_gaussian)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DeltaN:
    """The criterion's settings, checked: see `abundance`."""

    threshold: Array
    gamma: Array
    g: Array
    method: str = static()


def delta_n_criterion(
    threshold: ArrayLike = THRESHOLD, gamma: ArrayLike = GAMMA, g: ArrayLike = STANDARD_MODEL_G, method: str = "grid"
) -> DeltaN:
    """Check the criterion's settings."""
    require_tail_method(method)
    return DeltaN(as_real("threshold", threshold), as_scalar("gamma", gamma), as_scalar("g", g), method)


def abundance(
    model: Model,
    threshold: ArrayLike = THRESHOLD,
    *,
    gamma: ArrayLike = GAMMA,
    g: ArrayLike = STANDARD_MODEL_G,
    method: str = "grid",
    precision: Precision = DEFAULT,
    **process_keywords: Any,
) -> Abundance:
    """The PBH mass and abundance of a model, as a pure function of it.

    Gradients include the motion of the end of inflation, the pivot and the default window. A threshold on
    ΔN is the paper's criterion for collapse, and a rough one: the compaction function is better. Deep in the tail, 100
    steps can be a factor 2 from the limit of small steps; `continuum` measures that.

    Args:
        model: The model.
        threshold: Patches with a larger ΔN collapse. A number or an array.
        gamma: The share of the horizon mass that collapses.
        g: The relativistic degrees of freedom at re-entry.
        method: That of `log_tail`.
        precision: That of `background`.
        **process_keywords: n_ini, n_c, steps, sigma, matching and kicks, as for `process`.
    """
    criterion, options = delta_n_criterion(threshold, gamma, g, method), process_options(**process_keywords)
    return abundance_of(build_process(background(model, precision), options), criterion)


def abundance_of(proc: Process, criterion: DeltaN) -> Abundance:
    """As `abundance`, from a process."""
    result = _abundance(proc, criterion, tail_by(proc, criterion.threshold, criterion.method))
    raise_on_failure(result.status)
    return result


@jax.jit
def _abundance(proc: Process, criterion: DeltaN, log_beta: Array) -> Abundance:
    threshold, gamma, g = criterion.threshold, criterion.gamma, criterion.g
    horizon = mass_at_reentry(proc.k_c, g, g)
    log_ratio = jnp.log(gamma) + log_growth(horizon, g, g)  # f_PBH/β
    log_gaussian = gaussian_tail(proc, threshold)
    status = first_failure(
        (proc.status != 0, proc.status),
        (~jnp.isfinite(threshold).all(), Status.BAD_THRESHOLD),
        (~((gamma > 0) & (g > 0)), Status.BAD_COSMOLOGY),
        (
            (~jnp.isfinite(log_beta) | (threshold > proc.n_c - proc.n_ini - proc.chain.earliest)).any(),
            Status.UNRESOLVED,
        ),
    )
    result = Abundance(
        mass=gamma * horizon,
        log_beta=log_beta,
        log_f_pbh=log_beta + log_ratio,
        log_beta_gaussian=log_gaussian,
        log_f_pbh_gaussian=log_gaussian + log_ratio,
        k_c=proc.k_c,
        n_ini=proc.n_ini,
        n_c=proc.n_c,
        variance=proc.variance,
        status=status,
    )
    return nan_unless(status == 0, result)
