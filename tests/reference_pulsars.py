"""Pulsar timing in plain NumPy, by way of the characteristic strain; and mock data."""

import numpy as np

HUBBLE, YEAR = 100 / 3.0856776e19, 365.25 * 86400
FREQUENCY = np.arange(1, 15) / (16 * YEAR)
K = FREQUENCY / 1.546e-15
GRID = np.linspace(-10, -4, 1201)
NOISE, SCATTER = 10**-7.7, 0.15  # the white noise's ρ in seconds, and the error of log₁₀ ρ of signal and noise together


def log10_rho(frequency, omega, binaries=0.0):
    strain_squared = 3 * HUBBLE**2 * omega / (2 * np.pi**2 * frequency**2) + binaries**2 / (frequency * YEAR) ** (4 / 3)
    return np.log10(strain_squared / (12 * np.pi**2 * frequency**3) * frequency[0] + 1e-300) / 2


def log_likelihood(data, omega, binaries=0.0):
    """For h²Ω with the bins along its last axis."""
    at = np.moveaxis(log10_rho(data.frequency, omega, binaries), -1, 0)
    return sum(np.interp(x, data.log10_rho, y, right=-np.inf) for x, y in zip(at, data.log_density, strict=True))


def mock_folder(folder, omega, random, frequency=FREQUENCY):
    """Write the free spectrum of a noisy measurement of these waves."""
    seen = np.log10(100 ** log10_rho(frequency, omega) + NOISE**2) / 2 + SCATTER * random.normal(size=frequency.size)
    log_p = -(((np.log10(100**GRID + NOISE**2) / 2 - seen[:, None]) / SCATTER) ** 2) / 2
    log_p -= np.log(np.trapezoid(np.exp(log_p), GRID))[:, None]
    for name, array in (("freqs", frequency), ("log10rhogrid", GRID), ("density", log_p[None])):
        np.save(folder / f"{name}.npy", array)
    return folder
