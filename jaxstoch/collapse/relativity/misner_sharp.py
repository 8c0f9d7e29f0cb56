"""The Misner–Sharp equations of a spherical perfect fluid, ds² = −A²dt² + B²dr² + R²dΩ², and one step of them.

The slices are comoving. Time is N, the background's ln a, and is 0 when the comoving Hubble radius η = 1/aH is the
unit of length. A point's state is its entropy density s. Entropy is conserved, so the lapse A is the background's
temperature over the point's.

The expansion θ is evolved by Raychaudhuri's equation. Nothing is then divided by R′ = ∂R/∂r, so profiles of type II,
whose R′ changes sign at a neck, need nothing special. Every variable is taken relative to the background, which is
therefore an exact solution.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...cosmology.thermal_history import history
from ...numerics.interpolation import cubic_pieces, look_up

State = TypeVar("State")

SOUND_SPEED = 3**-0.5  # no plasma here is faster
_PLASMA_CELLS = 2048  # of the table in ln s: each spans 3% in s, and the crossover a factor of 100
_USUAL_POINTS = 128  # more also shorten the steps and start earlier, so that every error falls as the fourth power
_FIRST_HORIZON = 0.01  # η at the start, over the patch's radius, on the usual grid. Its square is the start's error
_COURANT = 0.9  # cells that sound crosses in a step; Runge–Kutta steps with these differences are stable up to 1.22
_MOST_EXPANSION = 0.25  # the largest change of a point's ln volume in a step, on the usual grid
_CLEANING_SPEED = 0.25  # of light's, at which the constraints' errors move out. Twice that is unstable at the centre
_DISSIPATION = 0.3  # the share of a zigzag that is removed while sound crosses a cell (Kreiss and Oliger)

_FIRST_DERIVATIVE = np.array([1, -8, 0, 8, -1]) / 12  # central differences of fourth order
_SECOND_DERIVATIVE = np.array([-1, 16, -30, 16, -1]) / 12
_ZIGZAG = np.array([-1, 6, -15, 20, -15, 6, -1]) / 64  # gives 1 for a function that alternates between 1 and −1
# For each stage, the share of the step that its rate adds to the next trial, and to the result.
_RUNGE_KUTTA = np.array([[1 / 2, 1 / 6], [1 / 2, 1 / 3], [1, 1 / 3], [0, 1 / 6]])


class Matter(NamedTuple):
    """The energy density and the pressure, both over the background's energy density, and the lapse."""

    density: Array
    pressure: Array
    lapse: Array


class Expansion(NamedTuple):
    """The background's comoving Hubble radius η = 1/aH, and its w = p/ρ."""

    horizon: Array
    w: Array


class Radiation(NamedTuple):
    """The fluid with p = ρ/3, for which s ∝ T³ and ρ ∝ T⁴."""

    def expansion(self, n: Array) -> Expansion:
        """The background at this N."""
        return Expansion(horizon=jnp.exp(n), w=jnp.asarray(1 / 3))

    def matter(self, n: Array, log_entropy: Array) -> Matter:
        """The fluid at this N, where ln s exceeds the background's by `log_entropy`."""
        temperature = jnp.exp(log_entropy / 3)
        return Matter(density=temperature**4, pressure=temperature**4 / 3, lapse=1 / temperature)


class Plasma(NamedTuple):
    """The Standard Model as one perfect fluid. `log_entropy` is the background's ln s at N = 0, and s ∝ 1/a³."""

    log_entropy: Array

    def expansion(self, n: Array) -> Expansion:
        """The background at this N, from H² ∝ ρ."""
        log_density, w = _equation_of_state(self.log_entropy - 3 * n)
        log_density_at_zero, _ = _equation_of_state(self.log_entropy)
        return Expansion(horizon=jnp.exp((log_density_at_zero - log_density) / 2 - n), w=w)

    def matter(self, n: Array, log_entropy: Array) -> Matter:
        """The fluid at this N, where ln s exceeds the background's by `log_entropy`. Its T is (ρ + p)/s."""
        log_background_density, background_w = _equation_of_state(self.log_entropy - 3 * n)
        log_density, w = _equation_of_state(self.log_entropy - 3 * n + log_entropy)
        density = jnp.exp(log_density - log_background_density)
        temperature = density * (1 + w) / (1 + background_w) * jnp.exp(-log_entropy)
        return Matter(density=density, pressure=w * density, lapse=1 / temperature)


