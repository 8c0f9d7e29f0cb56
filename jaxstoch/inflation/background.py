"""The classical background: ε₁, ε₂, H and φ against N (eq. 2.8), and looking them up.

In the code, the *track* is this classical trajectory.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..base.constants import K_PIVOT
from ..base.errors import JaxstochError
from ..base.failures import nan_unless
from ..boundary.arguments import as_real, require_result
from ..boundary.stages import stage
from ..boundary.summary import Summarised
from ..boundary.tracing import is_concrete, static
from ..numerics.arrays import columns, first_true, last_true, running_max, split, take
from ..numerics.interpolation import locate
from ..numerics.precision import Precision
from ..numerics.quintic import CONSTANT_TERM, Quintic, root_in

USR_EPS2 = -2.0
HILLTOP = (-6.0, 2.0)  # at a top of V, ε₂ = −6 + 2ε₁
LOG_EPS1, LOG_HUBBLE, PHI = range(3)
_ALL_BUT_ENDED = 0.9  # a table whose last ε₁ is above this was stopped at the end of inflation
_FEW_MODES = 8  # for so many, comparing with every node is quicker than a running maximum and bisection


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
    """The classical trajectory. N = 0 when the pivot scale, k = 0.05/Mpc, exits the horizon.

    Attributes:
        n_start: N at the start of the trajectory.
        n_end: N at the end of inflation, or where the model stops.
        ended: Whether that end is at ε₁ = 1.
        n_s: 1 − 2ε₁ − ε₂ at the pivot (eq. 2.10).
        r: 16ε₁ at the pivot.
        a_s: H²/(8π²ε₁) at the pivot.
        usr: N at the start and the end of ultra-slow roll, the span with ε₂ < −2 in which ε₁ falls most; NaN
            without one.
        n_hilltop: When the field passes a local maximum of V in that span; NaN without one.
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
        r"""The first Hubble-flow (slow-roll) parameter.

        .. math::

            \epsilon_1 = -\frac{d \ln H}{dN}

        Args:
            n: N, in e-folds after the pivot's horizon exit; a number or an array of any shape.

        Returns:
            ε₁, dimensionless, shaped like `n`.

        Raises:
            JaxstochError: If N is not between `n_start` and `n_end`. Under `jit` or `vmap` the result is NaN there.
        """
        return jnp.exp(self._checked(n).log_eps1)

    def eps2(self, n: ArrayLike) -> Array:
        r"""The second Hubble-flow (slow-roll) parameter.

        .. math::

            \epsilon_2 = \frac{d \ln \epsilon_1}{dN}

        Args:
            n: N, in e-folds after the pivot's horizon exit; a number or an array of any shape.

        Returns:
            ε₂, dimensionless, shaped like `n`.

        Raises:
            JaxstochError: If N is not between `n_start` and `n_end`. Under `jit` or `vmap` the result is NaN there.
        """
        return self._checked(n).eps2

    def hubble(self, n: ArrayLike) -> Array:
        """The Hubble rate.

        Args:
            n: N, in e-folds after the pivot's horizon exit; a number or an array of any shape.

        Returns:
            H in reduced Planck units, shaped like `n`.

        Raises:
            JaxstochError: If N is not between `n_start` and `n_end`. Under `jit` or `vmap` the result is NaN there.
        """
        return jnp.exp(self._checked(n).log_hubble)

    def phi(self, n: ArrayLike) -> Array:
        """The inflaton field. For a model given by ε₁(N) it decreases, and is 0 at `n_end`.

        Args:
            n: N, in e-folds after the pivot's horizon exit; a number or an array of any shape.

        Returns:
            φ in reduced Planck units, shaped like `n`.

        Raises:
            JaxstochError: If N is not between `n_start` and `n_end`. Under `jit` or `vmap` the result is NaN there.
        """
        return self._checked(n).phi

    def potential(self, n: ArrayLike) -> Array:
        r"""The potential along the classical trajectory. Plotted against `phi(n)`, it reconstructs V(φ).

        .. math::

            V = (3 - \epsilon_1) H^2

        Args:
            n: N, in e-folds after the pivot's horizon exit; a number or an array of any shape.

        Returns:
            V in reduced Planck units, shaped like `n`.

        Raises:
            JaxstochError: If N is not between `n_start` and `n_end`. Under `jit` or `vmap` the result is NaN there.
        """
        state = self._checked(n)
        return (3 - jnp.exp(state.log_eps1)) * jnp.exp(2 * state.log_hubble)

    def wavenumber(self, n: ArrayLike) -> Array:
        """The comoving wavenumber k = aH of the mode that exits the horizon at N.

        Args:
            n: N, in e-folds after the pivot's horizon exit; a number or an array of any shape.

        Returns:
            k in 1/Mpc, shaped like `n`.

        Raises:
            JaxstochError: If N is not between `n_start` and `n_end`. Under `jit` or `vmap` the result is NaN there.
        """
        return K_PIVOT * jnp.exp(self._checked(n).log_hubble + jnp.asarray(n) - log_hubble_pivot(self))

    def _checked(self, n: ArrayLike) -> State:
        require_background(self)
        state, inside = _state_on_track(self, as_real("N", n))
        if is_concrete(inside) and not np.asarray(inside).all():
            raise JaxstochError(
                f"N must lie on the classical trajectory, from {self.n_start:.6f} to {self.n_end:.6f}; "
                f"got {np.asarray(n)[~np.asarray(inside)].flat[0]:g}."
            )
        return state


