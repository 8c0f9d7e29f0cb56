"""A model's P_R over its whole range, with more modes wherever it bends or oscillates, as after a step in V.

A source's samples serve its peak. Waves and distortions also come from far below the peak, and their small
derivatives need modes that stay at the same k as the model changes.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.constants import K_PIVOT
from ..boundary.batches import in_any
from ..boundary.stages import stage
from ..boundary.tracing import is_eager
from ..inflation.background import Background
from ..inflation.mesh import Mesh, log_k_range, mesh_of
from ..inflation.mode_equation import curvature_power
from ..inflation.sources import Samples, Source

_ROUND = 256  # cells halved at a time
_SPAN = 96.0  # e-folds of k that the first modes can cover
_GROWTH = 8  # the most modes, over Precision.peak_modes
_TOLERANCE = 5e-4  # of ln P_R in the middle of a cell
_NARROWEST = 2e-4  # in ln k


class _Round(NamedTuple):
    """The samples so far; the roughness of each cell; and the next modes, with whether each is wanted."""

    samples: Samples
    roughness: Array
    log_k: Array
    wanted: Array


def refined(source: Source) -> tuple[Source, Array | None]:
    """Sample a model evenly, then halve the roughest cells, round by round. Also the error of ln P_R in each cell.

    A table stays as it is. This is pure and differentiable, and rounds that are not needed cost nothing.
    """
    if (bg := source.background) is None:
        return source, None
    log_k, mesh = _even(bg), mesh_of(bg, steady=True)
    rounds = -(-(_GROWTH - 1) * log_k.size // _ROUND)
    samples = _padded(log_k, curvature_power(mesh, log_k)[0], source.samples.status, rounds * _ROUND)
    if is_eager(source):
        now = _merged(samples, *np.zeros((2, _ROUND)), np.zeros(_ROUND, bool))
        for _ in range(rounds):
            if np.asarray(now.wanted).any():
                now = _advance(mesh, now)
    else:
        now = _all_rounds(mesh, samples, rounds)
    return replace(source, samples=now.samples), now.roughness


@stage
def _even(bg: Background) -> Array:
    """Whole steps of ln(k/k_pivot) between the longest mode and the shortest, which is repeated."""
    (low, high), step = log_k_range(bg), _SPAN / bg.precision.peak_modes
    log_k = (step * (jnp.round(low / step) + jnp.arange(bg.precision.peak_modes))).at[0].set(low)
    return jnp.where(log_k > high - step / 2, high, log_k)


@partial(stage, static_argnums=3)
def _padded(log_k: Array, power: Array, status: Array, room: int) -> Samples:
    x, y = (jnp.append(x, jnp.full(room, x[-1])) for x in (log_k + math.log(K_PIVOT), jnp.log(power)))
    return Samples(x, y, status)


def _advance(mesh: Mesh, now: _Round) -> _Round:
    return _merged(now.samples, now.log_k, curvature_power(mesh, now.log_k)[0], now.wanted)


def _all_rounds(mesh: Mesh, samples: Samples, rounds: int) -> _Round:
    @jax.checkpoint
    def one(now: _Round, _: None) -> tuple[_Round, None]:
        return lax.cond(in_any(now.wanted.any()), partial(_advance, mesh), lambda now: now, now), None

    return lax.scan(one, _planned(samples), None, length=rounds)[0]


@stage
def _merged(samples: Samples, log_k: Array, power: Array, wanted: Array) -> _Round:
    """Put in the wanted modes ln(k/k_pivot), in place of as many repeats of the last row."""
    x = jnp.append(samples.log_k, jnp.where(wanted, log_k + math.log(K_PIVOT), samples.log_k[-1]))
    y = jnp.append(samples.log_power, jnp.where(wanted, jnp.log(jnp.where(wanted, power, 1.0)), samples.log_power[-1]))
    order = jnp.argsort(lax.stop_gradient(x))[: samples.log_k.size]
    return _planned(Samples(x[order], y[order], samples.status))


def _planned(samples: Samples) -> _Round:
    x, y = lax.stop_gradient((samples.log_k, samples.log_power))
    h = jnp.diff(x)
    bend = jnp.nan_to_num(jnp.diff(jnp.diff(y) / h) / (h[1:] + h[:-1]))
    # The parabolas through a cell and each of its neighbours differ in its middle by this.
    gap = jnp.where(h[2:] > 0, jnp.abs(jnp.diff(bend)) * h[1:-1] ** 2 / 4, 0.0)
    top = jnp.maximum(y[1:], y[:-1])
    gap = jnp.pad(gap, 1) * jnp.exp(top - _nearby(top, 4))  # the floor of a deep trough adds nothing
    roughness = jnp.where(h > _NARROWEST, gap, 0.0)
    # Samples in step with an oscillation look smooth by chance, so a rough cell's wider neighbours go with it.
    rough = (h > _NARROWEST) & (h >= -0.7 * _nearby(jnp.where(roughness > _TOLERANCE, -h, -jnp.inf), 2))
    score, cell = lax.top_k(jnp.where(rough, _nearby(roughness, 2) * h * jnp.exp((top - y.max()) / 4), 0.0), _ROUND)
    return _Round(samples, roughness, x[cell] + h[cell] / 2 - math.log(K_PIVOT), score > 0)


def _nearby(values: Array, reach: int) -> Array:
    """The largest within so many places."""
    return lax.reduce_window(values, -jnp.inf, lax.max, (2 * reach + 1,), (1,), "SAME")
