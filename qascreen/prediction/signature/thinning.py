"""Approximate a dense risk index by a few of its features.

The dense index has already pooled the weak effects of hundreds of features, so it is a far less
noisy target than the outcome. Forward least squares picks the features that follow it best.
"""

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.core.response import usual_size
from qascreen.prediction.signature.index import Index, split_by_term

CANDIDATES = 4  # times n / log n, from the top of the screen

# A column starts with a mean square of about 1. With less than this left, those chosen span it.
LEAST_MEAN_SQUARE = 1e-6
LEAST_GAIN = 1e-12  # of the target's sum of squares; a smaller gain is round-off
SMALLEST_SINGULAR_VALUE = 1e-6  # of the chosen columns, relative to the largest


def thinned(index: Index, designs: list[Floats], n_covariates: int, size: int) -> Index:
    """Keep the covariates and `size` features. `designs` has each term's (k, n) training design."""
    if len(designs) <= n_covariates + size:
        return index
    target = np.concatenate(index.coefficients) @ np.vstack(designs)
    n_candidates = max(usual_size(len(target), CANDIDATES), size)
    chosen = _forward_selection(designs[: n_covariates + n_candidates], target, n_covariates, size)
    if not chosen:
        chosen = [0]  # the target is flat, but an index needs a term

    chosen_designs = [designs[term] for term in chosen]
    design = np.vstack(chosen_designs)
    beta, *_ = np.linalg.lstsq(design.T, target, rcond=SMALLEST_SINGULAR_VALUE)
    return Index(
        positions=index.positions[chosen],
        terms=[index.terms[term] for term in chosen],
        coefficients=split_by_term(beta, chosen_designs),
    )


def _forward_selection(
    designs: list[Floats], target: Floats, n_covariates: int, size: int
) -> list[int]:
    """List the covariates, and up to `size` terms that each explain most of what is left.

    A column c gains ``(c' r)^2 / c' c``, where r is the target, and both are residuals on the
    columns that have been chosen. A term gains the sum of its columns' gains.
    """
    widths = [len(design) for design in designs]
    term_of_column = np.repeat(np.arange(len(designs)), widths)
    columns = np.vstack(designs)
    residual = target.copy()

    chosen = list(range(n_covariates))
    for term in chosen:
        _project_out(np.flatnonzero(term_of_column == term).tolist(), columns, residual)

    for _ in range(size):
        squares = np.einsum("ji,ji->j", columns, columns)
        squares[squares <= LEAST_MEAN_SQUARE * len(target)] = np.inf
        column_gains = (columns @ residual) ** 2 / squares
        gains = np.bincount(term_of_column, column_gains, len(designs))
        gains[chosen] = -1.0  # below any other term's

        best = int(np.argmax(gains))
        if gains[best] <= LEAST_GAIN * (target @ target):
            break
        chosen.append(best)
        _project_out(np.flatnonzero(term_of_column == best).tolist(), columns, residual)
    return sorted(chosen)


def _project_out(chosen: list[int], columns: Floats, residual: Floats) -> None:
    """Make the (k, n) `columns` and the `residual` orthogonal to some columns, in place."""
    for column in chosen:
        square = columns[column] @ columns[column]
        if square <= LEAST_MEAN_SQUARE * len(residual):
            continue
        direction = columns[column] / np.sqrt(square)
        columns -= np.outer(columns @ direction, direction)
        residual -= (residual @ direction) * direction
