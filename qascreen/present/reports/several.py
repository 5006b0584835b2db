"""What the reports of a pool and of an atlas hold."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from qascreen.errors import counted
from qascreen.methods.score.description import score_test_sentences
from qascreen.present.reports import methods
from qascreen.present.reports.one_screen import P_VALUE_PLOTS, TOP, discovery_section
from qascreen.present.reports.page import Report, Section, checked_path, picture, rendered
from qascreen.present.summary import FALSE_DISCOVERY


def pooled_report(pooled: Any, path: Any) -> Report:
    """Make that of a `Pooled`."""
    place, summary, table = checked_path(path), pooled.summary(TOP), pooled.to_frame()
    scale, top = pooled._first.scale, pooled.estimates(pooled.ranking[:TOP])
    effects = top[
        ["feature", *scale.names(), f"expected_{scale.short}", "i_squared", "unit", "note"]
    ]
    effects = effects.set_axis(
        ["feature", scale.words, "lower 95%", "upper 95%", "corrected", "I² (%)", "unit", "note"],
        axis=1,
    )
    note = (
        "corrected: the estimate corrected for selection.\nI²: the share of the cohorts' "
        "scatter that chance does not explain."
    )
    shown = ["rank", "feature", "cohorts", "z", "pattern", "p_value", "q_value"]
    pictures = [picture(pooled.plot, "The strongest features in each cohort, and pooled.")]
    pictures += [picture(partial(pooled.plot, k), caption) for k, caption in P_VALUE_PLOTS.items()]
    sections = [
        Section.of("The strongest features", summary),
        Section("Their pooled effects", table=effects, note=note),
        discovery_section(table[table["q_value"] <= FALSE_DISCOVERY][shown], FALSE_DISCOVERY),
        Section("Plots", pictures=pictures),
    ]
    return rendered(place, summary, sections, _pooled_methods(pooled, table))


def _pooled_methods(pooled: Any, table: pd.DataFrame) -> Iterator[str]:
    cohorts, first = {name: m.summary for name, m in pooled._members.items()}, pooled._first
    sizes = [
        f"{k}, n = {own.n:,}" + f" with {own.events:,} events" * own.survival
        for k, own in cohorts.items()
    ]
    yield (
        f"We pooled the screens of {counted(len(table), 'feature')} in {len(cohorts)} cohorts "
        f"({'; '.join(sizes)}). The outcome was {first.kind}."
    )
    yield from score_test_sentences(first.survival, first.interaction)
    asked: dict[str, list[Any]] = {}
    for name, own in cohorts.items():
        asked.setdefault(" ".join(_design(own.question)), []).append(name)
    for design, names in asked.items():
        where = "each cohort" if len(asked) == 1 else methods.in_words(names)
        yield from [f"The analysis of {where} {design}."] * bool(design)
    if "competing" in first.kind:
        yield (
            "Competing events were handled on the scale of the cumulative incidence (Fine "
            "and Gray, 1999)."
        )
    if all(own.question for own in cohorts.values()):
        yield (
            "Before the tests were joined, each one's score and variance were summed over the "
            "cohorts, as in an analysis stratified by cohort."
        )
    else:
        yield "Before the tests were joined, each one's z was combined over the cohorts."
    yield methods.false_discoveries(pooled._lesson.startswith("the evidence"), FALSE_DISCOVERY)
    yield methods.effects(first.scale, len(table), "competing" in first.kind)
    yield (
        "They were pooled with fixed effects: by inverse-variance weights or, where a cohort had "
        "few events, by adding the cohorts' profile likelihoods. Heterogeneity was tested by "
        "Cochran's Q (Cochran, 1954), or by those likelihoods."
    )


def _design(question: Any) -> list[str]:
    if question is None:
        return []
    verbs = {"strata": "stratified by", "cluster": "clustered by", "weights": "weighted by"}
    parts = [f"adjusted for {methods.in_words(question.given)}"] * bool(question.given)
    for part in (part for part in verbs if part in question.design):
        terms = [term.strip("`") for term in question.design[part]] or ["a variable of its own"]
        parts.append(f"{verbs[part]} {methods.in_words(terms)}")
    parts += ["left-truncated at the entry times"] * question.delayed_entry
    return ["was", "; ".join(parts)] if parts else []


def atlas_report(atlas: Any, path: Any) -> Report:
    """Make that of an `Atlas`."""
    place, summary, table = checked_path(path), atlas.summary(), atlas.to_frame()
    passing = table[table["q_overall"] <= FALSE_DISCOVERY].sort_values("p_value", kind="stable")
    shown = ["outcome", "feature", "n", "events", "z", "p_value", "q_value", "q_overall"]
    pictures = [picture(atlas.plot, "The trends of the strongest features. A dot is a discovery.")]
    pictures.append(picture(partial(atlas.plot, "qq"), P_VALUE_PLOTS["qq"]))
    sections = [
        Section.of("The outcomes", summary),
        discovery_section(passing[shown], FALSE_DISCOVERY, "pair"),
        Section("Plots", pictures=pictures),
    ]
    return rendered(place, summary, sections, _atlas_methods(atlas, table))


def _atlas_methods(atlas: Any, table: pd.DataFrame) -> Iterator[str]:
    stores = atlas._stores
    yield (
        f"We screened {counted(table['feature'].nunique(), 'feature')} for association with each "
        f"of {counted(len(stores), 'outcome')} ({methods.in_words([*stores])}), on the subjects "
        "who had that outcome."
    )
    # Each sentence stands once, with the outcomes that it holds for.
    holding: dict[str, list[Any]] = {}
    for name, store in stores.items():
        for sentence in (*methods.test(store), *methods.design(store)):
            if not sentence.startswith(("We left out", "A further")):
                holding.setdefault(sentence, []).append(name)
    for sentence, names in holding.items():
        some = f"For {methods.in_words(names)}, {sentence[0].lower()}{sentence[1:]}"
        yield sentence if len(names) == len(stores) else some
    yield methods.false_discoveries(False, FALSE_DISCOVERY, " over all pairs")
