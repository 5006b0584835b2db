"""Notices of columns that were left out, misread or tested in vain."""

from collections.abc import Iterator

import numpy as np

from qascreen.errors import counted, listing, notice, quoted
from qascreen.inputs.dataset import infinities_notice
from qascreen.run.store import ColumnStore

NOTABLE_P = 0.05  # a product with a larger p-value misleads nobody


@notice("columns were skipped")
def skipped(store: ColumnStore) -> Iterator[str]:
    """Count the columns that have no score, by reason."""
    screening = store.screening
    if screening.skipped:
        yield (
            f"Skipped {counted(len(screening.skipped), 'column')} "
            f"({screening.describe_skipped()}). The result's `skipped` lists them all."
        )


@notice("infinite values")
def infinite_values(store: ColumnStore) -> Iterator[str]:
    """Name the columns whose infinite values were read as missing."""
    has_infinite = store.screening.inventory.infinite > 0
    if has_infinite.any():
        yield infinities_notice(store.screening.catalogue.names[has_infinite])


@notice("row numbers were screened")
def row_numbers(store: ColumnStore) -> Iterator[str]:
    """Notice the index of a saved frame, which comes back from a file as a column."""
    screening = store.screening
    if screening.catalogue.names[0] == "Unnamed: 0" and 0 in screening.scored:
        yield (
            "'Unnamed: 0' was screened, but looks like the row numbers of a saved frame. Read the "
            "file with read_csv(..., index_col=0)."
        )


@notice("a product is tested alone")
def lone_products(store: ColumnStore) -> Iterator[str]:
    """Notice a term such as ``a:b``, whose p-value R's users take for that of an interaction."""
    screening = store.screening
    tests = screening.scores.tests
    if tests is None or not screening.ranked_by_tests:
        return
    held_fixed = {str(name) for name in screening.names(screening.given)}
    products = screening.reader.products()
    alone = []
    for position, factors in products.items():
        is_notable = position in screening.scored and tests.p_value[position] < NOTABLE_P
        if is_notable and not held_fixed.issuperset(factors):
            alone.append(position)
    if alone:
        last_factor = products[alone[0]][-1]
        yield (
            f"{listing(screening.catalogue.names[alone])}: a product is tested alone, and not "
            "beside its main effects, so its p-value is no test of an interaction. For that, pass "
            f"interaction={quoted(last_factor)}, or put its parts in given=."
        )


@notice("the ranking means nothing")
def meaningless_ranking(store: ColumnStore) -> Iterator[str]:
    """Notice utilities that are too large to hold, or all 0."""
    screening = store.screening
    utility = screening.scores.utility
    overflowed = np.isinf(utility).any(axis=1)
    if overflowed.any():
        yield (
            f"The utility of {listing(screening.catalogue.names[overflowed])} is too large to "
            "hold, so their order means nothing. Divide the response by a constant, or take its "
            "logarithm."
        )

    is_flat = (utility[screening.scored] == 0).all(axis=0)
    if not is_flat.any():
        return
    if screening.taus:
        yield (
            f"Every utility is 0 at tau={listing(np.array(screening.taus)[is_flat])}, so the "
            "ranking means nothing. The response is probably too tied there: choose a tau away "
            "from its commonest value."
        )
    else:
        yield "Every utility is 0, so the ranking means nothing. Check that the response varies."
