"""Each feature's effects on the quantiles that a screen named."""

from collections.abc import Sequence

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.response import Response
from qascreen.errors import FEWEST_NAMED_SUBJECTS, ScreenError, numbers
from qascreen.inference.estimates.quantiles.process import (
    Process,
    clearest,
    effect_text,
    effect_words,
    is_quick_to_correct,
    processes_of,
    usual_unit,
)
from qascreen.inference.estimates.slopes import Scale
from qascreen.inference.estimates.units import units_of
from qascreen.present.top_features.part import ON_NORMAL_SCORES, TablePart
from qascreen.present.wording import interval_text
from qascreen.run.protocol import Columns
from qascreen.run.store import ColumnStore

CLEAR_P_VALUE = 0.05  # below which a discovery's effect at a level gets a star
CURVES = ("U", "hump", "wave")  # the patterns of which a slope says little
MOST_NAMED = 3  # features in one footnote


class LevelEffects:
    """The effects of some features at the screen's levels.

    Attributes
    ----------
    rows : list
        Each feature's one slope, or a factor's clearest. None where that is withheld.
    shown : list
        The same, without those withheld.
    """

    def __init__(self, store: ColumnStore, features: Ints, shown: list[Process]) -> None:
        self.store = store
        self.screening = store.screening
        self.features = features
        self.shown = shown
        by_position = {process.term.position: process for process in shown}
        self.rows = [by_position.get(position) for position in features.tolist()]
        self.scale = shown[0].scale
        self.taus = shown[0].taus
        self.is_corrected = any(not np.isnan(process.expected).all() for process in shown)
        q_values = self.screening.discoveries().q_value[features]
        self.is_discovery = q_values <= self.screening.false_discovery_rate

    @classmethod
    def of(cls, store: ColumnStore, features: Ints, shareable: bool) -> "LevelEffects | None":
        """Estimate them, if that can be done. A `shareable` table has none of a few subjects."""
        taus = store.screening.taus
        corrected = len(taus) == 1 and is_quick_to_correct(store.screening, taus)
        try:
            processes = processes_of(store, features, tuple(sorted(taus)), corrected=corrected)
        except ScreenError:  # the design has no quantile effects, or the data is not at hand
            return None
        if shareable:
            processes = [process for process in processes if is_shareable(process)]
        return cls(store, features, clearest(processes)) if processes else None

    def figures(self) -> TablePart:
        """Give one level's effect with its interval, or each level's and whether they differ."""
        part = self._at_one_level() if len(self.taus) == 1 else self._at_several_levels()
        units = units_of(self.screening, self.features, self.store.block(self.features))
        if any(unit.kind == "normal score" for unit in units):
            part.notes.append(ON_NORMAL_SCORES)
        return part

    def _at_one_level(self) -> TablePart:
        heading = self.scale.words
        part = TablePart(headings={"seen": heading, "expected": "corrected"})
        part.columns["seen"] = [np.nan if row is None else row.values[0] for row in self.rows]
        part.columns["95% CI"] = ["" if row is None else interval_text(row, 0) for row in self.rows]
        part.notes += self._meaning(heading, f" at tau = {self.taus[0]:g}")
        if self.is_corrected:
            expected = [np.nan if row is None else row.expected[0] for row in self.rows]
            part.columns["expected"] = expected
            part.notes.append(
                f"corrected: the {heading} corrected for selection, to expect in new subjects."
            )
        return part

    def _at_several_levels(self) -> TablePart:
        part = TablePart(columns_by_level(self.rows, self.taus, "-", self.is_discovery))
        varies = [np.nan if row is None else row.varies_p_value for row in self.rows]
        part.columns["varies_p"] = varies
        part.notes += [
            *self._meaning("at each level"),
            f"*: the feature is a discovery, and its effect at that level has p < {CLEAR_P_VALUE}.",
            "varies_p: a small value says that the effect differs between the levels.",
            'estimates() adds intervals and corrects for selection; plot("process") draws them.',
        ]
        return part

    def _meaning(self, heading: str, where: str = "") -> list[str]:
        response = self.screening.response
        usual = usual_unit(self.shown)
        if all(process.unit == usual for process in self.shown):
            measure = usual
        else:
            measure = f"{usual} or as noted" if usual else "for the levels noted"
        words = effect_words(self.scale, response)
        return [f"{heading}: the {words}{where}, {measure}.", direction_note(self.scale, response)]

    def remarks(self) -> TablePart:
        """Note any other unit, a factor's level or a curve, and say which figures need care."""
        patterns = np.asarray(self.store.description.columns(self.features, None)["pattern"])
        is_curved = np.isin(patterns, CURVES) & self.is_discovery
        usual = usual_unit(self.shown)
        cells = []
        for row, pattern, curved in zip(self.rows, patterns, is_curved, strict=True):
            remarks = []
            if row is None:
                remarks.append("too few subjects to show")
            elif row.unit != usual:
                remarks.append(row.unit)
            if curved:
                remarks.append(f"{pattern} †")
            cells.append("; ".join(remarks))

        part = TablePart({"note": cells} if any(cells) else {})
        if any(process.term.is_of_factor for process in self.shown):
            part.notes.append(
                "A factor's row is of the level that differs most clearly from its first. "
                "estimates() has them all."
            )
        if is_curved.any():
            kind = "curves" if self.screening.method.fits_curves else "evidence"
            part.notes.append(
                f'†: a curve in the feature, of which a slope says little. See plot("{kind}").'
            )
        part.notes += cautions(self.shown)
        return part


