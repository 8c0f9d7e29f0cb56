"""The least noise ξ that reaches the window's threshold, at every scale, for Gaussian curvature or a local map.

Each shell of modes has one unit normal, so that X(r) = Σ √variance ξ sin(kr)/kr. The search is over χ = ξ/√variance,
in which the variances are only weights of inner products. The scales are the lattice's, in blocks of an e-fold.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...boundary.batches import in_any, where_needed
from ...boundary.stages import stage
from ...inflation.peaks import Peaks
from ...numerics.precision import Precision
from ..maps.pieces import Pieces
from .curvature import Curvature
from .window import FAR_RADIUS, RADII, SHAPE_RADIUS, patch_grid, sinc, window_at

_LONGEST, _SHORTEST = -4.0, 2.5  # ln ks of the shells. Longer modes are one constant, and the window hides shorter ones
_REACH = np.array([1e-4, 5e-3, 0.2, 1, 1, 1, 0.02, 0, 0])  # the most W² for modes 4 e-folds longer to 4 shorter
_NEGLIGIBLE = 5e-5  # of the largest windowed variance: the steepest map cannot make up for less
_EMPTY = 1e-100  # the variance of a shell without power, which keeps the inner products positive
_FIRST_CENTRE = 0.2  # the X(0) from which a search starts; it is below where maps turn or diverge
_MOST_GROWTH = 1.5  # of |ξ| in one step
_SETTLED = 1e-6  # the step, as a share of |ξ|, that ends a search
_ROUGHLY = 1e-2  # a search that ends with a step this short has |ξ| to its square, and counts
_MOST_STEPS = 80
_HOPELESS = 4.0  # times the least |ξ| of its block: a search that gets this far is given up
_RELAXATION = 0.02, 1.5  # the range of the share of a step that is taken
_LAST_STEPS = 6  # are taken with derivatives, which converge as the search did
_CAUTION = 0.8  # times the search's last relaxation, which they keep
_MOST_TURN = 0.45  # radians from one scale to the next. A search that turns more has jumped to another minimum


class Noise(NamedTuple):
    """The least noise at each scale.

    Attributes:
        log_k: ln(Mpc/s).
        found: Whether it is known. Elsewhere the rest is finite, and means nothing.
        size: u = |ξ|.
        rise: d ln u/dε, for a windowed curvature of 1 + ε.
        k_squared: The mean of (ks)², weighted by ξ².
        turning: λ², where λ is the rate at which the direction of ξ turns with ln s.
        shape: The patch's ζ at `SHAPE_RADIUS`, less that at `FAR_RADIUS`.
        tilt: The change of `shape` by a ξ equal to d(ξ/u)/d ln k.
        far: ζ at `FAR_RADIUS`.
        centre: ζ at r = 0.
        copies: 1, or up to 2 where X of the other sign is nearly as likely.
    """

    log_k: Array
    found: Array
    size: Array
    rise: Array
    k_squared: Array
    turning: Array
    shape: Array
    tilt: Array
    far: Array
    centre: Array
    copies: Array


class Likeliest(NamedTuple):
    """The patch that matters most: as in `Noise`, with its curvature on `patch_grid`."""

    log_k: Array
    size: Array
    rise: Array
    zeta: Array


class Aim(NamedTuple):
    """What is looked for.

    Attributes:
        correction: Is added to the table's window.
        dilution: 1 for the patch that makes the most dark matter, as a smaller black hole forms sooner and has more
            time to gain on radiation. 0 for the most probable patch.
    """

    correction: Array | np.ndarray
    dilution: Array | np.float64

    def window(self, log_k: Array, g: Array | None) -> Array:
        """The weights at these scales."""
        return window_at(log_k, g) + self.correction

    def cost(self, size: Array, log_k: Array) -> Array:
        """What the likeliest patch has least of."""
        return size**2 / 2 - self.dilution * log_k


DARK_MATTER = Aim(correction=np.zeros(RADII.size), dilution=np.float64(1))


class Shells(NamedTuple):
    """The shells around some scales: their ks; and a row of their variances for each scale."""

    x: Array
    variances: Array

    def dot(self, a: Array, b: Array) -> Array:
        """The inner product of two noises, with a last axis of length 1."""
        return (self.variances * a * b).sum(-1, keepdims=True)

    def gaussian(self, chi: Array, radii: Array | np.ndarray) -> Array:
        """X at these radii."""
        return (self.variances * chi) @ sinc(self.x, radii)


class Saddle(NamedTuple):
    """The likeliest patch as its shells, their χ and its map's pieces, from which its fluctuations follow."""

    shells: Shells
    chi: Array
    pieces: Pieces | None


