"""Correct the slopes at named levels for the feature having been picked from many.

A feature may have been picked for its overall effect, or for its effect at one level. So its z at a
level is split in two, which are independent under the null:

    z_level = rho z_overall + sqrt(1 - rho^2) z_rest.

Each part is shrunk by a prior that all the screened features teach, as in `shrinkage.py`. If the
study's effects are the same at every level, the rest is noise and is shrunk away.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.core.features import Block
from qascreen.inference.estimates.quantiles.model import Effects, QuantileModel
from qascreen.inference.estimates.shrinkage import Prior, trust_in
from qascreen.methods.score.fitter import ScoreFitter
from qascreen.methods.score.statistic import ScoreTest
from qascreen.run.execution.blocks import Task
from qascreen.run.store import ColumnStore

LARGEST_CORRELATION = 0.98  # leaves the rest a variance to divide by

# From about this size of z, a slope over its z is a better unit than its error. Under censoring an
# interval is wide, and so overstates the unit. This was chosen with held-out patients in view.
CLEAR_Z = 0.5
OPEN_Z = 2.0  # a slope whose interval is open is taken to be this many errors in size


class Correction(NamedTuple):
    """The priors of one screen, at t levels."""

    overall: Prior
    rests: list[Prior]  # (t,)
    correlations: Floats  # (t,) rho
    trust: float  # the share of the correction that is applied

    @classmethod
    def learnt(cls, store: ColumnStore, model: QuantileModel) -> "Correction | None":
        """Fit the priors. There are none if the z of all the features cannot be had."""
        trust = trust_in(len(store.screening.scored))
        z: Floats | None = np.empty((0, len(model.taus) + 1))
        if trust > 0:
            if model.test is None:
                return None
            z = _z_of_every_feature(store, model.test)
        if z is None:
            return None
        correlations = _correlations(model)
        rests = [Prior.fitted(rest) for rest in _rests(z, correlations).T]
        return cls(Prior.fitted(z[:, -1]), rests, correlations, trust)

    def expected(self, effects: Effects, z: Floats) -> Floats:
        """Give the (m, t) slopes to expect in new subjects, from the (m, t + 1) z of `model.z`."""
        slopes = effects.slopes
        if self.trust == 0:
            return slopes
        z = np.nan_to_num(z)
        rests = _rests(z, self.correlations)
        means = [
            prior.posterior(rest).mean for prior, rest in zip(self.rests, rests.T, strict=True)
        ]
        expected_z = self.correlations * self.overall.posterior(z[:, -1]).mean[:, None]
        expected_z += np.sqrt(1 - self.correlations**2) * np.column_stack(means)

        # A strong effect keeps its own size, though its score levels off. A weak one has only its
        # error to turn a z into a slope, and one with an open interval has not even that.
        at_level = z[:, :-1]
        errors = np.where(np.isfinite(effects.errors), effects.errors, np.abs(slopes) / OPEN_Z)
        per_z = (np.abs(slopes * at_level) + CLEAR_Z**2 * errors) / (at_level**2 + CLEAR_Z**2)
        return self.trust * per_z * expected_z + (1 - self.trust) * slopes


def _rests(z: Floats, correlations: Floats) -> Floats:
    return (z[:, :-1] - correlations * z[:, -1:]) / np.sqrt(1 - correlations**2)


def _correlations(model: QuantileModel) -> Floats:
    """Give the null correlation of each level's score with the overall one."""
    test = model.test
    if test is None:
        return np.zeros(len(model.taus))
    if model.response.arm is not None:  # each feature has its own residuals, which are much alike
        test = ScoreTest(replace(model.response, arm=None), model.adjustment.given, model.taus)
    return test.correlations_with_overall().clip(0, LARGEST_CORRELATION)


def _z_of_every_feature(store: ColumnStore, test: ScoreTest) -> Floats | None:
    """Give the (p, t + 1) z of the scored features' trends, from the screen if it tested them."""
    screening = store.screening
    z = screening.method.trends_at(screening, tuple(test.taus))
    if z is None and store.reference is not None:
        fitter = ScoreFitter(test.response, test.given)
        rows = screening.response.rows
        task = Task(partial(_trends, test), rows, fitter.cost, "correcting", fitter.least_block)
        (z,) = store.run(task)
    return None if z is None else z[screening.scored]


def _trends(test: ScoreTest, block: Block) -> tuple[Floats]:
    statistics = test(block)
    trends = [test.contrasts.find("trend", level) for level in range(len(test.taus) + 1)]
    return (np.where(statistics.signed[:, None], statistics.z[:, trends], np.nan),)
