"""The growth of a black hole after its horizon has formed.

The slices stay comoving, but the points keep their areal radius, and the fluid flows through them. They are even in
ln R, from inside the horizon to outside the Hubble radius. The flow is supersonic and outwards at both ends, so neither
needs a condition (compare Bloomfield, Bulhosa and Face, arXiv:1504.02071).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...boundary.batches import in_any
from ...numerics.interpolation import cubic_pieces, look_up
from .evolution import Universe, horizon_index
from .fluid import Fluid, Matter
from .misner_sharp import SOUND_SPEED, Slice, runge_kutta

_LAST_SIZE = 0.004  # the horizon over the Hubble radius, at the end. Under 3% of the mass is then still to come
_LEAST_TIME = 0.5  # e-folds in which even a small black hole has swallowed its dense surroundings
# That share over 2MH. Steady accretion of radiation has dM/dt = 32√3 π M²ρ, so that 1/M is straight in 1/t.
_STILL_TO_COME = 3 * 3**0.5
_MOST_GROWTH = 8.0  # of the mass after the horizon forms, for which the grid leaves room
_MOST_ERROR = 0.04  # of the mass, by the constraint
_SURROUNDINGS = 0.1  # of the Hubble radius, within which that is checked
_INNER_EDGE = 0.9  # of the horizon, which the first point follows
_FOLLOWING = 0.2  # the rate at which it does, in units of the inflow's
_COURANT = 1.0  # cells that sound crosses in a step
_DISSIPATION = 0.6  # the share of a zigzag that is removed meanwhile; a shock needs more than the smooth collapse
_VISCOSITY = 4.0  # spreads a shock over about six cells
_LEAST_LORENTZ = 1e-4  # of Γ², which is a small difference near the horizon
_STEPS_PER_POINT = 60  # a black hole takes 15, and more if it is very small
_ONE_SIDED = np.array([4.0, -6.0, 4.0, -1.0])  # the cubic through four values gives the next


class Flow(NamedTuple):
    """The outside of the black hole: as a `Slice`, with ln R of the first point. a is 1 at N = 0."""

    n: Array
    log_inner: Array
    log_entropy: Array
    hubble: Array
    mean_density: Array


def _continued(values: Array) -> Array:
    """With two more points at each end: on a cubic inside the horizon, and level outside."""
    for _ in range(2):
        values = jnp.hstack([_ONE_SIDED @ values[:4], values, values[-1]])
    return values


def _slope(values: Array) -> Array:
    """d/di, to fourth order."""
    f = _continued(values)
    return (8 * (f[3:-1] - f[1:-3]) - (f[4:] - f[:-4])) / 12


def _zigzag(values: Array) -> Array:
    """The fourth difference, scaled to be 1 for a function that alternates between 1 and −1."""
    f = _continued(values)
    return (6 * values - 4 * (f[3:-1] + f[1:-3]) + f[4:] + f[:-4]) / 16


class _Outside(NamedTuple):
    """The equations on a grid that ends at this ln R."""

    fluid: Fluid
    log_outer: Array

    def spacing(self, now: Flow) -> Array:
        return (self.log_outer - now.log_inner) / (now.hubble.size - 1)

    def hubble_radii(self, now: Flow) -> Array:
        log_radius = now.log_inner + self.spacing(now) * np.arange(now.hubble.size)
        return jnp.exp(log_radius - now.n) / self.fluid.expansion(now.n).horizon

    def lorentz_over_radius(self, now: Flow) -> Array:
        """(Γ/RH)², from the constraint."""
        flat = self.hubble_radii(now) ** -2
        return jnp.maximum(flat + now.hubble**2 - now.mean_density, _LEAST_LORENTZ * flat)

    def size(self, now: Flow) -> Array:
        """2MH, with the mass inside the first point."""
        return now.mean_density[0] * self.hubble_radii(now)[0] ** 3

    def theta(self, now: Flow) -> Array:
        return 3 * now.hubble + _slope(now.hubble) / self.spacing(now)

    def squeeze(self, now: Flow) -> Array:
        """The speed at which the two sides of a cell approach each other."""
        return jnp.maximum(-self.theta(now), 0.0) * self.spacing(now) / jnp.sqrt(self.lorentz_over_radius(now))

    def viscous_matter(self, now: Flow) -> tuple[Matter, Array]:
        """The fluid with the artificial viscosity of von Neumann and Richtmyer, and the factor on its enthalpy."""
        density, pressure, lapse = self.fluid.matter(now.n, now.log_entropy)
        viscosity = _VISCOSITY * self.squeeze(now) ** 2
        heating = 1 + viscosity
        # Euler's equation, d ln A = −dp/(ρ + p), is integrated inwards.
        shift = lax.cumsum(viscosity / heating * _slope(now.log_entropy), reverse=True)
        return Matter(density, pressure + viscosity * (density + pressure), lapse * jnp.exp(shift) / heating), heating

    def rates(self, now: Flow) -> Flow:
        """d/dN at each point, which the fluid drifts past."""
        _, w = self.fluid.expansion(now.n)
        (_, pressure, lapse), heating = self.viscous_matter(now)
        epsilon, spacing = 3 * (1 + w) / 2, self.spacing(now)
        lag = jnp.log(_INNER_EDGE * self.size(now) / self.hubble_radii(now)[0])
        edge_speed = _FOLLOWING * jnp.abs(lapse[0] * now.hubble[0]) * lag
        drift = (lapse * now.hubble - edge_speed * np.linspace(1, 0, lapse.size)) / spacing  # in cells

        gravity = now.hubble**2 + now.mean_density / 2 + 3 / 2 * pressure
        push = self.lorentz_over_radius(now) * _slope(lapse) / spacing
        work = 3 * lapse * now.hubble * (now.mean_density + pressure)
        return Flow(
            n=jnp.ones_like(now.n),
            log_inner=edge_speed,
            log_entropy=3 - lapse * heating * self.theta(now) - drift * _slope(now.log_entropy),
            hubble=epsilon * now.hubble - lapse * gravity + push - drift * _slope(now.hubble),
            mean_density=2 * epsilon * now.mean_density - work - drift * _slope(now.mean_density),
        )

    def signal_rate(self, now: Flow) -> Array:
        """The cells that the flow and sound cross in an e-fold."""
        lapse = self.viscous_matter(now)[0].lapse
        spreading = SOUND_SPEED + _VISCOSITY * self.squeeze(now)
        speed = jnp.abs(now.hubble) + spreading * jnp.sqrt(self.lorentz_over_radius(now))
        return lapse * speed / self.spacing(now)

    def advanced(self, now: Flow) -> Flow:
        rate = self.signal_rate(now)
        step = _COURANT / rate.max()
        later = runge_kutta(self.rates, now, step)
        damping = _DISSIPATION * step * rate
        return Flow(later.n, later.log_inner, *(values - damping * _zigzag(values) for values in later[2:]))

    def error(self, now: Flow) -> Array:
        """How far the mass around the black hole differs from the sum of its shells, as a share of the hole's."""
        density = self.fluid.matter(now.n, now.log_entropy).density
        radii = self.hubble_radii(now)
        excess = (now.mean_density - 1) * radii**3
        mismatch = _slope(excess) - 3 * (density - 1) * radii**3 * self.spacing(now)
        return jnp.abs(jnp.where(radii < _SURROUNDINGS, mismatch, 0.0).sum()) / self.size(now)


