"""The result of a fit, and what must be said with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..base.doubts import Doubt
from ..base.errors import JaxstochError
from ..base.printing import in_ascii
from ..base.status import Status
from ..boundary.arguments import require_choice
from ..observables.waves.orders import PERTURBATIVE
from .diagnostics import efficiency
from .posterior import OF_THE_PEAK, log_likelihood
from .priors import Prior
from .rounds import R_HAT, Rounds

_NOTABLE = 0.01  # a share of the samples that is worth a warning
_END = 0.03  # of the range of ln(height): samples this near an end are cut off by it
_POOR = 0.1  # an efficiency below which a few weights dominate, and more may be hidden in the tails
_NOT_DERIVED = ("status", "doubts", "omega", *OF_THE_PEAK)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`: chains of equal weights from the exact posterior.

    Attributes:
        samples: The free parameters by name, each of shape (chains, draws).
        derived: The predictions by name, with the same shape: `log_likelihood` and its terms `log_likelihood_pta` and
            `log_likelihood_cmb`; `peak_power` and `peak_wavenumber`; and as far as they were asked for, `height`,
            `cmb_a_s`, `cmb_n_s`, `cmb_r`, `efolds`, `log_f_pbh`, `log_surviving_f_pbh`, `mean_mass`,
            `log_limit_ratio`, `mu`, `delta_n_eff`, and `f_nl_expansion`, which is (3 f_NL/5)² ⟨X²⟩. Logarithms are
            natural.
        omega: The induced h²Ω in the bins of pulsar timing, without binaries; shape (chains, draws, bins).
        priors: For each free parameter, its kind and its two numbers.
        best: The free parameters of the sample with the highest likelihood.
        source: Its model or its spectrum.
        converged: Whether every R̂ is below 1.05, with as many effective samples as were asked for, and no part of
            the posterior was found that the surrogate misses.
        r_hat: The rank-normalised split R̂ of each free parameter.
        effective_samples: The effective sample size of each.
        divergences: Divergent transitions of the chains after their warm-up.
        efficiency: The share of the surrogate's draws that reweighting leaves, in effect.
        solves: How many points were solved exactly, those that taught the surrogate included.
        doubts: For the name of each `Doubt` that some sample has, the share of the samples that have it.
        failures: For the name of each `Status` with which some draw failed, their share. They have no weight.
        notes: The warnings about this fit.
    """

    samples: dict[str, np.ndarray]
    derived: dict[str, np.ndarray]
    omega: np.ndarray
    priors: dict[str, Prior]
    best: dict[str, float]
    source: Any
    converged: bool
    r_hat: dict[str, float]
    effective_samples: dict[str, float]
    divergences: int
    efficiency: float
    solves: int
    doubts: dict[str, float]
    failures: dict[str, float]
    notes: tuple[str, ...]

    def interval(self, name: str, level: float = 0.68) -> tuple[float, float, float]:
        """The central credible interval of a parameter or a prediction.

        Args:
            name: A key of `samples` or of `derived`.
            level: The share of the posterior inside it.

        Returns:
            The lower end, the median and the upper end. They are NaN if some sample has no value.

        Raises:
            JaxstochError: If there is no such name, or `level` is not between 0 and 1.
        """
        require_choice("quantity", name, known := self.derived | self.samples)
        if not 0 < level < 1:
            raise JaxstochError(f"level is a share of the posterior, such as 0.68; got {level}.")
        low, median, high = np.quantile(known[name], [(1 - level) / 2, 0.5, (1 + level) / 2], method="inverted_cdf")
        return float(low), float(median), float(high)

    def __repr__(self) -> str:
        width = max(map(len, names := [*self.samples, *self.derived]))
        lines = [
            f"Fit: {'converged' if self.converged else 'NOT converged'}, after {self.solves} solves, with "
            f"{self.divergences} divergences and an efficiency of {self.efficiency:.0%}",
            f"{'':<{width}} {'median':>11} {'68% from':>11} {'to':>11}  R-hat  effective samples",
        ]
        for name in dict.fromkeys(names):
            low, median, high = self.interval(name)
            checks = f"  {self.r_hat[name]:.3f}  {self.effective_samples[name]:.0f}" if name in self.r_hat else ""
            lines.append(f"{name:<{width}} {median:>11.5g} {low:>11.5g} {high:>11.5g}{checks}")
        for what, shares in (("Doubts", self.doubts), ("Failed draws", self.failures)):
            lines.append(f"{what}: {', '.join(f'{name} {share:.1%}' for name, share in shares.items()) or 'none'}")
        return in_ascii("\n  ".join(lines))


