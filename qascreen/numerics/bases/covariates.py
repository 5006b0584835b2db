"""The functions in which covariates enter a likelihood or a score test: linear terms, or splines.

A set of k functions is a (k, n) array of their values at the rows. See "The null model" and
"Weights in time" in docs/method.md.
"""

from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from qascreen.core.arrays import Flags, Floats, Ints, magnitude
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.numerics.bases.basis import indicators, whitened
from qascreen.numerics.grouped import group_means
from qascreen.numerics.ranks import normal_score

# The splines of the covariates. More knots would cost more power than they remove bias.
EVENTS_PER_KNOT = 40
MOST_KNOTS = 6
TERMS_BESIDE_KNOTS = 3  # of a spline: the constant, the covariate, and its normal score
SPARE_EVENTS = 3  # the events must outnumber the splines' coefficients by more than this

# The curves of the linear predictor.
SUBJECTS_PER_FUNCTION = 30  # so that the curves take about 3% of the sample
PREDICTOR_KNOTS = (0.0, 1.2, -1.2, 2.0, -2.0)  # in deviations: a wrong link errs at the ends
OUTERMOST = 30  # events, which are the fewest that the end of a cubic should rest on
MOST_PAIRED = 5  # covariates whose products are all taken; more are each paired with the predictor
COLLINEAR = 1e-9  # of the largest singular value, below which the covariates' scores are dependent

# Jumps in the residuals along a covariate.
STEP_Z = 2.75  # the z-score from which a jump is fitted
SHORTEST_STEP = 0.05  # the least fraction of the subjects on either side of a jump
MOST_STEPS = 3
LEAST_UNEXPLAINED = 1e-6  # for each subject: a step with a smaller sum of squares is in the spline

TIE_DECIMALS = 9  # to which values are rounded, so that those equal but for rounding are tied


class _Cuts(NamedTuple):
    """The places along one covariate at which a step may be fitted."""

    order: Ints  # (n,) the rows, by the covariate's value
    last_below: Ints  # (k,) the place in that order of the last row below each cut
    sums_of_squares: Floats  # (k,) of each step's indicator, once the spline is taken out


