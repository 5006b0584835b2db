"""The treatment or exposure whose effect `interaction=` asks about."""

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats
from qascreen.core.response import Response
from qascreen.errors import ScreenError, listing, quoted
from qascreen.inputs.tables.columns import read_column
from qascreen.inputs.tables.labels import warn_of_look_alikes

MOST_ARMS = 12


def read_arm(values: pd.Series, name: str) -> tuple[Floats, tuple[str, ...]]:
    """Return each row's dose or, with the arms' names, its arm. Two numbers are two arms."""
    column = read_column(values, name)
    if column.unusable or np.isinf(column.values).any():
        raise ScreenError(
            f"{quoted(name)} cannot be the exposure of interaction= "
            f"({column.unusable or 'it has infinite values'}). Name a treatment or a dose."
        )
    if column.levels is not None:
        warn_of_look_alikes({name: column.levels})
        return column.values, tuple(map(str, column.levels))
    doses = np.unique(column.values[column.values == column.values])
    if len(doses) != 2:
        return column.values, ()
    is_flag = pd.api.types.infer_dtype(values) == "boolean"
    names = ("False", "True") if is_flag else tuple(f"{dose:g}" for dose in doses)
    return np.where(np.isnan(column.values), np.nan, column.values == doses[1]), names


def check_arms(response: Response) -> None:
    """Refuse an exposure that leaves nothing to compare."""
    if response.arm is None:
        return
    name, found = quoted(response.arm_name), np.unique(response.arm)
    if len(found) < 2:
        raise ScreenError(
            f"interaction= needs at least two arms, but {name} has one value in the rows in use. "
            "Add the other arm's rows, or leave interaction out."
        )
    if not response.arm_levels:
        return
    if len(found) > MOST_ARMS:
        raise ScreenError(
            f"{name} has {len(found)} arms, and interaction= takes up to {MOST_ARMS}. Merge some."
        )
    idle = np.setdiff1d(found, response.arm[response.event]).astype(int)
    if len(idle):
        raise ScreenError(
            f"No events were seen in arm {listing(response.arm_levels[at] for at in idle)} of "
            f"{name}, so no effect can be estimated there. Drop its rows, or merge it with another."
        )


def is_yes_no(response: Response) -> bool:
    """Tell whether a response is complete, with two values."""
    return not response.survival and len(np.unique(response.time)) == 2


def counted_rows(response: Response) -> Flags:
    """Flag the events or, for a yes/no response, the rarer answers."""
    if not is_yes_no(response):
        return response.event
    yes = response.time == response.time.max()
    return yes if yes.mean() <= 0.5 else ~yes


def scale_of(response: Response) -> str:
    """Name the scale on which effects are taken to add up, so that an interaction can be told."""
    return "log hazard" if response.survival else "log odds" if is_yes_no(response) else "response"


def standardised(y: Floats) -> Floats:
    """Give an uncensored outcome mean 0 and, unless it is constant, standard deviation 1."""
    return (y - y.mean()) / (y.std() or 1.0)
