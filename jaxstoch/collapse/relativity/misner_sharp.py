"""The Misner–Sharp equations of a spherical perfect fluid, ds² = −A²dt² + B²dr² + R²dΩ², and one step of them.

The expansion θ is evolved by Raychaudhuri's equation. Nothing is then divided by R′, so profiles of type II need
nothing special. Every variable is taken relative to the background, which is therefore an exact solution.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .fluid import Fluid

State = TypeVar("State")

SOUND_SPEED = 3**-0.5  # no plasma here is faster
_COURANT = 0.9  # cells that sound crosses in a step; Runge–Kutta steps with these differences are stable up to 1.22
USUAL_POINTS = 128  # more also shorten the steps and start earlier, so that every error falls as the fourth power
_MOST_EXPANSION = 0.25  # the largest change of a point's ln volume in a step, on the usual grid
_CLEANING = 0.25  # of the speed of light, at which errors are carried away. Twice that is unstable at the centre
_DISSIPATION = 0.3  # the share of a zigzag that is removed while sound crosses a cell (Kreiss and Oliger)

_FIRST, _SECOND = np.array([1, -8, 0, 8, -1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12  # of fourth order
_ZIGZAG = np.array([-1, 6, -15, 20, -15, 6, -1]) / 64  # gives 1 for a function that alternates between 1 and −1
# For each stage, the share of the step that its rate adds to the next trial, and to the result.
_RUNGE_KUTTA = np.array([[1 / 2, 1 / 6], [1 / 2, 1 / 3], [1, 1 / 3], [0, 1 / 6]])


class Grid(NamedTuple):
    """Comoving radii r = core · sinh x, at x = (i + ½) Δx: even near the centre, and even in ln r far from it.

    Attributes:
        r: The radii.
        spacing: dr/di.
        stretch: d ln(spacing)/di.
    """

    r: Array
    spacing: Array
    stretch: Array

    @property
    def coarseness(self) -> float:
        """The spacing over that of the usual grid."""
        return USUAL_POINTS / self.r.size

    def slope(self, values: Array) -> Array:
        """d/dr of functions that are even in r, along their last axis."""
        return _differences(values, _FIRST) / self.spacing

    def second_derivative(self, values: Array) -> Array:
        """d²/dr² of such functions."""
        return (_differences(values, _SECOND) / self.spacing - self.stretch * self.slope(values)) / self.spacing


def sinh_grid(core: Array, edge: Array, points: int) -> Grid:
    """The grid that reaches from the centre to this edge."""
    step = jnp.arcsinh(edge / core) / points
    x = step * (np.arange(points) + 0.5)
    return Grid(r=core * jnp.sinh(x), spacing=core * jnp.cosh(x) * step, stretch=jnp.tanh(x) * step)


def _differences(values: Array, stencil: np.ndarray) -> Array:
    """The values are mirrored at the centre, and at the edge, where the universe is unperturbed."""
    reach, size = stencil.size // 2, values.shape[-1]
    mirrored = values[..., np.pad(np.arange(size), reach, mode="symmetric")]
    terms = [weight * mirrored[..., i : i + size] for i, weight in enumerate(stencil) if weight]
    return sum(terms[1:], start=terms[0])


class Slice(NamedTuple):
    """The fluid and the metric at one time.

    Attributes:
        n: The background's ln a.
        log_entropy: ln of the entropy density over the background's.
        theta: The expansion θ, over H.
        hubble: U/R over H, where U is the rate of R in proper time.
        mean_density: The Misner–Sharp mass over that of the background inside the same R.
        log_radial: ln(B/a).
        log_areal: ln(R/ar).
    """

    n: Array
    log_entropy: Array
    theta: Array
    hubble: Array
    mean_density: Array
    log_radial: Array
    log_areal: Array


def first_slice(grid: Grid, fluid: Fluid, zeta: Array, n: Array) -> Slice:
    """The growing mode of a curvature ζ(r) far outside the horizon, to first order in ∇²/(aH)²."""
    horizon, w = fluid.expansion(n)
    small = horizon**2 * jnp.exp(-2 * zeta) / (5 + 3 * w)
    slope = grid.slope(zeta)
    delta = -2 * (1 + w) * small * (grid.second_derivative(zeta) + slope * (2 / grid.r + slope / 2))
    velocity = small * slope * (2 / grid.r + slope)
    return Slice(
        n=n,
        log_entropy=jnp.log1p(delta) / (1 + w),
        theta=3 - delta / (1 + w),
        hubble=1 + velocity,
        mean_density=1 - 3 * (1 + w) * velocity,
        log_radial=zeta - (delta + 2 * velocity) / (1 + 3 * w),
        log_areal=zeta + (velocity - w * delta / (1 + w)) / (1 + 3 * w),
    )


def rates(grid: Grid, fluid: Fluid, now: Slice) -> Slice:
    """d/dN of a slice."""
    horizon, w = fluid.expansion(now.n)
    density, pressure, lapse = fluid.matter(now.n, now.log_entropy)
    epsilon = 3 * (1 + w) / 2  # −d ln H/dN
    radial_hubble = now.theta - 2 * now.hubble

    gradients = horizon**2 * jnp.exp(-2 * now.log_radial)
    lapse_slope = grid.slope(lapse)
    areal_slope = 1 / grid.r + grid.slope(now.log_areal)  # d ln R/dr
    laplacian = grid.second_derivative(lapse) + lapse_slope * (2 * areal_slope - grid.slope(now.log_radial))

    focusing = radial_hubble**2 + 2 * now.hubble**2 + 3 / 2 * (density + 3 * pressure)
    gravity = now.hubble**2 + now.mean_density / 2 + 3 / 2 * pressure
    push = gradients * lapse_slope * areal_slope
    work = 3 * lapse * now.hubble * (now.mean_density + pressure)

    # The momentum and mass constraints vanish for an exact solution. Taking them off carries errors outwards, which
    # would otherwise grow as the centre shrinks.
    speed = _CLEANING * lapse * jnp.sqrt(gradients) * jnp.clip(lorentz_factor(grid, now), -1.0, 1.0)
    momentum = grid.slope(now.hubble) + areal_slope * (3 * now.hubble - now.theta)
    mass = grid.slope(now.mean_density) + 3 * areal_slope * (now.mean_density - density)
    return Slice(
        n=jnp.ones_like(now.n),
        log_entropy=3 - lapse * now.theta,
        theta=epsilon * now.theta - lapse * focusing + gradients * laplacian,
        hubble=epsilon * now.hubble - lapse * gravity + push - speed * momentum,
        mean_density=2 * epsilon * now.mean_density - work - speed * mass,
        log_radial=lapse * radial_hubble - 1,
        log_areal=lapse * now.hubble - 1,
    )


def _sound_rate(grid: Grid, fluid: Fluid, now: Slice) -> Array:
    """The cells that sound crosses in an e-fold, at most."""
    lapse = fluid.matter(now.n, now.log_entropy).lapse
    return SOUND_SPEED * lapse * fluid.expansion(now.n).horizon * jnp.exp(-now.log_radial) / grid.spacing


def step_size(grid: Grid, fluid: Fluid, now: Slice) -> Array:
    """The longest step in N that follows both sound and the collapse."""
    lapse = fluid.matter(now.n, now.log_entropy).lapse
    straining = lapse * (jnp.abs(now.theta - 2 * now.hubble) + 2 * jnp.abs(now.hubble))
    by_strain = straining / (_MOST_EXPANSION * grid.coarseness)
    return 1 / jnp.maximum(_sound_rate(grid, fluid, now) / _COURANT, by_strain).max()


def runge_kutta(rates_of: Callable[[State], State], now: State, step: Array) -> State:
    """One classical step of fourth order, for any pytree."""

    def stage(state: tuple[State, State], shares: Array) -> tuple[tuple[State, State], None]:
        trial, later = state
        rate = rates_of(trial)
        trial = jax.tree.map(lambda y, dy: y + shares[0] * step * dy, now, rate)
        return (trial, jax.tree.map(lambda y, dy: y + shares[1] * step * dy, later, rate)), None

    return lax.scan(stage, (now, now), jnp.asarray(_RUNGE_KUTTA))[0][1]


def advanced(grid: Grid, fluid: Fluid, now: Slice, step: Array) -> Slice:
    """The slice one step later."""
    damping = _DISSIPATION * step * _sound_rate(grid, fluid, now)
    later = runge_kutta(lambda state: rates(grid, fluid, state), now, step)
    fields = jnp.stack(later[1:])
    return Slice(later.n, *(fields - damping * _differences(fields, _ZIGZAG)))


def hubble_radii(grid: Grid, fluid: Fluid, now: Slice) -> Array:
    """RH: the areal radius, in Hubble radii of the background."""
    return grid.r * jnp.exp(now.log_areal) / fluid.expansion(now.n).horizon


def compactness(grid: Grid, fluid: Fluid, now: Slice) -> Array:
    """2M/R."""
    return now.mean_density * hubble_radii(grid, fluid, now) ** 2


def lorentz_factor(grid: Grid, now: Slice) -> Array:
    """Γ = R′/B. It is negative behind the neck of a profile of type II."""
    return (1 + grid.r * grid.slope(now.log_areal)) * jnp.exp(now.log_areal - now.log_radial)


def curvature_compaction(grid: Grid, fluid: Fluid, now: Slice) -> Array:
    """(2/3)(2M/R − U²). Outside the horizon, in radiation, it is the compaction function."""
    return 2 / 3 * (now.mean_density - now.hubble**2) * hubble_radii(grid, fluid, now) ** 2


def constraint(grid: Grid, fluid: Fluid, now: Slice) -> Array:
    """(2/3)(1 − Γ²) less `curvature_compaction`. It is the Hamiltonian constraint, and vanishes if all is exact."""
    return 2 / 3 * (1 - lorentz_factor(grid, now) ** 2) - curvature_compaction(grid, fluid, now)
