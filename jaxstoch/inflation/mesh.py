"""The mesh in time that all modes share, with the coefficients of the Mukhanov–Sasaki equation on it.

Units are such that aH = 1 at the pivot, and z = a√(2ε₁).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..boundary.stages import stage
from ..numerics.arrays import any_true, at_least, running_sum, split, within
from ..numerics.interpolation import linear
from ..numerics.precision import DEEPEST_RUNGE_KUTTA, DEFAULT, Precision
from ..numerics.quadrature import legendre
from .background import LOG_EPS1, Background, ends_inflation, log_horizon, log_hubble_pivot, state_at

OUTSIDE = 0.05  # the largest k/aH at the end for which a mode counts as frozen
BLOCK = 64  # cells whose steps are found at once, or skipped at once if no mode needs them
_LATE = 4.0  # e-folds: ultra-slow roll that ends this close to a model's stop makes a peak in modes that are not
_VACUUM = 1e5  # a mode stays in the vacuum until k/aH falls to this, early enough to feel a sharp feature
_DEPTH = 15.0  # the least k/aH at the start of the track at which the vacuum is good to 1e-4
_LEAD = 16.0  # e-folds before the pivot at which the mesh starts, if the track reaches that far back
_LEAST_LEAD = 5.0  # of them, that a steady mesh keeps
_STEEP = 20.0  # an ε₂ above this takes twice the cells, as ripples do
_TURNS = 10  # of ε₂, beyond which a feature counts as ripples


class Cells(NamedTuple):
    """What a step across each cell needs. In each cell z is counted in units of its value at the start.

    Attributes:
        closed_form: Along the first axis: the cell's length in conformal time η, and the integral and the tilt of
            z″/z, as `transfer` takes them.
        runge_kutta: Along the first axis, what `runge_kutta_matrix` gives.
        scale: Along the first axis: the ln k below which modes have started, the ln k below which they take
            Runge–Kutta steps, and 1/(aH)² at the start. They have no derivatives.
    """

    closed_form: Array
    runge_kutta: Array
    scale: Array


class Mesh(NamedTuple):
    """All that the modes share.

    Attributes:
        n: The nodes. Cells after the `used` ones are empty.
        log_horizon: ln aH at each node.
        ends: At the end of each cell: N, aH, z′/z, and ln of P_R over k²|u|².
        reach: `_reach` of the background.
        log_depths: ln(k/aH) at which a mode starts, and at which Runge–Kutta steps take over.
        vacuum: What the start of a mode needs: aH and z″/z over (aH)² at the first node, and the aH/k of its start.
    """

    n: Array
    used: Array
    cells: Cells
    log_horizon: Array
    ends: Array
    reach: Array
    log_depths: Array
    vacuum: Array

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


def _depths(precision: Precision) -> tuple[float, float]:
    """k/aH at which a mode starts, and at which Runge–Kutta steps take over."""
    if math.isinf(precision.runge_kutta_depth):
        return DEEPEST_RUNGE_KUTTA, DEEPEST_RUNGE_KUTTA
    return _VACUUM, precision.runge_kutta_depth


def _size(precision: Precision) -> int:
    """The most cells. Deeper Runge–Kutta steps take more, so that a mode turns by the same phase in each."""
    cells = precision.mode_cells * max(_depths(precision)[1] / DEFAULT.runge_kutta_depth, 1)
    return 2 * math.ceil(cells / BLOCK) * BLOCK


def _nodes(bg: Background, coarse: Array, steady: Array) -> tuple[Array, Array]:
    """Nodes that crowd where ε₁ and ε₂ change, and how many cells they fill."""
    start, size = mesh_start(bg), _size(bg.precision)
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


def runge_kutta_matrix(per_momentum: Array, per_curvature: Array, g_start: Array, g_end: Array, z_end: Array) -> Array:
    """The classical fourth-order Runge–Kutta step of eq. 2.4 across each cell, for every k at once.

    It is taken in the curvature R = u/z and its momentum Π = z² dR/dη, which obey

        dR/dN = Π/(aH z²),    dΠ/dN = −k² z² R/aH.

    A frozen R then stays exactly constant, where ultra-slow roll would amplify the least error. As these equations
    are linear, the step is a matrix on (u, du/dη), and each entry is a quadratic in k². So R and Π are carried through
    the four stages as such quadratics. A mode then only evaluates them, which makes its gradient twice as fast.

    Args:
        per_momentum: dN/(aH z²) at the start, middle and end of each cell of dN e-folds. z is 1 at the start.
        per_curvature: −dN z²/aH at those times, times the unit of k².
        g_start, g_end: (dz/dη)/z at the start and the end.
        z_end: z at the end.

    Returns:
        Twelve rows: the constant terms of the four entries, then those of k², and then those of k⁴.
    """
    start, middle, end = zip(split(per_momentum[None], 1), split(per_curvature[None], 1), strict=True)

    def change(rates: tuple[Array, Array], r: Array, p: Array) -> tuple[Array, Array]:
        r_times_k_squared = lax.pad(r, 0.0, [(1, -1, 0), (0, 0, 0), (0, 0, 0)])
        return rates[0] * p, rates[1] * r_times_k_squared

    # The axes are (power of k², column, cell). The two columns start as (u, du/dη) = (1, 0) and (0, 1).
    constant = np.array([1.0, 0.0, 0.0]).reshape(3, 1, 1)
    u, du = constant * np.eye(2).reshape(2, 1, 2, 1)
    r, p = u, du - g_start[None] * u
    r1, p1 = change(start, r, p)
    r2, p2 = change(middle, r + r1 / 2, p + p1 / 2)
    r3, p3 = change(middle, r + r2 / 2, p + p2 / 2)
    r4, p4 = change(end, r + r3, p + p3)
    r = r + (r1 + 2 * (r2 + r3) + r4) / 6
    p = p + (p1 + 2 * (p2 + p3) + p4) / 6
    u = z_end[None] * r
    du = p / z_end[None] + g_end[None] * u
    return jnp.concatenate([u, du], 1).reshape(12, -1)


def cells_between(bg: Background, log_depths: Array, start: Array, stop: Array) -> tuple[Cells, Array]:
    """The cells between these N, and their `Mesh.ends` with a last column of ln aH at the start."""
    nodes, weights = (x[:, None] for x in legendre(3))
    h, pivot = (stop - start)[None], log_hubble_pivot(bg)
    n = start[None] + h * np.concatenate([[[0.0]], nodes, [[1.0]]])  # every other row: the start, middle and end
    state = state_at(bg, n)
    log_ah, log_z = n + state.log_hubble - pivot, n + state.log_eps1 / 2
    horizon = jnp.exp(log_ah)
    step = h / horizon  # dη at this rate

    def start_inside_end(x: Array) -> Sequence[Array]:
        return lax.split(x, (1, 3, 1))

    log_ah0, _, log_ah1 = start_inside_end(log_ah)
    log_z0, _, log_z1 = start_inside_end(log_z)
    g0, g, g1 = start_inside_end(horizon * (1 + state.eps2 / 2))  # g = z′/z, and z″/z = g′ + g²
    # The first Legendre polynomial in conformal time, at nodes that are placed in N.
    p1 = 2 * nodes - 1 + (log_ah1 - log_ah0) * (nodes * (1 - nodes))
    square, rise = g**2, log_z1 - log_z0
    integrands = jnp.stack([jnp.ones_like(g), square, square * p1])
    length, mean, moment = split((integrands * (weights * step[1:4])[None]).sum(1), 0)
    area = g1 - g0 + mean
    tilt = 3 * (length * (g0 + g1 + moment) - 2 * rise)
    z_squared, step = jnp.exp(2 * (log_z[::2] - log_z0)), step[::2]
    log_unit, unit = lax.stop_gradient((log_ah0, horizon[:1] ** 2))  # k² is counted in (aH)², lest k⁴ overflow
    matrix = runge_kutta_matrix(step / z_squared, -step * unit * z_squared, g0, g1, jnp.exp(rise))
    cells = Cells(
        closed_form=jnp.concatenate([length, area, tilt]),
        runge_kutta=matrix,
        scale=jnp.concatenate([log_unit + lax.stop_gradient(log_depths)[:, None], 1 / unit]),
    )
    ends = [stop[None], horizon[4:], g1, 2 * (pivot - log_z1) - math.log(8 * math.pi**2), log_ah0]
    return cells, jnp.concatenate(ends).T


def mesh_of(bg: Background, coarse: bool = False, steady: bool = False) -> Mesh:
    """The mesh in time. A `coarse` one has half the cells.

    The mesh leaves a ripple of 1e-5 in P_R. A `steady` one has a rounded start and step, so that on the plateau
    it does not slide as the model changes, and the ripple stays out of small derivatives.
    """
    return _mesh(bg, np.asarray(coarse), np.asarray(steady))


@stage
def _mesh(bg: Background, coarse: Array, steady: Array) -> Mesh:
    n, used = _nodes(bg, coarse, steady)
    start, switch = _depths(bg.precision)
    # The second resolution always starts deep, so that it tells of a feature that a later start has missed.
    log_depths = lax.select(coarse, np.log([_VACUUM, switch]), np.log([start, switch]))
    cells, ends = cells_between(bg, log_depths, n, jnp.append(n[1:], n[-1:]))  # one more, for the last node's aH
    cells, log_ah = jax.tree.map(lambda x: x[:, :-1], cells), ends[:, 4]
    length, area = lax.split(cells.closed_form[:2, 0], (1, 1))
    horizon = jnp.exp(log_ah[:1])
    pump = area / length * jnp.exp(n[:1] - n[1:2]) / horizon**2  # from its mean in the first cell
    vacuum = jnp.concatenate([horizon, pump, jnp.exp(-log_depths[:1])])
    return Mesh(n, used, cells, log_ah, ends[:-1, :4], _reach(bg), log_depths, vacuum)
