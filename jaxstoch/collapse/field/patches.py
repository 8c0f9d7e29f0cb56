"""Patches as functions of their vacuum noise ξ: the shells of modes that they start from, and their final curvature.

Shell n has k = nπ/L, and two unit normals. Its δχ is sin(kr)/kr times the exact linear mode. It is scaled so that
a weak one ends with the exact P_R, which mends the error of the steps and the terms of order ε₁ that the field
equation drops.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.constants import K_PIVOT
from ...boundary.stages import stage
from ...inflation.background import Background, log_horizon, log_hubble_pivot
from ...inflation.mesh import Mesh
from ...inflation.mode_equation import curvature_power, mode_functions
from ...numerics.arrays import at_least, at_most, columns
from ..moments import top_hat
from .equation import Equation, Moment, State, advanced, laplacian_of_shell, leap, radial_points, stepped, stiffness
from .force import canonical_field, force_of
from .resolution import Resolution, most_steps, resolution_of

_FADE, _SHORTEST = 1.7, 2.0  # the kh at which shells fade out, and that of the last, which has 2% of its amplitude
_WITHIN_SHELL = np.array([-3, -1, 1, 3]) / 8  # modes that a shell averages, as P_R may oscillate faster than Δk


class Patches(NamedTuple):
    """A batch of patches, which lies along the last axis of each array.

    Attributes:
        equation: What they obey.
        amplitudes: The first δχ and δχ′ (axis 0) for each of the two normals (axis 1) of each shell (axis 2).
        response: The final ζ of each normal of each shell, to first order.
        start: The first N.
        stop: The last N.
        final: The trajectory's χ then, and a step before.
        radii: r of the points, in Mpc.
    """

    equation: Equation
    amplitudes: Array
    response: Array
    start: Array
    stop: Array
    final: Array
    radii: Array

    @property
    def points(self) -> int:
        """The size of the radial grid."""
        return len(self.radii)

    @property
    def spacing(self) -> Array:
        """h, in Mpc."""
        return 2 * self.radii[0]

    def first_state(self, xi: Array) -> State:
        """The start, for noise of the shape (2, shells, batch)."""
        delta, speed = columns(jnp.matmul(shell_shapes(self.points), (self.amplitudes * xi).sum(1)), 0)
        return delta, speed

    def curvature(self, delta: Array) -> Array:
        """ζ = N − Ñ(χ) from the final δχ: the e-folds by which each point lags."""
        clock = self.equation.force.clock
        return clock(self.final[0]) - clock(self.final[0] + delta)

    def drift(self, state: State) -> Array:
        """dζ/dN at the end. It vanishes where the field has settled on the attractor."""
        force, (delta, speed) = self.equation.force, state
        before = force.clock(self.final[1]) - force.clock(self.final[1] + delta - force.step * speed)
        return (self.curvature(delta) - before) / force.step

    def final_state(self, xi: Array) -> State:
        """The end of the evolution, with derivatives by the model's parameters."""
        force, moments, count = self.equation
        return stepped(partial(advanced, force), moments, count, self.first_state(xi))

    def chosen(self, index: Array | np.ndarray) -> "Patches":
        """The batch of the patches with these indices."""
        moments, *rest = jax.tree.map(lambda x: x[..., index], (self.equation.moments, *self[1:]))
        return Patches(self.equation._replace(moments=moments), *rest)


def wavenumbers(points: int) -> np.ndarray:
    """kh of the shells."""
    return math.pi / points * np.arange(1, int(_SHORTEST * points / math.pi) + 1)


@cache
def shell_shapes(points: int) -> np.ndarray:
    """sin(kr)/kr, with a row for each point and a column for each shell."""
    return np.sinc(np.outer(radial_points(points), wavenumbers(points)) / math.pi)


def at_centre(values: Array) -> Array:
    """The value at r = 0 of an even function on the radial points."""
    return (150 * values[0] - 25 * values[1] + 3 * values[2]) / 128


def to_modes(points: int) -> tuple[np.ndarray, np.ndarray]:
    """kh of as many modes sin(kr)/kr as there are points; and the matrix from values to their amplitudes."""
    r, kh = radial_points(points), math.pi / points * np.arange(1, points + 1)
    return kh, 2 / points * kh * r[:, None] * np.sin(np.outer(r, kh))


