"""Order statistics without sorting.

Sorting and quickselect move data to places that the data decides, which stalls a processor. These
routines only read, in passes that vectorise. None of them takes NaN.
"""

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.jit.compiled import routine, vector_routine
from qascreen.jit.instructions import choose, larger, lowest_bit, smaller

TRUSTED_GUESSES = 5  # after these, every other guess halves the range, so the search must end


@vector_routine
def survey(
    keys: Floats, weights: Floats, n: int, limit: float, far: float
) -> tuple[float, float, float]:
    """Return the weight of the keys up to `limit`, the last such key, and the first key beyond.

    `far` is inf. Were it a constant here, LLVM would fold it in and leave the loop scalar.
    """
    total, last, beyond = 0.0, -far, far
    for i in range(n):
        key = keys[i]
        total += weights[i] * (key <= limit)
        last = larger(last, choose(key <= limit, key, -far))
        beyond = smaller(beyond, choose(key <= limit, far, key))
    return total, last, beyond


@routine
def weighted_select(
    keys: Floats, weights: Floats, n: int, target: float, guess: float, density: float
) -> float:
    """Find the key at which the weights, in order of key, first add up to `target`, or else inf.

    A good `guess`, and the `density` of weight there, save passes but cannot change the answer.
    """
    low, high, weight_below, weight_to_high = -np.inf, np.inf, 0.0, 0.0
    attempt, guess = 0, guess if abs(guess) < np.inf else 0.0
    while True:
        total, last, beyond = survey(keys, weights, n, guess, np.inf)
        if total >= target:
            high, weight_to_high = last, total
        else:
            low, weight_below = beyond, total
        if low >= high or total == target:
            return high
        attempt += 1
        if high - low == np.inf and not -np.inf < low < high < np.inf:
            guess += (target - total) / density
            density *= 0.5
        elif attempt < TRUSTED_GUESSES or attempt % 2:
            guess = low + (high - low) * (target - weight_below) / (weight_to_high - weight_below)
        else:  # halves the range of exponents as well, for keys that span many of them
            guess = 0.0 if low < 0.0 < high else np.sqrt(abs(low)) * np.sqrt(abs(high))
            guess = guess if low >= 0.0 else -guess
        if not (low <= guess < high and guess > -np.inf):
            guess = low if low > -np.inf and not guess >= high else np.nextafter(high, -np.inf)


@routine
def sharpen(keys: Floats, n: int, target: int, guess: float, density: float) -> float:
    """Move `guess` towards a value with `target` keys up to it, by cheap counts alone."""
    low, high, count_low, count_high = 0.0, 0.0, -1, -1
    for _ in range(2 * TRUSTED_GUESSES):
        count = _count_at_most(keys, n, guess)
        if count == target:
            break
        if count < target:
            low, count_low = guess, count
        else:
            high, count_high = guess, count
        if min(count_low, count_high) < 0:
            guess += 1.3 * (target - count) / density  # a little too far, to get round the answer
        else:
            guess = low + (high - low) * (target - count_low) / (count_high - count_low)
    return guess if abs(guess) < np.inf else 0.0


@routine
def _count_at_most(keys: Floats, n: int, limit: float) -> int:
    count = 0
    for i in range(n):
        count += keys[i] <= limit
    return count


@routine
def list_at_most(keys: Floats, n: int, limit: float, out: Ints) -> int:
    """List the places of the keys up to `limit`, in order, and count them."""
    count = 0
    for start in range(0, n, 64):
        flags = _flags(keys[start:], min(n - start, 64), limit)
        while flags:
            out[count] = start + lowest_bit(flags)
            count += 1
            flags &= flags - 1  # clears the lowest bit
    return count


@vector_routine
def _flags(keys: Floats, n: int, limit: float) -> int:
    flags = 0
    for i in range(n):
        flags |= (keys[i] <= limit) << i
    return flags
