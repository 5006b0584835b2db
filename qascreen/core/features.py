"""Where features come from, and the blocks of them that fitters are handed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats, Ints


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
