"""The residuals that test one quantile, and are blind to the others.

The null hypothesis is the paper's: the quantile q_i, given the covariates, does not depend on the
feature. So the chance of lying below q_i does not, and the residual is that indicator:

    m_i = [y_i < q_i] - tau

A censored time has, in its place, the martingale whose mean is the same up to a factor:

    m_i = integral up to q_i of dM_i(t) / (G(t-) S_i(t-))

Here S_i is the row's survival under the null model. Plain censoring weights would do if follow-up
ignored the feature. The martingale's mean is still 0 if follow-up depends on a null feature.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.response import Response
from qascreen.methods.score.statistic.residuals import Residuals, factor_for_ties
from qascreen.numerics.bases.covariates import Covariates
from qascreen.numerics.grouped import divide_or_zero, group_means
from qascreen.numerics.quantile.covariate_model import (
    group_quantiles,
    groups_with_own_quantile,
    null_quantiles,
)
from qascreen.numerics.quantile.linear import bandwidth
from qascreen.numerics.quantile.observed import (
    LEAST_FOLLOWED,
    Observed,
    chance_of_follow_up,
    greatest_in_pool,
)
from qascreen.numerics.risk_sets import RiskSets

ON_FIT = 1e-11  # a residual under this share of the values that it is the difference of is 0

# The survival in a row's weight is that of its risk group. No mean depends on it under a null of no
# effect, so the groups need only be near.
RISK_GROUP_WIDTH = 0.1  # on the scale of the linear predictor
MOST_RISK_GROUPS = 50
LEAST_SURVIVAL = 1 / 3  # as a share of 1 - tau, which it would be at q_i if both models were right


class NullQuantile(NamedTuple):
    """Each row's quantile under the null, and a window about it in which the density is judged."""

    tau: float
    values: Floats  # (n,) on the scale of `Observed.y`; -inf if follow-up does not reach it
    lower: Floats  # (n,) the window's ends
    upper: Floats
    mass: float  # the chance of falling within the window

    @classmethod
    def fitted(
        cls, response: Response, observed: Observed, covariates: Covariates, tau: float
    ) -> "NullQuantile":
        """Fit the covariates and the strata."""
        quantiles = null_quantiles(response, observed, covariates, tau)
        in_reach = np.isfinite(quantiles)
        # No quantile lies outside the values that were seen, though a straight line may.
        values = np.where(in_reach, quantiles.clip(observed.y[0], observed.y[-1]), -np.inf)
        used = observed._replace(
            event_weights=observed.event_weights * in_reach,
            subject_weights=observed.subject_weights * in_reach,
        )
        if not used.event_weights.any():
            return cls(tau, values, values, values, mass=0.0)

        residuals = np.where(in_reach, observed.y - values, 0.0)
        h = float(bandwidth(tau, response.n_subjects))
        one_group = np.zeros(len(response), int)
        largest = residuals[used.event_weights > 0].max()
        below = min(group_quantiles(residuals, used, one_group, tau - h)[0], 0.0)
        above = min(group_quantiles(residuals, used, one_group, tau + h)[0], largest)

        lower = values + below - _rounding(observed)
        upper = values + max(above, 0.0) + _rounding(observed)
        is_within = (observed.y > lower) & (observed.y <= upper)
        mass = used.event_weights[is_within].sum() / used.subject_weights.sum()
        return cls(tau, values, lower, upper, mass)


def _rounding(observed: Observed) -> Floats:
    """Give the distance from a fit within which each row lies on it."""
    sizes = np.abs(observed.y)
    usual_size = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    return ON_FIT * (sizes + usual_size)


class LevelResiduals(NamedTuple):
    """The (n,) residuals at one level, high for a short life or a small response."""

    values: Floats
    sensitivity: Floats  # how each changes as the level of the fitted quantile rises by 1


# An uncensored outcome


def rows_on_fit(quantile: NullQuantile, observed: Observed) -> Flags:
    """Flag the rows that the null fit passes through."""
    return np.abs(observed.y - quantile.values) <= _rounding(observed)


def indicator_residuals(
    quantile: NullQuantile, observed: Observed, response: Response
) -> LevelResiduals:
    """Score a row 1 below its quantile, and 0 above it.

    The rows on the fit share what is left of the level, so that their order cannot matter.
    """
    on_fit = rows_on_fit(quantile, observed)
    is_below = (observed.y < quantile.values) & ~on_fit
    groups = groups_with_own_quantile(response)
    left = group_means(quantile.tau - is_below, response.case_weights, groups)
    share_on_fit = group_means(on_fit.astype(float), response.case_weights, groups)
    fractions = divide_or_zero(left, share_on_fit).clip(0, 1)

    is_within = (observed.y > quantile.lower) & (observed.y <= quantile.upper)
    return LevelResiduals(
        values=np.where(on_fit, fractions, is_below),
        sensitivity=divide_or_zero(is_within.astype(float), np.array(quantile.mass)),
    )


# A censored time


