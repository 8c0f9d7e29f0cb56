"""Importance sampling of the wavenumbers in the non-Gaussian integrals of the waves at one k.

Every density is constant in cells of ln q, and its values are powers of two. A small change of the spectrum then moves
no sample, so the integrals are polynomials in P_R, and their gradients are those of the values.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics.arrays import clip, columns, running_max, running_sum, take
from ..numerics.interpolation import horner, locate
from .power_lattice import FIRST, SPAN

_CELL = 4  # points of the lattice in a cell
_TINY = 1e-150  # of its largest value: the least of a density, so that every cell can be divided by
_DIGITS = 1e-9  # of a cumulative sum: a smaller difference of two of them is mostly rounding
_LOOP_REACH = 1.0  # e-folds above a leg from which a loop's share falls as 1/q²
# The cubics that are 1 at one of four points.
_CARDINAL = np.linalg.inv(np.vander(np.arange(-1.0, 3.0), increasing=True))


class Density(NamedTuple):
    """An unnormalised density of x = ln(q/k): its integral up to each cell and its integral over that cell."""

    below: Array
    cells: Array
    first: Array  # the x at which the first cell starts

    @property
    def width(self) -> float:
        """Of a cell, in e-folds."""
        return SPAN / self.cells.size

    @property
    def total(self) -> Array:
        """The whole integral."""
        return self.below[-1] + self.cells[-1]

    def up_to(self, x: Array) -> Array:
        """The integral up to x."""
        at = clip((x - self.first) / self.width, 0.0, self.cells.size - 1e-9)
        cell = at.astype(jnp.int32)
        return take(self.below, cell) + (at - cell) * take(self.cells, cell)

    def draw(self, uniform: Array, start: Any, mass: Array) -> tuple[Array, Array]:
        """Values of x where the integral runs from `start` to `start + mass`, and 1 over their probability density."""
        target = start + uniform * mass
        cell = locate(self.below, target, self.cells.size)
        own = take(self.cells, cell)
        inside = clip((target - take(self.below, cell)) / own, 0.0, 1.0)
        return self.first + (cell + inside) * self.width, mass * self.width / own

    def between(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """The integral up to `low`, that from there to `high`, and whether the latter is worth drawing from."""
        start, stop = self.up_to(low), self.up_to(high)
        return start, stop - start, (high - low > self.width / _CELL) & (stop - start > _DIGITS * stop)


class Densities(NamedTuple):
    """Those of the wavenumbers of a diagram's legs, the modes of X whose momenta add up to k.

    Attributes:
        hardest: Of the leg with the largest wavenumber.
        second: Of the next, in diagrams of two, three and four legs.
        soft: Of the others.
        loop: Of a mode that one ζ emits and the other absorbs.
    """

    hardest: Density
    second: tuple[Density, ...]
    soft: Density
    loop: Density


class Power(NamedTuple):
    """P_R as a function of x = ln(q/k): the cubic in each step of the lattice, and the x of its first point."""

    cubics: Array
    first: Array

    def __call__(self, x: Array) -> Array:
        size = self.cubics.shape[0]
        at = clip((x - self.first) * (size // SPAN), 0.0, size - 1.0)
        step = at.astype(jnp.int32)
        return horner(columns(take(self.cubics, step)), at - step)


def cubics_of(weights: Array) -> Array:
    """The coefficients of `Power`, from the weights of a lattice. They vanish at its ends."""
    padded = jnp.pad(weights * (weights.size // SPAN), (1, 2))
    rows = jnp.stack([padded[i : i + weights.size] for i in range(4)], 1) @ _CARDINAL.T
    return jnp.pad(rows[1:-1], ((1, 1), (0, 0)))


def outline_of(weights: Array) -> Array:
    """ln P_R in each cell, up to a constant, averaged over all the points that its cubics use."""
    sums = lax.reduce_window(jnp.abs(lax.stop_gradient(weights)), 0.0, lax.add, (_CELL + 3,), (_CELL,), [(1, 2)])
    return jnp.log(sums / jnp.maximum(sums.max(), _TINY) + _TINY)


def nearest_point(log_k: Array, per_efold: int) -> Array:
    """The ln k on the lattice whose samples serve this one, so that they stay in place as k changes a little."""
    return jnp.round(lax.stop_gradient(log_k) * per_efold) / per_efold


def densities_at(outline: Array, log_k: Array) -> Densities:
    """Densities that roughly follow each leg's share of the integrals. A poor one costs precision, but adds no bias."""
    first, width = FIRST - log_k, SPAN / outline.size
    x = first + width * (np.arange(outline.size) + 0.5)

    def density(log_values: Array) -> Density:
        cells = jnp.exp2(jnp.round(jnp.maximum(log_values - log_values.max(), math.log(_TINY)) / math.log(2)))
        return Density(jnp.pad(running_sum(cells[:-1]), (1, 0)), cells, first)

    # Four legs add up to k only if one exceeds k/4.
    log_hardest = jnp.where(x > -math.log(4) - width, outline - 2 * x, -jnp.inf)
    soft, hardest = density(outline), density(log_hardest)
    q, others = jnp.exp(x), np.arange(1.0, 4.0)[:, None]
    # The hardest leg closes the polygon, so its wavenumber lies between these.
    low, high = jnp.log(jnp.maximum(q, 1 - others * q)), jnp.log1p(others * q)
    _, mass, wide = hardest.between(low - width / 2, high + width / 2)
    mean = jnp.log(jnp.where(wide, mass, 1.0) * width / (high - low + width)) + log_hardest.max()
    partner = jnp.maximum(jnp.where(wide, mean, -jnp.inf), jnp.where(q > 0.5, log_hardest, -jnp.inf))
    partner = jnp.where(high > -math.log(4), partner - low, -jnp.inf)
    # The source vanishes as q² for a soft leg, and grows as ln q for a hard one.
    source = -2 * jnp.log1p(0.5 / q**2) + jnp.log1p(jnp.log1p(q) ** 2)
    second = outline + partner + source + (others - 1) * jnp.log(soft.below + soft.cells)
    two_legs = second[0] - second[0].max()
    harder = running_max(two_legs[::-1])[::-1]
    softer = running_max(two_legs + 2 * jnp.maximum(x, 0)) - 2 * (x - _LOOP_REACH)
    loop = density(outline + jnp.minimum(jnp.maximum(harder, softer), 0.0))
    return Densities(hardest, tuple(density(row) for row in second), soft, loop)
