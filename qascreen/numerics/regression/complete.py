"""The likelihoods of an uncensored outcome: least squares, logistic and conditional logistic.

Each stratum has a constant of its own, which is never among a fit's columns. The first two
likelihoods are maximised over the constants whenever they are evaluated, and the third conditions
them away.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, log_expit

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.grouped import divide_or_zero, group_means, sum_by_group
from qascreen.numerics.regression.likelihood import Point, no_columns

LEAST_PROPORTION = 1e-12  # keeps the log odds finite in a stratum of all cases or of none
LEAST_VARIANCE = 1e-100  # stands for 0 in a division
MOST_CONSTANT_STEPS = 50
CONSTANT_TOLERANCE = 1e-9  # the step in the strata's log odds at which they have converged
STEP_LIMITS = (2, 3, 4)  # those steps are held to each of these in turn, so that they cannot cycle

LARGEST_LOG_ODDS = 30  # within a matched set, so that products of odds stay in range
COMPLEX_STEP = 1e-20  # so small that its square is lost to rounding

RealOrComplex = NDArray[np.inexact]


class CanonicalModel(ABC):
    """The `Likelihood` of a generalised linear model with its canonical link.

    With the mean mu and the variance v of each row, and the case weights w,

        residuals = w (y - mu),        H x = w v (x - xbar),

    where xbar is the mean of x in the row's stratum, weighted by w v. It stands there because the
    stratum's constant follows any change in the index. `y`, `weights` and `strata` are (n,).
    """

    def __init__(self, y: Floats, weights: Floats, strata: Ints) -> None:
        self.y = y
        self.weights = weights
        self.strata = strata
        self.counted = np.ones(len(y), bool)

    @abstractmethod
    def fitted(self, index: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each row's log likelihood, mean and variance, under the best constants."""

    def __call__(self, index: Floats, weights: Floats, columns: Floats) -> Point:
        log_likelihoods, mean, variance = self.fitted(index, weights)
        working_weights = (weights * variance)[:, None]
        centred = columns - group_means(columns, working_weights, self.strata)
        return Point(
            log_likelihood=(weights * log_likelihoods).sum(axis=1),
            residuals=weights * (self.y - mean),
            curvature=working_weights * centred,
        )

    def influences(self, index: Floats, weights: Floats, columns: Floats) -> Floats:
        """Return the (b, c, n) score residuals, ``w (y - mu) (x - xbar)``."""
        _, mean, variance = self.fitted(index, weights)
        working_weights = (weights * variance)[:, None]
        centred = columns - group_means(columns, working_weights, self.strata)
        residuals = weights * (self.y - mean)
        return centred * residuals[:, None]


