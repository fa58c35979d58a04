"""Logarithms in plain arithmetic, to a relative 1e-14. XLA's own float64 ones do not vectorise."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlbs.common import tuning

# Two quintics, from the highest power down, whose ratio meets log(1 + x) / x at 0 and where
# log(1 + x) is one of ten Chebyshev nodes between ±log(2) / 2.
_ABOVE, _BELOW = zip(
    (0.02743522211265151, 1.0),
    (3.7414163659996498, 17.59872303734055),
    (39.36391249506284, 94.1032837801403),
    (131.86168845267798, 211.96788633726678),
    (173.16975600982863, 212.0418367318033),
    (77.74416144394641, 77.74416144394641),
    strict=True,
)
_BITS_OF_ONE = 0x3FF0000000000000
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD


def log1p(z: Array) -> Array:
    """log(1 + z) for finite z ≥ 0. The caller supplies its derivative."""
    if z.dtype != jnp.float64 or not tuning.OWN_LOGARITHMS:
        return jnp.log1p(z)
    mantissa, exponent = _split(1 + z)
    return _joined(jnp.where(z < 0.4, z, mantissa - 1), exponent)


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm of a positive, finite x; not finite for any other."""
    if x.dtype != jnp.float64 or not tuning.OWN_LOGARITHMS:
        return jnp.log(x)
    mantissa, exponent = _split(x)
    return jnp.where((x > 0) & (x < jnp.inf), _joined(mantissa - 1, exponent), jnp.nan)


log.defjvps(lambda change, _, x: change / x)


def _split(x: Array) -> tuple[Array, Array]:
    """m and e, where x = m·2^e and √½ ≤ m < √2."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    biased = lax.shift_right_logical(bits + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF), jnp.int64(52))
    mantissa = lax.bitcast_convert_type(bits + _BITS_OF_ONE - (biased << 52), jnp.float64)
    shifted = lax.bitcast_convert_type(biased | 0x4330000000000000, jnp.float64)  # 2^52 + biased
    return mantissa, shifted - (2.0**52 + 1023)


def _joined(excess: Array, exponent: Array) -> Array:
    """log((1 + excess)·2^exponent). The division is last: XLA stores one that is used twice."""
    above, below = (
        functools.reduce(lambda total, c: total * excess + c, rest, jnp.full_like(excess, top))
        for top, *rest in (_ABOVE, _BELOW)
    )
    return exponent * math.log(2) + excess * above / below
