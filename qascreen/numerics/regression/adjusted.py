"""Fit some columns of each feature beside the covariates, with their errors and p-value."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.response import Response
from qascreen.numerics.grouped import group_means, sum_by_group
from qascreen.numerics.regression.complete import Logistic, Matched
from qascreen.numerics.regression.few_events import Expected
from qascreen.numerics.regression.newton import Fits, Likelihood, Shared, maximise
from qascreen.numerics.regression.partial_likelihood import PartialLikelihood
from qascreen.numerics.risk_sets import RiskSets, risk_sets

WORTH_CHECKING = 0.1  # Wald's p-value, below which the events behind it are counted
# With fewer events for each term than these, a likelihood's ratios are inflated and its intervals
# too short. The power is the one that restores 95% in simulated small cohorts.
AMPLE_EVENTS, OVERFITTING, LEAST_SPARE = 15, 1.2, 0.2


class Adjusted(NamedTuple):
    """b fits of c columns, in the columns' own units."""

    gain: Floats  # (b,) in log likelihood
    coefficients: Floats  # (b, c) infinite with no finite best, and NaN where not identified
    errors: Floats  # (b, c) NaN for a coefficient that is not finite
    p_value: Floats  # (b,) of all the columns
    df: Ints  # (b,)
    modelled: Floats  # (b, c) the errors by the information alone
    fits: Fits  # as the optimiser left them

    @property
    def unbounded(self) -> Flags:
        """Flag the fits with no maximum."""
        return np.count_nonzero(np.isinf(self.coefficients), axis=1) > 0


