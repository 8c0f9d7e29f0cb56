"""One patch, from far outside the horizon to its black hole or its dispersal."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...base.constants import STANDARD_MODEL_G
from ...base.errors import JaxstochError
from ...base.failures import first_failure, nan_unless
from ...base.status import Status
from ...boundary.arguments import as_scalar, public
from ...boundary.batches import in_any
from ...boundary.reporting import raise_on_failure
from ...boundary.stages import jit_stage
from ...boundary.summary import Summarised
from ...boundary.tracing import in_traces
from ...cosmology.thermal_history import epoch
from ...numerics.precision import DEFAULT, Precision
from .accretion import accreted_mass
from .evolution import Fate, Run, evolve
from .misner_sharp import Slice, Universe, compactness
from .profile import Profile, checked_profile
from .threshold import threshold_of

CRITICAL_EXPONENT = 0.356  # M ∝ (excess)^γ in radiation (Koike, Hara and Adachi, arXiv:gr-qc/9503007)
NEAR_THRESHOLD = 0.03  # the excess at which that law is anchored: there the accretion is resolved for any shape
_NEAR_RTOL = 2e-4  # of the threshold from which such an excess is measured
_FRAMES = 96  # the times that a history holds


class History(NamedTuple):
    """A run at `_FRAMES` of its steps: N, and at each radius the density over the background's and 2M/R."""

    n: Array
    density: Array
    compactness: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Collapse(Summarised):
    """A simulated patch. Its history ends when the horizon has formed, or the patch has dispersed.

    Attributes:
        black_hole: Whether it makes one.
        mass: The mass after accretion, in M☉; 0 without a black hole.
        by_critical_law: Whether that mass is scaled from a run 3% above the threshold, as M ∝ (excess)^0.356. That
            is done where the patch lies nearer, and its own accretion is not resolved.
        r: The comoving radii of the history, in Mpc.
        hubble_radius: Its times, as the background's comoving Hubble radius 1/aH, in Mpc.
        density: The energy density over the background's, by time and radius, on comoving slices.
        compactness: 2M/R, by time and radius. It is 1 at the cosmological horizon, and at that of a black hole.
        error: The largest violation of the Hamiltonian constraint, as an error of the compaction function.
        status: A `Status` code. Unless it is 0, `black_hole` is False and everything else is NaN.
    """

    black_hole: Array
    mass: Array
    by_critical_law: Array
    r: Array
    hubble_radius: Array
    density: Array
    compactness: Array
    error: Array
    status: Array

    _shown = ("black_hole", "mass", "by_critical_law", "error", "status")


@partial(jit_stage, optimisation="full")
def run_with_history(universe: Universe, zeta: Array) -> tuple[Run, History]:
    """Evolve a curvature until it has dispersed, or its black hole is ready to accrete."""

    def as_row(now: Slice) -> Array:
        density = universe.fluid.matter(now.n, now.log_entropy).density
        return jnp.hstack([now.n, density, compactness(universe, now)])

    run, rows = evolve(universe, zeta, record=as_row, for_accretion=True)
    frames = rows[jnp.round(run.steps * np.linspace(0, 1, _FRAMES)).astype(int)]
    density, compactnesses = jnp.split(frames[:, 1:], 2, axis=1)
    return run, History(frames[:, 0], density, compactnesses)


@partial(jit_stage, optimisation="full")
def final_mass(universe: Universe, run: Run) -> Array:
    """The mass after accretion, over the horizon mass at N = 0. NaN without a black hole, or if not resolved."""
    return accreted_mass(universe, run.now, wanted=run.fate == Fate.COLLAPSED)


def _mass_by_critical_law(universe: Universe, zeta: Array) -> Array:
    """As `final_mass`, scaled from a run `NEAR_THRESHOLD` above the threshold. NaN unless the patch lies nearer."""
    factor = threshold_of(universe, zeta, jnp.array(_NEAR_RTOL))
    excess = 1 / factor - 1
    run, _ = run_with_history(universe, (1 + NEAR_THRESHOLD) * factor * zeta)
    mass = final_mass(universe, run) * (excess / NEAR_THRESHOLD) ** CRITICAL_EXPONENT
    return nan_unless((excess > _NEAR_RTOL) & (excess < NEAR_THRESHOLD), mass)


