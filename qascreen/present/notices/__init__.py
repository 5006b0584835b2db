"""The notices that a finished screen gives.

To add one, write a function of the store that yields its text, mark it with `@notice`, list it
here, and give it a row in the manual's table. `python -m reproduction traps` counts how often it
fires on real studies. A notice that only one method can earn belongs in that method's folder.
"""

from collections.abc import Iterable, Iterator

from qascreen.present.notices import codes, columns, design, follow_up, ranking, restatements, rows
from qascreen.run.store import ColumnStore


def _methods_own(store: ColumnStore) -> Iterable[str]:
    return store.description.notices()


# In the order in which they are given: the data first, then the design, and then the fit.
CHECKS = [
    columns.skipped,
    columns.infinite_values,
    design.rows_without_covariates,
    design.forgotten_surv,
    codes.missing_codes,
    restatements.restated_outcome,
    columns.lone_products,
    rows.row_of_totals,
    rows.batches,
    rows.repeated_rows,
    columns.row_numbers,
    design.few_clusters,
    design.strata_without_events,
    design.empty_risk_set,
    _methods_own,
    follow_up.dependent_follow_up,
    columns.meaningless_ranking,
    ranking.nothing_to_rank_by,
]


def notices(store: ColumnStore) -> Iterator[str]:
    """Say anything that the user should know before trusting the ranking."""
    for check in CHECKS:
        yield from check(store)
