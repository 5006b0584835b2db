"""What the report of one screen holds."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qascreen.errors import ScreenError, counted, held_warnings, quoted
from qascreen.inference.estimates.slopes import Scale
from qascreen.inference.groups import number_rows
from qascreen.inference.pooling.coding import FEWEST_SUBJECTS
from qascreen.present.reports import methods
from qascreen.present.reports.page import Report, Section, checked_path, picture, rendered
from qascreen.present.summary import summarise
from qascreen.results.signals import Signals
from qascreen.run.store import ColumnStore

TOP = 20  # features whose effects are estimated
QUICK_SCREEN = 1.5e6  # microseconds, up to which the signals are searched for unasked
P_VALUE_PLOTS = {
    "volcano": (
        "Each feature's evidence against its trend. What lies high in the middle is no trend."
    ),
    "qq": "The p-values against those that independent noise would give. Features that move "
    "together stray further from the line by chance than the grey band shows.",
}


def discovery_section(table: pd.DataFrame, fdr: float, noun: str = "feature") -> Section:
    """List the rows of a table of discoveries."""
    text = f"No {noun} passes at a {100 * fdr:g}% false discovery rate."
    if len(table):
        text = (
            f"The list has {counted(len(table), noun)}. On average over studies, at most "
            f"{100 * fdr:g}% of such a list is false."
        )
    return Section("Discoveries", text, table=table, folded=len(table) > TOP)


def screen_report(fit: Any, path: Any, signals: Any) -> Report:
    """Make that of a `ScreenResult`."""
    store, place = fit._store, checked_path(path)
    screening, summary = store.screening, summarise(store, TOP, shareable=True)
    fdr, table = screening.false_discovery_rate, fit.to_frame()
    sentences = [methods.opening(store), *methods.test(store), *methods.design(store)]
    sections = [Section.of("The strongest features", summary)]
    if "q_value" in table and table["q_value"].notna().any():
        shown = ["rank", "feature", "tau", "z", "pattern", "n", "p_value", "q_value"]
        passing = table[table["q_value"] <= fdr].filter(shown).dropna(axis=1, how="all")
        sections.append(discovery_section(passing, fdr))
        learnt = screening.discoveries().details is not None
        sentences.append(methods.false_discoveries(learnt, fdr))
    else:
        kept = pd.DataFrame({"feature": fit.predict_set()}).rename(lambda row: row + 1)
        text = "This method gives no p-values, so these are candidates, and not discoveries."
        table = kept.rename_axis("rank").reset_index()
        sections.append(Section("The kept set", text, table=table, folded=len(kept) > TOP))
        sentences += methods.cut_off(store)
    if "seen" in summary.table:
        response, count = screening.response, len(screening.scored)
        sentences.append(methods.effects(Scale.of(response), count, response.competing is not None))
    if isinstance(found := _signals(fit, signals), Signals):
        sections.append(_signal_section(found))
        sentences.append(methods.signals(found._coverage))
    elif found:
        sections.append(Section("Independent signals", found))
    sections.append(Section("Plots", pictures=[*_pictures(fit, store)]))
    return rendered(place, summary, sections, sentences)


def _signals(fit: Any, asked: Any) -> Signals | str:
    """Find the signals, or say why there are none to show."""
    screening = fit._screening
    if isinstance(asked, Signals):
        if not np.array_equal(
            asked._store.screening.census.fingerprints, screening.census.fingerprints
        ):
            raise ScreenError("These signals are of another screen. Pass this result's own.")
        return asked
    if not (isinstance(asked, bool) or (isinstance(asked, str) and asked == "auto")):
        raise ScreenError(
            f"signals takes 'auto', True, False or fit.signals(), not {quoted(asked)}."
        )
    if asked is True:
        return fit.signals()
    if not asked or not (fit.tau == "all" or screening.options.method == "cox"):
        return ""
    if screening.fitter.cost * len(screening.scored) > QUICK_SCREEN:
        return "They were not searched for, as that takes several screens. Pass signals=True."
    try:
        with held_warnings():  # its summary says the same
            return fit.signals()
    except ScreenError as error:
        return f"They could not be searched for. {error}"


def _signal_section(signals: Signals) -> Section:
    summary, members = signals.summary(), signals.to_frame().groupby("signal")["feature"]
    facts = [fact for fact in summary.facts if fact[0] in ("Accounted for", "Notice")]
    facts += [(f"Set {k}", methods.in_words(own.tolist(), 20)) for k, own in members]
    caption = "Each feature's evidence, before and after the leads are allowed for."
    pictures = [picture(signals.plot, caption)]
    return Section.of(
        "Independent signals", summary, text=summary.answer, facts=facts, pictures=pictures
    )


def _pictures(fit: Any, store: ColumnStore) -> Iterator[Any]:
    screening = store.screening
    shown = screening.names(_with_large_groups(store)).tolist()
    if screening.tests() is None:
        yield picture(fit.plot, "The features' utilities, by rank.")
    for kind, caption in P_VALUE_PLOTS.items():
        yield picture(partial(fit.plot, kind), caption)
    if not shown:
        return
    few = shown[: 10 if screening.response.arm is None else 3]
    caption = "The effects of the strongest features, with 95% intervals."
    yield picture(partial(fit.plot, "forest", features=few), caption)
    caption = f"Why {shown[0]} ranks high: each of its tests, and the outcome in its groups."
    yield (evidence := picture(partial(fit.plot, "evidence", features=shown[:1]), caption))
    if evidence is None:
        caption = (
            "The outcome in the groups of the strongest features. They were picked on these rows."
        )
        few = shown[: 3 if screening.response.arm is None else 1]
        yield picture(partial(fit.plot, "survival", features=few), caption)


def _with_large_groups(store: ColumnStore) -> np.ndarray:
    """List the top features none of whose groups is so small that its curve shows a patient."""
    screening, found = store.screening, []
    for at in (at for at in screening.order()[:TOP].tolist() if at in store.copies):
        numbers, _ = number_rows(
            store.copies[at], screening.catalogue.levels.get(at), screening.response, 3
        )
        sizes = screening.response.count_subjects(
            numbers == np.unique(numbers[numbers >= 0])[:, None]
        )
        found += [at] * bool(sizes.min() >= FEWEST_SUBJECTS)
    return np.array(found, int)
