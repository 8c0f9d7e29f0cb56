"""A smooth, cheap stand-in for the posterior, which the chains explore. The exact posterior reweights their draws.

It may be wrong by any factor, at a cost in efficiency only. But it must not vanish where the exact posterior does not.
So its limits are soft and lie a little beyond the true ones, and its densities of pulsar timing have no cliffs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

from ..constraints.pulsar_timing import binary_waves, omega_per_residual
from .emulator import Emulator, emulate
from .likelihood import Likelihood, Solved
from .posterior import BINARIES, Posterior

CENTRES = 768  # the most solved points that the emulator holds. Fewer are padded, so that the chains compile once
_TABLE = np.linspace(0, 5, 4096)  # decades of ρ above a bin's floor
_LEVEL = 0.3  # of them, over which a residual levels off towards the floor
_SMOOTHING = 0.02  # in log₁₀ ρ: a fifth of the narrowest published bin, and over the width of the spikes in its tails
_STEEPEST = 40.0  # of ln p, per decade of ρ. The chains take a cliff for a divergence
_SOFTNESS = (0.01, 0.2)  # the range of a limit's width, in ln P_R. Within it, the width is the emulator's error
_NEAREST = 48  # the best points, at which that error is measured
_FAR = 1e6  # where the padding lies, in correlation lengths
_NORMAL = np.linspace(-8, 8, 513)  # the coordinates at which the binaries' amplitude is tabulated


class Terms(NamedTuple):
    """What takes the features of a point to its likelihood.

    Attributes:
        floors, tables: For each bin, its floor; and ln p at `_TABLE` above that.
        per_strain: For each bin, ρ² of binaries with an amplitude of 1.
        log_strain: ln of their amplitude, at `_NORMAL` of the last coordinate.
        softness: The width of each limit.
    """

    floors: Any
    tables: Any
    per_strain: Any
    log_strain: Any
    softness: Any


class Surrogate(NamedTuple):
    """The emulator, the terms, whether each centre is a point that failed, and whether each input has ends."""

    emulator: Emulator
    terms: Terms
    failed: Any
    bounded: Any


def terms_of(posterior: Posterior) -> Terms:
    """The terms, with the narrowest limits."""
    data, prior = posterior.likelihood, posterior.priors.get(BINARIES)
    strain = np.full(_NORMAL.size, posterior.fixed[BINARIES]) if prior is None else prior.value(_NORMAL)
    per_strain = np.zeros(0)
    if data.pta is not None:
        per_strain = binary_waves(data.pta.frequency, 1.0) / omega_per_residual(data.pta.frequency)
    softness = np.full(len(data.limits), _SOFTNESS[0])
    return Terms(data.floors(), _tables(data), per_strain, np.log(np.maximum(strain, 1e-100)), softness)


def _tables(data: Likelihood) -> np.ndarray:
    if data.pta is None:
        return np.zeros((0, _TABLE.size))
    grid, tables = data.pta.log10_rho, []
    for floor, log_p in zip(data.floors(), data.pta.log_density, strict=True):
        p = np.exp(np.interp(floor + _TABLE, grid, log_p, right=-np.inf) - log_p.max())
        p[_TABLE < _LEVEL] = np.exp(log_p[grid <= max(floor + _LEVEL, grid[0])] - log_p.max()).mean()
        smooth = gaussian_filter1d(p, max(data.smoothing, _SMOOTHING) / _TABLE[1], mode="nearest")
        y, ramp = np.log(smooth + 1e-300), _STEEPEST * _TABLE
        falling, rising = np.maximum.accumulate(y + ramp) - ramp, np.maximum.accumulate((y - ramp)[::-1])[::-1] + ramp
        tables.append(np.maximum(falling, rising))
    return np.array(tables)


def log_density_of(terms: Terms, features: Array, x: Array, tempering: Array | float) -> Array:
    """ln of the surrogate posterior at a point with these features, with the measurements' ln L times `tempering`."""
    bins, limits = terms.floors.size, terms.softness.size
    residuals, pulls, excesses, jacobian = jnp.split(features, [bins, features.size - limits - 1, features.size - 1])
    binaries = jnp.log(terms.per_strain) + 2 * _looked_up(terms.log_strain, _NORMAL, x[-1])
    at = jnp.logaddexp(np.log(100) * residuals, binaries) / np.log(100) - terms.floors
    measured = jax.vmap(_looked_up, (0, None, 0))(terms.tables, _TABLE, at).sum() - pulls @ pulls / 2
    return tempering * measured - jax.nn.softplus(excesses / terms.softness - 1).sum() + jacobian[0] - x @ x / 2


