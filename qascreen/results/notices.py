"""The warnings that a finished screen gives: one for each kind of trouble."""

import numpy as np

from ..errors import counted, listing, warn
from ..fitters.quantile import QuantileFitter
from ..formula.dataset import warn_of_infinities
from ..screening import Screening, describe_skipped

LEAST_WEIGHT = 0.9  # as a share of n


def give_notices(screening: Screening) -> None:
    """Warn of anything that the user should know before trusting the ranking."""
    names, scores, response = screening.catalogue.names, screening.scores, screening.response
    if screening.skipped:
        warn(
            f"Skipped {counted(len(screening.skipped), 'column')} ({describe_skipped(screening)}). "
            "The result's `skipped` lists them all."
        )
    infinite = screening.census.infinite > 0
    if infinite.any():
        warn_of_infinities(names[infinite])
    if response.dropped_for_given:
        warn(
            f"Dropped {counted(response.dropped_for_given, 'row')} in which a given feature is "
            "missing or infinite. Impute it to keep them."
        )
    if scores.unsettled.any():
        unsettled = listing(names[scores.unsettled], most=20)
        warn(
            f"The Cox likelihood has no maximum for {unsettled}: each orders the events perfectly. "
            "Their utility is the gain in the limit. Check them for leakage of the outcome."
            if screening.options.method == "cox"
            else f"statsmodels did not converge for {unsettled}, so their utilities are "
            "approximate. solver='simplex' is exact."
        )
    fitter = screening.fitter
    if isinstance(fitter, QuantileFitter):
        share = fitter.weighting.weights.mean(axis=1).min()
        if share < LEAST_WEIGHT:
            warn(
                f"The censoring weights add up to only {share:.0%} of n, as follow-up ends before "
                "survival does. The fits then aim below tau. Use horizon='auto'."
            )
    overflowed = np.isinf(scores.utility).any(axis=1)
    if overflowed.any():
        warn(
            f"The utility of {listing(names[overflowed])} is too large to hold, so their order "
            "means nothing. Divide the response by a constant, or take its logarithm."
        )
    flat = ~np.any(scores.utility[screening.scored] != 0, axis=0)
    if flat.any():
        taus = np.array(screening.options.tau)[flat]
        where = f" at tau={listing(taus)}" if isinstance(fitter, QuantileFitter) else ""
        warn(
            f"Every utility is 0{where}, so the ranking means nothing. The response is probably "
            "too tied there: choose a tau away from its commonest value."
        )
