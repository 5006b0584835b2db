"""Each row's quantile, given its covariates and its stratum alone."""

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.response import MATCHED_SET, SUBJECT_COUNT_TOLERANCE, Response
from qascreen.numerics.bases.covariates import EVENTS_PER_KNOT, MOST_KNOTS, Covariates
from qascreen.numerics.quantile.linear import LinearFits, fit_linear
from qascreen.numerics.quantile.marginal import QUANTILE_SLACK
from qascreen.numerics.quantile.observed import Observed
from qascreen.numerics.quantile.problems import Designs

ROWS_PER_SPLINE_TERM = 4  # in the thinner tail, without which the covariates enter as lines
MOST_INTERCEPTS = 50  # that are fitted beside the covariates. More are fitted after them
LEAST_KEPT = 0.75  # of the rows that lines keep within follow-up, which splines must keep too


def rows_in_tail(response: Response, tau: float) -> float:
    """Count the rows on the thinner side of a quantile, on which a fit of it rests."""
    below = min(tau * response.n_subjects, response.event.sum())
    above = (1 - tau) * response.n_subjects
    return float(min(below, above))


def covariate_columns(covariates: Covariates, response: Response, tau: float) -> Floats:
    """Span the covariates' splines, with as many knots as the rows beyond the quantile can bear."""
    rows = rows_in_tail(response, tau)
    knots = rows / EVENTS_PER_KNOT / np.sqrt(max(len(covariates.x), 1))
    splines = covariates.basis(int(np.clip(knots, 1, MOST_KNOTS)))
    if rows < ROWS_PER_SPLINE_TERM * len(splines):
        return covariates.basis()
    return splines


def intercepts(groups: Ints) -> Floats:
    """Make the indicator of each of some groups, which are numbered from 0."""
    return (groups == np.arange(groups.max() + 1)[:, None]).astype(float)


def fit_alone(columns: Floats, observed: Observed, tau: float) -> LinearFits:
    """Fit one model of some (k, n) columns, on all the rows."""
    n = columns.shape[1]
    designs = Designs(shared=columns, own=np.empty((1, 0, n)))
    return fit_linear(designs, observed, np.ones((1, n), bool), tau)


def groups_with_own_quantile(response: Response) -> Ints:
    """Number the strata from 0, with all the matched sets as one: they have no quantiles."""
    strata = response.stratum_numbers
    sizes = np.bincount(strata, response.subject_fractions)
    has_own = sizes + SUBJECT_COUNT_TOLERANCE >= MATCHED_SET
    _, groups = np.unique(np.where(has_own[strata], strata, -1), return_inverse=True)
    return groups


def null_quantiles(
    response: Response, observed: Observed, covariates: Covariates, tau: float
) -> Floats:
    """Give each row's quantile of `observed.y`, or inf where follow-up does not reach it."""
    groups = groups_with_own_quantile(response)
    if len(covariates.x) == 0:
        return group_quantiles(observed.y, observed, groups, tau)

    has_few_groups = groups.max() < MOST_INTERCEPTS
    constants = intercepts(groups if has_few_groups else np.zeros_like(groups))
    columns = np.vstack([constants, covariate_columns(covariates, response, tau)])
    # Where a level lies past the usual reach for most rows, they are used as far as they go.
    overall = group_quantiles(observed.y, observed, np.zeros_like(groups), tau)
    reach = np.maximum(observed.reach, np.where(np.isfinite(overall), overall, -np.inf))
    fit = fit_alone(columns, observed._replace(reach=reach), tau)
    if fit.used.mean() < LEAST_KEPT:
        # With few events a spline runs off at its end, and each fit that follows loses more rows.
        lines = np.vstack([constants, covariates.basis()])
        of_lines = fit_alone(lines, observed._replace(reach=reach), tau)
        if fit.used.sum() < LEAST_KEPT * of_lines.used.sum():
            fit = of_lines

    residuals = fit.residuals[0]
    quantiles = observed.y - residuals
    if not has_few_groups:
        quantiles += group_quantiles(residuals, observed, groups, tau)
    return np.where(fit.used[0], quantiles, np.inf)


def group_quantiles(values: Floats, observed: Observed, groups: Ints, tau: float) -> Floats:
    """Give each row the lower quantile of some (n,) values in its group, or inf if there is none.

    It is the least value by which the events' weights add up to `tau` of the subjects'.
    """
    order = np.lexsort([values, groups])
    sorted_groups = groups[order]
    weights = observed.event_weights[order]
    totals = np.bincount(groups, observed.event_weights)
    before_group = np.cumsum(totals) - totals
    reached = np.cumsum(weights) - before_group[sorted_groups]

    wanted = (tau - QUANTILE_SLACK) * np.bincount(groups, observed.subject_weights)
    is_far_enough = (reached >= wanted[sorted_groups]) & (weights > 0)
    quantiles = np.full(len(totals), np.inf)
    np.minimum.at(quantiles, sorted_groups[is_far_enough], values[order][is_far_enough])
    return quantiles[groups]
