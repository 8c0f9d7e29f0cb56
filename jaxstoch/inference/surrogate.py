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

from ..boundary.stages import stage
from ..constraints.pulsar_timing import binary_waves, first_sampled, omega_per_residual
from .emulator import Emulator, emulate, held
from .likelihood import Likelihood, Solved
from .posterior import BINARIES, Features, Posterior

CENTRES = 768  # the most solved points that the emulator holds. Fewer are padded, so that the chains compile once
_TABLE = np.linspace(0, 5, 4096)  # decades of ρ above a bin's floor
_LEVEL = 0.3  # of them, over which a residual levels off towards the floor
_SMOOTHING = 0.02  # in log₁₀ ρ: a fifth of the narrowest published bin, and over the width of the spikes in its tails
_STEEPEST = 40.0  # of ln p, per decade of ρ. The chains take a cliff for a divergence
_SOFTNESS = (0.01, 0.2)  # the range of a limit's width, in ln P_R. Within it, it is the emulator's error nearby
_WALL = 60.0  # the steepest fall of ln p beyond a limit, per ln P_R. Pulsar timing pushes with up to about 20
_WIDE = 0.85  # the power of the likelihood. It costs a tenth of the efficiency, and keeps the tails' weights low
_RANKING = 0.1  # the width of a limit when solved points are ranked
_BEST, _NEIGHBOURS = 48, 12  # among so many of the best points, the error is averaged over about so many
_WILD = np.array([300.0, 50.0, 100.0])  # pulls beyond any plateau: a factor 70 in A_s, 0.2 in n_s, and r = 2
_POOR = 10.0  # ln of the posterior below its highest, at which a point no longer counts
_DOUBT = 1e-3  # halves the surrogate where a failed point is 2.4 times as near as a solved one
_PLACES = 10.0  # e-folds of k that count as the range of one input
_FAR = 1e6  # where the padding lies, in correlation lengths
_NORMAL = np.linspace(-8, 8, 513)  # the coordinates at which the binaries' amplitude is tabulated


class Terms(NamedTuple):
    """What takes the features of a point to its likelihood.

    Attributes:
        floors, tables: For each bin, its floor; and ln p at `_TABLE` above that.
        per_strain: For each bin, ρ² of binaries with an amplitude of 1.
        log_strain: ln of their amplitude, at `_NORMAL` of the last coordinate.
    """

    floors: Any
    tables: Any
    per_strain: Any
    log_strain: Any


class Surrogate(NamedTuple):
    """All that the chains need.

    Attributes:
        emulators: One for each of the `Features`, which differ in how smooth they are; None for those without columns.
        place: That of the peak's place, which is one more input of those; None without a strength.
        failed: Whether each centre is a point that failed.
        errors: The squared error of each excess at each centre, when that was left out.
        reach: The squared distance over which those are averaged.
        bounded: Whether the prior of each input has ends.
    """

    emulators: Features
    place: Emulator | None
    terms: Terms
    failed: Any
    errors: Any
    reach: Any
    bounded: Any


def terms_of(posterior: Posterior) -> Terms:
    """The terms of this posterior's data."""
    data, prior = posterior.likelihood, posterior.priors.get(BINARIES)
    strain = np.full(_NORMAL.size, posterior.fixed[BINARIES]) if prior is None else prior.value(_NORMAL)
    per_strain = np.zeros(0)
    if data.pta is not None:
        per_strain = binary_waves(data.pta.frequency, 1.0) / omega_per_residual(data.pta.frequency)
    return Terms(data.floors(), _tables(data), per_strain, np.log(np.maximum(strain, 1e-100)))


def _tables(data: Likelihood) -> np.ndarray:
    if data.pta is None:
        return np.zeros((0, _TABLE.size))
    grid, first, tables = data.pta.log10_rho, first_sampled(data.pta), []
    for floor, log_p in zip(data.floors(), data.pta.log_density, strict=True):
        p = np.exp(np.interp(floor + _TABLE, grid, log_p, right=-np.inf) - log_p.max())
        quiet = log_p[: max(np.searchsorted(grid, floor + _LEVEL, "right"), 1)]
        # An empty start of the grid would pull the mean down, and the surrogate would starve weak waves.
        p[_TABLE < _LEVEL] = np.exp(quiet[min(first, quiet.size - 1) :] - log_p.max()).mean()
        smooth = gaussian_filter1d(p, max(data.smoothing, _SMOOTHING) / _TABLE[1], mode="nearest")
        y, ramp = np.log(smooth + 1e-300), _STEEPEST * _TABLE
        falling, rising = np.maximum.accumulate(y + ramp) - ramp, np.maximum.accumulate((y - ramp)[::-1])[::-1] + ramp
        tables.append(np.maximum(falling, rising))
    return np.array(tables)


