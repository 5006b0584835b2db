"""One Cox model of any width, with Efron's ties, on the risk sets of any design."""

from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats
from ...outcome.risk_sets import RiskSets
from .plain import MAX_STEPS, RUNAWAY


class Likelihood:
    """The log partial likelihood. Efron's rule gives each of several tied deaths its own term."""

    def __init__(self, sets: RiskSets) -> None:
        self.sets = sets
        self.slot = np.sort(sets.stop[sets.event] - 1)
        self.sizes = np.bincount(self.slot, minlength=len(sets.times))
        place = np.arange(len(self.slot)) - np.searchsorted(self.slot, self.slot)
        self.share = place / self.sizes[self.slot]  # of the tied deaths, that are taken as gone
        self.weight = sets.at_events(sets.weights)[self.slot] / self.sizes[self.slot]
        self.died = sets.weights * sets.event

    def at(self, index: Floats) -> tuple[float, Floats, Floats]:
        """Return the height, each row's weighted risk, and each term's total risk."""
        index = np.where(self.sets.weights > 0, index, index.min())
        index = index - index.max()
        risk = self.sets.weights * np.exp(index)
        totals = self.sums(risk)
        return float(self.died @ index - self.weight @ np.log(totals)), risk, totals

    def sums(self, values: Floats) -> Floats:
        """Sum (..., n) values over the risk set of each term."""
        sums = self.sets.at_risk(values)[..., self.slot]
        if self.share.any():
            sums -= self.share * self.sets.at_events(values)[..., self.slot]
        return sums

    def exposure(self, increments: Floats) -> Floats:
        """Sum an increment for each term over the terms in whose risk set each row is."""
        sums = self.sets.exposure(self._by_slot(increments))
        return sums - self.sets.event * self._by_slot(increments * self.share)[self.sets.stop - 1]

    def expected(self, risk: Floats, totals: Floats) -> Floats:
        """Return the weighted number of events that each row is expected to have."""
        return risk * self.exposure(self.weight / totals)

    def derivatives(self, design: Floats, risk: Floats, totals: Floats) -> tuple[Floats, Floats]:
        """Return the slope and the information."""
        expected = self.expected(risk, totals)
        means = self.sums(risk * design) * (np.sqrt(self.weight) / totals)
        return design @ (self.died - expected), (design * expected) @ design.T - means @ means.T

    def influences(self, design: Floats, index: Floats) -> Floats:
        """Return each row's weighted score residuals, from which the sandwich is made."""
        _, risk, totals = self.at(index)
        hazard, own = self.weight / totals, self.sets.stop - 1
        exposure, residuals = self.exposure(hazard), np.empty_like(design)
        for row, x, means in zip(residuals, design, self.sums(risk * design) / totals, strict=True):
            at_death = (self._by_slot(means) / np.maximum(self.sizes, 1))[own]
            row[:] = self.died * (x - at_death)
            row -= risk * (x * exposure - self.exposure(hazard * means))
        return residuals

    def _by_slot(self, values: Floats) -> Floats:
        return np.bincount(self.slot, values, len(self.sizes)).astype(float)


class CoxFit(NamedTuple):
    """A fitted model. The gain is over the model with no coefficients."""

    coefficients: Floats
    gain: float
    unbounded: bool
    information: Floats
    drift: Floats  # the step that is left, which is large for a coefficient with no finite best

    @property
    def runaway(self) -> Flags:
        """Flag the coefficients with no finite best."""
        return np.abs(self.drift) > RUNAWAY


def fit_cox(
    design: Floats,
    sets: RiskSets,
    ridge: float = 0.0,
    start: Floats | None = None,
    towards: Floats | float = 0.0,
) -> CoxFit:
    """Fit the rows of `design`, which should be of a moderate scale, all together.

    The penalty is ``ridge / 2`` times the sum of squared distances from `towards`.
    """
    likelihood, penalty = Likelihood(sets), ridge * np.eye(len(design))

    def evaluate(beta: Floats) -> tuple[float, Floats, Floats]:
        height, risk, totals = likelihood.at(beta @ design)
        slope, information = likelihood.derivatives(design, risk, totals)
        away = beta - towards
        return height - ridge / 2 * away @ away, slope - ridge * away, information + penalty

    beta: Floats = np.zeros(len(design)) if start is None else start
    best, slope, information = evaluate(beta)
    step, damping = beta, 1.0
    for _ in range(MAX_STEPS):
        if ridge:
            step = np.linalg.solve(information, slope)
        else:
            step = np.linalg.lstsq(information, slope, rcond=1e-14)[0]
        if damping * (slope @ step) <= (1e-4 if ridge else 1e-9):
            break
        with np.errstate(all="ignore"):
            trial = evaluate(beta + damping * step)
        if np.isfinite(trial[2]).all() and best <= trial[0] < np.inf:
            beta, damping = beta + damping * step, 1.0
            best, slope, information = trial
        else:
            damping /= 2
    # At a maximum the steps vanish with the gain. With none, the gain vanishes alone.
    unbounded = not ridge and bool(np.ptp(step @ design) > RUNAWAY)
    if not unbounded and damping == 1.0:
        beta, best = beta + step, best + float(slope @ step) / 2
    gain = best - likelihood.at(np.zeros(design.shape[1]))[0]
    return CoxFit(beta, gain, unbounded, information, step)


def needs_sandwich(sets: RiskSets) -> bool:
    """Tell whether the rows carry unequal weights, which the information takes for counts."""
    return bool(np.ptp(sets.weights[sets.weights > 0]) > 0 or sets.lingering.any())
