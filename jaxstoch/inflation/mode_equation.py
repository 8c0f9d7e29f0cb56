"""The Mukhanov–Sasaki equation from Bunch–Davies data (eq. 2.4, eq. 2.5), by Runge–Kutta steps, vmapped over k.

The variable is u = √(2k) a δφ, which obeys u″ + (k² − z″/z) u = 0 in conformal time, with z = a√(2ε₁). Deep inside
the horizon a mode turns through many periods in one cell of the mesh, and closed-form steps carry it. From
k/aH = `Precision.runge_kutta_depth` on, through horizon crossing and to the end, Runge–Kutta steps do: they are
in `mesh.runge_kutta_matrix`, and `integrate` takes them.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..boundary.batches import in_any, in_batches
from ..boundary.devices import placement
from ..boundary.reporting import warn
from ..boundary.stages import stage
from ..numerics.arrays import any_true, at_least, columns, split, take, within
from ..numerics.first_order import first_order_only
from ..numerics.interpolation import horner, locate
from ..numerics.oscillator import transfer
from .background import Background, log_hubble_pivot, state_at
from .mesh import BLOCK, Cells, Mesh, cells_between, mesh_of

_GROUP = 128  # modes that a CPU takes together. With one size, XLA compiles their loop once for all its uses
_BATCH = 512
_WIDE = 4096  # modes from which a CPU is slower than an accelerator, which launches a kernel for each cell
BEFORE = -1e3  # an N before every mesh: a mode that is wanted then costs nothing

Wave = tuple[Array, Array]  # u and du/dη, with the real and imaginary parts along the first axis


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


def _matrices(cells: Cells, log_k: Array, k_squared: Array, wanted: Array) -> list[Array]:
    """The four entries of the matrix that takes a mode across a cell; 1 before it starts, and where not wanted.

    The cells and the modes broadcast against each other, behind a first axis of their own.
    """
    thresholds, per_unit = lax.split(cells.scale, (2, 1))
    started, shallow = split(wanted & (log_k < thresholds), 0)
    deep = started & ~shallow

    def closed_form() -> Array:
        length, area, tilt = split(deep * cells.closed_form, 0)
        return jnp.concatenate(transfer(length, area, tilt, k_squared))

    def identity() -> Array:
        return lax.broadcast_in_dim(np.eye(2).ravel(), (4, *deep.shape[1:]), (0,))

    inside = lax.cond(in_any(deep.any()), closed_form, identity)
    runge_kutta = horner(lax.split(cells.runge_kutta, (4, 4, 4)), shallow * k_squared * per_unit)
    return columns(lax.select(jnp.broadcast_to(shallow, inside.shape), runge_kutta, inside), 0)


def integrate(wave: Wave, matrices: Sequence[Array]) -> Wave:
    """Take one real solution (u, du/dη) through its steps."""
    return lax.scan(lambda wave, matrix: (_step(wave, matrix), None), wave, matrices)[0]


def _step(wave: Wave, matrix: Sequence[Array]) -> Wave:
    (u, du), (m11, m12, m21, m22) = wave, matrix
    return m11 * u + m12 * du, m21 * u + m22 * du


@partial(jax.checkpoint, prevent_cse=False)
def _across(wave: Wave, cells: Cells, log_k: Array, k_squared: Array, remaining: Array) -> Wave:
    """The modes after a block of cells, of which each crosses as many as remain for it."""
    wanted = lax.iota(jnp.int32, BLOCK)[None, :, None] < remaining[None, None]
    cells = jax.tree.map(lambda x: x[..., None], cells)
    matrices = _matrices(cells, log_k[None, None], k_squared[None, None], wanted)
    over_k = jax.vmap(integrate, in_axes=(0, 1))
    real_and_imaginary = jax.vmap(over_k, in_axes=(0, None))
    return real_and_imaginary(wave, matrices)


def _vacuum(mesh: Mesh, k_squared: Array) -> Wave:
    """The Bunch–Davies vacuum as each mode starts, to second adiabatic order."""
    first_horizon, pump, per_depth = split(mesh.vacuum, 0)
    k = jnp.sqrt(k_squared)
    horizon = at_least(k * per_depth, first_horizon)
    share = pump * horizon**2 / k_squared
    squared = at_least(1 - share, 0.01)  # of the frequency over k
    u, (real, imaginary) = lax.rsqrt(jnp.sqrt(squared))[None], np.eye(2)[..., None]
    return u * real, u * ((horizon / 2 * share / squared)[None] * real - (k * jnp.sqrt(squared))[None] * imaginary)


@partial(stage, effort="wide")
def _evolved(mesh: Mesh, log_k: Array, steps: Array) -> Wave:
    """Each mode after its number of steps."""
    size = mesh.n.size - 1
    blocks = jax.tree.map(lambda x: x.reshape(-1, size // BLOCK, BLOCK).swapaxes(0, 1), mesh.cells)

    def group(modes: tuple[Array, Array, Array]) -> Wave:
        log_k, k_squared, steps = modes

        def block(wave: Wave, row: tuple[Cells, Array]) -> tuple[Wave, None]:
            cells, first = row
            started = log_k < cells.scale[:1].max()
            needed = in_any(any_true(started & (first < steps)))
            operands = wave, cells, log_k, k_squared, steps - first
            return lax.cond(needed, _across, lambda wave, *_: wave, *operands), None

        rows = blocks, np.arange(0, size, BLOCK, dtype=np.int32)
        return lax.scan(jax.checkpoint(block, prevent_cse=False), _vacuum(mesh, k_squared), rows)[0]

    count = log_k.size
    together = max(count, 1) if placement().accelerated else _GROUP
    groups = -(-count // together)
    spare = [(0, groups * together - count, 0)]
    log_k, steps = (lax.pad(x, x.dtype.type(0), spare).reshape(groups, together) for x in (log_k, steps))
    u, du = lax.map(group, (lax.stop_gradient(log_k), jnp.exp(2 * log_k), steps))
    u = first_order_only(_warn_of_second_derivative, u)
    return u.swapaxes(0, 1).reshape(2, -1)[:, :count], du.swapaxes(0, 1).reshape(2, -1)[:, :count]


def _warn_of_second_derivative() -> None:
    warn(
        "Second derivatives through the modes are not reliable, and can be wrong by a factor 100: they magnify the "
        "solver's ripple of 1e-5, which changes quickly with every parameter. For a Fisher matrix, use the Jacobian "
        "alone. Otherwise take finite differences, with steps that change P_R by some per cent."
    )


def curvature_power(mesh: Mesh, log_k: ArrayLike, n: ArrayLike = np.inf) -> tuple[Array, Array]:
    """P_R and |R′/R| of each mode ln(k/k_pivot) at its own time N outside the Hubble radius; by default at the end.

    R is continued from the next node along its slope, which is exact to the extent that the mode is frozen.
    """
    return in_batches(_curvature_power, (mesh,), (log_k, n), _BATCH, (0.0, BEFORE), wide=_WIDE)


def _curvature_power(mesh: Mesh, log_k: Array, n: Array) -> tuple[Array, Array]:
    cell, through = _cell_of(mesh, n)
    return _continued(mesh, log_k, n, cell, _evolved(mesh, log_k, through))


@stage
def _cell_of(mesh: Mesh, n: Array) -> tuple[Array, Array]:
    """The cell that holds each N, and the number of cells up to its end."""
    cell = locate(mesh.n, n, mesh.used)
    return cell, (cell + 1) * (n > BEFORE)


@stage
def _continued(mesh: Mesh, log_k: Array, n: Array, cell: Array, wave: Wave) -> tuple[Array, Array]:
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
def _last_step(bg: Background, mesh: Mesh, log_k: Array, n: Array, cell: Array, wave: Wave) -> tuple[Array, Array]:
    cells, ends = cells_between(bg, mesh.log_depths, take(mesh.n, cell), n)
    horizon = ends[:, 1]
    matrix = _matrices(cells, log_k[None], jnp.exp(2 * log_k)[None], jnp.ones((1, 1), bool))
    u, du = _step(wave, [entry[None] for entry in matrix])
    return lax.complex(*u), lax.complex(*du / horizon[None])


def solve_modes(bg: Background, log_k: ArrayLike, n: ArrayLike, mesh: Mesh | None = None) -> Mode:
    """Each mode ln(k/k_pivot) at its own time N, unchecked. One N may serve them all."""
    return in_batches(_solve_modes, (bg, mesh or mesh_of(bg)), (log_k, n), _BATCH, wide=_WIDE)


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
