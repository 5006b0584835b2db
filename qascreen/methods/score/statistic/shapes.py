"""The shapes of a feature: its trend, two curves, its raw values and its ends; or its levels."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints, product_type
from qascreen.core.features import Block
from qascreen.methods.score.statistic.contrasts import BEND, RAW, SHAPES, TREND, Contrasts
from qascreen.methods.score.statistic.genotypes import few_values, from_indicators
from qascreen.methods.score.statistic.lines import VANISHED, Lines, drawn, finished, lines_of_shapes
from qascreen.methods.score.statistic.untied import looked_up
from qascreen.numerics.bases.basis import indicators
from qascreen.numerics.bases.projection import Projection, summing
from qascreen.numerics.ranks import SHORT_KEYS, sorted_rows

BATCH_CELLS = 250_000  # whose shapes stay in the outer cache. An interaction has thrice the arrays
FEWEST_IN_BATCH = 16  # for a product with the covariates' functions to run near full speed


class Columns(NamedTuple):
    """The shapes of b features in g columns, as each of c contrasts takes them."""

    lines: Floats  # (b, g, l, n)
    line_of: Ints  # (c,)
    bends: Floats  # (b, g, c)
    time_weights: Ints  # (c,)
    sparsity: Floats  # (b, g, c) negative for a shape that the feature does not have


class Shapes(NamedTuple):
    """Those of b features, each in g columns: one, or one for each level or arm.

    A shape is one of the lines, plus a multiple of the bend.
    """

    lines: Floats  # (b, g, l, n) 0 at a gap
    line_of: Ints  # (6,)
    bends: Floats  # (b, g, 6)
    sparsity: Floats  # (b, g, 6) 0 up to a normal's kurtosis, and near 1 if a few rows hold it all
    df: Floats  # (b, g, 6) each column's share of the degrees of freedom; 0 for no such shape
    raw_share: Floats  # (b,) as in `Contrasts.own_weights`
    distinct: Ints  # (b,) values
    present: Flags | None  # (b, n) if there are gaps
    gaps: Any  # the matrix that then sums over them

    @classmethod
    def of(cls, found: Lines, mass: Floats, present: Flags | None) -> "Shapes":
        """Describe the shapes. `mass` is (b, n) or (1, n), and 0 at a gap."""
        lines, bends, powers, distinct = found
        second, third, fourth = powers.swapaxes(0, 1)
        flat = second**2 / np.maximum(mass.sum(axis=1)[:, None, None] * fourth, 1e-300)
        # Skewness squared plus 1 equals the kurtosis for two values, and is less for any more.
        raw = (slice(None), 0, RAW)
        two_valued = third[raw] ** 2 / np.maximum(second[raw] * fourth[raw], 1e-300) + flat[raw]
        sparsity, df = np.clip(1 - 3 * flat, 0, 1), 1.0 * (second > 0)
        raw_share, line_of = 2 / 3 * two_valued**8, lines_of_shapes(lines)
        gaps = None if present is None else summing(~present, lines.dtype)
        return cls(lines, line_of, bends, sparsity, df, raw_share, distinct, present, gaps)

    def columns(self, contrasts: Contrasts) -> Columns:
        """Lay them out by contrast."""
        at, sparsity = contrasts.shapes, np.where(self.df > 0, self.sparsity, -1.0)
        bends, sparsity = self.bends.take(at, axis=2), sparsity.take(at, axis=2)
        return Columns(self.lines, self.line_of[at], bends, contrasts.time_weights, sparsity)

    def values(self, shape: int) -> Floats:
        """Return one shape's (b, g, n) values."""
        bend = self.bends[:, :, shape, None] * self.lines[:, :, BEND]
        return (self.lines[:, :, self.line_of[shape]] + bend) * (self.df[:, :, shape, None] > 0)


def has_many_levels(block: Block) -> Flags:
    """Flag the factors with over two levels, which have no trend."""
    flags = block.categorical.copy()
    for f in np.flatnonzero(flags):
        flags[f] = len(np.unique(block.x[f][block.x[f] == block.x[f]])) > 2
    return flags


