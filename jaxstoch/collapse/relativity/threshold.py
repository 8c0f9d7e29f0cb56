"""The factor on a profile at which it first collapses, by bisection."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ...base.constants import STANDARD_MODEL_G
from ...base.failures import first_failure, nan_unless
from ...base.status import Status
from ...boundary.arguments import as_scalar, public, require
from ...boundary.reporting import raise_on_failure
from ...boundary.stages import jit_stage
from ...numerics.precision import DEFAULT, Precision
from .evolution import INNER_SHARE, Fate, evolve, normal_at
from .misner_sharp import Universe
from .profile import checked_profile

_USUAL_SLOPE = 0.57  # the largest −rζ′ at the threshold, which is 0.37 to 1 by the shape
_FIRST_STRIDE = 0.08  # in ln of the factor, from that guess. It doubles until the threshold is bracketed
_LONGEST_STRIDE = 0.4
_MOST_RUNS = 40
_WIDEST_UNDECIDED = 0.2  # in ln of the factor: a band of undecided runs this wide ends the search
WIDTH_FOR_NORMAL = 3e-4  # that of a bracket from whose lower end the normal is good to 1%


class Bracket(NamedTuple):
    """What the runs so far tell of the threshold, in ln of the factor on ζ. Each is infinite until there is one.

    Attributes:
        dispersed: The largest that dispersed.
        collapsed: The least that collapsed.
        first_undecided: The least between those two whose run gave no answer.
        last_undecided: The largest such.
        runs: The number of runs.
    """

    dispersed: Array
    collapsed: Array
    first_undecided: Array
    last_undecided: Array
    runs: Array

    @property
    def factor(self) -> Array:
        """The factor at the middle of the bracket."""
        return jnp.exp((self.dispersed + self.collapsed) / 2)

    @property
    def width(self) -> Array:
        """The bracket's width, as a share of the factor."""
        return self.collapsed - self.dispersed

    def widest_gap(self) -> tuple[Array, Array]:
        """The ends of the interval to bisect: the wider one beside the undecided band, or else the whole bracket."""
        lower_gap_end = jnp.minimum(self.first_undecided, self.collapsed)
        upper_gap_start = jnp.maximum(self.last_undecided, self.dispersed)
        lower_is_wider = lower_gap_end - self.dispersed >= self.collapsed - upper_gap_start
        low = jnp.where(lower_is_wider, self.dispersed, upper_gap_start)
        high = jnp.where(lower_is_wider, lower_gap_end, self.collapsed)
        return low, high

    def after(self, trial: Array, fate: Array) -> "Bracket":
        """The bracket after one more run, at this ln of the factor and with this `Fate`."""
        dispersed = jnp.where(fate == Fate.DISPERSED, trial, self.dispersed)
        collapsed = jnp.where(fate == Fate.COLLAPSED, trial, self.collapsed)
        candidates = jnp.stack([self.first_undecided, self.last_undecided, trial])
        undecided = (candidates > dispersed) & (candidates < collapsed)  # a trial that was decided is now an end
        first_undecided = jnp.where(undecided, candidates, jnp.inf).min()
        last_undecided = jnp.where(undecided, candidates, -jnp.inf).max()
        return Bracket(dispersed, collapsed, first_undecided, last_undecided, self.runs + 1)


@partial(jit_stage, optimisation="full")
def bracketed(universe: Universe, zeta: Array, guess: Array, stride: Array, width: Array) -> Bracket:
    """Bracket the factor on ζ at which it first collapses.

    From the factor `guess`, steps that start at `stride` double until the fate changes. Bisection then narrows the
    bracket to `width`, or as far as undecided runs allow. Both lengths are in ln of the factor.
    """
    universe, zeta, guess = lax.stop_gradient((universe, zeta, guess))

    def unfinished(bracket: Bracket) -> Array:
        low, high = bracket.widest_gap()
        can_narrow = high - low > width / 4  # beside an undecided band, a smaller gap has little to give
        hopeless = (bracket.last_undecided - bracket.first_undecided > _WIDEST_UNDECIDED) | ~jnp.isfinite(guess)
        return (bracket.width > width) & can_narrow & ~hopeless & (bracket.runs < _MOST_RUNS)

    def run_once(bracket: Bracket) -> Bracket:
        low, high = bracket.widest_gap()
        next_stride = jnp.minimum(stride * 2.0 ** (bracket.runs - 1), _LONGEST_STRIDE)
        trial = jnp.select(
            [bracket.runs == 0, jnp.isinf(low), jnp.isinf(high)],
            [jnp.log(guess), high - next_stride, low + next_stride],
            default=(low + high) / 2,
        )
        run, _ = evolve(universe, jnp.exp(trial) * zeta)
        return bracket.after(trial, run.fate)

    inf = jnp.full((), jnp.inf)
    unknown = Bracket(dispersed=-inf, collapsed=inf, first_undecided=inf, last_undecided=-inf, runs=jnp.zeros((), int))
    return lax.while_loop(unfinished, run_once, unknown)


