"""Twins of the least squares within cells of `numerics/bases/cells.py`.

Each fit is small, so numpy spends longer on calling BLAS and on passing through memory than on its
sums. These take one fit at a time through every step, while its columns are in the cache.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints, aligned_empty
from qascreen.numerics.bases.cells import CellModels, RidgeSteps
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled._inlining import inlined, inlined_sums
from qascreen.numerics.compiled.decorators import kernel

AT_ONCE = (
    4  # columns that one loop over the rows takes, so that they share its loads and its set-up
)


class _CellWorkspace(NamedTuple):
    """What one fit writes, and the next overwrites."""

    centred: Floats  # (c, n) X
    weighted: Floats  # (n,) one vector times the weights
    factor: Floats  # (c, c) the lower triangle L. Its diagonal is inverted, which spares divisions
    right: Floats  # (c,) the right-hand side of the normal equations
    solution: Floats  # (c,)

    @classmethod
    def of(cls, models: CellModels) -> "_CellWorkspace":
        _, n_columns, n_rows = models.columns.shape
        return cls(
            centred=aligned_empty(n_columns, n_rows),
            weighted=aligned_empty(n_rows),
            factor=np.empty((n_columns, n_columns)),
            right=np.empty(n_columns),
            solution=np.empty(n_columns),
        )


def centred_in_cells(columns: Floats, weights: Floats, bounds: Ints) -> Floats:
    """Give (b, c, n) columns less each cell's weighted mean."""
    out = aligned_empty(*columns.shape)
    _centre_each(plain(columns, float), plain(weights, float), plain(bounds, np.uint64), out)
    return out


def ridge_steps(
    models: CellModels, fits: Ints, weights: Floats, residuals: Floats, coefficients: Floats
) -> RidgeSteps:
    """Take a step of iteratively reweighted least squares in some of the models."""
    out = RidgeSteps(
        steps=np.empty(coefficients.shape),
        moves=np.empty((len(fits), models.columns.shape[2])),
        chi_squared=np.empty(len(fits)),
    )
    state = (plain(weights, float), plain(residuals, float), plain(coefficients, float))
    _step_each(_plain_models(models), plain(fits, np.int64), state, _CellWorkspace.of(models), out)
    return out


def ridge_residuals(models: CellModels, weights: Floats, vectors: Floats) -> Floats:
    """Give the residuals of each model's (b, s, n) vectors."""
    out = aligned_empty(*vectors.shape)
    work = _CellWorkspace.of(models)
    _subtract_each(_plain_models(models), plain(weights, float), plain(vectors, float), work, out)
    return out


def _plain_models(models: CellModels) -> CellModels:
    columns = plain(models.columns, float)
    return CellModels(columns, plain(models.bounds, np.uint64), float(models.ridge))


@kernel
def _centre_each(columns: Floats, weights: Floats, bounds: Ints, out: Floats) -> None:
    for f in range(len(columns)):
        _centre(columns[f], weights[min(f, len(weights) - 1)], bounds, out[f])


@kernel
def _step_each(
    models: CellModels,
    fits: Ints,
    state: tuple[Floats, Floats, Floats],
    work: _CellWorkspace,
    out: RidgeSteps,
) -> None:
    weights, residuals, coefficients = state
    centred, _, factor, scores, step = work
    for k in range(len(fits)):
        _factorise(models, fits[k], weights[min(k, len(weights) - 1)], work)
        _project(centred, len(centred), residuals[min(k, len(residuals) - 1)], scores)
        for j in range(len(scores)):
            scores[j] -= models.ridge * coefficients[k, j]
        _solve(factor, scores, step)

        out.chi_squared[k] = 0.0
        for j in range(len(step)):
            out.steps[k, j] = step[j]
            out.chi_squared[k] += step[j] * scores[j]
        moves = out.moves[k]
        for i in range(len(moves)):
            moves[i] = 0.0
        _add_combination(centred, step, 1.0, moves)


@kernel
def _subtract_each(
    models: CellModels, weights: Floats, vectors: Floats, work: _CellWorkspace, out: Floats
) -> None:
    centred, weighted, factor, right, slopes = work
    for f in range(len(vectors)):
        own_weights = weights[min(f, len(weights) - 1)]
        _factorise(models, f, own_weights, work)
        _centre(vectors[f], own_weights, models.bounds, out[f])
        for k in range(vectors.shape[1]):
            for i in range(len(weighted)):
                weighted[i] = own_weights[i] * out[f, k, i]
            _project(centred, len(centred), weighted, right)
            _solve(factor, right, slopes)
            _add_combination(centred, slopes, -1.0, out[f, k])


