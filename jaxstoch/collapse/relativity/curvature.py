"""A map ζ = F(X) in the form that the search for the least noise needs: finite everywhere, with its slope."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..maps.function import Pointwise
from ..maps.pieces import Pieces

# F goes straight on where it is steeper. A patch that reaches so far is all but trapped, and collapses in any case.
_STEEPEST = 300.0
_SERIES = 1e-6  # below this, ln(1 + z)/z is 1 − z/2


class Curvature(NamedTuple):
    """A map, as its pieces; and as a function, if it is one, as it may then turn."""

    pieces: Pieces
    function: Pointwise | None

    @property
    def signs(self) -> np.ndarray:
        """Those that X can have at the centre of a collapsing patch."""
        return np.array([1.0] if self.function is None else [1.0, -1.0])

    def of_peak(self, index: Array) -> "Curvature":
        """One of the maps along the leading axis of the pieces."""
        return self._replace(pieces=jax.tree.map(lambda x: x[index], self.pieces))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """F(X) − F(0), and F′(X)."""
        low, high = self._range()
        inside = jnp.clip(x, low, high)
        zeta, slope = self._exact(inside)
        return zeta + slope * (x - inside) - self._exact(jnp.zeros(()))[0], slope

    def _range(self) -> tuple[Array, Array]:
        """The X on each side of 0 at which F ends, or gets too steep."""
        x, g, _ = self.pieces if self.function is None else jax.tree.map(lambda y: y[1:-1], self.pieces)
        room = jnp.abs(g) - 1 / _STEEPEST
        crosses = room[1:] * room[:-1] < 0
        at = x[:-1] + jnp.diff(x) * room[:-1] / jnp.where(crosses, room[:-1] - room[1:], 1.0)
        low = jnp.where(crosses & (at < 0) & (room[1:] > 0), at, x[0]).max()
        high = jnp.where(crosses & (at > 0) & (room[:-1] > 0), at, x[-1]).min()
        return low, high

    def _exact(self, at: Array) -> tuple[Array, Array]:
        if self.function is not None:
            return jax.jvp(jnp.vectorize(self.function), (at,), (jnp.ones_like(at),))
        x, g = self.pieces.x, jnp.maximum(self.pieces.g, 1e-12)
        at_ends = jnp.pad(jnp.cumsum(_rise(jnp.diff(x), g[:-1], g[1:])), (1, 0))
        i = jnp.searchsorted(x[1:-1], at, method="compare_all")
        g_here = g[i] + (g[i + 1] - g[i]) * (at - x[i]) / (x[i + 1] - x[i])
        return at_ends[i] + _rise(at - x[i], g[i], g_here), 1 / g_here


def _rise(width: Array, first: Array, last: Array) -> Array:
    """∫ dX/G over an interval on which G is straight."""
    change = last / first - 1
    small = jnp.abs(change) < _SERIES
    safe = jnp.where(small, 1.0, change)
    return width / first * jnp.where(small, 1 - change / 2, jnp.log1p(safe) / safe)
