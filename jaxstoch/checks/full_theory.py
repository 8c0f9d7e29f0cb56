"""The full system (eqs. 2.3–2.6): φ and π with noise, and modes that evolve in each run's own background.

V is rebuilt from the classical track as a function of χ, the distance that the canonical field has rolled.
So one compiled simulation serves every kind of model, and π = dχ/dN is positive on the track.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..boundary.stages import stage
from ..inflation.background import log_horizon, log_hubble_pivot, state_at
from ..inflation.mesh import mesh_of
from ..inflation.mode_equation import mode_functions
from ..numerics.interpolation import Table, cubic_table
from ..numerics.oscillator import Wave, apply, transfer
from ..numerics.runge_kutta import dormand_prince
from ..stochastic.field_map import FieldMap, field_map
from ..stochastic.process import Process

_SETTLE = 3.0  # e-folds past N_c at which the final φ lies, so that every run is back on the track there
_PATIENCE = 40.0  # e-folds after N_c without reaching it that count as trapped
_COAST_STEP = 0.05


class FullSystem(NamedTuple):
    """What all runs share. Times count from N_ini, and aH and k are in units of aH then."""

    dn: Array
    field: FieldMap
    log_slope: Table  # V′/V against `field.coordinate`
    log_potential: Table
    start: Array  # χ and π
    ends: Array  # χ at the track's start, the hilltop, the final surface and the track's end
    k: Array
    power_unit: Array  # P_φ = power_unit |u|² e^(−2N)
    wave: Wave | None  # u and du/dN of each mode
    noiseless: Array  # each step's P_φ and δφ′/δφ on the classical track


@partial(stage, static_argnums=1, effort="hot")
def build(proc: Process, backreaction: bool) -> FullSystem:
    """The full system over the window of a process, with the same modes and steps."""
    bg, chain = proc.background, proc.chain
    clock = jnp.linspace(chain.earliest, chain.latest, 2 * bg.precision.table_cells + 1)
    track = state_at(bg, proc.n_ini + clock)
    field = field_map(clock, jnp.exp(track.log_eps1), track.eps2)
    marks = jnp.stack(
        [
            0.0,
            jnp.nan_to_num(bg.n_hilltop - proc.n_ini, nan=-jnp.inf),
            jnp.minimum(proc.n_c - proc.n_ini + _SETTLE, chain.latest - 0.25),
        ]
    )
    origin, hilltop, final = field.distance(marks)
    first, last = field.distance(clock[jnp.array([0, -1])])

    span = field.coordinate(first), field.coordinate(last)
    state = state_at(bg, proc.n_ini + jnp.append(0.0, field.clock(jnp.linspace(*span, clock.size))))
    eps1 = jnp.exp(state.log_eps1)
    log_slope = -jnp.sqrt(2 * eps1) * (1 + state.eps2 / (6 - 2 * eps1))  # eq. 2.3, solved for V′/V
    log_potential = jnp.log(3 - eps1) + 2 * (state.log_hubble - state.log_hubble[0])

    horizon = log_horizon(bg, proc.n[:-1])
    log_k, wave = horizon + jnp.log(proc.sigma), None
    if backreaction:
        u, du = mode_functions(bg, mesh_of(bg), log_k, jnp.full_like(log_k, proc.n_ini))
        wave = (u.real, u.imag), (du.real, du.imag)
    return FullSystem(
        dn=chain.dn,
        field=field,
        log_slope=cubic_table(*span, log_slope[1:]),
        log_potential=cubic_table(*span, log_potential[1:]),
        start=jnp.stack([origin, jnp.sqrt(2 * eps1[0])]),
        ends=jnp.stack([first, hilltop, final, last]),
        k=jnp.exp(log_k - horizon[0]),
        power_unit=jnp.exp(2 * (log_k + log_hubble_pivot(bg) - proc.n_ini)) / (4 * math.pi**2),
        wave=wave,
        noiseless=jnp.stack([proc.modes.field_power, proc.modes.kick_direction], 1),
    )


def _log_slope(system: FullSystem, chi: Array) -> Array:
    return system.log_slope(system.field.coordinate(chi))


def _roll(system: FullSystem, y: Array, h: Array) -> Array:
    """One classical step of (χ, π)."""

    def rate(_: Array, y: Array) -> Array:
        return jnp.stack([y[1], -(3 - y[1] ** 2 / 2) * (y[1] + _log_slope(system, y[0]))])

    return dormand_prince(rate, jnp.zeros(()), y, h)[0]


def _evolve_modes(system: FullSystem, wave: Wave, n: Array, nodes: Array) -> Wave:
    """Eq. 2.4 across a step, from each run's (χ, π) at its start, middle and end."""
    chi, pi, h = nodes[:, 0], nodes[:, 1], system.dn
    eps1, (slope, bend) = pi**2 / 2, jax.jvp(partial(_log_slope, system), (chi,), (jnp.ones_like(chi),))
    times = (n + h * jnp.array([0.0, 0.5, 1.0]))[:, None]
    horizon = jnp.exp(times + system.log_potential(system.field.coordinate(chi)) / 2) / jnp.sqrt(3 - eps1)
    pump = horizon**2 * (2 - eps1 - (3 - eps1) * (2 * eps1 + 2 * pi * slope + bend + slope**2))  # z″/z

    def simpson(f: Array) -> Array:
        return h * (f[0] + 4 * f[1] + f[2]) / 6

    length = simpson(1 / horizon)
    area, tilt = simpson(pump / horizon), length**2 * (pump[2] - pump[0]) / 2
    m11, m12, m21, m22 = transfer(length[None], area[None], tilt[None], system.k[:, None] ** 2)
    before, after = horizon[0][None], horizon[2][None]
    return apply([m11, m12 * before, m21 / after, m22 * before / after], wave)


