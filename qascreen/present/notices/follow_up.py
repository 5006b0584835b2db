"""The notice that follow-up depends on a kept feature, for methods that assume it does not."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qascreen.core.arrays import Ints
from qascreen.core.features import Block
from qascreen.errors import ScreenError, listing, notice, warn_of
from qascreen.inference.curves import curve_weighting
from qascreen.methods.score.fitter import ScoreFitter
from qascreen.run.store import ColumnStore

FALSE_ALARMS = 0.005  # the chance that sound data names any feature as predicting follow-up
LARGEST_P = 1e-5  # a weaker link, among few features, is not worth a notice
EARNED_P = 0.01  # the p-value for survival, below which a feature belongs at the top anyway
FEWEST_LOST = 10  # censorings that it takes to tell
_OPENING = "Censoring or entry depends on"


@notice("follow-up depends on a feature")
def dependent_follow_up(store: ColumnStore) -> Iterable[str]:
    """Test the kept features against censoring and entry, where that could have put them there."""
    screening, response = store.screening, store.screening.response
    names, kept = screening.catalogue.names, screening.kept()
    if screening.censor == "km" and not screening.by_score_test:
        upper = kept[screening.ranks()[kept] <= max(len(screening.scored) // 2, 1)]
        named = _tied_to_follow_up(store, upper, curve_weighting(screening).horizons.max(), None)
        if len(named := _without_evidence(store, named)):
            beran = "censor='beran', or " if response.entry is None else ""
            yield (
                f"Follow-up depends on {listing(names[named], most=10)}, among the kept "
                "features, and the score test finds no effect of theirs on survival. Kaplan-Meier "
                f'weights promote such a feature all the same. Use {beran}tau="all".'
            )
    elif response.competing is not None and response.arm is None and (tests := screening.tests()):
        if screening.by_score_test and screening.given_block is None:
            # Its residuals are freed of follow-up, but on all rows and not on a feature's own.
            kept = kept[screening.census.present[kept] < len(response)]
        named = _tied_to_follow_up(
            store, kept[tests[0][kept] < 0.05], np.inf, screening.given_block
        )
        yield from _on_competing_risks(store, named)


def _without_evidence(store: ColumnStore, features: Ints) -> Ints:
    """Leave out those that have earned their place. The score test allows for any follow-up."""
    screening = store.screening
    if len(features):
        with suppress(ScreenError):  # too few events for the covariates' splines
            fitter = ScoreFitter(screening.response, screening.given_block)
            return features[~(fitter.score(store.block(features)).tests.p_value < EARNED_P)]
    return features


def warn_of_biased_ratios(store: ColumnStore, positions: Ints) -> None:
    """Fine and Gray's ratios need independent follow-up, even where the screen's test did not."""
    screening = store.screening
    if screening.response.competing is not None and screening.response.arm is None:
        named = _tied_to_follow_up(store, positions, np.inf, screening.given_block)
        if not any(each.startswith(_OPENING) for each in screening.notices):
            warn_of(_on_competing_risks(store, named))


@notice("follow-up depends on a feature")
def _on_competing_risks(store: ColumnStore, named: Ints) -> Iterable[str]:
    if len(named):
        yield (
            f"{_OPENING} {listing(store.screening.names(named), most=10)}, among the kept "
            "features. Fine and Gray's weights assume that it does not, so such a feature can seem "
            "to matter when it does not. Hold what decides follow-up, such as the site or the age "
            "at entry, fixed with strata() or given=."
        )


def _tied_to_follow_up(store: ColumnStore, kept: Ints, horizon: float, given: Block | None) -> Ints:
    screening, response = store.screening, store.screening.response
    kept = np.array([at for at in kept.tolist() if at in store.copies], int)
    lost = ~response.ended & ~response.resumed & (response.time < horizon)
    watched = replace(response, competing=None)
    trials = [replace(watched, event=lost)] if lost.sum() >= FEWEST_LOST else []
    if response.entry is not None and np.ptp(response.entry):
        # With time reversed, an entry is an event that is seen only from the exit on.
        every = response.earlier_spells < 0
        trials.append(replace(watched, time=-response.entry, entry=-response.time, event=every))
    if not (trials and len(kept)):
        return kept[:0]

    block, utility = store.block(kept), np.zeros(len(kept))
    for trial in trials:
        with suppress(ScreenError):  # too few are lost to fit the covariates
            scores = ScoreFitter(trial, given).score(block)
            utility = np.fmax(utility, scores.utility[:, 0])
    # A chance link to follow-up helps a feature to be kept, so all that were scored count as tests.
    return kept[utility > -np.log10(min(FALSE_ALARMS / len(screening.scored), LARGEST_P))]