def _shells_at(log_k: Array, weights: Array, index: Array, per_efold: int) -> Shells:
    """The shells around these points of a lattice with these weights."""
    offsets = np.arange(round(_LONGEST * per_efold), round(_SHORTEST * per_efold))
    log_x = offsets * (log_k[1] - log_k[0])
    variances = weights.at[index[..., None] + offsets].get(mode="fill", fill_value=0.0, wrap_negative_indices=False)
    longer = jnp.cumsum(weights).at[index + offsets[0]].get(mode="fill", fill_value=0.0, wrap_negative_indices=False)
    return Shells(jnp.exp(log_x), variances.at[..., 0].set(longer) * (log_x < _SHORTEST) + _EMPTY)


class _Search(NamedTuple):
    """χ; the turn of its direction that was last proposed; the share of that taken; and the whole step over |ξ|."""

    chi: Array
    turn: Array
    relaxation: Array
    step: Array


def _linearised(shells: Shells, window: Array, curvature: Curvature, chi: Array) -> tuple[Array, Array]:
    """The windowed curvature, and its gradient by the noise."""
    zeta, slope = curvature(shells.gaussian(chi, RADII))
    return (window * zeta).sum(-1, keepdims=True), (window * slope) @ sinc(shells.x, RADII).T


def _improved(shells: Shells, window: Array, curvature: Curvature, search: _Search, adapt: bool) -> _Search:
    """Turn the noise towards the gradient, and scale it to meet the threshold's tangent plane (Hasofer and Lind)."""
    value, gradient = _linearised(shells, window, curvature, search.chi)
    size = jnp.sqrt(shells.dot(search.chi, search.chi))
    turn = gradient / jnp.sqrt(shells.dot(gradient, gradient)) - search.chi / size
    relaxation = search.relaxation
    if adapt:  # by Aitken's rule
        change = search.turn - turn
        steady = _SETTLED**2  # keeps the share as it is once only rounding is left
        relaxation *= (shells.dot(search.turn, change) + steady) / (shells.dot(change, change) + steady)
        relaxation = jnp.clip(jnp.where(relaxation > 0, relaxation, search.relaxation / 2), *_RELAXATION)
    direction = search.chi / size + relaxation * turn
    direction /= jnp.sqrt(shells.dot(direction, direction))
    along = jnp.maximum(shells.dot(gradient, direction), 1e-100)
    growth = (1 - value + shells.dot(gradient, search.chi)) / (along * size)
    growth = jnp.clip(growth, 1 / _MOST_GROWTH, _MOST_GROWTH)
    step = jnp.sqrt(shells.dot(turn, turn) + (growth - 1) ** 2 + 1e-30)
    return _Search(growth * size * direction, turn, relaxation, step)


