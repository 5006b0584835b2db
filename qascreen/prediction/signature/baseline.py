"""The model that a signature has to beat: that of the covariates alone, or a constant."""

from typing import Any, NamedTuple

import numpy as np

from qascreen.core.arrays import MARGIN, Floats
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.errors import ScreenError, held_warnings
from qascreen.inference.new_rows import new_cohort
from qascreen.inference.replication import one_sided_p_value
from qascreen.prediction.calibration import Calibration
from qascreen.prediction.concordance import Pairs, standard_error
from qascreen.prediction.signature.index import GIVEN_RIDGE, Index, Ingredients, Recipe
from qascreen.prediction.signature.strata import Baselines
from qascreen.run.record import Screening

GIVEN_ALONE = Recipe(0, GIVEN_RIDGE, 0.01)


class ClinicalModel(NamedTuple):
    """It is fitted from what every stored signature holds."""

    model: Index | None
    baselines: Baselines

    @classmethod
    def of(cls, screening: Screening) -> "ClinicalModel":
        """Fit it to the training rows."""
        response, given = screening.response, screening.given_block
        index: Floats
        model, index, first = None, np.zeros(len(response)), response.before_any_event
        if given is not None:
            model = Ingredients(screening, screening.given, given).fit(GIVEN_ALONE)
            index = model(given.x)
        fitted = response.subset(first), index[first]
        return cls(model, Baselines(*fitted, Calibration.fitted(*fitted)))

    def __call__(self, x: Floats) -> Floats:
        """Evaluate its index on a signature's features, of which the given come first."""
        return np.zeros(x.shape[1]) if self.model is None else self.model(x)


def against_baseline(response: Response, risk: Floats, baseline: Floats) -> dict[str, float]:
    """Give the concordance's interval, the baseline's, and their paired difference."""
    ours, theirs = Pairs.of(response, risk), Pairs.of(response, baseline)
    gain = ours.concordance - theirs.concordance
    own = MARGIN * standard_error(ours.influences, response)
    paired = MARGIN * standard_error(ours.influences - theirs.influences, response)
    return {
        "concordance_lower": max(ours.concordance - own, 0.0),
        "concordance_upper": min(ours.concordance + own, 1.0),
        "baseline_concordance": theirs.concordance,
        "difference": gain,
        "difference_lower": gain - paired,
        "difference_upper": gain + paired,
    }


def added_p_value(
    screening: Screening,
    index: Index,
    baseline: ClinicalModel,
    new: tuple[Any, Any, dict[str, Any]],
) -> float:
    """Test the screened features' part of the index, with the covariates fitted in the new rows."""
    held = len(screening.given)
    with held_warnings():  # the caller has read these rows, and given their notices
        response, given, features = new_cohort(screening, *new, index.positions[held:])
    parts = [index.part(held + f, x) for f, x in enumerate(features.x)]
    risk = np.sum([np.zeros(len(response)), *parts], axis=0)
    try:
        return one_sided_p_value(risk, response, given)
    except ScreenError:  # too few events to fit each given feature, so their index stands in
        if given is None:
            raise
        together = Block(baseline(given.x)[None], np.zeros(1, bool), given.present[:1])
        return one_sided_p_value(risk, response, together) if response.event.sum() > 8 else np.nan
