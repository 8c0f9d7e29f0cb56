"""Whether the assumptions behind the one-dimensional process hold (section 5)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..base.errors import JaxstochError
from ..boundary.arguments import as_scalar, public
from ..boundary.reporting import warn
from ..boundary.stages import stage
from ..boundary.summary import Summarised
from ..boundary.tracing import is_concrete, static
from ..collapse.validity import FROZEN, unfrozen
from ..estimators.closed_forms import trapped_share
from ..inflation.background import state_at
from ..stochastic.most_probable_paths import Path, lowest_path
from ..stochastic.process import Process, require_process

_SQUEEZED = 2.0
_CONSTANT = 0.1
_IN_USR = 0.01
_GAP = 10.0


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
    def warnings(self) -> list[str]:
        """A list with a message for each assumption that fails.

        Raises:
            JaxstochError: Under `jit` or `vmap`, or for a batch of results.
        """
        if not is_concrete(self) or self.growth.ndim:
            raise JaxstochError("Warnings are text: read them outside jit and vmap, one process at a time.")
        path = f"the most probable path to ΔN = {self.delta_n:.3g}"
        remedy = "Run `check`, which compares the tail with that of the full equations for the field and its momentum."
        findings = [
            (
                self.growth > FROZEN,
                "Modes are not frozen when they reach the coarse-graining scale: the curvature perturbation still "
                f"changes at the rate |R′/R| ≈ {self.growth:.2g} per e-fold, where {FROZEN:g} is allowed. Their noise "
                "then moves the inflaton off its classical trajectory, which is assumed not to happen. Lower sigma.",
            ),
            (
                self.squeezing < _SQUEEZED,
                "Modes are not squeezed when they reach the coarse-graining scale: the squeezing parameter is "
                f"r ≈ {self.squeezing:.2g}, where {_SQUEEZED:g} is needed. One noise then does not describe both the "
                "inflaton and its momentum. Lower sigma.",
            ),
            (
                self.matching == "efold" and self.eps2_spread > _CONSTANT,
                f"ε₂ is not constant along {path}: it strays by {self.eps2_spread:.2g}, where {_CONSTANT:g} is "
                'allowed. Taking the noise from the unperturbed background (matching="efold") assumes constant roll. '
                f"{remedy}",
            ),
            (
                self.usr_depth > _IN_USR,
                f"Ultra-slow roll is re-entered by {path}: the noise pushes the inflaton {self.usr_depth:.2g} e-folds "
                f"back into it, where the one-dimensional Langevin equation cannot be trusted. {remedy}",
            ),
            (
                self.second_minimum < _GAP,
                f"The action has a second minimum at ΔN = {self.delta_n:.3g}: another noise history ends there, with "
                f"a squared noise |ξ|² only {self.second_minimum:.2g} higher. Importance sampling and other methods "
                'built on one history may miss probability. Use log_density or log_tail with method="grid".',
            ),
        ]
        return [text for failed, text in findings if failed]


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
    result = _measure(proc, lowest_path(proc, as_scalar("delta_n", delta_n)))
    for text in result.warnings if is_concrete(result) else ():
        warn(text)
    return result


@stage
def _measure(proc: Process, path: Path) -> Diagnostics:
    bg, by_variance = proc.background, proc.chain.gaussian**2 / proc.variance
    by_action = path.xi**2 + 1e-20 * by_variance
    by_action /= by_action.sum()
    strays = state_at(bg, jnp.stack([path.clock[:-1], proc.n[:-1]])).eps2 - proc.eps2
    fallen = jnp.minimum(bg.usr[1] - path.clock, proc.n - bg.usr[1])
    return Diagnostics(
        delta_n=path.delta_n,
        growth=unfrozen(proc.chain.gaussian, proc.modes.growth),
        squeezing=by_variance @ proc.modes.squeezing,
        eps2_spread=jnp.sqrt(by_action @ (strays**2).max(0)),
        usr_depth=jnp.where(jnp.isnan(bg.usr[1]), 0.0, jnp.maximum(fallen.max(), 0.0)),
        second_minimum=path.second_xi_squared - path.xi_squared,
        trapped=trapped_share(proc),
        matching=proc.matching,
    )
