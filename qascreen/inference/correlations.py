"""How closely every feature moves with a few others, by normal scores within strata."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.methods.score.statistic import has_many_levels
from qascreen.numerics.bases.basis import indicators, whitened
from qascreen.numerics.grouped import divide_or_zero, group_means
from qascreen.numerics.ranks import normal_scores
from qascreen.run.execution.task import Task
from qascreen.run.store import ColumnStore


def correlations(store: ColumnStore, leads: Ints) -> Floats:
    """Give the (p, k) correlations with k leads, on the rows that each pair has.

    That with a factor of over two levels is the multiple correlation, which has no sign.
    """
    response = store.screening.response
    read, places = store.rows_to_read(np.arange(len(response)))
    work = _Correlating(response, _Lines.of(store.block(leads), response), places)
    return store.run(Task(work, read, 0.01 * len(response), "correlating", 2))[0]


class _Lines(NamedTuple):
    """One centred line for each number, and several uncorrelated ones for each factor."""

    values: Floats  # (l, n) 0 at a gap
    known: Floats  # (l, n)
    counts: Ints  # (b,) the lines of each feature

    @classmethod
    def of(cls, block: Block, response: Response) -> "_Lines":
        known, shares = block.x == block.x, response.subject_fractions
        mass = known * (1.0 if shares is None else shares)

        def centred(values: Floats, mass: Floats) -> Floats:
            return (values - group_means(values, mass, response.stratum_numbers)) * np.sqrt(mass)

        values = centred(normal_scores(block, response.stratum_numbers, shares), mass)
        if not (factors := has_many_levels(block)).any():
            return cls(values, 1.0 * known, np.ones(len(known), int))
        lines = [*values[:, None]]
        for f in np.flatnonzero(factors):
            levels = whitened(centred(np.nan_to_num(indicators(block.x[f])), mass[f]) / len(mass.T))
            lines[f] = levels if len(levels) else 0 * lines[f]
        counts = np.array([*map(len, lines)])
        return cls(np.vstack(lines), np.repeat(1.0 * known, counts, axis=0), counts)


@dataclass(frozen=True, eq=False)
class _Correlating:
    response: Response
    leads: _Lines
    rows: Ints | None

    def __call__(self, block: Block) -> tuple[Floats]:
        block = block if self.rows is None else block.take_rows(self.rows)
        own, leads = _Lines.of(block, self.response), self.leads
        squares = (own.values**2 @ leads.known.T) * (own.known @ (leads.values**2).T)
        by_line = divide_or_zero(own.values @ leads.values.T, np.sqrt(squares))
        rows, columns = (np.cumsum(each.counts) - each.counts for each in (own, leads))
        summed = np.add.reduceat(np.add.reduceat(by_line**2, rows), columns, axis=1)
        multiple = np.sqrt(summed / np.minimum.outer(own.counts, leads.counts))
        single = np.maximum.outer(own.counts, leads.counts) == 1
        found = np.where(single, by_line[rows][:, columns], multiple)
        return (found.clip(-1, 1).astype(np.float32),)
