"""The least noise ξ that reaches the window's threshold, at every scale s, for Gaussian curvature or a map ζ = F(X).

A shell is the modes of one |k|. Each has one unit normal ξ, so that X(r) = Σ √variance ξ sin(kr)/kr. The search is
over χ = ξ/√variance, in which the variances are only weights of inner products: |ξ|² = Σ variance χ². The scales are
the points of the spectrum's lattice in ln k, and are solved in blocks of an e-fold.

Arrays have the shells along their last axis, and the scales before that. In a search, the sign of X(0) comes first.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...boundary.batches import in_any, where_needed
from ...boundary.stages import jit_stage
from ...inflation.peaks import Peaks
from ...numerics.precision import Precision
from ..maps.function import Pointwise
from ..maps.pieces import Pieces
from .window import FAR_RADIUS, RADII, SHAPE_RADIUS, patch_grid, sinc, window_at

# F goes straight on where it is steeper. A patch that reaches so far is all but trapped, and collapses in any case.
_STEEPEST = 300.0
_LEAST_G = 1e-12  # keeps ln G finite where a map ends
_SERIES = 1e-6  # below this, ln(1 + z)/z is 1 − z/2

_LONGEST_SHELL = -4.0  # in ln ks. Longer modes are one constant
_SHORTEST_SHELL = 2.5  # the window hides shorter ones
_MOST_WINDOW_SQUARED = np.array([1e-4, 5e-3, 0.2, 1, 1, 1, 0.02, 0, 0])  # for modes 4 e-folds longer to 4 shorter
_NEGLIGIBLE = 5e-5  # of the largest windowed variance: the steepest map cannot make up for less
_TINY = 1e-100  # the variance of a shell without power, which keeps the inner products positive

_FIRST_CENTRE = 0.2  # the X(0) from which a search starts; it is below where maps turn or diverge
_MOST_GROWTH = 1.5  # of |ξ| in one step
_CONVERGED = 1e-6  # the step, as a share of |ξ|, that ends a search
_GOOD_ENOUGH = 1e-2  # a search that ends with a step this short has |ξ| to its square, and counts
_MOST_STEPS = 80
_HOPELESS = 4.0  # times the least |ξ| of its block: a search that gets this far is given up
_RELAXATION_RANGE = 0.02, 1.5  # of the share of a turn that is taken
_LAST_STEPS = 6  # are taken with derivatives, which converge as the search did
_LAST_RELAXATION = 0.8  # times the search's own, which those steps keep
_MOST_SENSITIVITY = 1e3  # keeps d ln|ξ|/dε finite where a search has failed
_MOST_TURN = 0.45  # radians from one scale to the next. A search that turns more has jumped to another minimum


class LeastNoise(NamedTuple):
    """The least noise, with a value for each scale.

    Attributes:
        log_k: ln(Mpc/s).
        found: Whether it is known. Elsewhere the rest is finite, and means nothing.
        xi_norm: u = |ξ|.
        sensitivity: d ln u/dε, for a windowed curvature of 1 + ε. It is 1 for Gaussian curvature.
        k_squared: The mean of (ks)², weighted by ξ².
        turn_rate_squared: λ², where λ is the rate at which the direction of ξ turns with ln s.
        shape: The patch's ζ at `SHAPE_RADIUS`, less that at `FAR_RADIUS`.
        shape_change: The change of `shape` by a further noise equal to d(ξ/u)/d ln k.
        far_zeta: ζ at `FAR_RADIUS`.
        central_zeta: ζ at r = 0.
        multiplicity: 1, or up to 2 where X of the other sign is nearly as likely.
    """

    log_k: Array
    found: Array
    xi_norm: Array
    sensitivity: Array
    k_squared: Array
    turn_rate_squared: Array
    shape: Array
    shape_change: Array
    far_zeta: Array
    central_zeta: Array
    multiplicity: Array


class LikeliestPatch(NamedTuple):
    """The patch of the least `Objective.cost`: as in `LeastNoise`, with its curvature on `patch_grid`."""

    log_k: Array
    xi_norm: Array
    sensitivity: Array
    zeta: Array


class Objective(NamedTuple):
    """Which patches collapse, and which of them is the likeliest.

    Attributes:
        correction: Is added to the weights of the table's window.
        growth: 1 for the patch that makes the most dark matter: a smaller black hole forms sooner, and gains on
            radiation by a factor that goes as k. 0 for the most probable patch.
    """

    correction: Array | np.ndarray
    growth: Array | np.float64

    def window(self, log_k: Array, g: Array | None) -> Array:
        """The window's weights at `RADII`, with a row for each of these scales."""
        return window_at(log_k, g) + self.correction[None]

    def cost(self, xi_norm: Array, log_k: Array) -> Array:
        """−ln of a patch's probability, or of the dark matter that it makes, to leading order."""
        return xi_norm**2 / 2 - self.growth * log_k


