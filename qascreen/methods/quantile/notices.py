"""The notices that say when a ranking by fitted curves cannot be trusted."""

from collections.abc import Callable, Iterable

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.response import usual_size
from qascreen.errors import counted, listing, notice
from qascreen.methods.quantile.fitter import BELOW_CENTRE, OWN_HORIZON, UNFITTED
from qascreen.methods.score.fitter import ScoreFitter
from qascreen.numerics.bases.splines import SMALLEST_LEVEL
from qascreen.numerics.censoring.follow_up import FollowUp, effective_size
from qascreen.numerics.censoring.weighting import Weighting
from qascreen.run.options import EVERY_LEVEL, Options
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore

LEAST_WEIGHT = 0.9  # as a share of n
MISSED_P = 0.002  # the family-wise p-value from which rare levels clearly matter
MOST_CELLS = 500_000  # of features with rare levels, that are tested
LEAST_SHARED = 0.1  # of the top sets by norm and by r1


def fit_notices(store: ColumnStore, weighting: Weighting) -> Iterable[str]:
    """Give the notices that any quantile fits can earn."""
    screening, rows = store.screening, "rows" if weighting.name == "none" else "uncensored rows"
    if weighting.name != "none":
        yield from _follow_up_notices(screening, weighting)
    yield from _unsettled(screening)
    yield from rare_level_notices(store, screening.scores.extra(UNFITTED), rows)
    yield from _unfollowed_range(screening)


@notice("a fit did not converge")
def _unsettled(screening: Screening) -> Iterable[str]:
    if len(names := screening.catalogue.names[screening.scores.unsettled]):
        yield (
            f"statsmodels did not converge for {listing(names, most=20)}, so their utilities are "
            "approximate. solver='simplex' is exact."
        )


@notice("part of a range is not followed")
def _unfollowed_range(screening: Screening) -> Iterable[str]:
    order = screening.order()
    if len(short := order[screening.scores.extra(OWN_HORIZON)[order] == BELOW_CENTRE]):
        yield (
            f"Part of the range of {listing(screening.names(short), most=10)} is not followed as "
            'far as the centre, so little of an effect could show. Lower tau, or use tau="all".'
        )


def rare_level_facts(screening: Screening, unfitted: Floats) -> Iterable[tuple[str, str]]:
    """List the features with levels too rare to fit, for the summary."""
    if len(features := _with_rare_levels(screening, unfitted)):
        names = listing(screening.names(features))
        yield "Not fitted", f"the levels of {names} with under {SMALLEST_LEVEL} uncensored rows"


def _with_rare_levels(screening: Screening, unfitted: Floats) -> Ints:
    lost = unfitted[screening.order()]
    return screening.order()[lost > 0][np.argsort(-lost[lost > 0], kind="stable")]


@notice("a rare level has an effect")
def rare_level_notices(store: ColumnStore, unfitted: Floats, rows: str) -> Iterable[str]:
    """Name the features that were not kept, though a level too rare to fit clearly matters."""
    screening, response = store.screening, store.screening.response
    features = _with_rare_levels(screening, unfitted)
    size = min(len(screening.kept()), len(screening.scored) // 2)
    features = features[~np.isin(features, screening.order()[:size])][: MOST_CELLS // len(response)]
    if not len(features):
        return
    block, counted = store.block(np.sort(features)), response.event | (screening.censor == "none")
    rare = np.full(block.x.shape, np.nan)
    for flags, x in zip(rare, block.x, strict=True):
        levels = np.unique(x[x == x], return_inverse=True)[1]
        flags[x == x] = (np.bincount(levels, counted[x == x]) < SMALLEST_LEVEL)[levels]
    flagged = block._replace(x=rare, categorical=np.zeros(len(rare), bool))
    utility = ScoreFitter(response, Options(EVERY_LEVEL), None).score(flagged).utility[:, 0]
    if len(missed := np.sort(features)[utility > np.log10(len(features) / MISSED_P)]):
        yield (
            f"Rare levels of {listing(screening.names(missed), most=20)} were not fitted, as they "
            f"have fewer than {SMALLEST_LEVEL} {rows}, and their effect was missed. Merge such "
            'levels, or use tau="all", which tests them.'
        )


@notice("too little follow-up")
def _follow_up_notices(screening: Screening, weighting: Weighting) -> Iterable[str]:
    follow_up = FollowUp(screening.response)
    thin = [t for t, tau in enumerate(weighting.taus) if not follow_up.carries(tau)]
    if thin:
        t = min(thin, key=lambda t: weighting.taus[t])
        yield (
            f"Too little follow-up at tau={listing(weighting.taus[thin])}: at the centre, "
            f"{weighting.centres[t]:.4g}, the number at risk is "
            f"{follow_up.at_risk(weighting.centres[t]).sum():,}, and the weights leave an "
            f"effective sample size of {effective_size(weighting.weights[t]):,.0f} of "
            f"{counted(len(weighting.time), 'row')}. {follow_up.advice(weighting.taus[t])}"
        )
    share = weighting.weights.mean(axis=1).min()
    if share < LEAST_WEIGHT:
        yield (
            f"The censoring weights add up to only {share:.0%} of n, as follow-up ends before "
            "survival does. The fits then aim below tau. Use horizon='auto'."
        )


@notice("wild fits")
def wild_fit_notices(
    screening: Screening, taus: Iterable[float], share_outside: Callable[[int, int], float]
) -> Iterable[str]:
    """Say when the norm owes its order to curves that run wild.

    `share_outside(feature, level)` is how much of a norm lies outside the response's range.
    """
    features, n = screening.order(), len(screening.response)
    size = max(min(usual_size(n), len(features) // 10), 1)
    fix = 'Use utility="r1" with scale="rank", or tau="all".'
    for level, tau in enumerate(taus):
        norm, r1 = screening.scores.norm[features, level], screening.scores.r1[features, level]
        if not (np.isfinite(norm).all() and r1.any()):
            continue
        by_norm, by_r1 = _top(norm, size), _top(r1, size)
        shared = np.isin(by_norm, by_r1).mean()
        if size >= 10 and shared < LEAST_SHARED:
            yield (
                f"The ranking at tau={tau:g} is made by wild fits: the top {size} features by norm "
                f"and by r1 share {shared:.0%} of their members. The norm rewards a curve that "
                f"runs off at an outlying value, though it fits no better. {fix}"
            )
            return
        # Refitting a curve is dear, so only a norm that is out of step with its r1 is looked at.
        best, others = by_norm[0], _top(r1, 10)
        usual = np.median(norm[others] / np.maximum(r1[others], 1e-300))
        suspect = len(features) > 1 and norm[best] > 1.5 * usual * r1[best]
        suspect = suspect and best not in _top(r1, min(usual_size(n), len(features) // 2))
        if suspect and share_outside(int(features[best]), level) > 0.5:
            yield (
                f"{listing(screening.catalogue.names[features[[best]]])} ranks first at "
                f"tau={tau:g} by a wild fit: most of its norm comes from outlying values, where "
                f"its curve leaves the possible range of the response. {fix}"
            )
            return


def _top(values: Floats, size: int) -> np.ndarray:
    top = np.argpartition(-values, min(size, len(values)) - 1)[:size]
    return top[np.argsort(-values[top], kind="stable")]
