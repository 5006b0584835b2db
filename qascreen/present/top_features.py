"""The table in the summary of a screen, with the footnotes that explain it."""

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats
from qascreen.core.features import Block
from qascreen.errors import FEWEST_NAMED_SUBJECTS, ScreenError, numbers
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.curves import Curves, direction
from qascreen.inference.estimates.shrinkage import trust_in
from qascreen.inference.estimates.slopes import Scale, SlopeModel
from qascreen.inference.estimates.table import (
    Estimates,
    estimate,
    evident,
    resting_on,
    subjects_behind,
)
from qascreen.inference.estimates.units import Unit, units_of
from qascreen.present.facts import better_outcome
from qascreen.present.printing import formatted
from qascreen.present.wording import Q_VALUE, pattern_notes
from qascreen.run.store import ColumnStore

MEDIAN = 0.5


class TopFeatures:
    """A row for each of a screen's best features. A `shareable` table names no rare value.

    Attributes
    ----------
    table : pandas.DataFrame
    notes : list of str
        A footnote for each column that needs one.
    headings : dict
        The reader's words for some of the columns.
    has_effects : bool
        Whether the table gives each feature's ratio or shift.
    """

    def __init__(self, store: ColumnStore, top: int, shareable: bool = False) -> None:
        self.store = store
        self.screening = store.screening
        self.features = self.screening.order()[:top]
        self.shareable = shareable

        self.table = pd.DataFrame({"rank": np.arange(1, len(self.features) + 1)})
        self.table["feature"] = [str(name) for name in self.screening.names(self.features)]
        self.notes: list[str] = []
        self.headings = dict(store.description.headings)
        self.has_effects = False

        if self.screening.ranked_by_tests:
            self._add_headline()
            self._add_patterns()
            self._add_effects()
            self._add_tests()
        elif len(self.screening.levels) > 1:
            self._add_ranks_by_level()
        else:
            self._add_headline()
            self._add_curve_directions()
        self._add_caveats()
        if len(self.table):
            self.table = self.table.dropna(axis=1, how="all")

    def _add_headline(self) -> None:
        description = self.store.description
        self.table = self.table.assign(**description.headline(self.features))
        self.notes += description.meaning.splitlines()

    def _add_caveats(self) -> None:
        """Show the subjects, and what is kept, only where they differ between the rows."""
        subjects = self.screening.subjects[self.features]
        if (subjects < self.screening.analysis.outcome.subjects).any():
            self.table["n"] = subjects
        is_kept = np.isin(self.features, self.screening.kept())
        if not is_kept.all():
            self.table["kept"] = np.where(is_kept, "yes", "no")

    # After a method with p-values

    def _add_patterns(self) -> None:
        """Name what carried the evidence of each discovery, or else just its direction."""
        q_values = self.screening.discoveries().q_value[self.features]
        fdr = self.screening.false_discovery_rate
        if self.screening.by_score_test:
            explained = evident(self.table["pattern"], q_values, fdr)
            self.table["pattern"] = explained
        else:
            z = self.screening.own_tests.z[self.features]
            signs = np.select([z > 0, z < 0], ["rising", "falling"], "")
            directions = evident(signs, q_values, fdr)
            self.table["direction"] = directions
            explained = [word for word in directions if word]
        analysis = self.screening.analysis
        interaction = analysis.design.exposure is not None
        self.notes += pattern_notes(explained, analysis.outcome.survival, interaction)

    def _add_tests(self) -> None:
        self.table["p_value"] = self.screening.own_tests.p_value[self.features]
        self.table["q_value"] = self.screening.discoveries().q_value[self.features]
        self.notes.append(Q_VALUE)

    def _add_effects(self) -> None:
        """Give each feature's effect with its interval, as seen and as corrected for selection."""
        screening = self.screening
        scale = Scale.of(screening.response)
        try:
            found = estimate(self.store, self.features, SlopeModel(Adjustment.of(screening), scale))
        except ScreenError:  # an older release stored no z, or the data is not at hand
            return
        heading = scale.short.upper() if scale.is_ratio else scale.short
        self.headings |= {"seen": heading, "expected": "corrected"}

        seen, lower, upper = scale.shown(found.seen.interval)
        self.has_effects = not np.isnan(seen).all()
        self.table["seen"] = seen
        self.table["95% CI"] = [_interval(*limits) for limits in zip(lower, upper, strict=True)]

        block = self.store.block(self.features)
        units = units_of(screening, self.features, block)
        labels = [self._unit_label(unit, x) for unit, x in zip(units, block.x, strict=True)]
        measure = labels[0] if len(set(labels)) == 1 else "in the unit shown"
        self.notes.append(f"{heading}: the {scale.described(screening.response)}, {measure}.")
        if any(unit.kind == "normal score" for unit in units):
            self.notes.append(
                'normal score: the rank on a normal scale. estimates(scale="raw") is per plain SD.'
            )
        if trust_in(len(screening.scored)):
            self.table["expected"] = scale.shown(found.expected[0])
            self.notes.append(
                f"corrected: the {heading} corrected for selection, to expect in new subjects."
            )
        if len(set(labels)) > 1:
            self.table["unit"] = labels
        self._note_thin_support(heading, found, block)

    def _unit_label(self, unit: Unit, x: Floats) -> str:
        """Withhold the two values that a unit compares, if few subjects have one of them."""
        if self.shareable and unit.kind == "two values":
            both_values = np.array([[np.nanmin(x)], [np.nanmax(x)]])
            sizes = self.screening.response.count_subjects(x == both_values)
            if sizes.min() < FEWEST_NAMED_SUBJECTS:
                return "higher vs lower"
        return unit.label

    def _note_thin_support(self, heading: str, found: Estimates, block: Block) -> None:
        """Say which effects rest on a handful of subjects."""
        subjects = np.broadcast_to(found.subjects, len(self.features))
        if "hazard_ratio" in self.table:  # that ratio is of the raw values, where outliers count
            subjects = np.fmin(subjects, subjects_behind(block.x, self.screening.response))
        for name, count in zip(self.table["feature"], subjects, strict=True):
            if count > 0:
                self.notes.append(f"The {heading} of {name} {resting_on(count)}.")

    # After a method with a ranking alone

    def _add_curve_directions(self) -> None:
        """Say which way each fitted curve runs, and how far."""
        screening = self.screening
        try:
            fits = list(Curves(self.store).each(self.features))
        except ScreenError:  # the method has no curves, or the data is not at hand
            return
        is_factor = screening.catalogue.categorical(self.features)
        self.table["direction"] = [
            direction(x, curves[0], categorical)
            for (x, curves), categorical in zip(fits, is_factor, strict=True)
        ]
        shifts = np.sqrt(screening.scores.norm[self.features, 0])
        self.table["shift"] = [f"±{formatted(shift)}" for shift in shifts]
        better = better_outcome(screening.analysis.outcome.survival)
        self.notes += [
            f"direction: of the fitted curve. 'rising' means that higher values go with {better}.",
            "shift: how far the quantile typically moves, in the response's units.",
        ]

    def _add_ranks_by_level(self) -> None:
        screening = self.screening
        taus = np.array(screening.taus)
        self.table["combined"] = screening.merit()[np.searchsorted(screening.scored, self.features)]
        is_kept = np.zeros((len(self.features), len(taus)), bool)
        for level, tau in enumerate(taus):
            self.table[f"{tau:g}"] = screening.ranks(level)[self.features]
            is_kept[:, level] = np.isin(self.features, screening.kept(level=level))
        self.table["kept at"] = [_levels_in_words(taus, row) for row in is_kept]
        self.notes += [
            "Under each level is the feature's rank there.",
            "kept at: the levels that keep it.",
        ]


def _interval(lower: float, upper: float) -> str:
    return "" if np.isnan(upper) else f"{lower:#.3g} to {upper:#.3g}"


def _levels_in_words(taus: Floats, is_kept: Flags) -> str:
    """Put in words the levels at which a feature is kept."""
    if is_kept.all():
        return "every level"
    if not is_kept.any():
        return "no single level"
    kept_at = taus[is_kept]
    others = taus[~is_kept]
    in_lower_tail = kept_at < min(others.min(), MEDIAN)
    in_upper_tail = kept_at > max(others.max(), MEDIAN)
    if in_lower_tail.all():
        return "lower tail only"
    if in_upper_tail.all():
        return "upper tail only"
    if (in_lower_tail | in_upper_tail).all():
        return "tails only"
    return numbers(np.sort(kept_at))
