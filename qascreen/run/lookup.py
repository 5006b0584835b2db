"""Find the levels and the features that a user names."""

from typing import Any

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.core.arrays import Ints
from qascreen.errors import ScreenError, listing, quoted
from qascreen.inputs.tables.table import suggestion
from qascreen.run.record import Screening


def level_number(screening: Screening, tau: Any) -> int:
    """Find the number of a screened level, which may go unsaid if there is only one."""
    taus = screening.fitter.taus
    if tau is None and len(taus) <= 1:
        return 0
    if not taus:
        raise ScreenError(f"{screening.method.asked} has no ranking at one tau. Leave it out.")
    if checks.is_number(tau) and (near := np.isclose(taus, tau or 0, rtol=1e-9, atol=0)).any():
        return int(np.argmax(near))
    ending = ". Say which, with tau=." if tau is None else f", not {quoted(tau)}."
    raise ScreenError(f"tau must be one of the screened levels, {listing(taus, most=20)}{ending}")


def ranking_level(screening: Screening, tau: Any) -> int | None:
    """Find the level whose ranking is meant; None for the overall one."""
    return None if tau is None else level_number(screening, tau)


def positions_of(
    screening: Screening, features: Any, level: int | None = None, given_too: bool = False
) -> Ints:
    """Find the positions of named features, or by default those of the kept set."""
    if features is None:
        return screening.kept(level=level)
    places = {name: at for at, name in enumerate(screening.catalogue.names.tolist())}
    single = pd.api.types.is_hashable(features) and features in places
    features = list(features) if pd.api.types.is_list_like(features) and not single else [features]
    for name in features:
        if not pd.api.types.is_hashable(name) or name not in places:
            raise ScreenError(f"{quoted(name)} was not screened.{suggestion(name, places)}")
        if places[name] not in screening.scored and not (
            given_too and places[name] in screening.given
        ):
            reason = screening.skipped.get(places[name], "it is given")
            raise ScreenError(f"{quoted(name)} has no fit ({reason}). Choose another feature.")
    return np.array([places[name] for name in features], int)
