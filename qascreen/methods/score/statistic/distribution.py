"""The distribution of the residuals under the null. Case weights and clusters enter here."""

from typing import Any, NamedTuple

import numpy as np

from qascreen.core.arrays import SINGLE_FROM, Floats, Ints, aligned_zeros
from qascreen.core.response import Response
from qascreen.methods.score.statistic.centring import RiskSetTerms
from qascreen.methods.score.statistic.nested import NestedSets
from qascreen.methods.score.statistic.residuals import Residuals
from qascreen.numerics.grouped import divide_or_zero, sum_by_group
from qascreen.numerics.ranks import normal_score

NEIGHBOURHOODS = np.array([-2.2, -1.3, -0.45, 0.45, 1.3, 2.2])  # along the predictor's normal score
PRIOR_SUBJECTS = 5.0  # at the overall moments, which steady a thin neighbourhood
CASE_COHORT = 1 / 3  # the slope of the log weight on the residual, from which weights follow it


class Neighbours:
    """Averages over the rows with a like linear predictor."""

    def __init__(self, predictor: Floats, shares: Floats | None) -> None:
        self.predictor, self.shares, self._near = predictor, shares, np.ones((0, 0))

    def __call__(self, values: Floats, mass: Floats) -> Floats:
        values, near = values * mass, self.near()
        overall = divide_or_zero(values.sum(axis=-1), mass.sum(axis=-1))[..., None]
        means = (values @ near.T + PRIOR_SUBJECTS * overall) / (mass @ near.T + PRIOR_SUBJECTS)
        return (mass > 0) * (means @ near)

    def near(self) -> Floats:
        """Give each row's share in each neighbourhood."""
        if not self._near.size and np.ptp(self.predictor) <= 1e-9:
            self._near = np.ones((1, len(self.predictor)))
        elif not self._near.size:
            along = normal_score(self.predictor.round(9), self.shares)
            hats = np.eye(len(NEIGHBOURHOODS))
            self._near = np.array([np.interp(along, NEIGHBOURHOODS, hat) for hat in hats])
        return self._near


class Clusters(NamedTuple):
    """A cluster's variance is a share of its rows' own, plus the square of a sum of loadings."""

    numbers: Ints  # (n,)
    independent: Floats  # (sets, k)
    loadings: Floats  # (sets, k, n)


class OwnTotals(NamedTuple):
    """Sums over the rows that each of b features has, for k residuals. b is 1 if all are alike."""

    weight: Floats  # (b, 1)
    residuals: Floats  # (b, k)
    squares: Floats  # of each subject's residual
    events: Floats  # their squared jumps, in the measure of the squares
    variances: Floats


class NullDistribution(NamedTuple):
    """What shapes are set against: one set for all features, or one for each."""

    moments: Floats  # (sets, 4, k, n) as in `Residuals`, times the case weights
    terms: RiskSetTerms | None
    clusters: Clusters | None
    by_row: Floats  # (n, 1 + 4k) the terms of `OwnTotals`, if there is one set
    totals: Floats  # (sets, 1 + 4k) their sums over all rows
    inflation: Floats  # (sets, k) makes up for the degrees of freedom that were spent
    sampling: Floats  # (sets, 1) how far the case weights follow the outcome, from 0 to 1
    mean_square_weight: float
    exact: bool  # the log-rank test's variance holds, and needs no sandwich
    nested: NestedSets | None = None  # the `terms` in a quicker form, if they have one

    def own_totals(self, gaps: Any) -> OwnTotals:
        """Sum over each feature's rows. `gaps` is as in `Shapes`."""
        sums = self.totals
        if gaps is not None and len(self.by_row):
            sums = sums - gaps @ self.by_row
            # Rounding must not pass for rows where the gaps have left none.
            sums = np.where(np.abs(sums) > 1e-6 * np.abs(self.totals), sums, 0.0)
        return OwnTotals(sums[:, :1], *sums[:, 1:].reshape(len(sums), 4, -1).swapaxes(0, 1))

    def placed(self, places: Ints, n: int, dtype: Any) -> "NullDistribution":
        """Put the rows at some of n places, where the features have them."""

        def spread(values: Any, dtype: Any = dtype) -> Any:
            out = aligned_zeros(*values.shape[:-1], n, dtype=dtype)
            out[..., places] = values
            return out

        terms, clusters, nested = self.terms, self.clusters, None
        if terms is not None:
            terms = terms.placed(places)
            if self.exact and len(places) == n < SINGLE_FROM:
                nested = NestedSets.of(terms, n)
        if clusters is not None:
            numbers, loadings = spread(clusters.numbers, np.uint32), spread(clusters.loadings)
            clusters = Clusters(numbers, clusters.independent, loadings)
        by_row = np.zeros((n, self.by_row.shape[1]), dtype)
        by_row[places] = self.by_row
        moments = spread(self.moments)
        return self._replace(
            moments=moments, terms=terms, clusters=clusters, by_row=by_row, nested=nested
        )


