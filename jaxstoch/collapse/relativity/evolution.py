"""A patch's evolution until its fate is known, and the gradient that points across the threshold.

The threshold is a surface in the space of profiles ζ(r), between those that disperse and those that collapse.
"""

import enum
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...boundary.batches import in_any
from ...boundary.stages import jit_stage
from .misner_sharp import (
    Slice,
    Universe,
    advanced,
    compactness,
    curvature_compaction,
    first_slice,
    hamiltonian_constraint,
    hubble_radii,
    lorentz_factor,
    step_size,
)

INNER_SHARE = 1 / 6  # of the grid's radius, which holds all that can collapse
_STEPS_PER_POINT = 12  # after which a run is given up. A patch near its threshold takes 2 to 4
_DISPERSED_COMPACTION = 0.2  # a critical patch keeps about 0.3 as it shrinks, so one below this will not collapse
_SAFE_COMPACTION = 0.32  # no shape collapses with less when it enters the horizon, even in the QCD crossover
_OVERDENSE = 1.0  # an excess of ln s that no linear wave reaches
_CLEAR_OF_NECK = 0.2  # Γ from which R serves as a coordinate, as the accretion needs
_CHECKED_RADIUS = 1.3  # times that of the largest compaction: the fluid beyond flows away faster than its errors spread
_MOST_ERROR = 0.04  # of the Hamiltonian constraint, which is an error of the compaction
# From this excess of ln s the centre shrinks as the critical solution does, which magnifies an error of its mass.
_SELF_SIMILAR = 5.0
_MOST_MAGNIFIED_ERROR = 0.6  # of the constraint: a larger one could pass for a horizon
_SHORTEST_STEP = 1e-4  # e-folds: a step is this short only at a shock that has broken the run
_BEFORE_BOUNCE = 0.75  # in ln s, which is one e-fold of the density


class Fate(enum.IntEnum):
    """How a run ends."""

    UNDECIDED = 0
    DISPERSED = 1
    COLLAPSED = 2
    UNRESOLVED = 3


class Run(NamedTuple):
    """A run so far.

    Attributes:
        now: Its last slice.
        steps: How many it took.
        fate: A `Fate`.
        black_hole: Whether a horizon has formed, even if it could not be followed further.
        densest: The highest excess of ln s over the background's that its centre has had.
        error: The largest error of the constraint, without the magnification of critical collapse.
    """

    now: Slice
    steps: Array
    fate: Array
    black_hole: Array
    densest: Array
    error: Array


def _infalling_compactness(universe: Universe, now: Slice) -> Array:
    """2M/R where the fluid falls inwards, and 0 elsewhere. It exceeds 1 inside a black hole."""
    return jnp.where(now.hubble < 0, compactness(universe, now), 0.0)


def horizon_index(universe: Universe, now: Slice) -> Array:
    """The index of the outermost point inside a black hole; −1 without one."""
    return jnp.where(_infalling_compactness(universe, now) > 1, jnp.arange(now.hubble.size), -1).max()


def _has_dispersed(universe: Universe, now: Slice, densest: Array) -> Array:
    """Whether the compaction is everywhere too low to collapse. `densest` is as in `Run`.

    This must be told soon after the bounce, as the void and the shock that follow are not resolved.
    """
    compaction = curvature_compaction(universe, now)
    # The limit falls from its value outside the horizon to that of a patch far inside it.
    share_of_horizon = jnp.minimum(hubble_radii(universe, now), 1)
    limit = _DISPERSED_COMPACTION + (_SAFE_COMPACTION - _DISPERSED_COMPACTION) * share_of_horizon
    # A deep void can still rebound into a black hole, unless its centre has done so already.
    no_void = (compaction > -_SAFE_COMPACTION).all()
    bounced = (densest > _OVERDENSE) & (now.theta[0] > 3)  # the centre expands faster than the background
    return (compaction < limit).all() & (no_void | bounced)


def _constraint_error(universe: Universe, now: Slice, outside_horizon: Array) -> Array:
    """The largest error of the Hamiltonian constraint, among the points where it can still change the fate.

    It is an error of 2M/R, so further in than the largest compaction it counts in proportion to its radius.
    """
    r = universe.grid.r
    inner = r < INNER_SHARE * r[-1]
    most_compact_radius = r[jnp.argmax(jnp.where(inner, curvature_compaction(universe, now), -jnp.inf))]
    checked = outside_horizon & inner & (r < _CHECKED_RADIUS * most_compact_radius)
    size_of_terms = jnp.maximum(lorentz_factor(universe.grid, now) ** 2, 1)
    error = jnp.abs(hamiltonian_constraint(universe, now)) / size_of_terms
    return jnp.where(checked, error * jnp.minimum(r / most_compact_radius, 1), 0.0).max()


