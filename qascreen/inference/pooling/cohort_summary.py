"""What a cohort lends to a pooled analysis: figures for each feature, and none for any row."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qascreen.core.arrays import Floats, Ints, take_from_record
from qascreen.core.stored import Stored
from qascreen.errors import FEWEST_NAMED_SUBJECTS, ScreenError, counted
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.estimates.slopes import ODDS, Scale, SlopeModel
from qascreen.inference.pooling.coding import Coding, most_rows_of_a_subject
from qascreen.inference.pooling.cohort_analysis import CohortAnalysis
from qascreen.inference.pooling.cohort_ratios import Ratio, cohort_ratios
from qascreen.methods.score.findings import score_details
from qascreen.methods.score.statistic import ScoreStatistics
from qascreen.run.execution.progress import Progress
from qascreen.run.options import EVERY_LEVEL
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore

BATCH_CELLS = 1_000_000  # features times rows that are fitted at once, which bounds the memory


@dataclass(frozen=True, eq=False, repr=False)
class CohortSummary(Stored):
    """A screen with no patient's data in it, for `qascreen.pool`. It pickles.

    It holds the call, the numbers of subjects and events, and each feature's name, score tests and
    ratio. It holds no label or value that belongs to fewer than five subjects.

    Examples
    --------
    >>> import qascreen as qa
    >>> data = qa.simulate.example("hazards", p=50, seed=0).data
    >>> qa.screen("Surv(time, status) ~ .", data, tau="all").without_patients()
    <CohortSummary: 50 features on 300 subjects; 50 with a hazard ratio>
    """

    analysis: CohortAnalysis
    # The scored features. Every field below knows a feature by its *place* among these names.
    names: pd.Index
    statistics: ScoreStatistics
    present: Ints  # how many subjects have each feature
    own_events: Ints  # the events among those subjects
    levels: Mapping[int, pd.Index]  # the labels of each factor, with None for a rare one
    ratios: Mapping[int, Ratio]  # of the features that have been fitted
    coding: Coding | None  # None if an older release made the screen, and did not record it

    def __repr__(self) -> str:
        features = counted(len(self.names), "feature")
        subjects = counted(self.n, "subject")
        article = "an" if self.scale == ODDS else "a"
        fitted = f"{len(self.ratios):,} with {article} {self.scale.words}"
        return f"<CohortSummary: {features} on {subjects}; {fitted}>"

    @classmethod
    def of(cls, store: ColumnStore) -> "CohortSummary":
        """Summarise a screen, with no ratios yet."""
        screening = store.screening
        statistics = _statistics_to_pool(screening)
        scored = screening.scored

        levels = {}
        for place in np.flatnonzero(screening.catalogue.categorical(scored)).tolist():
            levels[place] = _shareable_labels(store, int(scored[place]))

        return cls(
            analysis=CohortAnalysis.of(screening),
            names=screening.names(scored),
            statistics=take_from_record(statistics, scored),
            present=screening.own_tests.subjects[scored],
            own_events=screening.own_tests.events[scored],
            levels=levels,
            ratios={},
            coding=Coding.of(screening, scored),
        )

    @property
    def n(self) -> int:
        """The number of subjects."""
        return self.analysis.outcome.subjects

    @property
    def events(self) -> int:
        """The number of events or, for a yes/no outcome, of the rarer answers."""
        return self.analysis.outcome.events

    @property
    def kind(self) -> str:
        """The kind of outcome, in words."""
        return self.analysis.kind_in_words

    @property
    def survival(self) -> bool:
        """Whether the outcome is a censored time."""
        return self.analysis.outcome.survival

    @property
    def interaction(self) -> bool:
        """Whether the features were tested for an interaction with an exposure."""
        return self.analysis.interaction

    @property
    def scale(self) -> Scale:
        """Whether its effects are hazard ratios, odds ratios or shifts."""
        return self.analysis.scale

    @property
    def digest(self) -> str:
        """A digest of all the outcomes, by which the same patients are known again."""
        return self.analysis.outcome.digest


def _statistics_to_pool(screening: Screening) -> ScoreStatistics:
    """Return the contrasts of every feature in the catalogue, or refuse a screen without them."""
    if screening.options.tau != EVERY_LEVEL:
        raise ScreenError(
            f'{screening.method.asked} keeps no contrasts to pool. Screen with tau="all".'
        )
    statistics = score_details(screening.scores).statistics
    if statistics is None:
        raise ScreenError(
            "An older release made it, which kept no contrasts to pool. Screen again with "
            'tau="all".'
        )
    return statistics


def _shareable_labels(store: ColumnStore, position: int) -> pd.Index:
    """List a factor's labels, with None for any that too few subjects are known to share."""
    labels = store.screening.catalogue.levels[position]
    shown = []
    for label, subjects in zip(labels, _least_subjects_by_level(store, position), strict=True):
        shown.append(label if subjects >= FEWEST_NAMED_SUBJECTS else None)
    return pd.Index(shown, dtype=object, tupleize_cols=False)


def _least_subjects_by_level(store: ColumnStore, position: int) -> Ints | Floats:
    """Count the subjects at each level of a factor or, without its values, give a lower bound."""
    screening = store.screening
    n_levels = len(screening.catalogue.levels[position])
    if store.reference is not None or position in store.copies:
        codes = store.block(np.array([position])).x
        return screening.response.count_subjects(codes == np.arange(n_levels)[:, None])

    # The screen counted the rows of the first level and of the last, and of no other.
    rows = np.zeros(n_levels)
    extents = screening.inventory.extents
    if extents is not None:
        rows[0] = extents.at_least[position]
        rows[-1] = extents.at_most[position]
    return rows / most_rows_of_a_subject(screening.response)


def with_ratios(summary: CohortSummary, store: ColumnStore, places: Ints) -> CohortSummary:
    """Add the ratios of the features at some places, as far as the store has their values."""
    screening = store.screening
    has_one_slope = summary.statistics.signed  # a factor of over two levels has no single ratio
    unfitted = np.array([place for place in places.tolist() if place not in summary.ratios], int)
    wanted = unfitted[has_one_slope[unfitted]]
    if store.reference is None:  # the data is gone, but for copies of the top features
        wanted = wanted[np.isin(screening.scored[wanted], list(store.copies))]
    if not len(wanted):
        return summary

    adjustment = Adjustment.of(screening)
    model = SlopeModel(adjustment._replace(progress=False), summary.scale)
    batch_size = max(BATCH_CELLS // len(screening.response), 1)
    ratios = dict(summary.ratios)
    with Progress(len(wanted), adjustment.progress, "estimating") as bar:
        for start in range(0, len(wanted), batch_size):
            batch = wanted[start : start + batch_size]
            positions = screening.scored[batch]
            fitted = cohort_ratios(model, screening, positions, store.block(positions))
            ratios.update(zip(batch.tolist(), fitted, strict=True))
            bar.advance(len(batch))
    return replace(summary, ratios=ratios)
