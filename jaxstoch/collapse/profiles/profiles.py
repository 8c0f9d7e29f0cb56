"""The radial profile of a patch, as a sum of shells (Raatikainen, Räsänen and Tomberg, arXiv:2312.12911).

Step i of a run adds Δζ_i to ΔN, from the shell k_i = σaH(N_i). With x_i = k_i r and the transfer function T,

    ζ(r) = Σ Δζ_i (sin x_i/x_i) T(x_i),    C_l(r) = −2Φ Σ Δζ_i (cos x_i − sin x_i/x_i) T(x_i).

Both are linear in the run's delays, its ΔN after each step. So many runs at many radii are one matrix product.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from ...base.constants import K_PIVOT
from ...base.doubts import Doubt
from ...base.errors import JaxstochError
from ...boundary.arguments import MAX_COUNT, as_values, public, require, require_count
from ...boundary.reporting import review_outside_jit, warn
from ...boundary.run_sums import collect
from ...boundary.stages import jit_stage
from ...boundary.summary import Summarised
from ...estimators.sampling.estimate import chunk_size, warn_off_track
from ...estimators.sampling.runs import all_delays, sampling_chain, step_bias
from ...inflation.background import log_horizon
from ...numerics.interpolation import cubic_table
from ...numerics.random import key_words, normals
from ...stochastic.process import Process, require_process
from ..moments import Transfer, transfer_function
from ..statistics import as_transfer

PHI = 2 / 3  # of pure radiation
CHUNK = 512  # patches at a time on a CPU: their delays stay in cache
BLOCK = 2**17  # patches between reports of progress
_RADII = 256  # of a profile, unless the user gives them
_MOST_RADII = 2**14
_MOST_VALUES = 2**27  # of each profile, which then takes a gigabyte
_LEAST_LOG_X, _MOST_LOG_X = -10.0, 8.0  # T is tabulated over this range of ln x, and holds its end values outside
_ENTRIES = 2**14
_LAST_ENTRIES = 512  # the last half e-fold of that table,
_DAMPED = 0.01  # where |T| must be below this for the shortest shells not to matter
_RUN_NUMBERS = "runs must be a count, or a vector of whole numbers from 0 to below 2^48, which name the runs."


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Profiles(Summarised):
    """Profiles in pure radiation, with the radius along the last axis. A run that left the track is NaN.

    Attributes:
        radius: The comoving radii r, in Mpc.
        zeta: The curvature ζ(r).
        linear: The linear compaction C_l(r).
        averaged: C̄ = (3/R³) ∫ C R² dR, inside the areal radius R = r e^ζ (arXiv:2312.12911).
    """

    radius: Array
    zeta: Array
    linear: Array
    averaged: Array

    _shown = ("radius", "zeta", "compaction", "averaged")

    @property
    def compaction(self) -> Array:
        """C = C_l − C_l²/4Φ."""
        return compaction_of(self.linear)


@public
def profiles(
    proc: Process,
    key: Array,
    runs: int | ArrayLike,
    radius: ArrayLike | None = None,
    *,
    transfer: Transfer = True,
    bias: ArrayLike | None = None,
    dtype: DTypeLike = "float32",
    chunk: int | None = None,
) -> Profiles:
    r"""ζ(r), C(r) and C̄(r) of the runs that `sample` gives.

    Step i adds Δζ_i at k_i = σaH (arXiv:2312.12911):

    .. math::

        \zeta(r) = \sum_i \Delta\zeta_i\, T(k_i r)\, \frac{\sin k_i r}{k_i r}

    Args:
        proc: The process. Its window should hold the modes from k = 0.1/r to 20/r.
        key: A JAX key.
        runs: How many, or an array of the runs' numbers, counted from 0. To count collapses among very many,
            `mass_function(criterion="profiles")` needs no memory for them.
        radius: Radii in Mpc. By default 256, over the range of the shells.
        transfer: True for radiation's transfer function, False for none, or a function T(x) of an array of x = kr.
        bias: A mean to add to the noise of each step, such as the `xi` of `most_probable_profile`.
        dtype: The precision of the noise and the steps.
        chunk: Runs at a time. It changes the speed only.

    Returns:
        A `Profiles`, with the radii in Mpc and each profile of shape (runs, radii).

    Raises:
        JaxstochError: If an argument is out of range, or the profiles would not fit in memory.

    Example:
        >>> proc = js.process(js.background(js.HubbleTailored(n2=34.8)), 34.2, 42.9, 256, kicks="inflaton")
        >>> print(f"{js.profiles(proc, jax.random.key(0), 100).compaction.max():.2f}")
        0.30
    """
    require_process(proc)
    table = transfer_table(transfer)
    wanted = None if radius is None else as_radii(radius)
    numbers = None if np.ndim(runs) == 0 else _as_run_numbers(runs)
    count = require_count("runs", runs, most=2**31) if numbers is None else numbers.size
    size = _RADII if wanted is None else wanted.size
    if wanted is not None and (wanted.ndim > 1 or size > _MOST_RADII):
        raise JaxstochError(f"radius must be a number, or a vector of at most {_MOST_RADII:,}; got {wanted.shape}.")
    if count * size > _MOST_VALUES:
        raise JaxstochError(
            f"{count:,} profiles at {size:,} radii are more than {_MOST_VALUES:,} values. Ask for some of the runs at "
            'a time, by their numbers, or count collapses with mass_function(criterion="profiles").'
        )
    warn_if_undamped(table)
    radii, mesh = radial_mesh(shells_of(proc, table), wanted)
    arguments = (sampling_chain(proc, dtype), key_words(key), numbers, step_bias(proc, bias), mesh)
    values = collect(_profiles_of_chunk, arguments, count, chunk_size(chunk, CHUNK))
    _warn_of_runs_off_track(values)
    return as_profiles(radii, values)


def as_radii(radius: ArrayLike) -> Array:
    """Check a user's radii."""
    radii = as_values("radius", radius)
    require(radius, lambda r: r > 0, "A radius must be a positive number, in Mpc")
    return radii


