"""Go from the order of b untied features straight to their sums over n rows.

This takes the steps of `ScoreTest.test_batch` under one name, and computes nothing else. That lets
its twin finish a few features at a time, so that their columns never leave the processor's cache.
It serves complete features, where there are no strata, covariates, clusters or arms.
"""

import math

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.features import Block, as_index
from qascreen.methods.score.statistic.centring import risk_set_sums
from qascreen.methods.score.statistic.contrasts import Contrasts
from qascreen.methods.score.statistic.distribution import NullDistribution
from qascreen.methods.score.statistic.redundancy import SketchPlan, folded_trends
from qascreen.methods.score.statistic.shapes import BATCH_CELLS, Shapes
from qascreen.methods.score.statistic.sums import column_products, row_sums
from qascreen.methods.score.statistic.untied import UntiedFeatures, untied_basis
from qascreen.numerics.compiled.choice import Twins
from qascreen.numerics.ranks import sorted_rows

TWINS = Twins("score_untied", compile_seconds=4.5)

GLANCED_FEATURES = 8  # whose ties show whether the rest of a block is worth sorting here


def find_untied(block: Block) -> tuple[Ints, UntiedFeatures] | None:
    """Give the positions and the order of the complete features with no ties, if most are so."""
    n_features, n_rows = block.x.shape
    glanced = np.sort(block.x[:GLANCED_FEATURES])
    rises_throughout = (glanced[:, 1:] > glanced[:, :-1]).all(axis=1)
    if 2 * np.count_nonzero(rises_throughout) <= len(glanced):
        return None

    order, distinct = sorted_rows(block.x, block.present)
    positions = np.flatnonzero((distinct == n_rows) & ~block.categorical)
    if 2 * len(positions) <= n_features:
        return None
    chosen = as_index(positions)
    return positions, UntiedFeatures.of(block.x[chosen], order[chosen])


def _values_summed(features: UntiedFeatures, *_: object) -> float:
    return features.x.size


@TWINS.has_twin(saves=90, cells=_values_summed)
def sums_from_order(
    features: UntiedFeatures,
    contrasts: Contrasts,
    null: NullDistribution,
    sketch: SketchPlan,
    loadings: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Give the answers of five steps.

    They are `power_sums`, `row_sums`, `risk_set_sums`, `folded_trends`, and `column_products` with
    the (m, n) `loadings` of named levels. A test over all levels has m = 0.
    """
    n_batches = math.ceil(features.x.size / BATCH_CELLS)  # which keeps the shapes' memory small
    by_batch = [
        _sums_of_batch(features.take(some), contrasts, null, sketch, loadings)
        for some in np.array_split(np.arange(len(features.x)), n_batches)
    ]
    power_sums, over_rows, over_sets, folded, products = zip(*by_batch, strict=True)
    return (
        np.concatenate(power_sums),
        np.concatenate(over_rows, axis=1),
        np.concatenate(over_sets, axis=1),
        np.concatenate(folded),
        np.concatenate(products),
    )


def _sums_of_batch(
    features: UntiedFeatures,
    contrasts: Contrasts,
    null: NullDistribution,
    sketch: SketchPlan,
    loadings: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    assert null.terms is not None
    basis = untied_basis(features, np.float64)
    shapes = Shapes.of(basis, row_weights=np.ones_like(features.x[:1]), present=None)
    over_sets: Floats
    if null.is_centred:
        over_sets = np.zeros((4, len(features.x), 1, len(contrasts.shapes)))
    else:
        over_sets = risk_set_sums(shapes, contrasts, null.terms, null.own_totals(None).residuals)
    return (
        basis.power_sums,
        row_sums(shapes, contrasts, null.residuals, not null.is_log_rank),
        over_sets,
        folded_trends(basis.columns[:, 0], sketch.entries, sketch.factors, sketch.width),
        column_products(basis.columns, loadings),
    )
