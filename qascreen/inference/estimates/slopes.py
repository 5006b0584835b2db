"""One slope for each feature, under a screen's own model.

It is a log hazard ratio, a log odds ratio, or a shift in an uncensored outcome's normal score.
Under an interaction it is the coefficient of the feature's product with the exposure.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from qascreen.core.arrays import (
    Flags,
    Floats,
    Ints,
    standard_deviation,
    take_from_record,
    with_limits,
)
from qascreen.core.response import LARGE_STRATUM, Response
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.estimates.proportionality import ProportionalityTest
from qascreen.inputs.outcome.arms import is_yes_no
from qascreen.numerics.grouped import divide_or_zero, sum_by_group
from qascreen.numerics.regression.adjusted import Adjusted, Baseline
from qascreen.numerics.regression.complete import LeastSquares, Logistic, Matched
from qascreen.numerics.regression.few_events import TRUSTED_WALD
from qascreen.numerics.regression.likelihood import Likelihood
from qascreen.numerics.regression.newton import maximise
from qascreen.numerics.regression.partial_likelihood import PartialLikelihood
from qascreen.numerics.risk_sets import RiskSets, risk_sets
from qascreen.run.execution.progress import Progress
from qascreen.run.execution.threads import map_threads, one_blas_thread, thread_count
from qascreen.run.scores import fewest_rows

PRIOR_SPREAD = 2.5  # of a log odds ratio under separation: odds that seldom change 150-fold
LARGEST_SET = 100  # rows, up to which the exact conditional likelihood is cheap
MANY_ROWS = 30  # beyond those spent on the model. With fewer, an interval widens as Student's does
BATCH_CELLS = 400_000  # that are fitted at once
PERFECT_FIT = 1e-9  # of a slope: an error below this is round-off
LEAST_VARIANCE = 1e-300  # stands for a variance of 0 in a division


class Scale(NamedTuple):
    """How slopes are named and shown."""

    name: str  # of its column
    short: str  # within the names of other columns
    is_ratio: bool  # a table then holds exp(slope)

    @classmethod
    def of(cls, response: Response) -> "Scale":
        """Choose the one that a journal would print."""
        if response.survival:
            return HAZARD
        return ODDS if is_yes_no(response) else SHIFT

    @classmethod
    def all_of(cls, response: Response) -> list["Scale"]:
        """List those that a table holds. The last is the one that `of` chooses."""
        return [SHIFT, ODDS] if is_yes_no(response) else [cls.of(response)]

    @property
    def words(self) -> str:
        """Its name in a sentence."""
        return self.name.replace("_", " ")

    def described(self, response: Response) -> str:
        """Say in full what a slope is, on this scale and in this design."""
        words = self.words
        if response.competing is not None:
            words = f"subdistribution {words}"
        if response.arm is not None:
            change = "factor on" if self.is_ratio else "change in"
            return f"{change} the exposure's {words}"
        return words if self.is_ratio else "shift in the outcome's normal score"

    def shown(self, values: Floats) -> Floats:
        """Turn slopes into what a table holds."""
        if not self.is_ratio:
            return values
        with np.errstate(over="ignore"):
            return np.exp(values)

    def names(self, prefix: str = "") -> list[str]:
        """Name the columns of a value, and of its lower and upper limits."""
        if not prefix:
            return [self.name, f"{self.short}_lower", f"{self.short}_upper"]
        value = f"{prefix}_{self.short}"
        # The others may stand in one table with these two, whose limits have the plainer names.
        stem = prefix if self in (HAZARD, SHIFT) else value
        return [value, f"{stem}_lower", f"{stem}_upper"]

    def columns(self, interval: Floats, prefix: str = "") -> dict[str, Floats]:
        """Turn (3, b) slopes and limits into three named columns of a table."""
        return dict(zip(self.names(prefix), self.shown(interval), strict=True))


HAZARD = Scale("hazard_ratio", "hr", is_ratio=True)
ODDS = Scale("odds_ratio", "or", is_ratio=True)
SHIFT = Scale("shift", "shift", is_ratio=False)

# Those of an effect on one quantile.
SLOPE = Scale("slope", "slope", is_ratio=False)
TIME_RATIO = Scale("time_ratio", "time_ratio", is_ratio=True)


class Slopes(NamedTuple):
    """The slopes of b features. Each array is (b,), with NaN where there is no slope."""

    value: Floats
    error: Floats
    p_value: Floats  # two-sided
    separated: Floats  # 1 for an odds ratio that only its prior keeps finite, and otherwise 0

    @classmethod
    def missing(cls, count: int) -> "Slopes":
        """Make so many slopes, all NaN."""
        return cls._make(np.full(count, np.nan) for _ in cls._fields)

    @classmethod
    def normal(cls, value: Floats, error: Floats) -> "Slopes":
        """Add Wald's p-values. A fit that passes through every row has no error to tell."""
        error = np.where(error > PERFECT_FIT * np.abs(value), error, np.nan)
        p_value = 2 * ndtr(-np.abs(value / error))
        return cls(value, error, p_value, separated=np.zeros(len(value)))

    @property
    def interval(self) -> Floats:
        """The (3, b) values, with their 95% limits."""
        return with_limits(self.value, self.error)


