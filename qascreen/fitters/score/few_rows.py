"""Test whether a few rows differ from the rest: an end of the feature, or one of its levels.

The tests of `z_scores.py` are blind to that. The sandwich can never give k carriers a z above
sqrt(k), the pooled variance alone is far too bold, since a sum of a few skewed scores is not
normal, and ranks hide carriers among rows that differ only by noise.

So the sum over such a group is judged by the saddlepoint of the scaled Poisson law with its first
three cumulants. For events that is their likelihood ratio as counts, on each row's own exposure,
which holds when follow-up depends on the feature. For a symmetric score it is the normal law.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ...arrays import Flags, Floats, Ints
from ...jit.compiled import kernel, routine
from .ranks import Ranking, run_end
from .targets import Laws

LUMP = 2 / 3  # the share of rows at one value, from which the rest are the carriers
REACH = 0.2  # the share of rows at each end among which a cut is sought
# The other tests leave this much of the nominal rate unused, for a feature with carriers...
FOR_CARRIERS = 0.6
FOR_SEARCH = 0.05  # ... and this much for any feature, for the search among cuts or levels
SEARCH_FROM = 0.01  # the p-value below which the search counts
WORTH_A_LOOK = 7.0  # the z^2 under a normal law, short of which no cut could get there
PRIOR_EVENTS = 20.0  # that vouch for the law's variance, against a group's own scatter


class FewRows(NamedTuple):
    """The best group of each of b features, on each of m leading scores."""

    z: Floats  # (b, m) positive if the higher values go with a longer life; 0 for no group
    trials: Floats  # (b, m) what its p-value is multiplied by

    @property
    def utility(self) -> Floats:
        """``-log10 p``, or 0."""
        utility, found = np.zeros(self.z.shape), self.z != 0
        utility[found] = -log_ndtr(-np.abs(self.z[found])) - np.log(2 * self.trials[found])
        return np.maximum(utility, 0.0) / np.log(10)


class Law(NamedTuple):
    """One score on one feature's rows."""

    terms: Floats
    variances: Floats
    thirds: Floats
    variance: float  # of all rows
    third: float
    keys: Ints
    mask: int
    clusters: Ints
    likeness: float  # the score's correlation within clusters
    counts: Ints  # (clusters,) scratch, kept at 0


def few_rows(
    ranking: Ranking, unordered: Flags, laws: Laws, likeness: Floats, clusters: Ints
) -> FewRows:
    """Test some features, which share one set of `laws` or have one each."""
    found = FewRows(*np.zeros((2, len(unordered), laws.terms.shape[1])))
    wholes = laws.variances.sum(axis=2), laws.thirds.sum(axis=2)
    counts = np.zeros(len(clusters), np.int64)
    _test_each(ranking, unordered, laws, *wholes, likeness, clusters, counts, found)
    return found


@kernel
def _test_each(
    ranking: Ranking,
    unordered: Flags,
    laws: Laws,
    variances: Floats,
    thirds: Floats,
    likeness: Floats,
    clusters: Ints,
    counts: Ints,
    found: FewRows,
) -> None:
    for f in range(len(unordered)):
        own, x, n = f % len(variances), ranking.x[f], ranking.present[f]
        for k in range(variances.shape[1] if ranking.distinct[f] > 1 else 0):
            law = Law(
                laws.terms[own, k], laws.variances[own, k], laws.thirds[own, k], variances[own, k],
                thirds[own, k], ranking.keys[f], ranking.mask, clusters, likeness[own, k], counts,
            )  # fmt: skip
            if unordered[f]:
                z, trials = _best_level(law, x, n), ranking.distinct[f] / FOR_SEARCH
            else:
                z, trials = _best_end(law, x, n)
            if not math.erfc(abs(z) / math.sqrt(2.0)) * trials < SEARCH_FROM:
                z = 0.0
            if ranking.ties[f] >= LUMP * n and not unordered[f]:
                carriers, sides = _carriers(law, x, n)
                if z == 0.0 or z * z - carriers**2 < 2 * math.log(trials * FOR_CARRIERS / sides):
                    z, trials = carriers, sides / FOR_CARRIERS
            found.z[f, k], found.trials[f, k] = z, trials


@routine
def _best_level(law: Law, x: Floats, n: int) -> float:
    start, best = np.int64(0), 0.0
    while start < n:
        stop = run_end(x, law.keys, law.mask, start, n)
        if stop - start <= (1 - LUMP) * n:
            z = abs(_group_z(law, start, stop))
            best = z if z > best else best
        start = stop
    return best


