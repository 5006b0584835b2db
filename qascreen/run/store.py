"""How a result gets back at its training data without holding a copy of it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block, SomeOf, Source
from qascreen.core.response import usual_size
from qascreen.errors import ScreenError, listing
from qascreen.numerics.loading import load_block
from qascreen.run.execution.blocks import run_blocks
from qascreen.run.execution.task import Arrays, Task
from qascreen.run.record import Screening

FEWEST_COPIED = 50  # at each level, however few are kept
MOST_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class ColumnStore:
    """Copies of the top features, and a reference to the data for the others.

    What is read through the reference must match the fingerprints taken during the screen, so an
    edit gives an error and never a different answer. Pickles leave the reference out.
    """

    screening: Screening
    copies: Mapping[int, Floats]
    reference: Source | None

    @classmethod
    def of_top_features(cls, screening: Screening, source: Source) -> "ColumnStore":
        """Copy the top features, as far as they take little room."""
        return cls(screening, {}, source).with_top_features()

    def with_top_features(self, shared_by: int = 1) -> "ColumnStore":
        """Do that, if the data is at hand. Several stores may share the room."""
        screening, n = self.screening, len(self.screening.response)
        if self.reference is None:
            return self
        size = max(min(len(screening.kept()), usual_size(n)), FEWEST_COPIED)
        several = screening.levels if len(screening.levels) > 1 else ()
        tops = np.concatenate([screening.order(level)[:size] for level in (None, *several)])
        return self.with_copies(tops[: max(MOST_CELLS // shared_by // n, 1)])

    def __reduce__(self) -> tuple[Any, ...]:
        return ColumnStore, (self.screening, self.detached().copies, None)

    def detached(self) -> "ColumnStore":
        """Drop the reference, having copied the whole kept set."""
        store = self
        with suppress(ScreenError):  # the data is already gone, or has been edited
            levels = (None, *self.screening.levels)
            store = self.with_copies(np.concatenate([self.screening.kept(level=t) for t in levels]))
        return replace(store, reference=None)

    def with_copies(self, positions: Ints) -> "ColumnStore":
        """Copy some more features."""
        new = np.setdiff1d(positions, list(self.copies))
        return replace(
            self, copies={**self.copies, **dict(zip(new.tolist(), self.block(new).x, strict=True))}
        )

    @property
    def weighting(self) -> Any:
        """The `Weighting` of the fitted curves, or None if there are none."""
        with suppress(ScreenError):
            describer = self.screening.describer()
            return describer and describer.weighting
        return None

    @property
    def source(self) -> Source:
        """The training data."""
        if self.reference is None:
            raise ScreenError(
                "This needs the training data, of which a stored result has only the top features. "
                "Call fit = fit.with_data(data) first."
            )
        return self.reference

    def block(self, positions: Ints) -> Block:
        """Return some features as they were when screened."""
        screening, rows = self.screening, self.screening.response.rows
        categorical = screening.catalogue.categorical(positions)
        held = dict(self.copies)
        if screening.given_block is not None:
            held |= zip(screening.given.tolist(), screening.given_block.x, strict=True)
        if all(position in held for position in positions.tolist()):
            x = np.array([held[at] for at in positions.tolist()]).reshape(-1, len(rows))
            return Block(x, categorical, screening.census.present[positions])
        return self._read(positions)

    def _read(self, positions: Ints) -> Block:
        screening, rows = self.screening, self.screening.response.rows
        values, categorical = (
            self.source.read(positions),
            screening.catalogue.categorical(positions),
        )
        block, census = load_block(values, rows, categorical)
        if screening.fingerprinted is not None:
            census = load_block(values, screening.fingerprinted, categorical)[1]
        self._refuse_edits(positions, census.fingerprints)
        return block

    def rows_to_read(self, places: Ints) -> tuple[Ints, Ints | None]:
        """Give the rows by which a reading is checked, and some of the response's among them.

        The second is None if those are all of them, in order.
        """
        own, shared = self.screening.response.rows, self.screening.fingerprinted
        if shared is None:
            return own, None if len(places) == len(own) else places
        return shared, shared.searchsorted(own[places])

    def run(self, task: Task, positions: Ints | None = None) -> Arrays:
        """Run a task over all the features again, or over some in rising order."""
        catalogue, options, source = self.screening.catalogue, self.screening.options, self.source
        if positions is not None:
            catalogue, source = catalogue.take(positions), SomeOf(source, positions)
        census, arrays = run_blocks(task, source, catalogue, options.n_jobs, options.progress)
        if self.screening.fingerprinted is None or task.rows is self.screening.fingerprinted:
            every = np.arange(len(catalogue.names))
            self._refuse_edits(every if positions is None else positions, census.fingerprints)
        else:
            self.verify()
        return arrays

    def linked(self, data: Any) -> "ColumnStore":
        """Refer to the training data again, once it has been checked."""
        store = replace(self, reference=self.screening.reader.source(data))
        store.verify()
        return store

    def verify_rows(self) -> None:
        """Check by one feature that the rows are as they were, before another column is read."""
        self._read(self.screening.order()[:1])

    def verify(self) -> None:
        """Check that every feature is as it was."""
        response = self.screening.response
        if self.source.n_rows != response.rows_read:
            raise ScreenError("This is not the data that was screened: its rows differ in number.")
        rows = self.screening.fingerprinted
        self.run(
            Task(_nothing, response.rows if rows is None else rows, cost=1.0, label="checking")
        )

    def _refuse_edits(self, positions: Ints, fingerprints: Ints) -> None:
        edited = positions[fingerprints != self.screening.census.fingerprints[positions]]
        if len(edited):
            raise ScreenError(
                f"The values of {listing(self.screening.catalogue.names[edited])} have changed "
                "since the screen. Screen again, or pass the original to fit.with_data(data)."
            )


def _nothing(block: Block) -> Arrays:
    return ()
