"""Whether the assumptions behind the one-dimensional process hold (section 5)."""

from dataclasses import dataclass
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..base.errors import JaxstochError
from ..boundary.arguments import as_scalar, public
from ..boundary.reporting import review_outside_jit, warn
from ..boundary.stages import jit_stage
from ..boundary.summary import Summarised
from ..boundary.tracing import in_traces, static
from ..collapse.validity import FROZEN, unfrozen
from ..estimators.closed_forms import trapped_share
from ..inflation.background import state_at
from ..stochastic.most_probable_paths import Path, lowest_path
from ..stochastic.process import Process, require_process

_LEAST_SQUEEZING = 2.0  # r_k, at which a mode's ellipse in phase space is e^(−2r) = 2% as wide as it is long
_MOST_EPS2_SPREAD = 0.1  # that still counts as constant roll
_MOST_USR_DEPTH = 0.01  # e-folds that a path may fall back into ultra-slow roll
_LEAST_GAP = 10.0  # in |ξ|²: a second minimum this far above the lowest has e^(−5), or under 1%, of its weight
_NO_NOISE = 1e-20  # a ξ² below which a path's steps are weighted by their variances, as for ΔN = 0


def _refuse_warnings(diagnostics: "Diagnostics") -> NoReturn:
    raise JaxstochError("Warnings are text: read them outside jit and vmap, one process at a time.")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Summarised):
    """Each assumption of the one-dimensional Langevin equation as a number.

    `warnings` puts those that fail into words.

    Attributes:
        delta_n: The ΔN whose most probable path is examined.
        growth: |R′/R| of the modes at the coarse-graining scale, capped at 1 and weighted by variance. They are
            frozen if it is under 0.05.
        squeezing: Their squeezing parameter r_k, weighted likewise. They are squeezed if it is over 2.
        eps2_spread: How far ε₂ strays from `Process.eps2`, at Ñ or at N along the path: the root mean square,
            weighted by ξ². Under 0.1 counts as constant roll.
        usr_depth: How many e-folds the path falls back into ultra-slow roll. Under 0.01 is safe.
        second_minimum: How far the next minimum's |ξ|² lies above the lowest; ∞ without one. Over 10 is safe.
        trapped: The share of runs trapped behind the local maximum of V, in constant roll; 0 without a maximum.
    """

    delta_n: Array
    growth: Array
    squeezing: Array
    eps2_spread: Array
    usr_depth: Array
    second_minimum: Array
    trapped: Array
    matching: str = static()

    _shown = ("delta_n", "growth", "squeezing", "eps2_spread", "usr_depth", "second_minimum", "trapped")

    @property
    @in_traces(_refuse_warnings)
    def warnings(self) -> list[str]:
        """A list with a message for each assumption that fails.

        Raises:
            JaxstochError: Under `jit` or `vmap`, or for a batch of results.
        """
        if self.growth.ndim:
            _refuse_warnings(self)
        path = f"the most probable path to ΔN = {self.delta_n:.3g}"
        remedy = "Run `check`, which compares the tail with that of the full equations for the field and its momentum."
        found = []
        if self.growth > FROZEN:
            found.append(
                "Modes are not frozen when they reach the coarse-graining scale: the curvature perturbation still "
                f"changes at the rate |R′/R| ≈ {self.growth:.2g} per e-fold, where {FROZEN:g} is allowed. Their noise "
                "then moves the inflaton off its classical trajectory, which is assumed not to happen. Lower sigma."
            )
        if self.squeezing < _LEAST_SQUEEZING:
            found.append(
                "Modes are not squeezed when they reach the coarse-graining scale: the squeezing parameter is "
                f"r ≈ {self.squeezing:.2g}, where {_LEAST_SQUEEZING:g} is needed. One noise then does not describe "
                "both the inflaton and its momentum. Lower sigma."
            )
        if self.matching == "efold" and self.eps2_spread > _MOST_EPS2_SPREAD:
            found.append(
                f"ε₂ is not constant along {path}: it strays by {self.eps2_spread:.2g}, where {_MOST_EPS2_SPREAD:g} is "
                'allowed. Taking the noise from the unperturbed background (matching="efold") assumes constant roll. '
                f"{remedy}"
            )
        if self.usr_depth > _MOST_USR_DEPTH:
            found.append(
                f"Ultra-slow roll is re-entered by {path}: the noise pushes the inflaton {self.usr_depth:.2g} e-folds "
                f"back into it, where the one-dimensional Langevin equation cannot be trusted. {remedy}"
            )
        if self.second_minimum < _LEAST_GAP:
            found.append(
                f"The action has a second minimum at ΔN = {self.delta_n:.3g}: another noise history ends there, with "
                f"a squared noise |ξ|² only {self.second_minimum:.2g} higher. Importance sampling and other methods "
                'built on one history may miss probability. Use log_density or log_tail with method="grid".'
            )
        return found


@public
def diagnose(proc: Process, delta_n: ArrayLike = 1.0) -> Diagnostics:
    """Measure how well the assumptions behind the one-dimensional Langevin equation hold (section 5).

    The modes must be frozen and squeezed at the coarse-graining scale, and the most probable path must be unique
    and stay in constant roll. Outside `jit` and `vmap`, each assumption that fails gives a warning.

    Args:
        proc: The stochastic process, from `process`.
        delta_n: The ΔN whose most probable path is examined, in e-folds; one number.

    Returns:
        The `Diagnostics`, with one number for each assumption.

    Raises:
        JaxstochError: If an argument is invalid, or ΔN is too large for the classical trajectory to hold.
    """
    require_process(proc)
    path = lowest_path(proc, as_scalar("delta_n", delta_n))
    result = _measure_assumptions(proc, path)
    _warn_of_each(result)
    return result


@review_outside_jit
def _warn_of_each(result: Diagnostics) -> None:
    """Give a warning for each assumption that fails."""
    for text in result.warnings:
        warn(text)


@jit_stage
def _measure_assumptions(proc: Process, path: Path) -> Diagnostics:
    """The numbers of `Diagnostics`, for a process and its most probable path to some ΔN."""
    by_variance = proc.chain.gaussian**2 / proc.variance  # each step's share
    by_action = path.xi**2 + _NO_NOISE * by_variance
    by_action /= by_action.sum()

    # At each step, ε₂ where the path is and where the unperturbed background is: whichever strays more.
    eps2 = state_at(proc.background, jnp.stack([path.clock[:-1], proc.n[:-1]])).eps2
    squared_deviation = ((eps2 - proc.eps2) ** 2).max(0)
    # This is positive where the path is before the end of ultra-slow roll, and the background is after it.
    usr_end = proc.background.usr[1]  # NaN without ultra-slow roll
    fallen_back = jnp.minimum(usr_end - path.clock, proc.n - usr_end)
    return Diagnostics(
        delta_n=path.delta_n,
        growth=unfrozen(proc.chain.gaussian, proc.modes.growth),
        squeezing=by_variance @ proc.modes.squeezing,
        eps2_spread=jnp.sqrt(by_action @ squared_deviation),
        usr_depth=jnp.where(jnp.isnan(usr_end), 0.0, jnp.maximum(fallen_back.max(), 0.0)),
        second_minimum=path.second_xi_squared - path.xi_squared,
        trapped=trapped_share(proc),
        matching=proc.matching,
    )
