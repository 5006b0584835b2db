"""Tell which rows are spells of one subject's follow-up.

A *spell* is a row that is at risk over (entry, time]. A subject whose covariates change has
several, each starting where the last one stopped. Only `cluster()` can say that rows belong
together, and a cluster may be one subject or a family of them.

Every array here has shape (n,), with the rows in any one order.
"""

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints


def overlap(cluster: Ints, entry: Floats, time: Floats) -> bool:
    """Tell whether any cluster has two rows at risk at once, as a family does."""
    # If any two spells overlap, so do two that are neighbours in order of entry.
    order = np.lexsort((entry, cluster))
    earlier = order[:-1]
    later = order[1:]
    same_cluster = cluster[earlier] == cluster[later]
    starts_too_soon = entry[later] < time[earlier]
    return bool((same_cluster & starts_too_soon).any())


def resumed(cluster: Ints, entry: Floats, time: Floats) -> Flags:
    """Flag the rows at whose end another row of the same cluster starts."""
    stops, starts = _number_moments(cluster, entry, time)
    return np.isin(stops, starts)


def earlier_spells(cluster: Ints, entry: Floats, time: Floats, ended: Flags, rows: Ints) -> Ints:
    """Find the censored row from which each row carries on without a break, or -1.

    `ended` flags the rows with an event of either kind. The spells of two eyes of one patient
    may be cut at the same times. They are then paired in the order of `rows`, their places in
    the data.
    """
    n = len(time)
    censored = np.flatnonzero(~ended)
    stops, starts = _number_moments(cluster, entry, time)

    # The k-th row to stop at a moment gets the same key as the k-th row to start at it.
    stops = stops[censored]
    stop_keys = stops * n + _places_among_equals(stops, rows[censored])
    start_keys = starts * n + _places_among_equals(starts, rows)
    _, stopping, starting = np.intersect1d(
        stop_keys, start_keys, assume_unique=True, return_indices=True
    )

    earlier = np.full(n, -1)
    earlier[starting] = censored[stopping]
    return earlier


def first_spells(earlier: Ints) -> Ints:
    """Follow the links of `earlier_spells` from each row back to the row that has none."""
    first = np.where(earlier < 0, np.arange(len(earlier)), earlier)
    # Each pass doubles the number of links that have been followed.
    while (first != first[first]).any():
        first = first[first]
    return first


def _number_moments(cluster: Ints, entry: Floats, time: Floats) -> tuple[Ints, Ints]:
    """Number the moments at which rows stop, and those at which they start, from 0.

    Two moments get the same number if they are the same time in the same cluster.
    """
    n = len(time)
    distinct_times, time_ranks = np.unique(np.concatenate([time, entry]), return_inverse=True)
    clusters = np.tile(cluster.astype(np.int64), 2)
    keys = clusters * len(distinct_times) + time_ranks
    _, moments = np.unique(keys, return_inverse=True)
    return moments[:n], moments[n:]


def _places_among_equals(numbers: Ints, rows: Ints) -> Ints:
    """Count, for each number, the equal numbers that come from earlier `rows`."""
    order = np.lexsort((rows, numbers))
    ordered = numbers[order]
    first_equal = np.searchsorted(ordered, ordered)
    places = np.empty(len(numbers), int)
    places[order] = np.arange(len(numbers)) - first_equal
    return places
