"""Bases that remember their training data, so that fits can be evaluated at new values.

A *design* is a (k, n) array that holds k basis columns, each evaluated at n rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints, standard_deviation
from qascreen.numerics.bases.splines import SMALLEST_LEVEL, Layout, b_splines, lay_out
from qascreen.numerics.ranks import midranks

# Among columns of about one size, a direction with a smaller singular value is rounding.
SMALLEST_SINGULAR_VALUE = 1e-10
# The same for an eigenvalue of their products, which is a square and so keeps fewer digits.
SMALLEST_EIGENVALUE = 1e-11
WHITENED_ROWS = 2048  # so many rows are transformed at once, while they are in the cache


class BasisSpec(NamedTuple):
    """The user's choice of basis."""

    degree: int
    knots: int  # the number of inner knots
    scale: str  # "raw" or "rank"

    def __str__(self) -> str:
        noun = "knot" if self.knots == 1 else "knots"
        return f"B-splines of degree {self.degree}, {self.knots} inner {noun}, {self.scale} scale"

    def lay_out(self, x: Floats, present: Ints, categorical: Flags) -> tuple[Floats, Layout]:
        """Return a (b, n) block on the chosen scale, and the knots or levels of its features."""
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
    commonest: int  # the place among `levels` of the one that contrasts leave out

    @classmethod
    def trained(cls, x: Floats) -> "LevelBasis":
        """Find the levels of the values of a fit's rows, of which none may be missing."""
        levels, sizes = np.unique(x, return_counts=True)
        large = sizes >= SMALLEST_LEVEL
        commonest = int(np.argmax(sizes[large])) if large.any() else 0
        return cls(levels[large], commonest)

    def design(self, x: Floats) -> Floats:
        """Evaluate at `x`. A missing value, or any value that is not a level, gives 0."""
        return (x == self.levels[:, None]).astype(float)

    def contrasts(self, x: Floats) -> Floats:
        """Evaluate for a model that has its own intercept."""
        others = np.arange(len(self.levels)) != self.commonest
        return self.design(x)[others]


@dataclass(frozen=True, eq=False)
class SplineBasis:
    """B-splines that span the constant."""

    degree: int
    origin: float  # is taken off x, so that no offset costs digits
    points: Floats  # the boundary and inner knots, less the origin
    ranks: tuple[Floats, Floats] | None  # training values and their ranks, on the rank scale

    def design(self, x: Floats) -> Floats:
        """Evaluate at `x`, held constant past the training range. A missing value gives 0."""
        scaled = np.asarray(x, float)
        if self.ranks is not None:
            values, ranks = self.ranks
            scaled = np.interp(x, values, ranks)
        shifted = scaled - self.origin
        design = b_splines(shifted[None], self.points[None], self.degree)[0]
        design[:, np.isnan(x)] = 0.0
        return design

    def contrasts(self, x: Floats) -> Floats:
        """Evaluate for a model that has its own intercept."""
        return self.design(x)[:-1]

    def deficit(self, x: Floats) -> int:
        """Count the coefficients that observations at `x` leave undetermined."""
        design = self.design(x)
        if not np.isfinite(design).all():
            return len(design)
        lengths = np.linalg.norm(design, axis=1, keepdims=True)
        scaled = design / np.where(lengths > 0, lengths, np.inf)
        rank = np.linalg.matrix_rank(scaled, tol=SMALLEST_SINGULAR_VALUE)
        return len(design) - int(rank)

    def without_knot(self, knot: int) -> "SplineBasis":
        """Drop the knot of that number."""
        return replace(self, points=np.delete(self.points, knot))


@dataclass(frozen=True)
class LinearBasis:
    """The standardised feature itself."""

    mean: float
    deviation: float

    @classmethod
    def trained(cls, x: Floats) -> "LinearBasis":
        """Standardise as for `x`, which must vary."""
        return cls(float(np.nanmean(x)), standard_deviation(x))

    def contrasts(self, x: Floats) -> Floats:
        """Evaluate for a model that has its own intercept. A missing value gives 0."""
        standardised = (x - self.mean) / self.deviation
        return np.nan_to_num(standardised)[None]


FeatureBasis = LevelBasis | SplineBasis


