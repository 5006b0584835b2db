"""The score test as a method: over all quantiles, or at named levels."""

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import DESIGN, Response
from qascreen.methods.score.description import ScoreDescription
from qascreen.methods.score.findings import level_trends, score_details
from qascreen.methods.score.fitter import ScoreFitter
from qascreen.methods.score.learning import learnt_q_values
from qascreen.run.options import EVERY_LEVEL, Options
from qascreen.run.protocol import Method
from qascreen.run.record import Screening
from qascreen.run.scores import QValues, Scores
from qascreen.run.store import ColumnStore


class ScoreScreening(Method):
    """Ranks features by the p-value of a score test, whose null model is fitted only once."""

    name = "qasis"
    utility = "-log10 p"
    options = ("tau", "given", "fdr")
    utilities = ("score",)
    censors = ("km",)  # which is what it assumes
    designs = DESIGN
    allows_for_censoring = True
    tests_contrasts = True

    def fitter(self, response: Response, options: Options, given: Block | None) -> ScoreFitter:
        return ScoreFitter(response, given, options.tau)

    def describe(self, store: ColumnStore) -> ScoreDescription:
        return ScoreDescription(store)

    def censor(self, options: Options, response: Response) -> str:
        return "km" if response.survival else "none"

    def merit(self, scores: Scores, features: Ints) -> Floats:
        return score_details(scores).evidence[features]


class AllLevelsTest(ScoreScreening):
    """Tests every quantile that follow-up reaches, and learns which contrasts the study shows."""

    title = "Screening over all quantiles"
    asked = 'tau="all"'

    def claims(self, options: Options) -> bool:
        return super().claims(options) and options.tau == EVERY_LEVEL

    def q_values(self, screening: Screening, tested: Ints, p_values: Floats) -> QValues:
        statistics = score_details(screening.scores).statistics
        if statistics is None:
            return super().q_values(screening, tested, p_values)
        return learnt_q_values(screening, statistics, tested, p_values)


class NamedLevelsTest(ScoreScreening):
    """Tests the quantiles that the user names."""

    title = "Quantile score screening"
    asked = 'utility="score"'

    def claims(self, options: Options) -> bool:
        return super().claims(options) and options.utility == "score"

    def trends_at(self, screening: Screening, taus: tuple[float, ...]) -> Floats | None:
        return level_trends(screening, taus)
