"""Take features in step by step, screening the rest jointly with those already taken.

A drop in check loss, over the scale from `chance_scale`, is about chi-squared if the feature adds
nothing. The penalty is the value that chance would pass, for any feature and number of knots, in
one step out of twenty. A feature's *gain* is its statistic less that penalty.

Features that mask one another may each fall just short of the penalty. So a near miss is taken on
credit, and is given back unless the next steps repay it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from qascreen.core.arrays import Floats, Ints, concatenate_records, take_from_record
from qascreen.core.features import Block, Inventory
from qascreen.errors import ScreenError
from qascreen.methods.quantile.conditional import JointFitter
from qascreen.methods.quantile.method import make_weighting
from qascreen.numerics.censoring.weighting import Weighting
from qascreen.numerics.quantile.problems import check_loss
from qascreen.run.execution.blocks import Task, run_blocks
from qascreen.run.execution.threads import one_blas_thread
from qascreen.run.options import Options, Stepwise
from qascreen.run.preparation import read_features
from qascreen.run.record import Plan, Screening
from qascreen.run.scores import SCORED, Scores

LADDER = (0, 2, 6, 14)  # the numbers of knots that are tried by default. Each is a *rung*
ROWS_PER_COEFFICIENT = 10  # that a default rung needs
FEWEST_ROWS_PER_COEFFICIENT = 2  # of the whole model, below which the search stops
FALSE_STEP_RATE = 0.05
CREDIT = -2 * np.log(FALSE_STEP_RATE)  # takes a penalty down to about what chance usually reaches
PATH_COLUMNS = ["feature", "knots", "tau", "r1", "statistic", "penalty"]


def chance_scale(residuals: Floats, weights: Floats, tau: float) -> float:
    """Estimate the drop in loss that one useless coefficient buys, on average.

        scale = sum (w psi)^2 / sum w / (2 f(0)),    psi = tau - [residual < 0],

    where f is the density of the residuals. No moment of the response enters, so heavy tails do
    not matter. The rows that the fit passes through would make a spike at 0, and are left out.
    """
    off_the_fit = (residuals != 0) & (weights > 0)
    if not off_the_fit.any():
        return np.inf
    order = np.argsort(residuals[off_the_fit])
    residuals = residuals[off_the_fit][order]
    weights = weights[off_the_fit][order]
    total = weights.sum()

    # 1 / f(0) is the slope of the residuals' quantile function, over a window around 0.
    levels = (np.cumsum(weights) - weights / 2) / total
    level_of_zero = weights[residuals < 0].sum() / total
    half_width = 2 * tau * (1 - tau) * len(residuals) ** (-1 / 5)
    low = max(level_of_zero - half_width, 0.0)
    high = min(level_of_zero + half_width, 1.0)
    below, above = np.interp([low, high], levels, residuals)
    sparsity = (max(above, 0.0) - min(below, 0.0)) / (high - low)

    psi = np.where(residuals < 0, tau - 1, tau)
    return float(sparsity * np.sum((weights * psi) ** 2) / total / 2)


def losses_and_scales(fitter: JointFitter) -> tuple[Floats, Floats]:
    """Return the loss of the covariates' fit at each level, and its `chance_scale`."""
    losses = []
    scales = []
    for level, tau in enumerate(fitter.targets.taus):
        residuals = fitter.targets.y[level]
        weights = fitter.weighting.weights[level]
        losses.append(check_loss(residuals, weights, tau))
        scales.append(chance_scale(residuals, weights, tau))
    return np.array(losses), np.array(scales)


class Candidates(NamedTuple):
    """What b features would add to the model, each at its best number of knots."""

    scores: Scores  # whose utility is the gain
    penalty: Floats  # (b,)
    knots: Ints  # (b,)


