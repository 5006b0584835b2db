"""The model that a signature has to beat: that of the covariates alone, or a constant."""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import MARGIN, Floats
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.inference.new_rows import Cohort
from qascreen.inference.replication import one_sided_p_value
from qascreen.prediction.concordance import Pairs, standard_error
from qascreen.prediction.signature.index import COVARIATES_ALONE, Index, IndexFitter
from qascreen.prediction.signature.strata import Baselines
from qascreen.run.record import Screening

FEWEST_EVENTS = 9  # with which the score test can hold even one covariate fixed


class ClinicalModel(NamedTuple):
    """The model of the covariates. It is fitted when needed, from the record of the screen."""

    risk_index: Index | None  # None if there are no covariates
    baselines: Baselines

    @classmethod
    def of(cls, screening: Screening) -> "ClinicalModel":
        """Fit it to the training rows."""
        response = screening.response
        covariates = screening.given_block
        if covariates is None:
            return cls(None, Baselines.to_first_event(response, np.zeros(len(response))))
        index = IndexFitter(screening, screening.given, covariates).fit(COVARIATES_ALONE)
        return cls(index, Baselines.to_first_event(response, index(covariates.x)))

    def __call__(self, x: Floats) -> Floats:
        """Evaluate its index at a signature's (features, rows) values, which start with its own."""
        if self.risk_index is None:
            return np.zeros(x.shape[1])
        return self.risk_index(x)


def against_baseline(response: Response, risk: Floats, baseline_risk: Floats) -> dict[str, float]:
    """Give the interval of a risk's concordance, a baseline's concordance, and the difference."""
    pairs = Pairs.of(response, risk)
    baseline_pairs = Pairs.of(response, baseline_risk)
    margin = MARGIN * standard_error(pairs.influences, response)

    difference = pairs.concordance - baseline_pairs.concordance
    paired_influences = pairs.influences - baseline_pairs.influences
    paired_margin = MARGIN * standard_error(paired_influences, response)
    return {
        "concordance_lower": max(pairs.concordance - margin, 0.0),
        "concordance_upper": min(pairs.concordance + margin, 1.0),
        "baseline_concordance": baseline_pairs.concordance,
        "difference": difference,
        "difference_lower": difference - paired_margin,
        "difference_upper": difference + paired_margin,
    }


def added_p_value(index: Index, clinical: ClinicalModel, cohort: Cohort) -> float:
    """Test the screened features' part of the index, with the covariates fitted in the new rows."""
    response, covariates, features = cohort
    n_covariates = len(index.terms) - len(features.x)
    risk = np.zeros(len(response))
    for feature, x in enumerate(features.x, start=n_covariates):
        risk += index.part(feature, x)

    if covariates is None:
        return one_sided_p_value(risk, response, None)
    try:
        return one_sided_p_value(risk, response, covariates)
    except ScreenError:
        # The events are too few to fit each covariate, so their index from training stands in.
        if response.event.sum() < FEWEST_EVENTS:
            return np.nan
        stand_in = Block(
            x=clinical(covariates.x)[np.newaxis],
            categorical=np.zeros(1, bool),
            present=covariates.present[:1],
        )
        return one_sided_p_value(risk, response, stand_in)
