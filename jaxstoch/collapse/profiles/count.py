"""What becomes of each patch, and the sums over patches behind a mass function.

A patch counts once, at the radius of its largest C_l. If it is of type I there, C_l < 2Φ, and C > C_th, it makes a
black hole of M = K M_H (C − C_th)^γ. f_PBH is the mean over patches of (f/β)(M_H) M/M_H.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...boundary.batches import each_present
from ...boundary.run_sums import RunSums
from ...estimators.sampling.runs import all_delays
from ...numerics.quadrature import LOG_ZERO
from ...stochastic.euler_chain import Chain
from ..maps.pieces import LARGE_CURVATURE
from .mixture import Mixture, mixed_noise
from .profiles import compaction_of, product

# The columns of the sums, in the order in which they are stored. First come f_PBH, and f_PBH times each of these,
_WEIGHTED = ("f", "log_mass", "log_mass_squared", "zeta", "large_curvature", "small_radius", "lacks_modes")
KINDS = ("collapsed", "type_two", "trapped")  # then the shares of these kinds of patch,
SUMS = (*_WEIGHTED, *KINDS)
BINS = 256  # and then f_PBH in so many bins of ln M
ZETA_STRIDE = 4  # ζ is smooth where C_l peaks, so every fourth radius will do


class Radii(NamedTuple):
    """Even steps of ln r; and when each enters the horizon: ln M_H, ln(f_PBH/β), Φ and C_th."""

    log_radius: Array
    log_mass: Array
    log_growth: Array
    phi: Array
    threshold: Array


class Ensemble(NamedTuple):
    """All that it takes to draw and judge the patches of one peak.

    Attributes:
        chain: The steps of the Langevin equation,
        words: the key of their noise,
        mixture: and its bias, if any.
        rows: Delays to C_l at each radius, then to ζ at every `ZETA_STRIDE`th.
        radii: Those radii.
        hilltop: The delay, after each step, beyond which a run is trapped.
        log_small_radius: The ln r below which a radius counts as small.
        log_least_radius: That below which it lacks modes, being too near the shortest shell.
        K: The factor of critical collapse,
        gamma: and its exponent.
    """

    chain: Chain
    words: Array
    mixture: Mixture | None
    rows: Array
    radii: Radii
    hilltop: Array
    log_small_radius: Array
    log_least_radius: Array
    K: Array
    gamma: Array


class Fates(NamedTuple):
    """What becomes of each patch. All but the first four say whether it is of that kind."""

    log_weight: Array  # from importance sampling
    log_f: Array  # its term in f_PBH, with that weight
    log_mass: Array  # this and ζ are 0 unless it collapses
    zeta: Array
    small_radius: Array
    lacks_modes: Array
    collapsed: Array
    type_two: Array
    trapped: Array
    off_track: Array


def highest(values: Array) -> tuple[Array, Array]:
    """The fractional row and the height of each column's maximum, from the parabola through three rows."""
    rows, columns = values.shape
    is_largest = values == values.max(axis=0)[None]
    row = jnp.where(is_largest, jnp.arange(rows, dtype=values.dtype)[:, None], 0).max(axis=0)  # the argmax
    middle = jnp.clip(row.astype(jnp.int32), 1, rows - 2)
    low, centre, high = (values[middle + shift, jnp.arange(columns)].astype(float) for shift in (-1, 0, 1))
    slope = (high - low) / 2
    curvature = high + low - 2 * centre
    offset = jnp.where((row == middle) & (curvature < 0), -slope / curvature, row - middle)
    return middle + offset, centre + offset * (slope + offset * curvature / 2)


def _at_fractional_row(values: Array, index: Array) -> Array:
    """Linear interpolation along the first axis. Of a matrix, each index takes its own column."""
    row = jnp.clip(index.astype(jnp.int32), 0, len(values) - 2)
    share = index - row
    if values.ndim == 1:
        return (1 - share) * values[row] + share * values[row + 1]
    column = jnp.arange(index.size)
    return (1 - share) * values[row, column] + share * values[row + 1, column]


