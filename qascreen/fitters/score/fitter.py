"""Run the score screen on blocks of features, and declare it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...censoring.follow_up import FollowUp
from ...errors import listing
from ...features import Block
from ...outcome.response import DESIGN, Response
from ..options import EVERY_LEVEL, Options
from ..protocol import EXPLAINED, SCORED, Findings, Fitter, Method, Scores, fewest_rows, skip_codes
from ..qasis.method import quantile_fitter
from .interaction import Interactions
from .main_effects import FEWEST_IN_BATCH, MainEffects
from .patterns import BY_LEVEL, shape_patterns, words
from .resampling import Multiplied, Permuted
from .scores import FIRST_LEVEL, FRACTIONS, LAST_EVENTS, LEVELS
from .verdicts import Tested, Verdict
from .z_scores import Statistics


class ScoreFitter(Fitter):
    """Tests each feature over all the levels that follow-up reaches, or at named ones."""

    utility_name = "-log10 p"
    meaning = "z is the trend, and pattern is what carried the evidence."
    ranks_by_p_value = True

    def __init__(self, response: Response, options: Options, given: Block | None) -> None:
        self.response, self.options, self.given = response, options, given
        if options.tau and response.survival:
            FollowUp(response).centre_row(max(options.tau))  # refuses a level out of reach

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("response", "options", "given")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The null model is large and is fitted again if needed. Format 2 stored its own."""
        vars(self).update({name: state[name] for name in ("response", "options", "given")})

    @cached_property
    def tests(self) -> MainEffects | Interactions:
        """The null model and its tests, with the rows listed by stratum."""
        kind = MainEffects if self.response.arm is None else Interactions
        given = self.given and self.given.take_rows(self._by_stratum)
        return kind(self.response.subset(self._by_stratum), given, self.taus)

    @property
    def layout(self) -> list[str]:  # type: ignore[override]
        named = ["feature", "tau"] if self.taus else ["feature"]
        return [*named, "rank", "selected", "utility", "p_value", "q_value", "z", "pattern", "n"]

    @property
    def censor(self) -> str:
        return "km" if self.response.survival else "none"

    @property
    def promotes_follow_up(self) -> bool:
        return False

    @property
    def cost(self) -> float:
        fits = 1 if self.response.arm is None else 10
        return fits * (0.02 + 0.0005 * self.tests.width) * len(self.response)

    @property
    def least_block(self) -> int:
        return FEWEST_IN_BATCH if self.tests.width else 1

    @property
    def taus(self) -> tuple[float, ...]:
        return self.options.tau

    def batches(self, block: Block) -> Iterator[tuple[Ints, Block]]:
        """Deal out a block as `tests` takes it, with the places of each batch's features."""
        if self.response.strata is not None or self.response.arm_levels:
            block = block.take_rows(self._by_stratum)
        return ((features, block.take(features)) for features in self.tests.batches(block))

    def statistics(self, block: Block) -> Statistics:
        """Set each shape of each feature against each score, whatever the arm."""
        tests = self.tests
        if isinstance(tests, Interactions):
            plain = replace(self.response, arm=None)
            return ScoreFitter(plain, self.options, self.given).statistics(block)
        return Statistics._make(self._joined(block, lambda batch: tests.run(batch).found))

    def score(self, block: Block) -> Scores:
        tested = Tested._make(self._joined(block, self.tests.test))
        skip = skip_codes(block.present, tested.distinct < 2, self._too_few(block))
        skip[(skip == SCORED) & (tested.shapes == 0)] = EXPLAINED
        return Scores.of_utility(tested.utility, skip)._replace(extras=tested.extras)

    def merit(self, scores: Scores, features: Ints) -> Floats:
        return self._verdict(scores).utility[features]

    def p_values(self, scores: Scores, level: int | None) -> Floats | None:
        utility = self._verdict(scores).utility if level is None else scores.utility[:, level]
        return 10.0**-utility

    def trends(self, scores: Scores) -> Floats | None:
        return self._verdict(scores).trend

    def columns(self, scores: Scores, features: Ints, level: int | None) -> dict[str, Any]:
        verdict = self._verdict(scores)
        z, codes = verdict.z, verdict.pattern
        if level is not None and self.taus:
            z, codes = verdict.z_at[:, level], verdict.pattern_at[:, level]
        return {"z": z[features], "pattern": words(codes[features], self.response.survival)}

    def headline(self, scores: Scores, features: Ints) -> dict[str, Any]:
        return self.columns(scores, features, None)

    def facts(self, findings: Findings) -> Iterable[tuple[str, str]]:
        levels = "every quantile"
        if self.response.survival:
            levels += " that follow-up reaches"
        if self.response.arm is not None:
            levels = "all quantiles together"
        if self.taus:
            levels = f"tau = {listing(self.taus, most=20)}"
        yield "Test", f"trends and curves in each feature's ranks, at {levels}"

    def describer(self, tau: float | None = None) -> Fitter | None:
        self.response.refuse(
            "A fitted quantile", ["strata"], "Hold the strata fixed with given=, or use effects()."
        )
        self.response.refuse("A fitted quantile", ["arm"], "Use effects() or estimates().")
        taus = self.taus or ((tau,) if tau else FollowUp(self.response).describing_levels())
        options = replace(self.options, tau=taus, utility="r1", scale="rank")
        return quantile_fitter(self.response, options, self.given)

    def level_profile(self, block: Block) -> tuple[list[str], Floats, Any] | None:
        if self.taus:
            return None
        self.response.refuse("kind='quantiles'", ["arm"], 'Name levels, with utility="score".')
        found, levels = self.statistics(block), range(FIRST_LEVEL, LAST_EVENTS)
        codes = np.column_stack([shape_patterns(found.z[:, :, k])[0] for k in levels])
        codes[found.unordered] = BY_LEVEL
        labels = [f"{share:.0%}" for share in FRACTIONS]
        return labels, np.sqrt(found.total[:, LEVELS]), words(codes, self.response.survival)

    def why_not_permuted(self, options: Options, response: Response) -> str | None:
        return None

    def best_under_noise(self, draws: int, rng: np.random.Generator) -> tuple[Any, float]:
        if self.given is None and not {"weights", "cluster", "arm"} & set(self.response.design):
            # Blocks stay large, since each pays for every permutation's set-up.
            seeds = rng.integers(2**63, size=draws).tolist()
            return Permuted(self, seeds), self.cost * draws / 4
        multipliers = rng.standard_normal((self.response.subjects, draws), np.float32)
        return Multiplied(self, multipliers), self.cost * (2 + draws / 20)

    @cached_property
    def _by_stratum(self) -> Ints:
        """List the rows by stratum and, within it, by arm."""
        arms = self.response.arms if self.response.arm_levels else np.zeros(len(self.response))
        return np.lexsort((arms, self.response.groups))

    def _joined(self, block: Block, work: Callable[[Block], Any]) -> Iterable[Any]:
        """Work on each batch, and put the arrays that come back in the block's order."""
        places, answers = zip(
            *((at, work(batch)) for at, batch in self.batches(block)), strict=True
        )
        if len(answers) == 1:
            return answers[0]
        order = np.argsort(np.concatenate(places))
        return (np.concatenate(parts)[order] for parts in zip(*answers, strict=True))

    def _verdict(self, scores: Scores) -> Verdict:
        return Verdict.unpacked(scores.extras, len(self.taus))

    def _too_few(self, block: Block) -> Flags:
        event, gapped = self.response.event, block.present < len(self.response)
        events = np.full(len(gapped), event.sum())
        events[gapped] = np.count_nonzero(~np.isnan(block.x[gapped]) & event, axis=1)
        spent = self.tests.width + 2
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
