"""Most probable profiles: the least noise that brings the compaction at some radius to a threshold."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...base.errors import JaxstochError
from ...base.failures import nan_unless
from ...boundary.arguments import as_real, public
from ...boundary.batches import in_batches
from ...boundary.reporting import warn
from ...boundary.stages import stage
from ...boundary.summary import Summarised
from ...boundary.tracing import is_concrete
from ...stochastic.euler_chain import Chain
from ...stochastic.most_probable_paths import WIDE
from ...stochastic.process import Process, require_process
from ..moments import Transfer
from .profiles import Profiles, on_mesh, radial_mesh
from .shells import PHI, Shells, as_radii, level_of, shells_of, transfer_table, warn_if_undamped

_BATCH = 8
_HELD = (1.5, 5.0)  # a window holds a radius if kr is below the one at its start, and above the other at its end


class Paths(NamedTuple):
    """Paths along the leading axis: the delay after each step, its noise, and |ξ|²/2, which is ∞ off the track."""

    delay: Array
    xi: Array
    action: Array
    converged: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class ProfilePath(Summarised):
    """The most probable way to collapse at each radius. It is NaN where it has not converged.

    Attributes:
        radius: Where the compaction reaches the threshold, in Mpc.
        xi: The noise of each step.
        xi_squared: |ξ|², twice the action.
        profile: The patch that this noise makes.
        converged: Whether it is a minimum, on the track.
    """

    radius: Array
    xi: Array
    xi_squared: Array
    profile: Profiles
    converged: Array

    _shown = ("radius", "xi_squared", "converged")


def least_action(chain: Chain, rows: Array, level: Array, tolerance: float, iterations: int) -> Paths:
    """For each row, the path of least action |ξ|²/2 (eq. 3.21) with row · delays = level.

    The condition is linear in the delays, so Gauss–Newton steps keep it, from the Gaussian limit's path on. A step's
    noise depends only on the delays at its ends, so each iteration is two recurrences along the steps.
    """
    rows, i = rows.T, jnp.arange(chain.steps)[:, None]

    def expand(delay: Array) -> tuple[Array, Array, Array, Array]:
        """The action, the noise, and its slopes in the delays before and after each step."""
        before, one = jnp.pad(delay[:-1], ((1, 0), (0, 0))), jnp.ones_like(delay)
        xi, by_before = jax.jvp(lambda x: chain.noise(i, x, delay), (before,), (one,))
        by_after = -chain.stretch(i, delay) / chain.spread(i, before)
        action = (xi**2).sum(0) / 2
        inside = (chain.on_track(i, delay) & chain.on_track(i + 1, delay)).all(0) & (action < jnp.inf)
        return jnp.where(inside, action, jnp.inf), xi, by_before, by_after

    def direction(xi: Array, by_before: Array, by_after: Array) -> tuple[Array, Array]:
        """Towards the least noise that the linearised chain allows, and the gain that this promises."""
        normal = _recurrence(rows / by_after, -jnp.roll(by_before, -1, 0) / by_after, reverse=True)
        change = normal * ((normal * xi).sum(0) / (normal**2).sum(0))[None] - xi
        return _recurrence(change / by_after, -by_before / by_after), (change**2).sum(0) / 2

    def unfinished(path: Paths) -> Array:
        return ~path.converged & (path.action < jnp.inf)

    def iterate(state: tuple) -> tuple:
        path, step, gain, length, count = state
        delay = path.delay + length[None] * step
        action, xi, *slopes = expand(delay)
        new_step, new_gain = direction(xi, *slopes)
        trial = Paths(delay, xi, action, new_gain < tolerance + 1e-12 * action)
        better = (action < path.action) & ~path.converged
        # The next length is where a parabola along this step had its minimum.
        ideal = gain * length**2 / jnp.maximum(action - path.action + 2 * gain * length, 1e-300)
        length = jnp.clip(jnp.nan_to_num(ideal), length / 10, jnp.where(better, 3 * length, length / 2))
        kept = jax.tree.map(
            lambda new, old: jnp.where(jnp.broadcast_to(better, new.shape), new, old),
            (trial, new_step, new_gain),
            (path, step, gain),
        )
        return *kept, jnp.where(count == 0, 0.5, length), count + 1

    size = chain.gaussian[:, None]
    xi = size * lax.cumsum(rows, reverse=True)
    delay = lax.cumsum(size * xi) * (level / (xi**2).sum(0))[None]
    start = Paths(delay, jnp.zeros_like(xi), jnp.full(level.shape, jnp.inf), jnp.zeros(level.shape, bool))
    state = (start, jnp.zeros_like(xi), jnp.zeros_like(level), jnp.zeros_like(level), 0)
    path = lax.while_loop(lambda s: (s[4] == 0) | unfinished(s[0]).any() & (s[4] < iterations), iterate, state)[0]
    return Paths(path.delay.T, path.xi.T, path.action, path.converged)


def _recurrence(source: Array, factor: Array, reverse: bool = False) -> Array:
    """y = source + factor · (the y before), from 0, along the first axis."""
    return lax.scan(lambda y, row: (row[0] + row[1] * y,) * 2, 0 * source[0], (source, factor), reverse=reverse)[1]


@partial(stage, effort="hot")
def _collapsing(chain: Chain, shells: Shells, radius: Array, threshold: Array) -> tuple[Paths, Array, Array]:
    rows = shells.rows(jnp.log(radius))[1]
    level = nan_unless((threshold > 0) & (threshold <= PHI), level_of(threshold))
    return least_action(chain, rows, level, 1e-9, 500), rows, level


def collapsing_paths(
    proc: Process, radius: ArrayLike, threshold: ArrayLike, transfer: Transfer
) -> tuple[Shells, Array, Array, tuple[Paths, Array, Array]]:
    """Check the arguments. Gives the shells, radii and thresholds, and each one's path, row and C_l/2Φ."""
    require_process(proc)
    table, radius, threshold = transfer_table(transfer), as_radii(radius), as_real("threshold", threshold)
    try:
        radius, threshold = jnp.broadcast_arrays(radius, threshold)
    except (ValueError, TypeError):
        raise JaxstochError("threshold must be one number, or one for each radius.") from None
    if is_concrete(threshold) and not ((np.asarray(threshold) > 0) & (np.asarray(threshold) <= PHI)).all():
        raise JaxstochError("The threshold on the compaction must lie between 0 and 2/3; it is not one on ΔN.")
    shells = shells_of(proc, table)
    warn_if_undamped(table)
    if is_concrete(shells, radius):
        _check_window(np.exp(np.asarray(shells.log_k)[[0, -1]]), np.asarray(radius))
    paths = in_batches(_collapsing, (proc.chain, shells), (radius, threshold), _BATCH, wide=WIDE)
    return shells, radius, threshold, paths


