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
from jax.extend.core import Literal

_NARROW = 0.02  # e-folds; the steps find wider features by themselves
_CLOSEST = 1e-8  # e-folds from a feature, from where a step may cross it
_APPROACH = 0.9  # the share of the way to a feature that one step may go
_MOST_NUMBERS = 128  # that are tried
# Where a function is smooth, its second difference falls to a quarter when the spacing is halved. At a narrow
# feature it keeps more than this share.
_NOT_SMOOTH = 0.7
_PLACING = ("add", "sub", "lt", "le", "gt", "ge", "max", "min", "convert_element_type")  # JAX's names of operations


def narrow_features(profile: Callable[[Array], Array], params: Any, speed: Array) -> Array:
    """The values of φ at which any component of profile(φ) has a narrow feature, with NaN for the others tried.

    Those are 0, the numbers in `params`, and the numbers written in `profile`, each with both signs. `speed` is a
    typical dφ/dN.
    """
    written = dict.fromkeys(_written_numbers(jax.make_jaxpr(profile)(np.zeros(()))))  # each once, in order
    named = [x for x in jax.tree.leaves(params) if np.ndim(x) == 0]
    places = jnp.array([0.0, *named, *written][:_MOST_NUMBERS], jnp.float64)
    places = jnp.concatenate([places, -places])
    around = places[None] + _NARROW * speed * jnp.arange(-2.0, 3.0)[:, None]
    values = jax.vmap(profile)(around.ravel()).reshape(*around.shape, -1)  # by 5 offsets, place and component
    centre = values[2]
    # Second differences, at one spacing and at twice that.
    near = jnp.abs(values[1] - 2 * centre + values[3])
    far = jnp.abs(values[0] - 2 * centre + values[4])
    negligible = 1e-13 * jnp.abs(centre) + 1e-6 * speed**2  # rounding, or tiny beside ε₁
    narrow = (near > _NOT_SMOOTH * far) & (near > negligible)
    return jnp.where(narrow.any(axis=1), places, jnp.nan)


def step_to_next(features: Array, phi: Array, speed: Array) -> Array:
    """The step, in e-folds, that stops just short of the next of the `narrow_features`; infinite if none is ahead."""
    efolds_ahead = (features - phi) / speed
    return _APPROACH * jnp.where(efolds_ahead > _CLOSEST, efolds_ahead, jnp.inf).min(initial=jnp.inf)


def _written_numbers(program: Any) -> Iterator[float]:
    """The absolute values of the constants that a jaxpr adds, subtracts, compares or passes to an inner one."""
    for equation in getattr(program, "jaxpr", program).eqns:
        inner_programs = [x for x in equation.params.values() if hasattr(getattr(x, "jaxpr", x), "eqns")]
        for inner in inner_programs:
            yield from _written_numbers(inner)
        if inner_programs or equation.primitive.name in _PLACING:
            constants = (x.val for x in equation.invars if isinstance(x, Literal))
            yield from (abs(float(x)) for x in constants if np.ndim(x) == 0)