def result_of(rounds: Rounds, wanted: int) -> Fit:
    """The fit that these rounds have come to, still without its `source`. `wanted` effective samples were asked for."""
    posterior, record, kept = rounds.posterior, rounds.record, rounds.kept_rows()
    if (rows := rounds.sample_rows()) is None:
        raise JaxstochError(
            f"After {record.solves} solves, a chain has found no point that can be solved and that the limits allow. "
            "Move the priors, or raise max_solves. To see how far off the limits are, name them in `report` instead."
        )
    solved, (r_hats, sizes) = record.solved, rounds.convergence()
    samples = {name: x[rows] for name, x in posterior.values(record.x, solved).items()}
    derived = {"log_likelihood": log_likelihood(solved)[rows]}
    derived |= {name: solved[name][rows] for name in sorted(solved) if name not in _NOT_DERIVED}
    derived |= {"height": posterior.height(record.x[rows])} if posterior.strength else {}
    flags, codes, best = solved["doubts"][rows].astype(int), solved["status"][kept], derived["log_likelihood"].argmax()
    doubts = {str(flag.name): float(np.mean(flags & flag != 0)) for flag in Doubt if (flags & flag).any()}
    failures = {Status(int(code)).name: float(np.mean(codes == code)) for code in np.unique(codes) if code}
    share, divergences = efficiency(rounds.log_weights()[kept]), sum(record.divergences[record.first_kept :])
    worst, least = max(r_hats.values()), min(sizes.values())
    mixed, early = worst < R_HAT and least >= wanted, rounds.may_end_early()
    notes = [
        f"The fit has not converged: R̂ is up to {worst:.3f}, with {least:.0f} effective samples of {wanted}. Do not "
        "quote it. Raise max_solves; if R̂ stays high, the posterior has separate modes, so fit each in narrower priors."
    ] * (not mixed)
    notes += [
        "The fit has not converged: it had to stop learning while the exact posterior still went on beyond the "
        "surrogate's, so an end of a ridge may be missing from the samples. Narrow the priors around the samples, or "
        "raise max_solves and start in a new folder."
    ] * early
    notes += [
        f"The chains had {divergences} divergent transitions, so they may miss a narrow part of the posterior. "
        "Compare with a fit of another seed, or narrow the priors."
    ] * bool(divergences)
    notes += [
        f"Reweighting leaves only {share:.1%} of the draws, so the surrogate follows the posterior badly, and the "
        "tails may be wrong. Narrow the priors, or give the pulsar timing data a smoothing of 0.05."
    ] * (share < _POOR)
    notes += [
        "A few draws have far more weight than the rest, so the surrogate is too low there, and a part of the "
        "posterior beyond them may be missing. Compare with a fit of another seed, or narrow the priors."
    ] * (share >= _POOR and rounds.starved(kept))
    notes += [f"{x:.1%} of the samples have this doubt. {Doubt[name].message}" for name, x in _notable(doubts)]
    rare = [flag for flag in Doubt(int(flags.flat[best])) if doubts[str(flag.name)] < _NOTABLE]
    notes += [f"The best sample has a doubt that few others have. {flag.message}" for flag in rare]
    notes += [
        f"{x:.1%} of the draws could not be solved, and count as excluded. {Status[name].message}"
        for name, x in _notable(failures)
        if name != Status.NO_STRENGTH.name
    ]
    if (beyond := np.mean(derived.get("f_nl_expansion", 0.0) > PERTURBATIVE)) >= _NOTABLE:
        notes.append(
            f"In {beyond:.1%} of the samples the expansion in f_NL is not perturbative: (3 f_NL/5)² ⟨X²⟩ is above "
            f"{PERTURBATIVE}. Their waves hold only if ζ has no higher terms at all. Narrow the priors."
        )
    return Fit(
        samples=samples,
        derived=derived,
        omega=solved["omega"][rows] if "omega" in solved else np.zeros((*rows.shape, 0)),
        priors=dict(posterior.priors),
        best={name: float(x.flat[best]) for name, x in samples.items()},
        source=None,
        converged=mixed and not early,
        r_hat=r_hats,
        effective_samples=sizes,
        divergences=divergences,
        efficiency=share,
        solves=record.solves,
        doubts=doubts,
        failures=failures,
        notes=(*notes, *_of_the_coordinates(rounds, rows)),
    )


def _notable(shares: dict[str, float]) -> list[tuple[str, float]]:
    return [(name, share) for name, share in shares.items() if share >= _NOTABLE]


def _of_the_coordinates(rounds: Rounds, rows: np.ndarray) -> list[str]:
    """Warnings that the height is needed as a coordinate, or is not a good one."""
    posterior, solved, notes = rounds.posterior, rounds.record.solved, []
    if (name := posterior.strength) is None:
        trapped = np.isin(solved["status"], [Status.TRAPPED, Status.STOPS_ON_FLAT]).any()
        return [
            "The priors hold models that trap the field. The high peaks lie in a sliver beside those, which the chains "
            "may have missed. Name the parameter that sets the feature's strength, with strength=."
        ] * bool(trapped and (posterior.predictor.frequency or posterior.likelihood.limits))
    place = ndtr(rounds.record.x[rows, list(posterior.priors).index(name)])
    for end, near in ((posterior.heights.first, place < _END), (posterior.heights.second, place > 1 - _END)):
        notes += [
            f"The posterior reaches the height {end:g}, where `heights` cuts it off: {near.mean():.1%} of the samples "
            "lie at that end. Widen heights, or quote that range as a part of the prior."
        ] * bool(near.mean() > _NOTABLE)
    if np.ptp(np.sign(solved["slope"][solved["status"] == 0])):
        notes.append(
            f"The height of the peak both rises and falls with {name}, so several values give one height, and the fit "
            f"has only one of them. Its samples may be wrong. Narrow the prior of {name} to where the height is "
            "monotonic."
        )
    return notes
