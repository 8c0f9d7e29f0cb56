"""The chance that the compaction at one radius passes a threshold, by importance sampling."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from ...boundary.arguments import public
from ...boundary.reporting import warn
from ...boundary.stages import stage
from ...boundary.tally import Tally, weighted
from ...boundary.tracing import is_concrete
from ...estimators.sampling.estimate import PROFILE_TAIL, Estimate, blank, chunk_size, draw, make_plan
from ...estimators.sampling.importance import log_weight, streams
from ...estimators.sampling.runs import all_delays, sampling_chain
from ...numerics.random import key_words, normals
from ...stochastic.process import Process
from ..moments import Transfer
from .paths import collapsing_paths
from .profiles import CHUNK
from .shells import product

_BLOCK = 2**17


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
    plan = make_plan(runs, rtol, chunk_size(chunk, CHUNK), resume, progress)._replace(block=_BLOCK)
    words = key_words(key)
    shells, radius, threshold, (paths, rows, level) = collapsing_paths(proc, radius, threshold, transfer)
    if is_concrete(paths, radius) and (failed := np.asarray(radius)[~np.asarray(paths.converged)]).size:
        warn(f"No most probable profile was found at r = {failed} Mpc: the result there is NaN.")
    estimate = blank(PROFILE_TAIL, proc, words, threshold, jnp.zeros_like(threshold), paths.converged)
    estimate = replace(estimate, signature=_signed(estimate.signature, radius, shells.transfer))
    each = streams(words, level, rows, lax.stop_gradient(paths.xi))
    return draw(_weights, sampling_chain(proc, dtype), each, estimate, plan)


@stage
def _signed(signature: Array, radius: Array, transfer: Array) -> Array:
    return jnp.concatenate([signature, transfer.sum()[None], jnp.log(radius).ravel()])


def _weights(arguments: tuple, run: Array, counts: Array) -> Tally:
    chain, (words, level, row, bias) = arguments
    noise = normals(words, run, chain.steps, chain.dn.dtype)
    bias = bias.astype(noise.dtype)  # the weights must use the bias as it is applied
    delays = all_delays(chain, noise + bias[:, None])
    off_track = jnp.isinf(delays[-1])
    hit = (product(row.astype(noise.dtype), delays).astype(float) > level) & ~off_track
    return weighted(counts, hit, off_track, log_weight(bias, product(bias, noise).astype(float)))
