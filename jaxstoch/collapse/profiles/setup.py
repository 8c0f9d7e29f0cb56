"""Before any patch is drawn: each peak's window, radii, threshold and mixture, and the bins of mass."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...base.doubts import Doubt, flags
from ...base.failures import first_failure
from ...base.status import Status
from ...boundary.stages import stage
from ...cosmology.thermal_history import epoch
from ...estimators.sampling.estimate import signature_of
from ...inflation.background import Background, last_hilltop
from ...inflation.peaks import Peaks
from ...inflation.sources import Source
from ...numerics.arrays import last_true
from ...numerics.quadrature import LOG_ZERO
from ...numerics.random import substream
from ...stochastic.euler_chain import Chain
from ...stochastic.process import Process, louder
from ...stochastic.window import earliest_kick, kick_times, on_track
from ..moments import YY, Kernels, moments
from ..radii import Physics, small_radius
from ..threshold import shape_of
from ..validity import process_doubts, validated
from .count import BINS, SUMS, ZETA_STRIDE, Patches, Radii
from .mixture import Goals, Likeliest, mixture_for
from .result import Setting
from .shells import Shells, level_of, shells_of, undamped

_LAST_X = 40.0  # kr of the shortest shell, at the smallest radius that has a quarter of the largest ⟨Y²⟩
_RADII_X = (1.5, 5.0)  # kr of the shortest shell at the smallest radius, and of the longest at the largest
_EDGE_X = 7.0  # a radius with a smaller kr of the shortest shell lacks modes that matter
_LONGEST_STEP, _WIDEST_GAP = 0.1, 0.13  # in ln k and ln r
_NEGLIGIBLE = 30.0  # a peak whose ln weight lies this far below the main one's is not sampled
_BIN = 0.1  # in ln M; a multiple of it, if the masses are spread too far


class Place(NamedTuple):
    """One peak: its window, and ln k and P_R at its top; C_th and ln r_m of its shape; and where small radii begin."""

    window: Array
    log_k: Array
    height: Array
    threshold: Array
    log_radius: Array
    small: Array
    number: Array


@stage
def places_of(bg: Background, peaks: Peaks, taps: Kernels, given: Array, sigma: Array) -> tuple[Place, Array]:
    """Each peak's place, with those first that are to be sampled, and which these are.

    `given` holds the user's N_ini and N_c, or NaN for either.
    """

    def one(row: tuple) -> tuple[Place, Array]:
        peak, number = row
        integrals = moments(peak.weights, taps, bg.precision.k_per_efold)
        shape, held = shape_of(peak, integrals), peak.weights != 0
        earliest, early = peak.quantile(jnp.array([3e-4, 0.05]))
        last = peak.log_k[last_true(integrals[:, YY] > integrals[:, YY].max() / 4)] + math.log(_LAST_X)
        own = peak.log_k[jnp.stack([jnp.argmax(held), last_true(held)])]
        times = kick_times(bg, jnp.stack([jnp.maximum(earliest, early - 3), last, peak.log_k_peak, *own]), sigma)
        small = small_radius(peak, integrals[:, YY], shape.log_radius)
        window = jnp.stack(on_track(bg, times[0], times[1], earliest_kick(bg, sigma)))
        return Place(window, peak.log_k_peak, peak.height, shape.threshold, shape.log_radius, small, number), times[2:]

    places, times = jax.lax.map(one, (peaks.each, jnp.arange(peaks.present.size)))
    n_ini, n_c = jnp.where(jnp.isnan(given)[None], places.window, given[None]).T
    present = peaks.present & ~(times[:, 0] < given[0]) & ~(times[:, 0] > given[1])
    # No peak's window may take in the modes of another.
    apart = present & (peaks.present.sum() > 1)
    window = jnp.stack([jnp.maximum(n_ini, times[:, 1]), jnp.minimum(n_c, times[:, 2])], 1)
    places = places._replace(window=jnp.where(apart[:, None], window, jnp.stack([n_ini, n_c], 1)))
    order = jnp.argsort(~present, stable=True)
    rows = jnp.where(present[order], order, order[0])
    return jax.tree.map(lambda x: x[rows], places), present[order].at[0].set(True)


class Prepared(NamedTuple):
    """One peak, ready to sample."""

    patches: Patches
    shells: Shells
    likeliest: Likeliest
    setting: Setting
    signature: Array


def prepare(
    proc: Process, place: Place, physics: Physics, transfer: Any, words: Array, count: int, dtype: Any
) -> Prepared:
    """The patches of one peak, at this many radii."""
    chain, goals, prepared = _unbiased(proc, place, physics, transfer, words, count, dtype)
    mixture, likeliest = mixture_for(chain, goals, dtype)
    setting = prepared.setting._replace(doubts=_unresolved(prepared.setting.doubts, likeliest.xi))
    return prepared._replace(patches=prepared.patches._replace(mixture=mixture), likeliest=likeliest, setting=setting)


@stage
def _unresolved(doubts: Array, xi: Array) -> Array:
    """Doubt a path whose action would differ much if every other shell stood for two."""
    change = jnp.abs(xi**2 @ (-1.0) ** jnp.arange(xi.size)) / 2
    return doubts | flags((change > jnp.maximum(0.2, 0.003 * xi @ xi), Doubt.COARSE_SHELLS))


@partial(stage, static_argnums=(5, 6))
def _unbiased(
    proc: Process, place: Place, physics: Physics, transfer: Array, words: Array, count: int, dtype: Any
) -> tuple[Chain, Goals, Prepared]:
    proc, shells = louder(proc, physics.power_factor), shells_of(proc, transfer)
    first, last = shells.log_k[0], shells.log_k[-1]
    log_radius = jnp.linspace(math.log(_RADII_X[0]) - last, math.log(_RADII_X[1]) - first, count)
    now = epoch(-jnp.append(log_radius, place.log_radius), physics.g)
    threshold = place.threshold * now.softening if physics.threshold is None else physics.threshold + 0 * now.phi
    threshold *= physics.threshold_factor
    radii = Radii(log_radius, *(x[:-1] for x in (now.log_mass, now.log_growth, now.phi, threshold)))
    zeta_rows, rows = shells.rows(log_radius)

    # Once the field is well past the hilltop, a run that is kicked back behind it is trapped.
    peak_kicks = jnp.interp(place.log_k, shells.log_k, proc.n[:-1])
    behind = proc.n[1:] - last_hilltop(proc.background, peak_kicks)
    hilltop = jnp.where((behind > 1) & (proc.chain.field is not None), behind, jnp.inf)
    goals = Goals(rows, level_of(radii.threshold, radii.phi), radii.log_growth, hilltop)
    patches = Patches(
        chain=proc.chain.for_sampling(dtype),
        words=jnp.where(place.number == 0, words, substream(words, place.number)),
        mixture=None,
        rows=jnp.concatenate([2 * radii.phi[:, None] * rows, zeta_rows[::ZETA_STRIDE]]).astype(dtype),
        radii=radii,
        hilltop=hilltop,
        small=place.small,
        edge=math.log(_EDGE_X) - last,
        K=physics.K,
        gamma=physics.gamma,
    )

    coarse = ((last - first) / proc.steps > _LONGEST_STEP) | (log_radius[1] - log_radius[0] > _WIDEST_GAP)
    doubts = process_doubts(proc) | flags(
        ((place.log_k < first) | (place.log_k > last), Doubt.PEAK_NOT_IN_WINDOW),
        (coarse, Doubt.COARSE_SHELLS),
        (undamped(transfer), Doubt.NO_TRANSFER),
    )
    window, top = jnp.stack([proc.n_ini, proc.n_c]), jnp.exp(place.log_k)
    setting = Setting(threshold[-1], jnp.exp(place.log_radius), top, place.height, window, doubts, proc.status)
    numbers = (radii.threshold.sum(), radii.log_mass[0], physics.K, physics.gamma, transfer.sum(), count)
    signature, unknown = jnp.append(signature_of(proc), jnp.array(numbers)), Likeliest(*jnp.zeros(4))
    return proc.chain, goals, Prepared(patches, shells, unknown, setting, signature)


class Bins(NamedTuple):
    """Which peaks are worth sampling, and the main one; and the setting, signature and columns of their sums."""

    present: Array
    main: Array
    setting: Setting
    signature: Array
    first: Array  # ln M of the first bin's lower edge
    width: Array
    centres: Array
    widths: Array


@partial(stage, effort="hot")
def bins_of(source: Source, each: Prepared, present: Array, more: Array, status: Array, biased: bool) -> Bins:
    """Join the peaks, and check that the method holds. `status` is that of the settings."""
    score = jnp.where(present, each.likeliest.log_weight, LOG_ZERO)
    main, failed = jnp.argmax(score), jnp.where(present, each.setting.status, 0).max()
    present = (score > jnp.maximum(score[main] - _NEGLIGIBLE, LOG_ZERO)).at[main].set(True)
    setting = jax.tree.map(lambda x: x[main], each.setting)
    status = first_failure((status != 0, status), (failed != 0, failed), (~(score[main] > LOG_ZERO), Status.NO_PROFILE))
    doubts = setting.doubts | flags((more, Doubt.MORE_PEAKS))
    doubts, status = validated(source, jnp.log(setting.peak_k), score[main], doubts, status)

    # Bins lie on one lattice, so that those of different machines can be merged.
    patches = each.patches
    log_mass = patches.radii.log_mass + jnp.log(patches.K)[:, None]
    low = jnp.where(present, log_mass[:, 0] - 10 * patches.gamma, jnp.inf).min()
    high = jnp.where(present, log_mass[:, -1], -jnp.inf).max()
    width = _BIN * jnp.ceil((high - low) / (_BIN * (BINS - 1)))
    first = width * jnp.floor(low / width)
    centres = jnp.append(jnp.arange(len(SUMS)), first + width * (jnp.arange(BINS) + 0.5))
    widths = jnp.append(jnp.zeros(len(SUMS)), jnp.full(BINS, width))
    signature = jnp.append(jnp.where(present[:, None], each.signature, 0.0).sum(0), biased)
    setting = setting._replace(doubts=doubts, status=status)
    return Bins(present, main, setting, signature, first, width, centres, widths)
