"""``exp``, ``log`` and ``erfcx`` on lanes, to within a few units in the last place."""

import math
from typing import Any

import numpy as np
from scipy import special

from seqzoo.kernels.compiling import inline
from seqzoo.kernels.simd.lanes import (
    Lanes,
    at_least,
    at_most,
    exponent_to_low_bits,
    low_bits_to_exponent,
    splat,
    where,
)

LARGEST_EXPONENT = 700.0
SMALL_EXPONENT = math.log(2) / 2

# ln 2 in two parts. The first has 32 bits, so its product with an exponent is exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10
# Adding this rounds to a whole number, and leaves it in the lowest bits as a biased exponent.
_ROUNDER = 2.0**52 + 1023

_EXPM1_SERIES = tuple(1 / math.factorial(n + 1) for n in range(12))
_ATANH_SERIES = tuple(2 / (2 * n + 1) for n in range(10))

_ERFCX_PIVOT = 3.75


def _erfcx_series() -> tuple[float, ...]:
    """Interpolate ``(1 + 2x) erfcx(x)``, which is nearly flat in ``(x - pivot) / (x + pivot)``."""

    def flattened(mapped: Any) -> Any:
        x = _ERFCX_PIVOT * (1 + mapped) / (1 - mapped)
        return (1 + 2 * x) * special.erfcx(x)

    chebyshev = np.polynomial.chebyshev
    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(flattened, 21)).tolist())


_ERFCX_SERIES = _erfcx_series()


@inline
def _polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    """Evaluate an even number of terms, lowest first, as two chains that run side by side."""
    square = x * x
    even, odd = splat(coefficients[-2]), splat(coefficients[-1])
    for n in range(len(coefficients) - 4, -1, -2):
        even = even * square + coefficients[n]
        odd = odd * square + coefficients[n + 1]
    return even + x * odd


@inline
def small_expm1(x: Lanes) -> Lanes:
    """Give ``exp(x) - 1`` for ``|x| <= SMALL_EXPONENT``."""
    return x * _polynomial(x, _EXPM1_SERIES)


@inline
def exp_and_expm1(x: Lanes) -> tuple[Lanes, Lanes]:
    """Give ``exp(x)`` and ``exp(x) - 1`` for ``|x| <= LARGEST_EXPONENT``."""
    rounded = x * (1 / math.log(2)) + _ROUNDER
    doublings = rounded - _ROUNDER
    reduced = x - doublings * _LN2_HIGH - doublings * _LN2_LOW
    power = low_bits_to_exponent(rounded)
    reduced_expm1 = small_expm1(reduced)
    return power * reduced_expm1 + power, power * reduced_expm1 + (power - 1.0)


@inline
def exp(x: Lanes) -> Lanes:
    """Give ``exp(x)``: zero below ``-LARGEST_EXPONENT``, and constant above its negative."""
    bounded = at_most(at_least(x, -LARGEST_EXPONENT), LARGEST_EXPONENT)
    return where(x < -LARGEST_EXPONENT, 0.0, exp_and_expm1(bounded)[0])


@inline
def log(x: Lanes) -> Lanes:
    """Give ``log(x)`` for a positive, normal ``x``, as ``n ln 2 + 2 atanh((m - 1) / (m + 1))``."""
    biased = exponent_to_low_bits(x * math.sqrt(2))
    power = low_bits_to_exponent(biased)
    ratio = (x - power) / (x + power)
    return (biased - _ROUNDER) * math.log(2) + ratio * _polynomial(ratio * ratio, _ATANH_SERIES)


@inline
def erfcx(x: Lanes) -> Lanes:
    """Give ``exp(x ** 2) erfc(x)`` for a finite ``x >= 0``."""
    mapped = (x - _ERFCX_PIVOT) / (x + _ERFCX_PIVOT)
    return _polynomial(mapped, _ERFCX_SERIES) / (1.0 + 2.0 * x)


@inline
def finite_or_zero(log_divisor: float) -> float:
    """Make a log safe to subtract, so that 0 / 0 comes out as 0."""
    return log_divisor if log_divisor > -np.inf else 0.0
