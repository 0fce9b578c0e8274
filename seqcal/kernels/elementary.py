"""The exponential and the logarithm of a vector, to a few rounding errors.

The C library's take one number a call, which cost a sixth of a small building's gradient.
"""

import math
from typing import Any

from seqcal.kernels.jit import inline
from seqcal.kernels.vector import binary_exponent, if_above, power_of_two

_LOG_TWO = math.log(2)
# In two parts, so that a whole multiple of the first is exact.
_LOG_TWO_HIGH = 0.6931471803691238
_LOG_TWO_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding this leaves no bits for a fraction
_LEAST_EXPONENT = -700.0
_LEAST = math.exp(_LEAST_EXPONENT)


@inline
def exp(x: Any) -> Any:
    """Return e to each lane, which is at most 700. Below -700 it gives zero."""
    doublings = (x * (1 / _LOG_TWO) + _ROUNDER) - _ROUNDER
    r = x - doublings * _LOG_TWO_HIGH - doublings * _LOG_TWO_LOW
    r2 = r * r
    r4 = r2 * r2
    # Taylor's series, in groups that the processor can work on at once.
    low = r + r2 * (1 / 2 + r * (1 / 6) + r2 * (1 / 24))
    middle = 1 / 120 + r * (1 / 720) + r2 * (1 / 5040 + r * (1 / 40320))
    high = 1 / 362880 + r * (1 / 3628800) + r2 * (1 / 39916800 + r * (1 / 479001600))
    series = 1.0 + (low + r * r4 * (middle + r4 * high))
    return if_above(x, _LEAST_EXPONENT, series * power_of_two(doublings), 0.0)


@inline
def log(x: Any) -> Any:
    """Return the logarithm of each lane, which is at most 1e300. Below e^-700 it gives -inf."""
    doublings = binary_exponent(x * math.sqrt(2))
    near_one = x * power_of_two(0.0 - doublings)
    s = (near_one - 1.0) / (near_one + 1.0)
    s2 = s * s
    s4 = s2 * s2
    # The series of 2 artanh(s).
    low = 2 / 3 + s2 * (2 / 5) + s4 * (2 / 7 + s2 * (2 / 9))
    high = 2 / 11 + s2 * (2 / 13) + s4 * (2 / 15 + s2 * (2 / 17) + s4 * (2 / 19))
    series = 2.0 * s + s * s2 * (low + s4 * s4 * high)
    return if_above(x, _LEAST, doublings * _LOG_TWO + series, -math.inf)


@inline
def log1p(x: Any) -> Any:
    """Return log(1 + x) for each lane, which is not negative."""
    rounded = 1.0 + x
    return log(rounded) + if_above(x, 1.0, 0.0, x - (rounded - 1.0))
