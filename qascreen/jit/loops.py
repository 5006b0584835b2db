"""The small vectorised loops that the kernels are made of."""

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.jit.compiled import routine, vector_routine
from qascreen.jit.instructions import choose, larger, smaller


@routine
def fill(out: Floats, value: float) -> None:
    """Set every entry of `out` to `value`."""
    for i in range(len(out)):
        out[i] = value


@routine
def multiply(a: Floats, b: Floats, out: Floats) -> None:
    """Set `out` to ``a * b``."""
    for i in range(len(out)):
        out[i] = a[i] * b[i]


@vector_routine
def dot(a: Floats, b: Floats, length: int) -> float:
    """Sum ``a * b`` over the first `length` entries."""
    total = 0.0
    for i in range(length):
        total += a[i] * b[i]
    return total


@vector_routine
def extremes(values: Floats) -> tuple[float, float]:
    """Find the least and the greatest of the values that are not NaN."""
    far = np.inf + len(values)  # LLVM would fold a constant in, and leave the loop scalar
    least, most = far, -far
    for i in range(len(values)):
        known = values[i] == values[i]
        least = smaller(least, choose(known, values[i], far))
        most = larger(most, choose(known, values[i], -far))
    return least, most


@vector_routine
def weighted_dot(a: Floats, b: Floats, weights: Floats, length: int) -> float:
    """Sum ``weights * a * b`` over the first `length` entries."""
    total = 0.0
    for i in range(length):
        total += weights[i] * a[i] * b[i]
    return total


@vector_routine
def add_multiple(out: Floats, factor: float, values: Floats, length: int) -> None:
    """Add ``factor * values`` to the first `length` entries of `out`."""
    for i in range(length):
        out[i] += factor * values[i]


@vector_routine
def combine(design: Floats, coefficients: Floats, width: int, out: Floats, length: int) -> None:
    """Set the first `length` entries of `out` to ``coefficients @ design[:width]``."""
    if width < 4:
        fill(out[:length], 0.0)
    # Four rows a pass, to read and write `out` a quarter as often.
    for j in range(0, width - 3, 4):
        a, b, c, d = coefficients[j], coefficients[j + 1], coefficients[j + 2], coefficients[j + 3]
        first, second, third, fourth = design[j], design[j + 1], design[j + 2], design[j + 3]
        for i in range(length):
            part = a * first[i] + b * second[i] + c * third[i] + d * fourth[i]
            out[i] = out[i] + part if j else part
    for j in range(width - width % 4, width):
        add_multiple(out, coefficients[j], design[j], length)


@vector_routine
def project(design: Floats, values: Floats, width: int, out: Floats, length: int) -> None:
    """Set `out` to ``design[:width] @ values``, over the first `length` entries."""
    for j in range(0, width - 3, 4):
        a = b = c = d = 0.0
        first, second, third, fourth = design[j], design[j + 1], design[j + 2], design[j + 3]
        for i in range(length):
            a, b = a + first[i] * values[i], b + second[i] * values[i]
            c, d = c + third[i] * values[i], d + fourth[i] * values[i]
        out[j], out[j + 1], out[j + 2], out[j + 3] = a, b, c, d
    for j in range(width - width % 4, width):
        out[j] = dot(design[j], values, length)


@routine
def centre(values: Floats, n: int) -> None:
    """Take the mean off the first `n` values, in two steps so that no offset costs digits."""
    first, total = values[0], 0.0
    for i in range(n):
        values[i] -= first
        total += values[i]
    for i in range(n):
        values[i] -= total / n


@routine
def standardise(values: Floats, n: int) -> float:
    """Give the first `n` values mean 0 and, unless they are constant, standard deviation 1.

    Returns the deviation that they had.
    """
    centre(values, n)
    deviation = np.sqrt(dot(values, values, n) / (n - 1))
    for i in range(n if deviation > 0.0 else 0):
        values[i] /= deviation
    return deviation
