"""Cox screening: the gain in log partial likelihood when one feature joins the model."""

from functools import cached_property
from typing import Any

import numpy as np

from qascreen.core.arrays import Floats
from qascreen.core.features import Block
from qascreen.core.response import DESIGN, Response
from qascreen.errors import ScreenError
from qascreen.methods.comparison.base import LevelFreeFitter
from qascreen.numerics.bases.basis import indicators
from qascreen.numerics.bases.covariates import Covariates
from qascreen.numerics.regression.adjusted import Adjusted, Baseline
from qascreen.run.options import Options
from qascreen.run.protocol import EXPLAINED, SCORED, Method, Scores, Tests, subjects_and_events

BATCH_CELLS = 100_000  # that are fitted at once, so that they stay in the cache


class CoxFitter(LevelFreeFitter):
    """A numeric feature enters linearly, and a categorical one through its indicators."""

    utility_name = "gain in Cox log partial likelihood"
    coefficients = 1
    adjusted = False  # there is a design, or covariates
    scale = 1.0  # the mean case weight
    exposure: Floats | None = None  # the contrasts of an interaction
    exposure_unit = 1.0  # the dose that its contrast counts as 1

    def __init__(self, response: Response, options: Options, given: Block | None) -> None:
        super().__init__(response, options, given)
        self.informative, self.response = self.event, response
        self.adjusted = bool(response.design) or given is not None
        self.scale = response.mean_weight
        self.subject_fractions = shares = response.subject_fractions
        if given is not None:
            given = given._replace(x=self.spec.rescale(given.x, given.categorical, shares))
        self.given = Covariates.of(given, response).lines(response)
        if response.arm is not None:
            self.exposure = response.exposure_columns
            self.exposure_unit = 1.0 if response.arm_levels else float(response.arm.std())
        if len(self.given) + 1 >= self.event.sum() > 1:
            raise ScreenError(
                f"The covariates take {len(self.given)} coefficients, too many for "
                f"{self.event.sum()} events. Give fewer."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "baseline"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Up to format 3 it held no response, and `Screening` hands it its own."""
        vars(self).update({"given": np.empty((0, len(state["time"])))} | state)

    @cached_property
    def baseline(self) -> Baseline:
        """The fit without the feature."""
        return Baseline.cox(self.response, self.given)

    @property
    def cost(self) -> float:
        return super().cost * (1 + len(self.baseline.shared.columns) / 16)

    @property
    def least_block(self) -> int:
        return 8 if len(self.given) else 1

    def score(self, block: Block) -> Scores:
        skip = self._skips(block)
        gains, unbounded = np.full(len(skip), np.nan), np.zeros(len(skip), bool)
        p_values, log_ratios, errors = np.full((3, len(skip)), np.nan)
        x, single, several = self._split(block, np.flatnonzero(skip == SCORED))
        size = max(BATCH_CELLS // x.shape[1], self.least_block)
        batches = [(at, x[at, None]) for at in np.split(single, range(size, len(single), size))]
        batches += [(np.array([f]), indicators(x[f])[None, 1:]) for f in several]
        for at, own in (batch for batch in batches if len(batch[0])):
            fit = self._fit(own)
            gains[at], unbounded[at], p_values[at] = fit.gain, fit.unbounded, fit.p_value
            if fit.errors.shape[1] == 1:
                log_ratios[at] = fit.coefficients[:, 0] / self.exposure_unit
                errors[at] = fit.errors[:, 0] / self.exposure_unit
            skip[at[(fit.df == 0) & self.adjusted]] = EXPLAINED
        z, counts = -log_ratios / errors, subjects_and_events(block, self.response)
        tests = Tests(p_values, z, z, *counts, log_ratio=log_ratios, error=errors)
        scores = Scores.of_utility(self.scale * gains, skip, tests)
        return scores._replace(unsettled=unbounded & (skip == SCORED))

    def _fit(self, own: Floats) -> Adjusted:
        if self.exposure is None:
            return self.baseline.fit(own)
        return self.baseline.fit_products(own, self.exposure)


def _needs_survival(options: Options, response: Response) -> None:
    if not response.survival:
        raise ScreenError(
            "method='cox' needs a censored response. Write it as Surv(time, status), "
            "or leave out method='cox'."
        )


COX = Method(
    "cox",
    "Cox screening",
    CoxFitter,
    options=("scale", "given", "fdr"),
    designs=DESIGN,
    check=_needs_survival,
    refined_by_cox=True,
)
