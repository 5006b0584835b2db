"""One slope for each feature, under a screen's own model.

It is a log hazard ratio, a log odds ratio, or a shift in an uncensored outcome's normal score.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri, stdtrit

from qascreen.core.arrays import Floats, Ints, with_limits
from qascreen.core.response import LARGE_STRATUM, Response
from qascreen.inference.adjustment import Adjustment
from qascreen.inputs.outcome.arms import is_yes_no
from qascreen.numerics.grouped import divide_or_zero, sum_by_group
from qascreen.numerics.regression.adjusted import Adjusted, Baseline
from qascreen.numerics.regression.complete import LeastSquares, Logistic, Matched
from qascreen.numerics.regression.few_events import TRUSTED_WALD
from qascreen.numerics.regression.newton import Fits, Likelihood, Point, maximise
from qascreen.numerics.regression.partial_likelihood import PartialLikelihood
from qascreen.numerics.risk_sets import RiskSets, risk_sets
from qascreen.run.execution.blas import one_blas_thread
from qascreen.run.execution.progress import Progress
from qascreen.run.execution.threads import map_threads, thread_count
from qascreen.run.scores import fewest_rows

PRIOR_SPREAD = 2.5  # of a log odds ratio under separation: odds that seldom change 150-fold
LARGEST_SET = 100  # rows, up to which the exact conditional likelihood is cheap
MOST_REFITTED = 40  # given terms, past which the drift test takes the baseline's information
MANY_ROWS = 30  # beyond those spent on the model. With fewer, an interval widens as Student's does
CELLS = 400_000  # that are fitted at once


class Scale(NamedTuple):
    """How slopes are named and shown."""

    name: str
    short: str
    is_ratio: bool

    @classmethod
    def of(cls, response: Response) -> "Scale":
        """Choose the one that a journal would print."""
        return HAZARD if response.survival else ODDS if is_yes_no(response) else SHIFT

    @classmethod
    def all_of(cls, response: Response) -> list["Scale"]:
        """List those that a table holds."""
        return [SHIFT, ODDS] if is_yes_no(response) else [cls.of(response)]

    @property
    def words(self) -> str:
        """Its name in a sentence."""
        return self.name.replace("_", " ")

    def described(self, response: Response) -> str:
        """Say in full what a slope is, on this scale and in this design."""
        words = "subdistribution " * (response.competing is not None) + self.words
        if response.arm is not None:
            return f"{'factor on' if self.is_ratio else 'change in'} the exposure's {words}"
        return words if self.is_ratio else "shift in the outcome's normal score"

    def shown(self, values: Floats) -> Floats:
        """Turn slopes into what a table holds."""
        with np.errstate(over="ignore"):
            return np.exp(values) if self.is_ratio else values

    def names(self, prefix: str = "") -> list[str]:
        """Name the columns of a value and its limits. Odds ratios stand beside shifts."""
        if not prefix:
            return [self.name, f"{self.short}_lower", f"{self.short}_upper"]
        stem = f"{prefix}_or" if self == ODDS else prefix
        return [f"{prefix}_{self.short}", f"{stem}_lower", f"{stem}_upper"]

    def columns(self, interval: Floats, prefix: str = "") -> dict[str, Floats]:
        """Name a (3, b) array of values and limits."""
        return dict(zip(self.names(prefix), self.shown(interval), strict=True))


HAZARD, ODDS = Scale("hazard_ratio", "hr", True), Scale("odds_ratio", "or", True)
SHIFT = Scale("shift", "shift", False)


class Slopes(NamedTuple):
    """Those of b features; NaN where there is none."""

    value: Floats
    error: Floats
    p_value: Floats  # two-sided
    separated: Floats  # 1 for an odds ratio that only its prior keeps finite

    @classmethod
    def normal(cls, value: Floats, error: Floats) -> "Slopes":
        """Add Wald's p-values. A fit that passes through every row has no error to tell."""
        error = np.where(error > 1e-9 * np.abs(value), error, np.nan)
        return cls(value, error, 2 * ndtr(-np.abs(value / error)), np.zeros(len(value)))

    @property
    def interval(self) -> Floats:
        """The (3, b) values, with their 95% limits."""
        return with_limits(self.value, self.error)


