"""Guard a Cox model's standard error and p-value where a few events carry the feature.

The sandwich variance then collapses, since the fit passes through those events. And Wald's test is
too bold, since the likelihood is far from a parabola. With enough events, R's figures stand.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.risk_sets import RiskSets

TRUSTED_SANDWICH = 4.0  # events, with which a sandwich may fall to half of the model's variance
TRUSTED_WALD = 15.0  # events, from which Wald's p-value always stands
TRUSTED_ROBUST_WALD = 50.0  # the same, for a test that uses a sandwich
FEWEST_CLUSTERS = 30  # with events, for a sandwich variance to be steady
LEAST_DF = 10.0  # the degrees of freedom of a clustered sandwich that rests on no events
LEEWAY = 1.5  # the factor by which the likelihood ratio's p-value may exceed Wald's, and be ignored
BEYOND_DOUBT = 1e-8  # the likelihood ratio's p-value, below which no discovery is at stake
LEAST_WEIGHT = 1e-300  # stands for a case weight of 0 in a division


class Support(NamedTuple):
    """How much evidence each of some columns rests on."""

    events: Floats  # the effective number of events: for a rare indicator, those of its carriers
    weighting: Floats  # the factor by which case weights raise the model's variance
    clustering: Floats  # the same for clusters and weights together; 0 where it was not measured
    partners: float = 0.0  # the mean number of other events in an event's cluster

    @property
    def weakest(self) -> "Support":
        """The support of several columns, along the last axis, that are tested together."""
        return self._replace(
            events=self.events.min(axis=-1),
            weighting=self.weighting.max(axis=-1),
            clustering=self.clustering.max(axis=-1),
        )

    @property
    def independent_events(self) -> Floats:
        """The events, where those of one cluster count as one."""
        return self.events / (1 + self.partners)

    def variance(self, sandwich: Floats, modelled: Floats) -> Floats:
        """Hold a sandwich above a floor, which is the model's variance if there are no events."""
        least_excess = np.maximum(self.weighting / _trust(self.events), self._clustered_floor)
        return np.fmax(sandwich, modelled * least_excess)

    @property
    def _clustered_floor(self) -> Floats:
        """The least that a sandwich over a few clusters may be, as a multiple of the model's."""
        return self.clustering / _trust(self.independent_events)

    def p_value(self, wald: Floats, gain: Floats, excess: Floats, df: Ints, robust: bool) -> Floats:
        """Replace Wald's p-value by the likelihood ratio's, where few events make it too small.

        `gain` is in log likelihood, and `excess` is the sandwich over the model's variance.
        """
        independent_events = self.independent_events
        statistic = 2 * gain / np.fmax(excess, np.maximum(self.weighting, self._clustered_floor))
        if self.partners > 0:
            # Only the sandwich allows for the clusters, and it has few degrees of freedom.
            likelihood_ratio = fdtrc(df, independent_events + LEAST_DF, statistic / df)
        else:
            likelihood_ratio = chdtrc(df, statistic)
        are_few = independent_events < (TRUSTED_ROBUST_WALD if robust else TRUSTED_WALD)
        disagrees = likelihood_ratio > np.maximum(LEEWAY * wald, BEYOND_DOUBT)
        return np.where(are_few & disagrees, likelihood_ratio, wald)


def _trust(events: Floats) -> Floats:
    """Give the factor by which a sandwich on so many events may fall below what is expected."""
    return 1 + (events / TRUSTED_SANDWICH) ** 2


class Expected:
    """The events that each row is expected to have, under the covariates alone.

    `residuals` are the (n,) weighted martingale residuals of that model.
    """

    def __init__(self, sets: RiskSets, residuals: Floats, clusters: Ints | None) -> None:
        weights = sets.weights
        self.observed = weights * sets.event
        self.events = self.observed - residuals

        self.partners = 0.0
        if clusters is not None:
            sizes = np.bincount(clusters[sets.event])
            self.partners = float(sizes @ (sizes - 1) / sizes.sum())

        # Had a row had an event, it would have counted with its own weight, but with no more than
        # the largest that an event has. Heavier rows are sampled controls, which add to a variance.
        self.event_weights = np.minimum(weights, weights[sets.event].max())
        squared_events = self.events**2 / np.maximum(weights, LEAST_WEIGHT)
        self.sampling = (weights - self.event_weights) @ squared_events / self.events.sum()

    def support(self, x: Floats) -> Support:
        """Find what each (..., n) column rests on. NaN marks a missing value.

        With x centred, E for the expected events and w for their weights, the effective number of
        events is ``(sum E x^2)^2 / sum w E x^4``: the events over the column's kurtosis.
        """
        present = ~np.isnan(x)
        x = np.where(present, x, 0.0)
        observed_and_expected = self.events + self.observed
        with np.errstate(all="ignore"):  # a constant column gives NaN, which is replaced below
            means = (x @ self.events) / (present @ self.events)
            x -= means[..., None]
            x /= np.abs(x).max(axis=-1, keepdims=True)  # so that fourth powers stay in range
            squares = x * x * present

            weighted_spread = squares @ (observed_and_expected * self.event_weights)
            weighting = weighted_spread / (squares @ observed_and_expected)
            second_moment = squares @ self.events
            fourth_moment = squares**2 @ (self.events * self.event_weights)
            events = second_moment**2 / fourth_moment
        return Support(
            events=np.nan_to_num(events),
            weighting=np.nan_to_num(weighting, nan=1.0) + self.sampling,
            clustering=np.zeros(events.shape),
            partners=self.partners,
        )
