"""Failures: an exception in plain Python, a status code and NaN under `jit` or `vmap`."""

import difflib
import enum
import numbers
import os
import sys
import warnings
from collections.abc import Collection
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

T = TypeVar("T")


class JaxstochError(ValueError):
    """Bad input. The message names the cause and the remedy."""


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


def is_concrete(*trees: Any) -> bool:
    """Whether the values are known now, rather than traced by a JAX transformation."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


_probe = jax.jit(lambda: 0)


def is_eager(*trees: Any) -> bool:
    """Whether results computed from these values will be known now: under `jit` even constants' are not."""
    return is_concrete(trees) and is_concrete(_probe())


def raise_on_failure(status: ArrayLike, detail: str = "") -> None:
    """Raise the status's message, if it is known and is a failure."""
    if is_concrete(status) and np.ndim(status) == 0 and (code := int(np.asarray(status))):
        raise JaxstochError(f"{Status(code).message} {detail}".strip())


def warn(message: str) -> None:
    """Warn, pointing at the caller's line outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(os.path.dirname(__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxstochWarning, stacklevel=level)


def require_x64() -> None:
    """Refuse to run in JAX's default float32 mode."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise JaxstochError(
            "JAX is in float32 mode, which gives wrong physics; jaxstoch needs float64. "
            'Put this line first: jax.config.update("jax_enable_x64", True)'
        )


def require_result(value: Any, kind: Any, maker: str) -> None:
    """Refuse anything but one successful result of an earlier stage."""
    require_x64()
    if type(value) is not kind:
        raise JaxstochError(f"Expected a {kind.__name__}, from {maker}; got a {type(value).__name__}.")
    if np.ndim(value.status):
        raise JaxstochError(f"This {kind.__name__} is a batch: use it inside jax.vmap.")
    raise_on_failure(value.status)


def require_choice(what: str, value: object, choices: Collection[str]) -> None:
    """Refuse a name that is not among `choices`."""
    if not (isinstance(value, str) and value in choices):
        close = difflib.get_close_matches(str(value), list(choices), n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise JaxstochError(f"Unknown {what} {value!r}: choose from {', '.join(choices)}.{hint}")


def require_count(what: str, value: Any, least: int = 1, most: int = 2**48) -> int:
    """A count as an int. A whole float such as 1e7 is taken too."""
    if not is_concrete(value):
        raise JaxstochError(f"{what} sets the size of arrays: mark it static under jit, or close over it.")
    if isinstance(value, Array | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise JaxstochError(f"{what} must be a whole number, at least {least}; got {value!r}.")
    count = round(float(value))
    if not least <= count <= most:
        raise JaxstochError(f"{what} must be at least {least} and at most {most:,}; got {count}.")
    return count


def as_real(what: str, value: Any) -> Array:
    """A number or array as float64, refusing text and, where the values are known, NaN and infinity."""
    require_x64()
    try:
        if isinstance(value, str) or value is None or jnp.iscomplexobj(value):
            raise TypeError
        array = jnp.asarray(value, jnp.float64)
    except (TypeError, ValueError):
        raise JaxstochError(f"{what} must be a real number or an array of them; got {value!r}.") from None
    if is_concrete(value) and not np.isfinite(np.asarray(value, float)).all():
        raise JaxstochError(f"{what} must be finite; it holds NaN or infinity.")
    return array


def as_scalar(what: str, value: Any) -> Array:
    """As `as_real`, for one number."""
    array = as_real(what, value)
    if array.ndim:
        raise JaxstochError(f"{what} must be one number, not an array; use jax.vmap for several.")
    return array
