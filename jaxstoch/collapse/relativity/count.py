"""The black holes: the maxima of the windowed curvature in space and in ln s, so that each counts once.

With u the least noise, ′ = d/d ln s, v = u′/λ and φ the unit normal density, high maxima number

    (⟨k²⟩/6π)^(3/2) u³ φ(u) du · φ(v) max(v′ + λu, 0) d ln s

in a unit volume. For a narrow spectrum φ(v) is far narrower than a cell of the lattice, so it is integrated exactly.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...boundary.batches import where_needed
from ...boundary.stages import stage
from ...cosmology.thermal_history import epoch
from ...numerics.interpolation import even_slopes, hermite, horner, horner_with_slope
from ...numerics.normal import LOG_ROOT_2PI, mills, truncated
from ...numerics.quadrature import LOG_ZERO, log_sum
from .least_noise import Noise
from .simulation import CRITICAL_EXPONENT
from .window import COMPACTION_RADIUS, log_kappa

_LEAST_TURNING = 1e-4  # of λ². It is 0 for a single k, where the count does not depend on it
_LEAST_RISE = 0.05  # of d ln u/dε, which vanishes beside a trapped centre. The typical ε then stays below about 0.5
_LEAST_CHANGE = 1e-3  # of v across a cell, below which its integral would lose digits
_MOST_DIP = 0.9  # of the lower end, to which u may fall inside a cell
# For ε^γ times an exponential of unit mean: the mean and the variance of ln ε, which are ψ(1 + γ) and ψ′(1 + γ).
_MEAN_LOG, _VARIANCE_LOG = -0.107484, 1.070712
_BELOW, _ABOVE = 4.5, 1.4  # e-folds of mass around a cell's own, outside which its curve is below 1e-6 of its top
_SEEN = 1e-6  # of f_PBH: cells with less do not set the range of masses
_GROUP = 32  # cells whose curves are added at a time
_UNSEEN = 1e-25  # of f_PBH: groups with less are left out of the curve


class Cells(NamedTuple):
    """The black holes between each two scales. Their excess ε is exponential.

    Attributes:
        log_f: ln of their share of dark matter.
        log_growth: ln of that over their share of the density when they form.
        log_mass: ln of the mass, in M☉, at the mean ε.
        log_k: Their ln(Mpc/s).
        size: Their least |ξ|.
    """

    log_f: Array
    log_growth: Array
    log_mass: Array
    log_k: Array
    size: Array

    @property
    def total(self) -> Array:
        """ln f_PBH."""
        return log_sum(self.log_f)

    @property
    def shares(self) -> Array:
        """Each cell's share of f_PBH."""
        return jnp.exp(self.log_f - self.total)

    @property
    def slope(self) -> Array:
        """d ln f_PBH/d ln P_R, from the height of the maxima and their typical excess."""
        return self.shares @ (self.size**4 / (2 * self.size**2 + 4)) + CRITICAL_EXPONENT

    def mean_and_width(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of ln M."""
        mean = self.shares @ self.log_mass
        variance = self.shares @ (self.log_mass - mean) ** 2 + CRITICAL_EXPONENT**2 * _VARIANCE_LOG
        return mean + CRITICAL_EXPONENT * _MEAN_LOG, jnp.sqrt(variance)


def surely_found(noise: Noise) -> Array:
    """Whether the noise is known at each scale, and at all from which its slope there is taken."""
    return jnp.convolve(noise.found.astype(float), np.ones(5), mode="same") == 5


def cells_of(noise: Noise, g: Array | None) -> Cells:
    """Count the maxima."""
    spacing = noise.log_k[1] - noise.log_k[0]
    slope = even_slopes(noise.size)  # of u, in a cell
    turning = jnp.sqrt(jnp.maximum(noise.turning, 0.0) + _LEAST_TURNING)
    v = slope / (spacing * turning)

    change = jnp.diff(v)
    span = jnp.hypot(change, _LEAST_CHANGE)
    middle = (v[1:] + v[:-1]) / 2
    nearest, probability, shift = truncated(jnp.stack([middle - span / 2, middle + span / 2]))
    mean_v = nearest + shift

    def inside(values: Array, share: Array) -> Array:
        return values[:-1] + share * jnp.diff(values)

    # Where in the cell v has that mean: as if it were straight, and then by one step of Newton's method.
    share = 0.5 + (mean_v - middle) * change / span**2
    cubic = hermite(noise.size[:-1], jnp.diff(noise.size), slope[:-1], slope[1:])
    v_there = horner_with_slope(cubic, share)[1] / (spacing * inside(turning, share))
    share = jnp.clip(share + (mean_v - v_there) * change / (change**2 + 1), -0.1, 1.1)
    u = jnp.maximum(horner(cubic, share), _MOST_DIP * jnp.minimum(noise.size[1:], noise.size[:-1]))

    bend = change + spacing * inside(turning, share) * u
    counted = surely_found(noise)[1:] & surely_found(noise)[:-1] & (bend > 0)
    in_scale = jnp.log(jnp.where(counted, bend * probability / span, 1.0)) - nearest**2 / 2 - LOG_ROOT_2PI
    in_height = jnp.log(u**2 + 2) - u**2 / 2 - LOG_ROOT_2PI  # ∫ u³ φ(u) du
    k_squared = jnp.maximum(inside(noise.k_squared, share), 1e-30)
    in_space = 3 / 2 * jnp.log(k_squared / (6 * math.pi)) + jnp.log(jnp.maximum(inside(noise.copies, share), 1.0))

    mean_excess_noise = (3 * mills(u)[0] + u) / (u**2 + 2)
    excess = mean_excess_noise / (u * jnp.maximum(inside(noise.rise, share), _LEAST_RISE))
    # A maximum has no slope in ln s, which takes a further noise v along the turn.
    shape = inside(noise.shape, share) + mean_v * inside(noise.tilt / turning, share)
    log_k = inside(noise.log_k, share)
    over_horizon = log_kappa(log_k, g, shape) + 2 * inside(noise.far, share) + CRITICAL_EXPONENT * jnp.log(excess)

    now = epoch(log_k, g)
    per_horizon = math.log(4 * math.pi / 3) + in_space + in_height + in_scale
    log_f = now.log_growth + per_horizon + over_horizon + math.lgamma(1 + CRITICAL_EXPONENT)
    return Cells(
        log_f=jnp.where(counted, log_f, LOG_ZERO),
        log_growth=epoch(log_k - math.log(COMPACTION_RADIUS), g).log_growth,
        log_mass=now.log_mass + over_horizon,
        log_k=log_k,
        size=u,
    )


@stage
def log_f_with(noise: Noise, g: Array | None, power: Array) -> Array:
    """ln f_PBH with this factor on P_R, and the same map."""
    return cells_of(noise._replace(size=noise.size / jnp.sqrt(power), tilt=noise.tilt * jnp.sqrt(power)), g).total


def curves_of(cells: Cells, masses: int) -> tuple[Array, Array, Array]:
    """So many even steps of ln M; and ln df/dln M and ln dβ/dln M at each."""
    shares, own = lax.stop_gradient((cells.shares, cells.log_mass))
    lightest = jnp.where(shares > _SEEN, own, jnp.inf).min() - _BELOW
    heaviest = jnp.where(shares > _SEEN, own, -jnp.inf).max() + _ABOVE
    log_mass = jnp.linspace(lightest, heaviest, masses)

    def of_group(log_f: Array, log_growth: Array, log_typical: Array) -> Array:
        log_excess = jnp.minimum((log_mass - log_typical[:, None]) / CRITICAL_EXPONENT, 300.0)  # e^300 is finite
        log_shape = (1 + CRITICAL_EXPONENT) * log_excess - jnp.exp(log_excess)
        log_density = log_f[:, None] + log_shape - math.log(CRITICAL_EXPONENT * math.gamma(1 + CRITICAL_EXPONENT))
        return jnp.stack([log_sum(log_density), log_sum(log_density - log_growth[:, None])])

    def grouped(values: Array) -> Array:
        return values[values.size % _GROUP :].reshape(-1, _GROUP)

    needed = grouped(shares).sum(1) > _UNSEEN
    rows = grouped(cells.log_f), grouped(cells.log_growth), grouped(cells.log_mass)
    curves = log_sum(jnp.where(needed[:, None, None], where_needed(of_group, rows, needed), LOG_ZERO))
    return log_mass, curves[0], curves[1]
