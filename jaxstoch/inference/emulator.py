"""A Gaussian process that stands in for the predictions, between the points at which they were solved."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

_NUGGETS = (1e-11, 1.0)  # their range, relative to the kernel: rounding sets the least
_FIRST_NUGGETS = (1e-6, 1e-5, 1e-3)  # where their fit starts
_FAR = (15.0, 60.0)  # ln of the posterior below its highest, from which the second and the third nugget count in full
_SHORTEST = 100.0  # the largest entry of the metric: a correlation length of 1% of a prior
_ITERATIONS = 40  # of the fit of the metric; it need not converge, as the exact posterior corrects the samples
_FITTED = 200  # the points to which the metric is fitted; more would cost their cube


class Emulator(NamedTuple):
    """A Matérn-5/2 kernel and a linear trend, shared by all outputs.

    Attributes:
        metric: Takes a point to units of the correlation lengths; shape (inputs, inputs).
        centres: The solved points in those units; shape (points, inputs).
        weights: Of the kernel at each, for each output; shape (points, outputs).
        trend: The constant and the slopes of each output; shape (1 + inputs, outputs).
    """

    metric: Any
    centres: Any
    weights: Any
    trend: Any

    def squared_distances(self, point: Any) -> Any:
        """From each centre."""
        return (((point @ self.metric)[None] - self.centres) ** 2).sum(1)

    def __call__(self, point: Any, xp: Any = np) -> Any:
        """The outputs at one point, with NumPy or jax.numpy."""
        return _matern(self.squared_distances(point), xp) @ self.weights + self.trend[0] + point @ self.trend[1:]


def _matern(squared: Any, xp: Any = np) -> Any:
    r = xp.sqrt(5 * squared + 1e-30)  # the root keeps a derivative on a centre
    return (1 + r + r**2 / 3) * xp.exp(-r)


def _covariance(points: np.ndarray, metric: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the points, and their squared distances."""
    squared = cdist(points @ metric, points @ metric, "sqeuclidean")
    return _matern(squared) + 1 + points @ points.T + np.diag(noise), squared


def _fitted(points: np.ndarray, values: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The metric and the nuggets of the highest marginal likelihood, with an amplitude of its own for each output."""
    count, size = points.shape
    values = values[:, np.ptp(values, axis=0) > 1e-9]
    values = (values - values.mean(0)) / values.std(0)

    def loss(settings: np.ndarray) -> tuple[float, np.ndarray]:
        metric, nuggets = settings[: size**2].reshape(size, size), np.exp(settings[size**2 :])
        covariance, squared = _covariance(points, metric, nuggets @ shares)
        inverse = cho_solve(factor := cho_factor(covariance), np.eye(count))
        weights = inverse @ values
        variances = np.maximum((weights * values).sum(0), 1e-12)
        by_covariance = (inverse - count * (weights / variances) @ weights.T / values.shape[1]) / 2
        r = np.sqrt(5 * squared)
        by_squared = by_covariance * -5 / 6 * (1 + r) * np.exp(-r)
        by_metric = 4 * points.T @ (np.diag(by_squared.sum(1)) - by_squared) @ points @ metric
        value = count / 2 * np.log(variances).mean() + np.log(np.diag(factor[0])).sum()
        return value / count, np.append(by_metric, nuggets * (shares @ np.diag(by_covariance))) / count

    found = np.append(np.diag(np.minimum(0.2 / (points.std(0) + 1e-9), _SHORTEST)), np.log(_FIRST_NUGGETS))
    if values.size:
        limits = [(-_SHORTEST, _SHORTEST)] * size**2 + [tuple(np.log(_NUGGETS))] * len(shares)
        found = minimize(loss, found, jac=True, bounds=limits, method="L-BFGS-B", options={"maxiter": _ITERATIONS}).x
    return found[: size**2].reshape(size, size), np.exp(found[size**2 :])


def held(best_first: np.ndarray, room: int) -> np.ndarray:
    """Of more rows than there is room for, the best for a third of that room, and an even share of the rest."""
    if best_first.size <= room:
        return best_first
    rest = np.linspace(room // 3, best_first.size - 1, room - room // 3).astype(int)
    return best_first[np.append(np.arange(room // 3), rest)]


def emulate(points: np.ndarray, values: np.ndarray, log_density: np.ndarray) -> tuple[Emulator, np.ndarray]:
    """The emulator of these rows, which come best first; and by how much it misses each when that is left out.

    Far from the posterior the predictions may be rough, and passing through them would make the emulator ring where
    it matters. So the nugget has parts that grow as the `log_density` falls, and their sizes are fitted.
    """
    deficit = log_density[0] - log_density
    shares = np.stack([np.ones(deficit.size), *(np.minimum(deficit / far, 1) ** 4 for far in _FAR)])
    some = held(np.arange(deficit.size), _FITTED)
    metric, nuggets = _fitted(points[some], values[some], shares[:, some])
    factor, mean = cho_factor(_covariance(points, metric, nuggets @ shares)[0]), values[some].mean(0)
    weights = cho_solve(factor, values - mean)
    trend = np.vstack([mean + weights.sum(0), points.T @ weights])
    left_out = weights / np.diag(cho_solve(factor, np.eye(len(points))))[:, None]
    return Emulator(metric, points @ metric, weights, trend), left_out
