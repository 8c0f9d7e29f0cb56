"""The factor on a profile at which it first collapses, by bisection."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ...base.constants import STANDARD_MODEL_G
from ...base.errors import JaxstochError
from ...base.failures import first_failure, nan_unless
from ...base.status import Status
from ...boundary.arguments import as_scalar, public
from ...boundary.reporting import raise_on_failure
from ...boundary.stages import stage
from ...boundary.tracing import is_concrete
from ...numerics.precision import DEFAULT, Precision
from .evolution import INNER_SHARE, Fate, Universe, evolve, normal_at
from .profile import checked_profile

_USUAL_SLOPE = 0.57  # the largest −rζ′ at the threshold, which is 0.37 to 1 by the shape
_FIRST_STRIDE, _LONGEST_STRIDE = 0.08, 0.4  # in ln of the factor, until the threshold is bracketed
_MOST_RUNS = 40
_HOPELESS = 0.2  # in ln of the factor: a band of undecided runs this wide ends the search
FOR_NORMAL = 3e-4  # the width of a bracket from whose lower end the normal is good to 1%


class Bracket(NamedTuple):
    """ln of the largest factor that dispersed, and of the least that collapsed; between them, of those left undecided.

    Each is infinite until there is one.
    """

    dispersed: Array
    collapsed: Array
    first_undecided: Array
    last_undecided: Array
    runs: Array

    @property
    def factor(self) -> Array:
        """The middle of the bracket."""
        return jnp.exp((self.dispersed + self.collapsed) / 2)

    @property
    def width(self) -> Array:
        """Its relative width."""
        return self.collapsed - self.dispersed

    def widest_gap(self) -> tuple[Array, Array]:
        """The ends of the wider side of the undecided band, or of the whole bracket."""
        below = self.dispersed, jnp.minimum(self.first_undecided, self.collapsed)
        above = jnp.maximum(self.last_undecided, self.dispersed), self.collapsed
        lower = below[1] - below[0] >= above[1] - above[0]
        return jnp.where(lower, below[0], above[0]), jnp.where(lower, below[1], above[1])

    def after(self, trial: Array, fate: Array) -> "Bracket":
        """With one more run."""
        dispersed = jnp.where(fate == Fate.DISPERSED, trial, self.dispersed)
        collapsed = jnp.where(fate == Fate.COLLAPSED, trial, self.collapsed)
        undecided = jnp.stack([self.first_undecided, self.last_undecided, trial])
        between = (undecided > dispersed) & (undecided < collapsed)
        first, last = jnp.where(between, undecided, jnp.inf).min(), jnp.where(between, undecided, -jnp.inf).max()
        return Bracket(dispersed, collapsed, first, last, self.runs + 1)


def usual_factor(universe: Universe, zeta: Array) -> Array:
    """A first guess of the threshold."""
    grid = universe.grid
    slope = jnp.where(grid.r < INNER_SHARE * grid.r[-1], -grid.r * grid.slope(zeta), 0.0)
    return _USUAL_SLOPE / jnp.abs(slope).max()


@partial(stage, effort="hot")
def bracketed(universe: Universe, zeta: Array, guess: Array, stride: Array, width: Array) -> Bracket:
    """Stride away from a guess until the fate changes, then bisect down to this width."""
    universe, zeta, guess = lax.stop_gradient((universe, zeta, guess))

    def going(bracket: Bracket) -> Array:
        low, high = bracket.widest_gap()
        hopeless = (bracket.last_undecided - bracket.first_undecided > _HOPELESS) | ~jnp.isfinite(guess)
        return (bracket.width > width) & (high - low > width / 4) & ~hopeless & (bracket.runs < _MOST_RUNS)

    def run_once(bracket: Bracket) -> Bracket:
        low, high = bracket.widest_gap()
        reach = jnp.minimum(stride * 2.0 ** (bracket.runs - 1), _LONGEST_STRIDE)
        trial = jnp.select(
            [bracket.runs == 0, jnp.isinf(low), jnp.isinf(high)],
            [jnp.log(guess), high - reach, low + reach],
            (low + high) / 2,
        )
        run, _ = evolve(universe, jnp.exp(trial) * zeta)
        return bracket.after(trial, run.fate)

    infinity = jnp.full((), jnp.inf)
    return lax.while_loop(going, run_once, Bracket(-infinity, infinity, infinity, -infinity, jnp.zeros((), int)))


@jax.custom_jvp
def _threshold(universe: Universe, zeta: Array, rtol: Array) -> Array:
    """NaN unless it is known to this relative error."""
    bracket = bracketed(universe, zeta, usual_factor(universe, zeta), jnp.array(_FIRST_STRIDE), rtol)
    return nan_unless(bracket.width < 2 * rtol, bracket.factor)


@_threshold.defjvp
def _along_surface(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The factor changes so that the profile stays on the threshold's surface."""
    universe, zeta, rtol = primals
    width = jnp.minimum(rtol, FOR_NORMAL)
    bracket = bracketed(universe, zeta, usual_factor(universe, zeta), jnp.array(_FIRST_STRIDE), width)
    factor = nan_unless(bracket.width < 2 * rtol, bracket.factor)
    normal = normal_at(universe, jnp.exp(bracket.dispersed) * zeta)
    return factor, -factor * (normal @ tangents[1]) / (normal @ zeta)


@partial(stage, effort="hot")
def threshold_of(universe: Universe, zeta: Array, rtol: Array) -> Array:
    """As `collapse_threshold`, on a grid."""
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
    if is_concrete(rtol) and not 1e-5 <= rtol <= 0.1:
        raise JaxstochError(f"rtol must lie between 1e-5 and 0.1; got {rtol}.")
    g = None if g is None else as_scalar("g", g)
    profile = checked_profile(r, zeta, g, (precision or DEFAULT).collapse_points)
    factor = threshold_of(profile.universe, profile.zeta, tolerance)
    raise_on_failure(first_failure((jnp.isnan(factor), Status.COLLAPSE_UNRESOLVED)))
    return factor
