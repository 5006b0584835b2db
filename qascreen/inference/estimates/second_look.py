"""Effects under another analysis: subgroups, other covariates, a landmark or R's scale."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.core.arrays import Floats, Ints, concatenate_records
from qascreen.core.features import Block
from qascreen.errors import ScreenError, counted, listing, quoted, warn
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.estimates.joint import JointModel
from qascreen.inference.estimates.slopes import Scale, SlopeModel, Slopes
from qascreen.inference.estimates.table import evident, notes, patterns_of, trends_of
from qascreen.inference.estimates.units import measured, units_of
from qascreen.inference.estimates.variables import covariates, subgroup_variable
from qascreen.inference.groups import number_rows
from qascreen.inference.meta_analysis import heterogeneity_p_values
from qascreen.inputs.outcome.arms import counted_rows
from qascreen.run.store import ColumnStore

FEWEST_EVENTS = 5  # on which a ratio may rest
MOST_SUBGROUPS = 50
UNCORRECTED = "not corrected for selection"


class Look(NamedTuple):
    """The arguments that ask for another analysis."""

    by: Any = None
    given: Any = None
    start: Any = None
    scale: str = "rank"

    @property
    def raw(self) -> bool:
        """Whether the figures are to be R's own."""
        return checks.choice("scale", self.scale, ["rank", "raw"]) == "raw"

    @property
    def asked(self) -> list[str]:
        """Those that were passed."""
        passed = [name for name in ("by", "given", "start") if getattr(self, name) is not None]
        return [*passed, "scale"] if self.raw else passed


def second_look(
    store: ColumnStore, positions: Ints, look: Look, patterns: Any = None
) -> pd.DataFrame:
    """Give a row for each feature and subgroup. With the `patterns` of leads, fit them together."""
    screening, block = store.screening, store.block(positions)
    trends_of(screening, "estimates()")
    together, units = patterns is not None, units_of(screening, positions, block, look.raw)
    patterns = patterns if together else patterns_of(store, positions)
    q_values = screening.required_tests("estimates()", None)[1][positions]
    shapes = patterns if together else evident(patterns, q_values)
    x = measured(block, units, screening.response)
    if together:
        x[:, (block.x != block.x).any(axis=0)] = np.nan
    adjustment, rows = _adjusted(store, look)
    numbers, labels = _subgroups(store, look.by, rows)
    clusters = adjustment.response.cluster_numbers
    # Subgroups that share clusters have correlated estimates.
    shared = look.by is not None and adjustment.response.cluster is not None
    influences = np.zeros((len(labels), len(x), clusters.max() + 1 if shared else 0))
    tables, slopes = [], []
    for number, label in enumerate(labels):
        own = np.flatnonzero(numbers == number)
        part = _Part(adjustment, own, block.take_rows(rows[own]), x[:, rows[own]], together)
        columns, found = part.fitted(shapes, influences[number] if shared else None)
        head = {"feature": screening.names(positions), "subgroup": label}
        head |= {"rank": screening.ranks()[positions], "pattern": patterns}
        tables.append(pd.DataFrame(head | columns | {"unit": [unit.label for unit in units]}))
        slopes.append(found[:2])
    table = pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
    if look.by is None:
        return table.drop(columns="subgroup")
    values, errors = np.array(slopes).swapaxes(0, 1)
    p_values = np.repeat(heterogeneity_p_values(values, errors, influences), len(labels))
    table.insert(list(table).index("p_value") + 1, "heterogeneity_p_value", p_values)
    return table


def _adjusted(store: ColumnStore, look: Look) -> tuple[Adjustment, Ints]:
    """Set up the model that was asked for, and list the screen's rows that it keeps."""
    adjustment, response = Adjustment.of(store.screening), store.screening.response
    rows: Ints = np.arange(len(response))
    if look.raw:
        adjustment = adjustment._replace(curved=False, raw=True, null_fit=None)
    if look.given is not None:
        variables = covariates(store, look.given)
        given = concatenate_records([each.values for each in variables]) if variables else None
        adjustment = adjustment.on(response, given)
        if given is not None and (gapped := given.present < len(rows)).any():
            rows = np.flatnonzero((given.x == given.x).all(axis=0))
            names = listing(each.name for each, gap in zip(variables, gapped, strict=True) if gap)
            if not response.event[rows].any():
                raise ScreenError(f"No uncensored row has all of {names}. Give fewer.")
            warn(f"Left out {counted(len(response) - len(rows), 'row')} with no value of {names}.")
            adjustment = adjustment.among(rows)
    if look.start is not None:
        later, kept = adjustment.response.from_landmark(look.start)
        adjustment, rows = adjustment.among(kept)._replace(response=later), rows[kept]
    return adjustment, rows