def _looked_up(table: Array, grid: Any, at: Array) -> Array:
    """Linear interpolation on an even grid."""
    place = jnp.clip((at - grid[0]) / (grid[1] - grid[0]), 0, grid.size - 1)
    cell = jnp.minimum(place.astype(jnp.int32), grid.size - 2)
    return table[cell] + (place - cell) * (table[cell + 1] - table[cell])


def log_density(surrogate: Surrogate, x: Array, tempering: Array) -> Array:
    """ln of the surrogate posterior at a point."""
    emulator, own = surrogate.emulator, x[: surrogate.bounded.size]
    point = jnp.where(surrogate.bounded, jax.scipy.special.ndtr(own) - 0.5, own / 4)
    # The chance that the point can be solved, from its nearest neighbours. It is a half between one of each kind.
    nearness = 1 / (emulator.squared_distances(point) + 1e-12) ** 4
    solvable = jnp.log(nearness @ (1 - surrogate.failed)) - jnp.log(nearness.sum())
    return log_density_of(surrogate.terms, emulator(point, jnp), x, tempering) + solvable


def inputs_of(posterior: Posterior, x: np.ndarray) -> np.ndarray:
    """The emulator's inputs at these points: each is linear in a parameter or its logarithm, with a range of about 1."""
    own = x[..., : posterior.inputs]
    return np.where(_bounded(posterior), ndtr(own) - 0.5, own / 4)


def _bounded(posterior: Posterior) -> np.ndarray:
    kinds = [prior.kind != "normal" or name == posterior.strength for name, prior in posterior.priors.items()]
    return np.array(kinds[: posterior.inputs])


_each_density = jax.jit(jax.vmap(log_density_of, (None, 0, 0, None)))


def ranked(posterior: Posterior, terms: Terms, x: np.ndarray, solved: Solved) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have not failed, the best first; and their densities with soft limits."""
    rows = np.flatnonzero(solved["status"] == 0)
    padded = np.resize(rows, (-(-rows.size // CENTRES), CENTRES))
    features = posterior.features(solved)
    density = np.concatenate([_each_density(terms, features[part], x[part], 1.0) for part in padded])[: rows.size]
    return rows[np.argsort(-density)], -np.sort(-density)


def held(best_first: np.ndarray, room: int) -> np.ndarray:
    """Of more rows than there is room for, the better half of that room and an even share of the rest."""
    if best_first.size <= room:
        return best_first
    rest = np.linspace(room // 2, best_first.size - 1, room - room // 2).astype(int)
    return best_first[np.append(np.arange(room // 2), rest)]


def surrogate_of(posterior: Posterior, terms: Terms, x: np.ndarray, solved: Solved, best: np.ndarray) -> Surrogate:
    """The surrogate that has learnt from these points, of which `best` are `ranked`."""
    lost = held(np.flatnonzero(solved["status"] != 0)[::-1], CENTRES // 3)
    rows, points = held(best, CENTRES - lost.size), inputs_of(posterior, x)
    emulator, left_out = emulate(points[rows], posterior.features(solved)[rows])
    errors = np.sqrt((left_out[:_NEAREST] ** 2).mean(0))[left_out.shape[1] - 1 - terms.softness.size : -1]
    spare = CENTRES - rows.size - lost.size
    centres = np.vstack([emulator.centres, points[lost] @ emulator.metric, np.full((spare, posterior.inputs), _FAR)])
    padded = emulator._replace(centres=centres, weights=np.pad(emulator.weights, [(0, lost.size + spare), (0, 0)]))
    failed = np.repeat([0.0, 1.0, 0.0], [rows.size, lost.size, spare])
    return Surrogate(padded, terms._replace(softness=np.clip(errors, *_SOFTNESS)), failed, _bounded(posterior))
