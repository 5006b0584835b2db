"""The summary of a screen: its answer, and the facts above its table."""

from collections.abc import Iterator

import numpy as np

from qascreen.errors import counted, listing, numbers
from qascreen.present.facts import response_facts
from qascreen.present.printing import NOTICE, Summary
from qascreen.present.top_features.table import TopFeatures
from qascreen.present.wording import at_rate, finding, relation_to
from qascreen.run.protocol import Fact
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore

ADVICE = (
    "tau=0.5 looks at the median alone. Unless your question is about the median, "
    'tau="all" serves better: it tests every quantile.'
)
TOP_OF_RANKING = 3  # features, of which the answer tells if they are no discoveries
_NO_BEARING_ON_FINDINGS = ("n_jobs", "progress")


def summarise(store: ColumnStore, top: int) -> Summary:
    """Describe a screen and list its `top` features."""
    return summary_of(TopFeatures(store, top))


def summary_of(top: TopFeatures) -> Summary:
    """Put the answer and the facts of a screen above the table of its top features."""
    store = top.store
    screening = store.screening
    discoveries = _count_discoveries(screening)
    if discoveries is None:
        answer = _ranking_answer(screening)
    else:
        answer = _tested_answer(screening, discoveries)
    return Summary(
        title=screening.method.title + store.description.variant,
        facts=list(_facts(store, discoveries)),
        table=top.table,
        note="\n".join(top.notes),
        answer=answer,
        headings=top.headings,
        unprinted=tuple(top.unprinted),
    )


def _count_discoveries(screening: Screening) -> int | None:
    """Count the features that pass the screen's false discovery rate; None if none was tested."""
    if not screening.is_tested:
        return None
    return len(screening.kept(fdr=screening.false_discovery_rate))


def _ranking_answer(screening: Screening) -> str:
    first, *next_two = (str(name) for name in screening.names(screening.order()[:3]))
    text = f"{first} ranks first of {counted(screening.analysis.features_scored, 'feature')}"
    if screening.taus:
        text += f" at tau = {numbers(screening.taus)}"
    if next_two:
        text += f", followed by {' and '.join(next_two)}"
    return f"{text}. This is a ranking with no p-values, so the top may be noise."


def _tested_answer(screening: Screening, discoveries: int) -> str:
    analysis = screening.analysis
    design = analysis.design
    exposure = "" if design.exposure is None else design.exposure.name
    if design.competing_events is None:
        relation = relation_to(analysis.outcome.survival, analysis.outcome.label, exposure)
    else:
        relation = relation_to(False, "the event's incidence", exposure)
    if screening.taus:
        relation += f" at tau = {numbers(screening.taus)}"
    if analysis.covariates:
        relation += " beyond the covariates"
    best = str(screening.catalogue.names[screening.order_of_evidence()[0]])
    fdr = screening.false_discovery_rate
    answer = finding(discoveries, analysis.features_scored, "feature", relation, fdr, best)
    if screening.ranked_by_tests:
        return answer
    return f"{answer} {_caution_on_ranking(screening)}".strip()


def _caution_on_ranking(screening: Screening) -> str:
    """Say if the top of a ranking by utility is not among the discoveries."""
    discoveries = screening.kept(fdr=screening.false_discovery_rate)
    if not len(discoveries):
        first = screening.catalogue.names[screening.order()[0]]
        return f"{first} ranks first, but the top of the ranking may be noise."

    # Two discoveries cannot fill the top three places.
    top = screening.order()[: min(len(discoveries), TOP_OF_RANKING)]
    missed = [str(name) for name in screening.names(top[~np.isin(top, discoveries)])]
    if not missed:
        return ""
    if len(missed) == 1:
        return f"{missed[0]} is at the top of the ranking, but is not among the discoveries."
    names = f"{', '.join(missed[:-1])} and {missed[-1]}"
    return f"{names} are at the top of the ranking, but are not among the discoveries."


def _facts(store: ColumnStore, discoveries: int | None) -> Iterator[Fact]:
    screening = store.screening
    analysis = screening.analysis

    yield "Call", _call(screening)
    yield from response_facts(screening.response, screening.featureless, bool(screening.taus))
    if analysis.covariates:
        yield "Covariates", _covariates(screening)
    yield "Features", f"p = {analysis.features_scored:,} scored"
    if analysis.features_skipped:
        yield "Skipped", f"{analysis.features_skipped:,} ({screening.describe_skipped()})"

    if discoveries is not None:
        yield "Discoveries", _discoveries(screening)
    elif screening.why_untested:
        yield "No p-values", f"the test could not be fitted. {screening.why_untested}"
    yield "Kept set", _kept_set(screening, is_tested=discoveries is not None)

    yield from store.description.facts()
    yield from _troubled_fits(store)
    if _took_default_method(screening):
        yield "Advice", ADVICE
    for notice in screening.notices:
        yield NOTICE, notice


def _call(screening: Screening) -> str:
    """Write the call again, with the options that differ from their defaults."""
    analysis = screening.analysis
    arguments = [str(analysis.call)]
    for name, value in analysis.options.changed().items():
        if name not in _NO_BEARING_ON_FINDINGS:
            arguments.append(f"{name}={value!r}")
    usual_function = "screen_matrix" if analysis.call.formula is None else "screen"
    return f"{screening.method.function or usual_function}({', '.join(arguments)})"


def _covariates(screening: Screening) -> str:
    names = listing(screening.analysis.covariates, most=10)
    if "adjust" in screening.method.options:
        return f"{names} ({screening.options.adjust} fit)"
    return names


def _discoveries(screening: Screening) -> str:
    fdr = screening.false_discovery_rate
    found = screening.kept(fdr=fdr)
    text = f"{len(found):,} {at_rate(fdr)}, listed by predict_set(fdr={fdr:g})"
    not_kept = np.setdiff1d(found, screening.kept())
    if len(not_kept) and not screening.ranked_by_tests:
        text += f"; the kept set lacks {len(not_kept):,} of them"
    return text


def _kept_set(screening: Screening, is_tested: bool) -> str:
    options = screening.options
    if options.fdr is not None:
        rule = f"q_value <= {options.fdr:g}"
    elif options.threshold is not None:
        rule = f"utility >= {options.threshold:g}"
    elif options.size is not None:
        rule = f"size {options.size}"
    else:
        rule = "top n / log n"
        if screening.analysis.featureless_rows:
            rule += f" of all {screening.response.n_subjects:,}"
    text = f"{len(screening.kept()):,} kept ({rule})"
    if is_tested and options.fdr is None:
        text += ", whatever their p-values"
    return f"{text}, listed by predict_set()"


def _troubled_fits(store: ColumnStore) -> Iterator[Fact]:
    scores = store.screening.scores
    if scores.fallbacks.any():
        yield "Solved by HiGHS", counted(int(scores.fallbacks.sum()), "fit")
    if scores.unsettled.any():
        names = store.screening.catalogue.names[scores.unsettled]
        yield store.description.unsettled_label, listing(names)


def _took_default_method(screening: Screening) -> bool:
    """Tell whether the user left it to us what to rank by, and so may want advice."""
    chosen = {"tau", "method", "utility"} & set(screening.options.changed())
    return not chosen and screening.options.stepwise is None