def _as_run_numbers(runs: Any) -> Array:
    """Check a user's vector of run numbers. Of a traced one, only the shape and the type are known."""
    _refuse_impossible_runs(runs)
    numbers = jnp.asarray(runs)
    if numbers.ndim != 1 or numbers.size == 0 or numbers.dtype.kind not in "iu":
        raise JaxstochError(_RUN_NUMBERS)
    return numbers.astype(jnp.int64)


@review_outside_jit
def _refuse_impossible_runs(runs: Any) -> None:
    numbers = np.asarray(runs)
    if numbers.dtype.kind not in "iu" or (numbers < 0).any() or (numbers >= MAX_COUNT).any():
        raise JaxstochError(_RUN_NUMBERS)


@review_outside_jit
def _warn_of_runs_off_track(values: Array) -> None:
    """They are those whose profiles, along the first axis, are NaN."""
    runs = len(values)
    warn_off_track(int(np.isnan(np.asarray(values)).reshape(runs, -1).any(axis=1).sum()), runs)


def transfer_table(transfer: Transfer) -> np.ndarray:
    """Check a user's transfer function, and tabulate it at even steps of ln x."""
    return transfer_function(as_transfer(transfer), np.exp(np.linspace(_LEAST_LOG_X, _MOST_LOG_X, _ENTRIES)))


def undamped(transfer: Any) -> Any:
    """Whether a table of T leaves the shortest shells in the sum."""
    return abs(transfer[-_LAST_ENTRIES:]).max() > _DAMPED


def warn_if_undamped(transfer: np.ndarray) -> None:
    """Warn of a sum that depends on its shortest shell."""
    if undamped(transfer):
        warn(Doubt.NO_TRANSFER.message)


def compaction_of(linear: Array, phi: ArrayLike = PHI) -> Array:
    """C = C_l − C_l²/4Φ."""
    return linear - linear**2 / (4 * phi)


def level_of(threshold: Array, phi: ArrayLike = PHI) -> Array:
    """The C_l/2Φ of type I at which C reaches the threshold."""
    return 1 - jnp.sqrt(jnp.maximum(1 - threshold / phi, 0.0))


def product(rows: Array, columns: Array) -> Array:
    """A matrix product in full precision, which is not a GPU's default."""
    return jnp.matmul(rows, columns, precision=lax.Precision.HIGHEST)


class Shells(NamedTuple):
    """ln(k Mpc) of each step's shell, and the table of T."""

    log_k: Array
    transfer: Array

    def rows(self, log_radius: Array) -> tuple[Array, Array]:
        """The matrices, (radii, steps), that take the delays after each step to ζ and to C_l/2Φ."""
        log_x = log_radius[:, None] + self.log_k[None]
        x = jnp.exp(log_x)
        transfer = cubic_table(_LEAST_LOG_X, _MOST_LOG_X, self.transfer)(log_x)
        sinc = jnp.sin(x) / x
        return _summed_by_parts(sinc * transfer), _summed_by_parts((sinc - jnp.cos(x)) * transfer)


