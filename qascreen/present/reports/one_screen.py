"""What the report of one screen holds."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from qascreen.core.arrays import Ints
from qascreen.errors import FEWEST_NAMED_SUBJECTS, counted
from qascreen.inference.estimates.slopes import Scale
from qascreen.inference.groups import number_rows
from qascreen.present.plots import PLOTS, Request
from qascreen.present.reports import methods
from qascreen.present.reports.page import Picture, Report, Section, picture, rendered
from qascreen.present.summary import summary_of
from qascreen.present.table import score_table
from qascreen.present.top_features import TopFeatures
from qascreen.present.wording import at_rate
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore

TOP = 20  # features whose effects are estimated
GROUPS = 3  # into which the plots split a numeric feature
DISCOVERY_COLUMNS = ["rank", "feature", "tau", "z", "pattern", "n", "p_value", "q_value"]
P_VALUE_PLOTS = {
    "volcano": (
        "Each feature's evidence against its trend. What lies high in the middle is no trend."
    ),
    "qq": (
        "The p-values against those that independent noise would give. Features that move "
        "together stray further from the line by chance than the grey band shows."
    ),
}


def screen_report(store: ColumnStore, path: Path | None, signals: Section | None) -> Report:
    """Make the report of a screen, with the section on its signals if it has one."""
    screening = store.screening
    analysis = screening.analysis
    top = TopFeatures(store, TOP, shareable=True)
    summary = summary_of(top)

    sections = [Section.of("The strongest features", summary), _findings(store)]
    if signals is not None:
        sections.append(signals)
    sections.append(Section("Plots", pictures=list(_pictures(store))))

    sentences = [methods.opening(analysis), *methods.test(store), *methods.design(store)]
    sentences += methods.left_out(analysis)
    if _has_q_values(screening):
        learnt = screening.discoveries().details is not None
        sentences.append(methods.false_discoveries(learnt, screening.false_discovery_rate))
    else:
        sentences.append(methods.cut_off(analysis, len(screening.kept())))
    if top.has_effects:
        scale = Scale.of(screening.response)
        competing = analysis.design.competing_events is not None
        sentences.append(methods.effects(scale, analysis.features_scored, competing))
    if signals is not None:
        sentences += signals.sentences
    return rendered(path, summary, sections, sentences)


def _has_q_values(screening: Screening) -> bool:
    return (
        screening.scores.tests is not None and not np.isnan(screening.discoveries().q_value).all()
    )


def _findings(store: ColumnStore) -> Section:
    """List the discoveries or, if the method has no p-values, the kept set."""
    screening = store.screening
    if _has_q_values(screening):
        table = score_table(store)
        fdr = screening.false_discovery_rate
        passing = table[table["q_value"] <= fdr].filter(DISCOVERY_COLUMNS)
        return discovery_section(passing.dropna(axis=1, how="all"), fdr)
    kept = screening.names(screening.kept()).tolist()
    return Section(
        "The kept set",
        "This method gives no p-values, so these are candidates, and not discoveries.",
        table=pd.DataFrame({"rank": np.arange(1, len(kept) + 1), "feature": kept}),
        folded=len(kept) > TOP,
    )


def discovery_section(table: pd.DataFrame, fdr: float, noun: str = "feature") -> Section:
    """List the rows of a table of discoveries."""
    if len(table):
        text = (
            f"The list has {counted(len(table), noun)}. On average over studies, at most "
            f"{100 * fdr:g}% of such a list is false."
        )
    else:
        text = f"No {noun} passes {at_rate(fdr)}."
    return Section("Discoveries", text, table=table, folded=len(table) > TOP)


def _pictures(store: ColumnStore) -> Iterator[Picture | None]:
    """Draw the main plots. Any that this screen cannot have is None."""
    screening = store.screening

    def draw(kind: str, features: Ints | None, caption: str) -> Picture | None:
        return picture(partial(PLOTS[kind], store, None, Request(features)), caption)

    if screening.scores.tests is None:
        yield draw("utility", None, "The features' utilities, by rank.")
    for kind, caption in P_VALUE_PLOTS.items():
        yield draw(kind, None, caption)

    features = _with_large_groups(store)
    if not len(features):
        return
    # Under an interaction each feature takes a panel or a row for every group.
    interaction = screening.analysis.design.exposure is not None
    caption = "The effects of the strongest features, with 95% intervals."
    yield draw("forest", features[: 3 if interaction else 10], caption)

    best = screening.catalogue.names[features[0]]
    caption = f"Why {best} ranks high: each of its tests, and the outcome in its groups."
    evidence = draw("evidence", features[:1], caption)
    if evidence is not None:
        yield evidence
        return
    caption = "The outcome in the groups of the strongest features. They were picked on these rows."
    yield draw("survival", features[: 1 if interaction else 3], caption)


def _with_large_groups(store: ColumnStore) -> Ints:
    """List the top features none of whose groups is so small that its curve shows a patient."""
    screening = store.screening
    response = screening.response
    found = []
    for position in screening.order()[:TOP].tolist():
        if position not in store.copies:
            continue
        levels = screening.catalogue.levels.get(position)
        group_of_row, _ = number_rows(store.copies[position], levels, response, GROUPS)
        groups = np.unique(group_of_row[group_of_row >= 0])
        sizes = response.count_subjects(group_of_row == groups[:, None])
        if sizes.min() >= FEWEST_NAMED_SUBJECTS:
            found.append(position)
    return np.array(found, int)
