"""The first terms of ζ = X + (3/5) f_NL X² + cubic · X³ + …, from a given f_NL or from a model's own map."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.arguments import as_scalar
from ..base.errors import JaxstochError
from ..base.failures import warn
from ..base.status import Status
from ..base.tracing import is_concrete, is_eager
from ..compiling.stages import stage
from ..inflation.background import state_at
from ..inflation.sources import Source
from ..stochastic.process import Process, build_process
from ..stochastic.steps import process_options
from .power_lattice import Lattice
from .wave_orders import F_PER_F_NL, warn_not_perturbative

OWN = "model"
_TRUNCATED = 0.2  # the ε₂²⟨X²⟩ whose square, the size of the terms left out, is about 5% of the waves
_CONSTANT = 0.02  # the change of ε₂²⟨X²⟩, and so of the waves, that a varying ε₂ may make without a warning
_HELD = 1.25  # the factor by which the variance of the kicks may differ from that of the final spectrum


class LocalMap(NamedTuple):
    """The coefficients, and the number of points with which their terms of the waves are sampled."""

    f_nl: Array
    cubic: Any
    points: int


def checked_f_nl(f_nl: Any) -> Array | str | None:
    """A scalar or `OWN`; None if the curvature is known to be Gaussian."""
    if isinstance(f_nl, str):
        if f_nl != OWN:
            raise JaxstochError(f'f_nl must be a number, or "{OWN}" for the model\'s own; got {f_nl!r}.')
        return f_nl
    if isinstance(f_nl, int | float) and f_nl == 0:  # as an array, it would add an operation to a trace
        return None
    checked = as_scalar("f_nl", f_nl)
    return None if is_concrete(f_nl) and np.asarray(f_nl) == 0 else checked


def local_map(f_nl: Array | str | None, source: Source, lattice: Lattice) -> LocalMap | None:
    """The map for a checked f_NL. Warns where its first terms do not describe the curvature."""
    if f_nl is None:
        return None
    variance: Any = np.asarray(lattice.power).sum() if is_concrete(lattice) else None
    if not isinstance(f_nl, str):
        if variance is not None:
            warn_not_perturbative(variance, f_nl)
        return LocalMap(f_nl, np.float64(0), source.precision.wave_points)
    if source.background is None:
        raise JaxstochError(
            f'f_nl="{OWN}" needs a model or a background: a bare spectrum does not say how non-Gaussian it is. '
            "Give f_nl as a number; in constant roll it is 5 ε₂/12."
        )
    try:
        proc = build_process(source.background, process_options(), source, with_error=False)
    except JaxstochError as failure:
        if failure.status != Status.NO_USR:
            raise
        raise JaxstochError(
            f'f_nl="{OWN}" takes ε₂ from the peak of P_R, and this model has neither a peak nor ultra-slow roll. '
            "Its curvature is all but Gaussian: leave f_nl out.",
            status=failure.status,
        ) from None
    if is_eager(proc, lattice):
        _warn_of_own(proc, variance)
    return LocalMap(*_constant_roll(proc.eps2), source.precision.wave_points)


@stage
def _constant_roll(eps2: Array) -> tuple[Array, Array]:
    """The series of ζ = −(2/ε₂) ln(1 − ε₂X/2)."""
    return eps2 / 4 / F_PER_F_NL, eps2**2 / 12


@stage
def _eps2_spread(proc: Process) -> Array:
    """The standard deviation of ε₂ over the kicks, weighted by their variance."""
    strays = state_at(proc.background, proc.n[:-1]).eps2 - proc.eps2
    return jnp.sqrt(strays**2 @ proc.chain.gaussian**2 / proc.variance)


def _warn_of_own(proc: Process, variance: float) -> None:
    eps2, spread, held = float(proc.eps2), float(_eps2_spread(proc)), float(proc.variance) / variance
    remedy = "Take the difference from the Gaussian waves only as an order of magnitude."
    if (size := eps2**2 * variance) > _TRUNCATED:
        warn(
            f"The expansion in the model's f_NL is not perturbative: ε₂²⟨X²⟩ is {size:.2g}, and above {_TRUNCATED} the "
            f"terms of ζ beyond the cubic one change the waves by over 5%. {remedy}"
        )
    if spread * (2 * abs(eps2) + spread) * variance > _CONSTANT:
        warn(
            f"The model's f_NL is that of constant roll, but ε₂ = {eps2:.2g} varies by {spread:.2g} while the modes "
            f"of the peak are coarse-grained. {remedy}"
        )
    if not 1 / _HELD < held < _HELD:
        warn(
            f"The model's f_NL may not hold for all of P_R: the modes from which it is taken have {held:.2g} times the "
            f"variance of the final spectrum, as with a second peak or with modes that have not frozen. {remedy}"
        )