class _Subjects:
    """Sums over the spells of each subject."""

    def __init__(self, response: Response) -> None:
        shares, self.numbers = response.subject_fractions, response.subject_numbers
        self.split, self.count = shares is not None, response.n_subjects
        self.shares = np.ones(len(response)) if shares is None else shares
        self.repeat = bool(np.bincount(self.numbers, response.event).max() > 1)

    def whole(self, values: Floats) -> Floats:
        """Give each row its subject's sum."""
        return (
            sum_by_group(values, self.numbers, self.count)[..., self.numbers]
            if self.split
            else values
        )


def null_distribution(
    residuals: Residuals,
    response: Response,
    neighbours: Neighbours,
    functions: int,
    terms: RiskSetTerms | None,
    modelled: bool = True,
    present: Any = True,
) -> NullDistribution:
    """Weigh the residuals, of a model that has covariates if it is `modelled`."""
    subjects, w = _Subjects(response), response.case_weights * present
    weighted, counted = np.ptp(response.case_weights) > 1e-9, subjects.shares * (w > 0)
    k, n = residuals.values.shape[-2:]
    moments = np.empty((residuals.values.size // (k * n), 4, k, n))
    values, variances, third, jumps = parts = moments.swapaxes(0, 1)
    for out, each, factor in zip(parts, residuals, (w, w * w, w * w * w, w), strict=True):
        np.multiply(each, factor, out=out)
    whole, sampling = subjects.whole(values), np.zeros((len(moments), 1))
    squares = whole * whole
    if weighted:
        # In a case-cohort sample a row's own exposure says little, since the rows that were not
        # sampled are missing from it. It then takes the moments of its neighbours.
        overall = subjects.whole(residuals.values[..., :1, :])
        sampling += _outcome_dependence(overall, counted, response.case_weights)
        share = sampling[:, :, None]
        variances += share * (subjects.shares * neighbours(squares, counted) - variances)
        third += share * (subjects.shares * neighbours(squares * whole, counted) - third)

    counted = np.broadcast_to(counted, (len(moments), 1, n))[:, 0]
    size, strata = counted.sum(axis=1, keepdims=True).clip(1), response.stratum_numbers
    within = (
        1 - (sum_by_group(counted, strata, strata.max() + 1) > 0).sum(axis=1, keepdims=True) / size
    )
    spent = 1 - within + functions / size + np.zeros(k)
    clusters, marginal = None, variances
    if subjects.repeat:
        clusters = _shared_frailty(moments, response)
        marginal = variances + clusters.loadings * subjects.whole(clusters.loadings)
        bursts = divide_or_zero((squares * whole) @ subjects.shares, third.sum(axis=2))
        third *= np.maximum(bursts, 1)[:, :, None]
    elif response.n_clusters < subjects.count:
        clusters, spent = _exchangeable(moments, response, subjects, spent)

    squares, events = squares * subjects.shares, jumps * jumps
    scatter = squares.sum(axis=2)
    events *= divide_or_zero(scatter, events.sum(axis=2))[:, :, None]
    own = np.reshape(w * subjects.shares, (-1, 1, n)), values, squares, events, marginal
    by_row = np.vstack([each[0] for each in own]).T if terms else np.empty((0, 0))
    plain = not (modelled or weighted or clusters) and response.competing is None
    exact, total = plain and response.survival, variances.sum(axis=2)
    if subjects.split and not (exact or clusters):  # so that the sandwich sums by subject
        clusters = Clusters(subjects.numbers.astype(np.uint32), 1 + 0 * total, 0 * values)
    inflation = (
        divide_or_zero(total, scatter) if exact else divide_or_zero(1 + 0 * spent, 1 - spent)
    )
    if terms is not None and response.survival and not exact:
        # Centring in the risk sets has already paid for the strata.
        left = sampling * within * total + (1 - sampling) * (total - terms.lost)
        inflation *= divide_or_zero(within * total, left)
    return NullDistribution(
        moments, terms, clusters, by_row, np.hstack([each.sum(axis=2) for each in own]),
        inflation, sampling, float(np.average(response.case_weights**2, weights=subjects.shares)), exact,
    )  # fmt: skip


def _outcome_dependence(residuals: Floats, counted: Floats, case_weights: Floats) -> Floats:
    """Measure the slope of the log weight on the standardised residual, as a share of the most."""
    size = counted.sum(axis=-1)
    centred = residuals - divide_or_zero((residuals * counted).sum(axis=-1), size)[..., None]
    spread = np.sqrt((centred**2 * counted).sum(axis=-1) * size)
    slope = divide_or_zero(np.abs((centred * counted) @ np.log(case_weights)), spread)
    return np.minimum(slope / CASE_COHORT, 1).reshape(-1, 1)


def _shared_frailty(moments: Floats, response: Response) -> Clusters:
    """Let repeated events have a frailty, which multiplies all of a cluster's expected events."""
    numbers, count = response.cluster_numbers, response.n_clusters
    expected = moments[:, 3] - moments[:, 0]
    seen, most = (sum_by_group(np.array([moments[:, 0], expected]), numbers, count) ** 2).sum(
        axis=-1
    )
    frailty_variance = divide_or_zero(seen - moments[:, 1].sum(axis=2), most).clip(0)
    loadings = np.sqrt(frailty_variance)[:, :, None] * expected
    return Clusters(numbers.astype(np.uint32), np.ones(seen.shape), loadings)


def _exchangeable(
    moments: Floats, response: Response, subjects: _Subjects, spent: Floats
) -> tuple[Clusters, Floats]:
    """Let a cluster's subjects share one correlation. Return the share that is then `spent` too.

    Centring a stratum makes its subjects look less alike than they are, by a cluster's worth.
    """
    numbers, strata, shares = response.cluster_numbers, response.stratum_numbers, subjects.shares
    deviations = divide_or_zero(moments[:, 1], np.sqrt(subjects.whole(moments[:, 1])))
    parts = np.array([moments[:, 0], deviations])
    together = (sum_by_group(parts, numbers, response.n_clusters) ** 2).sum(axis=-1)
    seen, most = together - subjects.whole(parts) ** 2 @ shares
    cells = np.unique(numbers * len(response) + strata, return_inverse=True)[1]
    partners = (np.bincount(cells, shares)[cells] - 1).clip(0)
    pairs = shares @ (np.bincount(numbers, shares)[numbers] - 1)
    centring = shares @ (partners / np.bincount(strata, shares)[strata]) / max(pairs, 1)
    usual = np.average(partners, weights=shares)
    correlation = divide_or_zero(seen, most.round(9)) * (1 - spent) + centring
    correlation = np.clip(correlation / max(1 - centring * usual, 0.25), 0, 0.99)
    loadings = np.sqrt(correlation)[:, :, None] * deviations
    spent = np.maximum(spent, np.minimum(spent * (1 + correlation * usual), 0.9))
    return Clusters(numbers.astype(np.uint32), 1 - correlation, loadings), spent
