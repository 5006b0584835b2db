"""The likelihoods of an uncensored outcome. Each stratum has a constant, which is profiled out."""

import numpy as np
from scipy.special import expit, log_expit

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.grouped import divide_or_zero, group_means, sum_by_group
from qascreen.numerics.regression.newton import Point


class LeastSquares:
    """A `Likelihood` whose index is the mean."""

    def __init__(self, y: Floats, weights: Floats, groups: Ints) -> None:
        self.y, self.weights, self.groups = y, weights, groups
        self.counted = np.ones(len(y), bool)

    def fitted(self, index: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each row's log likelihood, mean and variance, under the best constants."""
        mean = index + group_means(self.y - index, weights, self.groups)
        return -((self.y - mean) ** 2) / 2, mean, np.ones(index.shape)

    def __call__(self, index: Floats, weights: Floats, columns: Floats) -> Point:
        log_likelihoods, mean, variance = self.fitted(index, weights)
        mass = (weights * variance)[:, None]
        curvature = mass * (columns - group_means(columns, mass, self.groups))
        return Point((weights * log_likelihoods).sum(axis=1), weights * (self.y - mean), curvature)

    def influences(self, index: Floats, weights: Floats, columns: Floats) -> Floats:
        _, mean, variance = self.fitted(index, weights)
        centred = columns - group_means(columns, (weights * variance)[:, None], self.groups)
        return centred * (weights * (self.y - mean))[:, None]


class Logistic(LeastSquares):
    """Its index is the log odds of a 1."""

    def fitted(self, index: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        share = group_means(self.y + 0 * index, weights, self.groups)
        mixed, share = (share > 0) & (share < 1), np.clip(share, 1e-12, 1 - 1e-12)
        index = index - group_means(index, weights, self.groups) + np.log(share / (1 - share))
        for count in range(50):  # Newton's steps in the constants, held short so that none cycles
            chance = expit(index)
            variance = np.maximum(chance * (1 - chance), 1e-100)
            step = mixed * group_means(
                (self.y - chance) / variance, weights * variance, self.groups
            )
            if np.abs(step).max() < 1e-9:
                break
            index = index + np.clip(step, -2 - count % 3, 2 + count % 3)
        log_likelihoods = log_expit(np.where(self.y > 0, index, -index))
        return mixed * log_likelihoods, np.where(mixed, chance, self.y), mixed * variance


class Matched(LeastSquares):
    """The likelihood of who the cases are in each set, given their number: exact, as in `clogit`.

    A set counts with the mean weight of its cases.
    """

    def __init__(self, y: Floats, weights: Floats, groups: Ints) -> None:
        super().__init__(y, weights, groups)
        order, self.places = np.argsort(groups, kind="stable"), np.empty(len(y), int)
        self.places[order] = np.arange(len(y)) - np.searchsorted(groups[order], groups[order])

    def __call__(self, index: Floats, weights: Floats, columns: Floats) -> Point:
        present, size = weights > 0, self.groups.max() + 1
        index = (index - group_means(index, present * 1.0, self.groups)).clip(-30, 30)
        cases = np.broadcast_to(
            sum_by_group(self.y * present, self.groups, size), (len(index), size)
        )
        weight = divide_or_zero(sum_by_group(self.y * weights, self.groups, size), cases)
        own = weight[:, self.groups] * present
        ways, chances = self._chances(np.exp(index) * present, cases.round().astype(int))
        curvature = np.empty(columns.shape)
        for j in range(columns.shape[1]):  # a tiny imaginary step gives the exact derivative
            risks = np.exp(index + 1e-20j * columns[:, j]) * present
            curvature[:, j] = own * self._chances(risks, cases.round().astype(int))[1].imag * 1e20
        log_likelihood = (own * self.y * index).sum(axis=1) - (weight * np.log(ways)).sum(axis=1)
        return Point(log_likelihood, own * (self.y - chances), curvature)

    def influences(self, index: Floats, weights: Floats, columns: Floats) -> Floats:
        centred = columns - group_means(columns, weights[:, None], self.groups)
        return centred * self(index, weights, columns[:, :0]).residuals[:, None]

    def _chances(self, risks: Floats, cases: Ints) -> tuple[Floats, Floats]:
        """Sum the products of the risks of all choices of cases; and give each row's share."""
        longest, most = self.places.max() + 1, cases.max() + 1
        table = np.zeros((longest, *cases.shape, 1), risks.dtype)
        table[self.places, :, self.groups, 0] = risks.T
        # By the number of cases so far: the ways to reach each place, and to go on from it.
        before, after = np.zeros((2, longest + 1, *cases.shape, most + 1), risks.dtype)
        before[0, ..., 0], after[-1] = 1.0, np.arange(most + 1) == cases[..., None]
        for place, back in zip(range(longest), range(longest - 1, -1, -1), strict=True):
            before[place + 1], after[back] = before[place], after[back + 1]
            before[place + 1, ..., 1:] += table[place] * before[place, ..., :-1]
            after[back, ..., :-1] += table[back] * after[back + 1, ..., 1:]
        ways = after[0, ..., 0]
        shares = (table * before[:-1, ..., :-1] * after[1:, ..., 1:]).sum(axis=-1) / ways
        return ways, shares[self.places, :, self.groups].T