class Baseline:
    """A model of the given functions alone, to which features are added one at a time.

    If it is `guarded`, errors and p-values allow for few events. Otherwise they are R's.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        given: Floats,
        response: Response,
        near: Floats | None = None,
        guarded: bool = True,
    ) -> None:
        self.likelihood, self.groups, self.guarded = likelihood, response.stratum_numbers, guarded
        self.clusters = None if response.cluster is None else response.cluster_numbers
        standard = self._standardised(given[None], np.ones((1, len(response)), bool))[0][0]
        self.shared = Shared.of(likelihood, standard, near=near)
        # Unequal weights make the likelihood no likelihood: its information takes them for counts.
        self.uneven = bool(np.ptp(likelihood.weights) > 1e-9) or self.clusters is not None
        self.robust = self.uneven or bool(response.ended.sum() > response.event.sum())

    @classmethod
    def cox(cls, response: Response, given: Floats, sets: RiskSets | None = None) -> "Baseline":
        """Fit Cox's model, on the response's own risk sets unless others are named."""
        return cls(
            PartialLikelihood(risk_sets(response) if sets is None else sets), given, response
        )

    @cached_property
    def alone(self) -> tuple[float, Floats]:
        """The log likelihood of the fit, and each row's weighted residual."""
        index, weights = self.shared.fitted[None], self.likelihood.weights[None]
        point = self.likelihood(index, weights, np.empty((1, 0, index.shape[1])))
        return point.log_likelihood[0], point.residuals[0]

    @cached_property
    def expected(self) -> Expected | None:
        """The events that a Cox model expects."""
        if not (isinstance(self.likelihood, PartialLikelihood) and self.guarded):
            return None
        return Expected(self.likelihood.sets, self.alone[1], self.clusters)

    def fit(self, columns: Floats, beside: int = 0, counted: Floats | None = None) -> Adjusted:
        """Test (b, c, n) columns, with NaN for a gap, less the first few that are only `beside`.

        `counted` is the (b, n) values whose events one column rests on, if not its own.
        """
        b, own, present = len(columns), slice(beside, None), columns[:, -1] == columns[:, -1]
        weights, gapped = self.likelihood.weights[None], not present.all()
        if gapped:
            weights = weights * present
        standard, deviations = self._standardised(columns, present)
        log_likelihood, index = np.full(b, self.alone[0]), np.tile(self.shared.fitted, (b, 1))
        if gapped or beside:
            base = maximise(self.likelihood, standard[:, :beside], weights, index, self.shared)
            log_likelihood = base.log_likelihood
            index = np.where(base.diverged.any(axis=1, keepdims=True), index, base.fitted)
        fits = maximise(self.likelihood, standard, weights, index, self.shared)
        gain, hidden = (
            np.maximum(fits.log_likelihood - log_likelihood, 0.0),
            np.einsum("fii->fi", fits.hidden),
        )
        shown = hidden[:, own] < 1e-8
        df = np.full(b, shown.shape[1])
        if hidden.any():
            df -= np.linalg.matrix_rank(fits.hidden[:, own, own], 1e-8)
        beta, diverged = fits.coefficients[:, own], fits.diverged[:, own]
        modelled = sandwich = fits.covariance[:, own, own]
        if self.robust:
            changes: Floats = fits.covariance[:, own] @ self.likelihood.influences(
                fits.fitted, weights, fits.columns
            )
            if self.clusters is not None:
                changes = sum_by_group(changes, self.clusters, self.clusters.max() + 1)
            sandwich = changes @ changes.transpose(0, 2, 1)
        counted = columns[:, own] if counted is None else counted[:, None]
        with np.errstate(all="ignore"):
            more = self.overfitting(present, beside)[:, None, None]
            tested = gain / more[:, 0, 0], beta, modelled * more, sandwich * more, np.maximum(df, 1)
            variances, p_value = self._tested(counted, *tested)
            limit = chdtrc(np.maximum(df, 1), 2 * gain) * (np.nan if self.uneven else 1.0)
            errors = np.where(shown & ~diverged, np.sqrt(variances), np.nan)
        beta = np.where(diverged, np.copysign(np.inf, fits.drift[:, own]), beta)
        beta, unit = np.where(shown, beta, np.nan), deviations[:, own]
        p_value = np.where(diverged.any(axis=1), limit, p_value)
        plain = np.sqrt(np.abs(np.einsum("fii->fi", modelled))) / unit
        return Adjusted(gain, beta / unit, errors / unit, p_value, df, plain, fits)

    def fit_products(self, own: Floats, exposure: Floats) -> Adjusted:
        """Test the products of (b, c, n) columns with (e, n) contrasts, beside the columns."""
        own = own - np.nanmean(own, axis=2, keepdims=True)
        products = (own[:, :, None] * exposure).reshape(len(own), -1, own.shape[2])
        # An interaction rests on the events of the arm with fewer, or of the extreme doses.
        counted = own[:, 0] * (exposure[0] - exposure.mean()) if products.shape[1] == 1 else None
        fit = self.fit(np.concatenate([own, products], axis=1), own.shape[1], counted)
        # With no maximum, all of a few events fell in one arm. The chance of that, either way, is
        # twice the likelihood ratio itself, and the gain is held to what that p-value is worth.
        df = np.maximum(fit.df, 1)
        exact = np.minimum(2 * chdtrc(df + 1, 2 * fit.gain), 1.0) + 0 * fit.p_value
        gain = np.where(
            fit.unbounded, np.fmin(np.nan_to_num(chdtri(df, exact) / 2), fit.gain), fit.gain
        )
        return fit._replace(gain=gain, p_value=np.where(fit.unbounded, exact, fit.p_value))

    def overfitting(self, present: Flags, beside: int) -> Floats:
        """Give the factor by which a variance falls short, where few events carry many terms."""
        likelihood, terms = self.likelihood, len(self.shared.columns) + beside
        if not self.guarded:
            return np.ones(len(present))
        if isinstance(likelihood, PartialLikelihood):
            events = np.count_nonzero(present & likelihood.counted, axis=1)
        elif isinstance(likelihood, Logistic | Matched):
            cases = np.count_nonzero(present & (likelihood.y > 0), axis=1)
            events = 4 * cases * (1 - cases / np.count_nonzero(present, axis=1).clip(1))
        else:
            return np.ones(len(present))
        spare = np.maximum(1 - terms / np.maximum(events, 1), LEAST_SPARE)
        return np.maximum((1 - 1 / AMPLE_EVENTS) / spare, 1.0) ** OVERFITTING

    def _tested(
        self, x: Floats, gain: Floats, beta: Floats, modelled: Floats, sandwich: Floats, free: Ints
    ) -> tuple[Floats, Floats]:
        """Use Wald's test for one column or a sandwich, and otherwise the likelihood ratio's."""
        variances, model = (np.einsum("fii->fi", each).copy() for each in (sandwich, modelled))
        several = beta.shape[1] > 1
        if several and not self.robust:
            return variances, chdtrc(free, 2 * gain)
        p_value = chdtrc(1, beta[:, 0] ** 2 / variances[:, 0])
        excess = variances[:, 0] / model[:, 0]
        if several:
            inverses = np.linalg.pinv(np.array([sandwich, modelled]), rtol=1e-10, hermitian=True)
            p_value = chdtrc(free, np.einsum("fi,fij,fj->f", beta, inverses[0], beta))
            excess = np.einsum("fij,fji->f", inverses[1], sandwich) / free
        at = np.flatnonzero(self.robust | (p_value < WORTH_CHECKING))
        if self.expected is None or not len(at):
            return variances, p_value
        support = self.expected.support(x[at])
        variances[at] = support.variance(variances[at], model[at])
        if several:  # the columns' sum stands for a first level
            support = self.expected.support(np.append(x[at], x[at].sum(1, keepdims=True), axis=1))
        else:
            p_value[at] = chdtrc(1, beta[at, 0] ** 2 / variances[at, 0])
        tests: Any = p_value[at], gain[at], excess[at], free[at], self.robust
        p_value[at] = support.weakest.p_value(*tests)
        return variances, p_value

    def _standardised(self, columns: Floats, present: Flags) -> tuple[Floats, Floats]:
        """Centre within strata and scale, with 0 for a gap. Return the (b, c) scales too."""
        origins = np.take_along_axis(columns, present.argmax(axis=1)[:, None, None], axis=2)
        values, mass = columns - origins, present[:, None] * 1.0
        np.copyto(values, 0.0, where=~present[:, None])
        sizes = np.maximum(np.maximum(values.max(axis=2), -values.min(axis=2)), 1e-300)
        values /= sizes[:, :, None]
        values -= group_means(values, mass, self.groups)
        values *= mass
        spreads = np.sqrt(np.einsum("fji,fji->fj", values, values) / mass.sum(axis=2).clip(1))
        spreads[spreads < 1e-12] = np.inf  # the strata fix it
        values /= spreads[:, :, None]
        return values, np.where(np.isinf(spreads), 1.0, sizes * spreads)
