"""Say in words what carried the evidence. The words describe the response."""

from typing import Any

import numpy as np

from qascreen.core.arrays import Floats, Ints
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

RISING, FALLING, U, HUMP, WAVY, SPREADING, AT_FIRST, AT_LAST, BY_LEVEL = range(9)
_WORDS = ["rising", "falling", "U", "hump", "wave", "spread", "early", "late", "levels"]
REVERSED = 2.5  # the z at the other end of time that makes an early or a late effect a crossing


def words(codes: Floats | Ints, survival: bool) -> np.ndarray:
    """Name the patterns. What is early or late for a time is a tail of any other response."""
    names = _WORDS if survival else [*_WORDS[:AT_FIRST], "lower", "upper", *_WORDS[BY_LEVEL:]]
    return np.array(names, object)[codes.astype(int)]


def strongest(contrasts: Contrasts, z: Floats) -> Ints:
    """Find each feature's best contrast. One of little weight must lead by more."""
    with np.errstate(divide="ignore"):
        return np.argmax(np.fmax(z * z, 0.0) + np.log(contrasts.weights), axis=1)


def patterns(contrasts: Contrasts, z: Floats) -> Ints:
    """Name the best contrast of each feature."""
    best = strongest(contrasts, z)
    shape, when, up = (
        contrasts.shapes[best],
        contrasts.time_weights[best],
        z[np.arange(len(z)), best] > 0,
    )
    at_an_end = (contrasts.time_weights[:, None] == [EARLY, LATE, LAST]).any(axis=1)
    ends = z.T[(contrasts.shapes == TREND) & at_an_end]
    reverses = (ends > REVERSED).any(axis=0) & (ends < -REVERSED).any(axis=0)
    reverses &= when != OVERALL
    # A bend that fades with time is still a U or a hump, if it shows over all times too.
    fading = (shape == BEND) & (when == CROSSING) & (np.abs(z[:, BEND]) > REVERSED)
    when, up = np.where(fading, OVERALL, when), np.where(fading, z[:, BEND] > 0, up)
    cases = [when == CROSSING, shape == BEND, shape == WAVE, reverses, when == EARLY, when == LATE]
    named: list[Any] = [SPREADING, np.where(up, U, HUMP), WAVY, SPREADING, AT_FIRST, AT_LAST]
    codes = np.where(up, RISING, FALLING)
    for case, code in zip(cases[::-1], named[::-1], strict=True):  # np.select takes twice as long
        codes = np.where(case, code, codes)
    return codes


def describe_weights(contrasts: Contrasts, weights: Floats | None, survival: bool) -> str:
    """Say what a study's signal looks like."""
    if weights is None:
        return "no weights were learnt from the features, so p_weighted is p_value"
    shapes = {TREND: "trends", BEND: "bends", RAW: "trends in the raw values", WAVE: "waves"}
    times = (
        ["", "early ", "late ", "crossing "]
        if survival
        else ["", "lower-tail ", "upper-tail ", "spreading "]
    )
    shares: dict[str, float] = {}
    for shape, when, weight in zip(contrasts.shapes, contrasts.time_weights, weights, strict=True):
        name = [*times, "late "][when] + shapes.get(shape, "one end of the features' range")
        shares[name] = shares.get(name, 0.0) + weight
    first, second = (
        f"{k} ({shares[k]:.0%})" for k in sorted(shares, key=shares.__getitem__)[:-3:-1]
    )
    where = f"mostly in {first}" if max(shares.values()) > 0.5 else f"led by {first} and {second}"
    return f"the evidence is {where}, so the q-values give those tests more weight"