MOST_DARK_MATTER = Objective(correction=np.zeros(RADII.size), growth=np.float64(1))
MOST_PROBABLE = MOST_DARK_MATTER._replace(growth=np.float64(0))


class ExtendedMap(NamedTuple):
    """A map ζ = F(X) that goes straight on where it would end or diverge, so that a search can step anywhere.

    Attributes:
        pieces: The map as a table, with G = 1/F′ straight between its values of X.
        function: F itself, if a user gave it. Only such a map can fall as well as rise.
    """

    pieces: Pieces
    function: Pointwise | None

    @property
    def signs(self) -> np.ndarray:
        """The signs that X can have at the centre of a collapsing patch."""
        return np.array([1.0] if self.function is None else [1.0, -1.0])

    def of_peak(self, index: Array) -> "ExtendedMap":
        """One peak's map, from pieces that have the peaks along a leading axis."""
        return self._replace(pieces=jax.tree.map(lambda x: x[index], self.pieces))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """F(X) − F(0), and F′(X)."""
        low, high = self._domain()
        nearest = jnp.clip(x, low, high)
        zeta, slope = self._within_domain(nearest)
        zeta_at_zero, _ = self._within_domain(jnp.zeros(()))
        return zeta + slope * (x - nearest) - zeta_at_zero, slope

    def _domain(self) -> tuple[Array, Array]:
        """The X on each side of 0 at which F ends, or first gets steeper than `_STEEPEST`."""
        # A function's outermost pieces only continue it.
        pieces = self.pieces if self.function is None else jax.tree.map(lambda y: y[1:-1], self.pieces)
        x = pieces.x
        margin = jnp.abs(pieces.g) - 1 / _STEEPEST  # negative where F is too steep
        crosses = margin[1:] * margin[:-1] < 0
        crossing = x[:-1] + jnp.diff(x) * margin[:-1] / jnp.where(crosses, margin[:-1] - margin[1:], 1.0)
        low = jnp.where(crosses & (crossing < 0) & (margin[1:] > 0), crossing, x[0]).max()
        high = jnp.where(crosses & (crossing > 0) & (margin[:-1] > 0), crossing, x[-1]).min()
        return low, high

    def _within_domain(self, x: Array) -> tuple[Array, Array]:
        """F(X), up to a constant, and F′(X): from the function, or else by integrating 1/G over the pieces."""
        if self.function is not None:
            return jax.jvp(jnp.vectorize(self.function), (x,), (jnp.ones_like(x),))
        nodes = self.pieces.x
        g = jnp.maximum(self.pieces.g, _LEAST_G)
        zeta_at_nodes = jnp.pad(jnp.cumsum(_integral_of_inverse(jnp.diff(nodes), g[:-1], g[1:])), (1, 0))
        i = jnp.searchsorted(nodes[1:-1], x, method="compare_all")
        g_at_x = g[i] + (g[i + 1] - g[i]) * (x - nodes[i]) / (nodes[i + 1] - nodes[i])
        return zeta_at_nodes[i] + _integral_of_inverse(x - nodes[i], g[i], g_at_x), 1 / g_at_x


