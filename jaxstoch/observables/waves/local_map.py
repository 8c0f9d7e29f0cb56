"""The first terms of ζ = X + (3/5) f_NL X² + cubic · X³ + …, from a given f_NL or from a model's own map."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.constants import K_PIVOT
from ...base.doubts import FROZEN, SHARPEST
from ...base.errors import JaxstochError
from ...base.status import Status
from ...boundary.arguments import as_scalar
from ...boundary.reporting import raise_on_failure, unreported, warn
from ...boundary.stages import stage
from ...boundary.tracing import is_concrete, is_eager
from ...inflation.background import LOG_EPS1, exit_time, log_horizon, state_at
from ...inflation.sources import Source
from ...stochastic.process import Process, build_process
from ...stochastic.steps import process_options
from ..power_lattice import COARSE, Lattice, coarsened, points
from .orders import F_PER_F_NL, warn_not_perturbative

OWN = "model"
_TRUNCATED = 0.2  # the ε₂²⟨X²⟩ whose square, the size of the terms left out, is about 5% of the waves
_CONSTANT = 0.02  # the change of ε₂²⟨X²⟩, and so of the waves, that a varying ε₂ may make without a warning
_INFLATING = 0.1  # above this ε₁ inflation is ending, and a large ε₂ is no sharp transition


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
    with unreported():  # its warnings are about the distribution of ΔN
        proc = build_process(source.background, process_options(), source, with_error=False)
    if is_concrete(proc.status) and int(proc.status) == Status.NO_USR:
        raise JaxstochError(
            f'f_nl="{OWN}" takes ε₂ from the peak of P_R, and this model has neither a peak nor ultra-slow roll. '
            "Its curvature is all but Gaussian: leave f_nl out.",
            status=Status.NO_USR,
        )
    raise_on_failure(proc.status, f'f_nl="{OWN}" takes ε₂ from the stochastic process: give f_nl as a number instead.')
    if is_eager(proc, lattice):
        _warn_of_own(proc, lattice, variance)
    return LocalMap(*_constant_roll(proc.eps2), source.precision.wave_points)


@stage
def _constant_roll(eps2: Array) -> tuple[Array, Array]:
    """The series of ζ = −(2/ε₂) ln(1 − ε₂X/2)."""
    return eps2 / 4 / F_PER_F_NL, eps2**2 / 12


@stage
def _departures(proc: Process, lattice: Lattice) -> Array:
    """From constant roll: ∫ dln k P |ε₂(k)² − ε₂²|, the largest ε₂ around the peak, and the modes' mean |R′/R|."""
    bg, variances = proc.background, proc.chain.gaussian**2
    crossing = points(COARSE) - jnp.log(K_PIVOT * proc.sigma)
    n = exit_time(bg, jnp.clip(crossing, log_horizon(bg, bg.n_start), log_horizon(bg, bg.n_end)))
    varying = coarsened(lattice.power) @ jnp.abs(state_at(bg, n).eps2 ** 2 - proc.eps2**2)
    around = (bg.curve.x > proc.n_ini + jnp.log(proc.sigma)) & (bg.curve.x < proc.n_c)
    around &= bg.curve.y[:, LOG_EPS1] < np.log(_INFLATING)
    largest = jnp.where(around, bg.curve.dy[:, LOG_EPS1], -jnp.inf).max()
    return jnp.stack([varying, largest, variances @ jnp.minimum(proc.modes.growth, 1.0) / proc.variance])


def _warn_of_own(proc: Process, lattice: Lattice, variance: float) -> None:
    eps2, (varying, largest, growth) = float(proc.eps2), np.asarray(_departures(proc, lattice))
    remedy = "Take the difference from the Gaussian waves only as an order of magnitude."
    if (size := eps2**2 * variance) > _TRUNCATED:
        warn(
            f"The expansion in the model's f_NL is not perturbative: ε₂²⟨X²⟩ is {size:.2g}, and above {_TRUNCATED} the "
            f"terms of ζ beyond the cubic one change the waves by about 5% or more. {remedy}"
        )
    reasons = {
        f"ε₂ differs from mode to mode, by enough to change the waves by {varying:.0%}": varying > _CONSTANT,
        f"ε₂ reaches {largest:.2g} in a sharp transition, whose own non-Gaussianity is left out": largest > SHARPEST,
        "the modes are not frozen when they are coarse-grained": growth > FROZEN,
    }
    if found := [reason for reason, holds in reasons.items() if holds]:
        warn(f"The model's f_NL is that of constant roll with ε₂ = {eps2:.2g}, but {'; and '.join(found)}. {remedy}")
