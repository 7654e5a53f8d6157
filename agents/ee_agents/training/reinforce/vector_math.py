"""exp and log for float32, in arithmetic that the compiler can vectorize. A call to libm prevents that.

Both are accurate to a few units in the last place, and both pass NaN on.
"""

import math

import numpy as np
from numpy import float32, int32

from ee_gym.support.jit import Function, in_place

LN_2, LOG2_E = float32(math.log(2)), float32(1 / math.log(2))
MANTISSA_BITS, EXPONENT_BIAS = 23, 127  # of IEEE 754's float32
MAX_ARGUMENT = float32(80)
"""Within ± this argument, exp neither overflows nor gives a subnormal number."""
BITS_OF_SQRT_HALF = int(float32(math.sqrt(0.5)).view(int32))

EXP_SERIES = tuple(float32(1 / math.factorial(power)) for power in range(7, -1, -1))
LOG_SERIES = tuple(float32(2 / power) for power in (7, 5, 3, 1))


def vectorizable(function: Function) -> Function:
    """Inline a scalar function into its caller's loop, with fused multiply-adds."""
    return in_place(function, forceinline=True, fastmath={"contract"})


@vectorizable
def exp(x: float32) -> float32:
    """Write x as k ln 2 + r with |r| ≤ ln 2 / 2. Then exp x = 2^k exp r, and Taylor's series gives exp r."""
    x = min(max(x, -MAX_ARGUMENT), MAX_ARGUMENT)
    k = np.floor(x * LOG2_E + float32(0.5))
    r = x - k * LN_2
    series = float32(0)
    for coefficient in EXP_SERIES:
        series = series * r + coefficient
    power_of_two = int32(int32(k + float32(EXPONENT_BIAS)) << MANTISSA_BITS).view(float32)
    return series * power_of_two


@vectorizable
def log(x: float32) -> float32:
    """Write x > 0 as 2^k r with √½ ≤ r < √2. Then ln x = k ln 2 + 2 artanh z, for z = (r − 1) / (r + 1)."""
    bits = float32(x).view(int32)
    k = int32(int32(bits - BITS_OF_SQRT_HALF) >> MANTISSA_BITS)
    r = int32(bits - (k << MANTISSA_BITS)).view(float32)
    z = (r - float32(1)) / (r + float32(1))
    series = x - x  # 0, unless x is NaN or infinite
    for coefficient in LOG_SERIES:
        series = series * (z * z) + coefficient
    return float32(k) * LN_2 + z * series
