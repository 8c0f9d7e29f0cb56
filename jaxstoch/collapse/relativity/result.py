"""The mass function by relativity, put together from the least noise."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...base.doubts import Doubt, flags
from ...base.failures import first_failure, nan_unless
from ...base.status import Status
from ...boundary.stages import stage
from ...boundary.tracing import static
from ...inflation.background import ends_inflation
from ...inflation.peaks import Peaks
from ...inflation.sources import Source
from ...numerics.interpolation import cubic_pieces, look_up
from ...numerics.quadrature import LOG_ZERO, log_sum
from ..criterion import MassFunction
from ..field.trapping import Trapping
from ..maps.pieces import LARGE_CURVATURE
from ..validity import validated
from .count import cells_of, curves_of
from .evolution import INNER_SHARE
from .least_noise import Likeliest, Noise
from .window import COMPACTION_RADIUS, SHAPES, patch_grid

_COMPARABLE = math.log(0.1)  # of f_PBH: trapped patches lack a prefactor, so they may outweigh it from here on
_SMALL = 0.4  # the rms ks below which a patch is e times smaller than its modes would make it
_LAST_EFOLDS = 4.0  # before the end of a model that was stopped, in which its black holes lack shorter modes
_LEFT_OUT = 6.0  # a scale whose `Aim.cost` is this far below that of all maxima shows that the count missed its peak
_FINER = 8  # points to a cell of the grid, at which the largest compaction is looked for


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RelativityMassFunction(MassFunction):
    """A `MassFunction` by general relativity.

    `threshold` and `radius` are the largest compaction of the likeliest patch, and where it lies. The masses are those
    after accretion, so `areal_mean_mass` is `mean_mass`. `large_curvature` is the share from ζ > 3 at the centre.

    Attributes:
        xi_squared: The least |ξ|² at the scale that makes the most dark matter.
        r: The radii of the patch that was solved nearest to that scale, in Mpc.
        zeta: Its curvature at each.
        sensitivity: d ln|ξ|/d ln ζ of that patch: 1 for Gaussian curvature, and less with a heavy tail.
        log_f_slope: d ln f_PBH/d ln P_R.
        window_error: The share by which the power needed changes if that patch is simulated, in place of the
            window's verdict. NaN under `jit`, `vmap` and `grad`, and if the simulation is undecided.
        error: The share by which it changes at a lower resolution. NaN under `jit`, `vmap` and `grad`.
        trapping: With the field equation's tail, its trapped patches, as a `Trapping`; otherwise None. Their black
            holes are not in `f_pbh`.
        tail: "field" or "stochastic" for a model's own tail; "map" for a given one; or "gaussian".
    """

    xi_squared: Array
    r: Array
    zeta: Array
    sensitivity: Array
    log_f_slope: Array
    window_error: Array
    error: Array
    trapping: Trapping | None
    tail: str = static()

    _shown = (  # type: ignore[assignment]
        *("criterion", "tail", "f_pbh", "log_f_pbh", "mean_mass", "mean_mass_grams", "beta", "evaporation_time"),
        *("width", "xi_squared", "window_error", "error", "trapped", "trapped_f_pbh", "doubts", "status"),
    )

    @property
    def trapped_f_pbh(self) -> Array:
        """The share of dark matter in black holes from trapped patches; NaN without the field equation."""
        return jnp.full_like(self.log_f_pbh, jnp.nan) if self.trapping is None else self.trapping.f_pbh


class Solved(NamedTuple):
    """What a tail gives.

    Attributes:
        peaks: The parts of the spectrum.
        noise: The least noise at each scale.
        likeliest: The patch that matters most.
        doubts: The `Doubt` flags of each peak's tail,
        status: and its `Status`.
        free: For each peak, the least and the largest X that a map leaves untrapped.
        window: N_ini and N_c of each peak's stochastic process.
        trapping: What the field equation finds trapped.
    """

    peaks: Peaks
    noise: Noise
    likeliest: Likeliest
    doubts: Array | np.ndarray
    status: Array | np.ndarray
    free: Array | None = None
    window: Array | None = None
    trapping: Trapping | None = None

    @property
    def main(self) -> Array:
        """The index of the peak that is nearest to the likeliest patch."""
        return jnp.argmin(jnp.abs(self.peaks.each.log_k_peak - self.likeliest.log_k))


def largest_compaction(zeta: Array) -> tuple[Array, Array]:
    """That of a patch on `patch_grid`, and its radius in units of s. It is 2/3 for type II."""
    grid = patch_grid(zeta.size)
    columns = jnp.stack([grid.r, -grid.r * grid.slope(zeta)], axis=1)
    r, slope = look_up(jnp.stack(cubic_pieces(columns), axis=1), jnp.arange(0, zeta.size - 1, 1 / _FINER)).T
    i = jnp.argmax(jnp.where(r < INNER_SHARE * grid.r[-1], slope, -jnp.inf))
    return 2 / 3 * (1 - jnp.maximum(1 - slope[i], 0.0) ** 2), r[i]


def _trapped(solved: Solved) -> Array:
    """The share of patches that are trapped, at the main peak."""
    if solved.trapping is not None:
        return solved.trapping.probability
    if solved.free is None:
        return jnp.zeros(())
    variance = solved.peaks.each.weights[solved.main].sum()
    return lax.erfc(jnp.abs(solved.free[solved.main]) / jnp.sqrt(2 * variance)).sum() / 2


@partial(stage, static_argnums=3)
def result_of(source: Source, solved: Solved, g: Array | None, tail: str) -> RelativityMassFunction:
    """Count the black holes, and add the checks that every criterion makes."""
    peaks, noise, likeliest, trapping = solved.peaks, solved.noise, solved.likeliest, solved.trapping
    cells = cells_of(noise, g)
    log_f, shares = cells.total, cells.shares
    mean, width = cells.mean_and_width()
    log_mass, log_df_dlnm, log_dbeta_dlnm = curves_of(cells, source.precision.radii)
    small_radii = shares @ (noise.k_squared[1:] < _SMALL**2)
    large_curvature = shares @ (noise.centre[1:] > LARGE_CURVATURE)

    log_k_made = shares @ cells.log_k - math.log(COMPACTION_RADIUS)
    stopped = np.False_ if source.background is None else ~ends_inflation(source.background)
    doubts = solved.doubts[solved.main] | flags(
        (small_radii > 0.5, Doubt.SMALL_RADII),
        ((large_curvature > 0.5) & (tail == "stochastic"), Doubt.LARGE_CURVATURE),
        (shares @ (noise.shape[1:] < SHAPES[0]) > 0.5, Doubt.WINDOW_FAILS),  # only a folded map digs such a moat
        (peaks.more & (tail in ("field", "stochastic")), Doubt.MORE_PEAKS),
        (stopped & (log_k_made > source.samples.log_k[-1] - _LAST_EFOLDS), Doubt.PEAK_OUTSIDE),
    )
    counted = cells.log_f > LOG_ZERO / 2
    least_counted = jnp.where(counted & (shares > 1e-6), cells.size**2 / 2 - cells.log_k, jnp.inf).min()
    missed = ~(least_counted < (likeliest.size**2 / 2) * 1.001 - likeliest.log_k + _LEFT_OUT) | ~jnp.isfinite(log_f)
    worst = solved.status.max()
    status = first_failure(
        (g is not None and ~((g > 0) & jnp.isfinite(g)), Status.BAD_COSMOLOGY),
        (worst != 0, worst),
        (missed, Status.NO_COLLAPSE),
    )
    log_k_peak = peaks.each.log_k_peak[solved.main]
    doubts, status = validated(source, log_k_peak, log_f, doubts, status, log_k_made=log_k_made)
    if trapping is not None:  # the field equation holds on sharp features, and has counted the trapped patches
        doubts &= ~int(Doubt.TOO_SHARP | Doubt.TRAPPING)
        doubts |= flags((~(trapping.log_f_pbh < log_f + _COMPARABLE) & (status == 0), Doubt.TRAPPING))

    scale = jnp.exp(-likeliest.log_k)
    compaction, radius = largest_compaction(likeliest.zeta)
    unknown = jnp.full((), jnp.nan)
    result = RelativityMassFunction(
        mass=jnp.exp(log_mass),
        log_df_dlnm=log_df_dlnm,
        log_f_pbh=log_f,
        log_dbeta_dlnm=log_dbeta_dlnm,
        log_beta=log_sum(cells.log_f - cells.log_growth),
        mean_mass=jnp.exp(mean),
        width=width,
        threshold=compaction,
        radius=scale * radius,
        areal_mean_mass=jnp.exp(mean),
        trapped=_trapped(solved),
        small_radii=small_radii,
        large_curvature=large_curvature,
        peak_k=jnp.exp(log_k_peak),
        peak_power=peaks.each.height[solved.main],
        window=None if solved.window is None else solved.window[solved.main],
        doubts=doubts,
        status=status,
        criterion="relativity",
        light_tail=True,
        xi_squared=cells.size[jnp.argmax(shares)] ** 2,
        r=scale * patch_grid(likeliest.zeta.size).r,
        zeta=likeliest.zeta,
        sensitivity=likeliest.rise,
        log_f_slope=cells.slope,
        window_error=unknown,
        error=unknown,
        trapping=None,
        tail=tail,
    )
    return replace(nan_unless(status == 0, result), trapping=trapping)
