"""The second stage: select among the kept features, then fit those selected without a penalty."""

from functools import partial
from typing import NamedTuple

import numpy as np

from qascreen.core import checks
from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import DESIGN
from qascreen.errors import ScreenError, quoted, warn
from qascreen.inference.curves import Curves, curve_fitter
from qascreen.numerics.bases.basis import (
    AdditiveBasis,
    BasisSpec,
    FeatureBasis,
    LinearBasis,
    feature_basis,
)
from qascreen.numerics.quantile.single import fit_design
from qascreen.numerics.regression.likelihood import DIVERGING
from qascreen.numerics.regression.partial_likelihood import fit_cox
from qascreen.numerics.risk_sets import risk_sets
from qascreen.prediction.second_stage.losses import (
    CoxProblem,
    GroupedDesign,
    QuantileProblem,
    QuantileTarget,
)
from qascreen.prediction.second_stage.model import PenaltyRule, RefinedModel, fitting_weighting
from qascreen.prediction.second_stage.scad import (
    PATH,
    PenalisedProblem,
    scad_norms,
    select_by_criterion,
    select_by_size,
)
from qascreen.run.execution.progress import Progress
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore


class _Request(NamedTuple):
    """What the user asked for. With neither a size nor a penalty, the BIC decides."""

    size: int | None
    penalty: float | None


class _Selection(NamedTuple):
    """What SCAD chose."""

    places: Ints  # of the covariates and the selected features, among all the candidate terms
    penalty: float
    rule: PenaltyRule


def refine(
    store: ColumnStore, tau: float | None, size: int | None, penalty: float | None
) -> RefinedModel:
    """Build the model of `ScreenResult.refine` from the kept features."""
    request = _checked_request(size, penalty)
    screening = store.screening
    response = screening.response
    response.refuse("refine", ["cluster", "arm"], "Use estimates(), or signature().")

    if screening.method.refined_by_cox:
        fix = 'Screen with tau="all", and hold any strata fixed with given=.'
        response.refuse("refine after method='cox'", DESIGN, fix)
        if tau is not None:
            raise ScreenError(
                "A Cox model would ignore tau. Give it to validate(newdata, tau=...)."
            )
        positions, block = _candidates(store, ranked_at=None)
        return _refine_cox(screening, positions, block, request)

    tau, spec, ranked_at = _level_and_basis(store, tau)
    positions, block = _candidates(store, ranked_at)
    return _refine_quantile(screening, positions, block, request, tau, spec)


def _checked_request(size: int | None, penalty: float | None) -> _Request:
    if size is not None and penalty is not None:
        raise ScreenError("size and penalty both say how many features to keep. Give only one.")
    if size is not None:
        checks.whole_number("size", size, 1)
    if penalty is not None and not (checks.is_number(penalty) and 0 <= penalty < np.inf):
        raise ScreenError(f"penalty must be a number of at least 0, not {quoted(penalty)}.")
    return _Request(size, penalty)


def _level_and_basis(store: ColumnStore, tau: float | None) -> tuple[float, BasisSpec, int | None]:
    """Choose a quantile model's tau and basis, and the column of utilities that keeps features."""
    screening = store.screening
    asked = None if tau is None else checks.one_level(tau)
    if curve_fitter(screening, asked) is None:
        # A comparison method fits no curves, so any level will do.
        level = 0.5 if asked is None else asked
        return level, screening.options.basis, None
    curves = Curves(store, tau)
    return curves.fitter.taus[curves.level], curves.fitter.spec, curves.ranked_at


def _candidates(store: ColumnStore, ranked_at: int | None) -> tuple[Ints, Block]:
    """Return the positions and the values of the covariates, followed by the kept features."""
    screening = store.screening
    kept = screening.kept(level=ranked_at)
    if len(kept) == 0:
        raise ScreenError("The screen kept no features to refine. Loosen its threshold or fdr.")
    block = store.block(kept)
    if screening.given_block is not None:
        block = screening.given_block.joined(block)
    return np.concatenate([screening.given, kept]), block


