"""Select groups of coefficients by the SCAD penalty, whatever the loss.

A *group* is the coefficients of one feature. With b_j for group j, the aim is to minimise

    loss(b) + sum_j p(|b_j|_1),   where   p'(t) = clip((A lambda - t) / (A - 1), 0, lambda).

The local linear approximation of p gives a weighted lasso, which is solved again and again with
the weights p' that the last answer implies. The *penalty* is lambda.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from qascreen.core.arrays import Flags, Floats

A = 3.7  # Fan and Li's choice

MOST_APPROXIMATIONS = 10
SETTLED = 0.01  # the approximations stop once no weight moves by this fraction of the penalty
SMALLEST_NORM = 1e-8  # a smaller norm is the solver's round-off

# The penalties that are tried, as fractions of the largest: from 0.88 down to about a thousandth.
PATH = 0.88 ** np.arange(1, 56)
# The path is left once it selects this many groups more than twice those of the best model.
PATIENCE = 6
MOST_BISECTIONS = 10  # between two penalties of the path


class PenalisedProblem(Protocol):
    """A loss whose coefficients fall into groups."""

    @property
    def n_groups(self) -> int:
        """How many groups there are to select among."""

    @property
    def largest_penalty(self) -> float:
        """A penalty at which about nothing is selected."""

    def lasso(self, penalties: Floats) -> Floats:
        """Minimise with a penalty on each group's L1 norm, and return those norms."""

    def criterion(self, selected: Flags) -> float:
        """Give the BIC of the unpenalised fit of some groups: inf if the rows are too few."""


def scad_slope(norms: Floats, penalty: float) -> Floats:
    """Return p', the derivative of the SCAD penalty, at each norm."""
    return np.clip((A * penalty - norms) / (A - 1), 0.0, penalty)


def scad_norms(problem: PenalisedProblem, penalty: float) -> Floats:
    """Solve at one penalty, starting from the lasso. A group that is left out has the norm 0."""
    weights = np.full(problem.n_groups, penalty)
    for _ in range(MOST_APPROXIMATIONS):
        norms = problem.lasso(weights)
        next_weights = scad_slope(norms, penalty)
        if np.abs(next_weights - weights).max() <= SETTLED * penalty:
            break
        weights = next_weights
    return np.where(norms > SMALLEST_NORM, norms, 0.0)


def select_by_criterion(
    problem: PenalisedProblem, after_each: Callable[[], None]
) -> tuple[Flags, float]:
    """Return the groups with the lowest BIC along the path, and their penalty.

    `after_each` is called for each penalty that is tried, to show progress.
    """
    best = np.zeros(problem.n_groups, bool)
    best_penalty = problem.largest_penalty
    lowest_bic = problem.criterion(best)
    for penalty in problem.largest_penalty * PATH:
        selected = scad_norms(problem, penalty) > 0
        bic = problem.criterion(selected)
        after_each()
        if bic < lowest_bic:
            best = selected
            best_penalty = penalty
            lowest_bic = bic

        cannot_grow = selected.all() or bic == np.inf
        is_far_past_best = selected.sum() > 2 * best.sum() + PATIENCE
        if cannot_grow or is_far_past_best:
            break
    return best, best_penalty


def select_by_size(
    problem: PenalisedProblem, size: int, after_each: Callable[[], None]
) -> tuple[Flags, float]:
    """Return `size` groups, and the penalty that keeps them.

    `after_each` is called for each penalty that is tried, to show progress.
    """
    # 1. Go down the path until enough groups are selected.
    too_high = 2 * problem.largest_penalty
    for penalty in problem.largest_penalty * PATH:
        norms = scad_norms(problem, penalty)
        after_each()
        if np.count_nonzero(norms) >= size:
            break
        too_high = penalty

    # 2. If the last step let in too many, bisect it on the log scale.
    for _ in range(MOST_BISECTIONS):
        if np.count_nonzero(norms) <= size:
            break
        middle = np.sqrt(penalty * too_high)
        middle_norms = scad_norms(problem, middle)
        after_each()
        if np.count_nonzero(middle_norms) >= size:
            penalty = middle
            norms = middle_norms
        else:
            too_high = middle

    # 3. Several may enter at once, so that no penalty keeps just enough. The largest then stay.
    largest_first = np.argsort(-norms, kind="stable")
    selected = np.zeros(problem.n_groups, bool)
    selected[largest_first[:size]] = True
    return selected, penalty
