"""The functions in which covariates enter a likelihood or a score test: lines, or splines."""

from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.special import ndtri

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.errors import ScreenError
from qascreen.numerics.bases.basis import indicators, whitened
from qascreen.numerics.grouped import group_means
from qascreen.numerics.ranks import normal_score

EVENTS_PER_KNOT, MOST_KNOTS = 40, 6  # more knots would cost more power than they remove bias
SUBJECTS_PER_FUNCTION = 30  # of the linear predictor, so that they take about 3% of the sample
PREDICTOR_KNOTS = (0.0, 1.2, -1.2, 2.0, -2.0)  # in deviations: a wrong link errs at the ends
OUTERMOST = 30  # events, which are the fewest that the end of a cubic should rest on
MOST_PAIRED = 5  # covariates whose products are all taken; more are each paired with the predictor
STEP_Z = 2.75  # from which a jump in the residuals along a covariate is fitted
SHORTEST_STEP, MOST_STEPS = 0.05, 3  # the share of the subjects on either side of a jump


class Covariates:
    """Some covariates, on rows that may be shares of subjects."""

    def __init__(self, given: Block | None, n: int, shares: Floats | None) -> None:
        self.x = np.empty((0, n)) if given is None else given.x
        self.categorical = np.empty(0, bool) if given is None else given.categorical
        self.shares, self.mass = shares, np.ones(n) if shares is None else shares
        self.distinct = np.array([len(np.unique(x)) for x in self.x], int)
        self._cuts: dict[tuple[int, int], tuple[Ints, Ints, Floats]] = {}

    @cached_property
    def scores(self) -> Floats:
        """Each covariate's normal scores."""
        return normal_score(self.x, self.shares)

    @classmethod
    def of(cls, given: Block | None, response: Response) -> "Covariates":
        """Take those of a response's rows."""
        return cls(given, len(response), response.subject_fractions)

    @staticmethod
    def knots(covariates: int, response: Response) -> int:
        """Give each of so many covariates more knots where there are more events."""
        count = response.event.sum() / EVENTS_PER_KNOT / np.sqrt(max(covariates, 1))
        return int(np.clip(count, 1, MOST_KNOTS))

    def basis(self, knots: int = 0, beside: Floats | None = None) -> Floats:
        """Span the covariates, and any functions `beside` them, less the constant.

        A factor enters by its levels, and a number as itself. With `knots`, it also enters as a
        linear spline of its normal score, so both a straight effect and a log-like one are held.
        """
        functions = [] if beside is None else [*beside]
        for j, x in enumerate(self.x):
            if self.categorical[j] or (knots and self.distinct[j] <= knots + 3):
                functions += [*indicators(x)[1:]]
            else:
                functions += [*self._spline(j, knots)]
        return self.spanning(functions)

    def spanning(self, functions: list[Floats]) -> Floats:
        """Find uncorrelated functions of unit variance that span some others, less the constant."""
        if self.shares is None:
            return whitened(self._standardised(functions), np.sqrt(len(self.mass)))
        roots = np.sqrt(self.mass / self.mass.sum())
        return whitened(self._standardised(functions) * roots) / roots

    def lines(self, response: Response) -> Floats:
        """Span the covariates as `coxph` takes them, and any exposure."""
        return self.basis(beside=None if response.arm is None else response.exposure_columns)

    def splines(self, response: Response) -> Floats:
        """Span the covariates' splines, if the events can carry them."""
        basis, events = self.basis(self.knots(len(self.x), response)), response.event.sum()
        if len(basis) and len(basis) + 3 >= events:
            raise ScreenError(
                f"The covariates take {len(basis)} coefficients, too many for {events} "
                f"{'events' if response.survival else 'rows'}. Give fewer."
            )
        return basis

    def curves_of(self, predictor: Floats, events: Flags | None = None) -> Floats:
        """Return cubic splines of a linear predictor and of its straight part, and products.

        There are as many as the subjects can spare, the most telling first. With `events`, the
        splines are flat beyond the outermost few of those rows.
        """
        if not len(self.x) or not np.ptp(predictor):
            return self.x[:0]
        score, own = normal_score(predictor.round(9), self.shares), self.scores.copy()
        for j in np.flatnonzero(self.categorical):
            own[j] = group_means(score, self.mass, self.x[j].astype(int))
        # An additive fit bends each covariate to mimic a curved link, and so blurs the true index.
        weighted = own * self.mass
        straight = np.linalg.lstsq(weighted @ own.T, weighted @ score, rcond=1e-9)[0] @ own
        straight /= np.sqrt(np.cov(straight, aweights=self.mass, bias=True)) or 1.0
        pairs = combinations(own, 2) if len(own) <= MOST_PAIRED else ((straight, x) for x in own)
        if events is not None:
            ends = [OUTERMOST, -1 - OUTERMOST]
            score, straight = (x.clip(*np.sort(x[events])[ends]) for x in (score, straight))
        functions = [score * score, _cube(score), score, straight * straight, _cube(straight)]
        functions += [a * b for a, b in pairs]
        for knot in PREDICTOR_KNOTS:
            functions += [_cube(np.maximum(each - knot, 0.0)) for each in (score, straight)]
        return self._standardised(functions[: round(self.mass.sum()) // SUBJECTS_PER_FUNCTION])

    def clearest_step(self, residuals: Floats, subjects: Ints, knots: int) -> Floats | None:
        """Find the indicator of a covariate's upper values at which some residuals clearly jump.

        No spline follows a jump, as at a change of protocol. The residuals must be orthogonal to
        the splines.
        """
        best, step = STEP_Z**2 * np.mean(np.bincount(subjects, residuals) ** 2), None
        for j in np.flatnonzero(~self.categorical & (self.distinct > knots + 3)).tolist():
            if (j, knots) not in self._cuts:
                self._cuts[j, knots] = self._find_cuts(j, knots)
            order, cuts, variances = self._cuts[j, knots]
            gains = np.cumsum(residuals[order])[cuts] ** 2 / variances
            if gains.max(initial=0) > best:
                best, step = gains.max(), 1.0 * (self.x[j] > self.x[j, order[cuts[gains.argmax()]]])
        return step

    def _find_cuts(self, j: int, knots: int) -> tuple[Ints, Ints, Floats]:
        """Order the rows, and give each cut the sum of squares that the splines leave of it."""
        order = np.argsort(self.x[j])
        roots = np.sqrt(self.mass[order])
        explained = self._standardised(self._spline(j, knots, order), order)
        explained *= roots / self.mass.sum() ** 0.5
        explained = whitened(explained)
        explained *= roots
        np.cumsum(explained, axis=1, out=explained)
        below = np.cumsum(self.mass[order])
        share = (below / below[-1]).round(9)
        left = below * (1 - share) - np.einsum("ji,ji->i", explained, explained)
        inner = (share >= SHORTEST_STEP) & (share <= 1 - SHORTEST_STEP) & (left > 1e-6 * below[-1])
        cuts = np.flatnonzero(inner[:-1] & (np.diff(self.x[j, order]) > 0))
        return order, cuts, left[cuts]

    def _spline(self, j: int, knots: int, rows: Ints | slice = slice(None)) -> list[Floats]:
        if not knots:
            return [self.x[j, rows]]
        corners, score = ndtri(np.arange(1, knots + 1) / (knots + 1)), self.scores[j, rows]
        return [self.x[j, rows], score, *(np.maximum(score - each, 0.0) for each in corners)]

    def _standardised(self, functions: list[Floats], rows: Ints | slice = slice(None)) -> Floats:
        shares = self.mass[rows] / self.mass.sum()
        lines = np.reshape([f for f in functions if np.ptp(f) > 0], (-1, len(shares)))
        lines -= (lines @ shares)[:, None]
        lines /= np.sqrt(np.einsum("ji,ji,i->j", lines, lines, shares))[:, None]
        return lines


def _cube(values: Floats) -> Floats:
    return values * values * values  # numpy's power is many times slower
