"""What general relativity's results are compared with, in NumPy and SciPy."""

import numpy as np
from scipy import fft
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.stats import norm

from tests.reference_waves import log_normal

# The window W(ks) of an independent solver, for the patch whose compaction is largest at r = 2.28 s.
WINDOW_X = np.array([0.2, 0.3, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4])
WINDOW = np.array([0.149, 0.324, 0.785, 1.343, 1.625, 1.556, 1.257, 0.625, 0.296, 0.125, 0.023])


def from_areal(compaction, q):
    """r and ζ of the metric dR²/(1 − KR²) + R²dΩ², with K ∝ exp(−R^2q/q) and this largest compaction (2/3)KR²."""
    areal = np.linspace(0, 12, 12001)
    curvature = 1.5 * compaction * areal**2 * np.exp((1 - areal ** (2 * q)) / q)
    slope = (1 / np.sqrt(1 - curvature) - 1) / np.maximum(areal, 1e-9)  # of ln(r/R)
    inside = cumulative_trapezoid(slope, areal, initial=0)
    zeta = inside[-1] - inside
    return (areal * np.exp(-zeta))[::10], zeta[::10]


def critical_compaction(factor_of, q):
    """The largest compaction of `from_areal` at which `factor_of(r, zeta)` is 1."""
    return brentq(lambda compaction: float(factor_of(*from_areal(compaction, q))) - 1, 0.44, 0.6, xtol=2e-5)


def maxima_in_a_box(window, width, seed, points=128, k_peak=0.5):
    """The heights of the windowed field's high maxima in space and ln s, over its largest σ; and the box's volume.

    `window` is a function of ks, and `k_peak` is in radians for each cell. The volume is in units of 1/k_peak³.
    """
    along = 2 * np.pi * fft.fftfreq(points) / k_peak
    k = np.sqrt(along[:, None, None] ** 2 + along[:, None] ** 2 + along[: points // 2 + 1] ** 2).clip(1e-6)
    white = fft.rfftn(np.random.default_rng(seed).standard_normal((points,) * 3, np.float32))
    modes = white * np.sqrt(2 * np.pi**2 * log_normal(k, 1, width, centre=1) / (k * k_peak) ** 3).astype(np.float32)
    scales = np.exp(np.arange(-1.05, 1.1, 0.15))

    def variance(scale):
        log_k = np.linspace(-5, 3, 2000)
        return np.trapezoid(log_normal(np.exp(log_k), 1, width, centre=1) * window(scale * np.exp(log_k)) ** 2, log_k)

    sigma = np.sqrt(CubicSpline(scales, [variance(scale) for scale in scales])(np.linspace(0.5, 2, 1000)).max())
    field = np.stack([fft.irfftn(modes * window(scale * k).astype(np.float32)) for scale in scales]) / sigma

    high = np.argwhere(field[1:-1] > 3.7) + np.array([1, 0, 0, 0])
    steps = np.stack(np.meshgrid(*[[-1, 0, 1]] * 4, indexing="ij"), axis=-1)
    around = field[tuple(np.moveaxis((high[:, None, None, None, None] + steps) % field.shape, -1, 0))]
    around = around[around[:, 1, 1, 1, 1] == around.max((1, 2, 3, 4))]
    lines = np.stack([around[:, :, 1, 1, 1], around[:, 1, :, 1, 1], around[:, 1, 1, :, 1], around[:, 1, 1, 1]])
    before, top, after = np.moveaxis(lines, -1, 0)
    between_points = (after - before) ** 2 / (8 * (2 * top - before - after))  # by a parabola along each axis
    return top[0] + between_points.sum(0), (points * k_peak) ** 3


def number_density(mass_function, horizon_mass):
    """Black holes in a volume 1/k³, from their mass function and the horizon mass at k, for g = 106.75."""
    mass, density = np.asarray(mass_function.mass), np.asarray(mass_function.df_dlnm)
    return np.trapezoid(density / mass, np.log(mass)) * horizon_mass**1.5 / (3.76e8 * 4 * np.pi / 3)


def high_maxima(window, amplitude, width):
    """Their number in a volume 1/k_peak³, for a Gaussian log-normal: a sum over ln s and the excess ε."""
    log_k, log_s, excess = np.linspace(-7, 6, 2600), np.linspace(-2.5, 2.5, 1001), np.linspace(0, 0.8, 1601)[:, None]
    sigmas = np.sqrt(log_normal(np.exp(log_k), amplitude, width, centre=1) * (log_k[1] - log_k[0]))
    gradient = sigmas * window(np.exp(log_s[:, None] + log_k))
    least = 1 / np.linalg.norm(gradient, axis=1)
    direction = gradient * least[:, None]
    turning = np.linalg.norm(np.gradient(direction, log_s, axis=0), axis=1)
    u = (1 + excess) * least
    slope = np.gradient(u, log_s, axis=1)
    bend = np.gradient(slope, log_s, axis=1) + turning**2 * u - np.gradient(turning, log_s) * slope / turning
    in_space = (direction**2 @ np.exp(2 * log_k) / (6 * np.pi)) ** 1.5 * u**3 * norm.pdf(u) * least
    in_scale = norm.pdf(slope / turning) / turning * np.maximum(bend, 0)
    return np.trapezoid(np.trapezoid(in_space * in_scale, log_s), excess[:, 0])