@inlined
def _factorise(models: CellModels, f: int, weights: Floats, work: _CellWorkspace) -> None:
    """Centre model f's columns in the workspace, and find L such that L L' = X W X' + ridge I."""
    columns, bounds, ridge = models
    centred, weighted, factor, row, _ = work
    _centre(columns[f], weights, bounds, centred)

    for j in range(len(centred)):
        for i in range(len(weights)):
            weighted[i] = weights[i] * centred[j, i]
        _project(centred, j + 1, weighted, row)
        row[j] += ridge
        for k in range(j + 1):
            remainder = row[k]
            for earlier in range(k):
                remainder -= factor[j, earlier] * factor[k, earlier]
            if k < j:
                factor[j, k] = remainder * factor[k, k]
            else:
                # No pivot is truly below the ridge, though rounding could make it so.
                factor[j, j] = 1 / np.sqrt(max(remainder, ridge))


@inlined
def _solve(factor: Floats, right: Floats, out: Floats) -> None:
    """Solve ``L L' out = right``, by substituting forwards and then backwards."""
    size = len(right)
    for j in range(size):
        remainder = right[j]
        for k in range(j):
            remainder -= factor[j, k] * out[k]
        out[j] = remainder * factor[j, j]
    for j in range(size - 1, -1, -1):
        remainder = out[j]
        for k in range(j + 1, size):
            remainder -= factor[k, j] * out[k]
        out[j] = remainder * factor[j, j]


@inlined_sums
def _centre(columns: Floats, weights: Floats, bounds: Ints, out: Floats) -> None:
    """Write (c, n) columns, centred in each cell. Unsigned bounds let the loops vectorise."""
    for cell in range(len(bounds) - 1):
        start = bounds[cell]
        stop = bounds[cell + 1]
        total_weight = 0.0
        for i in range(start, stop):
            total_weight += weights[i]
        for j in range(len(columns)):
            total = 0.0
            for i in range(start, stop):
                total += weights[i] * columns[j, i]
            mean = total / total_weight if total_weight > 0 else 0.0
            for i in range(start, stop):
                out[j, i] = columns[j, i] - mean


@inlined_sums
def _project(columns: Floats, count: int, vector: Floats, out: Floats) -> None:
    """Set ``out[j]`` to ``columns[j] @ vector``, for the first `count` columns."""
    for start in range(0, count, AT_ONCE):
        a, b, c, d = _next_columns(start, count)
        with_a = with_b = with_c = with_d = 0.0
        for i in range(len(vector)):
            with_a += columns[a, i] * vector[i]
            with_b += columns[b, i] * vector[i]
            with_c += columns[c, i] * vector[i]
            with_d += columns[d, i] * vector[i]
        out[a] = with_a
        out[b] = with_b
        out[c] = with_c
        out[d] = with_d


@inlined_sums
def _add_combination(columns: Floats, coefficients: Floats, sign: float, out: Floats) -> None:
    """Add ``sign * coefficients @ columns`` to `out`."""
    for start in range(0, len(columns), AT_ONCE):
        a, b, c, d = _next_columns(start, len(columns))
        # A column that is named again must not be added again.
        of_a = sign * coefficients[a]
        of_b = sign * coefficients[b] if b > a else 0.0
        of_c = sign * coefficients[c] if c > b else 0.0
        of_d = sign * coefficients[d] if d > c else 0.0
        for i in range(len(out)):
            first_two = of_a * columns[a, i] + of_b * columns[b, i]
            last_two = of_c * columns[c, i] + of_d * columns[d, i]
            out[i] += first_two + last_two


@inlined
def _next_columns(start: int, count: int) -> tuple[int, int, int, int]:
    """Name four of `count` columns, from `start` on. Where they run out, the last is repeated."""
    last = count - 1
    return start, min(start + 1, last), min(start + 2, last), min(start + 3, last)


def warm_up() -> None:
    """Compile every kernel for every type that it takes."""
    columns = np.ones((1, 1, 2))
    weights = np.ones((1, 2))
    models = CellModels(columns, bounds=np.array([0, 2]), ridge=1.0)
    centred_in_cells(columns, weights, models.bounds)
    ridge_steps(models, np.zeros(1, int), weights, weights, np.zeros((1, 1)))
    ridge_residuals(models, weights, columns)
