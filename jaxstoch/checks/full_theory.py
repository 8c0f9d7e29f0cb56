"""The full system (eqs. 2.3–2.6): φ and π with noise, and modes that evolve in each run's own background.

V is rebuilt from the classical track as a function of χ, the distance that the canonical field has rolled.
So one compiled simulation serves every kind of model, and π = dχ/dN is positive on the track. An array `y` has χ
and π along its first axis, and the runs along its last. A mode is u = aδφ, up to a constant factor.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..boundary.stages import jit_stage
from ..inflation.background import log_horizon, log_hubble_pivot, state_at
from ..inflation.mesh import mesh_of
from ..inflation.mode_equation import mode_functions
from ..numerics.interpolation import Table, cubic_table
from ..numerics.oscillator import Wave, apply, transfer
from ..numerics.runge_kutta import dormand_prince
from ..stochastic.field_map import FieldMap, field_map
from ..stochastic.process import Process

_SETTLING_TIME = 3.0  # e-folds past N_c at which the final φ lies, so that every run is back on the track there
_END_MARGIN = 0.25  # e-folds: the final φ lies at least this far before the track's end, which the last step overshoots
_TRAPPED_AFTER = 40.0  # e-folds after N_c without reaching the final φ that count as trapped
_COAST_STEP = 0.05  # e-folds, after the last kick


class Landmarks(NamedTuple):
    """χ at the track's start, at the hilltop, at the final φ where ΔN is read, and at the track's end."""

    first: Array
    hilltop: Array
    final: Array
    last: Array


class FullSystem(NamedTuple):
    """What all runs share. Times count from N_ini, and aH and k are in units of aH then.

    Attributes:
        dn: The step, in e-folds.
        field: The map between χ and the classical clock.
        log_slope: V′/V, against `field.coordinate`.
        log_potential: ln(V/H²) against the same, with the H of N_ini.
        start: χ and π at N_ini.
        landmarks: The values of χ that decide how a run ends.
        k: The mode that kicks at each step.
        power_unit: For each mode, the factor in P_φ = power_unit |u|² e^(−2N).
        wave: u and du/dN of each mode at N_ini. It is None without backreaction.
        classical_kicks: For each step, P_φ and δφ′/δφ on the classical track, which serve without backreaction.
    """

    dn: Array
    field: FieldMap
    log_slope: Table
    log_potential: Table
    start: Array
    landmarks: Landmarks
    k: Array
    power_unit: Array
    wave: Wave | None
    classical_kicks: Array


def _potential_tables(proc: Process, field: FieldMap, landmarks: Landmarks, nodes: int) -> tuple[Table, Table, Array]:
    """V′/V and ln(V/H²) of `FullSystem`, from ε₁, ε₂ and H along the track; and π at N_ini."""
    low = field.coordinate(landmarks.first)
    high = field.coordinate(landmarks.last)
    clock = jnp.append(0.0, field.clock(jnp.linspace(low, high, nodes)))  # N_ini, and then the tables' nodes
    state = state_at(proc.background, proc.n_ini + clock)
    eps1 = jnp.exp(state.log_eps1)
    speed = jnp.sqrt(2 * eps1)
    log_slope = -speed * (1 + state.eps2 / (6 - 2 * eps1))  # eq. 2.3, solved for V′/V
    log_potential = jnp.log(3 - eps1) + 2 * (state.log_hubble - state.log_hubble[0])  # V = (3 − ε₁) H²
    return cubic_table(low, high, log_slope[1:]), cubic_table(low, high, log_potential[1:]), speed[0]


@partial(jit_stage, static_argnums=1, optimisation="full")
def full_system(proc: Process, backreaction: bool) -> FullSystem:
    """The full system over the window of a process, with the same modes and steps."""
    bg = proc.background
    clock = jnp.linspace(proc.chain.earliest, proc.chain.latest, 2 * bg.precision.table_cells + 1)
    track = state_at(bg, proc.n_ini + clock)
    field = field_map(clock, jnp.exp(track.log_eps1), track.eps2)

    hilltop_clock = jnp.nan_to_num(bg.n_hilltop - proc.n_ini, nan=-jnp.inf)  # without a hilltop, the track's start
    final_clock = jnp.minimum(proc.n_c - proc.n_ini + _SETTLING_TIME, proc.chain.latest - _END_MARGIN)
    first_chi, *others = field.distance(jnp.stack([0.0, clock[0], hilltop_clock, final_clock, clock[-1]]))
    landmarks = Landmarks(*others)
    log_slope, log_potential, first_pi = _potential_tables(proc, field, landmarks, clock.size)

    log_horizons = log_horizon(bg, proc.n[:-1])  # ln aH at each step
    log_k = log_horizons + jnp.log(proc.sigma)
    wave = None
    if backreaction:
        u, du = mode_functions(bg, mesh_of(bg), log_k, jnp.full_like(log_k, proc.n_ini))
        wave = (u.real, u.imag), (du.real, du.imag)
    return FullSystem(
        dn=proc.chain.dn,
        field=field,
        log_slope=log_slope,
        log_potential=log_potential,
        start=jnp.stack([first_chi, first_pi]),
        landmarks=landmarks,
        k=jnp.exp(log_k - log_horizons[0]),
        power_unit=jnp.exp(2 * (log_k + log_hubble_pivot(bg) - proc.n_ini)) / (4 * math.pi**2),
        wave=wave,
        classical_kicks=jnp.stack([proc.modes.field_power, proc.modes.kick_direction], axis=1),
    )


def _log_slope(system: FullSystem, chi: Array) -> Array:
    """V′/V at χ."""
    return system.log_slope(system.field.coordinate(chi))


def _roll(system: FullSystem, y: Array, step: Array) -> Array:
    """(χ, π) after `step` e-folds without noise: χ′ = π and π′ = −(3 − π²/2)(π + V′/V)."""

    def rate(_: Array, y: Array) -> Array:
        chi, pi = y
        return jnp.stack([pi, -(3 - pi**2 / 2) * (pi + _log_slope(system, chi))])

    return dormand_prince(rate, jnp.zeros(()), y, step)[0]


def _evolve_modes(system: FullSystem, wave: Wave, n: Array, path: Array) -> Wave:
    """Take each run's modes, of the shape (modes, runs), across the step that starts at N = n (eq. 2.4).

    In conformal time η that is u″ = (z″/z − k²) u. `path` has `y` at the step's start, middle and end.
    """
    chi = path[:, 0]
    pi = path[:, 1]
    eps1 = pi**2 / 2
    log_slope, log_slope_change = jax.jvp(partial(_log_slope, system), (chi,), (jnp.ones_like(chi),))
    times = (n + system.dn * jnp.array([0.0, 0.5, 1.0]))[:, None]
    a_hubble = jnp.exp(times + system.log_potential(system.field.coordinate(chi)) / 2) / jnp.sqrt(3 - eps1)
    # V″/V is (V′/V)′ + (V′/V)².
    mass_term = (3 - eps1) * (2 * eps1 + 2 * pi * log_slope + log_slope_change + log_slope**2)
    pump = a_hubble**2 * (2 - eps1 - mass_term)  # z″/z

    def simpson(f: Array) -> Array:
        return system.dn * (f[0] + 4 * f[1] + f[2]) / 6

    length = simpson(1 / a_hubble)  # of the step in η
    area = simpson(pump / a_hubble)
    tilt = length**2 * (pump[2] - pump[0]) / 2
    m11, m12, m21, m22 = transfer(length[None], area[None], tilt[None], system.k[:, None] ** 2)
    # That matrix acts on du/dη = aH du/dN.
    before = a_hubble[0][None]
    after = a_hubble[2][None]
    return apply([m11, m12 * before, m21 / after, m22 * before / after], wave)


def _kicking_mode(system: FullSystem, wave: Wave | None, index: Array) -> tuple[Array, Array]:
    """P_φ and δφ′/δφ of the mode that kicks at this step: in each run's own background, or else the classical one."""
    if wave is None:
        power, direction = system.classical_kicks[index]
        return power, direction
    u, du = jnp.array(jax.tree.map(lambda x: x[index], wave))  # each with its real and imaginary part along axis 0
    u_squared = (u**2).sum(0)
    power = system.power_unit[index] * u_squared * jnp.exp(-2 * index * system.dn)
    return power, (u * du).sum(0) / u_squared - 1


