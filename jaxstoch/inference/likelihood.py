"""The data of a fit: the exact likelihood of solved points, and the smooth features of them that a surrogate learns."""

import math
from dataclasses import dataclass

import numpy as np

from ..base.constants import ACT, MU_LIMIT, N_EFF_LIMIT, PLANCK, R_LIMIT
from ..constraints.pulsar_timing import PulsarData, allowed_residuals, log_likelihood_of, omega_per_residual

CMB = {"planck": PLANCK["n_s"], "act": ACT["n_s"]}  # A_s is Planck's in both
_R_SIGMA = R_LIMIT / 1.96  # of a half-normal that has 95% below the limit
_FLAT_BELOW = 2.0  # decades of ρ below the largest allowed, from which a bin's density is flat but for its noise
_SATURATED_LOG_F = 20.0  # about the ln f_PBH that is approached as P_R grows
_LINEAR_RANGE = 10.0  # of ln f_PBH around that value, in which the logarithm of the difference would diverge
_LEAST_LOG_F = -1e4  # stands for any lower one, and for no black holes at all
_NEGLIGIBLE = 1e-3  # of a limit: lower values of μ or ΔN_eff need not be told apart

Solved = dict[str, np.ndarray]  # predictions by name, with a row for each point


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The data. What its methods make of solved points has a row for each point.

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
        """The exact ln L of each measurement. `binaries` is their strain amplitude at each point."""
        terms = {}
        if self.pta is not None:
            smoothing = np.float64(self.smoothing)
            of_each_point = [
                log_likelihood_of(self.pta, omega, strain, smoothing, self.smoothing > 0)
                for omega, strain in zip(solved["omega"], binaries, strict=True)
            ]
            terms["log_likelihood_pta"] = np.array(of_each_point)
        if self.cmb is not None:
            terms["log_likelihood_cmb"] = -(self.pulls(solved) ** 2).sum(1) / 2
        return terms

    def pulls(self, solved: Solved) -> np.ndarray:
        """A_s, n_s and r, in standard deviations from their measurements; no columns without the CMB."""
        if self.cmb is None:
            return _no_columns(solved)
        log_a_s, log_a_s_sigma = PLANCK["log_a_s"]
        n_s, n_s_sigma = CMB[self.cmb]
        amplitude = (np.log(1e10 * solved["cmb_a_s"]) - log_a_s) / log_a_s_sigma
        tilt = (solved["cmb_n_s"] - n_s) / n_s_sigma
        return np.column_stack([amplitude, tilt, solved["cmb_r"] / _R_SIGMA])

    def excesses(self, solved: Solved) -> np.ndarray:
        """For each limit, a column that is above 0 where it is violated, and changes about as ln P_R does."""
        columns = {
            "f_pbh": lambda: _like_log_power(solved["log_surviving_f_pbh"]),
            "bounds": lambda: _like_log_power(solved["log_limit_ratio"]),
            "mu": lambda: _log_ratio(solved["mu"], MU_LIMIT),
            "n_eff": lambda: _log_ratio(solved["delta_n_eff"], N_EFF_LIMIT) / 2,  # the waves go as P_R²
        }
        return np.column_stack([_no_columns(solved), *(columns[name]() for name in self.limits)])

    def floors(self) -> np.ndarray:
        """In each bin of pulsar timing, the log₁₀ ρ below which the surrogate takes the density as flat."""
        if self.pta is None:
            return np.zeros(0)
        largest_allowed = np.where(allowed_residuals(self.pta), self.pta.log10_rho, -np.inf).max(1)
        return largest_allowed - _FLAT_BELOW

    def residuals(self, solved: Solved) -> np.ndarray:
        """log₁₀ ρ in each bin. It levels off at the `floors`, as waves fall too steeply to emulate beyond a peak."""
        if self.pta is None:
            return _no_columns(solved)
        rho_squared = solved["omega"] / omega_per_residual(self.pta.frequency)
        return np.log10(rho_squared + 100 ** self.floors()) / 2


def _no_columns(solved: Solved) -> np.ndarray:
    return np.zeros((len(solved["status"]), 0))


def _log_ratio(value: np.ndarray, limit: float) -> np.ndarray:
    """ln(value/limit), levelling off where the value is negligible. It is exactly 0 at the limit."""
    return np.log(_NEGLIGIBLE + (1 - _NEGLIGIBLE) * value / limit)


def _like_log_power(log_f: np.ndarray) -> np.ndarray:
    """A rising function of ln f_PBH, or of ln of its ratio to a limit, that is 0 where that is.

    ln f_PBH goes as a constant less 1/P_R. So asinh of its distance from that constant goes as ln P_R, which is easy to
    emulate.
    """
    distance = (np.maximum(log_f, _LEAST_LOG_F) - _SATURATED_LOG_F) / _LINEAR_RANGE
    return np.arcsinh(distance) + math.asinh(_SATURATED_LOG_F / _LINEAR_RANGE)
