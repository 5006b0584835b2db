"""How the record of an iterative screen differs from that of a marginal one."""

from collections.abc import Iterable

from ...features import Block
from ...outcome.response import Response
from ..options import Options
from ..protocol import Findings, Fitter, Scores
from .diagnostics import fit_notices
from .fitter import QuantileFitter


class StepwiseFitter(Fitter):
    """Describes features by the marginal fitter. Their utilities came from the steps."""

    utility_name = "penalised gain"
    call = "screen_iterative"
    variant = ", iterative"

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

    def facts(self, findings: Findings) -> Iterable[tuple[str, str]]:
        yield from self.marginal.level_facts(findings)
        spec = self.marginal.spec
        yield "Basis", f"B-splines of degree {spec.degree}, knots by search, {spec.scale} scale"
        yield "Utility", self.utility_name

    def notices(self, findings: Findings) -> Iterable[str]:
        return fit_notices(findings, self.marginal.weighting)

    def describer(self, tau: float | None = None) -> Fitter | None:
        return self.marginal

    def why_not_permuted(self, options: Options, response: Response) -> str | None:
        return "given= or screen_iterative"
