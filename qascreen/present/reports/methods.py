"""Write the sentences of a methods paragraph, from the record of the analysis."""

from collections.abc import Iterator, Sequence

from qascreen.core.arrays import Floats
from qascreen.errors import counted
from qascreen.inference.estimates.shrinkage import trust_in
from qascreen.inference.estimates.slopes import HAZARD, ODDS, Scale
from qascreen.run.analysis import Analysis, DesignFacts, OutcomeFacts
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore

_CORRECTED = "were corrected for selection by empirical Bayes shrinkage (Stephens, 2017)"
_INTERACTION_SCALES = {"survival": "log hazard", "binary": "log odds", "number": "response"}


def in_words(items: Sequence[object], most: int = 12) -> str:
    """Write "a, b and c", and count any beyond the `most`."""
    words = [str(item) for item in items[:most]]
    if len(items) > most:
        words.append(f"{len(items) - most:,} others")
    if len(words) <= 1:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"


def opening(analysis: Analysis) -> str:
    """Say what was screened, in whom."""
    exposure = analysis.design.exposure
    what = "association with" if exposure is None else f"interaction with {exposure.name} on"
    features = counted(analysis.features_scored, "feature")
    return f"We screened {features} for {what} {_outcome(analysis.outcome)}."


def _outcome(outcome: OutcomeFacts) -> str:
    subjects = counted(outcome.subjects, "subject")
    if outcome.kind == "survival":
        events = counted(outcome.events, "event")
        return f"the time to the event ({outcome.label}) in {subjects}, with {events}"
    if outcome.kind == "binary":
        rarer = f"{outcome.events:,} of them in the rarer class"
        return f"the binary outcome {outcome.label} in {subjects}, {rarer}"
    return f"the outcome {outcome.label} in {subjects}"


def test(store: ColumnStore) -> Iterator[str]:
    """Describe the method."""
    screening = store.screening
    yield from store.description.sentences()
    if screening.taus and screening.is_tested and screening.analysis.design.exposure is None:
        given = ", given the covariates," if screening.analysis.covariates else ""
        yield (
            f"The null hypothesis at a level was that the quantile{given} does not depend on the "
            "feature, whatever that does to other quantiles."
        )
    ignores_censoring = screening.censor == "none" and not screening.method.allows_for_censoring
    if screening.analysis.outcome.survival and ignores_censoring:
        yield "Censored times were treated as observed."


def design(store: ColumnStore) -> Iterator[str]:
    """Describe the covariates and the design."""
    analysis = store.screening.analysis
    if analysis.covariates:
        terms = store.description.covariate_terms
        if analysis.options.adjust == "residual":
            terms += ", whose residuals were screened"
        names = in_words(analysis.covariates)
        yield f"We adjusted for {names}; numeric covariates entered as {terms}."
    yield from _design(analysis.design, analysis.outcome, bool(store.screening.taus))


def _design(design: DesignFacts, outcome: OutcomeFacts, at_levels: bool) -> Iterator[str]:
    if design.strata is not None:
        by = _named_after("by", design.terms.get("strata"))
        yield f"The analysis was stratified{by}, with {design.strata:,} strata."
    if design.delayed_entry:
        yield "Subjects entered the risk set at their entry times (left truncation)."
    if design.competing_events is not None:
        yield (
            f"The {counted(design.competing_events, 'competing event')} were handled on the "
            "scale of the cumulative incidence (Fine and Gray, 1999)."
        )
    if design.weighted:
        yield "Subjects were weighted by their sampling weights."
    if design.clusters is not None:
        of = _named_after("of", design.terms.get("cluster"))
        yield f"Variances allowed for correlation within the {design.clusters:,} clusters{of}."
    if design.exposure is not None:
        scale = _INTERACTION_SCALES[outcome.kind]
        if at_levels and outcome.kind == "survival":
            scale = "log time"
        yield (
            f"The interaction was tested on the {scale} scale, beside "
            "the main effects of the feature and the exposure."
        )


def _named_after(preposition: str, terms: Sequence[str] | None) -> str:
    """Name the terms of a part of the design, which has none if a vector was passed for it."""
    if terms is None:
        return ""
    return f" {preposition} {in_words([term.strip('`') for term in terms])}"