@routine
def _carriers(law: Law, x: Floats, n: int) -> tuple[float, int]:
    """Test the rows below and above the commonest value. Return the larger z, and of how many."""
    start, keys, mask = np.int64(0), law.keys, law.mask
    while x[keys[start] & mask] < x[keys[n // 2] & mask]:
        start += 1
    stop = run_end(x, keys, mask, start, n)
    below, above = _group_z(law, np.int64(0), start), -_group_z(law, stop, n)
    return below if abs(below) > abs(above) else above, int(start > 0) + int(stop < n)


@routine
def _best_end(law: Law, x: Floats, n: int) -> tuple[float, float]:
    """Search both ends for the best cut. Return its z, and the price of the search."""
    terms, variances, keys, mask = law.terms, law.variances, law.keys, law.mask
    best, best_size, best_step, reach = 0.0, 0, 0, int(REACH * n)
    for step in range(-1, 2, 2):
        place, total, variance, third = 0 if step > 0 else n - 1, 0.0, 0.0, 0.0
        for size in range(1, reach + 1):
            row, place = np.uint64(keys[np.uint64(place)] & mask), place + step
            total, variance = total + terms[row], variance + variances[row]
            third += law.thirds[row]
            if total * total > WORTH_A_LOOK * variance and x[row] != x[keys[place] & mask]:
                deviance = _deviance(law, total, variance, third)
                if deviance > best:
                    best, best_size, best_step = deviance, size, step
    if best_step == 0:
        return 0.0, 1.0
    start = 0 if best_step > 0 else n - best_size
    z = best_step * _group_z(law, start, start + best_size)
    # The tail of the maximum of a standardised random walk (Siegmund, 1985), at two ends.
    return z, 2.0 * (1.0 + z * z / 2.0 * math.log(reach)) / FOR_SEARCH


@routine
def _group_z(law: Law, start: int, stop: int) -> float:
    """Test the rows at some places in the feature's order. z is positive for a shorter life."""
    total = variance = third = squares = crossed = spread = 0.0
    for place in range(start, stop):
        row = np.uint64(law.keys[np.uint64(place)] & law.mask)
        term, own = law.terms[row], law.variances[row]
        total, variance, third = total + term, variance + own, third + law.thirds[row]
        squares, crossed, spread = squares + term * term, crossed + term * own, spread + own * own
    if not variance > 0.0:
        return 0.0

    # Terms that scatter about their own fit more than the law allows show that it is off here.
    shift, jump = total / variance, third / variance
    scatter, allowed = squares - 2 * shift * crossed + shift**2 * spread, variance + jump * total
    excess = 1.0
    if scatter > allowed > 0.0:
        events = allowed / (jump * jump) if allowed < (stop - start) * jump**2 else stop - start
        excess += (scatter / allowed - 1.0) * events / (events + PRIOR_EVENTS)
    if len(law.clusters):
        excess *= 1.0 + law.likeness * _partners(law, start, stop)
    return math.copysign(math.sqrt(_deviance(law, total, variance, third) / excess), total)


@routine
def _partners(law: Law, start: int, stop: int) -> float:
    """Count the other rows of its cluster that a row of the group has in it, on average."""
    pairs = 0
    for place in range(start, stop):
        cluster = law.clusters[law.keys[place] & law.mask]
        pairs += law.counts[cluster]
        law.counts[cluster] += 1
    for place in range(start, stop):
        law.counts[law.clusters[law.keys[place] & law.mask]] = 0
    return 2.0 * pairs / (stop - start)


@routine
def _deviance(law: Law, total: float, variance: float, third: float) -> float:
    """Return the squared z of a group's sum, given that the sum over all rows is 0."""
    share = variance / law.variance
    if not 0.0 < share < 1.0:
        return 0.0
    variance *= 1.0 - share
    jump = (third * (1.0 - share) ** 3 - (law.third - third) * share**3) / variance
    rise = total * jump / variance  # of the count, in proportion to its mean
    if abs(rise) < 1e-4:
        return total * total / variance
    mean = variance / (jump * jump)
    if rise < 0.0:  # a count has a floor, near which it needs a correction for continuity
        rise = (rise if rise > -1.0 else -1.0) + 0.25 / mean
        if rise >= 0.0:
            return 0.0
    return 2.0 * mean * ((1.0 + rise) * math.log1p(rise) - rise)
