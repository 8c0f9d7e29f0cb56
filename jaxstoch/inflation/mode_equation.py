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
from ..boundary.stages import jit_stage
from ..numerics.first_order import first_order_only
from ..numerics.interpolation import horner, locate
from ..numerics.oscillator import transfer
from .background import Background, log_hubble_pivot, state_at
from .mesh import BLOCK, Cells, Mesh, cells_between, mesh_of

_GROUP = 128  # modes that a CPU takes together. With one size, XLA compiles their loop once for all its uses
_BATCH = 512  # modes in one call outside a trace, so that another number of them compiles nothing
_LEAST_FREQUENCY = 0.01  # of ω²/k² at a mode's start, which keeps the vacuum finite for a mode that starts too late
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


def _matrices(cells: Cells, log_k: Array, k_squared: Array, wanted: Array) -> tuple[Array, ...]:
    """The four entries of the matrix that takes a mode across a cell; 1 before it starts, and where not wanted.

    The modes broadcast against the cells' later axes.
    """
    started_below, runge_kutta_below, per_unit = cells.scale
    by_runge_kutta = wanted & (log_k < runge_kutta_below)
    by_closed_form = wanted & (log_k < started_below) & ~by_runge_kutta

    def closed_form() -> Array:
        length, area, tilt = by_closed_form * cells.closed_form  # a step of no length is the identity
        return jnp.stack(transfer(length, area, tilt, k_squared))

    def identity() -> Array:
        return lax.broadcast_in_dim(np.eye(2).ravel(), (4, *by_closed_form.shape), (0,))

    otherwise = lax.cond(in_any(by_closed_form.any()), closed_form, identity)
    runge_kutta = horner(jnp.split(cells.runge_kutta, 3), by_runge_kutta * k_squared * per_unit)
    return jnp.unstack(jnp.where(by_runge_kutta, runge_kutta, otherwise))


def integrate(wave: Wave, matrices: Sequence[Array]) -> Wave:
    """Take one real solution (u, du/dη) through its steps."""
    return lax.scan(lambda wave, matrix: (_step(wave, matrix), None), wave, matrices)[0]


def _step(wave: Wave, matrix: Sequence[Array]) -> Wave:
    u, du = wave
    m11, m12, m21, m22 = matrix
    return m11 * u + m12 * du, m21 * u + m22 * du


@partial(jax.checkpoint, prevent_cse=False)
def _across_block(wave: Wave, cells: Cells, log_k: Array, k_squared: Array, remaining: Array) -> Wave:
    """The modes after a block of cells, of which each crosses as many as remain for it."""
    wanted = jnp.arange(BLOCK, dtype=jnp.int32)[:, None] < remaining  # the axes are (cell, mode)
    matrices = _matrices(jax.tree.map(lambda x: x[..., None], cells), log_k, k_squared, wanted)
    over_k = jax.vmap(integrate, in_axes=(0, 1))
    real_and_imaginary = jax.vmap(over_k, in_axes=(0, None))
    return real_and_imaginary(wave, matrices)


def _vacuum(mesh: Mesh, k_squared: Array) -> Wave:
    """The Bunch–Davies vacuum as each mode starts, to second adiabatic order.

    With ω² = k² − z″/z, it is u = √(k/ω) and du/dη = −(ω′/2ω + iω) u, where z″/z grows as (aH)².
    """
    first_ah, potential, ah_per_k = mesh.vacuum
    k = jnp.sqrt(k_squared)
    ah = jnp.maximum(k * ah_per_k, first_ah)
    share = potential * ah**2 / k_squared  # z″/z over k²
    frequency_squared = jnp.maximum(1 - share, _LEAST_FREQUENCY)  # ω²/k²
    frequency = jnp.sqrt(frequency_squared)
    u = lax.rsqrt(frequency)
    return jnp.stack([u, jnp.zeros_like(u)]), u * jnp.stack([ah / 2 * share / frequency_squared, -k * frequency])


def _evolve_group(mesh: Mesh, blocks: Cells, log_k: Array, k_squared: Array, steps: Array) -> Wave:
    """Take some modes from the vacuum through their steps. A block of cells that none of them needs is skipped."""

    def across(wave: Wave, block: tuple[Cells, Array]) -> tuple[Wave, None]:
        cells, first_cell = block
        started = log_k < cells.scale[0].max()
        needed = in_any((started & (first_cell < steps)).any())
        operands = wave, cells, log_k, k_squared, steps - first_cell
        return lax.cond(needed, _across_block, lambda wave, *_: wave, *operands), None

    first_cells = np.arange(0, mesh.n.size - 1, BLOCK, dtype=np.int32)
    return lax.scan(jax.checkpoint(across, prevent_cse=False), _vacuum(mesh, k_squared), (blocks, first_cells))[0]


