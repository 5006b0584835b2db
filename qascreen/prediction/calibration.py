"""Turn a risk index into quantiles, by one Cox slope and a baseline hazard."""

from typing import Any, NamedTuple

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.core.response import Response
from qascreen.numerics.grouped import divide_or_zero
from qascreen.numerics.regression.adjusted import Baseline
from qascreen.numerics.regression.partial_likelihood import PartialLikelihood, fit_cox
from qascreen.numerics.risk_sets import risk_sets

LEAST_SLOPE = 1e-3  # for one standard deviation: all but constant, and still in the index's order
RIDGE = 0.05  # keeps the slope finite for an index that orders the events perfectly


class Calibration(NamedTuple):
    """The baseline's cumulative hazard at each event time, and the index's slope."""

    times: Floats  # with the end of follow-up last
    hazards: Floats
    slope: float
    gain: float

    @classmethod
    def fitted(cls, response: Response, index: Floats) -> "Calibration":
        """Fit the slope, which may not turn the index round."""
        deviation = index.std()
        slope = gain = 0.0
        if deviation > 0:
            fit = fit_cox((index / deviation)[None], risk_sets(response), RIDGE)
            slope = max(fit.coefficients[0], LEAST_SLOPE) / deviation
            gain = float(fit.log_likelihood) if fit.coefficients[0] > 0 else 0.0
        return cls.with_slope(response, index, slope, gain)

    @classmethod
    def with_slope(
        cls, response: Response, index: Floats, slope: float, gain: float = 0.0
    ) -> "Calibration":
        """Estimate the baseline alone, over any strata."""
        sets = risk_sets(response.unstratified)
        # Efron's, since Breslow's steps fall far short where many tie.
        hazards = np.cumsum(PartialLikelihood(sets).hazards(slope * index))
        return cls(np.r_[sets.times, response.time[-1]], hazards, slope, gain)

    def chances(self, index: Floats, times: Floats, since: Any = -np.inf) -> Floats:
        """Give each row's (n, t) chances of the event by some times; NaN past follow-up.

        They are among those who are free of it at `since`: one time, or (n, 1).
        """
        return -np.expm1(
            -np.exp(self.slope * index)[:, None] * self._between(self.hazards, times, since)
        )

    def log_errors(
        self, response: Response, fitted: Floats, index: Floats, times: Floats, since: Any
    ) -> Floats:
        """Give the errors of the log cumulative hazards, from those of the baseline and the slope.

        `fitted` is the index of the `response`'s rows.
        """
        sets, steps = risk_sets(response), np.diff(self.hazards, prepend=0.0)
        w, risk = sets.weights, sets.weights * np.exp(self.slope * fitted)
        noise: Floats = np.cumsum(steps**2 * sets.at_events(w * w) / sets.at_events(w) ** 2)
        tilts: Floats = np.cumsum(steps * sets.at_risk(risk * fitted) / sets.at_risk(risk))
        slope_error = np.nan_to_num(
            Baseline.cox(response, fitted[None][:0]).fit(fitted[None, None]).errors[0, 0]
        )
        hazard, noise, tilts = (
            self._between(v, times, since) for v in (self.hazards, noise, tilts)
        )
        return divide_or_zero(
            np.sqrt(noise + (slope_error * (index[:, None] * hazard - tilts)) ** 2), hazard
        )

    def _between(self, sums: Floats, times: Floats, since: Any) -> Floats:
        """Find how much a running sum over the event times grows, from `since` to each time."""
        start, stop = (np.searchsorted(self.times[:-1], t, side="right") for t in (since, times))
        grown = np.r_[0.0, sums][np.maximum(start, stop)] - np.r_[0.0, sums][start]
        return np.where(times > self.times[-1], np.nan, grown)

    def quantile(self, index: Floats, tau: float) -> Floats:
        """Find when each predicted survival curve falls to 1 - tau, or else the last time."""
        wanted = np.log(-np.log1p(-tau)) - self.slope * index
        return self.times[np.searchsorted(np.log(self.hazards + 1e-300), wanted)]
