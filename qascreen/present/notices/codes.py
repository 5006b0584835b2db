"""The notice of a number that stands for "missing", such as -9 or 999.

Such a code hides a real effect, so every feature is looked at, and not only the top ones. That is
cheap, since the screen has already noted each feature's two least and two greatest values.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints, take_from_record
from qascreen.core.features import Block, Extents
from qascreen.core.response import Response
from qascreen.errors import listing, notice
from qascreen.numerics.loading import extents_of
from qascreen.run.store import ColumnStore

LOW_CODES = np.array([-1, -3, -7, -8, -9, -77, -88, -99, -888, -999, -9999, -99999])
HIGH_CODES = np.array([9, 99, 888, 998, 999, 9998, 9999, 99999, 999999])
DEEP_DELETION = -2  # no code, but a copy number, which shows that -1 is one too
LEAST_TIME_CODE = 999  # many are censored on the last day of a study, and that may be day 99

FAR = 0.5  # the share of the other values' range by which a code lies beyond it
FEW_FEATURES = 200  # among which a single row at a code is no accident
MOST_READ = 50  # columns that seem to hold several codes
FEWEST_CODED = 4  # rows, in such a column

LARGEST_COUNT = 100  # that the second least value of a logged count is taken to stand for
NEARLY_WHOLE = 2e-3  # what rounding the logarithms to a few decimals leaves


@notice("a code for missing")
def missing_codes(store: ColumnStore) -> Iterator[str]:
    """Name the columns whose least or greatest value looks like a code."""
    if store.screening.inventory.extents is None:
        return
    columns_by_code: dict[float, list[Hashable]] = defaultdict(list)
    for code in _codes_in_outcome(store.screening.response):
        columns_by_code[code].append(store.screening.response.label)
    for code, name in _codes_in_features(store, store.screening.inventory.extents):
        columns_by_code[code].append(name)
    if not columns_by_code:
        return
    where = "; ".join(
        f"{code:g} in {listing(names, 10)}" for code, names in columns_by_code.items()
    )
    first_code = next(iter(columns_by_code))
    yield (
        f"Some values look like codes for missing, as they lie outside the rest ({where}). "
        "They were used as numbers, which can hide a real effect. If they are codes, write "
        f"df[columns] = df[columns].replace({first_code:g}, np.nan), and screen again."
    )


def _codes_in_outcome(response: Response) -> Iterator[float]:
    least = response.time[0]
    most = response.time[-1]
    if least not in LOW_CODES and most not in HIGH_CODES:
        return
    extents = extents_of(Block(response.time[None], np.zeros(1, bool), np.array([len(response)])))
    if not response.survival and _least_is_code(extents, few_features=True)[0]:
        yield least
    may_be_study_end = response.survival and most < LEAST_TIME_CODE
    if not may_be_study_end and _most_is_code(extents, few_features=False)[0]:
        yield most


def _codes_in_features(store: ColumnStore, extents: Extents) -> Iterator[tuple[float, Hashable]]:
    suspects = _suspects(store, extents)
    if not len(suspects):
        return
    own = take_from_record(extents, suspects)
    names = store.screening.catalogue.names[suspects]
    few_features = len(store.screening.scored) <= FEW_FEATURES

    low = _least_is_code(own, few_features) | _has_several_codes(store, suspects, own)
    yield from zip(own.least[low], names[low], strict=True)
    high = _most_is_code(own, few_features)
    yield from zip(own.most[high], names[high], strict=True)


def _suspects(store: ColumnStore, extents: Extents) -> Ints:
    """List the numeric features that have a usual code at either end."""
    measured = np.flatnonzero(extents.next_least > extents.least)
    own = take_from_record(extents, measured)
    has_low = _is_among(own.least, np.append(LOW_CODES, DEEP_DELETION))
    has_low &= own.next_least >= own.least + 1
    has_high = _is_among(own.most, HIGH_CODES)
    is_numeric = ~store.screening.catalogue.categorical(measured)
    return measured[(has_low | has_high) & is_numeric]


def _is_among(values: Floats, codes: Ints) -> Flags:
    return (codes[:, None] == values).any(axis=0)  # np.isin would sort the values


@np.errstate(over="ignore", invalid="ignore")
def _least_is_code(own: Extents, few_features: bool) -> Flags:
    """Flag a least value that is a code: the only one below 0, or far below the rest."""
    least = own.least
    distance = own.next_least - least
    range_of_rest = own.most - own.next_least

    only_negative = (own.next_least >= 0) & ~_is_log_of_pseudocount(least, own.next_least)
    # -1, 0 and 1 are a scale of their own. So are copy numbers, which some column shows by a -2.
    on_signed_scale = ~((own.most > 1) & (range_of_rest > 0))
    if ((least == DEEP_DELETION) & (own.next_least == -1)).any():
        on_signed_scale |= own.most <= -DEEP_DELETION
    only_negative &= (least < -1) | ~on_signed_scale

    far_below = (least < -3) & (distance > FAR * range_of_rest)
    far_below &= own.most > least / 2  # or else all the values are far below 0
    far_below &= own.most != -least  # or else both ends were clipped

    repeated = own.at_least > 1
    unmistakable = (least <= -9) & (few_features | only_negative)
    return _is_among(least, LOW_CODES) & (only_negative | far_below) & (repeated | unmistakable)


def _is_log_of_pseudocount(least: Floats, following: Floats) -> Flags:
    """Tell whether the two least values are the logarithms of counts plus a small constant."""
    counts = np.array([base**following - base**least for base in (2.0, 10.0)])
    is_count = (np.abs(counts - counts.round()) < NEARLY_WHOLE) & (counts < LARGEST_COUNT)
    return is_count.any(axis=0) & (following != following.round())


@np.errstate(over="ignore", invalid="ignore")
def _most_is_code(own: Extents, few_features: bool) -> Flags:
    """Flag a greatest value that is a code, and lies far above the rest."""
    distance = own.most - own.next_most
    range_of_rest = own.next_most - own.least
    far_above = (distance > FAR * range_of_rest) & (range_of_rest > 0)

    repeated = own.at_most > 1
    unmistakable = few_features & (own.most > 99) & (distance > 2 * range_of_rest)
    # Among genotypes, 9 is a code. Among counts it is a count.
    among_genotypes = (own.next_most <= 2) & (own.at_most > 2) & (own.off_whole == 0)
    is_code = _is_among(own.most, HIGH_CODES) & ((own.most > 9) | among_genotypes)
    return is_code & far_above & (repeated | unmistakable)


def _has_several_codes(store: ColumnStore, positions: Ints, own: Extents) -> Flags:
    """Flag the columns whose only negative values are a few codes, as -1 and -3 are in surveys."""
    two_codes = _is_among(own.least, LOW_CODES) & _is_among(own.next_least, LOW_CODES)
    places = np.flatnonzero(two_codes & (own.most > 0))[:MOST_READ]
    flags = np.zeros(len(positions), bool)
    if not len(places):
        return flags
    for place, x in zip(places, store.block(positions[places]).x, strict=True):
        negatives = x[x < 0]
        all_codes = len(negatives) >= FEWEST_CODED and _is_among(negatives, LOW_CODES).all()
        is_symmetric_scale = np.isin(-x, x).all()
        flags[place] = all_codes and not is_symmetric_scale
    return flags
