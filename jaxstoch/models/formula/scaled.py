"""Numbers beyond float64's range, as mantissa × e^scale, for expressions whose parts overflow.

A scale is a constant to differentiation, so derivatives of every order are carried by the mantissa and stay
finite. While a number is of ordinary size its scale is 0, and each function here is the plain one.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_ORDINARY = 40.0  # ln of the largest mantissa; derivatives hold several powers of it
_SATURATED = 100.0  # ln of an argument at which tanh, atan and exp have reached their limits


class Scaled(NamedTuple):
    """mantissa × e^scale."""

    mantissa: Any
    scale: Any = 0.0


def plain(x: Scaled) -> Array:
    """The number itself."""
    half = jnp.exp(jnp.minimum(x.scale / 2, 700.0))  # in two steps, as the mantissa may bring it back in range
    return x.mantissa * half * half


def saturated(x: Scaled, limit: float = math.exp(_SATURATED)) -> Array:
    """The number, or ±`limit` with no slope if it is huge."""
    huge = _log_size(x) > _SATURATED
    inside = plain(Scaled(x.mantissa, jnp.where(huge, 0.0, x.scale)))
    return jnp.where(huge, jnp.where(x.mantissa < 0, -limit, limit), inside)


def _log_size(x: Scaled) -> Array:
    return jnp.log(jnp.abs(lax.stop_gradient(x.mantissa))) + x.scale


def _beyond(logarithm: Array) -> Array:
    return (jnp.abs(logarithm) > _ORDINARY) & jnp.isfinite(logarithm)


def _normal(x: Scaled, exponent: Any = 1.0) -> Scaled:
    """The same number, with a mantissa whose power is of ordinary size."""
    size = jnp.abs(lax.stop_gradient(x.mantissa))
    size = jnp.where(_beyond(exponent * jnp.log(size)), size, 1.0)
    return Scaled(x.mantissa / size, x.scale + jnp.log(size))


def _aligned(a: Scaled, b: Scaled) -> tuple[Array, Array, Array]:
    """Both mantissas on one scale, and that scale. A zero has no say in it."""
    scale = jnp.maximum(jnp.where(a.mantissa == 0, b.scale, a.scale), jnp.where(b.mantissa == 0, a.scale, b.scale))
    first, second = (x.mantissa * jnp.exp(jnp.minimum(x.scale - scale, _SATURATED)) for x in (a, b))
    return first, second, scale


def negative(x: Scaled) -> Scaled:
    """−x."""
    return Scaled(-x.mantissa, x.scale)


def add(a: Scaled, b: Scaled) -> Scaled:
    """a + b."""
    first, second, scale = _aligned(a, b)
    return Scaled(first + second, scale)


def multiply(a: Scaled, b: Scaled) -> Scaled:
    """a b."""
    product = Scaled(a.mantissa * b.mantissa, a.scale + b.scale)
    return product if isinstance(a.scale, float) or isinstance(b.scale, float) else _normal(product)


def divide(a: Scaled, b: Scaled) -> Scaled:
    """a/b."""
    ratio = Scaled(a.mantissa / b.mantissa, a.scale - b.scale)
    return ratio if isinstance(a.scale, float) or isinstance(b.scale, float) else _normal(ratio)


def power(function: Callable[[Any, Any], Any], base: Scaled, exponent: Any) -> Scaled:
    """base^exponent, where `function` is the power of plain numbers."""
    if isinstance(exponent, float):
        base = _normal(base, exponent)
        return Scaled(function(base.mantissa, exponent), base.scale * exponent)
    finite = jnp.where(jnp.isfinite(exponent), exponent, 0.0)
    fixed = lax.stop_gradient(finite)
    base = _normal(base, fixed)
    mantissa = jnp.where(jnp.isfinite(exponent), base.mantissa, lax.stop_gradient(plain(base)))
    return Scaled(function(mantissa, exponent) * jnp.exp((finite - fixed) * base.scale), base.scale * fixed)


def where(condition: Any, a: Scaled, b: Scaled) -> Scaled:
    """a where the condition holds, or else b."""
    return Scaled(jnp.where(condition, a.mantissa, b.mantissa), jnp.where(condition, a.scale, b.scale))


def minimum(a: Scaled, b: Scaled) -> Scaled:
    """The lesser. At a tie the slopes are averaged, as in `jnp.minimum`."""
    first, second, scale = _aligned(a, b)
    return where(first < second, a, where(second < first, b, Scaled((first + second) / 2, scale)))


def exp(x: Array) -> Scaled:
    """e^x."""
    scale = lax.stop_gradient(jnp.where(_beyond(x), x, 0.0))
    return Scaled(jnp.exp(x - scale), scale)


def growing(function: Callable[[Array], Array], x: Array, below: float, above: float) -> Scaled:
    """A function that tends to `below` × e^|x| and `above` × e^x, as cosh does. A `below` of 0 means it is bounded."""
    far = _beyond(x) & ((x > 0) | (below != 0))
    tail = exp(jnp.where(far, jnp.abs(x), 0.0))
    near = function(jnp.where(far, 0.0, x))
    return Scaled(jnp.where(far, jnp.where(x > 0, above, below) * tail.mantissa, near), tail.scale)


def logarithmic(function: Callable[[Array], Array], x: Scaled, shift: float, odd: bool = False) -> Array:
    """A function that tends to ln x + `shift`, as ln(1 + x) and asinh do."""
    far = _log_size(x) > _ORDINARY
    sign = jnp.where(x.mantissa < 0, -1.0, 1.0) if odd else 1.0
    tail = sign * (jnp.log(jnp.where(far, sign * x.mantissa, 1.0)) + x.scale + shift)
    return jnp.where(far, tail, function(plain(where(far, Scaled(2.0), x))))
