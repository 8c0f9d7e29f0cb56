"""A Monte Carlo estimate, and the loop that draws runs until it is good enough."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...base.choices import KICKS, MATCHINGS
from ...base.errors import JaxstochError, WriteError
from ...boundary.arguments import as_scalar, public, require_count
from ...boundary.devices import on_serial, placement, width
from ...boundary.reporting import warn
from ...boundary.stages import stage
from ...boundary.summary import Summarised
from ...boundary.tally import Kernel, Tally, add, tally_runs
from ...boundary.tracing import is_concrete, is_eager, static
from ...numerics.quadrature import LOG_ZERO
from ...stochastic.process import Process

_FULL_THEORY = ("full", "full, fixed modes")
PROFILE_TAIL, PROFILE_SUMS = "profile tail", "profiles"
METHODS = ("direct", "importance", "line", *_FULL_THEORY, PROFILE_TAIL, PROFILE_SUMS)
_BLOCK = 2**22  # runs per device between reports of progress
_FIRST_LOOK = 2**13  # runs before the first look at the error
_MOST_RUNS = 10**9  # where only a relative error is asked for
_FEW_HITS = 10
_SAME = 5e-5  # the accuracy of P_R: one model's process may differ by that from another release's


class MismatchError(JaxstochError):
    """Runs that cannot be added to others."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Summarised):
    """A Monte Carlo estimate of a density or a tail probability, with its 1σ error (appendix B).

    Attributes:
        points: The centre of each bin, or each threshold. They are values of ΔN, except for `profile_tail`, which
            has thresholds on the compaction.
        width: The width of each bin; 0 for a tail.
        method: The sampler that made it.
    """

    points: Array
    width: Array
    tally: Tally
    seeds: Array  # the keys drawn from, and what process they were drawn of: see `merge`
    signature: Array
    valid: Array
    method: str = static()

    _shown = ("method", "points", "p", "error", "runs", "hits", "off_track")

    @property
    def delta_n(self) -> Array:
        """Another name for `points`."""
        return self.points

    @property
    def runs(self) -> Array:
        """The number of Monte Carlo runs behind each value; one number if all values share their runs."""
        return self.tally.runs

    @property
    def hits(self) -> Array:
        """The number of runs that contributed to each value, such as those in its bin; shaped like `points`."""
        return self.tally.hits

    @property
    def off_track(self) -> Array:
        """The number of runs that passed an end of the classical trajectory, or were trapped in the full theory.

        They count among the runs, and fall in no bin. The shape is that of `runs`.
        """
        return self.tally.off_track

    @property
    @stage
    def log_p(self) -> Array:
        """ln p, which does not underflow where p does; shaped like `points`."""
        mean = self.tally.total / self._each(self.runs) / jnp.where(self.width > 0, self.width, 1.0)
        # An empty bin of direct sampling is a measurement. With a bias it only means that the bias missed.
        known = self._each(self.valid) & ((self.hits > 0) | (self.method == "direct"))
        return jnp.where(known, jnp.log(mean) + self._each(self.tally.log_unit), jnp.nan)

    @property
    @stage
    def p(self) -> Array:
        """The density per e-fold of ΔN, averaged over each bin, or the tail probability; shaped like `points`."""
        return jnp.exp(self.log_p)

    @property
    @stage
    def relative_error(self) -> Array:
        """The standard error over p, which is ∞ in an empty bin; shaped like `points`."""
        spread = jnp.maximum(self.tally.square / self.tally.total**2 - 1 / self._each(self.runs), 0.0)
        return jnp.where(self._each(self.valid), jnp.where(self.hits > 0, jnp.sqrt(spread), jnp.inf), jnp.nan)

    @property
    @stage
    def error(self) -> Array:
        """The standard error of p (eq. B.2, eq. B.4), shaped like `points`.

        An empty bin of `direct` gets the error of a single run.
        """
        one_run = 1 / (self._each(self.runs) * self.width)
        return jnp.where(self.hits > 0, self.p * self.relative_error, one_run + self.p)

    def _each(self, x: Array) -> Array:
        """A quantity that all bins may share, lined up with them, also in a batch of estimates."""
        return x.reshape(x.shape + (1,) * (self.hits.ndim - x.ndim))


@runtime_checkable
class Sampled(Protocol):
    """A result that is worked out from the sums in an estimate."""

    @property
    def estimate(self) -> Estimate:
        """Those sums."""

    def with_estimate(self, estimate: Estimate) -> Self:
        """The result for other sums of the same kind."""


Merged = TypeVar("Merged", bound=Estimate | Sampled)


class Plan(NamedTuple):
    """How much to sample, and whom to tell."""

    runs: int
    rtol: float | None
    chunk: int
    resume: Estimate | None
    progress: Callable[[Estimate], None] | None
    block: int = _BLOCK


