"""The growth of a black hole after its horizon has formed.

The slices stay comoving, but the points keep their areal radius, and the fluid flows through them. They are even in
ln R, from inside the horizon to outside the Hubble radius. The flow is supersonic and outwards at both ends, so neither
needs a condition (compare Bloomfield, Bulhosa and Face, arXiv:1504.02071). The symbols are those of `misner_sharp.py`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...boundary.batches import in_any
from ...numerics.interpolation import cubic_at
from .evolution import horizon_index
from .misner_sharp import SOUND_SPEED, Fluid, Matter, Slice, Universe, runge_kutta

_LAST_SIZE = 0.004  # the horizon over the Hubble radius, at the end. Under 3% of the mass is then still to come
_LEAST_TIME = 0.5  # e-folds in which even a small black hole has swallowed its dense surroundings
# The share of the final mass that is still to come, over 2MH. Steady accretion of radiation has dM/dt = 32√3 π M²ρ,
# so that 1/M is straight in 1/t.
_STILL_TO_COME = 3 * 3**0.5
_MOST_GROWTH = 8.0  # of the mass after the horizon forms, for which the grid leaves room
_MOST_ERROR = 0.04  # of the mass, by the constraint
_SURROUNDINGS = 0.1  # of the Hubble radius, within which that is checked
_INNER_EDGE = 0.9  # of the horizon, which the first point follows
_FOLLOWING_RATE = 0.2  # at which it does, in units of the inflow's
_COURANT = 1.0  # cells that sound crosses in a step
_DISSIPATION = 0.6  # the share of a zigzag that is removed meanwhile; a shock needs more than the smooth collapse
_VISCOSITY = 4.0  # spreads a shock over about six cells
_LEAST_LORENTZ = 1e-4  # of Γ², which is a small difference near the horizon
_STEPS_PER_POINT = 60  # after which a run is given up. A black hole takes 15, and more if it is very small
_EXTRAPOLATION = np.array([4.0, -6.0, 4.0, -1.0])  # the cubic through four values gives the one before them


class Flow(NamedTuple):
    """The outside of the black hole at one time: as in `Slice`, with ln R of the first point. a is 1 at N = 0."""

    n: Array
    log_inner: Array
    log_entropy: Array
    hubble: Array
    mean_density: Array


def _with_ghost_points(values: Array) -> Array:
    """The values with two more at each end: on a cubic inside the horizon, and level outside."""
    for _ in range(2):
        values = jnp.hstack([_EXTRAPOLATION @ values[:4], values, values[-1]])
    return values


def _slope(values: Array) -> Array:
    """The derivative by the index of the points, to fourth order."""
    f = _with_ghost_points(values)
    return (8 * (f[3:-1] - f[1:-3]) - (f[4:] - f[:-4])) / 12


def _zigzag(values: Array) -> Array:
    """The fourth difference, scaled to be 1 for a function that alternates between 1 and −1."""
    f = _with_ghost_points(values)
    return (6 * values - 4 * (f[3:-1] + f[1:-3]) + f[4:] + f[:-4]) / 16


class _Exterior(NamedTuple):
    """The equations of a `Flow`, on a grid that ends at the ln R `log_outer`."""

    fluid: Fluid
    log_outer: Array

    def spacing(self, now: Flow) -> Array:
        """The step in ln R between the points."""
        return (self.log_outer - now.log_inner) / (now.hubble.size - 1)

    def hubble_radii(self, now: Flow) -> Array:
        """RH of each point."""
        log_radius = now.log_inner + self.spacing(now) * np.arange(now.hubble.size)
        return jnp.exp(log_radius - now.n) / self.fluid.expansion(now.n).horizon

    def lorentz_over_radius_squared(self, now: Flow) -> Array:
        """(Γ/RH)², from the constraint Γ² = 1 + U² − 2M/R."""
        in_flat_space = self.hubble_radii(now) ** -2
        return jnp.maximum(in_flat_space + now.hubble**2 - now.mean_density, _LEAST_LORENTZ * in_flat_space)

    def hole_size(self, now: Flow) -> Array:
        """2MH: the black hole's radius in Hubble radii, from the mass inside the first point."""
        return now.mean_density[0] * self.hubble_radii(now)[0] ** 3

    def theta(self, now: Flow) -> Array:
        """The expansion over H, θ = 3h + dh/d ln R."""
        return 3 * now.hubble + _slope(now.hubble) / self.spacing(now)

    def compression_speed(self, now: Flow) -> Array:
        """The speed at which the two sides of a cell approach each other; 0 where the fluid expands."""
        return jnp.maximum(-self.theta(now), 0.0) * self.spacing(now) / jnp.sqrt(self.lorentz_over_radius_squared(now))

    def viscous_matter(self, now: Flow) -> tuple[Matter, Array]:
        """The fluid with the artificial viscosity of von Neumann and Richtmyer, and the factor on its ρ + p."""
        density, pressure, lapse = self.fluid.matter(now.n, now.log_entropy)
        viscosity = _VISCOSITY * self.compression_speed(now) ** 2  # the added pressure, over ρ + p
        heating = 1 + viscosity
        # The lapse changes with it, by Euler's equation d ln A = −dp/(ρ + p), which is integrated inwards.
        log_lapse_change = lax.cumsum(viscosity / heating * _slope(now.log_entropy), reverse=True)
        viscous_pressure = pressure + viscosity * (density + pressure)
        return Matter(density, viscous_pressure, lapse=lapse * jnp.exp(log_lapse_change) / heating), heating

    def rates(self, now: Flow) -> Flow:
        """d/dN at each point: the Misner–Sharp equations, and the advection by the fluid that drifts past it."""
        (_, pressure, lapse), heating = self.viscous_matter(now)
        epsilon = 3 * (1 + self.fluid.expansion(now.n).w) / 2  # −d ln H/dN
        spacing = self.spacing(now)

        # The first point follows the growing horizon, and the last stands still.
        inner_lag = jnp.log(_INNER_EDGE * self.hole_size(now) / self.hubble_radii(now)[0])
        inner_speed = _FOLLOWING_RATE * jnp.abs(lapse[0] * now.hubble[0]) * inner_lag
        grid_speed = inner_speed * np.linspace(1, 0, lapse.size)
        drift = (lapse * now.hubble - grid_speed) / spacing  # in cells for each e-fold

        gravity = now.hubble**2 + now.mean_density / 2 + 3 / 2 * pressure
        pressure_force = self.lorentz_over_radius_squared(now) * _slope(lapse) / spacing
        dilution = 3 * lapse * now.hubble * (now.mean_density + pressure)
        return Flow(
            n=jnp.ones_like(now.n),
            log_inner=inner_speed,
            log_entropy=3 - lapse * heating * self.theta(now) - drift * _slope(now.log_entropy),
            hubble=epsilon * now.hubble - lapse * gravity + pressure_force - drift * _slope(now.hubble),
            mean_density=2 * epsilon * now.mean_density - dilution - drift * _slope(now.mean_density),
        )

    def signal_rate(self, now: Flow) -> Array:
        """The cells that the flow, sound and the viscosity together cross in an e-fold."""
        matter, _ = self.viscous_matter(now)
        through_fluid = SOUND_SPEED + _VISCOSITY * self.compression_speed(now)
        speed = jnp.abs(now.hubble) + through_fluid * jnp.sqrt(self.lorentz_over_radius_squared(now))
        return matter.lapse * speed / self.spacing(now)

    def advanced(self, now: Flow) -> Flow:
        """The flow after the longest stable step, with zigzags from point to point damped."""
        signal_rate = self.signal_rate(now)
        step = _COURANT / signal_rate.max()
        n, log_inner, *fields = runge_kutta(self.rates, now, step)
        damping = _DISSIPATION * step * signal_rate
        return Flow(n, log_inner, *(values - damping * _zigzag(values) for values in fields))

    def mass_error(self, now: Flow) -> Array:
        """How far the mass around the black hole differs from the sum of its shells, as a share of the hole's."""
        density = self.fluid.matter(now.n, now.log_entropy).density
        radii = self.hubble_radii(now)
        excess_inside = (now.mean_density - 1) * radii**3  # 2MH, less the background's
        excess_of_shell = 3 * (density - 1) * radii**3 * self.spacing(now)
        mismatch = jnp.where(radii < _SURROUNDINGS, _slope(excess_inside) - excess_of_shell, 0.0)
        return jnp.abs(mismatch.sum()) / self.hole_size(now)


