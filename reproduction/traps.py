"""Count how often each notice fires on real studies, and print every one that does."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import pandas as pd

import qascreen as qa
from benchmarks.harness import print_table
from qascreen.errors import Notice, held_warnings

from .real_data import SURVSET_FORMULA, survset, survset_index

YES_OR_NO = "a yes or no"
CALLS = {
    '`tau="all"`': {"tau": "all"},
    "Cox": {"method": "cox"},
    "the default": {},
    YES_OR_NO: {"tau": "all"},
}
YES_OR_NO_FORMULA = "(event == 1) ~ . - time - pid"
SPELLS_FORMULA = "Surv(time, time2, event == 1) ~ . + cluster(pid)"
SHOWN_CHARACTERS = 170  # of each notice
NAMING_CHARACTERS = 24  # a warning that has no kind goes by its first words


class Study(NamedTuple):
    """A real study, with every column as a feature."""

    name: str
    formula: str
    data: pd.DataFrame


def studies() -> Iterator[Study]:
    """Give all of SurvSet."""
    for name, has_spells in survset_index()[["ds", "is_td"]].to_numpy():
        formula = SPELLS_FORMULA if has_spells else SURVSET_FORMULA
        yield Study(name, formula, survset(name))


def notices_by_kind(study: Study, call: str) -> dict[str, str]:
    """Screen a study, and give the last notice of each kind."""
    formula = YES_OR_NO_FORMULA if call == YES_OR_NO else study.formula
    with held_warnings() as notices:
        qa.screen(formula, study.data, progress=False, **CALLS[call])
    by_kind = {}
    for text in notices:
        kind = text.kind if isinstance(text, Notice) else text[:NAMING_CHARACTERS]
        by_kind[kind] = text
    return by_kind


def print_counts(fired: pd.DataFrame, screened: Counter[str]) -> None:
    """Print how many studies gave each notice, of those that each call could screen."""
    counts = pd.crosstab(fired["kind"], fired["call"]).reindex(columns=list(CALLS), fill_value=0)
    header = [f"{call}, of {screened[call]}" for call in CALLS]
    print_table(["notice", *header], counts.itertuples())


def print_texts(fired: pd.DataFrame) -> None:
    """Print each study's notices once, so that a reader can judge whether they were due."""
    once = fired.drop_duplicates(["kind", "study"]).sort_values("kind", kind="stable")
    rows = [(row.study, row.text[:SHOWN_CHARACTERS]) for row in once.itertuples()]
    print_table(["study", "notice"], rows)


def run(chosen: Iterable[Study] | None = None) -> None:
    """Print a count for each notice that ever fires, and then the notices."""
    rows = []
    screened: Counter[str] = Counter()
    for study in chosen or studies():
        for call in CALLS:
            if call == YES_OR_NO and study.formula == SPELLS_FORMULA:
                continue  # a spell's status is no subject's outcome
            try:
                notices = notices_by_kind(study, call)
            except qa.ScreenError:  # not every method takes every design
                continue
            screened[call] += 1
            rows += [(kind, call, study.name, text) for kind, text in notices.items()]
    fired = pd.DataFrame(rows, columns=["kind", "call", "study", "text"])
    print_counts(fired, screened)
    print_texts(fired)