@partial(jit_stage, optimisation="vectorised")
def _evolve(mesh: Mesh, log_k: Array, steps: Array) -> Wave:
    """Each mode after its number of steps."""
    blocks = jax.tree.map(lambda x: x.reshape(len(x), -1, BLOCK).swapaxes(0, 1), mesh.cells)
    count = log_k.size
    together = max(count, 1) if placement().accelerated else _GROUP

    def grouped(x: Array) -> Array:
        return jnp.pad(x, (0, -count % together)).reshape(-1, together)

    def ungrouped(x: Array) -> Array:
        return x.swapaxes(0, 1).reshape(2, -1)[:, :count]

    log_k = grouped(log_k)
    groups = lax.stop_gradient(log_k), jnp.exp(2 * log_k), grouped(steps)
    u, du = lax.map(lambda group: _evolve_group(mesh, blocks, *group), groups)
    return ungrouped(first_order_only(_warn_of_second_derivative, u)), ungrouped(du)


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
    return in_batches(_curvature_power, (mesh,), (log_k, n), _BATCH, idle=(0.0, BEFORE), wide=_WIDE)


def _curvature_power(mesh: Mesh, log_k: Array, n: Array) -> tuple[Array, Array]:
    cell, steps = _cell_of(mesh, n)
    return _power_and_growth(mesh, log_k, n, cell, _evolve(mesh, log_k, steps))


@jit_stage
def _cell_of(mesh: Mesh, n: Array) -> tuple[Array, Array]:
    """The cell that holds each N, and the number of cells up to its end; none for `BEFORE`."""
    cell = locate(mesh.n, n, mesh.used)
    return cell, jnp.where(n > BEFORE, cell + 1, 0)


@jit_stage
def _power_and_growth(mesh: Mesh, log_k: Array, n: Array, cell: Array, wave: Wave) -> tuple[Array, Array]:
    """P_R and |R′/R| at N, from the modes at the end of the cell that holds it."""
    (real, imaginary), (d_real, d_imaginary) = wave
    node, ah, g, log_normalisation = jnp.unstack(mesh.ends[cell], axis=-1)
    u_squared = real**2 + imaginary**2
    # The two parts of d ln R/dN, with R = u/z.
    of_size = (real * d_real + imaginary * d_imaginary) / (u_squared * ah) - g / ah
    of_phase = (real * d_imaginary - imaginary * d_real) / (u_squared * ah)
    back = jnp.clip(n - node, -1.0, 0.0)
    power = u_squared * jnp.exp(2 * (log_k + of_size * back) + log_normalisation)
    return power, jnp.sqrt(lax.stop_gradient(of_size**2 + of_phase**2))


def mode_functions(bg: Background, mesh: Mesh, log_k: Array, n: Array) -> tuple[Array, Array]:
    """Solve the Mukhanov–Sasaki equation (eq. 2.4) from the Bunch–Davies vacuum (eq. 2.5).

    Gives u and (du/dη)/aH of each mode ln(k/k_pivot) at its own time N; both arguments are vectors.
    """
    cell, _ = _cell_of(mesh, n)
    return _last_step(bg, mesh, log_k, n, cell, _evolve(mesh, log_k, cell))


@jit_stage
def _last_step(bg: Background, mesh: Mesh, log_k: Array, n: Array, cell: Array, wave: Wave) -> tuple[Array, Array]:
    """Take each mode from the start of its cell to its own N."""
    cells, ends, _ = cells_between(bg, mesh.log_depths, mesh.n[cell], n)
    _, ah, _, _ = ends.T
    u, du = _step(wave, _matrices(cells, log_k, jnp.exp(2 * log_k), wanted=jnp.asarray(True)))
    return lax.complex(*u), lax.complex(*(du / ah))


def solve_modes(bg: Background, log_k: ArrayLike, n: ArrayLike, mesh: Mesh | None = None) -> Mode:
    """Each mode ln(k/k_pivot) at its own time N, unchecked. One N may serve them all."""
    return in_batches(_solve_modes, (bg, mesh or mesh_of(bg)), (log_k, n), _BATCH, wide=_WIDE)


def _solve_modes(bg: Background, mesh: Mesh, log_k: Array, n: Array) -> Mode:
    return _as_mode(bg, log_k, n, *mode_functions(bg, mesh, log_k, n))


@jit_stage
def _as_mode(bg: Background, log_k: Array, n: Array, u: Array, du: Array) -> Mode:
    """The power, the squeezing and the direction of the kick, from what `mode_functions` gives."""
    state = state_at(bg, n)
    pivot = log_hubble_pivot(bg)
    u_squared = u.real**2 + u.imag**2
    field_power = jnp.exp(2 * (log_k + pivot - n)) * u_squared / (4 * math.pi**2)
    direction = du / u - 1  # δφ′/δφ, as u ∝ a δφ
    ah_over_k_squared = jnp.exp(2 * (n + state.log_hubble - pivot - log_k))
    cosh_2r = u_squared / 2 * (1 + jnp.abs(direction) ** 2 * ah_over_k_squared)
    return Mode(
        power=field_power / (2 * jnp.exp(state.log_eps1)),
        field_power=field_power,
        squeezing=jnp.arccosh(jnp.maximum(cosh_2r, 1 + 1e-15)) / 2,  # at 1 its slope is infinite
        kick_direction=direction.real,
        growth=jnp.hypot(direction.real - state.eps2 / 2, direction.imag),
    )