def _known_mass_in_trace(universe: Universe, zeta: Array, mass: Array, unresolved: Array) -> Array:
    """As `_known_mass`, with a branch that a batch takes only if one of its patches needs it."""
    scaled = lax.cond(in_any(unresolved), lambda: _mass_by_critical_law(universe, zeta), lambda: mass)
    return jnp.where(unresolved, scaled, mass)


@in_traces(_known_mass_in_trace)
def _known_mass(universe: Universe, zeta: Array, mass: Array, unresolved: Array) -> Array:
    """The accreted `mass`; or if that is `unresolved`, the critical law's, whose search is compiled only then."""
    return _mass_by_critical_law(universe, zeta) if unresolved else mass


@jax.custom_jvp
def _without_derivative(zeta: Array) -> Array:
    """ζ itself; but differentiating it raises, where a run would silently give a derivative of 0."""
    return zeta


@_without_derivative.defjvp
def _refuse_derivative(*_: tuple) -> tuple:
    raise JaxstochError(
        "simulate_collapse has no derivatives. collapse_threshold has one, and so has "
        'mass_function(source, "relativity"). For that of one mass, take finite differences.'
    )


@public
def simulate_collapse(
    r: ArrayLike, zeta: ArrayLike, *, g: ArrayLike | None = STANDARD_MODEL_G, precision: Precision | None = None
) -> Collapse:
    """Evolve a spherical curvature perturbation by general relativity, and find the black hole that it leaves.

    It solves the Misner–Sharp equations, for profiles of type I and of type II. It works under `jit` and `vmap`.

    Args:
        r: Ascending comoving radii in Mpc, from the centre to where ζ has fallen off.
        zeta: The curvature at each, far outside the horizon, where the metric is a² e^(2ζ) (dr² + r² dΩ²).
        g: The degrees of freedom of pure radiation, which only scale the mass. With None the fluid is the Standard
            Model's plasma, which is softer around the QCD crossover.
        precision: The numerical settings: `collapse_points`.

    Returns:
        A `Collapse`.

    Raises:
        JaxstochError: If the profile does not fall off or is too coarse, or if the run is undecided or not resolved.
            Under `jit` that is a status and NaN. It also raises under `grad`.

    Example:
        >>> r = np.linspace(0, 6e-13, 200)
        >>> run = js.simulate_collapse(r, 0.9 * np.exp(-(r / 1e-13) ** 2))
        >>> print(run.black_hole, f"{run.mass:.1e}")
        True 3.9e-13
    """
    g = None if g is None else as_scalar("g", g)
    profile = checked_profile(r, zeta, g, (precision or DEFAULT).collapse_points)
    result = simulated(profile, g)
    raise_on_failure(result.status)
    return result


def simulated(profile: Profile, g: Array | None) -> Collapse:
    """As `simulate_collapse`, for a profile on its grid. A failure is a status."""
    zeta = _without_derivative(profile.zeta)
    run, history = run_with_history(profile.universe, zeta)
    accreted = final_mass(profile.universe, run)
    by_critical_law = run.black_hole & jnp.isnan(accreted)
    mass = _known_mass(profile.universe, zeta, accreted, by_critical_law)
    return _as_collapse(profile, run, history, mass, by_critical_law, g)


@jit_stage
def _as_collapse(
    profile: Profile, run: Run, history: History, mass: Array, by_critical_law: Array, g: Array | None
) -> Collapse:
    """The result in Mpc and M☉, with its status. `mass` is over the horizon mass at N = 0."""
    status = first_failure(
        (profile.status != 0, profile.status),
        (~run.black_hole & (run.fate == Fate.UNRESOLVED), Status.COLLAPSE_UNRESOLVED),
        (~run.black_hole & (run.fate == Fate.UNDECIDED), Status.COLLAPSE_UNDECIDED),
        (run.black_hole & jnp.isnan(mass), Status.NO_MASS),
    )
    horizon_mass = jnp.exp(epoch(-jnp.log(profile.unit), g).log_mass)
    result = Collapse(
        black_hole=run.black_hole & (status == 0),
        mass=jnp.where(run.black_hole, mass * horizon_mass, 0.0),
        by_critical_law=by_critical_law & (status == 0),
        r=profile.unit * profile.universe.grid.r,
        hubble_radius=profile.unit * profile.universe.fluid.expansion(history.n).horizon,
        density=history.density,
        compactness=history.compactness,
        error=run.error,
        status=status,
    )
    return nan_unless(status == 0, result)
