"""Order statistics without sorting, for the twins that place knots and search along edges.

Sorting and quickselect move data to places that the data decides, which stalls a processor. These
routines only read, in passes that vectorise. Each looks at the first n keys, and none takes NaN.
"""

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.compiled._inlining import (
    inlined,
    inlined_sums,
)

WORD_BITS = 64
ALL_BUT_THE_SIGN = 2**63 - 1  # a mask for the bits of a float
TRUSTED_GUESSES = 5  # after these, every other guess halves the range, so the search must end


@inlined
def ordered_integer(value: float) -> int:
    """Map a float to an integer, keeping the order.

    The compiler vectorises a running maximum of integers, but not one of floats. The bits of a
    positive float already rise with it, and those of a negative one do once they are flipped.
    """
    bits = int(np.float64(value).view(np.int64))
    return bits ^ ((bits >> 63) & ALL_BUT_THE_SIGN)


@inlined
def from_ordered_integer(number: int) -> float:
    """Undo `ordered_integer`."""
    bits = number ^ ((number >> 63) & ALL_BUT_THE_SIGN)
    return np.int64(bits).view(np.float64)


@inlined_sums
def split_at(keys: Floats, weights: Floats, n: int, limit: float) -> tuple[float, float, float]:
    """Return the weight of the keys up to `limit`, the last such key, and the first key beyond."""
    below_all = ordered_integer(-np.inf)
    above_all = ordered_integer(np.inf)
    total = 0.0
    last = below_all
    beyond = above_all
    for i in range(n):
        within = keys[i] <= limit
        key = ordered_integer(keys[i])
        total += weights[i] * np.float64(within)  # an `if` here would stop the loop vectorising
        last = max(last, key if within else below_all)
        beyond = min(beyond, above_all if within else key)
    return total, from_ordered_integer(last), from_ordered_integer(beyond)


@inlined
def weighted_select(
    keys: Floats, weights: Floats, n: int, target: float, guess: float, density: float
) -> float:
    """Find the key at which the weights, in order of key, first add up to `target`, or else inf.

    Each pass narrows a bracket around that key. A good `guess`, and the `density` of weight there,
    save passes but cannot change the answer.
    """
    low = -np.inf
    high = np.inf
    weight_below_low = 0.0
    weight_to_high = 0.0
    if not np.isfinite(guess):
        guess = 0.0
    attempts = 0
    while True:
        total, last, beyond = split_at(keys, weights, n, guess)
        if total >= target:
            high = last
            weight_to_high = total
        else:
            low = beyond
            weight_below_low = total
        if low >= high or total == target:
            return high

        attempts += 1
        if low == -np.inf or high == np.inf:  # take ever longer steps until there is a bracket
            guess += (target - total) / density
            density *= 0.5
        elif attempts < TRUSTED_GUESSES or attempts % 2 == 1:
            fraction = (target - weight_below_low) / (weight_to_high - weight_below_low)
            guess = low + (high - low) * fraction
        else:
            guess = _geometric_middle(low, high)
        guess = _within(guess, low, high)


@inlined
def _geometric_middle(low: float, high: float) -> float:
    """Halve a bracket's range of exponents, which suits keys that span many of them."""
    if low < 0.0 < high:
        return 0.0
    size = np.sqrt(abs(low)) * np.sqrt(abs(high))
    return size if low >= 0.0 else -size


@inlined
def _within(guess: float, low: float, high: float) -> float:
    """Move a guess to a finite place in [low, high), so that the next pass narrows the bracket."""
    if low <= guess < high and guess > -np.inf:
        return guess
    if guess >= high or low == -np.inf:
        return np.nextafter(high, -np.inf)
    return low


@inlined
def list_at_most(keys: Floats, n: int, limit: float, out: Ints) -> int:
    """List the places of the keys up to `limit`, in order, and count them.

    A vectorised loop marks such keys in the bits of a word, and only the marked bits are visited.
    """
    count = 0
    for word in range((n + WORD_BITS - 1) // WORD_BITS):
        start = word * WORD_BITS
        marks = 0
        for bit in range(min(n - start, WORD_BITS)):
            marks |= int(keys[np.uint64(start + bit)] <= limit) << bit
        while marks != 0:
            lowest_mark = marks & -marks
            out[count] = start + _exponent(lowest_mark)
            count += 1
            marks ^= lowest_mark
    return count


@inlined
def _exponent(power_of_two: int) -> int:
    """Read m from plus or minus 2**m, in the 11 bits where a float keeps m + 1023."""
    bits = int(np.float64(power_of_two).view(np.int64))
    return ((bits >> 52) & 0x7FF) - 1023
