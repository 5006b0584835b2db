"""Write the methods paragraph of a screen, from the record of what was run."""

from collections.abc import Iterator, Sequence
from typing import Any

from qascreen.core.response import Response
from qascreen.errors import counted
from qascreen.inference.estimates.shrinkage import trust_in
from qascreen.inference.estimates.slopes import HAZARD, ODDS, Scale
from qascreen.inputs.outcome.arms import counted_rows, is_yes_no, scale_of
from qascreen.run.store import ColumnStore


def in_words(items: Sequence[Any], most: int = 12) -> str:
    """Write "a, b and c"."""
    words = [*map(str, items[:most]), *[f"{len(items) - most:,} others"] * (len(items) > most)]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def opening(store: ColumnStore) -> str:
    """Say what was screened, in whom."""
    screening, response = store.screening, store.screening.response
    what = (
        "association with" if response.arm is None else f"interaction with {response.arm_name} on"
    )
    return (
        f"We screened {counted(len(screening.scored), 'feature')} for {what} {outcome(response)}."
    )


def outcome(response: Response) -> str:
    """Name the outcome, with its numbers."""
    subjects, events = counted(response.n_subjects, "subject"), int(counted_rows(response).sum())
    if response.survival:
        return (
            f"the time to the event ({response.label}) in {subjects}, with "
            f"{counted(events, 'event')}"
        )
    if is_yes_no(response):
        return (
            f"the binary outcome {response.label} in {subjects}, {events:,} of them in the "
            "rarer class"
        )
    return f"the outcome {response.label} in {subjects}"


def test(store: ColumnStore) -> Iterator[str]:
    """Describe the method."""
    screening = store.screening
    yield from store.description.sentences()
    unweighted = screening.censor == "none" and not screening.method.allows_for_censoring
    if screening.response.survival and unweighted:
        yield "Censored times were treated as observed."


def design(store: ColumnStore) -> Iterator[str]:
    """Describe the covariates, the design and the missing values."""
    screening, response = store.screening, store.screening.response
    terms = {
        k: in_words([t.strip("`") for t in v]) for k, v in screening.reader.design_terms().items()
    }
    if len(screening.given):
        how = store.description.covariate_terms
        if screening.options.adjust == "residual":
            how += ", whose residuals were screened"
        names = in_words(screening.names(screening.given).tolist())
        yield f"We adjusted for {names}; numeric covariates entered as {how}."
    if response.strata is not None:
        by = f" by {terms['strata']}" if "strata" in terms else ""
        yield f"The analysis was stratified{by}, with {screening.analysis.design.strata:,} strata."
    if response.entry is not None:
        yield "Subjects entered the risk set at their entry times (left truncation)."
    if response.competing is not None:
        yield (
            f"The {counted(int(response.competing.sum()), 'competing event')} were handled on the "
            "scale of the cumulative incidence (Fine and Gray, 1999)."
        )
    if response.weights is not None:
        yield "Subjects were weighted by their sampling weights."
    if response.cluster is not None:
        by = f" of {terms['cluster']}" if "cluster" in terms else ""
        yield f"Variances allowed for correlation within the {response.n_clusters:,} clusters{by}."
    if response.arm is not None:
        yield (
            f"The interaction was tested on the {scale_of(response)} scale, beside the main "
            "effects of the feature and the exposure."
        )
    if dropped := response.dropped + response.dropped_for_given + response.dropped_for_design:
        yield (
            f"We left out {counted(dropped, 'row')} that lacked the outcome, a covariate or "
            "a part of the design."
        )
    if (screening.subjects[screening.scored] < response.n_subjects).any():
        yield "A feature with missing values was analysed on the subjects who had it."
    if screening.skipped:
        yield f"A further {counted(len(screening.skipped), 'column')} could not be screened."


def false_discoveries(learnt: bool, fdr: float, over: str = "") -> str:
    """Describe the q-values."""
    weights = ", after the tests' weights had been learnt from the other features" * learnt
    return (
        f"The false discovery rate was controlled at {100 * fdr:g}%{over} by the "
        f"Benjamini-Hochberg procedure (Benjamini and Hochberg, 1995){weights}."
    )


def cut_off(store: ColumnStore) -> Iterator[str]:
    """Describe the kept set of a screen that has no p-values."""
    options, kept = store.screening.options, len(store.screening.kept())
    if options.threshold is not None:
        yield (
            f"We kept the {counted(kept, 'feature')} with a utility of at least "
            f"{options.threshold:g}."
        )
    else:
        rule = " (at most n / log n)" * (options.size is None)
        yield f"We kept the top {counted(kept, 'feature')}{rule}."


def effects(scale: Scale, features: int, competing: bool = False) -> str:
    """Describe the estimates."""
    model = "Hazard ratios are from Cox models (Cox, 1972)"
    if competing:
        model = "Subdistribution hazard ratios are from Fine and Gray's models"
    if scale != HAZARD:
        model = (
            "Odds ratios are from logistic models"
            if scale == ODDS
            else "Shifts are from linear models"
        )
    corrected = ", and were corrected for selection by empirical Bayes shrinkage (Stephens, 2017)"
    return (
        f"{model} of one feature at a time, per level, per count, or per standard deviation of "
        f"the feature's normal score{corrected * (trust_in(features) > 0)}."
    )


def signals(coverage: float) -> str:
    """Describe the search for signals."""
    return (
        "Independent signals were found by forward selection at a Bonferroni threshold of 0.05, "
        "with each lead chosen again given the others. A signal's set is the fewest features that "
        f"hold {100 * coverage:g}% of the weight, taken as proportional to 1/p."
    )