class Shaper:
    """Draws shapes on some rows, which it lists by stratum and arm, less some functions of them."""

    def __init__(
        self, strata: Ints, functions: Floats, shares: Floats | None, arms: Any = 0
    ) -> None:
        self.order = np.lexsort((arms + 0 * strata, strata))
        self._moves = bool((np.diff(self.order) < 0).any())
        self.strata, self.dtype = strata[self.order], product_type(len(strata))
        self.shares = None if shares is None else shares[self.order]
        functions = functions[:, self.order] if self._moves else functions
        self.projection = Projection(functions, self.strata, self.shares, self.dtype)

    def batches(self, block: Block, cells: int = BATCH_CELLS) -> Iterator[tuple[Ints, Block]]:
        """Deal out a block, with the places of each batch's features. Factors go singly."""
        block = block.take_rows(self.order) if self._moves else block
        factors = has_many_levels(block)
        size = max(cells // len(self.order), FEWEST_IN_BATCH if self.projection.width else 1)
        rest = np.flatnonzero(~factors)
        parts = np.array_split(rest, max(round(len(rest) / size), 1)) if len(rest) else []
        return ((at, block.take(at)) for at in (*parts, *np.flatnonzero(factors)[:, None]))

    def __call__(self, batch: Block) -> Shapes:
        return shapes_of(batch, self.strata, self.shares, self.projection)


def shapes_of(
    batch: Block, strata: Ints, shares: Floats | None, projection: Projection, ranks: Any = None
) -> Shapes:
    """Draw those of some numbers, or of one factor. Features are ranked within the `strata`.

    `ranks` is where to keep the (b, 2, n) normal scores and midranks, if they are wanted.
    """
    present = None if (batch.present == batch.x.shape[1]).all() else batch.x == batch.x
    mass = projection.mass_of(present)
    if has_many_levels(batch).any():
        return _of_levels(batch.x[0], projection, mass, present)
    n, plain = len(strata), not strata[-1] and shares is None and ranks is None
    if plain and n >= SHORT_KEYS and (few := few_values(batch.x)):
        found = finished(*from_indicators(batch.x, *few, projection, present), mass, projection)
    elif plain and n > 3 and present is None and not projection.width:
        found = _of_complete_features(batch, projection)
    else:
        lines = drawn(batch, strata, shares, projection, present, ranks)
        found = finished(*lines, mass, projection)
    return Shapes.of(found, mass, present)


def _of_complete_features(batch: Block, projection: Projection) -> Lines:
    """Look up the lines of those that have no ties, unless they are the fewer."""

    def draw(some: Block, order: Any) -> Lines:
        lines = drawn(some, projection.strata, None, projection, None, found=order)
        return finished(*lines, projection.mass_of(None), projection)

    rows, distinct = sorted_rows(batch.x, batch.present)
    tied = np.flatnonzero(distinct < batch.present)
    if 2 * len(tied) >= len(rows):
        return draw(batch, (rows, distinct))
    found = looked_up(batch.x, rows, distinct, projection.basis.dtype)
    if len(tied):
        own = draw(batch.take(tied), (rows[tied], distinct[tied]))
        for array, values in zip(found, own, strict=True):
            array[tied] = values
    return found


def _of_levels(codes: Floats, projection: Projection, mass: Floats, present: Any) -> Shapes:
    levels = np.nan_to_num(indicators(codes))[None].astype(mass.dtype)
    projection.take_out(levels, present)
    columns, df = decorrelated(levels[:, :, None].astype(float), mass)
    lines = np.zeros((*columns.shape[:2], 4, len(codes)), mass.dtype)
    lines[:, :, :1], bends = columns, np.zeros((*columns.shape[:2], len(SHAPES)), mass.dtype)
    shapes = Shapes.of(Lines.of(lines, bends, mass, np.array([levels.shape[1]])), mass, present)
    return shapes._replace(df=df * (np.arange(len(SHAPES)) == TREND))


def decorrelated(columns: Floats, mass: Floats) -> tuple[Floats, Floats]:
    """Make (b, g, s, n) columns as independent as they can be, while moving each the least.

    Their z squared, times the shares of the degrees of freedom that are returned too, then add up
    to a chi-squared.
    """
    columns = columns.transpose(0, 2, 1, 3)
    sizes, directions = np.linalg.eigh((columns * mass[:, None, None]) @ columns.swapaxes(2, 3))
    kept = sizes > np.maximum(1e-5 * sizes[..., -1:], VANISHED * mass.sum(axis=1)[:, None, None])
    scaled = directions / np.sqrt(np.where(kept, sizes, np.inf))[:, :, None]
    df = (directions**2 * kept[:, :, None]).sum(axis=3)
    columns = scaled @ directions.swapaxes(2, 3) @ columns * (df > 1e-8)[..., None]
    return np.ascontiguousarray(columns.transpose(0, 2, 1, 3)), df.transpose(0, 2, 1)