class Covariates:
    """Some covariates on n rows.

    If a subject can have several rows, `subject_fractions` gives each row's part of its subject.
    These serve as case weights, so that splitting a subject's follow-up changes nothing.
    """

    def __init__(self, given: Block | None, n: int, subject_fractions: Floats | None) -> None:
        self.x = np.empty((0, n)) if given is None else given.x
        self.categorical = np.empty(0, bool) if given is None else given.categorical
        self.subject_fractions = subject_fractions
        self.weights = np.ones(n) if subject_fractions is None else subject_fractions
        self.distinct = np.array([len(np.unique(values)) for values in self.x], int)
        self._cuts: dict[tuple[int, int], _Cuts] = {}  # by covariate and number of knots

    @classmethod
    def of(cls, given: Block | None, response: Response) -> "Covariates":
        """Take the covariates of a response's rows."""
        return cls(given, len(response), response.subject_fractions)

    @cached_property
    def scores(self) -> Floats:
        """Each covariate's normal scores."""
        return normal_score(self.x, self.subject_fractions)

    @staticmethod
    def knots(covariates: int, response: Response) -> int:
        """Choose how many knots each of so many covariates gets. More events allow more."""
        count = response.event.sum() / EVENTS_PER_KNOT / np.sqrt(max(covariates, 1))
        return int(np.clip(count, 1, MOST_KNOTS))

    def linear_terms(self, response: Response) -> Floats:
        """Span the covariates as `coxph` takes them, and any exposure."""
        if response.arm is None:
            return self.basis()
        return self.basis(beside=response.exposure_columns)

    def splines(self, response: Response) -> Floats:
        """Span the covariates' splines. It is an error if there are too few events for them."""
        basis = self.basis(self.knots(len(self.x), response))
        events = response.event.sum()
        if len(basis) > 0 and len(basis) + SPARE_EVENTS >= events:
            unit = "events" if response.survival else "rows"
            raise ScreenError(
                f"The covariates take {len(basis)} coefficients, too many for {events} "
                f"{unit}. Give fewer."
            )
        return basis

    def basis(self, knots: int = 0, beside: Floats | None = None) -> Floats:
        """Span the covariates, and any functions `beside` them, less the constant.

        A factor enters by its levels, and a number as itself. With `knots`, a number also enters
        as a linear spline of its normal score, which holds both a straight and a log-like effect.
        If it has so few values that the spline would fit them all, it enters as a factor.
        """
        functions = [] if beside is None else list(beside)
        for j, values in enumerate(self.x):
            has_few_values = knots > 0 and self.distinct[j] <= knots + TERMS_BESIDE_KNOTS
            if self.categorical[j] or has_few_values:
                functions.extend(indicators(values)[1:])
            else:
                functions.extend(self._spline(j, knots))
        return self.spanning(functions)

    def spanning(self, functions: list[Floats]) -> Floats:
        """Find uncorrelated functions of unit variance that span some others, less the constant."""
        standard = _standardised(functions, self.weights)
        if self.subject_fractions is None:
            return whitened(standard, np.sqrt(len(self.weights)))
        roots = np.sqrt(self.weights / self.weights.sum())
        return whitened(standard * roots) / roots

    def curves_of(self, predictor: Floats, events: Flags | None = None) -> Floats:
        """Return the functions along which a model with this (n,) linear predictor may err.

        They are cubic splines of the predictor and of its straight part, and products of the
        covariates. There are as many as the subjects can spare, the most telling first. With
        `events`, the splines are flat beyond the outermost few of those rows.
        """
        if len(self.x) == 0 or np.ptp(predictor) == 0:
            return self.x[:0]

        # 1. Put everything on the scale of normal scores. A level gets its mean predictor.
        score = normal_score(predictor.round(TIE_DECIMALS), self.subject_fractions)
        covariates = self.scores.copy()
        for j in np.flatnonzero(self.categorical):
            covariates[j] = group_means(score, self.weights, self.x[j].astype(int))
        straight = self._straight_part(score, covariates)

        # 2. Multiply the covariates by each other or, if there are many, by the predictor.
        if len(covariates) <= MOST_PAIRED:
            products = [first * second for first, second in combinations(covariates, 2)]
        else:
            products = [straight * covariate for covariate in covariates]

        # 3. List the functions.
        if events is not None:
            score = _held_within_events(score, events)
            straight = _held_within_events(straight, events)
        functions = [score * score, _cube(score), score, straight * straight, _cube(straight)]
        functions += products
        for knot in PREDICTOR_KNOTS:
            functions.append(_cube(np.maximum(score - knot, 0.0)))
            functions.append(_cube(np.maximum(straight - knot, 0.0)))
        affordable = round(self.weights.sum()) // SUBJECTS_PER_FUNCTION
        return _standardised(functions[:affordable], self.weights)

    def _straight_part(self, score: Floats, covariates: Floats) -> Floats:
        """Regress a predictor's score on the covariates' scores, and scale the fit to variance 1.

        An additive fit bends each covariate to mimic a curved link, and so blurs the true index.
        The straight part is often nearer to it.
        """
        weighted = covariates * self.weights
        slopes = np.linalg.lstsq(weighted @ covariates.T, weighted @ score, rcond=COLLINEAR)[0]
        straight = slopes @ covariates
        deviation = np.sqrt(np.cov(straight, aweights=self.weights, bias=True))
        if deviation > 0:
            straight /= deviation
        return straight

    def clearest_step(self, residuals: Floats, subjects: Ints, knots: int) -> Floats | None:
        """Find the indicator of a covariate's upper values at which the residuals jump most.

        No spline follows a jump, as at a change of protocol. The (n,) residuals must be orthogonal
        to the splines. A step then explains ``(the sum of the residuals below it)^2`` over its own
        sum of squares. The result is None unless that is `STEP_Z` squared times their variance.
        """
        variance = np.mean(np.bincount(subjects, residuals) ** 2)
        best_gain = STEP_Z**2 * variance
        step = None
        has_spline = ~self.categorical & (self.distinct > knots + TERMS_BESIDE_KNOTS)
        for j in np.flatnonzero(has_spline).tolist():
            if (j, knots) not in self._cuts:
                self._cuts[j, knots] = self._find_cuts(j, knots)
            cuts = self._cuts[j, knots]
            sums_below = np.cumsum(residuals[cuts.order])[cuts.last_below]
            gains = sums_below**2 / cuts.sums_of_squares
            if gains.max(initial=0) > best_gain:
                best_gain = gains.max()
                last_row = cuts.order[cuts.last_below[gains.argmax()]]
                step = (self.x[j] > self.x[j, last_row]).astype(float)
        return step

    def _find_cuts(self, j: int, knots: int) -> _Cuts:
        """List the steps that covariate j may have."""
        order = np.argsort(self.x[j])
        weights = self.weights[order]
        roots = np.sqrt(weights)

        # 1. Make the spline orthonormal. Its running sums are then its products with the steps.
        spline = _standardised(self._spline(j, knots, order), weights)
        spline *= roots / weights.sum() ** 0.5
        spline = whitened(spline)
        spline *= roots
        products = np.cumsum(spline, axis=1, out=spline)

        # 2. Take what it explains from each step's sum of squares about its mean.
        weight_below = np.cumsum(weights)
        total_weight = weight_below[-1]
        fraction_below = (weight_below / total_weight).round(TIE_DECIMALS)
        explained = np.einsum("ji,ji->i", products, products)
        unexplained = weight_below * (1 - fraction_below) - explained

        # 3. Keep the cuts between two different values that leave enough on either side.
        usable = (fraction_below >= SHORTEST_STEP) & (fraction_below <= 1 - SHORTEST_STEP)
        usable &= unexplained > LEAST_UNEXPLAINED * total_weight
        value_rises = np.diff(self.x[j, order]) > 0
        last_below = np.flatnonzero(usable[:-1] & value_rises)
        return _Cuts(order, last_below, unexplained[last_below])

    def _spline(self, j: int, knots: int, rows: Ints | slice = slice(None)) -> list[Floats]:
        """List covariate j and, if there are knots, its normal score and a hinge at each knot."""
        values = self.x[j, rows]
        if knots == 0:
            return [values]
        score = self.scores[j, rows]
        corners = ndtri(np.arange(1, knots + 1) / (knots + 1))
        hinges = [np.maximum(score - corner, 0.0) for corner in corners]
        return [values, score, *hinges]


