"""Counter-based normal numbers: a run's noise depends only on the key, the run's number and the step.

Threefry-2x32 (Salmon et al., SC11) is written in plain integer operations, so that XLA fuses it into the
stochastic step. It gives the same bits as JAX's own.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.errors import JaxstochError
from .interpolation import estrin

MAX_PAIRS = 2**16  # of normals in a run; the counter's other 48 bits number the runs
# Threefry's constants: the rotations of its even and odd groups of four rounds, and that of its key schedule
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
_GROUPS = 5
_EXTRA_BITS_KEY = 0x9E3779B9  # changes a key into the one that gives float64 its further bits
_SUBSTREAM_COUNTER = 0xFFFFFFFF  # the second word of the counters that make new keys
_MANTISSA_BITS = 23  # of a float32


def _chebyshev_fit(function: Callable[[np.ndarray], np.ndarray], terms: int, low: float, high: float) -> list[float]:
    """The coefficients of the polynomial through the function's values at Chebyshev's nodes."""
    series = np.polynomial.Chebyshev.interpolate(function, terms - 1, [low, high])
    return [float(x) for x in series.convert(kind=np.polynomial.Polynomial).coef.real]


# −2 ln(1 + x)/x, for 1 + x between 1/√2 and √2, to 2e-7
_LOG_SERIES = _chebyshev_fit(lambda x: -2 * np.log1p(x) / x, terms=8, low=2**-0.5 - 1, high=2**0.5 - 1)
# cos θ and sin θ/θ in powers of θ², for |θ| < π/2. They vectorise, and reach each precision's last digit.
_COS_32 = _chebyshev_fit(lambda square: np.cos(np.sqrt(square)), terms=5, low=0, high=math.pi**2 / 4)
_SIN_32 = _chebyshev_fit(lambda square: np.sinc(np.sqrt(square) / math.pi), terms=5, low=0, high=math.pi**2 / 4)
_COS_64 = [(-1) ** n / math.factorial(2 * n) for n in range(11)]
_SIN_64 = [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)]


def key_words(key: Any) -> Array:
    """The two 32-bit words of a JAX key."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and key.shape == ():
        words = jax.random.key_data(key)
        return words if words.shape == (2,) else _two_words(key)
    if dtype == np.uint32 and key.shape == (2,):
        return jnp.asarray(key)
    if dtype == np.uint32 and key.shape == (4,):  # a raw key of one of the rbg generators
        unsafe = jax.config.values["jax_default_prng_impl"] == "unsafe_rbg"
        return _two_words(jax.random.wrap_key_data(jnp.asarray(key), impl="unsafe_rbg" if unsafe else "rbg"))
    raise JaxstochError(f"key must be one JAX key, such as jax.random.key(0); got {key!r}.")


@jax.custom_batching.sequential_vmap  # a batch of rbg keys would draw from its first key alone
def _two_words(key: Array) -> Array:
    """Two random words, to stand for a key of a generator that has another number of them."""
    return jax.random.bits(key, (2,), jnp.uint32)


def threefry(words: Array, x0: Array, x1: Array) -> tuple[Array, Array]:
    """Two random words for the counter (x0, x1), from the key's two `words`."""
    schedule = (words[0], words[1], words[0] ^ words[1] ^ np.uint32(_PARITY))
    x0 = x0 + schedule[0]
    x1 = x1 + schedule[1]
    for group in range(_GROUPS):
        for rotation in _ROTATIONS[group % 2]:
            x0 = x0 + x1
            rotated = (x1 << np.uint32(rotation)) | (x1 >> np.uint32(32 - rotation))
            x1 = rotated ^ x0
        x0 = x0 + schedule[(group + 1) % 3]
        x1 = x1 + (schedule[(group + 2) % 3] + np.uint32(group + 1))
    return x0, x1


def substream(words: Array, index: Any) -> Array:
    """The words of an independent key, one for each index."""
    return jnp.stack(threefry(words, jnp.asarray(index).astype(jnp.uint32), jnp.uint32(_SUBSTREAM_COUNTER)))


