"""Notices of rows that are not so many independent subjects. They read only a few features."""

from collections.abc import Iterator

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.response import Response, standardised
from qascreen.errors import notice
from qascreen.inference.adjustment import Adjustment
from qascreen.numerics.grouped import divide_or_zero, group_means
from qascreen.run.record import USUAL_FDR
from qascreen.run.store import ColumnStore

EXAMINED = 24  # top features
MOST_ROWS = 4000  # that are examined
FEWEST_ROWS = 10  # that must agree, for a pattern to be more than chance

TOTAL_ROUNDING = 1e-3  # the relative error that a spreadsheet's rounded total may have

MANY_FOUND = 0.1  # the share of features that are discoveries, from which batches are looked for
BATCH_SHARE = 0.25  # of the features' variance, that their first component holds
CLEAN_SPLIT = 0.9  # the share of that which one split explains. For a normal component it is 0.64

FEWEST_COMPARED = 5  # features, and rows that share an outcome with an earlier one
LAGS = 3  # the later rows with the same outcome that each row is compared with
FARTHEST_TWIN = 0.35  # 1 less the correlation of two rows' features
FEWEST_TWINS = 8  # pairs, for each that chance would give
RARE = 0.02  # the share of chance pairs that count as close, and of rows that must have a twin
LEAST_DEVIATION = 1e-9  # of a feature scaled to at most 1, below which it is only round-off

FEW_OUTCOMES = 12  # values, among which sharing an outcome is no sign of being one subject
PROBES = 64  # rows whose nearest neighbours are found
COMMONEST_SHARE = 0.75  # of the rows at one value, past which a feature makes strangers look alike
RARE_MATCH = 0.01  # the chance that a row has a stranger who agrees with it in every feature
NEIGHBOURHOOD = 0.05  # the share of all rows that is too many for one subject's
NEARER_THAN_NEIGHBOURHOOD = 3  # times, that a twin is nearer than the edge of that share
NEARER_THAN_OTHERS = 2  # times, that it is nearer than any row with another outcome


def top_features(store: ColumnStore) -> tuple[Ints, Floats]:
    """Give the positions and the (b, n) values of the best few features."""
    best = store.screening.order()[:EXAMINED].tolist()
    positions = [position for position in best if position in store.copies]
    x = np.array([store.copies[position] for position in positions])
    return np.array(positions, int), x.reshape(len(positions), len(store.screening.response))


