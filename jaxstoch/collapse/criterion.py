"""What every criterion of collapse is, and what it gives."""

from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ..base.constants import SOLAR_MASS_GRAMS
from ..base.summary import Summarised
from ..base.tracing import static
from ..cosmology.evaporation import evaporation_time
from ..inflation.sources import Source


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class MassFunction(Summarised):
    """The black holes' share of dark matter, against their mass. Logarithms are natural, and do not underflow.

    f_PBH counts the black holes as if none evaporated. Those below 5e14 g have, and are no dark matter: quote their
    initial fraction `beta`, and their `evaporation_time`.

    Attributes:
        mass: Ascending masses, in M☉.
        log_df_dlnm: ln of df_PBH/dln M at each.
        log_f_pbh: ln f_PBH, the integral of that.
        log_dbeta_dlnm: ln of dβ/dln M at each mass. β is the share of the energy density that goes into black holes
            when they form.
        log_beta: ln β, the integral of that.
        mean_mass: exp⟨ln M⟩, in M☉.
        width: The standard deviation of ln M.
        threshold: C_th of the main peak, the one with most of f_PBH. For the ΔN criterion, the threshold on ΔN.
        radius: Its r_m, in Mpc. For the ΔN criterion, 1/k_c.
        areal_mean_mass: `mean_mass` with the factor e^(2ζ) of the areal radius, which M_H leaves out.
        trapped: The share of patches trapped behind the hilltop, at the main peak. They are not in f_PBH, except
            by the ΔN criterion.
        small_radii: The share of f_PBH from radii below r_m/e.
        large_curvature: Its share from ζ > 3.
        peak_k: Where P_R is highest in the main peak, in 1/Mpc: at one of the modes or rows, so to about 1%.
        peak_power: P_R there.
        window: N_ini and N_c of the process behind the main peak's tail; None without one.
        doubts: `Doubt` flags.
        status: A `Status` code. Unless it is 0, everything else is NaN.
        criterion: Its name.
    """

    mass: Array
    log_df_dlnm: Array
    log_f_pbh: Array
    log_dbeta_dlnm: Array
    log_beta: Array
    mean_mass: Array
    width: Array
    threshold: Array
    radius: Array
    areal_mean_mass: Array
    trapped: Array
    small_radii: Array
    large_curvature: Array
    peak_k: Array
    peak_power: Array
    window: Array | None
    doubts: Array
    status: Array
    criterion: str = static()

    _shown = (
        "criterion",
        "f_pbh",
        "log_f_pbh",
        "mean_mass",
        "mean_mass_grams",
        "beta",
        "evaporation_time",
        "width",
        "threshold",
        "trapped",
        "doubts",
        "status",
    )

    @property
    def f_pbh(self) -> Array:
        """The black holes' share of dark matter. Above 1 they are overproduced."""
        return jnp.exp(self.log_f_pbh)

    @property
    def df_dlnm(self) -> Array:
        """df_PBH/dln M at each mass."""
        return jnp.exp(self.log_df_dlnm)

    @property
    def beta(self) -> Array:
        """The share of the energy density that goes into black holes when they form."""
        return jnp.exp(self.log_beta)

    @property
    def dbeta_dlnm(self) -> Array:
        """β(M): dβ/dln M at each mass."""
        return jnp.exp(self.log_dbeta_dlnm)

    @property
    def evaporation_time(self) -> Array:
        """The seconds in which a black hole of `mean_mass` evaporates. It goes as M³; the universe is 4.4e17 s old."""
        return evaporation_time(self.mean_mass)

    @property
    def mean_mass_grams(self) -> Array:
        """`mean_mass` in grams."""
        return self.mean_mass * SOLAR_MASS_GRAMS


class Criterion(Protocol):
    """A pytree of checked settings. `mass_function.py` has the function that makes each."""

    def black_holes(self, source: Source) -> MassFunction:
        """A pure function of the source. It raises nothing and warns of nothing: the result has that."""

    def double_check(self, source: Source, result: MassFunction) -> None:
        """Outside a trace, warn if the result depends on a numerical choice."""