def counters(run: Array) -> tuple[Array, Array]:
    """Threefry's counter for each run: its number's low 32 bits; and its next 16, above 16 left free for the pair."""
    low = run.astype(jnp.uint32)
    high = (run >> 32).astype(jnp.uint32)
    return low, high << np.uint32(16)


def _squared_radius(uniform: Array) -> Array:
    """−2 ln u in float32. XLA's logarithm spends time on zeros, infinities and negative numbers, which never come."""
    # The float's bits give u = (1 + x) · 2^exponent, with 1 + x between 1/√2 and √2.
    bits = lax.bitcast_convert_type(uniform, jnp.int32)
    exponent = (bits - np.float32(2**-0.5).view(np.int32)) >> _MANTISSA_BITS
    x = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float32) - 1
    return x * estrin(_LOG_SERIES, x) - exponent.astype(jnp.float32) * math.log(4)


def normal_pair(
    words: Array, counter: tuple[Array, Array], pair: Any, dtype: Any, narrow: bool = False
) -> tuple[Array, Array]:
    """Normals 2·pair and 2·pair + 1 of each run, by the Box–Muller transform: √(−2 ln u) times cos θ and sin θ.

    In float32 the radius has 31 random bits and reaches 6.6σ. Float64 appends more bits to the same ones,
    so it draws the same runs with more digits, out to 9.4σ.

    `narrow` takes the logarithm from a polynomial, which is faster in a loop that writes float32 alone. In one that
    writes 64 bits, only a call such as XLA's logarithm makes LLVM fill its vectors.
    """
    low, high = counter
    high = high | jnp.asarray(pair).astype(jnp.uint32)
    radius_bits, angle_bits = threefry(words, low, high)

    # The bits give whole numbers. Float32 takes the middle between one and the next, and float64 a random place.
    if dtype == jnp.float32:
        radius_fraction = angle_fraction = jnp.float32(0.5)
    else:
        extra_bits = threefry(words ^ np.uint32(_EXTRA_BITS_KEY), low, high)
        radius_fraction, angle_fraction = ((bits.astype(dtype) + 0.5) * 2.0**-32 for bits in extra_bits)

    # The radius's last bit chooses the half of the circle, so θ lies between ±π/2.
    right_half = (radius_bits & np.uint32(1)) == 1
    uniform = ((radius_bits >> np.uint32(1)).astype(jnp.int32).astype(dtype) + radius_fraction) * 2.0**-31
    angle = (lax.bitcast_convert_type(angle_bits, jnp.int32).astype(dtype) + angle_fraction) * (math.pi * 2.0**-32)

    radius = jnp.sqrt(_squared_radius(uniform) if narrow else -2 * jnp.log(uniform))
    cos = estrin(_COS_32 if dtype == jnp.float32 else _COS_64, angle * angle)
    sin = angle * estrin(_SIN_32 if dtype == jnp.float32 else _SIN_64, angle * angle)
    return jnp.where(right_half, radius, -radius) * cos, radius * sin


def packed(first: Array, second: Array) -> Any:
    """Two float32 arrays as the halves of one uint64 array; two float64 arrays as a tuple.

    XLA's loops on a CPU have one output. Two outputs would be two loops, and each would draw the noise again.
    """
    if first.dtype != jnp.float32:
        return first, second
    low = lax.bitcast_convert_type(first, jnp.uint32).astype(jnp.uint64)
    high = lax.bitcast_convert_type(second, jnp.uint32).astype(jnp.uint64)
    return low | (high << np.uint64(32))


def unpacked(state: Any) -> tuple[Array, Array]:
    """The two arrays of `packed`."""
    if isinstance(state, tuple):
        return state
    low = state.astype(jnp.uint32)
    high = (state >> np.uint64(32)).astype(jnp.uint32)
    return lax.bitcast_convert_type(low, jnp.float32), lax.bitcast_convert_type(high, jnp.float32)


def normals(words: Array, run: Array, count: int, dtype: Any) -> Array:
    """The first `count` normals of each run, with shape (count, runs)."""
    counter = counters(run)
    pairs = lax.map(lambda pair: packed(*normal_pair(words, counter, pair, dtype)), jnp.arange(math.ceil(count / 2)))
    return jnp.stack(unpacked(pairs), axis=1).reshape(-1, len(run))[:count]