@dataclass(frozen=True, eq=False)
class StepScoring:
    """Scores a block at every rung of the ladder, and keeps each feature's best."""

    rungs: Sequence[JointFitter]
    penalties: Floats  # by degrees of freedom

    def __call__(self, block: Block) -> Candidates:
        losses, scales = losses_and_scales(self.rungs[0])
        tries = [self._try(fitter, block, losses / scales) for fitter in self.rungs]
        gains = [np.nan_to_num(each.scores.utility, nan=-np.inf).max(axis=1) for each in tries]
        best_rung = np.argmax(gains, axis=0)
        # With the rungs end to end, a feature's best lies so many blocks along.
        features = np.arange(len(block.x))
        return take_from_record(concatenate_records(tries), best_rung * len(block.x) + features)

    def _try(self, fitter: JointFitter, block: Block, scaled_losses: Floats) -> Candidates:
        scores = fitter.score(block)
        _, layout = fitter.spec.lay_out(block.x, block.present, block.categorical)
        df = layout.counts - 1 + np.where(layout.discrete, 0, fitter.spec.degree - 1)
        penalty = self.penalties[np.clip(df, 1, len(self.penalties) - 1)]

        # r1 is a share of the loss on the feature's own rows.
        share_of_rows = block.present / block.x.shape[1]
        statistic = scores.r1 * share_of_rows[:, None] * scaled_losses
        scores = scores._replace(utility=statistic - penalty[:, None], details=None)
        return Candidates(scores, penalty, np.full(len(penalty), fitter.spec.knots))


@dataclass(eq=False)
class SteppedModel:
    """The covariates, then the features taken in, each with its number of knots."""

    weighting: Weighting
    options: Options
    block: Block
    knots: list[int]

    def fitter(self, rung: int) -> JointFitter:
        """Set up to screen features with so many knots, jointly with this model."""
        spec = self.options.basis
        own_spec = spec._replace(knots=rung)
        given_specs = [spec._replace(knots=knots) for knots in self.knots]
        solver = self.options.solver
        return JointFitter(self.weighting, own_spec, "r1", solver, self.block, given_specs)

    @property
    def fitted_rows(self) -> int:
        """How many rows have a positive weight at every level."""
        return int(np.count_nonzero(self.weighting.weights.min(axis=0)))

    def can_afford(self, rung: int) -> bool:
        """Tell whether the rows could carry one more feature with so many knots."""
        coefficients = len(self.fitter(0).given_design) + self.options.degree + rung
        return FEWEST_ROWS_PER_COEFFICIENT * coefficients <= self.fitted_rows

    def add(self, feature: Block, knots: int) -> None:
        """Take a feature in."""
        self.block = self.block.joined(feature)
        self.knots.append(knots)

    def retune(self, places: range, ladder: Sequence[int]) -> None:
        """Choose some features' knots again: with less noise left, finer shapes pay their way."""
        _, scales = losses_and_scales(self.fitter(0))
        if not np.isfinite(scales).all():
            return
        for place in places:
            now = self.knots[place]
            rungs = [rung for rung in ladder if rung <= now or self.can_afford(rung - now)]
            self.knots[place] = min(rungs, key=partial(self._criterion, scales, place))

    def _criterion(self, scales: Floats, place: int, knots: int) -> float:
        """Give Schwarz's criterion for the model in which one feature has other knots."""
        trial_knots = list(self.knots)
        trial_knots[place] = knots
        fitter = replace(self, knots=trial_knots).fitter(0)
        losses, _ = losses_and_scales(fitter)
        price = np.log(self.block.x.shape[1]) * len(fitter.given_design)
        return float(np.mean(losses / scales)) + price


class Entry(NamedTuple):
    """A feature that was taken in."""

    position: int
    level: int  # at which it gained most
    found: Candidates  # of this one feature, as it entered


