"""The slopes of a few features in one model."""

import numpy as np

from qascreen.core.arrays import Floats, concatenate_records
from qascreen.core.features import Block
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.estimates.slopes import Diagnostics, Scale, SlopeFits, SlopeModel
from qascreen.numerics.bases.basis import indicators


class JointModel(SlopeModel):
    """Each feature's slope is fitted beside the others', on the rows that have them all.

    `block` holds the features' values as they were read, before they were put in their units.
    """

    def __init__(self, adjustment: Adjustment, scale: Scale, block: Block) -> None:
        super().__init__(adjustment, scale)
        self.block = block

    def fit_each(self, x: Floats, wanted: Diagnostics) -> SlopeFits:
        """Fit each feature in turn, with all the others among the terms that are held fixed."""
        if not len(x):
            return super().fit_each(x, wanted)
        is_complete = ~np.isnan(self.block.x).any(axis=0)
        held_columns = [self._held_columns(x, j) for j in range(len(x))]

        found = []
        for j in range(len(x)):
            others = held_columns[:j] + held_columns[j + 1 :]
            beside = np.vstack(others) if others else None
            model = SlopeModel(self.adjustment._replace(beside=beside), self.scale)
            feature = np.where(is_complete, x[j], np.nan)
            found.append(model.fit_each(feature[None], wanted))
        return concatenate_records(found)

    def _held_columns(self, x: Floats, j: int) -> Floats:
        """Give the (c, n) columns by which feature j enters the other features' models."""
        # A factor with over two levels has no unit, and so no slope, but is still held fixed.
        if self.block.categorical[j] and np.isnan(x[j]).all():
            return np.nan_to_num(indicators(self.block.x[j])[1:])
        return np.nan_to_num(x[j])[None]
