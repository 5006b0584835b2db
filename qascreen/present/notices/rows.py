"""Notices of rows that are not so many independent subjects. They read only a few features."""

from collections.abc import Iterator

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.response import Response
from qascreen.errors import notice
from qascreen.inference.adjustment import Adjustment
from qascreen.numerics.grouped import group_means
from qascreen.run.store import ColumnStore

EXAMINED, MOST_ROWS = 24, 4000
FEWEST_ROWS = 10  # that must agree, of each kind
LAGS = 3  # the later rows with the same outcome that each is set against
FEWEST_TWINS, FARTHEST_TWIN = 8, 0.35  # pairs; and 1 less the correlation of their features
MANY_FOUND = 0.1  # the share of features that are discoveries, from which batches are looked for
BATCH_SHARE = 0.25  # of the features' variance, that their first component holds
CLEAN = 0.9  # the share of that which one split explains. For a normal component it is 0.64


def top_features(store: ColumnStore) -> tuple[Ints, Floats]:
    """Give the positions and the values of the best few."""
    top = [at for at in store.screening.order()[:EXAMINED].tolist() if at in store.copies]
    x = np.array([store.copies[at] for at in top]).reshape(len(top), len(store.screening.response))
    return np.array(top, int), x


@notice("a row of totals")
def row_of_totals(store: ColumnStore) -> Iterator[str]:
    """A spreadsheet's last row is often no subject."""
    response = store.screening.response
    x, last = np.vstack([top_features(store)[1], response.time]), response.rows.argmax()
    x = x[x[:, last] == x[:, last]]
    totals = np.isclose(2 * x[:, last], np.nansum(x, axis=1), rtol=1e-3, atol=0)
    if not totals.any():
        return
    telling = np.count_nonzero(np.abs(x) > 0, axis=1) > FEWEST_ROWS
    if (totals & telling).sum() >= telling.sum() / 2 > 0.5:
        yield "The last row is the total of the others, and no subject. Drop it: data.iloc[:-1]."


@notice("two batches")
def batches(store: ColumnStore) -> Iterator[str]:
    """They are looked for only where a large share of the features are discoveries."""
    if sizes := _batches(store):
        yield (
            f"The rows fall into two batches, of {sizes[0]:,} and {sizes[1]:,}, which differ in "
            "most features and in the outcome, so most discoveries may only mark the batch. If "
            "they are platforms or cohorts, add + strata(batch), or screen each and join them "
            "with qa.pool."
        )


@notice("rows look repeated")
def repeated_rows(store: ColumnStore) -> Iterator[str]:
    """Two samples of one patient share an outcome, and much else."""
    response = store.screening.response
    if response.cluster is None and _has_twins(top_features(store)[1][:, :MOST_ROWS], response):
        yield (
            "Rows look repeated: those with the same outcome also have much the same features. "
            "P-values are too small if one subject has several rows. Add + cluster(id) to the "
            "formula, or pass cluster=."
        )


def _batches(store: ColumnStore) -> list[int]:
    """Count the rows on each side of a clean split, if one runs through features taken blindly."""
    screening, tests = store.screening, store.screening.tests()
    scored, n = screening.scored, len(screening.response)
    if tests is None or len(scored) < EXAMINED or np.mean(tests[1][scored] <= 0.1) < MANY_FOUND:
        return []
    x = store.block(scored[:: len(scored) // (2 * EXAMINED) + 1]).x[:, :: n // MOST_ROWS + 1]
    groups = screening.response.stratum_numbers[:: n // MOST_ROWS + 1]
    x = np.nan_to_num(x - group_means(np.nan_to_num(x), 1.0 * (x == x), groups))
    x /= np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300)
    sizes, directions = np.linalg.eigh(x @ x.T)
    along, below = np.sort(directions[:, -1] @ x), np.arange(1, x.shape[1])
    between = (
        np.cumsum(along)[:-1] ** 2 * len(along) / (below * below[::-1]) / max(sizes[-1], 1e-300)
    )
    split = int(below[between.argmax()] * n / len(along))
    dominant = sizes[-1] >= BATCH_SHARE * len(x)
    if not dominant or between.max() < CLEAN or min(split, n - split) < FEWEST_ROWS:
        return []
    held = Adjustment.of(screening).terms[:, :: n // MOST_ROWS + 1]
    allowed_for = (
        len(held) and np.linalg.lstsq(held.T, directions[:, -1] @ x)[1].sum() < sizes[-1] / 2
    )
    return [] if allowed_for else sorted([split, n - split])


def _has_twins(x: Floats, response: Response) -> bool:
    """Compare rows that share an outcome with one another, and again once they are shuffled."""
    time, event = response.time[: x.shape[1]], response.event[: x.shape[1]]
    outcomes = np.cumsum(np.r_[True, (np.diff(time) != 0) | (event[1:] != event[:-1])])
    if len(x) < 5 or len(outcomes) - outcomes[-1] < 5:
        return False
    # What the features owe to the outcome makes such rows alike too, so it is taken out.
    u = (np.searchsorted(time, time) + np.searchsorted(time, time, side="right")) / len(time) - 1
    basis = np.array([np.ones(len(u)), u, u * u, u * u * u, event, event * u])
    means = np.nansum(x, axis=1) / np.maximum(np.count_nonzero(x == x, axis=1), 1)
    z = np.nan_to_num(x - means[:, None])
    z /= np.maximum(np.abs(z).max(axis=1, keepdims=True), 1e-300)
    fitting = np.linalg.pinv(basis @ basis.T, hermitian=True) @ basis

    def distances(z: Floats) -> Floats:
        z = z - z @ basis.T @ fitting
        rows = np.ascontiguousarray((z / np.maximum(z.std(axis=1, keepdims=True), 1e-9)).T)
        rows = rows[np.lexsort((rows.sum(axis=1), outcomes))]  # twins then lie near one another
        found = []
        for lag in range(1, LAGS + 1):
            tied = np.flatnonzero(outcomes[lag:] == outcomes[:-lag])
            a, b = rows[tied], rows[tied + lag]
            found.append(((a - b) ** 2).sum(axis=1) / ((a * a + b * b).sum(axis=1) + 1e-300))
        return np.concatenate(found)

    if np.count_nonzero((seen := distances(z)) <= FARTHEST_TWIN) < FEWEST_TWINS:
        return False
    # Rows are shuffled as they are, so that those which are equal by chance stay equal.
    shuffled = distances(np.random.default_rng(0).permutation(z, axis=1))
    close = min(float(np.quantile(shuffled, 0.02)), FARTHEST_TWIN)
    twins, by_chance = np.count_nonzero(seen <= close), np.count_nonzero(shuffled <= close)
    return bool(twins >= max(FEWEST_TWINS * (int(by_chance) + 1.0), 0.02 * len(time)))
