"""From weighted draws to chains of equal weights, and their convergence (Vehtari et al., arXiv:1903.08008).

Chains have the shape (chains, draws). BlackJAX's R̂ neither splits nor ranks them, so it misses a drift or a chain of
another width. ArviZ's effective sample size counts every draw of chains that never move.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

_STUCK = 1e-12  # a variance of normal scores below this is rounding: the chains have not moved


def _weights(log_weights: np.ndarray) -> np.ndarray:
    """The weights over the largest; all 0 if there is none."""
    largest = log_weights.max()
    return np.exp(log_weights - largest) if largest > -np.inf else np.zeros(log_weights.shape)


def efficiency(log_weights: np.ndarray) -> float:
    """Kish's effective sample as a share of the draws, ⟨w⟩²/⟨w²⟩."""
    weights = _weights(log_weights)
    return float(weights.mean() ** 2 / (weights**2).mean()) if weights.any() else 0.0


def resampled(log_weights: np.ndarray, offset: float) -> np.ndarray:
    """Systematic resampling, with an offset from 0 to 1: one index for each draw, each as often as its weight says.

    They stay in order, so that a repeated draw shows as a correlation, and lowers the effective sample as it should.
    """
    cumulative = np.cumsum(_weights(log_weights))
    even_shares = (np.arange(cumulative.size) + offset) / cumulative.size
    return np.searchsorted(cumulative, even_shares * cumulative[-1], side="right")


def _split(chains: np.ndarray) -> np.ndarray:
    """Each half of a chain as a chain of its own, so that a drift shows as a difference between chains."""
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Each draw replaced by the normal quantile of its rank among all draws, with Blom's offsets."""
    ranks = rankdata(chains).reshape(chains.shape)
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """The variance within a chain; and the total, which adds that between the chains."""
    within = chains.var(1, ddof=1).mean()
    total = chains.var(1).mean() + chains.mean(1).var(ddof=1)
    return within, total


def r_hat(chains: np.ndarray) -> float:
    """The rank-normalised split R̂: the larger of those for the location and the scale."""

    def of(values: np.ndarray) -> float:
        within, total = _variances(_normal_scores(values))
        return float(np.sqrt(total / within)) if within > _STUCK else np.inf

    halves = _split(chains)
    return max(of(halves), of(np.abs(halves - np.median(halves))))


def effective_sample_size(chains: np.ndarray) -> float:
    """That of the bulk: the draws over their autocorrelation time, which is taken as at least 1."""
    scores = _normal_scores(_split(chains))
    within, total = _variances(scores)
    if not within > _STUCK:
        return 1.0
    length = scores.shape[1]
    transform = np.fft.rfft(scores - scores.mean(1, keepdims=True), 2 * length)  # padded, so that no lag wraps around
    autocovariance = np.fft.irfft(np.abs(transform) ** 2)[:, :length].mean(0) / length
    autocorrelation = 1 - (within - autocovariance) / total
    autocorrelation[0] = 1
    # Geyer's monotone sequence: the true sums of pairs of lags are positive and fall, so all else is noise.
    pairs = autocorrelation[: length // 2 * 2].reshape(-1, 2).sum(1)
    pairs = np.maximum(np.minimum.accumulate(pairs), 0)
    return scores.size / max(2 * pairs.sum() - 1, 1.0)
