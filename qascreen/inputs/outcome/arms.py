"""The treatment or exposure whose effect `interaction=` asks about, and the scale of that effect.

An exposure is either a set of arms, which have names, or a dose, which is a number.
"""

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats
from qascreen.core.response import Response
from qascreen.errors import ScreenError, listing, quoted
from qascreen.inputs.tables.columns import read_column
from qascreen.inputs.tables.labels import warn_of_look_alikes

# A factor with more levels than this is unlikely to be the arms of a study.
MOST_ARMS = 12


def read_arm(values: pd.Series, name: str) -> tuple[Floats, tuple[str, ...]]:
    """Return each row's arm and the arms' names, or each row's dose and no names.

    An arm is a position among the names. A column that holds just two numbers is two arms.
    """
    column = read_column(values, name)
    if column.unusable or np.isinf(column.values).any():
        reason = column.unusable or "it has infinite values"
        raise ScreenError(
            f"{quoted(name)} cannot be the exposure of interaction= ({reason}). "
            "Name a treatment or a dose."
        )
    if column.levels is not None:
        warn_of_look_alikes({name: column.levels})
        return column.values, tuple(str(level) for level in column.levels)

    missing = np.isnan(column.values)
    doses = np.unique(column.values[~missing])
    if len(doses) != 2:
        return column.values, ()

    arms = (column.values == doses[1]).astype(float)
    arms[missing] = np.nan
    if pd.api.types.infer_dtype(values) == "boolean":
        return arms, ("False", "True")
    return arms, tuple(f"{dose:g}" for dose in doses)


def check_arms(response: Response) -> None:
    """Refuse an exposure that leaves nothing to compare, or that has too many arms."""
    if response.arm is None:
        return
    name = quoted(response.arm_name)
    arms = np.unique(response.arm)
    if len(arms) < 2:
        raise ScreenError(
            f"interaction= needs at least two arms, but {name} has one value in the rows in use. "
            "Add the other arm's rows, or leave interaction out."
        )
    is_dose = not response.arm_levels
    if is_dose:
        return
    if len(arms) > MOST_ARMS:
        raise ScreenError(
            f"{name} has {len(arms)} arms, and interaction= takes up to {MOST_ARMS}. Merge some."
        )
    without_events = np.setdiff1d(arms, response.arm[response.event]).astype(int)
    if len(without_events):
        labels = [response.arm_levels[arm] for arm in without_events]
        raise ScreenError(
            f"No events were seen in arm {listing(labels)} of {name}, so no effect can be "
            "estimated there. Drop its rows, or merge it with another."
        )


def is_yes_no(response: Response) -> bool:
    """Tell whether a response is no survival time, and has just two values."""
    return not response.survival and len(np.unique(response.time)) == 2


def counted_rows(response: Response) -> Flags:
    """Flag what limits precision: the events or, for a yes/no response, the rarer answer."""
    if not is_yes_no(response):
        return response.event
    yes = response.time == response.time.max()
    return yes if yes.mean() <= 0.5 else ~yes


def scale_of(response: Response, at_levels: bool) -> str:
    """Name the scale on which effects add up if there is no interaction."""
    if response.survival:
        return "log time" if at_levels else "log hazard"
    if is_yes_no(response):
        return "log odds"
    return "response"
