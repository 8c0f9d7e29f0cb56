"""Sampling the full theory."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..base.arguments import as_real, require_count
from ..base.errors import JaxstochError
from ..base.failures import warn
from ..base.tracing import is_concrete, is_eager
from ..compiling.stages import stage
from ..estimators.estimate import Estimate, blank, chunk_size, draw, make_plan, warn_off_track
from ..estimators.importance_sampling import bias_towards, log_weight, positive_width, streams
from ..numerics.random import key_words, normals
from ..numerics.tally import Tally, collect, weighted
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
                f"Without noise the full system ends {drift:.1e} e-folds off the classical track. "
                "Take more steps, a later n_ini, or an n_c further from the end."
            )
    return system


_simulate = stage(simulate, effort="hot")


def full_response(proc: Process, xi: ArrayLike, *, backreaction: bool = True) -> Array:
    """ΔN in the full theory for the given noise, of shape (..., steps): for instance a most probable path's."""
    system, xi = checked_system(proc, backreaction), as_real("xi", xi)
    if xi.shape[-1:] != (proc.steps,):
        raise JaxstochError(
            f"xi needs one value for each of the {proc.steps} steps along its last axis; got shape {xi.shape}."
        )
    return _simulate(system, xi.reshape(-1, proc.steps).T).reshape(xi.shape[:-1])


def full_sample(proc: Process, key: Array, runs: int, *, backreaction: bool = True, chunk: int | None = None) -> Array:
    """ΔN of each run of the full theory, with the noise that `sample` gives that run.

    Only the window, the steps and σ of the process matter. Runs trapped behind the hilltop are +∞, with a
    warning. Without `backreaction`, the modes stay those of the noiseless background.
    """
    arguments, runs = ((checked_system(proc, backreaction), key_words(key)), require_count("runs", runs, most=2**31))
    result = collect(_unbiased, arguments, runs, chunk_size(chunk, CHUNK))
    if is_concrete(result):
        trapped, ended = (int((np.asarray(result) == x).sum()) for x in (np.inf, -np.inf))
        if trapped:
            warn(f"{trapped:,} of {runs:,} runs are trapped behind the hilltop and never end. They count as ΔN = +∞.")
        warn_off_track(ended, runs)
    return result


def _unbiased(arguments: tuple[FullSystem, Array], run: Array) -> Array:
    system, words = arguments
    return simulate(system, normals(words, run, system.k.size, jnp.float64))


def biased_noise(words: Array, bias: Array, run: Array) -> tuple[Array, Array]:
    """The noise, and ln of its weight (eq. 4.3)."""
    noise = normals(words, run, bias.size, jnp.float64)
    return noise + bias[:, None], log_weight(bias, bias @ noise)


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
    """As `importance`, in the full theory, biased by the most probable path of inflaton kicks.

    Trapped runs are counted in `off_track`.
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