def simulate(system: FullSystem, noise: Array) -> Array:
    """ΔN of each run of eq. 2.3 with its noise, which has the shape (steps, runs).

    Trapped runs give +∞, and those past the track's end −∞.
    """
    steps, runs = noise.shape

    def step(state: tuple, row: tuple[Array, Array]) -> tuple[tuple, None]:
        (y, wave), (i, xi) = state, row
        if wave is None:
            power, direction = system.noiseless[i]
        else:
            u, du = jnp.array(jax.tree.map(lambda x: x[i], wave))
            size = (u**2).sum(0)
            power, direction = (system.power_unit[i] * size * jnp.exp(-2 * i * system.dn), (u * du).sum(0) / size - 1)
        kick = jnp.sqrt(jnp.maximum(1 - y[1] ** 2 / 2, 0) * power * system.dn) * xi
        y = y + jnp.stack([kick, kick * direction])  # eq. 2.14
        end, later = lax.scan(lambda y, _: (_roll(system, y, system.dn / 2),) * 2, y, None, length=2)
        if wave is not None:
            wave = _evolve_modes(system, wave, i * system.dn, jnp.concatenate([y[None], later]))
        return (end, wave), None

    wave = jax.tree.map(lambda x: jnp.repeat(x[:, None], runs, 1), system.wave)
    (y, _), _ = lax.scan(step, (jnp.repeat(system.start[:, None], runs, 1), wave), (jnp.arange(steps), noise))
    return _coast(system, y, steps * system.dn)


def _coast(system: FullSystem, y: Array, n_c: Array) -> Array:
    """Roll on without kicks to the final φ."""
    first, hilltop, final, last = system.ends

    def rolling(y: Array, n: Array) -> Array:
        trapped = ((y[0] < hilltop) & (y[1] <= 0)) | (y[0] < first)
        return (y[0] < final) & ~trapped & (n < n_c + _PATIENCE)

    def roll(state: tuple[Array, Array]) -> tuple[Array, Array]:
        y, n = state
        go = rolling(y, n)
        return jnp.where(go[None], _roll(system, y, jnp.asarray(_COAST_STEP)), y), n + _COAST_STEP * go

    y, n = lax.while_loop(lambda state: rolling(*state).any(), roll, (y, jnp.full(y.shape[1], n_c)))
    # The track's clock takes back the part of the last step that overshot the final φ.
    delay = n - system.field.clock(system.field.coordinate(y[0]))
    return jnp.where(y[0] < final, jnp.inf, jnp.where(y[0] > last, -jnp.inf, delay))
