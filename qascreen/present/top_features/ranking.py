"""The columns that explain a ranking by fitted curves."""

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.errors import ScreenError, numbers
from qascreen.inference.curves import Curves, direction
from qascreen.present.facts import better_outcome
from qascreen.present.printing import formatted
from qascreen.present.top_features.part import TablePart
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore

MEDIAN = 0.5


def curve_directions(store: ColumnStore, features: Ints) -> TablePart:
    """Say which way each fitted curve runs. The part is empty if there are no curves."""
    screening = store.screening
    try:
        fits = list(Curves(store).each(features))
    except ScreenError:  # the method has no curves, or the data is not at hand
        return TablePart()
    is_factor = screening.catalogue.categorical(features)
    directions = [
        direction(x, curves[0], categorical)
        for (x, curves), categorical in zip(fits, is_factor, strict=True)
    ]
    better = better_outcome(screening.analysis.outcome.survival)
    note = f"direction: of the fitted curve. 'rising' means that higher values go with {better}."
    return TablePart({"direction": directions}, [note])


def curve_shifts(screening: Screening, features: Ints) -> TablePart:
    """Say how far each fitted curve lies from the centre."""
    shifts = np.sqrt(screening.scores.norm[features, 0])
    return TablePart(
        {"shift": [f"±{formatted(shift)}" for shift in shifts]},
        ["shift: how far the quantile typically moves, in the response's units."],
    )


def combined_utility(screening: Screening, features: Ints) -> TablePart:
    """Give what the features are ranked by, over several levels."""
    return TablePart({"combined": screening.merit()[np.searchsorted(screening.scored, features)]})


def ranks_by_level(screening: Screening, features: Ints) -> TablePart:
    """Give each feature's rank at each level."""
    ranks = TablePart(notes=["Under each level is the feature's rank there."])
    for level, tau in enumerate(screening.taus):
        ranks.columns[f"{tau:g}"] = screening.ranks(level)[features]
    return ranks


def kept_by_level(screening: Screening, features: Ints) -> Flags:
    """Flag the levels, of t, that keep each of b features: a (b, t) array."""
    by_level = [np.isin(features, screening.kept(level=level)) for level in screening.levels]
    return np.column_stack(by_level)


def keeping_levels(screening: Screening, is_kept: Flags) -> TablePart:
    """Name the levels that keep each feature."""
    words = [_levels_in_words(np.array(screening.taus), row) for row in is_kept]
    return TablePart({"kept at": words}, ["kept at: the levels that keep it."])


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
