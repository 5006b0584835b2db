"""Choose the features that a summary lists, and put its table together."""

import numpy as np
import pandas as pd

from qascreen.core.arrays import Ints
from qascreen.inference.estimates.table import evident
from qascreen.present.top_features import ranking
from qascreen.present.top_features.level_effects import LevelEffects
from qascreen.present.top_features.overall_effects import OverallEffects
from qascreen.present.top_features.part import TablePart
from qascreen.present.wording import Q_VALUE, pattern_notes
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore


class TopFeatures:
    """A row for each of a screen's best features. A `shareable` table names no rare value.

    Attributes
    ----------
    table : pandas.DataFrame
    notes : list of str
        A footnote for each column that needs one.
    headings : dict
        The reader's words for some of the columns.
    unprinted : list of str
        The columns that would crowd the effects off a line.
    level_effects, overall_effects
        Whichever effects the table gives, or else None.
    """

    def __init__(self, store: ColumnStore, top: int, shareable: bool = False) -> None:
        screening = store.screening
        self.store = store
        self.screening = screening
        self.features = _listed(screening, top)

        self.table = pd.DataFrame({"rank": screening.ranks()[self.features]})
        self.table["feature"] = [str(name) for name in screening.names(self.features)]
        self.notes: list[str] = []
        self.headings = dict(store.description.headings)
        self.unprinted: list[str] = []
        if len(self.features) > top:
            self.notes.append(f"After rank {top} come the strongest discoveries that rank lower.")

        self.level_effects = None
        self.overall_effects = None
        if screening.taus and screening.is_tested:
            self.level_effects = LevelEffects.of(store, self.features, shareable)
        if screening.ranked_by_tests and self.level_effects is None:
            self.overall_effects = OverallEffects.of(store, self.features, shareable)

        if screening.ranked_by_tests:
            self._add_evidence()
        elif len(screening.levels) > 1:
            self._add_ranking_over_levels()
        else:
            self._add_ranking()
        self._add_effects_and_tests()
        if len(self.table):
            self.table = self.table.dropna(axis=1, how="all")

    def _add(self, part: TablePart, printed: bool = True) -> None:
        """Add some columns. Their footnotes go with them into print, or stay out."""
        self.table = self.table.assign(**part.columns)
        self.headings |= part.headings
        if printed:
            self.notes += part.notes
        else:
            self.unprinted += part.columns

    @property
    def _has_several_effects(self) -> bool:
        """Whether each row has an effect at each of several levels."""
        return self.level_effects is not None and len(self.screening.taus) > 1

    # What the features are ranked by

    def _headline(self) -> TablePart:
        description = self.store.description
        return TablePart(description.headline(self.features), description.meaning.splitlines())

    def _add_evidence(self) -> None:
        """Name what carried the evidence of each discovery, or else just its direction."""
        screening = self.screening
        part = self._headline()
        q_values = screening.discoveries().q_value[self.features]
        fdr = screening.false_discovery_rate
        if screening.by_score_test:
            explained = evident(part.columns["pattern"], q_values, fdr)
            part.columns["pattern"] = explained
        else:
            z = screening.own_tests.z[self.features]
            signs = np.select([z > 0, z < 0], ["rising", "falling"], "")
            directions = evident(signs, q_values, fdr)
            part.columns["direction"] = directions
            explained = [word for word in directions if word]
        analysis = screening.analysis
        interaction = analysis.design.exposure is not None
        part.notes += pattern_notes(explained, analysis.outcome.survival, interaction)
        self._add(part, printed=not self._has_several_effects)

    def _add_ranking(self) -> None:
        has_no_effects = self.level_effects is None
        self._add(self._headline(), printed=has_no_effects)
        if not has_no_effects:
            self.unprinted.remove("utility")
        directions = ranking.curve_directions(self.store, self.features)
        if directions.columns:
            self._add(directions, printed=has_no_effects)
            self._add(ranking.curve_shifts(self.screening, self.features), printed=has_no_effects)

    def _add_ranking_over_levels(self) -> None:
        screening = self.screening
        has_no_effects = self.level_effects is None
        self._add(ranking.combined_utility(screening, self.features))
        self._add(ranking.ranks_by_level(screening, self.features), printed=has_no_effects)
        is_kept = ranking.kept_by_level(screening, self.features)
        self._add(ranking.keeping_levels(screening, is_kept), has_no_effects or not is_kept.all())

    # The effects and the tests

    def _add_effects_and_tests(self) -> None:
        if self.level_effects is not None:
            self._add(self.level_effects.figures())
        if self.overall_effects is not None:
            self._add(self.overall_effects.part(beside_raw_ratios="hazard_ratio" in self.table))
        if self.screening.ranked_by_tests or self.screening.is_tested:
            p_values = self.screening.own_tests.p_value[self.features]
            q_values = self.screening.discoveries().q_value[self.features]
            self._add(TablePart({"p_value": p_values}), printed=not self._has_several_effects)
            self._add(TablePart({"q_value": q_values}, [Q_VALUE]))
        self._add_caveats()
        if self.level_effects is not None:
            self._add(self.level_effects.remarks())

    def _add_caveats(self) -> None:
        """Show the subjects, and what is kept, only where they differ between the rows."""
        subjects = self.screening.subjects[self.features]
        if (subjects < self.screening.analysis.outcome.subjects).any():
            self._add(TablePart({"n": subjects}), printed=self.level_effects is None)
            if self.level_effects is not None:
                name = self.table["feature"][np.argmin(subjects)]
                self.notes.append(
                    f"Each feature is fitted on those who have it; {name} has the fewest, "
                    f"{subjects.min():,}."
                )
        is_kept = np.isin(self.features, self.screening.kept())
        if not is_kept.all():
            self._add(TablePart({"kept": np.where(is_kept, "yes", "no")}))


def _listed(screening: Screening, top: int) -> Ints:
    """List the top of the ranking, and then any of as many strongest discoveries that it lacks."""
    order = screening.order()
    if screening.ranked_by_tests or not screening.is_tested:
        return order[:top]
    strongest = screening.order_of_evidence()[:top]
    is_discovery = screening.discoveries().q_value[strongest] <= screening.false_discovery_rate
    lower = order[top:]
    return np.concatenate([order[:top], lower[np.isin(lower, strongest[is_discovery])]])
