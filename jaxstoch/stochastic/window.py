"""The default window: the span of e-folds in which modes add noise, from n_ini to n_c."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.constants import K_PIVOT
from ..base.doubts import Doubt, has
from ..boundary.stages import stage
from ..inflation.background import Background, exit_time, log_horizon
from ..inflation.mesh import smallest_log_k
from ..inflation.mode_equation import curvature_power
from ..inflation.peaks import Peak, find_peaks
from ..inflation.sources import Source
from ..inflation.spectrum_doubts import spectrum_doubts
from ..numerics.arrays import at_least, at_most, columns, last_true
from ..numerics.interpolation import cubic_table, even_slopes
from ..numerics.roots import crossing

_POINTS = 128
_REACH = 7.0  # how many e-folds of modes from before ultra-slow roll are looked at
NEGLIGIBLE = 3e-4  # of the variance, in the e-fold before N_ini; the promise is under 1e-3


def earliest_kick(bg: Background, sigma: Array) -> Array:
    """When the longest mode that the background holds is coarse-grained."""
    return exit_time(bg, smallest_log_k(bg) - jnp.log(sigma))


class Window(NamedTuple):
    """N_ini and N_c; whether there was anything to place them by; and whether earlier kicks are negligible."""

    n_ini: Array
    n_c: Array
    found: Array
    settled: Array


def default_window(source: Source, n_ini: Array | None, n_c: Array | None, sigma: Array) -> Window:
    """The window around the highest peak of P_R, with any end that is given.

    Where it holds that peak, it is the paper's: N_c is when the mode that left the Hubble radius at the end of
    ultra-slow roll kicks. Otherwise it holds 90% of the peak's variance.
    """
    bg, peak = source.background, find_peaks(source.samples, source.precision).highest
    assert bg is not None and source.mesh is not None
    doubts = spectrum_doubts(source.samples.log_k, source.samples.log_power, bg)
    by_usr, window, n, log_k = _candidates(bg, peak, doubts, n_c, sigma)
    if n_ini is not None:
        return window._replace(n_ini=n_ini)
    return _latest_negligible(by_usr, window, n, curvature_power(source.mesh, log_k, n)[0])


@stage
def _candidates(
    bg: Background, peak: Peak, doubts: Array, n_c: Array | None, sigma: Array
) -> tuple[Array, Window, Array, Array]:
    """Whether USR places the window; the window, if not; and the times and modes among which to look for N_ini."""
    has_usr, has_peak = bg.usr[1] < bg.n_end, ~has(doubts, Doubt.NO_PEAK)
    usr_start, usr_end = (jnp.where(has_usr, n, 0.0) for n in bg.usr)
    log_k_usr = log_horizon(bg, usr_end) + math.log(K_PIVOT)
    first, early, most, nearly_all = peak.quantile(jnp.array([1e-4, 0.01, 0.9, 0.999]))
    first = jnp.maximum(first, early - 2.5)  # beside a narrow peak, the plateau holds more than the first share
    last = jnp.where(most > peak.log_k_peak + 0.1, most, nearly_all)
    ends = kick_times(bg, jnp.stack([first, last, log_k_usr, smallest_log_k(bg) + math.log(K_PIVOT)]), sigma)
    own = on_track(bg, ends[0], ends[1] if n_c is None else n_c + 1e-3, ends[3])
    holds = (log_k_usr > peak.log_k_peak) & (log_k_usr < nearly_all + 1) & (ends[2] < bg.n_end - 1e-6)
    by_usr = has_usr & (holds | ~has_peak | (n_c is not None))
    by_paper = jnp.where(ends[2] < bg.n_end - 1e-6, ends[2], bg.n_end - 1)  # the noise needs room to push φ forward
    n_c = jnp.where(by_usr, by_paper, own[1]) if n_c is None else n_c
    start = jnp.minimum(n_c, jnp.where(by_usr, usr_start - jnp.log(sigma), n_c)) - _REACH
    n = jnp.linspace(jnp.maximum(start, ends[3]), jnp.minimum(n_c, bg.n_end), _POINTS)
    window = Window(own[0], n_c, has_usr | has_peak, jnp.asarray(True))
    return by_usr, window, n, log_horizon(bg, n) + jnp.log(sigma)


def kick_times(bg: Background, log_k: Array, sigma: Array) -> Array:
    """When each ln(k Mpc) is coarse-grained; the end of inflation, if that comes first."""
    wanted, frozen = log_k - jnp.log(K_PIVOT * sigma), lax.stop_gradient(bg)
    return jnp.where(wanted < log_horizon(frozen, frozen.n_end), exit_time(bg, wanted), bg.n_end)


@stage
def _latest_negligible(by_usr: Array, window: Window, n: Array, power: Array) -> Window:
    """Start at the latest time from which one more e-fold adds a negligible share of the variance."""
    h = n[1] - n[0]
    so_far = cubic_table(n[0], n[-1], jnp.append(0.0, jnp.cumsum(h * (power[1:] + power[:-1]) / 2)))
    now, before = so_far(jnp.stack([n, n - 1]))
    excess = now - before - NEGLIGIBLE * (now[-1] - now)
    negligible = (excess < 0) & (n >= n[0] + 1)
    slope = even_slopes(excess) / h
    cell = jnp.minimum(last_true(negligible), _POINTS - 3)
    n_ini = jnp.where(negligible.any(), crossing(n, excess, slope, cell), n[0])
    return window._replace(n_ini=jnp.where(by_usr, n_ini, window.n_ini), settled=negligible.any() | ~by_usr)


def window_holding(bg: Background, peak: Peak, sigma: Array, longest: Array, shift: Array) -> tuple[Array, ...]:
    """N_ini and N_c between which nearly all of a peak's variance kicks, moved by `shift`; and the earliest kick.

    That is of the `longest` mode, ln(k Mpc).
    """
    earliest, early, last = columns(peak.quantile(np.array([1e-3, 0.05, 0.9])))
    # Under a weak peak the plateau holds more than 0.1%, and would stretch the steps over all of inflation.
    log_k = jnp.stack([at_least(earliest, early - 4.5), last, longest])
    n_ini, n_c, first = columns(kick_times(bg, log_k, sigma) + jnp.append(shift, 0.0))
    return *on_track(bg, n_ini, n_c, first), first


def on_track(bg: Background, n_ini: Array, n_c: Array, earliest_kick: Array) -> tuple[Array, Array]:
    """The nearest window that the background can hold."""
    n_c = at_most(n_c, bg.n_end - 1)
    return at_least(at_most(n_ini, n_c - 1), earliest_kick + 1e-6), n_c


@stage
def after_usr(bg: Background, sigma: Array) -> Array:
    """The paper's N_c: when the mode that left the Hubble radius at the end of ultra-slow roll kicks."""
    return kick_times(bg, log_horizon(bg, bg.usr[1]) + math.log(K_PIVOT), sigma)
