"""What a cohort lends to a pooled analysis: figures for each feature, and none for any row."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qascreen.core.arrays import Ints, take_from_record
from qascreen.core.response import Response
from qascreen.errors import ScreenError, counted
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.estimates.slopes import ODDS, Scale, SlopeModel
from qascreen.inference.pooling.coding import FEWEST_SUBJECTS, Coding
from qascreen.inference.pooling.cohort_ratios import Ratio, cohort_ratios
from qascreen.inputs.design import ARGUMENTS
from qascreen.inputs.outcome.arms import counted_rows, is_yes_no
from qascreen.methods.score.findings import score_details
from qascreen.methods.score.statistic import ScoreStatistics
from qascreen.run.execution.progress import Progress
from qascreen.run.options import EVERY_LEVEL
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore
from qascreen.storage import Stored

CELLS = 1_000_000  # of features that are fitted at once


class Question(NamedTuple):
    """What a screen asked."""

    formula: str  # empty for a matrix
    given: tuple[Any, ...]
    design: Mapping[str, list[str]]  # the terms of its strata, clusters, weights and exposure
    delayed_entry: bool

    @classmethod
    def of(cls, screening: Screening) -> "Question":
        """Read it off the record."""
        formula = screening.call.formula or ""
        given = tuple(screening.names(screening.given).tolist())
        parts: dict[str, list[str]] = {
            ARGUMENTS[part]: [] for part in screening.response.design if part in ARGUMENTS
        }
        design = parts | screening.reader.design_terms()
        return cls(formula, given, design, screening.response.entry is not None)

    @property
    def outcome(self) -> str:
        """The left side of the formula."""
        return self.formula.partition("~")[0].strip()

    def __str__(self) -> str:
        formula = self.formula if len(self.formula) <= 80 else f"{self.outcome} ~ ..."
        return (formula or "a matrix") + f", given={[*self.given]}" * bool(self.given)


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

    names: pd.Index  # of the scored features
    statistics: ScoreStatistics
    present: Ints  # the subjects that have each feature
    own_events: Ints  # and their events
    levels: Mapping[int, pd.Index]  # a label that is withheld is None
    ratios: Mapping[int, Ratio]
    kind: str  # of outcome, in words
    scale: Scale
    survival: bool
    interaction: bool
    n: int
    events: int
    digest: str  # of the outcomes, by which the same patients are known again
    coding: Coding | None = field(default=None)  # format 4 stored neither of these
    question: Question | None = field(default=None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "contrasts" in state:  # format 4 stored an array: the z, and then three columns
            kept, signed = state.pop("contrasts"), state.pop("signed")
            state["statistics"] = ScoreStatistics.of_z(kept[:, :-3], kept[:, -3], signed)
            state["own_events"] = kept[:, -1].astype(int)
            state["ratios"] = {at: Ratio(*own) for at, own in state["ratios"].items()}
        vars(self).update(state)

    def __repr__(self) -> str:
        features, rows = counted(len(self.names), "feature"), counted(self.n, "subject")
        ratio = f"{'an' if self.scale == ODDS else 'a'} {self.scale.words}"
        return f"<CohortSummary: {features} on {rows}; {len(self.ratios):,} with {ratio}>"

    @classmethod
    def of(cls, store: ColumnStore) -> "CohortSummary":
        """Summarise a screen, with no ratios yet."""
        screening = store.screening
        response, scored = screening.response, screening.scored
        if screening.options.tau != EVERY_LEVEL:
            raise ScreenError(
                f'{screening.method.asked} keeps no contrasts to pool. Screen with tau="all".'
            )
        if score_details(screening.scores).statistics is None:
            raise ScreenError(
                "An older release made it, which kept no contrasts to pool. Screen again with "
                'tau="all".'
            )
        factors = np.flatnonzero(screening.catalogue.categorical(scored)).tolist()
        outcomes = np.r_[response.time, response.event].astype(np.float32)
        return cls(
            names=screening.names(scored),
            statistics=take_from_record(score_details(screening.scores).statistics, scored),
            present=screening.own_tests.subjects[scored],
            own_events=screening.own_tests.events[scored],
            levels={place: _shared_labels(store, int(scored[place])) for place in factors},
            ratios={},
            kind=_kind(response),
            scale=Scale.of(response),
            survival=response.survival,
            interaction=response.arm is not None,
            n=response.n_subjects,
            events=int(counted_rows(response).sum()),
            digest=hashlib.sha256(outcomes).hexdigest()[:8] * (len(np.unique(response.time)) > 10),
            coding=Coding.of(screening, scored),
            question=Question.of(screening),
        )


def with_ratios(summary: CohortSummary, store: ColumnStore, places: Ints) -> CohortSummary:
    """Fit those of some features whose values are at hand."""
    screening, ratios = store.screening, dict(summary.ratios)
    wanted = np.array(
        [at for at in places.tolist() if at not in ratios and summary.statistics.signed[at]], int
    )
    if store.reference is None:
        wanted = wanted[np.isin(screening.scored[wanted], list(store.copies))]
    if not len(wanted):
        return summary
    adjustment, size = Adjustment.of(screening), max(CELLS // len(screening.response), 1)
    model = SlopeModel(adjustment._replace(progress=False), summary.scale)
    with Progress(len(wanted), adjustment.progress, "estimating") as bar:
        for part in np.split(wanted, range(size, len(wanted), size)):
            positions = screening.scored[part]
            found = cohort_ratios(model, screening, positions, store.block(positions))
            ratios |= zip(part.tolist(), found, strict=True)
            bar.advance(len(part))
    return replace(summary, ratios=ratios)


def _kind(response: Response) -> str:
    kind = "yes/no" if is_yes_no(response) else "a number"
    kind = "a survival time" if response.survival else kind
    kind += " with competing risks" * (response.competing is not None)
    if response.arm is not None:
        sizes = response.count_subjects(response.arm == np.c_[range(len(response.arm_levels))])
        pairs = zip(response.arm_levels, sizes, strict=True)
        arms = [arm if size >= FEWEST_SUBJECTS else "a small arm" for arm, size in pairs]
        kind += f", for an interaction with {' then '.join(arms) or 'a dose'}"
    return kind


def _shared_labels(store: ColumnStore, position: int) -> pd.Index:
    """Withhold a factor's rare labels: all of them, if its rows cannot be counted."""
    screening, levels = store.screening, store.screening.catalogue.levels[position]
    response, extents = screening.response, screening.census.extents
    sizes: Any = np.zeros(len(levels))
    if store.reference is not None or position in store.copies:
        codes = store.block(np.array([position])).x
        sizes = response.count_subjects(codes == np.c_[range(len(levels))])
    elif extents is not None:
        sizes[[0, -1]] = extents.at_least[position], extents.at_most[position]
        sizes /= np.bincount(response.subject_numbers).max()
    shown = [
        label if n >= FEWEST_SUBJECTS else None for label, n in zip(levels, sizes, strict=True)
    ]
    return pd.Index(shown, dtype=object, tupleize_cols=False)
