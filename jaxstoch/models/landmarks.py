"""Features so narrow that an adaptive step would pass over them without feeling them.

No scan of the field's range can find a spike 1e-7 wide. But its place is one of the numbers that the model is
written with, as the 2.2 in (φ − 2.2)/w, so those are where to look.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_NARROW = 0.02  # e-folds; the steps find wider features by themselves
_CLOSEST = 1e-8  # e-folds from a landmark, from where a step may cross it
_MOST = 128  # numbers that are tried
_PLACING = ("add", "sub", "lt", "le", "gt", "ge", "max", "min", "convert_element_type")


def landmarks(shape: Callable[[Array], Array], params: Any, speed: Array) -> Array:
    """The places at which the vector `shape` has a narrow feature, among NaNs. `speed` is a typical dφ/dN."""
    written = dict.fromkeys(_literals(jax.make_jaxpr(shape)(np.zeros(()))))
    named = [x for x in jax.tree.leaves(params) if np.ndim(x) == 0]
    places = jnp.array([0.0, *named, *written][:_MOST], jnp.float64)
    places = jnp.concatenate([places, -places])
    around = places[None] + _NARROW * speed * jnp.arange(-2.0, 3.0)[:, None]
    values = jax.vmap(shape)(around.ravel()).reshape(*around.shape, -1)
    # Where a function is smooth, its second difference grows fourfold with the spacing.
    near, far = (jnp.abs(values[2 - i] - 2 * values[2] + values[2 + i]) for i in (1, 2))
    narrow = (near > 0.7 * far) & (near > 1e-13 * jnp.abs(values[2]) + 1e-6 * speed**2)
    return jnp.where(narrow.any(1), places, jnp.nan)


def approach(marks: Array, phi: Array, speed: Array) -> Array:
    """The longest step that stops just short of the next landmark."""
    ahead = (marks - phi) / speed
    return 0.9 * jnp.where(ahead > _CLOSEST, ahead, jnp.inf).min(initial=jnp.inf)


def _literals(traced: Any) -> Iterator[float]:
    """The sizes of the numbers that a traced function adds, subtracts or compares."""
    for equation in getattr(traced, "jaxpr", traced).eqns:
        inner = [x for x in equation.params.values() if hasattr(getattr(x, "jaxpr", x), "eqns")]
        for each in inner:
            yield from _literals(each)
        if inner or equation.primitive.name in _PLACING:
            given = (x.val for x in equation.invars if hasattr(x, "val"))
            yield from (abs(float(x)) for x in given if np.ndim(x) == 0)