def spread_rows(n: int) -> Ints:
    """Choose at most `MOST_ROWS` of n rows, evenly spaced."""
    return np.arange(0, n, n // MOST_ROWS + 1)


# A row of totals


@notice("a row of totals")
def row_of_totals(store: ColumnStore) -> Iterator[str]:
    """Notice a last row that is the sum of the others, as spreadsheets often have."""
    response = store.screening.response
    _, features = top_features(store)
    columns = np.vstack([features, response.time])
    last_row = response.rows.argmax()
    columns = columns[~np.isnan(columns[:, last_row])]

    column_sums = np.nansum(columns, axis=1)  # which hold the last row too
    is_total = np.isclose(2 * columns[:, last_row], column_sums, rtol=TOTAL_ROUNDING, atol=0)
    if not is_total.any():
        return
    # In a column that is nearly all 0, a row can equal the sum of the others by chance.
    informative = np.count_nonzero(np.abs(columns) > 0, axis=1) > FEWEST_ROWS
    if informative.sum() > 1 and is_total[informative].mean() >= 0.5:
        yield "The last row is the total of the others, and no subject. Drop it: data.iloc[:-1]."


# Batches


@notice("two batches")
def batches(store: ColumnStore) -> Iterator[str]:
    """Notice a clean split of the rows, where a large share of the features are discoveries."""
    screening = store.screening
    if not screening.ranked_by_tests or len(screening.scored) < EXAMINED:
        return
    q_values = screening.discoveries().q_value[screening.scored]
    if np.mean(q_values <= USUAL_FDR) < MANY_FOUND:
        return
    sizes = _batch_sizes(store)
    if sizes is not None:
        yield (
            f"The rows fall into two batches, of {min(sizes):,} and {max(sizes):,}, which differ "
            "in most features and in the outcome, so most discoveries may only mark the batch. If "
            "they are platforms or cohorts, add + strata(batch), or screen each and join them "
            "with qa.pool."
        )


def _batch_sizes(store: ColumnStore) -> tuple[int, int] | None:
    """Count the rows on each side of a clean split in the features' first principal component."""
    screening = store.screening
    n = len(screening.response)
    rows = spread_rows(n)
    # The features are taken blindly: the top ones would share a component for sound reasons.
    features = screening.scored[:: len(screening.scored) // (2 * EXAMINED) + 1]
    x = _unit_length_within(
        store.block(features).x[:, rows], screening.response.stratum_numbers[rows]
    )

    variances, directions = np.linalg.eigh(x @ x.T)
    variance = variances[-1]
    if variance < BATCH_SHARE * len(x):
        return None
    component = directions[:, -1] @ x
    rows_below, explained = _best_split(component)
    below = int(rows_below * n / len(rows))
    if explained < CLEAN_SPLIT * variance or min(below, n - below) < FEWEST_ROWS:
        return None

    covariates = Adjustment.of(screening).terms[:, rows]
    if len(covariates):
        _, unexplained, _, _ = np.linalg.lstsq(covariates.T, component)
        if unexplained.sum() < variance / 2:  # the batch is already held fixed
            return None
    return below, n - below


def _unit_length_within(x: Floats, strata: Ints) -> Floats:
    """Centre features within strata, put 0 for what is missing, and give each a length of 1."""
    is_known = (~np.isnan(x)).astype(float)
    centred = np.nan_to_num(x - group_means(np.nan_to_num(x), is_known, strata))
    return divide_or_zero(centred, np.linalg.norm(centred, axis=1, keepdims=True))


def _best_split(values: Floats) -> tuple[int, float]:
    """Cut centred values in two. Return how many lie below, and the sum of squares between.

    With k of the n values below, whose sum is s, that is s^2 n / (k (n - k)).
    """
    n = len(values)
    below = np.arange(1, n)
    sums_below = np.cumsum(np.sort(values))[:-1]
    between = sums_below**2 * n / (below * (n - below))
    return int(below[between.argmax()]), float(between.max())


# Repeated rows


@notice("rows look repeated")
def repeated_rows(store: ColumnStore) -> Iterator[str]:
    """Notice several samples of one patient, which share an outcome and much else."""
    response = store.screening.response
    if response.cluster is not None:
        return
    _, x = top_features(store)
    outcome_numbers = _outcome_numbers(response.time, response.event)
    if outcome_numbers[-1] <= FEW_OUTCOMES:
        look_repeated = _nearest_rows_share_outcome(x, outcome_numbers)
    else:
        look_repeated = _has_twins(x[:, :MOST_ROWS], response)
    if look_repeated:
        yield (
            "Rows look repeated: those with the same outcome also have much the same features. "
            "P-values are too small if one subject has several rows. Add + cluster(id) to the "
            "formula, or pass cluster=."
        )


def _outcome_numbers(time: Floats, event: Flags) -> Ints:
    """Number the distinct outcomes from 1, on rows in which equal outcomes lie together."""
    starts_anew = (np.diff(time) != 0) | (event[1:] != event[:-1])
    return np.cumsum(np.append(True, starts_anew))


def _has_twins(x: Floats, response: Response) -> bool:
    """Compare rows that share an outcome with one another, and again once they are shuffled.

    `x` holds some features on the first rows of the response, where equal outcomes lie together.
    """
    n = x.shape[1]
    time = response.time[:n]
    event = response.event[:n]
    outcome_numbers = _outcome_numbers(time, event)
    if len(x) < FEWEST_COMPARED or n - outcome_numbers[-1] < FEWEST_COMPARED:
        return False

    means = divide_or_zero(np.nansum(x, axis=1), np.count_nonzero(~np.isnan(x), axis=1))
    centred = np.nan_to_num(x - means[:, None])
    scaled = divide_or_zero(centred, np.abs(centred).max(axis=1, keepdims=True))
    basis = _functions_of_outcome(time, event.astype(float))

    distances = _distances_within_outcomes(scaled, basis, outcome_numbers)
    if np.count_nonzero(distances <= FARTHEST_TWIN) < FEWEST_TWINS:
        return False
    # Whole rows are shuffled, so that those which are equal by chance stay equal.
    shuffled = np.random.default_rng(0).permutation(scaled, axis=1)
    chance_distances = _distances_within_outcomes(shuffled, basis, outcome_numbers)
    close = min(float(np.quantile(chance_distances, RARE)), FARTHEST_TWIN)
    twins = np.count_nonzero(distances <= close)
    by_chance = np.count_nonzero(chance_distances <= close)
    return bool(twins >= FEWEST_TWINS * (by_chance + 1) and twins >= RARE * n)


def _functions_of_outcome(time: Floats, event: Floats) -> Floats:
    """Give a cubic in the midrank of the sorted time, with a line of its own for the events."""
    ranks_below = np.searchsorted(time, time)
    ranks_up_to = np.searchsorted(time, time, side="right")
    rank = (ranks_below + ranks_up_to) / len(time) - 1
    return np.array([np.ones(len(rank)), rank, rank**2, rank**3, event, event * rank])


def _distances_within_outcomes(x: Floats, basis: Floats, outcome_numbers: Ints) -> Floats:
    """Give about 1 less the correlation of each pair of nearby rows that have the same outcome."""
    # What the features owe to the outcome makes such rows alike too, so it is taken out.
    coefficients = x @ basis.T @ np.linalg.pinv(basis @ basis.T, hermitian=True)
    residuals = x - coefficients @ basis
    residuals /= np.maximum(residuals.std(axis=1, keepdims=True), LEAST_DEVIATION)
    rows = np.ascontiguousarray(residuals.T)
    rows = rows[np.lexsort((rows.sum(axis=1), outcome_numbers))]  # twins then lie near one another

    distances = []
    for lag in range(1, LAGS + 1):
        tied = np.flatnonzero(outcome_numbers[lag:] == outcome_numbers[:-lag])
        first = rows[tied]
        second = rows[tied + lag]
        apart = ((first - second) ** 2).sum(axis=1)
        distances.append(divide_or_zero(apart, (first**2 + second**2).sum(axis=1)))
    return np.concatenate(distances)


# Repeated rows, where the outcome has few values


def _nearest_rows_share_outcome(x: Floats, outcome_numbers: Ints) -> bool:
    """Tell whether rows often have a twin with their own outcome, and seldom one with another.

    Each outcome gives the same number of probes. So if rows are alike only by chance, a twin is no
    more likely to be of the probe's own outcome than of another.
    """
    rows = _first_of_each(outcome_numbers, MOST_ROWS // outcome_numbers[-1])
    scores = _telling_ranks(x[:, rows])
    if len(scores) < FEWEST_COMPARED:
        return False
    mostly_known = np.isnan(scores).mean(axis=0) <= 0.5
    scores = scores[:, mostly_known]
    outcomes = outcome_numbers[rows][mostly_known]
    probes = _probes(outcomes)
    if not len(probes):
        return False

    with_own, with_other = _twins_of(probes, _flattened(scores), outcomes)
    fewest = FEWEST_TWINS * (np.count_nonzero(with_other) + 1)
    if np.count_nonzero(with_own) < fewest:
        return False
    # What the features owe to the outcome makes such rows alike too, so it is taken out.
    is_known = (~np.isnan(scores)).astype(float)
    residuals = scores - group_means(np.nan_to_num(scores), is_known, outcomes)
    still_with_own, _ = _twins_of(probes, _flattened(residuals), outcomes)
    return bool(np.count_nonzero(with_own & still_with_own) >= fewest)


def _first_of_each(outcome_numbers: Ints, most: int) -> Ints:
    """Choose the first rows of each outcome, since one subject's rows tend to lie together."""
    starts = np.searchsorted(outcome_numbers, outcome_numbers)
    return np.flatnonzero(np.arange(len(outcome_numbers)) - starts < most)


def _telling_ranks(x: Floats) -> Floats:
    """Give standardised midranks of the features, if between them they can tell rows apart."""
    n = x.shape[1]
    scores = []
    chance_of_match = 1.0
    for values in x:
        known = ~np.isnan(values)
        _, places, counts = np.unique(values[known], return_inverse=True, return_counts=True)
        if len(counts) < 2 or counts.max() > COMMONEST_SHARE * len(places):
            continue
        chance_of_match *= float(counts @ counts) / len(places) ** 2
        midranks = np.cumsum(counts) - counts / 2
        score = np.full(n, np.nan)
        score[known] = standardised(midranks[places])
        scores.append(score)
    if n * chance_of_match > RARE_MATCH:
        return np.empty((0, n))
    return np.array(scores)


def _flattened(scores: Floats) -> Floats:
    """Shrink the larger principal components of (b, n) scores to the size of the middle one.

    Strangers can agree in the few large components, but twins agree in the others too.
    """
    x = np.nan_to_num(scores)
    variances, directions = np.linalg.eigh(x @ x.T)
    kept = variances > LEAST_DEVIATION * variances[-1]  # the others are round-off
    if not kept.any():
        return x
    shrinkage = np.minimum(np.sqrt(np.median(variances[kept]) / variances[kept]), 1)
    return shrinkage[:, None] * (directions[:, kept].T @ x)


def _probes(outcomes: Ints) -> Ints:
    """Choose equally many rows, evenly spaced, of each common outcome. It takes two of those."""
    _, starts, sizes = np.unique(outcomes, return_index=True, return_counts=True)
    is_common = sizes >= FEWEST_ROWS
    if np.count_nonzero(is_common) < 2:
        return np.empty(0, int)
    starts = starts[is_common]
    sizes = sizes[is_common]
    each = min(PROBES // len(sizes), sizes.min())
    return (starts[:, None] + np.arange(each) * sizes[:, None] // each).ravel()


def _twins_of(probes: Ints, x: Floats, outcomes: Ints) -> tuple[Flags, Flags]:
    """Flag the probes that have a twin with their own outcome, and those with one of another.

    The distance between two rows is about 1 less the correlation of their (b,) features.
    """
    squares = (x**2).sum(axis=0)
    products = x[:, probes].T @ x  # (probes, n)
    distances = 1 - divide_or_zero(2 * products, squares[probes, None] + squares)
    distances = np.maximum(distances, LEAST_DEVIATION)  # so that exact copies tie
    distances[np.arange(len(probes)), probes] = np.inf

    is_own = outcomes[probes, None] == outcomes
    nearest_own = np.where(is_own, distances, np.inf).min(axis=1)
    nearest_other = np.where(is_own, np.inf, distances).min(axis=1)
    # A subtype of a disease is alike too, but it has many more rows than one subject has.
    edge = int(NEIGHBOURHOOD * len(outcomes))
    neighbourhood = np.partition(distances, edge, axis=1)[:, edge]

    farthest = np.minimum(neighbourhood / NEARER_THAN_NEIGHBOURHOOD, FARTHEST_TWIN)
    with_own = nearest_own <= np.minimum(farthest, nearest_other / NEARER_THAN_OTHERS)
    with_other = nearest_other <= np.minimum(farthest, nearest_own / NEARER_THAN_OTHERS)
    return with_own, with_other
