"""Bases that remember their training data, so that fits can be evaluated at new values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.numerics.bases.splines import SMALLEST_LEVEL, Layout, lay_out, spline_design
from qascreen.numerics.ranks import midranks

WHITENED_ROWS = 2048  # that are turned at once, while they are in the cache


class BasisSpec(NamedTuple):
    """The user's choice of basis."""

    degree: int
    knots: int
    scale: str

    def __str__(self) -> str:
        knots = f"{self.knots} inner knot{'s' * (self.knots != 1)}"
        return f"B-splines of degree {self.degree}, {knots}, {self.scale} scale"

    def lay_out(self, x: Floats, present: Ints, categorical: Flags) -> tuple[Floats, Layout]:
        """Return a block on the chosen scale, and its bases."""
        x = self.rescale(x, categorical)
        return x, lay_out(x, present, categorical, int(self.degree), int(self.knots))

    def rescale(self, x: Floats, categorical: Flags, weights: Floats | None = None) -> Floats:
        """Put the numeric features of a block on the chosen scale. Ranks may weigh the rows."""
        if self.scale == "raw":
            return x
        ranks = midranks(x, weights)
        ranks[categorical] = x[categorical]
        return ranks


@dataclass(frozen=True, eq=False)
class LevelBasis:
    """One indicator for each level that has rows enough."""

    levels: Floats
    commonest: int

    def design(self, x: Floats) -> Floats:
        """Evaluate at `x`. Gaps and all other values give 0."""
        return (x == self.levels[:, None]).astype(float)

    def contrasts(self, x: Floats) -> Floats:
        """Evaluate for a model that has its own intercept."""
        return self.design(x)[np.arange(len(self.levels)) != self.commonest]


@dataclass(frozen=True, eq=False)
class SplineBasis:
    """B-splines that span the constant."""

    degree: int
    origin: float
    points: Floats
    ranks: tuple[Floats, Floats] | None  # training values and their ranks, on the rank scale

    def design(self, x: Floats) -> Floats:
        """Evaluate at `x`, held constant past the training range. Gaps give 0."""
        at = np.array(x if self.ranks is None else np.interp(x, *self.ranks), dtype=float)
        design = np.zeros((len(self.points) + self.degree, len(x)))
        spline_design(at, self.origin, self.points, len(self.points), self.degree, design)
        design[:, np.isnan(x)] = 0.0
        return design[:-1]

    def contrasts(self, x: Floats) -> Floats:
        """Evaluate for a model that has its own intercept."""
        return self.design(x)[:-1]

    def deficit(self, x: Floats) -> int:
        """Count the coefficients that observations at `x` leave undetermined."""
        design = self.design(x)
        if not np.isfinite(design).all():
            return len(design)
        lengths = np.linalg.norm(design, axis=1, keepdims=True)
        scaled = np.divide(design, lengths, out=np.zeros_like(design), where=lengths > 0)
        return len(design) - int(np.linalg.matrix_rank(scaled, tol=1e-10))


@dataclass(frozen=True)
class LinearBasis:
    """The standardised feature itself."""

    mean: float
    deviation: float

    @classmethod
    def trained(cls, x: Floats) -> "LinearBasis":
        """Standardise as for `x`, which must vary."""
        return cls(float(np.nanmean(x)), float(np.nanstd(x)))

    def contrasts(self, x: Floats) -> Floats:
        """Evaluate for a model that has its own intercept. Gaps give 0."""
        return np.nan_to_num((x - self.mean) / self.deviation)[None]


FeatureBasis = LevelBasis | SplineBasis


def feature_basis(x: Floats, w: Floats, categorical: bool, spec: BasisSpec) -> FeatureBasis | None:
    """Choose one feature's basis, dropping knots until the rows of positive weight identify it.

    Returns None if even a polynomial is not identified.
    """
    here = ~np.isnan(x)
    used = x[here & (w > 0)]
    scaled, layout = spec.lay_out(x[None].copy(), here.sum(keepdims=True), np.array([categorical]))
    if layout.discrete[0]:
        levels, sizes = np.unique(used, return_counts=True)
        large = sizes >= SMALLEST_LEVEL
        return LevelBasis(levels[large], int(np.argmax(sizes[large])) if large.any() else 0)

    ranks = None
    if spec.scale == "rank":
        values, first = np.unique(x[here], return_index=True)
        ranks = values, scaled[0, here][first]
    points = layout.points[0, : layout.counts[0]].copy()
    basis = SplineBasis(int(spec.degree), float(layout.origins[0]), points, ranks)
    while basis.deficit(used):
        inner = range(1, len(basis.points) - 1)
        if not inner:
            return None
        fewer = [replace(basis, points=np.delete(basis.points, knot)) for knot in inner]
        basis = min(fewer, key=lambda candidate: candidate.deficit(used))
    return basis


@dataclass(frozen=True, eq=False)
class AdditiveBasis:
    """An intercept and a smooth term for each of several features.

    A feature with gaps in training has one more function, the indicator of a gap, so that no
    feature costs the others any rows.
    """

    bases: Sequence[FeatureBasis | LinearBasis]
    has_gaps: Sequence[bool]

    @classmethod
    def trained(
        cls, x: Floats, w: Floats, categorical: Flags, specs: Sequence[BasisSpec]
    ) -> "AdditiveBasis":
        """Choose a basis for each row of `x`. One that cannot be identified gets no functions."""
        bases = [
            feature_basis(values, w, bool(flag), spec) or LevelBasis(np.empty(0), 0)
            for values, flag, spec in zip(x, categorical, specs, strict=True)
        ]
        return cls(bases, [bool(np.isnan(values[w > 0]).any()) for values in x])

    def subset(self, features: Ints) -> "AdditiveBasis":
        """Keep some of the features."""
        return AdditiveBasis(
            [self.bases[f] for f in features], [self.has_gaps[f] for f in features]
        )

    def term(self, feature: int, x: Floats) -> Floats:
        """Evaluate one feature's functions. A gap gives NaN if training had none."""
        functions, gaps = self.bases[feature].contrasts(x), np.isnan(x)
        if self.has_gaps[feature]:
            return np.vstack([functions, gaps])
        functions[:, gaps] = np.nan
        return functions

    def design(self, x: Floats) -> Floats:
        """Evaluate the intercept and every term, at a row of values for each feature."""
        terms = [self.term(feature, values) for feature, values in enumerate(x)]
        return np.vstack([np.ones(x.shape[1]), *terms])


def orthonormal(design: Floats) -> Floats:
    """Find independent functions with the same span and a mean square of 1."""
    if not len(design):
        return design
    _, sizes, directions = np.linalg.svd(design, full_matrices=False)
    return directions[sizes > 1e-10 * sizes[0]] * np.sqrt(design.shape[1])


def indicators(codes: Floats) -> Floats:
    """Make a row for each level of a categorical feature, NaN where the feature is missing."""
    levels = np.unique(codes[codes == codes])
    return np.where(np.isnan(codes), np.nan, codes == levels[:, None])


def whitened(functions: Floats, norm: float = 1.0) -> Floats:
    """Find orthogonal vectors of one `norm` that span some of about that norm, and overwrite those.

    It is quicker than an SVD, and a tall study's functions are never copied.
    """
    sizes, directions = np.linalg.eigh(functions @ functions.T / norm**2)
    kept = sizes > 1e-11
    turn = (directions[:, kept] / np.sqrt(sizes[kept])).T
    for start in range(0, functions.shape[1], WHITENED_ROWS):
        part = functions[:, start : start + WHITENED_ROWS]
        part[: len(turn)] = turn @ part
    return functions[: len(turn)]
