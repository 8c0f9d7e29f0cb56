"""Importance sampling of the wavenumbers q in the integrals of `connected.py`, for the waves at one k.

A leg is one of the modes of X whose momenta add up to k, and a loop is a mode that one ζ emits and the other absorbs.
Hard means a large q, and soft a small one. Throughout, x = ln(q/k).

The densities know P_R only rounded to powers of two. A small change of the spectrum then moves no sample, so the
integrals are polynomials in P_R, and their gradients are those of the values.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import softmax

from ...numerics.interpolation import horner, locate, unchecked_rows
from ..power_lattice import EFOLDS, FIRST_LOG_K

_POINTS_PER_CELL = 4  # of the lattice, in a cell of a density
_TINY = 1e-150  # of its largest value: the least of a density, so that every cell can be divided by
_LOG_NEVER = -600.0  # the logarithm of a density where nothing is to be drawn: below _TINY/q² at any q, and not yet 0
_ROUNDING = 1e-9  # of a cumulative sum: a smaller difference of two of them is mostly rounding
_FLATTER_WEIGHT = 0.25  # of a density's square root, which is mixed in
_HARD_LOOP = 0.5  # e-folds above the legs from which a loop's share falls as 1/q²
# From values at −1, 0, 1 and 2 to the coefficients of the cubic through them.
_TO_CUBIC = np.linalg.inv(np.vander(np.arange(-1.0, 3.0), increasing=True))


class Interval(NamedTuple):
    """A density's integral up to an interval and over it, and whether the latter is sharp enough to draw from."""

    start: Array
    mass: Array
    resolved: Array


class Density(NamedTuple):
    """An unnormalised density of x, constant in each of many equal cells.

    Attributes:
        below: Its integral up to each cell.
        cells: Its integral over each cell.
        first: The x at which the first cell starts.
    """

    below: Array
    cells: Array
    first: Array

    @property
    def width(self) -> float:
        """Of a cell, in e-folds."""
        return EFOLDS / self.cells.size

    @property
    def total(self) -> Array:
        """The whole integral."""
        return self.below[-1] + self.cells[-1]

    def up_to(self, x: Array) -> Array:
        """The integral up to x."""
        just_before_the_end = self.cells.size - 1e-9
        position = jnp.clip((x - self.first) / self.width, 0.0, just_before_the_end)
        cell = position.astype(jnp.int32)
        return unchecked_rows(self.below, cell) + (position - cell) * unchecked_rows(self.cells, cell)

    def draw(self, uniform: Array, start: Any, mass: Array) -> tuple[Array, Array]:
        """Values of x where the integral runs from `start` to `start + mass`, and 1 over their probability density."""
        target = start + uniform * mass
        cell = locate(self.below, target, self.cells.size)
        mass_of_cell = unchecked_rows(self.cells, cell)
        share_of_cell = jnp.clip((target - unchecked_rows(self.below, cell)) / mass_of_cell, 0.0, 1.0)
        return self.first + (cell + share_of_cell) * self.width, mass * self.width / mass_of_cell

    def between(self, low: Array, high: Array) -> Interval:
        """The interval from `low` to `high`. It is resolved if it exceeds a step of the lattice, and rounding."""
        start = self.up_to(low)
        stop = self.up_to(high)
        resolved = (high - low > self.width / _POINTS_PER_CELL) & (stop - start > _ROUNDING * stop)
        return Interval(start, stop - start, resolved)


class Densities(NamedTuple):
    """The densities of x for the legs and loops of all diagrams.

    Attributes:
        hardest: Of the hardest leg: P/q².
        soft: Of the legs below the second hardest, and of soft loops: P.
        hard_loop: Of −x, for a loop far harder than the legs: P/q².
        second_of_two: Of the second hardest leg, in a diagram of two legs,
        second_of_three: of three,
        second_of_four: and of four.
    """

    hardest: Density
    soft: Density
    hard_loop: Density
    second_of_two: Density
    second_of_three: Density
    second_of_four: Density

    def draw_loop(self, uniform: Array, x_leg: Array) -> tuple[Array, Array]:
        """As `Density.draw`, for a loop beside a leg at `x_leg`. Its density is P, times 1/q² where it is hard."""
        edge = _start_of_hard_loops(x_leg)
        soft_mass = self.soft.up_to(edge)
        hard_mass = self.hard_loop.up_to(-edge)
        soft_share = soft_mass / (soft_mass + hard_mass * jnp.exp(2 * edge))  # the two densities meet at the edge
        hard_share = 1 - soft_share
        x_soft, soft_weight = self.soft.draw(uniform / soft_share, start=0.0, mass=soft_mass)
        minus_x_hard, hard_weight = self.hard_loop.draw((1 - uniform) / hard_share, start=0.0, mass=hard_mass)
        is_soft = uniform < soft_share
        x = jnp.where(is_soft, x_soft, -minus_x_hard)
        return x, jnp.where(is_soft, soft_weight / soft_share, hard_weight / hard_share)


def _start_of_hard_loops(x_leg: Array) -> Array:
    """The x from which a loop is far harder than both k and this leg."""
    return jnp.maximum(x_leg, 0) + _HARD_LOOP


