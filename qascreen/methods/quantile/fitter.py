"""Quantile-adaptive screening: a weighted spline quantile regression on each feature."""

import copy
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats
from qascreen.core.features import Block
from qascreen.methods.quantile.details import BELOW_CENTRE, LOWERED, CurveDetails
from qascreen.numerics.bases.basis import (
    AdditiveBasis,
    BasisSpec,
    FeatureBasis,
    LevelBasis,
    feature_basis,
)
from qascreen.numerics.bases.splines import Layout
from qascreen.numerics.censoring.weighting import Weighting
from qascreen.numerics.quantile.marginal import (
    BASE_LOSS,
    DROP,
    LOSS,
    NORM,
    Targets,
    Weights,
    count_unfitted,
    fit_block,
    level_quantiles,
    measure,
)
from qascreen.numerics.quantile.simplex import local_spread
from qascreen.numerics.quantile.single import Solution, fit_design
from qascreen.run.protocol import Fitter
from qascreen.run.scores import SCORED, TOO_FEW, Scores, fewest_rows, skip_codes


@dataclass(frozen=True, eq=False)
class Curve:
    """One feature's fitted quantile at one level."""

    basis: FeatureBasis
    coefficients: Floats
    centre: float
    weights: Floats  # those it was fitted with
    given_basis: AdditiveBasis | None = None
    given_coefficients: Floats = field(default_factory=lambda: np.empty(0))
    joint: bool = False
    floor: float = -np.inf  # no quantile lies outside these two
    horizon: float = np.inf

    def design(self, x: Floats) -> Floats:
        """Evaluate the feature's own functions."""
        return self.basis.contrasts(x) if self.joint else self.basis.design(x)

    def predict(self, x: Floats, given: Floats | None = None) -> Floats:
        """Evaluate the quantile at the feature's values, and those of the covariates."""
        return np.clip(self.unbounded(x, given), self.floor, self.horizon)

    def unbounded(self, x: Floats, given: Floats | None = None) -> Floats:
        """Evaluate the spline itself, of which the norm is made."""
        fitted = self.centre + self.coefficients @ self.design(x)
        if self.given_basis is not None and given is not None:
            fitted = fitted + self.given_coefficients @ self.given_basis.design(given)
        return np.where(np.isnan(x), np.nan, fitted)


class OneFit(NamedTuple):
    """A curve, with its fitted values and those it is compared with, on the targets' scale."""

    curve: Curve
    base: Floats
    fitted: Floats
    solution: Solution


