"""Monte Carlo sampling of the full theory: the Langevin equation for both the inflaton and its momentum."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..base.errors import JaxstochError
from ..boundary.arguments import as_real, public, require_count
from ..boundary.devices import accelerated_if
from ..boundary.reporting import warn
from ..boundary.stages import stage
from ..boundary.tally import Tally, collect, weighted
from ..boundary.tracing import is_concrete, is_eager
from ..estimators.sampling.estimate import Estimate, blank, chunk_size, draw, make_plan, warn_off_track
from ..estimators.sampling.importance import bias_towards, log_weight, positive_width, streams
from ..numerics.random import key_words, normals
from ..stochastic.process import Process, rebuilt, require_process
from .full_theory import FullSystem, build, simulate

CHUNK = 64
_DRIFT_WARNS = 1e-4


def checked_system(proc: Process, backreaction: bool) -> FullSystem:
    """The full system, with a warning if its steps are too long for a noiseless run to stay on the track."""
    require_process(proc)
    system = build(proc, bool(backreaction))
    if is_eager(system):
        drift = abs(float(_simulate(system._replace(wave=None), jnp.zeros((proc.steps, 1)))[0]))
        if not drift < _DRIFT_WARNS:
            warn(
                "The full equations for the inflaton and its momentum are not solved accurately: without noise they "
                f"should give ΔN = 0, but miss it by {drift:.1e} e-folds. Take more steps, start the noise later "
                "(n_ini), or stop it further from the end of inflation (n_c)."
            )
    return system


_simulate = stage(simulate, effort="hot")


@public
def full_response(proc: Process, xi: ArrayLike, *, backreaction: bool = True) -> Array:
    """Compute ΔN in the full theory for a given noise history, such as that of a most probable path.

    The full theory is the Langevin equation for both the inflaton and its momentum (eq. 2.3).

    Args:
        proc: The stochastic process, from `process`. Only its background, times and coarse-graining scale matter.
        xi: The noise of each step, in standard deviations, of shape (..., steps).
        backreaction: Whether the modes evolve in each run's own background, rather than in the classical one.

    Returns:
        ΔN in e-folds, shaped like `xi` without its last axis. It is +∞ if the inflaton is trapped behind a local
        maximum of V, and −∞ if it is pushed past the end of the classical trajectory.

    Raises:
        JaxstochError: If `proc` is not one valid process, or `xi` is not finite or has another shape.
    """
    system, xi = checked_system(proc, backreaction), as_real("xi", xi)
    if xi.shape[-1:] != (proc.steps,):
        raise JaxstochError(
            f"xi needs one value for each of the {proc.steps} steps along its last axis; got shape {xi.shape}."
        )
    with accelerated_if(xi.size >= CHUNK * proc.steps):
        return _simulate(system, xi.reshape(-1, proc.steps).T).reshape(xi.shape[:-1])


@public
def full_sample(proc: Process, key: Array, runs: int, *, backreaction: bool = True, chunk: int | None = None) -> Array:
    """Draw Monte Carlo runs of the full theory, the Langevin equation for both the inflaton and its momentum.

    Each run has the noise that `sample` gives it.

    Args:
        proc: The stochastic process, from `process`. Only its background, times and coarse-graining scale matter.
        key: One JAX random key, such as `jax.random.key(0)`.
        runs: The number of runs.
        backreaction: Whether the modes evolve in each run's own background, rather than in the classical one.
        chunk: The runs that are taken at a time. It changes only the speed.

    Returns:
        ΔN in e-folds, of shape (runs,). A run that is trapped behind a local maximum of V is +∞, and one pushed
        past the end of the classical trajectory is −∞, with a warning.

    Raises:
        JaxstochError: If `proc` is not one valid process, or another argument is invalid.
    """
    arguments, runs = ((checked_system(proc, backreaction), key_words(key)), require_count("runs", runs, most=2**31))
    result = collect(_unbiased, arguments, runs, chunk_size(chunk, CHUNK))
    if is_concrete(result):
        trapped, ended = (int((np.asarray(result) == x).sum()) for x in (np.inf, -np.inf))
        if trapped:
            warn(
                f"The inflaton is trapped behind the hilltop, a local maximum of V, in {trapped:,} of {runs:,} Monte "
                "Carlo runs, so inflation does not end in them. They count as ΔN = +∞: keep them in a tail "
                "probability, and leave them out of a mean or a variance."
            )
        warn_off_track(ended, runs)
    return result


def _unbiased(arguments: tuple[FullSystem, Array], run: Array) -> Array:
    system, words = arguments
    return simulate(system, normals(words, run, system.k.size, jnp.float64))


def biased_noise(words: Array, bias: Array, run: Array) -> tuple[Array, Array]:
    """The noise, and ln of its weight (eq. 4.3)."""
    noise = normals(words, run, bias.size, jnp.float64)
    return noise + bias[:, None], log_weight(bias, bias @ noise)


@public
def full_importance(
    proc: Process,
    key: Array,
    runs: int | None,
    delta_n: ArrayLike,
    width: ArrayLike,
    *,
    backreaction: bool = True,
    rtol: float | None = None,
    chunk: int | None = None,
    resume: Estimate | None = None,
    progress: Callable[[Estimate], None] | None = None,
) -> Estimate:
    """Estimate the density of ΔN in the full theory of `full_sample`, by Monte Carlo with importance sampling.

    It works as `importance` does, about the most probable path of the process with `kicks="inflaton"`.

    Args:
        proc: The stochastic process, from `process`. Only its background, times and coarse-graining scale matter.
        key: One JAX random key, such as `jax.random.key(0)`.
        runs: The number of Monte Carlo runs for each bin. With `rtol` it is the most to take, and None means 1e9.
        delta_n: The centres of the bins of ΔN, in e-folds; a number or an array of any shape.
        width: The full width of the bins, in e-folds; one positive number, or an array shaped like `delta_n`.
        backreaction: Whether the modes evolve in each run's own background, rather than in the classical one.
        rtol: Stop once every value has this relative error.
        chunk: The runs that each device takes at a time. It changes only the speed.
        resume: An unfinished estimate from the same arguments, to continue from.
        progress: A function that is called with the estimate so far, after each block of runs.

    Returns:
        The `Estimate`, whose `p` and `error` are per e-fold of ΔN and shaped like `delta_n`. Runs that are trapped
        behind a local maximum of V are counted in its `off_track`.

    Raises:
        JaxstochError: If an argument is invalid; if a ΔN is too large for the classical trajectory to hold;
            if `runs` and `rtol` are both None; if `resume` comes from other arguments or has more than `runs` runs;
            or if `rtol`, `resume` or `progress` is given under `jit` or `vmap`.
    """
    system, plan = (
        checked_system(proc, backreaction),
        make_plan(runs, rtol, chunk_size(chunk, CHUNK), resume, progress),
    )
    delta_n, words = as_real("delta_n", delta_n), key_words(key)
    width, guide = positive_width(width, delta_n.shape), rebuilt(proc, matching="efold", kicks="inflaton")
    bias, found = bias_towards(guide, delta_n)
    estimate = blank("full" if backreaction else "full, fixed modes", guide, words, delta_n, width, found & (width > 0))
    return draw(_weights, system, streams(words, delta_n, width, bias), estimate, plan)


def _weights(arguments: tuple, run: Array, counts: Array) -> Tally:
    system, (words, centre, width, bias) = arguments
    noise, weight = biased_noise(words, bias, run)
    delay = simulate(system, noise)
    return weighted(counts, jnp.abs(delay - centre) < width / 2, jnp.isinf(delay), weight)
