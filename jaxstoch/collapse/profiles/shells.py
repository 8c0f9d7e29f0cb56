"""A patch as a sum of shells (Raatikainen, Räsänen and Tomberg, arXiv:2312.12911).

Step i of a run adds Δζ_i to ΔN, from the shell k_i = σaH(N_i). With x_i = k_i r and the transfer function T,

    ζ(r) = Σ Δζ_i (sin x_i/x_i) T(x_i),    C_l(r) = −2Φ Σ Δζ_i (cos x_i − sin x_i/x_i) T(x_i).

Both are linear in the run's delays, so many runs at many radii are one matrix product.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...base.constants import K_PIVOT
from ...base.doubts import Doubt
from ...base.errors import JaxstochError
from ...boundary.arguments import as_values
from ...boundary.reporting import warn
from ...boundary.stages import stage
from ...boundary.tracing import is_concrete
from ...inflation.background import log_horizon
from ...numerics.interpolation import cubic_table
from ...stochastic.process import Process
from ..moments import Transfer, transfer_function

PHI = 2 / 3  # of pure radiation
_LOG_X = (-10.0, 8.0)  # T is tabulated over this range, and holds its end values outside


class Shells(NamedTuple):
    """ln(k Mpc) of each step's shell, and the table of T."""

    log_k: Array
    transfer: Array

    def rows(self, log_radius: Array) -> tuple[Array, Array]:
        """The matrices, (radii, steps), that take the delays after each step to ζ and to C_l/2Φ."""
        log_x = log_radius[:, None] + self.log_k[None]
        x, transfer = jnp.exp(log_x), cubic_table(*_LOG_X, self.transfer)(log_x)
        mean = jnp.sin(x) / x
        return _by_parts(mean * transfer), _by_parts((mean - jnp.cos(x)) * transfer)


def _by_parts(kernel: Array) -> Array:
    return -jnp.diff(kernel, axis=1, append=0.0)


@partial(stage, effort="hot")
def shells_of(proc: Process, transfer: Array) -> Shells:
    """The shells of a process, with a table from `transfer_table`."""
    return Shells(jnp.log(K_PIVOT * proc.sigma) + log_horizon(proc.background, proc.n[:-1]), transfer)


def transfer_table(transfer: Transfer) -> np.ndarray:
    """T at even steps of ln x, from the checked argument."""
    if not (isinstance(transfer, bool) or callable(transfer)):
        raise JaxstochError(f"transfer must be True, False or a function T(x) of x = kr; got {transfer!r}.")
    return transfer_function(transfer, np.exp(np.linspace(*_LOG_X, 2**14)))


def undamped(transfer: Any) -> Any:
    """Whether a table of T leaves the shortest shells in the sum."""
    return abs(transfer[-512:]).max() > 0.01


def warn_if_undamped(transfer: np.ndarray) -> None:
    """Warn of a sum that depends on its shortest shell."""
    if undamped(transfer):
        warn(Doubt.NO_TRANSFER.message)


def product(rows: Array, columns: Array) -> Array:
    """A matrix product in full precision, which is not a GPU's default."""
    return jnp.matmul(rows, columns, precision=lax.Precision.HIGHEST)


def compaction_of(linear: Array, phi: ArrayLike = PHI) -> Array:
    """C = C_l − C_l²/4Φ."""
    return linear - linear**2 / (4 * phi)


def level_of(threshold: Array, phi: ArrayLike = PHI) -> Array:
    """The C_l/2Φ of type I at which C reaches the threshold."""
    return 1 - jnp.sqrt(jnp.maximum(1 - threshold / phi, 0.0))


def as_radii(radius: ArrayLike) -> Array:
    """Radii, checked."""
    radius = as_values("radius", radius)
    if is_concrete(radius) and not (np.asarray(radius) > 0).all():
        raise JaxstochError("A radius must be a positive number, in Mpc.")
    return radius
