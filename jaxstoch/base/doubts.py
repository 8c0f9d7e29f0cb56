"""Doubts about a result that is still a number: warnings in plain Python, flags under `jit` or `vmap`."""

import enum

import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .failures import warn
from .printing import printable
from .status import Status
from .tracing import is_concrete


class Doubt(enum.IntFlag):
    """The flags in a result's `doubts`. Test one with `result.doubts & Doubt.TOO_SHARP`; 0 means none."""

    NOT_PERTURBATIVE = 1
    PEAK_OUTSIDE = 2
    AFTER_EQUALITY = 4
    NO_PEAK = 8
    NOT_FROZEN = 16
    TOO_SHARP = 32
    PEAK_NOT_IN_WINDOW = 64
    SMALL_RADII = 128
    LARGE_CURVATURE = 256
    MORE_PEAKS = 512
    FEW_RUNS = 1024
    SHORTEST_SHELL = 2048
    COARSE_SHELLS = 4096
    NO_TRANSFER = 8192
    LATE_PEAK = 16384

    @property
    def message(self) -> str:
        """The cause and the remedy of each flag."""
        return printable(" ".join(_MESSAGES[flag] for flag in self))


# With these there is no peak to count black holes from. Each has a status of its name, which `tune` gives its trials.
FATAL = (Doubt.NO_PEAK, Doubt.AFTER_EQUALITY, Doubt.NOT_PERTURBATIVE, Doubt.PEAK_OUTSIDE)

_MESSAGES = {
    **{flag: Status[str(flag.name)].message for flag in FATAL},
    Doubt.NOT_FROZEN: "The modes are not frozen when they kick, or when the model stops, so the process does not "
    "stand for them. Lower sigma, or let the model run further.",
    Doubt.TOO_SHARP: "The transition is too sharp for the method: non-Gaussianity made while modes cross the "
    "horizon is outside it, so the tail may be far off. P_R itself holds. "
    "Make the feature half as wide again, and tune it anew.",
    Doubt.PEAK_NOT_IN_WINDOW: "The window ends before the peak of P_R kicks, or starts after it. Leave n_ini and n_c "
    "out, or move them. If the model ends before then, let it run further.",
    Doubt.SMALL_RADII: "Most of f_PBH comes from radii below r_m/e, for which the threshold was not derived and "
    "where the integral converges slowly. Quote the P_R that it needs rather than f_PBH.",
    Doubt.LARGE_CURVATURE: "Most of f_PBH comes from ζ > 3, where the reduced process is not to be trusted. Quote "
    "the P_R that it needs rather than f_PBH.",
    Doubt.MORE_PEAKS: "The spectrum has more peaks than were counted; the lowest are left out. "
    "Raise Precision(peaks=...).",
    Doubt.FEW_RUNS: "Few runs carry the weight, so neither f_PBH nor its error bar holds. Take more runs.",
    Doubt.SHORTEST_SHELL: "Patches collapse at radii near the window's shortest shell, so f_PBH depends on where the "
    "window ends. Raise n_c, or let the model run further.",
    Doubt.COARSE_SHELLS: "The shells or the radii lie too far apart to resolve the profiles. Raise steps and radii, or "
    "narrow the window.",
    Doubt.NO_TRANSFER: "Without the transfer function profiles are spiky, and the result depends on the shortest "
    "shell: it grows with n_c while there is power. Leave transfer out for one that converges.",
    Doubt.LATE_PEAK: "The peak's modes leave the horizon in the last e-folds of inflation, and have not frozen or have "
    "not been coarse-grained by its end. The model's own tail then comes from longer modes and may be far off, and "
    "reheating is taken as instant. Compare with eps2=0, a Gaussian, and quote the P_R that each needs.",
}


def flags(*checks: tuple[ArrayLike, Doubt]) -> Array:
    """The flags of those (doubtful, flag) pairs that are doubtful."""
    first, *rest = (lax.select(doubtful, np.int32(flag), np.int32(0)) for doubtful, flag in checks)
    return sum(rest, first)


def warn_of(doubts: ArrayLike) -> None:
    """Give a warning for each flag, if they are known."""
    if is_concrete(doubts) and np.ndim(doubts) == 0:
        for flag in Doubt(int(np.asarray(doubts))):
            warn(flag.message)


def has(doubts: Array, flag: Doubt) -> Array:
    """Whether this flag is among the doubts."""
    return doubts & int(flag) != 0