def _integral_of_inverse(width: Array, first: Array, last: Array) -> Array:
    """∫ dX/G over an interval of this width, on which G goes straight from `first` to `last`."""
    change = last / first - 1
    small = jnp.abs(change) < _SERIES
    nonzero = jnp.where(small, 1.0, change)
    return width / first * jnp.where(small, 1 - change / 2, jnp.log1p(nonzero) / nonzero)


class Shells(NamedTuple):
    """The shells around some scales: the ks of each shell, and its variance at each scale."""

    ks: Array
    variances: Array

    def dot(self, a: Array, b: Array) -> Array:
        """The inner product of two noises that are given as χ. It keeps the shells' axis, with a length of 1."""
        return (self.variances * a * b).sum(-1, keepdims=True)

    def norm(self, chi: Array) -> Array:
        """|ξ|, shaped as `dot` gives it."""
        return jnp.sqrt(self.dot(chi, chi))

    def gaussian_profile(self, chi: Array, radii: Array | np.ndarray) -> Array:
        """X at these radii, which take the place of the shells' axis."""
        return (self.variances * chi) @ sinc(self.ks, radii)

    def profile(self, chi: Array, curvature_map: ExtendedMap | None, radii: Array | np.ndarray) -> Array:
        """ζ at these radii. Without a map it is X."""
        x = self.gaussian_profile(chi, radii)
        if curvature_map is None:
            return x
        zeta, _ = curvature_map(x)
        return zeta

    def in_modes(self, weights: Array) -> Array:
        """W(ks) of each shell, for weights at `RADII`. It is the gradient of Σ w X by the noise, as a χ."""
        return weights @ sinc(self.ks, RADII).T


def _shells_at(log_k: Array, variances: Array, index: Array, per_efold: int) -> Shells:
    """The shells around the scales of these indices, on a lattice with these ln k and a variance at each."""
    offsets = np.arange(round(_LONGEST_SHELL * per_efold), round(_SHORTEST_SHELL * per_efold))
    log_ks = offsets * (log_k[1] - log_k[0])

    def zero_outside(values: Array, at: Array) -> Array:
        return values.at[at].get(mode="fill", fill_value=0.0, wrap_negative_indices=False)

    def variances_around(centre: Array) -> Array:
        all_longer = zero_outside(jnp.cumsum(variances), centre + offsets[0])  # the first shell stands for them
        own = zero_outside(variances, centre + offsets).at[0].set(all_longer)
        return own * (log_ks < _SHORTEST_SHELL) + _TINY  # on a coarse lattice the offsets reach too far

    return Shells(jnp.exp(log_ks), jax.vmap(variances_around)(index) if index.ndim else variances_around(index))


class _Search(NamedTuple):
    """The search for the least noise, after a step.

    Attributes:
        chi: The noise.
        turn: The change of its direction that the step proposed.
        relaxation: The share of that turn which was taken.
        step: The length of the whole step, over |ξ|.
    """

    chi: Array
    turn: Array
    relaxation: Array
    step: Array


