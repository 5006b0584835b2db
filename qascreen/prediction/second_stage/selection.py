"""The second stage: select among the kept features, then fit those selected without a penalty."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qascreen.core import checks
from qascreen.core.arrays import Flags, Ints
from qascreen.core.features import Block
from qascreen.core.response import DESIGN
from qascreen.errors import ScreenError, quoted, warn
from qascreen.inference.curves import Curves, curve_fitter
from qascreen.numerics.bases.basis import AdditiveBasis, BasisSpec, LinearBasis, feature_basis
from qascreen.numerics.censoring.weighting import Weighting
from qascreen.numerics.quantile.single import fit_design
from qascreen.numerics.regression.newton import DIVERGING
from qascreen.numerics.regression.partial_likelihood import fit_cox
from qascreen.numerics.risk_sets import risk_sets
from qascreen.prediction.second_stage.losses import CoxProblem, QuantileProblem
from qascreen.prediction.second_stage.model import PenaltyRule, RefinedModel
from qascreen.prediction.second_stage.scad import (
    PATH,
    Problem,
    scad_norms,
    select_by_criterion,
    select_by_size,
)
from qascreen.run.execution.progress import Progress
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore


@dataclass(frozen=True)
class Rule:
    """How the penalty is to be chosen: by size, as given, or else by BIC."""

    size: int | None
    penalty: float | None
    progress: bool | str

    def select(self, problem: Problem) -> tuple[Flags, float]:
        """Return the selected groups and their penalty."""
        if self.penalty == 0 or (self.size or 0) >= problem.groups:
            return np.ones(problem.groups, bool), 0.0
        if self.penalty is not None:
            return scad_norms(problem, self.penalty) > 0, self.penalty
        with Progress(len(PATH), self.progress, "refining", "penalties") as bar:
            tried = partial(bar.advance, 1)
            if self.size:
                return select_by_size(problem, self.size, tried)
            return select_by_criterion(problem, tried)

    def describe(self, kept: Ints) -> PenaltyRule:
        """Record how the penalty was chosen."""
        return PenaltyRule(self.size, self.penalty is not None, len(kept))


def refine(store: ColumnStore, tau: Any, size: Any, penalty: Any) -> RefinedModel:
    """Build the model of `ScreenResult.refine` from the kept features."""
    if size is not None and penalty is not None:
        raise ScreenError("size and penalty both say how many features to keep. Give only one.")
    if size is not None:
        checks.whole_number("size", size, 1)
    if penalty is not None and not (checks.is_number(penalty) and 0 <= penalty < np.inf):
        raise ScreenError(f"penalty must be a number of at least 0, not {quoted(penalty)}.")
    screening = store.screening
    screening.response.refuse("refine", ["cluster", "arm"], "Use estimates(), or signature().")
    rule = Rule(size, penalty, screening.options.progress)
    spec, level = screening.options.basis, None
    if screening.method.refined_by_cox:
        screening.response.refuse(
            "refine after method='cox'",
            DESIGN,
            'Screen with tau="all", and hold any strata fixed with given=.',
        )
        if tau is not None:
            raise ScreenError(
                "A Cox model would ignore tau. Give it to validate(newdata, tau=...)."
            )
    elif curve_fitter(screening, None if tau is None else checks.one_level(tau)):
        curves = Curves(store, tau)
        tau, spec, level = curves.fitter.taus[curves.level], curves.fitter.spec, curves.ranked_at
    else:
        tau = checks.one_level(0.5 if tau is None else tau)
    kept = screening.kept(level=level)
    if not len(kept):
        raise ScreenError("The screen kept no features to refine. Loosen its threshold or fdr.")
    block = store.block(kept)
    if screening.given_block is not None:
        block = screening.given_block.joined(block)
    if tau is None:
        return _refine_cox(screening, kept, block, rule)
    return _refine_quantile(screening, kept, block, tau, spec, rule)


def _refine_quantile(
    screening: Screening, kept: Ints, block: Block, tau: float, spec: BasisSpec, rule: Rule
) -> RefinedModel:
    options, fixed = screening.options, len(screening.given)
    positions = np.r_[screening.given, kept]
    weighting = Weighting(screening.response, [tau], screening.censor != "none", options.horizon)
    centre, w = weighting.centres[0], weighting.weights[0]
    y = weighting.y[0] - centre
    specs = [spec._replace(knots=screening.taken.get(at, spec.knots)) for at in positions.tolist()]
    basis = AdditiveBasis.trained(block.x, w, block.categorical, specs)
    terms = [np.nan_to_num(basis.term(f, x)) for f, x in enumerate(block.x)]
    selected, penalty = rule.select(QuantileProblem(terms, fixed, y, w, tau, len(screening.scored)))

    chosen = np.flatnonzero(np.r_[np.ones(fixed, bool), selected])
    basis, x = basis.subset(chosen), block.x[chosen]
    design = np.nan_to_num(basis.design(x))
    _refuse_too_wide(len(design), int(np.count_nonzero(w)))
    coefficients = fit_design(design, y, w, tau).coefficients
    coefficients[0] += centre
    return RefinedModel(
        screening, positions[chosen], x, basis, coefficients, tau, penalty, rule.describe(kept)
    )


def _refine_cox(screening: Screening, kept: Ints, block: Block, rule: Rule) -> RefinedModel:
    response, ones = screening.response, np.ones(len(screening.response))
    fixed, positions = len(screening.given), np.r_[screening.given, kept]
    straight = screening.options.basis._replace(degree=1, knots=0)
    # On the raw scale a line, unlike a spline, carries on past the training range.
    bases = [
        feature_basis(x, ones, bool(categorical), straight) or LinearBasis.trained(x)
        if categorical or straight.scale == "rank"
        else LinearBasis.trained(x)
        for x, categorical in zip(block.x, block.categorical, strict=True)
    ]
    basis = AdditiveBasis(bases, (block.present < len(response)).tolist())
    terms = [basis.term(f, x) for f, x in enumerate(block.x)]
    selected, penalty = rule.select(CoxProblem(terms, fixed, response, len(screening.scored)))

    chosen = np.flatnonzero(np.r_[np.ones(fixed, bool), selected])
    basis, x = basis.subset(chosen), block.x[chosen]
    design = basis.design(x)[1:]
    _refuse_too_wide(len(design), int(response.event.sum()))
    fit = fit_cox(design, risk_sets(response))
    if np.ptp(fit.drift @ design) > DIVERGING:
        warn(
            "The Cox likelihood of the selected features has no maximum, so the sizes of their "
            "coefficients mean nothing. Ask for fewer features."
        )
    coefficients = np.r_[-(fit.coefficients @ design).mean(), fit.coefficients]
    return RefinedModel(
        screening, positions[chosen], x, basis, coefficients, None, penalty, rule.describe(kept)
    )


def _refuse_too_wide(coefficients: int, rows: int) -> None:
    if coefficients >= rows:
        raise ScreenError(
            f"The model would have {coefficients} coefficients for {rows} uncensored rows. "
            "Ask for a smaller size, or leave size and penalty out."
        )
