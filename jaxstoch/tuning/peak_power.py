"""The height of the peak of P_R as a smooth coordinate, in place of the parameter that is tuned to give it."""

import math
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..base.failures import first_failure, nan_unless
from ..base.status import Status
from ..boundary.arguments import as_scalar, public, require, require_choice
from ..boundary.batches import in_any
from ..boundary.reporting import raise_on_failure, review_outside_jit
from ..boundary.stages import jit_stage, jitted_in_traces
from ..boundary.tracing import in_traces
from ..inflation.background import Background
from ..inflation.background_solver import solve_background
from ..inflation.power_spectrum import peak_power
from ..models.base import Model, in_float64
from ..numerics.precision import DEFAULT, Precision
from .strength import around_a_parameter, scaled, search

M = TypeVar("M", bound=Model)

_TOLERANCE = 1e-7  # in ln P_R: ln f_PBH moves some 50 times as much, so this leaves an optimiser's loss smooth
_NOISE = 1e-3  # what is accepted of a model whose peak is no smoother than the tolerance


@public
def with_peak_power(model: M, name: str, power: ArrayLike, *, precision: Precision = DEFAULT) -> M:
    r"""Solve one parameter of a model for a given height of the peak of P_R.

    A feature's strength makes black holes only in a sliver, just short of trapping the field, and the sliver moves
    with every other parameter. An optimiser that moves the height instead never leaves it. The solved parameter A
    has the implicit derivative, by the height P and by any other parameter θ,

    .. math::

        dA = \left( dP - \frac{\partial P}{\partial \theta} d\theta \right) \Big/ \frac{\partial P}{\partial A}.

    It works under `jit`, `vmap` and `grad`. The search starts from the model's own value, which may be far too weak
    or trap the field. It keeps that value's sign, and goes up to a factor 1e5 either way.

    Args:
        model: A `Potential`, `HubbleFlow` or `HubbleTailored`.
        name: The parameter that sets the strength of its feature; one of `model.parameters()`.
        power: The wanted `spectrum(...).peak_power`, one number between 0 and 1. It is met to 1e-7, or to 1e-3 where
            the solvers' noise is larger.
        precision: The numerical settings. Use the same ones for what you compute from the result.

    Returns:
        The model with that parameter changed, and no other.

    Raises:
        JaxstochError: If an argument is invalid, or no value gives that peak. Under `jit` or `vmap` the parameter is
            then NaN, and whatever is computed from that model has NaN and a nonzero `status`.

    Example:
        >>> model = js.with_peak_power(js.catalogue("mishra-sahni").replace(A=1e-4), "A", 0.006)
        >>> print(f"{model.params['A']:.5e} {js.spectrum(js.background(model)).peak_power:.4f}")
        1.17002e-03 0.0060
    """
    checked = in_float64(model)
    power = as_scalar("power", power)
    require_choice("parameter", name, list(model.parameters()))
    require(power, lambda x: (x > 0) & (x < 1), "power is the peak of P_R itself, between 0 and 1, such as 0.006")
    checked = checked.replace(**{name: as_scalar(name, model.parameters()[name])})  # also if it was a whole number
    value, excess = _parameter_for_power(checked, power, name, precision)
    return model.replace(**{name: _float_or_failure(value, excess, checked, power, name, precision)})


@review_outside_jit
def _float_or_failure(value: Any, excess: Array, model: Model, power: Array, name: str, precision: Precision) -> Any:
    """The solved parameter as a plain float. If it is NaN, raise, and say how near the search came."""
    if math.isnan(value):
        detail = f"The nearest peak along {name} was {float(power) * math.exp(excess):.3g}."
        if math.isinf(excess):
            status = Status(int(solve_background(model, precision).status))
            detail = f"No model along {name} could be solved. The one given: {status.message}"
        raise_on_failure(Status.NO_PEAK_POWER, detail)
    return float(value)


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
@partial(jitted_in_traces, static_argnums=(2, 3))
def _parameter_for_power(model: Model, power: Array, name: str, precision: Precision) -> tuple[Array, Array]:
    """The value of the named parameter that gives this peak, or NaN; and the ln(peak/power) that is left."""
    origin = model.parameters()[name]

    def excess_at(t: Array) -> tuple[Array, Array]:
        bg = solve_background(model.replace(**{name: scaled(origin, t)}), precision)
        return _excess_and_status(_peak_unless_failed(bg), power, bg.status)

    t, excess = search(excess_at, around_a_parameter(_TOLERANCE, _NOISE), hopeless=_invalid(model, power))
    return _value_if_met(origin, t, excess), excess


def _traced_peak_unless_failed(bg: Background) -> Array:
    return lax.cond(in_any(bg.status == 0), peak_power, lambda _: jnp.float64(jnp.nan), bg)


@in_traces(_traced_peak_unless_failed)
def _peak_unless_failed(bg: Background) -> Any:
    """The peak of P_R. Many of a search's trials trap the field, and no modes are solved for those."""
    return np.float64(np.nan) if bg.status else peak_power(bg)


@jit_stage
def _excess_and_status(peak: Array, power: Array, status: Array) -> tuple[Array, Array]:
    """ln(peak/power); and the background's status, or else a failure if its modes were lost."""
    status = first_failure((status != 0, status), (~(peak > 0), Status.TOO_MANY_EFOLDS))
    return jnp.log(peak) - jnp.log(power), status


@jit_stage
def _value_if_met(origin: Array, t: Array, excess: Array) -> Array:
    return nan_unless(jnp.abs(excess) < _NOISE, scaled(origin, t))


@jit_stage
def _invalid(model: Model, power: Array) -> Array:
    """Whether the arguments are ones that plain Python refuses, and a trace cannot."""
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(model)]).all()
    return ~(finite & (power > 0) & (power < 1))


@partial(jit_stage, static_argnums=(1, 2), optimisation="full")
def _slopes_of_log_peak(model: Model, name: str, precision: Precision) -> tuple[Array, list[Array]]:
    """The derivative of ln of the peak by the named parameter; and by each of the model's leaves, with 0 for that."""

    def log_peak(model: Model) -> Array:
        return jnp.log(peak_power(solve_background(model, precision)))

    slopes = jax.grad(log_peak, allow_int=True)(model)
    leaves = jax.tree.leaves(slopes.replace(**{name: np.float64(0)}))  # the solution does not depend on its start
    return slopes.parameters()[name], [jnp.zeros(x.shape) if x.dtype == jax.dtypes.float0 else x for x in leaves]


@_parameter_for_power.defjvp
def _implicit_derivative(name: str, precision: Precision, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """The equation in `with_peak_power`, in ln P."""
    model, power = primals
    d_model, d_power = tangents
    value, excess = _parameter_for_power(model, power, name, precision)
    own_slope, slopes = _slopes_of_log_peak(model.replace(**{name: value}), name, precision)
    pairs = zip(slopes, jax.tree.leaves(d_model), strict=True)
    d_log_peak = sum((slope * change).sum() for slope, change in pairs if jax.typeof(change).dtype.kind == "f")
    d_value = (d_power / power - d_log_peak) / own_slope
    return (value, excess), (d_value, jnp.zeros_like(excess))