def _check_window(k: np.ndarray, radius: np.ndarray) -> None:
    held = f"The window's shells, k = {k[0]:.3g} to {k[1]:.3g}/Mpc,"
    if (far := radius[(radius * k[1] < 0.3) | (radius * k[0] > 30)]).size:
        raise JaxstochError(f"{held} have nothing at r = {far[0]:g}. Give the radius in Mpc: it is near 3/k.")
    if (cut := radius[(radius * k[0] > _HELD[0]) | (radius * k[1] < _HELD[1])]).size:
        warn(f"{held} leave out modes that shape the compaction at r = {cut} Mpc. Lower n_ini, or raise n_c.")


@public
def most_probable_profile(
    proc: Process, radius: ArrayLike, threshold: ArrayLike, *, transfer: Transfer = True
) -> ProfilePath:
    """The run of least action whose compaction reaches the threshold at each radius, in Mpc, and its profile.

    In the Gaussian limit its noise is proportional to each shell's weight in C_l, and |ξ|² = C_l²/⟨Y²⟩.

    Args:
        proc: The process. Its window should hold the modes from k = 0.1/r to 20/r.
        radius: In Mpc: a number or an array.
        threshold: On the compaction C: a number, or an array that broadcasts with `radius`.
        transfer: As for `profiles`.

    Returns:
        A `ProfilePath` of that shape, with one more axis for the steps of `xi` and for the radii of its profile.

    Raises:
        JaxstochError: If a radius is not positive, or a threshold is not between 0 and 2/3.
    """
    shells, radius, _, (paths, *_) = collapsing_paths(proc, radius, threshold, transfer)
    if is_concrete(paths, radius) and (failed := np.asarray(radius)[~np.asarray(paths.converged)]).size:
        warn(f"No most probable profile was found at r = {failed} Mpc: the result there is NaN.")
    return _described(shells, radius, paths)


@partial(stage, effort="hot")
def _described(shells: Shells, radius: Array, paths: Paths) -> ProfilePath:
    radii, mesh = radial_mesh(shells, None)
    delay, xi = nan_unless(paths.converged[..., None], (paths.delay, paths.xi))
    values = on_mesh(mesh, delay.reshape(radius.size, -1).T)
    profile = Profiles(radii, *jnp.moveaxis(values, 1, 0).reshape(3, *radius.shape, -1))
    return ProfilePath(radius, xi, (xi**2).sum(-1), profile, paths.converged)