def log_density_of(terms: Terms, features: Features, x: Array, softness: Any, tempering: Any) -> Array:
    """ln of the surrogate posterior at a point with these features, with the measurements' ln L times `tempering`."""
    residuals, jacobian, pulls = features.spectrum[:-1], features.spectrum[-1], features.pulls
    binaries = jnp.log(terms.per_strain) + 2 * _looked_up(terms.log_strain, _NORMAL, x[-1])
    at = jnp.logaddexp(np.log(100) * residuals, binaries) / np.log(100) - terms.floors
    measured = jax.vmap(_looked_up, (0, None, 0))(terms.tables, _TABLE, at).sum() - pulls @ pulls / 2
    # Beyond a limit the density falls as half a Gaussian, and then no faster than the chains can follow.
    beyond, steepest = jnp.maximum(features.excesses, 0.0) / softness, _WALL * softness
    walls = jnp.where(beyond < steepest, beyond**2 / 2, steepest * (beyond - steepest / 2))
    return tempering * measured - walls.sum() + jacobian - x @ x / 2


def _looked_up(table: Array, grid: Any, at: Array) -> Array:
    """Linear interpolation on an even grid."""
    place = jnp.clip((at - grid[0]) / (grid[1] - grid[0]), 0, grid.size - 1)
    cell = jnp.minimum(place.astype(jnp.int32), grid.size - 2)
    return table[cell] + (place - cell) * (table[cell + 1] - table[cell])


def log_density(surrogate: Surrogate, x: Array) -> Array:
    """ln of the surrogate posterior at a point."""
    emulators, own, solved = surrogate.emulators, x[: surrogate.bounded.size], 1 - surrogate.failed
    point = jnp.where(surrogate.bounded, jax.scipy.special.ndtr(own) - 0.5, own / 4)
    apart = (surrogate.place or emulators.spectrum).squared_distances(point)
    point = point if surrogate.place is None else jnp.append(point, surrogate.place(point, jnp))
    features = Features(*(jnp.zeros(0) if each is None else each(point, jnp) for each in emulators))
    # Keep away from points that have failed, but only from near them: a ridge may pass between.
    nearness = 1 / (apart + 1e-12) ** 4
    solvable, softness = -jnp.log1p(_DOUBT * (nearness @ surrogate.failed) / (nearness @ solved)), jnp.zeros(0)
    if emulators.excesses is not None:
        nearness = solved / (emulators.excesses.squared_distances(point) + surrogate.reach) ** 4
        softness = jnp.sqrt(nearness @ surrogate.errors / nearness.sum())
    return log_density_of(surrogate.terms, features, x, softness, _WIDE) + solvable


def log_densities(surrogate: Surrogate, x: np.ndarray) -> np.ndarray:
    """`log_density` at each row, in blocks of one size."""
    return np.concatenate([_block_of_densities(surrogate, x[part]) for part in _blocks(len(x))])[: len(x)]


@stage
def _block_of_densities(surrogate: Surrogate, x: Array) -> Array:
    return jax.vmap(log_density, (None, 0))(surrogate, x)