Fluid = Radiation | Plasma


def fluid_at(log_k: Array, g: Array | None) -> Fluid:
    """The fluid when this ln(k Mpc) enters the horizon: radiation for a constant g, the plasma for None."""
    if g is not None:
        return Radiation()
    table = _plasma_table()
    tabulated = jnp.clip(log_k, table.log_k[0], table.log_k[-1])
    beyond_table = 3 * (log_k - tabulated)  # in radiation s ∝ k³
    return Plasma(jnp.interp(tabulated, table.log_k, table.log_entropy) + beyond_table)


def is_bad_g(g: Array | None) -> Array | bool:
    """Whether degrees of freedom are given, and are not a positive number."""
    return g is not None and ~((g > 0) & jnp.isfinite(g))


class _PlasmaTable(NamedTuple):
    """ln k and ln s through the history; and on even cells of ln s, the cubics of ln(ρ/s^(4/3)) and of w."""

    log_k: np.ndarray
    log_entropy: np.ndarray
    cubics: np.ndarray


@cache
def _plasma_table() -> _PlasmaTable:
    """Tabulate the thermal history. s is integrated by d ln s = d ln ρ/(1 + w), so the first law holds exactly."""
    past = history()
    log_density = -2 * np.log(past.mass)  # the horizon mass goes as 1/√ρ
    middle_w = (past.w[1:] + past.w[:-1]) / 2
    log_entropy = np.concatenate([[0.0], np.cumsum(np.diff(log_density) / (1 + middle_w))])
    nodes = np.linspace(0, log_entropy[-1], _PLASMA_CELLS + 1)
    log_ratio = np.interp(nodes, log_entropy, log_density - 4 / 3 * log_entropy)
    w = np.interp(nodes, log_entropy, past.w)
    cubics = np.stack(cubic_pieces(np.stack([log_ratio, w], axis=1)), axis=1)
    return _PlasmaTable(past.log_k, log_entropy, cubics)


def _equation_of_state(log_entropy: Array) -> tuple[Array, Array]:
    """The plasma's ln ρ, up to a constant, and its w, at this ln s. Beyond the table it is radiation."""
    table = _plasma_table()
    values = look_up(table.cubics, log_entropy / table.log_entropy[-1] * _PLASMA_CELLS)
    log_ratio = values[..., 0]  # ln(ρ/s^(4/3))
    w = values[..., 1]
    return log_ratio + 4 / 3 * log_entropy, w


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
        return _USUAL_POINTS / self.r.size

    def slope(self, values: Array) -> Array:
        """d/dr of a function that is even in r."""
        return _apply_stencil(values, _FIRST_DERIVATIVE) / self.spacing

    def second_derivative(self, values: Array) -> Array:
        """d²/dr² of a function that is even in r, from d²/di² by the chain rule."""
        by_index = _apply_stencil(values, _SECOND_DERIVATIVE)
        return (by_index / self.spacing - self.stretch * self.slope(values)) / self.spacing


def sinh_grid(core: Array, edge: Array, points: int) -> Grid:
    """The grid that is even within the radius `core`, and reaches from the centre to `edge`."""
    step = jnp.arcsinh(edge / core) / points
    x = step * (np.arange(points) + 0.5)
    return Grid(r=core * jnp.sinh(x), spacing=core * jnp.cosh(x) * step, stretch=jnp.tanh(x) * step)