def chunk_size(chunk: int | None, on_cpu: int) -> int:
    """Runs per chunk, rounded up to whole SIMD vectors so that every run meets the same arithmetic."""
    return width(on_cpu) if chunk is None else -(-require_count("chunk", chunk, most=2**24) // 64) * 64


def make_plan(runs: Any, rtol: Any, chunk: int, resume: Estimate | None, progress: Any) -> Plan:
    """Check a sampler's arguments."""
    if rtol is not None:
        as_scalar("rtol", rtol)
    if rtol is not None and is_concrete(rtol) and not float(rtol) > 0:
        raise JaxstochError(f"rtol must be a positive relative error, such as 0.01; got {rtol}.")
    if runs is None and rtol is None:
        raise JaxstochError("Give a number of runs, or a relative error to reach as rtol.")
    return Plan(_MOST_RUNS if runs is None else require_count("runs", runs), rtol, chunk, resume, progress)


def empty_tally(method: str, shape: tuple[int, ...]) -> Tally:
    """A sampler's sums before any run, on the host. Some samplers have one stream of runs for all their values."""
    counts, sums = np.zeros(() if method in ("direct", PROFILE_SUMS) else shape, np.int64), np.zeros(shape)
    unit = np.full(() if method == "direct" else shape, LOG_ZERO)
    return Tally._make((counts, np.zeros(shape, np.int64), counts, unit, sums, sums))


def signature_of(proc: Process) -> Array:
    """Numbers that tell one process from another."""
    kind = (proc.steps, MATCHINGS.index(proc.matching), KICKS.index(proc.kicks))
    return jnp.array([proc.n_ini, proc.n_c, proc.sigma, proc.variance, proc.eps2, *kind])


def blank(method: str, proc: Process, words: Array, delta_n: Array, bin_width: Array, valid: Any = True) -> Estimate:
    """An estimate with no runs yet."""
    tally = on_serial(empty_tally(method, delta_n.shape))
    return Estimate(delta_n, bin_width, tally, *_labels(proc, words, valid), method)


@stage
def _labels(proc: Process, words: Array, valid: Any) -> tuple[Array, Array, Array]:
    return words[None], signature_of(proc), (proc.status == 0) & valid


def draw(kernel: Kernel, shared: Any, each: Any, estimate: Estimate, plan: Plan) -> Estimate:
    """Fill in a blank estimate.

    `kernel` takes (shared, one element of `each`). Each element is a stream of runs of its own, for one
    value of the estimate; with `each` None, one stream serves all the values.
    """
    shape = np.shape(estimate.runs)
    if not is_eager(shared, each):
        if plan.rtol is not None or plan.resume is not None or plan.progress is not None:
            raise JaxstochError("rtol, resume and progress do not work under jit or vmap: there, give runs alone.")
        if each is None:
            return replace(estimate, tally=tally_runs(kernel, (shared, None), 0, plan.runs, plan.chunk))
        tallies = lax.map(lambda own: tally_runs(kernel, (shared, own), 0, plan.runs, plan.chunk), each)
        return replace(estimate, tally=jax.tree.map(lambda x: x.reshape(shape), tallies))

    if plan.resume is not None:
        _require_alike(estimate, plan.resume)
        if not np.array_equal(estimate.seeds, plan.resume.seeds):
            raise MismatchError("An estimate resumes only with its own key. To add another key's runs, use merge.")
        if np.max(plan.resume.runs) > plan.runs:
            raise MismatchError(f"The estimate to resume has more than {plan.runs:,} runs already: ask for more.")
        estimate = replace(estimate, tally=plan.resume.tally)
    each = jax.device_get(each)
    for number, at in enumerate(np.ndindex(shape)):
        own, index = jax.tree.map(lambda x: x[number], each), (*at, ...)  # noqa: B023
        more = blocks(kernel, (shared, own), int(np.asarray(estimate.runs)[at]), plan)
        while not _good_enough(estimate, index, plan) and (block := next(more, None)) is not None:
            estimate = _added(estimate, index, block)
            if plan.progress is not None:
                try:
                    plan.progress(estimate)
                except WriteError as error:
                    warn(f"A checkpoint was not saved, and the run goes on. {error}")
    _warn_about(estimate, plan)
    return estimate


def blocks(kernel: Kernel, arguments: Any, done: int, plan: Plan) -> Iterator[Tally]:
    """The tally of each block of the runs still to do.

    Blocks depend on nothing but the runs done, so that a resumed job adds the same sums.
    """
    while done < plan.runs:
        if not is_eager(arguments):
            size = plan.runs
        elif plan.rtol is None:
            size = width(plan.block) * len(placement().bulk)
        else:
            size = min(max(done // 4, _FIRST_LOOK), plan.block)
        first, done = done, min(done + size, plan.runs)
        yield tally_runs(kernel, arguments, first, done, plan.chunk)


def _added(estimate: Estimate, index: tuple, more: Tally) -> Estimate:
    tally = jax.tree.map(np.array, estimate.tally)
    for whole, part in zip(tally, add(Tally(*(x[index] for x in tally)), more), strict=True):
        whole[index] = part
    return replace(estimate, tally=on_serial(tally))


def _judged(estimate: Estimate, index: tuple) -> tuple:
    """The values that rtol is about. Of the sums behind a mass function, the first is f_PBH."""
    return (0,) if estimate.method == PROFILE_SUMS else index


def _good_enough(estimate: Estimate, index: tuple, plan: Plan) -> bool:
    if plan.rtol is None:
        return False
    index = _judged(estimate, index)
    error, hits = np.asarray(estimate.relative_error)[index], np.asarray(estimate.hits)[index]
    return bool(np.all((error <= plan.rtol) & (hits >= _FEW_HITS) | np.isnan(error)))


def _warn_about(estimate: Estimate, plan: Plan) -> None:
    if estimate.method not in (*_FULL_THEORY, PROFILE_SUMS):  # there, being trapped is an outcome like any other
        warn_off_track(int(np.sum(np.asarray(estimate.off_track))), int(np.sum(np.asarray(estimate.runs))))
    if plan.rtol is not None and not _good_enough(estimate, (...,), plan):
        worst = np.nanmax(np.asarray(estimate.relative_error)[_judged(estimate, (...,))])
        warn(
            f"The Monte Carlo sampling stopped at its limit of {plan.runs:,} runs, with a relative error of "
            f"{worst:.2g}. To reach rtol = {plan.rtol:g} with at least {_FEW_HITS} runs contributing, allow more runs."
        )
    if estimate.method not in ("direct", PROFILE_SUMS) and (few := np.asarray(estimate.hits) < _FEW_HITS).any():
        what, remedy = ("the compaction C", "") if estimate.method == PROFILE_TAIL else ("ΔN", " or a wider bin")
        warn(
            f"Under {_FEW_HITS} Monte Carlo runs contribute at {what} = {np.asarray(estimate.points)[few]}, too few "
            f"for an error bar. Where none does, the probability is NaN. Take more runs{remedy}."
        )


def warn_off_track(count: int, runs: int) -> None:
    """Report the runs that passed an end of the classical trajectory."""
    if count:
        warn(
            f"The inflaton left the classical trajectory in {count:,} of {runs:,} Monte Carlo runs: the noise pushed "
            "it beyond the stretch that is followed. They count as ΔN = +∞ (pushed back past its start) or −∞ (past "
            "its end). If so many matter, end the noise earlier with a lower n_c, or start the model earlier."
        )


def _require_alike(a: Estimate, b: Estimate) -> None:
    def same(x: Array, y: Array) -> bool:
        # A number above 1 is an N or a logarithm, whose error is absolute.
        return np.shape(x) == np.shape(y) and np.allclose(x, y, rtol=1e-6, atol=_SAME * np.clip(np.abs(y), 1e-7, 1))

    if not (isinstance(b, Estimate) and a.method == b.method and same(a.points, b.points) and same(a.width, b.width)):
        raise MismatchError("These estimates differ in their method or their bins, so their runs cannot be added.")
    if not same(a.signature, b.signature):
        what = "processes or settings" if a.method in (PROFILE_TAIL, PROFILE_SUMS) else "processes"
        raise MismatchError(f"These estimates are of different {what}, so their runs cannot be added.")


def sums_of(result: Any) -> Any:
    """The estimate behind a sampled mass function; anything else as it is."""
    return result.estimate if isinstance(result, Sampled) else result


@public
def merge(first: Merged, *others: Merged) -> Merged:
    """Combine independent Monte Carlo results into one, with a smaller error.

    Args:
        first: An `Estimate`, or a `SampledMassFunction`.
        *others: More results of the same method, process and bins, each drawn with a different random key.

    Returns:
        A result of the type and shapes of `first`, from the runs of all.

    Raises:
        JaxstochError: If an argument is not such a result; if they differ in method, bins, process or settings;
            or if two share a key.
    """
    merged: Any = _merged(*map(sums_of, (first, *others)))
    return first.with_estimate(merged) if isinstance(first, Sampled) else merged


def _merged(first: Estimate, *others: Estimate) -> Estimate:
    if not isinstance(first, Estimate):
        raise JaxstochError(
            f"merge takes estimates, as in merge(a, b) or merge(*estimates); got a {type(first).__name__}."
        )
    for other in others:
        _require_alike(first, other)
    seeds = np.concatenate([each.seeds for each in (first, *others)])
    if len(np.unique(seeds, axis=0)) < len(seeds):
        raise JaxstochError("Two of these estimates share a key, so they hold the same runs. Use a new seed for each.")
    return replace(first, tally=reduce(add, (each.tally for each in others), first.tally), seeds=jnp.asarray(seeds))