class _Threshold(NamedTuple):
    """The condition Σ w F(X) = 1 on the noise, at each scale, and the search for the least noise that meets it."""

    shells: Shells
    window: Array
    curvature_map: ExtendedMap

    def value_and_gradient(self, chi: Array) -> tuple[Array, Array]:
        """The windowed curvature Σ w F(X), and its gradient by the noise, as a χ."""
        zeta, slope = self.curvature_map(self.shells.gaussian_profile(chi, RADII))
        return (self.window * zeta).sum(-1, keepdims=True), self.shells.in_modes(self.window * slope)

    def step(self, search: _Search, adapt_relaxation: bool) -> _Search:
        """One step of Hasofer and Lind: turn the noise towards the gradient, and scale it to the tangent plane."""
        shells = self.shells
        value, gradient = self.value_and_gradient(search.chi)
        norm = shells.norm(search.chi)
        turn = gradient / shells.norm(gradient) - search.chi / norm
        relaxation = _aitken_relaxation(shells, search, turn) if adapt_relaxation else search.relaxation
        direction = search.chi / norm + relaxation * turn
        direction /= shells.norm(direction)

        # The factor on |ξ| at which the linearised value is 1, in the new direction.
        slope = jnp.maximum(shells.dot(gradient, direction), _TINY)
        growth = (1 - value + shells.dot(gradient, search.chi)) / (slope * norm)
        growth = jnp.clip(growth, 1 / _MOST_GROWTH, _MOST_GROWTH)
        step = jnp.sqrt(shells.dot(turn, turn) + (growth - 1) ** 2 + 1e-30)  # √0 has no derivative
        return _Search(growth * norm * direction, turn, relaxation, step)

    def search(self) -> _Search:
        """Take steps until all scales have converged. They start from the Gaussian's direction, with each sign."""
        gaussian = self.shells.in_modes(self.window)
        most_central_x = self.shells.dot(jnp.abs(gaussian), jnp.ones(()))
        chi = self.curvature_map.signs[:, None, None] * _FIRST_CENTRE * gaussian / most_central_x
        ones = jnp.ones_like(chi[..., :1])
        start = _Search(chi, turn=jnp.zeros_like(chi), relaxation=ones / 2, step=ones)

        def unfinished(state: tuple[_Search, Array]) -> Array:
            search, steps = state
            norm = self.shells.norm(search.chi)
            least_norm = jnp.where(search.step < _GOOD_ENOUGH, norm, jnp.inf).min()
            worth_a_step = (search.step > _CONVERGED) & (norm < _HOPELESS * least_norm)
            return in_any(worth_a_step.any()) & (steps < _MOST_STEPS)

        def advance(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
            search, steps = state
            return self.step(search, adapt_relaxation=True), steps + 1

        search, _ = lax.while_loop(unfinished, advance, (start, jnp.array(0)))
        return search

    def with_derivatives(self, search: _Search) -> _Search:
        """Take a few more steps after a finished search. JAX differentiates these, and not the search.

        A search that failed must stay finite, for the derivatives of the others. It copies the other sign's; if that
        failed too, it does not turn.
        """
        found = search.step < _GOOD_ENOUGH
        either_found = found.any(0, keepdims=True)
        search = jax.tree.map(lambda x: jnp.where(found, x, x[::-1]), search)
        search = search._replace(
            chi=jnp.where(either_found, search.chi, 1.0),
            relaxation=jnp.where(either_found, _LAST_RELAXATION * jnp.minimum(search.relaxation, 1.0), 0.0),
        )
        return lax.fori_loop(0, _LAST_STEPS, lambda _, now: self.step(now, adapt_relaxation=False), search)


def _aitken_relaxation(shells: Shells, search: _Search, turn: Array) -> Array:
    """The share of a new turn to take, by Aitken's rule: the secant through this turn and the last one."""
    change = search.turn - turn
    floor = _CONVERGED**2  # keeps the share as it is once only rounding is left
    secant = (shells.dot(search.turn, change) + floor) / (shells.dot(change, change) + floor)
    relaxation = search.relaxation * secant
    return jnp.clip(jnp.where(relaxation > 0, relaxation, search.relaxation / 2), *_RELAXATION_RANGE)


class _Minima(NamedTuple):
    """For each scale: χ of the least noise, and those fields of `LeastNoise`."""

    chi: Array
    found: Array
    sensitivity: Array
    multiplicity: Array


def _gaussian_minima(shells: Shells, window: Array) -> _Minima:
    """The least noise for Gaussian curvature, in closed form: χ = W/Σ variance W²."""
    in_modes = shells.in_modes(window)
    variance = shells.dot(in_modes, in_modes)
    found = variance > 0  # the lattice's variances can be negative beside a spike
    ones = jnp.ones(len(window))
    return _Minima(in_modes / jnp.where(found, variance, 1.0), found[:, 0], sensitivity=ones, multiplicity=ones)


def _mapped_minima(shells: Shells, window: Array, curvature_map: ExtendedMap) -> _Minima:
    """The least noise for a map: the better of the searches from each sign of X(0)."""
    shells = shells._replace(variances=shells.variances[None])  # the axis of the signs
    search = lax.stop_gradient(_Threshold(shells, window[None], curvature_map)).search()
    found = search.step < _GOOD_ENOUGH
    # Where both signs failed, the negative variances that the lattice has beside a spike could give NaN.
    variances = jnp.where(found.any(0, keepdims=True), shells.variances, jnp.abs(shells.variances))
    shells = shells._replace(variances=variances)
    threshold = _Threshold(shells, window[None], curvature_map)
    search = threshold.with_derivatives(search)

    xi_squared = shells.dot(search.chi, search.chi)
    found &= search.step < _GOOD_ENOUGH  # on a folded map the last steps can run away
    found &= (xi_squared > 0) & (xi_squared < _TINY**-0.5)  # a larger one is made of the shells that have no power
    best_sign = jnp.argmin(jnp.where(found, xi_squared, jnp.inf), axis=0, keepdims=True)
    chi = jnp.take_along_axis(search.chi, best_sign, axis=0)
    least_xi_squared = jnp.take_along_axis(xi_squared, best_sign, axis=0)

    # A minimum in the opposite direction adds its own probability.
    opposite = found & (shells.dot(search.chi, chi) < 0)
    multiplicity = 1 + (opposite * jnp.exp(-jnp.abs(xi_squared - least_xi_squared) / 2)).sum(0)
    _, gradient = threshold.value_and_gradient(chi)
    sensitivity = 1 / jnp.maximum(shells.dot(gradient, chi), 1 / _MOST_SENSITIVITY)
    return _Minima(chi[0], found.any(0)[:, 0], sensitivity[0, :, 0], multiplicity[:, 0])


def _turn_with_scale(shells: Shells, direction: Array, spacing: Array) -> Array:
    """d(ξ/u)/d ln k as a χ, by central differences between scales `spacing` apart. It is 0 at the first and last."""
    # At the next scale, one mode is one shell further back.
    padded = jnp.pad(direction, ((0, 0), (1, 1)), mode="edge")
    before = padded[:-2, 2:]
    here = padded[1:-1, 1:-1]
    after = padded[2:, :-2]
    inner = shells._replace(variances=shells.variances[1:-1])
    before, after = (x * jnp.sign(inner.dot(x, here)) for x in (before, after))  # an even map takes either sign
    return jnp.pad(after - before, ((1, 1), (0, 0))) / (2 * spacing)


def _solve_block(
    log_k: Array, shells: Shells, window: Array, curvature_map: ExtendedMap | None
) -> tuple[LeastNoise, Array]:
    """The least noise at a block's scales, and its χ. The arguments have one more scale at each end, for slopes."""
    if curvature_map is None:
        chi, found, sensitivity, multiplicity = _gaussian_minima(shells, window)
    else:
        chi, found, sensitivity, multiplicity = _mapped_minima(shells, window, curvature_map)
    xi_squared = shells.dot(chi, chi)
    xi_norm = jnp.sqrt(jnp.where(xi_squared > 0, xi_squared, 1.0))
    central_zeta, near_zeta, far_zeta = shells.profile(chi, curvature_map, np.array([0.0, SHAPE_RADIUS, FAR_RADIUS])).T

    spacing = log_k[1] - log_k[0]
    turn = _turn_with_scale(shells, chi / xi_norm, spacing)
    turn_rate_squared = shells.dot(turn, turn)[:, 0]
    _, near_change = jax.jvp(lambda x: shells.profile(x, curvature_map, np.array([SHAPE_RADIUS])), (chi,), (turn,))
    neighbours_found = jnp.roll(found, 1) & jnp.roll(found, -1)
    noise = LeastNoise(
        log_k=log_k,
        found=found & neighbours_found & (turn_rate_squared * spacing**2 < _MOST_TURN**2),
        xi_norm=xi_norm[:, 0],
        sensitivity=sensitivity,
        k_squared=shells.dot(chi, shells.ks[None] ** 2 * chi)[:, 0] / xi_norm[:, 0] ** 2,
        turn_rate_squared=turn_rate_squared,
        shape=near_zeta - far_zeta,
        shape_change=near_change[:, 0],
        far_zeta=far_zeta,
        central_zeta=central_zeta,
        multiplicity=multiplicity,
    )
    return jax.tree.map(lambda x: x[1:-1], (noise, chi))


def _rough_windowed_variance(variances: Array, blocks: np.ndarray) -> Array:
    """About the largest Σ variance W² among the scales of each block. `blocks` has a row of indices for each."""
    by_block = jnp.abs(lax.stop_gradient(variances))[blocks].sum(1)
    return jnp.correlate(by_block, _MOST_WINDOW_SQUARED, mode="same")


def _likeliest_index(noise: LeastNoise, objective: Objective) -> Array:
    """The index of the scale with the least cost, among those at which the noise is known."""
    return jnp.argmin(jnp.where(noise.found, objective.cost(noise.xi_norm, noise.log_k), jnp.inf))


class Saddle(NamedTuple):
    """The likeliest patch as its shells, their χ and its map's pieces, from which its fluctuations follow."""

    shells: Shells
    chi: Array
    pieces: Pieces | None


class AllScales(NamedTuple):
    """The least noise at every scale, and the likeliest of those patches in two forms."""

    noise: LeastNoise
    likeliest: LikeliestPatch
    saddle: Saddle


@partial(jit_stage, static_argnums=(4, 5), optimisation="full")
def least_noise(
    peaks: Peaks, maps: ExtendedMap | None, g: Array | None, objective: Objective, own_modes: bool, precision: Precision
) -> AllScales:
    """The least noise at every scale that has enough power to matter. Without `maps` the curvature is Gaussian.

    Each block of scales takes the map of the peak that gives it the most variance. With `own_modes` it also takes the
    modes of that peak alone, and otherwise those of the whole spectrum.
    """
    lattice = peaks.each.log_k[0]
    per_efold = precision.k_per_efold
    blocks = np.arange(lattice.size % per_efold, lattice.size).reshape(-1, per_efold)
    peak_of_block = jnp.argmax(jax.vmap(partial(_rough_windowed_variance, blocks=blocks))(peaks.each.weights), axis=0)

    def shells_and_map(index: Array, peak: Array) -> tuple[Shells, ExtendedMap | None]:
        variances = peaks.each.weights[peak] if own_modes else peaks.weights
        return _shells_at(lattice, variances, index, per_efold), None if maps is None else maps.of_peak(peak)

    @jax.checkpoint
    def solve_from(first: Array, peak: Array) -> tuple[LeastNoise, Array]:
        """The noise of the block that starts at this index, and χ of its likeliest scale."""
        index = first + np.arange(-1, per_efold + 1)
        log_k = lattice[0] + (lattice[1] - lattice[0]) * index
        shells, curvature_map = shells_and_map(index, peak)
        noise, chi = _solve_block(log_k, shells, objective.window(log_k, g), curvature_map)
        return noise, chi[_likeliest_index(noise, objective)]

    variance = _rough_windowed_variance(peaks.weights, blocks)
    matters = variance > _NEGLIGIBLE * variance.max()
    by_block, chi_of_block = where_needed(solve_from, (blocks[:, 0], peak_of_block), matters)
    noise = jax.tree.map(jnp.ravel, by_block)
    noise = noise._replace(log_k=lattice[blocks.ravel()], xi_norm=jnp.where(noise.found, noise.xi_norm, 1.0))

    best = _likeliest_index(noise, objective)
    block = best // per_efold
    shells, curvature_map = lax.stop_gradient(shells_and_map(blocks[0, 0] + best, peak_of_block[block]))
    chi = lax.stop_gradient(chi_of_block[block])
    zeta = shells.profile(chi, curvature_map, patch_grid(precision.collapse_points).r)
    likeliest = LikeliestPatch(noise.log_k[best], noise.xi_norm[best], noise.sensitivity[best], zeta)
    return AllScales(noise, likeliest, Saddle(shells, chi, None if curvature_map is None else curvature_map.pieces))