class StraightCovariates(Covariates):
    """Covariates that enter as straight lines alone, as they do in R's `rq` and `coxph`."""

    def basis(self, knots: int = 0, beside: Floats | None = None) -> Floats:
        return super().basis(0, beside)

    def curves_of(self, predictor: Floats, events: Flags | None = None) -> Floats:
        return self.x[:0]

    def clearest_step(self, residuals: Floats, subjects: Ints, knots: int) -> Floats | None:
        return None


def _standardised(functions: list[Floats], weights: Floats) -> Floats:
    """Stack the functions that are not constant, each with weighted mean 0 and variance 1."""
    proportions = weights / weights.sum()
    varying = [function for function in functions if np.ptp(function) > 0]
    stacked = np.reshape(varying, (-1, len(weights)))
    stacked /= magnitude(stacked)
    stacked -= (stacked @ proportions)[:, None]
    variances = np.einsum("ji,ji,i->j", stacked, stacked, proportions)
    stacked /= np.sqrt(variances)[:, None]
    return stacked


def _held_within_events(values: Floats, events: Flags) -> Floats:
    """Clip values to the range that those of the events have, less the outermost at each end."""
    ordered = np.sort(values[events])
    return values.clip(ordered[OUTERMOST], ordered[-1 - OUTERMOST])


def _cube(values: Floats) -> Floats:
    return values * values * values  # numpy's power is many times slower
