"""Settle which rows and levels a screen uses, and check them against its options."""

from dataclasses import dataclass, replace

import numpy as np

from qascreen.core.arrays import Flags, Ints
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.core.subjects import first_spells
from qascreen.errors import ScreenError, counted, quoted
from qascreen.inputs.dataset import Dataset
from qascreen.inputs.outcome.arms import check_arms
from qascreen.inputs.readers import with_levels_in_use
from qascreen.methods.registry import check_response
from qascreen.numerics.loading import load_block
from qascreen.run.execution.blocks import run_blocks
from qascreen.run.execution.task import Task
from qascreen.run.options import Options
from qascreen.run.protocol import EMPTY, SKIP_REASONS

MOST_LEVELS, MOST_INDICATORS = 3000, 250_000_000  # of one factor: 2 GB


def settled(dataset: Dataset, options: Options) -> Dataset:
    """Keep the rows that have every covariate, join idle spells, and drop the levels left over."""
    response, given = dataset.response, checked_covariates(dataset, options)
    if given is not None:
        known = np.flatnonzero(~np.isnan(given.x).any(axis=0))
        if not response.event[known].any():
            raise ScreenError("No uncensored row has all the covariates. Give fewer.")
        dropped = response.dropped_for_given + len(response) - len(known)
        response = replace(response.subset(known), dropped_for_given=dropped)
    if len((spells := Spells.of(response)).later):
        task = Task(spells.unchanged, response.rows, 0.005 * len(response), "comparing spells")
        arrays = run_blocks(task, dataset.source, dataset.catalogue, options.n_jobs, False)[1]
        response = spells.joined(response, arrays[0].all(axis=0))[0]
    return with_levels_in_use(dataset._replace(response=response))


@dataclass(frozen=True, eq=False)
class Spells:
    """The rows that carry on from a censored one of the same subject, under the same design.

    Where no feature changes either, the two are one spell. Joining them makes every later figure
    the same however the follow-up was cut.
    """

    earlier: Ints
    later: Ints

    @classmethod
    def of(cls, response: Response) -> "Spells":
        """Find them."""
        links = response.earlier_spells
        later = np.flatnonzero(links >= 0)
        for part in {"strata", "weights", "arm"} & set(response.design):
            values = getattr(response, part)
            later = later[values[later] == values[links[later]]]
        return cls(links[later], later)

    def unchanged(self, block: Block) -> tuple[Flags]:
        """Give one row for a block: the pairs between which none of its features changes."""
        before, after = block.x[:, self.earlier], block.x[:, self.later]
        same = (before == after) | (np.isnan(before) & np.isnan(after))
        return (same.all(axis=0, keepdims=True),)

    def joined(self, response: Response, pairs: Flags) -> tuple[Response, Ints]:
        """Join some of the pairs. List the rows that are left, each the last of its spell."""
        if response.entry is None or not pairs.any():
            return response, np.arange(len(response))
        links = np.full(len(response), -1)
        links[self.later[pairs]] = self.earlier[pairs]
        left = np.setdiff1d(np.arange(len(response)), self.earlier[pairs])
        entry, count = response.entry[first_spells(links)], response.joined_spells + pairs.sum()
        return replace(response, entry=entry, joined_spells=int(count)).subset(left), left


def read_features(dataset: Dataset, positions: Ints) -> Block:
    """Load a few features on the rows of the response."""
    values, categorical = dataset.source.read(positions), dataset.catalogue.categorical(positions)
    return load_block(values, dataset.response.rows, categorical)[0]


def checked_covariates(dataset: Dataset, options: Options) -> Block | None:
    """Check the options against the data, and read the covariates."""
    response, names = dataset.response, dataset.catalogue.names
    check_response(options, response)
    check_arms(response)
    if len(response) < 3:
        raise ScreenError(f"The response has only {counted(len(response), 'value')}. Add rows.")
    for position, levels in dataset.catalogue.levels.items():
        if len(levels) > MOST_LEVELS or len(levels) * len(response) > MOST_INDICATORS:
            raise ScreenError(
                f"{quoted(names[position])} has {len(levels):,} levels, which are too many to fit "
                f"one by one. To compare subjects within them, write + strata(...) in the formula; "
                "for several rows a subject, + cluster(...)."
            )
    if not len(dataset.given):
        return None
    if len(set(dataset.given)) < len(dataset.given):
        raise ScreenError("given names a feature twice. Name each once.")
    given = read_features(dataset, dataset.given)
    for position in dataset.given[given.present == 0]:
        reason = dataset.catalogue.unusable.get(position, SKIP_REASONS[EMPTY])
        fix = "Leave it out."
        if "identifier" in reason:
            fix = (
                f"For many sites or matched sets, write + strata({names[position]}) in the "
                f"formula; for several rows a subject, + cluster({names[position]})."
            )
        raise ScreenError(f"{quoted(names[position])} cannot be given ({reason}). {fix}")
    return given