class LevelMartingales:
    """Integrates a null model's martingales up to each row's own quantile.

    The weight w(t) = 1 / (G(t-) S(t-)) differs between rows, so each of g risk groups has a table
    of it at the s slots of `sets`.
    """

    def __init__(
        self, response: Response, observed: Observed, sets: RiskSets, risk: Floats
    ) -> None:
        self._observed = observed
        self._sets = sets
        self._risk = risk
        self._hazard = sets.hazard(risk)

        followed = chance_of_follow_up(response)
        followed /= greatest_in_pool(followed, response.rank_pools)
        self._followed = self._by_slot(followed.clip(LEAST_FOLLOWED, 1), response)
        self._slot_y = self._by_slot(observed.y, response)

        self._groups, group_risks = _risk_groups(risk)
        self._chances = np.minimum(group_risks[:, None] * self._hazard, 1.0)
        self._survival = sets.product(1 - self._chances)

    def _by_slot(self, values: Floats, response: Response) -> Floats:
        """Give each slot the value of a row that ends at it."""
        by_slot = np.empty(len(self._hazard))
        by_slot[self._sets.stop[response.ended] - 1] = values[response.ended]
        return by_slot

    def residuals(self, quantile: NullQuantile) -> tuple[Residuals, Floats]:
        """Give the (n,) residuals with their cumulants, and their `sensitivity`."""
        weights = self._weights(self._survival, quantile.tau)
        cuts = self._slots_up_to(quantile.values + _rounding(self._observed))
        jumps, expected = self._jumps_and_expected(weights, cuts)

        # The cumulants are a binomial count's, as in `martingales`.
        variance_increments = weights**2 * self._hazard * factor_for_ties(self._sets)
        binomial = (1 - self._chances) * (1 - 2 * self._chances)
        third_increments = weights**3 * self._hazard * binomial
        residuals = Residuals(
            values=jumps - expected,
            variances=self._risk * self._exposure(variance_increments, cuts),
            third_cumulants=self._risk * self._exposure(third_increments, cuts),
            jumps=jumps,
        )
        if quantile.mass == 0:
            return residuals, np.zeros(len(jumps))

        at_upper = self._values_up_to(quantile.upper, weights)
        at_lower = self._values_up_to(quantile.lower, weights)
        # This martingale is the indicator over 1 - tau, so a unit of it is 1 - tau of a level.
        return residuals, (at_upper - at_lower) * (1 - quantile.tau) / quantile.mass

    def usual_weights(self, quantile: NullQuantile) -> Floats:
        """Give about the mean weight in each risk set. With no covariates, it is every row's."""
        sets = self._sets
        cuts = self._slots_up_to(quantile.values + _rounding(self._observed))
        followed = sets._replace(lingering=np.zeros_like(sets.lingering))
        before_quantile = followed._replace(stop=np.minimum(sets.stop, cuts))
        weighted_risk = sets.weights * self._risk
        share = divide_or_zero(
            before_quantile.at_risk(weighted_risk), followed.at_risk(weighted_risk)
        )
        return share * self._weights(sets.surviving(), quantile.tau)

    def _weights(self, survival: Floats, tau: float) -> Floats:
        return 1 / (self._followed * np.maximum(survival, LEAST_SURVIVAL * (1 - tau)))

    def _slots_up_to(self, limits: Floats) -> Ints:
        """Give each row one past the last slot of its stratum that lies at or below its limit."""
        sets = self._sets
        # Slots are in order of stratum and then of y, and so are these codes.
        distinct = np.unique(self._slot_y)
        width = len(distinct) + 1
        slot_ends = np.searchsorted(sets.origin, sets.origin, side="right")
        slot_codes = slot_ends * width + np.searchsorted(distinct, self._slot_y, side="right")
        row_codes = sets.end * width + np.searchsorted(distinct, limits, side="right")
        return np.searchsorted(slot_codes, row_codes, side="right").clip(sets.first, sets.end)

    def _values_up_to(self, limits: Floats, weights: Floats) -> Floats:
        jumps, expected = self._jumps_and_expected(weights, self._slots_up_to(limits))
        return jumps - expected

    def _jumps_and_expected(self, weights: Floats, cuts: Ints) -> tuple[Floats, Floats]:
        """Give the weight of each row's own event before its cut, and the weight to be expected."""
        sets = self._sets
        counts = sets.event & (sets.stop <= cuts)
        jumps = np.where(counts, weights[self._groups, sets.stop - 1], 0.0)
        return jumps, self._risk * self._exposure(weights * self._hazard, cuts)

    def _exposure(self, increments: Floats, cuts: Ints) -> Floats:
        """Sum (g, s) increments over the slots before its cut at which each row is at risk."""
        sets = self._sets
        exposure = self._sum_over(increments, sets.first, np.minimum(sets.stop, cuts))
        if sets.lingering.any():
            after_ending = self._sum_over(increments * sets.observed, sets.stop, cuts)
            exposure += sets.lingering * after_ending
        return exposure

    def _sum_over(self, increments: Floats, first: Ints, stop: Ints) -> Floats:
        """Sum each row's increments from the slot `first` up to, but not including, `stop`."""
        earlier = self._sets.earlier(increments)
        has_slots = stop > first
        groups = self._groups[has_slots]
        last = stop[has_slots] - 1
        sums = np.zeros(len(first))
        sums[has_slots] = earlier[groups, last] - earlier[groups, first[has_slots]]
        sums[has_slots] += increments[groups, last]
        return sums


def _risk_groups(risk: Floats) -> tuple[Ints, Floats]:
    """Round (n,) relative risks to a few. Give each row's group, and each group's risk."""
    predictor = np.log(risk)
    middle = np.median(predictor)
    width = max(RISK_GROUP_WIDTH, np.ptp(predictor) / MOST_RISK_GROUPS)
    steps, groups = np.unique(np.round((predictor - middle) / width), return_inverse=True)
    return groups, np.exp(middle + width * steps)
