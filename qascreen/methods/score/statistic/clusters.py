"""How the residuals of one cluster's rows are correlated under the null.

Under either model here, a cluster's term ``sum_i b_i m_i`` has the variance

    independent * sum_i b_i^2 var(m_i)  +  (sum_i b_i loading_i)^2

Residuals are (models, k, n): one null model for all features or one for each, k time weights,
and n rows. They have been multiplied by the case weights.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.response import Response
from qascreen.methods.score.statistic.residuals import Residuals
from qascreen.numerics.grouped import divide_or_zero, sum_by_group

LARGEST_CORRELATION = 0.99  # leaves every row some variance of its own
MOST_SPENT = 0.9  # of the degrees of freedom, so that the variance is raised at most tenfold
LEAST_KEPT_BY_CENTRING = 0.25  # of a correlation, so that its estimate is raised at most fourfold
COVARIANCE_DIGITS = 9  # to which a sum over pairs is rounded, so that no pairs give exactly 0


class Clusters(NamedTuple):
    """The parts of the variance above."""

    numbers: Ints  # (n,) each row's cluster
    independent: Floats  # (models, k)
    loadings: Floats  # (models, k, n)

    @property
    def n_clusters(self) -> int:
        return int(self.numbers.max()) + 1


class Spells:
    """Tells how a response's rows make up its subjects.

    Attributes
    ----------
    are_split : bool
        Whether some subject has several rows.
    fractions : (n,) array
        Each row's share of its subject.
    """

    def __init__(self, response: Response) -> None:
        fractions = response.subject_fractions
        self.are_split = fractions is not None
        self.fractions = np.ones(len(response)) if fractions is None else fractions
        self.subject_numbers = response.subject_numbers
        self.n_subjects = response.n_subjects
        events_of_subjects = np.bincount(self.subject_numbers, response.event)
        self.have_repeated_events = bool(events_of_subjects.max() > 1)

    def subject_totals(self, values: Floats) -> Floats:
        """Give each row the sum of some (..., n) values over its subject's rows."""
        if not self.are_split:
            return values
        totals = sum_by_group(values, self.subject_numbers, self.n_subjects)
        return totals[..., self.subject_numbers]


def independent_subjects(residuals: Residuals, spells: Spells) -> Clusters:
    """Make each subject a cluster of uncorrelated rows, so that a sandwich sums by subject."""
    return Clusters(
        numbers=spells.subject_numbers,
        independent=np.ones(residuals.values.shape[:2]),
        loadings=np.zeros_like(residuals.values),
    )


def shared_frailty(residuals: Residuals, response: Response) -> Clusters:
    """Let repeated events have a frailty, which multiplies all of a cluster's expected events.

    With M_c and E_c the sums of a cluster's residuals and expected events, the frailty's variance
    is estimated by moments:

        theta = (sum_c M_c^2 - sum_i var(m_i)) / sum_c E_c^2
    """
    expected = residuals.jumps - residuals.values
    excess = _squared_cluster_sums(residuals.values, response) - residuals.variances.sum(axis=2)
    frailty_variance = divide_or_zero(excess, _squared_cluster_sums(expected, response)).clip(0)
    return Clusters(
        numbers=response.cluster_numbers,
        independent=np.ones(frailty_variance.shape),
        loadings=np.sqrt(frailty_variance)[:, :, None] * expected,
    )


def exchangeable(
    residuals: Residuals, response: Response, spells: Spells, spent: Floats
) -> tuple[Clusters, Floats]:
    """Let the subjects of a cluster share one correlation.

    It is estimated by moments, over the pairs of subjects i and j that share a cluster:

        rho = sum m_i m_j / sum sd(m_i) sd(m_j)

    `spent` is the (models, k) share of the degrees of freedom that the null model took. Correlated
    subjects have fewer to spend, so the share that results is returned too.
    """
    # 1. Estimate the correlation. A subject's deviation is shared among its spells.
    subject_deviations = np.sqrt(spells.subject_totals(residuals.variances))
    deviations = divide_or_zero(residuals.variances, subject_deviations)
    covariance = _sum_over_pairs(residuals.values, response, spells)
    if_identical = _sum_over_pairs(deviations, response, spells).round(COVARIANCE_DIGITS)
    correlation = divide_or_zero(covariance, if_identical) * (1 - spent)

    # 2. Centring a stratum makes its subjects look less alike than they are, so make up for it.
    bias, mean_partners = _effect_of_centring(response, spells.fractions)
    kept = max(1 - bias * mean_partners, LEAST_KEPT_BY_CENTRING)
    correlation = np.clip((correlation + bias) / kept, 0, LARGEST_CORRELATION)

    # 3. Each degree of freedom that was spent counts as many times as the design effect.
    design_effect = 1 + correlation * mean_partners
    spent = np.maximum(spent, np.minimum(spent * design_effect, MOST_SPENT))
    clusters = Clusters(
        numbers=response.cluster_numbers,
        independent=1 - correlation,
        loadings=np.sqrt(correlation)[:, :, None] * deviations,
    )
    return clusters, spent


def _squared_cluster_sums(values: Floats, response: Response) -> Floats:
    """Sum (..., n) values within each cluster, and add up the squares of those sums."""
    sums = sum_by_group(values, response.cluster_numbers, response.n_clusters)
    return (sums**2).sum(axis=-1)


def _sum_over_pairs(values: Floats, response: Response, spells: Spells) -> Floats:
    """Sum the products of two subjects' values, over the ordered pairs that share a cluster."""
    with_themselves = spells.subject_totals(values) ** 2 @ spells.fractions
    return _squared_cluster_sums(values, response) - with_themselves


def _effect_of_centring(response: Response, fractions: Floats) -> tuple[float, float]:
    """Give the correlation that centring the strata takes from independent subjects of a cluster.

    Also give a subject's mean number of *partners*: the others of its cluster and its stratum.
    """
    clusters = response.cluster_numbers
    strata = response.stratum_numbers
    _, cells = np.unique(clusters * len(response) + strata, return_inverse=True)

    def size_of_own(groups: Ints) -> Floats:
        """Count the subjects in each row's group."""
        return np.bincount(groups, fractions).astype(float)[groups]

    partners = (size_of_own(cells) - 1).clip(0)
    n_pairs = fractions @ (size_of_own(clusters) - 1)
    # Two centred values in a stratum of n subjects have a correlation of about -1 / n.
    bias = fractions @ (partners / size_of_own(strata)) / max(n_pairs, 1)
    return float(bias), float(np.average(partners, weights=fractions))