def _searched(shells: Shells, window: Array, curvature: Curvature) -> _Search:
    """From the Gaussian's direction, with each sign along a leading axis."""
    linear = window @ sinc(shells.x, RADII).T
    chi = curvature.signs[:, None, None] * _FIRST_CENTRE * linear / shells.dot(jnp.abs(linear), jnp.ones(()))
    ones = jnp.ones_like(chi[..., :1])

    def unfinished(state: tuple[_Search, Array]) -> Array:
        search, count = state
        size = jnp.sqrt(shells.dot(search.chi, search.chi))
        least = jnp.where(search.step < _ROUGHLY, size, jnp.inf).min()
        return in_any(((search.step > _SETTLED) & (size < _HOPELESS * least)).any()) & (count < _MOST_STEPS)

    def step(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        return _improved(shells, window, curvature, state[0], adapt=True), state[1] + 1

    return lax.while_loop(unfinished, step, (_Search(chi, 0 * chi, ones / 2, ones), jnp.array(0)))[0]


class Solution(NamedTuple):
    """For each scale: χ; whether it is a minimum; and `Noise.rise` and `Noise.copies`."""

    chi: Array
    found: Array
    rise: Array
    copies: Array


def _solved(shells: Shells, window: Array, curvature: Curvature | None) -> Solution:
    """The least noise for each row of a window. No map stands for Gaussian curvature."""
    if curvature is None:
        linear = window @ sinc(shells.x, RADII).T
        variance = shells.dot(linear, linear)
        found = variance > 0  # the lattice's weights can be negative beside a spike
        ones = jnp.ones(len(window))
        return Solution(linear / jnp.where(found, variance, 1.0), found[:, 0], ones, ones)

    search = _searched(*lax.stop_gradient((shells, window, curvature)))
    found = search.step < _ROUGHLY

    # A search that failed must stay finite, for the derivatives of the others. It copies the other sign's; or it
    # stands still, without the negative weights that the lattice has beside a spike.
    search = jax.tree.map(lambda x: jnp.where(found, x, x[::-1]), search)
    either = found.any(0)
    shells = shells._replace(variances=jnp.where(either, shells.variances, jnp.abs(shells.variances)))
    relaxation = jnp.where(either, _CAUTION * jnp.minimum(search.relaxation, 1.0), 0.0)
    search = search._replace(chi=jnp.where(either, search.chi, 1.0), relaxation=relaxation)
    search = lax.fori_loop(0, _LAST_STEPS, lambda _, now: _improved(shells, window, curvature, now, False), search)

    actions = shells.dot(search.chi, search.chi)
    found &= search.step < _ROUGHLY  # on a folded map the last steps can run away
    found &= (actions > 0) & (actions < _EMPTY**-0.5)  # a larger one is made of the shells that have no power
    best = jnp.argmin(jnp.where(found, actions, jnp.inf), axis=0)[None]
    chi, action = jnp.take_along_axis(search.chi, best, 0)[0], jnp.take_along_axis(actions, best, 0)[0]
    apart = found & (shells.dot(search.chi, chi) < 0)
    copies = 1 + (apart * jnp.exp(-jnp.abs(actions - action) / 2)).sum(0)
    gradient = _linearised(shells, window, curvature, chi)[1]
    rise = 1 / jnp.maximum(shells.dot(gradient, chi), 1e-3)
    return Solution(chi, found.any(0)[:, 0], rise[:, 0], copies[:, 0])


def _profile_of(shells: Shells, chi: Array, curvature: Curvature | None, radii: Array | np.ndarray) -> Array:
    """The patch's ζ at these radii."""
    x = shells.gaussian(chi, radii)
    return x if curvature is None else curvature(x)[0]


def _of_block(log_k: Array, shells: Shells, window: Array, curvature: Curvature | None) -> tuple[Noise, Array]:
    """The noise of a block's scales, from those and one more at each end; and its χ."""
    chi, found, rise, copies = _solved(shells, window, curvature)
    action = shells.dot(chi, chi)
    size = jnp.sqrt(jnp.where(action > 0, action, 1.0))
    centre, near, far = _profile_of(shells, chi, curvature, np.array([0.0, SHAPE_RADIUS, FAR_RADIUS])).T

    # At the next scale, one mode is one shell further back.
    direction = jnp.pad(chi / size, ((0, 0), (1, 1)), mode="edge")
    before, here, after = direction[:-2, 2:], direction[1:-1, 1:-1], direction[2:, :-2]
    inner = shells._replace(variances=shells.variances[1:-1])
    before, after = (x * jnp.sign(inner.dot(x, here)) for x in (before, after))  # an even map takes either sign
    spacing = log_k[1] - log_k[0]
    turn = jnp.pad(after - before, ((1, 1), (0, 0))) / (2 * spacing)
    turning = shells.dot(turn, turn)[:, 0]

    def shape_of(chi: Array) -> Array:
        return _profile_of(shells, chi, curvature, np.array([SHAPE_RADIUS]))[:, 0]

    noise = Noise(
        log_k=log_k,
        found=found & jnp.roll(found, 1) & jnp.roll(found, -1) & (turning * spacing**2 < _MOST_TURN**2),
        size=size[:, 0],
        rise=rise,
        k_squared=shells.dot(chi, shells.x**2 * chi)[:, 0] / size[:, 0] ** 2,
        turning=turning,
        shape=near - far,
        tilt=jax.jvp(shape_of, (chi,), (turn,))[1],
        far=far,
        centre=centre,
        copies=copies,
    )
    return jax.tree.map(lambda x: x[1:-1], (noise, chi))


def _owner_weights(peaks: Peaks, own_peak: bool) -> Array:
    """For each peak, the weights of the modes that its map acts on: its own, or the whole spectrum's."""
    return peaks.each.weights if own_peak else jnp.broadcast_to(peaks.weights, peaks.each.weights.shape)


def _rough_variance(weights: Array, blocks: np.ndarray) -> Array:
    """About the largest windowed variance in each block."""
    return jnp.correlate(jnp.abs(lax.stop_gradient(weights))[blocks].sum(1), _REACH, mode="same")


def _likeliest_index(noise: Noise, aim: Aim) -> Array:
    return jnp.argmin(jnp.where(noise.found, aim.cost(noise.size, noise.log_k), jnp.inf))


@partial(stage, static_argnums=(4, 5), effort="hot")
def least_noise(
    peaks: Peaks, curvature: Curvature | None, g: Array | None, aim: Aim, own_peak: bool, precision: Precision
) -> tuple[Noise, Likeliest, Saddle]:
    """At every scale that matters. With `own_peak`, each peak has a map of its own, for its own modes."""
    lattice, per_efold = peaks.each.log_k[0], precision.k_per_efold
    blocks = np.arange(lattice.size % per_efold, lattice.size).reshape(-1, per_efold)
    rough = _rough_variance(peaks.weights, blocks)
    owners = jnp.argmax(jax.vmap(partial(_rough_variance, blocks=blocks))(peaks.each.weights), axis=0)
    weights = _owner_weights(peaks, own_peak)

    @jax.checkpoint
    def of_block(first: Array, owner: Array) -> tuple[Noise, Array]:
        index = first + np.arange(-1, per_efold + 1)
        shells = _shells_at(lattice, weights[owner], index, per_efold)
        own = None if curvature is None else curvature.of_peak(owner)
        log_k = lattice[0] + (lattice[1] - lattice[0]) * index
        noise, chi = _of_block(log_k, shells, aim.window(log_k, g), own)
        return noise, chi[_likeliest_index(noise, aim)]

    noise, chis = where_needed(of_block, (blocks[:, 0], owners), rough > _NEGLIGIBLE * rough.max())
    noise = jax.tree.map(jnp.ravel, noise)
    noise = noise._replace(log_k=lattice[blocks.ravel()], size=jnp.where(noise.found, noise.size, 1.0))

    best = _likeliest_index(noise, aim)
    owner = owners[best // per_efold]
    shells = _shells_at(lattice, weights[owner], blocks[0, 0] + best, per_efold)
    own = None if curvature is None else curvature.of_peak(owner)
    shells, chi, own = lax.stop_gradient((shells, chis[best // per_efold], own))
    zeta = _profile_of(shells, chi, own, patch_grid(precision.collapse_points).r)
    saddle = Saddle(shells, chi, None if own is None else own.pieces)
    return noise, Likeliest(noise.log_k[best], noise.size[best], noise.rise[best], zeta), saddle