def _step_and_judge(universe: Universe, run: Run, for_accretion: Array) -> Run:
    """The run one step later, with its fate if that is now known. See `evolve` for `for_accretion`."""
    grid = universe.grid
    step = step_size(universe, run.now)
    now = advanced(universe, run.now, step)
    densest = jnp.maximum(run.densest, now.log_entropy[0])

    horizon = horizon_index(universe, now)
    has_horizon = horizon >= 0
    outside_horizon = jnp.arange(grid.r.size) >= horizon
    neck_is_hidden = (~outside_horizon | (lorentz_factor(grid, now) > _CLEAR_OF_NECK)).all()
    collapsed = has_horizon & (~for_accretion | neck_is_hidden)

    error = _constraint_error(universe, now, outside_horizon)
    magnification = jnp.exp(jnp.maximum(densest - _SELF_SIMILAR, 0.0))
    accurate = (error < _MOST_MAGNIFIED_ERROR) & (error < _MOST_ERROR * magnification)
    resolved = accurate & (step > _SHORTEST_STEP * grid.coarseness)
    fate = jnp.select(
        [~resolved, collapsed, has_horizon, _has_dispersed(universe, now, densest)],
        [Fate.UNRESOLVED, Fate.COLLAPSED, Fate.UNDECIDED, Fate.DISPERSED],
        default=Fate.UNDECIDED,
    )
    return Run(
        now=now,
        steps=run.steps + 1,
        fate=fate,
        black_hole=run.black_hole | (resolved & has_horizon),
        densest=densest,
        error=jnp.where(resolved, jnp.maximum(run.error, error / magnification), run.error),
    )


def evolve(
    universe: Universe,
    zeta: Array,
    record: Callable[[Slice], Array] = lambda now: jnp.zeros(0),
    for_accretion: bool = False,
) -> tuple[Run, Array]:
    """Evolve a curvature until its fate is known, without derivatives.

    It gives the run, and the vector that `record` makes of each slice, as rows. Those after `Run.steps` mean nothing.
    With `for_accretion`, a black hole of type II is followed until its horizon has left the neck.
    """
    universe, zeta = lax.stop_gradient((universe, zeta))
    most_steps = _STEPS_PER_POINT * zeta.size

    def is_running(run: Run) -> Array:
        return (run.fate == Fate.UNDECIDED) & (run.steps < most_steps)

    def any_running(state: tuple[Run, Array]) -> Array:
        run, _ = state
        return in_any(is_running(run))

    def step(state: tuple[Run, Array]) -> tuple[Run, Array]:
        run, rows = state
        later = _step_and_judge(universe, run, jnp.asarray(for_accretion))
        run = jax.tree.map(partial(jnp.where, is_running(run)), later, run)  # under vmap, the others may go on
        return run, rows.at[run.steps].set(record(run.now))

    start = Run(
        now=first_slice(universe, zeta),
        steps=jnp.zeros((), int),
        fate=jnp.full((), Fate.UNDECIDED, int),
        black_hole=jnp.array(False),
        densest=jnp.zeros(()),
        error=jnp.zeros(()),
    )
    return lax.while_loop(any_running, step, (start, jnp.tile(record(start.now), (most_steps + 1, 1))))


def _as_slice(row: Array) -> Slice:
    """The inverse of `jnp.hstack` of a slice: N, and then its fields one after the other."""
    return Slice(row[0], *row[1:].reshape(len(Slice._fields) - 1, -1))


def _step_before_bounce(slices: Slice, steps: Array) -> Array:
    """The last of a run's first `steps` at which the centre still contracts, an e-fold short of its highest density."""
    index = jnp.arange(slices.n.size)
    central_log_entropy = slices.log_entropy[:, 0] - 3 * slices.n  # not over the background's, which goes as 1/a³
    contracting = (index <= steps) & (slices.theta[:, 0] < 0)
    bounce = jnp.argmax(jnp.where(contracting, central_log_entropy, -jnp.inf))
    early = (index < bounce) & (central_log_entropy < central_log_entropy[bounce] - _BEFORE_BOUNCE)
    return jnp.where(early & contracting, index, 0).max()


@partial(jit_stage, optimisation="full")
def normal_at(universe: Universe, zeta: Array) -> Array:
    """The normal of the threshold's surface, from a curvature just below it. Its product with that curvature is 1.

    Near the threshold one mode grows, and every late property of the run changes with that mode alone. So the normal
    is the gradient by ζ of the largest infalling 2M/R, shortly before the bounce. It is carried back through the
    recorded steps, as JAX has no reverse gradient of a `while_loop`.
    """
    run, rows = evolve(universe, zeta, record=jnp.hstack)
    last = _step_before_bounce(jax.vmap(_as_slice)(rows), run.steps)

    def any_left(state: tuple[Array, Slice]) -> Array:
        index, _ = state
        return in_any(index > 0)

    def step_back(state: tuple[Array, Slice]) -> tuple[Array, Slice]:
        index, gradient = state
        before = _as_slice(rows[index - 1])
        step = jnp.where(index > 0, step_size(universe, before), 0.0)  # under vmap, the others may go on
        _, pull_back = jax.vjp(lambda now: advanced(universe, now, step), before)
        (gradient,) = pull_back(gradient)
        return index - 1, gradient

    by_last_slice = jax.grad(lambda now: _infalling_compactness(universe, now).max())(_as_slice(rows[last]))
    _, by_first_slice = lax.while_loop(any_left, step_back, (last, by_last_slice))
    _, pull_back_to_zeta = jax.vjp(partial(first_slice, universe), zeta)
    (normal,) = pull_back_to_zeta(by_first_slice)
    return normal / (normal @ zeta)
