"""Approximate a dense risk index by a few of its features.

The dense index has already pooled the weak effects of hundreds of features, so it is a far less
noisy target than the outcome. Forward least squares picks the features that follow it best.
"""

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.core.response import usual_size
from qascreen.prediction.signature.index import Index

CANDIDATES = 4  # times n / log n, from the top of the screen


def thinned(index: Index, rows: list[Floats], given: int, size: int) -> Index:
    """Keep the covariates, and `size` others. `rows` holds each term's training values."""
    if len(rows) <= given + size:
        return index
    target = np.concatenate(index.coefficients) @ np.vstack(rows)
    rows = rows[: given + max(usual_size(len(target), CANDIDATES), size)]
    owner = np.repeat(np.arange(len(rows)), [len(each) for each in rows])
    left, residual, chosen = np.vstack(rows), target.copy(), list[int]()
    while len(chosen) < given + size:
        squares = np.einsum("ji,ji->j", left, left)
        gains = (left @ residual) ** 2 / np.where(squares > 1e-6 * len(target), squares, np.inf)
        gains = np.bincount(owner, gains, len(rows))
        gains[chosen] = -1.0
        best = len(chosen) if len(chosen) < given else int(np.argmax(gains))
        if len(chosen) >= given and gains[best] <= 1e-12 * (target @ target):
            break
        chosen.append(best)
        for j in np.flatnonzero(owner == best):
            if (square := left[j] @ left[j]) > 1e-6 * len(target):
                unit = left[j] / np.sqrt(square)
                left -= np.outer(left @ unit, unit)
                residual -= (residual @ unit) * unit

    chosen = sorted(chosen) or [0]
    design = [rows[f] for f in chosen]
    beta = np.linalg.lstsq(np.vstack(design).T, target, rcond=1e-6)[0]
    parts = np.split(beta, np.cumsum([len(each) for each in design])[:-1])
    return Index(index.positions[chosen], [index.terms[f] for f in chosen], parts)
