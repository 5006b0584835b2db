"""Take features in step by step, screening the rest jointly with those already taken.

A drop in check loss, over the scale from `chance_scale`, is about chi-squared if the feature adds
nothing. The penalty is the value that chance would pass, for any feature and number of knots, in
one step out of twenty. Features that mask one another may each fall just short of it, so a near
miss is taken on credit, and given back unless the next steps repay it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import chdtri

from qascreen.core.arrays import Floats
from qascreen.core.features import Block
from qascreen.errors import ScreenError
from qascreen.inputs.dataset import Dataset
from qascreen.methods.quantile.conditional import JointFitter
from qascreen.methods.quantile.method import make_weighting, quantile_fitter
from qascreen.methods.quantile.stepwise import StepwiseFitter
from qascreen.numerics.censoring.weighting import Weighting
from qascreen.numerics.quantile.single import check_loss
from qascreen.run.execution.blas import one_blas_thread
from qascreen.run.execution.blocks import run_blocks
from qascreen.run.execution.task import Arrays, Task
from qascreen.run.options import Options, basis_spec
from qascreen.run.preparation import checked_covariates, read_features
from qascreen.run.protocol import SCORED, Scores
from qascreen.run.record import Screening, record

LADDER = (0, 2, 6, 14)
ROWS_PER_COEFFICIENT = 10  # that a default rung needs
FALSE_STEP_RATE = 0.05
CREDIT = -2 * np.log(FALSE_STEP_RATE)  # takes a penalty down to about what chance usually reaches
PATH_COLUMNS = ["feature", "knots", "tau", "r1", "statistic", "penalty"]


def chance_scale(residuals: Floats, w: Floats, tau: float) -> float:
    """Estimate the drop in loss that one useless coefficient buys, on average.

    That is half the variance of the check function's slope, over the density of the residuals at
    0. No moment of the response enters, so heavy tails do not matter.
    """
    off_the_fit = (residuals != 0) & (w > 0)
    if not off_the_fit.any():
        return np.inf
    order = np.argsort(residuals[off_the_fit])
    r, weights = residuals[off_the_fit][order], w[off_the_fit][order]
    shares = (np.cumsum(weights) - weights / 2) / weights.sum()
    zero = weights[r < 0].sum() / weights.sum()
    reach = 2 * tau * (1 - tau) * len(r) ** (-1 / 5)
    low, high = max(zero - reach, 0.0), min(zero + reach, 1.0)
    below, above = np.interp([low, high], shares, r)
    sparsity = (max(above, 0.0) - min(below, 0.0)) / (high - low)
    return float(sparsity * np.sum((weights * (tau - (r < 0))) ** 2) / weights.sum() / 2)


def losses_and_scales(fitter: JointFitter) -> tuple[Floats, Floats]:
    """Return the loss of the covariates' fit at each level, and its `chance_scale`."""
    levels = list(zip(fitter.targets.y, fitter.weighting.weights, fitter.targets.taus, strict=True))
    return np.array([check_loss(*v) for v in levels]), np.array([chance_scale(*v) for v in levels])


@dataclass(frozen=True, eq=False)
class Step:
    """Scores a block at every rung of the ladder, and keeps each feature's best."""

    rungs: Sequence[JointFitter]
    penalties: Floats  # by degrees of freedom

    def __call__(self, block: Block) -> Arrays:
        losses, scales = losses_and_scales(self.rungs[0])
        share = (block.present / block.x.shape[1])[:, None]
        tries = []
        for fitter in self.rungs:
            scores = fitter.score(block)
            _, layout = fitter.spec.lay_out(block.x, block.present, block.categorical)
            df = layout.counts - 1 + np.where(layout.discrete, 0, fitter.spec.degree - 1)
            penalty = self.penalties[np.clip(df, 1, len(self.penalties) - 1)]
            gain = scores.r1 * share * losses / scales - penalty[:, None]
            knots = np.full(len(gain), fitter.spec.knots)
            tries.append((*scores._replace(utility=gain)[:-1], penalty, knots))
        gains = np.array([np.nan_to_num(each[0], nan=-np.inf).max(axis=1) for each in tries])
        best = gains.argmax(axis=0), np.arange(len(block.x))
        return tuple(np.array(arrays)[best] for arrays in zip(*tries, strict=True))