def averaging(points: int, radius: Array) -> tuple[Array, Array]:
    """The weights on the points that give −rζ′ and ζ at a radius, in units of h, through radiation's transfer function.

    −rζ′ is the linear compaction C_l, in units of 2Φ.
    """
    kh, to_shells = to_modes(points)
    x = kh[:, None] * radius
    transfer = top_hat(x / math.sqrt(3))
    return to_shells @ (x**2 * top_hat(x) / 3 * transfer), to_shells @ (jnp.sin(x) / x * transfer)


@partial(stage, static_argnums=4, effort="hot")
def patches_of(bg: Background, mesh: Mesh, centre: Array, log_k: Array, points: int) -> Patches:
    """Patches made of modes around these ln(k Mpc), in a peak with this centre. They have the model's derivatives."""
    grid = resolution_of(bg, mesh, centre, log_k, points)
    field, index = canonical_field(bg, grid.slowest), np.arange(-1, most_steps(points))[:, None]
    force, n = force_of(field, grid.span, grid.step), grid.start + grid.step * jnp.minimum(index, grid.counts)
    chi = field(n)[0][..., 0]
    chi, speed = chi[1:], jnp.diff(chi, axis=0) / grid.step
    gradients = jnp.exp(-2 * log_horizon(bg, n[1:])) / grid.spacing**2
    moments = Moment(chi, speed, force.pull(chi, speed), gradients, jnp.asarray(index[1:] < grid.counts, float))
    equation = Equation(force, moments, grid.counts.max())

    final, final_speed = (x[..., 0] for x in field(grid.stop - grid.step * np.array([[0.0], [1.0]])))
    amplitudes, power = _vacuum(bg, mesh, grid, points)
    response = -_linearly_evolved(equation, amplitudes, points) / final_speed[0]
    fade = np.exp(-((wavenumbers(points)[:, None] / _FADE) ** 8))
    scale = fade * jnp.sqrt(at_least(power, 1e-200) / (response**2).sum(0))
    radii = radial_points(points)[:, None] * grid.spacing / K_PIVOT
    return Patches(equation, amplitudes * scale, response * scale, grid.start, grid.stop, final, radii)


def _vacuum(bg: Background, mesh: Mesh, grid: Resolution, points: int) -> tuple[Array, Array]:
    """`Patches.amplitudes`, up to a factor for each shell; and each shell's final variance, ∫ P_R dln k."""
    number = np.arange(1, wavenumbers(points).size + 1)[:, None] + _WITHIN_SHELL[:, None, None]
    log_k, (lowest, highest) = jnp.log(number * math.pi / points / grid.spacing), mesh.log_k_range()
    followed, log_k = (log_k > lowest) & (log_k < highest), at_most(at_least(log_k, lowest), highest)
    power = (curvature_power(mesh, log_k)[0] * followed / number).mean(0)

    n = jnp.broadcast_to((grid.start - grid.step * np.array([[0.0], [1.0]]))[:, None, None], (2, *log_k.shape))
    u = mode_functions(bg, mesh, jnp.broadcast_to(log_k, n.shape).ravel(), n.ravel())[0].reshape(n.shape)
    delta, earlier = columns(u * jnp.exp(log_k + log_hubble_pivot(bg) - n), 0)
    speed = (delta - earlier) / grid.step
    # The Cholesky factor of the covariance of δχ and δχ′.
    variance = _dot(delta, delta)
    slope = _dot(delta, speed) / variance
    size, rest = jnp.sqrt(variance), jnp.sqrt(_dot(speed - slope * delta, speed - slope * delta) + 1e-24 * variance)
    return jnp.array([[size, 0 * size], [slope * size, rest]]), power


def _dot(a: Array, b: Array) -> Array:
    return (a.real * b.real + a.imag * b.imag).mean(0)


def _linearly_evolved(equation: Equation, amplitudes: Array, points: int) -> Array:
    """The final δχ of each normal of each shell, by the same steps as a patch takes."""
    force, moments, shells = equation.force, equation.moments, laplacian_of_shell(wavenumbers(points))[:, None]

    def step(row: tuple[Moment, tuple[Array, Array]], state: State) -> State:
        now, (mass, drag) = row
        return leap(force.step, now.running, state, (now.gradients * shells + mass) * state[0] + drag * state[1])

    rows = moments, stiffness(force, moments.chi, moments.speed)
    return stepped(step, rows, equation.steps, (amplitudes[0], amplitudes[1]))[0]
