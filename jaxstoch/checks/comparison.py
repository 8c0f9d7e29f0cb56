"""The reduced process against the full theory, run by run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..estimators.estimate import chunk_size
from ..estimators.importance_sampling import bias_towards, streams
from ..numerics.random import key_words
from ..numerics.tally import Tally, collect, tally_runs, weighted
from ..status import JaxstochError, as_real, is_eager, nan_unless, require_choice, require_count
from ..stochastic import KICKS, Process, rebuilt
from ..summary import Summarised
from .full_sampling import CHUNK, biased_noise, checked_system
from .full_theory import simulate

_BLOCK = 4096  # runs between reports of progress
_MEDIAN_RUNS = 1024
AGREEMENT = 1.25  # tails within this factor count as the same
_FEW_HITS = 30


class Pairing(NamedTuple):
    """The full theory against one kind of kick, fed the same noise.

    Attributes:
        ratio: The full theory's tail over the reduced process's.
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
    """The tail of the full theory beside those of the reduced process, at each threshold.

    Attributes:
        threshold: The thresholds on ΔN.
        log_tail: ln P(ΔN > threshold) in the full theory, trapped runs included.
        log_tail_error: Its standard error.
        hits: The runs above the threshold.
        trapped_runs: Those among them that were trapped behind the hilltop.
        trapped: The probability that they stand for.
        clock: Against clock kicks.
        inflaton: Against inflaton kicks.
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
        """At the highest threshold: "holds" or "fails" if the tails lie within a factor 1.25, or beyond it, by
        two standard errors; else "undecided"."""
        require_choice("kind of kicks", kicks, KICKS)
        ratio, error, _, hits = self._highest(getattr(self, kicks))
        fewer, more = sorted((hits, self._highest(self.hits)))
        if fewer < _FEW_HITS:
            return "fails" if more > 10 * _FEW_HITS else "undecided"
        distance, margin = abs(math.log(ratio)) - math.log(AGREEMENT), 2 * error / ratio
        return "holds" if distance < -margin else "fails" if distance > margin else "undecided"

    @property
    def verdict(self) -> str:
        """The outcome for both kinds of kick, in words."""
        words = {"holds": "holds", "fails": "fails", "undecided": "is undecided (more runs may settle it)"}
        sentences = []
        for kicks in ("inflaton", "clock"):
            ratio, error, _, hits = self._highest(getattr(self, kicks))
            full = self._highest(self.hits)
            evidence = (
                f"the full theory's tail is {ratio:.3g} ± {error:.2g} times its own"
                if min(hits, full) >= _FEW_HITS
                else f"{hits} of its runs pass the threshold, against {full} in the full theory"
            )
            sentences.append(f"With {kicks} kicks the reduction {words[self.outcome(kicks)]}: {evidence}.")
        return f"At ΔN > {self._highest(self.threshold):g}: " + " ".join(sentences)

    def _highest(self, tree: Any) -> Any:
        return jax.tree.map(lambda x: np.ravel(x)[np.argmax(self.threshold)].item(), tree)


def check(
    proc: Process,
    key: Array,
    runs: int = 10_000,
    threshold: ArrayLike = 1.0,
    *,
    backreaction: bool = True,
    progress: Callable[[int], None] | None = None,
) -> Comparison:
    """Feed the same noise to the full theory and to the process with each kind of kick, and compare tails.

    Each threshold gets `runs` runs, biased by the most probable path of inflaton kicks. `progress` is called
    with the number of runs newly done.
    """
    system, runs, threshold = (
        checked_system(proc, backreaction),
        require_count("runs", runs),
        as_real("threshold", threshold),
    )
    if not threshold.size:
        raise JaxstochError("threshold is empty: give at least one value.")
    chains = tuple(rebuilt(proc, kicks=kicks).chain for kicks in KICKS)
    bias, found = bias_towards(rebuilt(proc, matching="efold", kicks="inflaton"), jnp.maximum(threshold, 0.0))
    chunk, results = chunk_size(None, CHUNK), []
    block = _BLOCK * chunk // CHUNK * jax.device_count() if is_eager(system, key, bias) else runs
    for own in zip(*streams(key_words(key), threshold, bias), strict=True):
        arguments, tally = ((system, chains), own), None
        for first in range(0, runs, block):
            more = tally_runs(_paired, arguments, first, min(first + block, runs), chunk)
            tally = more if tally is None else tally + more
            if progress is not None:
                progress(min(block, runs - first))
        results.append(_compare(own[1], tally, collect(_all_three, arguments, min(runs, _MEDIAN_RUNS), chunk)))
    return nan_unless(found, jax.tree.map(lambda *x: jnp.stack(x).reshape(threshold.shape), *results))


def _all_three(arguments: tuple, run: Array) -> Array:
    """For each run: ΔN in the full theory, with clock kicks and with inflaton kicks, and ln of its weight."""
    (system, chains), (words, _, bias) = arguments
    noise, log_weight = biased_noise(words, bias, run)
    return jnp.stack([simulate(system, noise), *(chain.run(noise) for chain in chains), log_weight], 1)


def _paired(arguments: tuple, run: Array, counts: Array) -> Tally:
    results = _all_three(arguments, run).T
    above, trapped = results[:3] > arguments[1][1], results[0] == jnp.inf
    events = jnp.concatenate([above, above[:1] & above[1:], trapped[None]])
    tally = weighted(counts, above.any(0), trapped, results[3], events.astype(float))
    return tally._replace(hits=(above & counts[None]).sum(1))


@jax.jit
def _compare(threshold: Array, tally: Tally, first_runs: Array) -> Comparison:
    full, full_square = tally.total[0], tally.square[0]

    def pairing(kind: int) -> Pairing:
        ratio = full / tally.total[kind]
        # The spread of full − ratio · reduced, in which most of the noise cancels.
        spread = full_square - 2 * ratio * tally.square[2 + kind] + ratio**2 * tally.square[kind]
        difference = jnp.where(first_runs[:, 0] == first_runs[:, kind], 0, first_runs[:, 0] - first_runs[:, kind])
        # Runs that never disagree still leave room for one that would have.
        error = jnp.sqrt(jnp.maximum(spread, full_square / tally.hits[0])) / tally.total[kind]
        return Pairing(ratio, error, jnp.median(jnp.abs(difference)), tally.hits[kind])

    return Comparison(
        threshold=threshold,
        log_tail=jnp.where(tally.hits[0] > 0, jnp.log(full / tally.runs) + tally.log_unit, jnp.nan),
        log_tail_error=jnp.sqrt(jnp.maximum(full_square / full**2 - 1 / tally.runs, 0)),
        hits=tally.hits[0],
        trapped_runs=tally.off_track,
        trapped=tally.total[5] / tally.runs * jnp.exp(tally.log_unit),
        clock=pairing(1),
        inflaton=pairing(2),
    )
