"""Score subjects on sets of genes, by the genes' normal scores among the rows of a reference."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csc_array, csr_array
from scipy.special import ndtri

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.features import Block
from qascreen.inputs.cataloguing import NO_COLUMN
from qascreen.inputs.tables.columns import numbers_in
from qascreen.inputs.tables.table import Table
from qascreen.numerics.loading import load_block
from qascreen.numerics.ranks import rank

BLOCK_CELLS = 500_000  # values that are read and ranked at once, which bounds the memory
FEWEST_PAIRS = 10  # rows that have both of two genes, below which their covariance is shrunk
TABLES_KEPT = 32  # of normal scores, one for each number of values that a gene has

# Covariances from different rows need not fit together, so the variance of a sum could fall below
# 0. It is kept above this fraction of what it would be for independent genes.
VARIANCE_FLOOR = 1 / 20


class GeneCounts(NamedTuple):
    """What each gene of a table has to offer."""

    present: Ints  # the number of its values that are not missing
    constant: Flags  # whether they are all the same
    mean_size: Floats  # the mean of their absolute values; 0 if it has none
    largest_size: Floats  # the largest of those


class Genes:
    """Some named columns of a table, each known by its place in `names`.

    A gene that the table lacks reads as all missing. So does a column of text, and so does any
    stray text in a column of numbers.
    """

    def __init__(self, table: Table, names: Sequence[str]) -> None:
        self.table = table
        self.names = names
        self.n_rows = len(table)
        self.columns = find_columns(table, names)
        self.stray_cells: dict[str, int] = {}  # the count of text cells, by gene
        self._is_numeric = table.where_numeric(self.columns) != NO_COLUMN
        self._converted: dict[int, Floats] = {}

        in_table = self.columns != NO_COLUMN
        for gene in np.flatnonzero(in_table & ~self._is_numeric).tolist():
            self._convert(gene)

    def _convert(self, gene: int) -> None:
        """Keep the numbers in a column whose type is not numeric, unless it is mostly text."""
        column = self.table.at(self.columns[gene])
        numbers = numbers_in(column)
        if numbers is None:
            numbers = pd.to_numeric(column.astype(str), errors="coerce").to_numpy(float)
            n_text = int(column.count() - np.count_nonzero(~np.isnan(numbers)))
            if n_text > column.count() / 2:
                return
            self.stray_cells[self.names[gene]] = n_text
        self._converted[gene] = numbers

    def blocks(self, genes: Ints) -> list[Ints]:
        """Split some genes into blocks of `BLOCK_CELLS` values or so."""
        return np.array_split(genes, len(genes) * self.n_rows // BLOCK_CELLS + 1)

    def read(self, genes: Ints) -> Block:
        """Load the (genes, rows) values of some genes. An infinite value becomes missing."""
        is_numeric = self._is_numeric[genes]
        numbers = self.table.numbers(self.columns[genes[is_numeric]])
        if is_numeric.all():
            values = numbers
        else:
            values = np.empty((len(genes), self.n_rows))
            values[is_numeric] = numbers
            for row in np.flatnonzero(~is_numeric):
                values[row] = self._converted.get(genes[row], np.nan)

        categorical = np.zeros(len(genes), bool)
        block, _ = load_block(values, np.arange(self.n_rows), categorical)
        return block

    def counts(self) -> GeneCounts:
        """Count each gene's values, measure their size, and flag the genes that have only one."""
        present = np.zeros(len(self.columns), int)
        constant = np.zeros(len(self.columns), bool)
        mean_size = np.zeros(len(self.columns))
        largest_size = np.zeros(len(self.columns))
        for genes in self.blocks(np.flatnonzero(self.columns != NO_COLUMN)):
            block = self.read(genes)
            present[genes] = block.present
            # Unlike nanmin and nanmax, these give no warning for a gene that is all missing.
            lowest = np.fmin.reduce(block.x, axis=1)
            highest = np.fmax.reduce(block.x, axis=1)
            constant[genes] = lowest == highest
            largest_size[genes] = np.nan_to_num(np.maximum(highest, -lowest))

            totals = np.abs(block.x).sum(axis=1)
            incomplete = block.present < self.n_rows
            totals[incomplete] = np.nansum(np.abs(block.x[incomplete]), axis=1)
            mean_size[genes] = totals / np.maximum(block.present, 1)
        return GeneCounts(present, constant, mean_size, largest_size)

    def normal_scores(self, genes: Ints, reference: "Genes") -> Floats:
        """Give the (genes, rows) normal scores that the values have among the reference's.

        A missing value has the score NaN.
        """
        block = self.read(genes)
        if reference is self:
            scores = _own_scores(block)
        else:
            scores = _scores_among(block.x, reference.read(genes))
        return np.where(np.isnan(block.x), np.nan, scores)


