"""What becomes of each patch, and the sums over patches behind a mass function.

A patch counts once, at the radius of its largest C_l. If it is of type I there, C_l < 2Φ, and C > C_th, it makes a
black hole of M = K M_H (C − C_th)^γ. f_PBH is the mean over patches of (f/β)(M_H) M/M_H.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...boundary.batches import each_present
from ...boundary.tally import Tally
from ...estimators.sampling.runs import all_delays
from ...numerics.arrays import take
from ...numerics.quadrature import LOG_ZERO
from ...stochastic.euler_chain import Chain
from ..maps.pieces import LARGE_CURVATURE
from .mixture import Mixture, mixed_noise
from .shells import compaction_of, product

# A tally holds these, then the bins of mass. The first are sums of f_PBH times something; the last three, shares.
SUMS = ("f", "mass", "mass_squared", "zeta", "large", "small", "edge", "collapsed", "type_two", "trapped")
BINS = 256
ZETA_STRIDE = 4  # ζ is smooth where C_l peaks, so every fourth radius will do


class Radii(NamedTuple):
    """The epoch at which each radius enters the horizon, at even steps of ln r."""

    log_radius: Array
    log_mass: Array
    log_growth: Array
    phi: Array
    threshold: Array


class Patches(NamedTuple):
    """All that it takes to draw and judge the patches of one peak.

    Attributes:
        rows: Delays to C_l at each radius, then to ζ at every `ZETA_STRIDE`th.
        hilltop: The delay, after each step, beyond which a run is trapped.
        small: The ln r below which a radius counts as small, and
        edge: that below which it is too near the shortest shell.
    """

    chain: Chain
    words: Array
    mixture: Mixture | None
    rows: Array
    radii: Radii
    hilltop: Array
    small: Array
    edge: Array
    K: Array
    gamma: Array


class Fates(NamedTuple):
    """Each patch's ln weight; ln of its weighted worth in f_PBH; its ln M and ζ; and what kind it is."""

    log_weight: Array
    log_f: Array
    log_mass: Array
    zeta: Array
    small: Array
    edge: Array
    collapsed: Array
    type_two: Array
    trapped: Array
    off_track: Array


def highest(values: Array) -> tuple[Array, Array]:
    """The fractional row and the height of each column's maximum, from the parabola through three rows."""
    count, columns = values.shape[0], jnp.arange(values.shape[1])
    row = jnp.where(values == values.max(0)[None], jnp.arange(count, dtype=values.dtype)[:, None], 0).max(0)
    middle = jnp.clip(row.astype(jnp.int32), 1, count - 2)
    low, centre, high = (values[middle + shift, columns].astype(float) for shift in (-1, 0, 1))
    slope, bend = (high - low) / 2, high + low - 2 * centre
    offset = jnp.where((row == middle) & (bend < 0), -slope / bend, row - middle)
    return middle + offset, centre + offset * (slope + offset * bend / 2)


def _between(index: Array, count: int) -> tuple[Array, Array]:
    cell = jnp.clip(index.astype(jnp.int32), 0, count - 2)
    return cell, index - cell


def fates(patches: Patches, run: Array) -> tuple[Fates, Array]:
    """Judge these runs. Their delays come too."""
    noise, log_weight = mixed_noise(patches.chain, patches.words, run, patches.mixture)
    delays, count = all_delays(patches.chain, noise), patches.radii.phi.size
    linear, zeta = jnp.split(product(patches.rows, delays), [count])
    index, top = highest(linear)
    cell, t = _between(index, count)
    here = Radii(*((1 - t) * take(x, cell) + t * take(x, cell + 1) for x in patches.radii))
    (cell, t), columns = _between(index / ZETA_STRIDE, zeta.shape[0]), jnp.arange(run.size)
    zeta = (1 - t) * zeta[cell, columns] + t * zeta[cell + 1, columns]

    off_track = jnp.isinf(delays[-1])
    trapped = (delays - patches.hilltop[:, None].astype(delays.dtype)).max(0) > 0
    trapped = jnp.where(off_track, delays[-1] > 0, trapped)
    free, excess = ~trapped & ~off_track, compaction_of(top, here.phi) - here.threshold
    collapsed = free & (top < 2 * here.phi) & (top > 0) & (excess > 0)
    log_share = jnp.log(patches.K) + patches.gamma * jnp.log(jnp.where(collapsed, excess, 1.0))
    fate = Fates(
        log_weight=log_weight,
        log_f=jnp.where(collapsed, log_weight + here.log_growth + log_share, LOG_ZERO),
        log_mass=jnp.where(collapsed, here.log_mass + log_share, 0.0),
        zeta=jnp.where(collapsed, zeta, 0.0),
        small=here.log_radius < patches.small,
        edge=here.log_radius < patches.edge,
        collapsed=collapsed,
        type_two=free & (top >= 2 * here.phi),
        trapped=trapped,
        off_track=off_track,
    )
    return fate, delays


def tally_patches(arguments: tuple, run: Array, counts: Array) -> Tally:
    """The `SUMS` and the bins. A run is one patch of each peak that is present; ln M counts from the first edge."""
    (patches, present, first, width), _ = arguments
    fate: Fates = each_present(lambda each: fates(each, run)[0], (patches,), present, costly=True)
    counted = present[:, None] & counts[None]
    log_f = jnp.where(counted, fate.log_f, LOG_ZERO)
    collapsed, unit = fate.collapsed & counted, log_f.max()
    f, mass = jnp.where(collapsed, jnp.exp(log_f - unit), 0.0), fate.log_mass - first
    factors = (jnp.ones_like(f), mass, mass**2, fate.zeta, fate.zeta > LARGE_CURVATURE, fate.small, fate.edge)
    terms = f[None] * jnp.stack(factors)

    kinds = jnp.stack([fate.collapsed, fate.type_two, fate.trapped]) & counted[None]
    log_weight = jnp.where(kinds, fate.log_weight[None], LOG_ZERO)
    units = log_weight.max((1, 2))
    terms = jnp.concatenate([terms, jnp.where(kinds, jnp.exp(log_weight - units[:, None, None]), 0.0)]).sum(1)

    slot = jnp.where(collapsed & (mass >= 0), mass / width, BINS).astype(jnp.int32).ravel()
    rows = jnp.stack([jnp.ones_like(f), f, f**2], -1).reshape(-1, 3)
    bins = jnp.zeros((BINS, 3)).at[slot].add(rows, mode="drop")
    hits = kinds.any(1).sum(1)
    return Tally(
        runs=counts.sum(),
        hits=jnp.concatenate([jnp.full(len(factors), hits[0]), hits, bins[:, 0].astype(hits.dtype)]),
        off_track=(fate.off_track & counted).any(0).sum(),
        log_unit=jnp.concatenate([jnp.full(len(factors), unit), units, jnp.full(BINS, unit)]),
        total=jnp.append(terms.sum(1), bins[:, 1]),
        square=jnp.append((terms**2).sum(1), bins[:, 2]),
    )
