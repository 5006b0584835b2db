"""Say in words which contrast carried the evidence. The words describe the response."""

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.methods.score.statistic.contrasts import (
    BEND,
    CROSSING,
    EARLY,
    LAST,
    LATE,
    OVERALL,
    RAW,
    TREND,
    WAVE,
    Contrasts,
)

# The codes of the patterns, which are positions in these lists. Results store them.
RISING, FALLING, U, HUMP, WAVY, SPREADING, AT_FIRST, AT_LAST, BY_LEVEL = range(9)
_SURVIVAL_WORDS = ["rising", "falling", "U", "hump", "wave", "spread", "early", "late", "levels"]
_UNCENSORED_WORDS = ["rising", "falling", "U", "hump", "wave", "spread", "lower", "upper", "levels"]

CLEAR_Z = 2.5  # from which a contrast that is not the strongest still changes the pattern

# How a sentence names each time weight and each shape.
_SURVIVAL_PREFIXES = {
    OVERALL: "",
    EARLY: "early ",
    LATE: "late ",
    CROSSING: "crossing ",
    LAST: "late ",
}
_UNCENSORED_PREFIXES = {
    OVERALL: "",
    EARLY: "lower-tail ",
    LATE: "upper-tail ",
    CROSSING: "spreading ",
    LAST: "late ",
}
_SHAPE_PHRASES = {TREND: "trends", BEND: "bends", RAW: "trends in the raw values", WAVE: "waves"}
_END_PHRASE = "one end of the features' range"


def words(codes: Floats | Ints, survival: bool) -> np.ndarray:
    """Name some patterns. What is early or late for a time is a tail of any other response."""
    names = _SURVIVAL_WORDS if survival else _UNCENSORED_WORDS
    return np.array(names, object)[codes.astype(int)]


def strongest(contrasts: Contrasts, z: Floats) -> Ints:
    """Find each feature's best contrast from its (b, c) z. One of little weight needs a lead."""
    with np.errstate(divide="ignore"):  # a contrast of no weight is never the best
        log_weights = np.log(contrasts.weights)
    squares = np.fmax(z * z, 0.0)  # a contrast that a feature lacks counts as a z of 0
    return np.argmax(squares + log_weights, axis=1)


def patterns(contrasts: Contrasts, z: Floats) -> Ints:
    """Give the code of each feature's pattern, from its (b, c) z."""
    best = strongest(contrasts, z)
    shape = contrasts.shapes[best]
    time_weight = contrasts.time_weights[best]
    is_positive = z[np.arange(len(z)), best] > 0
    reverses = (time_weight != OVERALL) & _trend_reverses(contrasts, z)

    # A bend that fades with time is still a U or a hump, if it shows over all times too.
    overall_bend = z[:, BEND]
    fades = (shape == BEND) & (time_weight == CROSSING) & (np.abs(overall_bend) > CLEAR_Z)
    time_weight[fades] = OVERALL
    is_positive[fades] = overall_bend[fades] > 0

    # Each rule overrides those above it.
    codes = np.where(is_positive, RISING, FALLING)
    codes[time_weight == LATE] = AT_LAST
    codes[time_weight == EARLY] = AT_FIRST
    codes[reverses] = SPREADING
    codes[shape == WAVE] = WAVY
    codes[(shape == BEND) & is_positive] = U
    codes[(shape == BEND) & ~is_positive] = HUMP
    codes[time_weight == CROSSING] = SPREADING
    return codes


def _trend_reverses(contrasts: Contrasts, z: Floats) -> Flags:
    """Flag the features whose trend clearly rises at one end of time, and falls at the other."""
    time_weights = contrasts.time_weights
    is_at_an_end = (time_weights == EARLY) | (time_weights == LATE) | (time_weights == LAST)
    z_at_ends = z.T[(contrasts.shapes == TREND) & is_at_an_end]
    rises = (z_at_ends > CLEAR_Z).any(axis=0)
    falls = (z_at_ends < -CLEAR_Z).any(axis=0)
    return rises & falls


def describe_weights(contrasts: Contrasts, weights: Floats | None, survival: bool) -> str:
    """Say what a study's signal looks like, from the (c,) weights that it taught."""
    if weights is None:
        return "no weights were learnt from the features, so p_weighted is p_value"
    prefixes = _SURVIVAL_PREFIXES if survival else _UNCENSORED_PREFIXES
    totals: dict[str, float] = {}
    for position, weight in enumerate(weights):
        prefix = prefixes[contrasts.time_weights[position]]
        phrase = prefix + _SHAPE_PHRASES.get(contrasts.shapes[position], _END_PHRASE)
        totals[phrase] = totals.get(phrase, 0.0) + weight

    ascending = sorted(totals, key=lambda phrase: totals[phrase])
    first = ascending[-1]
    second = ascending[-2]
    if totals[first] > 0.5:
        where = f"mostly in {first} ({totals[first]:.0%})"
    else:
        where = f"led by {first} ({totals[first]:.0%}) and {second} ({totals[second]:.0%})"
    return f"the evidence is {where}, so the q-values give those tests more weight"
