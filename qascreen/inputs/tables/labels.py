"""Notice labels that differ only as typing makes them differ, or that are nearly all numbers."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from qascreen.errors import listing, notice, quoted, warn_of
from qascreen.inputs.tables.columns import as_number, distinct_values

MOST_NAMED = 5
FEWEST_NUMBERS, NUMBERS_TO_A_LABEL = 8, 4  # among a factor's levels, for it to be a number


def look_alikes(labels: Iterable[Any]) -> list[list[str]]:
    """Group the labels that differ only in letter case, spacing, a full stop or Unicode form."""
    groups, texts = defaultdict(list), [label for label in labels if isinstance(label, str)]
    alleles = any(len(t) == 2 and t[0] != t[1] == t[0].swapcase() for t in texts)  # Aa is not AA
    for label in texts:
        plain = " ".join(unicodedata.normalize("NFKC", label).split()).rstrip(".")
        groups[plain if alleles else plain.casefold()].append(label)
    return [group for group in groups.values() if len(group) > 1]


def warn_of_look_alikes(columns: Mapping[Any, Iterable[Any]]) -> None:
    """Give one notice for some columns' labels."""
    warn_of(_look_alike_labels(columns))


@notice("labels look alike")
def _look_alike_labels(columns: Mapping[Any, Iterable[Any]]) -> Iterator[str]:
    found = [
        f"{' and '.join(map(_shown, group))} in {quoted(name)}"
        for name, labels in columns.items()
        for group in look_alikes(labels)
    ]
    if found:
        more = f"; and {len(found) - MOST_NAMED:,} more" if len(found) > MOST_NAMED else ""
        yield (
            "Some labels look alike, but count as different: "
            f"{'; '.join(found[:MOST_NAMED])}{more}. If they are the same, tidy the column: "
            ".str.normalize('NFKC').str.strip().str.lower()."
        )


@notice("a number became a factor")
def labelled_numbers(columns: Mapping[Any, pd.Series]) -> Iterator[str]:
    """Stata and SPSS label single values, and a reader then makes a factor of the whole column."""
    found = {}
    for name, column in columns.items():
        levels = distinct_values(column)[1]
        labels = [level for level in levels if as_number(level) is None]
        if labels and len(levels) - len(labels) >= max(
            FEWEST_NUMBERS, NUMBERS_TO_A_LABEL * len(labels)
        ):
            found[name] = labels
    if found:
        first, labels = next(iter(found.items()))
        yield (
            f"The levels of {listing(found, 10)} are nearly all numbers, but for labels such as "
            f"{listing(labels, 3)}. A factor has no order, so a trend in it is weakened or lost. "
            f"Write df[{quoted(first)}] = pd.to_numeric(df[{quoted(first)}], errors='coerce'), "
            "which makes the labels missing. To keep it as a factor, write C() around it."
        )


def _shown(label: str) -> str:
    """Spell out a label that would print just as its twin does."""
    return repr(label) if unicodedata.is_normalized("NFKC", label) else ascii(label)
