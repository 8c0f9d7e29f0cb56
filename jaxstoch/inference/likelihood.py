"""The data of a fit: the exact likelihood of solved points, and the smooth features of them that a surrogate learns."""

import math
from dataclasses import dataclass

import numpy as np

from ..base.constants import ACT, MU_LIMIT, N_EFF_LIMIT, PLANCK, R_LIMIT
from ..constraints.pulsar_timing import PulsarData, allowed_residuals, log_likelihood_of, omega_per_residual

CMB = {"planck": PLANCK["n_s"], "act": ACT["n_s"]}  # A_s is Planck's in both
_R_SIGMA = R_LIMIT / 1.96  # of a half-normal that has 95% below the limit
_DEAF = 2.0  # decades of ρ below the largest allowed, from which a bin's density is flat but for its noise
# ln f_PBH goes as a constant less 1/P_R. With these two, asinh makes of that about ln P_R, which is easy to emulate.
_SATURATED, _KNEE = 20.0, 10.0
_NO_BLACK_HOLES = -1e4  # an ln f_PBH that stands for any lower one
_FAINT = 1e-3  # of a limit: lower values of μ or ΔN_eff need not be told apart

Solved = dict[str, np.ndarray]  # predictions by name, with a row for each point


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The data.

    Attributes:
        pta, smoothing: Pulsar timing, or None; and its smoothing.
        cmb: A key of `CMB`, or None.
        limits: Of "f_pbh", "mu", "n_eff" and "bounds", those that are imposed.
    """

    pta: PulsarData | None
    smoothing: float
    cmb: str | None
    limits: tuple[str, ...]

    def terms(self, solved: Solved, binaries: np.ndarray) -> Solved:
        """The exact ln L of each measurement."""
        terms = {}
        if self.pta is not None:
            rest = np.float64(self.smoothing), self.smoothing > 0
            each = [log_likelihood_of(self.pta, *row, *rest) for row in zip(solved["omega"], binaries, strict=True)]
            terms["log_likelihood_pta"] = np.array(each)
        if self.cmb is not None:
            terms["log_likelihood_cmb"] = -(self.pulls(solved) ** 2).sum(1) / 2
        return terms

    def pulls(self, solved: Solved) -> np.ndarray:
        """A_s, n_s and r, in standard deviations from their measurements; no columns without the CMB."""
        if self.cmb is None:
            return _no_columns(solved)
        (a_s, a_s_sigma), (n_s, n_s_sigma) = PLANCK["log_a_s"], CMB[self.cmb]
        amplitude, tilt = (np.log(1e10 * solved["cmb_a_s"]) - a_s) / a_s_sigma, (solved["cmb_n_s"] - n_s) / n_s_sigma
        return np.column_stack([amplitude, tilt, solved["cmb_r"] / _R_SIGMA])

    def excesses(self, solved: Solved) -> np.ndarray:
        """For each limit, a number that is above 0 where it is violated, and changes about as ln P_R does."""
        columns = {
            "f_pbh": lambda: _straightened(solved["log_surviving_f_pbh"]),
            "bounds": lambda: _straightened(solved["log_limit_ratio"]),
            "mu": lambda: np.log(_FAINT + (1 - _FAINT) * solved["mu"] / MU_LIMIT),
            "n_eff": lambda: np.log(_FAINT + (1 - _FAINT) * solved["delta_n_eff"] / N_EFF_LIMIT) / 2,
        }
        return np.column_stack([_no_columns(solved), *(columns[name]() for name in self.limits)])

    def floors(self) -> np.ndarray:
        """In each bin, the log₁₀ ρ below which the surrogate takes the density as flat."""
        if self.pta is None:
            return np.zeros(0)
        return np.where(allowed_residuals(self.pta), self.pta.log10_rho, -np.inf).max(1) - _DEAF

    def residuals(self, solved: Solved) -> np.ndarray:
        """log₁₀ ρ in each bin. It levels off at the `floors`, as waves fall too steeply to emulate beyond a peak."""
        if self.pta is None:
            return _no_columns(solved)
        return np.log10(solved["omega"] / omega_per_residual(self.pta.frequency) + 100 ** self.floors()) / 2


def _no_columns(solved: Solved) -> np.ndarray:
    return np.zeros((len(solved["status"]), 0))


def _straightened(log_ratio: np.ndarray) -> np.ndarray:
    return np.arcsinh((np.maximum(log_ratio, _NO_BLACK_HOLES) - _SATURATED) / _KNEE) + math.asinh(_SATURATED / _KNEE)