def feature_basis(x: Floats, w: Floats, categorical: bool, spec: BasisSpec) -> FeatureBasis | None:
    """Choose one feature's basis, dropping knots until the rows of positive weight identify it.

    Returns None if even a polynomial is not identified.
    """
    present = ~np.isnan(x)
    fitted_values = x[present & (w > 0)]
    scaled, layout = spec.lay_out(
        x[None].copy(), np.array([present.sum()]), np.array([categorical])
    )
    if layout.discrete[0]:
        return LevelBasis.trained(fitted_values)

    ranks = None
    if spec.scale == "rank":
        values, first_rows = np.unique(x[present], return_index=True)
        ranks = values, scaled[0, present][first_rows]
    basis = SplineBasis(
        degree=int(spec.degree),
        origin=float(layout.origins[0]),
        points=layout.points[0, : layout.counts[0]].copy(),
        ranks=ranks,
    )
    while basis.deficit(fitted_values) > 0:
        inner_knots = range(1, len(basis.points) - 1)
        if len(inner_knots) == 0:
            return None
        smaller_bases = [basis.without_knot(knot) for knot in inner_knots]
        basis = min(smaller_bases, key=lambda smaller: smaller.deficit(fitted_values))
    return basis


@dataclass(frozen=True, eq=False)
class AdditiveBasis:
    """An intercept and a smooth term for each of several features.

    A feature with missing values in training has one more column, which marks them, so that no
    feature costs the others any rows.
    """

    bases: Sequence[FeatureBasis | LinearBasis]
    has_missing_values: Sequence[bool]  # whether each feature had missing values in training

    @classmethod
    def trained(
        cls, x: Floats, w: Floats, categorical: Flags, specs: Sequence[BasisSpec]
    ) -> "AdditiveBasis":
        """Choose a basis for each row of `x`. One that cannot be identified gets no columns."""
        bases = []
        has_missing = []
        for values, is_categorical, spec in zip(x, categorical, specs, strict=True):
            basis = feature_basis(values, w, bool(is_categorical), spec)
            if basis is None:
                basis = LevelBasis(levels=np.empty(0), commonest=0)
            bases.append(basis)
            has_missing.append(bool(np.isnan(values[w > 0]).any()))
        return cls(bases, has_missing)

    def subset(self, features: Ints) -> "AdditiveBasis":
        """Keep some of the features."""
        bases = [self.bases[feature] for feature in features]
        has_missing = [self.has_missing_values[feature] for feature in features]
        return AdditiveBasis(bases, has_missing)

    def term(self, feature: int, x: Floats) -> Floats:
        """Evaluate one feature's columns. A missing value gives NaN if training had none."""
        columns = self.bases[feature].contrasts(x)
        missing = np.isnan(x)
        if self.has_missing_values[feature]:
            return np.vstack([columns, missing])
        columns[:, missing] = np.nan
        return columns

    def design(self, x: Floats) -> Floats:
        """Evaluate the intercept and every term, at a row of values for each feature."""
        terms = [self.term(feature, values) for feature, values in enumerate(x)]
        return np.vstack([np.ones(x.shape[1]), *terms])


def indicators(codes: Floats) -> Floats:
    """Make a design with an indicator for each level of a factor, NaN where it is missing."""
    missing = np.isnan(codes)
    levels = np.unique(codes[~missing])
    return np.where(missing, np.nan, codes == levels[:, None])


def orthonormal(design: Floats) -> Floats:
    """Find orthogonal columns with the same span as a design's, and a mean square of 1."""
    if len(design) == 0:
        return design
    _, singular_values, directions = np.linalg.svd(design, full_matrices=False)
    independent = singular_values > SMALLEST_SINGULAR_VALUE * singular_values[0]
    return directions[independent] * np.sqrt(design.shape[1])


def whitened(functions: Floats, norm: float = 1.0) -> Floats:
    """Overwrite a design with orthogonal columns of the same span, each of length `norm`.

    With ``B B' / norm^2 = V L V'``, they are ``L^(-1/2) V' B``. The columns of B must be of about
    that length already. This is quicker than an SVD, and a tall study's design is never copied.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(functions @ functions.T / norm**2)
    independent = eigenvalues > SMALLEST_EIGENVALUE
    transform = (eigenvectors[:, independent] / np.sqrt(eigenvalues[independent])).T
    rank = len(transform)
    for start in range(0, functions.shape[1], WHITENED_ROWS):
        part = functions[:, start : start + WHITENED_ROWS]
        part[:rank] = transform @ part
    return functions[:rank]
