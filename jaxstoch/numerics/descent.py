"""Minimising a function with any optax optimiser, under `jit` and `vmap`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

if TYPE_CHECKING:
    import optax

_LEVEL = 1e-6  # a squared gradient below this share of 1 + the value is a minimum, where the curvature is near 1
_PROGRESS = 1e-9  # a fall by less than this share of 1 + the value is rounding
_PATIENCE = 100  # steps without progress that end a descent; momentum overshoots for some tens


class _Descent(NamedTuple):
    """The present point with the optimiser's state, and the lowest point so far."""

    x: Array
    state: Any
    best: Array
    lowest: Array
    deadline: Array  # the step at which the descent ends unless it makes progress
    steps: Array


def minimise(
    function: Callable[[Array], Array], start: Array, optimizer: "optax.GradientTransformation", max_steps: int
) -> Array:
    """The lowest point that the optimiser visits. The function is not negative, and has a curvature of order 1."""
    import optax  # slow to import, and a stage from the store never needs it

    optimizer = optax.with_extra_args_support(optimizer)

    def step(now: _Descent) -> _Descent:
        value, gradient = jax.value_and_grad(function)(now.x)
        updates, state = optimizer.update(gradient, now.state, now.x, value=value, grad=gradient, value_fn=function)
        progress = value < now.lowest - _PROGRESS * (1 + value)
        sloping = gradient @ gradient > _LEVEL * (1 + value)  # a NaN is not
        deadline = jnp.where(progress, now.steps + _PATIENCE, now.deadline)
        # The last pass only looks at the last point.
        return _Descent(
            x=optax.apply_updates(now.x, updates),
            state=state,
            best=jnp.where(value < now.lowest, now.x, now.best),
            lowest=jnp.where(value < now.lowest, value, now.lowest),
            deadline=jnp.where(sloping, jnp.minimum(deadline, max_steps + 1), 0),
            steps=now.steps + 1,
        )

    first = _Descent(start, optimizer.init(start), start, jnp.array(np.inf), deadline=jnp.array(1), steps=jnp.array(0))
    return lax.while_loop(lambda now: now.steps < now.deadline, step, first).best