def _bracket_without_guess(universe: Universe, zeta: Array, width: Array) -> Bracket:
    """As `bracketed`, from the factor that gives ζ the slope that is usual at a threshold."""
    grid = universe.grid
    slope = jnp.where(grid.r < INNER_SHARE * grid.r[-1], -grid.r * grid.slope(zeta), 0.0)
    guess = _USUAL_SLOPE / jnp.abs(slope).max()
    return bracketed(universe, zeta, guess, jnp.array(_FIRST_STRIDE), width)


@jax.custom_jvp
def _threshold(universe: Universe, zeta: Array, rtol: Array) -> Array:
    """The factor on ζ at which it first collapses; NaN unless that is known to the relative error `rtol`."""
    bracket = _bracket_without_guess(universe, zeta, rtol)
    return nan_unless(bracket.width < 2 * rtol, bracket.factor)


@_threshold.defjvp
def _threshold_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The factor μ changes so that μζ stays on the threshold's surface: normal · d(μζ) = 0."""
    universe, zeta, rtol = primals
    _, zeta_change, _ = tangents
    bracket = _bracket_without_guess(universe, zeta, jnp.minimum(rtol, WIDTH_FOR_NORMAL))
    factor = nan_unless(bracket.width < 2 * rtol, bracket.factor)
    normal = normal_at(universe, jnp.exp(bracket.dispersed) * zeta)
    return factor, -factor * (normal @ zeta_change) / (normal @ zeta)


@partial(jit_stage, optimisation="full")
def threshold_of(universe: Universe, zeta: Array, rtol: Array) -> Array:
    """As `collapse_threshold`, for a curvature on a grid. Only ζ has derivatives."""
    return _threshold(lax.stop_gradient(universe), zeta, lax.stop_gradient(rtol))


@public
def collapse_threshold(
    r: ArrayLike,
    zeta: ArrayLike,
    *,
    g: ArrayLike | None = STANDARD_MODEL_G,
    rtol: float = 1e-3,
    precision: Precision | None = None,
) -> Array:
    """The factor on a spherical curvature perturbation at which it first collapses, by general relativity.

    It bisects between simulations. Its gradient by `zeta` comes from one of them, run backwards.

    Args:
        r: Ascending comoving radii in Mpc, from the centre to where ζ has fallen off.
        zeta: The curvature at each, far outside the horizon, where the metric is a² e^(2ζ) (dr² + r² dΩ²).
        g: Any number stands for pure radiation, in which the size of the patch does not matter. With None the fluid
            is the Standard Model's plasma, which is softer around the QCD crossover.
        rtol: The relative error of the bisection, from 1e-5 to 0.1. That of the grid is about 1e-4.
        precision: The numerical settings: `collapse_points`.

    Returns:
        The factor, as one number. Under `jit` or `vmap` it is NaN where this would raise.

    Raises:
        JaxstochError: If the profile does not fall off or is too coarse, or if the runs nearest to the threshold are
            undecided over more than `rtol`.

    Example:
        >>> r = np.linspace(0, 6, 200)
        >>> print(f"{js.collapse_threshold(r, np.exp(-r**2)):.2f}")
        0.80
    """
    tolerance = as_scalar("rtol", rtol)
    require(rtol, lambda x: (x >= 1e-5) & (x <= 0.1), "rtol must lie between 1e-5 and 0.1")
    g = None if g is None else as_scalar("g", g)
    profile = checked_profile(r, zeta, g, (precision or DEFAULT).collapse_points)
    factor = threshold_of(profile.universe, profile.zeta, tolerance)
    raise_on_failure(first_failure((jnp.isnan(factor), Status.COLLAPSE_UNRESOLVED)))
    return factor
