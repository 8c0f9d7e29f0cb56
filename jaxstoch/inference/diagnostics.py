"""From weighted draws to chains of equal weights, and their convergence (Vehtari et al., arXiv:1903.08008)."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata


def weights_of(log_weights: np.ndarray) -> np.ndarray:
    """The weights over the largest; all 0 if there is none."""
    return np.exp(log_weights - log_weights.max()) if log_weights.max() > -np.inf else np.zeros(log_weights.shape)


def efficiency(log_weights: np.ndarray) -> float:
    """Kish's effective sample, as a share of the draws."""
    weights = weights_of(log_weights)
    return float(weights.mean() ** 2 / (weights**2).mean()) if weights.any() else 0.0


def resampled(log_weights: np.ndarray, offset: float) -> np.ndarray:
    """As many indices as a chain has draws, each as often as its weight says.

    They stay in order, so that a repeated draw shows as a correlation, and lowers the effective sample as it should.
    """
    so_far = np.cumsum(weights_of(log_weights))
    return np.searchsorted(so_far, (np.arange(so_far.size) + offset) / so_far.size * so_far[-1], side="right")


def _halves(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _normalised(chains: np.ndarray) -> np.ndarray:
    return ndtri((rankdata(chains).reshape(chains.shape) - 3 / 8) / (chains.size + 1 / 4))


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """Within the chains, and of them all."""
    within = chains.var(1, ddof=1).mean()
    return within, chains.var(1).mean() + chains.mean(1).var(ddof=1)


def r_hat(chains: np.ndarray) -> float:
    """The rank-normalised split R̂: the larger of those for the location and the scale."""
    halves = _halves(chains)
    pairs = [_variances(_normalised(x)) for x in (halves, np.abs(halves - np.median(halves)))]
    return max(float(np.sqrt(whole / within)) if within > 1e-12 else np.inf for within, whole in pairs)


def effective_sample_size(chains: np.ndarray) -> float:
    """That of the bulk, with Geyer's monotone sequence of autocorrelations."""
    halves = _normalised(_halves(chains))
    (within, whole), size = _variances(halves), halves.shape[1]
    if not within > 1e-12:
        return 1.0
    spectrum = np.abs(np.fft.rfft(halves - halves.mean(1, keepdims=True), 2 * size)) ** 2
    correlation = 1 - (within - np.fft.irfft(spectrum)[:, :size].mean(0) / size) / whole
    correlation[0] = 1
    pairs = np.maximum(np.minimum.accumulate(correlation[: size // 2 * 2].reshape(-1, 2).sum(1)), 0)
    return halves.size / max(2 * pairs.sum() - 1, 1.0)