class LeastSquares(CanonicalModel):
    """A normal model of unit variance, whose index is the mean."""

    def fitted(self, index: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each row's log likelihood, mean and variance, under the best constants."""
        mean = index + group_means(self.y - index, weights, self.strata)
        log_likelihoods = -((self.y - mean) ** 2) / 2
        return log_likelihoods, mean, np.ones(index.shape)


class Logistic(CanonicalModel):
    """A model of an outcome that is 0 or 1, whose index is the log odds of a 1."""

    def fitted(self, index: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each row's log likelihood, mean and variance, under the best constants.

        A stratum of all cases or of none is fitted exactly, and says nothing of the coefficients.
        """
        # 1. Start each stratum at the log odds of its cases.
        proportion = group_means(np.broadcast_to(self.y, index.shape), weights, self.strata)
        is_mixed = (proportion > 0) & (proportion < 1)
        proportion = np.clip(proportion, LEAST_PROPORTION, 1 - LEAST_PROPORTION)
        centred = index - group_means(index, weights, self.strata)
        log_odds = centred + np.log(proportion / (1 - proportion))

        # 2. Take Newton's steps in the constants.
        for count in range(MOST_CONSTANT_STEPS):
            chance = expit(log_odds)
            variance = np.maximum(chance * (1 - chance), LEAST_VARIANCE)
            working_residuals = (self.y - chance) / variance
            step = group_means(working_residuals, weights * variance, self.strata)
            step = np.where(is_mixed, step, 0.0)
            if np.abs(step).max() < CONSTANT_TOLERANCE:
                break
            limit = STEP_LIMITS[count % len(STEP_LIMITS)]
            log_odds = log_odds + np.clip(step, -limit, limit)

        log_likelihoods = log_expit(np.where(self.y > 0, log_odds, -log_odds))
        return (
            np.where(is_mixed, log_likelihoods, 0.0),
            np.where(is_mixed, chance, self.y),
            np.where(is_mixed, variance, 0.0),
        )


class Matched:
    """The exact conditional logistic `Likelihood` of matched sets, as in R's `clogit`.

    Given that a set has m cases, the chance that they are the observed ones is

        (the product of exp(index) over its cases) / B,

    where B sums such products over all ways to choose m of its rows. A set counts with the mean
    weight of its cases. `y`, `weights` and `strata` are (n,), and the strata are the sets.
    """

    def __init__(self, y: Floats, weights: Floats, strata: Ints) -> None:
        self.y = y
        self.weights = weights
        self.strata = strata
        self.counted = np.ones(len(y), bool)

        # Number the rows of each set from 0.
        order = np.argsort(strata, kind="stable")
        set_starts = np.searchsorted(strata[order], strata[order])
        self.places = np.empty(len(y), int)
        self.places[order] = np.arange(len(y)) - set_starts

    def __call__(self, index: Floats, weights: Floats, columns: Floats) -> Point:
        present = weights > 0
        n_sets = self.strata.max() + 1
        index = index - group_means(index, present.astype(float), self.strata)
        index = index.clip(-LARGEST_LOG_ODDS, LARGEST_LOG_ODDS)

        # 1. Count and weigh the cases of each set.
        cases = sum_by_group(self.y * present, self.strata, n_sets)
        cases = np.broadcast_to(cases, (len(index), n_sets))
        set_weights = divide_or_zero(sum_by_group(self.y * weights, self.strata, n_sets), cases)
        row_weights = set_weights[:, self.strata] * present
        case_counts = cases.round().astype(int)

        # 2. Find the likelihood, and each row's chance of being a case.
        totals, chances = self._chances(np.exp(index) * present, case_counts)
        log_numerator = (row_weights * self.y * index).sum(axis=1)
        log_denominator = (set_weights * np.log(totals.real)).sum(axis=1)
        residuals = row_weights * (self.y - chances.real)

        # 3. H x is the derivative of the chances along x. A tiny imaginary step gives it with no
        # subtraction, since f(a + i h x) = f(a) + i h f'(a) x to within h squared.
        curvature = np.empty(columns.shape)
        for j in range(columns.shape[1]):
            odds = np.exp(index + 1j * COMPLEX_STEP * columns[:, j]) * present
            _, stepped_chances = self._chances(odds, case_counts)
            curvature[:, j] = row_weights * stepped_chances.imag / COMPLEX_STEP
        return Point(log_numerator - log_denominator, residuals, curvature)

    def influences(self, index: Floats, weights: Floats, columns: Floats) -> Floats:
        """Return the (b, c, n) score residuals, with the columns centred in each set."""
        centred = columns - group_means(columns, weights[:, None], self.strata)
        residuals = self(index, weights, no_columns(index)).residuals
        return centred * residuals[:, None]

    def _chances(self, odds: RealOrComplex, cases: Ints) -> tuple[RealOrComplex, RealOrComplex]:
        """Give each set's B, and each row's chance of being a case.

        `odds` is (b, n), and `cases` is (b, sets). The recursion runs along the places of all the
        sets at once. In ``before[p, ..., k]`` is the sum over the ways to choose k cases among the
        places before p. In ``after[p, ..., k]`` is the sum over the ways to choose the rest from
        place p on, when k have been chosen.
        """
        n_places = self.places.max() + 1
        counts = np.arange(cases.max() + 2)
        by_place = np.zeros((n_places, *cases.shape, 1), odds.dtype)
        by_place[self.places, :, self.strata, 0] = odds.T

        before = np.zeros((n_places + 1, *cases.shape, len(counts)), odds.dtype)
        before[0, ..., 0] = 1.0
        for place in range(n_places):
            before[place + 1] = before[place]
            before[place + 1, ..., 1:] += by_place[place] * before[place, ..., :-1]

        after = np.zeros_like(before)
        after[-1] = np.where(counts == cases[..., None], 1.0, 0.0)
        for place in reversed(range(n_places)):
            after[place] = after[place + 1]
            after[place, ..., :-1] += by_place[place] * after[place + 1, ..., 1:]

        totals = after[0, ..., 0]
        with_this_row = (by_place * before[:-1, ..., :-1] * after[1:, ..., 1:]).sum(axis=-1)
        chances = with_this_row / totals
        return totals, chances[self.places, :, self.strata].T
