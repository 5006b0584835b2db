"""Fit a Cox model of each feature, beside the covariates."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints, standard_deviation
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.inputs.dataset import Dataset
from qascreen.methods.single_utility import SingleUtilityFitter
from qascreen.numerics.bases.basis import indicators
from qascreen.numerics.bases.covariates import Covariates
from qascreen.numerics.regression.adjusted import Adjusted, Baseline
from qascreen.run.options import Options
from qascreen.run.scores import EXPLAINED, SCORED, Scores, Tests, subjects_and_events

BATCH_CELLS = 100_000  # that are fitted at once, so that they stay in the processor's cache
FEWEST_IN_BATCH = 8  # features, to repay the matrix products with the covariates
COLUMNS_PER_FIT = 16  # of covariates, that cost as much as the feature's own fit


class CoxDetails(NamedTuple):
    """The slopes of b features, for one unit as recorded. A factor of many levels has NaN."""

    log_ratio: Floats  # (b,)
    error: Floats  # (b,)


class CoxFitter(SingleUtilityFitter):
    """A numeric feature enters linearly, and a factor through its indicators.

    The utility is the gain in log partial likelihood. Under ``interaction=`` it is that of the
    feature's products with the exposure, beside the main effects.
    """

    coefficients = 1

    def __init__(self, response: Response, options: Options, given: Block | None) -> None:
        super().__init__(response, options)
        self.is_adjusted = bool(response.design) or given is not None
        if given is not None:
            rescaled = self.spec.rescale(given.x, given.categorical, response.subject_fractions)
            given = given._replace(x=rescaled)
        self.given_columns = Covariates.of(given, response).linear_terms(response)

        events = int(response.event.sum())
        if events > 1 and len(self.given_columns) + 1 >= events:
            raise ScreenError(
                f"The covariates take {len(self.given_columns)} coefficients, too many for "
                f"{events} events. Give fewer."
            )

    @cached_property
    def baseline(self) -> Baseline:
        """The fit without the feature."""
        return Baseline.cox(self.response, self.given_columns)

    @property
    def informative(self) -> Flags:
        return self.response.event

    @property
    def cost(self) -> float:
        return super().cost * (1 + len(self.baseline.shared.columns) / COLUMNS_PER_FIT)

    @property
    def least_block(self) -> int:
        return FEWEST_IN_BATCH if len(self.given_columns) else 1

    def set_up(self, dataset: Dataset | None = None) -> None:
        _ = self.baseline

    def score(self, block: Block) -> Scores:
        skip = self.skips(block)
        gain = np.full(len(skip), np.nan)
        p_value = np.full(len(skip), np.nan)
        log_ratio = np.full(len(skip), np.nan)
        error = np.full(len(skip), np.nan)
        has_no_maximum = np.zeros(len(skip), bool)

        for features, columns in self._batches(block, np.flatnonzero(skip == SCORED)):
            fit = self._fit(columns)
            gain[features] = fit.gain
            p_value[features] = fit.p_value
            has_no_maximum[features] = fit.unbounded
            if fit.errors.shape[1] == 1:
                log_ratio[features] = fit.coefficients[:, 0] / self._dose_unit
                error[features] = fit.errors[:, 0] / self._dose_unit
            if self.is_adjusted:
                skip[features[fit.df == 0]] = EXPLAINED

        z = -log_ratio / error  # positive for a longer life
        subjects, events = subjects_and_events(block, self.response)
        # The fits scale the case weights to a mean of 1, and `coxph` does not.
        return Scores.of_utility(self.response.mean_weight * gain, skip)._replace(
            unsettled=has_no_maximum & (skip == SCORED),
            tests=Tests(p_value=p_value, z=z, trend=z, subjects=subjects, events=events),
            details=CoxDetails(log_ratio, error),
        )

    def _batches(self, block: Block, features: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Give the features that are fitted together, each time with their (b, k, n) columns."""
        x, single, many_levels = self.by_kind(block, features)
        size = max(BATCH_CELLS // x.shape[1], self.least_block)
        for start in range(0, len(single), size):
            batch = single[start : start + size]
            yield batch, x[batch, None]
        for feature in many_levels:
            beside_first_level = indicators(x[feature])[1:]
            yield np.array([feature]), beside_first_level[None]

    def _fit(self, columns: Floats) -> Adjusted:
        if self.response.arm is None:
            return self.baseline.fit(columns)
        return self.baseline.fit_products(columns, self._exposure_columns)

    @cached_property
    def _exposure_columns(self) -> Floats:
        return self.response.exposure_columns

    @cached_property
    def _dose_unit(self) -> float:
        """The dose that counts as 1 in the fits, which standardise it; 1 if there is no dose."""
        response = self.response
        if response.arm is None or response.arm_levels:
            return 1.0
        return standard_deviation(response.arm)