def _summed_by_parts(kernel: Array) -> Array:
    """From weights K_i on the increments Δζ_i to those on the delays: Σ K_i Δζ_i = Σ (K_i − K_{i+1}) delay_i."""
    return -jnp.diff(kernel, axis=1, append=0.0)


@partial(jit_stage, optimisation="full")
def shells_of(proc: Process, transfer: Array) -> Shells:
    """The shells of a process, with a table from `transfer_table`."""
    return Shells(jnp.log(K_PIVOT * proc.sigma) + log_horizon(proc.background, proc.n[:-1]), transfer)


class RadialMesh(NamedTuple):
    """Ascending ln r; the `Shells.rows` there; and the indices of the radii that are wanted."""

    log_radius: Array
    to_zeta: Array
    to_linear: Array
    wanted: Array


@jit_stage
def radial_mesh(shells: Shells, radius: Array | None) -> tuple[Array, RadialMesh]:
    """The radii wanted; and a mesh that has them among enough others for the integral in C̄, however few they are.

    By default they run from a little inside 1/k of the shortest shell to a little outside that of the longest.
    """
    default = jnp.linspace(-shells.log_k[-1] - 1.5, -shells.log_k[0] + 2, _RADII)
    if radius is None:
        return jnp.exp(default), RadialMesh(default, *shells.rows(default), wanted=jnp.arange(_RADII))
    log_wanted = jnp.log(radius)
    even = jnp.linspace(default[0], jnp.maximum(log_wanted.max(), default[0]), 2 * _RADII)
    log_radius = jnp.sort(jnp.append(even, log_wanted))
    return radius, RadialMesh(log_radius, *shells.rows(log_radius), wanted=jnp.searchsorted(log_radius, log_wanted))


def profile_values(mesh: RadialMesh, delays: Array) -> Array:
    """ζ, C_l and C̄ at the radii wanted, with the shape (runs, 3, radii), from delays of shape (steps, runs)."""
    delays = jnp.where(jnp.isfinite(delays[-1:]), delays, jnp.nan).astype(float)
    zeta = product(mesh.to_zeta, delays)
    linear = 2 * PHI * product(mesh.to_linear, delays)
    averaged = _volume_average(compaction_of(linear), zeta, mesh.log_radius)
    return jnp.moveaxis(jnp.stack([zeta, linear, averaged])[:, mesh.wanted], -1, 0)


def _volume_average(compaction: Array, zeta: Array, log_radius: Array) -> Array:
    """C̄ = ∫ C dR³/R³ inside each areal radius R = r e^ζ, for profiles of shape (radii, runs)."""
    volume = jnp.exp(3 * (zeta + (log_radius - log_radius[0])[:, None]))
    # Between radii C is taken as straight in ln R³. If that rises by u, the outer end then has the weight
    # 1/(1 − e^−u) − 1/u, of which this is the series.
    u = 3 * (jnp.diff(zeta, axis=0) + jnp.diff(log_radius)[:, None])
    outer = 0.5 + u / 12 * (1 - jnp.minimum(u**2, 15) / 60)
    between = jnp.diff(volume, axis=0) * (outer * compaction[1:] + (1 - outer) * compaction[:-1])
    innermost = 3 / 5 * compaction[:1] * volume[:1]  # there C goes as R²
    return jnp.cumsum(jnp.concatenate([innermost, between]), axis=0) / volume


@jit_stage
def as_profiles(radius: Array, values: Array) -> Profiles:
    """Name the three `profile_values`, which lie along the last axis but one."""
    return Profiles(radius, zeta=values[..., 0, :], linear=values[..., 1, :], averaged=values[..., 2, :])


def _profiles_of_chunk(arguments: tuple, index: Array) -> Array:
    """The `profile_values` of these runs; or, if the user gave run numbers, of those at these indices."""
    chain, words, numbers, bias, mesh = arguments
    run = index if numbers is None else numbers.at[index].get(mode="clip")
    noise = normals(words, run, chain.steps, chain.dn.dtype)
    if bias is not None:
        noise += bias[:, None].astype(noise.dtype)
    return profile_values(mesh, all_delays(chain, noise))
