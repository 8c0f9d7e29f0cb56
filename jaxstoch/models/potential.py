"""A model given by its potential."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..base.errors import JaxstochError
from ..boundary.tracing import static
from ..numerics.arrays import at_least
from .base import N_CMB, NOWHERE, Marker, Model, require_scalar_function
from .landmarks import approach, landmarks

_AT_REST = 1e-20  # a field this slow, in Planck masses per e-fold, is not going anywhere


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Potential(Model):
    """The Lagrangian −K(φ) (∂φ)²/2 − V(φ), in reduced Planck units (eq. 2.1).

    The field rolls downhill from `phi_start`. Define `V` once and reuse it: a new function recompiles, new
    `params` do not.

    Attributes:
        V: A JAX function V(phi, params).
        params: Any pytree of numbers. The keys of a dict can be named in `replace` and `tune`.
        phi_start: Where the field starts, some e-folds before the pivot.
        n_cmb: E-folds from the pivot to the end of inflation. 55 unless `phi_pivot` is given.
        phi_pivot: The field value at the pivot, in place of `n_cmb`.
        phi_end: Where to stop, if ε₁ has not reached 1 by then.
        velocity: dφ/dN at the start. By default, the attractor's.
        a_s: If given, V is rescaled so that H²/(8π²ε₁) has this value at the pivot.
        kinetic: A JAX function K(phi, params), if the field is not canonical.
    """

    V: Callable[[Array, Any], Any] = static()
    params: Any = None
    phi_start: Any = None
    n_cmb: Any = None
    _: KW_ONLY
    phi_pivot: Any = None
    phi_end: Any = None
    velocity: Any = None
    a_s: Any = None
    kinetic: Callable[[Array, Any], Any] | None = static(None)
    notes: tuple[str, ...] = static(())

    def start(self) -> tuple[Array, Array]:
        self._check()
        phi = self.phi_start
        if self.velocity is not None:
            return jnp.zeros(()), jnp.stack([phi, self.velocity * self._stretch(phi)])
        # The constant-roll attractor of the local slope and curvature: slow roll to second order.
        slope, bend = jax.jvp(self._log_slope, (phi,), (1 / self._stretch(phi),))
        root = jnp.sqrt(at_least(1 - 4 * bend / 3, 0.25))
        return jnp.zeros(()), jnp.stack([phi, -2 * slope / (1 + root)])

    def rate(self, n: Array, y: Array) -> Array:
        """φ′ and π′: eq. 2.3 without its noise."""
        phi, pi = y  # π is the canonical field's velocity
        return jnp.stack([pi / self._stretch(phi), -(3 - pi**2 / 2) * (pi + self._log_slope(phi))])

    def allowed_error(self, n: Array, y: Array, rate: Array, tolerance: Array) -> Array:
        phi, pi = jnp.abs(y)
        speed = pi / self._stretch(y[0])
        # A field that creeps cannot be followed more closely than φ's last digit.
        tolerance = jnp.maximum(tolerance, jnp.minimum(1e-16 * phi / speed, 1e-5))
        return tolerance * jnp.stack([speed, pi + 1e-3 * jnp.abs(rate[1])])

    def step_limit(self, y0: Array) -> Callable[[Array, Array], Array]:
        def shape(phi: Array) -> Array:
            return jnp.stack([jnp.log(self._value(phi)), self._log_slope(phi), jnp.log(self._stretch(phi))])

        marks = landmarks(shape, self.params, y0[1] / self._stretch(self.phi_start))
        # Near rest π is straight, but ln ε₁, which is interpolated between the steps, is not.
        return lambda y, rate: jnp.minimum(0.2 * jnp.abs(y[1] / rate[1]), approach(marks, y[0], rate[0]))

    def observe(self, n: Array, y: Array) -> tuple[Array, Array]:
        return jnp.log(y[1] ** 2 / 2), y[0]

    def log_hubble(self, n: Array, y: Array) -> Array:
        return jnp.log(self._value(y[0]) / (3 - y[1] ** 2 / 2)) / 2

    def limit(self) -> Marker:
        return NOWHERE if self.phi_end is None else self._passing(self.phi_end)

    def pivot(self) -> tuple[Marker, bool]:
        if self.phi_pivot is not None:
            return self._passing(self.phi_pivot), False
        return Marker(N_CMB if self.n_cmb is None else self.n_cmb, 1.0), True

    def trapped(self, y: Array) -> Array:
        return y[1] * self._direction() < _AT_REST

    def flat(self, y: Array) -> Array:
        return jnp.abs(self._log_slope(y[0])) < _AT_REST

    def _passing(self, phi: Array) -> Marker:
        direction = lax.stop_gradient(self)._direction()
        return Marker(-direction * phi, 0.0, direction)

    def _direction(self) -> Array:
        return jnp.sign(-self._log_slope(self.phi_start) if self.velocity is None else self.velocity)

    def _value(self, phi: Array) -> Array:
        return jnp.asarray(self.V(phi, self.params), jnp.float64)

    def _stretch(self, phi: Array) -> Array:
        return jnp.ones(()) if self.kinetic is None else jnp.sqrt(self.kinetic(phi, self.params))

    def _log_slope(self, phi: Array) -> Array:
        """d ln V along the canonical field; NaN where V ≤ 0."""
        value, slope = jax.jvp(self._value, (phi,), (1 / self._stretch(phi),))
        return slope / jnp.where(value > 0, value, jnp.nan)

    def _check(self) -> None:
        if self.phi_start is None:
            raise JaxstochError(
                "A Potential needs phi_start: a field value some e-folds before the pivot.", settings=("phi_start",)
            )
        if self.n_cmb is not None and self.phi_pivot is not None:
            raise JaxstochError(
                "n_cmb and phi_pivot both place the pivot: give only one.", settings=("n_cmb", "phi_pivot")
            )
        require_scalar_function("V", "phi", self._value)
        require_scalar_function("kinetic", "phi", self._stretch)
