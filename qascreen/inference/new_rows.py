"""Read a second cohort as the screen's was read, and tell whether its rows are really new."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import DESIGN, Response
from qascreen.errors import ScreenError, counted, listing, warn
from qascreen.inputs.design import ARGUMENTS
from qascreen.inputs.tables.columns import UNSEEN
from qascreen.run.preparation import Spells
from qascreen.run.record import Screening

COMPARED = 12  # features by which a row is known again


class Cohort(NamedTuple):
    """New rows that have a response and all the covariates, in the response's order."""

    response: Response
    given: Block | None
    features: Block


def new_response(screening: Screening, newdata: Any, y: Any, design: dict[str, Any]) -> Response:
    """Read the response, with every part of the design that the screen had."""
    for name in design:
        if name not in ARGUMENTS.values():
            raise ScreenError(f"{name} is not known. New rows take {listing(ARGUMENTS.values())}.")
    training, response = screening.response, screening.reader.response(newdata, y, **design)
    if response.survival != training.survival:
        kind = "a Surv(time, status)" if training.survival else "an uncensored outcome"
        raise ScreenError(f"The screen was of {kind}. Pass the new rows' y in that form.")
    for part in (part for part in training.design if part not in response.design):
        fix = f"{ARGUMENTS[part]}=, a vector" if part in ARGUMENTS else f"y=Surv(..., {part}=)"
        raise ScreenError(
            f"The screen allowed for {DESIGN[part]}, but has no column to find that by in new "
            f"rows. Pass {fix}, or fit again with a formula that names it."
        )
    if response.arm_levels != training.arm_levels:
        raise ScreenError(
            f"The new rows' arms are {listing(response.arm_levels) or 'a dose'}, but the screen's "
            f"were {listing(training.arm_levels) or 'a dose'}. Give them the same labels and order."
        )
    return response


def new_cohort(
    screening: Screening, newdata: Any, y: Any, design: dict[str, Any], positions: Ints
) -> Cohort:
    """Read the response, the covariates and some others."""
    response, held = new_response(screening, newdata, y, design), len(screening.given)
    every = np.r_[screening.given, positions]
    categorical = screening.catalogue.categorical(every)
    values = np.empty((len(every), len(response)))
    # A given factor is fitted afresh, on its own levels. A feature's new level is a gap.
    afresh = categorical & (np.arange(len(every)) < held)
    values[~afresh] = screening.reader.features(newdata, every[~afresh])[0][:, response.rows]
    values[categorical[:, None] & ~afresh[:, None] & (values == UNSEEN)] = np.nan
    for at in np.flatnonzero(afresh):
        values[at] = screening.reader.own_levels(newdata, every[at])[response.rows]
    known = np.flatnonzero(~np.isnan(values[:held]).any(axis=0))
    lost = len(response) - len(known)
    if not response.event[known].any():
        raise ScreenError("No uncensored new row has all of the covariates. Impute them.")
    if response.dropped or lost:
        left_out = counted(response.dropped + lost, "new row")
        warn(f"Left out {left_out} with no response, or with a missing covariate.")
    values = np.ascontiguousarray(values[:, known])
    block = Block(values, categorical, np.count_nonzero(values == values, axis=1))
    response = replace(response.subset(known), dropped_for_given=lost)
    spells = Spells.of(response)
    response, left = spells.joined(response, spells.unchanged(block)[0][0])
    block = block.take_rows(left)
    return Cohort(
        response,
        block.take(np.arange(held)) if held else None,
        block.take(np.arange(held, len(every))),
    )


def warn_of_repeated_names(names: Iterable[Any], *catalogues: Iterable[Any]) -> None:
    """Name the features whose name a file repeated, so that "TP53.1" is whichever came second."""
    repeated = set()
    for catalogue in catalogues:
        text = {name for name in catalogue if isinstance(name, str)}
        repeated |= {name[:-2] for name in text if name.endswith(".1") and name[:-2] in text}
    found = [name for name in names if re.sub(r"\.\d+$", "", str(name)) in repeated]
    if found:
        warn(
            f"{listing(found)} had a repeated name, which was numbered in the order of its file, "
            "so it may be matched with another probe. Name the features by probe, or merge the "
            "repeats."
        )


def warn_of_old_rows(old: Response, old_x: Floats, new: Response, new_x: Floats) -> None:
    """Say so if more new rows repeat a training row than chance allows, in any order.

    Rows are compared by their outcome and some features and then, since the same patients may
    have been measured again, by their outcome alone.
    """
    for count in (min(len(old_x), COMPARED), 0):
        known, found = _keys(old, old_x[:count]), _keys(new, new_x[:count])
        seen = Counter(map(bytes, known))
        repeated = sum(bytes(row) in seen for row in found)
        by_chance = len(new) * _chance_of_a_twin(known, seen)
        if repeated > by_chance + 5 * np.sqrt(by_chance) + (0.5 if count else 0.2 * len(new)):
            alike = "were in the screen" if count else "have the outcome of a row in the screen"
            warn(
                f"{repeated:,} of these {counted(len(new), 'row')} {alike}. Features look good on "
                "the patients that picked them, even if they are noise. Leave those rows out."
            )
            return


def _keys(response: Response, x: Floats) -> Floats:
    """Round each row's values as a saved file might."""
    with np.errstate(over="ignore"):
        values = np.vstack([response.time, response.event, x]).T.astype(np.float32)
    return np.ascontiguousarray(np.nan_to_num(values, nan=-np.pi) + np.float32(0))


def _chance_of_a_twin(keys: Floats, seen: Counter[bytes]) -> float:
    """Estimate it from the twins among the rows and, where there are none, from each column."""
    n, by_column = len(keys), float(len(keys))
    for column in keys.T:
        counts = np.unique(column, return_counts=True)[1]
        by_column *= min(float(counts @ (counts - 1) + 2) / n**2, 1.0)
    return max(sum(count for count in seen.values() if count > 1) / n, min(by_column, 1.0))