def require_background(bg: Background) -> None:
    """Refuse anything but one solved background."""
    require_result(bg, Background, "background(model)")


def state_at(bg: Background, n: Array) -> State:
    """The track at N, unchecked."""
    values, slopes = bg.curve(n)
    log_eps1, log_hubble, phi = columns(values)
    return State(log_eps1, slopes[..., LOG_EPS1], log_hubble, phi)


@stage
def _state_on_track(bg: Background, n: Array) -> tuple[State, Array]:
    inside = (n >= bg.n_start - 1e-9) & (n <= bg.n_end + 1e-9)
    return nan_unless(inside, state_at(bg, n)), inside


def ends_inflation(bg: Background) -> Array:
    """Whether the track reaches ε₁ = 1, or stops just short of it."""
    return bg.ended | (state_at(bg, lax.stop_gradient(bg.n_end)).log_eps1 > math.log(_ALL_BUT_ENDED))


def log_hubble_pivot(bg: Background) -> Array:
    """ln H at N = 0."""
    return jnp.log(math.pi**2 / 2 * bg.a_s * bg.r) / 2


def log_horizon(bg: Background, n: Array) -> Array:
    """ln aH relative to the pivot's: ln(k/k_pivot) of the mode that leaves the Hubble radius at N."""
    return n + state_at(bg, n).log_hubble - log_hubble_pivot(bg)


def node_horizons(bg: Background) -> Array:
    """`log_horizon` at the nodes of the track, to search among."""
    x, y, pivot = lax.stop_gradient((bg.curve.x, bg.curve.y, log_hubble_pivot(bg)))
    return x + y[:, LOG_HUBBLE] - pivot


def exit_cell(bg: Background, log_k: Array) -> Array:
    """The step of the track in which each mode first leaves the Hubble radius."""
    horizon, last = node_horizons(bg), bg.curve.last
    if np.size(log_k) > _FEW_MODES:
        return locate(running_max(horizon), log_k, last)
    return first_true((horizon[1:] > log_k[..., None]) | (lax.iota(jnp.int32, horizon.size - 1) >= last - 1))


def exit_time(bg: Background, log_k: Array) -> Array:
    """The inverse of `log_horizon`: the first exit, if inflation is interrupted."""
    weights = np.array([0.0, 1.0, 0.0, 1.0])  # ln H + N
    return bg.curve.crossing(exit_cell(bg, log_k), weights, log_k + log_hubble_pivot(bg))


def eps2_crossing(curve: Quintic, cell: Array, level: Any, per_eps1: Any) -> Array:
    """Where ε₂ = level + per_eps1 · ε₁, in these steps."""
    piece = take(curve.pieces, cell)
    log_eps1, h = piece[..., LOG_EPS1], piece[..., 1:2, -1]
    c0, c1, c2, *_ = split(log_eps1, -1)
    eps1 = jnp.exp(c0) * (CONSTANT_TERM + c1 * np.eye(6)[1] + (c2 + c1**2 / 2) * np.eye(6)[2])
    eps2 = log_eps1 @ np.diag(np.arange(1.0, 6.0), -1) / h
    return root_in(piece, eps2 - np.multiply.outer(level, CONSTANT_TERM) - np.asarray(per_eps1)[..., None] * eps1)


def climbing(curve: Quintic) -> Array:
    """Whether V′ opposes the field's motion at each node: ε₂ < −2(3 − ε₁)."""
    y, dy = lax.stop_gradient((curve.y, curve.dy))
    return dy[:, LOG_EPS1] < HILLTOP[0] + HILLTOP[1] * jnp.exp(y[:, LOG_EPS1])


def last_hilltop(bg: Background, n: Array) -> Array:
    """When the field last passed a top of V before N, having lost most of its speed on the way up; or −∞."""
    curve, uphill = bg.curve, climbing(bg.curve)
    log_eps1, index = lax.stop_gradient(curve.y)[:, LOG_EPS1], lax.iota(jnp.int32, uphill.size)
    slowed = take(log_eps1, running_max(index * ~uphill)) - log_eps1 > 1
    tops = (uphill & slowed & (index < curve.last))[:-1] & ~uphill[1:] & (curve.x[:-1] < n)
    cell = last_true(tops)
    return jnp.where((cell > 0) | tops[0], eps2_crossing(curve, cell, *HILLTOP), -jnp.inf)
