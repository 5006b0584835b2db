"""Tell which rows are spells of one subject's follow-up. Only `cluster()` can say so."""

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints


def earlier_spells(cluster: Ints, entry: Floats, time: Floats, ended: Flags, rows: Ints) -> Ints:
    """Find the censored row from which each row carries on without a break, or -1.

    Two eyes may be cut at the same times. They are then paired in the order of the data's `rows`.
    """
    censored = np.flatnonzero(~ended)
    moments = np.r_[cluster[censored] + 1j * time[censored], cluster + 1j * entry]
    numbers = np.unique(moments, return_inverse=True)[1]
    stops = _with_turns(numbers[: len(censored)], rows[censored], len(time))
    starts = _with_turns(numbers[len(censored) :], rows, len(time))
    _, stopping, starting = np.intersect1d(stops, starts, assume_unique=True, return_indices=True)
    earlier = np.full(len(time), -1)
    earlier[starting] = censored[stopping]
    return earlier


def first_spells(earlier: Ints) -> Ints:
    """Follow each row's links back to the row that has none."""
    first = np.where(earlier < 0, np.arange(len(earlier)), earlier)
    while (first != first[first]).any():
        first = first[first]
    return first


def overlap(cluster: Ints, entry: Floats, time: Floats) -> bool:
    """Tell whether any cluster has two rows at risk at once, as a family does."""
    order = np.lexsort((entry, cluster))
    earlier, later = order[:-1], order[1:]
    return bool(((cluster[earlier] == cluster[later]) & (entry[later] < time[earlier])).any())


def _with_turns(numbers: Ints, rows: Ints, most: int) -> Ints:
    """Make equal numbers distinct, by their turn among the rows."""
    order, turns = np.lexsort((rows, numbers)), np.empty(len(numbers), int)
    turns[order] = np.arange(len(numbers)) - np.searchsorted(numbers[order], numbers[order])
    return numbers * most + turns