def _subgroups(store: ColumnStore, by: Any, rows: Ints) -> tuple[Ints, list[str]]:
    """Number the subgroup of each of some rows, -1 for none, and label them."""
    if by is None:
        return np.zeros(len(rows), int), [""]
    name, values, levels = subgroup_variable(store, by)
    if not values.present[0]:
        raise ScreenError(f"by: {quoted(name)} has no values in the rows that were screened.")
    unstratified = store.screening.response.unstratified
    numbers, labels = number_rows(values.x[0], levels, unstratified, 3)
    if not 1 < len(labels) <= MOST_SUBGROUPS:
        raise ScreenError(
            f"by takes a variable with 2 to {MOST_SUBGROUPS} groups, but {quoted(name)} has "
            f"{len(labels):,} in the rows that were screened. Choose another, or merge some."
        )
    if lacking := int(np.count_nonzero(numbers[rows] < 0)):
        warn(f"Left out {counted(lacking, 'row')} with no value of {quoted(name)}.")
    return numbers[rows], labels


class _Part(NamedTuple):
    """Some features in one subgroup."""

    whole: Adjustment
    rows: Ints
    block: Block
    x: Floats  # in their units
    together: bool

    def fitted(self, patterns: Any, influences: Floats | None) -> tuple[dict[str, Any], Slopes]:
        """Give the table's columns, and the slopes on the last scale."""
        whole, b = self.whole.response, len(self.x)
        known = self.block.x == self.block.x
        known = known & known.all(axis=0) if self.together else known
        adjustment = self.whole.among(self.rows)
        response, counts = adjustment.response, known @ counted_rows(whole)[self.rows].astype(int)
        columns: dict[str, Any] = {"n": response.count_subjects(known), "events": counts}
        reasons = self._reasons(adjustment, known, counts)
        drifts = np.full(b, np.nan) if whole.survival else None
        own = None if influences is None else np.zeros((b, response.n_clusters))
        x = np.where((reasons == "")[:, None], self.x, np.nan)
        for scale in Scale.all_of(whole):
            found = Slopes(*np.full((4, b), np.nan))
            if (reasons == "").any():
                model = SlopeModel(adjustment, scale)
                model = JointModel(adjustment, scale, self.block) if self.together else model
                found = model.slopes(x, drifts, own)
            columns |= scale.columns(found.interval)
        if influences is not None:
            influences[:, np.unique(whole.cluster_numbers[self.rows])] = own
        columns["p_value"] = np.where(found.value == found.value, found.p_value, np.nan)
        said = zip(reasons, notes(patterns, found, scale, drifts), strict=True)
        columns["note"] = [
            reason or "; ".join(filter(None, [note, UNCORRECTED])) for reason, note in said
        ]
        return columns | ({} if drifts is None else {"ph_p_value": drifts}), found

    def _reasons(self, adjustment: Adjustment, known: Any, events: Ints) -> Any:
        """Say why each feature can have no estimate here, if it cannot."""
        response, reasons = adjustment.response, np.full(len(events), "", object)
        what = "events" if response.survival else "rows"
        if Scale.of(self.whole.response).name == "odds_ratio":
            what, events = "of one answer", np.minimum(events, known.sum(axis=1) - events)
        enough = events.max(initial=0) >= FEWEST_EVENTS
        terms = enough and len(adjustment._replace(curved=False).terms)
        needed = max(FEWEST_EVENTS, terms + self.together * len(events) + 2)
        for f in range(len(events)):
            if events[f] < needed:
                reasons[f] = f"too few {what}: {events[f]}, where this model needs {needed}"
            elif response.arm is not None and not np.ptp(response.arm[known[f]]):
                reasons[f] = f"{response.arm_name} has only one value here"
            elif not np.ptp(self.block.x[f, known[f]]):
                reasons[f] = "the feature has only one value here"
            elif adjustment.given and (adjustment.given.x == self.block.x[f]).all(axis=1).any():
                reasons[f] = "the feature is among the covariates"
        return reasons
