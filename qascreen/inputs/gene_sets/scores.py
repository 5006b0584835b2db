"""Score subjects on sets of genes, by the genes' normal scores among the rows of a reference."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csc_array, csr_array
from scipy.special import ndtri

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.inputs.tables.columns import numbers_in
from qascreen.inputs.tables.table import Table
from qascreen.numerics.loading import load_block
from qascreen.numerics.ranks import normal_scores

BLOCK_CELLS = 500_000
FEWEST_PAIRS = 10  # rows that have both of two genes, below which their covariance is shrunk


class Genes:
    """Some named columns of a table. One that it lacks is all missing, as is any stray text."""

    def __init__(self, table: Table, names: Sequence[str]) -> None:
        self.table, self.rows = table, len(table)
        places = {str(table.labels[at]): at for at in table.dotted}
        self.columns = np.array([places.get(name, -1) for name in names], int)
        self._numeric = table.where_numeric(self.columns) >= 0
        self._converted: dict[int, Floats] = {}
        self.strays: dict[str, int] = {}  # the cells of text in each column of numbers
        for gene in np.flatnonzero((self.columns >= 0) & ~self._numeric).tolist():
            column = table.at(self.columns[gene])
            if (numbers := numbers_in(column)) is None:
                numbers = pd.to_numeric(column.astype(str), errors="coerce").to_numpy(float)
                text = int(column.count() - np.count_nonzero(numbers == numbers))
                if text > column.count() / 2:
                    continue
                self.strays[names[gene]] = text
            self._converted[gene] = numbers

    def parts(self, genes: Ints) -> Iterator[Ints]:
        """Split some genes into blocks."""
        yield from np.array_split(genes, len(genes) * self.rows // BLOCK_CELLS + 1)

    def read(self, genes: Ints) -> Any:
        """Load a block of some genes."""
        numeric = self._numeric[genes]
        values = self.table.numbers(self.columns[genes[numeric]])
        if not numeric.all():
            values, known = np.full((len(genes), self.rows), np.nan), values
            values[numeric] = known
            for place in np.flatnonzero(~numeric):
                values[place] = self._converted.get(genes[place], np.nan)
        return load_block(values, np.arange(self.rows), np.zeros(len(genes), bool))[0]

    def census(self) -> tuple[Ints, Flags]:
        """Count each gene's values, and flag those that have only one."""
        present, constant = np.zeros(len(self.columns), int), np.zeros(len(self.columns), bool)
        for part in self.parts(np.flatnonzero(self.columns >= 0)):
            x, _, present[part] = self.read(part)
            constant[part] = np.fmin.reduce(x, axis=1) == np.fmax.reduce(x, axis=1)
        return present, constant

    def scores(self, genes: Ints, reference: "Genes") -> Floats:
        """Give the normal scores that the values would have among the reference's."""
        block = self.read(genes)
        if reference is self:
            return normal_scores(block, np.zeros(self.rows, int)) + 0 * block.x
        known = reference.read(genes)
        out = np.empty(block.x.shape)
        for own, x, others, n in zip(out, block.x, np.sort(known.x), known.present, strict=True):
            twice = others[:n].searchsorted(x) + others[:n].searchsorted(x, side="right")
            own[:] = ndtri(twice.clip(1, 2 * n - 1) / (2 * n))
        return out + 0 * block.x


def set_scores(
    data: Genes, reference: Genes, weights: csr_array, gapped: Flags, background: Ints | None
) -> Floats:
    """Return the (sets, n) means. With a `background` of genes, their mean is taken off."""
    sets, n = weights.shape[0], data.rows
    sums, (overall, counts), by_gene = np.zeros((sets, n)), np.zeros((2, n)), csc_array(weights)
    for part in data.parts(np.unique(weights.indices) if background is None else background):
        scores = data.scores(part, reference)
        overall, counts = overall + np.nansum(scores, axis=0), counts + (scores == scores).sum(0)
        own, scores = by_gene[:, part].tocsr(), np.nan_to_num(scores, copy=False)
        for start in range(0, sets, step := BLOCK_CELLS // n + 1):
            sums[start : start + step] += own[start : start + step] @ scores
    for row in np.flatnonzero(abs(weights) @ (1.0 * gapped)):
        cells = slice(*weights.indptr[row : row + 2])
        sums[row] = _as_if_whole(data, reference, weights.indices[cells], weights.data[cells])
    sizes = abs(weights).sum(axis=1)
    sums /= sizes[:, None]
    if background is not None:
        for own, balance in zip(sums, weights.sum(axis=1) / sizes, strict=True):
            own -= balance * overall / np.maximum(counts, 1)
    return sums


def _as_if_whole(data: Genes, reference: Genes, genes: Ints, weights: Floats) -> Floats:
    """Give a sum over the genes that a subject has the mean and spread of the sum over all.

    A mean of fewer genes spreads more, and a screen would find that in a batch that lacks them.
    """
    scores = data.scores(genes, reference)
    known = scores if reference is data else reference.scores(genes, reference)
    means, pairs = np.nanmean(known, axis=1, keepdims=True), 1.0 * (known == known)
    centred = np.nan_to_num(known - means)
    covariance = centred @ centred.T / np.maximum(pairs @ pairs.T, min(FEWEST_PAIRS, len(pairs.T)))
    own = np.c_[weights[:, None] * (scores == scores), weights]
    # Covariances from different rows need not fit together, so a variance could fall below 0.
    variances = np.maximum((covariance @ own * own).sum(axis=0), np.diag(covariance) @ own**2 / 20)
    stretch = np.sqrt(variances[-1] / np.where(variances[:-1] > 0, variances[:-1], np.inf))
    sums = weights @ means + stretch * (weights @ np.nan_to_num(scores - means))
    return np.where(own[:, :-1].any(axis=0), sums, np.nan)