def _refine_quantile(
    screening: Screening,
    positions: Ints,
    block: Block,
    request: _Request,
    tau: float,
    spec: BasisSpec,
) -> RefinedModel:
    """Select and fit an additive quantile model, under the screen's censoring weights."""
    # 1. Centre the response at its quantile.
    weighting = fitting_weighting(screening, tau)
    centre = weighting.centres[0]
    weights = weighting.weights[0]
    y = weighting.y[0] - centre

    # 2. Give each feature a basis. One that an iterative screen took in keeps its knots.
    specs = []
    for position in positions.tolist():
        specs.append(spec._replace(knots=screening.taken.get(position, spec.knots)))
    basis = AdditiveBasis.trained(block.x, weights, block.categorical, specs)
    # A term is NaN only in rows of weight 0, which any number will do for.
    terms = [np.nan_to_num(basis.term(feature, x)) for feature, x in enumerate(block.x)]

    # 3. Select.
    grouped = GroupedDesign(terms, len(screening.given))
    problem = QuantileProblem(grouped, QuantileTarget(y, weights, tau), len(screening.scored))
    selection = _select(problem, request, screening)

    # 4. Fit those selected, without the penalty.
    basis = basis.subset(selection.places)
    values = block.x[selection.places]
    design = np.nan_to_num(basis.design(values))
    _refuse_too_wide(len(design), int(np.count_nonzero(weights)))
    coefficients = fit_design(design, y, weights, tau).coefficients
    coefficients[0] += centre
    return RefinedModel(
        _screening=screening,
        _positions=positions[selection.places],
        _training_values=values,
        _basis=basis,
        _coefficients=coefficients,
        tau=tau,
        penalty=selection.penalty,
        _rule=selection.rule,
    )


def _refine_cox(
    screening: Screening, positions: Ints, block: Block, request: _Request
) -> RefinedModel:
    """Select and fit a Cox model, in which each numeric feature has a straight effect."""
    # 1. Give each feature a basis.
    response = screening.response
    bases = []
    for x, categorical in zip(block.x, block.categorical, strict=True):
        bases.append(_straight_basis(x, bool(categorical), screening.options.basis))
    has_missing = block.present < len(response)
    basis = AdditiveBasis(bases, has_missing.tolist())
    terms = [basis.term(feature, x) for feature, x in enumerate(block.x)]

    # 2. Select.
    grouped = GroupedDesign(terms, len(screening.given))
    selection = _select(CoxProblem(grouped, response, len(screening.scored)), request, screening)

    # 3. Fit those selected, without the penalty. A Cox model has no intercept to estimate.
    basis = basis.subset(selection.places)
    values = block.x[selection.places]
    design = basis.design(values)[1:]
    _refuse_too_wide(len(design), int(response.event.sum()))
    fit = fit_cox(design, risk_sets(response))
    if np.ptp(fit.last_step @ design) > DIVERGING:
        warn(
            "The Cox likelihood of the selected features has no maximum, so the sizes of their "
            "coefficients mean nothing. Ask for fewer features."
        )

    # The intercept gives the training rows a mean log hazard of 0.
    intercept = -(fit.coefficients @ design).mean()
    return RefinedModel(
        _screening=screening,
        _positions=positions[selection.places],
        _training_values=values,
        _basis=basis,
        _coefficients=np.append(intercept, fit.coefficients),
        tau=None,
        penalty=selection.penalty,
        _rule=selection.rule,
    )


def _straight_basis(x: Floats, categorical: bool, spec: BasisSpec) -> FeatureBasis | LinearBasis:
    """Choose a factor's levels, or a straight line in a numeric feature or in its ranks."""
    if categorical or spec.scale == "rank":
        straight = spec._replace(degree=1, knots=0)
        basis = feature_basis(x, np.ones(len(x)), categorical, straight)
        if basis is not None:
            return basis
    # Unlike a spline of degree 1, this carries on past the training range.
    return LinearBasis.trained(x)


def _select(problem: PenalisedProblem, request: _Request, screening: Screening) -> _Selection:
    """Select among a problem's groups. The covariates always stay."""
    selected, penalty = _selected_groups(problem, request, screening.options.progress)
    covariates = np.ones(len(screening.given), bool)
    places = np.flatnonzero(np.concatenate([covariates, selected]))
    rule = PenaltyRule(request.size, by_user=request.penalty is not None, n_kept=problem.n_groups)
    return _Selection(places, penalty, rule)


def _selected_groups(
    problem: PenalisedProblem, request: _Request, progress: bool | str
) -> tuple[Flags, float]:
    """Flag the groups that SCAD selects, and give the penalty at which it does."""
    size, penalty = request
    has_room_for_all = size is not None and size >= problem.n_groups
    if penalty == 0 or has_room_for_all:
        return np.ones(problem.n_groups, bool), 0.0
    if penalty is not None:
        return scad_norms(problem, penalty) > 0, penalty

    with Progress(len(PATH), progress, "refining", "penalties") as bar:
        advance = partial(bar.advance, 1)
        if size is not None:
            return select_by_size(problem, size, advance)
        return select_by_criterion(problem, advance)


def _refuse_too_wide(n_coefficients: int, n_uncensored: int) -> None:
    if n_coefficients >= n_uncensored:
        raise ScreenError(
            f"The model would have {n_coefficients} coefficients for {n_uncensored} uncensored "
            "rows. Ask for a smaller size, or leave size and penalty out."
        )
