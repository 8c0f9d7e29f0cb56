"""The Mukhanov–Sasaki equation from Bunch–Davies data (eq. 2.4, eq. 2.5), for all k on one mesh in time.

The variable is u = √(2k) a δφ, which obeys u″ + (k² − z″/z) u = 0 in conformal time, with z = a√(2ε₁).
Units are such that aH = 1 at the pivot. One step can span many periods, so a mode starts far inside the
Hubble radius, early enough to feel a sharp feature, at no extra cost.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..compiling.stages import stage
from ..numerics.arrays import any_true, at_least, columns, running_sum, split, take, within
from ..numerics.batches import in_any, in_batches
from ..numerics.interpolation import linear, locate
from ..numerics.oscillator import transfer
from ..numerics.quadrature import legendre
from .background import LOG_EPS1, Background, ends_inflation, log_horizon, log_hubble_pivot, state_at

OUTSIDE = 0.05  # the largest k/aH at the end for which a mode counts as frozen
_LATE = 4.0  # e-folds: ultra-slow roll that ends this close to a model's stop makes a peak in modes that are not
_VACUUM = 1e5  # a mode stays in the vacuum until k/aH falls to this
_DEPTH = 15.0  # the least k/aH at the start of the track at which the vacuum is good to 1e-4
_LEAD = 16.0  # e-folds before the pivot at which the mesh starts, if the track reaches that far back
_LEAST_LEAD = 5.0  # of them, that a steady mesh keeps
_BLOCK = 64  # cells whose matrices are found at once, or skipped at once if no mode needs them
_GROUP = 128  # modes that cross the mesh together. With one size, XLA compiles their loop once for all its uses
_BATCH = 512
BEFORE = -1e3  # an N before every mesh: a mode that is wanted then costs nothing
_STEEP = 20.0  # an ε₂ above this takes twice the cells, as ripples do
_TURNS = 10  # of ε₂, beyond which a feature counts as ripples


class Mode(NamedTuple):
    """A solution of the Mukhanov–Sasaki equation at some time.

    Attributes:
        power: The curvature power spectrum P_R (eq. 2.9).
        field_power: The inflaton's power spectrum P_φ = 2ε₁ P_R, in reduced Planck units.
        squeezing: The squeezing parameter r_k (eq. 2.13).
        kick_direction: Re δφ′/δφ, the ratio of the noise in the momentum π to that in φ (eq. 2.14, eq. 2.18). It is
            ε₂/2 once the mode has frozen.
        growth: |R′/R|, which vanishes as the mode freezes.
    """

    power: Array
    field_power: Array
    squeezing: Array
    kick_direction: Array
    growth: Array


class Mesh(NamedTuple):
    """All that the modes share.

    Attributes:
        n: The nodes. Cells after the `used` ones are empty.
        steps: For each cell, the three arguments of `transfer`, and a correction to its four results.
        log_horizon: ln aH at each node.
        ends: At the end of each cell: N, aH, z′/z, and ln of P_R over k²|u|².
        reach: `_reach` of the background.
    """

    n: Array
    used: Array
    steps: Array
    log_horizon: Array
    ends: Array
    reach: Array

    def log_k_range(self) -> Array:
        """ln(k/k_pivot) of the longest and the shortest mode that is followed, unless the mesh is steady."""
        return self.log_horizon[:: self.n.size - 1] + self.reach


def mesh_start(bg: Background) -> Array:
    """The N at which modes start."""
    return at_least(bg.n_start, -_LEAD)


def smallest_log_k(bg: Background) -> Array:
    """ln(k/k_pivot) of the longest mode that starts in the vacuum."""
    return log_horizon(bg, mesh_start(bg)) + math.log(_DEPTH)


def log_k_range(bg: Background) -> Array:
    """ln(k/k_pivot) of the longest and the shortest mode that is followed."""
    return log_horizon(bg, jnp.stack([mesh_start(bg), bg.n_end])) + _reach(bg)


def _reach(bg: Background) -> Array:
    """ln(k/aH) of the longest mode at the start, and of the shortest at the end.

    Every mode that leaves the horizon is followed. But where a model is stopped on a plateau, its last modes are
    left out: they would freeze at the plateau's P_R, and at the stop they have up to twice that.
    """
    whole = ends_inflation(bg) | (bg.usr[1] > bg.n_end - _LATE)
    return jnp.where(whole, np.log([_DEPTH, 1.0]), np.log([_DEPTH, OUTSIDE]))


def last_frozen(bg: Background) -> Array:
    """ln(k/k_pivot) of the shortest mode that is far outside the Hubble radius at the end."""
    return log_horizon(bg, bg.n_end) + math.log(OUTSIDE)


def _nodes(bg: Background, coarse: Array, steady: Array) -> tuple[Array, Array]:
    """Nodes that crowd where ε₁ and ε₂ change, and how many cells they fill."""
    start, size = mesh_start(bg), 2 * -(-bg.precision.mode_cells // _BLOCK) * _BLOCK
    start = lax.select(steady & (start < -_LEAST_LEAD), lax.ceil(start), start)
    n = within(bg.curve.x, start, bg.n_end)
    x, y, dy, ddy, inside, n_end = lax.stop_gradient((*bg.curve[:4], n, bg.n_end))
    eps2, bend, h, longest = dy[:, LOG_EPS1], ddy[:, LOG_EPS1], jnp.diff(x), bg.precision.max_step
    turns = (bend[1:] * bend[:-1] < 0) & (jnp.abs(jnp.diff(bend)) * h**2 > 1e-7) & (h < longest / 4)
    rippled = lax.clamp(0.0, turns.sum(dtype=float) / _TURNS - 1, 1.0)  # 0 if ε₂ turns a few times, 1 if it oscillates
    hard = (rippled > 0) | any_true((x < n_end) & (eps2 > _STEEP))
    used = np.int32(size) >> (~(hard | steady)).astype(jnp.int32) + coarse

    h = jnp.diff(inside)
    change = 0.5 * jnp.abs(jnp.diff(y[:, LOG_EPS1])) + 3 * jnp.abs(jnp.diff(jnp.arcsinh(eps2 / 2)))
    # Weak ripples change little, but need cells within each period. The background's own steps follow them.
    change = running_sum(jnp.where(h > 0, (1 - rippled) * change + rippled * 0.3 * (1 - h / longest), 0.0))
    change /= jnp.maximum(1, change[h.size - 1] / ((2 + rippled) * (n_end - inside[0])))  # lest they starve the rest
    effort = n - start + lax.pad(change, 0.0, [(1, 0, 0)])
    whole = effort[h.size]
    whole = lax.select(steady, lax.stop_gradient(2 ** (jnp.ceil(4 * jnp.log2(whole)) / 4)), whole)
    return linear(whole * (jnp.minimum(lax.iota(jnp.int32, size + 1), used).astype(float) / used), effort, n), used


def _cells(bg: Background, start: Array, stop: Array) -> tuple[Array, Array, Array]:
    """`Mesh.steps`, ln aH at the start, and `Mesh.ends`, of these cells."""
    nodes, weights = (x[:, None] for x in legendre(3))
    h, pivot = (stop - start)[None], log_hubble_pivot(bg)
    n = start[None] + h * np.concatenate([[[0.0], [1.0]], nodes])
    state = state_at(bg, n)
    log_ah, log_z = n + state.log_hubble - pivot, n + state.log_eps1 / 2
    horizon = jnp.exp(log_ah)
    (log_ah0, log_ah1, _), (log_z0, log_z1, log_zs), (_, horizon1, horizons), (g0, g1, g) = (
        lax.split(x, (1, 1, 3)) for x in (log_ah, log_z, horizon, horizon * (1 + state.eps2 / 2))
    )  # g = z′/z, and z″/z = g′ + g²
    # The first Legendre polynomial in conformal time, at nodes that are placed in N.
    p1, square, rise = 2 * nodes - 1 + (log_ah1 - log_ah0) * (nodes * (1 - nodes)), g**2, log_z1 - log_z0
    integrands = jnp.stack([jnp.ones_like(g), square, square * p1, jnp.exp(2 * (log_z0 - log_zs))])
    length, mean, moment, spread = split((integrands * (weights * h / horizons)[None]).sum(1), 0)
    area, tilt = g1 - g0 + mean, 3 * (length * (g0 + g1 + moment) - 2 * rise)
    # At k = 0 the solution is known (eq. 2.12). Making the step exact there keeps a frozen R constant,
    # where ultra-slow roll would amplify the least error.
    ratio, inverse = jnp.exp(rise), jnp.exp(-rise)
    m11, m12 = ratio * (1 - spread * g0), ratio * spread
    exact = (m11, m12, g1 * m11 - g0 * inverse, g1 * m12 + inverse)
    correction = (a - b for a, b in zip(exact, transfer(length, area, tilt, 0.0), strict=True))
    ends = [stop[None], horizon1, g1, 2 * (pivot - log_z1) - math.log(8 * math.pi**2)]
    return jnp.concatenate([length, area, tilt, *correction]), log_ah0[0], jnp.concatenate(ends).T


def mesh_of(bg: Background, coarse: bool = False, steady: bool = False) -> Mesh:
    """The mesh in time. A `coarse` one has half the cells.

    The mesh leaves a ripple of 1e-5 in P_R. A `steady` one has a rounded start and step, so that on the plateau
    it does not slide as the model changes, and the ripple stays out of small derivatives.
    """
    return _mesh(bg, np.asarray(coarse), np.asarray(steady))


@stage
def _mesh(bg: Background, coarse: Array, steady: Array) -> Mesh:
    n, used = _nodes(bg, coarse, steady)
    steps, log_ah, ends = _cells(bg, n, jnp.append(n[1:], n[-1:]))  # with one more, for the last node's aH
    return Mesh(n, used, steps[:, :-1], log_ah, ends[:-1], _reach(bg))


def _matrix(steps: Array, k_squared: Array, active: Array) -> list[Array]:
    """What takes a mode across a cell where `active` is 1, and leaves it alone where it is 0."""
    length, area, tilt, *correction = columns(steps, 0)
    weight = active / (1 + k_squared * length**2) ** 2  # the correction is for long modes only
    entries = transfer(active * length, active * area, active * tilt, k_squared)
    return [m + weight * c for m, c in zip(entries, correction, strict=True)]


def _step(wave: tuple[Array, Array], matrix: list[Array]) -> tuple[tuple[Array, Array], None]:
    (u, du), (m11, m12, m21, m22) = wave, (m[None] for m in matrix)
    return (m11 * u + m12 * du, m21 * u + m22 * du), None


@partial(jax.checkpoint, prevent_cse=False)
def _across(
    wave: tuple[Array, Array], steps: Array, deepest: Array, first: Array, log_k: Array, k_squared: Array, cells: Array
) -> tuple[Array, Array]:
    """The modes after a block. Each crosses its remaining cells, if their `deepest` ln k is above its own."""
    active = (log_k[None] < deepest[:, None]) & (first + lax.iota(jnp.int32, _BLOCK)[:, None] < cells[None])
    return lax.scan(_step, wave, _matrix(steps[..., None], k_squared[None], active.astype(float)))[0]


@partial(stage, effort="wide")
def _evolved(mesh: Mesh, log_k: Array, cells: Array) -> tuple[Array, Array]:
    """u and du/dη of each mode after its number of cells, with the real and imaginary parts along the first axis."""
    size = mesh.n.size - 1
    steps = mesh.steps.reshape(-1, size // _BLOCK, _BLOCK).swapaxes(0, 1)
    deepest = lax.stop_gradient(mesh.log_horizon)[:size].reshape(-1, _BLOCK) + math.log(_VACUUM)
    blocks = steps, deepest, np.arange(0, size, _BLOCK, dtype=np.int32)
    # z″/z at the start, from its mean in the first cell
    horizon, pump = jnp.exp(mesh.log_horizon[0]), mesh.steps[1, 0] / mesh.steps[0, 0] * jnp.exp(mesh.n[0] - mesh.n[1])

    def group(modes: tuple[Array, Array, Array, Array, Array]) -> tuple[Array, Array]:
        log_k, k_squared, cells, *vacuum = modes

        def block(wave: tuple[Array, Array], rows: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], None]:
            _, deepest, first = rows
            needed = in_any(any_true((log_k < deepest.max()) & (first < cells)))
            return lax.cond(needed, _across, lambda wave, *_: wave, wave, *rows, log_k, k_squared, cells), None

        return lax.scan(jax.checkpoint(block, prevent_cse=False), (vacuum[0], vacuum[1]), blocks)[0]

    count, groups = log_k.size, -(-log_k.size // _GROUP)
    spare = [(0, groups * _GROUP - count, 0)]
    log_k, cells = (lax.pad(x, x.dtype.type(0), spare).reshape(groups, _GROUP) for x in (log_k, cells))
    # The vacuum to second adiabatic order, for the modes that the mesh's start finds near the horizon.
    k_squared = jnp.exp(2 * log_k)
    share = pump / k_squared
    squared = at_least(1 - share, 0.01)  # of the frequency over k
    u, (real, imaginary) = lax.rsqrt(jnp.sqrt(squared))[:, None], np.eye(2)[:, None, :, None]
    du = u * ((horizon / 2 * share / squared)[:, None] * real - jnp.sqrt(k_squared * squared)[:, None] * imaginary)
    u, du = lax.map(group, (lax.stop_gradient(log_k), k_squared, cells, u * real, du))
    return u.swapaxes(0, 1).reshape(2, -1)[:, :count], du.swapaxes(0, 1).reshape(2, -1)[:, :count]


def curvature_power(mesh: Mesh, log_k: ArrayLike, n: ArrayLike = np.inf) -> tuple[Array, Array]:
    """P_R and |R′/R| of each mode ln(k/k_pivot) at its own time N outside the Hubble radius; by default at the end.

    R is continued from the next node along its slope, which is exact to the extent that the mode is frozen.
    """
    return in_batches(_curvature_power, (mesh,), (log_k, n), _BATCH, (0.0, BEFORE))


def _curvature_power(mesh: Mesh, log_k: Array, n: Array) -> tuple[Array, Array]:
    cell, through = _cell_of(mesh, n)
    return _continued(mesh, log_k, n, cell, _evolved(mesh, log_k, through))


@stage
def _cell_of(mesh: Mesh, n: Array) -> tuple[Array, Array]:
    """The cell that holds each N, and the number of cells up to its end."""
    cell = locate(mesh.n, n, mesh.used)
    return cell, (cell + 1) * (n > BEFORE)


@stage
def _continued(mesh: Mesh, log_k: Array, n: Array, cell: Array, wave: tuple[Array, Array]) -> tuple[Array, Array]:
    (a, b), (da, db) = (columns(x, 0) for x in wave)
    node, horizon, g, log_scale = columns(take(mesh.ends, cell))
    size = a**2 + b**2
    per_size = 1 / (size * horizon)
    growth, turning = (a * da + b * db) * per_size - g / horizon, (a * db - b * da) * per_size
    power = size * jnp.exp(2 * (log_k + growth * within(n - node, -1.0, 0.0)) + log_scale)
    return power, jnp.sqrt(lax.stop_gradient(growth**2 + turning**2))


def mode_functions(bg: Background, mesh: Mesh, log_k: Array, n: Array) -> tuple[Array, Array]:
    """Solve the Mukhanov–Sasaki equation (eq. 2.4) from the Bunch–Davies vacuum (eq. 2.5).

    Gives u and (du/dη)/aH of each mode ln(k/k_pivot) at its own time N; both arguments are vectors.
    """
    cell = _cell_of(mesh, n)[0]
    return _last_step(bg, mesh, log_k, n, cell, _evolved(mesh, log_k, cell))


@stage
def _last_step(
    bg: Background, mesh: Mesh, log_k: Array, n: Array, cell: Array, wave: tuple[Array, Array]
) -> tuple[Array, Array]:
    steps, _, ends = _cells(bg, take(mesh.n, cell), n)
    horizon = ends[:, 1]
    last = _matrix(steps, jnp.exp(2 * log_k), (log_k < jnp.log(_VACUUM * horizon)).astype(float))
    (u, du), _ = _step(wave, last)
    return lax.complex(*u), lax.complex(*du / horizon[None])


def solve_modes(bg: Background, log_k: ArrayLike, n: ArrayLike, mesh: Mesh | None = None) -> Mode:
    """Each mode ln(k/k_pivot) at its own time N, unchecked. One N may serve them all."""
    return in_batches(_solve_modes, (bg, mesh or mesh_of(bg)), (log_k, n), _BATCH)


def _solve_modes(bg: Background, mesh: Mesh, log_k: Array, n: Array) -> Mode:
    return _mode(bg, log_k, n, *mode_functions(bg, mesh, log_k, n))


@stage
def _mode(bg: Background, log_k: Array, n: Array, u: Array, du: Array) -> Mode:
    state, pivot = state_at(bg, n), log_hubble_pivot(bg)
    size = u.real**2 + u.imag**2
    field_power = jnp.exp(2 * (log_k + pivot - n)) * size / (4 * math.pi**2)
    direction = du / u - 1
    cosh = size / 2 * (1 + jnp.abs(direction) ** 2 * jnp.exp(2 * (n + state.log_hubble - pivot - log_k)))
    return Mode(
        power=field_power / (2 * jnp.exp(state.log_eps1)),
        field_power=field_power,
        squeezing=jnp.arccosh(jnp.maximum(cosh, 1 + 1e-15)) / 2,
        kick_direction=direction.real,
        growth=jnp.hypot(direction.real - state.eps2 / 2, direction.imag),
    )
