"""What a result says of its method. A fitter only scores blocks."""

from ...fitters.comparison.complete import LeastSquaresFitter
from ...fitters.comparison.cox import CoxFitter
from ...fitters.qasis.fitter import QuantileFitter
from ...fitters.qasis.stepwise import StepwiseFitter
from ...fitters.score import ScoreFitter
from ...screening.store import ColumnStore
from .base import Description
from .cox import CoxDescription
from .quantile import LeastSquaresDescription, QuantileDescription, StepwiseDescription
from .score import ScoreDescription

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
