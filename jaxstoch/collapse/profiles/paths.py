"""The least noise that brings the compaction at a radius to a threshold, and the chance of that by sampling near it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from ...base.errors import JaxstochError
from ...base.failures import nan_unless
from ...boundary.arguments import as_real, public, require
from ...boundary.batches import in_batches
from ...boundary.reporting import review_outside_jit, warn
from ...boundary.run_sums import RunSums, weighted
from ...boundary.stages import jit_stage
from ...boundary.summary import Summarised
from ...estimators.sampling.estimate import PROFILE_TAIL, Estimate, chunk_size, draw, empty_estimate, make_plan
from ...estimators.sampling.importance import log_weight, streams
from ...estimators.sampling.runs import all_delays, sampling_chain
from ...numerics.random import key_words, normals
from ...stochastic.euler_chain import Chain
from ...stochastic.most_probable_paths import WIDE
from ...stochastic.process import Process, require_process
from ..moments import Transfer
from .profiles import (
    BLOCK,
    CHUNK,
    PHI,
    Profiles,
    Shells,
    as_profiles,
    as_radii,
    level_of,
    product,
    profile_values,
    radial_mesh,
    shells_of,
    transfer_table,
    warn_if_undamped,
)

_BATCH = 8  # paths that are solved at once
_TOLERANCE = 1e-9  # of the action of a path that the user asks for
_MOST_ITERATIONS = 500
_ROUNDING = 1e-12  # of an action: no smaller gain can be seen
_FIRST_LENGTH = 0.5  # of the first Gauss–Newton step
_CORE_FROM, _CORE_TO = 1.5, 5.0  # the kr of the modes that shape the compaction at r: a window should hold them all
_ANY_FROM, _ANY_TO = 0.3, 30.0  # and a window with no kr between these has nothing to do with that radius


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
    found = _checked_paths(proc, radius, threshold, transfer)
    return _as_profile_path(found.shells, found.radius, found.paths)


@partial(jit_stage, optimisation="full")
def _as_profile_path(shells: Shells, radius: Array, paths: Paths) -> ProfilePath:
    """The paths, which have the shape of `radius` in front, with the profile that each makes."""
    radii, mesh = radial_mesh(shells, None)
    delay, xi = nan_unless(paths.converged[..., None], (paths.delay, paths.xi))
    values = profile_values(mesh, delay.reshape(radius.size, -1).T)
    profile = as_profiles(radii, values.reshape(radius.shape + values.shape[1:]))
    return ProfilePath(radius, xi, (xi**2).sum(axis=-1), profile, paths.converged)


@public
def profile_tail(
    proc: Process,
    key: Array,
    runs: int | None,
    radius: ArrayLike,
    threshold: ArrayLike,
    *,
    transfer: Transfer = True,
    rtol: float | None = None,
    dtype: DTypeLike = "float32",
    chunk: int | None = None,
    resume: Estimate | None = None,
    progress: Callable[[Estimate], None] | None = None,
) -> Estimate:
    """P(C_l(radius) lies above the value at which C = threshold), in pure radiation, so type II counts too.

    Each radius, in Mpc, has `runs` runs of its own, biased along its `most_probable_profile` (eq. 4.4). In the
    Gaussian limit the answer is erfc(C_l/√(2⟨Y²⟩))/2.

    Args:
        proc: The process. Its window should hold the modes from k = 0.1/r to 20/r.
        key: A JAX key.
        runs: The runs for each radius; None to let `rtol` decide.
        radius: In Mpc: a number or an array.
        threshold: On the compaction C: a number, or an array that broadcasts with `radius`.
        transfer: As for `profiles`.
        rtol, dtype, chunk, resume, progress: As for `direct`.

    Returns:
        An `Estimate` of that shape, whose `points` are the thresholds.

    Raises:
        JaxstochError: If a radius is not positive, or a threshold is not between 0 and 2/3.

    Example:
        >>> proc = js.process(js.background(js.HubbleTailored(n2=34.8)), 34.2, 42.9, 256, kicks="inflaton")
        >>> result = js.profile_tail(proc, jax.random.key(0), 20_000, 1.2e-13, 0.55)
        >>> print(f"{result.p:.2g}")
        4.6e-09
    """
    plan = make_plan(runs, rtol, chunk_size(chunk, CHUNK), resume, progress)._replace(block=BLOCK)
    words = key_words(key)
    found = _checked_paths(proc, radius, threshold, transfer)
    estimate = empty_estimate(
        PROFILE_TAIL, proc, words, found.threshold, jnp.zeros_like(found.threshold), found.paths.converged
    )
    estimate = replace(estimate, signature=_tail_signature(estimate.signature, found.radius, found.shells.transfer))
    of_each_radius = streams(words, found.level, found.rows, lax.stop_gradient(found.paths.xi))
    return draw(_sum_above_level, sampling_chain(proc, dtype), of_each_radius, estimate, plan)


@jit_stage
def _tail_signature(of_process: Array, radius: Array, transfer: Array) -> Array:
    """The numbers that must agree for two estimates of `profile_tail` to be merged."""
    return jnp.concatenate([of_process, transfer.sum()[None], jnp.log(radius).ravel()])


def _sum_above_level(arguments: tuple, run: Array, not_padding: Array) -> RunSums:
    """The importance weights of those biased runs whose C_l/2Φ = row · delays exceeds the level, at one radius."""
    chain, (words, level, row, bias) = arguments
    noise = normals(words, run, chain.steps, chain.dn.dtype)
    bias = bias.astype(noise.dtype)  # the weights must use the bias as it is applied
    delays = all_delays(chain, noise + bias[:, None])
    off_track = jnp.isinf(delays[-1])
    hit = (product(row.astype(noise.dtype), delays).astype(float) > level) & ~off_track
    return weighted(not_padding, hit, off_track, log_weight(bias, product(bias, noise).astype(float)))


class _CollapsingPaths(NamedTuple):
    """For each radius and threshold: the path, and the row that takes its delays to the C_l/2Φ of `level`."""

    shells: Shells
    radius: Array
    threshold: Array
    paths: Paths
    rows: Array
    level: Array


def _checked_paths(proc: Process, radius: ArrayLike, threshold: ArrayLike, transfer: Transfer) -> _CollapsingPaths:
    """Check the arguments that the two public functions share, find the paths, and warn of any that failed."""
    require_process(proc)
    table = transfer_table(transfer)
    radius = as_radii(radius)
    threshold = as_real("threshold", threshold)
    try:
        radius, threshold = jnp.broadcast_arrays(radius, threshold)
    except (ValueError, TypeError):
        raise JaxstochError("threshold must be one number, or one for each radius.") from None
    rule = "The threshold on the compaction must lie between 0 and 2/3; it is not one on ΔN"
    require(threshold, lambda c: (c > 0) & (c <= PHI), rule)
    shells = shells_of(proc, table)
    warn_if_undamped(table)
    _check_window(shells, radius)
    paths, rows, level = in_batches(_paths_to_threshold, (proc.chain, shells), (radius, threshold), _BATCH, wide=WIDE)
    _warn_of_failed_paths(paths, radius)
    return _CollapsingPaths(shells, radius, threshold, paths, rows, level)


@review_outside_jit
def _check_window(shells: Shells, radius: Array) -> None:
    """Refuse a radius that is far from all shells, and warn of one that lacks some that matter."""
    r = np.asarray(radius)
    least_k, most_k = np.exp(np.asarray(shells.log_k)[[0, -1]])
    window = f"The window's shells, k = {least_k:.3g} to {most_k:.3g}/Mpc,"
    far = r[(r * most_k < _ANY_FROM) | (r * least_k > _ANY_TO)]
    if far.size:
        raise JaxstochError(f"{window} have nothing at r = {far[0]:g}. Give the radius in Mpc: it is near 3/k.")
    cut = r[(r * least_k > _CORE_FROM) | (r * most_k < _CORE_TO)]
    if cut.size:
        warn(f"{window} leave out modes that shape the compaction at r = {cut} Mpc. Lower n_ini, or raise n_c.")


@review_outside_jit
def _warn_of_failed_paths(paths: Paths, radius: Array) -> None:
    failed = np.asarray(radius)[~np.asarray(paths.converged)]
    if failed.size:
        warn(f"No most probable profile was found at r = {failed} Mpc: the result there is NaN.")


@partial(jit_stage, optimisation="full")
def _paths_to_threshold(chain: Chain, shells: Shells, radius: Array, threshold: Array) -> tuple[Paths, Array, Array]:
    """The `paths`, `rows` and `level` of `_CollapsingPaths`, for vectors of radii and thresholds."""
    _, rows = shells.rows(jnp.log(radius))
    level = nan_unless((threshold > 0) & (threshold <= PHI), level_of(threshold))
    return least_action(chain, rows, level, tolerance=_TOLERANCE, iterations=_MOST_ITERATIONS), rows, level


class _Iterate(NamedTuple):
    """Paths and the Gauss–Newton step from them. Unlike in `Paths`, the steps lie along the first axis."""

    delay: Array
    xi: Array
    action: Array
    converged: Array
    step: Array  # in the delays
    gain: Array  # by how much the whole step would lower the action, if the chain were linear


def least_action(chain: Chain, rows: Array, level: Array, tolerance: float, iterations: int) -> Paths:
    """For each row, the path of least action |ξ|²/2 (eq. 3.21) with row · delays = level.

    The condition is linear in the delays, so Gauss–Newton steps keep it, from the Gaussian limit's path on. A path has
    converged once a step promises to gain less than `tolerance`.
    """
    weights = rows.T

    def iterate(state: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        best, length, count = state
        trial = _linearised(chain, weights, best.delay + length[None] * best.step, tolerance)
        better = (trial.action < best.action) & ~best.converged
        # The next length is where a parabola along this step had its minimum.
        above_tangent = trial.action - best.action + 2 * best.gain * length
        ideal = best.gain * length**2 / jnp.maximum(above_tangent, 1e-300)
        length = jnp.clip(jnp.nan_to_num(ideal), length / 10, jnp.where(better, 3 * length, length / 2))
        best = jax.tree.map(lambda new, old: jnp.where(jnp.broadcast_to(better, new.shape), new, old), trial, best)
        return best, jnp.where(count == 0, _FIRST_LENGTH, length), count + 1

    def unfinished(state: tuple[_Iterate, Array, Array]) -> Array:
        best, _, count = state
        improvable = ~best.converged & (best.action < jnp.inf)
        return (count == 0) | (improvable.any() & (count < iterations))

    # In the Gaussian limit each step's noise is proportional to its effect on row · delays.
    kick = chain.gaussian[:, None]
    effect = kick * lax.cumsum(weights, reverse=True)
    gaussian_delay = lax.cumsum(kick * effect) * (level / (effect**2).sum(axis=0))[None]
    # The first iteration takes a step of length 0, and so only evaluates that path.
    start = _Iterate(
        delay=gaussian_delay,
        xi=jnp.zeros_like(effect),
        action=jnp.full(level.shape, jnp.inf),
        converged=jnp.zeros(level.shape, bool),
        step=jnp.zeros_like(effect),
        gain=jnp.zeros_like(level),
    )
    best, _, _ = lax.while_loop(unfinished, iterate, (start, jnp.zeros_like(level), jnp.asarray(0)))
    return Paths(best.delay.T, best.xi.T, best.action, best.converged)


def _linearised(chain: Chain, weights: Array, delay: Array, tolerance: float) -> _Iterate:
    """The noise and action of these delays, (steps, paths); and the Gauss–Newton step that keeps weights · delays.

    A step's noise depends only on the delays before and after it, so this takes two recurrences along the steps.
    """
    i = jnp.arange(chain.steps)[:, None]
    before = jnp.pad(delay[:-1], ((1, 0), (0, 0)))
    xi, xi_per_before = jax.jvp(lambda x: chain.noise(i, x, delay), (before,), (jnp.ones_like(delay),))
    xi_per_after = -chain.stretch(i, delay) / chain.spread(i, before)
    action = (xi**2).sum(axis=0) / 2
    on_track = (chain.on_track(i, delay) & chain.on_track(i + 1, delay)).all(axis=0)
    action = jnp.where(on_track & (action < jnp.inf), action, jnp.inf)

    # The least noise that the linearised chain allows lies along the gradient of weights · delays by ξ.
    gradient = _recurrence(weights / xi_per_after, -jnp.roll(xi_per_before, -1, axis=0) / xi_per_after, reverse=True)
    change_of_xi = gradient * ((gradient * xi).sum(axis=0) / (gradient**2).sum(axis=0))[None] - xi
    step = _recurrence(change_of_xi / xi_per_after, -xi_per_before / xi_per_after)
    gain = (change_of_xi**2).sum(axis=0) / 2
    return _Iterate(delay, xi, action, converged=gain < tolerance + _ROUNDING * action, step=step, gain=gain)


def _recurrence(source: Array, factor: Array, reverse: bool = False) -> Array:
    """y = source + factor · (the y before), from 0, along the first axis."""

    def advance(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        source, factor = row
        y = source + factor * before
        return y, y

    return lax.scan(advance, jnp.zeros_like(source[0]), (source, factor), reverse=reverse)[1]
