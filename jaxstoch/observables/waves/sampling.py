"""Importance sampling of the wavenumbers in the non-Gaussian integrals of the waves at one k.

The densities know P_R only by an outline, which is rounded to powers of two. A small change of the spectrum then moves
no sample, so the integrals are polynomials in P_R, and their gradients are those of the values.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import softmax

from ...numerics.arrays import clip, columns, running_sum, take
from ...numerics.interpolation import horner, locate
from ..power_lattice import FIRST, SPAN

_CELL = 4  # points of the lattice in a cell
_TINY = 1e-150  # of its largest value: the least of a density, so that every cell can be divided by
_NONE = -600.0  # the logarithm of a density where nothing is to be drawn: below _TINY/q² at any q, and not yet 0
_DIGITS = 1e-9  # of a cumulative sum: a smaller difference of two of them is mostly rounding
_GUARD = 0.25  # the weight of a density's square root beside it
_LOOP_REACH = 0.5  # e-folds above a leg from which a loop's share falls as 1/q²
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
        soft: Of those below the second hardest.
        hard_loop: Of −x for a loop far harder than the legs, with P/q² in each cell.
        of_two: Of the second hardest, in a diagram of two legs,
        of_three: of three,
        of_four: and of four.
    """

    hardest: Density
    soft: Density
    hard_loop: Density
    of_two: Density
    of_three: Density
    of_four: Density

    def draw_loop(self, uniform: Array, x_leg: Array) -> tuple[Array, Array]:
        """As `Density.draw`, for a mode that one ζ emits and the other absorbs: from P, times 1/q² above the legs."""
        edge = _longest_loop(x_leg)
        below, above = self.soft.up_to(edge), self.hard_loop.up_to(-edge)
        share = below / (below + above * jnp.exp(2 * edge))
        x_soft, soft = self.soft.draw(uniform / share, 0.0, below)
        x_hard, hard = self.hard_loop.draw((1 - uniform) / (1 - share), 0.0, above)
        is_soft = uniform < share
        return jnp.where(is_soft, x_soft, -x_hard), jnp.where(is_soft, soft / share, hard / (1 - share))


class Power(NamedTuple):
    """P_R as a function of x = ln(q/k): the cubic in each step of the lattice, and the x of its first point."""

    cubics: Array
    first: Array

    def __call__(self, x: Array) -> Array:
        size = self.cubics.shape[0]
        at = clip((x - self.first) * (size // SPAN), 0.0, size - 1.0)
        step = at.astype(jnp.int32)
        return horner(columns(take(self.cubics, step)), at - step)


def power_at(weights: Array, log_k: Array) -> Power:
    """The spectrum of a lattice's weights. It vanishes at the ends, and so beyond them."""
    padded = jnp.pad(weights * (weights.size // SPAN), (1, 2))
    rows = jnp.stack([padded[i : i + weights.size] for i in range(4)], 1) @ _CARDINAL.T
    return Power(jnp.pad(rows[1:-1], ((1, 1), (0, 0))), FIRST - log_k)


def _outline(weights: Array) -> Array:
    """ln P_R in each cell, over its largest value and to a factor 2, averaged over all points that its cubics use."""
    sums = lax.reduce_window(jnp.abs(lax.stop_gradient(weights)), 0.0, lax.add, (_CELL + 3,), (_CELL,), [(1, 2)])
    return math.log(2) * jnp.round(jnp.log2(sums / jnp.maximum(sums.max(), _TINY) + _TINY))


def densities_at(weights: Array, log_k: Array) -> Densities:
    """Densities that roughly follow each leg's share of the integrals. A poor one costs precision, but adds no bias."""
    outline, per_efold = _outline(weights), weights.size // SPAN
    # The nearest point of the lattice stands in for k, so that a small change of k moves no sample either.
    first, width = FIRST - jnp.round(lax.stop_gradient(log_k) * per_efold) / per_efold, SPAN / outline.size
    x = first + width * (np.arange(outline.size) + 0.5)
    q = jnp.exp(x)

    def densities(*rows: Array) -> list[Density]:
        cells = jnp.exp(jnp.stack(rows))
        below = jnp.pad(running_sum(cells[:, :-1]), ((0, 0), (1, 0)))
        return [Density(*pair, first) for pair in zip(columns(below, 0), columns(cells, 0), strict=True)]

    # Four legs add up to k only if one exceeds k/4.
    log_hardest = jnp.where(x > -math.log(4) - width, outline - 2 * x, _NONE)
    # A cumulative sum keeps its digits only at the end that it starts from, so that of hard loops runs downwards.
    soft, hardest, mirrored = densities(outline, log_hardest, (outline - 2 * x)[::-1])
    mirrored = mirrored._replace(first=-first - SPAN)
    # The hardest leg closes the polygon. Beside one, two or three others up to q, it lies between these.
    others = np.arange(1.0, 4.0)[:, None]
    low, high = jnp.log(jnp.maximum(q, 1 - others * q)), jnp.log1p(others * q)
    _, mass, wide = hardest.between(low - width / 2, high + width / 2)
    mean = jnp.where(wide, jnp.log(jnp.abs(mass) * width / (high - low + width)), -jnp.inf)
    partner = jnp.maximum(mean, jnp.where(q > 0.5, log_hardest, -jnp.inf)) - low
    # The source vanishes as q² for a soft leg, and grows as ln q for a hard one.
    source = jnp.log1p(jnp.log1p(q) ** 2) - 2 * jnp.log1p(0.5 / q**2)
    two, three, four = columns(outline + partner + source, 0)

    # Each softer leg brings the power below q, and so does each loop: one in C, and two in the planar term.
    softer, in_loop = jnp.log(soft.below + soft.cells), jnp.log(soft.up_to(_longest_loop(x)))
    shares = jnp.stack([two + in_loop, two + 2 * in_loop, three + softer, four + 2 * softer])
    # A flatter copy guards the places that these estimates make too unlikely.
    mixed = jnp.log(softmax(shares) + _GUARD * softmax(shares / 2) + _TINY)
    return Densities(hardest, soft, mirrored, *densities(jnp.logaddexp(mixed[0], mixed[1]), mixed[2], mixed[3]))


def _longest_loop(x: Array) -> Array:
    return jnp.maximum(x, 0) + _LOOP_REACH
