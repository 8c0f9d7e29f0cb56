"""A patch's evolution until its fate is known, and the gradient that points across the threshold."""

import enum
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...boundary.batches import in_any
from ...boundary.stages import stage
from .fluid import Fluid
from .misner_sharp import (
    Grid,
    Slice,
    advanced,
    compactness,
    constraint,
    curvature_compaction,
    first_slice,
    hubble_radii,
    lorentz_factor,
    step_size,
)

_STEPS_PER_POINT = 12  # a patch near its threshold takes 2 to 4
_FIRST_HORIZON = 0.01  # of the patch's radius, on the usual grid. Its square is the error of the first slice
_FADED = 0.2  # a critical patch keeps a compaction of about 0.3 as it shrinks, so one below this has lost
_SAFE = 0.32  # no shape collapses with less than this when it enters the horizon, even in the QCD crossover
_OVERDENSE = 1.0  # an excess of ln s that no linear wave reaches
_CLEAR_OF_NECK = 0.2  # Γ from which R serves as a coordinate, as the accretion needs
INNER_SHARE = 1 / 6  # of the grid, which holds all that can collapse
_WATCHED = 1.3  # times the radius of the largest compaction: the fluid beyond flows away faster than its errors spread
MOST_ERROR = 0.04  # of the constraint, which is an error of the compaction
# From this excess of ln s the centre shrinks as the critical solution does, which magnifies an error of its mass.
_SELF_SIMILAR = 5.0
_BROKEN = 0.6  # an error of the constraint that could pass for a horizon
_STALLED = 1e-4  # e-folds: a step is this short only at a shock that has broken the run
_BEFORE_BOUNCE = 0.75  # in ln s, which is one e-fold of the density


class Fate(enum.IntEnum):
    """How a run ends."""

    UNDECIDED = 0
    DISPERSED = 1
    COLLAPSED = 2
    UNRESOLVED = 3


class Universe(NamedTuple):
    """Where a patch evolves. `radius` is that of its smallest part that can collapse."""

    grid: Grid
    fluid: Fluid
    radius: Array

    def start(self, zeta: Array) -> Slice:
        """The first slice of a curvature on the grid."""
        shrinking = jnp.exp(jnp.minimum(lax.stop_gradient(zeta).min(), 0.0))  # a void enters the horizon sooner
        horizon = _FIRST_HORIZON * self.radius * shrinking * self.grid.coarseness**2
        return first_slice(self.grid, self.fluid, zeta, jnp.log(horizon))


class Run(NamedTuple):
    """A run so far.

    Attributes:
        now: Its last slice.
        steps: How many it took.
        fate: A `Fate`.
        black_hole: Whether a horizon has formed, even if it could not be followed further.
        densest: The highest excess of ln s that its centre has had.
        error: The largest error of the constraint, without the magnification of critical collapse.
    """

    now: Slice
    steps: Array
    fate: Array
    black_hole: Array
    densest: Array
    error: Array


def most_steps(grid: Grid) -> int:
    """After so many steps a run is given up."""
    return _STEPS_PER_POINT * grid.r.size


def infalling_compactness(universe: Universe, now: Slice) -> Array:
    """2M/R where the fluid falls inwards, and 0 elsewhere. It exceeds 1 inside a black hole."""
    return jnp.where(now.hubble < 0, compactness(universe.grid, universe.fluid, now), 0.0)


def horizon_index(universe: Universe, now: Slice) -> Array:
    """The outermost point inside a black hole; −1 without one."""
    return jnp.where(infalling_compactness(universe, now) > 1, jnp.arange(now.hubble.size), -1).max()


def _has_dispersed(universe: Universe, now: Slice, densest: Array) -> Array:
    """It must be told soon after the bounce, as the void and the shock that follow are not resolved."""
    grid, fluid, _ = universe
    compaction = curvature_compaction(grid, fluid, now)
    faded = (compaction < _FADED + (_SAFE - _FADED) * jnp.minimum(hubble_radii(grid, fluid, now), 1)).all()
    # A deep void can still rebound into a black hole, unless its centre has done so already.
    no_void = (compaction > -_SAFE).all()
    bounced = (densest > _OVERDENSE) & (now.theta[0] > 3)
    return faded & (no_void | bounced)


def _error(universe: Universe, now: Slice, outside_horizon: Array) -> Array:
    """The largest error of the constraint where it can still change the fate.

    It is one of 2M/R, so further in than the largest compaction it counts with its radius.
    """
    grid, fluid, _ = universe
    inner = grid.r < INNER_SHARE * grid.r[-1]
    most_compact = grid.r[jnp.argmax(jnp.where(inner, curvature_compaction(grid, fluid, now), -jnp.inf))]
    watched = outside_horizon & inner & (grid.r < _WATCHED * most_compact)
    relative = jnp.abs(constraint(grid, fluid, now)) / jnp.maximum(lorentz_factor(grid, now) ** 2, 1)
    return jnp.where(watched, relative * jnp.minimum(grid.r / most_compact, 1), 0.0).max()


