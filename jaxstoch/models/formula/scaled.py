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
_LARGEST_EXPONENT = 700.0  # e to this power is still within float64's range


class Scaled(NamedTuple):
    """mantissa × e^scale."""

    mantissa: Any
    scale: Any = 0.0


def plain(x: Scaled) -> Array:
    """The number itself."""
    half = jnp.exp(jnp.minimum(x.scale / 2, _LARGEST_EXPONENT))  # in two steps: the mantissa may bring it back in range
    return x.mantissa * half * half


def saturated(x: Scaled, limit: float = math.exp(_SATURATED)) -> Array:
    """The number, or ±`limit` with no slope if it is huge."""
    huge = _log_size(x) > _SATURATED
    inside = plain(Scaled(x.mantissa, jnp.where(huge, 0.0, x.scale)))
    return jnp.where(huge, jnp.where(x.mantissa < 0, -limit, limit), inside)


def _log_size(x: Scaled) -> Array:
    """ln |x|, without a derivative."""
    return jnp.log(jnp.abs(lax.stop_gradient(x.mantissa))) + x.scale


def _is_extreme(logarithm: Array) -> Array:
    """Whether the number with this logarithm is far larger or smaller than ordinary, but not 0 or infinite."""
    return (jnp.abs(logarithm) > _ORDINARY) & jnp.isfinite(logarithm)


def _normalised(x: Scaled, exponent: Any = 1.0) -> Scaled:
    """The same number, with its mantissa's size moved into the scale if mantissa^exponent would be extreme."""
    size = jnp.abs(lax.stop_gradient(x.mantissa))
    moved = jnp.where(_is_extreme(exponent * jnp.log(size)), size, 1.0)
    return Scaled(x.mantissa / moved, x.scale + jnp.log(moved))


def _has_no_scale(x: Scaled) -> bool:
    """Whether it was made from a plain number, so that its scale is the constant 0."""
    return isinstance(x.scale, float)


def _aligned(a: Scaled, b: Scaled) -> tuple[Array, Array, Array]:
    """Both mantissas on the larger of the two scales, and that scale. The scale of a zero does not count."""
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
    """a b. Where both have a scale, the mantissa is kept of ordinary size."""
    product = Scaled(a.mantissa * b.mantissa, a.scale + b.scale)
    return product if _has_no_scale(a) or _has_no_scale(b) else _normalised(product)


def divide(a: Scaled, b: Scaled) -> Scaled:
    """a/b. Where both have a scale, the mantissa is kept of ordinary size."""
    ratio = Scaled(a.mantissa / b.mantissa, a.scale - b.scale)
    return ratio if _has_no_scale(a) or _has_no_scale(b) else _normalised(ratio)


def power(function: Callable[[Any, Any], Any], base: Scaled, exponent: Any) -> Scaled:
    """base^exponent = mantissa^exponent × e^(scale × exponent), where `function` is the power of plain numbers."""
    if isinstance(exponent, float):  # it is written as a number
        base = _normalised(base, exponent)
        return Scaled(function(base.mantissa, exponent), base.scale * exponent)
    finite = jnp.where(jnp.isfinite(exponent), exponent, 0.0)
    fixed = lax.stop_gradient(finite)
    base = _normalised(base, fixed)
    # An infinite exponent gives 0 or infinity, and acts on the plain number.
    mantissa = jnp.where(jnp.isfinite(exponent), base.mantissa, lax.stop_gradient(plain(base)))
    raised = function(mantissa, exponent)
    # This factor is 1. It carries the derivative by the exponent, which the new scale cannot.
    return Scaled(raised * jnp.exp((finite - fixed) * base.scale), base.scale * fixed)


def where(condition: Any, a: Scaled, b: Scaled) -> Scaled:
    """a where the condition holds, or else b."""
    return Scaled(jnp.where(condition, a.mantissa, b.mantissa), jnp.where(condition, a.scale, b.scale))


def minimum(a: Scaled, b: Scaled) -> Scaled:
    """The lesser. At a tie the slopes are averaged, as in `jnp.minimum`."""
    first, second, scale = _aligned(a, b)
    mean = Scaled((first + second) / 2, scale)
    return where(first < second, a, where(second < first, b, mean))


def exp(x: Array) -> Scaled:
    """e^x, for a plain x. If it is extreme, x becomes the scale, and the mantissa is 1 with the derivatives."""
    scale = lax.stop_gradient(jnp.where(_is_extreme(x), x, 0.0))
    return Scaled(jnp.exp(x - scale), scale)


def growing(function: Callable[[Array], Array], x: Array, below: float, above: float) -> Scaled:
    """function(x) of a plain x, for one that grows exponentially, as cosh does.

    It tends to `above` × e^x for large x, and to `below` × e^|x| for large −x. A `below` of 0 means that it is bounded
    on that side.
    """
    far = _is_extreme(x) & ((x > 0) | (below != 0))
    tail = exp(jnp.where(far, jnp.abs(x), 0.0))
    near = function(jnp.where(far, 0.0, x))
    return Scaled(jnp.where(far, jnp.where(x > 0, above, below) * tail.mantissa, near), tail.scale)


def logarithmic(function: Callable[[Array], Array], x: Scaled, shift: float, odd: bool = False) -> Array:
    """function(x) as a plain number, for one that tends to ln x + `shift`, as ln(1 + x) and the `odd` asinh do."""
    far = _log_size(x) > _ORDINARY
    sign = jnp.where(x.mantissa < 0, -1.0, 1.0) if odd else 1.0
    tail = sign * (jnp.log(jnp.where(far, sign * x.mantissa, 1.0)) + x.scale + shift)
    near = function(plain(where(far, Scaled(2.0), x)))  # at 2 each of them has a finite slope
    return jnp.where(far, tail, near)
