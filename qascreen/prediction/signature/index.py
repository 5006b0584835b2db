"""A risk index: a ridge Cox model of a screen's top features, curved where they showed a curve."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.methods.score.statistic import ScoreTest
from qascreen.numerics.regression.partial_likelihood import fit_cox
from qascreen.numerics.risk_sets import risk_sets
from qascreen.run.record import Screening

CLIP = 0.02  # of each tail, so that no outlying value sways a straight effect
KNOTS = (0.25, 0.5, 0.75)
GIVEN_RIDGE = 0.5  # covariates are hardly shrunk
EVENTS_PER_CURVE = 100  # twenty for each of its functions


class Recipe(NamedTuple):
    """How many features to take, and how far to shrink them."""

    size: int
    ridge: float
    curve_p: float  # a feature is curved if the test of its curves gives less than this


@dataclass(frozen=True, eq=False)
class Term:
    """One feature's functions, with a mean of 0 in training. A gap or a new level is that mean."""

    shape: str  # "straight", "curved" or "levels"
    limits: tuple[float, float]
    points: Floats  # the knots, or the levels
    means: Floats
    scaling: Floats

    @classmethod
    def trained(cls, x: Floats, categorical: bool, curved: bool) -> "Term":
        """Choose the functions for a feature's training values."""
        known = np.sort(x[x == x])
        if not len(known):
            return cls("levels", (0.0, 0.0), np.empty(0), np.empty(0), np.empty((0, 0)))
        low, lower, middle, upper, high = known[
            (np.array([CLIP, *KNOTS, 1 - CLIP]) * (len(known) - 1) + 0.5).astype(int)
        ]
        if curved:  # a curve needs its ends, so only what lies far out is drawn in
            low, high = (
                max(known[0], low - (high - low) / 2),
                min(known[-1], high + (high - low) / 2),
            )
        limits = (low, high) if high > low else (known[0], known[-1])
        shape = "levels" if categorical else "curved" if curved else "straight"
        points = np.unique(known) if categorical else np.array([lower, middle, upper])
        raw = _functions(known, shape, limits, points)
        means = raw.mean(axis=1)
        if shape == "straight":
            return cls(shape, limits, points, means, np.array([[1 / (raw.std() or np.inf)]]))
        sizes, directions = np.linalg.eigh(np.atleast_2d(np.cov(raw, bias=True)))
        kept = sizes > 1e-6 * sizes[-1]
        return cls(shape, limits, points, means, (directions[:, kept] / np.sqrt(sizes[kept])).T)

    def __call__(self, x: Floats) -> Floats:
        known = np.isin(x, self.points) if self.shape == "levels" else x == x
        raw = _functions(x, self.shape, self.limits, self.points) - self.means[:, None]
        return self.scaling @ np.where(known, raw, 0.0)


def _functions(x: Floats, shape: str, limits: tuple[float, float], points: Floats) -> Floats:
    if shape == "levels":
        return (x == points[:, None]).astype(float)
    low, span = limits[0], (limits[1] - limits[0]) or 1.0
    unit = np.clip((x - low) / span, 0.0, 1.0)[None]
    if shape == "straight":
        return unit
    return np.vstack([unit, unit**2, np.maximum(unit - (points[:, None] - low) / span, 0.0)])


@dataclass(frozen=True, eq=False)
class Index:
    """A sum of terms, higher for a shorter life."""

    positions: Ints  # the covariates, then the screen's top ones
    terms: list[Term]
    coefficients: list[Floats]

    def part(self, f: int, x: Floats) -> Floats:
        """Evaluate one feature's part."""
        return self.coefficients[f] @ self.terms[f](x)

    def __call__(self, x: Floats) -> Floats:
        return np.sum([self.part(f, x[f]) for f in range(len(self.terms))], axis=0)


class Ingredients:
    """The covariates and then the top ones, on some training rows, ready for any recipe."""

    def __init__(self, screening: Screening, positions: Ints, block: Block) -> None:
        response, given = screening.response, len(screening.given)
        self.positions, self.block, self.given = positions, block, given
        self.sets, self._terms = risk_sets(response), dict[tuple[int, bool], tuple[Term, Floats]]()
        held, rest = (
            Block._make(part[rows] for part in block) for rows in (slice(given), slice(given, None))
        )
        self.curve_p = _curve_p_values(response, rest, held if given else None)
        if given:
            # As in the score screen's null model, they are all curved if the events allow.
            ample = screening.by_score_test and response.event.sum() >= EVENTS_PER_CURVE * given
            own = np.zeros(given) if ample else _curve_p_values(response, held, None)
            self.curve_p = np.r_[own, self.curve_p]

    def terms(self, recipe: Recipe) -> tuple[list[Term], list[Floats]]:
        """Give a recipe's terms, and their values on the training rows."""
        count = min(self.given + recipe.size, len(self.positions))
        pairs = [self._term(f, self.curve_p[f] < recipe.curve_p) for f in range(count)]
        return [term for term, _ in pairs], [rows for _, rows in pairs]

    def fit(self, recipe: Recipe) -> Index:
        """Fit one recipe."""
        terms, rows = self.terms(recipe)
        count, widths = len(terms), [len(each) for each in rows]
        # Stretching a function is the same as shrinking its coefficient less.
        stretch = np.repeat(
            np.where(np.arange(count) < self.given, np.sqrt(recipe.ridge / GIVEN_RIDGE), 1.0),
            widths,
        )
        design, directions = np.vstack(rows) * stretch[:, None], None
        if len(design) > design.shape[1]:  # the answer lies in the span of the rows
            directions, design = np.linalg.qr(design)
        beta = fit_cox(design, self.sets, recipe.ridge).coefficients
        beta = stretch * (beta if directions is None else directions @ beta)
        return Index(self.positions[:count], terms, np.split(beta, np.cumsum(widths)[:-1]))

    def _term(self, f: int, curved: bool) -> tuple[Term, Floats]:
        if (f, curved) not in self._terms:
            term = Term.trained(self.block.x[f], bool(self.block.categorical[f]), curved)
            self._terms[f, curved] = term, term(self.block.x[f])
        return self._terms[f, curved]


def _curve_p_values(response: Response, block: Block, given: Block | None) -> Floats:
    if not len(block.x):
        return np.empty(0)
    test = ScoreTest(response, given)
    z = test(block).z[:, [*map(test.contrasts.find, ("bend", "wave"))]].astype(float)
    return chdtrc(2, np.nansum(z**2, axis=1))
