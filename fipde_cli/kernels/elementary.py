"""Elementary functions for models' formulas.

A call into the C library keeps a loop scalar. These are branch-free polynomials, good to about 1e-14,
that LLVM can vectorise.
"""

import math

import numpy as np

from fipde_cli.arrays import Array
from fipde_cli.kernels.jit import inline, reordered
from fipde_cli.kernels.primitives import from_bits, to_bits

_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(11, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(17, 0, -2))
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_SINE_SERIES = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(19, 0, -2))
# Half of pi in three parts. The first two are short, so that their multiples are exact up to the largest angle.
_HALF_PI = 1.57079632673412561417e00, 6.07710050630396597660e-11, 2.02226624879595063154e-21
LARGEST_ANGLE = 1e6


@inline
def exp(x: float) -> float:
    inside = x if x > -708.0 else -708.0
    inside = inside if inside < 709.0 else 709.0
    k = np.floor(inside * (1 / math.log(2)) + 0.5)
    r = inside - k * _LN2_HIGH - k * _LN2_LOW
    c = _EXP_SERIES
    series = ((((c[0] * r + c[1]) * r + c[2]) * r + c[3]) * r + c[4]) * r + c[5]
    series = (((((series * r + c[6]) * r + c[7]) * r + c[8]) * r + c[9]) * r + c[10]) * r + c[11]
    result = series * from_bits((np.int64(np.int32(k)) + 1023) << 52)
    result = 0.0 if x < -708.0 else result
    return result if x <= 709.0 else x * math.inf


@inline
def log(x: float) -> float:
    exponent = (to_bits(x) - _SQRT_HALF_BITS) >> 52
    mantissa = from_bits(to_bits(x) - (exponent << 52))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    q, c = s * s, _ATANH_SERIES
    series = (((c[0] * q + c[1]) * q + c[2]) * q + c[3]) * q + c[4]
    series = (((series * q + c[5]) * q + c[6]) * q + c[7]) * q + c[8]
    result = np.int32(exponent) * math.log(2) + s * series
    result = result if x < math.inf else x
    result = -math.inf if x == 0.0 else result
    return math.nan if x < 0.0 else result


@inline
def power(x: float, y: float) -> float:
    size = 1.0 if y == 0.0 else exp(y * log(abs(x)))
    if_negative = (1.0 if np.floor(0.5 * y) == 0.5 * y else -1.0) if np.floor(y) == y else math.nan
    return size * if_negative if x < 0.0 else size


@inline
def is_whole(y: float) -> bool:
    return np.floor(y) == y and abs(y) < 16.0


@inline
def whole_power(x: float, y: float) -> float:
    """For an exponent that `is_whole`, at a fifth of the work."""
    bits, base = np.int64(abs(y)), 1.0 / x if y < 0.0 else x
    square = base * base
    low = (base if bits & 1 else 1.0) * (square if bits & 2 else 1.0)
    fourth = square * square
    return low * (fourth if bits & 4 else 1.0) * (fourth * fourth if bits & 8 else 1.0)


@inline
def lowered(x: float, y: float, higher: float) -> float:
    """x ** y from x ** (y + 1). It is 0 at a singularity, as a subgradient of a norm is."""
    return (1.0 if y == 0.0 else 0.0) if x == 0.0 else higher / x


@inline
def tanh(x: float) -> float:
    q = x * x
    near_zero = x * (1.0 + q * (-1 / 3 + q * (2 / 15 - q * (17 / 315))))
    return near_zero if q < 1e-3 else 1.0 - 2.0 / (exp(2.0 * x) + 1.0)


@inline
def where(positive: float, then: float, otherwise: float) -> float:
    return then if positive > 0.0 else (otherwise if positive <= 0.0 else math.nan)


@inline
def sine(x: float, quarters: float) -> float:
    """sin(x + quarters * pi / 2), for angles up to `LARGEST_ANGLE`."""
    halves = np.floor(x * (1 / math.pi) + 0.5 * quarters + 0.5)
    k = 2.0 * halves - quarters
    r = x - k * _HALF_PI[0] - k * _HALF_PI[1] - k * _HALF_PI[2]
    q, c = r * r, _SINE_SERIES
    series = (((c[0] * q + c[1]) * q + c[2]) * q + c[3]) * q + c[4]
    series = ((((series * q + c[5]) * q + c[6]) * q + c[7]) * q + c[8]) * q + c[9]
    return r * series if np.floor(0.5 * halves) == 0.5 * halves else -r * series


@inline
def larger(x: float, y: float) -> float:
    return x if x > y or x != x else y


@inline
def gate(weight: float, value: float) -> float:
    return 0.0 if weight == 0.0 else weight * value


@reordered
def total(values: Array, count: int) -> float:
    result = 0.0
    for i in range(count):
        result += values[i]
    return result