def is_shareable(process: Process) -> bool:
    """Tell whether a slope rests on too many subjects to give away the outcome of one."""
    return process.term.subjects >= FEWEST_NAMED_SUBJECTS


def columns_by_level(
    rows: Sequence[Process | None], taus: Floats, blank: str, may_star: Flags | None = None
) -> Columns:
    """Write a column of effects for each level. A row that has none holds `blank`."""
    columns: Columns = {}
    for level, tau in enumerate(taus):
        cells = [
            blank if row is None else effect_text(row.values[level], row.scale) for row in rows
        ]
        width = max(len(cell) for cell in cells)
        cells = [cell.rjust(width) for cell in cells]  # before the stars, so that digits line up
        for place, row in enumerate(rows):
            if may_star is not None and may_star[place] and _is_clear(row, level):
                cells[place] += "*"
        columns[f"at {tau:g}"] = cells
    return columns


def _is_clear(process: Process | None, level: int) -> bool:
    if process is None or np.isnan(process.values[level]):
        return False
    return process.p_values[level] < CLEAR_P_VALUE


def direction_note(scale: Scale, response: Response) -> str:
    """Say how to read an effect on a quantile."""
    if response.arm is not None:
        null = 1 if scale.is_ratio else 0
        return f"Above {null}, the exposure raises that quantile more at higher values."
    if not scale.is_ratio:
        return f"A slope is how far the quantile moves, in the units of {response.label}."
    sooner = "an earlier event" if response.competing is not None else "a shorter life"
    return f"Under 1, higher values go with {sooner}: a time ratio of 0.5 halves that time."


def cautions(processes: Sequence[Process]) -> list[str]:
    """Give a footnote for each note of ``estimates(tau=...)``, naming the figures that it is on."""
    noted: dict[str, dict[str, list[float]]] = {}
    for process in processes:
        for tau, note in zip(process.taus, process.notes, strict=True):
            if note:
                noted.setdefault(note, {}).setdefault(str(process.feature), []).append(tau)

    footnotes = []
    for note, levels_by_feature in noted.items():
        places = [
            name if len(taus) == len(processes[0].taus) else f"{name} at {numbers(taus)}"
            for name, taus in levels_by_feature.items()
        ]
        footnotes.append(f"Of {_in_brief(places)}: {note}.")
    return footnotes


def _in_brief(places: list[str]) -> str:
    named = "; ".join(places[:MOST_NAMED])
    more = len(places) - MOST_NAMED
    return f"{named}; and {more} more" if more > 0 else named
