"""The Euler steps of a window: when they are, which modes kick in them, and how hard."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..base.choices import KICKS, MATCHINGS, SIGMA, STEPS
from ..base.failures import first_failure
from ..base.status import Status
from ..boundary.arguments import as_scalar, require_choice, require_count
from ..boundary.tracing import static
from ..inflation.background import Background, log_hubble_pivot, state_at
from ..numerics.arrays import any_true, at_least, at_most, take
from ..numerics.interpolation import cubic_table
from .kicks import efold_matched, field_matched, gaussian_limit

_MARGIN = 15.0  # e-folds of track kept on each side of the window


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ProcessOptions:
    """The arguments of `process`, checked."""

    n_ini: Array | None
    n_c: Array | None
    sigma: Array
    steps: int = static()
    matching: str = static()
    kicks: str = static()

    @property
    def on_field(self) -> bool:
        """Whether kicks move φ. In the linear limit the two kinds are one."""
        return self.kicks == "inflaton" and self.matching != "gaussian"


def process_options(
    n_ini: ArrayLike | None = None,
    n_c: ArrayLike | None = None,
    steps: int = STEPS,
    sigma: ArrayLike = SIGMA,
    matching: str = "efold",
    kicks: str = "clock",
    **unknown: Any,
) -> ProcessOptions:
    """Check the arguments of `process`."""
    for name in unknown:
        require_choice("keyword", name, [field.name for field in dataclasses.fields(ProcessOptions)])
    require_choice("matching", matching, MATCHINGS)
    require_choice("kind of kicks", kicks, KICKS)
    return ProcessOptions(
        n_ini=None if n_ini is None else as_scalar("n_ini", n_ini),
        n_c=None if n_c is None else as_scalar("n_c", n_c),
        sigma=as_scalar("sigma", sigma),
        steps=require_count("steps", steps, least=2, most=2**16),
        matching=matching,
        kicks=kicks,
    )


class Schedule(NamedTuple):
    """A window on its track.

    Attributes:
        n: When the modes to solve kick: those of the steps, then those of the table for field matching.
        log_k: ln(k/k_pivot) of these modes.
        clock: The even nodes of the tables, counted from N_ini.
        eps1: ε₁ at the steps and at the nodes,
        eps2: and ε₂.
    """

    status: Array
    n_ini: Array
    n_c: Array
    n: Array
    log_k: Array
    clock: Array
    eps1: tuple[Array, Array]
    eps2: tuple[Array, Array]


def schedule_of(bg: Background, options: ProcessOptions, earliest_kick: Array, found: ArrayLike) -> Schedule:
    """The schedule of a window that is given in full. `found` says whether there was anything to place it by."""
    n_ini, n_c, sigma, steps = options.n_ini, options.n_c, options.sigma, options.steps
    assert n_ini is not None and n_c is not None
    field_modes, nodes = bg.precision.field_modes * (options.matching == "field"), bg.precision.table_cells + 1
    start = at_least(earliest_kick if field_modes else bg.n_start, n_ini - _MARGIN)
    stop = at_most(bg.n_end, n_c + _MARGIN)
    shares = np.append(np.linspace(0, 1, field_modes), np.linspace(0, 1, nodes))
    n = jnp.concatenate([n_ini + (n_c - n_ini) * (np.arange(steps) / steps), start + (stop - start) * shares])
    state, modes = state_at(bg, n), steps + field_modes
    eps1, eps2, clock = ((x[:steps], x[modes:]) for x in (jnp.exp(state.log_eps1), state.eps2, n - n_ini))
    status = first_failure(
        (bg.status != 0, bg.status),
        (~((sigma > 0) & (sigma < 1)), Status.BAD_SIGMA),
        (~jnp.asarray(found), Status.NO_USR),
        (n_c > bg.n_end, Status.WINDOW_TOO_LATE),
        ((n_ini < earliest_kick - 1e-9) | (n_c < earliest_kick - 1e-9), Status.WINDOW_TOO_EARLY),
        (~(n_c > n_ini), Status.WINDOW_REVERSED),
        (any_true(eps1[0] >= 1), Status.WINDOW_INTERRUPTED),
    )
    log_k = (n + state.log_hubble)[:modes] + (jnp.log(sigma) - log_hubble_pivot(bg))
    return Schedule(status, n_ini, n_c, n[:modes], log_k, clock[1], eps1, eps2)


class Steps(NamedTuple):
    """The kicks of a schedule. The first four are those of `Chain`, and `response` is at the schedule's nodes.

    Attributes:
        variance: The Gaussian variance of ΔN (eq. 3.7).
        eps2: ε₂ averaged over the kicks, weighted by their variance.
        near: The nodes whose modes make the largest kicks.
    """

    dn: Array
    amplitude: Array
    gaussian: Array
    strongest: Array
    response: Array
    variance: Array
    eps2: Array
    near: Array


def steps_of(schedule: Schedule, options: ProcessOptions, power: Array) -> Steps:
    """The kicks, from P_R of the schedule's modes as they kick."""
    steps, clock, (eps1_of_n, eps1_of_clock) = options.steps, schedule.clock, schedule.eps1
    dn = (schedule.n_c - schedule.n_ini) / steps
    size = gaussian = gaussian_limit(power[:steps], eps1_of_n, dn)
    if options.matching == "efold":
        size = efold_matched(2 * eps1_of_n * power, eps1_of_clock, dn)
    elif options.matching == "field":
        log_power = cubic_table(clock[0], clock[-1], jnp.log(power[steps:]))(clock)
        size = field_matched(jnp.exp(log_power), eps1_of_clock, dn)
    response, variances = jnp.broadcast_to(size.response, clock.shape), gaussian.amplitude**2
    variance = variances.sum()
    # The largest kick's mode left the horizon −ln σ before it.
    nodes, step, sigma = lax.stop_gradient((clock, dn, options.sigma))
    lag = step * lax.argmax(variances, 0, jnp.int32) - nodes
    return Steps(
        dn=dn,
        amplitude=jnp.broadcast_to(size.amplitude, (steps,)),
        gaussian=gaussian.amplitude,
        strongest=take(nodes, lax.argmax(response, 0, jnp.int32)),
        response=response,
        variance=variance,
        eps2=(variances * schedule.eps2[0]).sum() / variance,
        near=(lag > 0) & (lag < 2 - jnp.log(sigma)),
    )