class Diagnostics(NamedTuple):
    """What is wanted of some fits besides their slopes."""

    proportionality: bool = False  # only hazard ratios can be tested for it
    influences: bool = False


SLOPES_ONLY = Diagnostics()


class SlopeFits(NamedTuple):
    """The slopes of b features, with any diagnostics that were wanted."""

    slopes: Slopes
    ph_p_values: Floats  # (b,) of proportional hazards; NaN if they were not tested
    influences: Floats  # (b, clusters) each one's part in each slope; (b, 0) if not wanted

    @classmethod
    def missing(cls, count: int, response: Response, wanted: Diagnostics) -> "SlopeFits":
        """Make the record of so many features, none of which has been fitted."""
        n_clusters = response.n_clusters if wanted.influences else 0
        return cls(
            slopes=Slopes.missing(count),
            ph_p_values=np.full(count, np.nan),
            influences=np.zeros((count, n_clusters)),
        )


class SlopeModel:
    """Adds features one at a time to the model of what is held fixed, on one scale.

    Throughout, `x` holds (b, n) features in their units, with NaN for a missing value.
    """

    def __init__(self, adjustment: Adjustment, scale: Scale) -> None:
        self.adjustment = adjustment
        self.response = adjustment.response
        self.scale = scale

    @cached_property
    def baseline(self) -> Baseline:
        """The model without any feature."""
        adjustment = self.adjustment
        return Baseline(
            self._likelihood(),
            adjustment.terms,
            self.response,
            near=adjustment.near if self.scale == HAZARD else None,
            guarded=not adjustment.raw,
        )

    def _likelihood(self) -> Likelihood:
        response = self.response
        if self.scale == HAZARD:
            return PartialLikelihood(self._risk_sets)
        weights = response.case_weights
        strata = response.stratum_numbers
        if self.scale != ODDS:
            return LeastSquares(self.adjustment.outcome / self._outcome_unit, weights, strata)

        is_case = (response.time == response.time.max()).astype(float)
        sizes = np.bincount(strata)
        # A constant for each of many small strata would inflate the log ratio: twofold, in pairs.
        if len(sizes) > 1 and np.median(sizes) < LARGE_STRATUM and sizes.max() <= LARGEST_SET:
            return Matched(is_case, weights, strata)
        return Logistic(is_case, weights, strata)

    @cached_property
    def _outcome_unit(self) -> float:
        """The shift that counts as 1 in the fits, whose steps and tolerances suit such a spread."""
        if not self.adjustment.raw:
            return 1.0
        return standard_deviation(self.adjustment.outcome) or 1.0

    @cached_property
    def _risk_sets(self) -> RiskSets:
        return risk_sets(self.response)

    @cached_property
    def _proportionality(self) -> ProportionalityTest:
        return ProportionalityTest(self.response, self._risk_sets, self.baseline)

    def fit(self, columns: Floats) -> Adjusted:
        """Test b features of (b, c, n) columns or, if there is an exposure, their products."""
        if self.response.arm is None:
            return self.baseline.fit(columns)
        return self.baseline.fit_products(columns, exposure_of(self.response)[None])

    def slopes(self, x: Floats) -> Slopes:
        """Fit each feature."""
        return self.fit_each(x, SLOPES_ONLY).slopes

    def fit_each(self, x: Floats, wanted: Diagnostics) -> SlopeFits:
        """Fit each feature, and draw some diagnostics from the same fits."""
        found = SlopeFits.missing(len(x), self.response, wanted)
        batches = self._batches(x)
        with one_blas_thread(), Progress(len(x), self.adjustment.progress, "estimating") as bar:
            if batches:
                with bar.setting_up():
                    _ = self.baseline  # is fitted now, and not once in each thread
            fit_batch = partial(self._fit_batch, x, wanted, found)
            threads = thread_count(self.adjustment.n_jobs)
            map_threads(fit_batch, batches, threads, lambda batch: bar.advance(len(batch)))
        found.slopes.value[~np.isfinite(found.slopes.error)] = np.nan
        return found

    def _batches(self, x: Floats) -> list[Ints]:
        """Divide the features that have enough events into batches."""
        events = self.response.event
        events_present = np.count_nonzero(~np.isnan(x) & events, axis=1)
        features = np.flatnonzero(events_present >= fewest_rows(1, int(events.sum())))
        size = max(BATCH_CELLS // x.shape[1], 1)
        return [features[start : start + size] for start in range(0, len(features), size)]

    def _fit_batch(self, x: Floats, wanted: Diagnostics, found: SlopeFits, batch: Ints) -> None:
        """Fit the features of a batch, and write their entries of `found`."""
        x = x[batch]
        present = ~np.isnan(x)
        fit = self.fit(x[:, None])
        for whole, part in zip(found.slopes, self._slopes_of(fit, x), strict=True):
            whole[batch] = part

        if wanted.influences:
            found.influences[batch] = self._influences(fit, present)
        if wanted.proportionality:
            for j in np.flatnonzero(fit.errors[:, 0] > 0).tolist():
                columns = self._columns_of(x[j])
                own_fit = take_from_record(fit.fits, j)
                p_value = self._proportionality.p_value(columns, present[j], own_fit)
                found.ph_p_values[batch[j]] = p_value

    def _slopes_of(self, fit: Adjusted, x: Floats) -> Slopes:
        """Read the slopes off some fits, with the errors that suit the scale."""
        value = fit.coefficients[:, 0].copy()
        error = fit.errors[:, 0].copy()
        if self.scale == SHIFT:
            error *= self._error_factors(fit, ~np.isnan(x))
            return Slopes.normal(value * self._outcome_unit, error * self._outcome_unit)

        separated = np.where(np.isfinite(error), 0.0, np.nan)
        slopes = Slopes(value, error, fit.p_value, separated)
        if self.scale == HAZARD:
            if self.baseline.uneven and self.adjustment.curved:
                return slopes._replace(error=self._widened_errors(fit, x))
            return slopes

        if self.baseline.uneven and not self.adjustment.raw:
            # A sandwich collapses where a few cases carry the feature.
            slopes = Slopes.normal(value, np.maximum(error, fit.modelled[:, 0]))
        for j in np.flatnonzero(fit.unbounded):
            slopes.value[j], slopes.error[j] = self._fit_under_prior(x[j])
            slopes.separated[j] = 1.0
        return slopes

    def _widened_errors(self, fit: Adjusted, x: Floats) -> Floats:
        """Where few events made Wald's p-value give way, let the error follow it.

        Up to `TRUSTED_WALD` events, the error is at least that which the p-value implies. The
        correction fades out by twice as many.
        """
        assert self.baseline.expected is not None
        events = self.baseline.expected.support(x).events
        correction = np.clip(2 - events / TRUSTED_WALD, 0, 1)
        sizes = np.where(fit.unbounded, np.nan, np.abs(fit.coefficients[:, 0]))
        implied = divide_or_zero(sizes, -ndtri(fit.p_value / 2))
        errors = fit.errors[:, 0]
        return errors + correction * np.fmax(implied - errors, 0)

    def _columns_of(self, x: Floats) -> Floats:
        """Give one feature's (c, n) centred columns, the last of which has the slope."""
        centred = np.nan_to_num(x - np.nanmean(x))
        if self.response.arm is None:
            return centred[None]
        return np.array([centred, centred * exposure_of(self.response)])

    def _influences(self, fit: Adjusted, present: Flags) -> Floats:
        """Give the (b, clusters) parts of the slopes, for the standardised columns of the fits."""
        response = self.response
        fits = fit.fits
        weights = response.case_weights * present
        score_residuals = self.baseline.likelihood.influences(fits.fitted, weights, fits.columns)
        by_row = (fits.covariance[:, -1:] @ score_residuals)[:, 0]
        return sum_by_group(by_row, response.cluster_numbers, response.n_clusters)

    def _error_factors(self, fit: Adjusted, present: Flags) -> Floats:
        """Give the factors that turn the errors of a least-squares fit into those to report.

        The variance is the larger of the usual one and the sandwich, allowing for the degrees of
        freedom. On the raw scale it is R's: that of `lm`, or else the plain sandwich.
        """
        # 1. Find the variances. The fit itself took the residual variance to be 1.
        fits = fit.fits
        weights = self.response.case_weights * present
        residuals = self.baseline.likelihood(fits.fitted, weights, fits.columns[:, :0]).residuals
        unscaled = fits.covariance[:, -1, -1]
        usual = unscaled * (residuals**2).sum(axis=1) / weights.sum(axis=1)
        sandwich = (self._influences(fit, present) ** 2).sum(axis=1)
        as_fitted = sandwich if self.baseline.robust else unscaled

        # 2. Count the rows that the covariates and the strata leave.
        n_rows = present.sum(axis=1)
        n_columns = fits.columns.shape[1]
        n_spent = len(self.baseline.shared.columns) + self._count_strata(present)
        free_rows = np.where(n_rows - n_spent > n_columns, n_rows - n_spent, np.nan)

        # 3. Choose among the variances.
        if not self.adjustment.raw:
            widening = _t_margin(free_rows, n_columns) / _t_margin(MANY_ROWS, n_columns)
            variance = np.maximum(sandwich, usual) * n_rows / free_rows
            variance *= np.maximum(widening, 1) ** 2
        elif self.baseline.robust:
            variance = sandwich
        else:
            variance = usual * n_rows / (free_rows - n_columns)
        return np.sqrt(variance / np.maximum(as_fitted, LEAST_VARIANCE))

    def _count_strata(self, present: Flags) -> Ints:
        """Count the strata in which each of b features has a value."""
        strata = self.response.stratum_numbers
        rows_by_stratum = sum_by_group(present.astype(float), strata, strata.max() + 1)
        return np.count_nonzero(rows_by_stratum, axis=1)

    def _fit_under_prior(self, x: Floats) -> tuple[float, float]:
        """Give the slope and error of one feature that separates the cases, by a normal prior.

        The log likelihood is divided by its design effect D. That is the same as multiplying the
        prior's precision by D, and then the variance.
        """
        shared = self.baseline.shared
        columns = self._columns_of(x)[None]
        design_effect = self.baseline.design_effects(columns, ~np.isnan(x)[None])[0, -1]
        weights = self.response.case_weights * ~np.isnan(x)
        fits = maximise(
            self.baseline.likelihood,
            columns=columns,
            weights=weights[None],
            start=shared.fitted[None],
            shared=shared,
            ridge=design_effect * PRIOR_SPREAD**-2,
        )
        return fits.coefficients[0, -1], np.sqrt(design_effect * fits.covariance[0, -1, -1])


def _t_margin(rows: Floats | int, n_columns: int) -> Floats:
    """Give the half-width of Student's 95% interval, in errors that ignore the columns fitted."""
    df = rows - n_columns
    return stdtrit(df, 0.975) * np.sqrt(rows / df)


def within(rows: Flags, adjustment: Adjustment, scale: Scale) -> Slopes:
    """Fit the exposure's own effect among each of some (b, n) sets of rows."""
    response = adjustment.response
    without_exposure = adjustment.on(replace(response, arm=None), adjustment.given)
    exposure_in_rows = np.where(rows, exposure_of(response), np.nan)
    return SlopeModel(without_exposure, scale).slopes(exposure_in_rows)


def exposure_of(response: Response) -> Floats:
    """Return the second arm's indicator, or the dose."""
    return response.exposure_columns[0] if response.arm_levels else response.arms
