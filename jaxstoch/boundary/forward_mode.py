"""The derivative by a single parameter in forward mode, also where the user asked for `jax.grad`.

Reverse mode keeps the intermediate values of every loop and then runs each loop backwards, which makes a program with
half as many kernels again. For one parameter, forward mode gives the same derivative without that.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .tracing import is_eager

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

    def derivative(inputs: tuple, tangents: tuple) -> tuple[list, list]:
        varied = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def of_varied(*values: Any) -> list:
            changed = dict(zip(varied, values, strict=True))
            return run(*(changed.get(i, x) for i, x in enumerate(inputs)))

        values = [inputs[i] for i in varied]
        changes = [tangents[i] for i in varied]
        if len(varied) != 1 or np.size(values[0]) != 1:
            return jax.jvp(of_varied, values, changes)
        outputs, slopes = jax.jvp(of_varied, values, [np.ones(values[0].shape, values[0].dtype)])
        # Only this product depends on the tangent, so reverse mode has nothing else to transpose.
        change = changes[0].reshape(())
        return outputs, [x if x.dtype == jax.dtypes.float0 else x * change.astype(x.dtype) for x in slopes]

    with_rule = jax.custom_jvp(run)
    with_rule.defjvp(derivative, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), with_rule(*program.consts))
