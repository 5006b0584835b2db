"""Cox screening: the gain in log partial likelihood when one feature joins the model."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri, ndtr, ndtri

from ...arrays import Floats, Ints
from ...errors import ScreenError, listing, quoted
from ...features import Block
from ...outcome.response import DESIGN, Response
from ...outcome.risk_sets import risk_sets
from ...solvers.bases.basis import indicators, orthonormal
from ...solvers.cox.adjusted import NARROW, Baseline, adjusted_fits
from ...solvers.cox.contrasts import fit_contrasts
from ...solvers.cox.few_events import Expected
from ...solvers.cox.plain import Fits, plain_fits
from ..options import Options
from ..protocol import EXPLAINED, SCORED, Findings, Method, Scores
from .base import LevelFreeFitter

P_VALUE, COEFFICIENT, ERROR = range(3)  # the extras
WORTH_CHECKING = 0.1  # Wald's p-value, below which the events behind it are counted
EXAMINED_CELLS = 1_000_000  # of features with no maximum, that are read at once


class CoxFitter(LevelFreeFitter):
    """A numeric feature enters linearly, and a categorical one through its indicators."""

    utility_name = "gain in Cox log partial likelihood"
    meaning = "hazard_ratio is for one unit of the feature; z is positive for a longer life."
    unsettled_label = "No maximum"
    coefficients = 1
    adjusted = False  # there is a design, or given features
    scale = 1.0  # the mean case weight
    clusters: Ints | None = None
    exposure: Floats | None = None  # the contrasts of an interaction
    exposure_unit = 1.0  # the dose that its contrast counts as 1

    def __init__(self, response: Response, options: Options, given: Block | None) -> None:
        super().__init__(response, options, given)
        self.informative, self.sets = self.event, risk_sets(response)
        self.adjusted = bool(response.design) or given is not None
        self.scale = 1.0 if response.weights is None else float(response.weights.mean())
        self.variant = "" if response.competing is None else ", by Fine and Gray's model"
        self.clusters = None if response.cluster is None else response.cluster_numbers
        if given is not None:
            given = given._replace(x=self.spec.rescale(given.x, given.present, given.categorical))
        self.given = linear_terms(given, response)
        if response.arm is not None:
            self.exposure = response.contrasts
            self.exposure_unit = 1.0 if response.arm_levels else float(response.arm.std())
            self.meaning = "hazard_ratio multiplies the exposure's, for one unit of the feature."
        if len(self.given) + 1 >= self.event.sum() > 1:
            raise ScreenError(
                f"The given features take {len(self.given)} coefficients, too many for "
                f"{self.event.sum()} events. Give fewer."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("baseline", "expected")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "sets" not in state:  # format 1
            self.sets = risk_sets(Response(self.time, self.event, np.empty(0, int), "", True))
            self.given = np.empty((0, len(self.time)))

    @cached_property
    def baseline(self) -> Baseline:
        """The fit without the feature."""
        return Baseline.fitted(self.sets, self.given, self.clusters)

    @cached_property
    def expected(self) -> Expected:
        """The events that it expects."""
        return Expected(self.sets, self.baseline.coefficients @ self.given, self.clusters)

    @property
    def cost(self) -> float:
        return super().cost * (1 + len(self.baseline.given) / 4)

    @property
    def least_block(self) -> int:
        return 16 if len(self.given) > NARROW else 1

    def score(self, block: Block) -> Scores:
        skip = self._skips(block)
        gains, unbounded = np.full(len(skip), np.nan), np.zeros(len(skip), bool)
        extras = np.full((len(skip), 3), np.nan)
        x, single, several = self._split(block, np.flatnonzero(skip == SCORED))
        if self.exposure is not None and len(self.exposure) > 1:
            single, several = single[:0], np.r_[single, several]
        values = x[single]
        fits = self._fit_singles(values)
        gains[single], unbounded[single] = fits.gain, fits.unbounded
        extras[single] = self._tested(values, fits)
        if self.adjusted:
            skip[single[np.isinf(fits.variance) & (fits.gain < 1e-6)]] = EXPLAINED
        for f in several:
            found = self._fit_several(x[f], block.categorical[f])
            gains[f], unbounded[f], extras[f, P_VALUE] = found
            skip[f] = EXPLAINED if np.isnan(gains[f]) else SCORED
        scores = Scores.of_utility(self.scale * gains, skip)
        return scores._replace(unsettled=unbounded & (skip == SCORED), extras=extras)

    def p_values(self, scores: Scores, level: int | None) -> Floats | None:
        return scores.extra(P_VALUE)

    def trends(self, scores: Scores) -> Floats | None:
        return -scores.extra(COEFFICIENT) / scores.extra(ERROR)

    def noise(self, p_values: Floats) -> Floats | None:
        return None if self.baseline.robust else self.scale * chdtri(1, p_values) / 2

    def columns(self, scores: Scores, features: Ints, level: int | None) -> dict[str, Any]:
        beta, error = scores.extra(COEFFICIENT)[features], scores.extra(ERROR)[features]
        margin = ndtri(0.975) * error
        with np.errstate(over="ignore"):
            ratios = np.exp([np.where(np.isnan(error), np.nan, beta), beta - margin, beta + margin])
        return {
            "z": -beta / error,
            **dict(zip(("hazard_ratio", "hr_lower", "hr_upper"), ratios, strict=True)),
        }

    def headline(self, scores: Scores, features: Ints) -> dict[str, Any]:
        columns = self.columns(scores, features, None)
        shown = {name: columns[name] for name in ("hazard_ratio", "z")}
        return super().headline(scores, features) | shown

    def notices(self, findings: Findings) -> Iterable[str]:
        unbounded = findings.order[findings.scores.unsettled[findings.order]]
        names, eventless = findings.catalogue.names, {}
        step = max(EXAMINED_CELLS // len(self.event), 1)
        for part in (unbounded[start : start + step] for start in range(0, len(unbounded), step)):
            for at, x in zip(part.tolist(), findings.load(part).x, strict=True):
                if where := self._eventless(x, findings.catalogue.levels.get(at)):
                    eventless[at] = f"in {quoted(names[at])}, {where} has no events"
        if eventless:
            more = f"; and so in {len(eventless) - 5:,} more" if len(eventless) > 5 else ""
            yield (
                f"The Cox likelihood has no maximum: {'; '.join(list(eventless.values())[:5])}"
                f"{more}. The utility is the gain in the limit. Merge such a level with another, "
                'or use tau="all".'
            )
        others = [names[at] for at in unbounded.tolist() if at not in eventless]
        if others and self.exposure is not None:
            yield (
                f"The Cox likelihood has no maximum for {listing(others, most=20)}: in some arm, "
                'a part of the feature has no events. Use tau="all".'
            )
        elif others:
            yield (
                f"The Cox likelihood has no maximum for {listing(others, most=20)}: each orders "
                "the events perfectly. Their utility is the gain in the limit. Check them for "
                "leakage of the outcome."
            )

    def _eventless(self, x: Floats, levels: Any) -> str:
        """Name the part of a feature that has no events, if there is such a part."""
        values = np.unique(x[x == x])
        empty = np.setdiff1d(values, x[self.event])
        if len(empty) and (levels is not None or len(values) <= 3):
            shown = [f"{v:g}" for v in empty] if levels is None else levels[empty.astype(int)]
            return f"level {' and '.join(map(str, shown))}"
        if len(empty) == len(values) - 1 and np.mean(np.isin(x, empty)) < 0.5:
            return f"every value but {np.setdiff1d(values, empty)[0]:g}"
        return ""

    def _fit_singles(self, x: Floats) -> Fits:
        if not self.adjusted:
            return plain_fits(x, self.time, self.event)
        return adjusted_fits(x, self.baseline, None if self.exposure is None else self.exposure[0])

    def _tested(self, x: Floats, fits: Fits) -> Floats:
        """Return the extras of features with one coefficient."""
        robust, variance = self.baseline.robust, fits.sandwich.copy()
        with np.errstate(invalid="ignore", divide="ignore"):
            p_values = 2 * ndtr(-np.abs(fits.coefficient) / np.sqrt(variance))
            checked = np.flatnonzero((robust | (p_values < WORTH_CHECKING)) & ~fits.unbounded)
            gain, beta, modelled, sandwich, _ = Fits._make(each[checked] for each in fits)
            support = self.expected.support(self._tested_columns(x[checked]))
            variance[checked] = support.variance(sandwich, modelled)
            wald = 2 * ndtr(-np.abs(beta) / np.sqrt(variance[checked]))
            p_values[checked] = support.p_value(wald, gain, sandwich / modelled, 1, robust)
            p_values[fits.unbounded] = self._test_in_the_limit(fits.gain[fits.unbounded], 1)
            error = np.where(fits.unbounded, np.nan, np.sqrt(variance))
        return np.c_[p_values, fits.coefficient / self.exposure_unit, error / self.exposure_unit]

    def _tested_columns(self, x: Floats) -> Floats:
        """An interaction rests on the events of the arm with fewer, or of the extreme doses."""
        if self.exposure is None:
            return x
        exposure = self.exposure[0] - self.exposure[0].mean()
        return (x - np.nanmean(x, axis=1, keepdims=True)) * exposure

    def _fit_several(self, x: Floats, categorical: bool) -> tuple[float, bool, float]:
        """Return the gain, whether there is no maximum, and the p-value of several columns."""
        own = indicators(x)[1:] if categorical else ((x - np.nanmean(x)) / np.nanstd(x))[None]
        tested, beside = own, None
        if self.exposure is not None:
            tested, beside = (own[:, None] * self.exposure).reshape(-1, len(x)), own
        fit = fit_contrasts(tested, self.baseline, x == x, beside)
        if not fit.freedom and self.adjusted:
            return np.nan, False, np.nan
        if np.isinf(fit.fitted).any():
            return fit.gain, True, float(self._test_in_the_limit(fit.gain, max(fit.freedom, 1)))
        return fit.gain, False, fit.p_value

    def _test_in_the_limit(self, gain: Any, freedom: int) -> Any:
        """Weighted or clustered rows make the likelihood no likelihood, and get no p-value."""
        uneven = np.ptp(self.sets.weights) or self.clusters is not None
        return chdtrc(freedom, 2 * gain) * (np.nan if uneven else 1.0)


def linear_terms(given: Block | None, response: Response) -> Floats:
    """Span the given numbers, the indicators of the given factors, and any exposure."""
    parts = [np.empty((0, len(response))) if response.arm is None else response.contrasts]
    if given is not None:
        parts += [
            indicators(x) if categorical else x[None]
            for x, categorical in zip(given.x, given.categorical, strict=True)
        ]
    terms = np.vstack(parts)
    terms = terms[np.ptp(terms, axis=1) > 0]
    terms = terms - terms.mean(axis=1, keepdims=True)
    return orthonormal(terms / terms.std(axis=1, keepdims=True))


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
