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
from ...jit.instructions import signed, unsigned
from .ranks import Ranking, run_end
from .targets import Laws

LUMP = 2 / 3  # the share of rows at one value, from which the rest are the carriers
GAP = 2.0  # or a gap this many times the span of the rest sets them apart, as in a noisy dosage
FEWEST_APART = 3
REACH = 0.2  # the share of rows at each end among which a cut is sought
# The shares of the nominal rate that the other tests leave: for carriers among tied rows, where
# they test much the same thing; for carriers beyond a gap; and for a search among cuts or levels.
FOR_CARRIERS, FOR_GAP, FOR_SEARCH = 0.9, 0.3, 0.1
SEARCH_FROM = 0.01  # the p-value below which the search counts
WORTH_A_LOOK = 7.0  # the z^2 under a normal law, short of which no cut could get there
DOSE_SHIFT = 0.6  # makes the root of -2 log(tail) about a normal score
PRIOR_EVENTS = 20.0  # that vouch for the law's variance, against a group's own scatter
LOW_END, ANYWHERE, HIGH_END = np.array([1, 0, -1])  # numba would compile apart for each literal


class FewRows(NamedTuple):
    """The best group of each of b features, on each of m leading scores."""

    z: Floats  # (b, m) positive if the higher values go with a longer life; 0 for no group
    trials: Floats  # (b, m) what its p-value is multiplied by
    heft: Floats  # (b, m) how much more the carriers vary than a pooled variance allows; at least 1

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
    x: Floats
    keys: Ints
    mask: int
    present: int
    clusters: Ints
    likeness: float  # the score's correlation within clusters
    counts: Ints  # (clusters,) scratch, kept at 0


def few_rows(
    ranking: Ranking, unordered: Flags, laws: Laws, likeness: Floats, clusters: Ints
) -> FewRows:
    """Test some features, which share one set of `laws` or have one each."""
    found = FewRows(*np.ones((3, len(unordered), laws.terms.shape[1])))
    found.z[:] = 0.0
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
                thirds[own, k], x, ranking.keys[f], ranking.mask, n,
                clusters, likeness[own, k], counts,
            )  # fmt: skip
            if unordered[f]:
                z, trials = _best_level(law, x, n), ranking.distinct[f] / FOR_SEARCH
            else:
                z, trials = _best_end(law, x, n)
            if not math.erfc(abs(z) / math.sqrt(2.0)) * trials < SEARCH_FROM:
                z = 0.0
            tied = ranking.ties[f] >= LUMP * n
            low, high = _bulk(law, x, n, tied)
            sides = int(low > 0) + int(high < n)
            if sides and not unordered[f]:
                below, above = (
                    _group_z(law, signed(0), low, LOW_END),
                    -_group_z(law, high, n, HIGH_END),
                )
                carriers = below if abs(below) > abs(above) else above
                price = sides / (FOR_CARRIERS if tied else FOR_GAP)
                if z == 0.0 or z * z - carriers**2 < 2 * math.log(trials / price):
                    z, trials = carriers, price
                found.heft[f, k] = _heft(law, low, high) if tied else 1.0
            found.z[f, k], found.trials[f, k] = z, trials


@routine
def _best_level(law: Law, x: Floats, n: int) -> float:
    start, best = signed(0), 0.0
    while start < n:
        stop = run_end(x, law.keys, law.mask, start, n)
        if stop - start <= (1 - LUMP) * n:
            z = abs(_group_z(law, start, stop, ANYWHERE))
            best = z if z > best else best
        start = stop
    return best