def _handed_over(universe: Universe, last: Slice) -> tuple[_Outside, Flow]:
    """The slice outside its horizon, on the grid in ln R. Beyond the old grid the universe is unperturbed."""
    points = universe.grid.r.size
    horizon = horizon_index(universe, last)
    log_radius = jnp.log(universe.grid.r) + last.log_areal + last.n
    log_inner = log_radius[horizon]
    # R may fall with r inside the horizon. Those points are not used.
    ascending = jnp.where(np.arange(points) < horizon, log_inner - 1, log_radius)
    log_hubble_radius = last.n + jnp.log(universe.fluid.expansion(last.n).horizon)
    log_outer = jnp.maximum(log_inner + np.log(_MOST_GROWTH / _LAST_SIZE), log_hubble_radius + 2 * _LEAST_TIME)
    index = jnp.interp(jnp.linspace(log_inner, log_outer, 2 * points), ascending, np.arange(points, dtype=float))
    fields = jnp.stack([last.log_entropy, last.hubble, jnp.log(last.mean_density)], axis=1)
    log_entropy, hubble, log_mean_density = look_up(jnp.stack(cubic_pieces(fields), axis=1), index).T
    return _Outside(universe.fluid, log_outer), Flow(last.n, log_inner, log_entropy, hubble, jnp.exp(log_mean_density))


def accreted_mass(universe: Universe, last: Slice, wanted: Array) -> Array:
    """The final mass of a slice's black hole, over the horizon mass at N = 0. NaN if not `wanted`, or not resolved."""
    outside, first = _handed_over(universe, last)
    limit = _STEPS_PER_POINT * first.hubble.size

    def going(now: Flow) -> Array:
        return wanted & ((outside.size(now) > _LAST_SIZE) | (now.n < first.n + _LEAST_TIME))

    def step(state: tuple[Flow, Array]) -> tuple[Flow, Array]:
        now, count = state
        return jax.tree.map(partial(jnp.where, going(now)), outside.advanced(now), now), count + 1

    now, _ = lax.while_loop(lambda state: in_any(going(state[0])) & (state[1] < limit), step, (first, jnp.array(0)))
    size = outside.size(now)
    mass = size * jnp.exp(now.n) * universe.fluid.expansion(now.n).horizon
    resolved = wanted & ~going(now) & (outside.error(now) < _MOST_ERROR)
    return jnp.where(resolved, mass / (1 - _STILL_TO_COME * size), jnp.nan)