def left_out(analysis: Analysis) -> Iterator[str]:
    """Count the rows and the columns that were not used, and say what became of missing values."""
    if analysis.design.rows_dropped:
        yield (
            f"We left out {counted(analysis.design.rows_dropped, 'row')} that lacked the outcome, "
            "a covariate or a part of the design."
        )
    if analysis.featureless_rows:
        rows = counted(analysis.featureless_rows, "row")
        yield f"Of those with an outcome, {rows} had no value of any feature."
    yield from missing_values(analysis)
    if analysis.features_skipped:
        yield f"A further {counted(analysis.features_skipped, 'column')} could not be screened."


def missing_values(analysis: Analysis) -> Iterator[str]:
    """Say how features with missing values were treated, if there were any."""
    if analysis.has_missing_values:
        yield "A feature with missing values was analysed on the subjects who had it."


def false_discoveries(learnt: bool, fdr: float, over: str = "") -> str:
    """Describe the q-values, whose weights may have been `learnt` from the study."""
    sentence = (
        f"The false discovery rate was controlled at {100 * fdr:g}%{over} by the "
        "Benjamini-Hochberg procedure (Benjamini and Hochberg, 1995)"
    )
    if learnt:
        sentence += ", after the tests' weights had been learnt from the other features"
    return f"{sentence}."


def cut_off(analysis: Analysis, kept: int) -> str:
    """Describe the kept set of a screen that has no p-values."""
    options = analysis.options
    features = counted(kept, "feature")
    if options.threshold is not None:
        return f"We kept the {features} with a utility of at least {options.threshold:g}."
    if options.size is None:
        return f"We kept the top {features} (at most n / log n)."
    return f"We kept the top {features}."


def effects(scale: Scale, features: int, competing: bool = False) -> str:
    """Describe the estimates, which are corrected only if there are enough `features`."""
    if scale == ODDS:
        model = "Odds ratios are from logistic models"
    elif scale != HAZARD:
        model = "Shifts are from linear models"
    elif competing:
        model = "Subdistribution hazard ratios are from Fine and Gray's models"
    else:
        model = "Hazard ratios are from Cox models (Cox, 1972)"
    sentence = (
        f"{model} of one feature at a time, per level, per count, or per standard deviation of "
        "the feature's normal score"
    )
    if trust_in(features) > 0:
        sentence += f", and {_CORRECTED}"
    return f"{sentence}."


def low_and_high_levels(taus: Floats) -> str:
    """Say which discoveries were given effects on two quantiles, in place of one figure."""
    low, high = taus
    return (
        "A discovery whose effect changed with the quantile level was described by its effects at "
        f"the levels {low:g} and {high:g}."
    )


def quantile_effects(screening: Screening, scale: Scale, corrected: bool) -> Iterator[str]:
    """Describe the effects on quantiles."""
    outcome = "the logarithm of time" if scale.is_ratio else "the outcome"
    if screening.response.arm is None:
        regressors = "one feature at a time"
    else:
        regressors = "the product of the exposure and one feature at a time"
    yield (
        f"{scale.words.capitalize()}s are from linear quantile regressions (Koenker and Bassett, "
        f"1978) of {outcome} on {regressors}, per level, per count, or per standard deviation of "
        "the feature's normal score."
    )
    response = screening.tested_response
    if not response.event.all() or response.entry is not None:
        curve = "Beran's" if screening.options.censor == "beran" else "Kaplan and Meier's"
        yield (
            f"Each event was weighted by the inverse of {curve} estimate of the chance of still "
            "being followed (Peng and Fine, 2009)."
        )
    yield (
        "Intervals, and the test that an effect is the same at all levels, were found by inverting "
        "the quantile score."
    )
    if corrected:
        yield f"These effects {_CORRECTED}."
    else:
        yield "These effects were not corrected for selection."


def signals(coverage: float) -> str:
    """Describe the search for signals."""
    return (
        "Independent signals were found by forward selection at a Bonferroni threshold of 0.05, "
        "with each lead chosen again given the others. A signal's set is the fewest features that "
        f"hold {100 * coverage:g}% of the weight, taken as proportional to 1/p."
    )
