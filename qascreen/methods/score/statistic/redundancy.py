"""Count how many features say the same as each one: the sum of its squared correlations.

Genetics calls it the LD score. No feature's values are kept for it. Each trend is folded into a
few sums with random signs (a count sketch), which keeps its correlations on average.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.response import Response
from qascreen.jit.compiled import kernel
from qascreen.jit.instructions import larger, smaller, unsigned
from qascreen.jit.loops import dot

SKETCH_WIDTH = 64
SKETCH_LENGTH = 200.0  # to which a sketch is scaled, so that its entries fit in a byte
CHUNK = 20_000  # sketches that are held as floats at once


def sketch_plan(response: Response, anchors: Callable[[], Floats]) -> tuple[Ints, Floats]:
    """Give each row the sum that its subject goes to, and its factor there.

    Subjects are dealt in order of outcome. Ties go by a few features' values, the `anchors`, so
    that sorting the data's rows changes no q-value.
    """
    order: Ints = np.arange(len(response))
    time = response.time
    if (time[1:] == time[:-1]).any():
        order = _lexical_order([time, ~response.event, ~response.ended, *anchors()[::-1]])
    subjects, last = response.subject_numbers, np.empty(response.n_subjects, int)
    last[subjects[order]] = np.arange(len(order))
    turns = (np.cumsum(np.bincount(last, minlength=len(order))) - 1)[last[subjects]]
    signs = np.random.RandomState(0).randint(2, size=len(last)) * 2.0 - 1  # its stream is frozen
    shares = 1.0 if response.subject_fractions is None else response.subject_fractions
    return turns % SKETCH_WIDTH, signs[turns] * shares


def _lexical_order(keys: list[Any]) -> Ints:
    """Sort by each key in turn, but only the rows that the earlier ones leave tied."""
    order = np.arange(len(keys[0]))
    at, groups = order.copy(), np.zeros(len(order), int)
    for key in keys:
        order[at] = rows = order[at][np.lexsort((key[order[at]], groups))]
        values = key[rows]
        same = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
        same &= groups[1:] == groups[:-1]
        tied = np.r_[same, False] | np.r_[False, same]
        at, groups = at[tied], np.cumsum(np.r_[True, ~same])[tied]
        if not len(at):
            break
    return order


def sketched(lines: Floats, sums: Ints, factors: Floats) -> Ints:
    """Fold the first of each feature's (b, s, n) lines."""
    out = np.empty((len(lines), SKETCH_WIDTH), np.int8)
    _fold(lines, sums, factors, np.zeros(SKETCH_WIDTH), out)
    return out


@kernel
def _fold(lines: Floats, sums: Ints, factors: Floats, sketch: Floats, out: Ints) -> None:
    for f in range(len(lines)):
        line = lines[f, 0]
        for i in range(len(line)):
            sketch[unsigned(sums[i])] += factors[i] * line[i]
        scale = SKETCH_LENGTH / np.sqrt(dot(sketch, sketch, len(sketch)) + 1e-300)
        for j in range(len(sketch)):
            out[f, j], sketch[j] = smaller(larger(np.rint(scale * sketch[j]), -127.0), 127.0), 0.0


def redundancies(sketches: Ints, subjects: int) -> Floats:
    """Sum each feature's squared correlations with all, less what chance gives: 1 or more."""
    parts = [slice(start, start + CHUNK) for start in range(0, len(sketches), CHUNK)]
    gram, squares = np.zeros((SKETCH_WIDTH, SKETCH_WIDTH)), np.empty(len(sketches))
    for part in parts:
        own = sketches[part].astype(np.float32)
        gram += own.T @ own
    for part in parts:
        own = sketches[part].astype(np.float32)
        squares[part] = np.einsum("fj,fj->f", own @ gram.astype(np.float32), own)
    chance = 1 / max(min(subjects - 1, SKETCH_WIDTH), 2)
    features = np.trace(gram) / SKETCH_LENGTH**2
    found = (squares / SKETCH_LENGTH**4 - chance * features) / (1 - chance)
    return np.maximum(found, 1.0).astype(np.float32)
