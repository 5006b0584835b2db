"""What the report of one screen holds."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from qascreen.core.arrays import Ints
from qascreen.errors import FEWEST_NAMED_SUBJECTS, counted
from qascreen.inference.estimates.second_look import Look
from qascreen.inference.groups import number_rows
from qascreen.present.plots import PLOTS, Request
from qascreen.present.plots.forest_levels import draw_levels
from qascreen.present.plots.process import plot_terms
from qascreen.present.reports import methods
from qascreen.present.reports.page import Picture, Report, Section, picture, rendered
from qascreen.present.summary import summary_of
from qascreen.present.table import score_table
from qascreen.present.top_features.level_effects import LevelEffects
from qascreen.present.top_features.table import TopFeatures
from qascreen.present.wording import at_rate
from qascreen.run.store import ColumnStore

TOP = 20  # features whose effects are estimated
PANELS = 6  # features whose effects are drawn at several levels
ON_PROCESS = "Each feature's effect on each quantile. The band holds 95% at each level on its own."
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
    sections.append(Section("Plots", pictures=list(_pictures(top))))

    sentences = [methods.opening(analysis), *methods.test(store), *methods.design(store)]
    sentences += methods.left_out(analysis)
    if screening.is_tested:
        learnt = screening.discoveries().details is not None
        sentences.append(methods.false_discoveries(learnt, screening.false_discovery_rate))
    if not (screening.is_tested and screening.ranked_by_tests):
        sentences.append(methods.cut_off(analysis, len(screening.kept())))
    sentences += _on_effects(top)
    if signals is not None:
        sentences += signals.sentences
    return rendered(path, summary, sections, sentences)


def _on_effects(top: TopFeatures) -> Iterator[str]:
    """Describe whichever effects the report gives."""
    analysis = top.screening.analysis
    overall = top.overall_effects
    if overall is not None and overall.has_figures:
        competing = analysis.design.competing_events is not None
        yield methods.effects(overall.scale, analysis.features_scored, competing)
    if overall is not None and overall.ends:
        first, *_ = overall.ends.values()
        yield methods.low_and_high_levels(first.taus)
        yield from methods.quantile_effects(top.screening, first.scale, corrected=False)
    at_levels = top.level_effects
    if at_levels is not None:
        yield from methods.quantile_effects(top.screening, at_levels.scale, at_levels.is_corrected)


def _findings(store: ColumnStore) -> Section:
    """List the discoveries or, if the method has no p-values, the kept set."""
    screening = store.screening
    if screening.is_tested:
        table = _table_of_tests(store)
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


def _table_of_tests(store: ColumnStore) -> pd.DataFrame:
    """Give a row for each feature, strongest first, with its test over all the screen's levels."""
    screening = store.screening
    if screening.ranked_by_tests and len(screening.levels) == 1:
        return score_table(store)
    order = screening.order_of_evidence()
    p_values, q_values = screening.required_tests("report()", None)
    columns = {
        "rank": screening.ranks()[order],
        "feature": screening.names(order),
        **store.description.columns(order, None),
        "n": screening.subjects[order],
        "p_value": p_values[order],
        "q_value": q_values[order],
    }
    return pd.DataFrame(columns)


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


def _pictures(top: TopFeatures) -> Iterator[Picture | None]:
    """Draw the main plots. Any that this screen cannot have is None."""
    store = top.store
    screening = store.screening

    def draw(kind: str, features: Ints | None, caption: str) -> Picture | None:
        return picture(partial(PLOTS[kind], store, None, Request(features)), caption)

    if not screening.ranked_by_tests:
        yield draw("utility", None, "The features' utilities, by rank.")
    for kind, caption in P_VALUE_PLOTS.items():
        yield draw(kind, None, caption)

    features = _with_large_groups(store)
    if not len(features):
        return
    # Under an interaction each feature takes a panel or a row for every group.
    interaction = screening.analysis.design.exposure is not None
    caption = "The effects of the strongest features, with 95% intervals."
    if top.level_effects is not None:
        yield from _pictures_of_levels(top.level_effects, features)
    elif screening.ranked_by_tests:
        yield draw("forest", features[: 3 if interaction else 10], caption)
    if top.overall_effects is not None:
        changing = [process.term.position for process in top.overall_effects.ends.values()]
        yield draw("process", features[np.isin(features, changing)][:PANELS], ON_PROCESS)

    best = screening.catalogue.names[features[0]]
    caption = f"Why {best} ranks high: each of its tests, and the outcome in its groups."
    evidence = draw("evidence", features[:1], caption)
    if evidence is not None:
        yield evidence
        return
    caption = "The outcome in the groups of the strongest features. They were picked on these rows."
    yield draw("survival", features[: 1 if interaction else 3], caption)


def _pictures_of_levels(effects: LevelEffects, features: Ints) -> Iterator[Picture | None]:
    """Draw some features' effects at the screen's levels, and then across all levels."""
    store = effects.store
    shown = {process.term.position: process for process in effects.shown}
    processes = [shown[position] for position in features.tolist() if position in shown]
    if not processes:
        return
    count = 10 if len(effects.taus) == 1 else PANELS
    forest = partial(draw_levels, store.screening, None, processes[:count], Look())
    yield picture(forest, "The effects of the strongest features, with 95% intervals.")
    terms = [process.term for process in processes[:PANELS]]
    yield picture(partial(plot_terms, store, terms), ON_PROCESS)


def _with_large_groups(store: ColumnStore) -> Ints:
    """List the top features none of whose groups is so small that its curve shows a patient."""
    screening = store.screening
    response = screening.response
    found = []
    for position in screening.order_of_evidence()[:TOP].tolist():
        if position not in store.copies:
            continue
        levels = screening.catalogue.levels.get(position)
        group_of_row, _ = number_rows(store.copies[position], levels, response, GROUPS)
        groups = np.unique(group_of_row[group_of_row >= 0])
        sizes = response.count_subjects(group_of_row == groups[:, None])
        if sizes.min() >= FEWEST_NAMED_SUBJECTS:
            found.append(position)
    return np.array(found, int)
