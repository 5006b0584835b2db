"""How a ranking holds up on random halves of the rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from qascreen.errors import ScreenError, warn
from qascreen.methods.registry import run_screen
from qascreen.run.execution.progress import Progress
from qascreen.run.store import ColumnStore


def stability(store: ColumnStore, subsamples: int, rng: np.random.Generator) -> pd.DataFrame:
    """Repeat the screen and tabulate the ranks, indexed by the features' positions."""
    screening = store.screening
    store.verify()
    response, scored = screening.response, screening.scored
    options = replace(screening.options, progress=False)
    kinds = 2 * ~response.event - (response.ended & ~response.event)
    strata = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    units = response.resampling_units
    ranks, failure = [], None
    with Progress(subsamples, screening.options.progress, "subsampling", "screens") as bar:
        for _ in range(subsamples):
            halves = [rng.choice(rows, (len(rows) + 1) // 2, replace=False) for rows in strata]
            if units is not None:
                drawn = rng.choice(units.max() + 1, units.max() // 2 + 1, replace=False)
                halves = [np.flatnonzero(np.isin(units, drawn))]
            dataset = screening.dataset(store.source, np.sort(np.concatenate(halves)))
            try:
                ranks.append(run_screen(dataset, options).ranks()[scored].astype(np.int32))
            except ScreenError as error:
                failure = error
            bar.advance(1)
    if failure is not None:
        message = f"{subsamples - len(ranks)} of {subsamples} halves could not be screened"
        if len(ranks) < subsamples / 2:
            raise ScreenError(f"{message}. On one of them: {failure}")
        warn(f"{message}, and were left out. On one of them: {failure}")

    table = np.array(ranks)
    frequency = ((table > 0) & (table <= len(screening.kept()))).mean(axis=0)
    table[table == 0] = len(scored)  # a feature that a half cannot score comes last there
    low, median, high = np.quantile(table, [0.05, 0.5, 0.95], axis=0, method="inverted_cdf")
    columns = {"rank": screening.ranks()[scored], "frequency": frequency}
    columns |= {"rank_low": low, "rank_median": median, "rank_high": high}
    return pd.DataFrame(columns, scored).iloc[np.lexsort((median, -frequency))]
