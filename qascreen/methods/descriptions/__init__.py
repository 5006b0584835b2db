"""What a result says of its method. A fitter only scores blocks."""

from qascreen.methods.comparison.complete import LeastSquaresFitter
from qascreen.methods.cox.description import CoxDescription
from qascreen.methods.cox.fitter import CoxFitter
from qascreen.methods.quantile.description import (
    LeastSquaresDescription,
    QuantileDescription,
    StepwiseDescription,
)
from qascreen.methods.quantile.fitter import QuantileFitter
from qascreen.methods.quantile.stepwise import StepwiseFitter
from qascreen.methods.score.description import ScoreDescription
from qascreen.methods.score.fitter import ScoreFitter
from qascreen.run.description import Description
from qascreen.run.store import ColumnStore

DESCRIPTIONS: dict[type, type[Description]] = {
    CoxFitter: CoxDescription,
    LeastSquaresFitter: LeastSquaresDescription,
    QuantileFitter: QuantileDescription,
    ScoreFitter: ScoreDescription,
    StepwiseFitter: StepwiseDescription,
}


def describe(store: ColumnStore) -> Description:
    """Find the description of a screen, by its fitter."""
    kinds = (DESCRIPTIONS.get(kind) for kind in type(store.screening.fitter).__mro__)
    return next(filter(None, kinds), Description)(store)
