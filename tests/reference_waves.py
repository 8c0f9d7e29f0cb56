"""Induced waves by plain Gauss–Legendre quadrature in t and s, with no lattice and no interpolation of P."""

import numpy as np

TODAY = 0.39 * 4.2e-5  # at g = 106.75
HERTZ = 1.546e-15


def log_normal(k, amplitude, width, centre=1e12):
    return amplitude / (np.sqrt(2 * np.pi) * width) * np.exp(-(np.log(k / centre) ** 2) / (2 * width**2))


def _panels(edges, order=6):
    x, w = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (x + 1)).ravel(), (half * w).ravel()


def omega(power, k, step=0.05, s_panels=8, t_max=1e4):
    """Ω in radiation at each k, for a function P(k)."""
    edge = np.log(np.sqrt(3) - 1)
    near = step * 0.5 ** np.arange(1, 26)
    offsets = np.concatenate([np.arange(0, -6, -step), -near, near, np.arange(step, np.log(t_max), step)])
    (log_t, dt), (s, ds) = _panels(edge + np.sort(offsets)), _panels(np.linspace(0, 1, s_panels + 1))
    t = np.exp(log_t)[:, None]
    u, v = (t + s + 1) / 2, (t - s + 1) / 2
    y = u**2 + v**2 - 3
    real = y * np.log(np.abs((3 - (u + v) ** 2) / (3 - (u - v) ** 2))) - 4 * u * v
    j = (3 * y / (4 * u**3 * v**3)) ** 2 * (real**2 + np.pi**2 * y**2 * (u + v > np.sqrt(3))) / 2
    weight = (t * (2 + t) * (s**2 - 1) / (4 * u * v)) ** 2 * j * t * dt[:, None] * ds / 6
    return np.array([(weight * power(one * u) * power(one * v)).sum() for one in k])