@one_blas_thread()
def screen_stepwise(plan: Plan, stepwise: Stepwise) -> Screening:
    """Run the iterative screen. The options' `knots` are those of the covariates."""
    model = _starting_model(plan)
    ladder = stepwise.ladder or _default_ladder(model)
    if not model.can_afford(min(ladder)):
        raise ScreenError("There are too few uncensored rows to take a feature in. Lower knots.")
    penalties = _penalties(plan, ladder)
    covariates = len(plan.dataset.given)

    entries: list[Entry] = []
    debt = 0.0  # by how much the steps on credit have fallen short
    while True:
        affordable = [rung for rung in ladder if model.can_afford(rung)]
        rungs = [model.fitter(rung) for rung in affordable or [min(ladder)]]
        inventory, candidates = _score_step(plan, StepScoring(rungs, penalties), len(entries) + 1)
        if debt == 0:  # every step so far is paid for, so the search could end here
            final_scores = candidates.scores
            final_knots = model.knots[covariates:]

        in_model = [*plan.dataset.given, *(entry.position for entry in entries)]
        position, level, gain = _best_candidate(candidates.scores, in_model)
        debt = max(debt - gain, 0.0)
        if debt >= CREDIT or len(entries) == stepwise.steps or not affordable:
            break

        best = np.array([position])
        entries.append(Entry(position, level, take_from_record(candidates, best)))
        model.add(read_features(plan.dataset, best), int(candidates.knots[position]))
        model.retune(range(covariates, len(model.knots)), ladder)

    entries = entries[: len(final_knots)]  # which gives back any that are still on credit
    for entry in entries:
        final_scores.overwrite(entry.position, entry.found.scores)
    taken = {entry.position: knots for entry, knots in zip(entries, final_knots, strict=True)}
    return replace(plan.record(inventory, final_scores), taken=taken, path=_path(plan, entries))


def _starting_model(plan: Plan) -> SteppedModel:
    response = plan.dataset.response
    given = plan.given
    if given is None:
        given = Block(np.empty((0, len(response))), np.empty(0, bool), np.empty(0, np.int64))
    knots = [plan.options.knots] * len(given.x)
    return SteppedModel(make_weighting(response, plan.options), plan.options, given, knots)


def _default_ladder(model: SteppedModel) -> tuple[int, ...]:
    most_coefficients = model.fitted_rows / ROWS_PER_COEFFICIENT
    degree = model.options.degree
    return tuple(rung for rung in LADDER if rung == 0 or rung + degree <= most_coefficients)


def _penalties(plan: Plan, ladder: Sequence[int]) -> Floats:
    """Give Bonferroni's threshold of chi-squared for each number of degrees of freedom."""
    catalogue = plan.dataset.catalogue
    comparisons = len(catalogue.names) * len(ladder) * len(plan.options.tau)
    most_levels = max((len(levels) for levels in catalogue.levels.values()), default=1)
    most_df = max(max(ladder) + plan.options.degree, most_levels)
    return chdtri(np.arange(most_df + 1), FALSE_STEP_RATE / comparisons)


def _score_step(plan: Plan, scoring: StepScoring, step: int) -> tuple[Inventory, Candidates]:
    dataset = plan.dataset
    cost = sum(fitter.cost for fitter in scoring.rungs)
    task = Task(scoring, dataset.response.rows, cost, f"step {step}", first_reading=True)
    inventory, arrays = run_blocks(
        task, dataset.source, dataset.catalogue, plan.options.n_jobs, plan.options.progress
    )
    return inventory, Candidates(*arrays)


def _best_candidate(scores: Scores, in_model: list[int]) -> tuple[int, int, float]:
    """Find the feature and the level with the largest gain, and that gain."""
    is_scored = scores.skip == SCORED
    gains = np.where(is_scored[:, None], scores.utility, -np.inf)
    gains[in_model] = -np.inf
    position, level = np.unravel_index(np.argmax(gains), gains.shape)
    return int(position), int(level), gains[position, level]


def _path(plan: Plan, entries: list[Entry]) -> pd.DataFrame:
    """Tabulate the steps."""
    rows = []
    for position, level, found in entries:
        name = plan.dataset.catalogue.names[position]
        penalty = found.penalty[0]
        statistic = found.scores.utility[0, level] + penalty
        r1 = found.scores.r1[0, level]
        rows.append((name, found.knots[0], plan.options.tau[level], r1, statistic, penalty))
    steps = pd.RangeIndex(1, len(entries) + 1, name="step")
    return pd.DataFrame(rows, steps, PATH_COLUMNS)
