"""The notice of a number that stands for "missing". It looks at every feature's extents."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints, take_from_record
from qascreen.core.features import Block, Extents
from qascreen.errors import listing, notice
from qascreen.numerics.loading import extents_of
from qascreen.run.store import ColumnStore

LOW_CODES = np.array([-1, -3, -7, -8, -9, -77, -88, -99, -888, -999, -9999, -99999])
HIGH_CODES = np.array([9, 99, 888, 998, 999, 9998, 9999, 99999, 999999])
FAR = 0.5  # the share of the other values' range by which a code lies beyond it
FEW_FEATURES = 200  # among which a single row at a code is no accident
MOST_READ = 50  # columns that seem to hold several codes


@notice("a code for missing")
def missing_codes(store: ColumnStore) -> Iterator[str]:
    """Such a code hides a real effect, so every feature is looked at, and not only the top ones."""
    screening, response = store.screening, store.screening.response
    if (extents := screening.census.extents) is None:
        return
    at = np.flatnonzero(extents.next_least > extents.least)
    own = take_from_record(extents, at)
    apart = _is_among(own.least, [*LOW_CODES, -2]) & (own.next_least >= own.least + 1)
    at = at[(apart | _is_among(own.most, HIGH_CODES)) & ~screening.catalogue.categorical(at)]
    if not (len(at) or response.time[0] in LOW_CODES or response.time[-1] in HIGH_CODES):
        return
    own, few = take_from_record(extents, at), len(screening.scored) <= FEW_FEATURES
    low, high = _low(own, few), _high(own, few)
    low[_several(store, at, own)] = True
    outcome = extents_of(Block(response.time[None], np.zeros(1, bool), np.array([len(response)])))
    found: dict[float, list[Any]] = defaultdict(list)
    names = screening.catalogue.names
    for label, flags, values in (
        ([response.label], _low(outcome, True) & (not response.survival), outcome.least),
        ([response.label], _high(outcome, False) & _is_no_study_end(store), outcome.most),
        (names[at], low, own.least),
        (names[at], high, own.most),
    ):
        for place in np.flatnonzero(flags):
            found[values[place]].append(label[place])
    if found:
        where = "; ".join(f"{code:g} in {listing(own, 10)}" for code, own in found.items())
        yield (
            f"Some values look like codes for missing, as they lie outside the rest ({where}). "
            "They were used as numbers, which can hide a real effect. If they are codes, write "
            f"df[columns] = df[columns].replace({next(iter(found)):g}, np.nan), and screen again."
        )


def _is_among(values: Floats, codes: Any) -> Flags:
    return (np.reshape(codes, (-1, 1)) == values).any(axis=0)  # np.isin would sort them


def _is_no_study_end(store: ColumnStore) -> bool:
    """Many are censored at the end of a study, whatever its day."""
    response = store.screening.response
    return not response.survival or response.time[-1] >= 999


@np.errstate(over="ignore", invalid="ignore")
def _low(own: Extents, few: bool) -> Flags:
    """Flag a least value that is a code: the only one below 0, or far below the rest."""
    least, gap, rest = own.least, own.next_least - own.least, own.most - own.next_least
    alone = (own.next_least >= 0) & ~_is_log_of_pseudocount(least, own.next_least)
    # -1, 0 and 1 are codes of their own. So are copy numbers, which some column shows by a -2.
    signed = ((least == -2) & (own.next_least == -1)).any()
    alone &= (least < -1) | ((own.most > 1) & (rest > 0) & ~(signed & (own.most <= 2)))
    far = (least < -3) & (gap > FAR * rest) & (own.most > least / 2) & (own.most != -least)
    often = (own.at_least > 1) | ((least <= -9) & (few | alone))
    return _is_among(least, LOW_CODES) & (alone | far) & often


def _is_log_of_pseudocount(least: Floats, following: Floats) -> Flags:
    """Tell whether the two least values are the logarithms of counts plus a small constant."""
    with np.errstate(over="ignore", invalid="ignore"):
        counts = np.array([base**following - base**least for base in (2.0, 10.0)])
        whole = (np.abs(counts - counts.round()) < 2e-3) & (counts < 100)
    return whole.any(axis=0) & (following != following.round())


@np.errstate(over="ignore", invalid="ignore")
def _high(own: Extents, few: bool) -> Flags:
    """Flag a greatest value that is a code, and lies far above the rest."""
    gap, rest = own.most - own.next_most, own.next_most - own.least
    often = (own.at_most > 1) | (few & (own.most > 99) & (gap > 2 * rest))
    # Among genotypes, 9 is a code. Among counts it is a count.
    often &= (own.most > 9) | ((own.next_most <= 2) & (own.at_most > 2) & (own.off_whole == 0))
    return _is_among(own.most, HIGH_CODES) & (gap > FAR * rest) & (rest > 0) & often


def _several(store: ColumnStore, at: Ints, own: Extents) -> Ints:
    """Find the columns whose only negative values are a few codes, as -1 and -3 are in surveys."""
    both = _is_among(own.least, LOW_CODES) & _is_among(own.next_least, LOW_CODES)
    places = np.flatnonzero(both & (own.most > 0))[:MOST_READ]
    if not len(places):
        return places
    found = []
    for x in store.block(at[places]).x:
        coded = (x < 0).sum() > 3 and _is_among(x[x < 0], LOW_CODES).all()
        found.append(coded and not np.isin(-x, x).all())  # a symmetric scale is no code
    return places[np.array(found, bool)]
