"""The models under which `interaction.py` fits a main effect, each for many features at once.

An interaction depends on the scale. It is that of the log hazard for a survival time, of the log
odds for a yes/no response, of the logarithm for counts and other skewed amounts, and that of the
response itself otherwise.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from ...arrays import Floats, Ints
from ...jit.compiled import kernel, vector_routine
from ...outcome.arms import on_additive_scale, scale_of
from ...outcome.response import Response
from ...outcome.risk_sets import risk_sets
from ...solvers.cox.wide import fit_wide
from .hazards import Clock, Hazards, ratio
from .null_model import RIDGE, fitted, unit_midranks
from .rank_scores import is_tied


class Residuals(NamedTuple):
    """One score of b fitted models, with c contrasts of the exposure."""

    residual: Floats  # (b, n) high for a short life, or for a small response
    variance: Floats  # (b, n) up to a factor
    exposure: Floats  # (b, c, n) centred; for a survival time, on average over the row's stay
    timing: Floats | None = None  # (b, c, n) what centring it at each time adds to the residual


class Linear:
    """Least squares, whose residuals are then ranked. Every index is high for a small response."""

    reach = np.inf  # the most that one step may move an index
    iterates = False

    def __init__(
        self, response: Response, basis: Floats, contrasts: Floats, taus: Sequence[float]
    ) -> None:
        self.response, self.contrasts, self.taus = response, contrasts, taus
        self.bounds, self.events = (
            np.r_[0, np.cumsum(np.bincount(response.groups))],
            int(response.event.sum()),
        )
        self.offset = self._start(basis)

    def _start(self, basis: Floats) -> Floats:
        self.y = -on_additive_scale(self.response)
        return fitted(self.y, basis, self.response)

    def centred(self, functions: Floats, mass: Floats) -> Floats:
        """Take the strata's weighted means out of some (b, d, n) functions."""
        out = np.array(functions, order="C")
        self.centre(out, mass)
        return out

    def centre(self, functions: Floats, mass: Floats) -> None:
        """Do that in place."""
        _centre_each(functions, mass, self.bounds)

    def working(self, index: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return the residuals, and their variances."""
        return self.y - index, np.ones(index.shape)

    def residuals(self, index: Floats, weights: Floats) -> list[Residuals]:
        """Give the score at each named level, and then that on location."""
        residual = self.centred((self.y - index)[:, None], weights)[:, 0].round(9)
        if is_tied(self.y):  # its residuals would be ranked by the fit alone
            return [self._plain(residual, np.ones(index.shape), weights)] * (len(self.taus) + 1)
        u = np.where(weights > 0, _unit_midranks(residual, weights), 0.5)
        scores = [*((u > 1 - tau) * 1.0 for tau in self.taus), ndtri(u)]
        centred = (self.centred(score[:, None], weights)[:, 0] for score in scores)
        return [self._plain(score, np.ones(u.shape), weights) for score in centred]

    def _plain(self, score: Floats, variance: Floats, weights: Floats) -> Residuals:
        mass = weights * variance
        means = ratio(mass @ self.contrasts.T, mass.sum(axis=1, keepdims=True))
        return Residuals(score, variance, self.contrasts - means[:, :, None])


class Logistic(Linear):
    """Logistic regression, with a constant for each stratum."""

    reach, iterates = 2.0, True

    def _start(self, basis: Floats) -> Floats:
        self._set_response()
        index, weights = np.zeros((1, len(self.y))), self.response.shares[None]
        for _ in range(12 if len(basis) else 0):
            residual, variance = self.working(index, weights)
            centred = self.centred(basis[None], weights * variance)[0]
            gram = (centred * weights * variance) @ centred.T + np.eye(len(basis))
            step = np.linalg.solve(gram, centred @ (weights * residual)[0]) @ centred
            index = index + step * min(1.0, self.reach / max(np.abs(step).max(), 1e-300))
        return index[0]

    def _set_response(self) -> None:
        self.y = (self.response.time == self.response.time.min()) * 1.0
        self.events = int(min(self.y.sum(), (1 - self.y).sum()))

    def _means(self, values: Floats, mass: Floats) -> Floats:
        return values - self.centred(values[:, None], mass)[:, 0]

    def working(self, index: Floats, weights: Floats) -> tuple[Floats, Floats]:
        share = np.clip(self._means(self.y + 0 * index, weights), 1e-9, 1 - 1e-9)
        index = self.centred(index[:, None], weights)[:, 0] + np.log(share / (1 - share))
        for _ in range(5):  # Newton's steps in the strata's constants
            chance = expit(index)
            variance = np.maximum(chance * (1 - chance), 1e-9)
            step = self._means((self.y - chance) / variance, weights * variance)
            index = index + np.clip(step, -self.reach, self.reach)
        return self.y - chance, variance

    def residuals(self, index: Floats, weights: Floats) -> list[Residuals]:
        return [self._plain(*self.working(index, weights), weights)] * (len(self.taus) + 1)


class Poisson(Logistic):
    """A model of the logarithm of the mean, for skewed amounts that can be 0."""

    def _set_response(self) -> None:
        self.y = self.response.time / self.response.time.mean()
        self.events = int(np.count_nonzero(self.y))

    def working(self, index: Floats, weights: Floats) -> tuple[Floats, Floats]:
        rate = np.exp(-index)
        seen, expected = (self._means(each, weights) for each in (self.y + 0 * rate, rate))
        mean = rate * ratio(seen, expected)
        return mean - self.y, mean


class Proportional(Linear):
    """Cox's model, with Breslow's baseline in each stratum."""

    reach, iterates = 2.0, True

    def _start(self, basis: Floats) -> Floats:
        response, self.clock = self.response, Clock.of(self.response)
        times = self.clock.sets.times
        self.usual = _among_events_nearby(response, self.contrasts, times)
        pooled = risk_sets(replace(response, strata=None))
        surviving = np.r_[pooled.surviving(), 0.0][np.searchsorted(pooled.times, times)]
        self.spans = [*(1.0 * (1 - surviving < tau - 1e-9) for tau in self.taus), 1.0 + 0 * times]
        if not len(basis):
            return np.zeros(len(response))
        return fit_wide(basis, risk_sets(response), RIDGE, np.zeros(len(basis)))[0] @ basis

    def working(self, index: Floats, weights: Floats) -> tuple[Floats, Floats]:
        hazards, risk = Hazards(self.clock, weights), np.exp(index)
        expected = risk * hazards.exposure(hazards.increments(risk)[:, None])[:, 0]
        return self.response.event - expected, expected

    def residuals(self, index: Floats, weights: Floats) -> list[Residuals]:
        hazards, risk = Hazards(self.clock, weights), np.exp(index)
        hazard, found = hazards.increments(risk), []
        for span in self.spans:
            steps = np.vstack([span, span * self.usual])
            expected = risk[:, None] * hazards.exposure(steps * hazard[:, None])
            residuals = self.response.event * steps[:, self.clock.sets.stop - 1] - expected
            usual = ratio(expected[:, 1:], expected[:, :1])
            timing = usual * residuals[:, :1] - residuals[:, 1:]
            found.append(Residuals(residuals[:, 0], expected[:, 0], self.contrasts - usual, timing))
        return found


def working_model(
    response: Response, basis: Floats, contrasts: Floats, taus: Sequence[float]
) -> Linear:
    """Choose the model for a response."""
    kinds = {"log hazard": Proportional, "log odds": Logistic, "log mean": Poisson}
    return kinds.get(scale_of(response), Linear)(response, basis, contrasts, taus)


def _among_events_nearby(response: Response, contrasts: Floats, times: Floats) -> Floats:
    """Average each contrast over the events at about each time."""
    events = np.flatnonzero(response.event)
    events = events[np.argsort(response.time[events], kind="stable")]
    when, w, reach = response.time[events], response.shares[events], int(np.sqrt(len(events))) + 5
    start = np.maximum(np.searchsorted(when, times) - reach, 0)
    stop = np.minimum(np.searchsorted(when, times, side="right") + reach, len(events))
    sums = np.pad(np.cumsum(np.vstack([w, w * contrasts[:, events]]), axis=1), ((0, 0), (1, 0)))
    within = sums[:, stop] - sums[:, start]
    return within[1:] / within[0]


def _unit_midranks(values: Floats, weights: Floats) -> Floats:
    """Rank each row of `values` under its own weights."""
    return np.array([unit_midranks(*each) for each in zip(values, weights, strict=True)])


@kernel
def _centre_each(functions: Floats, mass: Floats, bounds: Ints) -> None:
    for f in range(len(functions)):
        for d in range(functions.shape[1]):
            for g in range(len(bounds) - 1):
                _centre(
                    functions[f, d, bounds[g] : bounds[g + 1]], mass[f, bounds[g] : bounds[g + 1]]
                )


@vector_routine
def _centre(values: Floats, mass: Floats) -> None:
    total, whole = 0.0, 1e-300
    for i in range(len(values)):
        total, whole = total + mass[i] * values[i], whole + mass[i]
    for i in range(len(values)):
        values[i] -= total / whole
