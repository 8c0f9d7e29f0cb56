"""The derivative by a single parameter in forward mode, also where the user asked for `jax.grad`.

Reverse mode keeps the intermediate values of every loop and then runs each loop backwards, which makes a program with
half as many kernels again. For one parameter, forward mode gives the same derivative without that.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .tracing import collector_paused, is_eager

R = TypeVar("R")


def forward_for_one_parameter(solve: Callable[[], R]) -> R:
    """solve(). Inside `jit`, if it is differentiated by just one traced number, that is done in forward mode."""
    if is_eager():
        return solve()
    # Tracing makes the values that it closes over into arguments.
    program, shapes = jax.make_jaxpr(solve, return_shape=True)()
    jaxpr = program.jaxpr

    def run(*inputs: Any) -> list:
        return jax.core.eval_jaxpr(jaxpr, inputs)

    @collector_paused()
    def derivative(inputs: tuple, tangents: tuple) -> tuple[list, list]:
        varied = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        changes = [tangents[i] for i in varied]
        if len(varied) != 1 or np.size(inputs[varied[0]]) != 1:
            return _jvp_of_some(run, inputs, varied, changes)
        unit = np.ones(changes[0].shape, changes[0].dtype)
        outputs, slopes = _as_one_operation(lambda *inputs: _jvp_of_some(run, inputs, varied, [unit]))(*inputs)
        # Only this product depends on the tangent, so reverse mode has nothing else to transpose.
        change = changes[0].reshape(())
        return outputs, [x if x.dtype == jax.dtypes.float0 else x * change.astype(x.dtype) for x in slopes]

    with_rule = jax.custom_jvp(run)
    with_rule.defjvp(derivative, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), with_rule(*program.consts))


def _jvp_of_some(function: Callable[..., list], inputs: tuple, varied: list[int], changes: list) -> tuple[list, list]:
    """`jax.jvp` by the inputs with these indices. The others get no tangent, not even zeros, which would compile."""

    def of_varied(*values: Any) -> list:
        changed = dict(zip(varied, values, strict=True))
        return function(*(changed.get(i, x) for i, x in enumerate(inputs)))

    return jax.jvp(of_varied, [inputs[i] for i in varied], changes)


def _as_one_operation(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, which `grad` does not search for linear parts. That search would take a second."""
    opaque = jax.custom_jvp(function)
    opaque.defjvp(partial(jax.jvp, function))
    return opaque