def _exterior_of(universe: Universe, last: Slice) -> tuple[_Exterior, Flow]:
    """Move a slice outside its horizon to a grid in ln R with twice its points. Beyond its edge all is level."""
    points = universe.grid.r.size
    horizon = horizon_index(universe, last)
    log_radius = jnp.log(universe.grid.r) + last.log_areal + last.n
    log_inner = log_radius[horizon]
    log_hubble_radius = last.n + jnp.log(universe.fluid.expansion(last.n).horizon)
    # The grid must hold the Hubble radius at the end, which grows as a².
    log_outer = jnp.maximum(log_inner + np.log(_MOST_GROWTH / _LAST_SIZE), log_hubble_radius + 2 * _LEAST_TIME)

    # R may fall with r inside the horizon. Those points are not used.
    ascending = jnp.where(np.arange(points) < horizon, log_inner - 1, log_radius)
    old_index = jnp.interp(jnp.linspace(log_inner, log_outer, 2 * points), ascending, np.arange(points, dtype=float))
    fields = jnp.stack([last.log_entropy, last.hubble, jnp.log(last.mean_density)], axis=1)
    log_entropy, hubble, log_mean_density = cubic_at(fields, old_index).T
    return _Exterior(universe.fluid, log_outer), Flow(last.n, log_inner, log_entropy, hubble, jnp.exp(log_mean_density))


def accreted_mass(universe: Universe, last: Slice, wanted: Array) -> Array:
    """The final mass of a slice's black hole, over the horizon mass at N = 0. NaN if not `wanted`, or not resolved.

    The flow is followed until the hole is small beside the Hubble radius. Steady accretion gives the rest.
    """
    exterior, first = _exterior_of(universe, last)
    most_steps = _STEPS_PER_POINT * first.hubble.size

    def is_accreting(now: Flow) -> Array:
        return wanted & ((exterior.hole_size(now) > _LAST_SIZE) | (now.n < first.n + _LEAST_TIME))

    def unfinished(state: tuple[Flow, Array]) -> Array:
        now, steps = state
        return in_any(is_accreting(now)) & (steps < most_steps)

    def step(state: tuple[Flow, Array]) -> tuple[Flow, Array]:
        now, steps = state
        later = jax.tree.map(partial(jnp.where, is_accreting(now)), exterior.advanced(now), now)
        return later, steps + 1

    final, _ = lax.while_loop(unfinished, step, (first, jnp.array(0)))
    size = exterior.hole_size(final)
    mass = size * jnp.exp(final.n) * universe.fluid.expansion(final.n).horizon  # 2M = 2MH · aη
    resolved = wanted & ~is_accreting(final) & (exterior.mass_error(final) < _MOST_ERROR)
    return jnp.where(resolved, mass / (1 - _STILL_TO_COME * size), jnp.nan)
