"""Run the score test on blocks of features, and declare it as a method."""

from functools import cached_property, partial
from typing import Any

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import DESIGN, Response
from qascreen.methods.score.findings import findings
from qascreen.methods.score.statistic import (
    FEWEST_IN_BATCH,
    Contrasts,
    NullFit,
    ScoreTest,
    Tested,
    score_together,
)
from qascreen.numerics.censoring.follow_up import FollowUp
from qascreen.run.options import EVERY_LEVEL, Options
from qascreen.run.protocol import (
    EXPLAINED,
    SCORED,
    Fitter,
    Method,
    Scores,
    fewest_rows,
    skip_codes,
    subjects_and_events,
)

_STORED = ("response", "options", "given")


class ScoreFitter(Fitter):
    """Tests each feature over all the levels that follow-up reaches, or at named ones."""

    utility_name = "-log10 p"
    null_fit: NullFit | None = None  # left by the screen, to spare later figures the same fit

    def __init__(self, response: Response, options: Options, given: Block | None) -> None:
        self.response, self.options, self.given = response, options, given
        if options.tau and response.survival:
            FollowUp(response).centre_row(max(options.tau))  # refuses a level out of reach

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in _STORED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The null model is large and is fitted again if needed. Format 2 stored its own."""
        vars(self).update({name: state[name] for name in _STORED})

    @cached_property
    def test(self) -> ScoreTest:
        """The null model, on the response's own rows."""
        return ScoreTest(self.response, self.given, self.taus)

    def set_up(self) -> None:
        """Fit the null model now, and not once in each thread."""
        _ = self.test

    @property
    def contrasts(self) -> Contrasts:
        """What each feature is tested for."""
        return Contrasts.of(self.response.survival, len(self.taus), self.response.arm is not None)

    @property
    def censor(self) -> str:
        return "km" if self.response.survival else "none"

    @property
    def cost(self) -> float:
        fits, covariates = 1 if self.response.arm is None else 10, len(self.options.given)
        return fits * (0.02 + 0.002 * covariates) * len(self.response)

    @property
    def least_block(self) -> int:
        return FEWEST_IN_BATCH if self.given or len(self.response) > 2000 else 2

    @property
    def taus(self) -> tuple[float, ...]:
        return self.options.tau

    def score(self, block: Block) -> Scores:
        (tested,) = score_together([self.test], block)
        return self.scores_of(tested, *subjects_and_events(block, self.response), self.test)

    def scores_of(self, tested: Tested, subjects: Ints, events: Ints, test: ScoreTest) -> Scores:
        """Judge some features, given the subjects and the events that each has."""
        utility, tests = findings(
            tested.statistics, test.contrasts, len(self.taus), subjects, events
        )
        telling = events if self.response.survival else subjects
        too_few = telling < fewest_rows(0, int(self.response.event.sum()))
        skip = skip_codes(subjects, ~tested.varies, too_few | (subjects <= test.functions + 2))
        skip[(skip == SCORED) & ~tested.adds] = EXPLAINED
        return Scores.of_utility(utility, skip, tests._replace(sketch=tested.sketch))

    def merit(self, scores: Scores, features: Ints) -> Floats:
        return scores.tests.evidence[features]


_score_screen = partial(
    Method,
    "qasis",
    build=ScoreFitter,
    options=("tau", "given", "fdr"),
    utilities=("score",),
    censors=("km",),  # which is what it assumes
    designs=DESIGN,
)
ALL_LEVELS = _score_screen(
    title="Screening over all quantiles",
    claims=lambda options: options.tau == EVERY_LEVEL,
    label='tau="all"',
)
NAMED_LEVELS = _score_screen(
    title="Quantile score screening",
    claims=lambda options: options.utility == "score",
    label='utility="score"',
)
