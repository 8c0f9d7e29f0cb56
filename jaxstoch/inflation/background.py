"""The classical background: ε₁, ε₂, H and φ against N (eq. 2.8), and looking them up."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..base.arguments import as_real, require_result
from ..base.compiled import stage
from ..base.constants import K_PIVOT
from ..base.errors import JaxstochError
from ..base.failures import nan_unless
from ..base.precision import Precision
from ..base.summary import Summarised
from ..base.tracing import is_concrete, static
from ..numerics.interpolation import Quintic, locate
from ..numerics.roots import crossing, last_true

USR_EPS2 = -2.0
LOG_EPS1, LOG_HUBBLE, PHI = range(3)


class State(NamedTuple):
    """The track at some N."""

    log_eps1: Array
    eps2: Array
    log_hubble: Array
    phi: Array


class Errors(NamedTuple):
    """Absolute differences from a solution with longer steps."""

    n_end: Array
    n_s: Array
    r: Array
    a_s: Array
    usr: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Background(Summarised):
    """The classical solution. N = 0 when the pivot, k = 0.05/Mpc, leaves the Hubble radius.

    Attributes:
        n_start: N at the start of the track.
        n_end: N at the end of inflation, or where the model stops.
        ended: Whether that end is at ε₁ = 1.
        n_s: 1 − 2ε₁ − ε₂ at the pivot (eq. 2.10).
        r: 16ε₁ at the pivot.
        a_s: H²/(8π²ε₁) at the pivot.
        usr: Start and end of the span with ε₂ < −2 in which ε₁ falls most; NaN without one.
        n_hilltop: When the field passes the top of V in that span; NaN without one.
        rescaling: The factor by which V was multiplied to give the requested A_s.
        errors: Error estimates of n_end, n_s, r, a_s and usr.
        status: A `Status` code. Unless it is 0, everything else is NaN.
    """

    n_start: Array
    n_end: Array
    ended: Array
    n_s: Array
    r: Array
    a_s: Array
    usr: tuple[Array, Array]
    n_hilltop: Array
    rescaling: Array
    errors: Errors
    status: Array
    curve: Quintic
    precision: Precision = static()

    _shown = ("n_start", "n_end", "n_s", "r", "a_s", "usr", "status")

    def eps1(self, n: ArrayLike) -> Array:
        """ε₁ = −d ln H/dN."""
        return jnp.exp(self._checked(n).log_eps1)

    def eps2(self, n: ArrayLike) -> Array:
        """ε₂ = d ln ε₁/dN."""
        return self._checked(n).eps2

    def hubble(self, n: ArrayLike) -> Array:
        """H, in reduced Planck units."""
        return jnp.exp(self._checked(n).log_hubble)

    def phi(self, n: ArrayLike) -> Array:
        """The field. For a model given by ε₁(N) it falls, and is 0 at the end."""
        return self._checked(n).phi

    def potential(self, n: ArrayLike) -> Array:
        """V = (3 − ε₁) H². Against `phi(n)`, this reconstructs V(φ)."""
        state = self._checked(n)
        return (3 - jnp.exp(state.log_eps1)) * jnp.exp(2 * state.log_hubble)

    def wavenumber(self, n: ArrayLike) -> Array:
        """The k, in 1/Mpc, that leaves the Hubble radius at N."""
        return K_PIVOT * jnp.exp(self._checked(n).log_hubble + jnp.asarray(n) - log_hubble_pivot(self))

    def _checked(self, n: ArrayLike) -> State:
        require_background(self)
        state, inside = _state_on_track(self, as_real("N", n))
        if is_concrete(inside) and not inside.all():
            raise JaxstochError(
                f"N must lie on the track, from {self.n_start:.6f} to {self.n_end:.6f}; "
                f"got {np.asarray(n)[~np.asarray(inside)].flat[0]:g}."
            )
        return state


def require_background(bg: Background) -> None:
    """Refuse anything but one solved background."""
    require_result(bg, Background, "background(model)")


def state_at(bg: Background, n: Array) -> State:
    """The track at N, unchecked."""
    values, slopes = bg.curve(n)
    return State(values[..., LOG_EPS1], slopes[..., LOG_EPS1], values[..., LOG_HUBBLE], values[..., PHI])


@stage
def _state_on_track(bg: Background, n: Array) -> tuple[State, Array]:
    inside = (n >= bg.n_start - 1e-9) & (n <= bg.n_end + 1e-9)
    return nan_unless(inside, state_at(bg, n)), inside


def log_hubble_pivot(bg: Background) -> Array:
    """ln H at N = 0."""
    return jnp.log(math.pi**2 / 2 * bg.a_s * bg.r) / 2


def log_horizon(bg: Background, n: Array) -> Array:
    """ln aH relative to the pivot's: ln(k/k_pivot) of the mode that leaves the Hubble radius at N."""
    return n + state_at(bg, n).log_hubble - log_hubble_pivot(bg)


def exit_time(bg: Background, log_k: Array) -> Array:
    """The inverse of `log_horizon`: the first exit, if inflation is interrupted."""
    curve = bg.curve
    horizon = curve.x + curve.y[:, LOG_HUBBLE] - log_hubble_pivot(bg)
    cell = locate(lax.cummax(lax.stop_gradient(horizon)), log_k, curve.last)
    return crossing(curve.x, horizon, 1 + curve.dy[:, LOG_HUBBLE], cell, log_k)


def last_hilltop(bg: Background, n: Array) -> Array:
    """When the field last passed a top of V before N, having lost most of its speed on the way up; or −∞."""
    curve = bg.curve
    log_eps1, eps2 = curve.y[:, LOG_EPS1], curve.dy[:, LOG_EPS1]
    climb = eps2 + 2 * (3 - jnp.exp(log_eps1))  # negative while V′ opposes the motion
    index = jnp.arange(climb.size)
    foot = lax.cummax(jnp.where(climb < 0, 0, index))
    tops = (
        (climb < 0)
        & (jnp.roll(climb, -1) >= 0)
        & (log_eps1[foot] - log_eps1 > 1)
        & (curve.x < n)
        & (index < curve.last)
    )
    top = crossing(curve.x, climb, curve.ddy[:, LOG_EPS1] - 2 * jnp.exp(log_eps1) * eps2, last_true(tops))
    return jnp.where(tops.any(), top, -jnp.inf)
