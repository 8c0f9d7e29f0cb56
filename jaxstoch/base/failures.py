"""Failures: an exception in plain Python, a status code and NaN under `jit` or `vmap`."""

import enum
import os
import sys
import warnings
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .tracing import is_concrete

T = TypeVar("T")
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class JaxstochError(ValueError):
    """Bad input. The message names the cause and the remedy.

    Attributes:
        status: The `Status` that the same failure gives under `jit`, if it has one.
        settings: The keywords that the remedy names.
    """

    def __init__(self, message: str = "", *, status: "Status | None" = None, settings: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.status, self.settings = status, settings


class JaxstochWarning(UserWarning):
    """A result that needs a second look."""


class Status(enum.IntEnum):
    """Why a result is NaN. `Status(int(result.status)).message` gives the cause and the remedy."""

    OK = 0
    TRAPPED = 1
    NOT_FINITE = 2
    DISCONTINUOUS = 3
    NO_END = 4
    NO_INFLATION = 5
    TOO_FEW_EFOLDS = 6
    BAD_PIVOT = 7
    BAD_AMPLITUDE = 8
    NO_USR = 9
    BAD_SIGMA = 10
    WINDOW_REVERSED = 11
    WINDOW_TOO_EARLY = 12
    WINDOW_TOO_LATE = 13
    WINDOW_INTERRUPTED = 14
    BAD_THRESHOLD = 15
    BAD_COSMOLOGY = 16
    UNRESOLVED = 17

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "No failure.",
    Status.TRAPPED: "The field is trapped in a local minimum of V and inflation never ends. "
    "Lower the bump or make the dip shallower. (A velocity given uphill also ends this way.)",
    Status.NOT_FINITE: "V (or ε₁, or the kinetic term) is zero, negative or NaN on the field's way. "
    "Check the formula, its parameters and the starting point, or stop earlier with phi_end.",
    Status.DISCONTINUOUS: "The model jumps on the field's way, faster than the steps can follow. "
    "Smooth the step, for instance with tanh, or lower Precision(max_step=...).",
    Status.NO_END: "Inflation has not ended within the allowed number of steps. Start closer to the end, "
    "say where it ends with phi_end (n_stop for ε₁(N)), or raise Precision(max_steps=...).",
    Status.NO_INFLATION: "There is no inflation at the start: ε₁ ≥ 1, the field is at rest, or it rolls away "
    "from phi_end. Start higher up, on a slope, and leave out velocity to start on the attractor.",
    Status.TOO_FEW_EFOLDS: "Inflation lasts too few e-folds to hold the pivot. "
    "Start further up the potential (phi_start), or lower n_cmb.",
    Status.BAD_PIVOT: "The pivot does not lie between the start and the end of inflation. "
    "Check n_cmb (it must be positive), phi_pivot or n_pivot.",
    Status.BAD_AMPLITUDE: "The amplitude must be a positive number. Check a_s; the measured value is 2.1e-9.",
    Status.NO_USR: "The model has no complete ultra-slow-roll phase (ε₂ < −2) to place the window by. "
    "Give both n_ini and n_c.",
    Status.BAD_SIGMA: "sigma must lie between 0 and 1; the paper takes 0.01.",
    Status.WINDOW_REVERSED: "The window is empty: n_c must be a number later than n_ini.",
    Status.WINDOW_TOO_EARLY: "The window starts too early: its first mode is not deep inside the Hubble "
    "radius at the start of the background. Raise n_ini, or start the model earlier.",
    Status.WINDOW_TOO_LATE: "The window reaches past the end of inflation (or of the model's data). "
    "Lower n_c, or raise sigma.",
    Status.WINDOW_INTERRUPTED: "Inflation is interrupted (ε₁ > 1) inside the window. Move n_ini past the interruption.",
    Status.BAD_THRESHOLD: "The threshold on ΔN must be a finite number.",
    Status.BAD_COSMOLOGY: "gamma and g must be positive numbers; the defaults are 0.2 and 106.75.",
    Status.UNRESOLVED: "The grid does not resolve the density here, or ΔN lies off the classical track. "
    "Ask for a smaller |ΔN|, or raise Precision(grid_points=...).",
}


_SETTINGS = {
    Status.NOT_FINITE: ("phi_end",),
    Status.DISCONTINUOUS: ("precision",),
    Status.NO_END: ("phi_end", "precision"),
    Status.NO_INFLATION: ("phi_start", "phi_end"),
    Status.TOO_FEW_EFOLDS: ("phi_start", "n_cmb"),
    Status.BAD_PIVOT: ("phi_pivot", "n_cmb"),
    Status.BAD_AMPLITUDE: ("a_s",),
    Status.NO_USR: ("n_ini", "n_c"),
    Status.WINDOW_REVERSED: ("n_ini", "n_c"),
    Status.WINDOW_TOO_EARLY: ("n_ini",),
    Status.WINDOW_TOO_LATE: ("n_c", "sigma"),
    Status.WINDOW_INTERRUPTED: ("n_ini",),
    Status.UNRESOLVED: ("precision",),
}


def first_failure(*checks: tuple[ArrayLike, ArrayLike]) -> Array:
    """The status of the first (failed, status) pair that failed, or OK."""
    status = jnp.asarray(0, jnp.int32)
    for failed, code in reversed(checks):
        status = jnp.where(failed, jnp.asarray(code, jnp.int32), status)
    return status


def nan_unless(ok: ArrayLike, tree: T) -> T:
    """Turn every floating-point leaf, and its gradient, into NaN where `ok` is false."""
    factor = jnp.where(ok, 1.0, jnp.nan)
    return jax.tree.map(lambda x: x * factor if jnp.issubdtype(x.dtype, jnp.floating) else x, tree)


def raise_on_failure(status: ArrayLike, detail: str = "") -> None:
    """Raise the status's message, if it is known and is a failure."""
    if is_concrete(status) and np.ndim(status) == 0 and (code := int(np.asarray(status))):
        status = Status(code)
        raise JaxstochError(f"{status.message} {detail}".strip(), status=status, settings=_SETTINGS.get(status, ()))


def warn(message: str) -> None:
    """Warn, pointing at the caller's line outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxstochWarning, stacklevel=level)
