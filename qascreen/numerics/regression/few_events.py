"""Guard a Cox model's error and p-value where a few events carry the feature.

The sandwich then collapses, since the fit passes through those events, and Wald's test is too bold,
since the likelihood is far from a parabola. With enough events, R's figures stand as they are.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.risk_sets import RiskSets

TRUSTED_SANDWICH = 4.0  # events, with which it may fall to half of the model's variance
TRUSTED_WALD, TRUSTED_ROBUST_WALD = 15.0, 50.0  # events, from which its p-value always stands
LEAST_DF = 10.0
LEEWAY = 1.5  # the factor by which the likelihood ratio's p-value may exceed it
BEYOND_DOUBT = 1e-8  # the likelihood ratio's p-value, below which no discovery is at stake


class Support(NamedTuple):
    """What each of some columns rests on."""

    events: Floats  # the expected events over the column's kurtosis: for carriers, their own
    weighting: Floats  # the factor by which case weights raise the model's variance
    partners: float = 0.0  # the other events in an event's cluster, on average

    def variance(self, sandwich: Floats, modelled: Floats) -> Floats:
        """Floor a sandwich, at the model's variance if there are next to no events."""
        trust = 1 + (self.events / TRUSTED_SANDWICH) ** 2
        return np.fmax(sandwich, modelled * self.weighting / trust)

    def p_value(self, wald: Any, gain: Any, excess: Any, df: Any, robust: bool) -> Floats:
        """Check Wald's p-value by the likelihood ratio. `excess` is the sandwich over the model."""
        events = self.events / (1 + self.partners)
        statistic = 2 * gain / np.fmax(excess, self.weighting)
        ratio = chdtrc(df, statistic)
        if self.partners:  # the sandwich is all there is, and has few degrees of freedom
            ratio = fdtrc(df, events + LEAST_DF, statistic / df)
        few = events < (TRUSTED_ROBUST_WALD if robust else TRUSTED_WALD)
        return np.where(few & (ratio > np.maximum(LEEWAY * wald, BEYOND_DOUBT)), ratio, wald)

    @property
    def weakest(self) -> "Support":
        """That of several columns which are tested together."""
        return Support(self.events.min(axis=-1), self.weighting.max(axis=-1), self.partners)


class Expected:
    """The events that each row is expected to have, under the covariates alone."""

    def __init__(self, sets: RiskSets, residuals: Floats, clusters: Ints | None) -> None:
        sizes = np.ones(1) if clusters is None else np.bincount(clusters[sets.event])
        self.partners = float(sizes @ (sizes - 1) / sizes.sum())
        self.seen = sets.weights * sets.event
        self.events = self.seen - residuals
        # An event counts with its own weight, and no event has more than the largest.
        w = sets.weights
        self.counted = np.minimum(w, w[sets.event].max())
        sampled = (w - self.counted) @ (self.events**2 / np.maximum(w, 1e-300))
        self.sampling = sampled / self.events.sum()  # what the heavier rows add to a variance

    def support(self, x: Floats) -> Support:
        """Find what each (..., n) column rests on. It may have gaps."""
        present = x == x
        x = np.where(present, x, 0.0)
        with np.errstate(all="ignore"):
            x -= ((x @ self.events) / (present @ self.events))[..., None]
            x /= np.abs(x).max(axis=-1, keepdims=True)
            squares = x * x * present
            either = self.events + self.seen
            weighting = (squares @ (either * self.counted)) / (squares @ either)
            events = (squares @ self.events) ** 2 / (squares**2 @ (self.events * self.counted))
        return Support(
            np.nan_to_num(events), np.nan_to_num(weighting, nan=1.0) + self.sampling, self.partners
        )