class SlopeModel:
    """Fits features on one scale or, if there is an exposure, their products with that."""

    def __init__(self, adjustment: Adjustment, scale: Scale) -> None:
        self.adjustment, self.response, self.scale = adjustment, adjustment.response, scale

    @cached_property
    def baseline(self) -> Baseline:
        """The model without any feature."""
        response, adjustment = self.response, self.adjustment
        likelihood: Likelihood
        if self.scale == HAZARD:
            likelihood = PartialLikelihood(self._sets)
        elif self.scale == ODDS:
            # A constant for each of many small strata would inflate the ratio: twice, in pairs.
            sizes, yes = np.bincount(response.stratum_numbers), response.time == response.time.max()
            matched = (
                len(sizes) > 1 and np.median(sizes) < LARGE_STRATUM and sizes.max() <= LARGEST_SET
            )
            kind = Matched if matched else Logistic
            likelihood = kind(1.0 * yes, response.case_weights, response.stratum_numbers)
        else:
            likelihood = LeastSquares(
                adjustment.outcome, response.case_weights, response.stratum_numbers
            )
        near = adjustment.near if self.scale == HAZARD else None
        return Baseline(likelihood, adjustment.terms, response, near, guarded=not adjustment.raw)

    def fit(self, columns: Floats) -> Adjusted:
        """Fit (b, c, n) columns."""
        if self.response.arm is None:
            return self.baseline.fit(columns)
        return self.baseline.fit_products(columns, exposure_of(self.response)[None])

    def slopes(
        self, x: Floats, drifts: Floats | None = None, influences: Floats | None = None
    ) -> Slopes:
        """Fit each row of `x`.

        The same fits fill `drifts` with their tests of proportionality, and `influences` with each
        cluster's part in each slope.
        """
        found, batches = np.full((4, len(x)), np.nan), self._batches(x)
        with one_blas_thread(), Progress(len(x), self.adjustment.progress, "estimating") as bar:
            if batches:
                with bar.setting_up():
                    _ = self.baseline
            fit = partial(self._fit_batch, x, found, drifts, influences)
            threads = thread_count(self.adjustment.n_jobs)
            map_threads(fit, batches, threads, lambda at: bar.advance(len(at)))
        return Slopes(np.where(np.isfinite(found[1]), found[0], np.nan), *found[1:])

    def _fit_batch(
        self, x: Floats, found: Floats, drifts: Floats | None, influences: Floats | None, at: Ints
    ) -> None:
        fit, present = self.fit(x[at, None]), x[at] == x[at]
        value, error = fit.coefficients[:, 0], fit.errors[:, 0]
        found[:, at] = value, error, fit.p_value, 0 * error
        if self.scale == SHIFT:
            found[:, at] = Slopes.normal(value, error * self._error_factors(fit, present))
        elif self.scale == HAZARD and self.baseline.uneven and self.adjustment.curved:
            found[1, at] = self._widened(fit, x[at])
        elif self.scale == ODDS and self.baseline.uneven and not self.adjustment.raw:
            # A sandwich collapses where a few cases carry the feature.
            found[:, at] = Slopes.normal(value, np.maximum(error, fit.modelled[:, 0]))
        for f in at[fit.unbounded & (self.scale == ODDS)]:
            found[[0, 1, 3], f] = *self._under_prior(x[f]), 1.0
        if influences is not None:
            influences[at] = self._influences(fit, present)
        if drifts is not None:
            for k in np.flatnonzero(error > 0):
                own = Fits._make(each[k] for each in fit.fits)
                drifts[at[k]] = self._drift_p_value(x[at[k]], own)

    def _widened(self, fit: Adjusted, x: Floats) -> Floats:
        """Where few events made Wald's p-value give way, let the error follow it."""
        assert self.baseline.expected is not None
        few = np.clip(2 - self.baseline.expected.support(x).events / TRUSTED_WALD, 0, 1)
        sizes = np.where(fit.unbounded, np.nan, np.abs(fit.coefficients[:, 0]))
        implied = divide_or_zero(sizes, -ndtri(fit.p_value / 2))
        return fit.errors[:, 0] + few * np.fmax(implied - fit.errors[:, 0], 0)

    @cached_property
    def _sets(self) -> RiskSets:
        return risk_sets(self.response)

    @cached_property
    def _unstratified(self) -> tuple[RiskSets, Ints]:
        """The risk sets of the Kaplan-Meier curve, and the place of each slot among theirs."""
        whole = risk_sets(replace(self.response, strata=None, weights=None))
        return whole, np.searchsorted(whole.times, self._sets.times)

    def _drift_p_value(self, x: Floats, fit: Fits) -> float:
        """Test whether a hazard ratio drifts with the Kaplan-Meier curve, as `cox.zph` does."""
        sets = self._sets
        rows, own, shared = x == x, self._own_columns(x), self.baseline.shared
        whole, places = self._unstratified
        fallen = np.r_[1 - whole.surviving(1.0 * rows), 1.0][places]
        fallen, weights = fallen - fallen.mean(), sets.weights * rows

        def under(power: int) -> PartialLikelihood:
            return PartialLikelihood(sets, spans=fallen**power)

        def at(power: int, columns: Floats) -> Point:
            return under(power)(fit.fitted[None], weights[None], columns[None])

        # `along` is the mix of the model's columns that explains the drift's score.
        drifting = at(1, own[-1:])
        cross = drifting.curvature[0, 0]
        if len(shared.columns) <= MOST_REFITTED:
            design = np.vstack([shared.columns, own])
            information = at(0, design).curvature[0] @ design.T
            along = np.linalg.lstsq(information, design @ cross, rcond=1e-11)[0] @ design
        else:
            share = (weights @ sets.event) / (sets.weights @ sets.event)
            along = (fit.columns @ cross) @ fit.covariance @ fit.columns
            held, kind = shared.coarse, shared.coarse.dtype
            along += ((held @ cross.astype(kind)) @ shared.covariance / share).astype(kind) @ held
        score, explained = own[-1] @ drifting.residuals[0], along @ cross
        variance = own[-1] @ at(2, own[-1:]).curvature[0, 0] - explained
        if not variance > 1e-9 * explained:
            return np.nan
        if self.baseline.uneven:  # the information takes weights for counts, and rows for subjects
            drift, fitted = (
                under(power).influences(fit.fitted[None], weights[None], column[None, None])[0, 0]
                for power, column in ((1, own[-1]), (0, along))
            )
            variance = np.sum(np.bincount(self.response.cluster_numbers, drift - fitted) ** 2)
        return chdtrc(1, score**2 / variance)

    def _batches(self, x: Floats) -> list[np.ndarray]:
        counted = self.response.event
        enough = np.count_nonzero((x == x) & counted, axis=1) >= fewest_rows(1, int(counted.sum()))
        at, size = np.flatnonzero(enough), max(CELLS // x.shape[1], 1)
        return [at[start : start + size] for start in range(0, len(at), size)]

    def _own_columns(self, x: Floats) -> Floats:
        x = np.nan_to_num(x - np.nanmean(x))
        return np.array([x] if self.response.arm is None else [x, x * exposure_of(self.response)])

    def _influences(self, fit: Adjusted, present: np.ndarray) -> Floats:
        """Give each cluster's part in each slope, as the optimiser scaled it."""
        response, fits = self.response, fit.fits
        by_row = self.baseline.likelihood.influences(
            fits.fitted, response.case_weights * present, fits.columns
        )
        terms = (fits.covariance[:, -1:] @ by_row)[:, 0]
        return sum_by_group(terms, response.cluster_numbers, response.n_clusters)

    def _error_factors(self, fit: Adjusted, present: np.ndarray) -> Floats:
        """Turn the errors of least squares into the larger of the usual one and the sandwich."""
        response, likelihood, fits = self.response, self.baseline.likelihood, fit.fits
        weights, row = response.case_weights * present, fits.covariance[:, -1:]
        sandwich = (self._influences(fit, present) ** 2).sum(axis=1)
        residuals = likelihood(fits.fitted, weights, fits.columns[:, :0]).residuals
        usual = row[:, 0, -1] * (residuals**2).sum(axis=1) / weights.sum(axis=1)
        rows = present.sum(axis=1)
        strata = (
            sum_by_group(
                1.0 * present, response.stratum_numbers, response.stratum_numbers.max() + 1
            )
            > 0
        ).sum(axis=1)
        left = rows - len(self.baseline.shared.columns) - strata
        own, reported = fits.columns.shape[1], sandwich if self.baseline.robust else row[:, 0, -1]
        left = np.where(left > own, left, np.nan)
        few, enough = (stdtrit(k - own, 0.975) * np.sqrt(k / (k - own)) for k in (left, MANY_ROWS))
        variance = np.maximum(sandwich, usual) * rows / left * np.maximum(few / enough, 1) ** 2
        if self.adjustment.raw:
            variance = sandwich if self.baseline.robust else usual * rows / (left - own)
        return np.sqrt(variance / np.maximum(reported, 1e-300))

    def _under_prior(self, x: Floats) -> tuple[float, float]:
        shared, weights = self.baseline.shared, self.response.case_weights * (x == x)
        start, own = shared.fitted[None], self._own_columns(x)[None]
        fits = maximise(
            self.baseline.likelihood, own, weights[None], start, shared, PRIOR_SPREAD**-2
        )
        return fits.coefficients[0, -1], np.sqrt(fits.covariance[0, -1, -1])


def within(rows: np.ndarray, adjustment: Adjustment, scale: Scale) -> Slopes:
    """Fit the exposure's own effect among each of some (b, n) sets of rows."""
    plain = replace(adjustment.response, arm=None)
    model = SlopeModel(adjustment.on(plain, adjustment.given), scale)
    return model.slopes(np.where(rows, exposure_of(adjustment.response), np.nan))


def exposure_of(response: Response) -> Floats:
    """Return the second arm's indicator, or the dose."""
    return response.exposure_columns[0] if response.arm_levels else response.arms
