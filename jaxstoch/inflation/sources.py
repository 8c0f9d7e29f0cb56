"""The input of abundances and observables: a model, a background or a bare spectrum, as P_R sampled at some k."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.constants import K_PIVOT
from ..base.errors import JaxstochError
from ..base.failures import first_failure, nan_unless
from ..base.status import Status
from ..boundary.arguments import as_real
from ..boundary.reporting import raise_on_failure
from ..boundary.stages import stage
from ..boundary.tracing import is_concrete, static
from ..models.base import Model
from ..numerics.arrays import any_true, split
from ..numerics.precision import DEFAULT, Precision
from .background import Background, require_background
from .background_solver import checked_background
from .mesh import Mesh, mesh_of
from .mode_equation import curvature_power
from .power_spectrum import Spectrum, crowded, even_scan
from .wavenumbers import warn_of_unit

_SPARSE = 0.02  # the density of modes far from any peak, relative to that on it
_NO_POWER = -300.0  # ln P_R that stands for 0


class Samples(NamedTuple):
    """ln P_R at ascending ln(k Mpc), and no power outside. Rows at the end may repeat the last."""

    log_k: Array
    log_power: Array
    status: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Source:
    """What a `Criterion` is given: a spectrum, and the background that it comes from.

    Attributes:
        background: The model's `Background`; None for a bare spectrum.
        precision: The numerical settings.
    """

    samples: Samples
    background: Background | None
    mesh: Mesh | None  # of the background's modes
    precision: Precision = static()

    @property
    def k(self) -> Array:
        """Ascending wavenumbers in 1/Mpc: a table's rows, or a model's modes, which crowd at its peaks."""
        return jnp.exp(self.samples.log_k)

    @property
    def power(self) -> Array:
        """The final P_R at each. There is no power outside them."""
        return jnp.exp(self.samples.log_power)


def as_source(source: Any, precision: Precision | None = None) -> Source:
    """Check a model, a background, a `Spectrum` or a pair (k, power), and solve what it takes to sample P_R."""
    checked = quiet_source(source, precision)
    warn_of_pair(source)
    return checked


def warn_of_pair(source: Any) -> None:
    """Warn if a checked source is a pair of arrays whose k does not look like 1/Mpc."""
    if isinstance(source, tuple | list) and is_concrete(source) and np.asarray(source[0]).min() > 0:
        warn_of_unit(*source)


def quiet_source(source: Any, precision: Precision | None) -> Source:
    """As `as_source`, without `warn_of_pair`."""
    if isinstance(source, Model):
        source = checked_background(source, precision or DEFAULT)
    elif isinstance(source, Background):
        require_background(source)
        if precision not in (None, source.precision):
            raise JaxstochError("A background keeps its own precision. Give it to background(model, precision).")
    if isinstance(source, Background):
        return checked_source_of(source)
    if isinstance(source, Spectrum):
        source = source.k, source.power
    if not (isinstance(source, tuple | list) and len(source) == 2):
        raise JaxstochError(
            "Expected a model, a background, a pair of arrays (k, power) or what read_spectrum(path) gives; "
            f"got a {type(source).__name__}."
        )
    k, power = as_real("k", source[0]), as_real("power", source[1])
    if k.ndim != 1 or k.shape != power.shape or k.size < 3:
        raise JaxstochError(
            f"k and power must be vectors of one length, at least 3; got shapes {k.shape} and {power.shape}. "
            "Use jax.vmap for several spectra."
        )
    samples = _tabulated(k, power)
    raise_on_failure(samples.status)
    return Source(samples, None, None, precision or DEFAULT)


@stage
def _tabulated(k: Array, power: Array) -> Samples:
    order = jnp.argsort(k)
    k, power = k[order], power[order]
    good = (k[0] > 0) & (jnp.diff(k) > 0).all() & (power >= 0).all() & (power > 0).any() & jnp.isfinite(k + power).all()
    some = power > math.exp(_NO_POWER)
    log_power = jnp.where(some, jnp.log(jnp.where(some, power, 1.0)), _NO_POWER)
    return nan_unless(good, Samples(jnp.log(k), log_power, first_failure((~good, Status.BAD_SPECTRUM))))


def source_of(bg: Background) -> Source:
    """Sample the final P_R of a background: evenly at first, then crowding where that found power."""
    mesh = mesh_of(bg)
    frozen = lax.stop_gradient(mesh)
    scan = even_scan(frozen)
    log_k = _crowded(mesh, scan, curvature_power(frozen, scan)[0], bg.precision.peak_modes)
    samples = _solved(bg, log_k, curvature_power(mesh, log_k)[0])
    return Source(samples, bg, mesh, bg.precision)


def checked_source_of(bg: Background) -> Source:
    """As `source_of`, with its failure raised."""
    source = source_of(bg)
    raise_on_failure(source.samples.status)
    return source


def with_coarse_modes(source: Source) -> Source:
    """The source with its samples solved on a mesh half as fine, outside a trace."""
    if (bg := source.background) is None:
        return source
    log_k = np.asarray(source.samples.log_k) - math.log(K_PIVOT)
    return replace(source, samples=_solved(bg, log_k, curvature_power(mesh_of(bg, coarse=True), log_k)[0]))


@partial(stage, static_argnums=3)
def _crowded(mesh: Mesh, scan: Array, power: Array, count: int) -> Array:
    """Only the ends have derivatives: where the others lie changes no result."""
    low, high = split(mesh.log_k_range(), 0)
    return jnp.concatenate([low, crowded(scan, power, count, _SPARSE)[1:-1], high])


@stage
def _solved(bg: Background, log_k: Array, power: Array) -> Samples:
    lost = any_true(~(power > 0))
    status = first_failure(
        (bg.status != 0, bg.status),
        (~(log_k[log_k.size - 1] > log_k[0]), Status.TOO_FEW_EFOLDS),
        (lost & (bg.n_end > 200), Status.TOO_MANY_EFOLDS),
        (lost, Status.NOT_FINITE),
    )
    return nan_unless(status == 0, Samples(log_k + math.log(K_PIVOT), jnp.log(power), status))
