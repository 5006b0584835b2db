"""Exponentials and logarithms of arrays, good to about 1e-14.

The C library's take one number at a time, and were most of a Cox fit's time. These split off a
power of two and sum a short series, which vectorises. So does a cast by way of int32.
"""

from math import factorial, log

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.jit.compiled import vector_routine
from qascreen.jit.instructions import bits_of, from_bits, polynomial, signed

LOG_2 = log(2)
FRACTION_BITS, EXPONENT_BIAS = 52, 1023  # of a float64
ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
EXP_SERIES = tuple(1 / factorial(power) for power in range(12, -1, -1))
ARTANH_SERIES = tuple(1 / power for power in range(19, 0, -2))


@vector_routine
def scaled_exponentials(values: Floats, scales: Floats, out: Floats) -> None:
    """Set `out` to ``scales * exp(values)``, for values within 700 of zero."""
    for i in range(len(out)):
        twos = np.rint(values[i] * (1 / LOG_2))
        series = polynomial(EXP_SERIES, values[i] - twos * LOG_2)
        power = from_bits((signed(np.int32(twos)) + EXPONENT_BIAS) << FRACTION_BITS)
        out[i] = scales[i] * (series * power)


@vector_routine
def sum_of_logs(values: Floats, weights: Floats) -> float:
    """Sum ``weights * log(values)``, for positive values."""
    total = 0.0
    for i in range(len(values)):
        bits = bits_of(values[i])
        twos = (bits - ROOT_HALF_BITS) >> FRACTION_BITS
        rest = from_bits(bits - (twos << FRACTION_BITS))  # within a factor of root 2 of 1
        ratio = (rest - 1) / (rest + 1)
        series = polynomial(ARTANH_SERIES, ratio * ratio)
        total += weights[i] * (float(np.int32(twos)) * LOG_2 + 2 * ratio * series)
    return total