def find_columns(table: Table, names: Sequence[str]) -> Ints:
    """Find genes among the columns that ``.`` stands for, by their labels as text."""
    labels = table.labels.tolist()
    positions = {str(labels[position]): position for position in table.dotted}
    return np.array([positions.get(name, NO_COLUMN) for name in names], int)


def _own_scores(block: Block) -> Floats:
    """Give the (genes, rows) normal scores of some values among themselves.

    `with_data` knows a study again by the last bit of its scores, in which the scores of `rank`
    and of its twin differ. They agree on the ranks, so those are looked up in one table.
    """
    n_genes, n_rows = block.x.shape
    ranked = np.zeros((n_genes, 2, n_rows))
    if n_genes > 0:
        rank(block, np.zeros(n_rows, int), None, ranked)

    scores = np.empty(block.x.shape)
    for gene, count in enumerate(block.present.tolist()):
        twice_the_ranks = np.rint(2 * count * ranked[gene, 1]).astype(int)
        scores[gene] = _score_table(count)[twice_the_ranks]
    return scores


@lru_cache(maxsize=TABLES_KEPT)
def _score_table(count: int) -> Floats:
    """List Phi^-1(k / (2 count)) by k. The upper half mirrors the lower, and entry 0 is unused."""
    lower = ndtri(np.arange(1, count + 1) / (2 * max(count, 1)))
    upper = -lower[-2::-1]
    return np.concatenate([[0.0], lower, upper])


def _scores_among(x: Floats, reference: Block) -> Floats:
    """Score each of the (genes, rows) values `x` among the n values of that gene in a reference:

        z = Phi^-1((number below x + half the number equal to x) / n).

    That is the usual normal score for a value of the reference itself. A value beyond all of the
    reference's gets the score of an untied extreme, so that none is infinite.

    Values are compared in single precision. A value in float64 lies just above or below the same
    value in float32, and would otherwise pass all the rows that are tied there, such as every
    count of 0.
    """
    in_order = np.sort(reference.x, axis=1)  # the missing values go last
    below, at_or_below = _counts_below(single_precision(x), single_precision(in_order))

    # Where single precision merges values that the reference tells apart, compare them in full.
    last = in_order.shape[1] - 1
    lowest_tie = np.take_along_axis(in_order, np.minimum(below, last), axis=1)
    highest_tie = np.take_along_axis(in_order, np.maximum(at_or_below - 1, 0), axis=1)
    merged = lowest_tie < highest_tie
    for gene in np.flatnonzero(merged.any(axis=1)):
        rows = merged[gene]
        below[gene, rows] = in_order[gene].searchsorted(x[gene, rows], side="left")
        at_or_below[gene, rows] = in_order[gene].searchsorted(x[gene, rows], side="right")

    n = reference.present[:, np.newaxis]
    midranks = np.clip((below + at_or_below) / 2, 0.5, n - 0.5)
    return ndtri(midranks / n)


def single_precision(values: Floats) -> Floats:
    """Round to float32, in which a value beyond its range is infinite."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32)


def _counts_below(x: Floats, in_order: Floats) -> tuple[Ints, Ints]:
    """For each of `x`, count its gene's sorted values that are below it, and at or below it."""
    below = np.empty(x.shape, int)
    at_or_below = np.empty(x.shape, int)
    for gene, known in enumerate(in_order):
        below[gene] = known.searchsorted(x[gene], side="left")
        at_or_below[gene] = known.searchsorted(x[gene], side="right")
    return below, at_or_below


