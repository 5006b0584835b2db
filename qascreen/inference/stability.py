"""How a ranking holds up on random halves of the rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from qascreen.core.arrays import Ints
from qascreen.core.response import Response
from qascreen.errors import ScreenError, warn
from qascreen.methods.registry import run_screen
from qascreen.run.execution.progress import Progress
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore

RANK_QUANTILES = (0.05, 0.5, 0.95)  # for rank_low, rank_median and rank_high


def stability(store: ColumnStore, subsamples: int, rng: np.random.Generator) -> pd.DataFrame:
    """Repeat the screen and tabulate the ranks, indexed by the features' positions."""
    screening = store.screening
    store.verify()
    options = replace(screening.options, progress=False)
    halves = _Halves(screening.response)

    ranks = []
    failure = None
    with Progress(subsamples, screening.options.progress, "subsampling", "screens") as bar:
        for _ in range(subsamples):
            dataset = screening.dataset(store.source, halves.draw(rng))
            try:
                repeated = run_screen(dataset, options, ranking_only=True)
            except ScreenError as error:
                failure = error
            else:
                ranks.append(repeated.ranks()[screening.scored].astype(np.int32))
            bar.advance(1)

    if failure is not None:
        message = f"{subsamples - len(ranks)} of {subsamples} halves could not be screened"
        if len(ranks) < subsamples / 2:
            raise ScreenError(f"{message}. On one of them: {failure}")
        warn(f"{message}, and were left out. On one of them: {failure}")
    return _tabulated(screening, np.array(ranks))


class _Halves:
    """Draws half of the events, half of the competing events and half of the censored rows.

    Clusters and matched sets must stay whole, so half of those are drawn instead.
    """

    def __init__(self, response: Response) -> None:
        endings = [response.event, response.ended & ~response.event, ~response.ended]
        self.rows_by_ending = [np.flatnonzero(flags) for flags in endings if flags.any()]
        self.units = response.resampling_units

    def draw(self, rng: np.random.Generator) -> Ints:
        """Return the rows of one half, in rising order. An odd count is rounded up."""
        # These are drawn in every design, since the halves that a seed gives depend on it.
        halves = [_half_of(rows, rng) for rows in self.rows_by_ending]
        if self.units is None:
            return np.sort(np.concatenate(halves))
        drawn_units = _half_of(np.arange(self.units.max() + 1), rng)
        return np.flatnonzero(np.isin(self.units, drawn_units))


def _half_of(items: Ints, rng: np.random.Generator) -> Ints:
    return rng.choice(items, (len(items) + 1) // 2, replace=False)


def _tabulated(screening: Screening, ranks: Ints) -> pd.DataFrame:
    """Summarise the (halves, scored features) ranks, in which 0 marks a feature with no score."""
    scored = screening.scored
    has_score = ranks > 0
    is_kept = has_score & (ranks <= len(screening.kept()))
    frequency = is_kept.mean(axis=0)

    # A feature that a half cannot score comes last there.
    ranks = np.where(has_score, ranks, len(scored))
    low, median, high = np.quantile(ranks, RANK_QUANTILES, axis=0, method="inverted_cdf")
    columns = {
        "rank": screening.ranks()[scored],
        "frequency": frequency,
        "rank_low": low,
        "rank_median": median,
        "rank_high": high,
    }
    most_stable_first = np.lexsort((median, -frequency))
    return pd.DataFrame(columns, scored).iloc[most_stable_first]
