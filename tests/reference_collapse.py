"""Threshold statistics by plain quadrature, with NumPy alone. It shares no method with the package.

The formulas are those of Ferrante et al., arXiv:2211.01728, in pure radiation with g = 106.75.
"""

import numpy as np

PHI, K, GAMMA = 2 / 3, 4.0, 0.36


def top_hat(x):
    return np.where(x < 1e-2, 1 - x**2 / 10, 3 * (np.sin(x) - x * np.cos(x)) / x**3)


def covariance(k, power, r):
    """⟨X²⟩, ⟨XY⟩ and ⟨Y²⟩ at one radius."""
    x = k * r
    of_x, of_y = np.sinc(x / np.pi), 2 * PHI / 3 * x**2 * top_hat(x)
    weight = power * top_hat(x / np.sqrt(3)) ** 2
    return [np.trapezoid(weight * kernel, np.log(k)) for kernel in (of_x**2, of_x * of_y, of_y**2)]


def density(linear, slope, xx, xy, yy):
    """p(C_l) = ∫ dX p(X, Y = C_l/F′)/|F′|, on a fine grid in X. `slope` is F′, and NaN where a patch is trapped."""
    x = np.linspace(-14, 14, 1401)[:, None] * np.sqrt(xx)
    y = linear / slope(x)
    determinant = xx * yy - xy**2
    joint = np.exp(-(yy * x**2 - 2 * xy * x * y + xx * y**2) / (2 * determinant)) / (2 * np.pi * np.sqrt(determinant))
    return np.trapezoid(np.nan_to_num(joint / np.abs(slope(x))), x, axis=0)


def black_holes(k, power, threshold, slope, radii):
    """f_PBH, exp⟨ln M⟩ and the spread of ln M, from radii that are even in ln r."""
    at_threshold = 2 * PHI * (1 - np.sqrt(1 - threshold / PHI))
    nodes, weights = np.polynomial.legendre.leggauss(48)
    u = (nodes + 1) / 2  # C_l goes as u³, which tames the cusp of (C − C_th)^γ
    linear = at_threshold + (2 * PHI - at_threshold) * u**3
    d_linear = (2 * PHI - at_threshold) * 3 * u**2 * weights / 2
    share = K * (linear - linear**2 / (4 * PHI) - threshold) ** GAMMA

    horizon = 1.40e13 * radii[:, None] ** 2
    p = np.array([density(linear, slope, *covariance(k, power, r)) for r in radii])
    df = 3.76e8 / np.sqrt(horizon) * share * p * d_linear * 2 * np.log(radii[1] / radii[0])
    log_mass = np.log(horizon * share)
    mean = np.average(log_mass, weights=df)
    return df.sum(), np.exp(mean), np.sqrt(np.average((log_mass - mean) ** 2, weights=df))
