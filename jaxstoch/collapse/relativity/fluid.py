"""The fluid that collapses: pure radiation, or the plasma of the Standard Model's thermal history.

Time is N, the background's ln a, and is 0 when the Hubble radius is the simulation's unit of length. A point's state
is its entropy density s. Entropy is conserved, so in comoving slices the lapse is the background's temperature over
the point's.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...cosmology.thermal_history import history
from ...numerics.interpolation import cubic_pieces, look_up

_CELLS = 2048  # of the table in ln s: each spans 3% in s, and the crossover a factor of 100


class Matter(NamedTuple):
    """The energy density and the pressure, both over the background's energy density, and the lapse."""

    density: Array
    pressure: Array
    lapse: Array


class Expansion(NamedTuple):
    """The background's comoving Hubble radius η = 1/aH, and its w."""

    horizon: Array
    w: Array


class Radiation(NamedTuple):
    """p = ρ/3."""

    def expansion(self, n: Array) -> Expansion:
        """The background at this time."""
        return Expansion(horizon=jnp.exp(n), w=jnp.asarray(1 / 3))

    def matter(self, n: Array, log_entropy: Array) -> Matter:
        """The fluid where ln s exceeds the background's by `log_entropy`."""
        temperature = jnp.exp(log_entropy / 3)
        return Matter(density=temperature**4, pressure=temperature**4 / 3, lapse=1 / temperature)


class Plasma(NamedTuple):
    """The Standard Model as one perfect fluid. `log_entropy` is its ln s at N = 0."""

    log_entropy: Array

    def expansion(self, n: Array) -> Expansion:
        """The background at this time."""
        log_density, w = _equation_of_state(self.log_entropy - 3 * n)
        log_density_then, _ = _equation_of_state(self.log_entropy)
        return Expansion(horizon=jnp.exp((log_density_then - log_density) / 2 - n), w=w)

    def matter(self, n: Array, log_entropy: Array) -> Matter:
        """The fluid where ln s exceeds the background's by `log_entropy`."""
        log_mean_density, mean_w = _equation_of_state(self.log_entropy - 3 * n)
        log_density, w = _equation_of_state(self.log_entropy - 3 * n + log_entropy)
        density = jnp.exp(log_density - log_mean_density)
        temperature = density * (1 + w) / (1 + mean_w) * jnp.exp(-log_entropy)
        return Matter(density=density, pressure=w * density, lapse=1 / temperature)


Fluid = Radiation | Plasma


def fluid_at(log_k: Array, g: Array | None) -> Fluid:
    """For lengths in units of 1/k: pure radiation if g is constant, and for None the thermal history."""
    if g is not None:
        return Radiation()
    table = _table()
    inside = jnp.clip(log_k, table.log_k[0], table.log_k[-1])
    return Plasma(jnp.interp(inside, table.log_k, table.log_entropy) + 3 * (log_k - inside))


class _Table(NamedTuple):
    """ln k and ln s through the history; and on even cells of ln s, the cubics of ln(ρ/s^(4/3)) and of w."""

    log_k: np.ndarray
    log_entropy: np.ndarray
    pieces: np.ndarray


@cache
def _table() -> _Table:
    """s is integrated from w(ρ), by d ln s = d ln ρ/(1 + w), so that the first law holds exactly."""
    past = history()
    log_density = -2 * np.log(past.mass)
    steps = np.diff(log_density) / (1 + (past.w[1:] + past.w[:-1]) / 2)
    log_entropy = np.concatenate([[0.0], np.cumsum(steps)])
    nodes = np.linspace(0, log_entropy[-1], _CELLS + 1)
    columns = [np.interp(nodes, log_entropy, y) for y in (log_density - 4 / 3 * log_entropy, past.w)]
    return _Table(past.log_k, log_entropy, np.stack(cubic_pieces(np.stack(columns, axis=1)), axis=1))


def _equation_of_state(log_entropy: Array) -> tuple[Array, Array]:
    """ln ρ, up to a constant, and w. Beyond the table the plasma is radiation."""
    table = _table()
    values = look_up(table.pieces, log_entropy / table.log_entropy[-1] * _CELLS)
    return values[..., 0] + 4 / 3 * log_entropy, values[..., 1]
