"""Test whether a hazard ratio changes with time, as R's `cox.zph` does.

Let g(t) be one less the Kaplan-Meier curve, centred. The test is the score test of adding the
column ``x * g(t)`` to a fitted Cox model (Grambsch and Therneau, 1994):

    chi-squared = U^2 / (I_gg - I_gm I_mm^-1 I_mg),

where U is that column's score, I is the information, g stands for the new column and m for the
model's own. Multiplying a column by g(t) multiplies each event time's terms by g(t), so every
piece comes from the partial likelihood with its terms weighted by a power of g.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from qascreen.core.arrays import Flags, Floats
from qascreen.core.response import Response
from qascreen.numerics.regression.adjusted import Baseline
from qascreen.numerics.regression.likelihood import Fits
from qascreen.numerics.regression.partial_likelihood import PartialLikelihood
from qascreen.numerics.risk_sets import RiskSets, risk_sets

MOST_REFITTED = 40  # covariate terms, past which their information is taken from the baseline
SINGULAR = 1e-11  # of the information's largest singular value, below which another is 0
LEAST_VARIANCE = 1e-9  # of what the model explains: a variance below this is round-off


class ProportionalityTest:
    """The test, for features that are each added to one `baseline` on these risk `sets`."""

    def __init__(self, response: Response, sets: RiskSets, baseline: Baseline) -> None:
        self.sets = sets
        self.baseline = baseline
        self.clusters = response.cluster_numbers
        # The Kaplan-Meier curve is that of all the strata together, with no case weights.
        self.pooled_sets = risk_sets(replace(response, strata=None, weights=None))
        self.pooled_slots = np.searchsorted(self.pooled_sets.times, sets.times)

    def p_value(self, columns: Floats, present: Flags, fit: Fits) -> float:
        """Test the last of a feature's (c, n) columns. `fit` is that one feature's model."""
        index = fit.fitted[None]
        weights = (self.sets.weights * present)[None]
        tested = columns[-1]
        g = self._time_transform(present)

        # 1. Find U, and I_mg as a vector whose product with any column gives that column's entry.
        times_g = PartialLikelihood(self.sets, spans=g)
        point = times_g(index, weights, tested[None, None])
        score = tested @ point.residuals[0]
        cross = point.curvature[0, 0]

        # 2. Find its variance, less the part that the model's own columns explain.
        projection = self._projection(cross, columns, weights, fit)
        explained = projection @ cross
        times_g_squared = PartialLikelihood(self.sets, spans=g**2)
        curvature = times_g_squared(index, weights, tested[None, None]).curvature[0, 0]
        variance = tested @ curvature - explained
        if not variance > LEAST_VARIANCE * explained:
            return np.nan

        # 3. The information takes weights for counts and rows for subjects. A sandwich does not.
        if self.baseline.uneven:
            on_score = times_g.influences(index, weights, tested[None, None])[0, 0]
            on_model = self.baseline.likelihood.influences(index, weights, projection[None, None])
            by_cluster = np.bincount(self.clusters, on_score - on_model[0, 0])
            variance = np.sum(by_cluster**2)
        return chdtrc(1, score**2 / variance)

    def _time_transform(self, present: Flags) -> Floats:
        """Give g at each slot of the risk sets, from the curve of the rows that are `present`."""
        failed = 1 - self.pooled_sets.surviving(present.astype(float))
        g = np.append(failed, 1.0)[self.pooled_slots]
        return g - g.mean()

    def _projection(self, cross: Floats, columns: Floats, weights: Floats, fit: Fits) -> Floats:
        """Combine the model's columns by the coefficients ``I_mm^-1 I_mg``, giving (n,) values."""
        shared = self.baseline.shared
        if len(shared.columns) <= MOST_REFITTED:
            design = np.vstack([shared.columns, columns])
            point = self.baseline.likelihood(fit.fitted[None], weights, design[None])
            information = point.curvature[0] @ design.T
            coefficients = np.linalg.lstsq(information, design @ cross, rcond=SINGULAR)[0]
            return coefficients @ design

        # The fit's columns are free of the covariates, so the two parts can be found apart. The
        # covariates' information is the baseline's, scaled to the events that have the feature.
        on_feature = (fit.columns @ cross) @ fit.covariance @ fit.columns
        event_fraction = (weights[0] @ self.sets.event) / (self.sets.weights @ self.sets.event)
        precision = shared.coarse.dtype
        coefficients = (shared.coarse @ cross.astype(precision)) @ shared.covariance
        on_covariates = (coefficients / event_fraction).astype(precision) @ shared.coarse
        return on_feature + on_covariates
