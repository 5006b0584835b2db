"""The two second-stage problems: additive quantile regression, and Cox regression.

Each takes a list of terms, a (k, n) array of functions for each feature. The first `fixed` are
given, and so unpenalised.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from qascreen.core.arrays import Flags, Floats
from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.numerics.bases.basis import orthonormal
from qascreen.numerics.quantile.lasso import QuantileLasso
from qascreen.numerics.quantile.single import check_loss, fit_design
from qascreen.numerics.regression.partial_likelihood import fit_cox
from qascreen.numerics.risk_sets import risk_sets


class _Grouped:
    """Centres each term and makes it orthonormal, so that one penalty is fair to all."""

    def __init__(self, terms: Sequence[Floats], fixed: int, n: int, candidates: int) -> None:
        blocks = [orthonormal(term - term.mean(axis=1, keepdims=True)) for term in terms]
        self.design = np.vstack([np.empty((0, n)), *blocks])
        self.owner = np.repeat(np.arange(len(blocks)) - fixed, [len(block) for block in blocks])
        self.groups, self.free = len(blocks) - fixed, self.owner < 0
        self.log_candidates = np.log(candidates)  # the search began among all p features

    def _spread(self, by_group: Floats | Flags, for_given: float) -> Floats:
        return np.where(self.free, for_given, by_group[np.maximum(self.owner, 0)])

    def _norms(self, coefficients: Floats) -> Floats:
        sizes = np.abs(coefficients[~self.free])
        return np.bincount(self.owner[~self.free], sizes, self.groups).astype(float)


class QuantileProblem(_Grouped):
    """The mean weighted check loss of a response `y`, centred at its quantile."""

    def __init__(
        self, terms: Sequence[Floats], fixed: int, y: Floats, w: Floats, tau: float, candidates: int
    ) -> None:
        super().__init__(terms, fixed, len(y), candidates)
        sizes = np.abs(y[(w > 0) & (y != 0)])
        # SCAD stops shrinking at a multiple of the penalty, so the response needs a unit.
        self.y = y / (np.median(sizes) / 0.6745 if len(sizes) else 1.0)
        self.w, self.tau = w, tau
        self.with_intercept = np.vstack([np.ones(len(y)), self.design])
        self.solver = QuantileLasso(self.with_intercept, self.y, w, tau)
        self.criteria: dict[bytes, float] = {}
        slopes = self.design @ (w * (tau - (y < 0))) / w.sum()
        self.largest_penalty = 1.2 * float(np.abs(slopes).max(initial=1e-6))

    def lasso(self, penalties: Floats) -> Floats:
        each = np.r_[0.0, self._spread(penalties, 0.0)] * self.w.sum()
        return self._norms(self.solver.fit(each)[1:])

    def criterion(self, selected: Flags) -> float:
        if (key := selected.tobytes()) not in self.criteria:  # the path often stands still
            self.criteria[key] = self._criterion(selected)
        return self.criteria[key]

    def _criterion(self, selected: Flags) -> float:
        design = self.with_intercept[np.r_[True, self._spread(selected, 1.0) > 0]]
        if 2 * len(design) > np.count_nonzero(self.w) and selected.any():
            return np.inf
        fitted = fit_design(design, self.y, self.w, self.tau).coefficients @ design
        loss = max(check_loss(self.y - fitted, self.w, self.tau), 1e-9)
        n = self.w.sum() ** 2 / (self.w**2).sum()  # unequal weights are worth fewer rows
        price = max(np.log(n), self.log_candidates * np.log(np.log(max(n, 3))))
        return float(2 * n * np.log(loss) + len(design) * price)


class CoxProblem(_Grouped):
    """Minus the mean log partial likelihood."""

    def __init__(
        self, terms: Sequence[Floats], fixed: int, response: Response, candidates: int
    ) -> None:
        from sksurv.util import Surv

        super().__init__(terms, fixed, len(response), candidates)
        self.response = response
        self.outcome = Surv.from_arrays(response.event, response.dense_ranks)
        self.sets = sets = risk_sets(response)
        held = self.design[self.free]
        risk = np.exp(fit_cox(held, sets).coefficients @ held) if fixed else 1.0
        residuals = response.event - risk * sets.exposure(sets.hazard(risk))
        slopes = self.design @ residuals / len(response)
        self.largest_penalty = 1.05 * float(np.abs(slopes).max(initial=1e-6))

    def lasso(self, penalties: Floats) -> Floats:
        from sksurv.linear_model import CoxnetSurvivalAnalysis

        each = self._spread(penalties, 0.0) + 1e-9
        # Coxnet rescales its penalty factors to a mean of 1.
        model = CoxnetSurvivalAnalysis(
            l1_ratio=1.0, alphas=[each.mean()], penalty_factor=each / each.mean(), tol=1e-9
        )
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "all coefficients are zero")
                return self._norms(model.fit(self.design.T, self.outcome).coef_[:, 0])
        except ArithmeticError:
            raise ScreenError(
                "The penalised Cox fit diverged: some kept features order the events perfectly. "
                "Leave out those in fit.not_converged, or ask for a smaller size."
            ) from None

    def criterion(self, selected: Flags) -> float:
        design, events = self.design[self._spread(selected, 1.0) > 0], self.response.event
        if 2 * len(design) > events.sum():
            return np.inf
        gain = fit_cox(design, self.sets).log_likelihood
        penalty = len(design) * np.log(events.sum()) + 2 * selected.sum() * self.log_candidates
        return penalty - 2 * gain
