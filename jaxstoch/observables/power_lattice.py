"""A spectrum as weights on one fixed lattice in ln k, which the waves and the distortion share."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..base.constants import K_PIVOT
from ..base.doubts import Doubt
from ..base.failures import nan_unless
from ..boundary.reporting import warn
from ..boundary.stages import stage
from ..boundary.tracing import is_concrete, is_eager
from ..inflation.cut_tables import REMEDY, continuations
from ..inflation.mode_equation import curvature_power
from ..inflation.power_spectrum import frozen_until, in_a_peak, warn_not_frozen
from ..inflation.sources import Samples, Source
from ..numerics.lattice import weights_of
from .refinement import refined
from .waves.kernel import cardinal

FIRST, SPAN = -21, 98  # ln(k Mpc) of the first point, and the e-folds that follow
COARSE = 8  # points in an e-fold, for P²
_FINEST = 512
_STEP_LOSS = 0.2  # the most of P² that the lattice misses at a step, in units of its spacing
_BEYOND = 40.0  # e-folds past a table's end that are looked at
_FELT = 1.05  # the factor on a result from which the power beyond a table's end is worth a warning
_ROUGH = 0.1  # the error of ln P_R between two modes that is worth a warning


class Lattice(NamedTuple):
    """The weights, for any g that is smooth in ln k.

    Attributes:
        power: ∫ dln k P g = Σ power · g, over points even in ln k.
        square: ∫ dln k P² k⁻³ g = Σ square · g, over fewer points.
        missed: The share of ∫ dln k P² that is in features too narrow for `power`.
    """

    power: Array
    square: Array
    missed: Array

    @property
    def per_efold(self) -> int:
        """Points of `power` in an e-fold."""
        return self.power.shape[0] // SPAN


def points(per_efold: int) -> np.ndarray:
    """ln(k Mpc) of a lattice."""
    return FIRST + np.arange(SPAN * per_efold) / per_efold


def lattice_of(source: Source) -> Lattice:
    """The source on a lattice twice as fine as that of the mass function. NaN if the source has failed."""
    return _lattice(source.samples, min(COARSE * -(-2 * source.precision.k_per_efold // COARSE), _FINEST))


@partial(stage, static_argnums=1)
def _lattice(samples: Samples, per_efold: int) -> Lattice:
    x, y, log_k = samples.log_k, samples.log_power, points(per_efold)
    weigh = partial(weights_of, x, first=jnp.asarray(float(FIRST)), spacing=1 / per_efold, size=log_k.size)
    power, square = jax.vmap(weigh)(jnp.stack([y, 2 * y - 3 * x]))
    # The step to no power at each end is no feature of P_R.
    steps = _STEP_LOSS / per_efold * jnp.exp(2 * y[:: y.size - 1]).sum()
    kept = (per_efold * (power @ power) + steps) / (square @ np.exp(3 * log_k))
    return nan_unless(samples.status == 0, Lattice(power, coarsened(square), lax.stop_gradient(1 - kept)))


def coarsened(weights: Array) -> Array:
    """The weights of a lattice, moved to that of `Lattice.square`."""
    ratio = weights.size // (SPAN * COARSE)
    shares = weights.reshape(-1, ratio) @ np.stack(cardinal(np.arange(ratio) / ratio), 1)
    # What falls off an end is dropped: k⁻³ is so large at the first point that it would swamp the last.
    return sum((lax.pad(shares[:, m], 0.0, [(m - 1, 1 - m, 0)]) for m in (0, 2, 3)), shares[:, 1])


def checked_lattice(source: Source, what: str, reach: tuple[float, float] | None) -> Lattice:
    """The lattice, with more modes where a model needs them. Warns of what is amiss with P_R over this range of k."""
    source, roughness = refined(source)
    if reach is not None and source.background is not None and is_concrete(source):
        _warn_of_modes(source, np.asarray(roughness), what, reach)
    return lattice_of(source)


def warn_if_cut(
    source: Source, what: str, result: ArrayLike, of: Callable[[Lattice], ArrayLike], faint: float, least: float
) -> None:
    """Warn if a result, `of` a table's lattice, would feel the power beyond its rows.

    A P_R below `faint` there is passed over, and so is a change of the result below `least`.
    """
    for words, longer in continuations(source, _BEYOND, faint) if is_concrete(result) else ():
        now, then = np.ravel(np.asarray(result)), np.ravel(np.asarray(of(lattice_of(longer))))
        if (felt := (then > _FELT * now) & (then > now + least)).any():
            top = np.argmax(then * felt)
            change = f"{then[top] / now[top]:.2g} times as large" if then[top] < 1e3 * now[top] else "far larger"
            where = f", at the highest of the {felt.sum()} values that change" * (now.size > 1)
            warn(f"{words} {what} would be {change}: {then[top]:.3g} in place of {now[top]:.3g}{where}. {REMEDY}")


def warn_of_late_peak(source: Source, reach: tuple[float, float]) -> None:
    """Warn if a model has a peak in this range of k whose modes have not frozen by the end."""
    if source.background is not None and source.mesh is not None and is_eager(source):
        log_k, log_power = (np.asarray(x) for x in source.samples[:2])
        late = log_k > float(frozen_until(source.background)) + math.log(K_PIVOT)
        late &= in_a_peak(np.exp(log_power)) & (log_k > math.log(reach[0])) & (log_k < math.log(reach[1]))
        if late.any():
            warn_not_frozen(
                log_k[late][0], np.asarray(curvature_power(source.mesh, log_k[late] - math.log(K_PIVOT))[1])
            )


def covers(source: Source, reach: tuple[float, float]) -> bool:
    """Whether P_R is known over this range of k. After inflation has ended, no more modes come."""
    first, last = np.asarray(source.samples.log_k)[[0, -1]]
    ended = source.background is not None and bool(source.background.ended)
    return bool(first <= math.log(reach[0]) and (ended or last >= math.log(reach[1])))


def _warn_of_modes(source: Source, roughness: np.ndarray, what: str, reach: tuple[float, float]) -> None:
    bg, log_k, (low, high) = source.background, np.asarray(source.samples.log_k), reach
    assert bg is not None
    if not bg.ended and float(bg.usr[1]) > float(bg.n_end) - 1:
        warn(Doubt.NOT_FROZEN.message)
    if not covers(source, reach):
        warn(
            f"{what} needs P_R from k = {low:.2g} to {high:.2g} /Mpc. The model has it from {math.exp(log_k[0]):.2g} "
            f"to {math.exp(log_k[-1]):.2g}, and the rest is left out. Start it earlier, or let it run further."
        )
    if (rough := (roughness > _ROUGH) & (log_k[1:] > math.log(low)) & (log_k[1:] < math.log(high))).any():
        warn(
            f"{what} is not converged: from k = {math.exp(log_k[rough.argmax()]):.2g} /Mpc, P_R oscillates faster than "
            f"the {log_k.size} computed modes can follow, and may be off by over {_ROUGH:.0%} between them. "
            "Raise Precision(peak_modes=...), or smooth the model."
        )
