"""The induced waves of locally non-Gaussian curvature, order by order in f_NL."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...base.errors import JaxstochError
from ...base.failures import nan_unless
from ...boundary.arguments import as_scalar
from ...boundary.batches import in_batches
from ...boundary.reporting import warn
from ...boundary.stages import stage
from ...boundary.tracing import is_concrete
from ..power_lattice import Lattice, coarsened, points
from .convolution import convolved
from .diagrams import Points, connected_terms, sobol_points
from .kernel import Blocks, blocks
from .sums import BATCH, WIDE, dilution, in_radiation, quadratic_form, tiles_at, wavenumber, waves_on

_WIDE_SAMPLED = 4  # frequencies, of 32,768 points each, from which an accelerator takes them
F_PER_F_NL = 3 / 5
PERTURBATIVE = 0.5  # the F²⟨X²⟩ at which F X² has as much variance as X
# The largest relative standard errors that pass without a word. A logarithmic plot shows a tail less precisely.
_CONVERGED, _CONVERGED_IN_TAIL = 0.02, 0.1
_TAIL = 1e-3  # of the largest value asked for
_FAR_TAIL, _UNDETECTABLE = 1e-6, 1e-17  # a value below this share, and this h²Ω, is on no plot and in no detector


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class WaveOrders:
    """h²Ω today, order by order in F = 3 f_NL/5, for the curvature ζ = X + F (X² − ⟨X²⟩).

    All but `variance` have the shape of `frequency`.

    Attributes:
        frequency: Today's frequency, in Hz.
        gaussian: The waves for f_NL = 0.
        second: The coefficient of F²: hybrid + C + Z.
        fourth: The coefficient of F⁴: reducible + planar + nonplanar.
        second_error: The standard error of `second`, from sampling.
        fourth_error: That of `fourth`.
        terms: The seven terms of arXiv:2105.01659, under the names above.
        variance: ⟨X²⟩, the integral of the spectrum over ln k.
    """

    frequency: Array
    gaussian: Array
    second: Array
    fourth: Array
    second_error: Array
    fourth_error: Array
    terms: dict[str, Array]
    variance: Array

    def h2_omega(self, f_nl: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
        """The sum scale² · gaussian + scale³ F² · second + scale⁴ F⁴ · fourth, which needs no new integral.

        Args:
            f_nl: The local f_NL, a scalar.
            scale: A factor on the spectrum, a scalar.

        Returns:
            h²Ω, with the shape of `frequency`. Under `jit` it is NaN if `scale` is negative.

        Raises:
            JaxstochError: If either is not a finite scalar, or `scale` is negative.
        """
        f_nl, scale = as_scalar("f_nl", f_nl), as_scalar("scale", scale)
        if is_concrete(scale) and float(scale) < 0:
            raise JaxstochError(
                f"scale must not be negative; got {float(scale):g}. It multiplies P_R: give the factor itself, "
                "not its logarithm."
            )
        waves, error = summed(self, f_nl, scale, np.float64(0))
        warn_not_perturbative(self.variance, f_nl, scale)
        warn_of_sampling("h²Ω", waves, error)
        return waves


@stage
def summed(orders: WaveOrders, f_nl: Array, scale: Array, cubic: Array) -> tuple[Array, Array]:
    """h²Ω and its standard error. A term `cubic` · X³ in ζ rescales X, by 1 + 3 cubic ⟨X²⟩ to first order."""
    step = scale * (F_PER_F_NL * f_nl) ** 2
    waves = (1 + 12 * cubic * scale * orders.variance) * orders.gaussian + step * (orders.second + step * orders.fourth)
    error = step * (orders.second_error + step * orders.fourth_error)
    # Far out in a steep tail, the noise of the sampled terms can exceed the sum.
    return nan_unless(scale >= 0, (scale**2 * jnp.maximum(waves, 0.0), scale**2 * error))


def warn_not_perturbative(variance: Array, f_nl: Array, scale: ArrayLike = 1.0) -> None:
    """Warn if the quadratic term of ζ is no small correction."""
    if is_concrete(variance, f_nl, scale):
        size = (F_PER_F_NL * float(f_nl)) ** 2 * np.max(np.asarray(scale) * np.asarray(variance))
        if size > PERTURBATIVE:
            warn(
                f"The expansion in f_NL is not perturbative: (3 f_NL/5)² ⟨X²⟩ is {size:.2g}, and above {PERTURBATIVE} "
                "the quadratic term of ζ has more variance than the linear one. These waves hold only if ζ has no "
                "higher terms at all. Lower f_nl or the amplitude."
            )


def warn_of_sampling(what: str, values: Array, errors: Array) -> None:
    """Warn if the sampled integrals are too noisy for these values."""
    if is_concrete(values, errors) and np.size(values):
        size, error = np.abs(np.ravel(np.asarray(values))), np.ravel(np.asarray(errors))
        noisy = error > size * np.where(size > _TAIL * size.max(), _CONVERGED, _CONVERGED_IN_TAIL)
        noisy &= size + error > min(_FAR_TAIL * size.max(), _UNDETECTABLE)
        if noisy.any():
            top = np.argmax((size + error) * noisy)
            where = f", at the highest of {noisy.sum()} such values" * (size.size > 1)
            warn(
                f"The non-Gaussian waves are not converged: {what} is {size[top]:.3g} with a sampling error of "
                f"{error[top]:.2g}{where}. Raise Precision(wave_points=...): four times as many halve the error."
            )


def orders_on(lattice: Lattice, frequency: ArrayLike, g: Array | None, sampled: Array) -> WaveOrders:
    """The orders, given `sampled_terms` at the same frequencies. It raises and warns of nothing: a failure is NaN."""
    return _orders(lattice, frequency, *_disconnected_terms(lattice, frequency, g), sampled)


@stage
def _orders(
    lattice: Lattice, frequency: Array, gaussian: Array, hybrid: Array, reducible: Array, sampled: Array
) -> Any:
    c, z, planar, nonplanar = jnp.moveaxis(sampled.mean(-2), -1, 0)
    by_block = jax.lax.stop_gradient(sampled[..., ::2] + sampled[..., 1::2])
    errors = by_block.std(-2, ddof=1) / np.sqrt(sampled.shape[-2])
    terms = {"gaussian": gaussian, "hybrid": hybrid, "C": c, "Z": z}
    terms |= {"reducible": reducible, "planar": planar, "nonplanar": nonplanar}
    second, fourth = hybrid + c + z, reducible + planar + nonplanar
    return WaveOrders(frequency, gaussian, second, fourth, errors[..., 0], errors[..., 1], terms, lattice.power.sum())


def similar_orders(orders: WaveOrders, lattice: Lattice, g: Array | None) -> WaveOrders:
    """An estimate of the orders for a spectrum with some more power, outside a trace and without new samples.

    Far longer modes add to each of the three terms of an order alike, so the order changes by thrice its first term.
    """
    gaussian, hybrid, reducible = map(np.asarray, _disconnected_terms(lattice, orders.frequency, g))
    old: Any = jax.device_get(orders)
    second, fourth = (
        old.second + 3 * (hybrid - old.terms["hybrid"]),
        old.fourth + 3 * (reducible - old.terms["reducible"]),
    )
    return replace(old, gaussian=gaussian, second=second, fourth=fourth)


def _disconnected_terms(lattice: Lattice, frequency: ArrayLike, g: Array | None) -> tuple[Array, Array, Array]:
    """The Gaussian, the hybrid and the reducible term of h²Ω: the Gaussian integral of the spectrum of ζ."""
    shared = lattice.power, *_convolved(lattice), blocks(lattice.per_efold), g
    hybrid, reducible = in_batches(_disconnected, shared, (frequency,), BATCH, wide=WIDE)
    return waves_on(lattice, frequency, g), hybrid, reducible


@partial(stage, effort="hot")
def _convolved(lattice: Lattice) -> tuple[Array, Array, Array]:
    """P₂, and the counterparts of `Lattice.square` for its products with P and with itself."""
    twice = convolved(lattice)
    density = twice * (lattice.per_efold * np.exp(-3 * points(lattice.per_efold)))
    return twice, coarsened(density * lattice.power), coarsened(density * twice)


@partial(stage, effort="hot")
def _disconnected(
    once: Array, twice: Array, mixed: Array, square: Array, matrix: Blocks, g: Array | None, frequency: Array
) -> tuple[Array, Array]:
    inside, log_k = wavenumber(frequency)
    one, two = tiles_at(once, matrix, log_k), tiles_at(twice, matrix, log_k)
    hybrid = in_radiation((quadratic_form(matrix, one, two) + quadratic_form(matrix, two, one)) / 2, mixed, log_k)
    reducible = in_radiation(quadratic_form(matrix, two, two), square, log_k)
    factor = 4 * dilution(log_k, g)  # ζ has the spectrum P + 2F² P₂, which the integral squares
    return nan_unless(inside, (factor * hybrid, factor * reducible))


def sampled_terms(lattice: Lattice, frequency: ArrayLike, g: Array | None, count: int) -> Array:
    """C, Z, planar and nonplanar of h²Ω from so many points: the shape of `frequency`, then (blocks, 4)."""
    return in_batches(
        _sampled, (lattice.power, sobol_points(count), g), (frequency,), 1, costly=True, wide=_WIDE_SAMPLED
    )


@partial(stage, effort="hot")
def _sampled(weights: Array, samples: Points, g: Array | None, frequency: Array) -> Array:
    inside, log_k = wavenumber(frequency)
    return nan_unless(inside, dilution(log_k, g))[:, None, None] * connected_terms(weights, samples, log_k)