@routine
def _bulk(law: Law, x: Floats, n: int, tied: bool) -> tuple[int, int]:
    """Find the places in the feature's order between which its rows are no carriers."""
    low, high, middle = signed(0), n, _at(law, n // 2)
    if tied:
        while _at(law, low) < middle:
            low += 1
        return low, run_end(x, law.keys, law.mask, low, n)
    least, most, reach = _at(law, signed(0)), _at(law, n - 1), int((1 - LUMP) * n)
    for size in range(FEWEST_APART, reach if most - middle > GAP * (middle - least) else 0):
        inner = _at(law, n - size - 1)
        high = n - size if _at(law, n - size) - inner > GAP * (inner - least) else high
    for size in range(FEWEST_APART, reach if middle - least > GAP * (most - middle) else 0):
        inner = _at(law, size)
        low = size if inner - _at(law, size - 1) > GAP * (most - inner) else low
    return low, high


@routine
def _heft(law: Law, low: int, high: int) -> float:
    """Set the carriers' variance against the average. With many events the sandwich sees to it."""
    carriers, variance, third = law.present - (high - low), 0.0, 0.0
    for number in range(carriers):
        row = unsigned(law.keys[number if number < low else number - low + high] & law.mask)
        variance, third = variance + law.variances[row], third + law.thirds[row]
    excess = variance / carriers / (law.variance / law.present) - 1.0
    events = variance**3 / third**2 if third**2 * carriers > variance**3 else carriers
    return 1.0 + excess * PRIOR_EVENTS / (PRIOR_EVENTS + events) if excess > 0.0 else 1.0


@routine
def _at(law: Law, place: int) -> float:
    return law.x[unsigned(law.keys[unsigned(place)] & law.mask)]


@routine
def _best_end(law: Law, x: Floats, n: int) -> tuple[float, float]:
    """Search both ends for the best cut. Return its z, and the price of the search."""
    terms, variances, keys, mask = law.terms, law.variances, law.keys, law.mask
    best, best_size, best_step, reach = 0.0, 0, 0, int(REACH * n)
    for step in range(-1, 2, 2):
        place, total, variance, third = 0 if step > 0 else n - 1, 0.0, 0.0, 0.0
        for size in range(1, reach + 1):
            row, place = unsigned(keys[unsigned(place)] & mask), place + step
            total, variance = total + terms[row], variance + variances[row]
            third += law.thirds[row]
            if total * total > WORTH_A_LOOK * variance and x[row] != x[keys[place] & mask]:
                deviance = _deviance(total, variance * (1.0 - variance / law.variance), third)
                if deviance > best:
                    best, best_size, best_step = deviance, size, step
    if best_step == 0:
        return 0.0, 1.0
    start = 0 if best_step > 0 else n - best_size
    z = best_step * _group_z(law, start, start + best_size, ANYWHERE)
    # The tail of the maximum of a standardised random walk (Siegmund, 1985), at two ends.
    return z, 2.0 * (1.0 + z * z / 2.0 * math.log(reach)) / FOR_SEARCH


@routine
def _group_z(law: Law, start: int, stop: int, end: int) -> float:
    """Test the rows at some places in the feature's order. z is positive for a shorter life.

    At the low `end` or the high one, a row counts for more the farther out it lies.
    """
    total = variance = third = squares = crossed = spread = 0.0
    mass = tilted = leaning = 0.0  # the variances, and the thirds, by powers of the dose
    run, dose = start, 1.0
    for place in range(start, stop):
        if end and place == run:
            run = run_end(law.x, law.keys, law.mask, place, stop)
            share = (place + run) / (2.0 * law.present)
            dose = math.sqrt(-2.0 * math.log(share if end > 0 else 1.0 - share)) - DOSE_SHIFT
        row = unsigned(law.keys[unsigned(place)] & law.mask)
        term, own, cube = dose * law.terms[row], dose**2 * law.variances[row], law.thirds[row]
        total, variance, third = total + term, variance + own, third + dose**3 * cube
        squares, crossed, spread = squares + term * term, crossed + term * own, spread + own * own
        mass, leaning, tilted = mass + own / dose, leaning + dose * cube, tilted + dose**2 * cube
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
    # The sum over all rows is 0, so only the doses' distances from their mean count.
    mean = mass / law.variance
    third += -3.0 * mean * tilted + 3.0 * mean**2 * leaning - mean**3 * law.third
    return math.copysign(math.sqrt(_deviance(total, variance - mean * mass, third) / excess), total)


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
def _deviance(total: float, variance: float, third: float) -> float:
    """Return the squared z of a sum, from its null variance and third cumulant."""
    if not variance > 0.0:
        return 0.0
    jump = third / variance
    rise = total * jump / variance  # of the count, in proportion to its mean
    if abs(rise) < 1e-4:
        return total * total / variance
    mean = variance / (jump * jump)
    if rise < 0.0:  # a count has a floor, near which it needs a correction for continuity
        rise = (rise if rise > -1.0 else -1.0) + 0.25 / mean
        if rise >= 0.0:
            return 0.0
    return 2.0 * mean * ((1.0 + rise) * math.log1p(rise) - rise)
