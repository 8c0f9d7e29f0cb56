"""Results in the forms that other codes read."""

import math
import os

import numpy as np

from ..base.constants import HUBBLE_100
from ..boundary.reporting import warn
from ..inflation.background_solver import background
from ..models.base import Model
from ..numerics.precision import DEFAULT, Precision
from ..observables.primordial import Primordial, for_class, long_background
from .atomic import write_whole


def save_class_spectrum(model: Model, path: str | os.PathLike[str], precision: Precision = DEFAULT) -> None:
    """Write the primordial spectra for the Boltzmann code CLASS (arXiv:1104.2933).

    The rows are k in 1/Mpc, from 1e-6 to 1e7, and the dimensionless P_R and P_T. Give CLASS `Pk_ini_type = external_Pk`
    and `command = cat PATH`. The model is started earlier if it needs to be. Modes that it still does not cover, at
    either end, are extrapolated as a power law, with a warning.

    Args:
        model: The model of inflation.
        path: The file. It is replaced whole or not at all.
        precision: The numerical settings.

    Raises:
        JaxstochError: If the model cannot be solved or covers under 2 e-folds of k, or the file cannot be written.
    """
    spectra = for_class(long_background(model, background(model, precision)))
    if spectra.extrapolation:
        warn(spectra.extrapolation)
    write_whole(path, class_table(spectra))


def class_table(spectra: Primordial) -> bytes:
    """The rows of k, P_R and P_T. CLASS takes no header, but passes over the end of a row."""
    rows = [" ".join(f"{x:.12e}" for x in row) for row in zip(spectra.k, spectra.scalar, spectra.tensor, strict=True)]
    rows[0] += " # k [1/Mpc], P_R, P_T; format_version 1"
    return "".join(row + "\n" for row in rows).encode()


def wave_columns(frequency: np.ndarray, omega: np.ndarray) -> dict[str, np.ndarray]:
    """h²Ω with the two forms that pulsar timing uses: h_c² = 3H₀²Ω/(2π²f²), and the residuals' h_c²/(12π²f³)."""
    strain_squared = 3 * HUBBLE_100**2 * omega / (2 * math.pi**2 * frequency**2)
    return {
        "frequency": frequency,
        "h2_omega": omega,
        "characteristic_strain": np.sqrt(strain_squared),
        "timing_psd": strain_squared / (12 * math.pi**2 * frequency**3),
    }