def fates(ensemble: Ensemble, run: Array) -> tuple[Fates, Array]:
    """What becomes of the patches with these run numbers; and their delays, of shape (steps, runs)."""
    noise, log_weight = mixed_noise(ensemble.chain, ensemble.words, run, ensemble.mixture)
    delays = all_delays(ensemble.chain, noise)
    linear_profile, zeta_profile = jnp.split(product(ensemble.rows, delays), [ensemble.radii.phi.size])
    index, linear = highest(linear_profile)
    here: Radii = jax.tree.map(lambda values: _at_fractional_row(values, index), ensemble.radii)
    zeta = _at_fractional_row(zeta_profile, index / ZETA_STRIDE)

    # A run that is pushed back past the start of the track, to a delay of +∞, counts as trapped.
    off_track = jnp.isinf(delays[-1])
    behind_hilltop = (delays - ensemble.hilltop[:, None].astype(delays.dtype)).max(axis=0) > 0
    trapped = jnp.where(off_track, delays[-1] > 0, behind_hilltop)
    free = ~trapped & ~off_track
    excess = compaction_of(linear, here.phi) - here.threshold
    collapsed = free & (linear > 0) & (linear < 2 * here.phi) & (excess > 0)
    log_share_of_horizon = jnp.log(ensemble.K) + ensemble.gamma * jnp.log(jnp.where(collapsed, excess, 1.0))
    fate = Fates(
        log_weight=log_weight,
        log_f=jnp.where(collapsed, log_weight + here.log_growth + log_share_of_horizon, LOG_ZERO),
        log_mass=jnp.where(collapsed, here.log_mass + log_share_of_horizon, 0.0),
        zeta=jnp.where(collapsed, zeta, 0.0),
        small_radius=here.log_radius < ensemble.log_small_radius,
        lacks_modes=here.log_radius < ensemble.log_least_radius,
        collapsed=collapsed,
        type_two=free & (linear >= 2 * here.phi),
        trapped=trapped,
        off_track=off_track,
    )
    return fate, delays


def sum_patches(arguments: tuple, run: Array, not_padding: Array) -> RunSums:
    """The `SUMS` and the bins, over the runs that count. A run is one patch of each peak that is present.

    The arrays here have the peaks and the runs as their last two axes. Each column is summed in units of its largest
    term, and ln M is counted from the first bin's lower edge.
    """
    shared, _ = arguments
    ensembles, present, first_edge, bin_width = shared
    fate: Fates = each_present(lambda ensemble: fates(ensemble, run)[0], (ensembles,), present, costly=True)
    counted = present[:, None] & not_padding[None]
    collapsed = fate.collapsed & counted

    log_f = jnp.where(counted, fate.log_f, LOG_ZERO)
    log_unit_of_f = log_f.max()
    f = jnp.where(collapsed, jnp.exp(log_f - log_unit_of_f), 0.0)
    log_mass = fate.log_mass - first_edge
    factors = {
        "f": jnp.ones_like(f),
        "log_mass": log_mass,
        "log_mass_squared": log_mass**2,
        "zeta": fate.zeta,
        "large_curvature": fate.zeta > LARGE_CURVATURE,
        "small_radius": fate.small_radius,
        "lacks_modes": fate.lacks_modes,
    }
    weighted = f[None] * jnp.stack([factors[name] for name in _WEIGHTED])

    is_kind = jnp.stack([getattr(fate, kind) for kind in KINDS]) & counted[None]
    log_weight = jnp.where(is_kind, fate.log_weight[None], LOG_ZERO)
    log_unit_of_kinds = log_weight.max(axis=(1, 2))
    of_kinds = jnp.where(is_kind, jnp.exp(log_weight - log_unit_of_kinds[:, None, None]), 0.0)
    terms = jnp.concatenate([weighted, of_kinds]).sum(axis=1)  # by column and run
    hits_of_kinds = is_kind.any(axis=1).sum(axis=1)
    collapses = hits_of_kinds[KINDS.index("collapsed")]

    # A patch that makes no black hole gets the index after the last bin, and is dropped.
    in_bin = jnp.where(collapsed & (log_mass >= 0), log_mass / bin_width, BINS).astype(jnp.int32).ravel()
    powers_of_f = jnp.stack([jnp.ones_like(f), f, f**2], axis=-1).reshape(-1, 3)
    bin_hits, bin_total, bin_square = jnp.zeros((BINS, 3)).at[in_bin].add(powers_of_f, mode="drop").T
    return RunSums(
        runs=not_padding.sum(),
        hits=jnp.concatenate([jnp.full(len(_WEIGHTED), collapses), hits_of_kinds, bin_hits.astype(collapses.dtype)]),
        off_track=(fate.off_track & counted).any(axis=0).sum(),
        log_unit=jnp.concatenate(
            [jnp.full(len(_WEIGHTED), log_unit_of_f), log_unit_of_kinds, jnp.full(BINS, log_unit_of_f)]
        ),
        total=jnp.append(terms.sum(axis=1), bin_total),
        square=jnp.append((terms**2).sum(axis=1), bin_square),
    )
