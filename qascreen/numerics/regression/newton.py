"""Maximise any likelihood by Newton's method, for many fits at once.

This module chooses how the fits are made, and `iteration.py` takes the steps. The information costs
a pass over the rows for each column, so two kinds of large fit avoid most of it.

- Covariates that are in every fit are *shared*. They are stepped by their information in the fit
  of them alone, which one more feature hardly changes. A fit for which that stalls is made again
  with its whole information.
- In a fit of many rows and columns, the information is mostly updated from the change in the
  score (BFGS), and is computed only now and then.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import SINGLE_FROM, Floats, Ints, product_type
from qascreen.numerics.regression.iteration import Objective, Schedule, iterate, solve_information
from qascreen.numerics.regression.likelihood import Fits, Likelihood, weights_of

# A fit ends when one more step promises a smaller gain in log likelihood than its tolerance.
TOLERANCE = 1e-10
# This is enough under a ridge, and beside shared columns, where a fit that diverges stalls sooner.
BOUNDED_TOLERANCE = 1e-7
# This is enough for a large study's likelihood alone, since the last gain is added, to within 2%.
LIKELIHOOD_TOLERANCE = 1e-3

FEW_SHARED = 3  # shared columns, up to which their information costs less than the extra steps
BFGS_FROM_COLUMNS = 16  # columns of a large fit, from which its information is updated
BFGS_UPDATES = 20  # updates in a row, before the information is computed again
MOST_COPIED_CELLS = 2_000_000  # of shared columns, when fits are made with their whole information


class Shared(NamedTuple):
    """The q columns that are in every fit, with the fit of them alone."""

    columns: Floats  # (q, n)
    fitted: Floats  # (n,) the index
    covariance: Floats  # (q, q)
    # The columns as they enter matrix products: in single precision if there are many rows.
    # Later steps mend the rounding of earlier ones.
    coarse: Floats

    @classmethod
    def of(
        cls, likelihood: Likelihood, columns: Floats, ridge: float = 0.0, near: Floats | None = None
    ) -> "Shared":
        """Fit (q, n) columns. `near` is an index in their span to start from, if one is known."""
        n_columns, n_rows = columns.shape
        if n_columns == 0:
            return cls(columns, np.zeros(n_rows), covariance=np.empty((0, 0)), coarse=columns)
        fit = fit_one(likelihood, columns, ridge, near)
        coarse = columns.astype(product_type(n_rows))
        return cls(columns, fit.fitted, covariance=fit.covariance, coarse=coarse)


def maximise(
    likelihood: Likelihood,
    columns: Floats,
    weights: Floats,
    start: Floats,
    shared: Shared | None = None,
    ridge: float = 0.0,
) -> Fits:
    """Maximise ``l(start + beta @ columns + gamma @ shared) - ridge / 2 * |beta|^2`` for b fits.

    `columns` is (b, c, n), and should be of a moderate scale. `start` is (b, n), and `weights` is
    (b, n) or (1, n). Only beta is reported, with a covariance that allows for fitting gamma.
    """
    objective = Objective(likelihood, columns, weights, start, ridge)
    if shared is None or len(shared.columns) == 0:
        fits = _empty_fits(columns)
        iterate(objective, _plain_schedule(objective, with_errors=True), fits)
        return fits

    n_fits, n_columns, n_rows = columns.shape
    fits = _empty_fits(np.empty(columns.shape))
    unfinished: Ints = np.arange(n_fits)
    if len(shared.columns) > FEW_SHARED:
        likelihood_alone = n_columns == 0 and n_rows >= SINGLE_FROM
        schedule = Schedule(LIKELIHOOD_TOLERANCE if likelihood_alone else BOUNDED_TOLERANCE)
        unfinished = iterate(objective, schedule, fits, shared)

    batch_size = max(MOST_COPIED_CELLS // shared.columns.size, 1)
    for first in range(0, len(unfinished), batch_size):
        batch = unfinished[first : first + batch_size]
        refitted = _fit_with_whole_information(objective, batch, shared.columns)
        for whole, part in zip(fits, refitted, strict=True):
            whole[batch] = part
    return fits


def fit_one(
    likelihood: Likelihood, columns: Floats, ridge: float = 0.0, offset: Floats | None = None
) -> Fits:
    """Fit one model of (c, n) columns, and return it with no axis of fits.

    The penalty is ``ridge / 2`` times the sum of the squared coefficients.
    """
    if offset is None:
        offset = np.zeros(columns.shape[1])
    fits = maximise(likelihood, columns[None], likelihood.weights[None], offset[None], ridge=ridge)
    return Fits._make(field[0] for field in fits)


def fitted_index(likelihood: Likelihood, columns: Floats, ridge: float) -> Floats:
    """Fit (c, n) uncorrelated columns of unit variance under a ridge, and return only the index.

    The information of such columns is near a multiple of the identity. So a large fit can start
    from that, and need never compute it.
    """
    start = np.zeros((1, columns.shape[1]))
    if len(columns) == 0:
        return start[0]
    objective = Objective(likelihood, columns[None], likelihood.weights[None], start, ridge)
    fits = _empty_fits(objective.columns)
    iterate(objective, _plain_schedule(objective, with_errors=False), fits)
    return fits.fitted[0]


def _plain_schedule(objective: Objective, with_errors: bool) -> Schedule:
    """Choose how to iterate fits that have no shared columns."""
    _, n_columns, n_rows = objective.columns.shape
    is_large = n_rows >= SINGLE_FROM and n_columns >= BFGS_FROM_COLUMNS
    return Schedule(
        tolerance=BOUNDED_TOLERANCE if objective.ridge else TOLERANCE,
        updates=BFGS_UPDATES if is_large else 0,
        with_errors=with_errors,
    )


def _empty_fits(columns: Floats) -> Fits:
    """Make the record into which the fits of some (b, c, n) columns are written."""
    n_fits, n_columns, n_rows = columns.shape
    return Fits(
        log_likelihood=np.zeros(n_fits),
        coefficients=np.zeros((n_fits, n_columns)),
        last_step=np.zeros((n_fits, n_columns)),
        covariance=np.zeros((n_fits, n_columns, n_columns)),
        unidentified=np.zeros((n_fits, n_columns, n_columns)),
        fitted=np.empty((n_fits, n_rows)),
        columns=columns,
    )


def _fit_with_whole_information(objective: Objective, batch: Ints, shared_columns: Floats) -> Fits:
    """Make some fits with the shared columns as columns of their own, and report the rest."""
    own_columns = objective.columns[batch]
    copies = np.broadcast_to(shared_columns, (len(batch), *shared_columns.shape))
    whole = maximise(
        objective.likelihood,
        np.concatenate([copies, own_columns], axis=1),
        weights_of(batch, objective.weights),
        objective.start[batch],
        ridge=objective.ridge,
    )

    shared = slice(None, len(shared_columns))
    own = slice(len(shared_columns), None)
    covariance = whole.covariance[:, own, own]
    unidentified = whole.unidentified[:, own, own]
    # By the inverse of a partitioned matrix, V_oo^-1 V_os = -I_os I_ss^-1. That is minus the
    # regression of the own columns on the shared ones, in the metric of the information.
    minus_slopes = solve_information(covariance + unidentified, whole.covariance[:, own, shared])
    return Fits(
        log_likelihood=whole.log_likelihood,
        coefficients=whole.coefficients[:, own],
        last_step=whole.last_step[:, own],
        covariance=covariance,
        unidentified=unidentified,
        fitted=whole.fitted,
        columns=own_columns + minus_slopes @ shared_columns,
    )
