"""Say in a word what carried a feature's evidence. The words describe the response."""

from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...jit.compiled import kernel, routine
from ...jit.instructions import signed, unsigned
from ...jit.loops import fill
from .ranks import Ranking, rank
from .scores import FIRST_LEVEL, LAST_EVENTS, LEVELS, LOCATION, SPREAD
from .shapes import BEND, TREND
from .targets import Targets
from .z_scores import Statistics

RISING, FALLING, U, HUMP, WAVY, SPREADING, EARLY, LATE, BY_LEVEL = range(9)
_WORDS = ["rising", "falling", "U", "hump", "wave", "spread", "early", "late", "levels"]
# What a reading must gain in z^2 over a plain trend, since it is the best of several.
CURVE_COST, TAIL_COST = 1.0, 2.0
REVERSED = 2.5  # the z at the other end of time that makes an early or a late effect a crossing
BINS = 10
# A curve turns if its lesser arm has this z, or this share of the z of the best single step.
CLEAR_TURN, FAIR_TURN = 3.5, 0.45


def words(codes: Floats | Ints, survival: bool) -> np.ndarray:
    """Name the patterns. What is early or late for a time is a tail of any other response."""
    names = _WORDS if survival else [*_WORDS[:EARLY], "lower", "upper", *_WORDS[BY_LEVEL:]]
    return np.array(names, object)[codes.astype(int)]


def direction(z: Floats) -> Ints:
    """Name a trend."""
    return np.where(z > 0, RISING, FALLING)


def shape_patterns(z: Floats) -> tuple[Ints, Floats]:
    """Find which of a score's (b, 3) shapes does most, and its z^2 less its cost."""
    trend, bend, wave = z.T
    # A curve that turns well inside the range has a trend too.
    curve = bend**2 + np.minimum(trend**2, bend**2 / 2)
    merits = np.array([trend**2, curve - CURVE_COST, wave**2 - TAIL_COST])
    named: Any = [direction(trend), np.where(bend > 0, U, HUMP), WAVY]
    return np.choose(merits.argmax(axis=0), named), merits.max(axis=0)


def overall_patterns(found: Statistics, survival: bool) -> tuple[Ints, Ints]:
    """Set the best shape on location against the spread and the two ends of the response.

    Returns the patterns, and the number of the score on which each shows.
    """
    codes, shape = shape_patterns(found.z[:, :, LOCATION])
    trend, bend = found.z[:, TREND], found.z[:, BEND]
    early = np.maximum(trend[:, FIRST_LEVEL] ** 2, trend[:, FIRST_LEVEL + 1] ** 2)
    spread, one_end = trend[:, SPREAD] ** 2, [np.full(len(trend), EARLY), np.full(len(trend), LATE)]
    if survival:  # a level sums all earlier hazards, so the late ones need a contrast of their own
        location, later = trend[:, LOCATION], trend[:, SPREAD]
        early, late = np.maximum(early, (location - later) ** 2 / 2), (location + later) ** 2 / 2
        first, last = trend[:, FIRST_LEVEL + 1], trend[:, LAST_EVENTS]
        one_end[0][last * np.sign(first) < -REVERSED] = SPREADING
        one_end[1][first * np.sign(last) < -REVERSED] = SPREADING
    else:
        late = np.maximum(trend[:, -2] ** 2, trend[:, -1] ** 2)
        spread = np.maximum(spread, bend[:, SPREAD] ** 2 - CURVE_COST)
    # A curve is named as one even if it shows at only some levels.
    level = FIRST_LEVEL + np.abs(bend[:, LEVELS]).argmax(axis=1)
    curve = bend[np.arange(len(bend)), level]
    costs = np.array([0.0, CURVE_COST, TAIL_COST, TAIL_COST, CURVE_COST + TAIL_COST])[:, None]
    best = (np.array([shape, spread, early, late, curve**2]) - costs).argmax(axis=0)
    choices: Any = [codes, SPREADING, *one_end, np.where(curve > 0, U, HUMP)]
    return np.choose(best, choices), np.where(best == len(costs) - 1, level, LOCATION)


def straighten(
    codes: Ints, features: Ints, scores: Ints, ranking: Ranking, targets: Targets
) -> None:
    """Rename as a trend each of some features' curves that never turns, such as a step."""
    features = features[(codes[features] >= U) & (codes[features] <= WAVY)]
    if len(features):
        scratch = np.zeros((2, ranking.x.shape[1])), np.zeros((2, BINS + 1))
        _straighten(codes, features, scores, ranking, targets, *scratch)


@kernel
def _straighten(
    codes: Ints,
    features: Ints,
    scores: Ints,
    ranking: Ranking,
    targets: Targets,
    ranks: Floats,
    below: Floats,
) -> None:
    for f in features:
        own = f % len(targets.roots)
        rank(ranking, f, ranks[0], ranks[1])
        _sum_below_cuts(ranks[1], targets.scores[own, scores[f]], targets.roots[own], below)
        step = dip = peak = 0.0
        for low in range(1, BINS):
            z = _rise(below, signed(0), low, signed(BINS))
            step = z if abs(z) > abs(step) else step
            for high in range(low + 1, BINS):
                left = _rise(below, signed(0), low, high)
                right = _rise(below, low, high, signed(BINS))
                dip, peak = max(dip, min(-left, right)), max(peak, min(left, -right))
        turn = dip if codes[f] == U else peak if codes[f] == HUMP else max(dip, peak)
        if turn < CLEAR_TURN and turn < FAIR_TURN * abs(step):
            codes[f] = RISING if step > 0.0 else FALLING


@routine
def _sum_below_cuts(ranks: Floats, score: Floats, root: Floats, below: Floats) -> None:
    """Sum the score, and the weights, over the rows below each of some evenly spaced ranks."""
    sums, mass = below[0], below[1]
    fill(sums, 0.0)
    fill(mass, 0.0)
    for i in range(len(root)):
        if root[i] > 0.0:
            cut = unsigned((ranks[i] + 0.5) * BINS + 1.0)
            sums[cut] += score[i] * root[i]
            mass[cut] += root[i] * root[i]
    for cut in range(1, BINS + 1):
        sums[cut] += sums[cut - 1]
        mass[cut] += mass[cut - 1]


@routine
def _rise(below: Floats, start: int, middle: int, stop: int) -> float:
    """Return the z by which the response is higher between two cuts than between the two before."""
    sums, mass = below[0], below[1]
    left, right = mass[middle] - mass[start], mass[stop] - mass[middle]
    if not (left > 0.0 and right > 0.0):
        return 0.0
    difference = (sums[middle] - sums[start]) / left - (sums[stop] - sums[middle]) / right
    return difference * np.sqrt(mass[BINS] * left * right / (left + right))
