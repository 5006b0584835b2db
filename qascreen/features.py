"""Where features come from, and the blocks of them that fitters are handed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from .arrays import SAS_ZERO, Flags, Floats, Ints
from .jit.compiled import kernel, vector_routine
from .jit.instructions import choose, larger, smaller
from .jit.loops import extremes


@dataclass(frozen=True, eq=False)
class Catalogue:
    """What is known of the p features before their values are read."""

    names: pd.Index
    levels: Mapping[int, pd.Index]  # a categorical feature's values are positions in its levels
    unusable: Mapping[int, str]  # why; such a feature reads as all missing

    def categorical(self, positions: Ints) -> Flags:
        """Flag the categorical features among `positions`."""
        if not self.levels:
            return np.zeros(len(positions), bool)
        return np.array([position in self.levels for position in positions.tolist()], bool)

    def take(self, positions: Ints) -> "Catalogue":
        """Keep some of the features."""
        levels, unusable = (
            {place: table[at] for place, at in enumerate(positions.tolist()) if at in table}
            for table in (self.levels, self.unusable)
        )
        return Catalogue(self.names[positions], levels, unusable)


class Source(Protocol):
    """Gives the values of features a few at a time, so that the data is never copied whole."""

    @property
    def n_rows(self) -> int: ...

    @property
    def dask_array(self) -> Any:
        """The Dask array that holds the first features, or all of them; else None."""

    def read(self, positions: Ints) -> Any:
        """Return a numeric array with a row for each feature. It may be a view of the data."""


@dataclass(frozen=True, eq=False)
class SomeOf:
    """A `Source` of some of another's features, in rising order."""

    whole: Source
    positions: Ints

    @property
    def n_rows(self) -> int:
        return self.whole.n_rows

    @property
    def dask_array(self) -> Any:
        array = self.whole.dask_array
        remote = self.positions[self.positions < (0 if array is None else array.shape[1])]
        return array[:, remote] if len(remote) else None

    def read(self, positions: Ints) -> Any:
        return self.whole.read(self.positions[positions])


class Block(NamedTuple):
    """Some features, on the rows of the response and in their order."""

    x: Floats  # (b, n) NaN marks a gap
    categorical: Flags  # (b,)
    present: Ints  # (b,) values that are not gaps

    def take_rows(self, rows: Ints) -> "Block":
        """Reorder the observations, or keep some of them."""
        x = np.take(self.x, rows, axis=1)
        whole = (self.present == self.x.shape[1]).all()
        present = np.full(len(x), len(rows)) if whole else np.count_nonzero(x == x, axis=1)
        return Block(x, self.categorical, present)

    def joined(self, other: "Block") -> "Block":
        """Append the features of another block."""
        return Block._make(map(np.concatenate, zip(self, other, strict=True)))

    def feature(self, f: int) -> "Block":
        """Make a block of one of the features."""
        return Block(self.x[f : f + 1], self.categorical[f : f + 1], self.present[f : f + 1])

    def take(self, features: Ints) -> "Block":
        """Make a block of some of the features."""
        return Block._make(part[as_index(features)] for part in self)


class Extents(NamedTuple):
    """Where each feature's values lie.

    Past the first two, these are NaN for a feature that is plainly no code, count or dosage.
    """

    least: Floats
    most: Floats
    next_least: Floats  # the least of the other values
    next_most: Floats
    at_least: Floats  # how many rows have the least value
    at_most: Floats
    mean: Floats
    deviation: Floats
    off_whole: Floats  # the mean distance from a whole number


class Census(NamedTuple):
    """What reading found in each feature."""

    present: Ints
    infinite: Ints
    fingerprints: Ints  # show later whether the data has been edited
    extents: Extents | None = None  # formats up to 4 stored none


def load_block(values: Any, rows: Ints, categorical: Flags) -> tuple[Block, Census]:
    """Copy the `rows` in use out of what a source gave. An infinite value becomes a gap."""
    # Narrow types are quicker to reorder as they are.
    narrow = getattr(values, "dtype", None) in (np.int8, np.float32)
    stored = np.ascontiguousarray(values, dtype=None if narrow else np.float64).view()
    stored.flags.writeable = False  # numba would compile apart for arrays that are and are not
    x = np.empty((len(stored), len(rows)))
    present, infinite, fingerprints = np.zeros((3, len(x)), np.int64)
    _load(stored, rows.astype(np.uint64), x, x.view(np.int64), present, infinite, fingerprints)
    return Block(x, categorical, present), Census(present, infinite, fingerprints)


def extents_of(block: Block) -> Extents:
    """Measure some features."""
    out = np.full((len(block.x), len(Extents._fields)), np.nan, np.float32)
    _measure(block.x, out)
    return Extents(*out.T)


@kernel
def _measure(x: Floats, out: Floats) -> None:
    for f in range(len(x)):
        values = x[f]
        least, most = extremes(values)
        out[f, 0], out[f, 1] = least, most
        whole_end = least == np.floor(least) or most == np.floor(most)
        many_values = least < values[0] < most or least < values[len(values) - 1] < most
        if whole_end or not many_values or (least >= 0 and most <= 2):
            _measure_closely(values, least, most, out[f])


@vector_routine
def _measure_closely(values: Floats, least: float, most: float, out: Floats) -> None:
    next_least, next_most = most, least
    count = at_least = at_most = total = squares = off_whole = 0.0
    for i in range(len(values)):
        known = values[i] == values[i]
        value = choose(known, values[i], least)
        next_least = smaller(next_least, choose(value > least, value, most))
        next_most = larger(next_most, choose(value < most, value, least))
        count += choose(known, 1.0, 0.0)
        at_least += choose(values[i] == least, 1.0, 0.0)
        at_most += choose(values[i] == most, 1.0, 0.0)
        total, squares = total + (value - least), squares + (value - least) * (value - least)
        off_whole += choose(known, abs(value - np.rint(value)), 0.0)
    mean = total / count
    out[2], out[3], out[4], out[5] = next_least, next_most, at_least, at_most
    out[6], out[7], out[8] = least + mean, np.sqrt(squares / count - mean * mean), off_whole / count


@kernel
def _load(
    stored: Floats,
    rows: Ints,
    x: Floats,
    bits: Ints,
    present: Ints,
    infinite: Ints,
    fingerprints: Ints,
) -> None:
    for f in range(len(x)):
        source, values, patterns = stored[f], x[f], bits[f]
        for i in range(len(rows)):
            values[i] = source[rows[i]]
        finite = endless = fingerprint = tiny = 0
        for i in range(len(values)):
            finite += abs(values[i]) < np.inf
            endless += abs(values[i]) == np.inf
            tiny += values[i] == SAS_ZERO
            pattern = patterns[i] if abs(values[i]) < np.inf else -1
            fingerprint += (pattern ^ (pattern >> 32)) * (2 * i + 1)
        present[f], infinite[f], fingerprints[f] = finite, endless, fingerprint
        for i in range(len(values) if finite < len(values) or tiny else 0):
            value = choose(values[i] == SAS_ZERO, 0.0, values[i])
            # R's NA is a signalling NaN, at which numpy would warn.
            values[i] = choose(abs(value) < np.inf, value, np.nan)


def as_index(positions: Ints) -> slice | Ints:
    """Turn a run of consecutive positions into a slice, which reads without copying."""
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def dense(values: Any) -> Any:
    """Make a plain array of a few columns that are sparse, or masked where they have gaps."""
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    return values.toarray() if hasattr(values, "toarray") else values
