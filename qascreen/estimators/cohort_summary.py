"""What a cohort lends to a pooled analysis: figures for each feature, and none for any row."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints, picked
from ..errors import ScreenError, counted
from ..fitters.options import EVERY_LEVEL
from ..outcome.arms import counted_rows, is_yes_no
from ..score import ScoreStatistics
from ..screening.record import Screening
from ..screening.store import ColumnStore
from ..stored import Stored
from .adjustment import Adjustment
from .slopes import Scale, SlopeModel
from .units import Unit, measured, units_of

CELLS = 2_000_000  # of features that are fitted at once
Ratio = tuple[float, float, float, Unit]  # a slope, its error, the feature's deviation and unit


@dataclass(frozen=True, eq=False, repr=False)
class CohortSummary(Stored):
    """A screen with no patient's data in it, for `qascreen.pool`. It pickles."""

    names: pd.Index  # of the scored features
    statistics: ScoreStatistics
    present: Ints  # the subjects that have each feature
    own_events: Ints  # and their events
    levels: Mapping[int, pd.Index]
    ratios: Mapping[int, Ratio]
    kind: str  # of outcome, in words
    scale: Scale
    survival: bool
    interaction: bool
    n: int
    events: int
    digest: str  # of the outcomes, by which the same patients are known again

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "contrasts" in state:  # format 4 stored an array: the z, and then three columns
            kept, signed = state.pop("contrasts"), state.pop("signed")
            state["statistics"] = ScoreStatistics.of_z(kept[:, :-3], kept[:, -3], signed)
            state["own_events"] = kept[:, -1].astype(int)
        vars(self).update(state)

    def __repr__(self) -> str:
        features, rows = counted(len(self.names), "feature"), counted(self.n, "subject")
        return (
            f"<CohortSummary: {features} on {rows}; {len(self.ratios):,} with a {self.scale.words}>"
        )

    @classmethod
    def of(cls, screening: Screening) -> "CohortSummary":
        """Summarise a screen, with no ratios yet."""
        response, scored = screening.response, screening.scored
        if screening.options.tau != EVERY_LEVEL:
            raise ScreenError(
                f'{screening.method.asked} keeps no contrasts to pool. Screen with tau="all".'
            )
        if screening.scores.tests.statistics is None:
            raise ScreenError(
                "An older release made it, which kept no contrasts to pool. Screen again with "
                'tau="all".'
            )
        kind = (
            "a survival time"
            if response.survival
            else "yes/no"
            if is_yes_no(response)
            else "a number"
        )
        kind += " with competing risks" * (response.competing is not None)
        if response.arm is not None:
            kind += f", for an interaction with {' then '.join(response.arm_levels) or 'a dose'}"
        places = {at: place for place, at in enumerate(scored.tolist())}
        outcomes = np.r_[response.time, response.event].astype(np.float32)
        tests = screening.scores.tests
        return cls(
            names=screening.names(scored),
            statistics=picked(tests.statistics, scored),
            present=tests.subjects[scored],
            own_events=tests.events[scored],
            levels={
                places[at]: own for at, own in screening.catalogue.levels.items() if at in places
            },
            ratios={},
            kind=kind,
            scale=Scale.of(response),
            survival=response.survival,
            interaction=response.arm is not None,
            n=response.n_subjects,
            events=int(counted_rows(response).sum()),
            digest=hashlib.sha256(outcomes).hexdigest()[:8] * (len(np.unique(response.time)) > 10),
        )

    def with_ratios(self, store: ColumnStore, places: Ints) -> "CohortSummary":
        """Fit those of some features whose values are at hand."""
        screening, ratios = store.screening, dict(self.ratios)
        wanted = np.array(
            [at for at in places.tolist() if at not in ratios and self.statistics.signed[at]], int
        )
        if store.reference is None:
            wanted = wanted[np.isin(screening.scored[wanted], list(store.copies))]
        model = SlopeModel(Adjustment.of(screening), self.scale)
        for part in (
            np.array_split(wanted, len(wanted) * len(screening.response) // CELLS + 1)
            if len(wanted)
            else []
        ):
            block = store.block(screening.scored[part])
            units = units_of(screening, screening.scored[part], block)
            x = measured(block, units, screening.response)
            figures = *model.slopes(x)[:2], np.ma.masked_invalid(x).std(axis=1).filled(1.0)
            ratios |= zip(
                part.tolist(),
                zip(*(each.tolist() for each in figures), units, strict=True),
                strict=True,
            )
        return replace(self, ratios=ratios)