def _step(universe: Universe, run: Run, for_accretion: Array) -> Run:
    grid, fluid, _ = universe
    step = step_size(grid, fluid, run.now)
    now = advanced(grid, fluid, run.now, step)
    densest = jnp.maximum(run.densest, now.log_entropy[0])
    horizon = horizon_index(universe, now)
    outside_horizon = jnp.arange(grid.r.size) >= horizon
    ready = ~for_accretion | (~outside_horizon | (lorentz_factor(grid, now) > _CLEAR_OF_NECK)).all()

    error = _error(universe, now, outside_horizon)
    magnified = jnp.exp(jnp.maximum(densest - _SELF_SIMILAR, 0.0))
    resolved = (error < _BROKEN) & (error < MOST_ERROR * magnified) & (step > _STALLED * grid.coarseness)
    fate = jnp.select(
        [~resolved, (horizon >= 0) & ready, horizon >= 0, _has_dispersed(universe, now, densest)],
        [Fate.UNRESOLVED, Fate.COLLAPSED, Fate.UNDECIDED, Fate.DISPERSED],
        Fate.UNDECIDED,
    )
    largest_error = jnp.where(resolved, jnp.maximum(run.error, error / magnified), run.error)
    black_hole = run.black_hole | (resolved & (horizon >= 0))
    return Run(now, run.steps + 1, fate, black_hole, densest, largest_error)


def evolve(
    universe: Universe,
    zeta: Array,
    keep: Callable[[Slice], Array] | None = None,
    for_accretion: Array | bool = False,
) -> tuple[Run, Array | None]:
    """The finished run, and a row of what `keep` gives for each of its slices. It has no derivatives.

    With `for_accretion`, a black hole of type II is followed until its horizon has left the neck.
    """
    universe, zeta = lax.stop_gradient((universe, zeta))
    limit = most_steps(universe.grid)

    def going(run: Run) -> Array:
        return (run.fate == Fate.UNDECIDED) & (run.steps < limit)

    def step(state: tuple[Run, Array | None]) -> tuple[Run, Array | None]:
        run, rows = state
        later = _step(universe, run, jnp.asarray(for_accretion))
        run = jax.tree.map(partial(jnp.where, going(run)), later, run)  # under vmap, the others may go on
        return run, None if rows is None or keep is None else rows.at[run.steps].set(keep(run.now))

    first = universe.start(zeta)
    undecided, zero = jnp.full((), Fate.UNDECIDED, int), jnp.zeros(())
    run = Run(first, steps=jnp.zeros((), int), fate=undecided, black_hole=jnp.array(False), densest=zero, error=zero)
    rows = None if keep is None else jnp.tile(keep(first), (limit + 1, 1))
    return lax.while_loop(lambda state: in_any(going(state[0])), step, (run, rows))


def _as_row(now: Slice) -> Array:
    return jnp.hstack(now)


def _as_slice(row: Array) -> Slice:
    return Slice(row[0], *row[1:].reshape(len(Slice._fields) - 1, -1))


@partial(stage, effort="hot")
def normal_at(universe: Universe, zeta: Array) -> Array:
    """The normal of the threshold's surface, from a curvature just below it. Its product with that curvature is 1.

    Near the threshold one mode grows, and every late property of the run changes with that mode alone. So the normal
    is the gradient of the largest infalling 2M/R, shortly before the bounce.
    """
    grid, fluid, _ = universe
    run, rows = evolve(universe, zeta, keep=_as_row)
    assert rows is not None
    index = jnp.arange(len(rows))
    slices = jax.vmap(_as_slice)(rows)
    central = slices.log_entropy[:, 0] - 3 * slices.n  # ln s
    contracting = (index <= run.steps) & (slices.theta[:, 0] < 0)
    bounce = jnp.argmax(jnp.where(contracting, central, -jnp.inf))
    last = jnp.where((index < bounce) & (central < central[bounce] - _BEFORE_BOUNCE) & contracting, index, 0).max()

    def step_back(state: tuple[Array, Slice]) -> tuple[Array, Slice]:
        i, gradient = state
        before = _as_slice(rows[i - 1])
        step = jnp.where(i > 0, step_size(grid, fluid, before), 0.0)
        _, pull_back = jax.vjp(lambda now: advanced(grid, fluid, now, step), before)
        return i - 1, pull_back(gradient)[0]

    gradient = jax.grad(lambda now: infalling_compactness(universe, now).max())(_as_slice(rows[last]))
    _, gradient = lax.while_loop(lambda state: in_any(state[0] > 0), step_back, (last, gradient))
    (normal,) = jax.vjp(universe.start, zeta)[1](gradient)
    return normal / (normal @ zeta)