def _apply_stencil(values: Array, stencil: np.ndarray) -> Array:
    """At each point along the last axis, the sum of its neighbours' values with the stencil's weights.

    The values are mirrored at the centre, and at the edge, where the universe is unperturbed.
    """
    points = values.shape[-1]
    mirrored = values[..., np.pad(np.arange(points), stencil.size // 2, mode="symmetric")]
    terms = [weight * mirrored[..., i : i + points] for i, weight in enumerate(stencil) if weight]
    return sum(terms[1:], start=terms[0])


class Universe(NamedTuple):
    """Where a patch evolves. `radius` is that of its smallest part that can collapse."""

    grid: Grid
    fluid: Fluid
    radius: Array


class Slice(NamedTuple):
    """The fluid and the metric at one time. All but `n` have a value at each point of the grid.

    Attributes:
        n: The background's ln a.
        log_entropy: ln of the entropy density over the background's.
        theta: θ, the expansion over H. It is 3 in the background.
        hubble: h = U/RH, where U is the rate of R in proper time.
        mean_density: ρ̄, the Misner–Sharp mass over that of the background inside the same R.
        log_radial: b = ln(B/a).
        log_areal: c = ln(R/ar).
    """

    n: Array
    log_entropy: Array
    theta: Array
    hubble: Array
    mean_density: Array
    log_radial: Array
    log_areal: Array


def first_slice(universe: Universe, zeta: Array) -> Slice:
    """The growing mode of a curvature ζ(r) far outside the horizon, to first order in E = η²e^(−2ζ)/(5 + 3w).

    The density contrast is δ = −2(1 + w)E[ζ″ + ζ′(2/r + ζ′/2)], and that of h is Eζ′(2/r + ζ′).
    """
    grid = universe.grid
    shrinking = jnp.exp(jnp.minimum(lax.stop_gradient(zeta).min(), 0.0))  # a void enters the horizon sooner
    n = jnp.log(_FIRST_HORIZON * universe.radius * shrinking * grid.coarseness**2)
    horizon, w = universe.fluid.expansion(n)
    small_parameter = horizon**2 * jnp.exp(-2 * zeta) / (5 + 3 * w)
    slope = grid.slope(zeta)
    delta = -2 * (1 + w) * small_parameter * (grid.second_derivative(zeta) + slope * (2 / grid.r + slope / 2))
    velocity = small_parameter * slope * (2 / grid.r + slope)
    return Slice(
        n=n,
        log_entropy=jnp.log1p(delta) / (1 + w),
        theta=3 - delta / (1 + w),
        hubble=1 + velocity,
        mean_density=1 - 3 * (1 + w) * velocity,
        log_radial=zeta - (delta + 2 * velocity) / (1 + 3 * w),
        log_areal=zeta + (velocity - w * delta / (1 + w)) / (1 + 3 * w),
    )


def rates(universe: Universe, now: Slice) -> Slice:
    """d/dN of a slice. In the symbols of `Slice`, with ε = 3(1 + w)/2 and q = η²e^(−2b):

        d ln s/dN = 3 − Aθ
        dθ/dN = εθ − A[(θ − 2h)² + 2h² + (3/2)(ρ + 3p)] + q[A″ + A′(2/r + 2c′ − b′)]
        dh/dN = εh − A[h² + ρ̄/2 + (3/2)p] + qA′(1/r + c′)
        dρ̄/dN = 2ερ̄ − 3Ah(ρ̄ + p)
        db/dN = A(θ − 2h) − 1
        dc/dN = Ah − 1

    The momentum and mass constraints vanish for an exact solution. A multiple of them is taken off dh/dN and dρ̄/dN.
    That carries their errors outwards, which would otherwise grow as the centre shrinks.
    """
    grid = universe.grid
    horizon, w = universe.fluid.expansion(now.n)
    density, pressure, lapse = universe.fluid.matter(now.n, now.log_entropy)
    epsilon = 3 * (1 + w) / 2  # −d ln H/dN
    radial_hubble = now.theta - 2 * now.hubble  # the rate of ln B in proper time, over H

    q = horizon**2 * jnp.exp(-2 * now.log_radial)
    lapse_slope = grid.slope(lapse)
    areal_slope = 1 / grid.r + grid.slope(now.log_areal)  # d ln R/dr
    lapse_laplacian = grid.second_derivative(lapse) + lapse_slope * (2 * areal_slope - grid.slope(now.log_radial))

    focusing = radial_hubble**2 + 2 * now.hubble**2 + 3 / 2 * (density + 3 * pressure)
    gravity = now.hubble**2 + now.mean_density / 2 + 3 / 2 * pressure
    pressure_force = q * lapse_slope * areal_slope
    dilution = 3 * lapse * now.hubble * (now.mean_density + pressure)

    outwards = jnp.clip(lorentz_factor(grid, now), -1.0, 1.0)  # the direction in r in which R grows
    cleaning_speed = _CLEANING_SPEED * lapse * jnp.sqrt(q) * outwards
    momentum_constraint = grid.slope(now.hubble) + areal_slope * (3 * now.hubble - now.theta)
    mass_constraint = grid.slope(now.mean_density) + 3 * areal_slope * (now.mean_density - density)
    return Slice(
        n=jnp.ones_like(now.n),
        log_entropy=3 - lapse * now.theta,
        theta=epsilon * now.theta - lapse * focusing + q * lapse_laplacian,
        hubble=epsilon * now.hubble - lapse * gravity + pressure_force - cleaning_speed * momentum_constraint,
        mean_density=2 * epsilon * now.mean_density - dilution - cleaning_speed * mass_constraint,
        log_radial=lapse * radial_hubble - 1,
        log_areal=lapse * now.hubble - 1,
    )


def _sound_rate(universe: Universe, now: Slice) -> Array:
    """The most cells that sound can cross in an e-fold, at each point."""
    lapse = universe.fluid.matter(now.n, now.log_entropy).lapse
    horizon = universe.fluid.expansion(now.n).horizon
    return SOUND_SPEED * lapse * horizon * jnp.exp(-now.log_radial) / universe.grid.spacing


def step_size(universe: Universe, now: Slice) -> Array:
    """The longest step in N that follows both sound and the collapse, at every point."""
    lapse = universe.fluid.matter(now.n, now.log_entropy).lapse
    strain_rate = lapse * (jnp.abs(now.theta - 2 * now.hubble) + 2 * jnp.abs(now.hubble))  # radial and transverse
    steps_for_strain = strain_rate / (_MOST_EXPANSION * universe.grid.coarseness)
    steps_for_sound = _sound_rate(universe, now) / _COURANT
    return 1 / jnp.maximum(steps_for_sound, steps_for_strain).max()


def runge_kutta(rates_of: Callable[[State], State], now: State, step: Array) -> State:
    """One classical step of fourth order, for any pytree. The stages are a loop, so that the rates compile once."""

    def one_stage(carry: tuple[State, State], shares: Array) -> tuple[tuple[State, State], None]:
        trial, later = carry
        rate = rates_of(trial)
        trial = jax.tree.map(lambda y, dy: y + shares[0] * step * dy, now, rate)
        later = jax.tree.map(lambda y, dy: y + shares[1] * step * dy, later, rate)
        return (trial, later), None

    (_, later), _ = lax.scan(one_stage, (now, now), jnp.asarray(_RUNGE_KUTTA))
    return later


def advanced(universe: Universe, now: Slice, step: Array) -> Slice:
    """The slice `step` e-folds later, with zigzags from point to point damped."""
    damping = _DISSIPATION * step * _sound_rate(universe, now)
    n, *fields = runge_kutta(partial(rates, universe), now, step)
    stacked = jnp.stack(fields)
    return Slice(n, *(stacked - damping[None] * _apply_stencil(stacked, _ZIGZAG)))


def hubble_radii(universe: Universe, now: Slice) -> Array:
    """RH: the areal radius, in Hubble radii of the background."""
    return universe.grid.r * jnp.exp(now.log_areal) / universe.fluid.expansion(now.n).horizon


def compactness(universe: Universe, now: Slice) -> Array:
    """2M/R = ρ̄ (RH)². It is 1 at a horizon."""
    return now.mean_density * hubble_radii(universe, now) ** 2


def lorentz_factor(grid: Grid, now: Slice) -> Array:
    """Γ = R′/B. It is negative behind the neck of a profile of type II."""
    return (1 + grid.r * grid.slope(now.log_areal)) * jnp.exp(now.log_areal - now.log_radial)


def curvature_compaction(universe: Universe, now: Slice) -> Array:
    """(2/3)(2M/R − U²). Outside the horizon, in radiation, it is the compaction function."""
    return 2 / 3 * (now.mean_density - now.hubble**2) * hubble_radii(universe, now) ** 2


def hamiltonian_constraint(universe: Universe, now: Slice) -> Array:
    """(2/3)(1 − Γ²) less `curvature_compaction`, which vanishes for an exact solution."""
    return 2 / 3 * (1 - lorentz_factor(universe.grid, now) ** 2) - curvature_compaction(universe, now)
