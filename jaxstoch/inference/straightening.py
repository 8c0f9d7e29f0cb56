"""Coordinates in which a curved ridge is straight, so that one mass matrix serves a chain along its whole length."""

from typing import Any, NamedTuple

import numpy as np

_POWERS = 3  # a cubic follows a ridge that bends both ways, as the ends of a prior make it do
_FLAT = 1e-12  # a variance that stands for none


class Straightening(NamedTuple):
    """x = centre + axes · (z + Σₙ bends[n] · zⁿ⁺¹). The bends are strictly triangular, so the Jacobian is constant."""

    centre: Any
    axes: Any
    bends: Any

    def __call__(self, z: Any) -> Any:
        """The point with these coordinates."""
        return self.centre + self.axes @ (z + sum(self.bends[n] @ z ** (n + 1) for n in range(_POWERS)))

    def inverse(self, x: np.ndarray) -> np.ndarray:
        """The coordinates of one point."""
        z = np.linalg.solve(self.axes, x - self.centre)
        for i in range(z.size):
            z[i] -= sum(self.bends[n, i] @ z ** (n + 1) for n in range(_POWERS))
        return z


def straightening(x: np.ndarray) -> Straightening:
    """Regress each principal component of these points on the longer ones, and scale what is left to unit variance."""
    centre, size = x.mean(0), x.shape[1]
    axes = np.linalg.eigh(np.atleast_2d(np.cov(x.T)))[1][:, ::-1]
    z, bends = (x - centre) @ axes, np.zeros((_POWERS, size, size))
    for i in range(size):
        terms = np.hstack([np.ones((len(x), 1)), *(z[:, :i] ** (n + 1) for n in range(_POWERS))])
        fitted = np.linalg.lstsq(terms, z[:, i])[0]
        left = z[:, i] - terms @ fitted
        width = np.sqrt(left.var() + _FLAT)
        centre, bends[:, i, :i] = centre + fitted[0] * axes[:, i], fitted[1:].reshape(_POWERS, i) / width
        z[:, i], axes[:, i] = left / width, axes[:, i] * width
    return Straightening(centre, axes, bends)
