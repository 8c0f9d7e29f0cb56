"""The one-dimensional Langevin equation (the reduced process) against the full theory, run by run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..base.choices import KICKS
from ..base.failures import nan_unless
from ..boundary.arguments import as_values, public, require_choice, require_count
from ..boundary.run_sums import RunSums, add, collect, weighted
from ..boundary.stages import jit_stage
from ..boundary.summary import Summarised
from ..estimators.sampling.estimate import Plan, blocks, chunk_size
from ..estimators.sampling.importance import bias_towards, streams
from ..numerics.random import key_words
from ..stochastic.euler_chain import Chain
from ..stochastic.process import Process, rebuilt
from .full_sampling import CHUNK, biased_noise, checked_system
from .full_theory import FullSystem, simulate

_BLOCK = 4096  # runs between reports of progress
_MEDIAN_RUNS = 1024  # from which the median difference is taken, as it needs them all in memory
AGREEMENT = 1.25  # tails within this factor count as the same
_FEW_HITS = 30  # runs above the threshold: with fewer, a ratio's error bar is not trusted
_MANY_HITS = 300  # if the other tail then has more than this, the two differ all the same


class Pairing(NamedTuple):
    """The full theory against one form of the one-dimensional Langevin equation, with the same noise.

    Attributes:
        ratio: The full theory's tail probability over that of the one-dimensional (reduced) equation.
        error: Its standard error.
        median_difference: The median of |ΔN_full − ΔN_reduced|, over the first 1,024 runs.
        hits: The runs of the reduced process above the threshold.
    """

    ratio: Array
    error: Array
    median_difference: Array
    hits: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Summarised):
    """The tail of the full theory beside those of the one-dimensional Langevin equation, at each threshold.

    Attributes:
        threshold: The thresholds on ΔN.
        log_tail: ln P(ΔN > threshold) in the full theory, trapped runs included.
        log_tail_error: Its standard error.
        hits: The runs above the threshold.
        trapped_runs: Those among them that were trapped behind a local maximum of V.
        trapped: The probability that they stand for.
        clock: The comparison with `kicks="clock"`, in which the noise moves the classical time Ñ.
        inflaton: The comparison with `kicks="inflaton"`, in which it moves φ.
    """

    threshold: Array
    log_tail: Array
    log_tail_error: Array
    hits: Array
    trapped_runs: Array
    trapped: Array
    clock: Pairing
    inflaton: Pairing

    _shown = ("threshold", "log_tail", "log_tail_error", "trapped_runs", "verdict")

    def outcome(self, kicks: str = "inflaton") -> str:
        """Judge whether the one-dimensional Langevin equation gives the full theory's tail, at the highest threshold.

        Args:
            kicks: Which form of the equation to judge, "inflaton" or "clock"; see `process`.

        Returns:
            "holds" if the two tails agree within a factor of 1.25, or "fails" if they differ by more, in each case
            by a margin of two standard errors; otherwise "undecided". If either has under 30 runs above the
            threshold, it is "fails" when the other has over 300, and "undecided" when not.

        Raises:
            JaxstochError: If `kicks` is neither of these names.
        """
        require_choice("kind of kicks", kicks, KICKS)
        pair = self._at_highest_threshold(getattr(self, kicks))
        fewer, more = sorted((pair.hits, self._at_highest_threshold(self.hits)))
        if fewer < _FEW_HITS:
            return "fails" if more > _MANY_HITS else "undecided"
        beyond_agreement = abs(math.log(pair.ratio)) - math.log(AGREEMENT)
        margin = 2 * pair.error / pair.ratio
        if beyond_agreement < -margin:
            return "holds"
        return "fails" if beyond_agreement > margin else "undecided"

    @property
    def verdict(self) -> str:
        """The `outcome` for both forms of the Langevin equation, with its evidence, in words."""
        words = {"holds": "holds", "fails": "fails", "undecided": "is undecided (more runs may settle it)"}
        full_hits = self._at_highest_threshold(self.hits)
        sentences = []
        for kicks in ("inflaton", "clock"):
            pair = self._at_highest_threshold(getattr(self, kicks))
            if min(pair.hits, full_hits) >= _FEW_HITS:
                evidence = f"the full theory's tail is {pair.ratio:.3g} ± {pair.error:.2g} times its own"
            else:
                evidence = f"{pair.hits} of its runs pass the threshold, against {full_hits} in the full theory"
            sentences.append(f"With {kicks} kicks the reduction {words[self.outcome(kicks)]}: {evidence}.")
        return f"At ΔN > {self._at_highest_threshold(self.threshold):g}: " + " ".join(sentences)

    def _at_highest_threshold(self, arrays: Any) -> Any:
        """An array shaped like `threshold`, or a tuple of such, as plain numbers at the highest threshold."""
        return jax.tree.map(lambda x: np.ravel(x)[np.argmax(self.threshold)].item(), arrays)


@public
def check(
    proc: Process,
    key: Array,
    runs: int = 10_000,
    threshold: ArrayLike = 1.0,
    *,
    backreaction: bool = True,
    progress: Callable[[int], None] | None = None,
) -> Comparison:
    """Test the one-dimensional Langevin equation against the full theory, by comparing their tails of ΔN.

    The full theory evolves both the inflaton and its momentum, which are free to leave the classical trajectory.
    It gets the same noise as the process with `kicks="inflaton"` and with `kicks="clock"`, so most of the Monte
    Carlo error cancels in the ratios. The runs are importance sampled about the most probable path of the first.

    Args:
        proc: The stochastic process, from `process`.
        key: One JAX random key, such as `jax.random.key(0)`.
        runs: The number of Monte Carlo runs for each threshold.
        threshold: The threshold on ΔN, in e-folds; a number or a non-empty array of any shape.
        backreaction: Whether the modes evolve in each run's own background, rather than in the classical one.
        progress: A function that is called with the number of runs newly done, after each block of them.

    Returns:
        The `Comparison`, with arrays shaped like `threshold`. Its `verdict` gives the result in words.

    Raises:
        JaxstochError: If an argument is invalid, or a threshold is too large for the classical trajectory to hold.
    """
    system = checked_system(proc, backreaction)
    threshold = as_values("threshold", threshold)
    runs = require_count("runs", runs)
    plan = Plan(runs, rtol=None, chunk=chunk_size(None, CHUNK), resume=None, progress=None, block=_BLOCK)
    clock = rebuilt(proc, kicks="clock").chain
    inflaton = rebuilt(proc, kicks="inflaton").chain
    # A threshold below 0 is passed by most runs, and needs no bias.
    biases, found = bias_towards(rebuilt(proc, matching="efold", kicks="inflaton"), jnp.maximum(threshold, 0.0))

    results = []
    for words, level, bias in zip(*streams(key_words(key), threshold, biases), strict=True):
        job = _Job(system, clock, inflaton, words, level, bias)
        sums_of_blocks = []
        for block in blocks(_sum_events, job, 0, plan):
            sums_of_blocks.append(block)
            if progress is not None:
                progress(int(block.runs))
        differences = collect(_differences, job, min(runs, _MEDIAN_RUNS), plan.chunk)
        results.append(_comparison_of(level, reduce(add, sums_of_blocks), differences))
    return nan_unless(found, jax.tree.map(lambda *x: jnp.stack(x).reshape(threshold.shape), *results))


class _Job(NamedTuple):
    """The runs at one threshold: the three theories, the words of the key, and the mean of the noise."""

    system: FullSystem
    clock: Chain
    inflaton: Chain
    words: Array
    threshold: Array
    bias: Array


class _Runs(NamedTuple):
    """ΔN of each run in each theory, and ln of the run's weight."""

    full: Array
    clock: Array
    inflaton: Array
    log_weight: Array