@dataclass(eq=False)
class SteppedModel:
    """The covariates, then those taken in, each with its number of knots."""

    weighting: Weighting
    options: Options
    block: Block
    knots: list[int]

    def fitter(self, rung: int) -> JointFitter:
        """Set up to screen jointly with this model."""
        spec, options = basis_spec(self.options), self.options
        specs = [spec._replace(knots=knots) for knots in self.knots]
        own = spec._replace(knots=rung)
        return JointFitter(self.weighting, own, "r1", options.solver, self.block, specs)

    def has_room(self, rung: int) -> bool:
        """Tell whether one more feature would leave two uncensored rows for each coefficient."""
        rows = int(np.count_nonzero(self.weighting.weights.min(axis=0)))
        return 2 * (len(self.fitter(0).given_design) + self.options.degree + rung) <= rows

    def add(self, feature: Block, knots: int) -> None:
        """Take a feature in."""
        self.block = self.block.joined(feature)
        self.knots.append(knots)

    def retune(self, places: range, ladder: Sequence[int]) -> None:
        """Choose some features' knots again: with less noise left, finer shapes pay their way."""
        _, scales = losses_and_scales(self.fitter(0))
        if not np.isfinite(scales).all():
            return

        def criterion(place: int, knots: int) -> float:
            trial = replace(self, knots=[*self.knots[:place], knots, *self.knots[place + 1 :]])
            fitter = trial.fitter(0)
            price = np.log(self.block.x.shape[1]) * len(fitter.given_design)
            return float(np.mean(losses_and_scales(fitter)[0] / scales)) + price

        for place in places:
            now = self.knots[place]
            rungs = [rung for rung in ladder if rung <= now or self.has_room(rung - now)]
            self.knots[place] = min(rungs, key=partial(criterion, place))


@one_blas_thread()
def screen_stepwise(
    dataset: Dataset, options: Options, ladder: Sequence[int] | None, steps: int | None
) -> Screening:
    """Run the iterative screen. `options.knots` is the basis of the covariates."""
    procedure = partial(screen_stepwise, ladder=ladder, steps=steps)
    given = checked_covariates(dataset, options)
    response, catalogue = dataset.response, dataset.catalogue
    weighting = make_weighting(response, options)
    if ladder is None:
        affordable = np.count_nonzero(weighting.weights.min(axis=0)) / ROWS_PER_COEFFICIENT
        ladder = [rung for rung in LADDER if rung == 0 or rung + options.degree <= affordable]
    comparisons = len(catalogue.names) * len(ladder) * len(options.tau)
    most_df = max(max(ladder) + options.degree, *map(len, catalogue.levels.values()), 1)
    penalties = chdtri(np.arange(most_df + 1), FALSE_STEP_RATE / comparisons)

    nothing = Block(np.empty((0, len(response))), np.empty(0, bool), np.empty(0, np.int64))
    model = SteppedModel(weighting, options, given or nothing, [options.knots] * len(dataset.given))
    if not model.has_room(min(ladder)):
        raise ScreenError("There are too few uncensored rows to take a feature in. Lower knots.")
    at_entry: dict[int, Arrays] = {}
    path: list[tuple[object, ...]] = []
    debt = 0.0
    while True:
        roomy = [rung for rung in ladder if model.has_room(rung)]
        step = Step([model.fitter(rung) for rung in roomy or [min(ladder)]], penalties)
        cost = sum(fitter.cost for fitter in step.rungs)
        task = Task(step, response.rows, cost, f"step {len(path) + 1}", first_reading=True)
        census, (*arrays, penalty, knots) = run_blocks(
            task, dataset.source, catalogue, options.n_jobs, options.progress
        )
        scores = Scores(*arrays)
        gains = np.where((scores.skip == SCORED)[:, None], scores.utility, -np.inf)
        gains[[*dataset.given, *at_entry]] = -np.inf
        best, level = divmod(int(np.argmax(gains)), gains.shape[1])
        if debt == 0:
            paid_for = scores, model.knots[len(dataset.given) :]
        debt = max(debt - gains[best, level], 0.0)
        if debt >= CREDIT or len(path) == steps or not roomy:
            break
        at_entry[best] = tuple(array[best].copy() for array in scores[:-1])
        statistic, r1 = gains[best, level] + penalty[best], scores.r1[best, level]
        name = catalogue.names[best]
        path.append((name, knots[best], options.tau[level], r1, statistic, penalty[best]))
        model.add(read_features(dataset, np.array([best])), int(knots[best]))
        model.retune(range(len(dataset.given), len(model.knots)), ladder)

    scores, final_knots = paid_for
    taken = dict(zip(at_entry, final_knots, strict=False))
    for position in taken:
        for array, value in zip(scores[:-1], at_entry[position], strict=True):
            array[position] = value
    fitter = StepwiseFitter(quantile_fitter(response, options, given))
    numbers = pd.RangeIndex(1, len(taken) + 1, name="step")
    return replace(
        record(dataset, options, given, fitter, census, scores, procedure),
        taken=taken,
        path=pd.DataFrame(path[: len(taken)], numbers, PATH_COLUMNS),
    )
