"""Settle which rows a screen uses, and read the covariates on them."""

from dataclasses import dataclass, replace

import numpy as np

from qascreen.core.arrays import Flags, Ints
from qascreen.core.features import IDENTIFIER, Block
from qascreen.core.response import Response
from qascreen.core.subjects import first_spells
from qascreen.errors import ScreenError, counted, quoted
from qascreen.inputs.dataset import Dataset
from qascreen.inputs.outcome.arms import check_arms
from qascreen.inputs.readers import with_levels_in_use
from qascreen.numerics.loading import load_block
from qascreen.run.execution.blocks import Task, run_blocks
from qascreen.run.scores import EMPTY, SKIP_REASONS

FEWEST_ROWS = 3
MOST_LEVELS = 3000  # of one factor
MOST_INDICATOR_CELLS = 250_000_000  # of one factor, which is 2 GB
COMPARING_COST = 0.005  # microseconds a cell, to compare a feature between spells


def with_usable_rows(dataset: Dataset, n_jobs: int) -> Dataset:
    """Keep the rows that have every covariate, join idle spells, and drop the levels left over."""
    response = dataset.response
    given = checked_covariates(dataset)
    if given is not None:
        response = _with_every_covariate(response, given)
    response = _with_idle_spells_joined(response, dataset, n_jobs)
    return with_levels_in_use(dataset._replace(response=response))


def _with_every_covariate(response: Response, given: Block) -> Response:
    complete = np.flatnonzero(~np.isnan(given.x).any(axis=0))
    if not response.event[complete].any():
        raise ScreenError("No uncensored row has all the covariates. Give fewer.")
    dropped = response.dropped_for_given + len(response) - len(complete)
    return replace(response.subset(complete), dropped_for_given=dropped)


def _with_idle_spells_joined(response: Response, dataset: Dataset, n_jobs: int) -> Response:
    spells = SpellPairs.of(response)
    if not len(spells.later):
        return response
    cost = COMPARING_COST * len(response)
    task = Task(spells.unchanged, response.rows, cost, "comparing spells")
    _, (unchanged_by_block,) = run_blocks(task, dataset.source, dataset.catalogue, n_jobs, False)
    joined, _ = spells.joined(response, unchanged_by_block.all(axis=0))
    return joined


@dataclass(frozen=True, eq=False)
class SpellPairs:
    """Pairs of rows, of which the later carries on from the earlier under the same design.

    Both belong to one subject, and the earlier ends in a censoring. Where no feature changes
    either, the two are one spell. Joining them makes every later figure the same however the
    follow-up was cut.
    """

    earlier: Ints
    later: Ints

    @classmethod
    def of(cls, response: Response) -> "SpellPairs":
        """Find the pairs in a response."""
        earlier_of = response.earlier_spells
        later = np.flatnonzero(earlier_of >= 0)
        for values in (response.strata, response.weights, response.arm):
            if values is not None:
                later = later[values[later] == values[earlier_of[later]]]
        return cls(earlier_of[later], later)

    def unchanged(self, block: Block) -> tuple[Flags]:
        """Flag the pairs between which none of a block's features changes, as one row."""
        before = block.x[:, self.earlier]
        after = block.x[:, self.later]
        same = (before == after) | (np.isnan(before) & np.isnan(after))
        return (same.all(axis=0, keepdims=True),)

    def joined(self, response: Response, pairs: Flags) -> tuple[Response, Ints]:
        """Join some of the pairs. Also list the rows that are left, each the last of its spell."""
        every_row = np.arange(len(response))
        if response.entry is None or not pairs.any():
            return response, every_row
        earlier_of = np.full(len(response), -1)
        earlier_of[self.later[pairs]] = self.earlier[pairs]
        lengthened = replace(
            response,
            entry=response.entry[first_spells(earlier_of)],
            joined_spells=response.joined_spells + int(pairs.sum()),
        )
        left = np.setdiff1d(every_row, self.earlier[pairs])
        return lengthened.subset(left), left


def read_features(dataset: Dataset, positions: Ints) -> Block:
    """Load a few features on the rows of the response."""
    values = dataset.source.read(positions)
    categorical = dataset.catalogue.categorical(positions)
    block, _ = load_block(values, dataset.response.rows, categorical)
    return block


def checked_covariates(dataset: Dataset) -> Block | None:
    """Refuse data that no method could screen, and read the covariates if there are any."""
    response = dataset.response
    check_arms(response)
    if len(response) < FEWEST_ROWS:
        raise ScreenError(f"The response has only {counted(len(response), 'value')}. Add rows.")
    _refuse_huge_factors(dataset)

    if not len(dataset.given):
        return None
    if len(set(dataset.given)) < len(dataset.given):
        raise ScreenError("given names a feature twice. Name each once.")
    given = read_features(dataset, dataset.given)
    empty = dataset.given[given.present == 0]
    if len(empty):
        raise _cannot_be_given(dataset, empty[0])
    return given


def _refuse_huge_factors(dataset: Dataset) -> None:
    for position, levels in dataset.catalogue.levels.items():
        indicator_cells = len(levels) * len(dataset.response)
        if len(levels) > MOST_LEVELS or indicator_cells > MOST_INDICATOR_CELLS:
            name = dataset.catalogue.names[position]
            raise ScreenError(
                f"{quoted(name)} has {len(levels):,} levels, which are too many to fit "
                f"one by one. To compare subjects within them, write + strata(...) in the formula; "
                "for several rows a subject, + cluster(...)."
            )


def _cannot_be_given(dataset: Dataset, position: int) -> ScreenError:
    name = dataset.catalogue.names[position]
    reason = dataset.catalogue.unusable.get(position, SKIP_REASONS[EMPTY])
    fix = "Leave it out."
    if reason.kind == IDENTIFIER:
        fix = (
            f"For many sites or matched sets, write + strata({name}) in the "
            f"formula; for several rows a subject, + cluster({name})."
        )
    return ScreenError(f"{quoted(name)} cannot be given ({reason}). {fix}")
