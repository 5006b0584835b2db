"""A Cox model for each feature of a block, beside given features and on any risk sets.

Each fit starts from that of the given features alone. The information costs as many passes over the
rows as there are coefficients, and the slope two. So a wide fit steps by the given features' own
information, with an exact row for the feature, and works out the whole only if that stalls.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...jit.compiled import kernel, routine, vector_routine
from ...jit.loops import add_multiple, dot, fill, weighted_dot
from ...jit.references import by_reference
from ...outcome.risk_sets import RiskSets
from .model import fit_cox, needs_sandwich
from .plain import MAX_STEPS, RUNAWAY, Fits
from .sums import (
    Work,
    differentiate,
    evaluate,
    extend_factor,
    factorise,
    sandwich,
    set_rows,
    solve,
    times_information,
    work_for,
)

TOLERANCE = 1e-9  # of the gain that one more step promises
NARROW = 4  # given functions, up to which the information is worked out at every step
STALLED = 0.05  # the share of the last promised gain, past which a guess is too poor
MOST_REFINEMENTS = 8


class Baseline(NamedTuple):
    """The model of the given features alone."""

    sets: RiskSets
    given: Floats  # (q, n)
    coefficients: Floats
    information: Floats
    clusters: Ints | None

    @classmethod
    def fitted(cls, sets: RiskSets, given: Floats, clusters: Ints | None) -> "Baseline":
        """Fit it."""
        if not len(given):
            return cls(sets, given, np.empty(0), np.empty((0, 0)), clusters)
        fit = fit_cox(given, sets)
        return cls(sets, given, fit.coefficients, fit.information, clusters)

    @property
    def robust(self) -> bool:
        """Whether errors come from the sandwich."""
        return self.clusters is not None or needs_sandwich(self.sets)


def adjusted_fits(x: Floats, baseline: Baseline, times: Floats | None = None) -> Fits:
    """Fit each feature or, beside it, its product with the standardised exposure `times`.

    The error is inf for a feature that adds no information.
    """
    sets, given, start, information, clusters = baseline
    partner = np.empty(0) if times is None else np.array(times)
    work, fits = work_for(sets, given, 1 if times is None else 2, clusters), Fits.blank(len(x))
    sizes, directions = np.linalg.eigh(information)  # some are 0, where strata hide a function
    sizes = np.maximum(sizes, 1e-9 * max(sets.weights.sum(), sizes.max(initial=0)))
    guess = np.linalg.cholesky((directions * sizes) @ directions.T)
    _fit_each(x, partner, sets.weights.copy(), start.copy(), guess, baseline.robust, work, fits)
    return fits


@kernel
def _fit_each(
    x: Floats,
    partner: Floats,
    weights: Floats,
    start: Floats,
    guess: Floats,
    robust: bool,
    arrays: Work,
    fits: Fits,
) -> None:
    work, q, k = by_reference(arrays), len(start), len(arrays.beta)
    base, gapped, every_death = 0.0, True, 0.0
    for row in work.deaths:
        every_death += weights[row]
    for f in range(len(x)):
        stale = gapped
        deviation, gapped = _standardise(x[f], work.design[q])
        for i in range(len(partner)):
            work.design[q + 1, i] = work.design[q, i] * partner[i]
        if gapped or stale:
            set_rows(x[f], weights, work)
        _restart(start, guess, every_death, work)
        if gapped or stale:
            base = _maximise(q, q, work)
        height = base
        if len(partner):
            height = _maximise(q + 1, q, work)
        fits.gain[f] = max(_maximise(k, k - 1, work) - height, 0.0)
        fits.unbounded[f] = abs(work.step[k - 1]) > RUNAWAY
        fits.coefficient[f] = (work.beta[k - 1] + work.step[k - 1]) / deviation
        variance = _last_variance(work)
        fits.variance[f] = variance / deviation**2
        fits.sandwich[f] = (
            sandwich(work) if robust and variance < np.inf else variance
        ) / deviation**2


@vector_routine
def _standardise(x: Floats, out: Floats) -> tuple[float, bool]:
    """Standardise `x`, with 0 for a gap. Return its deviation, and whether it has gaps."""
    origin, present, total = np.nan, 0, 0.0
    for i in range(len(x)):
        origin = x[i]
        if origin == origin:
            break
    for i in range(len(x)):
        present += x[i] == x[i]
        total += x[i] - origin if x[i] == x[i] else 0.0
    mean = total / present
    for i in range(len(x)):
        out[i] = x[i] - origin - mean if x[i] == x[i] else 0.0
    deviation = np.sqrt(dot(out, out, len(x)) / present)
    for i in range(len(x)):
        out[i] /= deviation
    return deviation, present < len(x)


@routine
def _restart(start: Floats, guess: Floats, every_death: float, work: Work) -> None:
    """Go back to the given features' fit, with its information scaled to the deaths in use."""
    deaths = 0.0
    for weight in work.weight:
        deaths += weight
    fill(work.beta, 0.0)
    for j in range(len(start)):
        work.beta[j] = start[j]
        for m in range(j + 1):
            work.factor[j, m] = guess[j, m] * np.sqrt(deaths / every_death)


