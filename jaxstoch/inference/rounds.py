"""The course of a fit: rounds that teach the surrogate, then rounds whose draws are kept and reweighted.

Each round is planned from the points solved so far, and from the seed and its own number. So a `Record` is all that
it takes to resume.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from ..base.errors import JaxstochError
from ..base.status import Status
from .chains import DRAWS, LADDER, anneal, run_chains
from .diagnostics import effective_sample_size, efficiency, r_hat, resampled
from .emulator import emulate
from .height import Strength
from .likelihood import Solved
from .posterior import Posterior
from .probes import beyond_the_ends
from .surrogate import Surrogate, inputs_of, log_densities, ranked, surrogate_of, terms_of

R_HAT = 1.05  # the largest of a fit that has converged
_R_HAT_AIM = 1.02  # and the largest at which it stops while it has solves left
# Points for each free parameter: from the prior, and in each round of learning. The second pair is for costly ones.
_FROM_PRIOR, _PER_ROUND = {False: 96, True: 24}, {False: 32, True: 16}
_KEPT = {False: DRAWS, True: DRAWS // 4}  # draws that a chain adds in a round
_LEARNING = (3, 16)  # the fewest and the most rounds of learning
_PROMISING = 0.25  # the efficiency of a round of learning, from which the next one is a trial
_READY = 0.5  # that of a trial, from which the next round's draws are kept
_UNREADY = 0.15  # that of the kept draws, below which they go to teach the surrogate instead
_BETTER = 2.0  # a gain in the highest ln posterior that shows that the search is still climbing
_EXPLORING = (0.12, 0.9)  # the powers of the likelihood for the points that explore, in a round of learning
_STARVED = 2.5  # ln of a weight over the median, from which the surrogate counts as starving a part of the posterior
_SETTLED = 0.01  # the share of the posterior that the last round of learning may add: under the error of 400 samples
_UNSETTLED = (
    0.04  # the share from which a fit says so. It is measured on other draws, so it leaves room for their noise
)
_MATTERS = 7.0  # ln of the posterior below its highest, down to which that counts
_FEWEST = 4  # solvable points for each free parameter, without which the prior is drawn from again
_BLOCK = {False: 256, True: 16}  # points between two checkpoints


@dataclass
class Record:
    """All that a fit has done.

    Attributes:
        x: The points that were planned, round by round and within that chain by chain.
        log_surrogate: ln of the surrogate at each, when it was drawn; NaN for one from the prior. In a round of
            learning, the first half lie beyond its ends, or are drawn from lower powers of it.
        ends: How many points there were after each round.
        divergences: Of each round.
        first_kept: The first round whose draws are kept; None while the surrogate learns.
        solved: The predictions at the points, as far as they are solved.
    """

    x: np.ndarray
    log_surrogate: np.ndarray
    ends: list[int] = field(default_factory=list)
    divergences: list[int] = field(default_factory=list)
    first_kept: int | None = None
    solved: Solved = field(default_factory=dict)

    @property
    def solves(self) -> int:
        """How many points are solved."""
        return len(self.solved.get("status", ()))

    def start_of(self, number: int) -> int:
        """The first row of a round."""
        return [0, *self.ends][number]

    def before(self, number: int) -> tuple[np.ndarray, Solved]:
        """The points of the rounds before this one, and their predictions."""
        stop = self.start_of(number)
        return self.x[:stop], {name: column[:stop] for name, column in self.solved.items()}

    def add(self, x: np.ndarray, log_surrogate: np.ndarray, divergences: int) -> None:
        """Append a planned round."""
        x, log_surrogate = np.vstack([self.x, x]), np.append(self.log_surrogate, log_surrogate)
        lists = [*self.ends, len(x)], [*self.divergences, divergences]
        self.x, self.log_surrogate, (self.ends, self.divergences) = x, log_surrogate, lists  # whole, if interrupted


@dataclass(eq=False)
class Rounds:
    """A fit under way. `checkpoint` is called whenever the record has grown, and `say` with news for the user."""

    posterior: Posterior
    record: Record
    chains: int
    seed: int
    checkpoint: Callable[[], None]
    say: Callable[[str, bool], None]

    def __post_init__(self) -> None:
        self._terms, self._size = terms_of(self.posterior), len(self.posterior.priors)
        self._learnt: dict[int, Surrogate] = {}

    def run(self, effective_samples: int, max_solves: int) -> None:
        """Go on until the kept draws are enough, or the solves have run out."""
        record = self.record
        while True:
            self._solve_planned()
            number, spent = len(record.ends), record.solves >= max_solves
            must_keep = spent or number - self._from_prior() >= _LEARNING[1]
            if record.first_kept is None:
                if (record.solved.get("status", np.ones(0)) == 0).sum() < _FEWEST * self._size:
                    self._draw_from_prior(spent)
                    continue
                if self._has_learnt() or must_keep:
                    record.first_kept = number
            else:
                share, (r_hats, sizes) = efficiency(self.log_weights()[self.kept_rows()]), self.convergence()
                worst, least = max(r_hats.values()), min(sizes.values())
                self.say(f"Sampling: {least:.0f} of {effective_samples} effective samples, R-hat {worst:.3f}", True)
                unready = (share < _UNREADY or self.starved(self.kept_rows())) and not must_keep
                if spent or (least >= effective_samples and worst < _R_HAT_AIM and not unready):
                    return
                if unready:
                    record.first_kept = None
            self._draw_from_surrogate(must_keep)

    def log_weights(self) -> np.ndarray:
        """ln of the exact posterior over the surrogate, at every point."""
        return self.posterior.log_density(self.record.x, self.record.solved) - self.record.log_surrogate

    def kept_rows(self) -> np.ndarray:
        """The rows of the kept draws; shape (chains, draws)."""
        record = self.record
        assert record.first_kept is not None
        rows = np.arange(record.start_of(record.first_kept), len(record.x))
        return np.hstack(list(rows.reshape(len(record.ends) - record.first_kept, self.chains, -1)))

    def sample_rows(self) -> np.ndarray | None:
        """Rows of equal weight, with the same shape; None if some chain has no draw that the exact posterior allows."""
        kept, log_weights, offsets = self.kept_rows(), self.log_weights(), self._random(-1).random(self.chains)
        if not np.isfinite(log_weights[kept]).any(1).all():
            return None
        return np.array([rows[resampled(log_weights[rows], at)] for rows, at in zip(kept, offsets, strict=True)])

    def convergence(self) -> tuple[dict[str, float], dict[str, float]]:
        """R̂ and the effective sample size of each free parameter, and of the height, after reweighting."""
        values = self.posterior.values(self.record.x, self.record.solved)
        values |= {"height": self.posterior.height(self.record.x)} if self.posterior.strength else {}
        if (rows := self.sample_rows()) is None:
            return dict.fromkeys(values, np.inf), dict.fromkeys(values, 0.0)
        most = rows.size * efficiency(self.log_weights()[self.kept_rows()])
        sizes = {name: min(effective_sample_size(x[rows]), most) for name, x in values.items()}
        return {name: r_hat(x[rows]) for name, x in values.items()}, sizes

    def starved(self, rows: np.ndarray) -> bool:
        """Whether the surrogate was far too low at one of these points that matters, as at the end of a ridge."""
        density, log_weights = self.posterior.log_density(self.record.x, self.record.solved), self.log_weights()[rows]
        found = log_weights[density[rows] > density.max() - _MATTERS]
        return bool(found.size and found.max() > np.median(found) + _STARVED)

    def may_end_early(self) -> bool:
        """Whether the learning was stopped while the surrogate still starved a part or grew, or before any test."""
        record, kept = self.record, self.kept_rows().ravel()
        if record.first_kept == self._from_prior() or self.starved(self._last_rows(record.first_kept)):
            return True
        return self._new_share(record.x[kept], record.log_surrogate[kept]) > _UNSETTLED

    def _random(self, number: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, number + 1])

    def _from_prior(self) -> int:
        """How many rounds were drawn from the prior."""
        record = self.record
        return sum(bool(np.isnan(part).all()) for part in np.split(record.log_surrogate, record.ends)[:-1])

    def _last_rows(self, before: int | None = None) -> np.ndarray:
        """Those of the last round, or of the last before this one; shape (2, half)."""
        number = len(self.record.ends) if before is None else before
        return np.arange(self.record.start_of(number - 1), self.record.start_of(number)).reshape(2, -1)

    def _last_efficiency(self, before: int | None = None) -> float:
        return efficiency(self.log_weights()[self._last_rows(before)[1]])

    def _draw_from_prior(self, spent: bool) -> None:
        record = self.record
        if spent or len(record.ends) >= _LEARNING[0]:
            codes, counts = np.unique(record.solved["status"][record.solved["status"] != 0], return_counts=True)
            status = Status(int(codes[counts.argmax()]))
            raise JaxstochError(
                f"Only {record.solves - counts.sum()} of {record.solves} points from the priors could be solved. "
                f"Narrow or move the priors. The most common failure: {status.message}",
                status=status,
            )
        count = _FROM_PRIOR[self.posterior.costly] * self._size
        shares = qmc.Halton(self._size, seed=self._random(len(record.ends))).random(count)
        record.add(ndtri(shares), np.full(count, np.nan), 0)

    def _is_a_trial(self, number: int) -> bool:
        """Whether this round of learning is drawn by the chains, so that it tests what the kept rounds would draw."""
        late = number + 1 - self._from_prior() >= _LEARNING[0]
        return late and self._last_efficiency(number) >= _PROMISING

    def _has_learnt(self) -> bool:
        """Whether the last round was a trial, was drawn well, and found nothing much better than those before it."""
        record, number = self.record, len(self.record.ends)
        if not self._is_a_trial(number - 1):
            return False
        now, then = (ranked(self.posterior, self._terms, *record.before(n))[1][0] for n in (number, number - 1))
        return self._last_efficiency() >= _READY and now < then + _BETTER and not self.starved(self._last_rows())

    def _taught_by(self, rounds: int) -> Surrogate:
        """The surrogate that has learnt from so many rounds."""
        if rounds not in self._learnt:
            self._learnt[rounds] = surrogate_of(self.posterior, self._terms, *self.record.before(rounds))
        return self._learnt[rounds]

    def _new_share(self, x: np.ndarray, log_surrogate: np.ndarray) -> float:
        """The share of these draws for the kept rounds at which the surrogate before theirs was far too low."""
        assert self.record.first_kept is not None
        gain = log_surrogate - log_densities(self._taught_by(self.record.first_kept - 1), x)
        return float(np.mean(gain > np.median(gain) + _STARVED))

    def _draw_from_surrogate(self, must_keep: bool) -> None:
        record, costly, number = self.record, self.posterior.costly, len(self.record.ends)
        surrogate, random = self._taught_by(record.first_kept or number), self._random(number)
        particles, log_surrogate = map(np.asarray, anneal(surrogate, self._size, random.integers(2**31)))
        x, log_p = particles[-1], log_surrogate[-1]
        if record.first_kept is not None or self._is_a_trial(number):
            # Each round starts the chains afresh, so separate modes get their shares, and show in R̂ until they have.
            starts = x[random.integers(len(x), size=self.chains)]
            # The particles crowd into the middle of a thin ridge. The solved points reach its ends.
            rows, density = ranked(self.posterior, self._terms, *record.before(record.first_kept or number))
            outline = np.vstack([x, record.x[np.resize(rows[density > density[0] - _MATTERS], len(x))]])
            draws = run_chains(surrogate, outline, starts, random.integers(2**31, size=self.chains))
            x, log_p = np.reshape(draws.x, (-1, self._size)), np.ravel(draws.log_density)
        # Probes that miss a ridge still teach where it goes. If they have lengthened it, its new ends need a trial.
        if record.first_kept == number and not must_keep and self._new_share(x, log_p) > _SETTLED:
            record.first_kept = None
        if record.first_kept is not None:
            every = DRAWS // _KEPT[costly]
            return record.add(x[::every], log_p[::every], int(draws.divergences.sum()))
        half, probes = _PER_ROUND[costly] * self._size // 2, beyond_the_ends(x, random)
        rungs, count = np.flatnonzero((_EXPLORING[0] < LADDER) & (_EXPLORING[1] > LADDER)), half - len(probes)
        lower = random.choice(rungs, count), random.choice(particles.shape[1], count, replace=False)
        own = random.choice(len(x), half, replace=False)
        log_p = np.concatenate([log_densities(surrogate, probes), log_surrogate[lower], log_p[own]])
        record.add(np.vstack([probes, particles[lower], x[own]]), log_p, 0)

    def _solve_planned(self) -> None:
        record, block = self.record, _BLOCK[self.posterior.costly]
        if record.solves == len(record.x):
            return
        guess, number = self._guesser(), len(record.ends)
        what = "Sampling" if record.first_kept is not None else f"Learning the posterior, round {number}"
        while (start := record.solves) < len(record.x):
            x = record.x[start : start + block]
            more = self.posterior.solve(x, [guess(point) for point in x])
            record.solved = {name: np.concatenate([record.solved.get(name, y[:0]), y]) for name, y in more.items()}
            self.checkpoint()
            self.say(f"{what}: {len(record.x) - record.solves} points to go", False)
        if record.first_kept is None:
            learnt = f", efficiency {self._last_efficiency():.0%}" if number > self._from_prior() else ""
            self.say(what + learnt, True)

    def _guesser(self) -> Callable[[np.ndarray], Strength | None]:
        """The strength at a point, from an emulator of its own: it is far smoother than the predictions."""
        x, solved = self.record.before(len(self.record.ends) - 1)
        if self.posterior.strength is None or not len(x) or (solved["status"] == 0).sum() < _FEWEST * self._size:
            return lambda point: None
        rows, density = ranked(self.posterior, self._terms, x, solved)
        points, slopes = inputs_of(self.posterior, x[rows]), solved["slope"][rows, None]
        share, log_slope = (
            emulate(points, y, density)[0] for y in (solved["share"][rows, None], np.log(np.abs(slopes)))
        )

        def guess(point: np.ndarray) -> Strength:
            at = inputs_of(self.posterior, point)
            return Strength(float(share(at)[0]), float(np.sign(slopes[0, 0]) * np.exp(log_slope(at)[0])))

        return guess
