"""Copy features into a block, and take an inventory of what was read."""

from functools import lru_cache

import numpy as np

from qascreen.core.arrays import SAS_ZERO, Flags, Floats, Ints
from qascreen.core.features import Block, Extents, Inventory, UserArray
from qascreen.numerics.compiled.choice import Twins

TWINS = Twins("loading", compile_seconds=2.0)

LARGEST_DOSAGE = 2  # a genotype counts up to two copies of an allele

# The shifts and multipliers of SplitMix64's finaliser, which scatters consecutive whole numbers.
SCRAMBLING_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


def load_block(values: UserArray, rows: Ints, categorical: Flags) -> tuple[Block, Inventory]:
    """Copy the `rows` in use out of what a source gave. An infinite value becomes missing."""
    x, inventory = copy_rows(np.asarray(values), rows)
    return Block(x, categorical, inventory.present), inventory


@TWINS.has_twin(saves=3.0)
def copy_rows(stored: UserArray, rows: Ints) -> tuple[Floats, Inventory]:
    """Copy n `rows` of b stored features into a (b, n) array of float64, and count what it holds.

    With B_i the 64 bits of the i-th value, and in arithmetic that wraps round::

        fingerprint = sum over the finite values of (B_i xor (B_i >> 32)) * (2 i + 1)
        missing fingerprint = sum over the other values of row_codes(n)[i]

    Stored results hold both, so neither formula can ever change.
    """
    # R's NA is a signalling NaN, at which numpy would warn.
    with np.errstate(invalid="ignore"):
        x = np.take(stored, rows, axis=1).astype(np.float64, order="C", copy=False)
    missing = ~np.isfinite(x)
    infinite = np.count_nonzero(np.isinf(x), axis=1)
    present = len(rows) - np.count_nonzero(missing, axis=1)

    x[missing] = 0.0
    bits = x.view(np.int64)
    folded = bits ^ (bits >> 32)
    odd_numbers = 2 * np.arange(len(rows)) + 1
    inventory = Inventory(
        present=present,
        infinite=infinite,
        fingerprints=folded @ odd_numbers,
        missing_fingerprints=np.einsum("fi,i->f", missing, row_codes(len(rows))),
    )

    x[x == SAS_ZERO] = 0.0
    x[missing] = np.nan
    return x, inventory


@lru_cache(maxsize=4)
def row_codes(n: int) -> Ints:
    """Give each of n rows a fixed code that looks random, so that no two sets share a sum."""
    codes = np.arange(1, n + 1, dtype=np.uint64)
    for shift, multiplier in SCRAMBLING_ROUNDS:
        codes ^= codes >> np.uint64(shift)
        codes *= np.uint64(multiplier)
    return codes.view(np.int64)


def extents_of(block: Block) -> Extents:
    """Find the range of each feature, and more about those that may be codes, counts or dosages."""
    x = block.x
    least, most = value_ranges(x)

    has_whole_end = (least == np.floor(least)) | (most == np.floor(most))
    may_be_dosage = (least >= 0) & (most <= LARGEST_DOSAGE)
    # A glance at two rows is enough to show that most features have more than two values.
    first_is_inside = (least < x[:, 0]) & (x[:, 0] < most)
    last_is_inside = (least < x[:, -1]) & (x[:, -1] < most)
    may_be_binary = ~(first_is_inside | last_is_inside)
    chosen = np.flatnonzero(has_whole_end | may_be_dosage | may_be_binary)

    table = np.full((len(Extents._fields), len(x)), np.nan, np.float32)
    with np.errstate(over="ignore"):  # a value too large for single precision becomes infinite
        table[0] = least
        table[1] = most
        if len(chosen) > 0:
            table[:, chosen] = measure_closely(block.take(chosen).x, least[chosen], most[chosen])
    return Extents._make(table)


@TWINS.has_twin(saves=0.4)
def value_ranges(x: Floats) -> tuple[Floats, Floats]:
    """Return each feature's least and greatest value: inf and -inf if it has none."""
    least = np.fmin.reduce(x, axis=1, initial=np.inf)
    most = np.fmax.reduce(x, axis=1, initial=-np.inf)
    return least, most


@TWINS.has_twin(saves=7.0)
@np.errstate(invalid="ignore", over="ignore")  # a feature may have no values, or enormous ones
def measure_closely(x: Floats, least: Floats, most: Floats) -> Extents:
    """Fill in all the extents of (b, n) values, given the (b,) ends of their ranges."""
    present = ~np.isnan(x)
    count = np.count_nonzero(present, axis=1)
    low = least[:, None]
    high = most[:, None]

    # Moments are taken about the least value, so that an offset costs no digits.
    excess = np.where(present, x - low, 0.0)
    mean_excess = excess.sum(axis=1) / count
    mean_square = np.einsum("fi,fi->f", excess, excess) / count
    off_whole = np.where(present, np.abs(x - np.rint(x)), 0.0)
    return Extents(
        least=least,
        most=most,
        next_least=np.where(x > low, x, high).min(axis=1),
        next_most=np.where(x < high, x, low).max(axis=1),
        at_least=np.sum(x == low, axis=1, dtype=float),
        at_most=np.sum(x == high, axis=1, dtype=float),
        mean=least + mean_excess,
        deviation=np.sqrt(mean_square - mean_excess**2),
        off_whole=off_whole.sum(axis=1) / count,
    )