@routine
def _maximise(k: int, known: int, work: Work) -> float:
    """Climb in the first `k` coefficients from `work.beta`, and return the height reached.

    `work.factor` holds a guess at the information of the first `known`: all, or all but one.
    """
    best, promised, damping, exact = -np.inf, np.inf, 0.0, known <= NARROW
    for _ in range(MAX_STEPS):
        for j in range(k):
            work.trial[j] = work.beta[j] + (damping * work.step[j] if damping else 0.0)
        height = evaluate(k, work)
        if best - TOLERANCE <= height < np.inf:
            for j in range(k):
                work.beta[j] = work.trial[j]
            differentiate(k, work)
            if not exact and known < k:
                exact, known = not _border(k, work), k
            if not exact:
                solve(k, work.factor, work.slope, work.step)
                exact = dot(work.slope, work.step, k) / 2 > STALLED * promised
            if exact:
                factorise(k, work)
                solve(k, work.factor, work.slope, work.step)
            best, promised, damping = height, dot(work.slope, work.step, k) / 2, 1.0
        else:
            damping, exact = damping / 2.0, True
        if not damping * promised > TOLERANCE:
            break
    return best + (promised if damping == 1.0 else 0.0)


@routine
def _border(k: int, work: Work) -> bool:
    """Add the last coefficient's row to the factor. Fail if the guess leaves little of it."""
    fill(work.step, 0.0)
    work.step[k - 1] = 1.0
    times_information(k, work.step, work, work.direction)
    square = weighted_dot(work.design[k - 1], work.design[k - 1], work.row, len(work.row))
    extend_factor(k - 1, work.direction, 0.1 * square, work.factor)
    return work.factor[k - 1, k - 1] > 0.0


@routine
def _last_variance(work: Work) -> float:
    """Refine the last row of the inverse information, and return its last entry."""
    k, direction, left, change = len(work.beta), work.direction, work.slope, work.trial
    for attempt in range(2):
        if not work.factor[k - 1, k - 1] > 0.0:
            return np.inf
        fill(left, 0.0)
        left[k - 1] = 1.0
        solve(k, work.factor, left, direction)
        if attempt or k - 1 <= NARROW:
            break
        for _ in range(MOST_REFINEMENTS):
            times_information(k, direction, work, left)
            for j in range(k):
                left[j] = (j == k - 1) - left[j]
            solve(k, work.factor, left, change)
            variance = direction[k - 1] + dot(direction, left, k) + dot(change, left, k)
            add_multiple(direction, 1.0, change, k)
            if dot(change, left, k) < 1e-7 * variance:
                return variance
        factorise(k, work)
    return direction[k - 1]