class Power(NamedTuple):
    """P_R as a function of x: the cubic in each step of the lattice, of shape (steps, 4), and the x of the first."""

    cubics: Array
    first: Array

    def __call__(self, x: Array) -> Array:
        size = self.cubics.shape[0]
        per_efold = size // EFOLDS
        position = jnp.clip((x - self.first) * per_efold, 0.0, size - 1.0)
        step = position.astype(jnp.int32)
        return horner(jnp.unstack(unchecked_rows(self.cubics, step), axis=-1), position - step)


def power_at(weights: Array, log_k: Array) -> Power:
    """The spectrum of a lattice's weights, seen from one k. It vanishes at the ends, and so beyond them."""
    per_efold = weights.size // EFOLDS
    values = jnp.pad(weights * per_efold, (1, 2))
    four_nearest = jnp.stack([values[i : i + weights.size] for i in range(4)], axis=1)
    cubics = four_nearest @ _TO_CUBIC.T
    return Power(jnp.pad(cubics[1:-1], ((1, 1), (0, 0))), FIRST_LOG_K - log_k)


def densities_at(weights: Array, log_k: Array) -> Densities:
    """Densities that roughly follow each leg's share of the integrals. A poor one costs precision, but adds no bias."""
    log_power = _rounded_log_power(weights)
    per_efold = weights.size // EFOLDS
    # The nearest point of the lattice stands in for k, so that a small change of k moves no sample either.
    first = FIRST_LOG_K - jnp.round(lax.stop_gradient(log_k) * per_efold) / per_efold
    width = EFOLDS / log_power.size
    x = first + width * (np.arange(log_power.size) + 0.5)  # in the middle of each cell

    log_over_q_squared = log_power - 2 * x
    # Four legs add up to k only if one exceeds k/4.
    log_hardest = jnp.where(x > -math.log(4) - width, log_over_q_squared, _LOG_NEVER)
    # A cumulative sum keeps its digits only at the end that it starts from, so that of hard loops runs downwards.
    soft, hardest, hard_loop = _densities([log_power, log_hardest, log_over_q_squared[::-1]], first)
    hard_loop = hard_loop._replace(first=-first - EFOLDS)

    # The logarithms of the factors that each term brings, for a second hardest leg at x.
    # The source vanishes as q² for a soft leg, and grows as ln q for a hard one.
    q = jnp.exp(x)
    sources = jnp.log1p(jnp.log1p(q) ** 2) - 2 * jnp.log1p(0.5 / q**2)
    two_legs, three_legs, four_legs = (log_power + sources)[None] + _log_hardest_factor(hardest, log_hardest, q)
    softer_leg = jnp.log(soft.below + soft.cells)  # all the power below q
    loop = jnp.log(soft.up_to(_start_of_hard_loops(x)))
    estimates = jnp.stack([two_legs + loop, two_legs + 2 * loop, three_legs + softer_leg, four_legs + 2 * softer_leg])

    # A flatter copy guards the places that these estimates make too unlikely.
    c, planar, z, nonplanar = jnp.log(softmax(estimates) + _FLATTER_WEIGHT * softmax(estimates / 2) + _TINY)
    of_two, of_three, of_four = _densities([jnp.logaddexp(c, planar), z, nonplanar], first)
    return Densities(hardest, soft, hard_loop, of_two, of_three, of_four)


def _rounded_log_power(weights: Array) -> Array:
    """ln P_R in each cell, over its largest value and to a factor 2, averaged over all points that its cubics use."""
    sums = lax.reduce_window(
        jnp.abs(lax.stop_gradient(weights)),
        init_value=0.0,
        computation=lax.add,
        window_dimensions=(_POINTS_PER_CELL + 3,),
        window_strides=(_POINTS_PER_CELL,),
        padding=[(1, 2)],
    )
    return math.log(2) * jnp.round(jnp.log2(sums / jnp.maximum(sums.max(), _TINY) + _TINY))


def _densities(log_cells: list[Array], first: Array) -> list[Density]:
    """A density for each vector of ln(integral over a cell). They are summed together, which compiles once."""
    cells = jnp.exp(jnp.stack(log_cells))
    below = jnp.pad(jnp.cumsum(cells[:, :-1], axis=1), ((0, 0), (1, 0)))
    return [Density(below[i], cells[i], first) for i in range(len(log_cells))]


def _log_hardest_factor(hardest: Density, log_hardest: Array, q: Array) -> Array:
    """About ln of the mean of P(h)/h³ of the hardest leg, beside one, two or three others up to q: (3, cells).

    `log_hardest` holds ln of the cells of `hardest`, and q is in the middle of each, in units of k.
    """
    others = np.arange(1.0, 4.0)[:, None]
    q = q[None]
    # The legs add up to k, so ln h lies between these.
    low = jnp.log(jnp.maximum(q, 1 - others * q))
    high = jnp.log1p(others * q)
    width = hardest.width
    interval = hardest.between(low - width / 2, high + width / 2)
    log_mean = jnp.where(interval.resolved, jnp.log(jnp.abs(interval.mass) * width / (high - low + width)), -jnp.inf)
    at_q_itself = jnp.where(q > 0.5, log_hardest[None], -jnp.inf)  # from k/2 on, the interval starts at h = q
    return jnp.maximum(log_mean, at_q_itself) - low  # the density has two powers of 1/h, and this is the third
