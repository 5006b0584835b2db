"""Run the score screen on blocks of features, and declare it."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...censoring.follow_up import FollowUp
from ...errors import listing
from ...features import Block
from ...outcome.response import DESIGN, Response
from ..options import EVERY_LEVEL, Options
from ..protocol import EXPLAINED, SCORED, Findings, Fitter, Method, Scores, fewest_rows, skip_codes
from ..qasis.method import quantile_fitter
from .combination import at_named_levels, over_all_levels
from .null_model import given_basis
from .patterns import overall_patterns, shape_patterns, words
from .permutation import exchangeable_cells, shuffled
from .ranks import normal_scores
from .response_scores import FIRST_LEVEL, FRACTIONS, response_scores
from .statistics import Null, Statistics, statistics

UTILITY, Z, PATTERN = range(3)  # the extras. At named levels, each level's z and pattern follow


class ScoreFitter(Fitter):
    """Tests each feature over all the levels that follow-up reaches, or at named ones."""

    utility_name = "-log10 p"
    meaning = "z is the trend, and pattern is what carried the evidence."
    ranks_by_p_value = True

    def __init__(self, response: Response, options: Options, given: Block | None) -> None:
        self.response, self.options, self.given = response, options, given
        if options.tau and response.survival:
            FollowUp(response).centre_row(max(options.tau))  # refuses a level out of reach
        basis, groups = given_basis(given, response), response.groups
        order = np.argsort(groups, kind="stable")
        self.order = None if response.strata is None else order
        self.null = Null(
            response_scores(response, basis, options.tau).take_rows(order),
            np.take(basis, order, axis=1),
            np.sqrt(response.shares)[order],
            np.r_[0, np.cumsum(np.bincount(groups))],
            normal_scores(len(response), len(response)),
            not options.tau,
            bool(np.ptp(response.shares)),
        )
        self.layout = ["feature", *["tau"] * bool(options.tau), "rank", "selected", "utility"]
        self.layout += ["p_value", "q_value", "z", "pattern", "n"]

    @property
    def censor(self) -> str:
        return "km" if self.response.survival else "none"

    @property
    def promotes_follow_up(self) -> bool:
        return False

    @property
    def cost(self) -> float:
        return (0.01 + 0.001 * len(self.null.basis)) * len(self.response)

    @property
    def taus(self) -> tuple[float, ...]:
        return self.options.tau

    def statistics(self, block: Block) -> Statistics:
        """Set each shape of each feature against each score."""
        return statistics(block if self.order is None else block.take_rows(self.order), self.null)

    def score(self, block: Block) -> Scores:
        found, weighted = self.statistics(block), self.null.weighted
        z = np.where(found.unordered[:, None], np.nan, found.leading)
        if self.taus:
            utility, overall = at_named_levels(found, weighted)
            patterns = np.column_stack([shape_patterns(found, t)[0] for t in range(len(self.taus))])
            best = np.arange(len(z)), utility.argmax(axis=1)
            by_level = np.stack([z, patterns], axis=2).reshape(len(z), -1)
            extras = np.column_stack([overall, z[best], patterns[best], by_level])
        else:
            utility = over_all_levels(found, weighted)
            extras = np.column_stack([utility, z, overall_patterns(found, self.response.survival)])
        skip = skip_codes(block.present, found.distinct < 2, self._too_few(block))
        skip[(skip == SCORED) & (found.shapes == 0)] = EXPLAINED
        return Scores.of_utility(utility, skip)._replace(extras=extras)

    def merit(self, scores: Scores, features: Ints) -> Floats:
        return scores.extras[features, UTILITY]

    def p_values(self, scores: Scores, level: int | None) -> Floats | None:
        return 10.0 ** -(scores.extras[:, UTILITY] if level is None else scores.utility[:, level])

    def columns(self, scores: Scores, features: Ints, level: int | None) -> dict[str, Any]:
        shift = 0 if level is None or not self.taus else 2 * (level + 1)
        z, codes = scores.extras[features, Z + shift], scores.extras[features, PATTERN + shift]
        return {"z": z, "pattern": words(codes, self.response.survival)}

    def headline(self, scores: Scores, features: Ints) -> dict[str, Any]:
        return self.columns(scores, features, None)

    def facts(self, findings: Findings) -> Iterable[tuple[str, str]]:
        levels = "every quantile"
        if self.response.survival:
            levels += " that follow-up reaches"
        if self.taus:
            levels = f"tau = {listing(self.taus, most=20)}"
        yield "Test", f"trends and curves in each feature's ranks, at {levels}"

    def describer(self, tau: float | None = None) -> Fitter | None:
        self.response.refuse(
            "A fitted quantile", ["strata"], "Hold the strata fixed with given=, or use effects()."
        )
        taus = self.taus or ((tau,) if tau else FollowUp(self.response).describing_levels())
        options = replace(self.options, tau=taus, utility="r1", scale="rank")
        return quantile_fitter(self.response, options, self.given)

    def level_profile(self, block: Block) -> tuple[list[str], Floats, Any] | None:
        if self.taus:
            return None
        found, levels = self.statistics(block), range(FIRST_LEVEL, FIRST_LEVEL + len(FRACTIONS))
        codes = np.column_stack([shape_patterns(found, k)[0] for k in levels])
        labels = [f"{share:.0%}" for share in FRACTIONS]
        return labels, np.sqrt(found.total[:, FIRST_LEVEL:]), words(codes, self.response.survival)

    def why_not_permuted(self, options: Options, response: Response) -> str | None:
        return None

    def reshuffled(self, rng: np.random.Generator) -> Fitter:
        other = copy.copy(self)
        other.null = self.null._replace(
            scores=self.null.scores.take_rows(shuffled(self._cells, rng))
        )
        return other

    @cached_property
    def _cells(self) -> Ints:
        return exchangeable_cells(self.null)

    def _too_few(self, block: Block) -> np.ndarray:
        event, gapped = self.response.event, block.present < len(self.response)
        events = np.full(len(gapped), event.sum())
        events[gapped] = np.count_nonzero(~np.isnan(block.x[gapped]) & event, axis=1)
        spent = len(self.null.basis) + 2
        return (events < fewest_rows(0, int(event.sum()))) | (block.present <= spent)


_score_screen = partial(
    Method,
    "qasis",
    build=ScoreFitter,
    options=("tau", "given", "fdr"),
    utilities=("score",),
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
