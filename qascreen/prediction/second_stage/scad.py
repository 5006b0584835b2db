"""Select groups of coefficients by the SCAD penalty, whatever the loss.

The penalty falls on each group's L1 norm. Its local linear approximation is a weighted lasso,
repeated with the weights that the last answer implies.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from qascreen.core.arrays import Flags, Floats

A = 3.7
MOST_APPROXIMATIONS = 10
PATH = 0.88 ** np.arange(1, 56)  # penalties, as shares of the smallest that keeps nothing
PATIENCE = 6  # how far past the best model's size the search for a better one goes


class Problem(Protocol):
    """A loss whose coefficients fall into groups."""

    @property
    def groups(self) -> int: ...

    @property
    def largest_penalty(self) -> float:
        """A penalty at which about nothing is selected."""

    def lasso(self, penalties: Floats) -> Floats:
        """Minimise with a penalty on each group's L1 norm, and return those norms."""

    def criterion(self, selected: Flags) -> float:
        """The BIC of the unpenalised fit of some groups: inf if the rows cannot bear so many."""


def scad_slope(norms: Floats, penalty: float) -> Floats:
    """The derivative of the SCAD penalty."""
    return np.clip((A * penalty - norms) / (A - 1), 0.0, penalty)


def scad_norms(problem: Problem, penalty: float) -> Floats:
    """Solve at one penalty, starting from the lasso."""
    slopes = np.full(problem.groups, penalty)
    for _ in range(MOST_APPROXIMATIONS):
        norms = problem.lasso(slopes)
        slopes, previous = scad_slope(norms, penalty), slopes
        if np.abs(slopes - previous).max() <= 0.01 * penalty:
            break
    return np.where(norms > 1e-8, norms, 0.0)


def select_by_criterion(problem: Problem, tried: Callable[[], None]) -> tuple[Flags, float]:
    """Return the groups with the lowest BIC along the path, and their penalty."""
    best, best_penalty = np.zeros(problem.groups, bool), problem.largest_penalty
    lowest = problem.criterion(best)
    for penalty in problem.largest_penalty * PATH:
        selected = scad_norms(problem, penalty) > 0
        value = problem.criterion(selected)
        tried()
        if value < lowest:
            best, best_penalty, lowest = selected, penalty, value
        if selected.all() or value == np.inf or selected.sum() > 2 * best.sum() + PATIENCE:
            break
    return best, best_penalty


def select_by_size(problem: Problem, size: int, tried: Callable[[], None]) -> tuple[Flags, float]:
    """Return `size` groups, and the penalty that keeps them.

    If several enter at once, so that no penalty keeps exactly so many, the largest stay.
    """
    high = 2 * problem.largest_penalty
    for low in problem.largest_penalty * PATH:
        norms = scad_norms(problem, low)
        tried()
        if np.count_nonzero(norms) >= size:
            break
        high = low
    for _ in range(10):
        if np.count_nonzero(norms) <= size:
            break
        middle = np.sqrt(low * high)
        trial = scad_norms(problem, middle)
        tried()
        if np.count_nonzero(trial) >= size:
            low, norms = middle, trial
        else:
            high = middle
    selected = np.zeros(problem.groups, bool)
    selected[np.argsort(-norms, kind="stable")[:size]] = True
    return selected, low