def set_scores(
    data: Genes, reference: Genes, weights: csr_array, incomplete: Flags, background: Ints | None
) -> Floats:
    """Return the (sets, rows) weighted means of the genes' normal scores z:

        score[s, i] = sum_g w[s, g] z[g, i] / sum_g |w[s, g]|.

    `weights` is w, of shape (sets, genes), and `incomplete` flags the genes that some row of the
    data lacks. With a `background` of genes, each z[g, i] first loses row i's mean over those.
    """
    # 1. Sum each set's scores. A block of genes is ranked once, for all the sets that have them.
    genes_read = np.unique(weights.indices) if background is None else background
    sums, row_means = _weighted_sums(data, reference, weights, genes_read)

    # 2. Sum afresh each set that has missing values.
    magnitudes = abs(weights)
    weight_of_incomplete = magnitudes @ incomplete.astype(float)
    for row in np.flatnonzero(weight_of_incomplete).tolist():
        entries = slice(weights.indptr[row], weights.indptr[row + 1])
        genes = weights.indices[entries]
        sums[row] = _sum_as_if_complete(data, reference, genes, weights.data[entries])

    # 3. Turn the sums into means, in place, since there may be thousands of sets.
    sizes = magnitudes.sum(axis=1)
    means = np.divide(sums, sizes[:, np.newaxis], out=sums)
    if background is not None:
        # The rows' means cancel in a set with as many genes up as down.
        net_weights = weights.sum(axis=1) / sizes
        for row, net_weight in enumerate(net_weights):
            means[row] -= net_weight * row_means
    return means


def _weighted_sums(
    data: Genes, reference: Genes, weights: csr_array, genes: Ints
) -> tuple[Floats, Floats]:
    """Return w z, of shape (sets, rows), with 0 for a missing z; and each row's mean z."""
    n_sets = weights.shape[0]
    sums = np.zeros((n_sets, data.n_rows))
    row_totals = np.zeros(data.n_rows)
    row_counts = np.zeros(data.n_rows)
    weights_by_gene = csc_array(weights)
    sets_at_once = BLOCK_CELLS // data.n_rows + 1

    for block in data.blocks(genes):
        scores = data.normal_scores(block, reference)
        missing = np.isnan(scores)
        scores[missing] = 0.0
        row_totals += scores.sum(axis=0)
        row_counts += np.count_nonzero(~missing, axis=0)

        block_weights = weights_by_gene[:, block].tocsr()
        for start in range(0, n_sets, sets_at_once):
            some_sets = slice(start, start + sets_at_once)
            sums[some_sets] += block_weights[some_sets] @ scores
    return sums, row_totals / np.maximum(row_counts, 1)


def _sum_as_if_complete(data: Genes, reference: Genes, genes: Ints, weights: Floats) -> Floats:
    """Give a sum over the genes that a row has the mean and the spread of the sum over all.

    A mean of fewer genes spreads more, and a screen would find that in a batch that lacks them.
    Let m and C be the means and the covariance of the genes' scores z in the reference, w the
    weights, and w_i the weights with 0 for each gene that row i lacks. Row i gets

        w' m + sqrt(w' C w / w_i' C w_i) w_i' (z_i - m),

    or NaN if it has none of the genes.
    """
    scores = data.normal_scores(genes, reference)
    reference_scores = scores if reference is data else reference.normal_scores(genes, reference)
    means = np.nanmean(reference_scores, axis=1, keepdims=True)
    covariance = _pairwise_covariance(reference_scores - means)

    present = ~np.isnan(scores)
    all_weights = weights[:, np.newaxis]
    row_weights = np.where(present, all_weights, 0.0)
    whole_variance = _variances_of_sums(all_weights, covariance)
    row_variances = _variances_of_sums(row_weights, covariance)

    # A row whose genes are all constant has no deviation to stretch.
    stretch = np.sqrt(whole_variance / np.where(row_variances > 0, row_variances, np.inf))
    deviations = weights @ np.nan_to_num(scores - means)
    sums = weights @ means + stretch * deviations
    return np.where(present.any(axis=0), sums, np.nan)


def _pairwise_covariance(centred: Floats) -> Floats:
    """Estimate each covariance of some (genes, rows) scores from the rows that have both genes."""
    present = (~np.isnan(centred)).astype(float)
    n_pairs = present @ present.T
    fewest = min(FEWEST_PAIRS, centred.shape[1])
    filled = np.nan_to_num(centred)
    return filled @ filled.T / np.maximum(n_pairs, fewest)


def _variances_of_sums(weights: Floats, covariance: Floats) -> Floats:
    """Return w' C w for each column w of the (genes, sums) `weights`."""
    variances = (covariance @ weights * weights).sum(axis=0)
    if_independent = np.diag(covariance) @ weights**2
    return np.maximum(variances, VARIANCE_FLOOR * if_independent)
