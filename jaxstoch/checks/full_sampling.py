"""Monte Carlo sampling of the full theory: the Langevin equation for both the inflaton and its momentum."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..base.errors import JaxstochError
from ..boundary.arguments import as_real, public, require_count
from ..boundary.devices import accelerated_if
from ..boundary.reporting import review_outside_jit, warn
from ..boundary.run_sums import RunSums, collect, weighted
from ..boundary.stages import jit_stage
from ..estimators.sampling.estimate import Estimate, chunk_size, draw, empty_estimate, make_plan, warn_off_track
from ..estimators.sampling.importance import bias_towards, log_weight, positive_width, streams
from ..numerics.random import key_words, normals
from ..stochastic.process import Process, rebuilt, require_process
from .full_theory import FullSystem, full_system, simulate

CHUNK = 64  # runs at a time on a CPU. Each carries all its modes
_MOST_DRIFT = 1e-4  # e-folds by which a run without noise may miss ΔN = 0
_MOST_SAMPLES = 2**31  # that `full_sample` keeps in one array

_simulate = jit_stage(simulate, optimisation="full")


def checked_system(proc: Process, backreaction: bool) -> FullSystem:
    """Check a user's process, and make its full system."""
    require_process(proc)
    system = full_system(proc, bool(backreaction))
    _warn_of_drift(system)
    return system


@review_outside_jit
def _warn_of_drift(system: FullSystem) -> None:
    """Warn if the steps are too long for a run without noise to stay on the classical track."""
    no_noise = np.zeros((system.k.size, 1))
    drift = abs(np.asarray(_simulate(system._replace(wave=None), no_noise)).item())
    if not drift < _MOST_DRIFT:
        warn(
            "The full equations for the inflaton and its momentum are not solved accurately: without noise they "
            f"should give ΔN = 0, but miss it by {drift:.1e} e-folds. Take more steps, start the noise later "
            "(n_ini), or stop it further from the end of inflation (n_c)."
        )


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
    system = checked_system(proc, backreaction)
    xi = as_real("xi", xi)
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
    system = checked_system(proc, backreaction)
    words = key_words(key)
    runs = require_count("runs", runs, most=_MOST_SAMPLES)
    delta_n = collect(_delays, (system, words), runs, chunk_size(chunk, CHUNK))
    _warn_of_endless_runs(delta_n)
    return delta_n


def _delays(arguments: tuple[FullSystem, Array], run: Array) -> Array:
    """ΔN of the runs with these numbers, whose noise comes from the words of a key."""
    system, words = arguments
    return simulate(system, normals(words, run, system.k.size, jnp.float64))


@review_outside_jit
def _warn_of_endless_runs(delta_n: Array) -> None:
    """Warn of the runs with ΔN = +∞, which are trapped, and of those with −∞, which have left the track."""
    trapped = int(np.isposinf(np.asarray(delta_n)).sum())
    if trapped:
        warn(
            f"The inflaton is trapped behind the hilltop, a local maximum of V, in {trapped:,} of {delta_n.size:,} "
            "Monte Carlo runs, so inflation does not end in them. They count as ΔN = +∞: keep them in a tail "
            "probability, and leave them out of a mean or a variance."
        )
    warn_off_track(int(np.isneginf(np.asarray(delta_n)).sum()), delta_n.size)


def biased_noise(words: Array, bias: Array, run: Array) -> tuple[Array, Array]:
    """The noise of these runs about `bias`, of the shape (steps, runs); and ln of each run's weight (eq. 4.3)."""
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
    system = checked_system(proc, backreaction)
    plan = make_plan(runs, rtol, chunk_size(chunk, CHUNK), resume, progress)
    delta_n = as_real("delta_n", delta_n)
    words = key_words(key)
    width = positive_width(width, delta_n.shape)

    reduced = rebuilt(proc, matching="efold", kicks="inflaton")
    bias, found = bias_towards(reduced, delta_n)
    method = "full" if backreaction else "full, fixed modes"
    estimate = empty_estimate(method, reduced, words, delta_n, width, found & (width > 0))
    return draw(_sum_in_bin, system, streams(words, delta_n, width, bias), estimate, plan)


def _sum_in_bin(arguments: tuple, run: Array, not_padding: Array) -> RunSums:
    """Sum the weights of the biased runs that end in one bin of ΔN. `counts` is False for runs that only pad."""
    system, (words, centre, width, bias) = arguments
    noise, log_weights = biased_noise(words, bias, run)
    delta_n = simulate(system, noise)
    in_bin = jnp.abs(delta_n - centre) < width / 2
    return weighted(not_padding, in_bin, jnp.isinf(delta_n), log_weights)