class QuantileFitter(Fitter):
    """Fits each feature alone, under complete-data, Kaplan-Meier or Beran weights."""

    targets: Targets

    def __init__(self, weighting: Weighting, spec: BasisSpec, utility: str, solver: str) -> None:
        self.weighting, self.spec, self.solver = weighting, spec, solver
        self.utility_name = utility
        self.width = spec.degree + spec.knots + 1
        self._aim()

    @property
    def taus(self) -> tuple[float, ...]:
        return tuple(self.weighting.taus.tolist())

    @property
    def cost(self) -> float:
        size = self.targets.y.size
        fit = 1e4 + 10 * size if self.solver == "statsmodels" else 1e-3 * size * self.width**2
        return fit + self.weighting.cost

    def score(self, block: Block) -> Scores:
        x, layout = self.spec.lay_out(block.x, block.present, block.categorical)
        weights = self._weigh(block, layout)
        available = int(np.count_nonzero(self.weighting.weights, axis=1).min())
        used = np.count_nonzero(weights.values, axis=2).min(axis=1)
        needed = fewest_rows(self.width, available)
        too_few = (used < needed) | np.isnan(weights.centres).any(axis=1)
        skip = skip_codes(block.present, layout.counts < 2, too_few[weights.sets])
        measures = self._fit_block(x, layout, skip == SCORED, weights)

        # What the compiled code left is fitted one by one.
        fallbacks, unsettled = np.zeros(len(x), np.int32), np.zeros(len(x), bool)
        for f, t in np.argwhere(np.isnan(measures[:, :, LOSS]) & (skip == SCORED)[:, None]):
            w, centre = weights.values[weights.sets[f], t], weights.centres[weights.sets[f], t]
            fit = self._fit_one(block.feature(f), t, w, centre)
            if fit is None:
                skip[f] = TOO_FEW
                continue
            y, tau = self.targets.y[t], self.targets.taus[t]
            measure(x[f], self.targets.shares, y, w, tau, fit.base, fit.fitted, measures[f, t])
            fallbacks[f] += fit.solution.fell_back
            unsettled[f] |= not fit.solution.converged

        measures[skip != SCORED] = np.nan
        norm, base_loss = measures[:, :, NORM], measures[:, :, BASE_LOSS]
        r1 = measures[:, :, DROP] / np.where(base_loss > 0, base_loss, np.inf)
        utility = norm if self.utility_name == "norm" else r1
        details = CurveDetails(
            unfitted_rows=count_unfitted(x, layout, weights.sets, weights.values),
            own_horizon=np.zeros(len(x), np.int8),
        )
        loss = measures[:, :, LOSS]
        scores = Scores(utility, norm, r1, loss, skip, fallbacks, unsettled, details=details)

        for f, horizons in self.weighting.lowered_horizons(block, layout.discrete).items():
            scores.overwrite(f, self._capped(horizons).score(block.feature(f)))
            short = (horizons <= self.weighting.centres).any()
            details.own_horizon[f] = BELOW_CENTRE if short else LOWERED
        return scores

    def curve(self, feature: Block, t: int) -> Curve | None:
        """Fit a block of one feature at level number `t`, if its rows allow."""
        _, layout = self.spec.lay_out(feature.x, feature.present, feature.categorical)
        if lowered := self.weighting.lowered_horizons(feature, layout.discrete):
            return self._capped(lowered[0]).curve(feature, t)
        weights = self._weigh(feature, layout)
        own = weights.sets[0]
        fit = self._fit_one(feature, t, weights.values[own, t], weights.centres[own, t])
        return fit and replace(fit.curve, horizon=self.weighting.horizons[t])

    def _capped(self, horizons: Floats) -> "QuantileFitter":
        lowered = copy.copy(self)
        lowered.weighting = self.weighting.capped(horizons)
        lowered._aim()
        return lowered

    def _aim(self) -> None:
        """Set up all that follows from the weighting."""
        self.targets = self._aim_at(self.weighting.y - self.weighting.centres[:, None])

    def _aim_at(self, y: Floats) -> Targets:
        weighting = self.weighting
        spreads = list(map(local_spread, y, weighting.weights, weighting.centres))
        ascending = np.argsort(y, axis=1, kind="stable")
        return Targets(weighting.taus, y, ascending, np.array(spreads), weighting.stays.shares)

    def _weigh(self, block: Block, layout: Layout) -> Weights:
        sets, values, centres = self.weighting.for_block(block, layout.discrete)
        return Weights(sets, values, centres - self.weighting.centres)

    def _fit_block(self, x: Floats, layout: Layout, usable: Flags, weights: Weights) -> Floats:
        if self.solver != "simplex":  # levels have a closed form, whatever the solver
            usable = usable & layout.discrete
        return fit_block(x, layout, usable, self.spec.degree, self.targets, weights)

    def _fit_one(self, feature: Block, t: int, w: Floats, centre: float) -> OneFit | None:
        x, y, tau = feature.x[0], self.targets.y[t] - centre, self.targets.taus[t]
        basis = feature_basis(x, w, feature.categorical[0], self.spec)
        if basis is None:
            return None
        design = basis.design(x)
        if isinstance(basis, LevelBasis):
            # Number 0 gathers the rows of no listed level.
            numbers = (np.arange(1, len(design) + 1) @ design).astype(np.int64)
            by_level = np.zeros((3, len(design) + 1))
            level_quantiles(numbers, y, w, self.targets.ascending[t], tau, 0.0, by_level)
            solution = Solution(by_level[0, 1:], np.empty(0, np.int64))
        else:
            solution = fit_design(design, y, w, tau, self.solver)
        curve = Curve(basis, solution.coefficients, self.weighting.centres[t] + centre, w)
        fitted = centre + solution.coefficients @ design
        return OneFit(curve, np.full(len(x), centre), fitted, solution)


def typical(values: Floats) -> Floats:
    """The median of each column, to divide by. Ties can make it 0; then the mean stands in."""
    median, mean = np.median(values, axis=0), values.mean(axis=0)
    return np.where(median > 0, median, np.where(mean > 0, mean, 1.0))
