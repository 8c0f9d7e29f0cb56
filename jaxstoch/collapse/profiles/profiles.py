"""The radial profiles of the patches that runs of a process stand for."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from ...base.errors import JaxstochError
from ...boundary.arguments import public, require_count
from ...boundary.stages import stage
from ...boundary.summary import Summarised
from ...boundary.tally import collect
from ...boundary.tracing import is_concrete
from ...estimators.sampling.estimate import chunk_size, warn_off_track
from ...estimators.sampling.runs import all_delays, sampling_chain, step_bias
from ...numerics.random import key_words, normals
from ...stochastic.process import Process, require_process
from ..moments import Transfer
from .shells import PHI, Shells, as_radii, compaction_of, product, shells_of, transfer_table, warn_if_undamped

CHUNK = 512  # patches at a time on a CPU: their delays stay in cache
_RADII = 256
_MOST_RADII, _MOST_VALUES = 2**14, 2**27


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
    table, radius = transfer_table(transfer), None if radius is None else as_radii(radius)
    count, numbers = _chosen(runs)
    size = _RADII if radius is None else radius.size
    if radius is not None and (radius.ndim > 1 or size > _MOST_RADII):
        raise JaxstochError(f"radius must be a number, or a vector of at most {_MOST_RADII:,}; got {radius.shape}.")
    if count * size > _MOST_VALUES:
        raise JaxstochError(
            f"{count:,} profiles at {size:,} radii are more than {_MOST_VALUES:,} values. Ask for some of the runs at "
            'a time, by their numbers, or count collapses with mass_function(criterion="profiles").'
        )
    warn_if_undamped(table)
    radius, mesh = radial_mesh(shells_of(proc, table), radius)
    arguments = (sampling_chain(proc, dtype), key_words(key), numbers, step_bias(proc, bias), mesh)
    values = collect(_profiles, arguments, count, chunk_size(chunk, CHUNK))
    if is_concrete(values):
        warn_off_track(int(np.isnan(np.asarray(values)).reshape(count, -1).any(1).sum()), count)
    return as_profiles(radius, values)


def _chosen(runs: Any) -> tuple[int, Array | None]:
    if np.ndim(runs) == 0:
        return require_count("runs", runs, most=2**31), None
    numbers = np.asarray(runs) if is_concrete(runs) else jnp.asarray(runs)
    fine = numbers.ndim == 1 and numbers.size > 0 and numbers.dtype.kind in "iu"
    if not fine or (is_concrete(numbers) and not 0 <= numbers.min() <= numbers.max() < 2**48):
        raise JaxstochError("runs must be a count, or a vector of whole numbers from 0 to 2^48, which name the runs.")
    return numbers.size, jnp.asarray(numbers, jnp.int64)


Mesh = tuple[Array, Array, Array, Array]  # ascending ln r; the rows of ζ and of C_l/2Φ; where the wanted radii lie


@stage
def radial_mesh(shells: Shells, radius: Array | None) -> tuple[Array, Mesh]:
    """The radii wanted, among enough others for the integral in C̄ however few they are."""
    own = jnp.linspace(-shells.log_k[-1] - 1.5, -shells.log_k[0] + 2, _RADII)
    if radius is None:
        return jnp.exp(own), (own, *shells.rows(own), jnp.arange(_RADII))
    wanted = jnp.log(radius)
    every = jnp.sort(jnp.append(jnp.linspace(own[0], jnp.maximum(wanted.max(), own[0]), 2 * _RADII), wanted))
    return radius, (every, *shells.rows(every), jnp.searchsorted(every, wanted))


def on_mesh(mesh: Mesh, delays: Array) -> Array:
    """ζ, C_l and C̄, with the shape (runs, 3, radii), from delays of shape (steps, runs)."""
    log_radius, zeta_rows, linear_rows, wanted = mesh
    delays = jnp.where(jnp.isfinite(delays[-1:]), delays, jnp.nan).astype(float)
    zeta, linear = product(zeta_rows, delays), 2 * PHI * product(linear_rows, delays)
    compaction, volume = compaction_of(linear), jnp.exp(3 * (zeta + (log_radius - log_radius[0])[:, None]))

    # Between radii C is taken as straight in ln R³. Inside the first it goes as R².
    rise = 3 * (jnp.diff(zeta, axis=0) + jnp.diff(log_radius)[:, None])
    outer = 0.5 + rise / 12 * (1 - jnp.minimum(rise**2, 15) / 60)
    pieces = jnp.diff(volume, axis=0) * (outer * compaction[1:] + (1 - outer) * compaction[:-1])
    inside = lax.cumsum(jnp.concatenate([0.6 * compaction[:1] * volume[:1], pieces]))
    return jnp.moveaxis(jnp.stack([zeta, linear, inside / volume])[:, wanted], -1, 0)


@stage
def as_profiles(radius: Array, values: Array) -> Profiles:
    """From what `on_mesh` gives."""
    return Profiles(radius, values[:, 0], values[:, 1], values[:, 2])


def _profiles(arguments: tuple, run: Array) -> Array:
    chain, words, numbers, bias, mesh = arguments
    noise = normals(words, run if numbers is None else numbers.at[run].get(mode="clip"), chain.steps, chain.dn.dtype)
    return on_mesh(mesh, all_delays(chain, noise if bias is None else noise + bias[:, None].astype(noise.dtype)))