def simulate(system: FullSystem, noise: Array) -> Array:
    """ΔN of each run of eq. 2.3 with its noise, which has the shape (steps, runs).

    Trapped runs give +∞, and those past the track's end −∞.
    """
    steps, runs = noise.shape

    def half_step(y: Array, _: None) -> tuple[Array, Array]:
        y = _roll(system, y, system.dn / 2)
        return y, y

    def kick_and_roll(state: tuple[Array, Wave | None], row: tuple[Array, Array]) -> tuple[tuple, None]:
        y, wave = state
        index, xi = row
        power, direction = _kicking_mode(system, wave, index)
        eps1 = y[1] ** 2 / 2
        kick = jnp.sqrt(jnp.maximum(1 - eps1, 0) * power * system.dn) * xi
        kicked = y + jnp.stack([kick, kick * direction])  # eq. 2.14
        end, middle_and_end = lax.scan(half_step, kicked, length=2)
        if wave is not None:
            wave = _evolve_modes(system, wave, index * system.dn, jnp.concatenate([kicked[None], middle_and_end]))
        return (end, wave), None

    start = jax.tree.map(lambda x: jnp.repeat(x[:, None], runs, axis=1), (system.start, system.wave))
    (y, _), _ = lax.scan(kick_and_roll, start, (jnp.arange(steps), noise))
    return _delay_after_coasting(system, y, n_c=steps * system.dn)


def _delay_after_coasting(system: FullSystem, y: Array, n_c: Array) -> Array:
    """ΔN of runs that roll on from N_c without kicks, to the final φ. It is ±∞ as in `simulate`."""
    landmarks = system.landmarks

    def is_rolling(state: tuple[Array, Array]) -> Array:
        (chi, pi), n = state
        trapped = ((chi < landmarks.hilltop) & (pi <= 0)) | (chi < landmarks.first)
        return (chi < landmarks.final) & ~trapped & (n < n_c + _TRAPPED_AFTER)

    def roll(state: tuple[Array, Array]) -> tuple[Array, Array]:
        y, n = state
        rolling = is_rolling(state)
        later = _roll(system, y, jnp.asarray(_COAST_STEP))
        return jnp.where(rolling[None], later, y), jnp.where(rolling, n + _COAST_STEP, n)

    (chi, _), n = lax.while_loop(lambda state: is_rolling(state).any(), roll, (y, jnp.full(y.shape[1], n_c)))
    # The track's clock takes back the part of the last step that overshot the final φ.
    delay = n - system.field.clock(system.field.coordinate(chi))
    return jnp.where(chi < landmarks.final, jnp.inf, jnp.where(chi > landmarks.last, -jnp.inf, delay))