def _blocks(count: int) -> np.ndarray:
    return np.resize(np.arange(count), (-(-count // CENTRES), CENTRES))


def inputs_of(posterior: Posterior, x: np.ndarray) -> np.ndarray:
    """The emulator's inputs: each is linear in a parameter or its logarithm, with a range of about 1."""
    own = x[..., : posterior.inputs]
    return np.where(_bounded(posterior), ndtr(own) - 0.5, own / 4)


def _bounded(posterior: Posterior) -> np.ndarray:
    kinds = [prior.kind != "normal" or name == posterior.strength for name, prior in posterior.priors.items()]
    return np.array(kinds[: posterior.inputs])


@stage
def _each_density(terms: Terms, features: Features, x: Array, softness: Array, wide: Array) -> Array:
    return jax.vmap(log_density_of, (None, 0, 0, None, None))(terms, features, x, softness, wide)


def _densities(terms: Terms, features: Features, x: np.ndarray) -> np.ndarray:
    """Points a little beyond a limit teach as much as those within it, so the limits are soft here too."""
    parts = _blocks(len(x))
    return np.concatenate([_each_density(terms, features.at(part), x[part], _RANKING, 1.0) for part in parts])[: len(x)]


def _usable(posterior: Posterior, solved: Solved) -> np.ndarray:
    """Whether each point can teach the emulators. They take the others as failed.

    Where the pivot falls on the feature, A_s jumps by a factor 1e6, and an emulator of that would be useless elsewhere.
    """
    pulls, usable = posterior.likelihood.pulls(solved), solved["status"] == 0
    if not pulls.size:
        return usable
    wildness = (np.abs(pulls) / _WILD).max(1)
    return usable & (wildness <= max(1, np.quantile(wildness[usable], 0.5)))


def ranked(
    posterior: Posterior, terms: Terms, x: np.ndarray, solved: Solved, room: int = CENTRES
) -> tuple[np.ndarray, np.ndarray]:
    """The usable rows, the best first, as many as there is room for; and their densities."""
    rows, features = np.flatnonzero(_usable(posterior, solved)), posterior.features(solved)
    order = held(np.argsort(-(density := _densities(terms, features.at(rows), x[rows]))), room)
    return rows[order], density[order]


def _with_place(
    points: np.ndarray, solved: Solved, rows: np.ndarray, density: np.ndarray, lost: np.ndarray
) -> tuple[Emulator | None, np.ndarray]:
    """The emulator of the peak's place, if that is known; and the points with their places as one more input.

    The data see a peak only within an e-fold or two of k, which makes a thin, curved ridge in a potential's parameters.
    The predictions change fast across it and hardly along it, and no one metric holds for its whole length. But they
    are smooth in the place, and the place is smooth in the parameters, also far from the ridge.
    """
    if "place" not in solved:
        return None, points
    # A peak on the CMB's scales fails, but has a place. Without those, the place would drift back to the ridge there.
    places, both = (solved["place"][:, None] - solved["place"][rows[0]]) / _PLACES, np.append(rows, lost)
    known = np.isfinite(places[both, 0])
    emulator = emulate(
        points[both[known]], places[both[known]], np.append(density, np.full(lost.size, -np.inf))[known]
    )[0]
    places[both[~known]] = np.reshape([emulator(point) for point in points[both[~known]]], (-1, 1))
    centres, weights = np.full((CENTRES, points.shape[1]), _FAR), np.zeros((CENTRES, 1))
    centres[: both.size], weights[np.flatnonzero(known)] = points[both] @ emulator.metric, emulator.weights
    return emulator._replace(centres=centres, weights=weights), np.hstack([points, places])


def surrogate_of(posterior: Posterior, terms: Terms, x: np.ndarray, solved: Solved) -> Surrogate:
    """The surrogate that has learnt from these points."""
    lost = held(np.flatnonzero(~_usable(posterior, solved))[::-1], CENTRES // 3)
    rows, density = ranked(posterior, terms, x, solved, CENTRES - lost.size)
    place, points = _with_place(inputs_of(posterior, x), solved, rows, density, lost)
    spare, emulators = CENTRES - rows.size - lost.size, list[Emulator | None]()
    errors, reach, padding = np.zeros((rows.size, 0)), 0.0, [(0, lost.size + spare), (0, 0)]
    for name, values in posterior.features(solved).at(rows)._asdict().items():
        if not values.size:
            emulators.append(None)
            continue
        emulator, left_out = emulate(points[rows], values, density)
        centres = [emulator.centres, points[lost] @ emulator.metric, np.full((spare, points.shape[1]), _FAR)]
        emulators.append(emulator._replace(centres=np.vstack(centres), weights=np.pad(emulator.weights, padding)))
        if name == "excesses":
            errors = np.clip(np.abs(left_out), *_SOFTNESS) ** 2
            distances = np.sort([emulator.squared_distances(point) for point in points[rows[:_BEST]]])
            reach = np.median(distances[:, min(_NEIGHBOURS, rows.size - 1)]) + 1e-12
    failed = np.repeat([0.0, 1.0, 0.0], [rows.size, lost.size, spare])
    # A nugget lets an emulator pass by a poor point. If that makes it a good one, the chains must still keep away.
    seen = Features(*(np.array([np.zeros(0) if f is None else f(at) for at in points[rows]]) for f in emulators))
    poor = density[0] - _POOR
    failed[: rows.size] = (density < poor - _POOR) & (_densities(terms, seen, x[rows]) > poor)
    return Surrogate(Features(*emulators), place, terms, failed, np.pad(errors, padding), reach, _bounded(posterior))
