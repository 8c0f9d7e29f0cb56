"""The first terms of ζ = X + (3/5) f_NL X² + cubic · X³ + …, from a given f_NL or from a model's own map."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.constants import K_PIVOT
from ...base.doubts import FROZEN, SHARPEST
from ...base.errors import JaxstochError
from ...base.status import Status
from ...boundary.arguments import as_scalar, is_known_zero
from ...boundary.reporting import raise_on_failure, review_outside_jit, unreported, warn
from ...boundary.stages import jit_stage
from ...boundary.tracing import in_traces
from ...inflation.background import LOG_EPS1, exit_time, log_horizon, state_at
from ...inflation.sources import Source
from ...stochastic.process import Process, build_process
from ...stochastic.steps import process_options
from ..power_lattice import COARSE_PER_EFOLD, Lattice, coarsened, lattice_log_k
from .orders import F_PER_F_NL, warn_not_perturbative

_LARGEST_EXPANSION = 0.2  # the ε₂²⟨X²⟩ whose square, the size of the terms left out, is about 5% of the waves
_LARGEST_CHANGE = 0.02  # of ε₂²⟨X²⟩, and so of the waves, that a varying ε₂ may make without a warning
_ENDING_EPS1 = 0.1  # above this ε₁ inflation is ending, and a large ε₂ is no sharp transition


class LocalMap(NamedTuple):
    """The coefficients, and the number of points with which their terms of the waves are sampled."""

    f_nl: Array
    cubic: Any
    points: int


def checked_f_nl(f_nl: Any) -> Array | str | None:
    """A scalar or "model"; None if the curvature is known to be Gaussian."""
    if isinstance(f_nl, str):
        if f_nl != "model":
            raise JaxstochError(f'f_nl must be a number, or "model" for the model\'s own; got {f_nl!r}.')
        return f_nl
    return None if is_known_zero(f_nl) else as_scalar("f_nl", f_nl)


def local_map(f_nl: Array | str | None, source: Source, lattice: Lattice) -> LocalMap | None:
    """The map for a checked f_NL. Warns where its first terms do not describe the curvature."""
    if f_nl is None:
        return None
    if isinstance(f_nl, str):
        return _map_of_model(source, lattice)
    _warn_of_given_f_nl(f_nl, lattice)
    return LocalMap(f_nl, cubic=np.float64(0), points=source.precision.wave_points)


@review_outside_jit
def _warn_of_given_f_nl(f_nl: Array, lattice: Lattice) -> None:
    warn_not_perturbative(f_nl, variance=np.asarray(lattice.power).sum())


def _map_of_model(source: Source, lattice: Lattice) -> LocalMap:
    """The map of constant roll, with the ε₂ of the model's stochastic process."""
    if source.background is None:
        raise JaxstochError(
            'f_nl="model" needs a model or a background: a bare spectrum does not say how non-Gaussian it is. '
            "Give f_nl as a number; in constant roll it is 5 ε₂/12."
        )
    with unreported():  # its warnings are about the distribution of ΔN
        proc = build_process(source.background, process_options(), source, with_error=False)
    _require_peak(proc.status)
    raise_on_failure(proc.status, 'f_nl="model" takes ε₂ from the stochastic process: give f_nl as a number instead.')
    _warn_beyond_constant_roll(proc, lattice)
    f_nl, cubic = _constant_roll_series(proc.eps2)
    return LocalMap(f_nl, cubic, points=source.precision.wave_points)


@in_traces(lambda status: None)
def _require_peak(status: Array) -> None:
    """Refuse a process that found no peak. This is no review: a fit, which is `unreported`, catches the error."""
    if int(status) == Status.NO_USR:
        raise JaxstochError(
            'f_nl="model" takes ε₂ from the peak of P_R, and this model has neither a peak nor ultra-slow roll. '
            "Its curvature is all but Gaussian: leave f_nl out.",
            status=Status.NO_USR,
        )


@jit_stage
def _constant_roll_series(eps2: Array) -> tuple[Array, Array]:
    """f_NL and the cubic coefficient of ζ = −(2/ε₂) ln(1 − ε₂X/2) = X + ε₂X²/4 + ε₂²X³/12 + …"""
    return eps2 / 4 / F_PER_F_NL, eps2**2 / 12


class _Departures(NamedTuple):
    """How far a model is from constant roll.

    Attributes:
        change: ∫ dln k P |ε₂(k)² − ε₂²|, with each mode's own ε₂ when it is coarse-grained.
        largest_eps2: Around the peak.
        growth: The modes' mean |R′/R| when they are coarse-grained.
    """

    change: Array
    largest_eps2: Array
    growth: Array


@jit_stage
def _departures_from_constant_roll(proc: Process, lattice: Lattice) -> _Departures:
    bg = proc.background
    # A mode is coarse-grained when k = σaH.
    log_aH = lattice_log_k(COARSE_PER_EFOLD) - jnp.log(K_PIVOT * proc.sigma)
    n = exit_time(bg, jnp.clip(log_aH, log_horizon(bg, bg.n_start), log_horizon(bg, bg.n_end)))
    change = coarsened(lattice.power) @ jnp.abs(state_at(bg, n).eps2 ** 2 - proc.eps2**2)

    # From the first noisy mode's exit from the horizon to the end of the noise.
    around_peak = (bg.curve.x > proc.n_ini + jnp.log(proc.sigma)) & (bg.curve.x < proc.n_c)
    inflating = bg.curve.y[:, LOG_EPS1] < np.log(_ENDING_EPS1)
    eps2 = bg.curve.dy[:, LOG_EPS1]
    largest_eps2 = jnp.where(around_peak & inflating, eps2, -jnp.inf).max()

    variance_of_steps = proc.chain.gaussian**2
    growth = variance_of_steps @ jnp.minimum(proc.modes.growth, 1.0) / proc.variance
    return _Departures(change, largest_eps2, growth)


@review_outside_jit
def _warn_beyond_constant_roll(proc: Process, lattice: Lattice) -> None:
    """Warn if the map of constant roll does not hold for this model, or if its series needs more terms."""
    eps2 = float(proc.eps2)
    remedy = "Take the difference from the Gaussian waves only as an order of magnitude."
    size = eps2**2 * np.asarray(lattice.power).sum()
    if size > _LARGEST_EXPANSION:
        warn(
            f"The expansion in the model's f_NL is not perturbative: ε₂²⟨X²⟩ is {size:.2g}, and above "
            f"{_LARGEST_EXPANSION} the terms of ζ beyond the cubic one change the waves by about 5% or more. {remedy}"
        )
    change, largest_eps2, growth = map(float, _departures_from_constant_roll(proc, lattice))
    reasons = []
    if change > _LARGEST_CHANGE:
        reasons.append(f"ε₂ differs from mode to mode, by enough to change the waves by {change:.0%}")
    if largest_eps2 > SHARPEST:
        reasons.append(f"ε₂ reaches {largest_eps2:.2g} in a sharp transition, whose own non-Gaussianity is left out")
    if growth > FROZEN:
        reasons.append("the modes are not frozen when they are coarse-grained")
    if reasons:
        warn(f"The model's f_NL is that of constant roll with ε₂ = {eps2:.2g}, but {'; and '.join(reasons)}. {remedy}")
