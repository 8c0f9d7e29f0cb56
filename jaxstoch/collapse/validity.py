"""The checks of validity that every criterion runs: whether the method holds for this spectrum and this process."""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from ..base.constants import K_EQUALITY, K_PIVOT
from ..base.doubts import FROZEN, SHARPEST, Doubt, flags, has
from ..base.failures import first_failure
from ..base.status import Status
from ..inflation.background import LOG_EPS1, Background, exit_time
from ..inflation.mesh import last_frozen
from ..inflation.sources import Source
from ..inflation.spectrum_doubts import spectrum_doubts
from ..numerics.arrays import take
from ..stochastic.process import Process
from .hilltops import rough_log_f_trapped


def process_doubts(proc: Process) -> Array:
    """The `window_doubts` of a process."""
    return window_doubts(proc.background, proc.n_ini, proc.n_c, unfrozen(proc.chain.gaussian, proc.modes.growth))


def window_doubts(bg: Background, n_ini: Array, n_c: Array, growth: Array) -> Array:
    """Whether the modes are frozen when they kick, and whether the field meets a sharp turn meanwhile."""
    n, y, dy, n_c = lax.stop_gradient((*bg.curve[:3], n_c))
    sharp = (n > n_ini) & (n < n_c + 1) & (y[:, LOG_EPS1] < math.log(0.1)) & (dy[:, LOG_EPS1] > SHARPEST)
    return flags((growth > FROZEN, Doubt.NOT_FROZEN), (sharp.any(), Doubt.TOO_SHARP))


def unfrozen(kicks: Array, growth: Array) -> Array:
    """|R′/R| of the modes as they kick, capped at 1 and weighted by the variance of each kick."""
    variances = kicks**2
    return variances @ jnp.minimum(growth, 1.0) / variances.sum()


def _sharp(bg: Background, log_k_peak: Array) -> Array:
    """Whether ε₂ is too large, from just before the peak's mode leaves the horizon until well after."""
    n, leaves = bg.curve.x, exit_time(bg, log_k_peak - math.log(K_PIVOT))
    return ((n > leaves - 3) & (n < jnp.minimum(leaves + 4, bg.n_end)) & (bg.curve.dy[:, LOG_EPS1] > SHARPEST)).any()


def _misplaced(source: Source, log_k_peak: Array, log_k_made: Array) -> Array:
    """Whether the black holes come from a model's longest modes, or a lower peak after equality, not the highest."""
    log_k, log_power, _ = source.samples
    highest = take(log_k, lax.argmax(log_power, 0, jnp.int32))
    plateau = (source.background is not None) & (log_k_made < log_k[0] + 4) & (highest > log_k[0] + 8)
    late = (log_k_peak < math.log(K_EQUALITY)) & (log_k_peak < highest - 1) & ~plateau
    return flags((plateau, Doubt.NO_PEAK), (late, Doubt.AFTER_EQUALITY))


def validated(
    source: Source,
    log_k_peak: Array,
    log_f: Array,
    doubts: Array,
    status: Array,
    needs_peak: bool = True,
    log_k_made: Array | None = None,
) -> tuple[Array, Array]:
    """A criterion's doubts and status, with those of its source added.

    `log_k_peak` is that of the part of P_R which makes the black holes, `log_f` their ln f_PBH, and `log_k_made` their
    mean ln(1/r), if known.
    """
    source, log_k_peak, log_f, log_k_made = lax.stop_gradient(
        (replace(source, mesh=None), log_k_peak, log_f, log_k_made)
    )
    bg = source.background
    doubts |= spectrum_doubts(source.samples.log_k, source.samples.log_power, bg)
    doubts |= _misplaced(source, log_k_peak, log_k_peak if log_k_made is None else log_k_made)
    if bg is not None:
        sharp = _sharp(bg, log_k_peak) & ~has(doubts, Doubt.NO_PEAK)
        doubts |= flags((sharp, Doubt.TOO_SHARP), (~bg.ended & (bg.usr[1] > bg.n_end - 1), Doubt.NOT_FROZEN))
        late = (log_k_peak > last_frozen(bg) + math.log(K_PIVOT)) & ~has(doubts, Doubt.NO_PEAK)
        doubts |= flags((late, Doubt.LATE_PEAK), (rough_log_f_trapped(bg, source.samples) > log_f, Doubt.TRAPPING))
    failed = source.samples.status
    status = first_failure(
        (failed != 0, failed),
        (has(doubts, Doubt.NO_PEAK) & needs_peak, Status.NO_PEAK),
        (has(doubts, Doubt.AFTER_EQUALITY), Status.AFTER_EQUALITY),
        (status != 0, status),
    )
    return jnp.where(failed != 0, 0, doubts), status
