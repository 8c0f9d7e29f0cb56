"""From the modes to the one-dimensional Langevin equation (section 3). `process` defines kick, clock and window."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..base.choices import SIGMA, STEPS
from ..base.constants import K_PIVOT
from ..base.errors import JaxstochError
from ..base.failures import nan_unless
from ..base.status import Status
from ..boundary.arguments import public, require_result
from ..boundary.reporting import raise_on_failure, warn
from ..boundary.stages import stage
from ..boundary.summary import Summarised
from ..boundary.tracing import is_concrete, is_eager, static
from ..inflation.background import Background, log_horizon, require_background
from ..inflation.mesh import mesh_of
from ..inflation.mode_equation import Mode, solve_modes
from ..inflation.power_spectrum import warn_unconverged
from ..inflation.sources import Source, checked_source_of
from ..numerics.interpolation import cubic_table
from .euler_chain import Chain
from .field_map import field_map
from .kicks import gaussian_limit
from .steps import ProcessOptions, Schedule, process_options, schedule_of, steps_of
from .window import NEGLIGIBLE, default_window, earliest_kick

_COARSE = 0.2  # the paper finds that results drift below 50 steps, where this figure is 0.15


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Process(Summarised):
    """The Langevin equation of the coarse-grained inflaton, in Euler steps between N_ini and N_c.

    Attributes:
        n_ini: When the noise starts, in e-folds after the pivot's horizon exit.
        n_c: When it stops.
        sigma: The coarse-graining scale σ. A mode adds its noise when k = σaH.
        k_c: The last mode to add noise, in 1/Mpc.
        variance: The Gaussian variance of ΔN: eq. 3.7 as a sum over the steps.
        variance_error: Its difference from a calculation of the modes with half as many time steps.
        eps2: ε₂ averaged over the steps, weighted by the variance of their noise.
        status: A `Status` code. Unless it is 0, everything else is NaN.
        background: The classical trajectory.
        matching: Which mode sets the noise: "efold", "field" or "gaussian". See `process`.
        kicks: What the noise moves: "clock" or "inflaton". See `process`.
    """

    n_ini: Array
    n_c: Array
    sigma: Array
    k_c: Array
    variance: Array
    variance_error: Array
    eps2: Array
    status: Array
    background: Background
    modes: Mode  # each step's mode, when it kicks
    chain: Chain
    matching: str = static()
    kicks: str = static()

    _shown = ("n_ini", "n_c", "steps", "sigma", "matching", "kicks", "variance", "k_c", "status")

    @property
    def steps(self) -> int:
        """The number of Euler steps."""
        return self.chain.amplitude.shape[-1]

    @property
    def n(self) -> Array:
        """The times N of the start of each step and of the end, N_c, in e-folds; of shape (steps + 1,)."""
        return _times(self.n_ini, self.n_c, self.steps)


@partial(stage, static_argnums=2)
def _times(n_ini: Array, n_c: Array, steps: int) -> Array:
    return jnp.linspace(n_ini, n_c, steps + 1, axis=-1)


def require_process(proc: Process) -> None:
    """Refuse anything but one valid process."""
    require_result(proc, Process, "process(background)")


def steps_until(proc: Process, n_c: Array) -> tuple[Array, Array]:
    """The number of steps that comes nearest to each time, and whether it lies in the window."""
    steps, inside = _nearest_step(proc.n_ini, proc.chain.dn, n_c, proc.steps)
    if is_concrete(inside, proc) and not np.asarray(inside).all():
        raise JaxstochError(
            "Each n_c must lie in the process's window, the span of e-folds in which modes add noise: "
            f"from {proc.n[1]:.6g} to {proc.n_c:.6g}; got {n_c}.",
            settings=("n_c",),
        )
    return steps, inside


@partial(stage, static_argnums=3)
def _nearest_step(n_ini: Array, dn: Array, n: Array, most: int) -> tuple[Array, Array]:
    steps = jnp.round((n - n_ini) / dn).astype(jnp.int32)
    return jnp.clip(steps, 1, most), (steps >= 1) & (steps <= most)


@stage
def trapping_delay(proc: Process, steps: ArrayLike) -> Array:
    """The ΔN beyond which a kicked inflaton lies behind the hilltop after these steps; ∞ for clock kicks."""
    delay = proc.n_ini + steps * proc.chain.dn - proc.background.n_hilltop
    return jnp.where((delay > 0) & (proc.chain.field is not None), delay, jnp.inf)


@public
def process(
    bg: Background,
    n_ini: ArrayLike | None = None,
    n_c: ArrayLike | None = None,
    steps: int = STEPS,
    sigma: ArrayLike = SIGMA,
    matching: str = "efold",
    kicks: str = "clock",
) -> Process:
    r"""Set up the Langevin equation of stochastic inflation, constrained to the classical trajectory.

    Each mode gives the coarse-grained inflaton a random *kick* as it crosses the coarse-graining scale. The field
    stays on its classical trajectory, so its state is the *clock* Ñ, the time at which the classical field has
    the same value. With a standard normal ξ for each Euler step (eqs. 3.4 and 3.5 of arXiv:2210.17441),

    .. math::

        d\tilde{N} = dN + \sqrt{\tilde{P} \, dN} \, \xi,
        \qquad \tilde{P} = \frac{1 - \epsilon_1(\tilde{N})}{2 \epsilon_1(\tilde{N})} \mathcal{P}_{\phi,\sigma},
        \qquad \Delta N = N - \tilde{N},

    where P_φ,σ is the field's power spectrum at k = σaH. Modes add noise from `n_ini` to `n_c`, a span that is
    called the *window*. By the δN formalism, ΔN at its end is the coarse-grained curvature perturbation.

    Args:
        bg: The classical background, from `background`.
        n_ini: When the noise starts, in e-folds after the pivot's horizon exit. By default, before the peak of P_R;
            after ultra-slow roll, so early that one more e-fold would change the variance by under 0.1%.
        n_c: When it stops, in the same e-folds. By default, when the mode that exited the horizon at the end of
            ultra-slow roll is coarse-grained; or, if that misses the highest peak of P_R, when at least 90% of
            the peak's variance has been added.
        steps: The number of Euler steps, from 2 to 65,536. The bias is of first order in their length.
        sigma: The coarse-graining scale σ, one number between 0 and 1. A mode adds its noise when k = σaH.
        matching: Which mode sets the noise: that of the time N ("efold", eq. 3.20) or that of the clock Ñ
            ("field", eq. 3.8). "gaussian" is the linear limit (eq. 3.6).
        kicks: What the noise moves: Ñ ("clock", the paper's eq. 3.4) or φ ("inflaton", eq. 3.3).

    Returns:
        The `Process`, for `log_tail`, `log_density` and the Monte Carlo samplers.

    Raises:
        JaxstochError: If an argument is invalid. Also if `n_c` is not after `n_ini`; if the span between them
            starts too early for its modes, ends after inflation or holds ε₁ ≥ 1; or if a default is needed and the
            model has neither a peak nor ultra-slow roll. Under `jit` or `vmap` these give NaN and a `status`.

    Example:
        >>> proc = js.process(js.background(js.HubbleTailored()), 35.0, 42.0)
        >>> print(f"{proc.variance:.5f}")
        0.17677
    """
    require_background(bg)
    return build_process(bg, process_options(n_ini, n_c, steps, sigma, matching, kicks))


def build_process(
    bg: Background, options: ProcessOptions, source: Source | None = None, with_error: bool = True
) -> Process:
    """As `process`, from checked arguments. A caller that has the background's source saves its modes.

    Without `with_error`, a trace leaves out the second resolution, and `variance_error` is 0.
    """
    n_ini, n_c, sigma = options.n_ini, options.n_c, options.sigma
    found: Any = np.True_
    settled: Any = np.True_
    if n_ini is None or n_c is None:
        n_ini, n_c, found, settled = default_window(source := source or checked_source_of(bg), n_ini, n_c, sigma)
    options = replace(options, n_ini=n_ini, n_c=n_c)

    schedule, earliest = _schedule(bg, replace(options, kicks="clock"), found)  # either kind has the same
    if is_concrete(schedule) and Status.WINDOW_REVERSED <= int(schedule.status) <= Status.WINDOW_INTERRUPTED:
        raise_on_failure(
            schedule.status,
            f"Here n_ini = {n_ini:.6g} and n_c = {n_c:.6g}; in this model, modes can add noise from N = "
            f"{earliest:.3f} to {bg.n_end:.3f}.",
        )
    raise_on_failure(schedule.status)
    modes = solve_modes(bg, schedule.log_k, schedule.n, source.mesh if source else None)
    coarse = modes
    if with_error or is_eager(schedule):
        frozen, at = (bg, schedule) if is_eager(schedule) else lax.stop_gradient((bg, schedule))
        coarse = solve_modes(frozen, at.log_k, at.n, mesh_of(frozen, coarse=True))
    proc, error = _assemble(bg, options, schedule, modes, coarse.power)
    if is_concrete(error, settled, proc.chain):
        warn_unconverged(error)
        _warn_of_window(proc, bool(settled))
    return proc


def process_between(source: Source, options: ProcessOptions) -> Process:
    """The process over a window that is given in full, with its status but no second resolution, error or warning."""
    bg = source.background
    assert bg is not None
    schedule, _ = _schedule(bg, replace(options, kicks="clock"), np.True_)
    modes = solve_modes(bg, schedule.log_k, schedule.n, source.mesh)
    return _assemble(bg, options, schedule, modes, modes.power)[0]


def _warn_of_window(proc: Process, settled: bool) -> None:
    if not settled:
        warn(
            f"The noise that is left out is not negligible: it starts at the automatic n_ini = {proc.n_ini:.4g}, but "
            f"no start was found at which one more e-fold adds under {NEGLIGIBLE:.2%} to the variance of ΔN. The peak "
            "of P_R is low, or the model starts late. Give n_ini yourself, or start the model earlier."
        )
    variances = np.asarray(proc.chain.gaussian) ** 2
    if (change := np.abs(np.diff(variances)).sum() / variances.sum()) > _COARSE:
        warn(
            f"The steps are too long: the variance of the noise changes by about {change:.0%} from one time step of "
            f"the Langevin equation to the next, and above {_COARSE:.0%} that biases the distribution of ΔN. Raise "
            f"steps (now {proc.steps}), or shorten the span of e-folds in which modes add noise (n_ini to n_c)."
        )


def rebuilt(proc: Process, **changes: Any) -> Process:
    """The process over the same window with other steps, matching or kicks."""
    settings: dict[str, Any] = {"steps": proc.steps, "matching": proc.matching, "kicks": proc.kicks}
    if settings | changes == settings:
        return proc
    return build_process(proc.background, ProcessOptions(proc.n_ini, proc.n_c, proc.sigma, **settings | changes))


@stage
def _schedule(bg: Background, options: ProcessOptions, found: Array) -> tuple[Schedule, Array]:
    return schedule_of(bg, options, earliest := earliest_kick(bg, options.sigma), found), earliest


@stage
def _assemble(
    bg: Background, options: ProcessOptions, schedule: Schedule, modes: Mode, coarse_power: Array
) -> tuple[Process, Array]:
    """The process, and the relative error of its variance."""
    steps, clock = steps_of(schedule, options, modes.power), schedule.clock
    chain = Chain(
        dn=steps.dn,
        amplitude=steps.amplitude,
        response=cubic_table(clock[0], clock[-1], steps.response),
        field=field_map(clock, schedule.eps1[1], schedule.eps2[1], steps.near) if options.on_field else None,
        earliest=clock[0],
        latest=clock[-1],
        strongest=steps.strongest,
        gaussian=steps.gaussian,
    )
    coarse = (gaussian_limit(coarse_power[: options.steps], schedule.eps1[0], steps.dn).amplitude ** 2).sum()
    error = lax.stop_gradient(jnp.abs(coarse - steps.variance))
    proc = Process(
        n_ini=schedule.n_ini,
        n_c=schedule.n_c,
        sigma=options.sigma,
        k_c=K_PIVOT * options.sigma * jnp.exp(log_horizon(bg, schedule.n_c)),
        variance=steps.variance,
        variance_error=error,
        eps2=steps.eps2,
        status=schedule.status,
        background=None,  # type: ignore[arg-type]  # it keeps its numbers
        modes=jax.tree.map(lambda x: x[: options.steps], modes),
        chain=chain,
        matching=options.matching,
        kicks=options.kicks,
    )
    return replace(nan_unless(schedule.status == 0, proc), background=bg), lax.stop_gradient(error / steps.variance)


@stage
def louder(proc: Process, factor: ArrayLike) -> Process:
    """The process with the power of every mode multiplied by this factor."""
    root, chain = jnp.sqrt(factor), proc.chain
    chain = chain._replace(amplitude=root * chain.amplitude, gaussian=root * chain.gaussian)
    return replace(proc, chain=chain, variance=proc.variance * factor)


@stage
def in_pairs(proc: Process) -> Process:
    """The process whose first half of steps, each twice as long, spans the window. The rest only keep its shape."""
    chain, first = proc.chain, jnp.minimum(2 * jnp.arange(proc.steps), proc.steps - 2)
    amplitude, gaussian = (math.sqrt(2) * x[first] for x in (chain.amplitude, chain.gaussian))
    return replace(proc, chain=chain._replace(dn=2 * chain.dn, amplitude=amplitude, gaussian=gaussian))
