"""Screening for what a feature adds to some covariates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qascreen.core.arrays import Flags, Floats
from qascreen.core.features import Block
from qascreen.errors import ScreenError
from qascreen.methods.quantile.fitter import Curve, OneFit, QuantileFitter
from qascreen.numerics.bases.basis import AdditiveBasis, BasisSpec, feature_basis, orthonormal
from qascreen.numerics.bases.splines import Layout
from qascreen.numerics.censoring.weighting import Weighting, lower_quantiles
from qascreen.numerics.quantile.joint import fit_block_jointly
from qascreen.numerics.quantile.marginal import QUANTILE_SLACK, Weights
from qascreen.numerics.quantile.simplex import LOOSE
from qascreen.numerics.quantile.single import fit_design


class ConditionalFitter(QuantileFitter):
    """Fits the additive model of the covariates, and aims at its residuals."""

    def __init__(
        self,
        weighting: Weighting,
        spec: BasisSpec,
        utility: str,
        solver: str,
        given: Block,
        given_specs: Sequence[BasisSpec],
    ) -> None:
        always_used = weighting.weights.min(axis=0)
        self.given_basis = AdditiveBasis.trained(
            given.x, always_used, given.categorical, given_specs
        )
        self.given_design = design = np.nan_to_num(self.given_basis.design(given.x))
        if len(design) + spec.degree + spec.knots + 1 >= np.count_nonzero(always_used):
            raise ScreenError(
                f"The covariates take {len(design)} coefficients, too many for "
                f"{np.count_nonzero(always_used)} uncensored rows. Give fewer, or lower knots."
            )
        super().__init__(weighting, spec, utility, solver)

    def _aim(self) -> None:
        weighting, design, solver = self.weighting, self.given_design, self.solver
        centred = weighting.y - weighting.centres[:, None]
        self.given_fits = [
            fit_design(design, y, w, tau, solver)
            for y, w, tau in zip(centred, weighting.weights, weighting.taus, strict=True)
        ]
        coefficients = np.array([fit.coefficients for fit in self.given_fits])
        residuals = centred - coefficients @ design
        rounding = 1e-12 * (np.abs(centred) + np.abs(coefficients) @ np.abs(design))
        self.targets = self._aim_at(np.where(np.abs(residuals) > rounding, residuals, 0.0))


class ResidualFitter(ConditionalFitter):
    """The paper's modified QaSIS: screens the residuals of the covariates' fit."""

    def _weigh(self, block: Block, layout: Layout) -> Weights:
        sets, values, centres = self.weighting.for_block(block, layout.discrete)
        inestimable, targets = np.isnan(centres), self.targets
        wanted = values.sum(axis=2) * (targets.taus - QUANTILE_SLACK)
        lower_quantiles(targets.y, targets.ascending, values, wanted, centres)
        return Weights(sets, values, np.where(inestimable, np.nan, centres))

    def _fit_one(self, feature: Block, t: int, w: Floats, centre: float) -> OneFit | None:
        fit, given = super()._fit_one(feature, t, w, centre), self.given_fits[t].coefficients
        return fit and fit._replace(
            curve=replace(fit.curve, given_basis=self.given_basis, given_coefficients=given)
        )


class JointFitter(ConditionalFitter):
    """Fits each feature together with the covariates, and scores the relative drop in loss."""

    def __init__(
        self,
        weighting: Weighting,
        spec: BasisSpec,
        utility: str,
        solver: str,
        given: Block,
        given_specs: Sequence[BasisSpec],
    ) -> None:
        super().__init__(weighting, spec, "r1", solver, given, given_specs)
        self.width += len(self.independent) - 1

    def _aim(self) -> None:
        super()._aim()
        self.independent = orthonormal(self.given_design)
        self.given_anchors = np.full((len(self.given_fits), len(self.independent)), LOOSE)
        for anchors, fit in zip(self.given_anchors, self.given_fits, strict=True):
            rows = fit.anchors[fit.anchors >= 0][: len(anchors)]
            anchors[: len(rows)] = rows

    def _fit_block(self, x: Floats, layout: Layout, usable: Flags, weights: Weights) -> Floats:
        if self.solver != "simplex":
            usable = np.zeros_like(usable)
        given = self.independent, self.given_anchors
        return fit_block_jointly(x, layout, usable, self.spec.degree, self.targets, weights, *given)

    def _fit_one(self, feature: Block, t: int, w: Floats, centre: float) -> OneFit | None:
        x, y, tau = feature.x[0], self.targets.y[t], self.targets.taus[t]
        basis = feature_basis(x, w, feature.categorical[0], self.spec)
        if basis is None:
            return None
        given, q = self.given_design, len(self.given_design)
        design = np.vstack([given, basis.contrasts(x)])
        base = np.zeros(len(y))
        if not np.array_equal(w, self.weighting.weights[t]):
            base = fit_design(given, y, w, tau, self.solver).coefficients @ given
        solution = fit_design(design, y, w, tau, self.solver)
        curve = Curve(
            basis,
            solution.coefficients[q:],
            self.weighting.centres[t],
            w,
            self.given_basis,
            self.given_fits[t].coefficients + solution.coefficients[:q],
            joint=True,
        )
        return OneFit(curve, base, solution.coefficients @ design, solution)
