"""Count how often each notice fires on real studies, and print every one that does."""

from collections.abc import Iterable, Iterator

import pandas as pd

import qascreen as qa
from benchmarks.harness import print_table
from qascreen.errors import held_warnings

from .cohorts import survset

CALLS = {'`tau="all"`': {"tau": "all"}, "Cox": {"method": "cox"}, "the default": {}}
Study = tuple[str, str, pd.DataFrame]  # its name, formula and data


def studies() -> Iterator[Study]:
    """Give all of SurvSet, with every column as a feature."""
    from SurvSet.data import SurvLoader

    for name, has_spells in SurvLoader().df_ds[["ds", "is_td"]].to_numpy():
        formula = "Surv(time, event == 1) ~ . - pid"
        if has_spells:
            formula = "Surv(time, time2, event == 1) ~ . + cluster(pid)"
        yield name, formula, survset(name)


def fired(formula: str, data: pd.DataFrame, options: dict) -> dict[str, str] | None:
    """Give each notice by its kind, or None if the study cannot be screened so."""
    with held_warnings() as heard:
        try:
            qa.screen(formula, data, progress=False, **options)
        except qa.ScreenError:
            return None
    return {getattr(text, "kind", text[:24]): text for text in heard}


def run(chosen: Iterable[Study] | None = None) -> None:
    """Print a count for each notice that ever fires, and then the notices."""
    found, screened = [], dict.fromkeys(CALLS, 0)
    for name, formula, data in chosen or studies():
        for call, options in CALLS.items():
            if (heard := fired(formula, data, options)) is not None:
                screened[call] += 1
                found += [(kind, call, name, text) for kind, text in heard.items()]
    table = pd.DataFrame(found, columns=["kind", "call", "study", "text"])
    counts = pd.crosstab(table["kind"], table["call"]).reindex(columns=CALLS, fill_value=0)
    print_table(
        ["notice", *(f"{call}, of {n}" for call, n in screened.items())], counts.itertuples()
    )
    once = table.drop_duplicates(["kind", "study"]).sort_values("kind", kind="stable")
    print_table(["study", "notice"], zip(once["study"], once["text"].str[:170], strict=True))
