"""Beran's estimator: a Kaplan-Meier curve for each row, from the rows near it in a feature.

In the curve of row k, each row i counts by its case weight w_i times the biweight kernel::

    K_ik = max(1 - ((u_i - u_k) / h)^2, 0)^2

Here u is the feature's midrank, and h is the bandwidth.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats
from qascreen.core.features import Block
from qascreen.numerics.censoring.kaplan_meier import Periods
from qascreen.numerics.compiled.choice import Twins
from qascreen.numerics.grouped import divide_or_zero
from qascreen.numerics.ranks import midranks

TWINS = Twins("beran", compile_seconds=2.2)

BANDWIDTH_POWER = -1 / 5  # of the number of rows: the usual rate for a kernel in one dimension
BATCH_CELLS = 30_000  # of the features that are weighed together, whose arrays then stay in cache
FAR_AWAY = -2.0  # in bandwidths. A missing value is put here, where no midrank is its neighbour


class Neighbourhoods(NamedTuple):
    """Which rows are near one another in each of b features: those less than a bandwidth apart."""

    u: Floats  # (b, n) the midranks, which are NaN at a missing value
    bandwidths: Floats  # (b,)

    @classmethod
    def of(cls, block: Block, discrete: Flags, bandwidth: float | None) -> "Neighbourhoods":
        """Rank some features, and choose their bandwidths unless the user has."""
        present = np.maximum(block.present, 1)
        bandwidths = present**BANDWIDTH_POWER
        if bandwidth is not None:
            bandwidths[:] = bandwidth
        # Midranks of different levels lie at least 1 / n apart, so this keeps each level to itself.
        narrowest = 0.5 / present
        bandwidths = np.where(discrete, narrowest, np.maximum(bandwidths, narrowest))
        return cls(midranks(block.x), bandwidths)


def censoring_curves(u: Floats, bandwidth: float, places: Floats, periods: Periods) -> Floats:
    """Give ``G(time_i- | u)`` of one feature at k midranks, as (k, n).

    It is NaN from where no neighbour is at risk. `u` holds the feature's own (n,) midranks.
    """
    distances = np.nan_to_num((u - places[:, None]) / bandwidth, nan=FAR_AWAY)
    _biweight(distances)
    weights = distances * periods.case_weights
    at_risk = np.cumsum(weights[:, ::-1], axis=1)[:, ::-1]
    staying = 1 - divide_or_zero(np.where(periods.ended, 0.0, weights), at_risk)
    curves = np.ones(weights.shape)
    curves[:, 1:] = np.cumprod(staying[:, :-1], axis=1)
    return np.where(at_risk > 0, curves, np.nan)


def _pairs_of_rows(
    neighbourhoods: Neighbourhoods, periods: Periods, horizons: Floats, out: Floats
) -> int:
    return out.size * len(periods.time)


@TWINS.has_twin(saves=1.2, cells=_pairs_of_rows)
def fill_beran_weights(
    neighbourhoods: Neighbourhoods, periods: Periods, horizons: Floats, out: Floats
) -> None:
    """Fill the (b, t, n) `out` with ``w / G(min(time, horizon)- | u)``, or 0 if that is not seen.

    ::

        1 / G_k = product over the censored i < k of (1 + w_i K_ik / sum over j > i of w_j K_jk)

    Entry must not be delayed. Time grows with the square of n, and memory in step with n.
    """
    u, bandwidths = neighbourhoods
    is_missing = np.isnan(u)
    places = np.where(is_missing, FAR_AWAY, u / bandwidths[:, None])
    batch_size = max(BATCH_CELLS // u.shape[1], 1)
    out[:] = 0.0
    for t, horizon in enumerate(horizons):
        seen = periods.seen_by(horizon)
        for start in range(0, len(u), batch_size):
            batch = slice(start, start + batch_size)
            inverse_g = _inverse_chances(places[batch].T.copy(), periods.case_weights, seen)
            out[batch, t, seen] = inverse_g.T * periods.case_weights[seen]
        out[:, t][is_missing] = 0.0


def _inverse_chances(places: Floats, case_weights: Floats, seen: Flags) -> Floats:
    """Return ``1 / G_k`` for the m seen rows, as (m, b). `places` is (n, b), and holds u / h."""
    seen_places = places[seen]
    seen_before = np.cumsum(seen)
    at_risk = np.zeros(seen_places.shape)
    inverse_g = np.ones(seen_places.shape)
    counts_as = np.empty(seen_places.shape)
    # Going back in time, each row joins the risk sets of all the curves at once.
    for i in reversed(range(len(places))):
        _biweight(np.subtract(seen_places, places[i], out=counts_as))
        counts_as *= case_weights[i]
        if not seen[i]:
            # A censored row hands its weight on to later rows. Each is in its own risk set already.
            later = slice(seen_before[i], None)
            inverse_g[later] *= 1 + counts_as[later] / at_risk[later]
        at_risk += counts_as
    return inverse_g


def _biweight(distances: Floats) -> None:
    """Replace each distance d by ``max(1 - d^2, 0)^2``. Working in place halves the time."""
    np.square(distances, out=distances)
    np.subtract(1.0, distances, out=distances)
    np.clip(distances, 0.0, 1.0, out=distances)
    np.square(distances, out=distances)


def _values_ranked(neighbourhoods: Neighbourhoods, lost: Flags, first_survivor: int) -> int:
    return neighbourhoods.u.size


@TWINS.has_twin(saves=45.0, cells=_values_ranked)
def has_stranded_rows(neighbourhoods: Neighbourhoods, lost: Flags, first_survivor: int) -> Flags:
    """Flag each feature in which some `lost` row has no neighbour from `first_survivor` on."""
    u, bandwidths = neighbourhoods
    order = np.argsort(u, axis=1)
    rising = np.take_along_axis(u, order, axis=1)
    survivors = np.where(order >= first_survivor, rising, np.nan)
    # These skip NaN, so they carry each survivor's midrank along to the next survivor.
    nearest_below = np.fmax.accumulate(survivors, axis=1)
    nearest_above = np.fmin.accumulate(survivors[:, ::-1], axis=1)[:, ::-1]
    distance = np.fmin(rising - nearest_below, nearest_above - rising)
    has_neighbour = distance < bandwidths[:, None]
    is_stranded = lost[order] & ~np.isnan(rising) & ~has_neighbour
    return np.count_nonzero(is_stranded, axis=1) > 0
