"""Notices of columns that were left out, misread or tested in vain."""

from collections.abc import Iterator

import numpy as np

from qascreen.errors import counted, listing, notice, quoted
from qascreen.inputs.dataset import infinities_notice
from qascreen.run.store import ColumnStore


@notice("columns were skipped")
def skipped(store: ColumnStore) -> Iterator[str]:
    """Count them, by reason."""
    if count := len(store.screening.skipped):
        yield (
            f"Skipped {counted(count, 'column')} ({store.screening.describe_skipped()}). "
            "The result's `skipped` lists them all."
        )


@notice("infinite values")
def infinite_values(store: ColumnStore) -> Iterator[str]:
    """They were read as missing."""
    if (infinite := store.screening.census.infinite > 0).any():
        yield infinities_notice(store.screening.catalogue.names[infinite])


@notice("row numbers were screened")
def row_numbers(store: ColumnStore) -> Iterator[str]:
    """A saved frame's index comes back as a column."""
    if store.screening.catalogue.names[0] == "Unnamed: 0" and 0 in store.screening.scored:
        yield (
            "'Unnamed: 0' was screened, but looks like the row numbers of a saved frame. Read the "
            "file with read_csv(..., index_col=0)."
        )


@notice("a product is tested alone")
def lone_products(store: ColumnStore) -> Iterator[str]:
    """R's users take its p-value for that of an interaction."""
    screening = store.screening
    if not ((products := screening.reader.products()) and (tests := screening.tests())):
        return
    held = set(map(str, screening.names(screening.given)))
    named = [at for at, parts in products.items() if tests[0][at] < 0.05 and not held >= set(parts)]
    if named := [at for at in named if at in screening.scored]:
        yield (
            f"{listing(screening.catalogue.names[named])}: a product is tested alone, and not "
            "beside its main effects, so its p-value is no test of an interaction. For that, pass "
            f"interaction={quoted(products[named[0]][-1])}, or put its parts in given=."
        )


@notice("the ranking means nothing")
def meaningless_ranking(store: ColumnStore) -> Iterator[str]:
    """The utilities are all 0, or too large to hold."""
    screening, utility = store.screening, store.screening.scores.utility
    if (overflowed := np.isinf(utility).any(axis=1)).any():
        yield (
            f"The utility of {listing(screening.catalogue.names[overflowed])} is too large to "
            "hold, so their order means nothing. Divide the response by a constant, or take its "
            "logarithm."
        )
    flat, taus = ~np.any(utility[screening.scored] != 0, axis=0), screening.taus
    if flat.any() and not taus:
        yield "Every utility is 0, so the ranking means nothing. Check that the response varies."
    elif flat.any():
        yield (
            f"Every utility is 0 at tau={listing(np.array(taus)[flat])}, so the ranking means "
            "nothing. The response is probably too tied there: choose a tau away from its "
            "commonest value."
        )
