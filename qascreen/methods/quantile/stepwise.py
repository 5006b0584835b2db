"""How the record of an iterative screen differs from that of a marginal one."""

from qascreen.core.features import Block
from qascreen.methods.quantile.fitter import QuantileFitter
from qascreen.run.protocol import Fitter, Scores


class StepwiseFitter(Fitter):
    """Describes features by the marginal fitter. Their utilities came from the steps."""

    utility_name = "penalised gain"

    def __init__(self, marginal: QuantileFitter) -> None:
        self.marginal = marginal

    @property
    def censor(self) -> str:
        return self.marginal.censor

    @property
    def cost(self) -> float:
        return self.marginal.cost

    @property
    def taus(self) -> tuple[float, ...]:
        return self.marginal.taus

    def score(self, block: Block) -> Scores:
        return self.marginal.score(block)
