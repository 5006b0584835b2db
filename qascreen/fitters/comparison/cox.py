"""Cox screening: the gain in log partial likelihood when one feature joins the model."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri, ndtr, ndtri

from ...arrays import Floats, Ints
from ...errors import ScreenError, listing, quoted
from ...features import Block
from ...outcome.response import DESIGN, Response
from ...outcome.risk_sets import risk_sets
from ...solvers.bases.basis import indicators, orthonormal
from ...solvers.cox.adjusted import adjusted_gains
from ...solvers.cox.model import Likelihood, covariance, fit_cox, needs_sandwich, wald_p_value
from ...solvers.cox.plain import COEFFICIENT, ERROR, GAIN, cox_gains
from ..options import Options
from ..protocol import EXPLAINED, SCORED, Findings, Method, Scores
from .base import LevelFreeFitter

P_VALUE = GAIN  # among the extras, it takes the place of the gain
MOST_EXPLAINED = 200  # features with no maximum whose cause is looked into


class CoxFitter(LevelFreeFitter):
    """A numeric feature enters linearly, and a categorical one through its indicators."""

    utility_name = "gain in Cox log partial likelihood"
    meaning = "hazard_ratio is for one unit of the feature; z is positive for a longer life."
    unsettled_label = "No maximum"
    coefficients = 1
    adjusted = False  # there is a design, or given features
    scale = 1.0  # the mean case weight

    def __init__(self, response: Response, options: Options, given: Block | None) -> None:
        super().__init__(response, options, given)
        self.informative, self.sets = self.event, risk_sets(response)
        self.adjusted = bool(response.design) or given is not None
        self.scale = 1.0 if response.weights is None else float(response.weights.mean())
        self.variant = "" if response.competing is None else ", by Fine and Gray's model"
        self.given: Floats = np.empty((0, len(response)))
        if given is not None:
            self.given = linear_terms(
                given._replace(x=self.spec.rescale(given.x, given.present, given.categorical))
            )
        if len(self.given) + 1 >= self.event.sum() > 1:
            raise ScreenError(
                f"The given features take {len(self.given)} coefficients, too many for "
                f"{self.event.sum()} events. Give fewer."
            )
        self.start = fit_cox(self.given, self.sets).coefficients if given else np.empty(0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "sets" not in state:  # format 1
            self.sets = risk_sets(Response(self.time, self.event, np.empty(0, int), "", True))
            self.given, self.start = np.empty((0, len(self.time))), np.empty(0)

    @property
    def cost(self) -> float:
        return super().cost * (1 + len(self.given))

    def score(self, block: Block) -> Scores:
        skip = self._skips(block)
        fits, unbounded = np.full((len(skip), 3), np.nan), np.zeros(len(skip), bool)
        x, numeric, categorical = self._split(block, np.flatnonzero(skip == SCORED))
        if self.adjusted:
            found = adjusted_gains(x[numeric], self.sets, self.given, self.start)
        else:
            found = cox_gains(x[numeric], self.time, self.event)
        fits[numeric], unbounded[numeric] = found
        if self.adjusted:
            skip[np.isinf(fits[:, ERROR]) & (fits[:, GAIN] < 1e-6)] = EXPLAINED
        p_values = 2 * ndtr(-np.abs(fits[:, COEFFICIENT] / fits[:, ERROR]))
        p_values[unbounded] = self._ratio_test(fits[unbounded, GAIN], 1)
        for f in categorical:
            fits[f, GAIN], unbounded[f], p_values[f] = self._fit_levels(x[f])
            skip[f] = EXPLAINED if np.isnan(fits[f, GAIN]) else SCORED
        scores = Scores.of_utility(self.scale * fits[:, GAIN], skip)
        fits[:, P_VALUE], fits[unbounded, ERROR] = p_values, np.nan
        return scores._replace(unsettled=unbounded & (skip == SCORED), extras=fits)

    def p_values(self, scores: Scores, level: int | None) -> Floats | None:
        return scores.extra(P_VALUE)

    def noise(self, p_values: Floats) -> Floats | None:
        return None if needs_sandwich(self.sets) else self.scale * chdtri(1, p_values) / 2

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
        names, levels = findings.catalogue.names, findings.catalogue.levels
        examined, eventless = unbounded[:MOST_EXPLAINED], {}
        for at, x in zip(
            examined.tolist(), findings.load(examined).x if len(examined) else (), strict=True
        ):
            values = np.unique(x[x == x])
            empty = np.setdiff1d(values, x[self.event])
            if len(empty) and (at in levels or len(values) <= 3):
                shown = levels[at][empty.astype(int)] if at in levels else [f"{v:g}" for v in empty]
                eventless[at] = (
                    f"in {quoted(names[at])}, level {' and '.join(map(str, shown))} has no events"
                )
        if eventless:
            more = f"; and so in {len(eventless) - 5:,} more" if len(eventless) > 5 else ""
            yield (
                f"The Cox likelihood has no maximum: {'; '.join(list(eventless.values())[:5])}"
                f"{more}. The utility is the gain in the limit. Merge such a level with another, "
                'or use tau="all".'
            )
        if others := [names[at] for at in unbounded.tolist() if at not in eventless]:
            yield (
                f"The Cox likelihood has no maximum for {listing(others, most=20)}: each orders "
                "the events perfectly. Their utility is the gain in the limit. Check them for "
                "leakage of the outcome."
            )

    def _fit_levels(self, codes: Floats) -> tuple[float, bool, float]:
        """Return the gain, whether there is no maximum, and the p-value of a factor."""
        sets, q = self.sets.only(codes == codes), len(self.given)
        design = np.vstack([self.given, np.nan_to_num(indicators(codes)[1:])])
        base, fit = fit_cox(self.given, sets), fit_cox(design, sets)
        likelihood = Likelihood(sets)
        flat = likelihood.derivatives(design, *likelihood.at(np.zeros(len(codes)))[1:])[1]
        freedom = _rank(flat) - _rank(flat[:q, :q])
        if not freedom and self.adjusted:
            return np.nan, False, np.nan
        gain, unbounded = max(fit.gain - base.gain, 0.0), bool(fit.runaway[q:].any())
        if unbounded or not needs_sandwich(sets):
            return gain, unbounded, float(self._ratio_test(gain, max(freedom, 1)))
        return (
            gain,
            False,
            wald_p_value(fit.coefficients[q:], covariance(fit, design, sets)[q:, q:]),
        )

    def _ratio_test(self, gain: Any, freedom: int) -> Any:
        """Weighted rows make the likelihood no likelihood, so they get no p-value from it."""
        return chdtrc(freedom, 2 * gain) * (np.nan if np.ptp(self.sets.weights) else 1.0)


def linear_terms(given: Block) -> Floats:
    """Span the numeric features and the indicators of the categorical ones, less the constant."""
    terms = np.vstack([
        indicators(x) if categorical else x
        for x, categorical in zip(given.x, given.categorical, strict=True)
    ])  # fmt: skip
    terms = terms[np.ptp(terms, axis=1) > 0]
    terms = terms - terms.mean(axis=1, keepdims=True)
    return orthonormal(terms / terms.std(axis=1, keepdims=True))


def _rank(information: Floats) -> int:
    return int(np.count_nonzero(np.linalg.eigvalsh(information) > 1e-8))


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