class _Events(NamedTuple):
    """What is summed over the runs: that one passes the threshold in a theory, or in two, or is trapped."""

    full: Array
    clock: Array
    inflaton: Array
    full_and_clock: Array
    full_and_inflaton: Array
    trapped: Array


def _run_all_theories(job: _Job, run: Array) -> _Runs:
    """Give the same biased noise to the full theory and to both reduced ones, for the runs with these numbers."""
    noise, log_weight = biased_noise(job.words, job.bias, run)
    return _Runs(simulate(job.system, noise), job.clock.run(noise), job.inflaton.run(noise), log_weight)


def _differences(job: _Job, run: Array) -> Array:
    """|ΔN_full − ΔN_reduced| of each run, with a column for clock kicks and one for inflaton kicks."""
    runs = _run_all_theories(job, run)
    reduced = jnp.stack([runs.clock, runs.inflaton], axis=1)
    full = runs.full[:, None]
    return jnp.where(full == reduced, 0, jnp.abs(full - reduced))  # two infinite delays agree


def _sum_events(job: _Job, run: Array, not_padding: Array) -> RunSums:
    """The weighted sums and the plain counts of each of the `_Events`. `counts` is False for runs that only pad."""
    runs = _run_all_theories(job, run)
    full, clock, inflaton = (delta_n > job.threshold for delta_n in (runs.full, runs.clock, runs.inflaton))
    trapped = runs.full == jnp.inf
    events = jnp.stack(_Events(full, clock, inflaton, full & clock, full & inflaton, trapped))
    sums = weighted(not_padding, full | clock | inflaton, trapped, runs.log_weight, events.astype(float))
    return sums._replace(hits=(events & not_padding[None]).sum(1))


@jit_stage
def _comparison_of(threshold: Array, sums: RunSums, differences: Array) -> Comparison:
    """The comparison at one threshold, from the sums of `_sum_events` and the rows of `_differences`."""
    total = _Events(*sums.total)  # of the weights
    square = _Events(*sums.square)  # of their squares
    hits = _Events(*sums.hits)

    def pairing(kicks: str, difference: Array) -> Pairing:
        reduced_total = getattr(total, kicks)
        ratio = total.full / reduced_total
        # The sum over the runs of (full − ratio · reduced)², in which most of the noise cancels.
        spread = square.full - 2 * ratio * getattr(square, f"full_and_{kicks}") + ratio**2 * getattr(square, kicks)
        # Runs that never disagree still leave room for one that would have.
        of_one_run = square.full / hits.full
        error = jnp.sqrt(jnp.maximum(spread, of_one_run)) / reduced_total
        return Pairing(ratio, error, jnp.median(difference), getattr(hits, kicks))

    return Comparison(
        threshold=threshold,
        log_tail=jnp.where(hits.full > 0, jnp.log(total.full / sums.runs) + sums.log_unit, jnp.nan),
        log_tail_error=jnp.sqrt(jnp.maximum(square.full / total.full**2 - 1 / sums.runs, 0)),
        hits=hits.full,
        trapped_runs=sums.off_track,
        trapped=total.trapped / sums.runs * jnp.exp(sums.log_unit),
        clock=pairing("clock", differences[:, 0]),
        inflaton=pairing("inflaton", differences[:, 1]),
    )
